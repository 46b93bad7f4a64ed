//! The running configuration in the form that the broker works with: the access rules, filters, receivers and
//! subscriptions.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use serde_json::Value as Json;

use super::to_json;
use crate::access::Policy;
use crate::base::text::{quoted, suggestion};
use crate::document;
use crate::rpc::{Reason, RpcError};
use crate::schema::{InstancePath, Schema, Value};
use crate::selection::{Filter, NodeSet};
use crate::store::Tree;
use crate::subscription::{Source, SubscriptionId, Target, read_filter};

/// All of the configuration but its tags. The entries of lists are kept as RFC 7951 JSON.
#[derive(Default)]
pub(crate) struct ParsedConfig {
    pub policy: Arc<Policy>,
    /// The named filters, by whether they are for the event stream and by name.
    filters: BTreeMap<(bool, String), (Json, Filter)>,
    pub receivers: BTreeMap<String, Json>,
    pub subscriptions: BTreeMap<SubscriptionId, Json>,
    /// The subscriptions by their labels. A label is a subscription's name, or its id if it has no name.
    ids_by_label: HashMap<String, Vec<SubscriptionId>>,
}

impl ParsedConfig {
    pub fn new(schema: &Schema, configuration: &Tree) -> Result<Self, RpcError> {
        let json = to_json(schema, configuration, |name| name != "module-tags");
        let entries =
            |container: &str, list: &str| json[container][list].as_array().cloned().unwrap_or_default().into_iter();
        let name = |entry: &Json, key: &str| entry[key].as_str().unwrap_or_default().to_owned();
        let mut filters = BTreeMap::new();
        for (is_for_stream, list, key) in
            [(false, "ietf-yang-push:selection-filter", "filter-id"), (true, "stream-filter", "name")]
        {
            for entry in entries("ietf-subscribed-notifications:filters", list) {
                let (element, name) = (document::element_of(list, &entry), name(&entry, key));
                let filter = element
                    .children()
                    .iter()
                    .find(|child| *child.name != *key)
                    .map_or(Ok(Filter::everything()), |filter| read_filter(filter, schema.limits()));
                let filter = filter
                    .map_err(|error| RpcError { message: format!("the filter {}: {error}", quoted(&name)), ..error })?;
                filters.insert((is_for_stream, name), (entry, filter));
            }
        }
        let subscriptions = entries("ietf-subscribed-notifications:subscriptions", "subscription");
        let subscriptions: BTreeMap<_, _> =
            subscriptions.map(|entry| (entry["id"].as_u64().unwrap_or_default() as SubscriptionId, entry)).collect();
        let mut ids_by_label = HashMap::<_, Vec<_>>::default();
        for (&id, entry) in &subscriptions {
            let label = entry["tagpush:name"].as_str().map_or(id.to_string(), Into::into);
            ids_by_label.entry(label).or_default().push(id);
        }
        Ok(Self {
            policy: Policy::read(&document::element_of("nacm", &json["ietf-netconf-acm:nacm"]), schema.limits())?
                .into(),
            filters,
            receivers: entries("tagpush:receivers", "receiver").map(|entry| (name(&entry, "name"), entry)).collect(),
            subscriptions,
            ids_by_label,
        })
    }

    /// Returns the ids of the subscriptions by which a collector knows its series as `label`.
    pub fn labelled(&self, label: &str) -> &[SubscriptionId] {
        self.ids_by_label.get(label).map_or(&[], Vec::as_slice)
    }

    /// Returns `target` with the filter that its filter name now stands for. A filter that is not `readable` counts as
    /// missing.
    pub fn with_named_filter(&self, target: Target, schema: &Schema, readable: &NodeSet) -> Result<Target, RpcError> {
        let Some(name) = &target.filter_name else { return Ok(target) };
        let is_for_stream = target.source == Source::Stream;
        let list = if is_for_stream { "/sn:filters/stream-filter" } else { "/sn:filters/yp:selection-filter" };
        let node = schema.find(list).map_err(RpcError::invalid)?;
        let is_readable = |name: &str| {
            let keys = schema.keys(node).map(|key| (key, Value::Text(name.into()))).collect();
            readable.at(schema, &InstancePath { node, keys }).is_everything()
        };
        let (_, filter) =
            self.filters.get(&(is_for_stream, name.clone())).filter(|_| is_readable(name)).ok_or_else(|| {
                let others = self.filters.keys().filter(|(kind, known)| *kind == is_for_stream && is_readable(known));
                let hint = suggestion(name, others.map(|(_, known)| known.as_str()));
                RpcError::new(
                    Reason::FilterUnsupported,
                    format!("/filters has no such filter as {}{hint}", quoted(name)),
                )
            })?;
        Ok(Target { filter: filter.clone(), ..target })
    }

    /// Returns the entry of the filter that a subscription's entry names, if it names one.
    pub fn filter_entry(&self, subscription: &Json) -> Option<&Json> {
        let named = |is_for_stream, leaf: &str| self.filters.get(&(is_for_stream, subscription[leaf].as_str()?.into()));
        named(false, "ietf-yang-push:selection-filter-ref")
            .or_else(|| named(true, "stream-filter-name"))
            .map(|(entry, _)| entry)
    }
}
