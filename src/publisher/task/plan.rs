//! How a subscription's task follows a change of its terms or its devices.

use std::cell::LazyCell;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use futures_util::stream::{self, StreamExt};

use super::{CursorEvent, SubscriptionTask};
use crate::device::{DemandGuard, Needs};
use crate::feed::Feed;
use crate::fleet::Plan;
use crate::publisher::cursor::{ChangePosition, DataWait, DeviceCursor, LastSent};

impl SubscriptionTask {
    pub(super) async fn follow_desired(&mut self) {
        self.finish_jobs().await;
        let old = self.sender.take_desired();
        if let Some(reason) = self.sender.reason_to_end() {
            return self.machine.terminate(reason);
        }
        if !Arc::ptr_eq(&old.plan, &self.sender.desired.plan) {
            self.follow_new_plan(old.terms.trigger == self.sender.desired.terms.trigger).await;
        }
        if old.resyncs != self.sender.desired.resyncs {
            self.machine.resync();
        }
    }

    /// Switches to a new plan. A device that stays in it goes on from where it was.
    async fn follow_new_plan(&mut self, has_same_trigger: bool) {
        let (plan, mut old) =
            (self.sender.desired.plan.clone(), Vec::from_iter(self.close_cursors().into_iter().map(Some)));
        let former_positions = self.former_positions(&old);
        let (mut replaced, mut are_current, format) =
            (Vec::new(), HashMap::default(), self.sender.delivery.format.clone());
        let mut needs_of = Plan::needs_finder(|feed, own| format.also_needs(feed, own));
        self.cursors.reserve_exact(plan.feeds.len());
        for (device, feed) in plan.feeds.iter().enumerate() {
            let mut before = former_positions[device].and_then(|position| old[position].take());
            // One device may change in a fleet of thousands, and the others then keep their cursors.
            let is_untouched = |own: &mut DeviceCursor| {
                let is_current = || (own.needs == needs_of(feed), own.needs.clone());
                has_same_trigger
                    && Arc::ptr_eq(&own.feed, feed)
                    && are_current.entry(Arc::as_ptr(&own.needs).addr()).or_insert_with(is_current).0
            };
            if let Some(cursor) = before.take_if(is_untouched) {
                self.add_cursor(cursor);
            } else {
                self.add_cursor(self.new_cursor(feed, needs_of(feed)));
                replaced.push((device, before));
            }
        }
        self.machine.retarget(&former_positions);
        self.machine.modify(self.sender.desired.terms, self.now());
        let new = replaced.iter().filter(|(_, before)| before.is_none()).map(|(device, _)| &plan.feeds[*device]);
        let successors = HashSet::from_iter(new.map(|feed| (&feed.device().name, feed.labels())));
        for gone in old.into_iter().flatten() {
            // A device that has learnt more nodes loses none, and its successor sends all its data again.
            let (device, labels) = (gone.feed.device(), gone.feed.labels());
            if !(device.model.is_outgrown() && successors.contains(&(&device.name, labels))) {
                self.withdraw(gone).await;
            }
        }
        for (device, before) in replaced {
            match before {
                Some(before) => self.go_on_from(device, before).await,
                None => self.hold_for_first_data(device),
            }
        }
    }

    /// Returns for each device of the plan where it is among the `old` cursors.
    fn former_positions(&self, old: &[Option<DeviceCursor>]) -> Vec<Option<usize>> {
        let (feeds, ends_series) = (&self.sender.desired.plan.feeds, self.sender.delivery.format.withdraws_at_end());
        let old_feeds = Vec::from_iter(old.iter().flatten().map(|cursor| &cursor.feed));
        let by_device = LazyCell::new(|| {
            HashMap::from_iter(old_feeds.iter().zip(0..).map(|(feed, position)| (Arc::as_ptr(feed.device()), position)))
        });
        let mut next = 0;
        let position_of = |feed: &Arc<Feed>| {
            let is_feed = |&position: &usize| old_feeds.get(position).is_some_and(|own| Arc::ptr_eq(own, feed));
            // Where a format ends its series, other labels are another device: the old series end, and new ones begin.
            let is_same_device = |&position: &usize| !ends_series || old_feeds[position].labels() == feed.labels();
            let by_device = || by_device.get(&Arc::as_ptr(feed.device())).copied().filter(is_same_device);
            (next..next + 2).find(is_feed).or_else(by_device).inspect(|position| next = position + 1)
        };
        feeds.iter().map(position_of).collect()
    }

