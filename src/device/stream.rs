//! One stream of a router as time passes: when it is complete, which of its generations still count, and when it is
//! stale.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::period_estimator::{PeriodEstimator, Sighting};
use super::router_clock::{RouterClock, Timestamps};
use super::sample_start::{SHORTEST_GENERATION, Sample, SampleStartDetector};
use crate::base::time::Timestamp;
use crate::schema::InstancePath;
use crate::store::{Arrival, Demand, Mode, StreamInfo, StreamState};

/// A stream that has sent nothing for this long after its start is silent, unless its period is longer.
const FIRST_MESSAGE_TIMEOUT: Duration = Duration::from_secs(10);
/// A pause this long ends the first sample of a stream whose protocol does not signal that.
const PAUSE: Duration = Duration::from_millis(250);
/// A pause this long ends a whole update that comes in parts, none of them marked as the last.
const PAUSE_AFTER_PARTS: Duration = Duration::from_secs(1);
/// The allowance for delays in the network, which matter with short periods.
const SLACK: Duration = Duration::from_secs(1);
/// After a longer pause, a further part of such an update still adds to it if it comes within this time, and has new data.
const LONGEST_PAUSE_BETWEEN_PARTS: Duration = Duration::from_secs(30);
const MAX_ROUNDS: usize = 1024;

/// When a router's data counts as stale, and when it is withdrawn.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StalenessPolicy {
    pub missed_intervals: u32,
    pub withdraw_after: Duration,
    pub timestamps: Timestamps,
}

impl Default for StalenessPolicy {
    fn default() -> Self {
        Self { missed_intervals: 3, withdraw_after: Duration::from_secs(30), timestamps: Timestamps::Auto }
    }
}

#[derive(Debug)]
pub(crate) struct StreamStatus {
    pub mode: Mode,
    pub state: StreamState,
    pub last_update: Option<Timestamp>,
    pub paths: Vec<String>,
    pub reason: Option<String>,
}

/// Collects the earliest future moment at which something is due.
pub(crate) struct Alarm {
    pub now: Instant,
    pub next: Option<Instant>,
}

impl Alarm {
    /// Returns whether `moment` has come, and otherwise sets the alarm for it.
    pub fn is_due(&mut self, moment: Instant) -> bool {
        if moment > self.now {
            self.next = Some(self.next.map_or(moment, |next| next.min(moment)));
        }
        moment <= self.now
    }
}

/// When the messages of one generation of a sampled stream came.
#[derive(Clone, Copy)]
struct GenerationTimes {
    generation: u32,
    start: Instant,
    end: Instant,
    last_arrival: Arrival,
}

pub(crate) struct Stream {
    pub demand: Option<Demand>,
    /// How the router sends.
    pub mode: Mode,
    pub paths: Vec<String>,
    /// Whether the protocol signals that all data has been sent once.
    pub signals_sync: bool,
    pub state: StreamState,
    pub reason: Option<String>,
    pub has_gaps: bool,
    /// Whether the sender itself reports that its data is stale.
    pub is_reported_stale: bool,
    /// Whether the stream's writer still exists.
    pub is_open: bool,
    /// The generations whose data counts, oldest first.
    pub generations: VecDeque<u32>,
    times: VecDeque<GenerationTimes>,
    sample_start: SampleStartDetector,
    clock: RouterClock,
    /// When the newest generation took its first data. `None` if the next data starts a new one.
    pub generation_start: Option<Instant>,
    /// The first generation of a whole update that is still arriving.
    pub whole_since: Option<u32>,
    /// Whether only a pause ends that whole update.
    pub is_open_ended: bool,
    /// When the last message came, if it was a part of such an update.
    pub last_part: Option<Instant>,
    pub is_replaced: bool,
    /// Whether the stream is one of several tables in a call, so that its silence may only mean that the table is empty.
    pub is_table: bool,
    /// Why none of the router's data is of use, as long as that is so.
    pub misfit: Option<String>,
    period_estimator: Option<Box<PeriodEstimator>>,
    /// A factor on how long the stream may be silent.
    pub leniency: u32,
    pub arrival: Option<Arrival>,
    pub opened: Instant,
    /// When the stream was last heard before it entered its present state.
    pub quiet_since: Instant,
    /// When the stream entered its state, or, while it starts, when its first data came.
    since: Instant,
    heard: Option<Instant>,
}

