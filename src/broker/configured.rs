//! Checks and compiles the receivers and the subscriptions of the configuration, for the publisher to run.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashSet;
use futures_util::future::BoxFuture;
use serde_json::Value as Json;

use super::Broker;
use crate::access::Rights;
use crate::base::text::{quoted, suggestion};
use crate::document::{self, Element};
use crate::encode::Encoding;
use crate::fleet::Strictness;
use crate::publisher::{CompiledSubscription, FIRST_DYNAMIC_ID, NewReceiver, WantedSubscription};
use crate::receiver::{QueuePool, Receiver};
use crate::rpc::{ErrorTag, RpcError};
use crate::running::ParsedConfig;
use crate::selection::NodeSet;
use crate::subscription::{Parameters, Source, SubscriptionId};

/// A receiver, and the work of sending its messages.
pub(crate) struct Export {
    pub receiver: Arc<Receiver>,
    pub run: RunExport,
}

/// Makes the task that empties a receiver's outbox until that is closed. It is called again after a panic.
pub(crate) type RunExport = Box<dyn Fn(Arc<Broker>) -> BoxFuture<'static, ()> + Send + Sync>;

/// The export of each receiver, or why it cannot be made, by the receiver's name.
pub(super) type Exports = BTreeMap<String, Result<Export, RpcError>>;

/// Makes receivers from the entries of `/tagpush:receivers`. It knows the protocols, which the broker does not.
pub(crate) trait ReceiverFactory: Send + Sync {
    /// Makes a receiver whose queues belong to `queues`. It does not connect yet.
    fn export(&self, receiver: &Element, queues: &Arc<QueuePool>) -> Result<Export, String>;

    /// Checks that the receiver can take such a subscription.
    fn check(&self, receiver: &Element, source: Source, encoding: Encoding) -> Result<(), String>;

    /// Returns a receiver's secrets, which are kept out of its entry.
    fn secrets(&self, _name: &str) -> &[(String, String)] {
        &[]
    }
}

pub(super) fn receivers_of(entry: &Json) -> impl Iterator<Item = &str> {
    entry["receivers"]["receiver"].as_array().into_iter().flatten().filter_map(|receiver| receiver["name"].as_str())
}

impl Broker {
    /// Makes the exports of the receivers that are new or changed.
    pub(super) fn prepare_receivers(&self, old: &ParsedConfig, new: &ParsedConfig) -> Exports {
        let receiver_factory = self.receiver_factory.lock().clone();
        let changed = new.receivers.iter().filter(|(name, entry)| old.receivers.get(*name) != Some(entry));
        let export = |name, entry| {
            receiver_factory
                .export(&document::element_of("receiver", entry), &self.publisher.queues)
                .map_err(|reason| RpcError::invalid(format!("receiver {}: {reason}", quoted(name))))
        };
        changed.map(|(name, entry)| (name.clone(), export(name, entry))).collect()
    }

    /// Returns what is wrong with the subscriptions that are new, or whose entry, filter or receivers have changed.
    pub(super) fn subscription_faults(
        &self,
        old: &ParsedConfig,
        new: &ParsedConfig,
        strictness: Strictness,
    ) -> Vec<RpcError> {
        let is_changed = |(id, entry): &(&SubscriptionId, &Json)| {
            old.subscriptions.get(id) != Some(entry)
                || old.filter_entry(entry) != new.filter_entry(entry)
                || receivers_of(entry).any(|name| old.receivers.get(name) != new.receivers.get(name))
        };
        let fault = |(&id, entry): (&SubscriptionId, &Json)| {
            let error = self.compile_entry(new, id, entry, strictness).err()?;
            Some(error.within(format!("/ietf-subscribed-notifications:subscriptions/subscription[id='{id}']")))
        };
        new.subscriptions.iter().filter(is_changed).filter_map(fault).collect()
    }

