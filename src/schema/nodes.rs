//! The nodes of a schema, in depth-first order.

use super::{Node, NodeId};
use crate::base::dedup_vec::DedupVec;

/// A release has up to millions of nodes, but most are uses of the same groupings. Equal nodes are therefore kept once,
/// and so are equal runs of them.
#[derive(Default)]
pub(super) struct Nodes {
    pub distinct: Vec<Node>,
    /// The [`Place`] of each node, by its id. The high half is the distance to the parent, which is equal in each use of
    /// a grouping.
    places: DedupVec<u64>,
}

#[derive(Clone, Copy)]
pub(super) struct Place {
    /// The node's position in [`Nodes::distinct`].
    pub node: u32,
    pub parent: NodeId,
}

impl Nodes {
    /// Starts the nodes of a schema that will have `len` ids. Call [`Self::finish`] after the last.
    pub fn new(distinct: Vec<Node>, len: usize) -> Self {
        Self { distinct, places: DedupVec::for_len(len) }
    }

    /// Adds the place of the next id.
    pub fn push(&mut self, Place { node, parent }: Place) {
        self.places.push(((self.len() - parent.index()) as u64) << 32 | u64::from(node));
    }

    pub fn finish(mut self) -> Self {
        self.places.finish();
        self
    }

    pub fn len(&self) -> usize {
        self.places.len()
    }

    #[inline]
    pub fn place(&self, id: NodeId) -> Place {
        let both = self.places.get(id.index());
        Place { node: both as u32, parent: NodeId(id.0 - (both >> 32) as u32) }
    }

    #[inline]
    pub fn get(&self, id: NodeId) -> &Node {
        &self.distinct[self.place(id).node as usize]
    }

    #[inline]
    pub fn parent(&self, id: NodeId) -> NodeId {
        self.place(id).parent
    }

    /// Returns one past the last id in the subtree of `id`.
    #[inline]
    pub fn end(&self, id: NodeId) -> NodeId {
        NodeId(id.0 + 1 + self.get(id).descendants)
    }
}
