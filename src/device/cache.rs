//! A router's data as its streams have sent it. Each leaf records the generation that last had it, and is removed once
//! no stream keeps that generation. Time is passed in.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use tokio::time::Instant;

use super::health::DeviceState;
use super::sample_end::{PAUSE, SampleEndDetector};
use super::size_limiter::SizeLimiter;
use super::stream::{Alarm, StalenessPolicy, Stream, StreamStatus};
use crate::schema::{InstancePath, Schema};
use crate::selection::{NodeSet, Sets};
use crate::store::{Change, Demand, Mode, Row, Store, StreamInfo, StreamState, SyncState};

/// The messages of one sample are published together at its end, but at the latest after this long.
const LONGEST_DELAY: Duration = Duration::from_millis(500);
/// Up to this many changes within one [`PAUSE`] are each published, so that a flap shows. More are published in
/// batches.
const MAX_SEPARATE_CHANGES: u32 = 32;

pub(crate) type StreamId = u64;

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum ConnectionState {
    /// No connection has been tried, or the router is one that connects by itself.
    #[default]
    Unknown,
    Up,
    Failed,
}

#[derive(Default)]
pub(crate) struct Cache {
    pub staleness: StalenessPolicy,
    pub connection: ConnectionState,
    /// When the task of [`super::Router::keep_fresh`] wakes next.
    pub alarm: Option<Instant>,
    /// The streams, in the order of their ids.
    pub streams: IndexMap<StreamId, Stream, foldhash::fast::FixedState>,
    pub sample_end: SampleEndDetector,
    root: Row,
    size_limiter: SizeLimiter,
    /// When values were last refused for lack of room.
    overflowed: Option<Instant>,
    last_stream: StreamId,
    last_generation: u32,
    /// Each stream's oldest generation at the last sweep.
    swept: Vec<(StreamId, u32)>,
    /// The streams as they were last published.
    stream_infos: Arc<[StreamInfo]>,
    published_connection: ConnectionState,
    unpublished: Option<Unpublished>,
    /// The start of the present [`PAUSE`], and the number of changes since.
    separate_changes: Option<(Instant, u32)>,
}

/// Data that is in the cache and not yet in the store.
#[derive(Clone, Copy)]
struct Unpublished {
    since: Instant,
    due: Instant,
}

impl Cache {
    pub fn open(&mut self, stream: Stream) -> StreamId {
        self.last_stream += 1;
        let fetch_start = matches!(stream.mode, Mode::Once(_)).then_some(stream.opened);
        self.streams.insert(self.last_stream, stream);
        if let Some(now) = fetch_start {
            self.generation_of(self.last_stream, now, |_, _| false);
        }
        self.last_stream
    }

    /// Removes from `changes` the values that would pass `limit`. Returns their number, and whether the present sample
    /// lacks any.
    pub fn admit(&mut self, schema: &Schema, changes: &mut Vec<Change>, limit: usize, now: Instant) -> (usize, bool) {
        let refused = self.size_limiter.admit(schema, &self.root, changes, limit, now);
        self.overflowed = (refused > 0).then_some(now).or(self.overflowed);
        // The other messages of that sample are no more complete.
        let period = || self.streams.values().filter_map(Stream::period).max().unwrap_or_default();
        (refused, self.overflowed.is_some_and(|overflowed| now <= overflowed + period() * 2))
    }

