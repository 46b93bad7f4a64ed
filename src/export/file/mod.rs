//! Writes JSON lines to a file, or to standard output.

mod rotating;

use std::io::{self, Write};
use std::sync::Arc;

use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

use self::rotating::{RotatingFile, Rotation};
use super::batching::{Answer, BatchClient, Batched};
use super::records::{FORMAT, TelemetryMessage, refuse_series_settings};
use super::series::{self, GNMIC_KEYS, SeriesFormat};
use super::settings::{Key, SPOOL, SettingError, Settings};
use super::{Kind, Protocol, Support};
use crate::base::offload::offload;
use crate::broker::Export;
use crate::encode::events::Framing;
use crate::receiver::{Message, Receiver, YangPush};

const ROTATION_KEYS: &[Key] = &[
    ("max-file-bytes", Kind::Bytes),
    ("max-files", Kind::Number(1, 1000)),
    ("compression", Kind::OneOf(&["none", "gzip"])),
];

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "file",
    places: &[("path", Kind::Path)],
    keys: &[&[FORMAT, SPOOL], ROTATION_KEYS, series::KEYS, GNMIC_KEYS],
    supports: Support::DatastoreOnly,
    build,
};

fn build(settings: &Settings<'_>) -> Result<Export, SettingError> {
    if settings.tls()?.is_some_and(|tls| tls != Default::default()) {
        return Err(SettingError::new("tls", "a file has no TLS"));
    }
    let writer = Batched::new(Writer(Mutex::new(destination(settings)?).into()));
    match settings.choice("format", &["event", "telemetry-message"])? {
        "event" => Ok(settings.export(SeriesFormat::new(settings, Framing::Lines)?, writer)),
        variant => {
            refuse_series_settings(settings)?;
            let envelope = TelemetryMessage { limit: Arc::new(usize::MAX.into()), transport: "by-receiver" };
            Ok(settings.export_variant(variant, Arc::new(YangPush(envelope)), writer))
        }
    }
}

fn destination(settings: &Settings<'_>) -> Result<Destination, SettingError> {
    if settings.text("path") == Some("-") && settings.is_of_settings_file() {
        return match ROTATION_KEYS.iter().find(|(key, _)| settings.text(key).is_some()) {
            Some((key, _)) => Err(SettingError::new(key, format!("{key} does not go with standard output"))),
            None => Ok(Destination::StandardOutput),
        };
    }
    let path = settings.confined_path("path", "output")?.unwrap_or_default();
    if path.is_dir() {
        return Err(SettingError::new("path", format!("path: {} is a folder", path.display())));
    }
    let rotation = Rotation {
        max_bytes: settings.number("max-file-bytes").unwrap_or(100 << 20) as u64,
        max_files: settings.number("max-files").unwrap_or(10),
        has_gzip: settings.choice("compression", &["none", "gzip"])? == "gzip",
    };
    Ok(Destination::File(RotatingFile::new(path, rotation)))
}

enum Destination {
    StandardOutput,
    File(RotatingFile),
}

impl Destination {
    fn append(&mut self, lines: &[u8]) -> Result<(), String> {
        let outcome = match self {
            Self::File(file) => file.append(lines),
            Self::StandardOutput => {
                let mut output = io::stdout().lock();
                output.write_all(lines).and_then(|()| output.flush())
            }
        };
        outcome.map_err(|error| format!("cannot write: {error}"))
    }
}

/// A write can block for ever, so it keeps the lock even when its task has given up on it.
struct Writer(Arc<Mutex<Destination>>);

impl Writer {
    async fn append(&self, lines: Vec<u8>) -> Result<(), String> {
        let mut destination = self.0.clone().lock_owned().await;
        offload(move || destination.append(&lines)).await
    }
}

impl BatchClient for Writer {
    type Connection = ();

    const MAX_BATCH_BYTES: usize = 1 << 20;

    async fn connect(&self, _: &Arc<Receiver>) -> Result<((), CancellationToken), String> {
        self.append(Vec::new()).await.map(|()| ((), CancellationToken::new()))
    }

    async fn send(&self, (): &mut (), batch: &[Message]) -> Result<Answer, String> {
        let mut lines = Vec::with_capacity(batch.iter().map(|message| message.payload.len() + 1).sum());
        for message in batch {
            message.payload.pieces().iter().for_each(|piece| lines.extend_from_slice(piece));
            lines.extend((lines.last() != Some(&b'\n')).then_some(b'\n'));
        }
        Ok(self.append(lines).await.map_or_else(|reason| Answer::Later(reason, None), |()| Answer::Accepted))
    }
}
