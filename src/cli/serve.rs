//! `serve` and `check`: from a settings file to a running broker, and back to a clean stop.

use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::future::{OptionFuture, join_all};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tracing::{error, info, warn};

use super::{Failure, Outcome, print, remark, stop_request, warn_of};
use crate::broker::{Broker, Clock};
use crate::config::{self, DEFAULT_SETTINGS, Setup};
use crate::net::{Incoming, Listener};
use crate::time::Timestamp;
use crate::{export, server, text};

const MAX_SETTINGS_BYTES: u64 = 16 << 20;
/// How long subscriptions wait for slow sources at the start. After that their updates are marked as incomplete.
const START_TIMEOUT: Duration = Duration::from_secs(10);
/// How long receivers get to take their last notifications.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(super) struct Options {
    /// The settings file [default: the device "host", with gRPC on 127.0.0.1:57400 and HTTP on 127.0.0.1:8080]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(super) struct CheckOptions {
    /// The settings file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

pub(super) async fn run(options: Options) -> Outcome {
    let stop = stop_request(None)?;
    serve(load(options.config.as_deref(), |warning| warn!("{}", text::printable(warning)))?, stop).await
}

pub(super) fn check(options: &CheckOptions) -> Outcome {
    let setup = load(Some(&options.config), |warning| remark("warning", warning))?;
    for (source, device) in setup.sources.iter().zip(&setup.catalog.devices) {
        warn_of(source.problems(device).iter().map(|problem| format!("device {}: {problem}", device.name)));
    }
    let counts = [
        (setup.sources.len(), "device"),
        (setup.exporters.len(), "receiver"),
        (setup.subscriptions.len(), "subscription"),
    ];
    print(&format!(
        "{}: ok ({})\n",
        options.config.display(),
        counts.map(|(count, noun)| counted(count, noun)).join(", ")
    ))
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Without a path, the default settings.
fn load(path: Option<&Path>, warn: impl Fn(&str)) -> Outcome<Setup> {
    let Some(path) = path else { return load_text("the default settings", DEFAULT_SETTINGS, &default_folder(), warn) };
    let name = path.to_string_lossy();
    let settings = text::read(path, MAX_SETTINGS_BYTES).map_err(|error| Failure::Usage(format!("{name}: {error}")))?;
    settings.warning.iter().for_each(|warning| warn(&format!("{name}: {warning}")));
    load_text(&name, &settings.text, path.parent().unwrap_or(Path::new("")), warn)
}

pub(super) fn load_text(name: &str, settings: &str, folder: &Path, warn: impl Fn(&str)) -> Outcome<Setup> {
    let (setup, problems) = config::load(settings, folder, &|variable| std::env::var(variable).ok());
    for problem in &problems {
        let line = format!("{name}: {problem}");
        if problem.is_error { remark("error", &line) } else { warn(&line) }
    }
    let errors = problems.iter().filter(|problem| problem.is_error).count();
    setup.ok_or_else(|| Failure::Usage(format!("{name} has {}", counted(errors, "error"))))
}

/// Stands in for the folder of the settings file, so that changes of tags have a place.
fn default_folder() -> PathBuf {
    let states = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    states.or_else(|| Some(std::env::home_dir()?.join(".local/state"))).unwrap_or_default().join("tagpush")
}

/// Runs a broker until `stop`, and then tells its receivers.
pub(super) async fn serve(setup: Setup, stop: impl Future<Output = ()>) -> Outcome {
    let (grpc, http) = (bind(setup.grpc, "gRPC").await?, bind(setup.http, "HTTP").await?);
    let receivers: Vec<_> = setup.exporters.iter().map(|exporter| exporter.receiver.clone()).collect();
    let sources = setup
        .sources
        .into_iter()
        .zip(&setup.catalog.devices)
        .map(|(source, device)| tokio::spawn(source.run(device.clone())));
    let mut background: Vec<_> = sources.map(AbortOnDropHandle::new).collect();
    let broker = Broker::new(setup.catalog, setup.running, receivers.clone(), setup.users, Clock::new(Timestamp::now));
    background.push(AbortOnDropHandle::new(tokio::spawn(broker.clone().run_aggregates())));
    background.extend(http.map(|http| AbortOnDropHandle::new(tokio::spawn(server::http::serve(http, broker.clone())))));

    let mut stop = std::pin::pin!(stop);
    tokio::select! {
        _ = tokio::time::timeout(START_TIMEOUT, broker.devices_started()) => {}
        () = &mut stop => return Ok(()),
    }
    setup.subscriptions.into_iter().for_each(|subscription| broker.configure(subscription));
    let stopping = CancellationToken::new();
    let mut senders: Vec<_> = setup.exporters.into_iter().map(|exporter| tokio::spawn(exporter.run())).collect();
    senders.extend(grpc.map(|grpc| {
        let server = server::grpc::serve(grpc, broker.clone(), stopping.clone().cancelled_owned());
        tokio::spawn(async { server.await.unwrap_or_else(|reason| error!("the gRPC listener failed: {reason}")) })
    }));
    info!("ready");

    stop.await;
    info!("stopping");
    stopping.cancel();
    let finish = async {
        broker.stop().await;
        join_all(senders).await
    };
    if tokio::time::timeout(STOP_TIMEOUT, finish).await.is_err() {
        warn!("some peers did not finish within {STOP_TIMEOUT:?}");
    }
    receivers.iter().for_each(|receiver| export::report_undelivered(receiver));
    Ok(())
}

async fn bind(listener: Option<Listener>, protocol: &str) -> Outcome<Option<Incoming>> {
    let incoming = OptionFuture::from(listener.map(Listener::bind)).await.transpose().map_err(Failure::Runtime)?;
    Ok(incoming.inspect(|incoming| info!("listening for {protocol} on {}", incoming.address)))
}
