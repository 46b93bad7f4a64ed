//! The file in which `tagpush record` saves what a router sends. Each line is a JSON object, and the first has the
//! version of the format.

use std::path::Path;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Serialize};

use crate::base::limits::Limits;
use crate::base::text;
use crate::device::{MessageKind, Tapped};
use crate::platform::Platform;
use crate::store::Mode;

const FORMAT_VERSION: u32 = 1;
/// The most damaged lines that are named.
const MAX_FAULTS: usize = 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Header {
    format_version: u32,
    #[serde(default)]
    source: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Entry {
    /// The time since the recording began.
    pub milliseconds: u64,
    pub stream: u64,
    #[serde(flatten)]
    pub event: Event,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", rename_all_fields = "kebab-case")]
pub(crate) enum Event {
    /// A stream has begun. Without a period it is on change.
    Opened { platform: String, period_milliseconds: Option<u64>, paths: Vec<String> },
    Message {
        kind: MessageKind,
        #[serde(with = "in_base64")]
        base64: Vec<u8>,
    },
}

mod in_base64 {
    use super::{BASE64, Deserialize, Engine};

    pub fn serialize<S: serde::Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64.encode(bytes))
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        BASE64.decode(String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

fn line(value: &impl Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default() + "\n"
}

/// Returns the first line of a recording of a device with this `source`.
pub(crate) fn header_line(source: &str) -> String {
    line(&Header { format_version: FORMAT_VERSION, source: source.into() })
}

/// Returns the line for what a router of `platform` has sent at `time`.
pub(crate) fn entry_line(tapped: &Tapped<'_>, platform: &Platform, time: Duration) -> String {
    let (stream, event) = match *tapped {
        Tapped::Opened { stream, mode, paths } => {
            let period_milliseconds =
                if let Mode::Every(period) = mode { Some(period.as_millis() as u64) } else { None };
            (stream, Event::Opened { platform: platform.name.clone(), period_milliseconds, paths: paths.into() })
        }
        Tapped::Message { stream, kind, bytes } => (stream, Event::Message { kind, base64: bytes.into() }),
    };
    line(&Entry { milliseconds: time.as_millis() as u64, stream, event })
}

#[derive(Default)]
pub(crate) struct Recording {
    pub entries: Vec<Entry>,
    /// What is wrong with the first few lines that were left out.
    pub faults: Vec<String>,
}

pub(super) fn read(path: &Path, limits: &Limits) -> Result<Recording, String> {
    let placed = |fault: &dyn std::fmt::Display| format!("{}: {fault}", path.display());
    let text = text::read_input(path, limits).map_err(|error| placed(&error))?.text;
    let recording = parse(&text).map_err(|fault| placed(&fault))?;
    Ok(Recording { faults: recording.faults.iter().map(|fault| placed(fault)).collect(), ..recording })
}

/// Parses a recording. A damaged line costs only itself.
pub(crate) fn parse(text: &str) -> Result<Recording, String> {
    let line_end = if text.contains('\n') { '\n' } else { '\r' };
    let mut lines = (1..).zip(text.split(line_end)).filter(|(_, line)| !line.trim().is_empty());
    match lines.next().and_then(|(_, line)| serde_json::from_str(line).ok()) {
        Some(Header { format_version: FORMAT_VERSION, .. }) => {}
        Some(Header { format_version, .. }) => {
            return Err(format!("it has format version {format_version}, and this tagpush reads {FORMAT_VERSION}"));
        }
        None => return Err("line 1: this is no file of tagpush record".into()),
    }
    let mut recording = Recording::default();
    for (number, line) in lines {
        match serde_json::from_str(line) {
            Ok(entry) => recording.entries.push(entry),
            Err(error) if recording.faults.len() < MAX_FAULTS => {
                let cause =
                    if error.is_eof() { "it breaks off".into() } else { error.to_string().replace("line 1 ", "") };
                recording.faults.push(format!("line {number} is left out: {cause}"));
            }
            Err(_) => {}
        }
    }
    Ok(recording)
}
