//! Chooses the files that a schema is compiled from: which modules, which copy of each, and with which features.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::builtin;
use super::header::Header;
use super::load::{LoadError, Skipped};
use super::module_index::{ModuleFile, ModuleIndex};
use super::module_list::{ListedModule, ModuleList};
use crate::base::disk_cache::Key;
use crate::base::text::{counted, some_of};

/// Which modules a schema is made of.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ModuleSet {
    /// The folders to search, with their subfolders. An entry may also be a single file.
    pub folders: Vec<PathBuf>,
    /// The built-in modules to add where the folders lack them.
    pub built_in: &'static [&'static str],
    /// Whether notifications are read as containers, so that events can be held and filtered like data.
    pub has_events_as_data: bool,
    /// The enabled features, by module. They override those of `list`. A module that neither names has all its features.
    pub features: BTreeMap<String, Vec<String>>,
    /// What the device says it has. The other modules of the folders are left out.
    pub list: Option<Arc<ModuleList>>,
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

    pub fn from_folders(folders: Vec<PathBuf>) -> Self {
        Self { folders, ..Self::default() }
    }
}

/// A file that a schema is compiled from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct ChosenFile {
    pub file: ModuleFile,
    pub role: Role,
    /// The enabled features of a module, or `None` for all.
    pub features: Option<Vec<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Role {
    /// The device has the module, so its nodes and deviations are part of the schema.
    Implemented,
    /// A built-in module that another imports. Its augments count, but its own top-level nodes do not.
    Supporting,
    /// A module that the device does not list, and that is needed for its types, identities or groupings.
    Unlisted,
    /// A further revision, which an import or an include asks for by its date.
    OtherRevision,
}

/// A module of the folders that is left out because the device does not list it.
#[derive(Clone, Debug)]
pub(super) struct UnlistedModule {
    pub name: String,
    pub prefix: String,
    pub namespace: String,
}

/// The files of a [`ModuleSet`], each after those that it needs.
#[derive(Debug)]
pub(crate) struct ChosenModules {
    pub(super) files: Vec<ChosenFile>,
    pub(super) has_events_as_data: bool,
    pub(super) list: Option<Arc<ModuleList>>,
    pub(super) unlisted: Vec<UnlistedModule>,
    pub(super) unreadable: Vec<Skipped>,
    pub(super) warnings: Vec<String>,
    key: Key,
}

impl ChosenModules {
    /// Returns a hash of the texts, the roles and the features. Equal keys give equal schemas.
    pub fn key(&self) -> Key {
        self.key
    }

    /// Returns the size of the texts that come from folders.
    pub fn bytes(&self) -> usize {
        self.files.iter().filter(|chosen| chosen.file.path.is_some()).map(|chosen| chosen.file.size).sum()
    }

    /// Returns the files that come from folders.
    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.files.iter().filter_map(|chosen| chosen.file.path.as_ref())
    }
}

impl ModuleIndex {
    /// Chooses the files of `set`, whose folders this index must have been read from.
    pub fn choose(&self, set: &ModuleSet) -> Result<ChosenModules, LoadError> {
        let mut warnings = self.warnings.clone();
        let list = set.list.as_deref().filter(|list| self.is_described_by(list, &mut warnings));
        let chooser =
            Chooser { index: self, set, list, platform_folder: list.and_then(|list| self.platform_folder(list)) };
        let is_module =
            |name: &String| self.copies.get(name).is_some_and(|copies| copies[0].header.belongs_to.is_none());
        let implemented = chooser.implemented();
        let files = chooser.files(&implemented);
        let is_chosen = |name: &String| files.iter().any(|chosen| chosen.file.header.name == *name);
        let is_left_out = |name: &String| list.is_some() && self.supplied().any(|(own, _)| own == name);
        if let Some(name) = set.features.keys().find(|name| !is_module(name) || !(is_chosen(name) || is_left_out(name)))
        {
            return Err(LoadError::UnknownModule(name.clone()));
        }
        warnings.extend(list.map(|list| chooser.differences(list, &implemented)).into_iter().flatten());
        let unlisted = self.supplied().filter(|(name, _)| is_module(name) && !implemented.contains(name.as_str()));
        let unlisted = unlisted.map(|(name, copies)| {
            let Header { prefix, namespace, .. } = &copies[0].header;
            UnlistedModule { name: name.clone(), prefix: prefix.clone(), namespace: namespace.clone() }
        });
        let inputs: Vec<_> = (files.iter())
            .map(|ChosenFile { file, role, features }| (file.hash, file.path.is_some(), role, features))
            .collect();
        Ok(ChosenModules {
            key: Key::of(&("schema", inputs, set.has_events_as_data)),
            has_events_as_data: set.has_events_as_data,
            list: set.list.clone(),
            unlisted: unlisted.collect(),
            unreadable: self.unreadable.clone(),
            warnings,
            files,
        })
    }

