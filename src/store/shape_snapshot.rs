//! Remembers which nodes a snapshot had, without keeping a second copy of the data while only values change.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Snapshot;
use super::row::{Cell, Item, Row};
use crate::schema::Schema;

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
    pub fn advance(&mut self, schema: &Schema, old: &Snapshot, new: &Snapshot) {
        match self.0.upgrade().filter(|_| has_same_shape(schema, &old.root, &new.root, 0)) {
            Some(shape_snapshot) => *shape_snapshot.lock() = new.clone(),
            None => self.0 = Weak::new(),
        }
    }
}

/// Returns whether two roots, or two entries of a list with `keys` keys, differ at most in the values of leaves other
/// than keys.
fn has_same_shape(schema: &Schema, old: &Row, new: &Row, keys: usize) -> bool {
    let has_same_cell_shape = |(old, new): (&Cell, &Cell)| {
        old.node == new.node
            && match (&old.item, &new.item) {
                (Item::LeafList(old), Item::LeafList(new)) => old == new,
                (Item::List(old_rows), Item::List(rows)) if !Arc::ptr_eq(old_rows, rows) => {
                    let keys = schema.keys(new.node).len();
                    old_rows.len() == rows.len()
                        && old_rows.iter().zip(&**rows).all(|(old, new)| has_same_shape(schema, old, new, keys))
                }
                _ => true,
            }
    };
    Arc::ptr_eq(&old.0, &new.0)
        || (old.0.len() == new.0.len()
            && old.keys(keys).eq(new.keys(keys))
            && old.0.iter().zip(&*new.0).all(has_same_cell_shape))
}
