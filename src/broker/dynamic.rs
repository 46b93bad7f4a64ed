//! Dynamic subscriptions: the operations of RFC 8639 section 2.4 and RFC 8641 section 4.4.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::FutureExt;
use tokio::sync::RwLockReadGuard;
use tracing::info;

use super::access::Principal;
use super::format::Format;
use super::outbox::{Message, Outbox, Reserve};
use super::plan::{Plan, Strictness};
use super::registry::{Delivery, Registry, Subscription};
use super::running::Running;
use super::yang_push::{Standard, YangPush};
use super::{Broker, offload};
use crate::base::limits::{SUBSCRIPTIONS, is_memory_short, lack_of_memory};
use crate::base::text::quoted;
use crate::base::time::Timestamp;
use crate::encode::Encoding;
use crate::rpc::{Reason, RpcError};
use crate::subscription::{Header, Origin, Parameters, Source, SubscriptionId, Target, Terms, Trigger};

const MODULE: &str = "ietf-subscribed-notifications";
const ESTABLISH: &str = "establish-subscription";
const MODIFY: &str = "modify-subscription";
const QUEUE_BYTES: usize = 8 << 20;
/// RFC 8639 section 6 leaves the lower half of the ids to configured subscriptions.
pub(super) const FIRST_DYNAMIC_ID: SubscriptionId = 1 << 31;

/// The subscriber's end of a dynamic subscription, which ends when this is dropped.
pub(crate) struct Subscriber {
    pub id: SubscriptionId,
    pub warnings: Vec<String>,
    /// Where a replay starts, if that is later than was asked.
    pub revised_replay_start: Option<Timestamp>,
    subscription: Arc<Subscription>,
    outbox: Arc<Outbox>,
}

impl Subscriber {
    /// The next notification, or none once the subscription has ended.
    pub async fn next(&self) -> Option<Message> {
        self.outbox.next_after(0).await.inspect(|message| self.outbox.acknowledge(message.sequence))
    }

    pub fn uri(&self) -> Option<&str> {
        self.subscription.header.uri.as_deref()
    }

    pub fn ended(&self) -> impl Future<Output = ()> + use<> {
        let outbox = self.outbox.clone();
        async move { outbox.closed().await }
    }

    /// Has all data sent again, if the subscription is on-change and allows that.
    pub fn resync(&self) {
        self.subscription.desired.send_modify(|desired| desired.resyncs += 1);
    }

    /// Starts a subscription that has a URI.
    pub fn activate(&self) {
        self.outbox.announce_new_peer();
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        end_silently(&self.subscription);
    }
}

fn end_silently(subscription: &Subscription) {
    subscription.desired.borrow().deliveries.iter().for_each(|delivery| delivery.outbox.abandon());
    subscription.end(Reason::NoSuchSubscription);
}

impl Registry {
    fn new_dynamic_id(&mut self) -> Result<SubscriptionId, RpcError> {
        if self.is_stopping {
            return Err(RpcError::new(Reason::InsufficientResources, "the broker is stopping"));
        }
        if self.dynamic_count >= SUBSCRIPTIONS.get() {
            return Err(RpcError::new(
                Reason::InsufficientResources,
                format!("the broker has reached {SUBSCRIPTIONS}"),
            ));
        }
        if is_memory_short() {
            return Err(RpcError::new(Reason::InsufficientResources, lack_of_memory()));
        }
        loop {
            self.last_dynamic_id = self.last_dynamic_id.wrapping_add(1).max(FIRST_DYNAMIC_ID);
            if !self.subscriptions.contains_key(&self.last_dynamic_id) {
                self.dynamic_count += 1;
                return Ok(self.last_dynamic_id);
            }
        }
    }
}

impl Broker {
    /// With `uri_start`, the subscription's URI is that and its id, and it waits for [`Subscriber::activate`].
    pub async fn establish(
        self: &Arc<Self>,
        who: &Principal,
        parameters: Parameters,
        uri_start: Option<&str>,
    ) -> Result<Subscriber, RpcError> {
        self.establish_in(Arc::new(YangPush(Standard)), who, parameters, uri_start).await
    }

