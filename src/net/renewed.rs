//! Reads certificates and keys again when their files change, so that a renewal needs no signal.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::{info, warn};

use crate::base::files::FileVersion;

/// The files of a TLS configuration, each with the version that was last seen, or `None` if it was missing.
pub(crate) struct TlsFiles(Vec<(PathBuf, Option<FileVersion>)>);

impl TlsFiles {
    pub(super) fn new<'a>(paths: impl IntoIterator<Item = &'a PathBuf>) -> Self {
        let mut files = Self(paths.into_iter().map(|path| (path.clone(), None)).collect());
        files.have_changed();
        files
    }

    /// Returns whether any of the files has changed since the last call.
    pub fn have_changed(&mut self) -> bool {
        let mut has_any_changed = false;
        for (path, seen) in &mut self.0 {
            let version = path.metadata().ok().map(FileVersion::from);
            has_any_changed |= std::mem::replace(seen, version) != version;
        }
        has_any_changed
    }
}

/// A value that is loaded from TLS files, and again when they change. While the files are invalid, as between the
/// writes of a certificate and its key, the last good value stays.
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
