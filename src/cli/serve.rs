//! The `serve` and `check` commands.

use std::path::PathBuf;
use std::sync::Arc;

use tokio::signal::unix::SignalKind;

use super::{Failure, Outcome, catch, print, remark, stop_request, warn_of};
use crate::base::supervise::VitalTasks;
use crate::base::text::counted;
use crate::broker::Broker;
use crate::cluster::Pin;
use crate::config::{Models, Setup};
use crate::daemon::{self, Reloading, SettingsFile};
use crate::fleet::{DevicePreview, Strictness};
use crate::source::ModuleChanges;

#[derive(clap::Args)]
pub(super) struct Options {
    /// The settings file [default: the device "host", on 127.0.0.1 with gRPC at 57400, NETCONF at 8300 and HTTP at 8080]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Options {
    /// Returns whether the settings look like those of a large fleet: they are long, or have an inventory. It is asked
    /// before there are threads, and so before they can be loaded.
    pub fn has_large_fleet(&self) -> bool {
        const LONG_BYTES: u64 = 32 << 10;
        // A pipe can be read only once.
        let Some(path) = self.config.as_ref().filter(|path| path.is_file()) else { return false };
        let has_inventory = |text: &str| text.parse::<toml::Table>().is_ok_and(|all| all.contains_key("inventory"));
        crate::base::text::read(path, LONG_BYTES).map_or(true, |settings| has_inventory(&settings.text))
    }
}

#[derive(clap::Args)]
pub(super) struct CheckOptions {
    /// The settings file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

pub(super) async fn run(options: Options) -> Outcome {
    let stop = stop_request(None)?;
    let hangups = catch(SignalKind::hangup())?;
    let settings = SettingsFile::read(options.config)?;
    let new_modules = Arc::<ModuleChanges>::default();
    let models = Models::for_broker(new_modules.clone());
    let setup = settings.load(
        (&models, &Default::default()),
        Strictness::Refuse,
        &Arc::default(),
        daemon::log_warning,
        |line| remark("error", line),
    )?;
    Ok(daemon::serve(
        setup,
        Some(Reloading { settings, hangups: Some(hangups), new_modules }),
        &VitalTasks::default(),
        stop,
        drop,
    )
    .await?)
}

/// Loads settings for a command other than `serve`, and prints their problems.
pub(super) fn load_settings(settings: &SettingsFile) -> Outcome<Setup> {
    let (warn, fail) = (|line: &str| remark("warning", line), |line: &str| remark("error", line));
    let setup = settings.load(
        (&Models::for_command(), &Default::default()),
        Strictness::Refuse,
        &Arc::default(),
        warn,
        fail,
    )?;
    settings.keep_cached(&setup.models);
    Ok(setup)
}

pub(super) async fn check(options: &CheckOptions) -> Outcome {
    let setup = load_settings(&SettingsFile::read(Some(options.config.clone()))?)?;
    let devices = setup.sources.iter().zip(&setup.parts.fleet.devices);
    for (source, device) in devices.filter(|(_, device)| setup.pins[&device.name] != Pin::Elsewhere) {
        warn_of(source.problems(device).iter().map(|problem| format!("device {}: {problem}", device.name)));
    }
    let unread = setup.inventories.status().into_iter().filter(|own| own.last_read.is_none() && own.fault.is_none());
    warn_of(unread.map(|own| {
        format!(
            "inventory {}: {} is not fetched by check; its last list had {}",
            own.name,
            own.origin,
            counted(own.devices, "device")
        )
    }));
    let counts = [
        (setup.sources.len(), "device"),
        (setup.parts.receivers.len(), "receiver"),
        (setup.parts.subscriptions.len(), "subscription"),
    ];
    let (broker, warnings) = Broker::new(setup.parts).map_err(Failure::Usage)?;
    warn_of(warnings);
    let fleet = broker.fleet();
    let plans = broker.preview_configured(&Vec::from_iter(&fleet.devices)).await;
    warn_of(plans.iter().flat_map(DevicePreview::warnings));
    warn_of(broker.name_warnings().await);
    print(&format!(
        "{}: ok ({})\n",
        options.config.display(),
        counts.map(|(count, noun)| counted(count, noun)).join(", ")
    ))
}
