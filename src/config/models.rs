//! Loads the models of the devices. Each set of modules is compiled once, and again only when its files change.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;

use super::tags::TagSources;
use crate::base::limits::Limits;
use crate::model::{Model, ModelError};
use crate::schema::ModuleSet;
use crate::tags::TagFile;

/// The compiled models that one load of the settings leaves for the next to reuse.
#[derive(Default)]
pub(crate) struct Models {
    rule_texts: Option<Vec<Vec<u8>>>,
    /// The model of each set of modules, with the stamp that the set's files had when it was compiled.
    compiled: HashMap<ModuleSet, (u64, Arc<Model>)>,
    /// The tag files that devices advertised. Each is named after its contents, so its path is enough to identify it.
    advertised: HashMap<PathBuf, Arc<TagFile>>,
}

type Loaded = Result<Arc<Model>, Arc<ModelError>>;

pub(super) struct Loader<'a> {
    before: &'a Models,
    tags: &'a TagSources,
    limits: &'a Arc<Limits>,
    pub models: Models,
    loaded: HashMap<(ModuleSet, Option<PathBuf>), Loaded>,
}

impl<'a> Loader<'a> {
    pub fn new(before: &'a Models, tags: &'a TagSources, limits: &'a Arc<Limits>) -> Self {
        let models = Models { rule_texts: tags.rule_texts.clone(), ..Models::default() };
        Self { before, tags, limits, models, loaded: HashMap::default() }
    }

    /// Returns the model of `modules`, with the tags of the file `advertised`, which the device itself supplied.
    /// Warnings are returned only the first time.
    pub fn load(&mut self, modules: ModuleSet, advertised: Option<PathBuf>) -> (Loaded, Vec<String>) {
        let key = (modules, advertised);
        if let Some(known) = self.loaded.get(&key) {
            return (known.clone(), Vec::new());
        }
        let mut warnings = Vec::new();
        let model = self.compile(&key.0, &mut warnings).map(|plain| {
            let tagged = key.1.as_ref().map(|path| self.with_advertised(&plain, path));
            tagged
                .and_then(|tagged| {
                    tagged.map_err(|error| warnings.push(format!("the device's own tags are not used: {error}"))).ok()
                })
                .unwrap_or(plain)
        });
        (self.loaded.entry(key).or_insert(model.map_err(Arc::new)).clone(), warnings)
    }

    fn compile(&mut self, modules: &ModuleSet, warnings: &mut Vec<String>) -> Result<Arc<Model>, ModelError> {
        if let Some((_, model)) = self.models.compiled.get(modules) {
            return Ok(model.clone());
        }
        let (stamp, files) = (modules.stamp(), self.tags.all_files());
        let known = self
            .before
            .compiled
            .get(modules)
            .filter(|(own, _)| *own == stamp && self.before.rule_texts == self.models.rule_texts);
        let model = Arc::new(match known {
            Some((_, model)) => model.retagged(None, &files)?,
            None => Model::load(modules, self.tags.rules.as_ref(), &files, self.limits)?,
        });
        warnings.extend(model.warnings());
        self.models.compiled.insert(modules.clone(), (stamp, model.clone()));
        Ok(model)
    }

    fn with_advertised(&mut self, model: &Model, path: &Path) -> Result<Arc<Model>, ModelError> {
        let known = self.models.advertised.get(path).or(self.before.advertised.get(path)).cloned();
        let file = known
            .map_or_else(|| TagFile::read(path, self.limits).map(|file| Arc::new(file.supplied_by_device())), Ok)?;
        self.models.advertised.insert(path.into(), file.clone());
        model.retagged(Some(file), &self.tags.all_files()).map(Arc::new)
    }
}
