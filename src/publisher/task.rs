//! The task that serves a datastore subscription for one receiver. It waits for no other, so a slow receiver slows only
//! itself.
//!
//! ```text
//! DesiredState (modify, end) ----+
//! each device's change feed -----+--> machine --> format --> feed (shared encoding) --> outbox
//! the outbox's room, the clock --+
//! ```

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::stream::{self, BoxStream, SelectAll, StreamExt};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::Ownership;
use super::cursor::{ChangePosition, DataWait, DeviceCursor, LastSent};
use super::sender::{LONGEST_SLEEP, NotificationSender};
use crate::base::time::Timestamp;
use crate::device::{DemandGuard, FIRST_DATA_TIMEOUT, Freshness};
use crate::feed::{Feed, Patch, Update, View};
use crate::receiver::QueueState;
use crate::selection::{NodeSet, Selection};
use crate::store::{Changes, Snapshot, SnapshotEvent};
use crate::subscription::{Action, Machine, State, StateChange, Trigger};

/// A tick waits for a sample that is about to come, rather than fall one behind. It waits a quarter of the period, and
/// at most this long.
const LONGEST_WAIT_FOR_A_SAMPLE: Duration = Duration::from_secs(1);

/// The updates of one tick wait for the queue to be shorter than this.
const SHORT_QUEUE_BYTES: usize = 256 << 10;
/// The longest that the updates of one tick wait for a short queue. They wait a quarter of the period if that is less,
/// and the first tick may wait three times as long.
const LONGEST_SPREAD: Duration = Duration::from_millis(500);

enum CursorEvent {
    Snapshot(SnapshotEvent),
    Release,
}

pub(super) struct SubscriptionTask {
    sender: NotificationSender,
    /// Which devices this member owns. It is set only in a cluster.
    ownership: Option<Arc<dyn Ownership>>,
    started: Timestamp,
    queue_state: watch::Receiver<QueueState>,
    /// The queue's state when the task last acted on it.
    seen: QueueState,
    machine: Machine,
    cursors: Vec<DeviceCursor>,
    events: SelectAll<BoxStream<'static, (usize, CursorEvent)>>,
}

impl SubscriptionTask {
    /// Starts the subscription: any change after this call reaches the receiver.
    pub fn start(sender: NotificationSender, ownership: Option<Arc<dyn Ownership>>) -> Self {
        let (subscription, desired, queue_state) =
            (&sender.subscription, &sender.desired, sender.delivery.outbox.queue_state());
        let now = sender.now();
        let first_record = *subscription.first_record.get_or_init(|| now);
        let mut machine =
            Machine::start(subscription.header.origin, desired.terms, desired.plan.feeds.len(), first_record, now);
        if let Some(reason) = sender.reason_to_end() {
            machine.terminate(reason);
        }
        let seen = *queue_state.borrow();
        let mut task = Self {
            sender,
            ownership,
            started: now,
            queue_state,
            seen,
            machine,
            cursors: Vec::new(),
            events: SelectAll::new(),
        };
        task.open_cursors();
        for device in 0..task.cursors.len() {
            task.hold_for_first_data(device);
        }
        task
    }

    fn now(&self) -> Timestamp {
        self.sender.now()
    }

