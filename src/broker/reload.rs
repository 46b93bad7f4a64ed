//! Puts other settings in force, and keeps all that they leave as it is.

use std::sync::Arc;

use super::aggregate::Aggregate;
use super::fleet::Fleet;
use super::device::Device;
use super::parsed::ParsedConfig;
use super::model::Model;
use super::running::{Entries, Running};
use super::{Broker, Parts, offload};
use crate::rpc::Reason;

impl Broker {
    pub async fn check_state_folder(&self, parts: &Parts) -> Result<(), String> {
        let is_same = parts.running.path() == self.running.read().await.file.path();
        is_same.then_some(()).ok_or_else(|| "another state-dir takes a restart".into())
    }

    /// All of it, or after an error nothing. The sources are the caller's to start and stop.
    pub async fn reload(self: &Arc<Self>, parts: Parts) -> Result<(), String> {
        let (broker, mut running) = (self.clone(), self.running.clone().write_owned().await);
        offload(move || broker.adopt_settings(&mut running, parts)).await
    }

    fn adopt_settings(&self, running: &mut Running, parts: Parts) -> Result<(), String> {
        let (schema, fleet) = (self.own.schema(), self.fleet().grafted(parts.fleet));
        fleet.models().iter().for_each(|model| schema.welcome(&model.schema));
        let tags =
            fleet.indexes_with(&Running::tags_of(schema, &running.stored)?).map_err(|error| error.to_string())?;
        let entries = Entries {
            tag_files: fleet.tag_files.clone(),
            receivers: parts.receivers,
            subscriptions: parts.subscriptions,
        };
        let (settings, whole, parsed) = running.with(schema, &entries, &running.stored)?;

        let receiver_factory = Arc::from(parts.receiver_factory);
        let old_factory = std::mem::replace(&mut *self.receiver_factory.lock(), Arc::clone(&receiver_factory));
        let mut unchanged = ParsedConfig::default();
        unchanged.receivers.clone_from(&running.parsed.receivers);
        unchanged.receivers.retain(|name, _| old_factory.secrets(name) == receiver_factory.secrets(name));
        let exports = self.prepare_receivers(&unchanged, &parsed);
        (running.settings, running.whole, running.parsed, running.entries) = (settings, whole, parsed, entries);
        fleet.devices.iter().for_each(|device| device.report_to(&self.common));
        fleet.set_tags(tags);
        let fleet = Arc::new(fleet);
        self.fleet.send_replace(fleet.clone());
        self.own.describe(&fleet);
        self.users.replace(parts.users);
        self.end_what_former_users_have();
        self.put_in_force(running);
        self.reconcile(&running.parsed, exports);
        self.follow(&running.parsed, true);
        Ok(())
    }

    fn end_what_former_users_have(&self) {
        self.end_sessions(|who| !self.users.still_has(who));
        for subscription in self.subscriptions() {
            if subscription.owner.as_ref().is_some_and(|owner| !self.users.still_has(owner)) {
                subscription.end(Reason::NoSuchSubscription);
            }
        }
    }
}

impl Fleet {
    /// `new`, with our own devices, models and aggregates in place of those that are the same.
    fn grafted(&self, new: Self) -> Self {
        let mut models: Vec<Arc<Model>> = self.models().into_iter().cloned().collect();
        let mut graft = |device: &Arc<Device>| {
            self.devices.iter().find(|own| own.is_same_as(device)).cloned().unwrap_or_else(|| {
                let known = models.iter().find(|model| model.is_same_as(&device.model)).cloned();
                device.with_model(known.unwrap_or_else(|| models.push_mut(device.model.clone()).clone())).into()
            })
        };
        let mut devices: Vec<_> =
            new.devices[..new.devices.len() - new.aggregates.len()].iter().map(&mut graft).collect();
        let graft = |aggregate: &Arc<Aggregate>| {
            let aggregate = aggregate.update(&devices);
            self.aggregates.iter().find(|own| own.is_same_as(&aggregate)).cloned().unwrap_or_else(|| aggregate.into())
        };
        let aggregates: Vec<_> = new.aggregates.iter().map(graft).collect();
        devices.extend(aggregates.iter().map(|aggregate| aggregate.device().clone()));
        Self { devices, aggregates, own: self.own.clone(), ..new }
    }
}
