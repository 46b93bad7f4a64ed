//! `serve` and `check`: from a settings file to a running broker, and back to a clean stop.

use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::future::{OptionFuture, join_all};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tracing::{error, info, warn};

use super::{Failure, Outcome, print, remark, stop_request, warn_of};
use crate::broker::Broker;
use crate::config::{self, DEFAULT_SETTINGS, Listeners, Setup};
use crate::net::{Incoming, Listener};
use crate::{server, text};

const MAX_SETTINGS_BYTES: u64 = 16 << 20;
/// How long subscriptions wait for slow sources at the start. After that their updates are marked as incomplete.
const START_TIMEOUT: Duration = Duration::from_secs(10);
/// How long receivers get to take their last notifications.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(super) struct Options {
    /// The settings file [default: the device "host", on 127.0.0.1 with gRPC at 57400, NETCONF at 8300 and HTTP at 8080]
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
    for (source, device) in &setup.sources {
        warn_of(source.problems(device).iter().map(|problem| format!("device {}: {problem}", device.name)));
    }
    let counts = [
        (setup.sources.len(), "device"),
        (setup.parts.receivers.len(), "receiver"),
        (setup.parts.subscriptions.len(), "subscription"),
    ];
    warn_of(Broker::new(setup.parts).map_err(Failure::Usage)?.1);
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
    let (broker, warnings) = Broker::new(setup.parts).map_err(Failure::Usage)?;
    warnings.iter().for_each(|warning| warn!("{}", text::printable(warning)));
    let Listeners { grpc, http, netconf } = setup.listeners;
    let (netconf, host_key) = netconf.unzip();
    let host_key = host_key
        .map(|key| key.read_or_make(broker.users.anyone(None).is_some()))
        .transpose()
        .map_err(Failure::Runtime)?;
    let (grpc, http, netconf) = (bind(grpc, "gRPC").await?, bind(http, "HTTP").await?, bind(netconf, "NETCONF").await?);
    let sources = setup.sources.into_iter().map(|(source, device)| tokio::spawn(source.run(device)));
    let _background: Vec<_> =
        sources.chain([tokio::spawn(broker.clone().keep_up())]).map(AbortOnDropHandle::new).collect();
    // HTTP says how the start and the stop are going.
    let (stopping, stopped) = (CancellationToken::new(), CancellationToken::new());
    let mut servers = Vec::from_iter(
        http.map(|http| tokio::spawn(server::http::serve(http, broker.clone(), stopped.clone().cancelled_owned()))),
    );

    let mut stop = std::pin::pin!(stop);
    tokio::select! {
        _ = tokio::time::timeout(START_TIMEOUT, broker.devices_started()) => {}
        () = &mut stop => return Ok(()),
    }
    broker.start().await;
    servers.extend(
        netconf
            .zip(host_key)
            .map(|(netconf, key)| tokio::spawn(server::netconf::serve(netconf, key, broker.clone(), stopping.clone()))),
    );
    servers.extend(grpc.map(|grpc| {
        let server = server::grpc::serve(grpc, broker.clone(), stopping.clone());
        tokio::spawn(async { server.await.unwrap_or_else(|reason| error!("the gRPC listener failed: {reason}")) })
    }));
    info!("ready");

    stop.await;
    info!("stopping");
    stopping.cancel();
    let finish = async {
        broker.stop().await;
        stopped.cancel();
        join_all(servers).await
    };
    if tokio::time::timeout(STOP_TIMEOUT, finish).await.is_err() {
        warn!("some peers did not finish within {STOP_TIMEOUT:?}");
    }
    broker.receivers().iter().for_each(|receiver| receiver.give_up());
    Ok(())
}

async fn bind(listener: Option<Listener>, protocol: &str) -> Outcome<Option<Incoming>> {
    let incoming = OptionFuture::from(listener.map(Listener::bind)).await.transpose().map_err(Failure::Runtime)?;
    Ok(incoming.inspect(|incoming| info!("listening for {protocol} on {}", incoming.address)))
}
