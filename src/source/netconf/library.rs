//! Lists the modules of a router, and fetches them with its tags and its metadata.

use std::sync::Arc;

use futures_util::stream::{self, StreamExt, TryStreamExt};
use quick_xml::escape::escape;

use super::requests::{IETF, get_subtree};
use super::rpc::{CallError, Reply, Rpc};
use crate::base::offload::offload;
use crate::device::Device;
use crate::document::Element;
use crate::document::xpath::is_identifier;
use crate::schema::{ListedModule, ModuleList};
use crate::source::module_cache::{Manifest, Module, ModuleCache};
use crate::upstream::SourceError;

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

/// A module or submodule that a router lists.
#[derive(Clone)]
pub(super) struct Listed {
    pub module: ListedModule,
    /// Whether the module describes another tagpush itself and not a device's data, so that it is not fetched.
    describes_broker: bool,
}

impl From<ListedModule> for Listed {
    fn from(module: ListedModule) -> Self {
        Self { module, describes_broker: false }
    }
}

/// Lists the router's modules and submodules, each revision once. They come from its YANG library and its hello, and
/// from its monitoring data if it has no library.
pub(super) async fn read(rpc: &Rpc) -> Result<Vec<Listed>, SourceError> {
    let mut all = Vec::<Listed>::new();
    if let Some(reply) = get(rpc, "ietf-yang-library", "yang-library", "").await? {
        for set in reply.data().iter().flat_map(|library| library.children_named("module-set")) {
            let entries = set.children_named("module").chain(set.children_named("import-only-module"));
            let describes_broker = set.leaf("name") == Some("tagpush");
            all.extend(
                entries.flat_map(ListedModule::from_library_entry).map(|module| Listed { module, describes_broker }),
            );
        }
    } else if let Some(reply) = get(rpc, "ietf-yang-library", "modules-state", "").await? {
        let entries = reply.data().iter().flat_map(|state| state.children_named("module"));
        all.extend(entries.flat_map(ListedModule::from_library_entry).map(Listed::from));
    }
    let has_library = !all.is_empty();
    all.extend(rpc.capabilities.iter().filter_map(|uri| ListedModule::from_capability(uri)).map(Listed::from));
    if !has_library && let Some(reply) = get(rpc, "ietf-netconf-monitoring", "netconf-state", "<schemas/>").await? {
        let schemas = reply.data().iter().flat_map(|state| state.children_named("schemas")).flat_map(Element::children);
        // A hello lacks the modules of YANG 1.1, and the submodules.
        for schema in schemas.filter(|schema| schema.leaf("format").is_none_or(|format| format.ends_with("yang"))) {
            let [name, revision] =
                ["identifier", "version"].map(|leaf| schema.leaf(leaf).unwrap_or_default().to_owned());
            all.push(ListedModule { name, revision, is_implemented: true, ..ListedModule::default() }.into());
        }
    }
    all.retain(|listed| is_identifier(&listed.module.name));
    // The first of several equal entries stays, since it has the most detail.
    all.sort_by_key(|Listed { module, .. }| (module.name.clone(), module.revision.clone(), !module.is_implemented));
    all.dedup_by(|later, first| {
        (&later.module.name, &later.module.revision) == (&first.module.name, &first.module.revision)
    });
    match all.len() {
        ..=ModuleList::MAX_MODULES => Ok(all),
        _ => Err(SourceError::Lost(format!(
            "the device lists more than the limit of {} modules",
            ModuleList::MAX_MODULES
        ))),
    }
}

/// Fetches what the cache lacks, and returns whether the cache changed.
pub(super) async fn fetch(
    rpc: &Rpc,
    listed: &[Listed],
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
    let modules = || listed.iter().map(|listed| &listed.module);
    let would_shadow = |module: &ListedModule| {
        !module.is_implemented
            && modules()
                .any(|other| other.name == module.name && other.is_implemented && other.revision < module.revision)
    };
    let wanted = listed.iter().filter(|listed| !listed.describes_broker && !would_shadow(&listed.module));
    let without_file = |listed: &Listed| {
        let ListedModule { name, revision, is_implemented, features, .. } = listed.module.clone();
        Module { name, revision, is_implemented, features, file: None }
    };
    let wanted: Vec<_> = wanted.map(without_file).collect();
    let fetched = stream::iter(wanted).map(fetch).buffered(FETCHES_AT_ONCE).try_collect().await?;
    let mut new = Manifest { modules: fetched, ..Manifest::default() };
    if new.modules.iter().all(|module| module.file.is_none()) {
        return Err(SourceError::Denied("the device gives no modules; name a folder of them as yang".into()));
    }
    for (module, top, file) in [
        ("ietf-module-tags", "module-tags", &mut new.tags),
        ("ietf-system-capabilities", "system-capabilities", &mut new.metadata),
    ] {
        if modules().any(|listed| listed.name == module && listed.is_implemented)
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
