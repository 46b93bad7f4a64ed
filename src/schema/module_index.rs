//! Finds the YANG files in some folders, and indexes them by the name and revision in their text. File names are not
//! trusted.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::builtin;
use super::header::Header;
use super::load::{LARGE_BYTES, LoadError, Skipped};
use crate::base::disk_cache::{DiskCache, Key};
use crate::base::limits::Limits;
use crate::base::text::{self, Decoded};

/// A module or a submodule, and where its text is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct ModuleFile {
    pub header: Header,
    /// The file, or `None` for a built-in module.
    #[serde(with = "path_bytes")]
    pub path: Option<PathBuf>,
    /// The hash of the file's bytes.
    pub hash: Key,
    pub size: usize,
}

impl ModuleFile {
    /// Reads the text, and fails unless it is still the one that was indexed.
    pub fn read(&self) -> Result<Decoded, String> {
        let Some(path) = &self.path else {
            let text = builtin::MODULES.iter().find(|(name, _)| *name == self.header.name).map_or("", |(_, text)| text);
            return Ok(Decoded { text: text.into(), warning: None });
        };
        let bytes = text::read_bytes(path, self.size as u64).ok().filter(|bytes| Key::of_bytes(bytes) == self.hash);
        decode(&bytes.ok_or_else(|| format!("{} has changed while the modules were loaded", path.display()))?)
    }
}

/// Passes a path between processes as bytes, since it need not be UTF-8.
mod path_bytes {
    use std::os::unix::ffi::{OsStrExt, OsStringExt};
    use std::path::PathBuf;

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(path: &Option<PathBuf>, serializer: S) -> Result<S::Ok, S::Error> {
        path.as_ref().map(|path| path.as_os_str().as_bytes()).serialize(serializer)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Option<PathBuf>, D::Error> {
        Ok(Option::deserialize(deserializer)?.map(|bytes| std::ffi::OsString::from_vec(bytes).into()))
    }
}

fn decode(bytes: &[u8]) -> Result<Decoded, String> {
    let mut decoded = text::decode(bytes).map_err(|error| error.to_string())?;
    if decoded.text.contains('\r') {
        decoded.text = decoded.text.replace("\r\n", "\n").replace('\r', "\n");
    }
    Ok(decoded)
}

/// All modules and submodules that are in some folders or built in.
#[derive(Debug, Default)]
pub(crate) struct ModuleIndex {
    /// The copies of each name, in the order of the folders and within each from the top down. The built-in one is last.
    pub(super) copies: BTreeMap<String, Vec<ModuleFile>>,
    pub(super) unreadable: Vec<Skipped>,
    pub(super) warnings: Vec<String>,
    /// The key of the headers in the cache, if the folders have any file.
    key: Option<Key>,
}

/// The YANG files of some folders, each with its hash.
#[derive(Default)]
pub(crate) struct ModuleFiles {
    files: Vec<FoundFile>,
    unreadable: Vec<(PathBuf, String)>,
    warnings: Vec<String>,
}

struct FoundFile {
    path: PathBuf,
    hash: Key,
    size: usize,
}

/// The header of each text, or why it has none.
type Headers = BTreeMap<Key, Result<Header, String>>;

impl ModuleFiles {
    /// Hashes the files in `folders` and their subfolders. An entry of `folders` may also be a single file.
    pub fn find(folders: &[PathBuf], limits: &Limits) -> Result<Self, LoadError> {
        let (mut found, mut seen) = (Self::default(), BTreeSet::new());
        for folder in folders {
            let mut paths = Vec::new();
            let is_new = folder.canonicalize().is_ok_and(|real| !seen.contains(&real));
            find_files(folder, &mut seen, &mut paths).map_err(|cause| LoadError::Folder(folder.clone(), cause))?;
            if paths.is_empty() && is_new {
                found.warnings.push(format!("{} has no .yang file", folder.display()));
            }
            for path in paths {
                match text::read_input_bytes(&path, limits) {
                    Ok(bytes) => found.files.push(FoundFile { path, hash: Key::of_bytes(&bytes), size: bytes.len() }),
                    Err(error) => found.unreadable.push((path, error.to_string())),
                }
            }
        }
        Ok(found)
    }

    /// Returns a key that changes with the text or the place of any file.
    pub fn key(&self) -> Key {
        Key::of(&Vec::from_iter(self.files.iter().map(|file| (file.hash, file.path.as_os_str().as_encoded_bytes()))))
    }

