//! The lists that grow with a network or its traffic, which a tag query asks no router for unless it says so.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};

use fixedbitset::FixedBitSet;

use super::node_set::{Algebra, NodeSet};
use super::xpath::{self, Compiled};
use super::{Filter, FilterError, Selection, Sets};
use crate::catalogue::Source;
use crate::document::Prefixes;
use crate::schema::{Kind, NodeId, Schema};
use crate::tags::registry::{BULK, USER};
use crate::tags::{Query, TagIndex};

/// What has the tag `bulk` in one schema.
#[derive(Default)]
pub(crate) struct Bulk {
    instances: Option<NodeSet>,
    /// The nodes of which some instance has the tag.
    nodes: FixedBitSet,
    /// The lists among those, and any other whose parent is not among them.
    lists: FixedBitSet,
    above_namesakes: BTreeSet<NodeId>,
}

impl Bulk {
    pub fn new(schema: &Schema, tags: &TagIndex) -> Self {
        let compiled = Filter::tags(BULK, schema.limits()).and_then(|query| query.compile(schema, tags));
        let algebra = Algebra::new(schema).allowing_for(tags.instance_entry_count());
        let instances =
            compiled.map(|compiled| for_all_entries(&algebra, NodeId::ROOT, &compiled.selection.bound(schema)));
        // Where the instance tags are too many to work out, those of the nodes still hold.
        let by_nodes = || Sets::new(schema, 0).of_nodes(&|node| tags.has_tag(node, BULK).then_some(true));
        let instances = instances.ok().filter(|_| !algebra.is_exhausted()).unwrap_or_else(by_nodes);
        let mut nodes = FixedBitSet::with_capacity(schema.len());
        for (end, _) in instances.ends(schema, usize::MAX).unwrap_or_default() {
            // A container counts as selected whole if it holds only a bulk list, but it is no part of that.
            let is_own = |node: NodeId| tags.has_tag(node, BULK) || matches!(schema.node(node).kind, Kind::List { .. });
            let mut open = vec![end];
            while let Some(node) = open.pop() {
                match is_own(node) || schema.children(node).next().is_none() {
                    true => nodes.insert_range(schema.subtree(node)),
                    false => open.extend(schema.children(node).filter(|&child| schema.node(child).can_hold_data)),
                }
            }
        }
        let starts = |node: &NodeId| {
            let own = schema.node(*node);
            nodes.contains(node.index())
                && (matches!(own.kind, Kind::List { .. }) || !nodes.contains(schema.parent(*node).index()))
        };
        let mut lists = FixedBitSet::with_capacity(schema.len());
        lists.extend(schema.node_ids().filter(starts).map(NodeId::index));
        Self { instances: Some(instances), above_namesakes: above_namesakes(schema, &lists), nodes, lists }
    }

    /// Returns the part of `node_set` that does not have the tag.
    pub fn outside(&self, sets: &Sets<'_>, node_set: &NodeSet) -> NodeSet {
        sets.difference(node_set, self.instances.as_ref().unwrap_or(&NodeSet::Nothing))
    }

    /// Returns whether `node` is a bulk list.
    pub fn is_list(&self, node: NodeId) -> bool {
        self.lists.contains(node.index())
    }

    /// Returns whether `node` is a bulk list or lies above one.
    pub(super) fn is_at_or_below(&self, schema: &Schema, node: NodeId) -> bool {
        !self.lists.is_empty() && self.lists.contains_any_in_range(schema.subtree(node))
    }

    /// Returns whether the path of `node`, written without modules, also leads to a bulk list of another module.
    pub(super) fn is_above_namesake(&self, node: NodeId) -> bool {
        self.above_namesakes.contains(&node)
    }

    /// Returns what an XPath selects or tests in the bulk lists that it names. A wildcard names none.
    fn reached_by(&self, schema: &Schema, text: &str) -> NodeSet {
        let (names, sets) = (xpath::names(text), Sets::new(schema, 0));
        let is_named = |node: &NodeId| self.is_list(*node) && names.contains(&*schema.node(*node).name);
        let mut ends = xpath::ends(schema, text);
        ends.retain(|&end| self.nodes.contains(end.index()) && schema.lineage(end).iter().any(is_named));
        if ends.is_empty() {
            return NodeSet::Nothing;
        }
        let entries = match xpath::compile(&Algebra::new(schema), text, &Prefixes::default(), &mut Default::default()) {
            Ok(Compiled::Native(node_set)) => node_set,
            Ok(Compiled::Deferred(path)) => sets.union(&[path.selected, path.read]),
            Err(_) => NodeSet::Nothing,
        };
        sets.intersection(&sets.of_subtrees(&ends), &entries)
    }

    /// Returns the outermost bulk lists of which `node_set` has anything, in schema order.
    pub fn lists_in(&self, schema: &Schema, node_set: &NodeSet) -> Vec<NodeId> {
        let touched = Selection::new(node_set.clone()).nodes(schema);
        let mut found = Vec::<NodeId>::new();
        for node in schema.node_ids().filter(|&node| self.is_list(node) && touched.contains(node.index())) {
            found.extend(found.last().is_none_or(|&outer| schema.end(outer) <= node).then_some(node));
        }
        found
    }
}

