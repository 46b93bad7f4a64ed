//! How the task of an on-change subscription turns each snapshot of a device into changes for its state machine.

use std::sync::Arc;

use futures_util::FutureExt;

use super::SubscriptionTask;
use crate::feed::View;
use crate::publisher::cursor::{ChangePosition, Comparison, DataWait, DeviceCursor, LastSent};
use crate::publisher::jobs::Outcome;
use crate::store::{Changes, SnapshotEvent};

impl SubscriptionTask {
    /// Acts on the next snapshot of a device of an on-change subscription, unless the device is busy.
    pub(super) async fn take_snapshot(&mut self, device: usize) {
        let DeviceCursor { feed, demand, hold, position: Some(position), watcher: Some(watcher), last_sent, .. } =
            &mut self.cursors[device]
        else {
            return;
        };
        let event = if self.machine.is_busy(device) { None } else { watcher.try_next() };
        let Some(SnapshotEvent { snapshot, changes, has_skipped }) = event else { return };
        watcher.remind();
        let view = feed.view(snapshot);
        if !matches!(hold, DataWait::Until { .. }) {
            return self.compare(device, view, changes, has_skipped).await;
        }
        // The first data is no change.
        let freshness = demand.freshness(view.snapshot());
        if let Some((last_sent, _)) = last_sent.as_mut().filter(|_| !self.sender.desired.terms.trigger.can_sync()) {
            *last_sent = LastSent::Values(view.clone());
        }
        **position = ChangePosition { sent: view.clone(), latest: view, freshness };
        if freshness.is_settled {
            self.release(device);
        }
    }

    /// Finds the changes that lead to `view`, unless they are `known`, and moves on to it.
    pub(super) async fn compare(&mut self, device: usize, view: Arc<View>, known: Option<Changes>, has_skipped: bool) {
        let Some(old) = self.cursors[device].position.as_ref().map(|position| position.latest.clone()) else { return };
        let needs_job = self.needs_job(|| view.effort_since(&old));
        let work = Comparison::new(old, view, known, has_skipped, self.sender.quota.clone());
        if needs_job { self.start_job(device, work.map(Outcome::Compared)) } else { self.move_to(device, work.await) }
    }

    /// Tells the state machine of the changes that lead to a later view.
    pub(super) fn move_to(&mut self, device: usize, Comparison { view, changes, has_skipped }: Comparison) {
        let DeviceCursor { feed, demand, position: Some(position), last_sent, .. } = &mut self.cursors[device] else {
            return;
        };
        if has_skipped {
            self.machine.force_patch(device);
        } else if changes.is_empty() && view.has_scope_of(&position.latest) {
            // Nothing selected has changed, so the new view replaces the old one, whose snapshot can then be freed.
            let has_same_labels = || {
                !self.sender.delivery.format.has_labels() || view.is_known_to_equal(&position.latest, demand.nodes())
            };
            let last_sent = match last_sent {
                Some((LastSent::Values(last_sent), _))
                    if Arc::ptr_eq(last_sent, &position.latest) && has_same_labels() =>
                {
                    Some(last_sent)
                }
                _ => None,
            };
            let equal =
                last_sent.into_iter().chain([&mut position.sent]).filter(|old| Arc::ptr_eq(old, &position.latest));
            for old in equal {
                *old = view.clone();
            }
        }
        self.machine.on_change(device, &changes, has_skipped || view.is_incomplete());
        if feed.device().limits().is_memory_short() {
            self.machine.drop_pending_changes(device);
        }
        let (freshness, before) = (demand.freshness(view.snapshot()), position.freshness);
        let has_first_data = position.latest.version() == 0;
        (position.latest, position.freshness) = (view, freshness);
        if freshness.is_complete && !before.is_complete && self.sender.desired.terms.trigger.can_sync() {
            self.machine.update(device);
        } else if feed.device().is_router()
            && !has_first_data
            && (freshness.is_stale != before.is_stale
                || (freshness.is_complete != before.is_complete && freshness.is_settled))
        {
            self.machine.force_patch(device);
        }
    }
}
