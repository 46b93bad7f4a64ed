//! The state machines of RFC 8639 and RFC 8641, and the notifications that they call for.
//!
//! Time is passed in. Knows no socket and no runtime.

mod machine;
mod notification;
mod refusal;

use std::fmt;

pub(crate) use self::machine::{Action, Machine, Room, State, StateChange};
pub(crate) use self::notification::{Description, Header};
pub(crate) use self::refusal::{Reason, Refusal};
use crate::store::Operations;
use crate::time::{Centiseconds, Timestamp};

pub(crate) type SubscriptionId = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// Made by an RPC, and alive as long as its stream.
    Dynamic,
    Configured,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trigger {
    Periodic { period: Centiseconds, anchor: Option<Timestamp> },
    OnChange { dampening: Centiseconds, sync_on_start: bool, excluded: Operations },
}

/// When a subscription sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Terms {
    pub trigger: Trigger,
    pub stop_time: Option<Timestamp>,
}

impl Trigger {
    pub fn is_on_change(self) -> bool {
        matches!(self, Self::OnChange { .. })
    }

    /// Whether it is on-change and may send a `push-update`.
    pub fn can_sync(self) -> bool {
        matches!(self, Self::OnChange { sync_on_start: true, .. })
    }

    pub fn excluded(self) -> Operations {
        if let Self::OnChange { excluded, .. } = self { excluded } else { Operations::NONE }
    }

    pub fn check(self) -> Result<(), Refusal> {
        const SHORTEST_PERIOD: Centiseconds = Centiseconds(1);
        match self {
            Self::Periodic { period, .. } if period < SHORTEST_PERIOD => Err(Refusal {
                period_hint: Some(SHORTEST_PERIOD),
                ..Refusal::new(Reason::PeriodUnsupported, format!("the period must be at least {SHORTEST_PERIOD}"))
            }),
            _ => Ok(()),
        }
    }

    /// `new`, but for what RFC 8641 fixes when a subscription is established.
    pub fn modified_to(self, new: Self) -> Self {
        match (self, new) {
            (Self::OnChange { sync_on_start, excluded, .. }, Self::OnChange { dampening, .. }) => {
                Self::OnChange { dampening, sync_on_start, excluded }
            }
            _ => new,
        }
    }
}

impl fmt::Display for Trigger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Periodic { period, .. } => write!(f, "every {period}"),
            Self::OnChange { dampening: Centiseconds(0), .. } => write!(f, "on change"),
            Self::OnChange { dampening, .. } => write!(f, "on change, dampened {dampening}"),
        }
    }
}

#[cfg(test)]
mod tests;
