//! Puts other settings in force, and keeps running all that they leave as it is.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use foldhash::HashSet;

use super::{Broker, Parts};
use crate::base::offload::offload;
use crate::device::Device;
use crate::feed::key_of;
use crate::rpc::Reason;
use crate::running::{Entries, ParsedConfig, Running};

impl Broker {
    pub async fn check_state_folder(&self, parts: &Parts) -> Result<(), String> {
        let is_same = parts.running.path() == self.running.read().await.file.path();
        is_same.then_some(()).ok_or_else(|| "another state-dir takes a restart".into())
    }

    /// Puts all of `parts` in force, or after an error none of it. The caller starts and stops the sources.
    pub async fn reload(self: &Arc<Self>, parts: Parts) -> Result<(), String> {
        let (broker, mut running) = (self.clone(), self.running.clone().write_owned().await);
        offload(move || broker.adopt_settings(&mut running, parts)).await
    }

    fn adopt_settings(&self, running: &mut Running, parts: Parts) -> Result<(), String> {
        let schema = self.schema();
        let old_aggregates = self.aggregates.borrow().clone();
        let described = parts.fleet.devices.clone();
        let (aggregates, fleet) = old_aggregates.carry_over(&self.fleet(), &parts.aggregates, parts.fleet);
        for model in fleet.models() {
            schema.add_foreign_modules(&model.schema);
        }
        let running_tags = Running::tags_of(schema, &running.stored)?;
        let tags = aggregates.build_tags(&fleet, &running_tags).map_err(|error| error.to_string())?;
        let entries = Entries {
            tag_files: fleet.tag_files.clone(),
            receivers: parts.receivers,
            subscriptions: parts.subscriptions,
        };
        let combined = running.combine(schema, &entries, &running.stored)?;

        let receiver_factory = Arc::from(parts.receiver_factory);
        let old_factory = std::mem::replace(&mut *self.receiver_factory.lock(), Arc::clone(&receiver_factory));
        let mut unchanged = ParsedConfig::default();
        unchanged.receivers.clone_from(&running.parsed.receivers);
        unchanged.receivers.retain(|name, _| old_factory.secrets(name) == receiver_factory.secrets(name));
        let exports = self.prepare_receivers(&unchanged, &combined.parsed);
        running.adopt(combined);
        running.entries = entries;
        self.device_context.attach(&fleet.devices);
        take_profiles(&fleet.devices, &described);
        aggregates.follow(&fleet);
        aggregates.set_tags(&fleet, tags);
        let fleet = Arc::new(fleet);
        self.fleet.send_replace(fleet.clone());
        self.aggregates.send_replace(aggregates);
        self.system.describe(&fleet);
        self.users.replace(parts.users);
        self.end_what_former_users_have();
        self.put_in_force(running);
        self.reconcile(&running.parsed, exports);
        self.follow(&running.parsed, true);
        Ok(())
    }

    /// Adds or replaces the `changed` devices, and takes out the `removed` ones. All others, and all else, go on untouched.
    ///
    /// Returns the device that is now in force for each of `changed`. Returns `None`, and changes nothing, if one has a
    /// model that no device has had so far, which takes a reload.
    pub async fn change_devices(
        self: &Arc<Self>,
        changed: Vec<Arc<Device>>,
        removed: Vec<Arc<str>>,
        has_changing_modules: bool,
    ) -> Option<Vec<Arc<Device>>> {
        let (broker, running) = (self.clone(), self.running.clone().write_owned().await);
        offload(move || {
            let (old, aggregates) = (broker.fleet(), broker.aggregates.borrow().clone());
            let (devices, models) = (old.carried_over(&changed), old.models());
            if !devices.iter().all(|device| models.iter().any(|model| Arc::ptr_eq(model, &device.model))) {
                return None;
            }
            let names: HashSet<_> = devices.iter().map(|device| &device.name).chain(&removed).collect();
            let former = old.devices.iter().filter(|device| names.contains(&device.name));
            let [former, new]: [HashSet<_>; 2] = [former.map(key_of).collect(), devices.iter().map(key_of).collect()];
            let relabelled = devices.iter().zip(&changed).filter(|(own, described)| own.labels() != described.labels());
            let mut touched = &former ^ &new;
            touched.extend(relabelled.map(|(device, _)| key_of(device)));
            take_profiles(&devices, &changed);
            // Another address or another password changes nothing that a subscription can see.
            if touched.is_empty() && has_changing_modules <= old.has_changing_modules {
                return Some(devices);
            }
            let mut fleet = old.with_devices(&devices, &removed, aggregates.len());
            fleet.has_changing_modules |= has_changing_modules;
            broker.device_context.attach(&fleet.devices);
            aggregates.follow(&fleet);
            broker.fleet.send_replace(fleet.into());
            broker.config_generation.fetch_add(1, Ordering::Relaxed);
            broker.reconcile_devices(&running.parsed, &touched);
            broker.follow(&running.parsed, true);
            Some(devices)
        })
        .await
    }

    fn end_what_former_users_have(&self) {
        self.end_sessions(|who| !self.users.still_has(who));
        for subscription in self.publisher.subscriptions() {
            if subscription.owner.as_ref().is_some_and(|owner| !self.users.still_has(owner)) {
                subscription.end(Reason::NoSuchSubscription);
            }
        }
    }
}

/// Gives each device that goes on the labels of the one that newer settings describe in its place.
fn take_profiles(in_force: &[Arc<Device>], described: &[Arc<Device>]) {
    for (device, described) in in_force.iter().zip(described) {
        device.set_profile(described.profile());
    }
}
