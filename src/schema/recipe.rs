//! What it takes to make a schema's libyang context again. The broker keeps no context of a device's modules, since
//! that is many times the size of the arena.

use std::collections::BTreeSet;
use std::ffi::CString;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::compiled::decode_next;
use super::libyang::{Context, Imports};
use super::module_text::ModuleText;
use super::syntax::{Edit, edited};

/// The texts that libyang has accepted, and the batches in which it has compiled them.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Recipe {
    pub files: Vec<RecipeFile>,
    pub batches: Vec<RecipeBatch>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct RecipeFile {
    pub name: String,
    pub revision: String,
    /// The text as clients get it.
    pub text: ModuleText,
    /// The [`Edit`]s that turn `text` into what libyang gets, in order. They stay encoded, since a release has many.
    pub edits: Bytes,
    /// Whether this is a further revision, which only an import with its date gets.
    pub is_other_revision: bool,
    /// The enabled features, or `None` for all.
    pub features: Option<Vec<String>>,
}

/// Modules that are compiled in one context. Each number is a position in [`Recipe::files`].
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct RecipeBatch {
    /// The modules that are implemented, each after those that it needs.
    pub implemented: Vec<usize>,
    /// Those of them that no earlier batch implements.
    pub own: Vec<usize>,
    /// All files that are read.
    pub files: Vec<usize>,
}

impl Recipe {
    /// Returns the batches that it takes to implement the modules for which `is_needed` holds.
    pub fn batches_of(&self, is_needed: impl Fn(&str) -> bool) -> BTreeSet<usize> {
        let has_one = |batch: &RecipeBatch| {
            batch.own.iter().any(|&file| self.files.get(file).is_some_and(|file| is_needed(&file.name)))
        };
        self.batches.iter().enumerate().filter(|(_, batch)| has_one(batch)).map(|(position, _)| position).collect()
    }

    /// Returns the recipe of just these batches, for another process. The other files keep their positions, but lose
    /// their texts.
    pub fn part(&self, batches: &BTreeSet<usize>) -> Self {
        let batches: Vec<_> = batches.iter().filter_map(|&position| self.batches.get(position).cloned()).collect();
        let needed: BTreeSet<_> = batches.iter().flat_map(|batch| &batch.files).collect();
        let mut files = self.files.clone();
        for (position, file) in files.iter_mut().enumerate() {
            match needed.contains(&position) {
                true => file.text = file.text.in_memory(),
                false => (file.text, file.edits) = (ModuleText::new(""), Bytes::new()),
            }
        }
        Self { files, batches }
    }

    /// Compiles all batches in one context.
    pub fn context(&self) -> Result<Context, String> {
        self.timed_context().map(|(context, _)| context)
    }

    /// Like [`Self::context`], and also returns the time that libyang took.
    pub fn timed_context(&self) -> Result<(Context, Duration), String> {
        let positions = |of: fn(&RecipeBatch) -> &Vec<usize>| self.batches.iter().flat_map(of).collect::<BTreeSet<_>>();
        let file = |&position: &usize| self.files.get(position).ok_or("the text of a module is missing");
        let mut imports = Imports::default();
        for position in positions(|batch| &batch.files) {
            let RecipeFile { name, revision, text, edits, is_other_revision, .. } = file(position)?;
            let mut encoded = &edits[..];
            let edits: Vec<Edit> = std::iter::from_fn(|| decode_next(&mut encoded)).collect();
            let text = CString::new(edited(&text.expand(), &edits)).map_err(|error| error.to_string())?;
            imports.insert(name, revision, *is_other_revision, text);
        }
        let (start, mut context) = (Instant::now(), Context::new()?);
        for position in positions(|batch| &batch.implemented) {
            let RecipeFile { name, features, .. } = file(position)?;
            context.add_module(&imports, name, features.as_deref()).map_err(|error| error.reason())?;
        }
        context.compile().map_err(|errors| errors.first().map(|error| error.reason()).unwrap_or_default())?;
        Ok((context, start.elapsed()))
    }
}
