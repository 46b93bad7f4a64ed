//! Chooses the one source of each common metric on a device.
//!
//! A source stays chosen until the device, asked for all of it, gives nothing of it, and gives data of another. While a
//! subscription wants such a metric, a router is asked for the other sources too, one more at a time. A metric for which
//! it simply has no data, such as BGP's on a switch, thus changes no subscription.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::info;

use super::{DemandGuard, Device, FETCH_TIMEOUT, Needs, Router};
use crate::catalogue::{Choice, MetricId, Source};
use crate::metric::has_data;
use crate::selection::{NodeSet, Sets};
use crate::store::{Children, Demand, Mode, Snapshot, StreamState};
use crate::tags::TagIndex;
use crate::tags::registry::BULK;

/// The pause between two reviews of a router's sources. It doubles while the streams stay as they are.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// The metrics that nobody asks for by name are reviewed when the streams change, once more soon after, and then this often.
const FULL_REVIEW_PAUSE: Duration = Duration::from_mins(1);
/// How long reads rely on what a router has shown of a metric's sources.
const VALIDITY: Duration = Duration::from_mins(5);
/// A period that every sampled stream serves.
const ANY_PERIOD: Mode = Mode::Every(Duration::MAX);

/// What a device has shown of its sources.
#[derive(Default)]
pub(super) struct ChosenSources {
    /// The model's index, and the device's own that was made from it. `None` until the device's tags are first read.
    indexes: Option<(Arc<TagIndex>, Arc<TagIndex>)>,
    /// When the chosen source of each metric was last seen to have data, or a read has found none that has.
    checked: HashMap<MetricId, Instant>,
}

/// A source that a router is asked for besides what subscriptions select, by its position among its metric's.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Candidate {
    metric: MetricId,
    position: usize,
    mode: Mode,
}

fn with_alternatives(tags: &TagIndex) -> impl Iterator<Item = (MetricId, &[Source])> {
    tags.metric_sources().iter().filter(|(_, sources)| sources.len() > 1)
}

impl Device {
    /// Returns the tags of the device's model, with those of each metric on the source that this device answers from.
    pub fn tags(&self) -> Arc<TagIndex> {
        let (mut chosen, of_model) = (self.chosen_sources.lock(), self.model.tags());
        let choice = match &chosen.indexes {
            Some((known, own)) if Arc::ptr_eq(known, &of_model) => return own.clone(),
            Some((known, own)) if Arc::ptr_eq(known.metric_sources(), of_model.metric_sources()) => {
                own.choice().clone()
            }
            _ => {
                *chosen = ChosenSources::default();
                Choice::default()
            }
        };
        let own = of_model.with_choice(&choice);
        chosen.indexes = Some((of_model, own.clone()));
        own
    }

    /// Makes the sources at these positions among those of `tags` the chosen ones, and tells the broker if any is new.
    fn confirm(&self, tags: &TagIndex, found: &[(MetricId, usize)]) {
        let mut chosen = self.chosen_sources.lock();
        let ChosenSources { indexes: Some((of_model, own)), checked } = &mut *chosen else { return };
        if !Arc::ptr_eq(own.metric_sources(), tags.metric_sources()) {
            return;
        }
        let (sources, mut choice) = (tags.metric_sources(), own.choice().clone());
        for &(metric, position) in found {
            checked.insert(metric, Instant::now());
            if let Some(old) = own.source_of(metric).filter(|_| choice.position(metric) != position) {
                let (name, new) = (&sources.catalogue.metric(metric).name, sources.of(metric)[position].title());
                info!(device = %self.name, "{name} comes from {new}, since {} gives no data", old.title());
                choice.set(metric, position);
            }
        }
        if choice != *own.choice() {
            *own = of_model.with_choice(&choice);
            if let Some(context) = self.context.get() {
                context.sources_changed.notify_one();
            }
        }
    }

