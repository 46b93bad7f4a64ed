//! The handle through which a protocol writes what one stream of a router sends.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::cache::{Cache, StreamId};
use super::router::Router;
use super::stream::Stream;
use super::tap::{MessageKind, Tapped};
use crate::schema::Schema;
use crate::selection::NodeSet;
use crate::store::{Batch, BatchBuilder, Change, Mode, StreamState};

/// What a message says about itself.
#[derive(Clone, Copy, Default)]
pub(crate) struct MessageFlags {
    /// Whether the message begins a whole update, which replaces all that the stream had before.
    pub is_first: bool,
    /// Whether the message ends that whole update.
    pub is_last: bool,
    /// Whether the whole update may have further parts, so that only a pause or another message ends it.
    pub is_open_ended: bool,
    /// Whether data is missing from the message or before it.
    pub is_incomplete: bool,
    /// Whether the sender, which is another broker, reports the data as stale.
    pub is_stale: bool,
}

impl MessageFlags {
    pub const WHOLE: Self =
        Self { is_first: true, is_last: true, is_open_ended: false, is_incomplete: false, is_stale: false };
}

/// Writes one stream into a router's cache. Dropping the writer reports the stream as lost.
pub(crate) struct StreamWriter {
    router: Router,
    /// The stream's id in the cache, or `None` for a probe, whose data is not kept.
    id: Option<StreamId>,
    asked: NodeSet,
    /// The paths that were asked for, if the platform may send their data under others.
    pub sensors: Vec<String>,
    /// The hash of how the last message spelt the start of its paths.
    last_spelling: AtomicU64,
    /// Cancelled once the device has taken the request.
    pub accepted: CancellationToken,
}

impl StreamWriter {
    /// Opens a stream that the router has begun by itself.
    pub fn unasked(router: &Router, mode: Mode, name: String) -> Self {
        Self::open(router, Stream::unasked(mode, name, Instant::now()))
    }

    /// Opens the stream of one table in a call that the router has begun. Each table ages by its own period.
    pub fn of_table(router: &Router, mode: Mode, name: String) -> Self {
        let mut stream = Stream::unasked(mode, name, Instant::now());
        stream.is_table = true;
        Self::open(router, stream)
    }

    pub fn open(router: &Router, stream: Stream) -> Self {
        let asked = stream.demand.as_ref().map_or(NodeSet::Everything, |demand| demand.nodes.clone());
        let sensors = if router.device.platform().gnmi.displaced_sensors { stream.paths.clone() } else { Vec::new() };
        let id = router.with_cache(|cache, _| {
            let id = cache.open(stream);
            let Stream { mode, paths, .. } = &cache.streams[&id];
            router.tap(Tapped::Opened { stream: id, mode: *mode, paths });
            id
        });
        let (last_spelling, accepted) = Default::default();
        Self { router: router.clone(), id: Some(id), asked, sensors, last_spelling, accepted }
    }

    /// Returns a writer that keeps no data, for a request that only tests whether the router accepts it.
    pub fn probe(router: &Router) -> Self {
        let (asked, (sensors, last_spelling, accepted)) = (NodeSet::Everything, Default::default());
        Self { router: router.clone(), id: None, asked, sensors, last_spelling, accepted }
    }

    pub fn router(&self) -> &Router {
        &self.router
    }

    pub fn schema(&self) -> &Schema {
        self.router.device.schema()
    }

    /// Returns how many bytes to decode before other tasks get a turn. A turn costs a wake, so turns are short only
    /// while routers report changes, which must not wait behind a large sample.
    ///
    /// Turns that are always short cost up to a fifth more CPU, and turns that are always long add a seventh to the p99
    /// latency of a change (`docs/performance.md`).
    pub fn turn_bytes(&self) -> usize {
        let device = &self.router.device;
        let expects_changes = device.context.get().is_some_and(|context| context.expects_changes(device.now()));
        if expects_changes { 8 << 10 } else { 64 << 10 }
    }

