//! The broker's own data: its configuration and its state, held as two devices so that all else serves it unchanged.
//!
//! State is gathered only for someone who asks, and its large parts only for someone who asks for those.

mod library;
mod state;

use std::sync::Arc;
use std::time::Duration;

use fixedbitset::FixedBitSet;
use parking_lot::Mutex;
use serde_json::{Value as Json, json};
use tokio::time::Instant;
use tracing::debug;

pub(crate) use self::library::Library;
use super::access::Rights;
use super::fleet::Fleet;
use super::device::Device;
use super::model::Model;
use super::{Broker, offload};
use crate::document::{self, without_gaps};
use crate::schema::{NodeId, Schema};
use crate::store::{Row, RowBuilder, bind};
use crate::subscription::Trigger;
use crate::tags::Tree;

/// What updates of the broker's own data give as their device.
const NAME: &str = "tagpush";
/// Changes that come faster are gathered together.
const SHORTEST_ROUND: Duration = Duration::from_millis(10);
/// Their size follows that of the devices' schemas.
const LARGE_PARTS: [&str; 3] = ["module-tags", "module-tags-state", "system-capabilities"];

pub(crate) struct SystemDevices {
    pub operational: Arc<Device>,
    pub running: Arc<Device>,
    library: Mutex<Arc<Library>>,
    /// Each as far as it has been built since tags last changed.
    large_parts: Mutex<[Option<Row>; 3]>,
    /// Held from gathering to publishing, so that an older state never follows a newer one.
    turn: Mutex<()>,
}

impl SystemDevices {
    pub fn new(fleet: &Fleet) -> Result<Self, String> {
        let models = fleet.models_from_default();
        let model =
            Arc::new(Model::of_broker(models.iter().map(|model| &*model.schema)).map_err(|error| error.to_string())?);
        let counters = model.schema.node_ids().filter(|&node| model.schema.node(node).has_counter_type()).collect();
        Ok(Self {
            library: Mutex::new(Library::new(&model.schema, models.iter().map(|model| &*model.schema)).into()),
            operational: Device::own(NAME, counters, model.clone()).into(),
            running: Device::own(NAME, Vec::new(), model).into(),
            large_parts: Mutex::default(),
            turn: Mutex::default(),
        })
    }

    pub fn schema(&self) -> &Schema {
        self.running.schema()
    }

    pub fn library(&self) -> Arc<Library> {
        self.library.lock().clone()
    }

    /// Describes other devices from now on.
    pub fn describe(&self, fleet: &Fleet) {
        let library = Library::new(self.schema(), fleet.models_from_default().iter().map(|model| &*model.schema));
        *self.library.lock() = library.into();
        self.retagged();
    }

    pub fn retagged(&self) {
        *self.large_parts.lock() = Default::default();
    }

    fn large_part(&self, fleet: &Fleet, position: usize) -> Row {
        let build = || match LARGE_PARTS[position] {
            "system-capabilities" => row_of(
                self.schema(),
                capabilities(fleet.devices.get(fleet.default_device).map(Arc::as_ref), Some(&self.operational)),
            ),
            name => {
                let all = fleet.look_up(None, &["*".into()], &Rights::unlimited());
                let trees =
                    [false, true].map(|is_revision_00| Tree { is_revision_00, is_state: name.ends_with("-state") });
                row_of(self.schema(), all.map_or(json!({}), |all| all.to_json(&trees)))
            }
        };
        self.large_parts.lock()[position].get_or_insert_with(build).clone()
    }
}

impl Broker {
    /// The operational datastore as it is now, with at least the `wanted` nodes. May take long.
    pub fn own_data(&self, wanted: &FixedBitSet) -> Row {
        let (own, schema) = (&self.own, self.own.schema());
        let mut root = RowBuilder::new(schema, NodeId::ROOT);
        root.absorb(&self.own_state());
        root.absorb(&own.library().data);
        for (position, name) in LARGE_PARTS.into_iter().enumerate() {
            if schema.child(NodeId::ROOT, None, name).is_some_and(|node| wanted.contains(node.index())) {
                root.absorb(&own.large_part(&self.fleet(), position));
            }
        }
        root.finish()
    }

    /// Brings up to date what subscribers see of it.
    pub fn publish_own_data(&self) {
        let (device, _turn) = (&self.own.operational, self.own.turn.lock());
        let selections: Vec<_> = device.feeds.lock().keys().cloned().collect();
        if let Some(wanted) = selections.iter().map(|selection| selection.nodes(device.schema())).reduce(|a, b| &a | &b)
        {
            device.store.replace(device.schema(), self.own_data(&wanted));
        }
    }

    /// The source of the broker's own data. Never returns.
    pub async fn keep_own_data(self: Arc<Self>) {
        loop {
            tokio::select! {
                () = self.own.operational.sample_wanted() => {}
                () = self.common.changed.notified() => {}
            }
            let (broker, begun) = (self.clone(), Instant::now());
            offload(move || broker.publish_own_data()).await;
            self.own.operational.sample_done(begun);
            tokio::time::sleep(SHORTEST_ROUND).await;
        }
    }
}

/// `/system-capabilities`, with the metadata and the tags of a device, and what holds for the broker's `own` data.
pub(crate) fn capabilities(device: Option<&Device>, own: Option<&Device>) -> Json {
    let mut entries: Vec<_> =
        device.into_iter().chain(own).flat_map(|device| device.metadata.to_json(device.schema())).collect();
    if let Some((schema, tags)) = device.map(|device| (device.schema(), device.model.tags())) {
        // A node before those above it, since the first entry counts.
        entries.extend(schema.node_ids().rev().filter_map(|node| {
            let [opm, group] = tags.opm_and_group(node);
            let described = json!({"opm-tag": opm?, "metric-group": group});
            Some(json!({"node-selector": schema.path(node), "tagpush:self-describing-capabilities": described}))
        }));
    }
    let both = "config-changes state-changes";
    json!({"ietf-system-capabilities:system-capabilities": {
        "datastore-capabilities": [{"datastore": "ietf-datastores:operational", "per-node-capabilities": entries}],
        "ietf-notification-capabilities:subscription-capabilities": {
            "periodic-notifications-supported": both,
            "minimum-update-period": Trigger::SHORTEST_PERIOD.0,
            "on-change-supported": both,
            "minimum-dampening-period": 0,
            "supported-excluded-change-type": ["all"],
        },
    }})
}

/// The rows of RFC 7951 data that the broker has made, where null stands for what is not there.
pub(crate) fn row_of(schema: &Schema, json: Json) -> Row {
    let (root, problems) = bind(schema, &document::elements_of(&without_gaps(json)));
    problems.named.iter().for_each(|(_, problem)| debug!("left out of the broker's own data: {problem}"));
    root
}
