//! Dynamic subscriptions: the operations of RFC 8639 section 2.4 and RFC 8641 section 4.4.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::RwLockReadGuard;

use super::Broker;
use crate::access::Principal;
use crate::base::offload::offload;
use crate::encode::Encoding;
use crate::fleet::{Plan, Strictness};
use crate::publisher::{DynamicSubscription, Subscriber, Subscription};
use crate::receiver::{Format, Standard, YangPush};
use crate::rpc::{Reason, RpcError};
use crate::running::Running;
use crate::subscription::{Parameters, Source, SubscriptionId, Target, Terms};

const MODULE: &str = "ietf-subscribed-notifications";
const ESTABLISH: &str = "establish-subscription";
const MODIFY: &str = "modify-subscription";

impl Broker {
    /// Establishes a subscription. With `uri_start`, its URI is that and its id, and it waits for
    /// [`Subscriber::activate`].
    pub async fn establish(
        self: &Arc<Self>,
        who: &Principal,
        parameters: Parameters,
        uri_start: Option<&str>,
    ) -> Result<Subscriber, RpcError> {
        self.establish_in(Arc::new(YangPush(Standard)), who, parameters, uri_start).await
    }

    /// Does what [`Self::establish`] does, for a subscriber who wants another format.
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
        self.publisher.establish(DynamicSubscription { owner: who, permit, plan, terms, encoding, format, uri_start })
    }

    /// Modifies a subscription, and returns warnings. A refused modification changes nothing.
    pub async fn modify(
        self: &Arc<Self>,
        who: &Principal,
        id: SubscriptionId,
        change: Parameters,
    ) -> Result<Vec<String>, RpcError> {
        self.authorize(who, MODULE, MODIFY)?;
        let subscription = self.dynamic(id, Some(who), Reason::NoSuchSubscription)?;
        let old = subscription.desired();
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
        self.dynamic(id, Some(who), Reason::NoSuchSubscription).map(|subscription| subscription.end_silently())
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
        if !subscription.desired().terms.trigger.can_sync() {
            let message = "only an on-change subscription with sync-on-start can be resynchronised";
            return Err(RpcError::new(Reason::OnChangeSyncUnsupported, message));
        }
        subscription.resync();
        Ok(())
    }

    /// Returns whether `who` has a live subscription with this id.
    pub fn owns(&self, who: &Principal, id: SubscriptionId) -> bool {
        self.dynamic(id, Some(who), Reason::NoSuchSubscription).is_ok()
    }

    /// Checks and compiles a subscription. Returns its plan, and a lock on the configuration that the plan is for.
    ///
    /// The first try compiles without the lock, so that a costly filter keeps no edit waiting, nor anybody behind that
    /// edit. Only if the configuration has changed meanwhile is the filter compiled again, under the lock.
    async fn check(
        self: &Arc<Self>,
        who: &Principal,
        operation: &str,
        target: Target,
        terms: Terms,
        encoding: Encoding,
    ) -> Result<(Plan, RwLockReadGuard<'_, Running>), RpcError> {
        terms.check(self.now())?;
        let turn = Arc::new(self.quota(who).requests.take().await);
        let prepare = |running: &Running| {
            let (rights, fleet, turn) = (self.authorize(who, MODULE, operation)?, self.fleet(), turn.clone());
            let target = self.with_named_filter(&running.parsed, target.clone(), &rights)?;
            let plan =
                move || (fleet.plan_for(target, Some(terms.trigger), encoding, &rights, Strictness::Refuse), turn).0;
            Ok::<_, RpcError>((self.config_generation.load(Ordering::Relaxed), offload(plan)))
        };
        let (config_generation, first_try) = prepare(&*self.running.read().await)?;
        let (mut plan, running) = (first_try.await?, self.running.read().await);
        if config_generation != self.config_generation.load(Ordering::Relaxed) {
            plan = prepare(&running)?.1.await?;
        }
        self.refresh_system_data(&plan).await;
        Ok((plan, running))
    }

    /// Finds a live dynamic subscription. To anyone but its `owner`, it does not exist.
    fn dynamic(
        &self,
        id: SubscriptionId,
        owner: Option<&Principal>,
        reason: Reason,
    ) -> Result<Arc<Subscription>, RpcError> {
        let found = self.publisher.subscription(id).filter(|subscription| subscription.desired().end.is_none());
        match found.map(|found| (found.owner.clone(), found)) {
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