    /// Has the new cursor of `device` go on from the one `before`.
    async fn go_on_from(&mut self, device: usize, mut before: DeviceCursor) {
        let cursor = &mut self.cursors[device];
        let last_sent = before.take_last_sent().or_else(|| cursor.take_last_sent());
        cursor.set_last_sent(last_sent);
        (cursor.sent_sample, cursor.ownership_epoch) = (before.sent_sample, before.ownership_epoch);
        match (before.hold, before.position, &mut cursor.position) {
            (DataWait::Until { deadline, replaced, is_owed }, ..) => self.hold(device, deadline, replaced, is_owed),
            // An on-change receiver sees nodes enter and leave the selection.
            (_, Some(before), Some(position)) => {
                let view = std::mem::replace(position, before).latest;
                self.compare(device, view, None, false).await;
            }
            _ => self.hold_for_first_data(device),
        }
    }

    /// Opens a cursor for each device of the first plan.
    pub(super) fn open_cursors(&mut self) {
        self.close_cursors();
        let (plan, format) = (self.sender.desired.plan.clone(), self.sender.delivery.format.clone());
        for (feed, needs) in plan.feeds.iter().zip(plan.needs(|feed, own| format.also_needs(feed, own))) {
            self.add_cursor(self.new_cursor(feed, needs));
        }
    }

    /// Takes out all cursors, and stops listening to their events.
    fn close_cursors(&mut self) -> Vec<DeviceCursor> {
        self.events.clear();
        // A set that has polled all of its streams wakes its task once more, and with that another thread. A stream
        // that is never ready prevents this.
        self.events.push(stream::pending().boxed());
        std::mem::take(&mut self.cursors)
    }

    /// Adds the cursor of the next device, and listens to its events.
    fn add_cursor(&mut self, cursor: DeviceCursor) {
        let (device, hold) = (self.cursors.len(), cursor.hold);
        if let Some(watcher) = cursor.watcher.clone() {
            watcher.remind();
            let events = stream::unfold(watcher, move |watcher| async move {
                watcher.notified().await;
                Some(((device, CursorEvent::Snapshot), watcher))
            });
            self.events.push(events.boxed());
        }
        self.cursors.push(cursor);
        if let DataWait::Until { deadline, replaced, is_owed } = hold {
            self.hold(device, deadline, replaced, is_owed);
        }
    }

    /// Demands the data of a feed, and for an on-change subscription follows it from now on.
    fn new_cursor(&self, feed: &Arc<Feed>, needs: Arc<Needs>) -> DeviceCursor {
        let trigger = self.sender.desired.terms.trigger;
        let demand = Arc::new(DemandGuard::new(feed.device(), Needs::clone(&needs), trigger.mode()));
        let followed = trigger.is_on_change().then(|| {
            let (current, watcher) = feed.follow();
            let (freshness, view) = (demand.freshness(&current), feed.view(current));
            (Box::new(ChangePosition { sent: view.clone(), latest: view, freshness }), Arc::new(watcher))
        });
        let (position, watcher) = followed.unzip();
        // A receiver that gets no sync counts as having been told the data at the start.
        let last_sent = position
            .as_ref()
            .filter(|_| self.sender.delivery.format.compares() && !trigger.can_sync())
            .map(|position| (LastSent::Values(position.sent.clone()), self.now()));
        DeviceCursor {
            feed: feed.clone(),
            _audience: feed.join_audience(),
            needs,
            demand,
            hold: DataWait::Free,
            position,
            watcher,
            last_sent,
            sent_sample: None,
            ownership_epoch: None,
        }
    }
}
