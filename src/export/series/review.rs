//! Finds from the schemas alone what is wrong with the names that a receiver's series would get.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::SeriesSettings;
use crate::base::text::{quoted, some_of};
use crate::device::Device;
use crate::fleet::Plan;
use crate::metric::{Family, NameStyle, Names, identifier, key_names, matches_pattern};
use crate::schema::{Kind, NodeId, Provenance, ScalarType};
use crate::selection::Selection;
use crate::tags::registry::METRIC;

/// The most collisions that get a warning each.
const MAX_COLLISIONS: usize = 10;

/// What has a name: a leaf of one model, or a common metric.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Owner {
    /// The leaf's path, or the metric's name.
    origin: String,
    /// The name before the receiver's rules.
    own_name: String,
    model: usize,
}

#[derive(Default)]
struct Findings {
    owners: BTreeMap<String, BTreeSet<Owner>>,
    /// The names before the receiver's rules.
    own_names: BTreeSet<String>,
    /// The default names that differ from their path, since another leaf would have that too.
    disambiguated: BTreeSet<String>,
    dropped_keys: BTreeSet<String>,
    awaits_modules: bool,
}

impl SeriesSettings {
    /// Returns warnings about the names of the series of `plans`.
    pub(in crate::export) fn review(&self, plans: &[&Plan]) -> Vec<String> {
        let has_rules = self.rules.may_collide() || !self.rules.drops.is_empty();
        if !has_rules && !matches!(self.names, Names::Path) {
            return Vec::new();
        }
        let mut findings = Findings::default();
        for (device, selection) in
            plans.iter().flat_map(|plan| &plan.kinds).map(|kind| (kind.device(), &kind.selection))
        {
            self.survey(device, selection, &mut findings);
        }
        let mut warnings = self.collisions(&findings);
        if let names @ [_, ..] = &Vec::from_iter(&findings.disambiguated)[..] {
            warnings.push(format!(
                "names collide within a schema, so these have a hash or a module in them: {}; \
                 with names = \"qualified\", no further module changes a name",
                some_of(names)
            ));
        }
        warnings.extend(findings.dropped_keys.iter().map(|key| {
            format!("drop-labels drops the key {key}; of the entries that differ only in that, just the first is sent")
        }));
        let patterns = self.rules.renames.iter().map(|(old, _)| ("rename", old));
        for (key, pattern) in patterns.chain(self.rules.drops.iter().map(|pattern| ("drop", pattern))) {
            let names = || findings.own_names.iter().map(String::as_str);
            if !findings.awaits_modules && !names().any(|name| matches_pattern(pattern, name)) {
                let examples = some_of(&Vec::from_iter(names()));
                warnings.push(format!("{key}: {} matches no series; there are {examples}", quoted(pattern)));
            }
        }
        warnings
    }

    fn survey(&self, device: &Arc<Device>, selection: &Selection, findings: &mut Findings) {
        let (schema, tags, spellings) = (device.schema(), device.tags(), device.spellings());
        let (labelling, model) = (self.labelling("", "SUBSCRIPTION"), Arc::as_ptr(&device.model).addr());
        let namer = device.model.encoder.family_namer(&tags, &spellings, labelling, self.style);
        findings.awaits_modules |= device.awaits_modules() || device.model.undescribed().is_some();
        // Returns the name, unless a rule drops or changes it. A name without an origin collides with none.
        let mut add = |family: Family<'_>, origin: Option<String>| {
            let own_name = family.name.clone();
            findings.own_names.insert(own_name.clone());
            let name = family.relabelled(labelling, self.style)?.name;
            let unchanged = (name == own_name).then(|| name.clone());
            findings.owners.entry(name).or_default().extend(origin.map(|origin| Owner { origin, own_name, model }));
            unchanged
        };
        let metrics = selection.metrics().filter(|_| self.has_common_names());
        for metric in metrics.iter().flat_map(|all| all.mappings().map(|(id, _)| all.metric(id))) {
            add(Family::of_metric(metric, self.style), Some(metric.name.clone()));
        }
        let (nodes, mut lists) = (selection.nodes(schema), BTreeSet::new());
        let is_series = |&leaf: &NodeId| {
            let node = schema.node(leaf);
            nodes.contains(leaf.index())
                && matches!(node.kind, Kind::Leaf | Kind::LeafList { .. })
                && !node.is_key
                && !metrics.is_some_and(|all| all.stands_for(leaf))
        };
        for leaf in schema.node_ids().filter(is_series) {
            let is_text = schema.scalar_type(leaf) == ScalarType::Text && !tags.has_tag(leaf, METRIC);
            let is_info = is_text && matches!(self.style, NameStyle::Prometheus | NameStyle::Otlp);
            // A router without YANG files has the nodes of every platform until its own is known.
            let is_certain = schema.node(leaf).provenance != Provenance::Catalogue;
            let origin = (is_certain || !device.has_unknown_modules).then(|| schema.path(leaf));
            let name = namer.family(leaf, is_info).and_then(|family| add(family, origin));
            let has_default_name =
                is_certain && matches!(labelling.names, Names::Path) && self.style != NameStyle::Event;
            findings.disambiguated.extend(name.filter(|_| has_default_name && namer.names.is_disambiguated(leaf)));
            lists.extend(
                schema.lineage(leaf).into_iter().filter(|&up| matches!(schema.node(up).kind, Kind::List { .. })),
            );
        }
        for list in lists {
            let labels = key_names(schema, list).map(|key| identifier(&format!("{}_{key}", schema.node(list).name)));
            findings.dropped_keys.extend(labels.filter(|label| !self.rules.keeps_label(label)));
        }
    }

    /// Describes the names that stand for two things. A rename that gives one name to the leaves of different models is
    /// meant so, and so is a name that gnmic would give to both.
    fn collisions(&self, findings: &Findings) -> Vec<String> {
        let collide = |a: &Owner, b: &Owner| {
            a.origin != b.origin && (a.model == b.model || (a.own_name == b.own_name && self.gnmic.is_none()))
        };
        let mut all = findings.owners.iter().filter_map(|(name, owners)| {
            let (a, b) = owners.iter().find_map(|a| Some((a, owners.iter().find(|b| collide(a, b))?)))?;
            Some(format!("names collide: {name} is both {} and {}", a.origin, b.origin))
        });
        let mut warnings = Vec::from_iter(all.by_ref().take(MAX_COLLISIONS));
        warnings.extend(Some(all.count()).filter(|&more| more > 0).map(|more| format!("{more} more names collide")));
        warnings
    }
}
