//! Starts, changes and ends receivers and configured subscriptions, until they are what the configuration says.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use serde_json::Value as Json;
use tracing::warn;

use super::dynamic::FIRST_DYNAMIC_ID;
use super::status::{DeliveryState, Progress, SubscriptionStatus};
use super::subscription::{Delivery, DesiredState, Subscription};
use super::{ConfiguredReceiver, Publisher, Registry};
use crate::base::fault::Fault;
use crate::base::metrics::TaskKind;
use crate::base::supervise::{PANIC_NOTICE, restart_until_ending};
use crate::base::text::{printable, quoted};
use crate::encode::Encoding;
use crate::fleet::Plan;
use crate::receiver::Receiver;
use crate::rpc::{Reason, RpcError};
use crate::subscription::{Header, Origin, Source, SubscriptionId, Terms};

/// How long a receiver that is removed gets to take its last notifications.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

/// A receiver that is new or changed.
pub(crate) struct NewReceiver {
    pub receiver: Arc<Receiver>,
    /// Makes the task that empties the receiver's outbox until that is closed. It is called again after a panic.
    pub export: Box<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>,
}

/// A subscription as the configuration has it.
pub(crate) struct WantedSubscription {
    pub id: SubscriptionId,
    pub name: Option<String>,
    pub receivers: Vec<String>,
    /// The compiled subscription, or why it cannot run.
    pub compiled: Result<CompiledSubscription, RpcError>,
}

pub(crate) struct CompiledSubscription {
    pub plan: Plan,
    pub terms: Terms,
    pub encoding: Encoding,
}

impl Publisher {
    /// Puts the configuration in force. `entries` are those of all receivers, and `new_receivers` replace any of their
    /// names, with `None` where one could not be made. A subscription that cannot run is kept as invalid.
    pub fn reconcile(
        self: &Arc<Self>,
        entries: &BTreeMap<String, Json>,
        new_receivers: BTreeMap<String, Option<NewReceiver>>,
        wanted: Vec<WantedSubscription>,
    ) {
        let registry = &mut *self.registry.lock();
        if registry.awaits_start || registry.is_stopping {
            return;
        }
        let is_outdated = |name: &String, configured: &mut ConfiguredReceiver| {
            entries.get(name) != Some(&configured.entry) || new_receivers.contains_key(name)
        };
        let removed: Vec<_> = registry.receivers.extract_if(.., is_outdated).collect();
        for (name, new) in new_receivers {
            if let Some(new) = new {
                let configured = ConfiguredReceiver { entry: entries[&name].clone(), receiver: new.receiver.clone() };
                registry.receivers.insert(name, configured);
                self.start_export(new);
            }
        }
        self.reconcile_subscriptions(registry, wanted);
        for (_, ConfiguredReceiver { receiver, .. }) in removed {
            let last = registry.ending.iter().filter(|(_, ending)| Arc::ptr_eq(&ending.outbox, &receiver.intake));
            let last: Vec<_> = last.map(|(_, ending)| ending.finished.clone().cancelled_owned()).collect();
            tokio::spawn(async move {
                join_all(last).await;
                receiver.intake.close();
                tokio::time::sleep(DRAIN_TIMEOUT).await;
                receiver.give_up();
            });
        }
        self.changed.notify_one();
    }

    fn start_export(&self, NewReceiver { receiver, export }: NewReceiver) {
        let metrics = self.metrics.clone();
        self.export_tasks.spawn(async move {
            let (report, is_ending) = (|| receiver.report_failure(PANIC_NOTICE), || receiver.intake.is_closed());
            restart_until_ending(&metrics, TaskKind::Receiver, &receiver.name, export, report, is_ending).await;
        });
    }

