//! The state and the counters of a subscription, as the status shows them.

use crate::base::fault::Fault;
use crate::base::time::Timestamp;
use crate::subscription::SubscriptionId;

/// A subscription as one of its receivers gets it.
#[derive(Clone, Debug)]
pub(crate) struct SubscriptionStatus {
    pub id: SubscriptionId,
    /// The name of a configured subscription. `None` for a dynamic one.
    pub name: Option<String>,
    pub filter: String,
    pub trigger: String,
    pub device_count: usize,
    /// The name of a configured receiver, or the user who made a dynamic subscription.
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
    /// The subscription is configured, but cannot run.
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
    /// Whether values that fit no message have been logged since the last other error.
    pub(super) has_logged_left_out: bool,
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
