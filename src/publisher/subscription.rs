//! One subscription: what it is to send, and to whom.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::status::{DeliveryState, Progress, SubscriptionStatus};
use crate::access::Principal;
use crate::base::time::Timestamp;
use crate::fleet::Plan;
use crate::receiver::{Format, Outbox};
use crate::rpc::Reason;
use crate::subscription::{Header, Terms};

pub(crate) struct Subscription {
    pub header: Arc<Header>,
    /// The user who established a dynamic subscription. `None` for a configured one.
    pub owner: Option<Principal>,
    pub(super) desired: watch::Sender<DesiredState>,
    /// When the first of its tasks started. All its receivers count their periods from then.
    pub(super) first_record: OnceLock<Timestamp>,
    pub(super) changed: Arc<Notify>,
}

/// What the tasks of a subscription are to do. Only the latest state counts, so changes need no queue.
#[derive(Clone)]
pub(crate) struct DesiredState {
    pub plan: Arc<Plan>,
    pub terms: Terms,
    pub deliveries: Vec<Arc<Delivery>>,
    /// The number of times that a resync was asked for.
    pub resyncs: u64,
    /// Why the subscription is terminated, once it is.
    pub end: Option<Reason>,
}

impl DesiredState {
    pub(super) fn new(plan: Plan, terms: Terms, deliveries: Vec<Arc<Delivery>>) -> Self {
        Self { plan: plan.into(), terms, deliveries, resyncs: 0, end: None }
    }

    /// Returns why `delivery` is to end, which it also does when its receiver is taken off the subscription.
    pub(super) fn reason_to_end(&self, delivery: &Arc<Delivery>) -> Option<Reason> {
        let is_removed = !self.deliveries.iter().any(|other| Arc::ptr_eq(other, delivery));
        self.end.or(is_removed.then_some(Reason::NoSuchSubscription))
    }

    pub fn is_live(&self) -> bool {
        self.end.is_none()
            && self.deliveries.iter().all(|delivery| delivery.progress.lock().state != DeliveryState::Concluded)
    }
}

/// A subscription's way to one of its receivers. Each has a task of its own.
pub(crate) struct Delivery {
    pub receiver: String,
    pub progress: Mutex<Progress>,
    pub(super) outbox: Arc<Outbox>,
    pub(super) format: Arc<dyn Format>,
    /// Cancelled once the last notification is in the outbox.
    pub(super) finished: CancellationToken,
}

impl Delivery {
    pub(super) fn new(receiver: String, outbox: Arc<Outbox>, format: Arc<dyn Format>) -> Arc<Self> {
        Self { receiver, outbox, format, progress: Mutex::default(), finished: CancellationToken::new() }.into()
    }
}

impl Subscription {
    pub(super) fn new(
        header: Header,
        owner: Option<Principal>,
        desired: DesiredState,
        changed: Arc<Notify>,
    ) -> Arc<Self> {
        let desired = watch::Sender::new(desired);
        Self { header: header.into(), owner, desired, first_record: OnceLock::new(), changed }.into()
    }

    pub fn desired(&self) -> DesiredState {
        self.desired.borrow().clone()
    }

    pub fn change(&self, change: impl FnOnce(&mut DesiredState)) {
        self.desired.send_modify(change);
        self.changed.notify_one();
    }

    /// Has all data sent again, if the subscription is on-change and allows that.
    pub fn resync(&self) {
        self.desired.send_modify(|desired| desired.resyncs += 1);
    }

    /// Terminates the subscription, and tells its receivers why.
    pub fn end(&self, reason: Reason) {
        self.change(|desired| desired.end = desired.end.or(Some(reason)));
    }

    /// Ends the subscription and drops what is queued, for a subscriber who wants nothing more.
    pub fn end_silently(&self) {
        for delivery in &self.desired.borrow().deliveries {
            delivery.outbox.abandon();
        }
        self.end(Reason::NoSuchSubscription);
    }

    /// Returns a row of the status for each receiver.
    pub fn status(&self) -> Vec<SubscriptionStatus> {
        let DesiredState { plan, terms, deliveries, .. } = self.desired();
        let row = |delivery: &Arc<Delivery>| SubscriptionStatus {
            id: self.header.id,
            name: self.header.name.clone(),
            filter: plan.target.to_string(),
            trigger: terms.trigger.to_string(),
            device_count: plan.feeds.len(),
            receiver: delivery.receiver.clone(),
            progress: delivery.progress.lock().clone(),
        };
        deliveries.iter().map(row).collect()
    }
}