    /// Returns when the subscription has ended and the last notification is in the outbox.
    pub async fn run(mut self) {
        loop {
            if self.sender.has_desired_changed() {
                self.follow_desired().await;
            }
            let queue_state = *self.queue_state.borrow_and_update();
            let seen = std::mem::replace(&mut self.seen, queue_state);
            if seen.losses != queue_state.losses {
                self.sender.announce_losses();
            }
            if seen.peers != queue_state.peers {
                self.machine.resync();
            }
            let now = self.now();
            let action = self.machine.poll(now, queue_state.room);
            if let skipped @ 1.. = self.machine.take_skipped() {
                self.sender.count_skipped(skipped);
            }
            match action {
                Some(Action::Announce(change)) => self.announce(change).await,
                Some(Action::Update { device, due }) => {
                    self.let_the_queue_drain(now, due).await;
                    self.send_update(device, due).await;
                }
                Some(Action::Patch { device, patch_id, changes, is_incomplete }) => {
                    self.send_patch(device, patch_id, changes, is_incomplete).await;
                }
                None if self.machine.state() == State::Ended => return,
                None => self.wait(now).await,
            }
            // Shared encodings are ready at once, so a long run of updates would otherwise never yield.
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn announce(&mut self, change: StateChange) {
        if matches!(change, StateChange::Terminated(_) | StateChange::Completed)
            && self.sender.delivery.format.withdraws_at_end()
        {
            for cursor in std::mem::take(&mut self.cursors) {
                self.withdraw(cursor).await;
            }
        }
        self.sender.announce(change);
    }

    /// Paces the updates of a fleet, which are all due together. Made only as fast as the receiver takes them, they
    /// take far less memory: a relay to Kafka peaks 40% lower (`docs/performance.md`).
    async fn let_the_queue_drain(&mut self, now: Timestamp, due: Timestamp) {
        if let (Trigger::Periodic { period, .. }, 2..) = (self.sender.desired.terms.trigger, self.cursors.len()) {
            let spread = LONGEST_SPREAD.min(period.duration() / 4);
            // A new Kafka producer, for one, asks for its id each half second, and may have to ask three times.
            let patience = (due.max(self.started + spread * 2) + spread).since(now).min(spread * 3);
            self.sender.delivery.outbox.shorter_than(SHORT_QUEUE_BYTES, patience).await;
        }
    }

    async fn wait(&mut self, now: Timestamp) {
        let pause = self.machine.deadline().map(|deadline| deadline.since(now).min(LONGEST_SLEEP));
        tokio::select! {
            () = self.sender.desired_changed() => {}
            Ok(()) = self.queue_state.changed() => {}
            Some((device, events)) = self.events.next() => match events {
                CursorEvent::Snapshot(notice) => self.take(device, notice).await,
                CursorEvent::Release => self.release(device),
            },
            () = tokio::time::sleep(pause.unwrap_or_default()), if pause.is_some() => {}
        }
    }

    async fn follow_desired(&mut self) {
        let old = self.sender.take_desired();
        if let Some(reason) = self.sender.reason_to_end() {
            return self.machine.terminate(reason);
        }
        if !Arc::ptr_eq(&old.plan, &self.sender.desired.plan) {
            self.follow_new_plan().await;
        }
        if old.resyncs != self.sender.desired.resyncs {
            self.machine.resync();
        }
    }

    /// Switches to a new plan. A device that stays in it goes on from where it was.
    async fn follow_new_plan(&mut self) {
        let address = |cursor: &DeviceCursor| Arc::as_ptr(cursor.feed.device()).addr();
        let mut old: HashMap<_, _> =
            self.open_cursors().into_iter().enumerate().map(|(at, cursor)| (address(&cursor), (at, cursor))).collect();
        let kept: Vec<_> = self.cursors.iter().map(|cursor| old.remove(&address(cursor))).collect();
        self.machine.retarget(&kept.iter().map(|kept| kept.as_ref().map(|(at, _)| *at)).collect::<Vec<_>>());
        self.machine.modify(self.sender.desired.terms, self.now());
        for (_, gone) in old.into_values() {
            if !self.sender.desired.plan.elsewhere.contains(&gone.feed.device().name) {
                self.withdraw(gone).await;
            }
        }
        for (device, kept) in kept.into_iter().enumerate() {
            let Some((_, mut before)) = kept else {
                self.hold_for_first_data(device);
                continue;
            };
            let cursor = &mut self.cursors[device];
            let last_sent = before.take_last_sent().or_else(|| cursor.take_last_sent());
            cursor.set_last_sent(last_sent);
            (cursor.sent_sample, cursor.ownership_epoch) = (before.sent_sample, before.ownership_epoch);
            match (before.hold, before.position, &mut cursor.position) {
                (DataWait::Until { deadline, replaced, is_owed }, ..) => self.hold(device, deadline, replaced, is_owed),
                // An on-change receiver sees nodes enter and leave the selection.
                (_, Some(before), Some(position)) => {
                    let view = std::mem::replace(position, before).latest;
                    self.move_to(device, view, false).await;
                }
                _ => self.hold_for_first_data(device),
            }
        }
    }

    /// Demands the data of the plan's devices, and for an on-change subscription follows it from now on. Returns the
    /// old cursors.
    fn open_cursors(&mut self) -> Vec<DeviceCursor> {
        self.events.clear();
        // A set that has polled all of its streams wakes its task once more, and with that another thread. A stream
        // that is never ready prevents this.
        self.events.push(stream::pending().boxed());
        let (format, trigger, now) = (&self.sender.delivery.format, self.sender.desired.terms.trigger, self.now());
        let plan = &self.sender.desired.plan;
        let needs = plan.needs(|schema, own| format.also_needs(schema, own));
        let cursors = plan.feeds.iter().zip(needs).enumerate().map(|(device, (feed, needs))| {
            let demand = Arc::new(DemandGuard::new(feed.device(), needs, trigger.mode()));
            let position = trigger.is_on_change().then(|| {
                let node_set = feed.selection().fixed_node_set().unwrap_or(&NodeSet::Everything);
                let (current, watcher) = feed.device().store.follow(feed.device().schema(), node_set);
                let events = stream::unfold(watcher, move |watcher| async move {
                    Some(((device, CursorEvent::Snapshot(watcher.next().await)), watcher))
                });
                self.events.push(events.boxed());
                let (freshness, view) = (demand.freshness(&current), feed.view(current));
                ChangePosition { sent: view.clone(), latest: view, freshness }
            });
            // A receiver that gets no sync counts as having been told the data at the start.
            let last_sent = position
                .as_ref()
                .filter(|_| format.compares() && !trigger.can_sync())
                .map(|position| (LastSent::Values(position.sent.clone()), now));
            let (feed, _audience, hold) = (feed.clone(), feed.join_audience(), DataWait::Free);
            DeviceCursor {
                feed,
                _audience,
                demand,
                hold,
                position,
                last_sent,
                sent_sample: None,
                ownership_epoch: None,
            }
        });
        let cursors = cursors.collect();
        std::mem::replace(&mut self.cursors, cursors)
    }

    fn hold_for_first_data(&mut self, device: usize) {
        let DeviceCursor { feed, demand, position, .. } = &self.cursors[device];
        let freshness = position
            .as_ref()
            .map_or_else(|| demand.freshness(&feed.device().store.snapshot()), |position| position.freshness);
        if !freshness.is_settled {
            self.hold(device, Instant::now() + FIRST_DATA_TIMEOUT, None, false);
        }
    }

    /// Holds back the updates of `device`, as [`DataWait::Until`] describes.
    fn hold(&mut self, device: usize, deadline: Instant, replaced: Option<Timestamp>, is_owed: bool) {
        let cursor = &mut self.cursors[device];
        cursor.hold = DataWait::Until { deadline, replaced, is_owed };
        // An on-change cursor sees each snapshot anyway, and is released in `take`.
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

    fn release(&mut self, device: usize) {
        let cursor = &mut self.cursors[device];
        let DataWait::Until { replaced, is_owed, .. } = cursor.hold else { return };
        let is_anchored = matches!(self.sender.desired.terms.trigger, Trigger::Periodic { anchor: Some(_), .. });
        let is_due = is_owed && (replaced.is_some() || !is_anchored);
        cursor.hold = if is_due { DataWait::Released } else { DataWait::Free };
        if is_due {
            self.machine.update(device);
        }
    }

    /// Acts on a new snapshot of a device of an on-change subscription.
    async fn take(&mut self, device: usize, SnapshotEvent { snapshot, has_skipped }: SnapshotEvent) {
        let DeviceCursor { feed, demand, hold, position: Some(position), last_sent, .. } = &mut self.cursors[device]
        else {
            return;
        };
        let view = feed.view(snapshot);
        if !matches!(hold, DataWait::Until { .. }) {
            return self.move_to(device, view, has_skipped).await;
        }
        // The first data is no change.
        let freshness = demand.freshness(view.snapshot());
        if let Some((last_sent, _)) = last_sent.as_mut().filter(|_| !self.sender.desired.terms.trigger.can_sync()) {
            *last_sent = LastSent::Values(view.clone());
        }
        *position = ChangePosition { sent: view.clone(), latest: view, freshness };
        if freshness.is_settled {
            self.release(device);
        }
    }

    /// Tells the state machine of the changes that lead to `view`.
    async fn move_to(&mut self, device: usize, view: Arc<View>, has_skipped: bool) {
        let DeviceCursor { feed, demand, position: Some(position), last_sent, .. } = &mut self.cursors[device] else {
            return;
        };
        position.latest.evaluate(&self.sender.quota).await;
        view.evaluate(&self.sender.quota).await;
        let changes = view.changes_since(&position.latest).await;
        if changes.is_empty() && view.has_scope_of(&position.latest) {
            // Nothing selected has changed, so the new view replaces the old one, whose snapshot can then be freed.
            let last_sent = match last_sent {
                Some((LastSent::Values(last_sent), _)) if !self.sender.delivery.format.has_labels() => Some(last_sent),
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

    async fn send_update(&mut self, device: usize, due: Timestamp) {
        let cursor = &mut self.cursors[device];
        if let DataWait::Until { is_owed, .. } = &mut cursor.hold {
            return *is_owed = true;
        }
        let has_waited = std::mem::replace(&mut cursor.hold, DataWait::Free) == DataWait::Released;
        if let Some(position) = &mut cursor.position {
            position.sent = position.latest.clone();
            let mut update = Update::from_view(&cursor.feed, position.latest.clone(), due);
            update.freshness = if cursor.feed.device().is_router() {
                position.freshness
            } else {
                cursor.demand.freshness(position.latest.snapshot())
            };
            return self.send(device, update).await;
        }
        let (feed, now, lateness) = (&cursor.feed, Instant::now(), self.sender.now().since(due));
        let lacks_data = feed.needs_samples && !feed.device().sample(now.checked_sub(lateness).unwrap_or(now)).await;
        let mut update = Update::new(feed, due);
        (update.lacks_data, update.freshness) = (lacks_data, cursor.demand.freshness(update.view.snapshot()));
        if let Some(patience) = self.patience_for_next_sample(device, &update).filter(|_| !has_waited) {
            return self.hold(device, now + patience, update.arrival().map(|arrival| arrival.received), true);
        }
        self.cursors[device].sent_sample = update.arrival().map(|arrival| arrival.received);
        self.send(device, update).await;
        if !self.sender.delivery.format.compares_values() {
            self.cursors[device].forget_sent_values();
        }
    }

    /// Returns how long to wait for the router's next sample, if at all. The subscription's ticks and the router's are
    /// often close, and a tick just too early would send a sample that is one step behind.
    fn patience_for_next_sample(&self, device: usize, update: &Update) -> Option<Duration> {
        let Trigger::Periodic { period, .. } = self.sender.desired.terms.trigger else { return None };
        let (arrival, next, now) = (update.arrival()?, update.freshness.next_sample()?, self.now());
        let (step, progress) = (arrival.period?, arrival.received.since(self.cursors[device].sent_sample?));
        let patience = LONGEST_WAIT_FOR_A_SAMPLE.min(step / 4);
        let is_behind = progress.is_zero() || (step < period.duration() && progress + step / 2 < period.duration());
        (is_behind && next.since(now).max(now.since(next)) < patience).then_some(patience)
    }

    async fn send_patch(&mut self, device: usize, id: u32, changes: Option<Arc<Changes>>, lacks_data: bool) {
        let now = self.now();
        let DeviceCursor { feed, position: Some(position), .. } = &mut self.cursors[device] else { return };
        let sent = std::mem::replace(&mut position.sent, position.latest.clone());
        let changes = match changes {
            Some(changes) => changes,
            None => position.latest.changes_since(&sent).await,
        };
        let mut update = Update::from_view(feed, position.latest.clone(), now);
        (update.patch, update.lacks_data) = (Some(Patch { id, changes }), lacks_data);
        update.freshness = if feed.device().is_router() { position.freshness } else { Freshness::COMPLETE };
        self.send(device, update).await;
    }

    async fn send(&mut self, device: usize, mut update: Update) {
        let (format, desired) = (&self.sender.delivery.format, &self.sender.desired);
        if format.compares() {
            // Such a format cannot mark data as stale, so nothing is sent until the data is back or withdrawn.
            if update.is_stale() && update.feed.device().is_router() {
                return;
            }
            update.previous = self.cursors[device].take_last_sent();
            self.cursors[device].set_last_sent(Some((update.view.clone(), update.due)));
            update.whole = desired.plan.wholes.get(device).map(|whole| whole.view(update.view.snapshot().clone()));
        }
        update.excluded = desired.terms.trigger.excluded();
        let is_configured = self.sender.subscription.owner.is_none() && !update.feed.device().is_system();
        let Some(cluster) = self.ownership.clone().filter(|_| is_configured) else {
            return self.sender.queue_update(&update, self.sender.encode(&update).await).await;
        };
        let ownership_epoch = cluster.ownership_epoch(update.device());
        update.new_owner = (ownership_epoch != self.cursors[device].ownership_epoch).then(|| cluster.member().into());
        let output = self.sender.encode(&update).await;
        // The lease may have ended during the encoding, and a new plan takes time to come.
        if ownership_epoch.is_some() && ownership_epoch == cluster.ownership_epoch(update.device()) {
            self.cursors[device].ownership_epoch = ownership_epoch;
            self.sender.queue_update(&update, output).await;
        } else {
            self.cursors[device].set_last_sent(update.previous);
        }
    }

    /// Sends the deletion of all that the receiver has of a device.
    async fn withdraw(&mut self, mut cursor: DeviceCursor) {
        if let last_sent @ Some(_) = cursor.take_last_sent() {
            let nothing = Feed::unshared(cursor.feed.device(), &Selection::new(NodeSet::Nothing).into());
            let mut update =
                Update::from_view(&nothing, nothing.view(Snapshot { version: 1, ..Snapshot::default() }), self.now());
            (update.previous, update.excluded) = (last_sent, self.sender.desired.terms.trigger.excluded());
            self.sender.queue_update(&update, self.sender.encode(&update).await).await;
        }
    }
}
