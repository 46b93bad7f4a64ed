//! A cache for what an encoder computes once for each node and needs again in every row.

use indexmap::IndexMap;

use crate::schema::NodeId;

/// A map from nodes to computed values. Most rows have the same nodes in the same order as the previous row, and then a
/// lookup needs no hashing.
pub(super) struct PerNode<T> {
    values: IndexMap<NodeId, T, foldhash::fast::RandomState>,
    /// The index of the node that the next lookup is expected to ask for.
    next: usize,
}

impl<T> PerNode<T> {
    pub fn new() -> Self {
        Self { values: IndexMap::default(), next: 0 }
    }

    /// Returns the value for `node`, calling `make` the first time.
    #[inline(always)]
    pub fn get(&mut self, node: NodeId, make: impl FnOnce() -> T) -> &T {
        if self.values.get_index(self.next).is_none_or(|(&expected, _)| expected != node) {
            self.seek(node, make);
        }
        self.next += 1;
        &self.values[self.next - 1]
    }

    #[inline(never)]
    fn seek(&mut self, node: NodeId, make: impl FnOnce() -> T) {
        let entry = self.values.entry(node);
        self.next = entry.index();
        entry.or_insert_with(make);
    }
}