    /// Shows a message of the stream to the router's tap, if it has one.
    #[inline]
    pub fn tap(&self, kind: MessageKind, bytes: &[u8]) {
        if let Some(stream) = self.id {
            self.router.tap(Tapped::Message { stream, kind, bytes });
        }
    }

    /// Returns whether `spelling` differs from that of the message before.
    #[inline]
    pub fn is_new_spelling(&self, spelling: impl Hash) -> bool {
        let hash = foldhash::fast::FixedState::default().hash_one(spelling);
        self.last_spelling.swap(hash, Ordering::Relaxed) != hash
    }

    pub fn batch(&self) -> BatchBuilder<'_> {
        BatchBuilder::new(self.schema(), &self.asked)
    }

    /// Reports that the router has accepted the request. Unless the protocol `signals_sync`, a pause ends the first
    /// sample.
    pub fn accept(&self, signals_sync: bool) {
        self.accepted.cancel();
        self.change(|stream, _| stream.signals_sync = signals_sync);
    }

    pub fn write(&self, batch: Batch, flags: MessageFlags) {
        self.write_all([batch], flags);
    }

    /// Writes messages that have come together. All but the first are decoded under the cache's lock, so they must be
    /// small.
    pub fn write_all(&self, batches: impl IntoIterator<Item = Batch>, flags: MessageFlags) {
        let mut batches = batches.into_iter().peekable();
        if batches.peek().is_none() {
            return;
        }
        self.accepted.cancel();
        let Some(id) = self.id else { return };
        let Router { device, .. } = &self.router;
        let received = device.now();
        let limits = device.limits();
        let share = device.share_of_short_memory().filter(|&share| share < limits.device_values.get());
        let limit = share.unwrap_or(limits.device_values.get());
        let mut refused = 0;
        self.router.with_cache(|cache, now| {
            for batch in batches {
                let may_misfit = batch.problems.unknown_count > 0;
                let (mut changes, time) = self.router.count_in(batch, received);
                if may_misfit || cache.streams.values().any(|stream| stream.misfit.is_some()) {
                    let misfit = self.router.misfit();
                    for stream in cache.streams.values_mut() {
                        stream.misfit.clone_from(&misfit);
                    }
                }
                refused += cache.admit(device.schema(), &mut changes, limit, now);
                let (staleness, is_incomplete) = (cache.staleness, flags.is_incomplete || cache.has_recent_loss(now));
                let Some(stream) = cache.streams.get_mut(&id) else { continue };
                if let Some(context) = device.context.get().filter(|_| stream.is_sending_changes()) {
                    context.note_change(received);
                }
                let time = stream.hear(time, staleness, now, received);
                add(cache, device.schema(), id, (&changes, time), MessageFlags { is_incomplete, ..flags }, now);
                if cache.has_data_due(now) {
                    self.router.settle(cache, now);
                }
            }
        });
        if refused > 0 {
            device.health.count_rejected(refused);
            let reason = match share {
                Some(_) => limits.lack_of_memory(),
                None => format!("the device has reached {}", limits.device_values),
            };
            self.router.warn_throttled(&format!("new values are left out: {reason}"));
        }
    }

    /// Reports that the router has sent all its data once.
    pub fn sync(&self) {
        self.accepted.cancel();
        self.change(Stream::sync);
    }

    /// Notes that a message was skipped. The stream goes on, and its data counts as incomplete.
    pub fn skip_message(&self) {
        self.router.with_cache(Cache::note_loss);
        self.write(Batch::default(), MessageFlags { is_incomplete: true, ..MessageFlags::default() });
    }

    /// Returns whether the router sends changes, and not samples.
    pub fn is_on_change(&self) -> bool {
        let cache = self.router.state.lock_cache();
        self.id.and_then(|id| cache.streams.get(&id)).is_some_and(|stream| stream.mode == Mode::OnChange)
    }

    /// Passes on the sender's word that its data is stale, which holds until its next data.
    pub fn report_stale(&self, is_stale: bool) {
        self.change(|stream, _| stream.is_reported_stale = is_stale);
    }

    /// Changes the name that the status shows for a stream that the router began.
    pub fn rename(&self, name: String) {
        self.change(|stream, _| stream.paths = vec![name]);
    }

    /// Reports how the router really sends.
    pub fn state_mode(&self, mode: Mode) {
        self.change(|stream, _| stream.state_mode(mode));
    }

    pub fn state(&self) -> StreamState {
        let cache = self.router.state.lock_cache();
        self.id.and_then(|id| cache.streams.get(&id)).map_or(StreamState::Silent, |stream| stream.state)
    }

    pub fn fail(&self, state: StreamState, reason: &str) {
        self.change(|stream, now| stream.enter(state, Some(reason.into()), now));
    }

    /// Ends a stream that is not needed, and drops its data.
    pub fn retire(&self) {
        self.router.with_cache(|cache, _| self.id.map(|id| cache.streams.shift_remove(&id)));
    }

    fn change(&self, change: impl FnOnce(&mut Stream, Instant)) {
        self.router.with_cache(|cache, now| {
            self.id.and_then(|id| cache.streams.get_mut(&id)).map(|stream| change(stream, now))
        });
    }
}