    /// Applies the changes of one message, and returns the generation that they are in.
    pub fn apply(&mut self, schema: &Schema, id: StreamId, changes: &[Change], now: Instant) -> Option<u32> {
        let first = changes
            .iter()
            .find_map(|change| if let Change::Merge(at, part) = change { Some((at, part)) } else { None });
        let is_repeat = |root: &Row, generation| {
            first.is_none_or(|(at, part)| {
                part.leaf_count() == 0 || root.generation_of(schema, at, part) >= Some(generation)
            })
        };
        let generation = self.generation_of(id, now, is_repeat)?;
        let (stream, sets) = (&self.streams[&id], Sets::new(schema, changes.len()));
        for change in changes {
            match (change, &stream.demand) {
                (Change::Merge(at, part), _) => self.root.merge(schema, at, part, generation),
                (Change::Place(path, place), _) => self.root.place(schema, path, place, generation),
                (Change::Clear(path), Some(Demand { nodes: scope, .. })) => {
                    let (node_set, own) = (sets.of_path(path), &stream.generations);
                    self.root.remove(schema, &node_set, &|generation, leaf| {
                        own.contains(&generation) || scope.at(schema, leaf).is_everything()
                    });
                }
                (Change::Clear(path) | Change::Delete(path), _) => {
                    self.root.remove(schema, &sets.of_path(path), &|_, _| true)
                }
            }
        }
        let is_change = stream.mode == Mode::OnChange && stream.state == StreamState::Live;
        let longest = stream.period().map_or(LONGEST_DELAY, |period| LONGEST_DELAY.min(period / 2));
        let (start, count) = self.separate_changes.filter(|(start, _)| now < *start + PAUSE).unwrap_or((now, 0));
        self.separate_changes = Some((start, count + u32::from(is_change)));
        let first = self.unpublished.map_or(now, |unpublished| unpublished.since);
        let due = if is_change && count < MAX_SEPARATE_CHANGES { now } else { (now + PAUSE).min(first + longest) };
        self.unpublished = Some(Unpublished { since: first, due });
        Some(generation)
    }

    /// Returns the generation for a stream's next data, and starts a new one if that is due.
    fn generation_of(&mut self, id: StreamId, now: Instant, is_repeat: impl FnOnce(&Row, u32) -> bool) -> Option<u32> {
        if self.last_generation == u32::MAX {
            // This takes years. Every stream then starts over.
            self.last_generation = 0;
            self.discard_data(now);
        }
        let stream = self.streams.get_mut(&id)?;
        if stream.needs_generation(now, |generation| is_repeat(&self.root, generation)) {
            self.last_generation += 1;
            stream.add_generation(self.last_generation, self.staleness, now);
        }
        stream.generations.back().copied()
    }

    /// Drops all values. Each stream counts as silent until it sends again, and an on-change one has gaps until it
    /// sends all its data.
    pub fn discard_data(&mut self, now: Instant) {
        self.root = Row::default();
        for stream in self.streams.values_mut() {
            stream.withdraw(now);
            stream.has_gaps = true;
        }
    }

    pub fn has_data_due(&self, now: Instant) -> bool {
        self.unpublished.is_some_and(|unpublished| unpublished.due <= now)
    }

    pub fn publish_soon(&mut self, now: Instant) {
        self.unpublished = Some(Unpublished { since: now, due: now });
    }

    /// Ages the streams and publishes what is due. Returns when to call again, and whether any stream has come, gone or
    /// changed its state.
    pub fn settle(&mut self, schema: &Schema, store: &Store, now: Instant) -> (Option<Instant>, bool) {
        let mut alarm = Alarm { now, next: None };
        for stream in self.streams.values_mut() {
            let generations = stream.generations.len();
            // The second call sets the alarm for a state that the first has entered.
            stream.age(self.staleness, &mut alarm);
            stream.age(self.staleness, &mut alarm);
            if stream.generations.len() < generations {
                self.unpublished = Some(Unpublished { since: now, due: now });
            }
        }
        let have_streams_changed = self.published_connection != self.connection
            || !self.streams.values().map(Stream::info).eq(self.stream_infos.iter().cloned())
            || self.streams.values().any(|stream| !stream.is_open && stream.state != StreamState::Stale);
        if have_streams_changed {
            self.withdraw_what_is_replaced(schema, now);
            self.streams.retain(|_, stream| stream.is_open || stream.state == StreamState::Stale);
            self.stream_infos = self.streams.values().map(Stream::info).collect();
            self.published_connection = self.connection;
        }
        if have_streams_changed || self.unpublished.is_some_and(|unpublished| alarm.is_due(unpublished.due)) {
            self.unpublished = None;
            self.sweep(schema, have_streams_changed);
            let arrivals = self.streams.values().map(|stream| stream.arrival).collect();
            let sync_state = SyncState {
                stream_infos: self.stream_infos.clone(),
                arrivals,
                is_cut_off: self.connection == ConnectionState::Failed,
            };
            store.put(schema, self.root.clone(), sync_state.into());
        }
        (alarm.next, have_streams_changed)
    }

