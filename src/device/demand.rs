//! A claim on some of a device's data, and how well a snapshot meets it.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::base::text::quoted;
use crate::base::time::Timestamp;
use crate::broker::Device;
use crate::broker::status::DeviceState;
use crate::rpc::RpcError;
use crate::selection::{NodeSet, Sets};
use crate::store::{Arrival, Mode, Snapshot, StreamInfo, StreamState};

/// How long a subscription holds back for a router's first data.
pub(crate) const FIRST_DATA_TIMEOUT: Duration = Duration::from_secs(10);
const FETCH_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Demand {
    /// Each with the number of those who want it.
    pub streams: HashMap<(Mode, NodeSet), usize>,
    pub reads: HashMap<(Mode, NodeSet), usize>,
    /// How many of `streams` have come, and how many have gone.
    pub turnover: [u64; 2],
    last_read: u64,
}

impl Demand {
    fn of(&mut self, pace: Mode) -> &mut HashMap<(Mode, NodeSet), usize> {
        if let Mode::Once(_) = pace { &mut self.reads } else { &mut self.streams }
    }
}

/// A router is asked for it as long as it lives.
pub(crate) struct DemandGuard {
    device: Arc<Device>,
    claim: (Mode, NodeSet),
    is_registered: bool,
    known: Mutex<Option<(Arc<[StreamInfo]>, Coverage)>>,
}

#[derive(Clone)]
struct Coverage {
    freshness: Freshness,
    /// The positions of the streams that its data is from.
    streams: Arc<[usize]>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Freshness {
    pub is_complete: bool,
    /// Whether waiting would not make it more complete.
    pub is_settled: bool,
    pub is_stale: bool,
    /// Of the oldest sample in it, or else of the last change.
    pub arrival: Option<Arrival>,
}

impl Freshness {
    pub const SOUND: Self = Self { is_complete: true, is_settled: true, is_stale: false, arrival: None };

    /// When the sample is expected that replaces its oldest.
    pub fn next_sample(&self) -> Option<Timestamp> {
        self.arrival.filter(|_| self.is_complete).and_then(|arrival| Some(arrival.received + arrival.period?))
    }
}

impl DemandGuard {
    pub fn new(device: &Arc<Device>, pick: NodeSet, pace: Mode) -> Self {
        let mut want = Self::unregistered(device, pick, pace);
        want.register();
        want
    }

    fn unregistered(device: &Arc<Device>, pick: NodeSet, pace: Mode) -> Self {
        Self { device: device.clone(), claim: (pace, pick), is_registered: false, known: Mutex::default() }
    }

    fn register(&mut self) {
        self.is_registered = self.device.is_router && !self.claim.1.is_nothing();
        if self.is_registered {
            self.device.upstream.demand.send_if_modified(|demand| {
                // A fetch that is planned must not miss a read with a lower number.
                if let Mode::Once(number) = &mut self.claim.0 {
                    demand.last_read += 1;
                    *number = demand.last_read;
                }
                let count = demand.of(self.claim.0).entry(self.claim.clone()).or_default();
                *count += 1;
                let is_first = *count == 1;
                demand.turnover[0] += u64::from(is_first && !matches!(self.claim.0, Mode::Once(_)));
                is_first
            });
        }
    }

    pub fn judge(&self, snapshot: &Snapshot) -> Freshness {
        let (device, standing) = (&self.device, &snapshot.standing);
        if !device.is_router {
            let last = device.last_update().filter(|_| device.state() == DeviceState::Stale);
            let arrival = last.map(|time| Arrival { observed: None, received: time, time, period: None });
            return Freshness { is_stale: arrival.is_some(), arrival, ..Freshness::SOUND };
        }
        let mut known = self.known.lock();
        known.take_if(|(covers, _)| !Arc::ptr_eq(covers, &standing.covers));
        let (_, Coverage { freshness, streams }) =
            known.get_or_insert_with(|| (standing.covers.clone(), self.coverage(&standing.covers)));
        let arrivals = || streams.iter().filter_map(|&stream| standing.arrivals[stream]);
        let oldest_sample =
            arrivals().filter(|arrival| arrival.period.is_some()).min_by_key(|arrival| arrival.received);
        Freshness {
            is_settled: freshness.is_settled || standing.is_cut_off,
            arrival: oldest_sample.or_else(|| arrivals().max_by_key(|arrival| arrival.received)),
            ..*freshness
        }
    }

