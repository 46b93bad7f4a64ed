//! Describes the metric that a leaf becomes: its name, type, units and help text.

use super::gnmic::Spellings;
use super::labels::Labelling;
use super::names::{Names, NodeNames, identifier};
use crate::catalogue::Metric;
use crate::schema::{NodeId, ScalarType, Schema};
use crate::tags::TagIndex;
use crate::tags::registry::is_counter;

/// How a kind of receiver spells the name of a series.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum NameStyle {
    /// With underscores, and with suffixes for the unit and the type.
    Prometheus,
    /// With dots, and with a suffix for a text.
    Otlp,
    /// With dots, for a store that holds text as well as numbers. A leaf is then one series.
    Typed,
    /// As a path, for events.
    Event,
}

/// A metric family: what all series of one leaf, or of one common metric, have in common.
pub(crate) struct Family<'a> {
    pub name: String,
    pub is_counter: bool,
    pub units: &'a str,
    origin: Origin<'a>,
}

enum Origin<'a> {
    Leaf(&'a Schema, NodeId),
    /// A leaf as gnmic has it, without a description.
    GnmicLeaf(&'a Schema, NodeId),
    Metric(&'a Metric),
}

impl<'a> Family<'a> {
    pub fn of_metric(metric: &'a Metric, style: NameStyle) -> Self {
        Self {
            name: if style == NameStyle::Prometheus { metric.prometheus.clone() } else { metric.dotted_name() },
            is_counter: metric.is_counter,
            units: &metric.unit,
            origin: Origin::Metric(metric),
        }
    }

    /// Returns the family under the name that the receiver's rules give it, or `None` if they drop it.
    pub fn relabelled(self, labelling: Labelling<'_>, style: NameStyle) -> Option<Self> {
        let mut name = labelling.rules.apply(self.name)?;
        if style == NameStyle::Prometheus && !labelling.rules.renames.is_empty() {
            name = name.split(':').map(identifier).collect::<Vec<_>>().join(":");
            name.insert_str(0, if name.starts_with(|first: char| first.is_ascii_digit()) { "_" } else { "" });
        }
        Some(Self { name, ..self })
    }

    pub fn is_common(&self) -> bool {
        matches!(self.origin, Origin::Metric(_))
    }

    /// Returns whether the family is known to be a counter or a gauge. gnmic's series are neither.
    pub fn has_kind(&self) -> bool {
        !matches!(self.origin, Origin::GnmicLeaf(..))
    }

    /// Returns the type of the values. That of a common metric is the same whichever leaves answer it.
    pub fn scalar_type(&self) -> ScalarType {
        match self.origin {
            Origin::Leaf(schema, leaf) | Origin::GnmicLeaf(schema, leaf) => schema.scalar_type(leaf),
            Origin::Metric(metric) if metric.is_counter && metric.unit != "s" => ScalarType::Unsigned,
            Origin::Metric(_) => ScalarType::Float,
        }
    }

    /// Returns the first sentence of the description, or else the leaf's path.
    pub fn help(&self) -> String {
        match self.origin {
            Origin::Leaf(schema, leaf) => {
                let mut sentence = String::new();
                for word in schema.description(leaf).split_whitespace() {
                    sentence.extend([if sentence.is_empty() { "" } else { " " }, word]);
                    if word.ends_with('.') {
                        break;
                    }
                }
                if sentence.is_empty() { schema.path(leaf) } else { sentence }
            }
            Origin::GnmicLeaf(schema, leaf) => schema.path(leaf),
            Origin::Metric(metric) => format!("{}.", metric.meaning.trim_end_matches('.')),
        }
    }
}

/// Makes the families of one device's leaves for one receiver.
pub(crate) struct FamilyNamer<'a> {
    pub schema: &'a Schema,
    pub names: &'a NodeNames,
    pub tags: &'a TagIndex,
    pub spellings: &'a Spellings,
    pub labelling: Labelling<'a>,
    pub style: NameStyle,
}

impl<'a> FamilyNamer<'a> {
    /// Returns the family of `leaf` before the receiver's rules, or `None` if it has none. With `is_info`, it is the
    /// family of the leaf's texts, which go in a label.
    pub fn family(&self, leaf: NodeId, is_info: bool) -> Option<Family<'a>> {
        let &Self { schema, names, tags, labelling, style, .. } = self;
        let node = schema.node(leaf);
        let is_counter = !is_info && is_counter(node, tags.tags_of(leaf));
        let name = match (labelling.names, style) {
            (Names::Gnmic(gnmic), _) => {
                let name = gnmic.value_name(schema, self.spellings, leaf)?;
                let (name, is_counter) = match style {
                    NameStyle::Typed | NameStyle::Event => (name, is_counter),
                    _ if is_info && !gnmic.has_strings_as_labels => return None,
                    _ => (gnmic.series_name(labelling.subscription, &name), false),
                };
                return Some(Family { name, is_counter, units: "", origin: Origin::GnmicLeaf(schema, leaf) });
            }
            (Names::Path, NameStyle::Event) => format!("/{}", names.short_path(leaf, "/")),
            (_, NameStyle::Event) => schema.path(leaf),
            (Names::Path, _) => names.series_name(leaf),
            _ => names.qualified_name(leaf),
        };
        let units = if is_info { "" } else { node.definition.units() };
        let mut name =
            if style == NameStyle::Prometheus { identifier(&name) + &unit_suffix(&name, units) } else { name };
        name += match style {
            NameStyle::Prometheus | NameStyle::Otlp if is_info => "_info",
            NameStyle::Prometheus if is_counter && !name.ends_with("_total") => "_total",
            _ => "",
        };
        Some(Family { name, is_counter, units, origin: Origin::Leaf(schema, leaf) })
    }
}

/// Returns `units` as a suffix for the series `name`, or nothing if the name's last step already contains them.
pub(super) fn unit_suffix(name: &str, units: &str) -> String {
    let units = identifier(&units.to_lowercase().replace('/', " per ").replace('%', "percent"));
    let units = units.split('_').filter(|word| !word.is_empty()).collect::<Vec<_>>().join("_");
    if name.rsplit('.').next().is_some_and(|last| last.contains(&units)) { String::new() } else { format!("_{units}") }
}