    fn withdraw_what_is_replaced(&mut self, schema: &Schema, now: Instant) {
        let live = self
            .streams
            .values()
            .filter(|stream| stream.state == StreamState::Live || stream.state == StreamState::Absent);
        let live: Vec<_> = live.map(|stream| (stream.demand.clone(), stream.state, stream.opened)).collect();
        let unasked = || {
            live.iter()
                .filter(|(demand, state, _)| demand.is_none() && *state == StreamState::Live)
                .map(|(.., opened)| *opened)
        };
        for stream in
            self.streams.values_mut().filter(|stream| matches!(stream.state, StreamState::Stale | StreamState::Silent))
        {
            stream.is_replaced |= stream.demand.is_none() && unasked().any(|opened| opened > stream.quiet_since);
            let is_superseded = match &stream.demand {
                // This stream's data cannot be told from that of the other streams, and must not pass as theirs.
                None => unasked().next().is_some(),
                Some(Demand { nodes: scope, mode }) => {
                    let (sets, demands) =
                        (Sets::new(schema, 0), live.iter().filter_map(|(demand, ..)| demand.as_ref()));
                    let serving = demands.filter(|other| other.mode.serves(*mode));
                    serving.fold(scope.clone(), |left, other| sets.difference(&left, &other.nodes)).is_nothing()
                }
            };
            if is_superseded && stream.state == StreamState::Stale {
                stream.withdraw(now);
            }
        }
    }

    /// Removes the leaves whose generation no stream keeps any more.
    fn sweep(&mut self, schema: &Schema, have_streams_changed: bool) {
        let holding: Vec<_> =
            self.streams.iter().filter_map(|(&id, stream)| Some((id, *stream.generations.front()?))).collect();
        if std::mem::replace(&mut self.swept, holding) == self.swept && !have_streams_changed {
            return;
        }
        let generations_of = |is_stale| {
            let streams = self.streams.values().filter(|stream| (stream.state == StreamState::Stale) == is_stale);
            let mut generations: Vec<_> = streams.flat_map(|stream| &stream.generations).copied().collect();
            generations.sort_unstable();
            generations
        };
        let (fresh, stale) = (generations_of(false), generations_of(true));
        if self.root.has_only_generations(&fresh) {
            return;
        }
        let should_remove = |generation, leaf: &InstancePath| {
            let has_leaf = |stream: &&Stream| {
                stream.demand.as_ref().is_some_and(|demand| demand.nodes.at(schema, leaf).is_everything())
            };
            let answering = || self.streams.values().filter(has_leaf);
            // Only a sample shows that a counter is gone; an on-change stream would not report it.
            let is_sampled =
                || answering().any(|stream| stream.state == StreamState::Live && stream.period().is_some());
            // Where streams overlap, a leaf has the generation of only one of them.
            let has_had = |stream: &Stream| stream.generations.front().is_some_and(|&oldest| generation >= oldest);
            let keeps = |stream: &Stream| {
                stream.state != StreamState::Stale
                    && has_had(stream)
                    && (stream.mode != Mode::OnChange || !is_sampled())
            };
            let is_stale = || {
                stale.binary_search(&generation).is_ok()
                    || answering().any(|stream| stream.state == StreamState::Stale && has_had(stream))
            };
            let is_outdated =
                || answering().any(|stream| stream.state == StreamState::Live && !matches!(stream.mode, Mode::Once(_)));
            fresh.binary_search(&generation).is_err() && !answering().any(keeps) && (!is_stale() || is_outdated())
        };
        self.root.remove(schema, &NodeSet::Everything, &should_remove);
    }

    /// Returns the state of the device, given that it was `before`.
    pub fn device_state(&self, before: DeviceState) -> DeviceState {
        let has = |state| self.stream_infos.iter().any(|info| info.state == state);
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
