//! Says what the routers are asked, or would be, without asking them.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use super::Broker;
use crate::access::Principal;
use crate::device::Device;
use crate::document;
use crate::encode::Encoding;
use crate::fleet::{DevicePreview, Fleet, Strictness, Wants, previews};
use crate::publisher::CompiledSubscription;
use crate::receiver::{Format, QueuePool};
use crate::rpc::{ErrorTag, RpcError};
use crate::selection::Filter;
use crate::subscription::{Target, Trigger};

impl Broker {
    /// Returns what the devices `globs` would be asked for one subscription, and warnings about its filter. Without one,
    /// it returns what they are asked for the subscriptions that there are.
    pub async fn preview(
        &self,
        who: &Principal,
        subscription: Option<(Filter, Trigger)>,
        globs: Vec<String>,
    ) -> Result<(Vec<DevicePreview>, Vec<String>), RpcError> {
        let rights = self.authorize(who, "tagpush", "plan")?;
        let preview = move |fleet: &Fleet| {
            let devices = fleet.choose(&globs, &rights)?;
            // A path may have keys, and a refusal may quote data.
            let shows_all = |device: &&Arc<Device>| rights.reads_all_of(device.resource());
            if !devices.iter().all(shows_all) {
                return Err(RpcError::tagged(ErrorTag::AccessDenied, "this user may not read all of these devices"));
            }
            let Some((filter, trigger)) = subscription else {
                let present = |device: &Arc<Device>| {
                    let (demands, withheld) =
                        device.as_router().map(|router| router.demand().borrow().of_streams()).unwrap_or_default();
                    let selections = fleet.feeds.selections(device);
                    let selected = selections.iter().map(|selection| selection.bound(device.schema())).collect();
                    (device.clone(), Wants { demands, withheld, selected })
                };
                return Ok((previews(devices.into_iter().map(present).collect()), Vec::new()));
            };
            let target = Target::operational(filter, globs);
            let plan = fleet.plan_for(target, Some(trigger), Encoding::Json, &rights, Strictness::Refuse)?;
            Ok((previews(plan.wants(trigger.mode())), plan.warnings))
        };
        self.with_fleet(who, preview).await
    }

    /// Returns what `devices` will be asked for the configured subscriptions and the aggregates, once the broker has
    /// started.
    pub async fn preview_configured(&self, devices: &[&Arc<Device>]) -> Vec<DevicePreview> {
        let mut wants = self.configured_wants().await;
        previews(
            devices.iter().map(|&device| (device.clone(), wants.remove(&device.name).unwrap_or_default())).collect(),
        )
    }

    /// Returns what the configured subscriptions and the aggregates want of each device.
    pub async fn configured_wants(&self) -> HashMap<Arc<str>, Wants> {
        let mut wants = HashMap::<Arc<str>, Wants>::default();
        for ConfiguredOutput { format, subscriptions, .. } in self.configured_outputs().await {
            for compiled in subscriptions {
                let needs = compiled.plan.needs(|feed, own| format.also_needs(feed, own));
                for (feed, needs) in compiled.plan.feeds.iter().zip(needs) {
                    let of_device = wants.entry(feed.device().name.clone()).or_default();
                    of_device.add_feed(feed, Arc::unwrap_or_clone(needs), compiled.terms.trigger.mode());
                }
            }
        }
        for (device, needs, mode) in self.aggregates.borrow().needs() {
            wants.entry(device.name.clone()).or_default().add(device.schema(), needs, mode);
        }
        wants
    }

    /// Returns warnings about the names of the series that the configured receivers would get.
    pub async fn name_warnings(&self) -> Vec<String> {
        let warnings = |ConfiguredOutput { receiver, format, subscriptions }| {
            let plans = Vec::from_iter(subscriptions.iter().map(|compiled| &compiled.plan));
            format.name_warnings(&plans).into_iter().map(move |warning| format!("receiver {receiver}: {warning}"))
        };
        self.configured_outputs().await.into_iter().flat_map(warnings).collect()
    }

    /// Returns each configured receiver that has subscriptions, without starting it.
    async fn configured_outputs(&self) -> Vec<ConfiguredOutput> {
        let running = self.running.read().await;
        let (parsed, factory, queues) = (&running.parsed, self.receiver_factory.lock().clone(), QueuePool::detached());
        let mut by_receiver = BTreeMap::<_, Vec<_>>::new();
        for (&id, entry) in &parsed.subscriptions {
            let Ok(compiled) = self.compile_entry(parsed, id, entry, Strictness::Tolerate).map(Arc::new) else {
                continue;
            };
            for name in super::configured::receivers_of(entry) {
                by_receiver.entry(name).or_default().push(compiled.clone());
            }
        }
        let output = |(name, subscriptions): (&str, _)| {
            let export =
                factory.export(&document::element_of("receiver", parsed.receivers.get(name)?), &queues).ok()?;
            Some(ConfiguredOutput { receiver: name.into(), format: export.receiver.format.clone(), subscriptions })
        };
        by_receiver.into_iter().filter_map(output).collect()
    }
}

struct ConfiguredOutput {
    receiver: String,
    format: Arc<dyn Format>,
    subscriptions: Vec<Arc<CompiledSubscription>>,
}
