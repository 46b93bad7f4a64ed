//! The text of the settings, and where it comes from.

use std::path::PathBuf;
use std::sync::Arc;

use super::DaemonError;
use crate::base::limits::Limits;
use crate::base::text;
use crate::base::text::counted;
use crate::config::{self, DEFAULT_SETTINGS, Models, Setup};

const MAX_SETTINGS_BYTES: u64 = 16 << 20;

#[derive(Clone)]
pub(crate) struct SettingsFile {
    /// The path of the file, or `None` for settings that are built in.
    pub(super) path: Option<PathBuf>,
    name: String,
    text: String,
    folder: PathBuf,
    warning: Option<String>,
}

impl SettingsFile {
    pub fn built_in(name: &str, text: &str, folder: PathBuf) -> Self {
        Self { path: None, name: name.into(), text: text.into(), folder, warning: None }
    }

    /// Reads a settings file. Without a path, returns the default settings.
    pub fn read(path: Option<PathBuf>) -> Result<Self, DaemonError> {
        let Some(path) = path else {
            return Ok(Self::built_in("the default settings", DEFAULT_SETTINGS, default_folder()));
        };
        let name = path.to_string_lossy().into_owned();
        let file =
            text::read(&path, MAX_SETTINGS_BYTES).map_err(|error| DaemonError::Settings(format!("{name}: {error}")))?;
        Ok(Self {
            folder: path.parent().map(Into::into).unwrap_or_default(),
            path: Some(path),
            name,
            text: file.text,
            warning: file.warning,
        })
    }

    /// Checks the settings, and reports each warning and each error. Models of `before` are reused where they are the
    /// same.
    pub fn load(
        &self,
        before: &Models,
        limits: &Arc<Limits>,
        warn: impl Fn(&str),
        fail: impl Fn(&str),
    ) -> Result<Setup, DaemonError> {
        let name = &self.name;
        if let Some(warning) = &self.warning {
            warn(&format!("{name}: {warning}"));
        }
        let (setup, problems) =
            config::load(&self.text, &self.folder, &|variable| std::env::var(variable).ok(), before, limits);
        for problem in &problems {
            let line = format!("{name}: {problem}");
            if problem.is_error { fail(&line) } else { warn(&line) }
        }
        let errors = problems.iter().filter(|problem| problem.is_error).count();
        setup.ok_or_else(|| DaemonError::Settings(format!("{name} has {}", counted(errors, "error"))))
    }
}

/// Returns the folder that stands in for that of a settings file, so that changes of tags have a place.
fn default_folder() -> PathBuf {
    let states = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    states.or_else(|| Some(std::env::home_dir()?.join(".local/state"))).unwrap_or_default().join("tagpush")
}
