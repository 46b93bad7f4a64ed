//! Operations on node sets that are known without any data, such as what a user may read.

use super::node_set::{Algebra, NodeSet};
use super::xpath::DeferredPath;
use super::{FilterError, Selection};
use crate::schema::{InstancePath, Kind, NodeId, Schema};

/// Builds and combines node sets of one schema, within a budget of work. [`Sets::checked`] says whether the budget was
/// enough.
pub(crate) struct Sets<'a>(Algebra<'a>);

impl<'a> Sets<'a> {
    /// Starts with a budget that allows for node sets made from `instance_entries` instance tags.
    pub fn new(schema: &'a Schema, instance_entries: usize) -> Self {
        Self(Algebra::new(schema).allowing_for(instance_entries))
    }

    /// Returns `outcome`, or an error if the budget ran out, which makes the results meaningless.
    pub fn checked<T>(&self, outcome: T) -> Result<T, FilterError> {
        if self.0.is_exhausted() { Err(FilterError::TooComplex) } else { Ok(outcome) }
    }

    /// Builds a node set from the top down. `decide` returns whether a node is in or out with all its descendants, or
    /// `None` to leave that to its children.
    pub fn of_nodes(&self, decide: &impl Fn(NodeId) -> Option<bool>) -> NodeSet {
        self.below(NodeId::ROOT, decide)
    }

    fn below(&self, parent: NodeId, decide: &impl Fn(NodeId) -> Option<bool>) -> NodeSet {
        self.of_these_children(parent, self.0.children(parent), decide)
    }

    fn of_these_children(
        &self,
        parent: NodeId,
        children: impl Iterator<Item = NodeId>,
        decide: &impl Fn(NodeId) -> Option<bool>,
    ) -> NodeSet {
        let of_child = |child| (child, decide(child).map_or_else(|| self.below(child, decide), NodeSet::all_if));
        self.0.of_children(parent, children.map(of_child).collect())
    }

    /// Returns the node set of the sorted `nodes`, with their descendants.
    pub fn of_subtrees(&self, nodes: &[NodeId]) -> NodeSet {
        let decide = |node| match nodes.get(nodes.partition_point(|&other| other < node)) {
            Some(&next) if next == node => Some(true),
            Some(&next) if next < self.0.schema.end(node) => None,
            _ => Some(false),
        };
        if nodes.first() == Some(&NodeId::ROOT) {
            return NodeSet::Everything;
        }
        // A release has thousands of top-level nodes, so only those above `nodes` are looked at.
        let schema = self.0.schema;
        let top_from = |start| {
            let &next = nodes.get(nodes.partition_point(|&node| node < start))?;
            schema.lineage(next).first().copied()
        };
        let tops = std::iter::successors(top_from(NodeId::ROOT), |&top| top_from(schema.end(top)));
        self.of_these_children(NodeId::ROOT, tops.filter(|&top| schema.node(top).can_hold_data), &decide)
    }

    /// Returns the node set of `leaves`, which may come in any order.
    pub fn of_leaves(&self, leaves: impl IntoIterator<Item = NodeId>) -> NodeSet {
        let mut leaves = Vec::from_iter(leaves);
        leaves.sort();
        self.of_subtrees(&leaves)
    }

    /// Returns the node set of the instances that `path` names, with their descendants.
    pub fn of_path(&self, path: &InstancePath) -> NodeSet {
        self.0.schema.lineage(path.node).into_iter().rev().fold(NodeSet::Everything, |node_set, node| {
            let keys: Vec<_> = path.keys_of(self.0.schema, node).collect();
            let node_set = keys
                .into_iter()
                .rev()
                .fold(node_set, |node_set, (key, value)| NodeSet::only_where(*key, value.clone(), node_set));
            NodeSet::Children([(node, node_set)].into())
        })
    }

    pub fn union(&self, node_sets: &[NodeSet]) -> NodeSet {
        self.0.union_of(NodeId::ROOT, node_sets)
    }

    pub fn intersection(&self, a: &NodeSet, b: &NodeSet) -> NodeSet {
        self.0.intersection(NodeId::ROOT, a, b)
    }

