//! Makes the receivers and the configured subscriptions be what the configuration says.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture, join_all};
use serde_json::{Value as Json, json};
use tracing::warn;

use super::Broker;
use super::access::Rights;
use super::dynamic::FIRST_DYNAMIC_ID;
use super::parsed::ParsedConfig;
use super::plan::{Plan, Strictness};
use super::receiver::Receiver;
use super::registry::{Delivery, ConfiguredReceiver, Subscription};
use super::status::{DeliveryState, Fault, Progress, SubscriptionStatus};
use crate::base::text::{printable, quoted, suggestion};
use crate::document::{self, Element};
use crate::encode::Encoding;
use crate::rpc::{ErrorTag, Reason, RpcError};
use crate::schema::Schema;
use crate::selection::NodeSet;
use crate::subscription::{self, Header, Origin, Parameters, Source, SubscriptionId, Target, Terms};

/// How long a receiver that is removed gets to take its last notifications.
const FAREWELL: Duration = Duration::from_secs(5);

/// A receiver, and the work of emptying its outbox, which ends once that is closed.
pub(crate) type Export = (Arc<Receiver>, Box<dyn FnOnce(Arc<Broker>) -> BoxFuture<'static, ()> + Send>);

/// By the name of their receiver.
pub(super) type Exports = BTreeMap<String, Result<Export, RpcError>>;

/// Knows the protocols of the entries of `/tagpush:receivers`.
pub(crate) trait ReceiverFactory: Send + Sync {
    /// Connects nowhere.
    fn export(&self, receiver: &Element) -> Result<Export, String>;

    /// Whether the receiver can take such a subscription.
    fn check(&self, receiver: &Element, source: Source, encoding: Encoding) -> Result<(), String>;

    /// Those of a receiver, which are not in its entry.
    fn secrets(&self, _name: &str) -> &[(String, String)] {
        &[]
    }
}

/// A subscription of the settings file.
pub(crate) struct ConfiguredSubscription {
    pub name: String,
    pub target: Target,
    pub terms: Terms,
    pub encoding: Encoding,
    pub receivers: Vec<String>,
}

impl ConfiguredSubscription {
    pub(super) fn to_json(&self, schema: &Schema, id: SubscriptionId) -> Json {
        let mut entry = Json::from(subscription::entry(schema, &self.target, self.terms, self.encoding));
        (entry["id"], entry["tagpush:name"], entry["transport"]) =
            (id.into(), self.name.as_str().into(), "tagpush:by-receiver".into());
        entry["receivers"] =
            json!({"receiver": self.receivers.iter().map(|name| json!({"name": name})).collect::<Vec<_>>()});
        entry
    }
}

fn receivers_of(entry: &Json) -> impl Iterator<Item = &str> {
    entry["receivers"]["receiver"].as_array().into_iter().flatten().filter_map(|receiver| receiver["name"].as_str())
}

impl Broker {
    /// The exports of the receivers that are new or changed.
    pub(super) fn prepare_receivers(&self, old: &ParsedConfig, new: &ParsedConfig) -> Exports {
        let receiver_factory = self.receiver_factory.lock().clone();
        let changed = new.receivers.iter().filter(|(name, entry)| old.receivers.get(*name) != Some(entry));
        let export = |name, entry| {
            receiver_factory
                .export(&document::element_of("receiver", entry))
                .map_err(|reason| RpcError::invalid(format!("receiver {}: {reason}", quoted(name))))
        };
        changed.map(|(name, entry)| (name.clone(), export(name, entry))).collect()
    }

    /// What is wrong with the subscriptions that are new, or whose entry, filter or receivers have changed.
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
            let error = self.plan_entry(new, id, entry, strictness).err()?;
            Some(error.within(format!("/ietf-subscribed-notifications:subscriptions/subscription[id='{id}']")))
        };
        new.subscriptions.iter().filter(is_changed).filter_map(fault).collect()
    }

    fn plan_entry(
        &self,
        parsed: &ParsedConfig,
        id: SubscriptionId,
        entry: &Json,
        strictness: Strictness,
    ) -> Result<(Header, Plan, Terms), RpcError> {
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
        let parameters = Parameters::from_entry(&document::element_of("subscription", entry))?;
        let (name, encoding) =
            (entry["tagpush:name"].as_str().map(Into::into), parameters.encoding.unwrap_or_default());
        // A collector knows its series by this label.
        let label =
            |id: SubscriptionId, entry: &Json| entry["tagpush:name"].as_str().map_or(id.to_string(), Into::into);
        if parsed
            .subscriptions
            .iter()
            .any(|(&other, its)| other != id && name.is_some() && label(other, its) == label(id, entry))
        {
            return Err(RpcError::invalid(format!(
                "another subscription is already named {}",
                quoted(&label(id, entry))
            )));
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
            parsed.with_named_filter(target, self.system.schema(), &NodeSet::Everything)?,
            Some(terms.trigger),
            encoding,
            &Rights::unlimited(),
            strictness,
        )?;
        let plan = plan.narrowed_to(|device| self.common.sends_for(device));
        Ok((Header { id, origin: Origin::Configured, name, encoding, uri: None }, plan, terms))
    }

    /// Starts, changes and ends what differs from `new`. What cannot run is kept as invalid.
    pub(super) fn reconcile(&self, new: &ParsedConfig, exports: Exports) {
        let plans: Vec<_> = new
            .subscriptions
            .iter()
            .map(|(&id, entry)| (id, entry, self.plan_entry(new, id, entry, Strictness::Tolerate)))
            .collect();
        self.publish_own_data();
        let registry = &mut *self.registry.lock();
        if registry.awaits_start || registry.is_stopping {
            return;
        }
        let removed: Vec<_> = registry
            .receivers
            .extract_if(.., |name, configured| new.receivers.get(name) != Some(&configured.entry) || exports.contains_key(name))
            .collect();
        for (name, (receiver, work)) in exports.into_iter().filter_map(|(name, export)| Some((name, export.ok()?))) {
            self.exports.spawn(OptionFuture::from(self.this.upgrade().map(work)));
            registry.receivers.insert(name.clone(), ConfiguredReceiver { entry: new.receivers[&name].clone(), receiver });
        }
        let mut old: BTreeMap<_, _> = registry.subscriptions.extract_if(..FIRST_DYNAMIC_ID, |_, _| true).collect();
        let was_invalid = std::mem::take(&mut registry.invalid);
        registry.ending.retain(|(_, delivery)| !delivery.finished.is_cancelled());
        let mut starting = Vec::new();
        for (id, entry, planned) in plans {
            let configured = |name| {
                registry
                    .receivers
                    .get(name)
                    .ok_or_else(|| RpcError::invalid(format!("the receiver {} cannot be used", quoted(name))))
            };
            let (receivers, (header, plan, terms)) = match planned
                .and_then(|planned| Ok((receivers_of(entry).map(configured).collect::<Result<Vec<_>, _>>()?, planned)))
            {
                Ok(sound) => sound,
                Err(error) => {
                    if !was_invalid.contains_key(&id) {
                        warn!(subscription = id, "invalid: {}", printable(&error.message));
                    }
                    registry.invalid.insert(id, invalid_rows(id, entry, &error));
                    continue;
                }
            };
            let can_go_on = |running: &Arc<Subscription>| {
                let desired = running.desired.borrow();
                let is_of_same_kind =
                    (desired.plan.target.source == Source::Stream) == (plan.target.source == Source::Stream);
                *running.header == header && is_of_same_kind && (desired.is_live() || desired.terms == terms)
            };
            let kept = old.extract_if(id..=id, |_, running| can_go_on(running)).next().map(|(_, running)| running);
            let mut before = kept.iter().flat_map(|kept| kept.desired.borrow().deliveries.clone()).collect::<Vec<_>>();
            let mut fresh = Vec::new();
            let deliveries = receivers.iter().map(|ConfiguredReceiver { receiver, .. }| {
                let existing = before.extract_if(.., |delivery| Arc::ptr_eq(&delivery.outbox, &receiver.intake)).next();
                existing.unwrap_or_else(|| {
                    fresh
                        .push_mut(Delivery::new(
                            receiver.name.clone(),
                            receiver.intake.clone(),
                            receiver.format.clone(),
                        ))
                        .clone()
                })
            });
            let deliveries: Vec<_> = deliveries.collect();
            registry.ending.extend(before.into_iter().map(|delivery| (id, delivery)));
            let subscription = match kept {
                None => Subscription::new(header, None, plan, terms, deliveries, self.common.clone()),
                Some(kept) => {
                    kept.change(|desired| {
                        if desired.terms != terms || !plan.is_same_as(&desired.plan) {
                            (desired.plan, desired.terms) = (plan.into(), terms);
                        }
                        desired.deliveries = deliveries;
                    });
                    kept
                }
            };
            starting.extend(fresh.into_iter().map(|delivery| (subscription.clone(), delivery)));
            registry.subscriptions.insert(id, subscription);
        }
        for (id, gone) in old {
            gone.end(if registry.invalid.contains_key(&id) {
                Reason::FilterUnavailable
            } else {
                Reason::NoSuchSubscription
            });
            registry.ending.extend(gone.desired.borrow().deliveries.iter().map(|delivery| (id, delivery.clone())));
        }
        for (subscription, delivery) in starting {
            // A receiver hears of the end of an id before it hears of its next start.
            let earlier = registry
                .ending
                .iter()
                .filter(|(id, _)| *id == subscription.header.id)
                .map(|(_, ending)| ending.finished.clone());
            self.runners.spawn(subscription.clone().serve_when_reached(delivery, earlier.collect()));
        }
        for (_, ConfiguredReceiver { receiver, .. }) in removed {
            let last = registry.ending.iter().filter(|(_, ending)| Arc::ptr_eq(&ending.outbox, &receiver.intake));
            let last: Vec<_> = last.map(|(_, ending)| ending.finished.clone().cancelled_owned()).collect();
            tokio::spawn(async move {
                join_all(last).await;
                receiver.intake.close();
                tokio::time::sleep(FAREWELL).await;
                receiver.give_up();
            });
        }
        self.common.changed.notify_one();
    }
}

fn invalid_rows(id: SubscriptionId, entry: &Json, error: &RpcError) -> Vec<SubscriptionStatus> {
    let row = |receiver: &str| SubscriptionStatus {
        id,
        name: entry["tagpush:name"].as_str().map(Into::into),
        filter: String::new(),
        trigger: String::new(),
        device_count: 0,
        receiver: receiver.into(),
        progress: Progress {
            state: DeliveryState::Invalid,
            last_error: Some(Fault::now(&error.message)),
            ..Progress::default()
        },
    };
    receivers_of(entry).map(row).collect()
}
