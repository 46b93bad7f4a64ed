//! One subscription as one receiver sees it. Feed it changes and the time, then poll for what to send.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::{Origin, Terms, Trigger};
use crate::base::time::Timestamp;
use crate::rpc::Reason;
use crate::store::Changes;

/// How long changes wait for a full queue before the receiver counts as too slow. Periodic updates wait one period.
const PATIENCE: Duration = Duration::from_secs(1);
/// A configured subscription waits for ever; a dynamic subscriber that does not read for this long is given up.
const SUSPENSION_TIMEOUT: Duration = Duration::from_mins(5);
/// Bounds the changes that build up for one device while they are dampened or suspended: some 50 MB.
const MAX_PENDING_STEPS: usize = 200_000;

/// How much the receiver's queue can take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    /// Enough to resume without being suspended again at once.
    Plenty,
    Little,
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StateChange {
    Started,
    Modified,
    Suspended(Reason),
    Resumed,
    ReplayCompleted,
    Terminated(Reason),
    Completed,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Action {
    Announce(StateChange),
    /// A `push-update` with data no older than `due`.
    Update {
        device: usize,
        due: Timestamp,
    },
    /// A `push-change-update`. Without `changes` they were too many to keep: send the net difference.
    Patch {
        device: usize,
        patch_id: u32,
        changes: Option<Arc<Changes>>,
        is_incomplete: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Active,
    Suspended { since: Timestamp },
    Ended,
}

/// What an on-change subscription has yet to tell about one device.
#[derive(Default)]
enum Pending {
    #[default]
    Nothing,
    /// With an upper bound of their size.
    Changes(Arc<Changes>, usize),
    TooMany,
    Sync,
}

#[derive(Default)]
struct Track {
    pending: Pending,
    is_incomplete: bool,
    is_owed: bool,
    next_patch_id: u32,
}

pub(crate) struct Machine {
    origin: Origin,
    terms: Terms,
    state: State,
    announcements: VecDeque<StateChange>,
    /// Waits for room, unlike other announcements, since a subscriber can cause any number of them.
    owes_modified: bool,
    tracks: Vec<Track>,
    /// The devices whose records are due now.
    round: VecDeque<usize>,
    round_time: Timestamp,
    /// The devices with changes that wait for the dampening period to end.
    changed: BTreeSet<usize>,
    anchor: Timestamp,
    /// The next tick, or the end of the dampening period.
    next_round: Timestamp,
    blocked_since: Option<Timestamp>,
    /// Periodic updates that were due and not made, since this was last asked.
    skipped: u64,
}

impl Machine {
    /// `first_record` is when any receiver of the subscription first got a record: the anchor, if the terms have none.
    pub fn start(origin: Origin, terms: Terms, device_count: usize, first_record: Timestamp, now: Timestamp) -> Self {
        let mut machine = Self {
            origin,
            terms,
            state: State::Active,
            announcements: (origin == Origin::Configured).then_some(StateChange::Started).into_iter().collect(),
            owes_modified: false,
            tracks: (0..device_count).map(|_| Track::default()).collect(),
            round: VecDeque::new(),
            round_time: now,
            changed: BTreeSet::new(),
            anchor: first_record,
            next_round: now,
            blocked_since: None,
            skipped: 0,
        };
        machine.restart(first_record, now);
        machine
    }

    pub fn state(&self) -> State {
        self.state
    }

    fn restart(&mut self, default_anchor: Timestamp, now: Timestamp) {
        self.round.clear();
        self.changed.clear();
        self.tracks.fill_with(Track::default);
        self.next_round = now;
        if let Trigger::Periodic { period, anchor } = self.terms.trigger {
            self.anchor = anchor.unwrap_or(default_anchor);
            self.next_round = now.align(self.anchor, period.duration());
            if anchor.is_none() && self.next_round > now {
                self.start_round(0..self.tracks.len(), now);
            }
        }
        self.resync();
    }

    fn start_round(&mut self, devices: impl IntoIterator<Item = usize>, time: Timestamp) {
        self.round = devices.into_iter().collect();
        self.round_time = time;
    }

    /// Owes a fresh `push-update` for each device, if the subscription is on-change and allows one.
    pub fn resync(&mut self) {
        if self.terms.trigger.can_sync() {
            self.tracks.iter_mut().for_each(|track| track.pending = Pending::Sync);
            self.changed.clear();
            self.start_round(0..self.tracks.len(), self.round_time);
        }
    }

    /// Takes new terms. That also ends a suspension (RFC 8639 section 2.4.1).
    pub fn modify(&mut self, terms: Terms, now: Timestamp) {
        let old = std::mem::replace(&mut self.terms, terms).trigger;
        if let State::Suspended { .. } = self.state {
            self.reactivate(now);
        }
        self.owes_modified = true;
        match (old, terms.trigger) {
            (Trigger::OnChange { .. }, Trigger::OnChange { .. }) => {}
            (old, new) if old == new => {}
            _ => self.restart(now, now),
        }
    }

    /// Goes on with other devices, as part of a modification. Each has its position before, unless it is new.
    pub fn retarget(&mut self, before: &[Option<usize>]) {
        let mut old = std::mem::take(&mut self.tracks);
        self.tracks = before.iter().map(|at| at.map(|at| std::mem::take(&mut old[at])).unwrap_or_default()).collect();
        let kept = || before.iter().enumerate().filter_map(|(device, at)| Some((device, (*at)?)));
        let round: BTreeSet<_> = self.round.iter().copied().collect();
        self.round = kept().filter(|(_, at)| round.contains(at)).map(|(device, _)| device).collect();
        self.changed = kept().filter(|(_, at)| self.changed.contains(at)).map(|(device, _)| device).collect();
        let is_anchored = matches!(self.terms.trigger, Trigger::Periodic { anchor: Some(_), .. });
        (0..before.len())
            .filter(|&device| before[device].is_none() && !is_anchored)
            .for_each(|device| self.update(device));
    }

    /// Owes a `push-update` of one device now, if the subscription allows one.
    pub fn update(&mut self, device: usize) {
        if self.terms.trigger.can_sync() {
            self.tracks[device].pending = Pending::Sync;
        } else if self.terms.trigger.is_on_change() {
            return;
        }
        if !self.round.contains(&device) {
            self.round.push_back(device);
        }
    }

    /// Owes a patch of one device even if nothing changes, for what its record says beside the edits.
    pub fn insist(&mut self, device: usize) {
        self.tracks[device].is_owed = true;
        self.changed.insert(device);
    }

    pub fn terminate(&mut self, reason: Reason) {
        self.end(StateChange::Terminated(reason));
    }

    fn end(&mut self, change: StateChange) {
        if std::mem::replace(&mut self.state, State::Ended) != State::Ended {
            self.announcements.push_back(change);
        }
    }

    /// Notes that the selected data of a device changed. `is_incomplete` says that there may have been more.
    pub fn on_change(&mut self, device: usize, changes: &Arc<Changes>, is_incomplete: bool) {
        let track = &mut self.tracks[device];
        track.is_incomplete |= is_incomplete;
        match &mut track.pending {
            Pending::Sync => return,
            _ if changes.is_empty() => return,
            Pending::TooMany => {}
            Pending::Nothing => track.pending = Pending::Changes(changes.clone(), 0),
            Pending::Changes(earlier, size) => {
                if *size == 0 {
                    *size = earlier.size();
                }
                *size += Arc::make_mut(earlier).then(changes);
                if *size > MAX_PENDING_STEPS {
                    *size = earlier.size();
                    // Half, so that counting is rare.
                    if *size > MAX_PENDING_STEPS / 2 {
                        (track.pending, track.is_incomplete) = (Pending::TooMany, true);
                    }
                }
            }
        }
        self.changed.insert(device);
    }

    /// Gives up the changes that have built up for a device, if they are many. Their net effect is sent instead.
    pub fn shed(&mut self, device: usize) {
        const FEW: usize = 1000;
        let track = &mut self.tracks[device];
        if let Pending::Changes(_, FEW..) = track.pending {
            (track.pending, track.is_incomplete) = (Pending::TooMany, true);
        }
    }

    pub fn take_skipped(&mut self) -> u64 {
        std::mem::take(&mut self.skipped)
    }

    /// Makes `tick` the next, and counts those before it.
    fn skip_to(&mut self, tick: Timestamp, period: Duration) {
        let ticks = tick.since(self.next_round).as_micros().checked_div(period.as_micros()).unwrap_or(0);
        self.skipped += (ticks as u64).saturating_mul(self.tracks.len() as u64);
        self.next_round = tick;
    }

    /// The next thing to send. After `None`, poll again at the [`Self::deadline`], or when anything else changes.
    pub fn poll(&mut self, now: Timestamp, room: Room) -> Option<Action> {
        loop {
            if self.terms.stop_time.is_some_and(|stop_time| stop_time <= now) {
                self.end(StateChange::Completed);
            }
            match self.state {
                State::Suspended { .. } if room == Room::Plenty => self.resume(now),
                State::Suspended { since } if self.origin == Origin::Dynamic && since + SUSPENSION_TIMEOUT <= now => {
                    self.terminate(Reason::SuspensionTimeout);
                }
                State::Active => self.advance(now, room),
                State::Suspended { .. } | State::Ended => {}
            }
            if let Some(change) = self.announcements.pop_front() {
                return Some(Action::Announce(change));
            }
            if self.state != State::Active || room == Room::Full {
                return None;
            }
            if std::mem::take(&mut self.owes_modified) {
                return Some(Action::Announce(StateChange::Modified));
            }
            let device = self.round.pop_front()?;
            if let Some(record) = self.record(device, now) {
                return Some(record);
            }
        }
    }

    pub fn deadline(&self) -> Option<Timestamp> {
        let own = match self.state {
            State::Ended => return None,
            State::Suspended { since } => (self.origin == Origin::Dynamic).then_some(since + SUSPENSION_TIMEOUT),
            State::Active if !self.terms.trigger.is_on_change() => Some(self.next_round),
            State::Active => match self.blocked_since {
                Some(since) => Some(since + PATIENCE),
                None => (!self.changed.is_empty()).then_some(self.next_round),
            },
        };
        own.into_iter().chain(self.terms.stop_time).min()
    }

    /// Starts a round that is due, and suspends if the last one could not be sent.
    fn advance(&mut self, now: Timestamp, room: Room) {
        let is_overdue = match self.terms.trigger {
            Trigger::Periodic { period, .. } => {
                self.advance_period(period.duration(), now, room);
                self.next_round <= now
            }
            Trigger::Event { .. } => false,
            Trigger::OnChange { dampening, .. } => {
                // In case the clock was set back, or the period shortened.
                self.next_round = self.next_round.min(now + dampening.duration());
                if self.round.is_empty() && self.next_round <= now {
                    let changed = std::mem::take(&mut self.changed);
                    self.start_round(changed, now);
                }
                let is_blocked = room == Room::Full && !self.round.is_empty();
                self.blocked_since = is_blocked.then(|| self.blocked_since.map_or(now, |since| since.min(now)));
                self.blocked_since.is_some_and(|since| since + PATIENCE <= now)
            }
        };
        if is_overdue && room == Room::Full {
            self.state = State::Suspended { since: now };
            self.announcements.push_back(StateChange::Suspended(Reason::UnsupportableVolume));
        }
    }

    fn advance_period(&mut self, period: Duration, now: Timestamp, room: Room) {
        if self.next_round > now + period {
            // The clock was set back.
            self.next_round = now.align(self.anchor, period);
        }
        let has_missed_a_tick = self.next_round + period <= now;
        if self.next_round > now || !self.round.is_empty() || (has_missed_a_tick && room == Room::Full) {
            return;
        }
        if has_missed_a_tick {
            // RFC 8639 has one way to tell of a gap.
            self.announcements.extend([StateChange::Suspended(Reason::InsufficientResources), StateChange::Resumed]);
        }
        self.skip_to((now + Duration::from_micros(1)).align(self.anchor, period) - period, period);
        self.start_round(0..self.tracks.len(), self.next_round);
        self.next_round = self.next_round + period;
    }

    fn resume(&mut self, now: Timestamp) {
        self.reactivate(now);
        self.announcements.push_back(StateChange::Resumed);
        // A dynamic subscriber gets a patch that covers the gap. A collector may have restarted meanwhile.
        if self.origin == Origin::Configured {
            self.resync();
        }
    }

    fn reactivate(&mut self, now: Timestamp) {
        (self.state, self.blocked_since) = (State::Active, None);
        if let Trigger::Periodic { period, .. } = self.terms.trigger {
            self.skipped += self.round.drain(..).len() as u64;
            self.skip_to(now.align(self.anchor, period.duration()), period.duration());
        }
    }

    fn record(&mut self, device: usize, now: Timestamp) -> Option<Action> {
        let Trigger::OnChange { dampening, excluded, .. } = self.terms.trigger else {
            return Some(Action::Update { device, due: self.round_time });
        };
        let track = &mut self.tracks[device];
        let is_owed = std::mem::take(&mut track.is_owed);
        let changes = match std::mem::take(&mut track.pending) {
            Pending::Changes(changes, _) if changes.has_any_but(excluded) => Some(changes),
            Pending::Nothing | Pending::Changes(..) if is_owed => Some(Arc::default()),
            Pending::Nothing | Pending::Changes(..) => return None,
            Pending::TooMany => None,
            Pending::Sync => {
                *track = Track::default();
                self.next_round = now + dampening.duration();
                return Some(Action::Update { device, due: now });
            }
        };
        self.next_round = now + dampening.duration();
        let patch_id = track.next_patch_id;
        track.next_patch_id = patch_id.wrapping_add(1);
        Some(Action::Patch { device, patch_id, changes, is_incomplete: std::mem::take(&mut track.is_incomplete) })
    }
}
