//! The `record` command: asks one router what the settings ask of it, and saves what it sends.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::serve::load_settings;
use super::{Failure, Outcome, print, stop_request, warn_of};
use crate::access::Rights;
use crate::base::metrics::Metrics;
use crate::base::text::{counted, quoted};
use crate::base::time::Centiseconds;
use crate::broker::Broker;
use crate::config::{Service, Setup};
use crate::daemon::SettingsFile;
use crate::device::{DemandGuard, Router, Tapped};
use crate::net::Listener;
use crate::source::{ModuleChanges, Senders, Source, recording};

#[derive(clap::Args)]
pub(super) struct Options {
    /// The settings file, whose subscriptions or pinned paths say what the router is asked
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    #[arg(long, value_name = "NAME")]
    device: String,
    /// How long to record
    #[arg(long = "for", default_value = "60s", value_name = "DURATION")]
    duration: Centiseconds,
    /// The file to write. It holds the router's data, and no credentials
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
}

/// The recording so far.
#[derive(Default)]
struct Output {
    /// The file, once there is something to write.
    file: Option<File>,
    start: Option<Instant>,
    /// The lines that wait for the first message, so that a failed attempt leaves an older file alone.
    pending: String,
    bytes: usize,
    messages: usize,
    failure: Option<String>,
}

impl Output {
    fn add(&mut self, path: &Path, router: &Router, tapped: &Tapped<'_>) -> Result<(), String> {
        let is_message = matches!(tapped, Tapped::Message { .. });
        let time = if is_message { Some(*self.start.get_or_insert_with(Instant::now)) } else { self.start };
        self.pending += &recording::entry_line(
            tapped,
            router.device.platform(),
            time.map(|start| start.elapsed()).unwrap_or_default(),
        );
        let limit = &router.device.limits().file_bytes;
        if self.bytes + self.pending.len() > limit.get() {
            return Err(format!("the recording has ended early, at {limit}"));
        }
        if is_message {
            let failed = |error| format!("{}: {error}", path.display());
            let file = match &mut self.file {
                Some(file) => file,
                None => self.file.insert(File::create(path).map_err(failed)?),
            };
            file.write_all(self.pending.as_bytes()).map_err(failed)?;
            self.bytes += std::mem::take(&mut self.pending).len();
            self.messages += 1;
        }
        Ok(())
    }
}

pub(super) async fn run(options: Options) -> Outcome {
    const MAX_LOADS: usize = 3;
    let settings = SettingsFile::read(Some(options.config.clone()))?;
    // A router that has other modules than were known for it is recorded with those.
    for _ in 0..MAX_LOADS {
        if let Some(summary) = record(&options, load_settings(&settings)?).await? {
            return print(&summary);
        }
    }
    Err(Failure::Runtime("the device lists other modules each time".into()))
}

/// Records for the time given, and returns a summary. Returns `None` if the settings must first be loaded again.
async fn record(options: &Options, Setup { listeners, parts, sources, .. }: Setup) -> Outcome<Option<String>> {
    let device = parts.fleet.device_named(Some(&options.device), &Rights::unlimited())?.clone();
    let position = parts.fleet.devices.iter().position(|other| Arc::ptr_eq(other, &device));
    let source = position.and_then(|position| sources.get(position)).filter(|source| source.is_router());
    let Some((source, router)) = source.zip(device.as_router()) else {
        return Err(Failure::Usage(format!("the device {} is no router", quoted(&options.device))));
    };
    let (broker, warnings) = Broker::new(parts).map_err(Failure::Usage)?;
    warn_of(warnings);
    let demands = broker.configured_wants().await.remove(&device.name).unwrap_or_default().demands;
    let previewer = device.previewer().filter(|_| !device.awaits_modules());
    if previewer.is_some_and(|previewer| previewer.preview(&device, &demands, &[]).requests.is_empty()) {
        let hint = "give it paths, or add a [[subscription]] for it";
        return Err(Failure::Usage(format!("the settings ask nothing of {}; {hint}", quoted(&options.device))));
    }
    let _guards: Vec<_> =
        demands.into_iter().map(|demand| DemandGuard::new(&device, demand.nodes, demand.mode)).collect();

    let output =
        Arc::new(Mutex::new(Output { pending: recording::header_line(device.source_name), ..Output::default() }));
    let (stop, new_modules) = (CancellationToken::new(), Arc::<ModuleChanges>::default());
    let (own, path, tapped_router, failed) = (output.clone(), options.output.clone(), router.clone(), stop.clone());
    router.set_tap(Box::new(move |tapped| {
        let mut output = own.lock();
        if !failed.is_cancelled()
            && let Err(failure) = output.add(&path, &tapped_router, &tapped)
        {
            output.failure = Some(failure);
            failed.cancel();
        }
    }));
    let _stop = stop.clone().drop_guard();
    listen(source, &router, &listeners, &stop).await?;
    tokio::select! {
        () = source.run(&device, &new_modules) => {}
        () = new_modules.announced() => return Ok(None),
        () = stop_request(Some(options.duration.duration()))? => {}
        () = stop.cancelled() => {}
    }
    stop.cancel();
    match &*output.lock() {
        Output { failure: Some(failure), .. } => Err(Failure::Runtime(failure.clone())),
        Output { messages: 0, .. } => {
            let cause = device.status().last_error.map(|fault| format!(": {}", fault.message)).unwrap_or_default();
            Err(Failure::Runtime(format!("{} has sent nothing{cause}", quoted(&options.device))))
        }
        Output { messages, .. } => {
            Ok(Some(format!("{}: {}\n", options.output.display(), counted(*messages, "message"))))
        }
    }
}

/// Opens the listener that the router connects to, if it does, for that router alone.
async fn listen(
    source: &Source,
    router: &Router,
    listeners: &[(Service, Listener)],
    stop: &CancellationToken,
) -> Outcome {
    let Some((sender, own)) = source.sender().zip(source.protocol.listener.as_ref()) else { return Ok(()) };
    let listener = listeners.iter().find(|(service, _)| *service == Service::Source(source.protocol));
    let (_, listener) = listener.ok_or_else(|| Failure::Usage(format!("[listen] lacks {}", source.protocol.name)))?;
    let senders = Senders::new(router.device.schema().limits().clone(), Metrics::new());
    senders.replace([(sender.clone(), router.clone())].into_iter());
    let (_, server) = own.server.bind(listener, senders, stop.clone()).await.map_err(Failure::Runtime)?;
    tokio::spawn(server);
    Ok(())
}