    fn coverage(&self, covers: &[StreamInfo]) -> Coverage {
        let ((pace, pick), sets) = (&self.claim, Sets::new(self.device.schema(), 0));
        let is_relevant = |cover: &StreamInfo| {
            let is_fresh_enough = !matches!(pace, Mode::Once(_)) || cover.pace.serves(*pace);
            let is_meant = |(scope, own): &(NodeSet, Mode)| {
                own.serves(*pace) && is_fresh_enough && !sets.intersection(scope, pick).is_nothing()
            };
            !cover.is_replaced && cover.duty.as_ref().is_none_or(is_meant)
        };
        let relevant: Vec<_> = covers.iter().enumerate().filter(|(_, cover)| is_relevant(cover)).collect();
        let has = |phase| relevant.iter().any(|(_, cover)| cover.phase == phase);
        let is_met_by = |counts: &dyn Fn(&StreamInfo) -> bool| {
            let (asked, unasked): (Vec<_>, Vec<_>) =
                relevant.iter().map(|(_, cover)| *cover).partition(|cover| cover.duty.is_some());
            let scopes = asked.into_iter().filter(|cover| counts(cover)).filter_map(|cover| cover.duty.as_ref());
            // Of those without a scope, any may have some of it.
            scopes.fold(pick.clone(), |left, (scope, _)| sets.difference(&left, scope)).is_nothing()
                || (!unasked.is_empty() && unasked.iter().all(|cover| counts(cover)))
        };
        let is_asked_again = |cover: &StreamInfo| cover.phase == StreamState::Stale && cover.duty.is_some();
        let is_known = !self.device.upstream.awaits_modules;
        let is_complete = is_known
            && is_met_by(&|cover| matches!(cover.phase, StreamState::Live | StreamState::Absent) && !cover.has_gaps);
        let is_stale = !is_complete && has(StreamState::Stale);
        let is_settled = is_complete
            || (is_known && is_met_by(&|cover| cover.phase != StreamState::Starting && !is_asked_again(cover)));
        let phase = if is_stale { StreamState::Stale } else { StreamState::Live };
        let streams =
            relevant.iter().filter(|(_, cover)| cover.phase == phase).map(|(position, _)| *position).collect();
        Coverage { freshness: Freshness { is_complete, is_settled, is_stale, arrival: None }, streams }
    }

    /// Without what slower streams still hold, and the fetch did not bring. That makes it the reader's own.
    fn as_fetched(&self, mut snapshot: Snapshot) -> Snapshot {
        let (schema, (pace, pick)) = (self.device.schema(), &self.claim);
        for cover in
            snapshot.standing.covers.iter().filter(|cover| cover.phase == StreamState::Live && cover.pace.serves(*pace))
        {
            if let Some(((scope, _), first)) = cover.duty.as_ref().zip(cover.first_round) {
                snapshot
                    .root
                    .remove(schema, &Sets::new(schema, 0).intersection(scope, pick), &|round, _| round < first);
            }
        }
        snapshot
    }

    /// Waits for a snapshot whose verdict passes.
    pub async fn until(&self, passes: impl Fn(&Freshness) -> bool) -> (Snapshot, Freshness) {
        let mut versions = self.device.store.versions();
        loop {
            let snapshot = self.device.store.snapshot();
            let freshness = self.judge(&snapshot);
            if passes(&freshness) {
                return (snapshot, freshness);
            }
            // We hold the device, which has the sender.
            let _ = versions.changed().await;
        }
    }
}

impl Drop for DemandGuard {
    fn drop(&mut self) {
        if self.is_registered {
            self.device.upstream.demand.send_if_modified(|demand| {
                let is_last = demand.of(self.claim.0).get_mut(&self.claim).is_some_and(|count| {
                    *count -= 1;
                    *count == 0
                });
                demand.turnover[1] += u64::from(is_last && !matches!(self.claim.0, Mode::Once(_)));
                is_last && demand.of(self.claim.0).remove(&self.claim).is_some()
            });
        }
    }
}

impl Device {
    /// A snapshot that has all of `pick` as it is now, and the verdict on that.
    pub async fn fetch(self: &Arc<Self>, pick: NodeSet) -> Result<(Snapshot, Freshness), RpcError> {
        let mut want = DemandGuard::unregistered(self, pick, Mode::Once(u64::MAX));
        let snapshot = self.store.snapshot();
        let mut found = Some((snapshot.clone(), want.judge(&snapshot)));
        if found.as_ref().is_some_and(|(_, freshness)| !freshness.is_settled) && !self.upstream.awaits_modules {
            want.register();
            *want.known.get_mut() = None;
            found = tokio::time::timeout(FETCH_TIMEOUT, want.until(|freshness| freshness.is_settled)).await.ok();
        }
        let problem = match found {
            Some((snapshot, freshness))
                if freshness.is_complete && (self.is_router || self.is_own || snapshot.version > 0) =>
            {
                return Ok((want.as_fetched(snapshot), freshness));
            }
            _ if self.upstream.awaits_modules => "has not given its modules yet",
            Some(_) => "cannot give this data now",
            None => "did not give this data in time",
        };
        Err(RpcError::unavailable(format!("device {} {problem}; \"tagpush status\" says why", quoted(&self.name))))
    }
}
