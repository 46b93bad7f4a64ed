//! Remembers which nodes a snapshot had, without keeping a second copy of the data while only values change.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Snapshot;
use super::entries::EntryVersions;
use super::row::{Cell, Item, Row};

/// A stand-in for a snapshot that has the same nodes, but possibly later values. It advances to each new snapshot until
/// one differs in more than the values of leaves.
pub(crate) struct ShapeSnapshot(Arc<Mutex<Snapshot>>);

impl ShapeSnapshot {
    /// Creates a shape snapshot that does not advance, unless [`CurrentShape`] tracks it.
    pub(super) fn fixed(snapshot: Snapshot) -> Self {
        Self(Mutex::new(snapshot).into())
    }

    pub fn snapshot(&self) -> Snapshot {
        self.0.lock().clone()
    }
}

/// A weak reference to the shape snapshot of a store's current snapshot.
#[derive(Default)]
pub(super) struct CurrentShape(Weak<Mutex<Snapshot>>);

impl CurrentShape {
    /// Returns the shape snapshot of `current`, creating it if nobody holds one.
    pub fn share(&mut self, current: &Snapshot) -> ShapeSnapshot {
        let shape_snapshot = self.0.upgrade().map_or_else(|| ShapeSnapshot::fixed(current.clone()), ShapeSnapshot);
        self.0 = Arc::downgrade(&shape_snapshot.0);
        shape_snapshot
    }

    /// Advances the shape snapshot to `new` if the shape is unchanged. Otherwise leaves it at `old` for good.
    pub fn advance(&mut self, old: &Snapshot, new: &Snapshot) {
        match self.0.upgrade().filter(|_| has_same_shape(&old.root, &new.root)) {
            Some(shape_snapshot) => *shape_snapshot.lock() = new.clone(),
            None => self.0 = Weak::new(),
        }
    }
}

/// Returns whether two versions of a row differ at most in the values of leaves.
fn has_same_shape(old: &Row, new: &Row) -> bool {
    let has_same_entry_shape = |EntryVersions { old, new, is_moved }: EntryVersions<'_>| {
        !is_moved && old.zip(new).is_some_and(|(old, new)| has_same_shape(old.row, new.row))
    };
    let has_same_cell_shape = |(old, new): (&Cell, &Cell)| {
        old.node == new.node
            && match (&old.item, &new.item) {
                (Item::LeafList(old), Item::LeafList(new)) => old == new,
                (Item::List(old), Item::List(new)) => {
                    Arc::ptr_eq(old, new)
                        || (old.len() == new.len() && new.unshared_since(old).all(has_same_entry_shape))
                }
                (old, new) => matches!(old, Item::Rejected) == matches!(new, Item::Rejected),
            }
    };
    old.is_shared_with(new)
        || (old.cells().len() == new.cells().len() && old.cells().iter().zip(new.cells()).all(has_same_cell_shape))
}
