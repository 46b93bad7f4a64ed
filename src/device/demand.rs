//! What subscriptions and reads demand of a device, and how well a snapshot meets each demand.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Device;
use super::health::DeviceState;
use crate::base::time::Timestamp;
use crate::catalogue::MetricId;
use crate::schema::Schema;
use crate::selection::{NodeSet, Sets};
use crate::store::{Arrival, Demand, Mode, Snapshot, StreamInfo, StreamState, SyncState, Tally};

/// How long a subscription holds back for a router's first data.
pub(crate) const FIRST_DATA_TIMEOUT: Duration = Duration::from_secs(10);

/// All that is wanted of one router.
#[derive(Default)]
pub(crate) struct DemandTable {
    /// The demands of subscriptions, each with the number of guards that hold it.
    pub streams: HashMap<Demand, usize>,
    /// The demands of reads, counted in the same way.
    pub reads: HashMap<Demand, usize>,
    /// What the queries of subscriptions select and do not ask for, counted in the same way.
    withheld: HashMap<Demand, usize>,
    /// The common metrics that subscriptions name, with the mode in which they want each, counted in the same way.
    pub(super) metrics: HashMap<(MetricId, Mode), usize>,
    pub turnover: Turnover,
    last_read: u64,
}

/// How many demands for streams have ever come, and how many have gone.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Turnover {
    pub added: u64,
    pub removed: u64,
}

/// What one reader needs of a router.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Needs {
    pub nodes: NodeSet,
    /// The leaves that only label its data. They are waited for, but the data is complete without them.
    pub labels: NodeSet,
    /// What its query selects in bulk lists or in wide lists without keys, and does not ask for.
    pub withheld: NodeSet,
    /// The part of `withheld` without which its data is incomplete.
    pub too_wide: NodeSet,
    /// The common metrics that its query names, for which another source is tried if the chosen one gives nothing.
    pub metrics: Vec<MetricId>,
}

impl From<NodeSet> for Needs {
    fn from(nodes: NodeSet) -> Self {
        Self {
            nodes,
            labels: NodeSet::Nothing,
            withheld: NodeSet::Nothing,
            too_wide: NodeSet::Nothing,
            metrics: Vec::new(),
        }
    }
}

impl Needs {
    /// Returns all that the router is asked for.
    pub fn asked(&self, schema: &Schema) -> NodeSet {
        Sets::new(schema, 0).union(&[self.nodes.clone(), self.labels.clone()])
    }
}

impl DemandTable {
    /// Returns the demands of subscriptions, and what is withheld from them.
    pub fn of_streams(&self) -> (Vec<Demand>, Vec<Demand>) {
        (self.streams.keys().cloned().collect(), self.withheld.keys().cloned().collect())
    }

    /// Counts one more holder of `demand`, and returns whether it is the first. A read gets its number here, under the
    /// table's lock, so that a fetch which is being planned cannot miss a read with a lower number.
    fn add(&mut self, demand: &mut Demand, is_withheld: bool) -> bool {
        if let Mode::Once(number) = &mut demand.mode {
            self.last_read += 1;
            *number = self.last_read;
        }
        let holders = self.holders(demand, is_withheld).entry(demand.clone()).or_default();
        *holders += 1;
        let is_first = *holders == 1;
        self.turnover.added += u64::from(is_first && !demand.mode.is_read());
        is_first
    }

    /// Counts one holder of `demand` less, and returns whether it was the last.
    fn remove(&mut self, demand: &Demand, is_withheld: bool) -> bool {
        let all = self.holders(demand, is_withheld);
        let Some(holders) = all.get_mut(demand) else { return false };
        *holders -= 1;
        if *holders > 0 {
            return false;
        }
        all.remove(demand);
        self.turnover.removed += u64::from(!demand.mode.is_read());
        true
    }

    /// Changes the number of holders of each of `metrics`, and returns whether any has come or gone.
    fn count_metrics(&mut self, metrics: &[MetricId], mode: Mode, change: isize) -> bool {
        let count = self.metrics.len();
        for &metric in metrics {
            let holders = self.metrics.entry((metric, mode)).or_default();
            *holders = holders.saturating_add_signed(change);
        }
        self.metrics.retain(|_, holders| *holders > 0);
        self.metrics.len() != count
    }

    fn holders(&mut self, demand: &Demand, is_withheld: bool) -> &mut HashMap<Demand, usize> {
        match demand.mode {
            _ if is_withheld => &mut self.withheld,
            Mode::Once(_) => &mut self.reads,
            _ => &mut self.streams,
        }
    }
}

