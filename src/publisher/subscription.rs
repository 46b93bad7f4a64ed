//! The subscriptions and receivers that there are, and the start of the tasks that serve them.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde_json::Value as Json;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::access::Principal;
use super::common::Common;
use super::sender::NotificationSender;
use super::events::EventTask;
use super::format::Format;
use super::outbox::Outbox;
use super::plan::Plan;
use super::receiver::Receiver;
use super::runner::SubscriptionTask;
use super::status::{DeliveryState, Progress, SubscriptionStatus};
use crate::base::time::Timestamp;
use crate::rpc::Reason;
use crate::subscription::{Header, Source, SubscriptionId, Terms};

/// What the runners of a subscription are to do. Only the latest counts, so orders need no queue.
#[derive(Clone)]
pub(crate) struct DesiredState {
    pub plan: Arc<Plan>,
    pub terms: Terms,
    pub deliveries: Vec<Arc<Delivery>>,
    pub resyncs: u64,
    /// Why the subscription is terminated, once it is.
    pub end: Option<Reason>,
}

impl DesiredState {
    pub fn reason_to_end(&self, delivery: &Arc<Delivery>) -> Option<Reason> {
        let is_removed = !self.deliveries.iter().any(|other| Arc::ptr_eq(other, delivery));
        self.end.or(is_removed.then_some(Reason::NoSuchSubscription))
    }

    pub fn is_live(&self) -> bool {
        self.end.is_none()
            && self.deliveries.iter().all(|delivery| delivery.progress.lock().state != DeliveryState::Concluded)
    }
}

/// One receiver of a subscription.
pub(crate) struct Delivery {
    pub receiver: String,
    pub outbox: Arc<Outbox>,
    pub format: Arc<dyn Format>,
    pub progress: Mutex<Progress>,
    /// Cancelled once its last notification is in the outbox.
    pub finished: CancellationToken,
}

impl Delivery {
    pub fn new(receiver: String, outbox: Arc<Outbox>, format: Arc<dyn Format>) -> Arc<Self> {
        Self { receiver, outbox, format, progress: Mutex::default(), finished: CancellationToken::new() }.into()
    }
}

pub(crate) struct Subscription {
    pub header: Arc<Header>,
    /// Who established a dynamic subscription.
    pub owner: Option<Principal>,
    pub desired: watch::Sender<DesiredState>,
    pub first_record: OnceLock<Timestamp>,
    pub common: Arc<Common>,
}

impl Subscription {
    pub fn new(
        header: Header,
        owner: Option<Principal>,
        plan: Plan,
        terms: Terms,
        deliveries: Vec<Arc<Delivery>>,
        common: Arc<Common>,
    ) -> Arc<Self> {
        let desired = watch::Sender::new(DesiredState { plan: plan.into(), terms, deliveries, resyncs: 0, end: None });
        Self { header: header.into(), owner, desired, first_record: OnceLock::new(), common }.into()
    }

    pub fn change(&self, change: impl FnOnce(&mut DesiredState)) {
        self.desired.send_modify(change);
        self.common.changed.notify_one();
    }

    pub fn end(&self, reason: Reason) {
        self.change(|desired| desired.end = desired.end.or(Some(reason)));
    }

    /// Any change after this call reaches the receiver, once the future runs. That ends with the last notification.
    pub fn serve(self: &Arc<Self>, delivery: Arc<Delivery>) -> BoxFuture<'static, ()> {
        let finished = delivery.finished.clone().drop_guard();
        let sender = NotificationSender::new(self.clone(), delivery);
        let run = match sender.desired.plan.target.source {
            Source::Stream => EventTask::start(sender).run().boxed(),
            _ => SubscriptionTask::start(sender).run().boxed(),
        };
        run.map(|()| drop(finished)).boxed()
    }

    /// Serves a receiver as soon as it is first reached, and all in `after` have finished.
    pub async fn serve_when_reached(self: Arc<Self>, delivery: Arc<Delivery>, after: Vec<CancellationToken>) {
        let (mut queue_state, mut desired) = (delivery.outbox.queue_state(), self.desired.subscribe());
        futures_util::future::join_all(after.iter().map(CancellationToken::cancelled)).await;
        let is_reached = tokio::select! {
            biased;
            _ = desired.wait_for(|desired| desired.reason_to_end(&delivery).is_some()) => false,
            _ = queue_state.wait_for(|queue_state| queue_state.peers > 0) => true,
        };
        if is_reached { self.serve(delivery).await } else { delivery.finished.cancel() }
    }

    /// A row for each receiver.
    pub fn status(&self) -> Vec<SubscriptionStatus> {
        let desired = self.desired.borrow().clone();
        let row = |delivery: &Arc<Delivery>| SubscriptionStatus {
            id: self.header.id,
            name: self.header.name.clone(),
            filter: desired.plan.target.to_string(),
            trigger: desired.terms.trigger.to_string(),
            device_count: desired.plan.feeds.len(),
            receiver: delivery.receiver.clone(),
            progress: delivery.progress.lock().clone(),
        };
        desired.deliveries.iter().map(row).collect()
    }
}

/// A configured receiver, and the entry that it was made from.
pub(crate) struct ConfiguredReceiver {
    pub entry: Json,
    pub receiver: Arc<Receiver>,
}

#[derive(Default)]
pub(crate) struct Registry {
    pub subscriptions: BTreeMap<SubscriptionId, Arc<Subscription>>,
    /// The configured subscriptions that cannot run, each with a row for each receiver.
    pub invalid: BTreeMap<SubscriptionId, Vec<SubscriptionStatus>>,
    pub receivers: BTreeMap<String, ConfiguredReceiver>,
    /// Deliveries that have been told to end, and may not have yet.
    pub ending: Vec<(SubscriptionId, Arc<Delivery>)>,
    pub dynamic_count: usize,
    pub last_dynamic_id: SubscriptionId,
    /// A member of a cluster hears of the configuration and of devices before it runs.
    pub awaits_start: bool,
    pub is_stopping: bool,
}
