//! Makes a schema of chosen modules: from the cache if that has it, and else by compiling them.

use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use super::compiled::{Compiled, Remark};
use super::module_index::ModuleIndex;
use super::module_set::{ChosenModules, ModuleSet};
use super::recipe::Recipe;
use super::{ModuleId, NodeId, Provenance, Schema, compile, module_text, spelling_hash};
use crate::base::disk_cache::{DiskCache, Key};
use crate::base::limits::Limits;

/// Modules with more text than this take long enough to show progress, and enough memory to be compiled in another
/// process.
pub(super) const LARGE_BYTES: usize = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum LoadError {
    #[error("cannot read the YANG folder {0}: {1}")]
    Folder(PathBuf, io::Error),
    #[error("{0} has changed while the modules were loaded")]
    Changed(PathBuf),
    #[error("features are given for \"{0}\", which is not among the modules")]
    UnknownModule(String),
    #[error("cannot compile the modules: {0}")]
    Compiler(String),
}

/// A module that was left out of a schema, with the reason.
#[derive(Clone, Debug)]
pub(crate) struct Skipped {
    pub module: String,
    /// The module's file, or `None` for a built-in module.
    pub path: Option<PathBuf>,
    pub reason: String,
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = self.path.as_ref().map_or("built in".into(), |path| path.to_string_lossy());
        write!(f, "skipped module {} ({origin}): {}", self.module, self.reason)
    }
}

impl ChosenModules {
    /// Returns whether compiling the modules takes more than about a second.
    pub fn is_large(&self) -> bool {
        self.bytes() > LARGE_BYTES
    }

    /// Returns the key of the cache's entry with the modules' texts.
    pub fn texts_key(&self) -> Key {
        Key::of(&("texts", self.key()))
    }
}

impl Schema {
    /// Compiles `set` without a cache.
    pub fn load(set: &ModuleSet, limits: &Arc<Limits>) -> Result<Self, LoadError> {
        let no_cache = DiskCache::default();
        let chosen = ModuleIndex::read(&set.folders, &no_cache, limits)?.choose(set)?;
        Self::compile(&chosen, &no_cache, limits, &mut |_| ())
    }

    /// Returns the schema of `chosen` if `cache` has it.
    pub fn cached(chosen: &ChosenModules, cache: &DiskCache, limits: &Arc<Limits>) -> Option<Self> {
        let mut compiled: Compiled = cache.read(chosen.key())?;
        module_text::find_in_cache(compiled.texts(), cache, chosen.texts_key())?;
        Self::new(compiled, chosen, limits)
    }

    /// Compiles `chosen`, stores the result in `cache`, and tells `progress` the percentage that is done. A broken module
    /// is no error: it is left out and listed in [`Self::skipped`].
    pub fn compile(
        chosen: &ChosenModules,
        cache: &DiskCache,
        limits: &Arc<Limits>,
        progress: &mut dyn FnMut(u8),
    ) -> Result<Self, LoadError> {
        let compiled = match chosen.is_large() && super::helper::is_available() {
            true => compile::process::compile(&chosen.files, progress),
            false => compile::compile(&chosen.files, chosen.has_events_as_data, progress),
        };
        let mut compiled = compiled.map_err(LoadError::Compiler)?;
        module_text::move_to_cache(compiled.texts(), cache, chosen.texts_key());
        cache.write(chosen.key(), &compiled);
        Self::new(compiled, chosen, limits).ok_or_else(|| LoadError::Compiler("the result is malformed".into()))
    }

    /// Returns `None` if `compiled` does not fit together.
    fn new(compiled: Compiled, chosen: &ChosenModules, limits: &Arc<Limits>) -> Option<Self> {
        let Compiled { modules, listings, nodes, descriptions, recipe, skipped, warnings } = compiled;
        let file = |remark: &Remark| chosen.files.get(remark.file).map(|chosen| &chosen.file);
        let mut all_skipped = chosen.unreadable.clone();
        for remark in skipped {
            let file = file(&remark)?;
            all_skipped.push(Skipped {
                module: file.header.name.clone(),
                path: file.path.clone(),
                reason: remark.text,
            });
        }
        all_skipped.sort_by(|a, b| a.module.cmp(&b.module));
        let mut all_warnings = chosen.warnings.clone();
        for remark in warnings {
            let file = file(&remark)?;
            let place = file.path.as_ref().map_or_else(|| file.header.name.clone(), |path| path.display().to_string());
            all_warnings.push(format!("{place}: {}", remark.text));
        }
        let schema = Self {
            nodes: nodes.into_arena(modules.len())?,
            descriptions,
            modules,
            list: chosen.list.clone(),
            unlisted: chosen.unlisted.clone(),
            listings,
            skipped: all_skipped,
            warnings: all_warnings,
            ..Self::empty(recipe, limits)
        };
        Some(schema.indexed())
    }

    /// Returns a schema without even a root, for its parts to be filled in.
    pub(super) fn empty(recipe: Recipe, limits: &Arc<Limits>) -> Self {
        Self {
            modules: Vec::new(),
            foreign_modules: Default::default(),
            module_names: Default::default(),
            module_namespaces: Default::default(),
            nodes: Default::default(),
            descriptions: Default::default(),
            shared_tops: Vec::new(),
            tops_by_spelling: Vec::new(),
            has_outline: false,
            listings: Vec::new(),
            skipped: Vec::new(),
            warnings: Vec::new(),
            list: None,
            unlisted: Vec::new(),
            recipe,
            context: Default::default(),
            xpath_worker: Default::default(),
            limits: limits.clone(),
            checked_xpaths: Default::default(),
        }
    }

    /// Returns the schema with the indexes of its modules and its top-level nodes.
    pub(super) fn indexed(self) -> Self {
        let ids = || (0..).map(ModuleId).zip(&self.modules);
        let module_names = ids().map(|(id, module)| (module.name.clone(), id)).collect();
        let module_namespaces = ids().map(|(id, module)| (module.namespace.clone(), id)).collect();
        let mut schema = Self { module_names, module_namespaces, ..self };
        let mut tops: Vec<_> = schema.children(NodeId::ROOT).map(|top| (schema.node(top).name.clone(), top)).collect();
        tops.sort();
        schema.shared_tops =
            tops.chunk_by(|a, b| a.0 == b.0).filter(|alike| alike.len() > 1).flatten().map(|(_, top)| *top).collect();
        schema.shared_tops.sort();
        schema.tops_by_spelling = tops.iter().map(|(name, top)| (spelling_hash(name), *top)).collect();
        schema.tops_by_spelling.sort();
        schema.has_outline = schema.nodes.distinct.iter().any(|node| node.provenance != Provenance::Module);
        schema
    }
}
