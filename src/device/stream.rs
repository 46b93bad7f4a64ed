//! One stream of a router as time passes: when it is complete, which of its rounds still count, and when it is stale.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::base::time::Timestamp;
use crate::selection::NodeSet;
use crate::store::{Arrival, Mode, StreamInfo, StreamState};

/// A stream that has sent nothing for this long after its start is silent, unless its period is longer.
const FIRST_SIGN_TIMEOUT: Duration = Duration::from_secs(10);
/// A pause this long ends the first round of a stream whose protocol has no word for that.
const PAUSE: Duration = Duration::from_millis(250);
/// The same for a whole update in parts that do not say so.
const PAUSE_AFTER_PARTS: Duration = Duration::from_secs(1);
/// For delays on the way, which matter with short periods.
const SLACK: Duration = Duration::from_secs(1);
/// Each round costs a pass over the data.
const SHORTEST_ROUND: Duration = Duration::from_millis(100);
const LONGEST_WALK: Duration = Duration::from_mins(5);
const MAX_ROUNDS: usize = 1024;
/// How far a device's time may be from ours, and still count as that of a sample.
const SKEW: Duration = Duration::from_secs(10);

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

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Timestamps {
    Auto,
    Device,
    Receive,
}

#[derive(Debug)]
pub(crate) struct StreamStatus {
    pub pace: Mode,
    pub phase: StreamState,
    pub last_update: Option<Timestamp>,
    pub paths: Vec<String>,
    pub reason: Option<String>,
}

/// The earliest moment at which something is due.
pub(crate) struct Alarm {
    pub now: Instant,
    pub next: Option<Instant>,
}

impl Alarm {
    pub fn is_due(&mut self, moment: Instant) -> bool {
        if moment > self.now {
            self.next = Some(self.next.map_or(moment, |next| next.min(moment)));
        }
        moment <= self.now
    }
}

pub(crate) struct Stream {
    pub duty: Option<(NodeSet, Mode)>,
    /// As the device sends.
    pub pace: Mode,
    pub paths: Vec<String>,
    /// Whether its protocol says when the first round is complete.
    pub tells_its_end: bool,
    pub phase: StreamState,
    pub reason: Option<String>,
    pub has_gaps: bool,
    /// Whether the sender says itself that its data is stale.
    pub is_told_stale: bool,
    /// Whether its inlet is still there.
    pub is_open: bool,
    /// Those whose data counts, oldest first.
    pub rounds: VecDeque<u32>,
    /// When the last of them took its first data. None if the next data is to have a new one.
    pub round_start: Option<Instant>,
    /// The first of the rounds of a whole update that is on its way.
    pub whole_since: Option<u32>,
    /// Whether only a pause ends that.
    pub is_open_ended: bool,
    pub is_replaced: bool,
    /// Multiplies how long it may be silent.
    pub leniency: u32,
    pub arrival: Option<Arrival>,
    pub opened: Instant,
    /// When it was last heard before its phase began.
    pub quiet_since: Instant,
    /// When its phase began; or while it starts, its first data came.
    since: Instant,
    heard: Option<Instant>,
}

impl Stream {
    pub fn new(
        duty: Option<(NodeSet, Mode)>,
        pace: Mode,
        paths: Vec<String>,
        tells_its_end: bool,
        now: Instant,
    ) -> Self {
        let (reason, rounds, round_start, whole_since, arrival, heard) = Default::default();
        let (phase, has_gaps, is_told_stale, is_open) = (StreamState::Starting, false, false, true);
        Self {
            duty,
            pace,
            paths,
            tells_its_end,
            phase,
            reason,
            has_gaps,
            is_told_stale,
            is_open,
            rounds,
            round_start,
            whole_since,
            arrival,
            is_open_ended: false,
            is_replaced: false,
            leniency: 1,
            opened: now,
            quiet_since: now,
            since: now,
            heard,
        }
    }

    pub fn period(&self) -> Option<Duration> {
        if let Mode::Every(period) = self.pace { Some(period) } else { None }
    }

    pub fn enter(&mut self, phase: StreamState, reason: Option<String>, now: Instant) {
        (self.phase, self.reason, self.since) = (phase, reason, now);
        self.quiet_since = self.heard.unwrap_or(self.quiet_since);
        if !matches!(phase, StreamState::Starting | StreamState::Live | StreamState::Stale) {
            (self.rounds, self.round_start, self.whole_since, self.heard) = Default::default();
        }
    }

    /// Whether the next data is to have a round of its own. A router may take many periods to walk a table, so a round
    /// lasts until something in it comes again.
    pub fn needs_round(&self, now: Instant, is_repeat: impl FnOnce(u32) -> bool) -> bool {
        let Some((start, &round)) = self.round_start.zip(self.rounds.back()) else { return true };
        self.period().is_some_and(|period| {
            start + period.max(SHORTEST_ROUND).mul_f32(0.9) <= now
                && (start + period + LONGEST_WALK <= now || is_repeat(round))
        })
    }

