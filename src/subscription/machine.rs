//! The state machine of one subscription for one receiver. Feed it changes and the time, then poll for what to send.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::{Origin, Terms, Trigger};
use crate::base::time::Timestamp;
use crate::rpc::Reason;
use crate::store::Changes;

/// How long changes wait for a full queue before the receiver counts as too slow. Periodic updates wait one period.
const FULL_QUEUE_GRACE: Duration = Duration::from_secs(1);
/// How long a dynamic subscription may stay suspended before it is terminated. A configured one waits for ever.
const SUSPENSION_TIMEOUT: Duration = Duration::from_mins(5);
/// No update begins while this many devices are busy, since each may pass the bound of the receiver's queue.
pub(crate) const MAX_BUSY_DEVICES: usize = 4;

/// How much the receiver's queue can take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    /// Enough to resume without being suspended again at once.
    Plenty,
    Little,
    Full,
}

/// A change in a subscription's state, which a notification announces.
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

/// What the machine asks its caller to send. A `device` is a position among the subscription's devices.
#[derive(Debug, PartialEq)]
pub(crate) enum Action {
    Announce(StateChange),
    /// A `push-update` with data no older than `due`.
    Update {
        device: usize,
        due: Timestamp,
    },
    /// A `push-change-update`. If `changes` is `None`, they were too many to keep, and the caller sends the net
    /// difference.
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

/// What an on-change subscription has yet to send for one device.
#[derive(Default)]
enum Pending {
    #[default]
    Nothing,
    /// The changes so far, and an upper bound of their size. The size is 0 until a second batch is merged in.
    Changes(Arc<Changes>, usize),
    /// The changes were too many to keep, so their net difference will be sent.
    TooMany,
    /// A `push-update` is due, which covers any changes.
    Sync,
}

/// The state of an on-change subscription for one device.
#[derive(Default)]
struct DeviceTracker {
    pending: Pending,
    is_incomplete: bool,
    /// Whether a patch is due even if it has no edits.
    is_patch_forced: bool,
    next_patch_id: u32,
}

/// Decides what one receiver of a subscription is sent, and when.
pub(crate) struct Machine {
    origin: Origin,
    terms: Terms,
    state: State,
    announcements: VecDeque<StateChange>,
    /// Whether `subscription-modified` is due. Unlike other announcements it waits for room in the queue, since a
    /// subscriber can cause any number of them.
    is_modified_pending: bool,
    devices: Vec<DeviceTracker>,
    /// The devices whose records are due now.
    round: VecDeque<usize>,
    /// The devices whose last step is still being worked on. Their records wait, and those of the others go on.
    busy: BTreeSet<usize>,
    /// The time at which the records of `round` became due.
    round_time: Timestamp,
    /// The devices with changes that wait for the dampening period to end.
    changed: BTreeSet<usize>,
    anchor: Timestamp,
    /// The next tick, or the end of the dampening period.
    next_round: Timestamp,
    /// Since when on-change records have been waiting for a full queue.
    blocked_since: Option<Timestamp>,
    /// The number of periodic updates that were due and not made since the last [`Self::take_skipped`].
    skipped: u64,
}

impl Machine {
    /// Starts a machine. `first_record` is when any receiver of the subscription first got a record, and serves as the
    /// anchor if the terms have none.
    pub fn start(origin: Origin, terms: Terms, device_count: usize, first_record: Timestamp, now: Timestamp) -> Self {
        let mut machine = Self {
            origin,
            terms,
            state: State::Active,
            announcements: (origin == Origin::Configured).then_some(StateChange::Started).into_iter().collect(),
            is_modified_pending: false,
            devices: (0..device_count).map(|_| DeviceTracker::default()).collect(),
            round: VecDeque::new(),
            busy: BTreeSet::new(),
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

    /// Drops all pending records and schedules the first round for the current terms.
    fn restart(&mut self, default_anchor: Timestamp, now: Timestamp) {
        self.round.clear();
        self.changed.clear();
        self.devices.fill_with(DeviceTracker::default);
        self.next_round = now;
        if let Trigger::Periodic { period, anchor } = self.terms.trigger {
            self.anchor = anchor.unwrap_or(default_anchor);
            self.next_round = now.align(self.anchor, period.duration());
            if anchor.is_none() && self.next_round > now {
                self.start_round(0..self.devices.len(), now);
            }
        }
        self.resync();
    }

    fn start_round(&mut self, devices: impl IntoIterator<Item = usize>, time: Timestamp) {
        self.round = devices.into_iter().collect();
        self.round_time = time;
    }

    /// Schedules a fresh `push-update` for each device, if the subscription is on-change and allows one.
    pub fn resync(&mut self) {
        if self.terms.trigger.can_sync() {
            for device_state in &mut self.devices {
                device_state.pending = Pending::Sync;
            }
            self.changed.clear();
            self.start_round(0..self.devices.len(), self.round_time);
        }
    }

    /// Applies new terms. That also ends a suspension (RFC 8639 section 2.4.1).
    pub fn modify(&mut self, terms: Terms, now: Timestamp) {
        let old = std::mem::replace(&mut self.terms, terms).trigger;
        if let State::Suspended { .. } = self.state {
            self.reactivate(now);
        }
        self.is_modified_pending = true;
        match (old, terms.trigger) {
            (Trigger::OnChange { .. }, Trigger::OnChange { .. }) => {}
            (old, new) if old == new => {}
            _ => self.restart(now, now),
        }
    }

    /// Changes the set of devices, as part of a modification. `before` has the former position of each device, or
    /// `None` for a new one.
    pub fn retarget(&mut self, before: &[Option<usize>]) {
        let mut old = std::mem::take(&mut self.devices);
        self.devices = before.iter().map(|at| at.map(|at| std::mem::take(&mut old[at])).unwrap_or_default()).collect();
        let kept = || before.iter().enumerate().filter_map(|(device, at)| Some((device, (*at)?)));
        let round: BTreeSet<_> = self.round.iter().copied().collect();
        self.round = kept().filter(|(_, at)| round.contains(at)).map(|(device, _)| device).collect();
        self.changed = kept().filter(|(_, at)| self.changed.contains(at)).map(|(device, _)| device).collect();
        let is_anchored = matches!(self.terms.trigger, Trigger::Periodic { anchor: Some(_), .. });
        for (device, former_position) in before.iter().enumerate() {
            if former_position.is_none() && !is_anchored {
                self.update(device);
            }
        }
    }

    /// Schedules a `push-update` of one device now, if the subscription allows one.
    pub fn update(&mut self, device: usize) {
        if self.terms.trigger.can_sync() {
            self.devices[device].pending = Pending::Sync;
        } else if self.terms.trigger.is_on_change() {
            return;
        }
        if !self.round.contains(&device) {
            self.round.push_back(device);
        }
    }

    /// Schedules a patch for one device even if nothing has changed, so that the receiver gets the record's flags.
    pub fn force_patch(&mut self, device: usize) {
        self.devices[device].is_patch_forced = true;
        self.changed.insert(device);
    }

    pub fn set_busy(&mut self, device: usize, is_busy: bool) {
        if is_busy {
            self.busy.insert(device)
        } else {
            self.busy.remove(&device)
        };
    }

    pub fn is_busy(&self, device: usize) -> bool {
        self.busy.contains(&device)
    }

    /// Returns the position in the round of the first device whose record need not wait for a busy one.
    fn first_ready(&self) -> Option<usize> {
        let is_patch =
            |device: usize| self.terms.trigger.is_on_change() && !matches!(self.devices[device].pending, Pending::Sync);
        let has_room = self.busy.len() < MAX_BUSY_DEVICES;
        if !has_room && !self.terms.trigger.is_on_change() {
            return None;
        }
        self.round.iter().position(|&device| !self.is_busy(device) && (has_room || is_patch(device)))
    }

    /// Returns whether the next tick must wait, since devices of this round wait for others.
    fn is_round_held_up(&self) -> bool {
        self.round.iter().any(|&device| !self.is_busy(device))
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
        let device_state = &mut self.devices[device];
        device_state.is_incomplete |= is_incomplete;
        match &mut device_state.pending {
            Pending::Sync => return,
            _ if changes.is_empty() => return,
            Pending::TooMany => {}
            Pending::Nothing => device_state.pending = Pending::Changes(changes.clone(), 0),
            Pending::Changes(earlier, size) => {
                if !Arc::make_mut(earlier).then_within_limit(changes, size) {
                    device_state.pending = Pending::TooMany;
                    device_state.is_incomplete = true;
                }
            }
        }
        self.changed.insert(device);
    }

    /// Drops the changes that have built up for a device, if they are many. Their net effect is sent instead.
    pub fn drop_pending_changes(&mut self, device: usize) {
        const FEW: usize = 1000;
        let device_state = &mut self.devices[device];
        if let Pending::Changes(_, FEW..) = device_state.pending {
            device_state.pending = Pending::TooMany;
            device_state.is_incomplete = true;
        }
    }

    /// Returns the number of periodic updates that were skipped since the last call.
    pub fn take_skipped(&mut self) -> u64 {
        std::mem::take(&mut self.skipped)
    }

    /// Makes `tick` the next tick, and counts the updates of the ticks before it as skipped.
    fn skip_to(&mut self, tick: Timestamp, period: Duration) {
        let ticks = tick.since(self.next_round).as_micros().checked_div(period.as_micros()).unwrap_or(0);
        self.skipped += (ticks as u64).saturating_mul(self.devices.len() as u64);
        self.next_round = tick;
    }

    /// Returns the next thing to send. After `None`, poll again at the [`Self::deadline`], or when anything else
    /// changes.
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
            if std::mem::take(&mut self.is_modified_pending) {
                return Some(Action::Announce(StateChange::Modified));
            }
            let device = self.round.remove(self.first_ready()?)?;
            if let Some(record) = self.record(device, now) {
                return Some(record);
            }
        }
    }

