//! The state machines of RFC 8639 and RFC 8641, and the notifications that they call for.
//!
//! Time is passed in. Knows no socket and no runtime.

mod machine;
mod notification;
mod parameters;

use std::fmt;

pub(crate) use self::machine::{Action, Machine, Room, State, StateChange};
pub(crate) use self::notification::{
    About, Description, Detail, Header, SUBSCRIBED_NOTIFICATIONS, TAGPUSH, YANG_PUSH, write_module,
};
pub(crate) use self::parameters::{Parameters, entry, read_filter};
use crate::base::text::quoted;
use crate::base::time::{Centiseconds, Timestamp};
use crate::rpc::{Reason, RpcError};
use crate::selection::Filter;
use crate::store::Operations;

pub(crate) type SubscriptionId = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// Made by an RPC, and alive as long as its stream.
    Dynamic,
    Configured,
}

/// The one event stream.
pub(crate) const STREAM_NAME: &str = "NETCONF";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Source {
    #[default]
    Operational,
    Running,
    Stream,
}

impl Source {
    /// By the name of an identity of ietf-datastores.
    pub fn of_datastore(name: &str) -> Result<Self, RpcError> {
        let unknown = || {
            format!("the datastores are ietf-datastores:operational and ietf-datastores:running, not {}", quoted(name))
        };
        let found = [Self::Operational, Self::Running].into_iter().find(|source| source.datastore() == Some(name));
        found.ok_or_else(|| RpcError::new(Reason::DatastoreNotSubscribable, unknown()))
    }

    pub fn datastore(self) -> Option<&'static str> {
        match self {
            Self::Operational => Some("operational"),
            Self::Running => Some("running"),
            Self::Stream => None,
        }
    }
}

/// Which data a request is about.
#[derive(Clone, Debug)]
pub(crate) struct Target {
    pub source: Source,
    pub filter: Filter,
    /// The entry of `/filters` that `filter` follows.
    pub filter_name: Option<String>,
    /// Globs. With none, the default device.
    pub devices: Vec<String>,
    pub narrowing: Narrowing,
}

/// Which of the leaves that a filter selects are wanted. By default, all.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Narrowing {
    pub is_config: Option<bool>,
    /// Whether it is a metric, or cannot be followed on change.
    pub is_sampled: Option<bool>,
    /// With any, only those of these modules.
    pub modules: Vec<String>,
    /// The most steps in its path.
    pub depth: Option<usize>,
    /// Whether a top-level node of OpenConfig hides others of its name.
    pub prefers_openconfig: bool,
}

impl Target {
    pub fn operational(filter: Filter, devices: Vec<String>) -> Self {
        Self { source: Source::Operational, filter, filter_name: None, devices, narrowing: Narrowing::default() }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.source {
            Source::Operational => write!(f, "{}", self.filter),
            source => write!(f, "{} of {}", self.filter, source.datastore().unwrap_or(STREAM_NAME)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trigger {
    /// Each event of a stream.
    Event {
        replay_start: Option<Timestamp>,
    },
    Periodic {
        period: Centiseconds,
        anchor: Option<Timestamp>,
    },
    OnChange {
        dampening: Centiseconds,
        sync_on_start: bool,
        excluded: Operations,
    },
}

/// When a subscription sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Terms {
    pub trigger: Trigger,
    pub stop_time: Option<Timestamp>,
}

impl Terms {
    /// For a dynamic subscription (RFC 8639 section 2.4.2).
    pub fn check(self, now: Timestamp) -> Result<(), RpcError> {
        let (start, name) = match self.trigger {
            Trigger::Event { replay_start: Some(start) } if start > now => {
                return Err(RpcError::invalid(format!("the replay-start-time {start} is in the future")));
            }
            Trigger::Event { replay_start: Some(start) } => (start, "not after the replay-start-time"),
            _ => (now, "in the past"),
        };
        match self.stop_time.filter(|&stop_time| stop_time <= start) {
            Some(stop_time) => Err(RpcError::invalid(format!("the stop time {stop_time} is {name}"))),
            None => self.trigger.check(),
        }
    }
}

impl Trigger {
    pub const SHORTEST_PERIOD: Centiseconds = Centiseconds(1);
    /// On change, at whatever pace the data allows.
    pub const ANY_CHANGE: Self =
        Self::OnChange { dampening: Centiseconds(u32::MAX), sync_on_start: true, excluded: Operations::NONE };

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

    pub fn check(self) -> Result<(), RpcError> {
        match self {
            Self::Periodic { period, .. } if period < Self::SHORTEST_PERIOD => Err(RpcError::too_short(
                Self::SHORTEST_PERIOD,
                format!("the period must be at least {}", Self::SHORTEST_PERIOD),
            )),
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
            Self::Event { .. } => write!(f, "each event"),
            Self::Periodic { period, .. } => write!(f, "every {period}"),
            Self::OnChange { dampening: Centiseconds(0), .. } => write!(f, "on change"),
            Self::OnChange { dampening, .. } => write!(f, "on change, dampened {dampening}"),
        }
    }
}

#[cfg(test)]
mod tests;
