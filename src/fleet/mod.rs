//! The set of devices, which of them a request means, and what its filter selects on each.

mod browse;
mod compile;
mod follow;
mod inventory;
mod library;
mod lookup;
mod metrics;
mod plan;
mod preview;
mod system_devices;

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use indexmap::IndexMap;

pub(crate) use self::browse::{Completions, HeldValues, LeafReport, SearchResults, SelectionReport, TagCount};
pub(crate) use self::compile::Strictness;
use self::compile::Tagged;
pub(crate) use self::inventory::InventoryStatus;
pub(crate) use self::lookup::TaggedNode;
pub(crate) use self::metrics::{MappingReport, MetricReport, SourceReport, describe_catalogue};
pub(crate) use self::plan::Plan;
pub(crate) use self::preview::{DevicePreview, Wants, previews};
pub(crate) use self::system_devices::{SystemDevices, system_capabilities};
use crate::access::{Operation, Rights};
use crate::base::globs::glob_set;
use crate::base::text::{quoted, suggestion};
use crate::catalogue::Catalogue;
use crate::device::Device;
use crate::feed::Feeds;
use crate::model::Model;
use crate::rpc::{ErrorTag, Reason, RpcError};
use crate::selection::Filter;
use crate::tags::{TagFile, TagFileError, TagIndex};

#[derive(Clone, Default)]
pub(crate) struct Fleet {
    pub devices: Vec<Arc<Device>>,
    /// The position of the device for requests that name none.
    pub default_device: usize,
    pub tag_files: Vec<Arc<TagFile>>,
    pub catalogue: Arc<Catalogue>,
    /// The devices that hold the broker's own data, once the fleet is in a broker.
    pub system: Option<Arc<SystemDevices>>,
    pub feeds: Arc<Feeds>,
    /// Whether the devices have had a say in their modules since the settings were written.
    pub has_changing_modules: bool,
    /// Whether devices come and go by themselves, so that a glob which matches none now is no mistake.
    pub has_inventory: bool,
}

/// Returns `items` without those that are the same as an earlier one.
fn distinct<T>(items: impl Iterator<Item = T>, is_same: impl Fn(&T, &T) -> bool) -> Vec<T> {
    items.fold(Vec::new(), |mut kept, item| {
        if !kept.iter().any(|other| is_same(other, &item)) {
            kept.push(item);
        }
        kept
    })
}

fn models_among<'a>(devices: impl IntoIterator<Item = &'a Arc<Device>>) -> Vec<&'a Arc<Model>> {
    distinct(devices.into_iter().map(|device| &device.model), |a, b| Arc::ptr_eq(a, b))
}

fn tagged_among<'a>(devices: impl IntoIterator<Item = &'a Arc<Device>>) -> Vec<Tagged> {
    let all = devices.into_iter().map(|device| (device.model.schema.clone(), device.tags()));
    distinct(all, |a, b| Arc::ptr_eq(&a.1, &b.1))
}

/// Returns the globs of a request. One that names no device and tests labels picks among all devices.
fn globs_for<'a>(filter: &Filter, globs: &'a [String]) -> &'a [String] {
    static ALL: LazyLock<[String; 1]> = LazyLock::new(|| ["*".into()]);
    if globs.is_empty() && filter.label_query().is_some() { &*ALL } else { globs }
}

impl Fleet {
    pub fn new(devices: Vec<Arc<Device>>) -> Self {
        Self { devices, ..Self::default() }
    }

    /// Returns a fleet of some of this one's devices, which shares its feeds.
    pub fn subset(&self, devices: Vec<Arc<Device>>) -> Self {
        Self { devices, feeds: self.feeds.clone(), has_changing_modules: self.has_changing_modules, ..Self::default() }
    }

    /// Returns `new` for a reload, with this fleet's devices and models in place of those that are the same. Their data
    /// and their connections then go on.
    pub fn carry_over(&self, new: Self) -> Self {
        let devices = self.carried_over(&new.devices);
        Self { devices, system: self.system.clone(), feeds: self.feeds.clone(), ..new }
    }

