//! How far a snapshot of a router's data can be trusted: which streams feed it, and when each was last heard.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::report::Report;
use crate::base::time::{Centiseconds, Timestamp};
use crate::selection::NodeSet;

/// How a router sends data, or how a subscriber wants it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Mode {
    OnChange,
    Every(Duration),
    /// One fetch, for a read. Reads are numbered in order, so a fetch is fresh enough for every read with a lower
    /// number.
    Once(u64),
}

impl Mode {
    pub fn is_read(self) -> bool {
        matches!(self, Self::Once(_))
    }
    /// Returns whether data sent in this mode is good enough for someone who wants `wanted`. An on-change stream serves
    /// no sampled demand, since routers report no changes of their counters.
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

/// Some data of a router, and how it is wanted.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Demand {
    pub nodes: NodeSet,
    pub mode: Mode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StreamState {
    /// The stream has not yet sent all its data once.
    Starting,
    Live,
    /// The stream is lost or silent, and its data is still kept.
    Stale,
    /// The stream is lost or silent, and its data is withdrawn.
    Silent,
    Refused,
    /// The device has no such data, which is a complete answer.
    Absent,
    /// The router is not asked for the data, to spare it.
    LeftOut,
}

impl StreamState {
    pub const ALL: [Self; 7] =
        [Self::Starting, Self::Live, Self::Stale, Self::Silent, Self::Refused, Self::Absent, Self::LeftOut];

    pub fn name(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Live => "live",
            Self::Stale => "stale",
            Self::Silent => "silent",
            Self::Refused => "refused",
            Self::Absent => "absent",
            Self::LeftOut => "left-out",
        }
    }
}

/// One stream of a router, as a snapshot records it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StreamInfo {
    /// The demand that the stream was requested for. `None` for a stream that the router began by itself, or that has
    /// fixed paths: its data is all that any subscriber gets.
    pub demand: Option<Demand>,
    /// How the router sends, which may be slower than the demand.
    pub mode: Mode,
    /// The generation that a fetch began with. A value of an earlier generation was not in the fetch.
    pub first_generation: Option<u32>,
    pub state: StreamState,
    /// Whether some of what the stream sent is known to be missing.
    pub has_gaps: bool,
    /// Whether the stream has ended, and a later one has taken its place.
    pub is_replaced: bool,
}

/// When a stream's last message came.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Arrival {
    /// The time in the message, by the router's clock.
    pub observed: Option<Timestamp>,
    pub received: Timestamp,
    /// Whichever of `observed` and `received` counts as the time of the sample.
    pub time: Timestamp,
    /// The time until the next sample, if the stream is sampled.
    pub period: Option<Duration>,
}

/// The state of all of a router's streams at the time of a snapshot.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct SyncState {
    /// Snapshots share this allocation until a stream changes, so readers can compare pointers.
    pub stream_infos: Arc<[StreamInfo]>,
    /// The last arrival of each stream, in the same order.
    pub arrivals: Vec<Option<Arrival>>,
    /// The generations that a later sample should have replaced by now, each with its last arrival, in order. It is
    /// empty unless the data has a value of one.
    pub overdue: Vec<(u32, Arrival)>,
    /// Whether the connection has failed, so that there is no use in waiting for more streams.
    pub is_cut_off: bool,
}

impl SyncState {
    /// Returns the last arrival of the sample that `report` is of, if a later sample should have replaced it by now.
    #[inline]
    pub fn overdue_since(&self, report: &Report) -> Option<Arrival> {
        let found = self.overdue.binary_search_by_key(&report.generation, |(generation, _)| *generation);
        found.ok().map(|position| self.overdue[position].1)
    }
}
