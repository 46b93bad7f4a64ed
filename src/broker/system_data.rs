//! The small parts of the broker's operational data: its configuration in use, with the state beside it.

use serde_json::{Value as Json, json};

use super::row_of;
use crate::broker::Broker;
use crate::broker::registry::Subscription;
use crate::broker::status::DeliveryState;
use crate::selection::Sets;
use crate::store::{Row, Tree};
use crate::subscription::{self, STREAM_NAME};

impl Broker {
    pub(super) fn own_state(&self) -> Row {
        let schema = self.system.schema();
        let untagged = Sets::new(schema, 0).of_nodes(&|node| Some(&*schema.node(node).name != "module-tags"));
        let mut tree =
            Tree::new(schema, self.system.running.store.snapshot().root.children(), &untagged, Default::default());
        let (log, denied) = (self.common.events.span(), *self.common.denials.lock());
        let invalid: Vec<_> = self.registry.lock().invalid.values().flatten().cloned().collect();
        let invalid = invalid.chunk_by(|a, b| a.id == b.id).map(|rows| {
            let receivers: Vec<_> =
                rows.iter().map(|row| json!({"name": row.receiver, "state": "disconnected"})).collect();
            json!({"id": rows[0].id, "configured-subscription-state": "invalid", "receivers": {"receiver": receivers}})
        });
        let subscriptions: Vec<_> = self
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
        tree.merge(&Tree::whole(schema, &row_of(schema, state)));
        tree.to_row(schema)
    }

    /// The parameters of a configured one are in the configuration.
    fn subscription_state(&self, subscription: &Subscription) -> Option<Json> {
        let (header, desired) = (&subscription.header, subscription.desired.borrow().clone());
        let is_connected =
            |name: &str| self.registry.lock().receivers.get(name).is_none_or(|configured| configured.receiver.status().is_connected);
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
            Some(_) => {
                subscription::entry(self.system.schema(), &desired.plan.target, desired.terms, header.encoding).into()
            }
            None => json!({"configured-subscription-state": if desired.is_live() { "valid" } else { "concluded" }}),
        };
        entry["id"] = header.id.into();
        entry["ietf-restconf-subscribed-notifications:uri"] = json!(header.uri);
        entry["receivers"] = json!({"receiver": receivers.collect::<Vec<_>>()});
        Some(entry)
    }
}
