//! The YANG library (RFC 8525), and the text of each module.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use serde_json::{Value as Json, json};

use crate::base::text::{quoted, suggestion};
use crate::model::Model;
use crate::rpc::{ErrorTag, RpcError};
use crate::schema::{Listing, Schema};
use crate::store::Row;

pub(crate) struct Library {
    /// The broker's own modules, and then those of the devices. Of modules with one name, only the first counts as
    /// implemented.
    modules: Vec<Listing>,
    pub content_id: String,
    pub data: Row,
}

impl Library {
    pub fn new<'a>(system: &Model, devices: impl Iterator<Item = &'a Schema>) -> Self {
        let mut modules = system.schema.listings().to_vec();
        let own_count = modules.len();
        for listing in devices.flat_map(Schema::listings) {
            let is_implemented = listing.is_implemented
                && !modules.iter().any(|known| known.name == listing.name && known.is_implemented);
            if !modules
                .iter()
                .any(|known| (&known.name, &known.revision) == (&listing.name, &listing.revision) && !is_implemented)
            {
                modules.push(Listing { is_implemented, ..listing.clone() });
            }
        }
        let mut hasher = DefaultHasher::new();
        for module in &modules {
            (&module.text, &module.features, module.is_implemented).hash(&mut hasher);
        }
        let content_id = format!("{:016x}", hasher.finish());
        let (of_broker, of_devices) = modules.split_at(own_count);
        let data = json!({
            "ietf-yang-library:yang-library": {
                "module-set": [module_set("tagpush", of_broker), module_set("devices", of_devices)],
                "schema": [{"name": "running", "module-set": ["tagpush"]}, {"name": "operational", "module-set": ["tagpush", "devices"]}],
                "datastore": (["running", "operational"].map(|name| json!({"name": format!("ietf-datastores:{name}"), "schema": name}))),
                "content-id": content_id,
            },
            "ietf-yang-library:modules-state": {"module-set-id": content_id, "module": modules_state(&modules)},
        });
        Self { data: system.bind_own_data(data), modules, content_id }
    }

    /// Returns the modules and submodules by name and revision.
    pub fn schemas(&self) -> BTreeMap<(&str, &str), &Listing> {
        let all = self.modules.iter().rev().flat_map(|module| module.submodules.iter().chain([module]));
        all.map(|listing| ((&*listing.name, &*listing.revision), listing)).collect()
    }

    /// Returns the capability of each implemented YANG 1.0 module, which a NETCONF hello lists (RFC 6020 section
    /// 5.6.4).
    pub fn capabilities(&self) -> impl Iterator<Item = String> {
        self.modules.iter().filter(|module| module.is_implemented && !module.is_yang_1_1).map(|module| {
            let parameters = [
                ("revision", module.revision.clone()),
                ("features", module.features.join(",")),
                ("deviations", module.deviations.join(",")),
            ];
            let given = parameters.into_iter().filter(|(_, value)| !value.is_empty());
            given.fold(format!("{}?module={}", module.namespace, module.name), |uri, (name, value)| {
                format!("{uri}&{name}={value}")
            })
        })
    }

    pub fn text(&self, name: &str, revision: Option<&str>) -> Result<Arc<str>, RpcError> {
        let schemas = self.schemas();
        let mut found = schemas
            .values()
            .filter(|listing| listing.name == name && revision.is_none_or(|revision| listing.revision == revision));
        match (found.next(), found.next()) {
            (Some(only), None) => Ok(only.text.expand()),
            (Some(a), Some(b)) => {
                let message = format!("give a version, such as {} or {}", a.revision, b.revision);
                Err(RpcError::tagged(ErrorTag::OperationFailed, message).with_app_tag("data-not-unique"))
            }
            (None, _) => {
                let hint = suggestion(name, schemas.keys().map(|(name, _)| *name).filter(|known| *known != name));
                Err(RpcError::not_found(format!(
                    "there is no module {}{}{hint}",
                    quoted(name),
                    if revision.is_some() { " of that version" } else { "" }
                )))
            }
        }
    }
}

fn module_set(name: &str, modules: &[Listing]) -> Json {
    let named = |listing: &Listing| json!({"name": listing.name, "revision": Some(&listing.revision).filter(|revision| !revision.is_empty())});
    let entry = |module: &Listing| {
        let mut entry = named(module);
        entry["namespace"] = module.namespace.as_str().into();
        entry["submodule"] = module.submodules.iter().map(named).collect();
        if module.is_implemented {
            entry["feature"] = json!(module.features);
            entry["deviation"] = module
                .deviations
                .iter()
                .filter(|&name| modules.iter().any(|other| other.name == *name && other.is_implemented))
                .cloned()
                .collect();
        } else {
            entry["revision"] = module.revision.as_str().into();
        }
        entry
    };
    let list = |is_implemented| {
        modules.iter().filter(|module| module.is_implemented == is_implemented).map(entry).collect::<Vec<_>>()
    };
    json!({"name": name, "module": list(true), "import-only-module": list(false)})
}

fn modules_state(modules: &[Listing]) -> Vec<Json> {
    let named = |listing: &Listing| json!({"name": listing.name, "revision": listing.revision});
    let entry = |module: &Listing| {
        let deviations = modules.iter().filter(|other| other.is_implemented && module.deviations.contains(&other.name));
        json!({
            "name": module.name,
            "revision": module.revision,
            "namespace": module.namespace,
            "feature": module.is_implemented.then_some(&module.features),
            "deviation": deviations.map(named).collect::<Vec<_>>(),
            "conformance-type": if module.is_implemented { "implement" } else { "import" },
            "submodule": module.submodules.iter().map(named).collect::<Vec<_>>(),
        })
    };
    // Where one revision is both imported and implemented, the first of equal keys is kept.
    modules
        .iter()
        .filter(|module| module.is_implemented)
        .chain(modules.iter().filter(|module| !module.is_implemented))
        .map(entry)
        .collect()
}
