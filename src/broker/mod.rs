//! The operations that every front end calls. Each rule about subscriptions and access lives here or above, never in a
//! protocol.

mod access;
mod aggregate;
mod fleet;
mod cluster;
mod common;
mod configuration;
mod configured;
mod sender;
mod device;
mod dynamic;
mod events;
mod feed;
mod format;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod cursor;
mod lookup;
mod parsed;
mod memory;
mod metadata;
mod model;
mod outbox;
mod own;
mod plan;
mod read;
mod update;
mod receiver;
mod registry;
mod reload;
mod runner;
mod running;
mod running_file;
mod sessions;
mod spool;
mod status;
mod upstream;
mod yang_push;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;
use serde_json::Value as Json;
use tokio::sync::{RwLock, watch};
use tokio_stream::wrappers::WatchStream;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

pub(crate) use self::access::{Confinement, LoginError, Password, Permit, Principal, Quota, Rights, Role, User, Users};
pub(crate) use self::aggregate::{Aggregate, Definition, Function, GroupBy};
pub(crate) use self::fleet::{Fleet, glob_set};
pub(crate) use self::cluster::{Cluster, ClusterState, ClusterStatus, MemberStatus, SharedConfiguration, SwapFailure};
pub(crate) use self::common::Clock;
use self::common::Common;
pub(crate) use self::configuration::EditMode;
pub(crate) use self::configured::{ConfiguredSubscription, Export, ReceiverFactory};
pub(crate) use self::device::Device;
pub(crate) use self::dynamic::Subscriber;
use self::events::EventLog;
pub(crate) use self::format::{Format, NotificationContext, Output};
pub(crate) use self::lookup::TaggedNode;
use self::parsed::ParsedConfig;
pub(crate) use self::metadata::{Measurement, MetadataFile, NodeMetadata};
pub(crate) use self::model::{Model, ModelError};
pub(crate) use self::outbox::Message;
use self::own::SystemDevices;
pub(crate) use self::plan::Plan;
use self::plan::Strictness;
pub(crate) use self::read::{Datastore, Read, Step, WithDefaults};
pub(crate) use self::update::{RowFilter, Update};
pub(crate) use self::receiver::Receiver;
use self::registry::{Registry, Subscription};
use self::running::{Entries, Running};
pub(crate) use self::running_file::RunningFile;
use self::sessions::Sessions;
pub(crate) use self::sessions::{Count, SessionEnd, Session};
pub(crate) use self::spool::Spool;
pub(crate) use self::status::{DeliveryState, Fault, Memory, Status};
pub(crate) use self::upstream::{
    Connection, Connector, MessageFlags, Path, Request, RouterStatus, SourceError, StalenessPolicy, StreamWriter,
    SubscribeOptions, Timestamps,
};
pub(crate) use self::yang_push::{Envelope, Standard, YangPush};
use crate::base::limits::{MEMORY, is_memory_short};
use crate::base::time::Timestamp;
use crate::encode::Encoding;
use crate::rpc::{ErrorTag, Reason, RpcError};
use crate::schema::Schema;
use crate::subscription::{Target, Trigger};

/// Runs work that may take long, away from the threads that serve connections.
pub(crate) async fn offload<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this task.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// The capabilities of the front ends, which the broker reports for them.
#[derive(Clone, Copy, Default)]
pub(crate) struct Protocols {
    pub netconf: &'static [&'static str],
    pub restconf: &'static [&'static str],
}

/// All that a broker is made of.
pub(crate) struct Parts {
    pub fleet: Fleet,
    pub running: RunningFile,
    pub users: Vec<User>,
    /// Those of the settings file, as entries of `/tagpush:receivers`.
    pub receivers: Vec<Json>,
    pub subscriptions: Vec<ConfiguredSubscription>,
    pub receiver_factory: Box<dyn ReceiverFactory>,
    pub protocols: Protocols,
    pub clock: Clock,
}

pub(crate) struct Broker {
    pub users: Users,
    /// Replaced as a whole by a reload.
    fleet: watch::Sender<Arc<Fleet>>,
    own: Arc<SystemDevices>,
    common: Arc<Common>,
    /// Held for reading from compiling a filter until its subscription has it, so that none misses an edit.
    running: Arc<RwLock<Running>>,
    registry: Mutex<Registry>,
    sessions: Mutex<Sessions>,
    /// Held while the cluster is told of the lock on the configuration.
    locking: tokio::sync::Mutex<()>,
    this: Weak<Self>,
    receiver_factory: Mutex<Arc<dyn ReceiverFactory>>,
    protocols: Protocols,
    runners: TaskTracker,
    exports: TaskTracker,
    /// Rises with each configuration that is put in force.
    edition: AtomicU64,
}

