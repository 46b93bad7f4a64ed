//! Where a protocol puts what one stream of a router sends.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tracing::warn;

use super::Traffic;
use super::sample_end::PAUSE;
use super::cache::{Cache, ConnectionState, StreamId};
use super::stream::{StalenessPolicy, Stream};
use crate::base::limits::{DEVICE_VALUES, lack_of_memory};
use crate::base::text::printable;
use crate::base::time::Timestamp;
use crate::broker::Device;
use crate::schema::Schema;
use crate::selection::NodeSet;
use crate::store::{Batch, BatchBuilder, Change, Mode, Problems, StreamState};

const MAX_UNKNOWN_PATHS: usize = 50;
/// 2001, in nanoseconds. A time in seconds, milliseconds or microseconds is below it too.
const EARLIEST_TIME: i64 = 1_000_000_000_000_000_000;

/// Of all routers.
static STREAMS_OF_CHANGES: AtomicUsize = AtomicUsize::new(0);

/// What a message says of itself.
#[derive(Clone, Copy, Default)]
pub(crate) struct MessageFlags {
    /// Whether it begins and whether it ends all that the stream has now. What it had before goes with the end.
    pub is_first: bool,
    pub is_last: bool,
    /// Whether it is of a whole update that may have further parts, which a pause or another message ends.
    pub is_open_ended: bool,
    /// Whether data is missing from it or before it.
    pub is_incomplete: bool,
    /// Another broker may say so.
    pub is_stale: bool,
}

impl MessageFlags {
    pub const WHOLE: Self =
        Self { is_first: true, is_last: true, is_open_ended: false, is_incomplete: false, is_stale: false };
}

/// Dropping it says that the stream is lost.
pub(crate) struct StreamWriter {
    device: Arc<Device>,
    /// None for a probe, whose data is not kept.
    id: Option<StreamId>,
    asked: NodeSet,
    is_of_changes: bool,
    /// Cancelled once the device has taken the request.
    pub accepted: CancellationToken,
}

impl StreamWriter {
    /// For a stream that the router has begun by itself.
    pub fn unasked(device: &Arc<Device>, pace: Mode, name: String) -> Self {
        Self::open(device, Stream::new(None, pace, vec![name], false, Instant::now()))
    }

    pub fn open(device: &Arc<Device>, stream: Stream) -> Self {
        let asked = stream.duty.as_ref().map_or(NodeSet::Everything, |(scope, _)| scope.clone());
        let is_of_changes = stream.pace == Mode::OnChange;
        STREAMS_OF_CHANGES.fetch_add(is_of_changes.into(), Ordering::Relaxed);
        let id = device.with_cache(|cache, _| Some(cache.open(stream)));
        Self { device: device.clone(), id, asked, is_of_changes, accepted: CancellationToken::new() }
    }

    pub fn probe(device: &Arc<Device>) -> Self {
        Self {
            device: device.clone(),
            id: None,
            asked: NodeSet::Everything,
            is_of_changes: false,
            accepted: CancellationToken::new(),
        }
    }

    pub fn device(&self) -> &Arc<Device> {
        &self.device
    }

    /// How much to take before other tasks get a turn. A turn costs a wake, so they are short only while a change may wait.
    pub fn turn_bytes() -> usize {
        if STREAMS_OF_CHANGES.load(Ordering::Relaxed) > 0 { 8 << 10 } else { 64 << 10 }
    }