    fn reconcile_subscriptions(self: &Arc<Self>, registry: &mut Registry, wanted: Vec<WantedSubscription>) {
        let mut old: BTreeMap<_, _> = registry.subscriptions.extract_if(..FIRST_DYNAMIC_ID, |_, _| true).collect();
        let was_invalid = std::mem::take(&mut registry.invalid);
        registry.ending.retain(|(_, delivery)| !delivery.finished.is_cancelled());
        let mut starting = Vec::new();
        for WantedSubscription { id, name, receivers: names, compiled } in wanted {
            let (CompiledSubscription { plan, terms, encoding }, receivers) =
                match compiled.and_then(|compiled| Ok((compiled, registry.receivers_named(&names)?))) {
                    Ok(valid) => valid,
                    Err(error) => {
                        if !was_invalid.contains_key(&id) {
                            warn!(subscription = id, "invalid: {}", printable(&error.message));
                        }
                        let rows = names.into_iter().map(|receiver| invalid_row(id, name.clone(), receiver, &error));
                        registry.invalid.insert(id, rows.collect());
                        continue;
                    }
                };
            let header = Header { id, origin: Origin::Configured, name, encoding, uri: None };
            let can_go_on = |running: &Arc<Subscription>| {
                let desired = running.desired.borrow();
                let is_of_same_kind =
                    (desired.plan.target.source == Source::Stream) == (plan.target.source == Source::Stream);
                *running.header == header && is_of_same_kind && (desired.is_live() || desired.terms == terms)
            };
            let kept = old.extract_if(id..=id, |_, running| can_go_on(running)).next().map(|(_, running)| running);
            let mut before = kept.as_ref().map(|kept| kept.desired().deliveries).unwrap_or_default();
            let (mut deliveries, mut fresh) = (Vec::new(), Vec::new());
            for receiver in receivers {
                let existing = before.extract_if(.., |delivery| Arc::ptr_eq(&delivery.outbox, &receiver.intake)).next();
                deliveries.push(existing.unwrap_or_else(|| {
                    let new = Delivery::new(receiver.name.clone(), receiver.intake.clone(), receiver.format.clone());
                    fresh.push_mut(new).clone()
                }));
            }
            registry.ending.extend(before.into_iter().map(|delivery| (id, delivery)));
            let subscription = match kept {
                None => {
                    Subscription::new(header, None, DesiredState::new(plan, terms, deliveries), self.changed.clone())
                }
                Some(kept) => {
                    kept.change(|desired| {
                        if desired.terms != terms || !plan.is_same_as(&desired.plan) {
                            desired.plan = plan.into();
                            desired.terms = terms;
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
            let is_invalid = registry.invalid.contains_key(&id);
            gone.end(if is_invalid { Reason::FilterUnavailable } else { Reason::NoSuchSubscription });
            registry.ending.extend(gone.desired().deliveries.into_iter().map(|delivery| (id, delivery)));
        }
        registry.ending.sort_by_key(|(id, _)| *id);
        for (subscription, delivery) in starting {
            // A receiver must hear of the end of an id before it hears of its next start.
            let first = registry.ending.partition_point(|(id, _)| *id < subscription.header.id);
            let earlier = registry.ending[first..].iter().take_while(|(id, _)| *id == subscription.header.id);
            let earlier = earlier.map(|(_, ending)| ending.finished.clone()).collect();
            self.subscription_tasks.spawn(self.clone().serve_when_reached(subscription, delivery, earlier));
        }
    }
}

impl Registry {
    fn receivers_named(&self, names: &[String]) -> Result<Vec<Arc<Receiver>>, RpcError> {
        let find = |name: &String| {
            let unusable = || RpcError::invalid(format!("the receiver {} cannot be used", quoted(name)));
            self.receivers.get(name).map(|configured| configured.receiver.clone()).ok_or_else(unusable)
        };
        names.iter().map(find).collect()
    }
}

fn invalid_row(id: SubscriptionId, name: Option<String>, receiver: String, error: &RpcError) -> SubscriptionStatus {
    let progress =
        Progress { state: DeliveryState::Invalid, last_error: Some(Fault::now(&error.message)), ..Progress::default() };
    SubscriptionStatus { id, name, filter: String::new(), trigger: String::new(), device_count: 0, receiver, progress }
}
