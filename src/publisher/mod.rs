//! The subscriptions and receivers that exist, and the tasks that serve them. It is the publisher of RFC 8639.
//!
//! Who may subscribe to what is decided before a subscription gets here.

mod configured;
mod cursor;
mod dynamic;
mod event_log;
mod event_task;
mod jobs;
mod sender;
mod serve;
mod status;
mod subscription;
mod task;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde_json::Value as Json;
use tokio::sync::Notify;
use tokio_util::task::TaskTracker;

pub(crate) use self::configured::{CompiledSubscription, NewReceiver, WantedSubscription};
pub(crate) use self::dynamic::{DynamicSubscription, FIRST_DYNAMIC_ID, Subscriber};
pub(crate) use self::event_log::EventLog;
pub(crate) use self::status::{DeliveryState, SubscriptionStatus};
use self::subscription::Delivery;
pub(crate) use self::subscription::Subscription;
use crate::access::AccessControl;
use crate::base::limits::Limits;
use crate::base::metrics::Metrics;
use crate::base::time::Clock;
use crate::device::Device;
use crate::receiver::{QueuePool, Receiver};
use crate::rpc::Reason;
use crate::subscription::SubscriptionId;

/// Says for which devices this member of a cluster sends the updates of configured subscriptions.
pub(crate) trait Ownership: Send + Sync {
    /// Returns the name of this member.
    fn member(&self) -> &str;

    /// Returns `None` unless this member owns the device at this moment. The number is another after each interruption.
    fn ownership_epoch(&self, device: &str) -> Option<i64>;
}

pub(crate) struct Publisher {
    clock: Clock,
    limits: Arc<Limits>,
    metrics: Arc<Metrics>,
    access: Arc<AccessControl>,
    pub events: Arc<EventLog>,
    pub queues: Arc<QueuePool>,
    /// Which devices this member owns. It is set only in a cluster.
    ownership: OnceLock<Arc<dyn Ownership>>,
    registry: Mutex<Registry>,
    /// Notified when a subscription comes, goes or changes its state.
    changed: Arc<Notify>,
    subscription_tasks: TaskTracker,
    export_tasks: TaskTracker,
}

#[derive(Default)]
struct Registry {
    subscriptions: BTreeMap<SubscriptionId, Arc<Subscription>>,
    /// The configured subscriptions that cannot run, each with a row of the status for each of its receivers.
    invalid: BTreeMap<SubscriptionId, Vec<SubscriptionStatus>>,
    receivers: BTreeMap<String, ConfiguredReceiver>,
    /// The deliveries that have been told to end, and may not have ended yet.
    ending: Vec<(SubscriptionId, Arc<Delivery>)>,
    dynamic_count: usize,
    last_dynamic_id: SubscriptionId,
    /// Whether configured subscriptions wait. A cluster member gets its configuration and devices before it starts.
    awaits_start: bool,
    is_stopping: bool,
}

/// A receiver, and the entry of the configuration that it was made from.
struct ConfiguredReceiver {
    entry: Json,
    receiver: Arc<Receiver>,
}

impl Publisher {
    /// Makes a publisher. `changed` is notified whenever the state of the subscriptions changes, apart from their
    /// counters.
    pub fn new(
        clock: Clock,
        limits: Arc<Limits>,
        metrics: Arc<Metrics>,
        access: Arc<AccessControl>,
        events: Arc<EventLog>,
        changed: Arc<Notify>,
    ) -> Arc<Self> {
        Arc::new(Self {
            queues: QueuePool::new(limits.clone(), metrics.clone(), clock.clone()),
            clock,
            limits,
            metrics,
            access,
            events,
            ownership: OnceLock::new(),
            registry: Mutex::default(),
            changed,
            subscription_tasks: TaskTracker::new(),
            export_tasks: TaskTracker::new(),
        })
    }

    /// Limits configured subscriptions to the devices that this member owns, and holds them until [`Self::allow_start`].
    pub fn join_cluster(&self, ownership: Arc<dyn Ownership>) {
        self.ownership.get_or_init(|| ownership);
        self.registry.lock().awaits_start = true;
    }

    pub fn allow_start(&self) {
        self.registry.lock().awaits_start = false;
    }

    /// Returns whether configured subscriptions send this device's updates from here, rather than from another member.
    pub fn owns(&self, device: &Device) -> bool {
        device.is_system() || self.ownership.get().is_none_or(|cluster| cluster.ownership_epoch(&device.name).is_some())
    }

    pub fn subscription(&self, id: SubscriptionId) -> Option<Arc<Subscription>> {
        self.registry.lock().subscriptions.get(&id).cloned()
    }

    pub fn subscriptions(&self) -> Vec<Arc<Subscription>> {
        self.registry.lock().subscriptions.values().cloned().collect()
    }

    /// Returns a row of the status for each receiver of each configured subscription that cannot run.
    pub fn invalid_subscriptions(&self) -> Vec<SubscriptionStatus> {
        self.registry.lock().invalid.values().flatten().cloned().collect()
    }

    pub fn receiver(&self, name: &str) -> Option<Arc<Receiver>> {
        self.registry.lock().receivers.get(name).map(|configured| configured.receiver.clone())
    }

    pub fn receivers(&self) -> Vec<Arc<Receiver>> {
        self.registry.lock().receivers.values().map(|configured| configured.receiver.clone()).collect()
    }

    pub fn is_stopping(&self) -> bool {
        self.registry.lock().is_stopping
    }

    /// Terminates every subscription, closes each queue behind its last notification, and waits for the exporters.
    pub async fn stop(&self) {
        self.registry.lock().is_stopping = true;
        for subscription in self.subscriptions() {
            subscription.end(Reason::NoSuchSubscription);
        }
        self.subscription_tasks.close();
        self.subscription_tasks.wait().await;
        for receiver in self.receivers() {
            receiver.intake.close();
        }
        self.export_tasks.close();
        self.export_tasks.wait().await;
    }
}
