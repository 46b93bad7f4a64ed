//! The source that reads instance data from a file, and reads it again when it changes.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, StreamExt};
use inotify::{Inotify, WatchMask};
use tracing::{debug, warn};

use super::{LocalReader, Protocol, Reader};
use crate::base::files::FileVersion;
use crate::base::offload::offload;
use crate::base::text::{self, Place};
use crate::device::Device;
use crate::document;
use crate::schema::Schema;
use crate::store::{self, Row};

/// Polling finds what inotify cannot: a changed symbolic link, a network file system, a folder that was replaced.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A change found by polling may be a write in progress, so the file must stay as it is for this long.
const SETTLING_TIME: Duration = Duration::from_millis(100);

pub(super) static PROTOCOL: Protocol = Protocol {
    name: "file",
    keys: &[&["path"]],
    read: |settings| {
        settings.entry.require(&["path"]);
        Some(Reader::Local(Arc::new(DataFile(settings.entry.path("path")?.into()))))
    },
    listener: None,
};

#[derive(PartialEq)]
struct DataFile(Arc<Path>);

impl LocalReader for DataFile {
    fn problems(&self, schema: &Schema) -> Vec<String> {
        match read(schema, &self.0) {
            Ok(contents) => contents.warning.into_iter().chain(contents.rejected).collect(),
            Err(reason) => vec![reason],
        }
    }

    fn run<'a>(&'a self, device: &'a Arc<Device>) -> BoxFuture<'a, ()> {
        Box::pin(run(device.clone(), self.0.clone()))
    }
}

/// The data of a file, and the problems that reading it found.
struct Contents {
    root: Row,
    rejected_count: usize,
    /// Messages about the first few of the rejected values.
    rejected: Vec<String>,
    warning: Option<String>,
}

/// Parses the file and binds its data to `schema`. Each error begins with the file's path.
fn read(schema: &Schema, path: &Path) -> Result<Contents, String> {
    let located = |message: &dyn std::fmt::Display| format!("{}: {message}", path.display());
    let limits = schema.limits();
    let decoded = text::read_input(path, limits).map_err(|error| located(&error))?;
    let elements = document::parse_instance_data(&decoded.text, limits).map_err(|error| located(&error))?;
    let (root, problems) = store::bind(schema, &elements);
    if root.size().weight > limits.device_values.get() {
        return Err(located(&format!("it has more than {}", limits.device_values)));
    }
    let describe =
        |(offset, message): &(usize, String)| located(&format!("{}: {message}", Place::new(&decoded.text, *offset)));
    let rejected: Vec<_> = problems.named.iter().map(describe).collect();
    match rejected.first() {
        // This is more likely the wrong file than a device that lost all its data.
        Some(first) if root == Row::default() => Err(format!("{first}; nothing in the file fits the device's modules")),
        _ => Ok(Contents {
            root,
            rejected_count: problems.count,
            rejected,
            warning: decoded.warning.map(|text| located(&text)),
        }),
    }
}

/// Loads the file now, and again after each change.
async fn run(device: Arc<Device>, path: Arc<Path>) {
    let mut finished_writes = finished_writes(&path).unwrap_or_else(|error| {
        debug!(device = %device.name, "only polling {}: {error}", path.display());
        stream::pending().boxed()
    });
    loop {
        let device = device.clone();
        let file = path.clone();
        let seen = file_version(&path).await;
        offload(move || load(&device, &file)).await;
        tokio::select! {
            Some(()) = finished_writes.next() => {}
            () = wait_for_settled_change(&path, seen) => {}
        }
    }
}

/// Publishes the file's data, or reports to the device why it cannot be read.
fn load(device: &Device, path: &Path) {
    match read(device.schema(), path) {
        Ok(contents) => {
            if let Some(warning) = &contents.warning {
                warn!(device = %device.name, "{warning}");
            }
            device.health.report_rejected(contents.rejected_count, &contents.rejected);
            device.publish(contents.root);
        }
        Err(reason) => device.report_failure(&reason),
    }
}

/// Returns a stream that yields when the file has been written or replaced. It watches the folder, since editors and
/// careful programs replace a file rather than write to it.
fn finished_writes(path: &Path) -> std::io::Result<BoxStream<'static, ()>> {
    let path = std::path::absolute(path)?;
    let inotify = Inotify::init()?;
    inotify.watches().add(path.parent().unwrap_or(&path), WatchMask::CLOSE_WRITE | WatchMask::MOVED_TO)?;
    let events = inotify.into_event_stream(vec![0; 4096])?.take_while(|event| std::future::ready(event.is_ok()));
    let is_ours = move |event: &inotify::EventOwned| event.name.as_deref() == path.file_name();
    // All writes that pile up during one read need only one more read.
    let batches =
        events.ready_chunks(4096).filter(move |batch| std::future::ready(batch.iter().flatten().any(&is_ours)));
    Ok(batches.map(drop).fuse().boxed())
}

/// Returns the current version of the file, or `None` if there is no such file.
async fn file_version(path: &Path) -> Option<FileVersion> {
    tokio::fs::metadata(path).await.ok().map(FileVersion::from)
}

/// Polls until the file differs from `seen` and has then stayed the same for [`SETTLING_TIME`].
async fn wait_for_settled_change(path: &Path, seen: Option<FileVersion>) {
    let mut last = seen;
    loop {
        tokio::time::sleep(if last == seen { POLL_INTERVAL } else { SETTLING_TIME }).await;
        if std::mem::replace(&mut last, file_version(path).await) == last && last != seen {
            return;
        }
    }
}