impl Stream {
    pub fn new(demand: Option<Demand>, mode: Mode, paths: Vec<String>, signals_sync: bool, now: Instant) -> Self {
        Self {
            demand,
            mode,
            paths,
            signals_sync,
            state: StreamState::Starting,
            reason: None,
            has_gaps: false,
            is_reported_stale: false,
            is_open: true,
            generations: VecDeque::new(),
            times: VecDeque::new(),
            sample_start: SampleStartDetector::default(),
            clock: RouterClock::default(),
            generation_start: None,
            whole_since: None,
            is_open_ended: false,
            last_part: None,
            is_replaced: false,
            is_table: false,
            misfit: None,
            period_estimator: None,
            leniency: 1,
            arrival: None,
            opened: now,
            quiet_since: now,
            since: now,
            heard: None,
        }
    }

    pub fn period(&self) -> Option<Duration> {
        if let Mode::Every(period) = self.mode { Some(period) } else { None }
    }

    /// Makes a stream that the router has begun by itself. If `mode` has a period, that holds until the samples show
    /// another.
    pub fn unasked(mode: Mode, name: String, now: Instant) -> Self {
        let period_estimator = matches!(mode, Mode::Every(_)).then(Box::default);
        Self { period_estimator, ..Self::new(None, mode, vec![name], false, now) }
    }

    /// Sets the mode to one that is known, and needs no estimate.
    pub fn state_mode(&mut self, mode: Mode) {
        (self.mode, self.period_estimator) = (mode, None);
    }

    /// Corrects an assumed period by the message that was last heard.
    pub fn estimate_period(&mut self, first_leaf: impl FnOnce() -> Option<InstancePath>, now: Instant) {
        let observed = self.arrival.and_then(|arrival| arrival.observed);
        if let Some((assumed, estimator)) = self.period().zip(self.period_estimator.as_mut())
            && let Some(leaf) = first_leaf()
            && let Some(period) = estimator.observe(Sighting { leaf, received: now, observed }, assumed)
        {
            self.mode = Mode::Every(period);
        }
    }

    /// Returns whether a part that comes now may belong to a whole update which a pause seemed to end.
    pub fn may_continue_whole(&self, now: Instant) -> bool {
        !self.generations.is_empty() && self.last_part.is_some_and(|last| now < last + LONGEST_PAUSE_BETWEEN_PARTS)
    }

    /// Returns whether the stream has been heard although `other` should have been by then.
    pub fn has_outlived(&self, other: &Self) -> bool {
        self.state == StreamState::Live && self.heard > Some(other.quiet_since + other.period().unwrap_or_default())
    }

    pub fn enter(&mut self, state: StreamState, reason: Option<String>, now: Instant) {
        (self.state, self.reason, self.since) = (state, reason, now);
        self.quiet_since = self.heard.unwrap_or(self.quiet_since);
        if !matches!(state, StreamState::Starting | StreamState::Live | StreamState::Stale) {
            (self.generations, self.generation_start, self.whole_since, self.heard) = Default::default();
        }
    }

    /// Returns whether each message of the stream is a change of its own.
    pub fn is_sending_changes(&self) -> bool {
        self.mode == Mode::OnChange && self.state == StreamState::Live && self.whole_since.is_none()
    }

