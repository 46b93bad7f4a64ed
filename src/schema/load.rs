//! Compiles a module set, leaving out the modules that are broken.
//!
//! A set without errors is compiled exactly once. libyang rolls back the whole context on any error, so each broken
//! module is found first and the rest is then compiled again.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;
use std::{fmt, io};

use super::libyang::{Context, LibyangError};
use super::module_index::{ModuleIndex, ModuleSet, Source};
use super::worker::XpathWorker;
use super::{Schema, repair};
use crate::base::limits::Limits;

#[derive(Debug, thiserror::Error)]
pub(crate) enum LoadError {
    #[error("cannot read the YANG folder {0}: {1}")]
    Folder(PathBuf, io::Error),
    #[error("features are given for \"{0}\", which is not among the modules")]
    UnknownModule(String),
    #[error("libyang: {0}")]
    Libyang(String),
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

impl Schema {
    /// Compiles `set`. A broken module is no error: it is left out and listed in [`Self::skipped`].
    pub fn load(set: &ModuleSet, limits: &Arc<Limits>) -> Result<Self, LoadError> {
        let mut sources = ModuleIndex::read(set, limits)?;
        let modules = sources.modules_to_load(set);
        if let Some(name) = set.features.keys().find(|&name| modules.iter().all(|source| source.header.name != *name)) {
            return Err(LoadError::UnknownModule(name.clone()));
        }
        let start = Instant::now();
        let mut first = Some(Loader { sources: &sources, set }.attempt(&modules)?);
        // Checking every pattern is slow, so it is done only after a failure.
        if first.take_if(|first| !matches!(first, Attempt::Compiled(_))).is_some() {
            sources.apply_repair(repair::unusable_patterns, |_| true);
        }
        let loader = Loader { sources: &sources, set };
        let mut modules = sources.modules_to_load(set);
        let mut skipped = Vec::new();
        let context = loop {
            let broken = match first.take().map_or_else(|| loader.attempt(&modules), Ok)? {
                Attempt::Compiled(context) => break context,
                Attempt::ParseFailed(broken) => broken,
                Attempt::CompileFailed(error) => vec![loader.find_broken_module(&modules, error)?],
            };
            for (index, error) in broken.into_iter().rev() {
                let source = modules.remove(index);
                skipped.push(Skipped {
                    module: source.header.name.clone(),
                    path: source.path.clone(),
                    reason: error.reason,
                });
            }
        };
        let time_in_libyang = start.elapsed();
        let names = modules
            .iter()
            .filter(|source| source.provides_data(set))
            .map(|source| source.header.name.as_str())
            .collect();
        let (modules, nodes) = context.read_arena(&names).map_err(LoadError::Libyang)?;
        let listings = context.read_listings(&sources);
        skipped.extend(sources.unreadable);
        skipped.sort_by(|a, b| a.module.cmp(&b.module));
        let ids = || (0..).map(super::ModuleId).zip(&modules);
        Ok(Self {
            module_names: ids().map(|(id, module)| (module.name.clone(), id)).collect(),
            module_namespaces: ids().map(|(id, module)| (module.namespace.clone(), id)).collect(),
            modules,
            foreign_modules: Default::default(),
            nodes,
            listings,
            skipped,
            warnings: sources.warnings,
            context,
            has_events_as_data: set.has_events_as_data,
            xpath_worker: XpathWorker::default(),
            limits: limits.clone(),
            time_in_libyang,
            checked_xpaths: Default::default(),
        })
    }
}

/// The result of one attempt to compile a list of modules.
enum Attempt {
    Compiled(Context),
    /// The position in the list of each module that did not parse, ascending, with its error.
    ParseFailed(Vec<(usize, LibyangError)>),
    CompileFailed(LibyangError),
}

struct Loader<'a> {
    sources: &'a ModuleIndex,
    set: &'a ModuleSet,
}

impl Loader<'_> {
    /// Parses and compiles `modules` in a new context.
    fn attempt(&self, modules: &[&Source]) -> Result<Attempt, LoadError> {
        let mut context = Context::new().map_err(LoadError::Libyang)?;
        let mut broken = Vec::new();
        for (index, source) in modules.iter().enumerate() {
            let features = self.set.features.get(&source.header.name).map(Vec::as_slice);
            if let Err(error) = context.add_module(self.sources, source, features) {
                broken.push((index, error));
                context = Context::new().map_err(LoadError::Libyang)?;
            }
        }
        if !broken.is_empty() {
            return Ok(Attempt::ParseFailed(broken));
        }
        Ok(context.compile().map_or_else(Attempt::CompileFailed, |()| Attempt::Compiled(context)))
    }

    /// Returns an error that keeps `modules` from compiling, if there is one.
    fn error_in(&self, modules: &[&Source]) -> Result<Option<LibyangError>, LoadError> {
        Ok(match self.attempt(modules)? {
            Attempt::Compiled(_) => None,
            Attempt::ParseFailed(mut broken) => broken.pop().map(|(_, error)| error),
            Attempt::CompileFailed(error) => Some(error),
        })
    }

    /// Finds a module that keeps `modules` from compiling. Returns its position and its error.
    fn find_broken_module(
        &self,
        modules: &[&Source],
        mut error: LibyangError,
    ) -> Result<(usize, LibyangError), LoadError> {
        // Usually the error's path names the culprit, which then fails in the same way when alone.
        for (index, source) in modules.iter().enumerate() {
            if error.names_module(&source.header.name) && self.error_in(&[source])?.is_some_and(|alone| alone == error)
            {
                return Ok((index, error));
            }
        }
        // Otherwise bisect for the module whose addition breaks the set.
        let (mut good, mut broken) = (0, modules.len());
        while good + 1 < broken {
            let middle = good.midpoint(broken);
            match self.error_in(&modules[..middle])? {
                Some(earlier) => (broken, error) = (middle, earlier),
                None => good = middle,
            }
        }
        match broken.checked_sub(1) {
            Some(index) => Ok((index, error)),
            None => Err(LoadError::Libyang(error.reason)),
        }
    }
}
