//! The task that serves a datastore subscription for one receiver. It waits for no other, so a slow receiver slows only
//! itself. Heavy work for one device runs as a job, so a slow device too slows only itself.
//!
//! ```text
//! DesiredState (modify, end) ----+
//! each device's change feed -----+--> machine --> format --> feed (shared encoding) --> outbox
//! the outbox's room, the clock --+
//! ```

mod changes;
mod hold;
mod plan;
mod updates;

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{BoxStream, SelectAll, StreamExt};
use tokio::sync::watch;
use tokio::time::Instant;

use super::Ownership;
use super::cursor::DeviceCursor;
use super::jobs::{Jobs, Outcome};
use super::sender::{LONGEST_SLEEP, NotificationSender};
use crate::base::time::Timestamp;
use crate::feed::Effort;
use crate::receiver::QueueState;
use crate::rpc::Reason;
use crate::subscription::{Action, Machine, State, StateChange};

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
    /// When the format's [`crate::receiver::Format::refresh_interval`] last began.
    refreshed: Instant,
    /// The last tick whose updates have stopped waiting for the queue to drain.
    stalled_tick: Option<Timestamp>,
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
            refreshed: Instant::now(),
            stalled_tick: None,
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
            if seen.peers != queue_state.peers || self.time_to_refresh().is_some_and(|left| left.is_zero()) {
                self.refreshed = Instant::now();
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

    /// Returns how long it is until an on-change subscription must repeat its values, if its format needs that.
    fn time_to_refresh(&self) -> Option<Duration> {
        let interval = self.sender.delivery.format.refresh_interval()?;
        self.sender.desired.terms.trigger.can_sync().then(|| interval.saturating_sub(self.refreshed.elapsed()))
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
                // A member that stops gives up its devices first, and the plan may not show that yet.
                let has_moved = self
                    .cluster_of(cursor.feed.device())
                    .is_some_and(|cluster| cluster.ownership_epoch(&cursor.feed.device().name).is_none());
                if !has_moved {
                    self.withdraw(cursor).await;
                }
            }
        }
        self.sender.announce(change);
    }

    async fn wait(&mut self, now: Timestamp) {
        let pause = self.machine.deadline().map(|deadline| deadline.since(now).min(LONGEST_SLEEP));
        let pause = pause.into_iter().chain(self.time_to_refresh()).min();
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
}
