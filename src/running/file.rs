//! `running.json` in the state folder: `{"format-version": 1, "data": {...}}`, where the data is RFC 7951 JSON.
//! A member of a cluster keeps a copy of what etcd has in `cluster-running.json` instead.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Value as Json, json};

use crate::base::{files, text};
use crate::document::{self, Element};
use crate::tags::TagFile;

const FILE_NAME: &str = "running.json";
const CLUSTER_FILE_NAME: &str = "cluster-running.json";
const FORMAT_VERSION: u32 = 1;
const MAX_FILE_BYTES: u64 = 64 << 20;
/// The name under which explanations and errors mention the file.
const SOURCE_NAME: &str = "the running configuration";

pub(crate) fn tags_among(text: &str, elements: &[Element]) -> Result<TagFile, String> {
    if elements.iter().all(|element| &*element.name != "module-tags") {
        return Ok(TagFile::empty(SOURCE_NAME));
    }
    TagFile::from_elements(SOURCE_NAME, text, elements).map_err(|error| error.to_string())
}

pub(crate) struct RunningFile {
    folder: PathBuf,
    name: &'static str,
    /// The tags that the file had at the start.
    pub tags: Arc<TagFile>,
    pub elements: Vec<Element>,
    /// The text of the file as it was last read or written, or `None` if there was no file.
    stored: Option<Vec<u8>>,
}

impl RunningFile {
    /// Reads the file, if there is one. The folder is made only with the first change.
    pub fn load(folder: PathBuf) -> Result<Self, String> {
        Self::load_named(folder, FILE_NAME)
    }

    /// Reads a cluster member's copy. A member without one starts from the configuration that it had alone.
    pub fn load_of_cluster(folder: PathBuf) -> Result<Self, String> {
        let copy = Self::load_named(folder, CLUSTER_FILE_NAME)?;
        if copy.exists() { Ok(copy) } else { Ok(Self { name: copy.name, stored: None, ..Self::load(copy.folder)? }) }
    }

    fn load_named(folder: PathBuf, name: &'static str) -> Result<Self, String> {
        let path = folder.join(name);
        let located = |message: String| format!("{}: {message}", path.display());
        let stored = read(&path).map_err(|error| located(error.to_string()))?;
        let (tags, elements) =
            stored.as_deref().map_or(Ok((TagFile::empty(SOURCE_NAME), Vec::new())), parse).map_err(located)?;
        Ok(Self { folder, name, tags: tags.into(), elements, stored })
    }

    pub fn path(&self) -> PathBuf {
        self.folder.join(self.name)
    }

    pub fn is_of_cluster(&self) -> bool {
        self.name == CLUSTER_FILE_NAME
    }

    pub fn exists(&self) -> bool {
        self.stored.is_some()
    }

    /// Returns once the change is on disk. If it fails, the file is as it was.
    pub fn store(&mut self, data: Json) -> Result<(), String> {
        let text = format!("{:#}\n", versioned(data));
        self.write(text.as_bytes()).map_err(|error| format!("cannot write {}: {error}", self.path().display()))?;
        self.stored = Some(text.into_bytes());
        Ok(())
    }

    fn write(&self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(io::Error::other(format!("it would be larger than the limit of {MAX_FILE_BYTES} bytes")));
        }
        files::make_folder(&self.folder)?;
        let directory = File::open(&self.folder)?;
        directory.lock()?;
        let (path, draft) = (self.path(), self.folder.join(format!("{}.new", self.name)));
        let replace = || {
            if read(&path)? != self.stored {
                return Err(io::Error::other("something else has changed it; restart the broker to read it"));
            }
            files::replace(&path, &draft, bytes)
        };
        // The lock is released explicitly, since a child that is about to exec may hold the descriptor too.
        replace().and(directory.unlock())
    }
}

fn versioned(data: Json) -> Json {
    json!({"format-version": FORMAT_VERSION, "data": data})
}

/// Returns the text that the file would have for `data`, without white space.
pub(crate) fn compact(data: Json) -> Vec<u8> {
    versioned(data).to_string().into()
}

fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match text::read_bytes(path, MAX_FILE_BYTES) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

pub(crate) fn parse(bytes: &[u8]) -> Result<(TagFile, Vec<Element>), String> {
    let text = text::decode(bytes).map_err(|error| error.to_string())?.text;
    let mut fields = document::parse_own_json(&text).map_err(|error| error.to_string())?;
    let mut take = |name: &str| {
        fields.extract_if(.., |field| *field.name == *name).next().ok_or_else(|| format!("there is no {name}"))
    };
    if take("format-version")?.text().and_then(|version| version.parse().ok()) != Some(FORMAT_VERSION) {
        return Err(format!("its format-version is not {FORMAT_VERSION}; a newer tagpush may have written it"));
    }
    let elements = take("data")?.take_children();
    Ok((tags_among(&text, &elements)?, elements))
}
