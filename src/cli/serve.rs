//! The `serve` and `check` commands.

use std::path::PathBuf;
use std::sync::Arc;

use tokio::signal::unix::{SignalKind, signal};

use super::{Failure, Outcome, print, remark, stop_request, warn_of};
use crate::base::supervise::VitalTasks;
use crate::base::text::counted;
use crate::broker::Broker;
use crate::cluster::Pin;
use crate::config::Models;
use crate::daemon::{self, Reloading, SettingsFile};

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
    let hangups =
        signal(SignalKind::hangup()).map_err(|error| Failure::Runtime(format!("cannot catch signals: {error}")))?;
    let settings = SettingsFile::read(options.config)?;
    let setup =
        settings.load(&Models::default(), &Arc::default(), daemon::log_warning, |line| remark("error", line))?;
    Ok(daemon::serve(setup, Some(Reloading { settings, hangups }), &VitalTasks::default(), stop).await?)
}

pub(super) fn check(options: &CheckOptions) -> Outcome {
    let settings = SettingsFile::read(Some(options.config.clone()))?;
    let setup = settings.load(
        &Models::default(),
        &Arc::default(),
        |line| remark("warning", line),
        |line| remark("error", line),
    )?;
    let devices = setup.sources.iter().zip(&setup.parts.fleet.devices);
    for (source, device) in devices.filter(|(_, device)| setup.pins[&device.name] != Pin::Elsewhere) {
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