    /// Returns the devices to put in force for `new` ones. One that goes on still has its old profile.
    pub fn carried_over(&self, new: &[Arc<Device>]) -> Vec<Arc<Device>> {
        let mut models: Vec<Arc<Model>> = self.models().into_iter().cloned().collect();
        let names: foldhash::HashSet<_> = new.iter().map(|device| &device.name).collect();
        let namesakes = self.devices.iter().filter(|device| names.contains(&device.name));
        let by_name: foldhash::HashMap<_, _> = namesakes.map(|device| (&device.name, device)).collect();
        let carry_over = |device: &Arc<Device>| match by_name.get(&device.name).filter(|old| old.is_same_as(device)) {
            Some(&old) => old.clone(),
            None => {
                let known = models.iter().find(|model| model.is_same_as(&device.model)).cloned();
                device.with_model(known.unwrap_or_else(|| models.push_mut(device.model.clone()).clone())).into()
            }
        };
        new.iter().map(carry_over).collect()
    }

    /// Returns this fleet without the `removed` devices, and with each of `changed` in place of its namesake. New ones
    /// come before the last `kept_last` devices.
    pub fn with_devices(&self, changed: &[Arc<Device>], removed: &[Arc<str>], kept_last: usize) -> Self {
        let mut changed: IndexMap<_, _, foldhash::fast::RandomState> =
            changed.iter().map(|device| (&device.name, Some(device))).collect();
        changed.extend(removed.iter().map(|name| (name, None)));
        let (first, last) = self.devices.split_at(self.devices.len() - kept_last);
        let mut devices = Vec::with_capacity(self.devices.len() + changed.len());
        for device in first {
            devices.extend(changed.get_mut(&device.name).map_or(Some(device), Option::take).cloned());
        }
        devices.extend(changed.into_values().flatten().chain(last).cloned());
        let default_name = self.devices.get(self.default_device).map(|device| &device.name);
        let default_device = devices.iter().position(|device| Some(&device.name) == default_name).unwrap_or(0);
        let Self { tag_files, catalogue, system, feeds, .. } = self;
        let (tag_files, catalogue, system, feeds) =
            (tag_files.clone(), catalogue.clone(), system.clone(), feeds.clone());
        Self { devices, default_device, tag_files, catalogue, system, feeds, ..*self }
    }

    /// Returns whether a device has yet to give its modules, so that a filter may name nodes which no device has yet.
    pub fn awaits_modules(&self) -> bool {
        self.devices.iter().any(|device| device.awaits_modules())
    }

    /// Returns whether a filter of the settings may name what no device has, through no fault of the operator's.
    pub fn excuses_unknown_names(&self) -> bool {
        self.has_changing_modules || self.awaits_modules()
    }

    /// Returns each model once, in the order of the devices.
    pub fn models(&self) -> Vec<&Arc<Model>> {
        models_among(&self.devices)
    }

    /// Returns each model once, that of the default device first.
    pub fn models_from_default(&self) -> Vec<&Arc<Model>> {
        models_among(self.devices.get(self.default_device).into_iter().chain(&self.devices))
    }

    /// Returns the schema and the tags of the devices that match `globs` and that the labels of `filter` allow, once for
    /// all that share them.
    fn tagged_models(
        &self,
        filter: Option<&Filter>,
        globs: &[String],
        rights: &Rights,
    ) -> Result<Vec<Tagged>, RpcError> {
        let mut devices = self.choose(filter.map_or(globs, |filter| globs_for(filter, globs)), rights)?;
        devices.retain(|device| filter.is_none_or(|filter| !filter.excludes(&device.labels())));
        Ok(tagged_among(devices))
    }

    /// Returns the device for a read that names none: the default one, unless the labels of `query` rule it out.
    pub fn device_for(&self, query: Option<&Filter>, rights: &Rights) -> Result<&Arc<Device>, RpcError> {
        let default = self.device_named(None, rights)?;
        let fits = |device: &&Arc<Device>| query.is_none_or(|query| !query.excludes(&device.labels()));
        Ok([default].into_iter().chain(self.known_to(rights)).find(fits).unwrap_or(default))
    }

    /// Returns the devices that match any of `globs`, which may be none.
    pub fn matching(&self, globs: &[String], rights: &Rights) -> Result<Vec<&Arc<Device>>, RpcError> {
        if globs == ["*"] {
            return Ok(self.known_to(rights).collect());
        }
        let set = glob_set(globs).map_err(|reason| RpcError::new(Reason::FilterUnsupported, reason))?;
        Ok(self.known_to(rights).filter(|device| set.is_match(&*device.name)).collect())
    }

    /// Returns a warning for each `label(...)` of `filter` that holds for no device.
    pub fn unmatched_labels(&self, filter: &Filter, rights: &Rights) -> Vec<String> {
        let all = || Vec::from_iter(self.known_to(rights).map(|device| device.labels()));
        filter.label_query().map(|query| query.unmatched_labels(&all())).unwrap_or_default()
    }

