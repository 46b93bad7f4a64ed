//! `serve` and `check`: from a settings file to a running broker, through its reloads, and back to a clean stop.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::{FutureExt, OptionFuture};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;
use tracing::{error, info, warn};

use super::listeners::Listeners;
use super::{Failure, Outcome, print, remark, stop_request, warn_of};
use crate::base::limits;
use crate::base::text::{self, printable};
use crate::broker::{Broker, Device, offload};
use crate::cluster::{Member, Pin, Pins};
use crate::config::{self, DEFAULT_SETTINGS, Models, Service, Setup};
use crate::source::{Protocol, Source};

const MAX_SETTINGS_BYTES: u64 = 16 << 20;
/// How long subscriptions wait for slow sources at the start. After that their updates are marked as incomplete.
const START_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a member waits for etcd at the start, if it can do without.
const JOIN_TIMEOUT: Duration = Duration::from_secs(3);
/// Devices that give their modules at about the same time make one reload.
const GATHERING: Duration = Duration::from_millis(100);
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
    let hangups =
        signal(SignalKind::hangup()).map_err(|error| Failure::Runtime(format!("cannot catch signals: {error}")))?;
    let settings = Settings::read(options.config)?;
    let setup = settings.load(&Models::default(), log_warning, |line| remark("error", line))?;
    serve(setup, Some((settings, hangups)), stop).await
}

fn log_warning(warning: &str) {
    warn!("{}", printable(warning));
}

