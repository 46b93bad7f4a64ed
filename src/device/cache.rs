//! A router's data as its streams have told it. Each leaf is stamped with the round that last had it, and goes when no
//! stream answers for that round any more. Time is passed in.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use tokio::time::Instant;

use super::sample_end::{PAUSE, SampleEndDetector};
use super::size_limiter::SizeLimiter;
use super::stream::{Alarm, StalenessPolicy, Stream, StreamStatus};
use crate::broker::status::DeviceState;
use crate::schema::{InstancePath, Schema};
use crate::selection::{NodeSet, Sets};
use crate::store::{Change, Mode, Row, Store, StreamInfo, StreamState, SyncState};

/// The messages of one sample are published together: at its end, or else after this long.
const LONGEST_DELAY: Duration = Duration::from_millis(500);
/// So many changes in one pause are each published, so that a flap shows. A storm is published in batches.
const MAX_SEPARATE_CHANGES: u32 = 32;

pub(crate) type StreamId = u64;

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum ConnectionState {
    /// Also that of a router that connects by itself.
    #[default]
    Unknown,
    Up,
    Failed,
}

#[derive(Default)]
pub(crate) struct Cache {
    pub ageing: StalenessPolicy,
    pub connection: ConnectionState,
    /// When its task wakes next.
    pub alarm: Option<Instant>,
    /// In the order of their ids.
    pub streams: IndexMap<StreamId, Stream, foldhash::fast::FixedState>,
    pub sample_end: SampleEndDetector,
    root: Row,
    size_limiter: SizeLimiter,
    /// When values last found no room.
    overflowed: Option<Instant>,
    last_stream: StreamId,
    last_round: u32,
    /// As of the last sweep.
    swept: Vec<(StreamId, u32)>,
    covers: Arc<[StreamInfo]>,
    /// As last published.
    published_connection: ConnectionState,
    /// When the first data came that is not published, and when it is due.
    unpublished: Option<(Instant, Instant)>,
    separate_changes: Option<(Instant, u32)>,
}

impl Cache {
    pub fn open(&mut self, stream: Stream) -> StreamId {
        self.last_stream += 1;
        let fetch_start = matches!(stream.pace, Mode::Once(_)).then_some(stream.opened);
        self.streams.insert(self.last_stream, stream);
        fetch_start.map(|now| self.round_of(self.last_stream, now, |_, _| false));
        self.last_stream
    }

    /// Takes out of `changes` what would pass the limit. Returns the number of those values, and whether any are lacking.
    pub fn admit(&mut self, schema: &Schema, changes: &mut Vec<Change>, limit: usize, now: Instant) -> (usize, bool) {
        let refused = self.size_limiter.admit(schema, &self.root, changes, limit, now);
        self.overflowed = (refused > 0).then_some(now).or(self.overflowed);
        // The other messages of that sample are no more complete.
        let period = || self.streams.values().filter_map(Stream::period).max().unwrap_or_default();
        (refused, self.overflowed.is_some_and(|overflowed| now <= overflowed + period() * 2))
    }

