//! Remembers which nodes a snapshot had, without keeping a second copy of the data while only values change.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Snapshot;
use super::row::{Cell, Item, Row};
use crate::schema::Schema;

/// Stands for a snapshot. It moves on to each later one, until one differs in more than the values of leaves.
pub(crate) struct ShapeSnapshot(Arc<Mutex<Snapshot>>);

impl ShapeSnapshot {
    /// One that never moves on.
    pub(super) fn fixed(snapshot: Snapshot) -> Self {
        Self(Mutex::new(snapshot).into())
    }

    pub fn snapshot(&self) -> Snapshot {
        self.0.lock().clone()
    }
}

/// The likeness of a store's current snapshot, while anybody holds it.
#[derive(Default)]
pub(super) struct Latest(Weak<Mutex<Snapshot>>);

impl Latest {
    pub fn share(&mut self, current: &Snapshot) -> ShapeSnapshot {
        let shape_snapshot = self.0.upgrade().map_or_else(|| ShapeSnapshot::fixed(current.clone()), ShapeSnapshot);
        self.0 = Arc::downgrade(&shape_snapshot.0);
        shape_snapshot
    }

    pub fn move_on(&mut self, schema: &Schema, old: &Snapshot, new: &Snapshot) {
        match self.0.upgrade().filter(|_| is_alike(schema, &old.root, &new.root, 0)) {
            Some(shape_snapshot) => *shape_snapshot.lock() = new.clone(),
            None => self.0 = Weak::new(),
        }
    }
}

/// Of two roots, or two entries of a list with `keys` keys.
fn is_alike(schema: &Schema, old: &Row, new: &Row, keys: usize) -> bool {
    let is_alike_cell = |(old, new): (&Cell, &Cell)| {
        old.node == new.node
            && match (&old.item, &new.item) {
                (Item::LeafList(old), Item::LeafList(new)) => old == new,
                (Item::List(old_rows), Item::List(rows)) if !Arc::ptr_eq(old_rows, rows) => {
                    let keys = schema.keys(new.node).len();
                    old_rows.len() == rows.len()
                        && old_rows.iter().zip(&**rows).all(|(old, new)| is_alike(schema, old, new, keys))
                }
                _ => true,
            }
    };
    Arc::ptr_eq(&old.0, &new.0)
        || (old.0.len() == new.0.len()
            && old.keys(keys).eq(new.keys(keys))
            && old.0.iter().zip(&*new.0).all(is_alike_cell))
}
