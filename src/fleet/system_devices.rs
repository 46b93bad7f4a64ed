//! The broker's own configuration and state, held as two devices so that subscriptions and reads serve them like any
//! other data.
//!
//! State is gathered only for someone who asks, and its large parts only for someone who asks for those.

use std::sync::Arc;

use fixedbitset::FixedBitSet;
use parking_lot::Mutex;
use serde_json::{Value as Json, json};

use super::Fleet;
use super::library::Library;
use crate::access::Rights;
use crate::base::limits::Limits;
use crate::device::Device;
use crate::feed::Feeds;
use crate::model::Model;
use crate::schema::{NodeId, Schema};
use crate::store::{Row, RowBuilder};
use crate::subscription::Trigger;
use crate::tags::Tree;

/// The device name that updates of the broker's own data carry.
const NAME: &str = "tagpush";

/// The top-level nodes whose size follows that of the devices' schemas.
const LARGE_PARTS: [&str; 3] = ["module-tags", "module-tags-state", "system-capabilities"];

pub(crate) struct SystemDevices {
    pub operational: Arc<Device>,
    pub running: Arc<Device>,
    library: Mutex<Arc<Library>>,
    /// Each of [`LARGE_PARTS`], if it has been built since tags last changed.
    large_parts: Mutex<[Option<Row>; 3]>,
    /// Held from gathering the state to publishing it, so that an older state never follows a newer one.
    turn: Mutex<()>,
}

impl SystemDevices {
    pub fn new(fleet: &Fleet, limits: &Arc<Limits>) -> Result<Self, String> {
        let models = fleet.models_from_default();
        let model = Arc::new(
            Model::for_broker(models.iter().map(|model| &*model.schema), limits).map_err(|error| error.to_string())?,
        );
        let counters = model.schema.node_ids().filter(|&node| model.schema.node(node).has_counter_type()).collect();
        Ok(Self {
            library: Mutex::new(Library::new(&model, models.iter().map(|model| &*model.schema)).into()),
            operational: Device::system(NAME, counters, model.clone()).into(),
            running: Device::system(NAME, Vec::new(), model).into(),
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

    /// Makes the YANG library describe the devices of `fleet` from now on.
    pub fn describe(&self, fleet: &Fleet) {
        let library = Library::new(&self.running.model, fleet.models_from_default().iter().map(|model| &*model.schema));
        *self.library.lock() = library.into();
        self.retagged();
    }

    /// Forgets the data that was built from tags.
    pub fn retagged(&self) {
        *self.large_parts.lock() = Default::default();
    }

    fn large_part(&self, fleet: &Fleet, position: usize) -> Row {
        let build = || match LARGE_PARTS[position] {
            "system-capabilities" => self.running.model.bind_own_data(system_capabilities(
                fleet.devices.get(fleet.default_device).map(Arc::as_ref),
                Some(&self.operational),
            )),
            name => {
                let all = fleet.look_up(None, &["*".into()], &Rights::unlimited());
                let trees =
                    [false, true].map(|is_revision_00| Tree { is_revision_00, is_state: name.ends_with("-state") });
                self.running.model.bind_own_data(all.map_or(json!({}), |all| all.to_json(&trees)))
            }
        };
        self.large_parts.lock()[position].get_or_insert_with(build).clone()
    }

    /// Returns the operational datastore with at least the `wanted` nodes, given its small parts in `state`. This may
    /// take long.
    pub fn operational_data(&self, fleet: &Fleet, state: &Row, wanted: &FixedBitSet) -> Row {
        let schema = self.schema();
        let mut root = RowBuilder::new(schema, NodeId::ROOT);
        root.absorb(state);
        root.absorb(&self.library().data);
        for (position, name) in LARGE_PARTS.into_iter().enumerate() {
            if schema.child(NodeId::ROOT, None, name).is_some_and(|node| wanted.contains(node.index())) {
                root.absorb(&self.large_part(fleet, position));
            }
        }
        root.finish()
    }

    /// Publishes what `gather` returns for the nodes that anybody subscribes to, if anybody does.
    pub fn publish(&self, feeds: &Feeds, gather: impl FnOnce(&FixedBitSet) -> Row) {
        let _turn = self.turn.lock();
        let selections = feeds.selections(&self.operational);
        let wanted = selections.iter().map(|selection| selection.nodes(self.schema())).reduce(|a, b| &a | &b);
        if let Some(wanted) = wanted {
            self.operational.store.replace(self.schema(), gather(&wanted));
        }
    }
}

/// Returns `/system-capabilities`, with the metadata and the tags of `device`, and the metadata of the broker's `own`
/// data.
pub(crate) fn system_capabilities(device: Option<&Device>, own: Option<&Device>) -> Json {
    let mut entries: Vec<_> =
        device.into_iter().chain(own).flat_map(|device| device.metadata.to_json(device.schema())).collect();
    if let Some((schema, tags)) = device.map(|device| (device.schema(), device.model.tags())) {
        // A node comes before those above it, since the first entry that covers a node counts.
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
