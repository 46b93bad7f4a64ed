//! Wires a broker to its sources, listeners and cluster, runs it through its reloads, and stops it.

mod inventories;
mod listeners;
mod readers;
mod settings_file;

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use futures_util::StreamExt;
use futures_util::future::{FutureExt, OptionFuture};
use tokio::signal::unix::Signal;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;
use tracing::{error, info, warn};

use self::listeners::Listeners;
use self::readers::Readers;
pub(crate) use self::settings_file::SettingsFile;
use crate::base::file_watch::FileVersions;
use crate::base::heap::trim_heap;
use crate::base::offload::offload;
use crate::base::supervise::VitalTasks;
use crate::base::text::printable;
use crate::broker::Broker;
use crate::cluster::{Member, Pins};
use crate::config::{Inventories, Models, Service, Setup};
use crate::fleet::Strictness;
use crate::net::{Priority, check_open_files};
use crate::source::{ModuleChanges, Source};

/// How long subscriptions wait for slow sources at the start. After that their updates are marked as incomplete.
const START_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a member waits for etcd at the start, if it can do without.
const JOIN_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a reload for new modules waits, so that devices which give theirs at about the same time share it.
const GATHERING: Duration = Duration::from_millis(100);
/// The pause before such a reload is tried again. It doubles up to [`LONGEST_RETRY`].
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_mins(5);
/// How long receivers get to take their last notifications.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
pub(crate) enum DaemonError {
    /// The settings or the stored state are wrong.
    #[error("{0}")]
    Settings(String),
    /// The broker cannot do its work, as when a port is taken or a vital task has failed.
    #[error("{0}")]
    Runtime(String),
}

/// What a broker needs to read its settings again.
pub(crate) struct Reloading {
    /// The settings in force.
    pub settings: SettingsFile,
    pub hangups: Option<Signal>,
    /// Told when a router has other modules than its model, or a large model has been compiled.
    pub new_modules: Arc<ModuleChanges>,
}

pub(crate) fn log_warning(warning: &str) {
    warn!("{}", printable(warning));
}

/// A broker, and all that runs around it.
struct Daemon {
    broker: Arc<Broker>,
    listeners: Listeners,
    member: Option<Arc<Member>>,
    readers: Readers,
    models: Arc<Models>,
    inventories: Inventories,
    /// The inventories whose list has been stored since the last reload.
    kept: HashSet<Arc<str>>,
    secret_files: FileVersions,
}

/// Runs a broker until `stop` or until one of the `vital` tasks fails, and then tells its receivers that it ends.
/// `on_ready` gets the broker once that has started.
pub(crate) async fn serve(
    setup: Setup,
    reloading: Option<Reloading>,
    vital: &VitalTasks,
    stop: impl Future<Output = ()>,
    on_ready: impl FnOnce(Arc<Broker>),
) -> Result<(), DaemonError> {
    let has_users = !setup.parts.users.is_empty();
    setup.models.clean_up(&[]);
    let (broker, warnings) = Broker::new(setup.parts).map_err(DaemonError::Settings)?;
    for warning in &warnings {
        log_warning(warning);
    }
    let member = setup.cluster.map(Member::new).transpose().map_err(DaemonError::Settings)?;
    let new_modules = reloading.as_ref().map_or_else(Arc::default, |reloading| reloading.new_modules.clone());
    let mut daemon = Daemon {
        broker: broker.clone(),
        listeners: Listeners::new(&broker, vital),
        member: member.clone(),
        readers: Readers::new(member.clone(), new_modules),
        models: setup.models.into(),
        inventories: setup.inventories,
        kept: HashSet::default(),
        secret_files: setup.secret_files,
    };
    broker.set_inventories(daemon.inventories.status());
    let opened = daemon.listeners.open(&setup.listeners, has_users).await.map_err(DaemonError::Runtime)?;
    daemon.listeners.keep(&setup.listeners, opened);
    let mut end = std::pin::pin!(async {
        tokio::select! {
            () = stop => Ok(()),
            failure = vital.failure() => Err(DaemonError::Runtime(failure)),
        }
    });
    let _membership = tokio::select! {
        tasks = OptionFuture::from(member.as_ref().map(|member| join(member, &broker, vital))) => tasks.transpose()?,
        outcome = &mut end => return outcome,
    };
    daemon.run_sources(setup.sources, &setup.pins);
    let upkeep = vital.watch("the broker's upkeep", broker.clone().keep_up().map(Ok));
    let _upkeep = AbortOnDropHandle::new(tokio::spawn(upkeep));
    // HTTP starts first and stops last, since its probes say how the start and the stop are going.
    daemon.listeners.start(|service| *service == Service::Http);

    tokio::select! {
        _ = tokio::time::timeout(START_TIMEOUT, broker.devices_started()) => {}
        outcome = &mut end => return outcome,
    }
    broker.start().await;
    if let Some(member) = &member {
        member.offer(setup.pins.clone());
    }
    daemon.listeners.start(|_| true);
    info!("ready");
    on_ready(broker.clone());

    let outcome = tokio::select! {
        never = daemon.keep_reloading(reloading) => never,
        outcome = end => outcome,
    };
    daemon.stop().await;
    outcome
}

