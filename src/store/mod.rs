//! Each device's data as typed values, with snapshots and a feed of changes.
//!
//! A snapshot never changes, so reading one blocks nobody. The store knows nothing about subscribers.

mod batch;
mod bind;
mod changes;
mod diff;
mod edit;
mod entries;
mod flat;
mod identity;
mod key_index;
mod merge;
mod remove;
mod report;
mod row;
mod sequence;
mod shape_snapshot;
mod size;
mod snapshot_queue;
mod sync_state;
mod tree;
mod view;
mod watchers;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

pub(crate) use self::batch::{Batch, BatchBuilder, Change, Repeat};
pub(crate) use self::bind::{Problems, bind};
pub(crate) use self::changes::{Changes, Edit, Operation, Operations, Step};
pub(crate) use self::edit::{EditOperation, Editor, Insert};
pub(crate) use self::entries::{Entries, Entry};
pub(crate) use self::flat::{Churn, IsRenamed, Leaf, LeafFilter, LeafStatus, Selected, for_each_row};
pub(crate) use self::merge::Merger;
pub(crate) use self::report::Report;
pub(crate) use self::row::{Children, Data, Row, RowBuilder};
use self::shape_snapshot::CurrentShapes;
pub(crate) use self::shape_snapshot::{Shape, ShapeSnapshot};
pub(crate) use self::size::Tally;
pub(crate) use self::snapshot_queue::SnapshotEvent;
use self::snapshot_queue::{LARGE_STEP, SnapshotQueue, Succession};
pub(crate) use self::sync_state::{Arrival, Demand, Mode, StreamInfo, StreamState, SyncState};
pub(crate) use self::tree::{Content, Extent, Instances, Tree};
pub(crate) use self::view::{selected_entries, selected_values};
pub(crate) use self::watchers::Watcher;
use self::watchers::Watchers;
use crate::schema::Schema;
use crate::selection::NodeSet;

/// One immutable version of a device's data. Clones share the data.
#[derive(Clone, Debug, Default)]
pub(crate) struct Snapshot {
    /// The version rises by one with each change. At 0 no data has arrived yet.
    pub version: u64,
    pub root: Row,
    /// The number of values that were written or removed up to this version. It says how far apart two versions are.
    pub written: u64,
    /// The state of the streams that feed the data. Empty unless the device is a router.
    pub sync_state: Arc<SyncState>,
}

/// The data of one device. It has one writer, the device's source.
pub(crate) struct Store {
    current: Mutex<Snapshot>,
    watchers: Arc<Mutex<Watchers>>,
    shapes: Mutex<CurrentShapes>,
    version: watch::Sender<u64>,
}

impl Store {
    pub fn new() -> Self {
        Self {
            current: Mutex::default(),
            watchers: Arc::default(),
            shapes: Mutex::default(),
            version: watch::Sender::new(0),
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        self.current.lock().clone()
    }

    /// Returns the current snapshot, and a watcher that receives every later change to the nodes `watched`. `selected`
    /// is what the caller takes of those, if the data alone decides that.
    pub fn follow(&self, schema: &Schema, watched: &NodeSet, selected: Option<&NodeSet>) -> (Snapshot, Watcher) {
        let (current, queue) = (self.current.lock(), SnapshotQueue::new(selected.cloned()).into());
        (current.clone(), Watcher::register(&self.watchers, schema, watched, queue, current.version))
    }

    /// Returns a stand-in for `snapshot`, for a caller that later needs to know only its `shape`.
    pub fn shape_snapshot(&self, snapshot: &Snapshot, shape: Shape) -> ShapeSnapshot {
        let current = self.current.lock();
        let is_current =
            snapshot.version == current.version && snapshot.root.children().is_shared_with(current.root.children());
        if is_current { self.shapes.lock().share(&current, shape) } else { ShapeSnapshot::fixed(snapshot.clone()) }
    }

    /// Returns a channel that reports only that the data has changed. Unlike a [`Watcher`], it keeps no snapshot alive.
    pub fn versions(&self) -> watch::Receiver<u64> {
        self.version.subscribe()
    }

    /// Replaces all data with `root`. Equal data makes no new version.
    pub fn replace(&self, schema: &Schema, root: Row) {
        let old = self.snapshot();
        self.put(schema, root.sharing_with(&old.root), old.written + LARGE_STEP, old.sync_state, Vec::new());
    }

    /// Publishes a `root` that was changed in place, and so already shares its unchanged rows with the current
    /// snapshot. Except for the first, a call with the current root and an equal sync state makes no new version.
    pub fn put(&self, schema: &Schema, root: Row, written: u64, sync_state: Arc<SyncState>, mut repeats: Vec<Repeat>) {
        let mut current = self.current.lock();
        if current.version > 0 && root.is_shared_with(&current.root) && sync_state == current.sync_state {
            return;
        }
        let new = Snapshot { version: current.version + 1, root, written, sync_state };
        let old = std::mem::replace(&mut *current, new);
        repeats.retain(|repeat| repeat.is_hidden(schema, &old.root, &current.root));
        self.shapes.lock().advance(&old, &current);
        self.watchers.lock().notify(&Succession { schema, old: &old, new: &current, repeats: &repeats });
        self.version.send_replace(current.version);
        // Freeing the old version may take long, and readers need not wait for that.
        drop(current);
    }
}

#[cfg(test)]
mod tests;