    pub fn batch(&self) -> BatchBuilder<'_> {
        BatchBuilder::new(self.device.schema(), &self.asked)
    }

    /// Says that the device has taken the request. From now on, a pause ends the first round unless it `tells_its_end`.
    pub fn accept(&self, tells_its_end: bool) {
        self.accepted.cancel();
        self.change(|stream, _| stream.tells_its_end = tells_its_end);
    }

    pub fn take(&self, batch: Batch, marks: MessageFlags) {
        self.take_all([batch], marks);
    }

    /// Of messages that have come together. Those after the first are read under a lock, so they must be small.
    pub fn take_all(&self, batches: impl IntoIterator<Item = Batch>, marks: MessageFlags) {
        let mut batches = batches.into_iter().peekable();
        if batches.peek().is_none() {
            return;
        }
        self.accepted.cancel();
        let Some(id) = self.id else { return };
        let (device, received) = (&self.device, self.device.now());
        let (share, mut refused) = (device.share_of_short_memory().filter(|&share| share < DEVICE_VALUES.get()), 0);
        device.with_cache(|cache, now| {
            for batch in batches {
                let (mut changes, observed) = device.count_in(batch, received);
                let (count, lacks_room) =
                    cache.admit(device.schema(), &mut changes, share.unwrap_or(DEVICE_VALUES.get()), now);
                refused += count;
                let (ageing, is_incomplete) = (cache.ageing, marks.is_incomplete || lacks_room);
                cache.streams.get_mut(&id).into_iter().for_each(|stream| stream.hear(observed, ageing, now, received));
                add(cache, device.schema(), id, &changes, MessageFlags { is_incomplete, ..marks }, now);
                if cache.has_data_due(now) {
                    device.settle(cache, now);
                }
            }
        });
        if refused > 0 {
            device.count_rejected(refused);
            let reason = share.map_or_else(|| format!("the device has reached {DEVICE_VALUES}"), |_| lack_of_memory());
            device.complain(&format!("new values are left out: {reason}"));
        }
    }

    /// Says that all has been sent once.
    pub fn sync(&self) {
        self.accepted.cancel();
        self.change(|stream, now| stream.enter(StreamState::Live, None, now));
    }

    /// Until its next data.
    pub fn report_stale(&self, is_stale: bool) {
        self.change(|stream, _| stream.is_told_stale = is_stale);
    }

    pub fn describe(&self, pace: Mode, name: String) {
        self.change(|stream, _| (stream.pace, stream.paths) = (pace, vec![name]));
    }

    pub fn phase(&self) -> StreamState {
        let cache = self.device.upstream.cache.lock();
        self.id.and_then(|id| cache.streams.get(&id)).map_or(StreamState::Silent, |stream| stream.phase)
    }

    pub fn fail(&self, phase: StreamState, reason: &str) {
        self.change(|stream, now| stream.enter(phase, Some(reason.into()), now));
    }

    /// Ends a stream that is not needed, and drops its data.
    pub fn retire(&self) {
        self.device.with_cache(|cache, _| self.id.map(|id| cache.streams.shift_remove(&id)));
    }

    fn change(&self, change: impl FnOnce(&mut Stream, Instant)) {
        self.device.with_cache(|cache, now| {
            self.id.and_then(|id| cache.streams.get_mut(&id)).map(|stream| change(stream, now))
        });
    }
}

/// Applies one message, and what it says of whole updates.
fn add(cache: &mut Cache, schema: &Schema, id: StreamId, changes: &[Change], marks: MessageFlags, now: Instant) {
    let MessageFlags { is_first, is_last, is_open_ended, is_incomplete, is_stale } = marks;
    let Some(stream) = cache.streams.get_mut(&id) else { return };
    if stream.is_open_ended && stream.whole_since.is_some() && !is_open_ended {
        stream.end_whole(now);
    }
    let is_first = is_first || (is_open_ended && stream.whole_since.is_none());
    if is_first {
        (stream.round_start, stream.is_open_ended) = (None, is_open_ended);
    }
    let round = cache.apply(schema, id, changes, now);
    let Some(stream) = cache.streams.get_mut(&id) else { return };
    let gaps_last = !is_first && (stream.period().is_none() || stream.whole_since.is_some());
    (stream.has_gaps, stream.is_told_stale) = (is_incomplete || (stream.has_gaps && gaps_last), is_stale);
    stream.whole_since = if is_first { round } else { stream.whole_since };
    if is_last {
        stream.end_whole(now);
    }
    let (is_sampled, is_unmarked) = (stream.period().is_some(), stream.whole_since.is_none());
    let entry = changes.iter().rev().find_map(|change| if let Change::Merge(at, _) = change { Some(at) } else { None });
    if is_sampled && (is_last || (is_unmarked && entry.is_some_and(|entry| cache.sample_end.is_last(entry, now)))) {
        cache.publish_soon(now);
    }
}

impl Drop for StreamWriter {
    fn drop(&mut self) {
        STREAMS_OF_CHANGES.fetch_sub(self.is_of_changes.into(), Ordering::Relaxed);
        self.change(|stream, now| {
            stream.is_open = false;
            let has_data = stream.phase == StreamState::Live
                || (stream.phase == StreamState::Starting && !stream.rounds.is_empty());
            if has_data && !matches!(stream.pace, Mode::Once(_)) {
                stream.enter(StreamState::Stale, Some("the stream has ended".into()), now);
            }
        });
    }
}

impl Device {
    /// Publishes what is due after `change`.
    fn with_cache<T>(&self, change: impl FnOnce(&mut Cache, Instant) -> T) -> T {
        let (mut cache, now) = (self.upstream.cache.lock(), Instant::now());
        let outcome = change(&mut cache, now);
        let alarm = self.settle(&mut cache, now);
        // To put off an alarm that is about to ring costs less than to wake an idle thread for nothing.
        let is_void = |set, alarm| set <= now + PAUSE && now + PAUSE < alarm;
        if alarm.is_some_and(|alarm| cache.alarm.is_none_or(|set| alarm < set || is_void(set, alarm))) {
            cache.alarm = alarm;
            self.upstream.stirred.notify_one();
        }
        outcome
    }

