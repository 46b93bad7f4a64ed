//! Reads the `[[device]]` and `[[group]]` entries.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::cluster::Pinning;
use super::models::{DeviceModel, Loader};
use crate::base::settings::Table;
use crate::base::text::{quoted, suggestion};
use crate::cluster::{Pin, Pins};
use crate::device::{Device, ModuleState};
use crate::fleet::Fleet;
use crate::model::{MetadataFile, Model, ModelError};
use crate::schema::{ModuleList, ModuleSet};
use crate::source::{self, CachedFiles, ModuleCache, Source};

const COMMON_KEYS: [&str; 7] = ["name", "source", "yang", "capabilities", "features", "metadata", "member"];

pub(super) struct Devices {
    pub fleet: Fleet,
    pub sources: Vec<Source>,
    pub pins: Pins,
    /// Whether every device loaded, so that filters can be checked against them.
    pub is_whole: bool,
}

pub(super) fn read(file: &Table<'_>, loader: &mut Loader<'_>, state_folder: &Path, pinning: Pinning<'_>) -> Devices {
    let keys = [&COMMON_KEYS[..], &source::keys()].concat();
    let groups = file.named_entries("group", &keys);
    let mut entries = file.named_entries("device", &[&keys[..], &["group"]].concat());
    let mut devices = Vec::new();
    let mut sources = Vec::<Source>::new();
    let mut is_whole = true;
    let mut pins = Pins::new();
    for (name, entry) in &mut entries {
        let source = join_group(entry, &groups)
            .and_then(|()| Source::read(&source::Settings { entry, device: name, state_folder }));
        let device = source.as_ref().and_then(|source| device(name, (file, entry), source, loader));
        let pin = pinning.pin(entry, source.as_ref().and_then(Source::reason_to_pin));
        let device = device.map(|device| if pin == Pin::Elsewhere { device.as_remote() } else { device });
        pins.insert(name.as_str().into(), pin);
        if let Some(other) =
            sources.iter().position(|other| source.as_ref().is_some_and(|own| are_mistakable(own, other)))
        {
            let other: &Arc<Device> = &devices[other];
            entry.refuse(
                "address",
                format!("the device {} has this address too; give each its target", quoted(&other.name)),
            );
        }
        if let Some((device, source)) = device.zip(source) {
            devices.push(Arc::new(device));
            sources.push(source);
        } else {
            is_whole = false;
        }
    }
    let default_device = file.string("default-device").and_then(|wanted| {
        let names = || entries.iter().map(|(name, _)| name.as_str());
        let unknown = || format!("no device is named {}{}", quoted(&wanted), suggestion(&wanted, names()));
        file.check("default-device", names().position(|name| name == wanted).ok_or_else(unknown))
    });
    let has_learnt_list = |(device, source): (&Arc<Device>, &Source)| {
        device.schema().is_narrowed() && source.module_cache().is_some_and(|cache| !cache.has_texts)
    };
    let has_changing_modules = devices.iter().zip(&sources).any(has_learnt_list);
    Devices {
        fleet: Fleet { default_device: default_device.unwrap_or(0), has_changing_modules, ..Fleet::new(devices) },
        sources,
        pins,
        is_whole,
    }
}