impl Broker {
    /// Starts nothing. Returns it with what in the stored configuration cannot be put in force.
    pub fn new(parts: Parts) -> Result<(Arc<Self>, Vec<String>), String> {
        let Parts { mut fleet, running, users, receivers, subscriptions, receiver_factory, protocols, clock } = parts;
        let own = Arc::new(SystemDevices::new(&fleet)?);
        fleet.own = Some(own.clone());
        let entries = Entries { tag_files: fleet.tag_files.clone(), receivers, subscriptions };
        let running = Running::new(own.schema(), running, entries)?;
        let common = Arc::new(Common::new(clock.clone(), EventLog::new(own.running.model.clone(), clock.now())));
        fleet.devices.iter().for_each(|device| device.report_to(&common));
        let broker = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            users: Users::new(users),
            fleet: watch::Sender::new(fleet.into()),
            own,
            common,
            running: Arc::new(running.into()),
            registry: Mutex::default(),
            sessions: Sessions::new(clock.now()),
            locking: Default::default(),
            receiver_factory: Mutex::new(receiver_factory.into()),
            protocols,
            runners: TaskTracker::new(),
            exports: TaskTracker::new(),
            edition: AtomicU64::new(0),
        });
        let running = broker.running.clone().try_read_owned().map_err(|error| error.to_string())?;
        broker.put_in_force(&running);
        let of_settings =
            ParsedConfig::new(broker.own.schema(), &running.settings).map_err(|error| error.message)?;
        let of_receivers =
            broker.prepare_receivers(&of_settings, &running.parsed).into_values().filter_map(Result::err);
        let faults =
            of_receivers.chain(broker.subscription_faults(&of_settings, &running.parsed, Strictness::Tolerate));
        let warnings =
            faults.map(|fault| format!("kept in the running configuration, but not in force: {fault}")).collect();
        Ok((broker, warnings))
    }

    /// Keeps the aggregates and the broker's own data up to date, and watches its memory. Never returns.
    pub async fn keep_up(self: Arc<Self>) {
        let (mut catalogs, mut tasks) = (self.fleet.subscribe(), Vec::<(Arc<Aggregate>, _)>::new());
        let aggregates = async {
            loop {
                let aggregates = catalogs.borrow_and_update().aggregates.clone();
                tasks.retain(|(running, _)| aggregates.iter().any(|aggregate| Arc::ptr_eq(aggregate, running)));
                // Another member of the cluster may run it.
                for aggregate in aggregates.into_iter().filter(|aggregate| !aggregate.device().is_router()) {
                    if !tasks.iter().any(|(running, _)| Arc::ptr_eq(&aggregate, running)) {
                        let task = tokio::spawn(aggregate.clone().run(self.common.clock.clone()));
                        tasks.push((aggregate, AbortOnDropHandle::new(task)));
                    }
                }
                // We have the sender.
                let _ = catalogs.changed().await;
            }
        };
        tokio::join!(aggregates, self.clone().keep_own_data(), memory::watch());
    }

    pub fn fleet(&self) -> Arc<Fleet> {
        self.fleet.borrow().clone()
    }

    /// Waits for each reload, and for each change in the devices that it sends for.
    pub fn reloads(&self) -> impl Stream<Item = ()> + Unpin + use<> {
        WatchStream::from_changes(self.fleet.subscribe()).map(drop)
    }

    /// Counts a message from a sender that is no configured device.
    pub fn count_stray(&self) {
        self.common.strays.fetch_add(1, Ordering::Relaxed);
    }

    /// Starts the receivers, and each configured subscription as soon as its receiver is first reached.
    pub async fn start(self: &Arc<Self>) {
        let (broker, running) = (self.clone(), self.running.clone().write_owned().await);
        self.registry.lock().awaits_start = false;
        offload(move || {
            broker.reconcile(&running.parsed, broker.prepare_receivers(&ParsedConfig::default(), &running.parsed))
        })
        .await;
    }

    /// Terminates every subscription, closes each outbox behind its last notification, and waits for the exports.
    pub async fn stop(&self) {
        self.registry.lock().is_stopping = true;
        self.subscriptions().iter().for_each(|subscription| subscription.end(Reason::NoSuchSubscription));
        self.runners.close();
        self.runners.wait().await;
        self.receivers().iter().for_each(|receiver| receiver.intake.close());
        self.exports.close();
        self.exports.wait().await;
    }

    pub fn receivers(&self) -> Vec<Arc<Receiver>> {
        self.registry.lock().receivers.values().map(|configured| configured.receiver.clone()).collect()
    }

    fn subscriptions(&self) -> Vec<Arc<Subscription>> {
        self.registry.lock().subscriptions.values().cloned().collect()
    }

    /// That of the broker's own data. It knows the modules of all devices too.
    pub fn schema(&self) -> &Schema {
        self.own.schema()
    }

    pub fn now(&self) -> Timestamp {
        self.common.clock.now()
    }

    /// The name and the revision of each module that is implemented.
    pub fn modules(&self) -> Vec<(String, String)> {
        let library = self.own.library();
        let implemented = library.schemas().into_values().filter(|listing| listing.is_implemented);
        implemented.map(|listing| (listing.name.clone(), listing.revision.clone())).collect()
    }

    /// Those that it sends for, of the devices that match. Each glob must match one.
    pub fn device_names(&self, globs: &[String]) -> Result<Vec<Arc<str>>, RpcError> {
        let fleet = self.fleet();
        let own =
            fleet.choose(globs, &Rights::unlimited())?.into_iter().filter(|device| self.common.sends_for(device));
        Ok(own.map(|device| device.name.clone()).collect())
    }

    fn rights(&self, who: &Principal) -> Rights {
        self.common.rights(who)
    }

    /// The rights of someone who may run the operation `name` of `module`.
    pub fn authorize(&self, who: &Principal, module: &str, name: &str) -> Result<Rights, RpcError> {
        let rights = self.rights(who);
        if !self.users.still_has(who) {
            return Err(RpcError::tagged(
                ErrorTag::AccessDenied,
                "the settings of this user have changed; log in again",
            ));
        }
        if !rights.may_execute(module, name) {
            self.common.deny(|denials| &mut denials.operations);
            return Err(RpcError::tagged(
                ErrorTag::AccessDenied,
                format!("this user may not run {name}; an admin can allow it"),
            ));
        }
        Ok(rights)
    }

    pub fn quota(&self, who: &Principal) -> Arc<Quota> {
        self.common.quota(Some(who))
    }

    /// Runs a user's work on the catalog, which may take long.
    pub async fn consult<T: Send + 'static>(
        &self,
        who: &Principal,
        work: impl FnOnce(&Fleet) -> T + Send + 'static,
    ) -> T {
        let (turn, fleet) = (self.quota(who).requests.take().await, self.fleet());
        offload(move || (work(&fleet), turn).0).await
    }

    /// What a subscription of this user's would get.
    pub async fn compile(
        &self,
        who: &Principal,
        target: Target,
        is_on_change: bool,
        encoding: Encoding,
    ) -> Result<Plan, RpcError> {
        let rights = self.authorize(who, "tagpush", "compile-filter")?;
        self.consult(who, move |fleet| {
            fleet.plan_for(target, is_on_change.then_some(Trigger::ANY_CHANGE), encoding, &rights, Strictness::Refuse)
        })
        .await
    }

    pub fn module_text(&self, who: &Principal, name: &str, revision: Option<&str>) -> Result<Arc<str>, RpcError> {
        self.authorize(who, "ietf-netconf-monitoring", "get-schema")?;
        self.own.library().text(name, revision)
    }

    pub fn netconf_capabilities(&self) -> Vec<String> {
        let (library, start) = (self.own.library(), "urn:ietf:params:netconf:capability:yang-library");
        let libraries = [("1.0", "module-set-id"), ("1.1", "content-id")]
            .map(|(version, id)| format!("{start}:{version}?revision=2019-01-04&{id}={}", library.content_id));
        self.protocols.netconf.iter().map(ToString::to_string).chain(libraries).chain(library.capabilities()).collect()
    }

    /// Whether every source has had its first try, and the broker is in its cluster and not stopping.
    pub fn is_ready(&self) -> bool {
        self.common.cluster.get().is_none_or(|cluster| cluster.is_ready())
            && !self.registry.lock().is_stopping
            && self.fleet().devices.iter().all(|device| *device.has_started.borrow())
    }

    /// Waits until every source has had its first try.
    pub async fn devices_started(&self) {
        for device in &self.fleet().devices {
            device.started().await;
        }
    }

    pub fn status(&self) -> Status {
        self.status_within(&Rights::unlimited())
    }

    /// Someone who may not read all subscriptions sees only their own.
    pub fn status_for(&self, who: &Principal) -> Result<Status, RpcError> {
        self.authorize(who, "tagpush", "get-status").map(|rights| self.status_within(&rights))
    }

    fn status_within(&self, rights: &Rights) -> Status {
        let [shows_all, shows_receivers] =
            ["/sn:subscriptions", "/tagpush:receivers"].map(|path| self.fleet().shows_whole(rights, path));
        let is_shown = |subscription: &Arc<Subscription>| {
            shows_all || subscription.owner.as_ref().is_some_and(|owner| owner.name() == rights.who.name())
        };
        let mut subscriptions: Vec<_> =
            self.subscriptions().into_iter().filter(is_shown).flat_map(|subscription| subscription.status()).collect();
        subscriptions.extend(self.registry.lock().invalid.values().flatten().filter(|_| shows_all).cloned());
        // An error may quote data, and a path may have keys.
        let device_status = |device: &Arc<Device>| {
            let mut status = device.status();
            if !rights.view(device, access::Operation::Read).is_ok_and(|view| view.is_everything()) {
                (status.last_error, status.router) = (None, None);
            }
            status
        };
        Status {
            cluster: self.common.cluster.get().filter(|_| shows_receivers).map(|cluster| cluster.status()),
            memory: Memory { resident: memory::resident(), limit: MEMORY.get(), is_short: is_memory_short() },
            strays: self.common.strays.load(Ordering::Relaxed),
            devices: self
                .fleet()
                .devices
                .iter()
                .filter(|device| rights.knows_device(&device.name))
                .map(device_status)
                .collect(),
            subscriptions,
            receivers: self.receivers().iter().filter(|_| shows_receivers).map(|receiver| receiver.status()).collect(),
            totals: *self.common.totals.lock(),
            time: self.common.clock.now(),
        }
    }
}

#[cfg(test)]
mod tests;
