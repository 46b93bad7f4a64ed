//! The devices, and which of them a request means.

use std::collections::BTreeSet;
use std::sync::Arc;

use globset::{Glob, GlobSet};

use super::access::{Operation, Rights};
use super::aggregate::Aggregate;
use super::device::Device;
use super::model::Model;
use super::own::SystemDevices;
use crate::base::text::{quoted, suggestion};
use crate::rpc::{ErrorTag, Reason, RpcError};
use crate::tags::{TagFile, TagFileError, TagIndex};

const MAX_GLOBS: usize = 1024;
const MAX_GLOB_BYTES: usize = 256;

#[derive(Default)]
pub(crate) struct Fleet {
    /// Those of the aggregates come last.
    pub devices: Vec<Arc<Device>>,
    /// The position of the device for requests that name none.
    pub default_device: usize,
    pub tag_files: Vec<Arc<TagFile>>,
    pub aggregates: Vec<Arc<Aggregate>>,
    /// Once there is a broker.
    pub own: Option<Arc<SystemDevices>>,
}

pub(crate) fn glob_set(globs: &[String]) -> Result<GlobSet, String> {
    if globs.len() > MAX_GLOBS || globs.iter().any(|glob| glob.len() > MAX_GLOB_BYTES) {
        return Err(format!("at most {MAX_GLOBS} device globs of {MAX_GLOB_BYTES} bytes each are allowed"));
    }
    let parse =
        |text: &String| Glob::new(text).map_err(|error| format!("{} is not a glob: {}", quoted(text), error.kind()));
    GlobSet::new(globs.iter().map(parse).collect::<Result<Vec<_>, _>>()?).map_err(|error| error.to_string())
}

pub(crate) fn distinct<T>(items: impl Iterator<Item = T>, is_same: impl Fn(&T, &T) -> bool) -> Vec<T> {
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

impl Fleet {
    pub fn of(devices: Vec<Arc<Device>>) -> Self {
        Self { devices, ..Self::default() }
    }

    /// Whether a filter may name what no device has yet.
    pub fn awaits_modules(&self) -> bool {
        self.devices.iter().any(|device| device.awaits_modules())
    }

    /// Each once, in the order of the devices.
    pub fn models(&self) -> Vec<&Arc<Model>> {
        models_among(&self.devices)
    }

    pub fn models_from_default(&self) -> Vec<&Arc<Model>> {
        models_among(self.devices.get(self.default_device).into_iter().chain(&self.devices))
    }

    pub fn models_of(&self, globs: &[String], rights: &Rights) -> Result<Vec<&Arc<Model>>, RpcError> {
        self.choose(globs, rights).map(models_among)
    }

    fn known_to<'a>(&'a self, rights: &Rights) -> impl Iterator<Item = &'a Arc<Device>> {
        self.devices.iter().filter(|device| rights.knows_device(&device.name))
    }

    /// Without a name, the default device; or for someone to whom that is hidden, their first.
    pub fn device_named(&self, name: Option<&str>, rights: &Rights) -> Result<&Arc<Device>, RpcError> {
        let refuse = |message| RpcError::new(Reason::FilterUnsupported, message);
        let Some(name) = name else {
            let default = self.devices.get(self.default_device).filter(|device| rights.knows_device(&device.name));
            return default
                .or_else(|| self.known_to(rights).next())
                .ok_or_else(|| refuse("no device is configured".into()));
        };
        self.known_to(rights).find(|device| *device.name == *name).ok_or_else(|| {
            let hint = suggestion(name, self.known_to(rights).map(|device| &*device.name));
            let mut error = refuse(format!("no device matches {}{hint}", quoted(name)));
            error.details.is_not_found = true;
            error
        })
    }

    /// Each glob must match a device. With none, the default device.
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

    /// Whether the user may read all of a top-level node of the broker's own data.
    pub fn shows_whole(&self, rights: &Rights, path: &str) -> bool {
        self.own.as_ref().is_none_or(|own| {
            let (view, node) = (rights.view(&own.operational, Operation::Read), own.schema().find(path));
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

    /// Puts in force what [`Self::indexes_with`] gave.
    pub fn set_tags(&self, indexes: Vec<TagIndex>) {
        self.models().into_iter().zip(indexes).for_each(|(model, index)| model.set_tags(index));
        self.aggregates.iter().for_each(|aggregate| aggregate.retagged());
    }

    /// Gives the aggregates' own data the tags that follow from their sources'.
    pub fn tag_aggregates(&self, running: &TagFile) -> Result<(), TagFileError> {
        if !self.aggregates.is_empty() {
            self.set_tags(self.indexes_with(running)?);
        }
        Ok(())
    }

    /// For each of [`Self::models`], where an aggregate's comes after those of its sources.
    pub fn indexes_with(&self, running: &TagFile) -> Result<Vec<TagIndex>, TagFileError> {
        let (models, mut indexes) = (self.models(), Vec::new());
        for model in &models {
            let aggregate = self.aggregates.iter().find(|aggregate| Arc::ptr_eq(&aggregate.output.model, model));
            let derived = aggregate.map(|aggregate| aggregate.output_tags(models.iter().copied().zip(&indexes)));
            let files = derived.iter().chain(self.tag_files.iter().map(Arc::as_ref)).chain([running]);
            indexes.push(model.tags_with(files)?);
        }
        Ok(indexes)
    }
}