    /// The same for a subscriber who wants another format.
    pub async fn establish_in(
        self: &Arc<Self>,
        format: Arc<dyn Format>,
        who: &Principal,
        parameters: Parameters,
        uri_start: Option<&str>,
    ) -> Result<Subscriber, RpcError> {
        self.authorize(who, MODULE, ESTABLISH)?;
        let permit = (!who.is_member).then(|| self.quota(who).subscriptions.take()).transpose();
        let permit = permit.map_err(|reason| RpcError::new(Reason::InsufficientResources, reason))?;
        let encoding = parameters.encoding.unwrap_or_default();
        let (target, terms) = parameters.complete()?;
        let (plan, _running) = self.check(who, ESTABLISH, target, terms, encoding).await?;
        let revised_replay_start = match (terms.trigger, self.common.events.span()) {
            (Trigger::Event { replay_start: Some(asked) }, log) => {
                Some(log.aged.unwrap_or(log.created)).filter(|&earliest| earliest > asked)
            }
            _ => None,
        };
        let mut registry = self.registry.lock();
        let id = registry.new_dynamic_id()?;
        info!(subscription = id, receiver = %who, filter = %quoted(&plan.target.to_string()), "established");
        let header = Header {
            id,
            origin: Origin::Dynamic,
            name: None,
            encoding,
            uri: uri_start.map(|start| format!("{start}{id}")),
        };
        let (warnings, outbox) = (plan.warnings.clone(), Arc::new(Outbox::new(QUEUE_BYTES, Reserve::None)));
        let delivery = Delivery::new(who.to_string(), outbox.clone(), format);
        let subscription =
            Subscription::new(header, Some(who.clone()), plan, terms, vec![delivery.clone()], self.common.clone());
        registry.subscriptions.insert(id, subscription.clone());
        self.common.changed.notify_one();
        let run = match uri_start {
            Some(_) => subscription.clone().serve_when_reached(delivery, Vec::new()).boxed(),
            None => subscription.serve(delivery),
        };
        let (broker, queue) = (self.clone(), outbox.clone());
        self.runners.spawn(run.map(move |()| {
            let mut registry = broker.registry.lock();
            registry.subscriptions.remove(&id);
            registry.dynamic_count -= 1;
            drop(permit);
            queue.close();
            broker.common.changed.notify_one();
        }));
        Ok(Subscriber { id, warnings, revised_replay_start, subscription, outbox })
    }

    /// Returns warnings. A refused modification changes nothing.
    pub async fn modify(
        self: &Arc<Self>,
        who: &Principal,
        id: SubscriptionId,
        change: Parameters,
    ) -> Result<Vec<String>, RpcError> {
        self.authorize(who, MODULE, MODIFY)?;
        let subscription = self.dynamic(id, Some(who), Reason::NoSuchSubscription)?;
        let old = subscription.desired.borrow().clone();
        let mut target = old.plan.target.clone();
        let is_of_datastore = change.trigger.is_some()
            || !change.devices.is_empty()
            || (change.source.is_none() && (change.filter.is_some() || change.filter_name.is_some()));
        if change.source.is_some_and(|source| source != target.source)
            || (is_of_datastore && target.source == Source::Stream)
        {
            return Err(RpcError::invalid("a subscription stays with its datastore or its stream"));
        }
        if change.filter.is_some() || change.filter_name.is_some() {
            (target.filter, target.filter_name) = (change.filter.unwrap_or(target.filter), change.filter_name);
        }
        if !change.devices.is_empty() {
            target.devices = change.devices;
        }
        let trigger = change.trigger.map_or(old.terms.trigger, |new| old.terms.trigger.modified_to(new));
        let terms = Terms { trigger, stop_time: change.stop_time.or(old.terms.stop_time) };
        let (plan, _running) = self.check(who, MODIFY, target, terms, subscription.header.encoding).await?;
        let plan = Arc::new(plan);
        subscription.change(|desired| (desired.plan, desired.terms) = (plan.clone(), terms));
        Ok(plan.warnings.clone())
    }

