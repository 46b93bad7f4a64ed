//! Reads each inventory again as it changes, and puts the devices that differ in force.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::stream::{self, BoxStream, SelectAll, StreamExt};
use tracing::{info, warn};

use super::{Daemon, SettingsFile};
use crate::base::file_watch::FileWatch;
use crate::base::offload::offload;
use crate::base::text::{counted, printable};
use crate::config::{DescribedDevice, Inventories, InventoryState, ListedDevices};
use crate::inventory::{Inventory, Listing, Origin};

/// The longest pause before a server that has failed is asked again.
const RETRY_PAUSE: Duration = Duration::from_secs(10);
/// How often an inventory with folders of variables is read. Watching a file for each host would cost more.
const FOLDER_REFRESH: Duration = Duration::from_mins(1);

const MAX_LOGGED_ROWS: usize = 100;

/// The outcome of one reading, with the position of its inventory.
pub(super) type Reading = (usize, Result<Listing, String>);

/// Returns the readings of all inventories: one at once, and then one after each change or period.
pub(super) fn readings(inventories: &Inventories) -> SelectAll<BoxStream<'static, Reading>> {
    let of_one = |(position, state): (usize, &InventoryState)| {
        readings_of(state.inventory.clone()).map(move |outcome| (position, outcome)).boxed()
    };
    stream::select_all(inventories.states.iter().enumerate().map(of_one))
}

fn readings_of(inventory: Arc<Inventory>) -> BoxStream<'static, Result<Listing, String>> {
    let next = move |(mut watch, pause): (Option<FileWatch>, Duration)| {
        let inventory = inventory.clone();
        async move {
            let refresh = match (&inventory.origin, &mut watch) {
                (Origin::File(_), Some(watch)) => {
                    let own = inventory.clone();
                    let longest =
                        if offload(move || own.has_variable_folders()).await { FOLDER_REFRESH } else { Duration::MAX };
                    tokio::time::timeout(longest, watch.changed()).map(|_| Duration::ZERO).await
                }
                (Origin::File(path), None) => {
                    watch = Some(FileWatch::new(path).await);
                    Duration::ZERO
                }
                (Origin::Url(server) | Origin::NetBox(server, _), _) => {
                    tokio::time::sleep(pause).map(|()| server.refresh).await
                }
            };
            let outcome = inventory.read().await;
            let pause = if outcome.is_ok() { refresh } else { refresh.min(RETRY_PAUSE) };
            Some((outcome, (watch, pause)))
        }
    };
    stream::unfold((None, Duration::ZERO), next).boxed()
}

impl Daemon {
    /// Takes a reading of one inventory. Returns whether its devices are in force; otherwise that takes a reload.
    pub(super) async fn follow_inventory(&mut self, settings: &SettingsFile, (position, outcome): Reading) -> bool {
        let old = self.inventories.clone();
        let Some(state) = self.inventories.states.get_mut(position) else { return true };
        state.accept(outcome);
        let (state, before) = (state.clone(), &old.states[position]);
        let name = &state.inventory.name;
        match (state.fault_text(), before.fault_text()) {
            (Some(text), known) if known.as_ref() != Some(&text) => warn!(inventory = %name, "{}", printable(&text)),
            (None, Some(_)) => info!(inventory = %name, "it can be read again"),
            _ => {}
        }
        let is_new = |row: &&_| !before.listing.bad_rows.contains(row);
        for row in state.listing.bad_rows.iter().take(MAX_LOGGED_ROWS).filter(is_new) {
            warn!(inventory = %name, "{}: {}", state.inventory.origin, printable(&row.to_string()));
        }
        let (changed, removed) = self.inventories.changes_since(&old);
        let changed = BTreeSet::from_iter(changed.into_iter().map(|(_, entry)| entry.name.clone()));
        let summary = format!("{} new or changed, {} removed", counted(changed.len(), "device"), removed.len());
        let has_changes = !changed.is_empty() || !removed.is_empty();
        let is_in_force = !has_changes || self.change_listed(settings, changed, removed).await;
        if has_changes {
            info!(inventory = %name, "{summary}");
        }
        self.broker.set_inventories(self.inventories.status());
        if state.fault.is_none() && (self.kept.insert(name.clone()) | has_changes) {
            let name = name.clone();
            if let Err(reason) = offload(move || state.kept.write(&state.listing.entries)).await {
                warn!(inventory = %name, "its list will not outlast a restart: {reason}");
            }
        }
        is_in_force
    }

    /// Makes the devices `names` again from their entries, and takes out the `removed` ones. Returns false, and changes
    /// nothing, if one is of no inventory or needs a new model.
    pub(super) async fn change_listed(
        &mut self,
        settings: &SettingsFile,
        names: BTreeSet<Arc<str>>,
        mut removed: Vec<Arc<str>>,
    ) -> bool {
        let (settings, models, inventories) = (settings.clone(), self.models.clone(), self.inventories.clone());
        let limits = self.broker.limits.clone();
        let load = move || {
            let listed = Vec::from_iter(inventories.listed().filter(|(_, entry)| names.contains(&entry.name)));
            let loaded = (listed.len() == names.len()).then(|| settings.load_listed(&models, &listed, &limits))??;
            Some((Vec::from_iter(listed.into_iter().map(|(_, entry)| entry.name.clone())), loaded))
        };
        let Some((names, ListedDevices { devices, has_changing_modules, secret_files })) = offload(load).await else {
            return false;
        };
        let (mut described, mut problems) = (Vec::new(), self.inventories.problems.clone());
        for name in removed.iter().chain(&names) {
            problems.remove(name);
        }
        for (name, outcome) in names.into_iter().zip(devices) {
            match outcome {
                Ok(device) => described.push(device),
                Err(problem) => {
                    warn!(device = %name, "it is left out: {}", printable(&problem));
                    problems.insert(name.clone(), problem);
                    removed.push(name);
                }
            }
        }
        if self.readers.has_mistakable_sender(&described, &removed) {
            return false;
        }
        let changed = described.iter().map(|own| own.device.clone()).collect();
        let Some(in_force) = self.broker.change_devices(changed, removed.clone(), has_changing_modules).await else {
            return false;
        };
        let touched = Vec::from_iter(removed.iter().chain(in_force.iter().map(|device| &device.name)).cloned());
        let former_senders = Vec::from_iter(self.listeners.senders().iter().map(|(protocol, _)| {
            let senders = self.readers.senders_among(protocol, &touched);
            Vec::from_iter(senders.map(|(sender, router)| (sender.address, router.device.name.clone())))
        }));
        for name in &removed {
            self.readers.remove(name);
        }
        for (device, DescribedDevice { source, pin, .. }) in in_force.iter().zip(described) {
            self.readers.set(device, source, pin);
        }
        for ((protocol, senders), gone) in self.listeners.senders().iter().zip(former_senders) {
            senders.change(&gone, self.readers.senders_among(protocol, &touched));
        }
        self.offer_devices();
        self.inventories.problems = problems;
        self.secret_files.absorb(secret_files);
        true
    }
}