    /// Chooses by the data under `root`, for each metric that `is_due`. A source without data gives way only if `was_asked`
    /// holds for it.
    pub(super) fn choose_sources(
        &self,
        root: Children<'_>,
        is_due: impl Fn(MetricId) -> bool,
        was_asked: impl Fn(&Source) -> bool,
    ) {
        let tags = self.tags();
        let found = with_alternatives(&tags).filter(|(metric, _)| is_due(*metric)).filter_map(|(metric, sources)| {
            let (gives, chosen) =
                (|source| has_data(self.schema(), metric, source, root), tags.choice().position(metric));
            match gives(&sources[chosen]) {
                true => Some((metric, chosen)),
                false => Some((metric, sources.iter().position(gives).filter(|_| was_asked(&sources[chosen]))?)),
            }
        });
        self.confirm(&tags, &Vec::from_iter(found));
    }

    /// Returns whether a router may be asked for `source` when nobody has selected it.
    fn may_try(&self, tags: &TagIndex, source: &Source) -> bool {
        self.gives_bulk || !tags.is_in_bulk(source)
    }

    /// Has a router show which source of each of `metrics` it answers from, unless that is known. A single read needs
    /// this, since it cannot follow a later change. Only a metric of which the read has all entries `asked` is tried.
    /// Returns whether the device's tags have changed.
    pub async fn find_sources(self: &Arc<Self>, metrics: &[MetricId], asked: NodeSet) -> bool {
        let (tags, sets) = (self.tags(), || Sets::new(self.schema(), 0));
        let is_open = |metric: &MetricId| {
            let checked = self.chosen_sources.lock().checked.get(metric).copied();
            let is_asked = |source: &Source| sets().difference(&sets().of_leaves(source.leaves()), &asked).is_nothing();
            tags.metric_sources().of(*metric).len() > 1
                && checked.is_none_or(|time| time.elapsed() > VALIDITY)
                && tags.source_of(*metric).is_some_and(is_asked)
        };
        let mut open: Vec<_> = metrics.iter().copied().filter(|metric| self.is_router() && is_open(metric)).collect();
        for position in 0.. {
            let source = |&metric: &MetricId| Some((metric, tags.metric_sources().of(metric).get(position)?));
            let mut tried: Vec<_> = open.iter().filter_map(source).collect();
            if tried.is_empty() {
                break;
            }
            tried.retain(|(_, source)| self.may_try(&tags, source));
            let nodes =
                sets().of_leaves(tried.iter().flat_map(|(_, source)| source.leaves().chain(source.label_leaves())));
            let fetched = DemandGuard::fetch(self, nodes, FETCH_TIMEOUT).await;
            let Some((snapshot, _)) = fetched.filter(|(snapshot, _)| !snapshot.sync_state.is_cut_off) else {
                return !Arc::ptr_eq(&tags, &self.tags());
            };
            tried.retain(|(metric, source)| has_data(self.schema(), *metric, source, snapshot.root.children()));
            open.retain(|metric| tried.iter().all(|(found, _)| found != metric));
            self.confirm(&tags, &Vec::from_iter(tried.iter().map(|(metric, _)| (*metric, position))));
        }
        self.chosen_sources.lock().checked.extend(open.into_iter().map(|metric| (metric, Instant::now())));
        !Arc::ptr_eq(&tags, &self.tags())
    }
}

