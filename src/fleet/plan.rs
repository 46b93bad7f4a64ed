//! A target, compiled for each of its devices.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use super::compile::DeviceFacts;
use crate::base::time::Timestamp;
use crate::device::{Device, Needs};
use crate::feed::{Feed, SharedSelection, Update};
use crate::metric::{Unit, own_unit, units_of_metrics};
use crate::schema::Kind;
use crate::selection::{NodeSet, Sets};
use crate::subscription::{Description, Target};
use crate::tags::registry::is_counter;

pub(crate) struct Plan {
    pub target: Target,
    /// The groups of devices that have the same model, metadata and access rules.
    pub kinds: Vec<DeviceKind>,
    /// A feed for each device. A subscription to the event stream has none.
    pub feeds: Vec<Arc<Feed>>,
    /// If the plan has only the sampled leaves or only the others: for each feed, one that has both.
    pub wholes: Vec<Arc<Feed>>,
    /// The devices of the target that other members of the cluster own.
    pub elsewhere: BTreeSet<Arc<str>>,
    pub description: Description,
    pub warnings: Vec<String>,
}

/// Devices on which a filter selects the same.
#[derive(Clone)]
pub(crate) struct DeviceKind {
    /// The facts of one of the devices, for which the selection was compiled.
    pub(super) facts: DeviceFacts,
    pub selection: SharedSelection,
}

impl DeviceKind {
    /// Returns the device that stands for all of the kind.
    pub fn device(&self) -> &Arc<Device> {
        &self.facts.device
    }
}

impl Plan {
    /// Keeps the devices that this cluster member owns, and leaves the rest to the other members.
    pub fn narrowed_to(mut self, is_owned: impl Fn(&Device) -> bool) -> Self {
        let others = self.feeds.extract_if(.., |feed| !is_owned(feed.device()));
        self.elsewhere = others.map(|feed| feed.device().name.clone()).collect();
        self.wholes.retain(|feed| !self.elsewhere.contains(&feed.device().name));
        self
    }

    /// Returns whether a receiver could tell no difference between the two plans.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.target.to_string() == other.target.to_string()
            && self.target.filter_name == other.target.filter_name
            && self.target.devices == other.target.devices
            && self.feeds.iter().map(Arc::as_ptr).eq(other.feeds.iter().map(Arc::as_ptr))
            && self.description.counter_paths == other.description.counter_paths
    }

    /// Returns what each feed needs of its device, with the further labels that `also` returns for those nodes.
    pub fn needs(&self, also: impl Fn(&Feed, &NodeSet) -> NodeSet) -> Vec<Arc<Needs>> {
        self.feeds.iter().map(Self::needs_finder(also)).collect()
    }

    /// Returns the function that gives an item of [`Self::needs`]. It works each out once for a kind of device.
    pub fn needs_finder(also: impl Fn(&Feed, &NodeSet) -> NodeSet) -> impl FnMut(&Arc<Feed>) -> Arc<Needs> {
        let mut of_kinds = HashMap::default();
        move |feed| {
            let kind = (
                std::ptr::from_ref(feed.selection()).addr(),
                Arc::as_ptr(&feed.device().model).addr(),
                feed.device().is_router(),
            );
            let with_others = || {
                let (schema, own) = (feed.device().schema(), feed.needs());
                let others = if own.nodes.is_nothing() { NodeSet::Nothing } else { also(feed, &own.nodes) };
                Arc::new(Needs { labels: Sets::new(schema, 0).union(&[own.labels, others]), ..own })
            };
            of_kinds.entry(kind).or_insert_with(with_others).clone()
        }
    }

    /// Returns the unit of each selected leaf that has a known one, by its path.
    pub fn units(&self) -> Vec<(String, Unit)> {
        let mut units = Vec::new();
        for kind in &self.kinds {
            let (schema, tags) = (kind.device().schema(), kind.device().tags());
            let (selected, mut of_metrics) = (kind.selection.nodes(schema), units_of_metrics(tags.metric_sources()));
            for leaf in schema
                .node_ids()
                .filter(|&node| selected.contains(node.index()) && schema.node(node).kind == Kind::Leaf)
            {
                let own = || own_unit(schema, leaf, is_counter(schema.node(leaf), tags.tags_of(leaf)));
                units.extend(of_metrics.remove(&leaf).or_else(own).map(|unit| (schema.path(leaf), unit)));
            }
        }
        units
    }

    /// Returns whether the plan has any of the broker's own data.
    pub fn has_system_data(&self) -> bool {
        self.feeds.iter().any(|feed| feed.device().is_system())
    }

    /// Returns an update of each device, with its data as it is now.
    pub fn updates(&self, now: Timestamp) -> impl Iterator<Item = Update> {
        self.feeds.iter().map(move |feed| Update::new(feed, now))
    }

    pub fn device_names(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.feeds.iter().map(|feed| &*feed.device().name)
    }
}