    /// Returns the round that it is in.
    pub fn apply(&mut self, schema: &Schema, id: StreamId, changes: &[Change], now: Instant) -> Option<u32> {
        let first = changes
            .iter()
            .find_map(|change| if let Change::Merge(at, part) = change { Some((at, part)) } else { None });
        let is_repeat = |root: &Row, round| {
            first.is_none_or(|(at, part)| part.leaf_count() == 0 || root.round_of(schema, at, part) >= Some(round))
        };
        let round = self.round_of(id, now, is_repeat)?;
        let (stream, sets) = (&self.streams[&id], Sets::new(schema, changes.len()));
        for change in changes {
            match (change, &stream.duty) {
                (Change::Merge(at, part), _) => self.root.merge(schema, at, part, round),
                (Change::Place(path, place), _) => self.root.place(schema, path, place, round),
                (Change::Clear(path), Some((scope, _))) => {
                    let (pick, own) = (sets.of_path(path), &stream.rounds);
                    self.root.remove(schema, &pick, &|round, leaf| {
                        own.contains(&round) || scope.at(schema, leaf).is_everything()
                    });
                }
                (Change::Clear(path) | Change::Delete(path), _) => {
                    self.root.remove(schema, &sets.of_path(path), &|_, _| true)
                }
            }
        }
        let is_change = stream.pace == Mode::OnChange && stream.phase == StreamState::Live;
        let longest = stream.period().map_or(LONGEST_DELAY, |period| LONGEST_DELAY.min(period / 2));
        let (start, count) = self.separate_changes.filter(|(start, _)| now < *start + PAUSE).unwrap_or((now, 0));
        self.separate_changes = Some((start, count + u32::from(is_change)));
        let first = self.unpublished.map_or(now, |(first, _)| first);
        let due = if is_change && count < MAX_SEPARATE_CHANGES { now } else { (now + PAUSE).min(first + longest) };
        self.unpublished = Some((first, due));
        Some(round)
    }

    /// The round for a stream's next data.
    fn round_of(&mut self, id: StreamId, now: Instant, is_repeat: impl FnOnce(&Row, u32) -> bool) -> Option<u32> {
        if self.last_round == u32::MAX {
            // After years. Each stream starts over.
            (self.root, self.last_round) = Default::default();
            self.streams.values_mut().for_each(|stream| stream.withdraw(now));
        }
        let stream = self.streams.get_mut(&id)?;
        if stream.needs_round(now, |round| is_repeat(&self.root, round)) {
            self.last_round += 1;
            stream.add_round(self.last_round, self.ageing, now);
        }
        stream.rounds.back().copied()
    }

    pub fn has_data_due(&self, now: Instant) -> bool {
        self.unpublished.is_some_and(|(_, due)| due <= now)
    }

    pub fn publish_soon(&mut self, now: Instant) {
        self.unpublished = Some((now, now));
    }

    /// Does what is due. Returns when to call again, and whether the streams are others or in other phases.
    pub fn settle(&mut self, schema: &Schema, store: &Store, now: Instant) -> (Option<Instant>, bool) {
        let mut alarm = Alarm { now, next: None };
        for stream in self.streams.values_mut() {
            let rounds = stream.rounds.len();
            // The second time sets the alarm of a new phase.
            (0..2).for_each(|_| stream.age(self.ageing, &mut alarm));
            if stream.rounds.len() < rounds {
                self.unpublished = Some((now, now));
            }
        }
        let is_reshaped = self.published_connection != self.connection
            || !self.streams.values().map(Stream::cover).eq(self.covers.iter().cloned())
            || self.streams.values().any(|stream| !stream.is_open && stream.phase != StreamState::Stale);
        if is_reshaped {
            self.withdraw_what_is_replaced(schema, now);
            self.streams.retain(|_, stream| stream.is_open || stream.phase == StreamState::Stale);
            self.covers = self.streams.values().map(Stream::cover).collect();
            self.published_connection = self.connection;
        }
        if is_reshaped || self.unpublished.is_some_and(|(_, due)| alarm.is_due(due)) {
            self.unpublished = None;
            self.sweep(schema, is_reshaped);
            let arrivals = self.streams.values().map(|stream| stream.arrival).collect();
            let standing = SyncState { covers: self.covers.clone(), arrivals, is_cut_off: self.connection == ConnectionState::Failed };
            store.put(schema, self.root.clone(), standing.into());
        }
        (alarm.next, is_reshaped)
    }