    fn settle(&self, cache: &mut Cache, now: Instant) -> Option<Instant> {
        let (alarm, is_reshaped) = cache.settle(self.schema(), &self.store, now);
        if is_reshaped {
            self.upstream.reshaped.notify_one();
            let is_failing =
                |stream: &&Stream| stream.is_open && matches!(stream.phase, StreamState::Stale | StreamState::Silent);
            let reason = cache.streams.values().find(is_failing).and_then(|stream| stream.reason.as_deref());
            self.report_state(cache.state(self.state()), reason);
        }
        alarm
    }

    /// Publishes a router's data and ages it, until the task is dropped.
    ///
    /// It is not joined with the task that reads the router, which would then wake itself, and so another thread.
    pub fn keep_fresh(self: &Arc<Self>, ageing: StalenessPolicy) -> AbortOnDropHandle<()> {
        self.upstream.cache.lock().ageing = ageing;
        AbortOnDropHandle::new(tokio::spawn(self.clone().heed_alarms()))
    }

    async fn heed_alarms(self: Arc<Self>) {
        loop {
            let alarm = {
                let mut cache = self.upstream.cache.lock();
                cache.alarm = self.settle(&mut cache, Instant::now());
                cache.alarm
            };
            tokio::select! {
                () = self.upstream.stirred.notified() => {}
                () = tokio::time::sleep_until(alarm.unwrap_or_else(Instant::now)), if alarm.is_some() => {}
            }
        }
    }

    pub fn set_connection_state(&self, connection: ConnectionState) {
        self.with_cache(|cache, _| cache.connection = connection);
    }

    /// For a device that is about to be read elsewhere. What is still wanted stays, as stale, until it is replaced.
    pub fn drop_unwanted_streams(&self) {
        if self.upstream.demand.borrow().streams.is_empty() {
            self.with_cache(|cache, _| cache.streams.clear());
        }
    }

    /// Says that nothing can be asked of it.
    pub fn report_cut_off(&self, reason: &str) {
        self.report_error(reason);
        self.set_connection_state(ConnectionState::Failed);
    }

    /// For a device that is about to be asked another way, so that subscriptions wait for the answer.
    pub fn forget_cut_off(&self) {
        if self.upstream.cache.lock().connection == ConnectionState::Failed {
            self.set_connection_state(ConnectionState::Unknown);
        }
    }

    pub fn count(&self, add: impl FnOnce(&mut Traffic)) {
        add(&mut self.upstream.traffic.lock());
    }

    /// Says that one message could not be read. Others may follow at any rate.
    pub fn report_bad_message(&self, reason: &str) {
        self.count(|traffic| traffic.bad_messages += 1);
        self.complain(&format!("a message was dropped: {reason}"));
    }

    pub fn report_unsupported_message(&self, reason: &str) {
        self.count(|traffic| traffic.unsupported_messages += 1);
        self.complain(&format!("a message was dropped: {reason}"));
    }

    fn complain(&self, message: &str) {
        self.note_error(message);
        if self.upstream.complaints.is_due() {
            warn!(device = %self.name, "{}", printable(message));
        }
    }

    /// Returns the changes of a message, and its time if that can be true.
    fn count_in(
        &self,
        Batch { changes, problems, time }: Batch,
        received: Timestamp,
    ) -> (Vec<Change>, Option<Timestamp>) {
        let observed = time.filter(|&time| time >= EARLIEST_TIME).map(Timestamp::of_nanoseconds);
        let observed = observed.filter(|&observed| observed < received + Duration::from_hours(24));
        let leaves = |change: &Change| if let Change::Merge(_, row) = change { row.leaf_count() as u64 } else { 0 };
        self.count(|traffic| {
            traffic.leaves_in += changes.iter().map(leaves).sum::<u64>();
            traffic.bad_timestamps += u64::from(time.is_some() && observed.is_none());
            traffic.device_time = observed.or(traffic.device_time);
        });
        self.report_left_out(problems);
        self.report_read(received);
        (changes, observed)
    }

    fn report_left_out(&self, Problems { count, named, unknown_count, unknown }: Problems) {
        if let Some((_, first)) = named.first() {
            self.count_rejected(count);
            self.complain(&format!("left out {count} of the values; the first: {first}"));
        }
        if unknown_count == 0 {
            return;
        }
        self.count(|traffic| {
            traffic.unknown += unknown_count as u64;
            for path in unknown {
                if traffic.unknown_paths.len() < MAX_UNKNOWN_PATHS && traffic.unknown_paths.insert(path.clone()) {
                    warn!(device = %self.name, "no loaded module describes {}", printable(&path));
                }
            }
        });
    }
}