    fn known_to<'a>(&'a self, rights: &Rights) -> impl Iterator<Item = &'a Arc<Device>> {
        self.devices.iter().filter(|device| rights.knows_device(&device.name, || device.labels()))
    }

    /// Returns the device `name`. Without a name it returns the default device, or the user's first if the default is
    /// hidden from them.
    pub fn device_named(&self, name: Option<&str>, rights: &Rights) -> Result<&Arc<Device>, RpcError> {
        let refuse = |message| RpcError::new(Reason::FilterUnsupported, message);
        let Some(name) = name else {
            let default = self
                .devices
                .get(self.default_device)
                .filter(|device| rights.knows_device(&device.name, || device.labels()));
            return default
                .or_else(|| self.known_to(rights).next())
                .ok_or_else(|| refuse("no device is configured".into()));
        };
        self.known_to(rights).find(|device| *device.name == *name).ok_or_else(|| {
            // The wildcards of a glob would count as misspelt letters.
            let hint = suggestion(name.trim_matches(['*', '?']), self.known_to(rights).map(|device| &*device.name));
            let mut error = refuse(format!("no device matches {}{hint}", quoted(name)));
            error.details.is_not_found = true;
            error
        })
    }

    /// Returns the devices that match `globs`, or the default device if there are no globs. Each glob must match a
    /// device.
    pub fn choose(&self, globs: &[String], rights: &Rights) -> Result<Vec<&Arc<Device>>, RpcError> {
        // The usual glob needs no regular expression, whose code would take a third of a megabyte of memory.
        if globs == ["*"] && self.known_to(rights).next().is_some() {
            return Ok(self.known_to(rights).collect());
        }
        let set = glob_set(globs).map_err(|reason| RpcError::new(Reason::FilterUnsupported, reason))?;
        let mut unmatched: BTreeSet<_> = (0..globs.len()).collect();
        let is_chosen = |device: &&Arc<Device>| {
            set.matches(&*device.name).into_iter().map(|glob| unmatched.remove(&glob)).count() > 0
        };
        let mut chosen: Vec<_> = self.known_to(rights).filter(is_chosen).collect();
        if globs.is_empty() || !unmatched.is_empty() {
            chosen.push(self.device_named(unmatched.first().map(|&glob| &*globs[glob]), rights)?);
        }
        Ok(chosen)
    }

    /// Checks that each glob matches a device.
    pub fn check_globs(&self, globs: &[String]) -> Result<(), RpcError> {
        self.choose(globs, &Rights::unlimited()).map(drop)
    }

    /// Returns whether the user may read all of a top-level node of the broker's own data.
    pub fn shows_whole(&self, rights: &Rights, path: &str) -> bool {
        self.system.as_ref().is_none_or(|system| {
            let view = rights.view(system.operational.resource(), Operation::Read);
            let node = system.schema().find(path);
            view.ok().zip(node.ok()).is_some_and(|(view, node)| view.of_child(node).is_everything())
        })
    }

    pub fn require_whole(&self, rights: &Rights, path: &str) -> Result<(), RpcError> {
        self.shows_whole(rights, path)
            .then_some(())
            .ok_or_else(|| RpcError::at(ErrorTag::AccessDenied, path.into(), "this user may not read all of this"))
    }

    pub fn shows_all_tags(&self, rights: &Rights) -> bool {
        self.shows_whole(rights, "/ietf-module-tags:module-tags")
    }

    /// Puts in force the indexes that [`Self::build_tags`] has returned.
    pub fn set_tags(&self, indexes: Vec<TagIndex>) {
        for (model, index) in self.models().into_iter().zip(indexes) {
            model.set_tags(index);
        }
    }

    /// Builds a tag index for each of [`Self::models`], from the tag files and the tags of the `running` configuration.
    /// `derived` may give a model further tags, and gets the indexes of the models before it.
    pub fn build_tags(
        &self,
        running: &TagFile,
        derived: impl Fn(&Arc<Model>, &[TagIndex]) -> Option<TagFile>,
    ) -> Result<Vec<TagIndex>, TagFileError> {
        let mut indexes = Vec::new();
        for model in self.models() {
            let derived = derived(model, &indexes);
            let files = derived.iter().chain(self.tag_files.iter().map(Arc::as_ref)).chain([running]);
            indexes.push(model.tags_with(&self.catalogue, files)?);
        }
        Ok(indexes)
    }
}
