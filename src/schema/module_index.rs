//! Finds the YANG files of a module set and indexes them by the name and revision in their text. File names are not
//! trusted.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CString;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::builtin;
use super::load::{LoadError, Skipped};
use super::repair::{self, Repair};
use super::syntax::{Header, Outline};
use crate::base::limits::Limits;
use crate::base::text;

/// Which modules a schema is made of. Equal sets give equal schemas.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ModuleSet {
    /// The folders to search, with their subfolders. An entry may also be a single file.
    pub folders: Vec<PathBuf>,
    /// The built-in modules to add where the folders lack them.
    pub built_in: &'static [&'static str],
    /// Whether notifications are read as containers, so that events can be held and filtered like data.
    pub has_events_as_data: bool,
    /// The enabled features, by module. A module that is not named has all of its features.
    pub features: BTreeMap<String, Vec<String>>,
}

impl ModuleSet {
    /// Returns the set of the modules in `folders` and the built-in modules that describe a host's interfaces.
    pub fn with_interfaces(folders: Vec<PathBuf>) -> Self {
        Self { folders, built_in: builtin::INTERFACE_MODULES, ..Self::default() }
    }

    /// Returns the set of the modules for the broker's own data, operations and events.
    pub fn for_broker() -> Self {
        Self { built_in: builtin::BROKER_MODULES, has_events_as_data: true, ..Self::default() }
    }

    /// Returns a fingerprint of the set's files, which changes when a file is added, removed or written.
    pub fn stamp(&self) -> u64 {
        let mut seen = BTreeSet::new();
        let mut files = Vec::new();
        let mut hasher = DefaultHasher::new();
        for folder in &self.folders {
            find_files(folder, &mut seen, &mut files).is_ok().hash(&mut hasher);
        }
        for file in files {
            file.metadata().map(|metadata| (metadata.len(), metadata.modified().ok())).ok().hash(&mut hasher);
            file.hash(&mut hasher);
        }
        hasher.finish()
    }

    pub fn from_folders(folders: Vec<PathBuf>) -> Self {
        Self { folders, ..Self::default() }
    }
}

/// The text of a module or submodule.
#[derive(Debug)]
pub(super) struct Source {
    pub header: Header,
    /// The file that it was read from, or `None` for a built-in module.
    pub path: Option<PathBuf>,
    pub text: CString,
}

impl Source {
    /// Returns whether the module's data nodes belong in the schema. That holds for a module from a folder, an
    /// interface module, or one that `set` names. Other built-in modules are imported only for their types and
    /// extensions.
    pub fn provides_data(&self, set: &ModuleSet) -> bool {
        self.path.is_some() || [builtin::INTERFACE_MODULES, set.built_in].concat().contains(&self.header.name.as_str())
    }

    /// Returns the text that clients are given: a folder's module with its repairs, and a built-in one as it is
    /// written.
    pub fn published_text(&self) -> Arc<str> {
        let built_in = builtin::MODULES.iter().find(|(name, _)| self.path.is_none() && *name == self.header.name);
        built_in.map_or_else(|| self.text.to_string_lossy().into(), |(_, text)| (*text).into())
    }

    /// Applies `repair` to the text, and returns its warning if it has one.
    fn apply_repair(&mut self, repair: Repair) -> Option<String> {
        let repaired = repair(&Outline::new(self.text.to_str().ok()?).ok()?)?;
        self.text = CString::new(repaired.text).ok()?;
        Some(format!("{}: {}", self.path.as_ref()?.display(), repaired.warning?))
    }
}

/// All modules and submodules that a set may use.
#[derive(Debug, Default)]
pub(super) struct ModuleIndex {
    /// The sources of each name, best first: newest revision, then first found, then built-in.
    sources: BTreeMap<String, Vec<Source>>,
    pub unreadable: Vec<Skipped>,
    pub warnings: Vec<String>,
}

impl ModuleIndex {
    /// Reads and repairs the files of `set`, and adds the built-in modules.
    pub fn read(set: &ModuleSet, limits: &Limits) -> Result<Self, LoadError> {
        let mut index = Self::default();
        let mut seen = BTreeSet::new();
        for folder in &set.folders {
            let mut files = Vec::new();
            let is_new = folder.canonicalize().is_ok_and(|real| !seen.contains(&real));
            find_files(folder, &mut seen, &mut files).map_err(|cause| LoadError::Folder(folder.clone(), cause))?;
            if files.is_empty() && is_new {
                index.warnings.push(format!("{} has no .yang file", folder.display()));
            }
            for file in files {
                index.add_file(file, limits);
            }
        }
        for revisions in index.sources.values_mut() {
            revisions.sort_by(|a, b| b.header.revision.cmp(&a.header.revision));
        }
        let posix = index.sources.values().flatten().filter(|source| source.header.has_posix_patterns);
        let posix: BTreeSet<_> = posix.map(|source| source.header.name.clone()).collect();
        index.apply_repair(repair::posix_anchors, |header| {
            header.has_posix_patterns || header.belongs_to.as_ref().is_some_and(|module| posix.contains(module))
        });
        index.apply_repair(repair::negated_features, |header| {
            let mut in_view = header.dependencies.iter().chain(&header.belongs_to).chain([&header.name]);
            header.has_negated_features && !in_view.any(|module| set.features.contains_key(module))
        });
        for (name, text) in builtin::MODULES {
            index.add(None, (*text).to_owned()).map_err(|reason| LoadError::Libyang(format!("{name}: {reason}")))?;
        }
        if set.has_events_as_data {
            index.read_events_as_data();
        }
        Ok(index)
    }

