//! Writes state files, each private to its owner and on disk before the call returns, and tells when a file has
//! changed.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// The metadata that shows whether a file has changed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct FileVersion {
    inode: u64,
    size: u64,
    ctime: i64,
    ctime_nsec: i64,
}

impl From<fs::Metadata> for FileVersion {
    fn from(file: fs::Metadata) -> Self {
        Self { inode: file.ino(), size: file.size(), ctime: file.ctime(), ctime_nsec: file.ctime_nsec() }
    }
}

/// Escapes any text for use in a file's name.
pub(crate) fn escaped(name: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(name, ESCAPED).to_string()
}

/// Makes a folder and those above it. Folders that exist keep their permissions.
pub(crate) fn make_folder(folder: &Path) -> io::Result<()> {
    let folder = std::path::absolute(folder)?;
    let missing: Vec<_> = folder.ancestors().take_while(|ancestor| !ancestor.exists()).collect();
    DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
    missing.iter().filter_map(|made| made.parent()).try_for_each(|parent| File::open(parent)?.sync_all())
}

/// Creates or empties a file, and opens it for writing.
pub(crate) fn create(path: &Path) -> io::Result<File> {
    let file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    if file.metadata()?.permissions().mode() & 0o077 != 0 {
        // The file existed already, or its file system has no permissions.
        let _ = file.set_permissions(Permissions::from_mode(0o600));
    }
    Ok(file)
}

/// Replaces a file in one step, by writing `draft` and renaming it. After a crash the file is the old one or the new
/// one.
pub(crate) fn replace(path: &Path, draft: &Path, bytes: &[u8]) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    make_folder(folder)?;
    let write = || {
        let mut file = create(draft)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(draft, &path)
    };
    write().inspect_err(|_| drop(fs::remove_file(draft)))?;
    File::open(folder)?.sync_all()
}