    /// Returns whether reading the headers takes long, unless the cache has them.
    pub fn is_large(&self) -> bool {
        self.files.iter().map(|file| file.size).sum::<usize>() > LARGE_BYTES
    }

    fn headers_key(&self) -> Option<Key> {
        let hashes: BTreeSet<_> = self.files.iter().map(|file| file.hash).collect();
        (!hashes.is_empty()).then(|| Key::of(&("headers", hashes)))
    }

    /// Returns the index if `cache` has the headers.
    pub fn cached_index(&self, cache: &DiskCache) -> Option<ModuleIndex> {
        self.with_headers(&cache.read(self.headers_key()?)?)
    }

    /// Returns the index, and stores the headers in `cache` if it lacks them.
    pub fn index(&self, cache: &DiskCache, limits: &Limits) -> Result<ModuleIndex, LoadError> {
        if let Some(index) = self.cached_index(cache) {
            return Ok(index);
        }
        let mut headers = Headers::new();
        for FoundFile { path, hash, .. } in &self.files {
            if let Entry::Vacant(entry) = headers.entry(*hash) {
                let bytes = text::read_input_bytes(path, limits).ok().filter(|bytes| Key::of_bytes(bytes) == *hash);
                let bytes = bytes.ok_or_else(|| LoadError::Changed(path.clone()))?;
                entry.insert(decode(&bytes).and_then(|decoded| Header::read(&decoded.text)));
            }
        }
        if let Some(key) = self.headers_key() {
            cache.write(key, &headers);
        }
        Ok(self.with_headers(&headers).unwrap_or_default())
    }

    /// Returns `None` if a file is missing from `headers`.
    fn with_headers(&self, headers: &Headers) -> Option<ModuleIndex> {
        let mut index =
            ModuleIndex { warnings: self.warnings.clone(), key: self.headers_key(), ..ModuleIndex::default() };
        for (path, reason) in self.unreadable.iter().cloned() {
            index.add_unreadable(path, reason);
        }
        for &FoundFile { ref path, hash, size } in &self.files {
            match headers.get(&hash)?.clone() {
                Ok(header) => index.add(ModuleFile { header, path: Some(path.clone()), hash, size }),
                Err(reason) => index.add_unreadable(path.clone(), reason),
            }
        }
        for file in &*BUILT_IN {
            index.add(file.clone());
        }
        Some(index)
    }
}

impl ModuleIndex {
    pub fn read(folders: &[PathBuf], cache: &DiskCache, limits: &Limits) -> Result<Self, LoadError> {
        ModuleFiles::find(folders, limits)?.index(cache, limits)
    }

    /// Returns the key under which the cache has the headers, if there are any.
    pub fn key(&self) -> Option<Key> {
        self.key
    }

    fn add(&mut self, file: ModuleFile) {
        self.copies.entry(file.header.name.clone()).or_default().push(file);
    }

    fn add_unreadable(&mut self, path: PathBuf, reason: String) {
        let module = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        self.unreadable.push(Skipped { module, path: Some(path), reason });
    }
}

static BUILT_IN: LazyLock<Vec<ModuleFile>> = LazyLock::new(|| {
    let file = |(_, text): &(&str, &str)| {
        let header = Header::read(text).expect("a test loads every built-in module");
        ModuleFile { header, path: None, hash: Key::of_bytes(text.as_bytes()), size: text.len() }
    };
    builtin::MODULES.iter().map(file).collect()
});

/// Appends the `.yang` files under `path` to `files`: a folder's own first, each in name order. `seen` keeps symbolic
/// links from causing a loop.
fn find_files(path: &Path, seen: &mut BTreeSet<PathBuf>, files: &mut Vec<PathBuf>) -> io::Result<()> {
    if !path.metadata()?.is_dir() {
        files.push(path.to_owned());
    } else if seen.insert(path.canonicalize()?) {
        let entries = path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<BTreeSet<_>>>()?;
        let is_hidden =
            |entry: &PathBuf| entry.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let (folders, others): (Vec<_>, Vec<_>) =
            entries.into_iter().filter(|entry| !is_hidden(entry)).partition(|entry| entry.is_dir());
        let is_yang = |file: &PathBuf| file.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("yang"));
        files.extend(others.into_iter().filter(is_yang));
        for folder in folders {
            find_files(&folder, seen, files)?;
        }
    }
    Ok(())
}
