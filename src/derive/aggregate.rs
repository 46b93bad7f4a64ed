//! One aggregate: the task that reads its devices, and the data and tags that it publishes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, MissedTickBehavior};
use tokio_stream::wrappers::WatchStream;

use super::grouping::{self, GroupBy, GroupNamer};
use super::groups::{Function, Groups, Sample};
use crate::access::Rights;
use crate::base::limits::Limits;
use crate::base::offload::offload;
use crate::base::time::{Clock, Timestamp};
use crate::device::{DemandGuard, Device, FIRST_DATA_TIMEOUT, Needs};
use crate::encode::Encoding;
use crate::feed::{Feed, View};
use crate::fleet::{Fleet, Strictness};
use crate::model::{Model, ModelError};
use crate::rpc::RpcError;
use crate::schema::{InstancePath, Kind, ModuleSet, NodeId, Schema, Value};
use crate::selection::{NodeSet, Purpose, SelectedMetrics, Selection, Sets};
use crate::store::{LeafFilter, Mode, Row, RowBuilder};
use crate::subscription::Target;
use crate::tags::registry::{self, Tag, is_counter};
use crate::tags::{TagFile, TagIndex};

const GROUP: &str = "/tagpush-aggregates:aggregate/group";
/// The least time between two computations. Changes that come faster are combined.
const SHORTEST_ROUND: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) struct Definition {
    pub target: Target,
    pub group_by: Vec<GroupBy>,
    pub function: Function,
    /// How often the aggregate samples routers, and other sources that do not report their changes.
    pub period: Duration,
}

impl Definition {
    /// Returns the devices of `fleet` that the aggregate reads. `fleet` must have no aggregates.
    fn sources_in(&self, fleet: &Fleet) -> Arc<Fleet> {
        let Target { devices, filter, .. } = &self.target;
        let matching = fleet.matching(devices, &Rights::unlimited()).unwrap_or_default().into_iter();
        fleet.subset(matching.filter(|device| !filter.excludes(&device.labels())).cloned().collect()).into()
    }
}

pub(crate) struct Aggregate {
    definition: Definition,
    /// The devices that the aggregate reads. No aggregate is among them.
    sources: Mutex<Arc<Fleet>>,
    output: Arc<Device>,
    retagged: Notify,
}

impl Aggregate {
    /// Returns the aggregate, and warnings about its query. `fleet` must have no aggregates yet.
    pub fn new(
        name: &str,
        definition: Definition,
        fleet: &Fleet,
        limits: &Arc<Limits>,
    ) -> Result<(Self, Vec<String>), RpcError> {
        let is_excused = fleet.excuses_unknown_names() || fleet.check_globs(&definition.target.devices).is_err();
        let strictness = if is_excused { Strictness::Tolerate } else { Strictness::Refuse };
        let plan = fleet.plan_for(definition.target.clone(), None, Encoding::Json, &Rights::unlimited(), strictness)?;
        let sources = Mutex::new(definition.sources_in(fleet));
        let modules = ModuleSet { built_in: &["tagpush-aggregates"], ..ModuleSet::default() };
        let model = Model::load(&modules, None, &[], limits)
            .map_err(|error: ModelError| RpcError::invalid(error.to_string()))?;
        let output = Device::local(name, "aggregate", Vec::new(), model.into()).into();
        Ok((Self { definition, sources, output, retagged: Notify::new() }, plan.warnings))
    }

    /// Returns the aggregate as a cluster member has it that gets its data from another member.
    pub fn into_remote(self) -> Self {
        Self { output: self.output.as_remote().into(), ..self }
    }

    /// Returns the position of the first `group-by` entry that none of the selected leaves has.
    pub fn useless_grouping(&self) -> Option<usize> {
        let sources = self.sources();
        let leaves: Vec<_> =
            sources.models().into_iter().map(|model| (model, self.leaves(model, &model.tags()))).collect();
        let selections: Vec<_> = leaves.iter().filter_map(|(model, _)| self.selection(model, &model.tags())).collect();
        let applies = |by: &GroupBy| {
            let has_label =
                |metrics: &SelectedMetrics| metrics.mappings().any(|(id, _)| by.applies_to_metric(metrics.metric(id)));
            leaves.iter().any(|(model, paths)| paths.iter().any(|path| by.applies_to(&model.schema, path.node)))
                || selections.iter().filter_map(named_metrics).any(has_label)
        };
        self.definition
            .group_by
            .iter()
            .position(|by| !applies(by))
            .filter(|_| !sources.excuses_unknown_names() && leaves.iter().any(|(_, paths)| !paths.is_empty()))
    }

