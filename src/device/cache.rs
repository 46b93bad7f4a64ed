//! A router's data as its streams have sent it. Each leaf records the generation that last had it, and is removed once
//! no stream keeps that generation. Time is passed in.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use tokio::time::Instant;

use super::health::DeviceState;
use super::sample_end::{PAUSE, SampleEndDetector};
use super::size_limiter::keep_known_values;
use super::stream::{Alarm, StalenessPolicy, Stream, StreamStatus};
use crate::base::offload::block_if;
use crate::schema::{InstancePath, Schema};
use crate::selection::Sets;
use crate::store::{
    Arrival, Change, Demand, Merger, Mode, Repeat, Report, Row, Store, StreamInfo, StreamState, SyncState, Tally,
};

/// The messages of one sample are published together at its end, but at the latest after this long.
const LONGEST_DELAY: Duration = Duration::from_millis(500);
/// A first sample is published the more seldom the larger it grows, since the writes after each time copy its lists.
const DELAY_PER_VALUE: Duration = Duration::from_micros(10);
/// The leaves of one list entry in one sample share a time if theirs are this many nanoseconds apart at most.
const SAME_TIME: i64 = 1_000_000;
/// A pass over more values than this takes long enough to hold up other tasks.
const MANY_VALUES: usize = 100_000;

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
    tally: Tally,
    /// When data was last left out, for lack of room or because its message was too large.
    last_loss: Option<Instant>,
    last_stream: StreamId,
    last_generation: u32,
    /// Each stream's oldest generation at the last sweep.
    swept: Vec<(StreamId, u32)>,
    /// The streams as they were last published.
    stream_infos: Arc<[StreamInfo]>,
    published_connection: ConnectionState,
    published_len: usize,
    unpublished: Option<Unpublished>,
    /// The repeats in the unpublished data.
    repeats: Vec<Repeat>,
    /// The overdue generations, as long as the data is known to have no value of them.
    absent_generations: Vec<u32>,
}

/// Data that is in the cache and not yet in the store.
#[derive(Clone, Copy)]
struct Unpublished {
    since: Instant,
    due: Instant,
}

fn first_leaf_of(schema: &Schema, changes: &[Change]) -> Option<InstancePath> {
    changes.iter().find_map(Change::as_merge).and_then(|(at, part)| part.first_leaf(schema, at))
}

impl Cache {
    pub fn open(&mut self, stream: Stream) -> StreamId {
        self.last_stream += 1;
        let fetch_start = matches!(stream.mode, Mode::Once(_)).then_some(stream.opened);
        self.streams.insert(self.last_stream, stream);
        if let Some(now) = fetch_start {
            self.generation_of(self.last_stream, now, || None, |_, _| None);
        }
        self.last_stream
    }

    /// Returns the number of values.
    pub fn len(&self) -> usize {
        self.tally.size.values
    }

    /// Returns the number of values in the store's snapshot.
    pub fn published_len(&self) -> usize {
        self.published_len
    }

    /// Removes from `changes` the values that would pass `limit`, and returns their number.
    pub fn admit(&mut self, schema: &Schema, changes: &mut Vec<Change>, limit: usize, now: Instant) -> usize {
        let refused = if self.tally.size.weight < limit { 0 } else { keep_known_values(schema, &self.root, changes) };
        if refused > 0 {
            self.note_loss(now);
        }
        refused
    }

    pub fn note_loss(&mut self, now: Instant) {
        self.last_loss = Some(now);
    }

    /// Returns whether the present sample lacks data that was left out, be it of this message or another.
    pub fn has_recent_loss(&self, now: Instant) -> bool {
        let period = || self.streams.values().filter_map(Stream::period).max().unwrap_or_default();
        self.last_loss.is_some_and(|loss| now <= loss + period() * 2)
    }

    /// Applies the changes of one message, whose values have the time `nanoseconds`. Returns the generation that they
    /// are in.
    pub fn apply(
        &mut self,
        schema: &Schema,
        id: StreamId,
        changes: &[Change],
        nanoseconds: i64,
        now: Instant,
    ) -> Option<u32> {
        let first_leaf = || first_leaf_of(schema, changes);
        self.streams.get_mut(&id)?.estimate_period(first_leaf, now);
        let generation = self.generation_of(id, now, first_leaf, |root, leaf| root.generation_at(schema, leaf))?;
        let (stream, sets) = (self.streams.get_mut(&id)?, Sets::new(schema, changes.len()));
        stream.extend_generation(now);
        let is_change = stream.is_sending_changes();
        let (report, tolerance) = (Report { generation, nanoseconds }, if is_change { 0 } else { SAME_TIME });
        let (root, mut merger) = (&mut self.root, Merger { schema, report, tolerance, tally: &mut self.tally });
        for change in changes {
            match (change, &stream.demand) {
                (Change::Merge(at, part), _) => merger.merge(root, at, part),
                (Change::Place(path, place), _) => merger.place(root, path, place),
                (Change::Repeat(repeat), _) => self.repeats.extend(is_change.then(|| repeat.clone())),
                (Change::Clear(path), Some(Demand { nodes: scope, .. })) => {
                    let is_own = |generation, leaf: &InstancePath| {
                        stream.generations.contains(&generation) || scope.at(schema, leaf).is_everything()
                    };
                    root.remove(schema, &sets.of_path(path), &is_own, merger.tally);
                }
                (Change::Clear(path) | Change::Delete(path), _) => merger.delete(root, &sets, path),
            }
        }
        if is_change {
            self.repeats.extend(Repeat::among(changes));
        }
        let longest = stream.period().map_or(LONGEST_DELAY, |period| LONGEST_DELAY.min(period / 2));
        let is_first_sample = stream.state == StreamState::Starting;
        let longest =
            if is_first_sample { longest.max(DELAY_PER_VALUE * self.tally.size.values as u32) } else { longest };
        let first = self.unpublished.map_or(now, |unpublished| unpublished.since);
        // Each change is published by itself, so that a flap shows.
        let due = if is_change { now } else { (now + PAUSE).min(first + longest) };
        self.unpublished = Some(Unpublished { since: first, due });
        Some(generation)
    }

