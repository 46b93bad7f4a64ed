//! Reads the folders `group_vars` and `host_vars` beside an Ansible inventory.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use super::{Variables, variables_of};
use crate::base::text;
use crate::document::yaml::{self, Value};
use crate::inventory::MAX_DEVICES;

const NAMES: [&str; 2] = ["group_vars", "host_vars"];
const EXTENSIONS: [&str; 3] = [".yml", ".yaml", ".json"];
const MAX_FILE_BYTES: u64 = 16 << 20;
/// The deepest nesting of folders, which also ends a loop of symbolic links.
const MAX_DEPTH: usize = 8;
/// The most files of one group or one host.
const MAX_FILES: usize = 1000;
/// The most files and folders that are listed in one folder. Some may be of hosts that the inventory no longer has.
const MAX_ENTRIES: usize = 2 * MAX_DEVICES;

/// The files and folders of variables, by the name of their group or their host.
#[derive(Default)]
pub(in crate::inventory) struct VariableFolders<'a> {
    groups: BTreeMap<String, PathBuf>,
    hosts: BTreeMap<String, PathBuf>,
    /// The variables that become labels. The folders mostly hold the routers' configuration, so no others do.
    labels: &'a [String],
}

/// Returns whether there are such folders beside the inventory at `path`.
pub(in crate::inventory) fn exist_beside(path: &Path) -> bool {
    NAMES.iter().any(|name| path.with_file_name(name).is_dir())
}

impl<'a> VariableFolders<'a> {
    pub fn beside(inventory: &Path, labels: &'a [String]) -> Result<Self, String> {
        let [groups, hosts] = NAMES.map(|name| {
            let mut by_name = BTreeMap::new();
            let mut entries = Vec::from_iter(entries_of(&inventory.with_file_name(name))?);
            // Of several files for one name, Ansible reads the first in this order.
            entries.sort_by_key(|(name, _)| EXTENSIONS.iter().position(|extension| name.ends_with(extension)));
            for (name, path) in entries {
                // A host's name may have dots, so only the extensions of variables are taken off.
                let stem = EXTENSIONS.iter().find_map(|extension| name.strip_suffix(extension));
                by_name.entry(stem.unwrap_or(&name).to_owned()).or_insert(path);
            }
            Ok::<_, String>(by_name)
        });
        Ok(Self { groups: groups?, hosts: hosts?, labels })
    }

    pub(super) fn of_group(&self, name: &str) -> Result<Variables, String> {
        self.read(self.groups.get(name))
    }

    pub(super) fn of_host(&self, name: &str) -> Result<Variables, String> {
        self.read(self.hosts.get(name))
    }

    fn read(&self, path: Option<&PathBuf>) -> Result<Variables, String> {
        let (mut files, mut variables) = (Vec::new(), Vec::new());
        path.map_or(Ok(()), |path| find_files(path, MAX_DEPTH, &mut files))?;
        for file in files {
            variables.extend(read_file(&file).map_err(|reason| format!("{}: {reason}", file.display()))?);
        }
        variables.retain(|(name, _)| {
            name.starts_with("ansible_")
                || name.starts_with("tagpush_")
                || self.labels.contains(&crate::base::labels::label_name(name))
        });
        Ok(variables)
    }
}

/// Returns what a folder has in the order of the names, without hidden files and editors' backups.
fn entries_of(folder: &Path) -> Result<BTreeMap<String, PathBuf>, String> {
    let located = |error: io::Error| format!("{}: {error}", folder.display());
    let mut all = BTreeMap::new();
    let entries = match folder.read_dir() {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => return Ok(all),
        outcome => outcome.map_err(located)?,
    };
    for (entry, count) in entries.zip(1..) {
        if count > MAX_ENTRIES {
            return Err(format!("{} has more than {MAX_ENTRIES} files", folder.display()));
        }
        let entry = entry.map_err(located)?;
        let name = entry.file_name().into_string().ok().filter(|name| !name.starts_with('.') && !name.ends_with('~'));
        all.extend(name.map(|name| (name, entry.path())));
    }
    Ok(all)
}

fn find_files(path: &Path, depth_left: usize, files: &mut Vec<PathBuf>) -> Result<(), String> {
    if !path.is_dir() {
        files.push(path.into());
        return Ok(());
    }
    let too_many = || format!("{} has more than {MAX_FILES} files, or {MAX_DEPTH} levels of folders", path.display());
    for (name, inner) in entries_of(path)? {
        if !name.contains('.') || EXTENSIONS.iter().any(|extension| name.ends_with(extension)) {
            let depth_left = depth_left.checked_sub(1).filter(|_| files.len() < MAX_FILES).ok_or_else(too_many)?;
            find_files(&inner, depth_left, files)?;
        }
    }
    Ok(())
}

fn read_file(path: &Path) -> Result<Variables, String> {
    let text = text::read(path, MAX_FILE_BYTES).map_err(|error| error.to_string())?.text;
    if text.starts_with("$ANSIBLE_VAULT") {
        return Ok(Vec::new());
    }
    let root = yaml::parse(&text)?;
    match root.value {
        Value::Map(_) | Value::Null => Ok(variables_of(&root)),
        _ => Err(format!("line {}: variables are written NAME: VALUE", root.line)),
    }
}