    /// Returns the part of `node_set` that lies in no list entry, or in one of which `other` has anything.
    pub fn in_entries_of(&self, node_set: &NodeSet, other: &NodeSet) -> NodeSet {
        self.intersection(node_set, &self.whole_entries(NodeId::ROOT, other))
    }

    fn whole_entries(&self, node: NodeId, node_set: &NodeSet) -> NodeSet {
        let schema = self.0.schema;
        match node_set {
            NodeSet::Nothing if matches!(schema.node(node).kind, Kind::List { .. }) => NodeSet::Nothing,
            NodeSet::Nothing | NodeSet::Everything | NodeSet::If(_) => NodeSet::Everything,
            NodeSet::Children(_) => {
                let all =
                    schema.children(node).map(|child| (child, self.whole_entries(child, node_set.of_child(child))));
                NodeSet::Children(all.filter(|(_, own)| !own.is_nothing()).collect())
            }
            NodeSet::ByKey(cases) => {
                let by_value = cases.by_value.iter().map(|(value, own)| (value.clone(), self.whole_entries(node, own)));
                NodeSet::by_key(cases.key, by_value.collect(), self.whole_entries(node, &cases.otherwise))
            }
        }
    }

    pub fn difference(&self, a: &NodeSet, b: &NodeSet) -> NodeSet {
        self.0.difference(NodeId::ROOT, a, b)
    }
}

impl NodeSet {
    /// Returns the number of the schema's leaves and leaf-lists of which any instance is selected.
    pub fn leaf_count(&self, schema: &Schema) -> usize {
        let nodes = Selection::new(self.clone()).nodes(schema);
        let is_leaf = |node: &NodeId| matches!(schema.node(*node).kind, Kind::Leaf | Kind::LeafList { .. });
        schema.node_ids().filter(|node| nodes.contains(node.index())).filter(is_leaf).count()
    }

    /// Returns what is selected at and below `path`. An entry whose keys `path` leaves out counts as one that has no
    /// case of its own.
    pub fn at(&self, schema: &Schema, path: &InstancePath) -> &Self {
        self.at_ancestor(schema, path, path.node)
    }

    fn at_ancestor(&self, schema: &Schema, path: &InstancePath, node: NodeId) -> &Self {
        let value_of = |key| path.keys.iter().find(|(known, _)| *known == key).map(|(_, value)| value);
        match node {
            NodeId::ROOT => self,
            _ => self.at_ancestor(schema, path, schema.parent(node)).of_child(node).of_entry(value_of),
        }
    }
}

/// Returns `node_set` without the cases that exclude entries of which `visible` has nothing.
fn without_hidden_cases(node_set: &NodeSet, visible: &NodeSet) -> NodeSet {
    match node_set {
        _ if visible.is_everything() => node_set.clone(),
        NodeSet::Nothing | NodeSet::Everything | NodeSet::If(_) => node_set.clone(),
        NodeSet::Children(children) => {
            let shown = children
                .iter()
                .map(|(child, node_set)| (*child, without_hidden_cases(node_set, visible.of_child(*child))));
            let shown: Vec<_> = shown.filter(|(_, node_set)| !node_set.is_nothing()).collect();
            if shown.is_empty() { NodeSet::Nothing } else { NodeSet::Children(shown.into()) }
        }
        NodeSet::ByKey(cases) => {
            let shown = cases.by_value.iter().filter_map(|(value, node_set)| {
                let visible = Some(visible.given(cases.key, Some(value)))
                    .filter(|visible| !visible.is_nothing() || !node_set.is_nothing())?;
                Some((value.clone(), without_hidden_cases(node_set, visible)))
            });
            NodeSet::by_key(
                cases.key,
                shown.collect(),
                without_hidden_cases(&cases.otherwise, visible.given(cases.key, None)),
            )
        }
    }
}

impl Selection {
    /// Creates a selection that does not depend on data.
    pub fn new(node_set: NodeSet) -> Self {
        Self {
            deferred: Vec::new(),
            node_sets: vec![node_set],
            visible: NodeSet::Everything,
            instance_entries: 0,
            keeps_levels: false,
            withheld: NodeSet::Nothing,
            too_wide: NodeSet::Nothing,
            metrics: None,
        }
    }

