//! Puts the notifications of one delivery in its outbox, and counts them. Both kinds of task send through it.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tracing::{info, warn};

use super::status::DeliveryState;
use super::subscription::{Delivery, DesiredState, Subscription};
use crate::access::Quota;
use crate::base::fault::Fault;
use crate::base::metrics::Metrics;
use crate::base::offload::block_if;
use crate::base::supervise::PANIC_NOTICE;
use crate::base::time::{Clock, Timestamp};
use crate::encode::Payload;
use crate::feed::Update;
use crate::receiver::{MANY_MESSAGES, Message, NotificationContext, Output};
use crate::rpc::Reason;
use crate::subscription::{Origin, StateChange};

/// Timers do not follow the wall clock when it is set, so a task reads that again at least this often.
pub(super) const LONGEST_SLEEP: Duration = Duration::from_secs(30);

pub(super) struct NotificationSender {
    pub subscription: Arc<Subscription>,
    pub delivery: Arc<Delivery>,
    /// The state that the task follows. A newer one takes effect with [`Self::take_desired`].
    pub desired: DesiredState,
    /// The quota of the subscription's owner.
    pub quota: Arc<Quota>,
    latest_desired: watch::Receiver<DesiredState>,
    clock: Clock,
    metrics: Arc<Metrics>,
}

