//! Infers tags from the names, descriptions, types and units in a module. Each rule that holds gives points to tags,
//! and the points decide.

mod evidence;
mod phrases;
mod rules;

use std::mem::discriminant;
use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use self::evidence::Gatherer;
pub(crate) use self::rules::Rules;
use self::rules::{OWN_FIELDS, Rule};
use super::registry::{self, Facet, GAUGE, METRIC, Tag};
use crate::base::dedup_vec::DedupVec;
use crate::base::disk_cache::{DiskCache, Key};
use crate::schema::{Kind, ModuleId, NodeId, Schema};

/// A release of millions of nodes would otherwise remember hundreds of megabytes of results.
const MAX_REMEMBERED_RESULTS: usize = 100_000;

/// The inferred tags of one schema. They depend on no stated tag, and so are worked out only once.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Inferred {
    #[serde(skip)]
    rules: Option<Arc<Rules>>,
    /// Each distinct set of inferred tags.
    tag_sets: Vec<Vec<Tag>>,
    /// The position in `tag_sets` of each node's tags, by node index.
    tag_set_of_node: DedupVec<u32>,
    by_module: HashMap<ModuleId, Vec<Tag>>,
}

impl Inferred {
    pub fn new(schema: &Schema, rules: Arc<Rules>) -> Self {
        let mut gatherer = Gatherer::new(schema, &rules);
        let mut tag_sets = vec![Vec::new()];
        let mut ids = HashMap::default();
        let (mut known, mut possible_rules) = (HashMap::default(), HashMap::default());
        let mut tag_set_of_node = DedupVec::for_len(schema.len());
        // The root has no tags.
        tag_set_of_node.push(0);
        for node in schema.node_ids() {
            // The many uses of a grouping mostly have the same evidence, so the result is cached by evidence.
            let (evidence, kind) = (gatherer.of_node(node), schema.node(node).kind);
            if known.len() >= MAX_REMEMBERED_RESULTS {
                known.clear();
            }
            let tag_set_id = *known.entry((evidence, discriminant(&kind))).or_insert_with(|| {
                // What a node says of itself rules out most rules, wherever its grouping is used.
                let possible: &Vec<_> =
                    possible_rules.entry(OWN_FIELDS.map(|field| evidence[field])).or_insert_with(|| {
                        rules.for_nodes.iter().filter(|rule| gatherer.may_hold(rule, &evidence)).collect()
                    });
                let fired = possible.iter().copied().filter(|rule| gatherer.holds(rule, &evidence));
                let tags = decide(&rules, kind, &points(&rules, fired));
                *ids.entry(tags).or_insert_with_key(|tags: &Vec<Tag>| {
                    tag_sets.push(tags.clone());
                    tag_sets.len() as u32 - 1
                })
            });
            tag_set_of_node.push(tag_set_id);
        }
        tag_set_of_node.finish();
        let by_module = schema.modules().map(|(module, _)| {
            let evidence = gatherer.of_module(module);
            let points = points(&rules, rules.for_modules.iter().filter(|rule| gatherer.holds(rule, &evidence)));
            (
                module,
                rules.tags.iter().zip(points).filter(|(_, points)| *points > 0).map(|(tag, _)| tag.clone()).collect(),
            )
        });
        Self { by_module: by_module.collect(), rules: Some(rules), tag_sets, tag_set_of_node }
    }

    /// Returns the tags of `schema` by `rules` if `cache` has them under `key`.
    pub fn cached(schema: &Schema, rules: Arc<Rules>, cache: &DiskCache, key: Key) -> Option<Self> {
        let stored = cache.read::<Self>(key).filter(|stored| stored.tag_set_of_node.len() == schema.len())?;
        Some(Self { rules: Some(rules), ..stored })
    }

    /// Returns a number that is equal for nodes with equal inferred tags.
    pub(super) fn tag_set_id(&self, node: NodeId) -> u32 {
        self.tag_set_of_node.get(node.index())
    }

