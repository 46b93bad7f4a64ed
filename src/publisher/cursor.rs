//! How far a subscription's task has come with one device.

use std::sync::Arc;

use tokio::time::Instant;

use crate::access::Quota;
use crate::base::time::Timestamp;
use crate::device::{DemandGuard, Freshness, Needs};
use crate::feed::{Feed, View};
use crate::store::{Changes, Shape, ShapeSnapshot, Watcher};

pub(super) struct DeviceCursor {
    pub feed: Arc<Feed>,
    pub _audience: Arc<()>,
    /// What `demand` was made from.
    pub needs: Arc<Needs>,
    pub demand: Arc<DemandGuard>,
    /// Whether the device's updates wait for its data.
    pub hold: DataWait,
    /// Where an on-change subscription stands, or `None` for a periodic one.
    pub position: Option<Box<ChangePosition>>,
    /// The source of an on-change subscription's snapshots.
    pub watcher: Option<Arc<Watcher>>,
    /// The data that a format which compares updates was last given, and when that was due.
    pub last_sent: Option<(LastSent, Timestamp)>,
    /// When the sample in the last periodic update was received.
    pub sent_sample: Option<Timestamp>,
    /// In a cluster, the epoch in which the last update was sent.
    pub ownership_epoch: Option<i64>,
}

pub(super) enum LastSent {
    Values(Arc<View>),
    /// Only the shape of the data, for a format to which the other values do not matter.
    Shape(ShapeSnapshot),
}

/// Where an on-change subscription stands in a device's versions.
pub(super) struct ChangePosition {
    /// The view that the receiver has been sent.
    pub sent: Arc<View>,
    /// The view that the state machine has been told of.
    pub latest: Arc<View>,
    /// The freshness of `latest`.
    pub freshness: Freshness,
}

/// A later view of a device, and the changes that lead to it.
pub(super) struct Comparison {
    pub view: Arc<View>,
    pub changes: Arc<Changes>,
    /// Whether there were further changes, which have been undone since.
    pub has_skipped: bool,
}

impl Comparison {
    /// Compares `view` with `old`, unless the changes between them are `known`.
    pub async fn new(
        old: Arc<View>,
        view: Arc<View>,
        known: Option<Changes>,
        has_skipped: bool,
        quota: Arc<Quota>,
    ) -> Self {
        old.evaluate(&quota).await;
        view.evaluate(&quota).await;
        let changes = match known {
            Some(changes) => changes.into(),
            None => view.changes_since(&old).await,
        };
        Self { view, changes, has_skipped }
    }
}

/// Whether a device's updates wait for its data. The updates of other devices do not wait with them.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum DataWait {
    Free,
    /// The updates wait until `deadline`: for the successor of the sample received at `replaced`, or without one for
    /// the first data. `is_owed` says that an update has come due meanwhile.
    Until {
        deadline: Instant,
        replaced: Option<Timestamp>,
        is_owed: bool,
    },
    /// The next update has waited already.
    Released,
}

impl DeviceCursor {
    /// Keeps only the `shape` of what was sent. Otherwise a device's next sample would double its memory until the next tick.
    pub fn forget_sent_values(&mut self, shape: Shape) {
        // A selection that is not fixed may depend on the values.
        if let Some((last_sent, _)) =
            self.last_sent.as_mut().filter(|_| self.feed.selection().fixed_node_set().is_some())
            && let LastSent::Values(view) = last_sent
        {
            *last_sent = LastSent::Shape(self.feed.device().store.shape_snapshot(view.snapshot(), shape));
        }
    }

    pub fn take_last_sent(&mut self) -> Option<(Arc<View>, Timestamp)> {
        self.last_sent.take().map(|(last_sent, due)| match last_sent {
            LastSent::Values(view) => (view, due),
            LastSent::Shape(shape_snapshot) => (self.feed.view(shape_snapshot.snapshot()), due),
        })
    }

    pub fn set_last_sent(&mut self, last_sent: Option<(Arc<View>, Timestamp)>) {
        self.last_sent = last_sent.map(|(view, due)| (LastSent::Values(view), due));
    }
}
