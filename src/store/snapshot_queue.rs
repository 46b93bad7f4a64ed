//! The snapshots that one watcher has yet to take.
//!
//! A watcher that falls far behind gets the later ones as one, with all changes between them, so that it still learns of
//! a value that has changed and changed back.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::changes::Changes;
use super::flat::Selected;
use super::{Repeat, Snapshot};
use crate::schema::Schema;
use crate::selection::NodeSet;

/// The most snapshots that wait by themselves. Each keeps the rows alive that later changes have replaced.
const MAX_LENGTH: usize = 4096;
const MAX_LENGTH_IN_SHORT_MEMORY: usize = 64;
/// The most values that may have been written since the first snapshot that waits by itself.
const MAX_WRITTEN: u64 = 64 * LARGE_STEP;
/// What a snapshot counts as if the number of its changed values is not known.
pub(super) const LARGE_STEP: u64 = 4096;
/// The store's writer merges no step that has written more values than this, since it has other work.
const LARGEST_MERGED_STEP: u64 = 4 * LARGE_STEP;

/// A snapshot as it is delivered to a watcher.
pub(crate) struct SnapshotEvent {
    pub snapshot: Snapshot,
    /// The changes since the event before, if comparing the two snapshots would not show them all.
    pub changes: Option<Changes>,
    /// Whether there were changes that neither `changes` nor a comparison shows.
    pub has_skipped: bool,
}

/// One snapshot taking the place of another.
pub(super) struct Succession<'a> {
    pub schema: &'a Schema,
    pub old: &'a Snapshot,
    pub new: &'a Snapshot,
    pub repeats: &'a [Repeat],
}

pub(super) struct SnapshotQueue {
    /// What the watcher selects, unless that takes more than the data to know.
    selected: Option<NodeSet>,
    waiting: Mutex<Waiting>,
    pub wakeup: Notify,
}

#[derive(Default)]
struct Waiting {
    events: VecDeque<SnapshotEvent>,
    /// The event that follows `events` and takes in all later snapshots, with an upper bound of its changes' size.
    overflow: Option<(SnapshotEvent, usize)>,
}

impl SnapshotQueue {
    pub fn new(selected: Option<NodeSet>) -> Self {
        Self { selected, waiting: Mutex::default(), wakeup: Notify::new() }
    }

    pub fn is_empty(&self) -> bool {
        let waiting = self.waiting.lock();
        waiting.events.is_empty() && waiting.overflow.is_none()
    }

    pub fn pop(&self) -> Option<SnapshotEvent> {
        let mut waiting = self.waiting.lock();
        let event = waiting.events.pop_front();
        if waiting.events.is_empty() {
            waiting.events.shrink_to(4);
        }
        event.or_else(|| waiting.overflow.take().map(|(event, _)| event))
    }

    pub fn push(&self, succession @ &Succession { schema, old, new, repeats }: &Succession<'_>) {
        let Waiting { events, overflow } = &mut *self.waiting.lock();
        let is_memory_short = schema.limits().is_memory_short();
        let is_full = events.len() >= if is_memory_short { MAX_LENGTH_IN_SHORT_MEMORY } else { MAX_LENGTH }
            || events.get(1).is_some_and(|second| new.written - second.snapshot.written > MAX_WRITTEN);
        let is_small = new.written - old.written <= LARGEST_MERGED_STEP;
        let changes = || self.changes(succession);
        match overflow {
            Some((event, size)) => {
                let later = (is_small && !event.has_skipped).then(changes).flatten();
                let is_kept = event.changes.as_mut().zip(later).is_some_and(|(earlier, later)| {
                    earlier.then_within_limit(&later, size) && (!is_memory_short || *size <= LARGE_STEP as usize)
                });
                let changes = event.changes.take().filter(|_| is_kept);
                *event = SnapshotEvent { snapshot: new.clone(), changes, has_skipped: !is_kept };
            }
            None => {
                let changes = (is_small && (is_full || !repeats.is_empty())).then(changes).flatten();
                let has_skipped = changes.is_none() && !repeats.is_empty();
                let event = SnapshotEvent { snapshot: new.clone(), changes, has_skipped };
                if is_full { *overflow = Some((event, 0)) } else { events.push_back(event) }
            }
        }
        self.wakeup.notify_one();
    }

    fn changes(&self, &Succession { schema, old, new, repeats }: &Succession<'_>) -> Option<Changes> {
        let node_set = self.selected.as_ref()?;
        let [old, new]: [Selected<'_>; 2] =
            [old, new].map(|snapshot| (snapshot.root.children(), node_set.of_row(&snapshot.root.children())));
        let mut changes = Changes::between(schema, old, new);
        for Repeat { leaf, count } in repeats {
            changes.add_repeats(schema, new, leaf, *count);
        }
        Some(changes)
    }
}
