//! Compiles chosen modules with libyang, and does without what libyang rejects.
//!
//! Each of libyang's errors is traced to a statement or a module, that is taken out, and its batch is tried again.

mod batches;
mod faults;
pub(super) mod process;
mod prose;
mod source;

use std::collections::{BTreeMap, BTreeSet};

use self::batches::Batch;
use self::faults::Attempts;
use self::source::{Amendment, AmendmentKind, Condition, Source, Surroundings};
use super::compiled::{Compiled, Remark, encode_each};
use super::libyang::{ArenaBuilder, Context, Deviations};
use super::module_set::{ChosenFile, Role};
use super::module_text::ModuleText;
use super::recipe::{Recipe, RecipeBatch, RecipeFile};
use super::{Listing, Module};

/// Compiles `files`, and tells `progress` the percentage that is done.
pub(super) fn compile(
    files: &[ChosenFile],
    has_events_as_data: bool,
    progress: &mut dyn FnMut(u8),
) -> Result<Compiled, String> {
    let mut compiler = Compiler {
        sources: prepare(files, has_events_as_data)?,
        arena: ArenaBuilder::default(),
        modules: BTreeMap::new(),
        features: BTreeMap::new(),
        of_libyang: BTreeMap::new(),
        recipe: Recipe::default(),
        repairs: Vec::new(),
    };
    let batches = batches::divide(files);
    let (total, mut done) = (batches.iter().map(|batch| batch.bytes).sum::<usize>().max(1), 0);
    for batch in &batches {
        compiler.compile_batch(batch)?;
        done += batch.bytes;
        progress((done * 100 / total) as u8);
    }
    Ok(compiler.finish())
}

fn prepare(files: &[ChosenFile], has_events_as_data: bool) -> Result<Vec<Source<'_>>, String> {
    let names = |has: fn(&ChosenFile) -> bool| -> BTreeSet<&str> {
        files.iter().filter(|chosen| has(chosen)).map(|chosen| &*chosen.file.header.name).collect()
    };
    let with_posix_patterns = names(|chosen| chosen.file.header.has_posix_patterns);
    let with_known_features = names(|chosen| chosen.features.is_some());
    let dependencies = files.iter().flat_map(|chosen| &chosen.file.header.dependencies);
    let depended_on: BTreeSet<_> = dependencies.map(|dependency| &*dependency.name).collect();
    let surroundings = |chosen: &ChosenFile| {
        let header = &chosen.file.header;
        let mut in_view = header.dependencies.iter().map(|dependency| &*dependency.name).chain([header.module()]);
        Surroundings {
            has_posix_patterns: header.has_posix_patterns || with_posix_patterns.contains(header.module()),
            knows_features: in_view.any(|name| with_known_features.contains(name)),
            is_depended_on: depended_on.contains(&*header.name),
            has_events_as_data,
        }
    };
    files.iter().map(|chosen| Source::prepare(chosen, surroundings(chosen))).collect()
}

/// Collects the results of the batches.
struct Compiler<'a> {
    sources: Vec<Source<'a>>,
    arena: ArenaBuilder,
    modules: BTreeMap<Box<str>, Module>,
    /// The enabled features of each compiled module, by its position in `sources`.
    features: BTreeMap<usize, Vec<String>>,
    /// The modules that are built into libyang and that a source imports.
    of_libyang: BTreeMap<String, Listing>,
    recipe: Recipe,
    /// The modules that were written to repair the sources. In the recipe they follow those.
    repairs: Vec<RecipeFile>,
}

