//! The style that has worked for a router, which lies in `styles/` of the state folder. It spares the router the same
//! failed requests after each restart.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::style::Style;
use crate::base::{files, text};

const FORMAT_VERSION: u32 = 1;
const MAX_BYTES: u64 = 64 << 10;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Stored {
    format_version: u32,
    /// The hash of the Capabilities with which the style has worked.
    capabilities: String,
    style: Style,
}

#[derive(Clone, PartialEq)]
pub(super) struct KeptStyle(PathBuf);

impl KeptStyle {
    pub fn new(state_folder: &Path, device: &str) -> Self {
        Self(state_folder.join(format!("styles/{}.json", files::escaped(device))))
    }

    /// Returns the style, unless the router had other `capabilities` then. A file that cannot be read costs only the
    /// tries that it would have spared.
    pub fn read(&self, capabilities: &str) -> Option<Style> {
        let stored: Stored = serde_json::from_slice(&text::read_bytes(&self.0, MAX_BYTES).ok()?).ok()?;
        (stored.format_version == FORMAT_VERSION && stored.capabilities == capabilities).then_some(stored.style)
    }

    pub fn write(&self, capabilities: String, style: Style) -> Result<(), String> {
        let bytes = serde_json::to_vec(&Stored { format_version: FORMAT_VERSION, capabilities, style });
        let draft = self.0.with_extension(format!("{:x}.new", fastrand::u64(..)));
        let written = files::replace(&self.0, &draft, &bytes.map_err(|error| error.to_string())?);
        written.map_err(|error| format!("cannot write {}: {error}", self.0.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::gnmi::proto::Encoding;

    #[test]
    fn a_style_of_format_1_opens_for_a_router_with_the_same_capabilities() {
        let state = tempfile::TempDir::new().unwrap();
        let (kept, fixture) =
            (KeptStyle::new(state.path(), "core/r1"), include_str!("../../../tests/fixtures/style-1.json"));
        files::make_folder(&state.path().join("styles")).unwrap();
        std::fs::write(state.path().join("styles/core%2Fr1.json"), fixture).unwrap();
        let style = kept.read("abc").unwrap();
        assert_eq!((style.encoding, style.spelling.native_origin.as_deref()), (Encoding::JsonIetf, Some("module")));
        assert_eq!(kept.read("other"), None);
        kept.write("abc".into(), style).unwrap();
        assert_eq!(std::fs::read_to_string(&kept.0).unwrap(), fixture.trim_end());
        std::fs::write(&kept.0, &fixture[..20]).unwrap();
        assert_eq!(kept.read("abc"), None);
    }
}