impl NotificationSender {
    pub fn new(
        subscription: Arc<Subscription>,
        delivery: Arc<Delivery>,
        quota: Arc<Quota>,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> Self {
        let mut latest_desired = subscription.desired.subscribe();
        let desired = latest_desired.borrow_and_update().clone();
        Self { subscription, delivery, desired, quota, latest_desired, clock, metrics }
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn has_desired_changed(&self) -> bool {
        self.latest_desired.has_changed().unwrap_or(false)
    }

    /// Waits until [`Self::has_desired_changed`].
    pub async fn desired_changed(&mut self) {
        // Waiting cannot fail, since the subscription that `self` holds has the sender.
        let _ = self.latest_desired.changed().await;
        self.latest_desired.mark_changed();
    }

    /// Follows the latest desired state from now on, and returns the one before.
    pub fn take_desired(&mut self) -> DesiredState {
        std::mem::replace(&mut self.desired, self.latest_desired.borrow_and_update().clone())
    }

    pub fn reason_to_end(&self) -> Option<Reason> {
        self.desired.reason_to_end(&self.delivery)
    }

    pub fn context(&self) -> NotificationContext {
        let DesiredState { plan, terms, .. } = &self.desired;
        let header = self.subscription.header.clone();
        NotificationContext { header, plan: plan.clone(), terms: *terms, time: self.now() }
    }

    /// Returns the work of encoding `update`, which gives that back with its messages.
    pub fn encode(&self, update: Update) -> impl Future<Output = (Update, Output)> + use<> {
        let (format, quota, context) = (self.delivery.format.clone(), self.quota.clone(), self.context());
        async move {
            update.view.evaluate(&quota).await;
            let output = format.record(&context, &update).await;
            (update, output)
        }
    }

    /// Queues the messages of an update, or without one those of an event.
    pub fn queue_record(&self, update: Option<&Update>, Output { payloads, left_out }: Output) {
        let device = update.map(|update| &update.feed.device().name);
        let bytes = payloads.iter().map(Payload::len).sum::<usize>() as u64;
        let incomplete = u64::from(update.is_some_and(Update::is_incomplete) || left_out > 0);
        self.metrics.updates.increment(1);
        self.metrics.update_bytes.increment(bytes);
        self.metrics.incomplete_updates.increment(incomplete);
        let time = self.now();
        let mut progress = self.delivery.progress.lock();
        progress.counts.updates += 1;
        progress.counts.bytes += bytes;
        progress.counts.incomplete_updates += incomplete;
        progress.last_update = Some(time);
        if left_out > 0 {
            let device = device.map_or("", |name| name);
            let message = format!("left out {left_out} of the values of {device}, as too large for one message");
            if !std::mem::replace(&mut progress.has_logged_left_out, true) {
                warn!(subscription = self.subscription.header.id, receiver = %self.delivery.receiver, "{message}");
            }
            progress.last_error = Some(Fault { time, message });
        }
        drop(progress);
        let received = update.and_then(Update::received);
        block_if(payloads.len() > MANY_MESSAGES, || {
            let message = |payload| Message { device: device.cloned(), received, ..self.message(time, payload) };
            self.delivery.outbox.push_all(payloads.into_iter().map(message));
        });
    }

    /// Shows the delivery as active, as its task starts.
    pub fn activate(&self) {
        self.set_state(DeliveryState::Active);
    }

    /// Shows the delivery as ended, without a notification.
    pub fn conclude(&self) {
        self.set_state(DeliveryState::Concluded);
        self.delivery.outbox.forget_start_notification(self.subscription.header.id);
    }

    fn set_state(&self, state: DeliveryState) {
        self.delivery.progress.lock().state = state;
        self.subscription.changed.notify_one();
    }

    /// Queues a state notification, and shows the new state in the status.
    pub fn announce(&self, change: StateChange) {
        let (header, delivery) = (&self.subscription.header, &self.delivery);
        let context = self.context();
        if let StateChange::Suspended(reason) = change {
            let cause = match reason {
                Reason::UnsupportableVolume => "suspended: the receiver's queue is full",
                _ => "suspended: updates were skipped or lost",
            };
            warn!(subscription = header.id, receiver = %delivery.receiver, "{cause}");
            self.metrics.suspensions.increment(1);
            let mut progress = delivery.progress.lock();
            progress.counts.suspensions += 1;
            progress.last_error = Some(Fault { time: context.time, message: cause.into() });
            progress.has_logged_left_out = false;
        } else {
            info!(subscription = header.id, receiver = %delivery.receiver, "{}", change.name());
        }
        match change {
            StateChange::Suspended(_) => self.set_state(DeliveryState::Suspended),
            StateChange::Terminated(_) | StateChange::Completed => self.conclude(),
            _ => self.activate(),
        }
        let payload = |change| delivery.format.state(&context, change);
        // A collector that connects later is told the terms as they are now.
        let has_new_terms =
            header.origin == Origin::Configured && matches!(change, StateChange::Started | StateChange::Modified);
        let message = Message { change: Some(change), ..self.message(context.time, payload(change)) };
        delivery.outbox.push(message, has_new_terms.then(|| payload(StateChange::Started)));
    }

    /// Tells the receiver if updates were lost after they were queued. A suspension is the only way that RFC 8639 has to
    /// tell of a gap.
    pub fn announce_losses(&self) {
        let is_active = self.delivery.progress.lock().state == DeliveryState::Active;
        if self.delivery.outbox.take_loss(self.subscription.header.id) && is_active {
            self.announce(StateChange::Suspended(Reason::InsufficientResources));
            self.announce(StateChange::Resumed);
        }
    }

    /// Suspends the delivery after its task has panicked, and shows the cause in the status.
    pub fn report_panic(&self) {
        let show_cause = || self.delivery.progress.lock().last_error = Some(Fault::now(PANIC_NOTICE));
        // The cause is shown first too, since the announcement uses the format, which may be what panics.
        show_cause();
        let is_active = self.delivery.progress.lock().state == DeliveryState::Active;
        if is_active {
            self.announce(StateChange::Suspended(Reason::InsufficientResources));
            show_cause();
        }
    }

    /// Counts periodic updates or events that were due and not made.
    pub fn count_skipped(&self, count: u64) {
        self.delivery.progress.lock().counts.skipped += count;
        self.metrics.skipped_updates.increment(count);
    }

    /// Counts an event that a filter or an access rule has kept back.
    pub fn count_excluded(&self) {
        self.delivery.progress.lock().counts.excluded += 1;
    }

    fn message(&self, time: Timestamp, payload: Payload) -> Message {
        let header = self.subscription.header.clone();
        Message { sequence: 0, header, time, device: None, received: None, change: None, payload }
    }
}