    /// Returns the names that the folders have, each with its copies.
    fn supplied(&self) -> impl Iterator<Item = (&String, &Vec<ModuleFile>)> {
        self.copies.iter().filter(|(_, copies)| copies[0].path.is_some())
    }

    /// Returns whether `list` names any module of the folders. Some devices list something other than modules.
    fn is_described_by(&self, list: &ModuleList, warnings: &mut Vec<String>) -> bool {
        let has_data =
            |header: &Header| header.has_data || header.dependencies.iter().any(|each| each.prefix.is_none());
        let is_described = self.supplied().any(|(name, copies)| {
            has_data(&copies[0].header) && list.module(name).is_some_and(|listed| listed.is_implemented)
        });
        if !is_described {
            warnings.push("the device lists none of these modules that has data, so all of them are used".into());
        }
        is_described
    }

    /// Returns the subfolder with the copies for the platform of `list`, if there is one. Vendors give such copies the
    /// same revision as the common one, so the folder is told by its other files or by the name of the saved list.
    fn platform_folder(&self, list: &ModuleList) -> Option<&Path> {
        #[derive(Default)]
        struct Evidence {
            /// The listed revisions that the folder has and that tell it from others.
            revisions_for: usize,
            /// The folder's modules that are listed in a revision which only another folder has.
            revisions_against: usize,
            files: usize,
        }
        let mut folders = BTreeMap::<_, Evidence>::new();
        for (name, copies) in self.supplied() {
            let is_listed = |copy: &ModuleFile| list.module(name).is_some_and(|listed| has_revision(copy, listed));
            let has_all = |folder: &Path| holds_all(folder, copies);
            // Some vendors keep a common copy above the platforms' folders, and others only one in each.
            let common = Some(&copies[0]).filter(|first| folder_of(first).is_some_and(has_all));
            let is_telling = match common {
                Some(common) => !is_listed(common),
                None => !copies.iter().filter(|copy| copy.path.is_some()).all(is_listed),
            };
            for copy in copies.iter().filter(|copy| common.is_none_or(|common| copy.hash != common.hash)) {
                for folder in folder_of(copy).into_iter().flat_map(Path::ancestors).take_while(|own| !has_all(own)) {
                    let evidence = folders.entry(folder).or_default();
                    evidence.revisions_for += usize::from(is_listed(copy) && is_telling);
                    evidence.revisions_against += usize::from(!is_listed(copy) && copies.iter().any(is_listed));
                    evidence.files += 1;
                }
            }
        }
        let is_named = |folder: &Path| {
            let name = folder.file_name().unwrap_or_default().to_string_lossy();
            list.label.strip_suffix(&*name).is_some_and(|rest| !rest.ends_with(char::is_alphanumeric))
        };
        let fits = |(folder, evidence): &(&Path, Evidence)| {
            evidence.revisions_against == 0 && (evidence.revisions_for > 0 || is_named(folder))
        };
        // Of folders that fit equally well, the one with the fewest files presumes the least.
        let rank = |(folder, evidence): &(&Path, Evidence)| {
            (!is_named(folder), std::cmp::Reverse(evidence.revisions_for), evidence.files)
        };
        folders.into_iter().filter(fits).min_by_key(rank).map(|(folder, _)| folder)
    }
}

fn folder_of(copy: &ModuleFile) -> Option<&Path> {
    copy.path.as_ref()?.parent()
}

fn holds_all(folder: &Path, copies: &[ModuleFile]) -> bool {
    copies.iter().filter_map(folder_of).all(|own| own.starts_with(folder))
}