    /// Returns whether this aggregate can go on in place of `other`, which newer settings describe.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let (own, new) = (&self.definition, &other.definition);
        self.output.name == other.output.name
            && self.output.is_router() == other.output.is_router()
            && own.target.to_string() == new.target.to_string()
            && format!("{:?}", own.group_by) == format!("{:?}", new.group_by)
            && (own.function, own.period) == (new.function, new.period)
            && own.target.devices == new.target.devices
    }

    fn sources(&self) -> Arc<Fleet> {
        self.sources.lock().clone()
    }

    /// Has the aggregate read its devices among those of `fleet` from its next [`Self::notify_retagged`] on. Its totals
    /// go on.
    pub(super) fn follow(&self, fleet: &Fleet) {
        *self.sources.lock() = self.definition.sources_in(fleet);
    }

    pub fn device(&self) -> &Arc<Device> {
        &self.output
    }

    fn selection(&self, model: &Model, tags: &TagIndex) -> Option<Selection> {
        let (schema, filter) = (&model.schema, &self.definition.target.filter);
        Some(filter.compile(schema, tags).ok()?.selection.with_metrics(schema, filter, tags))
    }

    fn leaves(&self, model: &Model, tags: &TagIndex) -> Vec<InstancePath> {
        let compilation = self.definition.target.filter.compile_for(&model.schema, tags, Purpose::List);
        let matches = compilation.map(|compilation| compilation.matches).unwrap_or_default();
        matches.into_iter().filter(|path| is_source(&model.schema, path.node)).collect()
    }

    /// Returns the tags of the aggregate's data: those that all its sources share, and those that its function implies.
    pub fn output_tags<'a>(
        &self,
        fleet: &Fleet,
        indexes: impl Iterator<Item = (&'a Arc<Model>, &'a TagIndex)>,
    ) -> TagFile {
        let fleet = self.definition.sources_in(fleet);
        let (sources, mut common, mut are_counters) = (fleet.models(), None::<Vec<Tag>>, true);
        for (model, index) in indexes.filter(|(model, _)| sources.iter().any(|source| Arc::ptr_eq(source, model))) {
            let selection = self.selection(model, index);
            let metrics = selection.as_ref().and_then(named_metrics);
            are_counters &=
                metrics.is_none_or(|metrics| metrics.mappings().all(|(id, _)| metrics.metric(id).is_counter));
            for path in self.leaves(model, index) {
                let mut tags = index.tags_at(&path);
                are_counters &= is_counter(model.schema.node(path.node), &tags)
                    || metrics.is_some_and(|metrics| metrics.stands_for(path.node));
                // With a metric's tag, the aggregate would be counted beside its own sources.
                tags.retain(|tag| !index.is_tag_of_metric(path.node, tag));
                common
                    .get_or_insert_with(|| tags.clone())
                    .retain(|tag| tags.contains(tag) && registry::is_about_subject(tag));
            }
        }
        let (kind, subject) = match self.definition.function {
            Function::Sum if are_counters && common.is_some() => (registry::COUNTER, common),
            Function::Sum => (registry::GAUGE, common),
            Function::Min | Function::Max | Function::Mean => (registry::SUMMARY, common),
            Function::Count => (registry::GAUGE, None),
        };
        let metric = |kind| [registry::METRIC, registry::AGG, kind].map(Tag::from).to_vec();
        let nodes = [
            ("", vec![registry::OBJECT.into()]),
            ("/name", vec![registry::PROPERTY.into()]),
            ("/discontinuity-time", vec![registry::PROPERTY.into()]),
            ("/sources", metric(registry::GAUGE)),
            ("/value", [metric(kind), subject.unwrap_or_default()].concat()),
        ];
        TagFile::for_nodes("the aggregate's sources", nodes.map(|(leaf, tags)| (format!("{GROUP}{leaf}"), tags)))
    }

    pub(super) fn notify_retagged(&self) {
        self.retagged.notify_one();
    }

    /// Computes and publishes the aggregate whenever a source changes. Never returns.
    pub async fn run(self: Arc<Self>, clock: Clock) {
        let changes_of = |devices: &[Arc<Device>]| {
            let versions = devices.iter().map(|device| WatchStream::from_changes(device.store.versions()));
            stream::select_all(versions).ready_chunks(devices.len().max(1))
        };
        let mut changes = changes_of(&[]);
        let mut ticks = tokio::time::interval(self.definition.period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        join_all(self.sources().devices.iter().map(|device| device.health.started())).await;
        let mut state = State { groups: Groups::new(self.definition.function), inputs: Vec::new() };
        let (mut is_first, mut is_retagged, mut is_tick) = (true, true, true);
        loop {
            if is_retagged {
                let (aggregate, sources) = (self.clone(), self.sources());
                // A router that has only now got its modules was there from the start, and so belongs in the totals.
                let has_modules =
                    |name: &Arc<str>| sources.devices.iter().any(|own| own.name == *name && !own.awaits_modules());
                let waiting =
                    state.inputs.iter().map(|input| input.feed.device()).filter(|device| device.awaits_modules());
                if waiting.map(|device| &device.name).any(has_modules) {
                    (state.groups, is_first) = (Groups::new(self.definition.function), true);
                }
                changes = changes_of(&sources.devices);
                state.inputs = offload(move || aggregate.inputs()).await;
            }
            let sampled: Vec<_> = state
                .inputs
                .iter()
                .filter(|input| input.feed.needs_samples)
                .map(|input| input.feed.device().clone())
                .collect();
            if std::mem::take(&mut is_first) {
                // The first data is awaited: a sum would for ever lack what a router had counted before it joined.
                let readable = state.inputs.iter().filter(|input| !input.feed.device().awaits_modules());
                let first_data = join_all(readable.map(|input| input.demand.until(|freshness| freshness.is_settled)));
                let _ = tokio::time::timeout(FIRST_DATA_TIMEOUT, first_data).await;
            }
            if is_tick {
                join_all(sampled.iter().map(|device| device.sample(Instant::now()))).await;
            }
            let (aggregate, now) = (self.clone(), clock.now());
            state = offload(move || aggregate.combine(state, now)).await;
            tokio::time::sleep(SHORTEST_ROUND).await;
            (is_retagged, is_tick) = tokio::select! {
                () = self.retagged.notified() => (true, true),
                _ = ticks.tick(), if !sampled.is_empty() => (false, true),
                Some(_) = changes.next() => (false, false),
            };
        }
    }

    /// Returns a feed of each source, with what the aggregate needs of that device.
    fn feeds(&self) -> Vec<(Arc<Feed>, Needs)> {
        let target = Target::operational(self.definition.target.filter.clone(), vec!["*".into()]);
        let sources = Fleet { has_inventory: true, ..Fleet::clone(&self.sources()) };
        let plan = sources.plan_for(target, None, Encoding::Json, &Rights::unlimited(), Strictness::Tolerate);
        let Ok(plan) = plan.inspect_err(|error| self.output.report_failure(&error.message)) else { return Vec::new() };
        let needs = plan.needs(|feed, _| {
            let schema = feed.device().schema();
            let labels =
                if named_metrics(feed.selection()).is_some() { feed.metric_labels(true) } else { NodeSet::Nothing };
            Sets::new(schema, 0).union(&[grouping::needs(&self.definition.group_by, schema), labels])
        });
        plan.feeds.into_iter().zip(needs.into_iter().map(Arc::unwrap_or_clone)).collect()
    }

    /// Returns what the aggregate needs of each source, and how often.
    pub fn needs(&self) -> impl Iterator<Item = (Arc<Device>, Needs, Mode)> {
        self.feeds()
            .into_iter()
            .map(|(feed, needs)| (feed.device().clone(), needs, Mode::Every(self.definition.period)))
    }

    fn inputs(&self) -> Vec<Input> {
        let input = |(feed, needs): (Arc<Feed>, Needs)| {
            let demand = DemandGuard::new(feed.device(), needs, Mode::Every(self.definition.period));
            Input { feed, demand, version: None }
        };
        self.feeds().into_iter().map(input).collect()
    }

    /// Reads the devices that have changed, and publishes the result.
    fn combine(&self, mut state: State, now: Timestamp) -> State {
        // The devices that keep their last values in this round, each by its address. One that has left is not among them.
        let mut unchanged = foldhash::HashSet::default();
        for input in &mut state.inputs {
            let device = input.feed.device();
            let (view, id) = (input.feed.view(device.store.snapshot()), Arc::as_ptr(device).addr());
            if input.version.replace(view.version()) == Some(view.version()) {
                unchanged.insert(id);
                continue;
            }
            let freshness = input.demand.freshness(view.snapshot());
            if device.is_router() && (freshness.is_stale || !freshness.is_settled) {
                // A stale router is left out. One whose streams are changing keeps its last values.
                unchanged.extend((!freshness.is_stale).then_some(id));
                continue;
            }
            self.observe(&mut state.groups, (id, &input.feed), &view, now);
        }
        state.groups.finish_round(|device| !unchanged.contains(&device), now);
        if !state.inputs.is_empty() || self.sources().devices.is_empty() {
            rows(self.output.schema(), &state.groups)
                .map_or_else(|fault| self.output.report_failure(&fault), |root| self.output.publish(root));
        }
        state
    }

    /// Gives `groups` the values of the device `id`. A common metric that the query names counts with its
    /// converted value, in place of its leaves.
    fn observe(&self, groups: &mut Groups, (id, feed): (usize, &Feed), view: &View, now: Timestamp) {
        let device = feed.device();
        let (schema, tags, (root, node_set)) = (device.schema(), device.tags(), view.selected());
        let namer = GroupNamer::new(&self.definition.group_by, (&device.name, feed.labels()), schema, &tags, root);
        let read_at = device.health.last_update().unwrap_or(now);
        let common = view.common_series(read_at).filter(|common| !common.metrics.named.is_empty());
        if let Some(common) = common {
            common.for_each((root, node_set), LeafFilter::All, |series, entries| {
                let keys =
                    entries.iter().flat_map(|entry| schema.keys(entry.list).zip(entry.row.keys(usize::MAX).cloned()));
                let (leaf, metric) = (
                    InstancePath { node: series.mapping.leaves[0], keys: keys.collect() },
                    common.metrics.metric(series.metric),
                );
                if let Some(sample) = Sample::of_number(series.number, metric.is_counter) {
                    for group in namer.groups_of(&leaf, Some((metric, series))) {
                        groups.observe(&group, (id, leaf.clone(), Some(series.series)), sample, now);
                    }
                }
            });
        }
        root.for_each_value(schema, node_set, &mut NodeId::ROOT.into(), &mut |leaf, value| {
            let counts =
                is_source(schema, leaf.node) && !common.is_some_and(|common| common.metrics.stands_for(leaf.node));
            let sample = || Sample::new(value, is_counter(schema.node(leaf.node), &tags.tags_at(leaf)));
            if let Some(sample) = counts.then(sample).flatten() {
                for group in namer.groups_of(leaf, None) {
                    groups.observe(&group, (id, leaf.clone(), None), sample, now);
                }
            }
        });
    }
}

