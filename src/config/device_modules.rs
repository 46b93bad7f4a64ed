//! Finds the model of one device: from its folders, from what it has supplied, or from the catalogue's outline.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;

use super::models::{DeviceModel, Loader};
use super::outlines::{Addition, AssumedModules};
use crate::base::settings::Table;
use crate::base::text::quoted;
use crate::device::{Device, ModuleState};
use crate::model::{MetadataFile, Model, ModelError};
use crate::schema::{ModuleList, ModuleSet};
use crate::source::{CachedFiles, ModuleCache, Source};

pub(super) struct DeviceModules<'a, 'l> {
    pub name: &'a str,
    pub file: &'a Table<'a>,
    pub entry: &'a Table<'a>,
    pub loader: &'a mut Loader<'l>,
    /// Set if the list that the device has given has decided its modules.
    pub has_learnt_list: &'a mut bool,
}

impl DeviceModules<'_, '_> {
    /// Returns the device, with its model and its metadata.
    pub fn device(&mut self, source: &Source) -> Option<Device> {
        let entry = self.entry;
        let read = |path: &PathBuf| entry.check("metadata", MetadataFile::read(path, entry.limits()));
        let mut metadata: Vec<_> = entry.paths("metadata").iter().filter_map(read).collect();
        let mut has_unknown_modules = false;
        let mut loaded = match source.module_cache() {
            Some(cache) if cache.has_texts => self.fetched(cache, &mut metadata),
            _ if source.can_do_without_modules() && !entry.has("yang") => {
                let modules = AssumedModules::of(self.list_of(source)?.as_deref(), source.platform);
                has_unknown_modules = source.is_dialled() && modules.is_guess;
                Some(self.of_catalogue(modules))
            }
            cache => Some(self.of_folders(source, cache)?),
        };
        if source.can_do_without_modules()
            && entry.choice("undescribed", &[("keep", true), ("drop", false)]) == Some(true)
        {
            loaded = loaded.map(|model| self.loader.outlined(model, Addition::Undescribed));
        }
        let (model, state) = self.resolve(loaded)?;
        let mut device = source.new_device(self.name, model, state);
        device.has_unknown_modules = has_unknown_modules;
        if !metadata.is_empty() && state == ModuleState::Known {
            for warning in device.add_metadata(&metadata) {
                entry.warn("metadata", warning);
            }
        }
        Some(device)
    }

    /// Returns the list of modules of a router without `yang`, if it has one. Returns `None` after an error.
    fn list_of(&mut self, source: &Source) -> Option<Option<Arc<ModuleList>>> {
        let Some(cache) = source.module_cache() else { return self.saved_list(None) };
        let list = self.learnt_list(cache);
        *self.has_learnt_list |= list.is_some();
        Some(list)
    }

    /// Returns the model of a router without `yang`: the nodes that the catalogue reads, of the modules that it has.
    fn of_catalogue(&mut self, AssumedModules { outlined, has_interfaces, .. }: AssumedModules) -> DeviceModel {
        let features = self.entry.map("features", Table::strings).into_iter().collect();
        let set = if has_interfaces {
            ModuleSet { features, ..ModuleSet::with_interfaces(Vec::new()) }
        } else {
            ModuleSet::default()
        };
        let (base, _) = self.loader.load(set, false, None);
        if outlined.is_empty() { base } else { self.loader.outlined(base, Addition::Catalogue(outlined)) }
    }

    /// Reads the list in the file `given`, or else in the one that `capabilities` names, if any. Returns `None` after an
    /// error.
    fn saved_list(&mut self, given: Option<PathBuf>) -> Option<Option<Arc<ModuleList>>> {
        let entry = self.entry;
        if given.is_none() && (!entry.has("capabilities") || is_false(entry, "capabilities")) {
            return Some(None);
        }
        let path = given.or_else(|| entry.path("capabilities"))?;
        entry.check("capabilities", self.loader.list(&path, |path| ModuleList::read(path, entry.limits()))).map(Some)
    }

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
            None => self.saved_list(given.map(Into::into))?,
        };
        if list.is_some() && folders.is_empty() {
            return entry.error("capabilities", "capabilities goes with yang");
        }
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
        *self.has_learnt_list |=
            cache.is_some() && matches!(&model, DeviceModel::Ready(model) if model.schema.is_narrowed());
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
            None if self.loader.has_missed => None,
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