    pub(super) fn compile_entry(
        &self,
        parsed: &ParsedConfig,
        id: SubscriptionId,
        entry: &Json,
        strictness: Strictness,
    ) -> Result<CompiledSubscription, RpcError> {
        if id >= FIRST_DYNAMIC_ID {
            return Err(RpcError::invalid(format!("the ids from {FIRST_DYNAMIC_ID} on are for dynamic subscriptions")));
        }
        if let Some(name) = receivers_of(entry).find(|&name| !parsed.receivers.contains_key(name)) {
            let message = format!(
                "/tagpush:receivers has no receiver {}{}",
                quoted(name),
                suggestion(name, parsed.receivers.keys().map(String::as_str))
            );
            return Err(RpcError::tagged(ErrorTag::DataMissing, message).with_app_tag("instance-required"));
        }
        let parameters = Parameters::from_entry(&document::element_of("subscription", entry), &self.limits)?;
        let encoding = parameters.encoding.unwrap_or_default();
        if let Some(name) = entry["tagpush:name"].as_str().filter(|name| parsed.labelled(name).len() > 1) {
            return Err(RpcError::invalid(format!("another subscription is already named {}", quoted(name))));
        }
        let (target, terms) = parameters.complete()?;
        terms.trigger.check()?;
        for name in receivers_of(entry) {
            let checked = self.receiver_factory.lock().check(
                &document::element_of("receiver", &parsed.receivers[name]),
                target.source,
                encoding,
            );
            checked.map_err(|reason| RpcError::invalid(format!("receiver {}: {reason}", quoted(name))))?;
        }
        let plan = self.fleet().plan_for(
            parsed.with_named_filter(target, self.schema(), &NodeSet::Everything)?,
            Some(terms.trigger),
            encoding,
            &Rights::unlimited(),
            strictness,
        )?;
        let plan = plan.narrowed_to(|device| self.publisher.owns(device));
        Ok(CompiledSubscription { plan, terms, encoding })
    }

    /// Has the publisher run the receivers and the subscriptions of `new`. `exports` has an entry for each receiver
    /// that changed.
    pub(super) fn reconcile(&self, new: &ParsedConfig, exports: Exports) {
        self.reconcile_with(new, exports, |_| None);
    }

    /// Does what [`Self::reconcile`] does after some devices have come, gone or got other labels, and nothing else has
    /// changed. `touched` has their addresses.
    pub(super) fn reconcile_devices(&self, parsed: &ParsedConfig, touched: &HashSet<usize>) {
        let fleet = self.fleet();
        self.reconcile_with(parsed, Exports::new(), |id| {
            let running = self.publisher.subscription(id)?;
            let desired = running.desired();
            let plan = Some(&desired.plan).filter(|plan| plan.elsewhere.is_empty())?;
            let plan = fleet.carry_plan_over(plan, touched)?.narrowed_to(|device| self.publisher.owns(device));
            Some(CompiledSubscription { plan, terms: desired.terms, encoding: running.header.encoding })
        });
    }

    /// `known` returns a subscription that need not be compiled.
    fn reconcile_with(
        &self,
        new: &ParsedConfig,
        exports: Exports,
        known: impl Fn(SubscriptionId) -> Option<CompiledSubscription>,
    ) {
        let Some(broker) = self.this.upgrade() else { return };
        let wanted = |(&id, entry): (&SubscriptionId, &Json)| WantedSubscription {
            id,
            name: entry["tagpush:name"].as_str().map(Into::into),
            receivers: receivers_of(entry).map(Into::into).collect(),
            compiled: known(id).map_or_else(|| self.compile_entry(new, id, entry, Strictness::Tolerate), Ok),
        };
        let wanted = new.subscriptions.iter().map(wanted).collect();
        self.publish_system_data();
        let bind = |Export { receiver, run }| {
            let broker = broker.clone();
            NewReceiver { receiver, export: Box::new(move || run(broker.clone())) }
        };
        let new_receivers = exports.into_iter().map(|(name, export)| (name, export.ok().map(bind))).collect();
        self.publisher.reconcile(&new.receivers, new_receivers, wanted);
    }
}