    /// Rebuilds the index of a loaded schema from the texts that the schema publishes.
    pub fn from_texts(texts: Vec<String>, has_events_as_data: bool) -> Result<Self, String> {
        let mut index = Self::default();
        for text in texts {
            index.add(None, text)?;
        }
        for revisions in index.sources.values_mut() {
            revisions.sort_by(|a, b| b.header.revision.cmp(&a.header.revision));
        }
        if has_events_as_data {
            index.read_events_as_data();
        }
        Ok(index)
    }

    fn read_events_as_data(&mut self) {
        for name in builtin::EVENT_MODULES {
            for source in self.sources.get_mut(*name).into_iter().flatten() {
                source.apply_repair(repair::notifications_as_data);
            }
        }
    }

    fn add_file(&mut self, path: PathBuf, limits: &Limits) {
        let added = text::read_input(&path, limits).map_err(|error| error.to_string()).and_then(|decoded| {
            self.warnings.extend(decoded.warning.map(|warning| format!("{}: {warning}", path.display())));
            self.add(Some(path.clone()), decoded.text.replace("\r\n", "\n").replace('\r', "\n"))
        });
        if let Err(reason) = added {
            let module = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
            self.unreadable.push(Skipped { module, path: Some(path), reason });
        }
    }

    fn add(&mut self, path: Option<PathBuf>, text: String) -> Result<(), String> {
        const REPAIRS: [Repair; 2] = [repair::undefined_escapes, repair::statement_order];
        let outline = Outline::new(&text)?;
        let header = Header::new(&outline)?;
        let needs_repair = REPAIRS.iter().any(|repair| repair(&outline).is_some());
        let mut source = Source { header, path, text: CString::new(text).map_err(|error| error.to_string())? };
        if needs_repair {
            self.warnings.extend(REPAIRS.into_iter().filter_map(|repair| source.apply_repair(repair)));
        }
        self.sources.entry(source.header.name.clone()).or_default().push(source);
        Ok(())
    }

    /// Applies `repair` to each source from a folder whose header satisfies `predicate`.
    pub fn apply_repair(&mut self, repair: Repair, predicate: impl Fn(&Header) -> bool) {
        let sources =
            self.sources.values_mut().flatten().filter(|source| source.path.is_some() && predicate(&source.header));
        self.warnings.extend(sources.filter_map(|source| source.apply_repair(repair)));
    }

    /// Returns the names of everything that any source imports or includes.
    pub fn all_dependencies(&self) -> BTreeSet<&str> {
        self.sources.values().flatten().flat_map(|source| &source.header.dependencies).map(String::as_str).collect()
    }

    /// Returns the source with this name and revision, or the best one if no revision is given.
    pub fn find(&self, name: &str, revision: Option<&str>) -> Option<&Source> {
        self.sources.get(name)?.iter().find(|source| revision.is_none_or(|wanted| source.header.revision == wanted))
    }

    /// Returns the modules to implement, each after its dependencies: the folders' modules, and the built-in ones in
    /// use.
    pub fn modules_to_load(&self, set: &ModuleSet) -> Vec<&Source> {
        let supplied = self.sources.iter().filter(|(_, sources)| sources[0].path.is_some());
        let wanted = set.built_in.iter().copied().chain(supplied.map(|(name, _)| name.as_str()));
        let mut stack: Vec<_> = wanted.map(|name| (name, false)).collect();
        stack.reverse();
        let mut seen = BTreeSet::new();
        let mut order = Vec::new();
        while let Some((name, dependencies_are_done)) = stack.pop() {
            let Some(source) = self.find(name, None) else { continue };
            if dependencies_are_done {
                order.extend(Some(source).filter(|source| source.header.belongs_to.is_none()));
            } else if seen.insert(name) {
                stack.push((name, true));
                stack.extend(source.header.dependencies.iter().map(|needed| (needed.as_str(), false)));
            }
        }
        order
    }
}

/// Appends the `.yang` files under `path` to `files`, in name order. `seen` keeps symbolic links from causing a loop.
fn find_files(path: &Path, seen: &mut BTreeSet<PathBuf>, files: &mut Vec<PathBuf>) -> io::Result<()> {
    if !path.metadata()?.is_dir() {
        files.push(path.to_owned());
    } else if seen.insert(path.canonicalize()?) {
        let entries = path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<BTreeSet<_>>>()?;
        for entry in entries {
            if entry.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".")) {
                continue;
            } else if entry.is_dir() {
                find_files(&entry, seen, files)?;
            } else if entry.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("yang")) {
                files.push(entry);
            }
        }
    }
    Ok(())
}