impl Compiler<'_> {
    fn compile_batch(&mut self, batch: &Batch) -> Result<(), String> {
        let repair_name = format!("tagpush-repairs-{}", self.recipe.batches.len());
        let (context, repair_text) = Attempts::new(&mut self.sources, batch, &repair_name).until_compiled()?;
        let is_sound = |&module: &usize| self.sources[module].condition == Condition::Sound;
        let mut implemented: Vec<_> = batch.modules.iter().copied().filter(is_sound).collect();
        let own: Vec<_> = implemented.iter().copied().filter(|module| !self.features.contains_key(module)).collect();
        self.features.extend(own.iter().map(|&module| (module, context.enabled_features(self.sources[module].name()))));
        self.read_nodes(&context, &own)?;
        let is_skipped = |name: &str| {
            batch
                .modules
                .iter()
                .map(|&module| &self.sources[module])
                .any(|source| source.name() == name && source.condition != Condition::Sound)
        };
        for module in
            context.implemented_modules().filter(|module| *module.name != *repair_name && !is_skipped(&module.name))
        {
            self.modules.entry(module.name.clone()).or_insert(module);
        }
        for dependency in batch.files.iter().flat_map(|&file| &self.sources[file].header().dependencies) {
            if !self.of_libyang.contains_key(&dependency.name)
                && let Some(listing) = context.listing_of_built_in(&dependency.name)
            {
                self.of_libyang.insert(dependency.name.clone(), listing);
            }
        }
        let is_usable = |&file: &usize| self.sources[file].condition.can_be_imported();
        let mut files: Vec<_> = batch.files.iter().copied().filter(is_usable).collect();
        if let Some(text) = repair_text {
            let position = self.sources.len() + self.repairs.len();
            implemented.push(position);
            files.push(position);
            self.repairs.push(RecipeFile {
                name: repair_name,
                revision: String::new(),
                text: ModuleText::new(&text),
                edits: Default::default(),
                is_other_revision: false,
                features: None,
            });
        }
        self.recipe.batches.push(RecipeBatch { implemented, own, files });
        Ok(())
    }

    /// Copies the trees of the modules `own`, without the nodes that the device does not have.
    fn read_nodes(&mut self, context: &Context, own: &[usize]) -> Result<(), String> {
        let provides_data = |source: &&Source<'_>| source.chosen.role == Role::Implemented;
        let wanted: BTreeSet<_> =
            own.iter().map(|&module| &self.sources[module]).filter(provides_data).map(Source::name).collect();
        let has_known_features = |source: &&Source<'_>| source.chosen.features.is_some();
        let with_known_features: BTreeSet<_> =
            self.sources.iter().filter(has_known_features).map(Source::name).collect();
        let mut deviations = Deviations::new(context);
        for source in self.sources.iter_mut().filter(|source| source.condition == Condition::Sound) {
            let mut bad = Vec::new();
            for Amendment { kind, target, span, .. } in &source.amendments {
                if let AmendmentKind::Change(change) = kind
                    && target.first().is_some_and(|top| wanted.contains(&*top.module))
                {
                    // A target may be missing just because its feature is off, which is no fault.
                    let may_be_off = target.iter().any(|step| with_known_features.contains(&*step.module));
                    let fault = deviations.add(target, change).err().filter(|_| !may_be_off);
                    bad.extend(fault.map(|reason| (span.clone(), reason)));
                }
            }
            for (span, reason) in bad {
                source.ignore(span.start, "deviation", &reason);
            }
        }
        let sources = own.iter().map(|&module| &self.sources[module]);
        let contributors = sources.filter(|source| source.chosen.role != Role::Unlisted).map(Source::name).collect();
        let description_of = |known: &str| {
            let read = |(file, offset)| prose::string_at(&self.sources.get::<usize>(file)?.text, offset);
            prose::place_of(known).and_then(read).unwrap_or_else(|| known.into())
        };
        self.arena.read(context, &wanted, &contributors, &deviations, &description_of)
    }

    fn finish(mut self) -> Compiled {
        let texts: Vec<_> = self.sources.iter().map(|source| ModuleText::new(&source.text)).collect();
        let listings = self.listings(&texts);
        let (mut skipped, mut warnings) = (Vec::new(), Vec::new());
        for (file, (source, text)) in self.sources.iter_mut().zip(texts).enumerate() {
            match &source.condition {
                Condition::Sound => {
                    warnings.extend(source.take_warnings().into_iter().map(|text| Remark { file, text }))
                }
                Condition::Skipped(reason) | Condition::Unusable(reason) if source.header().belongs_to.is_none() => {
                    skipped.push(Remark { file, text: reason.clone() })
                }
                _ => {}
            }
            self.recipe.files.push(RecipeFile {
                name: source.name().into(),
                revision: source.header().revision.clone(),
                text,
                edits: encode_each(&source.edits),
                is_other_revision: source.chosen.role == Role::OtherRevision,
                features: source.chosen.features.clone(),
            });
        }
        self.recipe.files.append(&mut self.repairs);
        let modules: Vec<_> = self.modules.into_values().collect();
        let (nodes, descriptions) = self.arena.finish(&modules);
        Compiled { nodes, descriptions, modules, listings, recipe: self.recipe, skipped, warnings }
    }

    /// Returns what a YANG library says about each module that is compiled or imported.
    fn listings(&self, texts: &[ModuleText]) -> Vec<Listing> {
        let is_usable = |source: &Source<'_>| source.condition.can_be_imported();
        let sound = || self.sources.iter().filter(|source| source.condition == Condition::Sound);
        let imported: BTreeSet<_> =
            sound().flat_map(|source| &source.header().dependencies).map(|each| &each.name).collect();
        let (mut submodules, mut deviations) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, BTreeSet<_>>::new());
        for (source, text) in self.sources.iter().zip(texts).filter(|(source, _)| is_usable(source)) {
            let header = source.header();
            if let Some(module) = &header.belongs_to {
                submodules.entry(module).or_default().push((header, text));
            }
            if source.condition == Condition::Sound && source.chosen.role != Role::Unlisted {
                for target in &header.deviated {
                    deviations.entry(target).or_default().insert(header.module().to_owned());
                }
            }
        }
        let mut listings = Vec::new();
        for (position, (source, text)) in self.sources.iter().zip(texts).enumerate() {
            let (header, features) = (source.header(), self.features.get(&position));
            if header.belongs_to.is_some()
                || !is_usable(source)
                || (features.is_none() && !imported.contains(&header.name))
            {
                continue;
            }
            let listing = |part: &super::header::Header, text: &ModuleText| {
                Listing::new(&part.name, &part.revision, &header.namespace, text.clone())
            };
            let parts = submodules.get(&header.name).into_iter().flatten();
            listings.push(Listing {
                is_implemented: features.is_some() && source.chosen.role != Role::Unlisted,
                is_yang_1_1: header.is_yang_1_1,
                features: features.cloned().unwrap_or_default(),
                deviations: deviations.get(&header.name).into_iter().flatten().cloned().collect(),
                submodules: parts.map(|(part, text)| listing(part, text)).collect(),
                ..listing(header, text)
            });
        }
        let is_shadowed = |own: &Listing| listings.iter().any(|other| other.name == own.name);
        let of_libyang: Vec<_> = self.of_libyang.values().filter(|own| !is_shadowed(own)).cloned().collect();
        [of_libyang, listings].concat()
    }
}
