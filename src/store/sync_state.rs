//! How far a snapshot of a router's data can be trusted: which streams feed it, and when each was last heard.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::base::time::{Centiseconds, Timestamp};
use crate::selection::NodeSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Mode {
    OnChange,
    Every(Duration),
    /// For a read. Their numbers rise, so a fetch is fresh enough for all before it.
    Once(u64),
}

impl Mode {
    /// Changes serve nobody else, since routers report none for their counters.
    pub fn serves(self, wanted: Self) -> bool {
        const AS_GOOD_AS_A_FETCH: Duration = Duration::from_secs(1);
        match (self, wanted) {
            (Self::OnChange, Self::OnChange) => true,
            (Self::Every(own), Self::Every(wanted)) => own <= wanted,
            (Self::Every(own), Self::Once(_)) => own <= AS_GOOD_AS_A_FETCH,
            (Self::Once(own), Self::Once(wanted)) => own >= wanted,
            _ => false,
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OnChange => write!(f, "on change"),
            Self::Every(period) => write!(f, "every {}", Centiseconds::at_least(*period)),
            Self::Once(_) => write!(f, "once"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StreamState {
    /// Its first round is not complete.
    Starting,
    Live,
    /// It is lost or silent, and its data is still there.
    Stale,
    /// The same, and its data is withdrawn.
    Silent,
    Refused,
    /// The device has nothing there, which is a complete answer.
    Absent,
}

impl StreamState {
    pub const ALL: [Self; 6] = [Self::Starting, Self::Live, Self::Stale, Self::Silent, Self::Refused, Self::Absent];

    pub fn name(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Live => "live",
            Self::Stale => "stale",
            Self::Silent => "silent",
            Self::Refused => "refused",
            Self::Absent => "absent",
        }
    }
}

/// What one stream answers for.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StreamInfo {
    /// The instances, and for whom. None for one that was not made for a demand, and is all that anybody gets.
    pub duty: Option<(NodeSet, Mode)>,
    /// As the device sends, which may be slower than its duty.
    pub pace: Mode,
    /// Of a fetch: what has an earlier stamp was not in it.
    pub first_round: Option<u32>,
    pub phase: StreamState,
    /// Whether some of what it sent is known to be missing.
    pub has_gaps: bool,
    /// Whether it has ended, and a later one has taken its place.
    pub is_replaced: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Arrival {
    /// By the device's clock.
    pub observed: Option<Timestamp>,
    pub received: Timestamp,
    /// The one of them that counts as the time of the sample.
    pub time: Timestamp,
    /// How long until the next, if it is sampled.
    pub period: Option<Duration>,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct SyncState {
    /// The same allocation for as long as they are equal.
    pub covers: Arc<[StreamInfo]>,
    /// The last of each of them.
    pub arrivals: Vec<Option<Arrival>>,
    /// Whether there is no use in waiting for more streams.
    pub is_cut_off: bool,
}
