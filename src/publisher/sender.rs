//! What each task that serves a receiver needs: its orders, and a way to put notifications in the outbox and count them.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tracing::{info, warn};

use super::access::Quota;
use super::common::Common;
use super::format::{NotificationContext, Output};
use super::outbox::Message;
use super::update::Update;
use super::registry::{Delivery, DesiredState, Subscription};
use super::status::{Counts, DeliveryState, Fault};
use crate::base::time::Timestamp;
use crate::encode::Payload;
use crate::rpc::Reason;
use crate::subscription::{Origin, StateChange};

/// Timers do not follow the wall clock when it is set, so it is read again at least this often.
pub(crate) const LONGEST_SLEEP: Duration = Duration::from_secs(30);

pub(crate) struct NotificationSender {
    pub subscription: Arc<Subscription>,
    pub delivery: Arc<Delivery>,
    /// Those that are being followed.
    pub desired: DesiredState,
    /// That of its owner.
    pub quota: Arc<Quota>,
    latest_orders: watch::Receiver<DesiredState>,
}

impl NotificationSender {
    pub fn new(subscription: Arc<Subscription>, delivery: Arc<Delivery>) -> Self {
        let mut latest_orders = subscription.desired.subscribe();
        let desired = latest_orders.borrow_and_update().clone();
        delivery.progress.lock().state = DeliveryState::Active;
        subscription.common.changed.notify_one();
        let quota = subscription.common.quota(subscription.owner.as_ref());
        Self { subscription, delivery, desired, quota, latest_orders }
    }

    pub fn common(&self) -> &Arc<Common> {
        &self.subscription.common
    }

    pub fn has_new_orders(&self) -> bool {
        self.latest_orders.has_changed().unwrap_or(false)
    }

    /// Waits until [`Self::has_new_orders`].
    pub async fn new_orders(&mut self) {
        // The subscription that we hold has the sender.
        let _ = self.latest_orders.changed().await;
        self.latest_orders.mark_changed();
    }

    /// Follows the latest orders from now on, and returns those before.
    pub fn take_orders(&mut self) -> DesiredState {
        std::mem::replace(&mut self.desired, self.latest_orders.borrow_and_update().clone())
    }

    pub fn reason_to_end(&self) -> Option<Reason> {
        self.desired.reason_to_end(&self.delivery)
    }

    pub fn context(&self) -> NotificationContext {
        let DesiredState { plan, terms, .. } = &self.desired;
        NotificationContext {
            header: self.subscription.header.clone(),
            plan: plan.clone(),
            terms: *terms,
            time: self.common().clock.now(),
        }
    }

    pub async fn encode(&self, update: &Update) -> Output {
        update.view.evaluate(&self.quota).await;
        self.delivery.format.record(&self.context(), update).await
    }

    pub async fn queue_update(&self, update: &Update, output: Output) {
        self.send_record(Some(update.feed.device().name.clone()), output, update.is_incomplete());
        update.count_out().await;
    }

    pub fn send_record(&self, device: Option<Arc<str>>, Output { payloads, left_out }: Output, is_incomplete: bool) {
        self.count(|counts| {
            counts.updates += 1;
            counts.bytes += payloads.iter().map(Payload::len).sum::<usize>() as u64;
            counts.incomplete_updates += u64::from(is_incomplete || left_out > 0);
        });
        let (time, mut progress) = (self.common().clock.now(), self.delivery.progress.lock());
        progress.last_update = Some(time);
        if left_out > 0 {
            let message = format!(
                "left out {left_out} of the values of {}, as too large for one message",
                device.as_deref().unwrap_or_default()
            );
            if progress.last_error.as_ref().is_none_or(|last| !last.message.starts_with("left out")) {
                warn!(subscription = self.subscription.header.id, receiver = %self.delivery.receiver, "{message}");
            }
            progress.last_error = Some(Fault { time, message });
        }
        drop(progress);
        payloads.into_iter().for_each(|payload| self.push(time, device.clone(), None, payload, None));
    }

    pub fn announce(&self, change: StateChange) {
        let (header, delivery, time) = (&self.subscription.header, &self.delivery, self.common().clock.now());
        let mut progress = delivery.progress.lock();
        progress.state = match change {
            StateChange::Suspended(_) => DeliveryState::Suspended,
            StateChange::Terminated(_) | StateChange::Completed => DeliveryState::Concluded,
            _ => DeliveryState::Active,
        };
        if progress.state == DeliveryState::Concluded {
            delivery.outbox.forget_start_notification(header.id);
        }
        if let StateChange::Suspended(reason) = change {
            let cause = match reason {
                Reason::UnsupportableVolume => "suspended: the receiver's queue is full",
                _ => "suspended: updates were skipped or lost",
            };
            warn!(subscription = header.id, receiver = %delivery.receiver, "{cause}");
            progress.last_error = Some(Fault { time, message: cause.into() });
        } else {
            info!(subscription = header.id, receiver = %delivery.receiver, "{}", change.name());
        }
        drop(progress);
        self.count(|counts| counts.suspensions += u64::from(matches!(change, StateChange::Suspended(_))));
        let context = self.context();
        let payload = |change| delivery.format.state(&context, change);
        // A collector that takes over is told the terms as they are now.
        let has_new_terms =
            header.origin == Origin::Configured && matches!(change, StateChange::Started | StateChange::Modified);
        self.push(time, None, Some(change), payload(change), has_new_terms.then(|| payload(StateChange::Started)));
        self.common().changed.notify_one();
    }

    /// Tells the receiver if updates were lost after they were queued. RFC 8639 has one way to tell of a gap.
    pub fn announce_losses(&self) {
        let is_active = self.delivery.progress.lock().state == DeliveryState::Active;
        if self.delivery.outbox.take_loss(self.subscription.header.id) && is_active {
            self.announce(StateChange::Suspended(Reason::InsufficientResources));
            self.announce(StateChange::Resumed);
        }
    }

    pub fn count(&self, add: impl Fn(&mut Counts)) {
        add(&mut self.delivery.progress.lock().counts);
        add(&mut self.common().totals.lock());
    }

    fn push(
        &self,
        time: Timestamp,
        device: Option<Arc<str>>,
        change: Option<StateChange>,
        payload: Payload,
        start_notification: Option<Payload>,
    ) {
        let header = self.subscription.header.clone();
        self.delivery.outbox.push(Message { sequence: 0, header, time, device, change, payload }, start_notification);
    }
}
