//! The operations that every front end calls. Each rule about subscriptions lives here or above, never in a protocol.

mod access;
mod aggregate;
mod catalog;
mod device;
mod feed;
mod lookup;
mod model;
mod outbox;
mod receiver;
mod runner;
mod running;
mod status;
mod tagging;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::sync::{RwLock, Semaphore, watch};
use tokio_util::task::TaskTracker;
use tracing::info;

pub(crate) use self::access::{AccessError, Admin, Password, Principal, Role, User, Users};
pub(crate) use self::aggregate::{Aggregate, Definition, Function, GroupBy};
pub(crate) use self::catalog::{Catalog, Plan, Target};
pub(crate) use self::device::Device;
pub(crate) use self::lookup::TaggedNode;
pub(crate) use self::model::{Model, ModelError};
pub(crate) use self::outbox::{Message, Outbox};
pub(crate) use self::receiver::Receiver;
use self::runner::{Delivery, Orders, Runner, Shared};
pub(crate) use self::running::Running;
pub(crate) use self::status::{Counts, DeliveryState, DeviceState, Fault, Status, SubscriptionStatus};
pub(crate) use self::tagging::ChangeError;
use crate::encode::Encoding;
use crate::selection::Filter;
use crate::subscription::{Header, Origin, Reason, Refusal, SubscriptionId, Terms, Trigger};
use crate::text::quoted;
use crate::time::Timestamp;

const MAX_DYNAMIC_SUBSCRIPTIONS: usize = 16_384;
const DYNAMIC_QUEUE_BYTES: usize = 8 << 20;
/// RFC 8639 section 6 leaves the lower half of the ids to configured subscriptions.
const FIRST_DYNAMIC_ID: SubscriptionId = 1 << 31;

/// Where the broker gets the time from.
#[derive(Clone)]
pub(crate) struct Clock(Arc<dyn Fn() -> Timestamp + Send + Sync>);

impl Clock {
    pub fn new(now: impl Fn() -> Timestamp + Send + Sync + 'static) -> Self {
        Self(Arc::new(now))
    }

    fn now(&self) -> Timestamp {
        self.0()
    }
}

/// Runs work that may take long, away from the threads that serve connections.
pub(crate) async fn offload<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this task.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// A request for a dynamic subscription.
pub(crate) struct Request {
    /// An identity of ietf-datastores. None means operational.
    pub datastore: Option<String>,
    pub target: Target,
    pub terms: Terms,
    pub encoding: Encoding,
}

/// What `modify-subscription` may change. What is not given stays.
#[derive(Default)]
pub(crate) struct Modification {
    pub filter: Option<Filter>,
    pub trigger: Option<Trigger>,
    pub stop_time: Option<Timestamp>,
}

/// A subscription of the settings file, checked and compiled.
pub(crate) struct Configured {
    pub name: String,
    pub plan: Plan,
    pub terms: Terms,
    pub encoding: Encoding,
    pub receivers: Vec<Arc<Receiver>>,
}

/// The subscriber's end of a dynamic subscription, which ends when this is dropped.
pub(crate) struct Subscriber {
    pub id: SubscriptionId,
    pub warnings: Vec<String>,
    subscription: Arc<Subscription>,
}

impl Subscriber {
    /// The next notification, or none once the subscription has ended.
    pub async fn next(&self) -> Option<Message> {
        let outbox = &self.subscription.deliveries.first()?.outbox;
        outbox.next_after(0).await.inspect(|message| outbox.acknowledge(message.sequence))
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.subscription.end_silently();
    }
}

struct Subscription {
    shared: Arc<Shared>,
    /// Who established a dynamic subscription.
    owner: Option<Principal>,
    deliveries: Vec<Arc<Delivery>>,
}

impl Subscription {
    fn end(&self) {
        self.shared.orders.send_modify(|orders| orders.end = Some(Reason::NoSuchSubscription));
    }

    fn end_silently(&self) {
        self.deliveries.iter().for_each(|delivery| delivery.outbox.abandon());
        self.end();
    }
}

