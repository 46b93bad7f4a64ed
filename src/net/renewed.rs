//! Certificates and keys are read again when their files change, so a renewal needs no signal.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::{info, warn};

/// Inode, size and change time.
type Stamp = Option<(u64, u64, i64, i64)>;

/// Some files, as they were last seen.
pub(crate) struct TlsFiles(Vec<(PathBuf, Stamp)>);

impl TlsFiles {
    pub(super) fn of<'a>(paths: impl IntoIterator<Item = &'a PathBuf>) -> Self {
        let mut files = Self(paths.into_iter().map(|path| (path.clone(), None)).collect());
        files.have_changed();
        files
    }

    /// Since this was last asked.
    pub fn have_changed(&mut self) -> bool {
        self.0.iter_mut().fold(false, |has_any, (path, seen)| {
            let stamp = path.metadata().ok().map(|file| (file.ino(), file.size(), file.ctime(), file.ctime_nsec()));
            (std::mem::replace(seen, stamp) != stamp) | has_any
        })
    }
}

/// What is made from such files. While they are unsound, as between the writes of a certificate and its key, the last
/// good one stays.
pub(super) struct Renewed<T> {
    load: Box<dyn Fn() -> Result<T, String> + Send + Sync>,
    current: Mutex<(TlsFiles, Arc<T>)>,
}

impl<T> Renewed<T> {
    pub fn new(
        files: TlsFiles,
        load: impl Fn() -> Result<T, String> + Send + Sync + 'static,
    ) -> Result<Arc<Self>, String> {
        Ok(Self { current: Mutex::new((files, load()?.into())), load: Box::new(load) }.into())
    }

    pub fn get(&self) -> Arc<T> {
        let (files, current) = &mut *self.current.lock();
        match files.have_changed().then(&self.load) {
            Some(Ok(new)) => {
                info!(
                    "{} has been read again",
                    files.0.first().map(|(path, _)| path.display().to_string()).unwrap_or_default()
                );
                *current = new.into();
            }
            Some(Err(reason)) => warn!("{reason}; the certificate in use is kept"),
            None => {}
        }
        current.clone()
    }
}
