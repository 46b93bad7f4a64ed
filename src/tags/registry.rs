//! The registered tags (RFC 8819, draft-ietf-netmod-node-tags) and the extension statements that state them.

use crate::base::text::quoted;
use crate::schema::{Extension, Kind};

pub(crate) type Tag = arcstr::ArcStr;

pub(super) const IETF: &str = "ietf:";
pub(crate) const USER: &str = "user:";
pub(crate) const OBJECT: &str = "ietf:object";
pub(crate) const PROPERTY: &str = "ietf:property";
pub(crate) const METRIC: &str = "ietf:metric";
pub(crate) const COUNTER: &str = "ietf:counter";
pub(crate) const GAUGE: &str = "ietf:gauge";
pub(crate) const SUMMARY: &str = "ietf:summary";
pub(crate) const AGG: &str = "ietf:agg";
pub(super) const NON_AGG: &str = "ietf:non-agg";
pub(crate) const TAGPUSH: &str = "vendor:tagpush:";
/// Marks a list that grows with the network or its traffic, and all within it.
pub(crate) const BULK: &str = "vendor:tagpush:bulk";
/// The metric types that say how a value behaves.
const KINDS: [&str; 4] = [COUNTER, GAUGE, SUMMARY, "ietf:unknown"];
/// The metric types that say what is measured.
pub(crate) const GROUPS: [&str; 3] = ["ietf:loss", "ietf:delay", "ietf:jitter"];

const MAX_TAG_BYTES: usize = 1024;

const MODULE_TAGS: [&str; 16] = [
    "ietf:network-element-class",
    "ietf:network-service-class",
    "ietf:sdo-defined-class",
    "ietf:vendor-defined-class",
    "ietf:user-defined-class",
    "ietf:hardware",
    "ietf:software",
    "ietf:protocol",
    "ietf:qos",
    "ietf:network-service-app",
    "ietf:system-management",
    "ietf:oam",
    "ietf:routing",
    "ietf:security",
    "ietf:signaling",
    "ietf:link-management",
];

/// A group of node tags that classify a node in one respect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Facet {
    /// Whether a node is an object, a property or a metric (OPM).
    Opm,
    /// What a metric measures, and how its value behaves.
    MetricType,
    /// Whether a metric is aggregated from several sources.
    MultiSource,
}

impl Facet {
    const ALL: [Self; 3] = [Self::Opm, Self::MetricType, Self::MultiSource];

    /// The names that a query may use for each facet, including the names of the extension statements.
    pub const NAMES: [(&str, Self); 6] = [
        ("opm", Self::Opm),
        ("opm-tag", Self::Opm),
        ("metric-type", Self::MetricType),
        ("metric-group", Self::MetricType),
        ("multi-source", Self::MultiSource),
        ("multi-source-tag", Self::MultiSource),
    ];

    pub fn of_tag(tag: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|facet| facet.tags().contains(&tag))
    }

    pub fn tags(self) -> &'static [&'static str] {
        match self {
            Self::Opm => &[OBJECT, PROPERTY, METRIC],
            Self::MetricType => &["ietf:delay", "ietf:jitter", "ietf:loss", COUNTER, GAUGE, SUMMARY, "ietf:unknown"],
            Self::MultiSource => &[AGG, NON_AGG],
        }
    }

    /// Returns whether a node may have only one tag of this facet.
    pub fn is_exclusive(self) -> bool {
        self != Self::MetricType
    }
}

/// Returns whether `a` and `b` exclude each other, so that no node may have both.
pub(super) fn excludes(a: &str, b: &str) -> bool {
    a != b && Facet::of_tag(a).is_some_and(|facet| facet.is_exclusive() && Facet::of_tag(b) == Some(facet))
}

/// Returns whether one of two tags should not be inferred beside the other, although a node may have both.
pub(super) fn contradicts(a: &str, b: &str) -> bool {
    a != b && [&KINDS[..], &GROUPS].iter().any(|tags| tags.contains(&a) && tags.contains(&b))
}

/// Returns whether a tag says nothing about how a value behaves or where it comes from. Such a tag holds for a sum as
/// it does for the parts.
pub(crate) fn is_about_subject(tag: &str) -> bool {
    GROUPS.contains(&tag) || Facet::of_tag(tag).is_none()
}

/// Returns all registered node tags and module tags.
pub(crate) fn registered() -> impl Iterator<Item = &'static str> {
    Facet::ALL.into_iter().flat_map(|facet| facet.tags().iter().copied()).chain(MODULE_TAGS)
}

/// Checks a value against the type `tags:tag`.
pub(super) fn check_tag(tag: &str) -> Result<(), String> {
    if tag.is_empty() || tag.len() > MAX_TAG_BYTES || tag.contains(char::is_control) {
        return Err(format!(
            "{} is not a tag: a tag has 1 to {MAX_TAG_BYTES} bytes, and no tab or line break",
            quoted(tag)
        ));
    }
    Ok(())
}

/// Returns whether the drafts allow this tag on this kind of node.
pub(super) fn suits(tag: &str, kind: Kind) -> bool {
    match tag {
        OBJECT => kind != Kind::Leaf,
        PROPERTY => kind == Kind::Leaf,
        _ => true,
    }
}

/// Returns the tag that an extension statement gives to its node, if it is one of the drafts' extensions.
pub(super) fn node_tag(extension: &Extension) -> Option<String> {
    let is_tag = matches!(
        (&*extension.module, &*extension.name),
        ("ietf-data-node-tags", "opm-tag" | "metric-type" | "multi-source-tag")
            | ("ietf-data-object-tags", "opm-tag" | "metric-group" | "multi-source-tag")
            | ("ietf-node-tags", "node-tag")
    );
    is_tag.then(|| {
        let tag = extension.argument.trim();
        let prefixed = format!("{IETF}{tag}");
        if Facet::of_tag(&prefixed).is_some() { prefixed } else { tag.to_owned() }
    })
}

/// Returns the tag that an RFC 8819 `module-tag` statement gives to its module.
pub(super) fn module_tag(extension: &Extension) -> Option<&str> {
    (&*extension.module == "ietf-module-tags" && &*extension.name == "module-tag").then(|| extension.argument.trim())
}

/// Returns whether a leaf with these tags is a counter, so that its rate is meaningful. A tag overrides the type.
pub(crate) fn is_counter(node: &crate::schema::Node, tags: &[Tag]) -> bool {
    let has = |wanted| tags.iter().any(|tag| tag == wanted);
    has(COUNTER) || (node.has_counter_type() && !has(GAUGE) && !has(SUMMARY))
}