pub(crate) struct Broker {
    pub users: Users,
    catalog: Arc<Catalog>,
    /// Held for reading from compiling a filter until its subscription has it, so that none misses a change of tags.
    running: Arc<RwLock<Running>>,
    receivers: Vec<Arc<Receiver>>,
    clock: Clock,
    registry: Mutex<Registry>,
    totals: Arc<Mutex<Counts>>,
    runners: TaskTracker,
    /// Bounds the memory and the cores that requests can take at once.
    compilations: Arc<Semaphore>,
}

struct Registry {
    subscriptions: BTreeMap<SubscriptionId, Arc<Subscription>>,
    configured_count: usize,
    last_dynamic_id: SubscriptionId,
    is_stopping: bool,
}

impl Registry {
    fn new_dynamic_id(&mut self) -> Result<SubscriptionId, Refusal> {
        if self.is_stopping {
            return Err(Refusal::new(Reason::InsufficientResources, "the broker is stopping"));
        }
        if self.subscriptions.len() - self.configured_count >= MAX_DYNAMIC_SUBSCRIPTIONS {
            let message =
                format!("there are already {MAX_DYNAMIC_SUBSCRIPTIONS} dynamic subscriptions, which is the limit");
            return Err(Refusal::new(Reason::InsufficientResources, message));
        }
        loop {
            self.last_dynamic_id = self.last_dynamic_id.wrapping_add(1).max(FIRST_DYNAMIC_ID);
            if !self.subscriptions.contains_key(&self.last_dynamic_id) {
                return Ok(self.last_dynamic_id);
            }
        }
    }
}

impl Broker {
    pub fn new(
        catalog: Catalog,
        running: Running,
        receivers: Vec<Arc<Receiver>>,
        users: Vec<User>,
        clock: Clock,
    ) -> Arc<Self> {
        let registry =
            Registry { subscriptions: BTreeMap::new(), configured_count: 0, last_dynamic_id: 0, is_stopping: false };
        Arc::new(Self {
            users: Users::new(users),
            catalog: catalog.into(),
            running: Arc::new(running.into()),
            receivers,
            clock,
            registry: registry.into(),
            totals: Arc::default(),
            runners: TaskTracker::new(),
            compilations: Arc::new(Semaphore::new(2)),
        })
    }

    /// Keeps the aggregates up to date. Never returns.
    pub async fn run_aggregates(self: Arc<Self>) {
        futures_util::future::join_all(
            self.catalog.aggregates.iter().map(|aggregate| aggregate.clone().run(self.clock.clone())),
        )
        .await;
    }

    /// Starts a configured subscription, for each receiver as soon as it is first reached. Ids count from 1.
    pub fn configure(&self, configured: Configured) {
        let mut registry = self.registry.lock();
        registry.configured_count += 1;
        let Configured { name, plan, terms, encoding, receivers } = configured;
        let header =
            Header { id: registry.configured_count as u32, origin: Origin::Configured, name: Some(name), encoding };
        let outboxes = receivers.iter().map(|receiver| (receiver.name.clone(), receiver.outbox.clone()));
        let subscription = self.register(&mut registry, header, plan, terms, None, outboxes);
        for delivery in &subscription.deliveries {
            let (shared, delivery) = (subscription.shared.clone(), delivery.clone());
            self.runners.spawn(async move {
                let (mut outlook, mut orders) = (delivery.outbox.outlook(), shared.orders.subscribe());
                tokio::select! {
                    _ = outlook.wait_for(|outlook| outlook.peers > 0) => {}
                    _ = orders.wait_for(|orders| orders.end.is_some()) => return,
                }
                Runner::start(shared, delivery).run().await;
            });
        }
    }

