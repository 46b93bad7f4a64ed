//! What an encoder works out once for each node, and needs again in each row.

use indexmap::IndexMap;

use crate::schema::NodeId;

/// Most rows have the nodes of the row before in the same order, and then nothing is hashed.
pub(super) struct PerNode<T> {
    made: IndexMap<NodeId, T, foldhash::fast::RandomState>,
    next: usize,
}

impl<T> PerNode<T> {
    pub fn new() -> Self {
        Self { made: IndexMap::default(), next: 0 }
    }

    #[inline(always)]
    pub fn get(&mut self, node: NodeId, make: impl FnOnce() -> T) -> &T {
        if self.made.get_index(self.next).is_none_or(|(&expected, _)| expected != node) {
            self.seek(node, make);
        }
        self.next += 1;
        &self.made[self.next - 1]
    }

    #[inline(never)]
    fn seek(&mut self, node: NodeId, make: impl FnOnce() -> T) {
        let entry = self.made.entry(node);
        self.next = entry.index();
        entry.or_insert_with(make);
    }
}
