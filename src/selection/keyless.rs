//! The lists without keys. Their entries cannot be put together from parts, so a router is asked for them whole.

use fixedbitset::FixedBitSet;

use super::fold::MAX_WIDENING;
use super::{NodeSet, Selection};
use crate::schema::{Kind, NodeId, Schema};

impl NodeSet {
    /// Returns the outermost lists without keys of which this set has anything, in schema order.
    pub fn keyless_lists(&self, schema: &Schema) -> Vec<NodeId> {
        outermost(schema, &Selection::new(self.clone()).nodes(schema))
    }

    /// Returns those of [`Self::keyless_lists`] that have over [`MAX_WIDENING`] times the leaves that this set has of
    /// them. A list is passed over if the set has a leaf of it that `is_chosen`.
    pub(super) fn wide_keyless_lists(&self, schema: &Schema, is_chosen: impl Fn(NodeId) -> bool) -> Vec<NodeId> {
        let nodes = Selection::new(self.clone()).nodes(schema);
        let mut lists = outermost(schema, &nodes);
        lists.retain(|&list| {
            let is_leaf = |&node: &NodeId| matches!(schema.node(node).kind, Kind::Leaf | Kind::LeafList { .. });
            let leaves = || schema.descendants(list).filter(is_leaf);
            let wanted = || leaves().filter(|leaf| nodes.contains(leaf.index()));
            leaves().count() > wanted().count() * MAX_WIDENING as usize && !wanted().any(&is_chosen)
        });
        lists
    }
}

fn outermost(schema: &Schema, nodes: &FixedBitSet) -> Vec<NodeId> {
    let (mut found, mut open) = (Vec::new(), vec![NodeId::ROOT]);
    while let Some(node) = open.pop() {
        match schema.node(node).kind {
            Kind::List { keys: 0, .. } => found.push(node),
            _ => open.extend(schema.children(node).filter(|child| nodes.contains(child.index()))),
        }
    }
    found.sort();
    found
}