    /// `address` says in the status where the request came from.
    pub async fn establish(
        self: &Arc<Self>,
        who: Principal,
        address: &str,
        request: Request,
    ) -> Result<Subscriber, Refusal> {
        let Request { datastore, target, terms, encoding } = request;
        let is_operational = |name: &String| name.strip_prefix("ietf-datastores:").unwrap_or(name) == "operational";
        if let Some(name) = datastore.filter(|name| !is_operational(name)) {
            let message = format!(
                "only the datastore \"ietf-datastores:operational\" can be subscribed to, not {}",
                quoted(&name)
            );
            return Err(Refusal::new(Reason::DatastoreNotSubscribable, message));
        }
        let _tags_stay = self.running.read().await;
        let plan = self.check(target, terms, encoding).await?;
        let warnings = plan.warnings.clone();
        let mut registry = self.registry.lock();
        let id = registry.new_dynamic_id()?;
        let receiver = who.name.as_ref().map_or_else(|| address.to_owned(), |name| format!("{name}@{address}"));
        info!(subscription = id, %receiver, filter = %quoted(&plan.target.filter.to_string()), "established");
        let header = Header { id, origin: Origin::Dynamic, name: None, encoding };
        let outbox = Arc::new(Outbox::new(DYNAMIC_QUEUE_BYTES));
        let subscription = self.register(&mut registry, header, plan, terms, Some(who), [(receiver, outbox.clone())]);
        let (runner, broker) =
            (Runner::start(subscription.shared.clone(), subscription.deliveries[0].clone()), self.clone());
        self.runners.spawn(async move {
            runner.run().await;
            broker.registry.lock().subscriptions.remove(&id);
            outbox.close();
        });
        Ok(Subscriber { id, warnings, subscription })
    }

    /// Returns warnings. A refused modification changes nothing.
    pub async fn modify(
        &self,
        who: &Principal,
        id: SubscriptionId,
        change: Modification,
    ) -> Result<Vec<String>, Refusal> {
        let subscription = self.dynamic(id, Some(who), Reason::NoSuchSubscription)?;
        let _tags_stay = self.running.read().await;
        let old = subscription.shared.orders.borrow().clone();
        let terms = Terms {
            trigger: change.trigger.map_or(old.terms.trigger, |new| old.terms.trigger.modified_to(new)),
            stop_time: change.stop_time.or(old.terms.stop_time),
        };
        let filter = change.filter.unwrap_or_else(|| old.plan.target.filter.clone());
        let target = Target { filter, devices: old.plan.target.devices.clone() };
        let plan = Arc::new(self.check(target, terms, subscription.shared.header.encoding).await?);
        subscription.shared.orders.send_modify(|orders| (orders.plan, orders.terms) = (plan.clone(), terms));
        Ok(plan.warnings.clone())
    }

    /// Ends the subscriber's own subscription. Nothing more is sent for it.
    pub fn delete(&self, who: &Principal, id: SubscriptionId) -> Result<(), Refusal> {
        self.dynamic(id, Some(who), Reason::NoSuchSubscription).map(|subscription| subscription.end_silently())
    }

    /// Ends anyone's dynamic subscription, and tells the subscriber.
    pub fn kill(&self, _: Admin, id: SubscriptionId) -> Result<(), Refusal> {
        self.dynamic(id, None, Reason::NoSuchSubscription).map(|subscription| subscription.end())
    }

    pub fn resync(&self, who: &Principal, id: SubscriptionId) -> Result<(), Refusal> {
        let orders = &self.dynamic(id, Some(who), Reason::NoSuchSubscriptionResync)?.shared.orders;
        if !orders.borrow().terms.trigger.can_sync() {
            let message = "only an on-change subscription with sync-on-start can be resynchronised";
            return Err(Refusal::new(Reason::OnChangeSyncUnsupported, message));
        }
        orders.send_modify(|orders| orders.resyncs += 1);
        Ok(())
    }