fn has_revision(copy: &ModuleFile, listed: &ListedModule) -> bool {
    !listed.revision.is_empty() && [&copy.header.revision, &copy.header.semantic_version].contains(&&listed.revision)
}

struct Chooser<'a> {
    index: &'a ModuleIndex,
    set: &'a ModuleSet,
    list: Option<&'a ModuleList>,
    platform_folder: Option<&'a Path>,
}

impl<'a> Chooser<'a> {
    /// Returns the copy of `name` to use, among those with `revision` if that is given. A copy from a folder wins over
    /// the built-in one; then the revision that its module includes, the listed one, the platform's copy, the common copy
    /// if the device has a list, the newest, and the first.
    fn copy(&self, name: &str, revision: Option<&str>) -> Option<&'a ModuleFile> {
        let (copies, listed) = (self.index.copies.get(name)?, self.list.and_then(|list| list.module(name)));
        let is_module =
            |name: &&String| self.index.copies.get(*name).is_some_and(|own| own[0].header.belongs_to.is_none());
        let owner = copies[0].header.belongs_to.as_ref().filter(is_module).and_then(|owner| self.copy(owner, None));
        let included =
            owner.and_then(|owner| owner.header.dependencies.iter().find(|each| each.name == name)?.revision.as_ref());
        let rank = |copy: &&'a ModuleFile| {
            let (folder, own) = (folder_of(copy), &copy.header.revision);
            let is_listed = listed.is_some_and(|listed| has_revision(copy, listed));
            let is_for_platform = folder.zip(self.platform_folder).is_some_and(|(own, wanted)| own.starts_with(wanted));
            let is_common = self.list.is_some() && folder.is_some_and(|own| holds_all(own, copies));
            (folder.is_some(), included == Some(own), is_listed, is_for_platform, is_common, own)
        };
        copies.iter().rev().filter(|copy| revision.is_none_or(|wanted| copy.header.revision == wanted)).max_by_key(rank)
    }

    /// Returns the header of the module `name` and those of its submodules.
    fn parts(&self, name: &str) -> Vec<&'a Header> {
        let mut parts = Vec::from_iter(self.copy(name, None).map(|copy| &copy.header));
        let mut done = 0;
        while let Some(&part) = parts.get(done) {
            done += 1;
            for include in part.dependencies.iter().filter(|dependency| dependency.prefix.is_none()) {
                if parts.iter().all(|known| known.name != include.name) {
                    parts.extend(self.copy(&include.name, None).map(|copy| &copy.header));
                }
            }
        }
        parts
    }

    /// Returns the names of the folders' modules that the device has.
    fn implemented(&self) -> BTreeSet<&'a str> {
        let modules = self.index.supplied().filter(|(_, copies)| copies[0].header.belongs_to.is_none());
        let modules = modules.map(|(name, _)| name.as_str());
        let Some(list) = self.list else { return modules.collect() };
        let listed: BTreeSet<_> = list.implemented().map(String::as_str).collect();
        // Whether a hello leaves out YANG 1.1 shows in what it lists.
        let is_yang_1_1 = |name: &str| self.copy(name, None).is_some_and(|copy| copy.header.is_yang_1_1);
        let lacks_yang_1_1 = list.may_lack_yang_1_1 && !listed.iter().any(|name| is_yang_1_1(name));
        let is_presumed = |name: &str| {
            lacks_yang_1_1 && is_yang_1_1(name) && self.parts(name).iter().all(|part| part.deviated.is_empty())
        };
        let mut implemented: BTreeSet<_> = modules.filter(|name| listed.contains(name) || is_presumed(name)).collect();
        // A device that implements an augment implements its target too (RFC 7950 section 5.6.5).
        let mut unvisited = Vec::from_iter(implemented.iter().copied());
        while let Some(name) = unvisited.pop() {
            let targets = self.parts(name).into_iter().flat_map(|part| &part.augmented).map(String::as_str);
            unvisited.extend(targets.filter(|target| implemented.insert(target)));
        }
        implemented
    }

    /// Returns the files to compile, each after those that it needs.
    fn files(&self, implemented: &BTreeSet<&'a str>) -> Vec<ChosenFile> {
        // Devices often leave a module out of their list that has only identities, although their values name it.
        let has_only_identities = |name: &str| {
            let parts = self.parts(name);
            parts.iter().any(|part| part.has_identities)
                && parts.iter().all(|part| !part.has_data && part.augmented.is_empty() && part.deviated.is_empty())
        };
        let supplied = self.index.supplied().filter(|(_, copies)| copies[0].header.belongs_to.is_none());
        let supplied = supplied.map(|(name, _)| name.as_str());
        let wanted = supplied.filter(|name| implemented.contains(name) || has_only_identities(name));
        let wanted = self.set.built_in.iter().copied().chain(wanted).filter_map(|name| self.copy(name, None));
        let mut stack: Vec<_> = wanted.map(|copy| (copy, false)).collect();
        stack.reverse();
        let (mut seen, mut files) = (BTreeSet::new(), Vec::new());
        while let Some((copy, dependencies_are_done)) = stack.pop() {
            let header = &copy.header;
            if dependencies_are_done {
                files.push(self.chosen(copy, implemented));
            } else if seen.insert((&header.name, &header.revision)) {
                stack.push((copy, true));
                for dependency in &header.dependencies {
                    let dated = dependency.revision.as_deref().and_then(|date| self.copy(&dependency.name, Some(date)));
                    stack.extend(dated.into_iter().chain(self.copy(&dependency.name, None)).map(|copy| (copy, false)));
                }
            }
        }
        files
    }

    fn chosen(&self, copy: &ModuleFile, implemented: &BTreeSet<&str>) -> ChosenFile {
        let (header, module) = (&copy.header, copy.header.module());
        let may_be_had = self.list.is_none_or(|list| list.module(module).is_some() || implemented.contains(module));
        let is_asked_for =
            self.set.built_in.contains(&module) || (builtin::INTERFACE_MODULES.contains(&module) && may_be_had);
        let role = match copy.path {
            _ if self.copy(&header.name, None).is_none_or(|best| best.header.revision != header.revision) => {
                Role::OtherRevision
            }
            Some(_) if implemented.contains(module) || self.set.built_in.contains(&module) => Role::Implemented,
            Some(_) => Role::Unlisted,
            None if is_asked_for => Role::Implemented,
            None => Role::Supporting,
        };
        let features = self.set.features.get(&header.name).cloned().or_else(|| {
            let listed = self.list?.module(&header.name)?.features.as_ref()?;
            let defined: Vec<_> = self.parts(&header.name).into_iter().flat_map(|part| &part.features).collect();
            // The folder may have another revision than the device, with other features.
            (!defined.is_empty()).then(|| defined.into_iter().filter(|name| listed.contains(name)).cloned().collect())
        });
        ChosenFile { file: copy.clone(), role, features }
    }

    /// Returns warnings about the ways in which the folders differ from what the device lists.
    fn differences(&self, list: &ModuleList, implemented: &BTreeSet<&str>) -> Vec<String> {
        let listed: BTreeSet<_> = list.implemented().map(String::as_str).collect();
        let is_in_libyang = |name: &str| ["ietf-inet-types", "ietf-yang-types"].contains(&name);
        let missing =
            listed.iter().copied().filter(|name| !self.index.copies.contains_key(*name) && !is_in_libyang(name));
        let has_other_revision = |name: &&str| {
            self.copy(name, None).zip(list.module(name)).is_some_and(|(copy, listed)| {
                let is_date = listed.revision.contains('-') && listed.revision.len() == "2000-01-01".len();
                let is_comparable =
                    is_date || (!listed.revision.is_empty() && !copy.header.semantic_version.is_empty());
                is_comparable && !has_revision(copy, listed)
            })
        };
        let presumed = implemented.iter().copied().filter(|name| list.may_lack_yang_1_1 && !listed.contains(name));
        let findings: [(Vec<_>, _); 3] = [
            (missing.collect(), "that the device lists, but no folder has"),
            (
                implemented.iter().copied().filter(has_other_revision).collect(),
                "that the device has in another revision",
            ),
            (presumed.collect(), "that a hello cannot list, and that are kept; the device's YANG library would decide"),
        ];
        let warning = |(names, what): (Vec<&str>, _)| {
            (!names.is_empty()).then(|| format!("{} {what}: {}", counted(names.len(), "module"), some_of(&names)))
        };
        findings.into_iter().filter_map(warning).collect()
    }
}
