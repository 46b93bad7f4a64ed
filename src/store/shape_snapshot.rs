//! Remembers which nodes a snapshot had, without keeping a second copy of the data while only values change.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Snapshot;
use super::entries::EntryVersions;
use super::row::{Cell, Item, Row};
use crate::schema::{NodeId, Value};

/// A stand-in for a snapshot that has the same nodes, but possibly later values. It advances to each new snapshot until
/// one has another [`Shape`].
pub(crate) struct ShapeSnapshot(Arc<Mutex<Snapshot>>);

impl ShapeSnapshot {
    /// Creates a shape snapshot that does not advance, unless [`CurrentShapes`] tracks it.
    pub(super) fn fixed(snapshot: Snapshot) -> Self {
        Self(Mutex::new(snapshot).into())
    }

    pub fn snapshot(&self) -> Snapshot {
        self.0.lock().clone()
    }
}

/// Which values belong to the shape of the data.
#[derive(Clone, PartialEq)]
pub(crate) enum Shape {
    Nodes,
    /// All that can end a series: every text, the sign of every number, and the numbers of these leaves, which are sorted.
    Series(Arc<[NodeId]>),
}

impl Shape {
    /// Returns whether two versions of a row differ at most in values that are no part of this shape.
    pub fn is_same(&self, old: &Row, new: &Row) -> bool {
        let has_same_entry_shape = |EntryVersions { old, new, is_moved }: EntryVersions<'_>| {
            !is_moved && old.zip(new).is_some_and(|(old, new)| self.is_same(old.row, new.row))
        };
        let has_same_cell_shape = |(old, new): (&Cell, &Cell)| {
            old.node == new.node
                && match (&old.item, &new.item) {
                    (Item::LeafList(old), Item::LeafList(new)) => old == new,
                    (Item::List(old), Item::List(new)) => {
                        Arc::ptr_eq(old, new)
                            || (old.len() == new.len() && new.unshared_since(old).all(has_same_entry_shape))
                    }
                    (old_item, new_item) => self.is_kept_by(old.node, old_item, new_item),
                }
        };
        old.is_shared_with(new)
            || (old.cells().len() == new.cells().len() && old.cells().iter().zip(new.cells()).all(has_same_cell_shape))
    }

    fn is_kept_by(&self, leaf: NodeId, old: &Item, new: &Item) -> bool {
        let is_negative = |item: &Item| match *item {
            Item::Leaf(Value::Uint64(_)) => Some(false),
            Item::Leaf(Value::Integer(number) | Value::Int64(number) | Value::Decimal { digits: number, .. }) => {
                Some(number < 0)
            }
            _ => None,
        };
        match self {
            Self::Nodes => matches!(old, Item::Rejected) == matches!(new, Item::Rejected),
            Self::Series(deciding) => {
                let has_same_sign = is_negative(old).is_some_and(|sign| is_negative(new) == Some(sign));
                (has_same_sign && deciding.binary_search(&leaf).is_err()) || old == new
            }
        }
    }
}

/// Weak references to the shape snapshots of a store's current snapshot.
#[derive(Default)]
pub(super) struct CurrentShapes(Vec<(Shape, Weak<Mutex<Snapshot>>)>);

impl CurrentShapes {
    /// Returns the shape snapshot of `current`, creating it if nobody holds one.
    pub fn share(&mut self, current: &Snapshot, shape: Shape) -> ShapeSnapshot {
        self.0.retain(|(_, held)| held.strong_count() > 0);
        let known = self.0.iter().filter(|(own, _)| *own == shape).find_map(|(_, held)| held.upgrade());
        known.map(ShapeSnapshot).unwrap_or_else(|| {
            let new = ShapeSnapshot::fixed(current.clone());
            self.0.push((shape, Arc::downgrade(&new.0)));
            new
        })
    }

    /// Advances each shape snapshot to `new` if its shape is unchanged. Otherwise leaves it at `old` for good.
    pub fn advance(&mut self, old: &Snapshot, new: &Snapshot) {
        self.0.retain(|(shape, held)| {
            let held = held.upgrade().filter(|_| shape.is_same(&old.root, &new.root));
            held.map(|held| *held.lock() = new.clone()).is_some()
        });
    }
}