/// A demand on a device. A router is asked for its data for as long as the guard lives.
pub(crate) struct DemandGuard {
    device: Arc<Device>,
    demand: Demand,
    /// What data must have to be complete, if that is not just the demand.
    required: Option<NodeSet>,
    metrics: Vec<MetricId>,
    is_registered: bool,
    withheld: Option<Demand>,
    /// The coverage by the streams of the last snapshot that was judged. Streams change far less often than data.
    coverage: Mutex<Option<(Arc<[StreamInfo]>, Coverage)>>,
}

/// How well a router's streams meet one demand.
struct Coverage {
    freshness: Freshness,
    /// The positions of the streams that the demanded data comes from.
    streams: Vec<usize>,
}

/// How well a snapshot meets a demand.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Freshness {
    pub is_complete: bool,
    /// Whether waiting would not make the data more complete.
    pub is_settled: bool,
    pub is_stale: bool,
    /// The arrival of the oldest sample in the data, or else of the last change.
    pub arrival: Option<Arrival>,
    /// The arrival of the last message of any stream that the data comes from.
    pub latest: Option<Arrival>,
}

impl Freshness {
    pub const COMPLETE: Self =
        Self { is_complete: true, is_settled: true, is_stale: false, arrival: None, latest: None };

    /// Returns when the sample is expected that replaces the oldest one.
    pub fn next_sample(&self) -> Option<Timestamp> {
        self.arrival.filter(|_| self.is_complete).and_then(|arrival| Some(arrival.received + arrival.period?))
    }
}

impl DemandGuard {
    pub fn new(device: &Arc<Device>, needs: impl Into<Needs>, mode: Mode) -> Self {
        let needs = needs.into();
        let mut guard = Self::unregistered(device, Demand { nodes: needs.asked(device.schema()), mode });
        let Needs { nodes, withheld, too_wide, metrics, .. } = needs;
        let required = Sets::new(device.schema(), 0).union(&[nodes, too_wide]);
        (guard.required, guard.metrics) = (Some(required).filter(|nodes| *nodes != guard.demand.nodes), metrics);
        guard.register();
        guard.withheld = (!withheld.is_nothing()).then_some(Demand { nodes: withheld, mode });
        if let Some((router, withheld)) = device.kind.router().zip(guard.withheld.as_mut()) {
            router.demand.send_if_modified(|table| table.add(withheld, true));
        }
        guard
    }

    /// Returns all that the router is asked for, with the leaves of labels.
    pub fn nodes(&self) -> &NodeSet {
        &self.demand.nodes
    }

    /// Makes a guard that only judges snapshots, and asks for nothing.
    pub(super) fn unregistered(device: &Arc<Device>, demand: Demand) -> Self {
        Self {
            device: device.clone(),
            demand,
            required: None,
            metrics: Vec::new(),
            is_registered: false,
            withheld: None,
            coverage: Mutex::default(),
        }
    }

    fn register(&mut self) {
        if let Some(router) = self.device.kind.router().filter(|_| !self.demand.nodes.is_nothing()) {
            router.demand.send_if_modified(|table| {
                table.count_metrics(&self.metrics, self.demand.mode, 1) | table.add(&mut self.demand, false)
            });
            self.is_registered = true;
        }
    }

    /// Returns a snapshot with `nodes` as they are now, and its freshness. A router is asked unless a fast stream has
    /// the data. Returns `None` if no answer comes within `timeout`.
    pub(super) async fn fetch(
        device: &Arc<Device>,
        nodes: NodeSet,
        timeout: Duration,
    ) -> Option<(Snapshot, Freshness)> {
        let mut guard = Self::unregistered(device, Demand { nodes, mode: Mode::Once(u64::MAX) });
        let mut snapshot = device.store.snapshot();
        let mut freshness = guard.freshness(&snapshot);
        if !freshness.is_settled && !device.awaits_modules() {
            guard.register();
            *guard.coverage.get_mut() = None;
            let settled = guard.until(|freshness| freshness.is_settled);
            (snapshot, freshness) = tokio::time::timeout(timeout, settled).await.ok()?;
        }
        Some((guard.without_older_values(snapshot), freshness))
    }

    pub fn freshness(&self, snapshot: &Snapshot) -> Freshness {
        let SyncState { stream_infos, arrivals, is_cut_off, .. } = &*snapshot.sync_state;
        if !self.device.is_router() {
            let health = &self.device.health;
            let last = health.last_update().filter(|_| health.state() == DeviceState::Stale);
            let arrival = last.map(|time| Arrival { observed: None, received: time, time, period: None });
            return Freshness { is_stale: arrival.is_some(), arrival, latest: arrival, ..Freshness::COMPLETE };
        }
        let mut coverage = self.coverage.lock();
        coverage.take_if(|(judged, _)| !Arc::ptr_eq(judged, stream_infos));
        let (_, Coverage { freshness, streams }) =
            coverage.get_or_insert_with(|| (stream_infos.clone(), self.coverage_by(stream_infos)));
        let arrivals = || streams.iter().filter_map(|&stream| arrivals[stream]);
        let oldest_sample =
            arrivals().filter(|arrival| arrival.period.is_some()).min_by_key(|arrival| arrival.received);
        let latest = arrivals().max_by_key(|arrival| arrival.received);
        let is_settled = freshness.is_settled || *is_cut_off;
        Freshness { is_settled, arrival: oldest_sample.or(latest), latest, ..*freshness }
    }