    /// Returns whether a message starts a new generation, as [`SampleStartDetector::is_start`] decides for a sampled
    /// stream.
    pub fn needs_generation(
        &mut self,
        now: Instant,
        first_leaf: impl FnOnce() -> Option<InstancePath>,
        generation_at: impl Fn(&InstancePath) -> Option<u32>,
    ) -> bool {
        let Some((start, &generation)) = self.generation_start.zip(self.generations.back()) else { return true };
        let Some(period) = self.period() else { return false };
        let sample = Sample { generation, start, period, signals_sync: self.signals_sync };
        self.sample_start.is_start(sample, now, first_leaf, generation_at)
    }

    /// Notes that the router has said that it has sent all its data once.
    pub fn sync(&mut self, now: Instant) {
        self.sample_start.set_walk(self.generation_start.map_or(Duration::ZERO, |start| now - start));
        self.enter(StreamState::Live, None, now);
    }

    /// Notes that the last message was of the newest generation.
    pub fn extend_generation(&mut self, now: Instant) {
        let Some((&generation, last_arrival)) = self.generations.back().zip(self.arrival) else { return };
        let start = self.times.pop_back_if(|times| times.generation == generation).map_or(now, |times| times.start);
        while self.times.pop_front_if(|times| Some(&times.generation) < self.generations.front()).is_some() {}
        self.times.push_back(GenerationTimes { generation, start, end: now, last_arrival });
    }

    /// Returns the generations whose values the router has left out of a whole later sample, each with its last arrival.
    pub fn overdue(&self) -> impl Iterator<Item = (u32, Arrival)> {
        let is_sampling = self.state == StreamState::Live && self.whole_since.is_none();
        let sampling = self.period().zip(self.heard).filter(|_| is_sampling);
        let with_next = self.times.iter().zip(self.times.iter().skip(1)).take(self.times.len().saturating_sub(2));
        with_next.filter_map(move |(times, next)| {
            let (period, heard) = sampling?;
            // A value at the end of one sample may slip to the start of the next but one.
            let is_overdue = times.end + SLACK.max(period.max(next.start - times.start).mul_f32(1.5)) < heard;
            is_overdue.then_some((times.generation, times.last_arrival))
        })
    }

    /// Returns how long the stream may be silent, unless it is treated leniently.
    fn patience(&self, staleness: StalenessPolicy) -> Duration {
        self.period().unwrap_or_default().saturating_mul(staleness.missed_intervals) + SLACK
    }

    /// Ends a whole update, and drops the generations before it.
    pub fn end_whole(&mut self, now: Instant) {
        let first = self.whole_since.take();
        self.has_gaps |= first.is_none();
        self.generations.retain(|&generation| Some(generation) >= first);
        self.enter(StreamState::Live, None, now);
    }

    /// Starts a generation. Generations pass only while data comes, so silence makes a stream stale and not empty.
    pub fn add_generation(&mut self, generation: u32, staleness: StalenessPolicy, now: Instant) {
        self.generation_start = Some(now);
        self.generations.push_back(generation);
        // A whole update may take long to come, but not for ever.
        while self.generations.len()
            > if self.whole_since.is_some() { MAX_ROUNDS } else { staleness.missed_intervals as usize + 1 }
        {
            self.generations.pop_front();
        }
    }

    /// Records that a message has come, with the router's time in nanoseconds. Returns the time of its values.
    pub fn hear(&mut self, time: Option<i64>, staleness: StalenessPolicy, now: Instant, received: Timestamp) -> i64 {
        match self.state {
            StreamState::Stale => self.enter(StreamState::Live, None, now),
            StreamState::Silent | StreamState::Starting if self.heard.is_none() => {
                self.enter(StreamState::Starting, None, now)
            }
            _ => {}
        }
        self.is_replaced = false;
        let (observed, patience) = (time.map(Timestamp::from_nanoseconds), self.patience(staleness));
        let is_sampled_by_auto = staleness.timestamps == Timestamps::Auto && self.period().is_some();
        let time = match time.zip(observed) {
            Some((own, observed)) if self.clock.counts(staleness.timestamps, observed, received, patience) => own,
            Some((_, observed)) if is_sampled_by_auto => {
                self.clock.stand_in(observed, received, patience).nanoseconds()
            }
            _ => received.nanoseconds(),
        };
        let mut arrival =
            Arrival { observed, received, time: Timestamp::from_nanoseconds(time), period: self.period() };
        // Of the messages of one sample, those about idle counters may have old times.
        let is_same_sample = self.heard.replace(now).is_some_and(|heard| now - heard < SHORTEST_GENERATION / 2);
        if let Some(before) = self.arrival.filter(|_| is_same_sample && !self.is_sending_changes())
            && before.observed > observed
        {
            (arrival.observed, arrival.time) = (before.observed, before.time);
        }
        self.arrival = Some(arrival);
        time
    }