/// Returns the nodes that have the bare path of a node above one of `lists`, but lie under another top-level node.
fn above_namesakes(schema: &Schema, lists: &FixedBitSet) -> BTreeSet<NodeId> {
    let mut found = BTreeSet::new();
    for list in schema.node_ids().filter(|&node| lists.contains(node.index()) && schema.may_have_namesakes(node)) {
        let (lineage, mut alike) = (schema.lineage(list), vec![NodeId::ROOT]);
        for &above in &lineage[..lineage.len() - 1] {
            let name = &schema.node(above).name;
            let children = alike.iter().flat_map(|&parent| schema.children_like(parent, name));
            alike = children.filter(|&node| node != above && schema.node(node).name == *name).collect();
            found.extend(alike.iter().filter(|&&node| schema.children(node).next().is_some()));
        }
    }
    found
}

/// Gives the entries that no case names all that any case has. A request cannot ask for all entries but one, so a tag on
/// one entry must hold for the others too.
fn for_all_entries(algebra: &Algebra<'_>, node: NodeId, node_set: &NodeSet) -> NodeSet {
    match node_set {
        NodeSet::Nothing | NodeSet::Everything | NodeSet::If(_) => node_set.clone(),
        NodeSet::Children(children) => NodeSet::Children(
            children.iter().map(|(child, own)| (*child, for_all_entries(algebra, *child, own))).collect(),
        ),
        NodeSet::ByKey(cases) => {
            let by_value: BTreeMap<_, _> = cases
                .by_value
                .iter()
                .map(|(value, own)| (value.clone(), for_all_entries(algebra, node, own)))
                .collect();
            let otherwise = for_all_entries(algebra, node, &cases.otherwise);
            let all: Vec<_> = by_value.values().cloned().chain([otherwise]).collect();
            NodeSet::by_key(cases.key, by_value, algebra.union_of(node, &all))
        }
    }
}

impl Selection {
    /// Returns this selection of `filter` as it is for a router. What it selects stays the same, but a tag query needs
    /// nothing in a bulk list, unless it names the tag or has a `path()` that goes down to that list by its name.
    /// Nor does it need a list without keys that would bring too many other leaves.
    pub fn sparing_bulk(
        &self,
        schema: &Schema,
        filter: &Filter,
        tags: &TagIndex,
        bulk: &Bulk,
    ) -> Result<Self, FilterError> {
        let (Filter::Tags(query), Some(instances)) = (filter, &bulk.instances) else { return Ok(self.clone()) };
        if query.asks_for(BULK, tags) {
            return Ok(self.clone());
        }
        let sets = Sets::new(schema, self.instance_entries);
        let reached: Vec<_> = query.wanted_paths().map(|term| bulk.reached_by(schema, &term.xpath)).collect();
        let tested = self.deferred.iter().map(|path| path.read.clone());
        let touched = sets.union(&Vec::from_iter(tested.chain([self.bound(schema)])));
        let in_bulk_lists = sets.difference(&sets.intersection(&touched, instances), &sets.union(&reached));
        let rest = sets.difference(&touched, &in_bulk_lists);
        let chosen = LazyCell::new(|| chosen_nodes(schema, query, tags));
        let is_chosen = |leaf| {
            tags.tags_of(leaf).iter().any(|tag| tag.starts_with(USER))
                || (schema.lineage(leaf).into_iter().skip_while(|&node| !schema.is_keyless_list(node)))
                    .any(|node| chosen.contains(&node))
        };
        let mut lists = rest.wide_keyless_lists(schema, is_chosen);
        // The planner has another reason for a list that holds a bulk list.
        lists.retain(|&list| !bulk.is_at_or_below(schema, list));
        let too_wide = sets.intersection(&rest, &sets.of_subtrees(&lists));
        sets.checked(Self { withheld: sets.union(&[in_bulk_lists, too_wide.clone()]), too_wide, ..self.clone() })
    }

    /// Returns what is selected or tested, and is not asked of a router.
    pub fn withheld(&self) -> &NodeSet {
        &self.withheld
    }

    /// Returns the part of [`Self::withheld`] that is in wide lists without keys, and in no bulk list.
    pub fn too_wide(&self) -> &NodeSet {
        &self.too_wide
    }
}

/// Returns the nodes that somebody has picked one by one: the ends of a query's paths, and the leaves of common metrics.
fn chosen_nodes(schema: &Schema, query: &Query, tags: &TagIndex) -> BTreeSet<NodeId> {
    let of_metrics = tags.metric_sources().iter().flat_map(|(_, sources)| sources).flat_map(Source::leaves);
    query.wanted_paths().flat_map(|term| xpath::ends(schema, &term.xpath)).chain(of_metrics).collect()
}