    /// Runs work on the catalog that may take long.
    pub async fn consult<T: Send + 'static>(&self, work: impl FnOnce(&Catalog) -> T + Send + 'static) -> T {
        let (catalog, turn) = (self.catalog.clone(), self.compilations.clone().acquire_owned().await);
        offload(move || (work(&catalog), turn).0).await
    }

    /// Whether every source has had its first try, and the broker is not stopping.
    pub fn is_ready(&self) -> bool {
        !self.registry.lock().is_stopping && self.catalog.devices.iter().all(|device| *device.has_started.borrow())
    }

    /// Waits until every source has had its first try.
    pub async fn devices_started(&self) {
        for device in &self.catalog.devices {
            device.started().await;
        }
    }

    pub fn status(&self) -> Status {
        let subscriptions: Vec<_> = self.registry.lock().subscriptions.values().cloned().collect();
        let rows = subscriptions.iter().flat_map(|subscription| {
            let (header, orders) = (&subscription.shared.header, subscription.shared.orders.borrow().clone());
            subscription.deliveries.iter().map(move |delivery| SubscriptionStatus {
                id: header.id,
                name: header.name.clone(),
                filter: orders.plan.target.filter.to_string(),
                trigger: orders.terms.trigger,
                device_count: orders.plan.feeds.len(),
                receiver: delivery.receiver.clone(),
                progress: delivery.progress.lock().clone(),
            })
        });
        Status {
            devices: self.catalog.devices.iter().map(|device| device.status()).collect(),
            subscriptions: rows.collect(),
            receivers: self.receivers.iter().map(|receiver| receiver.status()).collect(),
            totals: *self.totals.lock(),
            time: self.clock.now(),
        }
    }

    /// Terminates every subscription, and closes each outbox behind its last notification.
    pub async fn stop(&self) {
        {
            let mut registry = self.registry.lock();
            registry.is_stopping = true;
            registry.subscriptions.values().for_each(|subscription| subscription.end());
        }
        self.runners.close();
        self.runners.wait().await;
        self.receivers.iter().for_each(|receiver| receiver.outbox.close());
    }

    async fn check(&self, target: Target, terms: Terms, encoding: Encoding) -> Result<Plan, Refusal> {
        terms.trigger.check()?;
        if let Some(stop_time) = terms.stop_time.filter(|&stop_time| stop_time <= self.clock.now()) {
            return Err(Refusal::invalid(format!("the stop time {stop_time} is in the past")));
        }
        self.consult(move |catalog| catalog.plan(target, terms.trigger.is_on_change(), encoding)).await
    }

    fn register(
        &self,
        registry: &mut Registry,
        header: Header,
        plan: Plan,
        terms: Terms,
        owner: Option<Principal>,
        outboxes: impl IntoIterator<Item = (String, Arc<Outbox>)>,
    ) -> Arc<Subscription> {
        let id = header.id;
        let orders = watch::Sender::new(Orders { plan: plan.into(), terms, resyncs: 0, end: None });
        let shared = Shared {
            header,
            orders,
            first_record: OnceLock::new(),
            clock: self.clock.clone(),
            totals: self.totals.clone(),
        };
        let deliveries = outboxes
            .into_iter()
            .map(|(receiver, outbox)| Delivery { receiver, outbox, progress: Mutex::default() }.into());
        let subscription = Arc::new(Subscription { shared: shared.into(), owner, deliveries: deliveries.collect() });
        registry.subscriptions.insert(id, subscription.clone());
        subscription
    }

    /// A live dynamic subscription. To anyone but its `owner`, it does not exist.
    fn dynamic(
        &self,
        id: SubscriptionId,
        owner: Option<&Principal>,
        reason: Reason,
    ) -> Result<Arc<Subscription>, Refusal> {
        let found = self.registry.lock().subscriptions.get(&id).cloned();
        match found.filter(|subscription| subscription.shared.orders.borrow().end.is_none()) {
            Some(subscription) if subscription.owner.is_none() => Err(Refusal::new(
                reason,
                format!("subscription {id} is configured, and changes only with the settings file"),
            )),
            Some(subscription) if owner.is_none() || subscription.owner.as_ref() == owner => Ok(subscription),
            _ => Err(Refusal::new(reason, format!("there is no subscription {id}"))),
        }
    }
}

#[cfg(test)]
mod tests;
