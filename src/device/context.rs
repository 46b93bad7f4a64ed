//! What a device gets from the broker that it is in.

use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Capabilities, Device};
use crate::base::metrics::Metrics;
use crate::base::pacer::Pacer;
use crate::base::time::{Clock, Timestamp};

/// What the devices of one broker share.
pub(crate) struct DeviceContext {
    pub(super) clock: Clock,
    pub(super) metrics: Arc<Metrics>,
    pub(super) on_event: EventCallback,
    pub(super) device_count: AtomicUsize,
    /// When any router last reported a change, in nanoseconds.
    last_change: AtomicI64,
    /// Notified when a device has chosen another source for a common metric.
    pub sources_changed: Notify,
    /// The pace of each [`StartStage`].
    pacers: [Pacer; 2],
    /// The capabilities of the routers, each once, since a release lists a thousand modules.
    capabilities: Mutex<Vec<Weak<Capabilities>>>,
}

/// The steps of a router's start that are spread out over time.
#[derive(Clone, Copy)]
pub(crate) enum StartStage {
    Connection,
    FirstSync,
}

/// The time between the starts of two routers, unless the fleet would then take longer than [`LONGEST_START`].
const START_INTERVAL: Duration = Duration::from_millis(10);
const LONGEST_START: Duration = Duration::from_secs(5);

/// Changes come in bursts, so a further one is expected for this long after each.
const BURST_PAUSE: Duration = Duration::from_millis(40);

type EventCallback = Box<dyn Fn(DeviceEvent, &str) + Send + Sync>;

/// A change in a device's state that the event stream reports.
#[derive(Clone, Copy)]
pub(crate) enum DeviceEvent {
    Lost,
    Back,
}

impl DeviceContext {
    /// Makes the context. `on_event` is called with each event and the name of its device.
    pub fn new(
        clock: Clock,
        metrics: Arc<Metrics>,
        on_event: impl Fn(DeviceEvent, &str) + Send + Sync + 'static,
    ) -> Arc<Self> {
        let on_event = Box::new(on_event);
        Arc::new(Self {
            clock,
            metrics,
            on_event,
            device_count: 0.into(),
            last_change: 0.into(),
            sources_changed: Notify::new(),
            pacers: Default::default(),
            capabilities: Mutex::default(),
        })
    }

    pub(super) async fn await_turn(&self, stage: StartStage) {
        let count = u32::try_from(self.device_count.load(Ordering::Relaxed)).unwrap_or(u32::MAX);
        self.pacers[stage as usize].turn(START_INTERVAL.min(LONGEST_START / count.max(1))).await;
    }

    pub(super) fn note_change(&self, now: Timestamp) {
        self.last_change.store(now.nanoseconds(), Ordering::Relaxed);
    }

    /// Returns whether some router has just reported a change.
    pub(super) fn expects_changes(&self, now: Timestamp) -> bool {
        now.since(Timestamp::from_nanoseconds(self.last_change.load(Ordering::Relaxed))) < BURST_PAUSE
    }

    pub(super) fn shared(&self, capabilities: Arc<Capabilities>) -> Arc<Capabilities> {
        let mut all = self.capabilities.lock();
        all.retain(|known| known.strong_count() > 0);
        all.iter().filter_map(Weak::upgrade).find(|known| *known == capabilities).unwrap_or_else(|| {
            all.push(Arc::downgrade(&capabilities));
            capabilities
        })
    }

    /// Gives this context to `devices`, which are all the broker's devices from now on.
    pub fn attach(self: &Arc<Self>, devices: &[Arc<Device>]) {
        self.device_count.store(devices.len(), Ordering::Relaxed);
        for device in devices {
            device.context.get_or_init(|| self.clone());
        }
    }
}