impl Router {
    /// Reviews the sources of the router's metrics as its data and its streams change. Never returns.
    pub(super) async fn follow_metric_sources(&self) {
        let device = &self.device;
        let (mut versions, mut demand, mut tag_changes) =
            (device.store.versions(), self.demand(), device.model.tag_changes());
        let (mut candidates, mut streams) = (HashMap::<Candidate, DemandGuard>::default(), Arc::default());
        let (mut pause, mut due, mut full_review) = (SHORTEST_PAUSE, Instant::now(), Instant::now());
        let (mut is_urgent, mut last_round) = (true, Instant::now());
        // The number of values at the last review, and whether every wanted metric had data then.
        let (mut reviewed_size, mut has_all) = (0, false);
        loop {
            let (snapshot, size) = (device.store.snapshot(), self.state.lock_cache().published_len());
            // A router that connects again and sends what it sent before has nothing new to show.
            let is_unchanged = has_all && size == reviewed_size;
            is_urgent |= !is_unchanged && !Arc::ptr_eq(&streams, &snapshot.sync_state.stream_infos);
            streams = snapshot.sync_state.stream_infos.clone();
            if std::mem::take(&mut is_urgent) {
                (pause, due, full_review) = (SHORTEST_PAUSE, Instant::now(), Instant::now());
            }
            let is_at_rest = size == reviewed_size && Instant::now() < full_review;
            let is_due = !is_at_rest && due <= Instant::now();
            if is_due {
                let is_full = full_review <= Instant::now() && streams.iter().any(|own| own.state == StreamState::Live);
                if is_full {
                    full_review =
                        Instant::now() + if pause == SHORTEST_PAUSE { LONGEST_PAUSE } else { FULL_REVIEW_PAUSE };
                }
                (reviewed_size, has_all) = (size, self.review_sources(&snapshot, is_full, &mut candidates));
                (due, pause) = (Instant::now() + pause, LONGEST_PAUSE.min(pause * 2));
            }
            drop(snapshot);
            let has_alternatives = with_alternatives(&device.tags()).next().is_some();
            let was_soon = std::mem::replace(&mut last_round, Instant::now()).elapsed() < SHORTEST_PAUSE * 2;
            if is_due || was_soon {
                sleep(SHORTEST_PAUSE).await;
            }
            is_urgent = tokio::select! {
                Ok(()) = tag_changes.changed() => {
                    // The positions of the sources may have changed.
                    candidates.clear();
                    true
                }
                Ok(()) = demand.changed(), if has_alternatives => true,
                Ok(()) = versions.changed(), if has_alternatives => false,
                () = sleep_until(due), if !is_due && !is_at_rest => false,
            };
        }
    }

    /// Chooses by `snapshot`, and leaves in `candidates` the demands for the sources that are being tried. Returns
    /// whether some metrics are wanted, and the chosen source of each has data.
    fn review_sources(
        &self,
        snapshot: &Snapshot,
        is_full: bool,
        candidates: &mut HashMap<Candidate, DemandGuard>,
    ) -> bool {
        // A router without a stream has shown nothing, and most of a large fleet are such for a while after a start.
        if snapshot.sync_state.stream_infos.is_empty() && candidates.is_empty() {
            return false;
        }
        let (device, schema, root) = (&self.device, self.device.schema(), snapshot.root.children());
        let (sets, known) = (Sets::new(schema, 0), device.tags());
        let has_answered = |source: &Source, mode| {
            // Without the leaves of its conditions, a source would seem to have no data.
            let labels = source.label_leaves().filter(|&leaf| !known.has_tag(leaf, BULK));
            let nodes = sets.of_leaves(source.leaves().chain(labels));
            let guard = DemandGuard::unregistered(device, Demand { nodes, mode });
            let freshness = guard.freshness(snapshot);
            freshness.is_settled && !freshness.is_stale && !snapshot.sync_state.is_cut_off
        };
        let wanted = Vec::from_iter(self.demand().borrow().metrics.keys().copied());
        let is_due = |metric| is_full || wanted.iter().any(|(own, _)| *own == metric);
        device.choose_sources(root, is_due, |source| {
            has_answered(source, ANY_PERIOD) || has_answered(source, Mode::OnChange)
        });

        let tags = device.tags();
        let (mut old, mut has_all) = (std::mem::take(candidates), !wanted.is_empty());
        for (metric, mode) in wanted {
            let (sources, chosen) = (tags.metric_sources().of(metric), tags.choice().position(metric));
            let candidate = |position| Candidate { metric, position, mode };
            // A candidate that has won keeps its demand, since the subscriptions take a moment to follow.
            candidates.extend(old.remove_entry(&candidate(chosen)));
            if sources.len() < 2 || has_data(schema, metric, &sources[chosen], root) {
                continue;
            }
            has_all = false;
            let others =
                (0..sources.len()).filter(|&position| position != chosen && device.may_try(&tags, &sources[position]));
            let (asked, unasked): (Vec<_>, Vec<_>) =
                others.partition(|&position| old.contains_key(&candidate(position)));
            candidates.extend(asked.iter().filter_map(|&position| old.remove_entry(&candidate(position))));
            if let Some(&next) = unasked.first()
                && asked.iter().chain([&chosen]).all(|&position| has_answered(&sources[position], mode))
            {
                let (nodes, labels) =
                    (sets.of_leaves(sources[next].leaves()), sets.of_leaves(sources[next].label_leaves()));
                candidates.insert(candidate(next), DemandGuard::new(device, Needs { labels, ..nodes.into() }, mode));
            }
        }
        has_all
    }
}
