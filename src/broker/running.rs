//! The running configuration: what was changed on a live broker, kept in `running.json` in the state folder.
//!
//! The file is `{"format-version": 1, "data": {...}}`, where the data is RFC 7951 JSON.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::document;
use crate::tags::TagFile;
use crate::text;

const FILE_NAME: &str = "running.json";
const FORMAT_VERSION: u32 = 1;
const MAX_FILE_BYTES: u64 = 64 << 20;
/// What explanations and errors call it.
const SOURCE_NAME: &str = "the running configuration";

pub(crate) struct Running {
    folder: PathBuf,
    pub tags: Arc<TagFile>,
    /// The file as we last read or wrote it. None if there was none.
    stored: Option<Vec<u8>>,
}

impl Running {
    /// Creates nothing: the folder is made with the first change.
    pub fn load(folder: PathBuf) -> Result<Self, String> {
        let path = folder.join(FILE_NAME);
        let located = |message: String| format!("{}: {message}", path.display());
        let stored = read(&path).map_err(|error| located(error.to_string()))?;
        let tags = stored.as_deref().map_or(Ok(TagFile::empty(SOURCE_NAME)), parse).map_err(located)?;
        Ok(Self { folder, tags: tags.into(), stored })
    }

    /// Returns once the change is on disk. If it fails, the file is as it was.
    pub(super) fn store(&mut self, tags: TagFile) -> Result<(), String> {
        let text = format!("{:#}\n", serde_json::json!({"format-version": FORMAT_VERSION, "data": tags.to_json()}));
        self.write(text.as_bytes())
            .map_err(|error| format!("cannot write {}: {error}", self.folder.join(FILE_NAME).display()))?;
        (self.tags, self.stored) = (tags.into(), Some(text.into_bytes()));
        Ok(())
    }

    fn write(&self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(io::Error::other(format!("it would be larger than the limit of {MAX_FILE_BYTES} bytes")));
        }
        let folder = std::path::absolute(&self.folder)?;
        let missing: Vec<_> = folder.ancestors().take_while(|ancestor| !ancestor.exists()).collect();
        fs::create_dir_all(&folder)?;
        missing.iter().filter_map(|made| made.parent()).try_for_each(|parent| File::open(parent)?.sync_all())?;
        let directory = File::open(&folder)?;
        directory.lock()?;
        let (path, draft) = (folder.join(FILE_NAME), folder.join(format!("{FILE_NAME}.new")));
        let replace = || {
            if read(&path)? != self.stored {
                return Err(io::Error::other("something else has changed it; restart the broker to read it"));
            }
            let mut file = File::create(&draft)?;
            file.write_all(bytes)?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            directory.sync_all()
        };
        // Not by closing: a forked child may hold the descriptor too.
        replace().and(directory.unlock())
    }
}

fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match text::read_bytes(path, MAX_FILE_BYTES) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn parse(bytes: &[u8]) -> Result<TagFile, String> {
    let text = text::decode(bytes).map_err(|error| error.to_string())?.text;
    let fields = document::parse(&text).map_err(|error| error.to_string())?;
    let field =
        |name: &str| fields.iter().find(|field| *field.name == *name).ok_or_else(|| format!("there is no {name}"));
    match field("format-version")?.text().and_then(|version| version.parse().ok()) {
        Some(FORMAT_VERSION) => {
            TagFile::from_elements(SOURCE_NAME, &text, field("data")?.children()).map_err(|error| error.to_string())
        }
        _ => Err(format!("its format-version is not {FORMAT_VERSION}; a newer tagpush may have written it")),
    }
}
