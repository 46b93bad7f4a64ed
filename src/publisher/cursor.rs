//! Where a subscription stands with one device.

use std::sync::Arc;

use tokio::time::Instant;

use super::feed::{Feed, View};
use super::upstream::{Freshness, DemandGuard};
use crate::base::time::Timestamp;
use crate::store::ShapeSnapshot;

pub(crate) struct DeviceCursor {
    pub feed: Arc<Feed>,
    pub _audience: Arc<()>,
    pub want: Arc<DemandGuard>,
    pub hold: DataWait,
    /// None for a periodic subscription.
    pub position: Option<Position>,
    /// For a format that compares: what it was last given, and when that was due.
    pub told: Option<(LastSent, Timestamp)>,
    /// When the sample was received that its last periodic record had.
    pub sent_sample: Option<Timestamp>,
    /// In a cluster, the tenure of the device that its last record was sent in.
    pub ownership_epoch: Option<i64>,
}

pub(crate) enum LastSent {
    Values(Arc<View>),
    /// Where the values do not matter.
    Nodes(ShapeSnapshot),
}

pub(crate) struct Position {
    /// What the receiver has been told.
    pub sent: Arc<View>,
    /// What the machine has been told, and the verdict on that.
    pub latest: Arc<View>,
    pub freshness: Freshness,
}

/// Whether a device's records wait for its data. Other devices' do not wait with them.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum DataWait {
    Free,
    /// `replaced` is when the sample was received whose successor is awaited; without it, the first data is.
    Until {
        deadline: Instant,
        replaced: Option<Timestamp>,
        is_owed: bool,
    },
    /// Its next record has waited already.
    Released,
}

impl DeviceCursor {
    /// Keeps only which nodes were told. Otherwise a device's next sample would double its memory until our next tick.
    pub fn forget_told_values(&mut self) {
        // Any other selection may hang on values.
        if let Some((told, _)) = self.told.as_mut().filter(|_| self.feed.selection().fixed_node_set().is_some())
            && let LastSent::Values(view) = told
        {
            *told = LastSent::Nodes(self.feed.device().store.shape_snapshot(view.snapshot()));
        }
    }

    pub fn take_told(&mut self) -> Option<(Arc<View>, Timestamp)> {
        self.told.take().map(|(told, due)| match told {
            LastSent::Values(view) => (view, due),
            LastSent::Nodes(shape_snapshot) => (self.feed.view(shape_snapshot.snapshot()), due),
        })
    }

    pub fn set_told(&mut self, told: Option<(Arc<View>, Timestamp)>) {
        self.told = told.map(|(view, due)| (LastSent::Values(view), due));
    }
}