    /// Returns the inferred tags of a node, with its OPM tag first.
    pub(super) fn of_node(&self, node: NodeId) -> &[Tag] {
        self.tag_sets.get(self.tag_set_id(node) as usize).map_or(&[], Vec::as_slice)
    }

    pub(super) fn of_module(&self, module: ModuleId) -> &[Tag] {
        self.by_module.get(&module).map_or(&[], Vec::as_slice)
    }

    /// Describes the rules that gave points for or against `tag` on a node, or with `is_of_module` on its module.
    pub(super) fn reasons(&self, schema: &Schema, node: NodeId, tag: &str, is_of_module: bool) -> String {
        let Some(rules) = &self.rules else { return String::new() };
        let mut gatherer = Gatherer::new(schema, rules);
        let (candidates, evidence) = if is_of_module {
            (&rules.for_modules, gatherer.of_module(schema.node(node).module))
        } else {
            // The evidence about a node depends on its ancestors having been visited.
            for ancestor in schema.lineage(schema.parent(node)) {
                gatherer.of_node(ancestor);
            }
            (&rules.for_nodes, gatherer.of_node(node))
        };
        // These tags are inferred when their opposite lacks points, so its rules are shown with the sign reversed.
        let (scored, sign) = match tag {
            registry::PROPERTY => (METRIC, -1),
            registry::OBJECT if matches!(schema.node(node).kind, Kind::LeafList { .. }) => (METRIC, -1),
            registry::NON_AGG => (registry::AGG, -1),
            _ => (tag, 1),
        };
        let fired = candidates.iter().filter(|rule| gatherer.holds(rule, &evidence)).flat_map(|rule| {
            rule.points
                .iter()
                .filter(|(position, _)| rules.tags[*position] == scored)
                .map(|(_, points)| (sign * points, &rule.why))
        });
        let mut fired: Vec<_> = fired.collect();
        fired.sort_by_key(|(points, _)| -points);
        let reasons: Vec<_> = fired.iter().map(|(points, why)| format!("{why} ({points:+})")).collect();
        if reasons.is_empty() { "no rule speaks for another".into() } else { reasons.join("; ") }
    }
}

/// Returns the total points of each tag, in the order of [`Rules::tags`], from the rules that have `fired`.
fn points<'a>(rules: &Rules, fired: impl Iterator<Item = &'a Rule>) -> Vec<i32> {
    let mut totals = vec![0_i32; rules.tags.len()];
    for (position, points) in fired.flat_map(|rule| &rule.points) {
        totals[*position] = totals[*position].saturating_add(*points);
    }
    totals
}

/// Chooses the tags of a node from their points.
fn decide(rules: &Rules, kind: Kind, points: &[i32]) -> Vec<Tag> {
    let scored = || rules.tags.iter().zip(points.iter().copied());
    let of = |wanted: &str| scored().find(|(tag, _)| *tag == wanted).map_or(0, |(_, points)| points);
    // In a tie, the last tag wins.
    let best = |tags: [&'static str; 3]| tags.into_iter().max_by_key(|tag| of(tag));
    let facets: Vec<_> = match kind {
        Kind::Leaf | Kind::LeafList { .. } if of(METRIC) > 0 => {
            let group = best(registry::GROUPS).filter(|group| of(group) > 0);
            let sources = if of(registry::AGG) > 0 { registry::AGG } else { registry::NON_AGG };
            [Some(METRIC), best([registry::SUMMARY, registry::COUNTER, GAUGE]), group, Some(sources)]
                .into_iter()
                .flatten()
                .collect()
        }
        Kind::Leaf => vec![registry::PROPERTY],
        Kind::LeafList { .. } => vec![registry::OBJECT],
        _ => (of(registry::OBJECT) > 0).then_some(registry::OBJECT).into_iter().collect(),
    };
    let others =
        scored().filter(|(tag, points)| *points > 0 && Facet::of_tag(tag).is_none()).map(|(tag, _)| tag.clone());
    facets.into_iter().map(Tag::from).chain(others).collect()
}
