//! `[[device]]`, and the modules that their models are made of.

use std::sync::Arc;

use foldhash::HashMap;

use super::reader::Table;
use super::tags::TagSources;
use crate::broker::{Catalog, MetadataFile, Model, ModelError};
use crate::schema::ModuleSet;
use crate::source::Source;
use crate::text::{quoted, suggestion};

const KEYS: &[&str] =
    &["name", "source", "path", "yang", "features", "metadata", "address", "username", "password", "tls"];
/// These belong to sources that connect to a device.
const REMOTE_KEYS: [&str; 4] = ["address", "username", "password", "tls"];

pub(super) struct Devices {
    pub catalog: Catalog,
    pub sources: Vec<Source>,
    /// Whether every device and tag file loaded, so that filters can be judged.
    pub is_whole: bool,
}

pub(super) fn read(file: &Table<'_>, tags: &TagSources) -> Devices {
    let mut is_whole = tags.is_whole;
    let entries = file.named_entries("device", KEYS);
    let mut models = HashMap::default();
    let (mut devices, mut sources) = (Vec::new(), Vec::new());
    for (name, entry) in &entries {
        let model =
            models.entry(module_set(entry)).or_insert_with_key(|modules| load_model(file, entry, modules, tags));
        let metadata: Vec<_> = entry
            .paths("metadata")
            .iter()
            .filter_map(|path| entry.check("metadata", MetadataFile::read(path)))
            .collect();
        if let (Some(source), Some(model)) = (source(entry), model) {
            let mut device = source.new_device(name, model.clone());
            if !metadata.is_empty() {
                device.add_metadata(&metadata).iter().for_each(|warning| entry.warn("metadata", warning));
            }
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
        catalog: Catalog {
            default_device: default_device.unwrap_or(0),
            tag_files: tags.files.clone(),
            ..Catalog::of(devices)
        },
        sources,
        is_whole,
    }
}

fn module_set(entry: &Table<'_>) -> ModuleSet {
    // The same folder may be spelt in several ways.
    let folders = entry.paths("yang").into_iter().map(|path| path.components().collect()).collect();
    ModuleSet {
        features: entry.map("features", Table::strings).into_iter().collect(),
        ..ModuleSet::with_interfaces(folders)
    }
}

fn load_model(file: &Table<'_>, entry: &Table<'_>, modules: &ModuleSet, tags: &TagSources) -> Option<Arc<Model>> {
    match Model::load(modules, tags.rules.as_ref(), &tags.all_files()) {
        Ok(model) => {
            model.warnings().iter().for_each(|warning| entry.warn("yang", warning));
            Some(model.into())
        }
        Err(ModelError::Schema(error)) => entry.error("yang", error),
        Err(ModelError::Tags(error)) => file.error("tag-files", error),
    }
}

fn source(entry: &Table<'_>) -> Option<Source> {
    let name = entry.required_string("source")?;
    if ["gnmi", "netconf", "udp-notif"].contains(&name.as_str()) {
        return entry.error("source", format!("this version has no source \"{name}\"; it has \"host\" and \"file\""));
    }
    let is_file = entry.choice("source", &[("host", false), ("file", true)])?;
    for key in REMOTE_KEYS.into_iter().chain((!is_file).then_some("path")).filter(|key| entry.has(key)) {
        entry.refuse(key, format!("the source \"{name}\" takes no {key}"));
    }
    if !is_file {
        return Some(Source::Host);
    }
    entry.require(&["path"]);
    entry.path("path").map(Source::File)
}