    /// Ends a whole update: what was before it goes.
    pub fn end_whole(&mut self, now: Instant) {
        let first = self.whole_since.take();
        self.has_gaps |= first.is_none();
        self.rounds.retain(|&round| Some(round) >= first);
        self.enter(StreamState::Live, None, now);
    }

    /// Rounds pass only while data comes, so silence makes a stream stale and not empty.
    pub fn add_round(&mut self, round: u32, ageing: StalenessPolicy, now: Instant) {
        self.round_start = Some(now);
        self.rounds.push_back(round);
        // A whole update may take long to come, but not for ever.
        while self.rounds.len()
            > if self.whole_since.is_some() { MAX_ROUNDS } else { ageing.missed_intervals as usize + 1 }
        {
            self.rounds.pop_front();
        }
    }

    pub fn hear(&mut self, observed: Option<Timestamp>, ageing: StalenessPolicy, now: Instant, received: Timestamp) {
        match self.phase {
            StreamState::Stale => self.enter(StreamState::Live, None, now),
            StreamState::Silent | StreamState::Starting if self.heard.is_none() => {
                self.enter(StreamState::Starting, None, now)
            }
            _ => {}
        }
        self.is_replaced = false;
        // Of the messages of one sample, those about idle counters may have old times.
        let is_same_sample = self.heard.replace(now).is_some_and(|heard| now - heard < SHORTEST_ROUND / 2);
        let observed = observed.max(self.arrival.filter(|_| is_same_sample).and_then(|arrival| arrival.observed));
        let time = observed.filter(|&observed| match ageing.timestamps {
            Timestamps::Auto => received.since(observed).max(observed.since(received)) <= SKEW,
            choice => choice == Timestamps::Device,
        });
        self.arrival = Some(Arrival { observed, received, time: time.unwrap_or(received), period: self.period() });
    }

    /// Moves on to the phase that is due.
    pub fn age(&mut self, ageing: StalenessPolicy, alarm: &mut Alarm) {
        let (period, now) = (self.period().unwrap_or_default(), alarm.now);
        let patience = (period.saturating_mul(ageing.missed_intervals) + SLACK) * self.leniency;
        if self.is_open_ended
            && self.whole_since.is_some()
            && self.heard.is_some_and(|heard| alarm.is_due(heard + PAUSE_AFTER_PARTS))
        {
            self.end_whole(now);
        }
        match (self.phase, self.heard) {
            // A read has its own time limit.
            _ if matches!(self.pace, Mode::Once(_)) => {}
            (StreamState::Starting, None)
                if alarm.is_due(self.since + patience.max(FIRST_SIGN_TIMEOUT * self.leniency)) =>
            {
                self.enter(StreamState::Silent, Some("the device has accepted it, but sends nothing".into()), now);
            }
            (StreamState::Starting, Some(heard)) if !self.is_open_ended => {
                // Some devices never say that it is complete.
                let pause = if self.tells_its_end { FIRST_SIGN_TIMEOUT } else { PAUSE };
                let has_had_rounds = !period.is_zero() && alarm.is_due(self.since + period * 2 + pause);
                if alarm.is_due(heard + pause) || has_had_rounds {
                    self.enter(StreamState::Live, None, now);
                }
            }
            (StreamState::Live, Some(heard)) if !period.is_zero() && alarm.is_due(heard + patience) => {
                self.enter(StreamState::Stale, Some(format!("it has sent nothing for {patience:?}")), now);
            }
            (StreamState::Stale, _) if alarm.is_due(self.since + ageing.withdraw_after) => self.withdraw(now),
            _ => {}
        }
    }

    pub fn withdraw(&mut self, now: Instant) {
        let reason = self.reason.take();
        self.enter(StreamState::Silent, reason, now);
    }

    fn told_phase(&self) -> StreamState {
        if self.is_told_stale && self.phase == StreamState::Live { StreamState::Stale } else { self.phase }
    }

    pub fn cover(&self) -> StreamInfo {
        let first_round = self.rounds.front().copied().filter(|_| matches!(self.pace, Mode::Once(_)));
        let (duty, phase) = (self.duty.clone(), self.told_phase());
        StreamInfo { duty, pace: self.pace, first_round, phase, has_gaps: self.has_gaps, is_replaced: self.is_replaced }
    }

    pub fn status(&self) -> StreamStatus {
        StreamStatus {
            pace: self.pace,
            phase: self.told_phase(),
            last_update: self.arrival.map(|arrival| arrival.received),
            paths: self.paths.clone(),
            reason: self.reason.clone().or_else(|| self.has_gaps.then(|| "some of its data is missing".into())),
        }
    }
}
