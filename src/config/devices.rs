//! Reads the `[[device]]` and `[[group]]` entries.

use std::path::Path;
use std::sync::Arc;

use super::cluster::Pinning;
use super::models::Loader;
use crate::base::settings::Table;
use crate::base::text::{quoted, suggestion};
use crate::cluster::{Pin, Pins};
use crate::device::Device;
use crate::fleet::Fleet;
use crate::model::{MetadataFile, ModelError};
use crate::schema::ModuleSet;
use crate::source::netconf::CachedFiles;
use crate::source::{self, Source};

const COMMON_KEYS: [&str; 6] = ["name", "source", "yang", "features", "metadata", "member"];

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
    Devices {
        fleet: Fleet { default_device: default_device.unwrap_or(0), ..Fleet::new(devices) },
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
    let cache = source.module_cache();
    // A fault in the cache is only a warning, since the modules are then fetched again.
    let warn = |reason: &dyn std::fmt::Display| entry.warn("", format!("of the modules of {}: {reason}", quoted(name)));
    let cached = cache.and_then(|cache| cache.read().map_err(|reason| warn(&reason)).ok()?);
    let fetched = cached.and_then(|CachedFiles { modules, tags, metadata: advertised }| {
        let (model, warnings) = loader.load(modules, tags);
        for warning in &warnings {
            warn(warning);
        }
        let advertised =
            advertised.and_then(|path| MetadataFile::read(&path, entry.limits()).map_err(|reason| warn(&reason)).ok());
        metadata.extend(advertised.map(MetadataFile::supplied_by_device));
        model.map_err(|error| warn(&error)).ok()
    });
    let awaits_modules = cache.is_some() && fetched.is_none();
    let (model, warnings) = fetched
        .map_or_else(|| loader.load(module_set(entry, source, awaits_modules), None), |model| (Ok(model), Vec::new()));
    for warning in &warnings {
        entry.warn("yang", warning);
    }
    let model = model.map_or_else(
        |error| {
            if let ModelError::Tags(_) = *error { file.error("tag-files", error) } else { entry.error("yang", error) }
        },
        Some,
    )?;
    let mut device = source.new_device(name, model, awaits_modules);
    if !metadata.is_empty() && !awaits_modules {
        for warning in device.add_metadata(&metadata) {
            entry.warn("metadata", warning);
        }
    }
    Some(device)
}

fn module_set(entry: &Table<'_>, source: &Source, awaits_modules: bool) -> ModuleSet {
    if awaits_modules {
        return ModuleSet::default();
    }
    // Paths are normalized, since the same folder may be spelt in several ways.
    let folders: Vec<_> = entry.paths("yang").into_iter().map(|path| path.components().collect()).collect();
    // A router with its own modules gets no built-in ones, or it would be asked for data that it does not have.
    let set =
        if source.is_router() && !folders.is_empty() { ModuleSet::from_folders } else { ModuleSet::with_interfaces };
    ModuleSet { features: entry.map("features", Table::strings).into_iter().collect(), ..set(folders) }
}