    fn coverage_by(&self, streams: &[StreamInfo]) -> Coverage {
        let Demand { nodes, mode } = &self.demand;
        let sets = Sets::new(self.device.schema(), 0);
        let is_relevant = |stream: &StreamInfo| {
            let is_fresh_enough = !mode.is_read() || stream.mode.serves(*mode);
            let overlaps = |served: &Demand| {
                served.mode.serves(*mode) && is_fresh_enough && !sets.intersection(&served.nodes, nodes).is_nothing()
            };
            !stream.is_replaced && stream.demand.as_ref().is_none_or(overlaps)
        };
        let relevant: Vec<_> = streams.iter().enumerate().filter(|(_, stream)| is_relevant(stream)).collect();
        let is_met_by = |nodes: &NodeSet, counts: &dyn Fn(&StreamInfo) -> bool| {
            let (asked, unasked): (Vec<_>, Vec<_>) =
                relevant.iter().map(|(_, stream)| *stream).partition(|stream| stream.demand.is_some());
            let served = asked.into_iter().filter(|stream| counts(stream)).filter_map(|stream| stream.demand.as_ref());
            // A stream that was not asked for may have any part of the data, so each of those must count.
            served.fold(nodes.clone(), |left, served| sets.difference(&left, &served.nodes)).is_nothing()
                || (!unasked.is_empty() && unasked.iter().all(|stream| counts(stream)))
        };
        let is_asked_again = |stream: &StreamInfo| stream.state == StreamState::Stale && stream.demand.is_some();
        let has_modules = !self.device.awaits_modules();
        let is_whole =
            |stream: &StreamInfo| matches!(stream.state, StreamState::Live | StreamState::Absent) && !stream.has_gaps;
        let is_complete = has_modules && is_met_by(self.required.as_ref().unwrap_or(nodes), &is_whole);
        let is_stale = !is_complete && relevant.iter().any(|(_, stream)| stream.state == StreamState::Stale);
        let is_settled = (is_complete && self.required.is_none())
            || (has_modules
                && is_met_by(nodes, &|stream| stream.state != StreamState::Starting && !is_asked_again(stream)));
        let state = if is_stale { StreamState::Stale } else { StreamState::Live };
        let streams =
            relevant.iter().filter(|(_, stream)| stream.state == state).map(|(position, _)| *position).collect();
        Coverage { freshness: Freshness { is_complete, is_settled, is_stale, ..Freshness::COMPLETE }, streams }
    }

    /// Removes the values that slower streams still hold and that the fetch did not bring. The result differs from the
    /// store's snapshot of the same version, so it must not be shared.
    fn without_older_values(&self, mut snapshot: Snapshot) -> Snapshot {
        let schema = self.device.schema();
        for stream in snapshot.sync_state.stream_infos.iter() {
            if stream.state == StreamState::Live
                && stream.mode.serves(self.demand.mode)
                && let Some((served, first)) = stream.demand.as_ref().zip(stream.first_generation)
            {
                let fetched = Sets::new(schema, 0).intersection(&served.nodes, &self.demand.nodes);
                snapshot.root.remove(schema, &fetched, &|generation, _| generation < first, &mut Tally::default());
            }
        }
        snapshot
    }

    /// Waits for a snapshot whose freshness `passes`.
    pub async fn until(&self, passes: impl Fn(&Freshness) -> bool) -> (Snapshot, Freshness) {
        let mut versions = self.device.store.versions();
        loop {
            let snapshot = self.device.store.snapshot();
            let freshness = self.freshness(&snapshot);
            if passes(&freshness) {
                return (snapshot, freshness);
            }
            // Waiting cannot fail, since the device that `self` holds has the sender.
            let _ = versions.changed().await;
        }
    }
}

impl Drop for DemandGuard {
    fn drop(&mut self) {
        let Some(router) = self.device.kind.router() else { return };
        if self.is_registered && !self.metrics.is_empty() {
            router.demand.send_if_modified(|table| table.count_metrics(&self.metrics, self.demand.mode, -1));
        }
        for (demand, is_withheld) in
            [(self.withheld.as_ref(), true), (self.is_registered.then_some(&self.demand), false)]
        {
            if let Some(demand) = demand {
                router.demand.send_if_modified(|table| table.remove(demand, is_withheld));
            }
        }
    }
}