    fn withdraw_what_is_replaced(&mut self, schema: &Schema, now: Instant) {
        let live = self
            .streams
            .values()
            .filter(|stream| stream.phase == StreamState::Live || stream.phase == StreamState::Absent);
        let live: Vec<_> = live.map(|stream| (stream.duty.clone(), stream.phase, stream.opened)).collect();
        let unasked = || {
            live.iter()
                .filter(|(duty, phase, _)| duty.is_none() && *phase == StreamState::Live)
                .map(|(.., opened)| *opened)
        };
        for stream in
            self.streams.values_mut().filter(|stream| matches!(stream.phase, StreamState::Stale | StreamState::Silent))
        {
            stream.is_replaced |= stream.duty.is_none() && unasked().any(|opened| opened > stream.quiet_since);
            let is_void = match &stream.duty {
                // Nothing tells its data from that of the others, and it must not pass as theirs.
                None => unasked().next().is_some(),
                Some((scope, pace)) => {
                    let (sets, duties) = (Sets::new(schema, 0), live.iter().filter_map(|(duty, ..)| duty.as_ref()));
                    let serving = duties.filter(|(_, own)| own.serves(*pace));
                    serving.fold(scope.clone(), |left, (other, _)| sets.difference(&left, other)).is_nothing()
                }
            };
            if is_void && stream.phase == StreamState::Stale {
                stream.withdraw(now);
            }
        }
    }

    fn sweep(&mut self, schema: &Schema, is_reshaped: bool) {
        let holding: Vec<_> =
            self.streams.iter().filter_map(|(&id, stream)| Some((id, *stream.rounds.front()?))).collect();
        if std::mem::replace(&mut self.swept, holding) == self.swept && !is_reshaped {
            return;
        }
        let rounds_of = |is_stale| {
            let streams = self.streams.values().filter(|stream| (stream.phase == StreamState::Stale) == is_stale);
            let mut rounds: Vec<_> = streams.flat_map(|stream| &stream.rounds).copied().collect();
            rounds.sort_unstable();
            rounds
        };
        let (fresh, stale) = (rounds_of(false), rounds_of(true));
        if self.root.is_all_of(&fresh) {
            return;
        }
        let is_doomed = |round, leaf: &InstancePath| {
            let has_leaf = |stream: &&Stream| {
                stream.duty.as_ref().is_some_and(|(scope, _)| scope.at(schema, leaf).is_everything())
            };
            let answering = || self.streams.values().filter(has_leaf);
            // A sample shows that a counter is gone, of which no change would tell.
            let is_sampled =
                || answering().any(|stream| stream.phase == StreamState::Live && stream.period().is_some());
            // Where streams overlap, a leaf has the stamp of only one of them.
            let has_had = |stream: &Stream| stream.rounds.front().is_some_and(|&oldest| round >= oldest);
            let vouches = |stream: &Stream| {
                stream.phase != StreamState::Stale
                    && has_had(stream)
                    && (stream.pace != Mode::OnChange || !is_sampled())
            };
            let is_stale = || {
                stale.binary_search(&round).is_ok()
                    || answering().any(|stream| stream.phase == StreamState::Stale && has_had(stream))
            };
            let is_outdated =
                || answering().any(|stream| stream.phase == StreamState::Live && !matches!(stream.pace, Mode::Once(_)));
            fresh.binary_search(&round).is_err() && !answering().any(vouches) && (!is_stale() || is_outdated())
        };
        self.root.remove(schema, &NodeSet::Everything, &is_doomed);
    }

    /// That of the device, which was `before`.
    pub fn state(&self, before: DeviceState) -> DeviceState {
        let has = |phase| self.covers.iter().any(|cover| cover.phase == phase);
        match self.connection {
            _ if has(StreamState::Stale) => DeviceState::Stale,
            ConnectionState::Failed => DeviceState::Down,
            _ if has(StreamState::Live) => DeviceState::Up,
            _ if has(StreamState::Starting) => before,
            _ if has(StreamState::Refused) || has(StreamState::Silent) => DeviceState::Down,
            ConnectionState::Up => DeviceState::Idle,
            ConnectionState::Unknown if before == DeviceState::Starting => before,
            ConnectionState::Unknown => DeviceState::Down,
        }
    }

    pub fn status(&self) -> Vec<StreamStatus> {
        self.streams.values().map(Stream::status).collect()
    }
}