    /// Returns everything that the selection may select, whatever the data.
    pub fn bound(&self, schema: &Schema) -> NodeSet {
        let sets = Sets::new(schema, self.instance_entries);
        let within_its_paths = |(mask, node_set): (usize, &NodeSet)| {
            let holding = self.deferred.iter().enumerate().filter(|(bit, _)| mask >> bit & 1 == 1);
            holding.fold(node_set.clone(), |node_set, (_, path)| sets.intersection(&node_set, &path.selected))
        };
        sets.union(&Vec::from_iter(self.node_sets.iter().enumerate().map(within_its_paths)))
    }

    /// Returns the data that a router is asked for: what may be selected or tested, and is not withheld.
    pub fn needs(&self, schema: &Schema) -> NodeSet {
        Sets::new(schema, self.instance_entries).difference(&self.watched(schema), &self.withheld)
    }

    /// Returns all that may be selected or tested. No other change can concern a subscriber.
    pub fn watched(&self, schema: &Schema) -> NodeSet {
        let sets = Sets::new(schema, self.instance_entries);
        let bound = self.bound(schema);
        if bound.is_nothing() {
            return bound;
        }
        let tested = self.deferred.iter().map(|path| sets.intersection(&path.read, &self.visible));
        sets.union(&Vec::from_iter(tested.chain([bound])))
    }

    /// Returns the data that libyang needs to evaluate the deferred paths. A keyless list is taken whole, so that its
    /// entries keep their positions.
    pub fn evaluated(&self, schema: &Schema) -> NodeSet {
        let sets = Sets::new(schema, self.instance_entries);
        let parts = self.deferred.iter().flat_map(|path| [&path.read, &path.selected]);
        let reached = Self::new(sets.union(&Vec::from_iter(parts.cloned())));
        let nodes = reached.nodes(schema);
        let is_keyless = |node: &NodeId| schema.is_keyless_list(*node);
        let keyless: Vec<_> =
            schema.node_ids().filter(|node| nodes.contains(node.index())).filter(is_keyless).collect();
        sets.checked(sets.union(&[reached.bound(schema), sets.of_subtrees(&keyless)])).unwrap_or(NodeSet::Everything)
    }

    /// Returns this selection less `unwanted`.
    pub fn without(&self, schema: &Schema, unwanted: &NodeSet) -> Result<Self, FilterError> {
        let sets = Sets::new(schema, self.instance_entries);
        sets.checked(Self {
            node_sets: self.node_sets.iter().map(|node_set| sets.difference(node_set, unwanted)).collect(),
            ..self.clone()
        })
    }

    /// Restricts the selection to `visible`, the data that a user may see. `instance_entries` is the number of instance
    /// tags that `visible` may depend on.
    pub fn within(&self, schema: &Schema, visible: &NodeSet, instance_entries: usize) -> Result<Self, FilterError> {
        let sets = Sets::new(schema, instance_entries);
        let tests_only_visible =
            |path: &DeferredPath| path.native.is_some() && sets.difference(&path.read, visible).is_nothing();
        sets.checked(Self {
            node_sets: self.node_sets.iter().map(|node_set| sets.intersection(node_set, visible)).collect(),
            visible: if self.deferred.iter().all(tests_only_visible) { NodeSet::Everything } else { visible.clone() },
            instance_entries,
            ..self.clone()
        })
    }

    /// Returns the selection as it may be shown to a user who sees only `visible`. It does not name the entries that
    /// are hidden from that user.
    pub fn without_hidden_entries(&self, visible: &NodeSet) -> Self {
        Self {
            node_sets: self.node_sets.iter().map(|node_set| without_hidden_cases(node_set, visible)).collect(),
            ..self.clone()
        }
    }

    /// Returns the data that the selection's predicates may test. Testing more would reveal hidden data.
    pub fn visible(&self) -> &NodeSet {
        &self.visible
    }
}
