//! What the broker reports about itself. `tagpush status` and `/metrics` both show this, so they cannot disagree.

use super::cluster::ClusterStatus;
use super::outbox::Backlog;
use super::upstream::RouterStatus;
use crate::base::time::Timestamp;
use crate::subscription::SubscriptionId;

#[derive(Debug)]
pub(crate) struct Status {
    pub time: Timestamp,
    pub devices: Vec<DeviceStatus>,
    pub subscriptions: Vec<SubscriptionStatus>,
    pub receivers: Vec<ReceiverStatus>,
    /// Of all subscriptions there have been.
    pub totals: Counts,
    /// Messages from senders that are no configured device.
    pub strays: u64,
    pub memory: Memory,
    pub cluster: Option<ClusterStatus>,
}

/// In bytes.
#[derive(Debug)]
pub(crate) struct Memory {
    pub resident: usize,
    pub limit: usize,
    pub is_short: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Fault {
    pub time: Timestamp,
    pub message: String,
}

impl Fault {
    pub fn now(message: &str) -> Self {
        Self { time: Timestamp::now(), message: message.to_owned() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum DeviceState {
    #[default]
    Starting,
    Up,
    /// A router is connected, and nothing is wanted of it.
    Idle,
    /// The source fails, and its last good data is kept.
    Stale,
    /// The source fails, and there is no data.
    Down,
}

impl DeviceState {
    pub fn is_up(self) -> bool {
        matches!(self, Self::Up | Self::Idle)
    }

    pub(super) fn is_failing(self) -> bool {
        matches!(self, Self::Stale | Self::Down)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Up => "up",
            Self::Idle => "idle",
            Self::Stale => "stale",
            Self::Down => "down",
        }
    }
}

#[derive(Debug)]
pub(crate) struct DeviceStatus {
    pub name: String,
    pub source: &'static str,
    pub state: DeviceState,
    pub last_update: Option<Timestamp>,
    pub reads: u64,
    pub leaves: u64,
    pub errors: u64,
    pub rejected_values: u64,
    pub encodings: u64,
    pub skipped_modules: Vec<String>,
    pub router: Option<RouterStatus>,
    pub last_error: Option<Fault>,
}

/// A subscription as one of its receivers gets it.
#[derive(Clone, Debug)]
pub(crate) struct SubscriptionStatus {
    pub id: SubscriptionId,
    /// None for a dynamic subscription.
    pub name: Option<String>,
    pub filter: String,
    pub trigger: String,
    pub device_count: usize,
    /// A configured receiver's name, or who made a dynamic subscription.
    pub receiver: String,
    pub progress: Progress,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum DeliveryState {
    /// The receiver has not been reached yet.
    #[default]
    Connecting,
    Active,
    Suspended,
    Concluded,
    /// It is configured, but cannot run.
    Invalid,
}

impl DeliveryState {
    pub const ALL: [Self; 5] = [Self::Connecting, Self::Active, Self::Suspended, Self::Concluded, Self::Invalid];

    pub fn name(self) -> &'static str {
        match self {
            Self::Connecting => "connecting",
            Self::Active => "active",
            Self::Suspended => "suspended",
            Self::Concluded => "concluded",
            Self::Invalid => "invalid",
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Progress {
    pub state: DeliveryState,
    pub counts: Counts,
    pub last_update: Option<Timestamp>,
    pub last_error: Option<Fault>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    pub updates: u64,
    pub bytes: u64,
    pub incomplete_updates: u64,
    pub suspensions: u64,
    /// Periodic updates and events that were due and not made. They are counted when the gap ends.
    pub skipped: u64,
    /// Events that a filter or an access rule kept back.
    pub excluded: u64,
}

#[derive(Debug)]
pub(crate) struct ReceiverStatus {
    pub name: String,
    pub protocol: &'static str,
    pub address: String,
    pub is_connected: bool,
    pub connections: u64,
    pub failures: u64,
    /// Messages that it refused for good, or that were damaged in its spool.
    pub dropped: u64,
    pub backlog: Backlog,
    pub spool: Option<SpoolStatus>,
    pub last_acknowledgement: Option<Timestamp>,
    pub last_error: Option<Fault>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SpoolStatus {
    pub limit: u64,
    pub bytes: u64,
    /// Those that are not acknowledged yet.
    pub messages: u64,
    /// False while messages pass it by, since it cannot be written.
    pub is_working: bool,
}