/// Returns the common metrics of a selection whose query names any. Other queries count the device's own values.
fn named_metrics(selection: &Selection) -> Option<&SelectedMetrics> {
    selection.metrics().filter(|metrics| !metrics.named.is_empty())
}

struct State {
    groups: Groups,
    inputs: Vec<Input>,
}

struct Input {
    feed: Arc<Feed>,
    demand: DemandGuard,
    /// The version of the device's data that was last read.
    version: Option<u64>,
}

fn is_source(schema: &Schema, node: NodeId) -> bool {
    schema.node(node).kind == Kind::Leaf && !schema.node(node).is_key
}

fn rows(schema: &Schema, groups: &Groups) -> Result<Row, String> {
    let find = |leaf: &str| schema.find(&format!("{GROUP}{leaf}"));
    let (list, name, value, sources, since) =
        (find("")?, find("/name")?, find("/value")?, find("/sources")?, find("/discontinuity-time")?);
    let entries = groups.outcomes().map(|outcome| {
        let mut row = RowBuilder::new(schema, list);
        row.leaf(name, Value::repaired_text(outcome.name));
        if let Some(number) = outcome.value {
            row.leaf(value, number);
        }
        row.leaf(sources, Value::Integer(outcome.sources as i64));
        row.leaf(since, Value::Text(outcome.since.to_string().into()));
        row.finish()
    });
    let mut root = RowBuilder::new(schema, NodeId::ROOT);
    root.list(list, entries.collect());
    Ok(root.finish())
}