/// Applies the changes of one message with their time, and begins or ends a whole update as its flags say.
fn add(
    cache: &mut Cache,
    schema: &Schema,
    id: StreamId,
    (changes, time): (&[Change], i64),
    flags: MessageFlags,
    now: Instant,
) {
    let MessageFlags { is_first, is_last, is_open_ended, is_incomplete, is_stale } = flags;
    let is_new_data = is_open_ended && !cache.has_first_leaf(schema, changes);
    let Some(stream) = cache.streams.get_mut(&id) else { return };
    if stream.is_open_ended && stream.whole_since.is_some() && !is_open_ended {
        stream.end_whole(now);
    }
    let is_late_part = is_new_data && stream.may_continue_whole(now);
    let is_first = is_first || (is_open_ended && stream.whole_since.is_none() && !is_late_part);
    stream.last_part = is_open_ended.then_some(now);
    if is_first {
        (stream.generation_start, stream.is_open_ended) = (None, is_open_ended);
    }
    let generation = cache.apply(schema, id, changes, time, now);
    let Some(stream) = cache.streams.get_mut(&id) else { return };
    let gaps_last = !is_first && (stream.period().is_none() || stream.whole_since.is_some());
    (stream.has_gaps, stream.is_reported_stale) = (is_incomplete || (stream.has_gaps && gaps_last), is_stale);
    stream.whole_since = if is_first { generation } else { stream.whole_since };
    if is_last {
        stream.end_whole(now);
    }
    let (is_sampled, is_unmarked) = (stream.period().is_some(), stream.whole_since.is_none());
    let entry = changes.iter().rev().find_map(Change::as_merge).map(|(at, _)| at);
    if is_last || (is_sampled && is_unmarked && entry.is_some_and(|entry| cache.sample_end.is_last(entry, now))) {
        cache.publish_soon(now);
    }
}

impl Drop for StreamWriter {
    fn drop(&mut self) {
        // After a panic the cache may be unsound, and a second panic while unwinding would abort the process.
        if std::thread::panicking() {
            if let Some(id) = self.id {
                self.router.state.lock_cache().streams.shift_remove(&id);
            }
            return;
        }
        self.change(|stream, now| {
            stream.is_open = false;
            let has_data = stream.state == StreamState::Live
                || (stream.state == StreamState::Starting && !stream.generations.is_empty());
            if has_data && !matches!(stream.mode, Mode::Once(_)) {
                stream.enter(StreamState::Stale, Some("the stream has ended".into()), now);
            }
        });
    }
}