/// Joins the cluster. Returns the member's tasks, once the broker knows the cluster's access rules.
async fn join(member: &Arc<Member>, broker: &Arc<Broker>, vital: &VitalTasks) -> Result<JoinSet<()>, DaemonError> {
    let remembers_cluster = broker.remembers_cluster().await;
    let tasks = member.start(broker, vital).await.map_err(DaemonError::Runtime)?;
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
    fn run_sources(&mut self, sources: Vec<Source>, pins: &Pins) {
        let routers = self.broker.fleet().devices.iter().filter(|device| device.is_router()).count();
        if let Err(reason) = check_open_files(routers as u64, Priority::Data) {
            warn!("for {routers} routers, {reason}");
        }
        self.readers.replace(&self.broker.fleet().devices, sources, pins);
        self.replace_senders();
    }

    fn replace_senders(&self) {
        for (protocol, senders) in self.listeners.senders() {
            senders.replace(self.readers.senders_of(protocol));
        }
    }

    /// Tells the cluster which devices there are now.
    fn offer_devices(&self) {
        if let Some(member) = &self.member {
            member.offer(self.readers.pins());
        }
    }

    async fn keep_reloading(&mut self, reloading: Option<Reloading>) -> ! {
        let Some(Reloading { settings: mut in_force, mut hangups, new_modules }) = reloading else {
            match std::future::pending::<std::convert::Infallible>().await {}
        };
        let limits = self.broker.limits.clone();
        // The pause before new modules are tried again, if their reload has failed.
        let mut retry = None::<Duration>;
        let mut readings = inventories::readings(&self.inventories);
        loop {
            // Only a signal has the file read again: it may be half edited. Nor may a filter that does not fit keep the
            // devices from having their new modules or passwords.
            let (mut settings, mut strictness) = (Ok(in_force.clone()), Strictness::Tolerate);
            let (mut changes, mut has_new_secret) = (None, false);
            tokio::select! {
                           Some(_) = OptionFuture::from(hangups.as_mut().map(Signal::recv)) => {
                               self.models.forget_failures();
                               (settings, strictness) = (SettingsFile::read(in_force.path.clone()), Strictness::Refuse);
                           }
                           () = new_modules.announced() => {
                               tokio::time::sleep(GATHERING).await;
                               let mut pending = new_modules.take();
                               let devices = std::mem::take(&mut pending.devices);
                               let is_quick = !pending.is_general && retry.is_none();
                               if is_quick && (devices.is_empty() || self.change_listed(&in_force, devices, Vec::new()).await) {
                                   new_modules.mark_handled(pending.count, self.models.compiling().clone());
                                   continue;
                               }
                               changes = Some(pending);
                           }
                           Some(reading) = readings.next() => {
                               if self.follow_inventory(&in_force, reading).await {
                                   continue;
                               }
                           }
                           () = self.secret_files.changed() => {
            info!("the file of a secret has changed");
            has_new_secret = true;
            }
                           () = tokio::time::sleep(retry.unwrap_or_default()), if retry.is_some() => {}
                       }
            let (restore_limits, changes) = (limits.checkpoint(), changes.unwrap_or_else(|| new_modules.take()));
            match async { self.reload(settings?, strictness).await }.await {
                Ok(settings) => {
                    (in_force, retry) = (settings, None);
                    // Other settings or another token may give other lists, so those are read again at once.
                    if strictness == Strictness::Refuse || has_new_secret {
                        (readings, self.kept) = (inventories::readings(&self.inventories), HashSet::default());
                    }
                    info!("reloaded");
                    new_modules.mark_handled(changes.count, self.models.compiling().clone());
                }
                Err(reason) => {
                    restore_limits();
                    error!("{}; the settings in force are kept", printable(&reason.to_string()));
                    if strictness == Strictness::Tolerate {
                        new_modules.mark_handled(changes.count, Default::default());
                        retry = Some(retry.map_or(FIRST_RETRY, |pause| LONGEST_RETRY.min(pause * 2)));
                    } else if changes.is_general || !changes.devices.is_empty() {
                        new_modules.announce();
                    }
                }
            }
        }
    }

    async fn reload(&mut self, settings: SettingsFile, strictness: Strictness) -> Result<SettingsFile, DaemonError> {
        let (file, before, limits) = (settings.clone(), self.models.clone(), self.broker.limits.clone());
        let inventories = self.inventories.clone();
        let load = move || {
            file.load((&before, &inventories), strictness, &limits, log_warning, |line| error!("{}", printable(line)))
        };
        let setup = offload(load).await?;
        if setup.cluster.as_ref() != self.member.as_ref().map(|member| &member.settings) {
            return Err(DaemonError::Settings("a change to [cluster] takes a restart".into()));
        }
        self.broker.check_state_folder(&setup.parts).await.map_err(DaemonError::Settings)?;
        let has_users = !setup.parts.users.is_empty();
        let opened = self.listeners.open(&setup.listeners, has_users).await.map_err(DaemonError::Runtime)?;
        self.broker.reload(setup.parts).await.map_err(DaemonError::Settings)?;
        (self.models, self.inventories, self.secret_files) =
            (setup.models.into(), setup.inventories, setup.secret_files);
        self.broker.set_inventories(self.inventories.status());
        self.listeners.keep(&setup.listeners, opened);
        self.run_sources(setup.sources, &setup.pins);
        if let Some(member) = &self.member {
            member.offer(setup.pins);
        }
        self.listeners.start(|_| true);
        let models = self.models.clone();
        offload(move || {
            models.clean_up(&[]);
            trim_heap();
        })
        .await;
        Ok(settings)
    }

    async fn stop(&mut self) {
        info!("stopping");
        if let Some(member) = &self.member {
            member.leave().await;
        }
        self.listeners.close(|service| matches!(service, Service::Grpc | Service::Netconf(_)));
        let finish = async {
            self.broker.stop().await;
            self.listeners.close(|_| true);
            self.listeners.servers.close();
            self.listeners.servers.wait().await;
        };
        if tokio::time::timeout(STOP_TIMEOUT, finish).await.is_err() {
            warn!("some peers did not finish within {STOP_TIMEOUT:?}");
        }
        for receiver in self.broker.receivers() {
            receiver.give_up();
        }
        if let Some(member) = &self.member {
            member.finish().await;
        }
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    fn setup(text: &str, folder: &tempfile::TempDir) -> Setup {
        let file = SettingsFile::built_in("the test", text, folder.path().into());
        file.load(
            (&Models::default(), &Inventories::default()),
            Strictness::Refuse,
            &Arc::default(),
            |line| panic!("{line}"),
            |line| panic!("{line}"),
        )
        .unwrap()
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_panic_in_a_vital_task_ends_the_daemon_with_an_error_that_names_it() {
        let (folder, vital) = (tempfile::TempDir::new().unwrap(), VitalTasks::default());
        let setup = setup("listen = { http = \"127.0.0.1:0\" }", &folder);
        let inject = vital.watch("the gRPC listener", async { panic!("injected") });
        let (outcome, ()) = tokio::join!(serve(setup, None, &vital, std::future::pending(), drop), inject);
        assert!(
            matches!(outcome, Err(DaemonError::Runtime(reason)) if reason == "the gRPC listener panicked: injected")
        );
    }

    #[test]
    fn two_brokers_in_one_process_keep_their_own_limits() {
        let folder = tempfile::TempDir::new().unwrap();
        let [strict, usual] =
            ["limits = { query-nesting = 8 }", ""].map(|text| Broker::new(setup(text, &folder).parts));
        let query = format!("{}loss{}", "(".repeat(20), ")".repeat(20));
        let parse = |broker: &Broker| crate::selection::Filter::tags(&query, &broker.limits).map_err(|e| e.to_string());
        assert!(parse(&strict.unwrap().0).unwrap_err().contains("the limit of 8 levels (limits.query-nesting)"));
        assert!(parse(&usual.unwrap().0).is_ok());
    }
}
