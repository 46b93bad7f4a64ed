//! What a model is made of, and its making: from the cache where that has the parts, and else from the modules' text.

use std::sync::Arc;

use super::{Model, ModelError};
use crate::base::disk_cache::{DiskCache, Key};
use crate::base::limits::Limits;
use crate::base::progress::Progress;
use crate::base::text::{counted, some_of};
use crate::metric::NameClashes;
use crate::schema::{ChosenModules, LoadError, ModuleIndex, ModuleSet, Schema};
use crate::tags::{Inferred, Rules, TagFile};

/// The modules and the inference rules of one model.
pub(crate) struct ModelInputs {
    chosen: ChosenModules,
    /// All modules of the folders, if series are to have the names that they would have with all of those.
    whole: Option<ChosenModules>,
    rules: Option<Arc<Rules>>,
    index_key: Option<Key>,
    /// The folders, as progress names them.
    place: String,
}

/// Where and how a model is made.
#[derive(Clone, Default)]
pub(crate) struct ModelMaker {
    pub cache: DiskCache,
    pub limits: Arc<Limits>,
    /// Whether the process is a broker, which logs its progress even on a terminal.
    pub is_daemon: bool,
}

impl ModelInputs {
    /// Chooses the modules of `set`. Without `rules`, no tag is inferred. With `keeps_names`, the set's list changes the
    /// name of no series.
    pub fn new(
        index: &ModuleIndex,
        set: &ModuleSet,
        rules: Option<Arc<Rules>>,
        keeps_names: bool,
    ) -> Result<Self, LoadError> {
        let chosen = index.choose(set)?;
        let whole = (keeps_names && set.list.is_some()).then(|| index.choose(&ModuleSet { list: None, ..set.clone() }));
        let folders: Vec<_> = set.folders.iter().map(|folder| folder.display().to_string()).collect();
        Ok(Self {
            whole: whole.transpose()?.filter(|whole| whole.key() != chosen.key()),
            chosen,
            rules,
            index_key: index.key(),
            place: some_of(&folders),
        })
    }

    /// Returns a key that is equal for inputs which give equal models.
    pub fn key(&self) -> Key {
        Key::of(&(self.tags_key(&self.chosen), self.chosen.key(), self.whole.as_ref().map(ChosenModules::key)))
    }

    fn tags_key(&self, modules: &ChosenModules) -> Option<Key> {
        self.rules.as_ref().map(|rules| Key::of(&("tags", modules.key(), rules.key())))
    }

    fn names_key(whole: &ChosenModules) -> Key {
        Key::of(&("names", whole.key()))
    }

    /// Returns the entries of the cache to keep. Those of the whole set are among them, since each new device starts
    /// with that.
    pub fn cache_keys(&self) -> Vec<Key> {
        let sets = self.whole.iter().chain([&self.chosen]).filter(|modules| modules.bytes() > 0);
        let of_sets =
            sets.flat_map(|modules| [Some(modules.key()), Some(modules.texts_key()), self.tags_key(modules)]).flatten();
        of_sets.chain(self.index_key).chain(self.whole.as_ref().map(Self::names_key)).collect()
    }

    /// Returns whether making the model takes more than about a second, unless the cache has it.
    pub fn is_large(&self) -> bool {
        self.whole.iter().chain([&self.chosen]).any(ChosenModules::is_large)
    }
}

impl ModelMaker {
    /// Returns the maker for a command without settings, which uses the user's cache folder.
    pub fn for_command() -> Self {
        Self { cache: DiskCache::of_user(), ..Self::default() }
    }

    /// Loads the model of `modules` for a command, and cleans the cache of what the same command needed before.
    pub fn load(
        &self,
        modules: &ModuleSet,
        rules: Option<Arc<Rules>>,
        tag_files: &[Arc<TagFile>],
    ) -> Result<Model, ModelError> {
        let index = ModuleIndex::read(&modules.folders, &self.cache, &self.limits)?;
        let inputs = ModelInputs::new(&index, modules, rules, false)?;
        let model = self.make(&inputs, tag_files);
        if !modules.folders.is_empty() {
            let folders: Vec<_> = modules.folders.iter().map(|folder| folder.canonicalize().ok()).collect();
            let user =
                format!("{:?}", (folders, &modules.list, inputs.rules.as_ref().map(|rules| rules.source_count())));
            self.cache.keep(&user, &modules.folders, inputs.cache_keys());
        }
        model
    }

    /// Makes the model if the cache has all its parts.
    pub fn cached(&self, inputs: &ModelInputs, tag_files: &[Arc<TagFile>]) -> Option<Result<Model, ModelError>> {
        let clashes = match &inputs.whole {
            Some(whole) => self.cache.read(ModelInputs::names_key(whole))?,
            None => NameClashes::default(),
        };
        let schema = Schema::cached(&inputs.chosen, &self.cache, &self.limits)?;
        let inferred = match inputs.rules.clone().zip(inputs.tags_key(&inputs.chosen)) {
            Some((rules, key)) => Inferred::cached(&schema, rules, &self.cache, key)?,
            None => Inferred::default(),
        };
        Some(Model::new(schema, inferred, clashes, tag_files))
    }

    /// Makes the model, and stores in the cache the parts that it lacked.
    pub fn make(&self, inputs: &ModelInputs, tag_files: &[Arc<TagFile>]) -> Result<Model, ModelError> {
        let clashes = inputs.whole.as_ref().map(|whole| self.clashes(whole, &inputs.place)).transpose()?;
        let mut schema = self.schema(&inputs.chosen, &inputs.place)?;
        let inferred = inputs.rules.clone().zip(inputs.tags_key(&inputs.chosen)).map(|(rules, key)| {
            let cache = self.cache_for(&inputs.chosen);
            Inferred::cached(&schema, rules.clone(), &cache, key).unwrap_or_else(|| {
                let inferred = Inferred::new(&schema, rules);
                cache.write(key, &inferred);
                inferred
            })
        });
        schema.release_descriptions();
        Model::new(schema, inferred.unwrap_or_default(), clashes.unwrap_or_default(), tag_files)
    }

    /// Returns the cache for `modules`. Those that are all built in compile too quickly to be worth a file.
    fn cache_for(&self, modules: &ChosenModules) -> DiskCache {
        if modules.bytes() > 0 { self.cache.clone() } else { DiskCache::default() }
    }

    fn schema(&self, modules: &ChosenModules, place: &str) -> Result<Schema, LoadError> {
        let cache = self.cache_for(modules);
        if let Some(schema) = Schema::cached(modules, &cache, &self.limits) {
            return Ok(schema);
        }
        let title = || format!("compiling {} of {place}", counted(modules.paths().count(), "YANG file"));
        let mut progress = modules.is_large().then(|| Progress::start(title(), self.is_daemon));
        let mut report = |percent| progress.iter_mut().for_each(|progress| progress.set(percent));
        let schema = Schema::compile(modules, &cache, &self.limits, &mut report)?;
        if let Some(progress) = progress {
            progress.finish();
        }
        Ok(schema)
    }

    fn clashes(&self, whole: &ChosenModules, place: &str) -> Result<NameClashes, LoadError> {
        let key = ModelInputs::names_key(whole);
        if let Some(clashes) = self.cache.read(key) {
            return Ok(clashes);
        }
        let clashes = NameClashes::of(self.schema(whole, place)?.into());
        self.cache.write(key, &clashes);
        Ok(clashes)
    }
}
