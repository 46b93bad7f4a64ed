//! Compiles a module set, leaving out the modules that are broken.
//!
//! A sound set is compiled exactly once. libyang rolls back the whole context on any error, so each broken module is
//! found first and the rest is then compiled again.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;
use std::{fmt, io};

use super::libyang::{Context, Fault};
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

/// A module that was left out.
#[derive(Clone, Debug)]
pub(crate) struct Skipped {
    pub module: String,
    /// None for a built-in module.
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
    pub fn load(set: &ModuleSet, limits: &Arc<Limits>) -> Result<Self, LoadError> {
        let mut sources = ModuleIndex::read(set, limits)?;
        let modules = sources.modules_to_load(set);
        if let Some(name) = set.features.keys().find(|&name| modules.iter().all(|source| source.header.name != *name)) {
            return Err(LoadError::UnknownModule(name.clone()));
        }
        let start = Instant::now();
        let mut first = Some(Loader { sources: &sources, set }.attempt(&modules)?);
        if first.take_if(|first| !matches!(first, Attempt::Compiled(_))).is_some() {
            sources.mend(repair::unusable_patterns, |_| true);
        }
        let (loader, mut modules, mut skipped) =
            (Loader { sources: &sources, set }, sources.modules_to_load(set), Vec::new());
        let context = loop {
            let broken = match first.take().map_or_else(|| loader.attempt(&modules), Ok)? {
                Attempt::Compiled(context) => break context,
                Attempt::Unparsed(broken) => broken,
                Attempt::Uncompiled(fault) => vec![loader.blame(&modules, fault)?],
            };
            for (index, fault) in broken.into_iter().rev() {
                let source = modules.remove(index);
                skipped.push(Skipped {
                    module: source.header.name.clone(),
                    path: source.path.clone(),
                    reason: fault.reason,
                });
            }
        };
        let time_in_libyang = start.elapsed();
        let names = modules
            .iter()
            .filter(|source| source.describes_a_device(set))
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
            guests: Default::default(),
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

enum Attempt {
    Compiled(Context),
    /// Positions in the list of modules, ascending.
    Unparsed(Vec<(usize, Fault)>),
    Uncompiled(Fault),
}

struct Loader<'a> {
    sources: &'a ModuleIndex,
    set: &'a ModuleSet,
}

impl Loader<'_> {
    fn attempt(&self, modules: &[&Source]) -> Result<Attempt, LoadError> {
        let mut context = Context::new().map_err(LoadError::Libyang)?;
        let mut broken = Vec::new();
        for (index, source) in modules.iter().enumerate() {
            let features = self.set.features.get(&source.header.name).map(Vec::as_slice);
            if let Err(fault) = context.add_module(self.sources, source, features) {
                broken.push((index, fault));
                context = Context::new().map_err(LoadError::Libyang)?;
            }
        }
        if !broken.is_empty() {
            return Ok(Attempt::Unparsed(broken));
        }
        Ok(context.compile().map_or_else(Attempt::Uncompiled, |()| Attempt::Compiled(context)))
    }

    fn fault_in(&self, modules: &[&Source]) -> Result<Option<Fault>, LoadError> {
        Ok(match self.attempt(modules)? {
            Attempt::Compiled(_) => None,
            Attempt::Unparsed(mut broken) => broken.pop().map(|(_, fault)| fault),
            Attempt::Uncompiled(fault) => Some(fault),
        })
    }

    /// Finds a module that keeps `modules` from compiling.
    fn blame(&self, modules: &[&Source], mut fault: Fault) -> Result<(usize, Fault), LoadError> {
        // Usually the error's path names the culprit, which then fails in the same way when alone.
        for (index, source) in modules.iter().enumerate() {
            if fault.names_module(&source.header.name) && self.fault_in(&[source])?.is_some_and(|alone| alone == fault)
            {
                return Ok((index, fault));
            }
        }
        // Otherwise bisect for the module whose addition breaks the set.
        let (mut sound, mut broken) = (0, modules.len());
        while sound + 1 < broken {
            let middle = sound.midpoint(broken);
            match self.fault_in(&modules[..middle])? {
                Some(earlier) => (broken, fault) = (middle, earlier),
                None => sound = middle,
            }
        }
        match broken.checked_sub(1) {
            Some(index) => Ok((index, fault)),
            None => Err(LoadError::Libyang(fault.reason)),
        }
    }
}