fn join_group<'a>(entry: &mut Table<'a>, groups: &[(String, Table<'a>)]) -> Option<()> {
    let Some(wanted) = entry.string("group") else { return Some(()) };
    let Some((_, group)) = groups.iter().find(|(name, _)| *name == wanted) else {
        let hint = suggestion(&wanted, groups.iter().map(|(name, _)| name.as_str()));
        return entry.error("group", format!("no group is named {}{hint}", quoted(&wanted)));
    };
    entry.inherit(group);
    Some(())
}

/// Returns whether two routers that dial in could not be told apart, as they have the same address and target.
fn are_mistakable(a: &Source, b: &Source) -> bool {
    let senders = a.sender().zip(b.sender());
    a.protocol == b.protocol && senders.is_some_and(|(a, b)| (a.address, &a.target) == (b.address, &b.target))
}

fn device(
    name: &str,
    (file, entry): (&Table<'_>, &Table<'_>),
    source: &Source,
    loader: &mut Loader<'_>,
) -> Option<Device> {
    let mut metadata: Vec<_> = entry
        .paths("metadata")
        .iter()
        .filter_map(|path| entry.check("metadata", MetadataFile::read(path, entry.limits())))
        .collect();
    let mut modules = DeviceModules { name, file, entry, loader };
    let loaded = match source.module_cache() {
        Some(cache) if cache.has_texts => modules.fetched(cache, &mut metadata),
        cache => Some(modules.of_folders(source, cache)?),
    };
    let (model, state) = modules.resolve(loaded)?;
    let mut device = source.new_device(name, model, state);
    if !metadata.is_empty() && state == ModuleState::Known {
        for warning in device.add_metadata(&metadata) {
            entry.warn("metadata", warning);
        }
    }
    Some(device)
}

/// Finds the model of one device.
struct DeviceModules<'a, 'l> {
    name: &'a str,
    file: &'a Table<'a>,
    entry: &'a Table<'a>,
    loader: &'a mut Loader<'l>,
}

impl DeviceModules<'_, '_> {
    /// Reports a fault in what the device has supplied. That is only a warning, since the device can supply it again.
    fn warn(&self, reason: impl Display) {
        self.entry.warn("", format!("of the modules of {}: {reason}", quoted(self.name)));
    }

    /// Loads the modules that were fetched from the device, and adds the metadata that it advertised. Returns `None` if
    /// they are yet to be fetched.
    fn fetched(&mut self, cache: &ModuleCache, metadata: &mut Vec<MetadataFile>) -> Option<DeviceModel> {
        if self.entry.has("capabilities") {
            self.entry
                .warn("capabilities", "it is not used without yang, since the modules are fetched from the device");
        }
        let CachedFiles { modules, tags, metadata: advertised } =
            cache.read().map_err(|reason| self.warn(reason)).ok()??;
        let (model, warnings) = self.loader.load(modules, false, tags);
        for warning in &warnings {
            self.warn(warning);
        }
        let read =
            |path: PathBuf| MetadataFile::read(&path, self.entry.limits()).map_err(|reason| self.warn(reason)).ok();
        metadata.extend(advertised.and_then(read).map(MetadataFile::supplied_by_device));
        if let DeviceModel::Failed(error) = &model {
            self.warn(error);
            return None;
        }
        Some(model)
    }

    /// Loads the modules of the `yang` folders, narrowed to a saved list or to the one in `cache`.
    fn of_folders(&mut self, source: &Source, cache: Option<&ModuleCache>) -> Option<DeviceModel> {
        let entry = self.entry;
        // Paths are normalized, since the same folder may be spelt in several ways.
        let folders: Vec<_> = entry.paths("yang").into_iter().map(|path| path.components().collect()).collect();
        let given = self.loader.capabilities.filter(|_| !folders.is_empty());
        let cache = cache.filter(|_| given.is_none());
        let list = match cache {
            Some(cache) => self.learnt_list(cache),
            None if given.is_none() && (!entry.has("capabilities") || is_false(entry, "capabilities")) => None,
            None if folders.is_empty() => return entry.error("capabilities", "capabilities goes with yang"),
            None => {
                let list = self.loader.list(&given.map(Into::into).or_else(|| entry.path("capabilities"))?, |path| {
                    ModuleList::read(path, entry.limits())
                });
                Some(entry.check("capabilities", list)?)
            }
        };
        // A router with its own modules gets no built-in ones, or it would be asked for data that it does not have.
        let set = if source.is_router() && !folders.is_empty() {
            ModuleSet::from_folders
        } else {
            ModuleSet::with_interfaces
        };
        let features = entry.map("features", Table::strings).into_iter().collect();
        // A list that the operator has not chosen must not rename a series.
        let keeps_names = cache.is_some() && list.is_some();
        let (model, warnings) = self.loader.load(ModuleSet { features, list, ..set(folders) }, keeps_names, None);
        for warning in &warnings {
            entry.warn("yang", warning);
        }
        Some(model)
    }

    fn learnt_list(&mut self, cache: &ModuleCache) -> Option<Arc<ModuleList>> {
        let list = cache
            .list_path()
            .and_then(|path| path.map(|path| self.loader.list(&path, ModuleCache::read_list)).transpose());
        list.map_err(|reason| self.warn(reason)).ok()?
    }

    /// Returns the model that the device is to have now. `loaded` is `None` if its modules are yet to be fetched.
    fn resolve(&mut self, loaded: Option<DeviceModel>) -> Option<(Arc<Model>, ModuleState)> {
        let (model, state) = match loaded {
            Some(DeviceModel::Ready(model)) => (self.loader.assign(self.name, Some(model), false), ModuleState::Known),
            Some(DeviceModel::Compiling) => (self.loader.assign(self.name, None, true), ModuleState::Compiling),
            Some(DeviceModel::FailedLater(error)) => {
                self.entry.warn("yang", format!("{error}; a reload tries again"));
                (self.loader.assign(self.name, None, false), ModuleState::Failed)
            }
            Some(DeviceModel::Failed(error)) if matches!(*error, ModelError::Tags(_)) => {
                return self.file.error("tag-files", error);
            }
            Some(DeviceModel::Failed(error)) => return self.entry.error("yang", error),
            None => (None, ModuleState::ToFetch),
        };
        match model {
            Some(model) => Some((model, ModuleState::Known)),
            None => {
                let (empty, _) = self.loader.load(ModuleSet::default(), false, None);
                if let DeviceModel::Ready(empty) = empty { Some((empty, state)) } else { self.resolve(Some(empty)) }
            }
        }
    }
}

fn is_false(entry: &Table<'_>, key: &str) -> bool {
    entry.is_boolean(key) && entry.boolean(key) == Some(false)
}