    /// Enters the state that is due, and sets `alarm` for the next.
    pub fn age(&mut self, staleness: StalenessPolicy, alarm: &mut Alarm) {
        let (period, now) = (self.period().unwrap_or_default(), alarm.now);
        let patience = self.patience(staleness) * self.leniency;
        if self.is_open_ended
            && self.whole_since.is_some()
            && self.heard.is_some_and(|heard| alarm.is_due(heard + PAUSE_AFTER_PARTS))
        {
            self.end_whole(now);
        }
        match (self.state, self.heard) {
            // A read has its own time limit.
            _ if matches!(self.mode, Mode::Once(_)) => {}
            (StreamState::Starting, None)
                if alarm.is_due(self.since + patience.max(FIRST_MESSAGE_TIMEOUT * self.leniency)) =>
            {
                self.enter(StreamState::Silent, Some("the device has accepted it, but sends nothing".into()), now);
            }
            (StreamState::Starting, Some(heard)) if !self.is_open_ended => {
                // Some routers never signal that all data has been sent.
                let pause = if self.signals_sync { FIRST_MESSAGE_TIMEOUT } else { PAUSE };
                let has_had_samples = !period.is_zero() && alarm.is_due(self.since + period * 2 + pause);
                if alarm.is_due(heard + pause) || has_had_samples {
                    self.enter(StreamState::Live, None, now);
                }
            }
            (StreamState::Live, Some(heard)) if !period.is_zero() && alarm.is_due(heard + patience) => {
                self.enter(StreamState::Stale, Some(format!("it has sent nothing for {patience:?}")), now);
            }
            (StreamState::Stale, _) if alarm.is_due(self.since + staleness.withdraw_after) => self.withdraw(now),
            _ => {}
        }
    }

    pub fn withdraw(&mut self, now: Instant) {
        let reason = self.reason.take();
        self.enter(StreamState::Silent, reason, now);
    }

    fn reported_state(&self) -> StreamState {
        match self.state {
            StreamState::Live if self.misfit.is_some() => StreamState::Silent,
            StreamState::Live if self.is_reported_stale => StreamState::Stale,
            state => state,
        }
    }

    /// Returns why an open stream gives no data, if it gives none.
    pub fn failure(&self) -> Option<&str> {
        let is_quiet = matches!(self.state, StreamState::Stale | StreamState::Silent) && !self.is_replaced;
        self.misfit.as_deref().or(self.reason.as_deref().filter(|_| is_quiet)).filter(|_| self.is_open)
    }

    pub fn info(&self) -> StreamInfo {
        let first_generation = self.generations.front().copied().filter(|_| matches!(self.mode, Mode::Once(_)));
        let (demand, state) = (self.demand.clone(), self.reported_state());
        StreamInfo {
            demand,
            mode: self.mode,
            first_generation,
            state,
            has_gaps: self.has_gaps,
            is_replaced: self.is_replaced,
        }
    }

    pub fn status(&self) -> StreamStatus {
        let reason = self.reason.as_deref().or(self.misfit.as_deref());
        StreamStatus {
            mode: self.mode,
            state: self.reported_state(),
            last_update: self.arrival.map(|arrival| arrival.received),
            paths: self.paths.clone(),
            reason: reason.or(self.has_gaps.then_some("some of its data is missing")).map(Into::into),
        }
    }
}
