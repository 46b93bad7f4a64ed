//! How a subscription's task holds back a device's updates until the data that it waits for has come.

use futures_util::stream::{self, StreamExt};
use tokio::time::{Instant, timeout_at};

use super::{CursorEvent, SubscriptionTask};
use crate::base::time::Timestamp;
use crate::device::{FIRST_DATA_TIMEOUT, Freshness};
use crate::publisher::cursor::{DataWait, DeviceCursor};
use crate::subscription::Trigger;

impl SubscriptionTask {
    pub(super) fn hold_for_first_data(&mut self, device: usize) {
        let DeviceCursor { feed, demand, position, .. } = &self.cursors[device];
        let freshness = position
            .as_ref()
            .map_or_else(|| demand.freshness(&feed.device().store.snapshot()), |position| position.freshness);
        if !freshness.is_settled {
            self.hold(device, Instant::now() + FIRST_DATA_TIMEOUT, None, false);
        }
    }

    /// Holds back the updates of `device`, as [`DataWait::Until`] describes.
    pub(super) fn hold(&mut self, device: usize, deadline: Instant, replaced: Option<Timestamp>, is_owed: bool) {
        let cursor = &mut self.cursors[device];
        cursor.hold = DataWait::Until { deadline, replaced, is_owed };
        // An on-change cursor sees each snapshot anyway, and is released in `take_snapshot`.
        let demand = cursor.position.is_none().then(|| cursor.demand.clone());
        let has_come = move |freshness: &Freshness| {
            freshness.is_settled
                && (replaced.is_none() || freshness.arrival.map(|arrival| arrival.received) != replaced)
        };
        let wait = async move {
            match demand {
                Some(demand) => drop(timeout_at(deadline, demand.until(has_come)).await),
                None => tokio::time::sleep_until(deadline).await,
            }
            (device, CursorEvent::Release)
        };
        self.events.push(stream::once(wait).boxed());
    }

    pub(super) fn release(&mut self, device: usize) {
        let cursor = &mut self.cursors[device];
        let DataWait::Until { replaced, is_owed, .. } = cursor.hold else { return };
        let is_anchored = matches!(self.sender.desired.terms.trigger, Trigger::Periodic { anchor: Some(_), .. });
        let is_due = is_owed && (replaced.is_some() || !is_anchored);
        cursor.hold = if is_due { DataWait::Released } else { DataWait::Free };
        if is_due {
            self.machine.update(device);
        }
    }
}
