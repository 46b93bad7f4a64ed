//! Gathers the broker's own operational data: its configuration in use, with the state beside it. The state is gathered
//! only while somebody asks for it.

use std::sync::Arc;
use std::time::Duration;

use fixedbitset::FixedBitSet;
use serde_json::{Value as Json, json};

use super::Broker;
use crate::base::offload::offload;
use crate::fleet::Plan;
use crate::publisher::{DeliveryState, Subscription};
use crate::selection::Sets;
use crate::store::{Row, Tree};
use crate::subscription::{self, STREAM_NAME};

/// The least time between two publications. Changes that come faster are published together.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);

impl Broker {
    /// Publishes the broker's own data whenever it changes or is sampled. Never returns.
    pub(super) async fn keep_system_data(self: Arc<Self>) {
        loop {
            tokio::select! {
                () = self.system.operational.sample_wanted() => {}
                () = self.system_changed.notified() => {}
            }
            let (broker, begun) = (self.clone(), tokio::time::Instant::now());
            offload(move || broker.publish_system_data()).await;
            self.system.operational.sample_done(begun);
            tokio::time::sleep(SHORTEST_PAUSE).await;
        }
    }

    /// Publishes the broker's own data if `plan` has any, since nobody may have followed those nodes until now.
    pub(super) async fn refresh_system_data(self: &Arc<Self>, plan: &Plan) {
        if plan.has_system_data() {
            let broker = self.clone();
            offload(move || broker.publish_system_data()).await;
        }
    }

    /// Brings up to date what subscribers see of the broker's own data.
    pub(super) fn publish_system_data(&self) {
        self.system.publish(&self.fleet().feeds, |wanted| self.system_data(wanted));
    }

    /// Returns the operational datastore as it is now, with at least the `wanted` nodes. This may take long.
    pub(super) fn system_data(&self, wanted: &FixedBitSet) -> Row {
        self.system.operational_data(&self.fleet(), &self.system_state(), wanted)
    }

    /// Returns the small parts of the operational datastore.
    fn system_state(&self) -> Row {
        let schema = self.schema();
        let untagged = Sets::new(schema, 0).of_nodes(&|node| Some(&*schema.node(node).name != "module-tags"));
        let mut tree =
            Tree::new(schema, self.system.running.store.snapshot().root.children(), &untagged, Default::default());
        let (log, denied) = (self.publisher.events.span(), self.access.denials());
        let invalid = self.publisher.invalid_subscriptions();
        let invalid = invalid.chunk_by(|a, b| a.id == b.id).map(|rows| {
            let receivers: Vec<_> =
                rows.iter().map(|row| json!({"name": row.receiver, "state": "disconnected"})).collect();
            json!({"id": rows[0].id, "configured-subscription-state": "invalid", "receivers": {"receiver": receivers}})
        });
        let subscriptions: Vec<_> = self
            .publisher
            .subscriptions()
            .iter()
            .filter_map(|subscription| self.subscription_state(subscription))
            .chain(invalid)
            .collect();
        let library = self.system.library();
        let schemas = library.schemas().into_values().map(|listing| {
            json!({"identifier": listing.name, "version": listing.revision, "format": "yang", "namespace": listing.namespace, "location": ["NETCONF"]})
        });
        let mut netconf = self.sessions.lock().to_json();
        netconf["schemas"] = json!({"schema": schemas.collect::<Vec<_>>()});
        netconf["capabilities"] = json!({"capability": self.netconf_capabilities()});
        let state = json!({
            "ietf-subscribed-notifications:subscriptions": {"subscription": subscriptions},
            "ietf-subscribed-notifications:streams": {"stream": [{
                "name": STREAM_NAME,
                "description": "Changes of configuration, NETCONF sessions, and devices that are lost and back.",
                "replay-support": [null],
                "replay-log-creation-time": log.created.to_string(),
                "replay-log-aged-time": log.aged.map(|time| time.to_string()),
            }]},
            "ietf-netconf-acm:nacm": {"denied-operations": denied.operations, "denied-data-writes": denied.writes, "denied-notifications": denied.notifications},
            "ietf-netconf-monitoring:netconf-state": netconf,
            "ietf-restconf-monitoring:restconf-state": {"capabilities": {"capability": self.protocols.restconf}},
        });
        tree.merge(&Tree::whole(schema, &self.system.running.model.bind_own_data(state)));
        tree.to_row(schema)
    }

    /// Returns a subscription's entry of `/subscriptions`. The entry of a configured subscription has only state, since
    /// its parameters are in the configuration.
    fn subscription_state(&self, subscription: &Subscription) -> Option<Json> {
        let (header, desired) = (&subscription.header, subscription.desired());
        let is_connected = |name: &str| self.publisher.receiver(name).is_none_or(|receiver| receiver.is_connected());
        let receivers = desired.deliveries.iter().map(|delivery| {
            let progress = delivery.progress.lock().clone();
            let state = match progress.state {
                DeliveryState::Concluded | DeliveryState::Invalid => "disconnected",
                DeliveryState::Active if subscription.owner.is_none() && !is_connected(&delivery.receiver) => "connecting",
                state => state.name(),
            };
            let [sent, excluded] = [progress.counts.updates, progress.counts.excluded].map(|count| count.to_string());
            json!({"name": delivery.receiver, "sent-event-records": sent, "excluded-event-records": excluded, "state": state})
        });
        let mut entry = match subscription.owner {
            Some(_) if desired.end.is_some() => return None,
            Some(_) => subscription::entry(self.schema(), &desired.plan.target, desired.terms, header.encoding).into(),
            None => json!({"configured-subscription-state": if desired.is_live() { "valid" } else { "concluded" }}),
        };
        entry["id"] = header.id.into();
        entry["ietf-restconf-subscribed-notifications:uri"] = json!(header.uri);
        entry["receivers"] = json!({"receiver": receivers.collect::<Vec<_>>()});
        Some(entry)
    }
}
