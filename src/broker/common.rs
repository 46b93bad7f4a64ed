//! What the broker shares with its tasks and its devices.

use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use parking_lot::Mutex;
use serde_json::Value as Json;
use tokio::sync::Notify;

use super::access::{Policy, Principal, Quota, Rights};
use super::cluster::Cluster;
use super::device::Device;
use super::events::EventLog;
use super::status::Counts;
use crate::base::time::Timestamp;

/// Where the broker gets the time from.
#[derive(Clone)]
pub(crate) struct Clock(Arc<dyn Fn() -> Timestamp + Send + Sync>);

impl Clock {
    pub fn new(now: impl Fn() -> Timestamp + Send + Sync + 'static) -> Self {
        Self(Arc::new(now))
    }

    pub(super) fn now(&self) -> Timestamp {
        self.0()
    }
}

/// The counters of NACM.
#[derive(Clone, Copy, Default)]
pub(super) struct Denials {
    pub operations: u32,
    pub writes: u32,
    pub notifications: u32,
}

pub(super) struct Common {
    pub clock: Clock,
    pub events: EventLog,
    pub policy: Mutex<Arc<Policy>>,
    pub denials: Mutex<Denials>,
    /// Of all subscriptions there have been.
    pub totals: Mutex<Counts>,
    /// Messages from senders that are no configured device.
    pub strays: AtomicU64,
    pub device_count: AtomicUsize,
    /// By the name of their user. Configured subscriptions share that of nobody.
    quotas: Mutex<HashMap<Option<String>, Arc<Quota>>>,
    /// Told of each change to the broker's own data, but for its counters.
    pub changed: Notify,
    pub cluster: OnceLock<Arc<dyn Cluster>>,
}

impl Common {
    pub fn new(clock: Clock, events: EventLog) -> Self {
        let (policy, denials, totals, strays, device_count, quotas, changed, cluster) = Default::default();
        Self { clock, events, policy, denials, totals, strays, device_count, quotas, changed, cluster }
    }

    /// False if another member of the cluster does.
    pub fn sends_for(&self, device: &Device) -> bool {
        device.is_system() || self.cluster.get().is_none_or(|cluster| cluster.ownership_epoch(&device.name).is_some())
    }

    pub fn rights(&self, who: &Principal) -> Rights {
        Rights::new(who, self.policy.lock().clone())
    }

    pub fn quota(&self, who: Option<&Principal>) -> Arc<Quota> {
        self.quotas.lock().entry(who.map(|who| who.name().unwrap_or_default().into())).or_default().clone()
    }

    pub fn deny(&self, counter: impl FnOnce(&mut Denials) -> &mut u32) {
        let mut denials = self.denials.lock();
        let counter = counter(&mut denials);
        *counter = counter.wrapping_add(1);
    }

    /// Puts the notification `module:name` in the event stream.
    pub fn record(&self, name: &'static str, fields: Json) {
        self.events.add(self.clock.now(), name, fields);
        self.changed.notify_one();
    }
}