    /// Ends the subscriber's own subscription. Nothing more is sent for it.
    pub fn delete(&self, who: &Principal, id: SubscriptionId) -> Result<(), RpcError> {
        self.authorize(who, MODULE, "delete-subscription")?;
        self.dynamic(id, Some(who), Reason::NoSuchSubscription).map(|subscription| end_silently(&subscription))
    }

    /// Ends anyone's dynamic subscription, and tells the subscriber.
    pub fn kill(&self, who: &Principal, id: SubscriptionId) -> Result<(), RpcError> {
        self.authorize(who, MODULE, "kill-subscription")?;
        self.dynamic(id, None, Reason::NoSuchSubscription)
            .map(|subscription| subscription.end(Reason::NoSuchSubscription))
    }

    pub fn resync(&self, who: &Principal, id: SubscriptionId) -> Result<(), RpcError> {
        self.authorize(who, "ietf-yang-push", "resync-subscription")?;
        let subscription = self.dynamic(id, Some(who), Reason::NoSuchSubscriptionResync)?;
        if !subscription.desired.borrow().terms.trigger.can_sync() {
            let message = "only an on-change subscription with sync-on-start can be resynchronised";
            return Err(RpcError::new(Reason::OnChangeSyncUnsupported, message));
        }
        subscription.change(|desired| desired.resyncs += 1);
        Ok(())
    }

    /// Whether `who` has a live subscription with this id.
    pub fn owns(&self, who: &Principal, id: SubscriptionId) -> bool {
        self.dynamic(id, Some(who), Reason::NoSuchSubscription).is_ok()
    }

    /// A plan, with the configuration that it is for. That is held only for a second try, so that a filter which is
    /// costly to compile keeps no edit waiting, and nobody behind the edit.
    async fn check(
        self: &Arc<Self>,
        who: &Principal,
        operation: &str,
        target: Target,
        terms: Terms,
        encoding: Encoding,
    ) -> Result<(Plan, RwLockReadGuard<'_, Running>), RpcError> {
        terms.check(self.common.clock.now())?;
        let turn = Arc::new(self.quota(who).requests.take().await);
        let prepare = |running: &Running| {
            let (rights, fleet, turn) = (self.authorize(who, MODULE, operation)?, self.fleet(), turn.clone());
            let target = self.with_named_filter(&running.parsed, target.clone(), &rights)?;
            let plan =
                move || (fleet.plan_for(target, Some(terms.trigger), encoding, &rights, Strictness::Refuse), turn).0;
            Ok::<_, RpcError>((self.edition.load(Ordering::Relaxed), offload(plan)))
        };
        let (edition, first_try) = prepare(&*self.running.read().await)?;
        let (mut plan, running) = (first_try.await?, self.running.read().await);
        if edition != self.edition.load(Ordering::Relaxed) {
            plan = prepare(&running)?.1.await?;
        }
        self.freshen_own_data(&plan).await;
        Ok((plan, running))
    }

    pub(super) async fn freshen_own_data(self: &Arc<Self>, plan: &Plan) {
        if plan.feeds.iter().any(|feed| feed.device().is_system()) {
            let broker = self.clone();
            offload(move || broker.publish_own_data()).await;
        }
    }

    /// A live dynamic subscription. To anyone but its `owner`, it does not exist.
    fn dynamic(
        &self,
        id: SubscriptionId,
        owner: Option<&Principal>,
        reason: Reason,
    ) -> Result<Arc<Subscription>, RpcError> {
        let found = self.registry.lock().subscriptions.get(&id).cloned();
        match found
            .filter(|subscription| subscription.desired.borrow().end.is_none())
            .map(|found| (found.owner.clone(), found))
        {
            Some((None, _)) => Err(RpcError::new(
                reason,
                format!("subscription {id} is configured, and changes only with the configuration"),
            )),
            Some((Some(actual), subscription)) if owner.is_none_or(|owner| owner.is_same_as(&actual)) => {
                Ok(subscription)
            }
            _ => Err(RpcError::new(reason, format!("there is no subscription {id}"))),
        }
    }
}
