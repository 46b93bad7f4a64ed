//! Lists the modules of a router, and fetches them with its tags and its metadata.

use std::sync::Arc;

use futures_util::stream::{self, StreamExt, TryStreamExt};
use quick_xml::escape::escape;

use super::cache::{Manifest, Module, ModuleCache};
use super::requests::{IETF, get_subtree};
use super::rpc::{CallError, Reply, Rpc};
use crate::base::offload::offload;
use crate::device::Device;
use crate::document::Element;
use crate::document::xpath::is_identifier;
use crate::upstream::SourceError;

/// The most modules that a router may list. The largest bundles of vendors have about 1,500.
const MAX_MODULES: usize = 10_000;
const FETCHES_AT_ONCE: usize = 4;

/// Calls an operation, and returns `None` if the router refuses it.
async fn try_call(rpc: &Rpc, operation: String) -> Result<Option<Reply>, SourceError> {
    match rpc.call(operation).await {
        Err(CallError::Refused { .. }) => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}

/// Gets the top-level node `name` of an IETF module, filtered by `inner`. Returns `None` if the router refuses or has
/// no such data.
async fn get(rpc: &Rpc, module: &str, name: &str, inner: &str) -> Result<Option<Reply>, SourceError> {
    let reply =
        try_call(rpc, get_subtree(&format!("<{name} xmlns=\"{IETF}:{module}\">{inner}</{name}>"), false, None)).await?;
    Ok(reply.filter(|reply| reply.data().iter().any(|top| *top.name == *name && !top.children().is_empty())))
}

/// Lists the router's modules and submodules, each revision once. They come from its YANG library and its hello, and
/// from its monitoring data if it has no library.
pub(super) async fn read(rpc: &Rpc) -> Result<Vec<Module>, SourceError> {
    let mut modules = Vec::new();
    if let Some(reply) = get(rpc, "ietf-yang-library", "yang-library", "").await? {
        for set in reply.data().iter().flat_map(|library| library.children_named("module-set")) {
            let start = modules.len();
            for entry in set.children_named("module") {
                add(&mut modules, entry, true);
            }
            for entry in set.children_named("import-only-module") {
                add(&mut modules, entry, false);
            }
            // The modules of another tagpush itself describe no device's data.
            for module in &mut modules[start..] {
                module.describes_broker = set.leaf("name") == Some("tagpush");
            }
        }
    } else if let Some(reply) = get(rpc, "ietf-yang-library", "modules-state", "").await? {
        for entry in reply.data().iter().flat_map(|state| state.children_named("module")) {
            add(&mut modules, entry, entry.leaf("conformance-type") != Some("import"));
        }
    }
    let has_library = !modules.is_empty();
    modules.extend(rpc.capabilities.iter().filter_map(|capability| module_in_capability(capability)));
    if !has_library && let Some(reply) = get(rpc, "ietf-netconf-monitoring", "netconf-state", "<schemas/>").await? {
        let schemas = reply.data().iter().flat_map(|state| state.children_named("schemas")).flat_map(Element::children);
        // A hello lacks the modules of YANG 1.1, and the submodules.
        modules.extend(
            schemas.filter(|schema| schema.leaf("format").is_none_or(|format| format.ends_with("yang"))).map(
                |schema| {
                    let [name, revision] =
                        ["identifier", "version"].map(|leaf| schema.leaf(leaf).unwrap_or_default().to_owned());
                    Module { name, revision, is_implemented: true, ..Module::default() }
                },
            ),
        );
    }
    modules.retain(|module| is_identifier(&module.name));
    // The first of several equal entries stays, since it has the most detail.
    modules.sort_by_key(|module| (module.name.clone(), module.revision.clone(), !module.is_implemented));
    modules.dedup_by(|later, first| (&later.name, &later.revision) == (&first.name, &first.revision));
    match modules.len() {
        ..=MAX_MODULES => Ok(modules),
        _ => Err(SourceError::Lost(format!("the device lists more than the limit of {MAX_MODULES} modules"))),
    }
}

/// Adds the module of a YANG library `entry`, and its submodules.
fn add(modules: &mut Vec<Module>, entry: &Element, is_implemented: bool) {
    let named = |entry: &Element| {
        let [name, revision] = ["name", "revision"].map(|leaf| entry.leaf(leaf).unwrap_or_default().to_owned());
        Module { name, revision, ..Module::default() }
    };
    let features = entry.children_named("feature").filter_map(|feature| Some(feature.text()?.trim().into()));
    modules.push(Module { is_implemented, features: is_implemented.then(|| features.collect()), ..named(entry) });
    modules.extend(entry.children_named("submodule").map(named));
}

/// Returns the module that a capability of the hello announces, if any.
fn module_in_capability(uri: &str) -> Option<Module> {
    let parameter =
        |name: &str| uri.split_once('?')?.1.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
    let features = parameter("features").unwrap_or_default().split(',').filter(|name| !name.is_empty()).map(Into::into);
    let name = parameter("module")?.into();
    let revision = parameter("revision").unwrap_or_default().into();
    Some(Module { name, revision, is_implemented: true, features: Some(features.collect()), ..Module::default() })
}

/// Fetches what the cache lacks, and returns whether the cache changed.
pub(super) async fn fetch(
    rpc: &Rpc,
    listed: &[Module],
    cache: &ModuleCache,
    device: &Arc<Device>,
) -> Result<bool, SourceError> {
    let old_cache = cache.clone();
    let old = offload(move || old_cache.verified()).await;
    let store = async |text: String, extension: &'static str| {
        let cache = cache.clone();
        offload(move || cache.store(&text, extension)).await.map_err(SourceError::Lost)
    };
    let old = &old;
    let store = &store;
    let fetch = |mut module: Module| async move {
        let is_same = |known: &&Module| {
            (&known.name, &known.revision) == (&module.name, &module.revision) && !known.revision.is_empty()
        };
        module.file = old.modules.iter().find(is_same).and_then(|known| known.file.clone());
        if module.file.is_none() {
            let version = Some(&module.revision)
                .filter(|text| !text.is_empty())
                .map(|text| format!("<version>{}</version>", escape(text)));
            let version = version.unwrap_or_default();
            let name = &module.name;
            let operation = format!(
                "<get-schema xmlns=\"{IETF}:ietf-netconf-monitoring\"><identifier>{name}</identifier>{version}<format>yang</format></get-schema>"
            );
            match try_call(rpc, operation)
                .await?
                .as_ref()
                .and_then(Reply::data_text)
                .filter(|text| !text.trim().is_empty())
            {
                Some(text) => module.file = Some(store(text.into(), "yang").await?),
                None => device.health.report_error(&format!("get-schema does not give the module {name}")),
            }
        }
        Ok::<_, SourceError>(module)
    };
    // An import-only revision beside the implemented one would be taken for it, if it is newer.
    let would_shadow = |module: &Module| {
        !module.is_implemented
            && listed
                .iter()
                .any(|other| other.name == module.name && other.is_implemented && other.revision < module.revision)
    };
    let wanted: Vec<_> =
        listed.iter().filter(|module| !module.describes_broker && !would_shadow(module)).cloned().collect();
    let modules = stream::iter(wanted).map(fetch).buffered(FETCHES_AT_ONCE).try_collect().await?;
    let mut new = Manifest { modules, ..Manifest::default() };
    if new.modules.iter().all(|module| module.file.is_none()) {
        return Err(SourceError::Denied("the device gives no modules; name a folder of them as yang".into()));
    }
    for (module, top, file) in [
        ("ietf-module-tags", "module-tags", &mut new.tags),
        ("ietf-system-capabilities", "system-capabilities", &mut new.metadata),
    ] {
        if listed.iter().any(|listed| listed.name == module && listed.is_implemented)
            && let Some(reply) = get(rpc, module, top, "").await?
        {
            *file = Some(store(reply.without_id(), "xml").await?);
        }
    }
    if new == *old {
        return Ok(false);
    }
    let cache = cache.clone();
    offload(move || cache.write(&new)).await.map(|()| true).map_err(SourceError::Lost)
}