    /// Returns whether the first leaf of `changes` has a value already.
    pub fn has_first_leaf(&self, schema: &Schema, changes: &[Change]) -> bool {
        first_leaf_of(schema, changes).is_none_or(|leaf| self.root.generation_at(schema, &leaf).is_some())
    }

    /// Returns the generation for a stream's next data, and starts a new one if that is due.
    fn generation_of(
        &mut self,
        id: StreamId,
        now: Instant,
        first_leaf: impl FnOnce() -> Option<InstancePath>,
        generation_at: impl Fn(&Row, &InstancePath) -> Option<u32>,
    ) -> Option<u32> {
        if self.last_generation == u32::MAX {
            // This takes years. Every stream then starts over.
            self.last_generation = 0;
            self.discard_data(now);
        }
        let stream = self.streams.get_mut(&id)?;
        if stream.needs_generation(now, first_leaf, |leaf| generation_at(&self.root, leaf)) {
            self.last_generation += 1;
            stream.add_generation(self.last_generation, self.staleness, now);
        }
        stream.generations.back().copied()
    }

    /// Drops all values. Each stream counts as silent until it sends again, and an on-change one has gaps until it
    /// sends all its data.
    pub fn discard_data(&mut self, now: Instant) {
        self.root = Row::default();
        self.tally.remove(self.tally.size);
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
        self.excuse_empty_tables();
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
            self.publish(schema, store, have_streams_changed);
        }
        (alarm.next, have_streams_changed)
    }

    /// Marks as replaced each table that has fallen silent while its router goes on sending others.
    fn excuse_empty_tables(&mut self) {
        for position in 0..self.streams.len() {
            let own = &self.streams[position];
            let is_quiet = own.is_table && own.is_open && matches!(own.state, StreamState::Stale | StreamState::Silent);
            if is_quiet && !own.is_replaced && self.streams.values().any(|other| other.has_outlived(own)) {
                self.streams[position].is_replaced = true;
            }
        }
    }

    fn publish(&mut self, schema: &Schema, store: &Store, have_streams_changed: bool) {
        let holding: Vec<_> =
            self.streams.iter().filter_map(|(&id, stream)| Some((id, *stream.generations.front()?))).collect();
        let before = std::mem::replace(&mut self.swept, holding);
        // Data goes only with a generation, or because a live stream shows that it is outdated.
        let needs_sweep = before.iter().any(|held| self.swept.binary_search(held).is_err())
            || (have_streams_changed && self.streams.values().any(|stream| stream.state == StreamState::Live));
        block_if(needs_sweep && self.len() > MANY_VALUES, || {
            if needs_sweep {
                self.sweep(schema);
            }
            let sync_state = SyncState {
                stream_infos: self.stream_infos.clone(),
                arrivals: self.streams.values().map(|stream| stream.arrival).collect(),
                overdue: self.overdue(),
                is_cut_off: self.connection == ConnectionState::Failed,
            };
            let repeats = std::mem::take(&mut self.repeats);
            self.published_len = self.len();
            store.put(schema, self.root.clone(), self.tally.written, sync_state.into(), repeats);
        });
    }

    /// Returns the overdue generations in order, unless the data has no value of any.
    fn overdue(&mut self) -> Vec<(u32, Arrival)> {
        let mut overdue: Vec<_> = self.streams.values().flat_map(Stream::overdue).collect();
        overdue.sort_unstable_by_key(|(generation, _)| *generation);
        let generations: Vec<_> = overdue.iter().map(|(generation, _)| *generation).collect();
        let has_none = || {
            let mut others = self.generations(|_| true);
            others.retain(|other| generations.binary_search(other).is_err());
            self.root.has_only_generations(&others)
        };
        if generations.is_empty() || generations == self.absent_generations || has_none() {
            self.absent_generations = generations;
            return Vec::new();
        }
        overdue
    }

    /// Returns the generations of the streams that `counts` accepts, in order.
    fn generations(&self, counts: impl Fn(&Stream) -> bool) -> Vec<u32> {
        let streams = self.streams.values().filter(|stream| counts(stream));
        let mut generations: Vec<_> = streams.flat_map(|stream| &stream.generations).copied().collect();
        generations.sort_unstable();
        generations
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
    fn sweep(&mut self, schema: &Schema) {
        let [fresh, stale] =
            [false, true].map(|is_stale| self.generations(|stream| (stream.state == StreamState::Stale) == is_stale));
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
            !answering().any(keeps) && (!is_stale() || is_outdated())
        };
        self.root.sweep(schema, &fresh, &should_remove, &mut self.tally);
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