    /// Returns when to poll again if nothing else happens, or `None` if the machine is not waiting for a time.
    pub fn deadline(&self) -> Option<Timestamp> {
        let own = match self.state {
            State::Ended => return None,
            State::Suspended { since } => (self.origin == Origin::Dynamic).then_some(since + SUSPENSION_TIMEOUT),
            State::Active if !self.terms.trigger.is_on_change() => {
                (self.busy.len() < MAX_BUSY_DEVICES || !self.is_round_held_up()).then_some(self.next_round)
            }
            State::Active => match self.blocked_since {
                Some(since) => Some(since + FULL_QUEUE_GRACE),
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
                if self.next_round <= now && !self.changed.is_empty() && self.first_ready().is_none() {
                    self.round.extend(std::mem::take(&mut self.changed));
                }
                let is_blocked = room == Room::Full && !self.round.is_empty();
                self.blocked_since = is_blocked.then(|| self.blocked_since.map_or(now, |since| since.min(now)));
                self.blocked_since.is_some_and(|since| since + FULL_QUEUE_GRACE <= now)
            }
        };
        if is_overdue && room == Room::Full {
            self.state = State::Suspended { since: now };
            self.announcements.push_back(StateChange::Suspended(Reason::UnsupportableVolume));
        }
    }

    /// Starts the round of a periodic subscription if a tick is due, skipping any ticks that were missed.
    fn advance_period(&mut self, period: Duration, now: Timestamp, room: Room) {
        if self.next_round > now + period {
            // The clock was set back.
            self.next_round = now.align(self.anchor, period);
        }
        let has_missed_a_tick = self.next_round + period <= now;
        let is_behind = has_missed_a_tick || !self.round.is_empty();
        if self.next_round > now || self.is_round_held_up() || (is_behind && room == Room::Full) {
            return;
        }
        // The devices that are left are still busy with the tick before.
        self.skipped += self.round.len() as u64;
        if is_behind {
            // A suspension is the only way in RFC 8639 to report a gap.
            self.announcements.extend([StateChange::Suspended(Reason::InsufficientResources), StateChange::Resumed]);
        }
        self.skip_to((now + Duration::from_micros(1)).align(self.anchor, period) - period, period);
        self.start_round(0..self.devices.len(), self.next_round);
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

    /// Ends a suspension without announcing that. Periodic updates that fell due meanwhile are skipped.
    fn reactivate(&mut self, now: Timestamp) {
        self.state = State::Active;
        self.blocked_since = None;
        if let Trigger::Periodic { period, .. } = self.terms.trigger {
            self.skipped += self.round.drain(..).len() as u64;
            self.skip_to(now.align(self.anchor, period.duration()), period.duration());
        }
    }

    /// Returns the record that is due for `device`, or `None` if there is nothing to send.
    fn record(&mut self, device: usize, now: Timestamp) -> Option<Action> {
        let Trigger::OnChange { dampening, excluded, .. } = self.terms.trigger else {
            return Some(Action::Update { device, due: self.round_time });
        };
        let device_state = &mut self.devices[device];
        let is_patch_forced = std::mem::take(&mut device_state.is_patch_forced);
        let changes = match std::mem::take(&mut device_state.pending) {
            Pending::Changes(changes, _) if changes.has_any_but(excluded) => Some(changes),
            Pending::Nothing | Pending::Changes(..) if is_patch_forced => Some(Arc::default()),
            Pending::Nothing | Pending::Changes(..) => return None,
            Pending::TooMany => None,
            Pending::Sync => {
                *device_state = DeviceTracker::default();
                self.next_round = now + dampening.duration();
                return Some(Action::Update { device, due: now });
            }
        };
        self.next_round = now + dampening.duration();
        let patch_id = device_state.next_patch_id;
        device_state.next_patch_id = patch_id.wrapping_add(1);
        Some(Action::Patch {
            device,
            patch_id,
            changes,
            is_incomplete: std::mem::take(&mut device_state.is_incomplete),
        })
    }
}