pub(super) fn check(options: &CheckOptions) -> Outcome {
    let settings = Settings::read(Some(options.config.clone()))?;
    let setup = settings.load(&Models::default(), |line| remark("warning", line), |line| remark("error", line))?;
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

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[derive(Clone)]
pub(super) struct Settings {
    /// None for those that are built in.
    path: Option<PathBuf>,
    name: String,
    text: String,
    folder: PathBuf,
    warning: Option<String>,
}

impl Settings {
    pub fn built_in(name: &str, text: &str, folder: PathBuf) -> Self {
        Self { path: None, name: name.into(), text: text.into(), folder, warning: None }
    }

    /// Without a path, the default settings.
    fn read(path: Option<PathBuf>) -> Outcome<Self> {
        let Some(path) = path else {
            return Ok(Self::built_in("the default settings", DEFAULT_SETTINGS, default_folder()));
        };
        let name = path.to_string_lossy().into_owned();
        let file = text::read(&path, MAX_SETTINGS_BYTES).map_err(|error| Failure::Usage(format!("{name}: {error}")))?;
        Ok(Self {
            folder: path.parent().map(Into::into).unwrap_or_default(),
            path: Some(path),
            name,
            text: file.text,
            warning: file.warning,
        })
    }

    pub fn load(&self, before: &Models, warn: impl Fn(&str), fail: impl Fn(&str)) -> Outcome<Setup> {
        let name = &self.name;
        self.warning.iter().for_each(|warning| warn(&format!("{name}: {warning}")));
        let (setup, problems) =
            config::load(&self.text, &self.folder, &|variable| std::env::var(variable).ok(), before);
        for problem in &problems {
            let line = format!("{name}: {problem}");
            if problem.is_error { fail(&line) } else { warn(&line) }
        }
        let errors = problems.iter().filter(|problem| problem.is_error).count();
        setup.ok_or_else(|| Failure::Usage(format!("{name} has {}", counted(errors, "error"))))
    }
}

/// Stands in for the folder of the settings file, so that changes of tags have a place.
fn default_folder() -> PathBuf {
    let states = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    states.or_else(|| Some(std::env::home_dir()?.join(".local/state"))).unwrap_or_default().join("tagpush")
}

/// A broker, and all that runs around it.
struct Daemon {
    broker: Arc<Broker>,
    listeners: Listeners,
    member: Option<Arc<Member>>,
    readers: Vec<Reader>,
    models: Arc<Models>,
    new_modules: Arc<Notify>,
}

/// The task that gives one device its data.
struct Reader {
    device: Arc<Device>,
    /// None for an aggregate.
    source: Option<Source>,
    pin: Pin,
    _task: AbortOnDropHandle<()>,
}

/// Runs a broker until `stop`, and then tells its receivers. With the settings that it was made from, it reloads.
pub(super) async fn serve(
    setup: Setup,
    reloading: Option<(Settings, tokio::signal::unix::Signal)>,
    stop: impl Future<Output = ()>,
) -> Outcome {
    let has_users = !setup.parts.users.is_empty();
    let (broker, warnings) = Broker::new(setup.parts).map_err(Failure::Usage)?;
    warnings.iter().for_each(|warning| log_warning(warning));
    let (listeners, models) = (Listeners::new(&broker), setup.models.into());
    let member = setup.cluster.map(Member::new).transpose().map_err(Failure::Usage)?;
    let (readers, new_modules) = Default::default();
    let mut daemon = Daemon { broker: broker.clone(), listeners, member: member.clone(), readers, models, new_modules };
    let opened = daemon.listeners.open(&setup.listeners, has_users).await.map_err(Failure::Runtime)?;
    daemon.listeners.keep(&setup.listeners, opened);
    let mut stop = std::pin::pin!(stop);
    let _membership = tokio::select! {
        tasks = OptionFuture::from(member.as_ref().map(|member| join(member, &broker))) => tasks.transpose()?,
        () = &mut stop => return Ok(()),
    };
    daemon.run_sources(setup.sources, &setup.pins);
    let _upkeep = AbortOnDropHandle::new(tokio::spawn(broker.clone().keep_up()));
    // HTTP says how the start and the stop are going.
    daemon.listeners.start(|service| *service == Service::Http);

    tokio::select! {
        _ = tokio::time::timeout(START_TIMEOUT, broker.devices_started()) => {}
        () = &mut stop => return Ok(()),
    }
    broker.start().await;
    member.iter().for_each(|member| member.offer(setup.pins.clone()));
    daemon.listeners.start(|_| true);
    info!("ready");

    tokio::select! {
        () = daemon.keep_reloading(reloading) => {}
        () = stop => {}
    }
    info!("stopping");
    OptionFuture::from(member.as_ref().map(|member| member.leave())).await;
    daemon.listeners.close(|service| matches!(service, Service::Grpc | Service::Netconf(_)));
    let finish = async {
        broker.stop().await;
        daemon.listeners.close(|_| true);
        daemon.listeners.servers.close();
        daemon.listeners.servers.wait().await;
    };
    if tokio::time::timeout(STOP_TIMEOUT, finish).await.is_err() {
        warn!("some peers did not finish within {STOP_TIMEOUT:?}");
    }
    broker.receivers().iter().for_each(|receiver| receiver.give_up());
    OptionFuture::from(member.as_ref().map(|member| member.finish())).await;
    Ok(())
}

/// Returns the member's tasks, once the broker knows the cluster's access rules.
async fn join(member: &Arc<Member>, broker: &Arc<Broker>) -> Outcome<JoinSet<()>> {
    let remembers_cluster = broker.remembers_cluster().await;
    let tasks = member.start(broker).await.map_err(Failure::Runtime)?;
    if tokio::time::timeout(JOIN_TIMEOUT, member.configured()).await.is_ok() {
        return Ok(tasks);
    }
    if remembers_cluster {
        warn!("starting with the cluster's configuration as it last was");
    } else {
        warn!("waiting for the cluster's configuration; nothing is served without its access rules");
        member.configured().await;
    }
    Ok(tasks)
}

impl Daemon {
    /// `sources` are of the broker's first devices. Those that run already go on.
    fn run_sources(&mut self, sources: Vec<Source>, pins: &Pins) {
        let old = std::mem::take(&mut self.readers);
        let mut old: HashMap<_, _> = old.into_iter().map(|reader| (Arc::as_ptr(&reader.device), reader)).collect();
        let mut sources = sources.into_iter();
        for device in &self.broker.fleet().devices {
            let (source, pin) = (sources.next(), pins[&device.name]);
            let running = old.remove(&Arc::as_ptr(device)).filter(|own| own.source == source && own.pin == pin);
            self.readers.push(running.unwrap_or_else(|| self.start_reader(device.clone(), source, pin)));
        }
        for (senders, is_udp) in [(&self.listeners.udp_notif, true), (&self.listeners.dial_out, false)] {
            let own = self.readers.iter().filter(|reader| reader.pin == Pin::Here);
            senders.replace(own.filter_map(|reader| match (reader.source.as_ref()?.protocol()?, is_udp) {
                (Protocol::UdpNotif(sender), true) | (Protocol::DialOut(sender), false) => {
                    Some((sender.clone(), reader.device.clone()))
                }
                _ => None,
            }));
        }
    }

    fn start_reader(&self, device: Arc<Device>, source: Option<Source>, pin: Pin) -> Reader {
        let (own, new_modules) = (device.clone(), self.new_modules.clone());
        let task = match self.member.clone().filter(|_| pin != Pin::Here) {
            Some(member) => tokio::spawn(member.run_device(source.clone(), own, new_modules)),
            None => {
                tokio::spawn(OptionFuture::from(source.clone().map(|source| source.run(own, new_modules))).map(drop))
            }
        };
        Reader { device, source, pin, _task: AbortOnDropHandle::new(task) }
    }

    /// Never returns.
    async fn keep_reloading(&mut self, reloading: Option<(Settings, tokio::signal::unix::Signal)>) {
        let Some((mut in_force, mut hangups)) = reloading else { return std::future::pending().await };
        loop {
            let settings = tokio::select! {
                _ = hangups.recv() => Settings::read(in_force.path.clone()),
                // The file may be half edited, and nobody has asked for that to be read.
                () = self.new_modules.notified() => {
                    tokio::time::sleep(GATHERING).await;
                    Ok(in_force.clone())
                }
            };
            let restore_limits = limits::saved();
            match async { self.reload(settings?).await }.await {
                Ok(settings) => {
                    in_force = settings;
                    info!("reloaded");
                }
                Err(Failure::Usage(reason) | Failure::Runtime(reason)) => {
                    restore_limits();
                    error!("{}; the settings in force are kept", printable(&reason))
                }
                Err(Failure::OutputClosed) => {}
            }
        }
    }

    async fn reload(&mut self, settings: Settings) -> Outcome<Settings> {
        let (own, before) = (settings.clone(), self.models.clone());
        let setup = offload(move || own.load(&before, log_warning, |line| error!("{}", printable(line)))).await?;
        if setup.cluster.as_ref() != self.member.as_ref().map(|member| &member.settings) {
            return Err(Failure::Usage("a change to [cluster] takes a restart".into()));
        }
        self.broker.check_state_folder(&setup.parts).await.map_err(Failure::Usage)?;
        let opened =
            self.listeners.open(&setup.listeners, !setup.parts.users.is_empty()).await.map_err(Failure::Runtime)?;
        self.broker.reload(setup.parts).await.map_err(Failure::Usage)?;
        self.models = setup.models.into();
        self.listeners.keep(&setup.listeners, opened);
        self.run_sources(setup.sources, &setup.pins);
        self.member.iter().for_each(|member| member.offer(setup.pins.clone()));
        self.listeners.start(|_| true);
        Ok(settings)
    }
}
