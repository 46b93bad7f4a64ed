//! The task that serves a datastore subscription for one receiver. It waits for no other, so a slow receiver slows only
//! itself. Heavy work for one device runs as a job, so a slow device too slows only itself.
//!
//! ```text
//! DesiredState (modify, end) ----+
//! each device's change feed -----+--> machine --> format --> feed (shared encoding) --> outbox
//! the outbox's room, the clock --+
//! ```

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::stream::{self, BoxStream, SelectAll, StreamExt};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::Ownership;
use super::cursor::{ChangePosition, Comparison, DataWait, DeviceCursor, LastSent};
use super::jobs::{EncodedUpdate, Jobs, Outcome};
use super::sender::{LONGEST_SLEEP, NotificationSender};
use crate::base::time::Timestamp;
use crate::device::{DemandGuard, FIRST_DATA_TIMEOUT, Freshness};
use crate::feed::{Effort, Feed, Patch, Update, View};
use crate::receiver::QueueState;
use crate::rpc::Reason;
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
    /// The device's watcher has a snapshot.
    Snapshot,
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
    jobs: Jobs,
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
            jobs: Jobs::new(),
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
        // No update may follow such a notification. One for a mere gap is followed by a resumption at once.
        if !matches!(change, StateChange::Suspended(Reason::InsufficientResources) | StateChange::Resumed) {
            self.finish_jobs().await;
        }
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
                CursorEvent::Snapshot => self.take_snapshot(device).await,
                CursorEvent::Release => self.release(device),
            },
            Some((device, outcome)) = self.jobs.next(), if !self.jobs.is_empty() => self.finish(device, outcome).await,
            () = tokio::time::sleep(pause.unwrap_or_default()), if pause.is_some() => {}
        }
    }

    /// Returns whether work of this `effort` is to be a job, since other devices would wait for it.
    fn needs_job(&self, effort: impl FnOnce() -> Effort) -> bool {
        self.cursors.len() > 1 && effort() == Effort::Heavy
    }

    fn start_job(&mut self, device: usize, work: impl Future<Output = Outcome> + Send + 'static) {
        self.machine.set_busy(device, true);
        self.jobs.start(device, work);
    }

    async fn finish(&mut self, device: usize, outcome: Outcome) {
        self.machine.set_busy(device, false);
        if let Some(watcher) = &self.cursors[device].watcher {
            watcher.remind();
        }
        match outcome {
            Outcome::Sampled { due, lacks_data } => self.send_sample(device, due, lacks_data).await,
            Outcome::Compared(comparison) => self.move_to(device, comparison),
            Outcome::Encoded(encoded) => drop(self.queue(device, *encoded)),
        }
    }

    async fn finish_jobs(&mut self) {
        while let Some((device, outcome)) = self.jobs.next().await {
            self.finish(device, outcome).await;
        }
    }

    async fn follow_desired(&mut self) {
        self.finish_jobs().await;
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
                    self.compare(device, view, None, false).await;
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
            let followed = trigger.is_on_change().then(|| {
                let (current, watcher) = feed.follow();
                let watcher = Arc::new(watcher);
                let events = stream::unfold(watcher.clone(), move |watcher| async move {
                    watcher.notified().await;
                    Some(((device, CursorEvent::Snapshot), watcher))
                });
                self.events.push(events.boxed());
                let (freshness, view) = (demand.freshness(&current), feed.view(current));
                (ChangePosition { sent: view.clone(), latest: view, freshness }, watcher)
            });
            let (position, watcher) = followed.unzip();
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
                watcher,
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

    /// Acts on the next snapshot of a device of an on-change subscription, unless the device is busy.
    async fn take_snapshot(&mut self, device: usize) {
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
        *position = ChangePosition { sent: view.clone(), latest: view, freshness };
        if freshness.is_settled {
            self.release(device);
        }
    }

    /// Finds the changes that lead to `view`, unless they are `known`, and moves on to it.
    async fn compare(&mut self, device: usize, view: Arc<View>, known: Option<Changes>, has_skipped: bool) {
        let Some(old) = self.cursors[device].position.as_ref().map(|position| position.latest.clone()) else { return };
        let needs_job = self.needs_job(|| view.effort_since(&old));
        let work = Comparison::new(old, view, known, has_skipped, self.sender.quota.clone());
        if needs_job { self.start_job(device, work.map(Outcome::Compared)) } else { self.move_to(device, work.await) }
    }

    /// Tells the state machine of the changes that lead to a later view.
    fn move_to(&mut self, device: usize, Comparison { view, changes, has_skipped }: Comparison) {
        let DeviceCursor { feed, demand, position: Some(position), last_sent, .. } = &mut self.cursors[device] else {
            return;
        };
        if has_skipped {
            self.machine.force_patch(device);
        } else if changes.is_empty() && view.has_scope_of(&position.latest) {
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
        if let Some(position) = &mut cursor.position {
            cursor.hold = DataWait::Free;
            position.sent = position.latest.clone();
            let mut update = Update::from_view(&cursor.feed, position.latest.clone(), due);
            update.freshness = if cursor.feed.device().is_router() {
                position.freshness
            } else {
                cursor.demand.freshness(position.latest.snapshot())
            };
            return self.send(device, update).await;
        }
        if !cursor.feed.needs_samples {
            return self.send_sample(device, due, false).await;
        }
        let (source, now, lateness) = (cursor.feed.device().clone(), Instant::now(), self.sender.now().since(due));
        let lacks_data = async move { !source.sample(now.checked_sub(lateness).unwrap_or(now)).await };
        if self.needs_job(|| Effort::Heavy) {
            return self.start_job(device, lacks_data.map(move |lacks_data| Outcome::Sampled { due, lacks_data }));
        }
        self.send_sample(device, due, lacks_data.await).await;
    }

    /// Sends the data of a periodic subscription as it is now, unless the next sample is worth waiting for.
    async fn send_sample(&mut self, device: usize, due: Timestamp, lacks_data: bool) {
        let cursor = &mut self.cursors[device];
        let has_waited = std::mem::replace(&mut cursor.hold, DataWait::Free) == DataWait::Released;
        let mut update = Update::new(&cursor.feed, due);
        (update.lacks_data, update.freshness) = (lacks_data, cursor.demand.freshness(update.view.snapshot()));
        if let Some(patience) = self.patience_for_next_sample(device, &update).filter(|_| !has_waited) {
            return self.hold(
                device,
                Instant::now() + patience,
                update.arrival().map(|arrival| arrival.received),
                true,
            );
        }
        self.cursors[device].sent_sample = update.arrival().map(|arrival| arrival.received);
        self.send(device, update).await;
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
        let effort = position.latest.effort_of_patch(&changes, &sent);
        let mut update = Update::from_view(feed, position.latest.clone(), now);
        (update.patch, update.lacks_data) = (Some(Patch { id, changes, effort }), lacks_data);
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
        let cluster = self.cluster_of(&update);
        let ownership_epoch = cluster.and_then(|cluster| cluster.ownership_epoch(update.device()));
        let is_new_owner = ownership_epoch != self.cursors[device].ownership_epoch;
        update.new_owner = cluster.filter(|_| is_new_owner).map(|cluster| cluster.member().into());
        let needs_job = self.needs_job(|| update.effort());
        let work =
            self.sender.encode(update).map(move |(update, output)| EncodedUpdate { update, output, ownership_epoch });
        if needs_job {
            return self.start_job(device, async {
                let encoded = work.await;
                encoded.update.count_out().await;
                Outcome::Encoded(encoded.into())
            });
        }
        if let Some(update) = self.queue(device, work.await) {
            update.count_out().await;
        }
    }

    /// Returns the cluster, if that decides whether this member sends `update`.
    fn cluster_of(&self, update: &Update) -> Option<&dyn Ownership> {
        let is_configured = self.sender.subscription.owner.is_none() && !update.feed.device().is_system();
        self.ownership.as_deref().filter(|_| is_configured)
    }

    /// Queues an update and returns it, unless its device belongs to another member by now.
    fn queue(
        &mut self,
        device: usize,
        EncodedUpdate { update, output, ownership_epoch }: EncodedUpdate,
    ) -> Option<Update> {
        // The lease may have ended during the encoding, and a new plan takes time to come.
        let is_owned = self.cluster_of(&update).is_none_or(|cluster| {
            ownership_epoch.is_some() && ownership_epoch == cluster.ownership_epoch(update.device())
        });
        let cursor = &mut self.cursors[device];
        if !is_owned {
            cursor.set_last_sent(update.previous);
            return None;
        }
        cursor.ownership_epoch = ownership_epoch;
        self.sender.queue_record(Some(&update), output);
        if cursor.position.is_none() && !self.sender.delivery.format.compares_values() {
            cursor.forget_sent_values();
        }
        Some(update)
    }

    /// Sends the deletion of all that the receiver has of a device.
    async fn withdraw(&mut self, mut cursor: DeviceCursor) {
        if let last_sent @ Some(_) = cursor.take_last_sent() {
            let nothing = Feed::unshared(cursor.feed.device(), &Selection::new(NodeSet::Nothing).into());
            let mut update =
                Update::from_view(&nothing, nothing.view(Snapshot { version: 1, ..Snapshot::default() }), self.now());
            (update.previous, update.excluded) = (last_sent, self.sender.desired.terms.trigger.excluded());
            let (update, output) = self.sender.encode(update).await;
            self.sender.queue_record(Some(&update), output);
        }
    }
}
