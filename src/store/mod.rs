//! Each device's data as typed values, with snapshots and a feed of changes.
//!
//! A snapshot never changes, so reading one blocks nobody. The store knows nothing about subscribers.

mod batch;
mod bind;
mod changes;
mod diff;
mod edit;
mod flat;
mod growth;
mod merge;
mod remove;
mod row;
mod shape_snapshot;
mod sync_state;
mod tree;
mod view;
mod watchers;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

pub(crate) use self::batch::{Batch, BatchBuilder, Change};
pub(crate) use self::bind::{Problems, bind};
pub(crate) use self::changes::{Changes, Edit, Operation, Operations, Step};
pub(crate) use self::edit::{EditOperation, Editor, Insert};
pub(crate) use self::flat::{Entry, IsRenamed, Leaf, LeafFilter, LeafStatus, Selected, for_each_row};
pub(crate) use self::growth::key_weight;
pub(crate) use self::row::{Children, Data, Row, RowBuilder};
use self::shape_snapshot::CurrentShape;
pub(crate) use self::shape_snapshot::ShapeSnapshot;
pub(crate) use self::sync_state::{Arrival, Demand, Mode, StreamInfo, StreamState, SyncState};
pub(crate) use self::tree::{Content, Extent, Instances, Tree};
pub(crate) use self::view::{selected_entries, selected_values};
use self::watchers::Watchers;
pub(crate) use self::watchers::{SnapshotEvent, Watcher};
use crate::schema::Schema;
use crate::selection::NodeSet;

/// One immutable version of a device's data. Clones share the data.
#[derive(Clone, Debug, Default)]
pub(crate) struct Snapshot {
    /// The version rises by one with each change. At 0 no data has arrived yet.
    pub version: u64,
    pub root: Row,
    /// The state of the streams that feed the data. Empty unless the device is a router.
    pub sync_state: Arc<SyncState>,
}

/// The data of one device. It has one writer, the device's source.
pub(crate) struct Store {
    current: Mutex<Snapshot>,
    watchers: Arc<Mutex<Watchers>>,
    shape_snapshot: Mutex<CurrentShape>,
    version: watch::Sender<u64>,
}

impl Store {
    pub fn new() -> Self {
        Self {
            current: Mutex::default(),
            watchers: Arc::default(),
            shape_snapshot: Mutex::default(),
            version: watch::Sender::new(0),
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        self.current.lock().clone()
    }

    /// Returns the current snapshot, and a watcher that receives every later change to what `node_set` selects.
    pub fn follow(&self, schema: &Schema, node_set: &NodeSet) -> (Snapshot, Watcher) {
        let current = self.current.lock();
        (current.clone(), Watcher::register(&self.watchers, schema, node_set, current.version))
    }

    /// Returns a stand-in for `snapshot`, for a caller that later needs to know only which nodes it had.
    pub fn shape_snapshot(&self, snapshot: &Snapshot) -> ShapeSnapshot {
        let current = self.current.lock();
        let is_current =
            snapshot.version == current.version && snapshot.root.children().is_shared_with(current.root.children());
        if is_current { self.shape_snapshot.lock().share(&current) } else { ShapeSnapshot::fixed(snapshot.clone()) }
    }

    /// Returns a channel that reports only that the data has changed. Unlike a [`Watcher`], it keeps no snapshot alive.
    pub fn versions(&self) -> watch::Receiver<u64> {
        self.version.subscribe()
    }

    /// Replaces all data with `root`. Equal data makes no new version.
    pub fn replace(&self, schema: &Schema, root: Row) {
        let old = self.snapshot();
        self.put(schema, root.sharing_with(&old.root, schema), old.sync_state);
    }

    /// Publishes a `root` that was changed in place, and so already shares its unchanged rows with the current
    /// snapshot. Except for the first, a call with the current root and an equal sync state makes no new version.
    pub fn put(&self, schema: &Schema, root: Row, sync_state: Arc<SyncState>) {
        let mut current = self.current.lock();
        if current.version == 0
            || !root.children().is_shared_with(current.root.children())
            || sync_state != current.sync_state
        {
            let new = Snapshot { version: current.version + 1, root, sync_state };
            let old = std::mem::replace(&mut *current, new);
            self.shape_snapshot.lock().advance(schema, &old, &current);
            self.watchers.lock().notify(schema, &old, &current);
            self.version.send_replace(current.version);
        }
    }
}

#[cfg(test)]
mod tests;
