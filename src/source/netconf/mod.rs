//! The client of NETCONF over SSH. It uses YANG-Push where the router has it, and else polls.

mod cache;
mod library;
mod requests;
mod rpc;
mod ssh;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::{Notify, mpsc};
use tokio::time::MissedTickBehavior;
use tracing::info;

pub(crate) use self::cache::{CachedFiles, ModuleCache};
use self::rpc::{CallError, Received, Rpc};
use self::ssh::{HostKeyPolicy, read_private_key};
use super::decode::yang_push::Progress;
use super::decode::{offload_if_large, write_whole};
use super::settings::{DIAL_KEYS, ROUTER_KEYS};
use super::{Access, Protocol, Reader, RouterClient};
use crate::device::{Router, StreamWriter};
use crate::document::xpath::check_tokens;
use crate::store::Mode;
use crate::upstream::{Connection, Connector, Request, SourceError, SubscribeOptions, keep_subscribed};

pub(super) static PROTOCOL: Protocol = Protocol {
    name: "netconf",
    keys: &[ROUTER_KEYS, DIAL_KEYS, &["private-key", "host-key", "known-hosts", "poll"]],
    read: read_settings,
    listener: None,
};

fn read_settings(device: &super::Settings<'_>) -> Option<Reader> {
    let entry = device.entry;
    entry.require(&["username"]);
    let private_key = entry.path("private-key");
    if let Some(path) = &private_key {
        entry.check("private-key", read_private_key(path));
    }
    let known_hosts = || {
        entry.path("known-hosts").unwrap_or_else(|| std::env::home_dir().unwrap_or_default().join(".ssh/known_hosts"))
    };
    let host_key_policy = match entry.has("host-key") {
        true if entry.is_boolean("host-key") && entry.boolean("host-key") == Some(false) => Some(HostKeyPolicy::Any),
        true => entry.string("host-key").and_then(|text| entry.check("host-key", HostKeyPolicy::from_key(&text))),
        false => Some(HostKeyPolicy::KnownHosts(known_hosts())),
    };
    let polls = entry.boolean("poll") == Some(true);
    let cache = (!entry.has("yang")).then(|| ModuleCache::new(device.state_folder, device.device));
    let settings = Settings { access: device.access()?, private_key, host_key_policy: host_key_policy?, polls, cache };
    let options = device.subscribe_options(|path| check_tokens(path, entry.limits()));
    Some(Reader::Dialled(Arc::new(Netconf { settings, options })))
}

/// The reader of a router that has `source = "netconf"`.
#[derive(PartialEq)]
struct Netconf {
    settings: Settings,
    options: SubscribeOptions,
}

impl RouterClient for Netconf {
    fn run<'a>(&'a self, router: &'a Router, new_modules: &'a Arc<Notify>) -> BoxFuture<'a, ()> {
        let client = Client { settings: self.settings.clone(), new_modules: new_modules.clone() };
        Box::pin(async move { keep_subscribed(router, &client, &self.options).await })
    }

    fn module_cache(&self) -> Option<&ModuleCache> {
        self.settings.cache.as_ref()
    }
}

#[derive(Clone, PartialEq)]
struct Settings {
    pub access: Access,
    pub private_key: Option<std::path::PathBuf>,
    pub host_key_policy: HostKeyPolicy,
    /// Whether to poll even if the router has YANG-Push.
    pub polls: bool,
    /// Where the router's modules go, if they are to be fetched.
    pub cache: Option<ModuleCache>,
}

/// How a router is asked for data.
#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Rfc8641,
    /// The drafts of 2016, as IOS XE has them.
    Draft,
    Polling,
}

/// Opens sessions to one router, and fetches its modules.
struct Client {
    pub settings: Settings,
    pub new_modules: Arc<Notify>,
}

impl Connector for Client {
    type Connection = Session;

    async fn connect(&self, router: &Router) -> Result<Session, SourceError> {
        let settings = &self.settings;
        let device = &router.device;
        let rpc = Rpc::start(ssh::open(settings).await?, router, settings.access.max_message_bytes).await?;
        let listed = library::read(&rpc).await?;
        if let Some(cache) = &settings.cache
            && (library::fetch(&rpc, &listed, cache, device).await? || device.awaits_modules())
        {
            info!(device = %device.name, "its modules are fetched");
            self.new_modules.notify_one();
        }
        let has = |name: &str| listed.iter().any(|module| module.name == name && module.is_implemented);
        let dialect = match has("ietf-yang-push") && !settings.polls {
            true if has("ietf-subscribed-notifications") => Dialect::Rfc8641,
            true if has("ietf-event-notifications") => Dialect::Draft,
            _ => Dialect::Polling,
        };
        let has_nmda = has("ietf-netconf-nmda");
        let target = settings.access.target.clone();
        let modules = listed.into_iter().filter(|module| module.is_implemented).map(|module| module.name).collect();
        Ok(Session { rpc, dialect, has_nmda, target, modules })
    }
}

/// One NETCONF session, with what the router's modules say that it supports.
struct Session {
    rpc: Rpc,
    dialect: Dialect,
    has_nmda: bool,
    target: Option<String>,
    modules: Vec<String>,
}

impl Session {
    /// Gets the data once for each period of `request`, or only once if it has no period.
    async fn poll(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        let get = requests::get(writer.schema(), &request.paths, self.has_nmda, self.target.as_deref())?;
        let mut ticks = if let Mode::Every(period) = request.mode { Some(tokio::time::interval(period)) } else { None };
        loop {
            if let Some(ticks) = &mut ticks {
                ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
                ticks.tick().await;
            }
            let reply = self.rpc.call(get.clone()).await?;
            let writer = writer.clone();
            offload_if_large(reply.text.len(), move || write_whole(&writer, reply.data())).await;
            if ticks.is_none() {
                return Ok(());
            }
        }
    }

    /// Establishes a subscription, and writes its updates until it fails or the router ends it.
    async fn subscribe(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        let establish = requests::establish(writer.schema(), request, self.dialect, self.target.as_deref());
        let (sender, mut notifications) = mpsc::channel(1);
        self.rpc.establish(establish, sender, self.dialect).await?;
        writer.accept(request.mode == Mode::OnChange);
        let mut progress = Progress::default();
        let mode = request.mode;
        while let Some(received) = notifications.recv().await {
            let Some(Received { notification, size }) =
                received.filter(|received| !received.notification.lacks_changes())
            else {
                if mode == Mode::OnChange {
                    return Err(SourceError::Ended("changes were lost, which nothing would bring again".into()));
                }
                continue;
            };
            notification.report_suspension(writer);
            if let Some(reason) = notification.end() {
                return Err(SourceError::Ended(reason));
            }
            if notification.is_update() {
                let writer = writer.clone();
                let pass = move || {
                    notification.write_update(&writer, mode, &mut progress);
                    progress
                };
                progress = offload_if_large(size, pass).await;
            }
        }
        Err(SourceError::Lost(self.rpc.lost().await))
    }
}

impl Connection for Session {
    fn modules(&self) -> &[String] {
        &self.modules
    }

    fn reports_changes(&self) -> bool {
        self.dialect != Dialect::Polling
    }

    fn paths_per_request(&self) -> usize {
        if self.dialect == Dialect::Draft { 1 } else { usize::MAX }
    }

    async fn follow(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        match request.mode {
            Mode::OnChange | Mode::Every(_) if self.dialect != Dialect::Polling => {
                self.subscribe(request, writer).await
            }
            _ => self.poll(request, writer).await,
        }
    }

    async fn lost(&self) -> String {
        self.rpc.lost().await
    }
}

impl From<CallError> for SourceError {
    fn from(error: CallError) -> Self {
        let (message, codes, period_hint) = match error {
            CallError::Lost(reason) => return Self::Lost(reason),
            CallError::Refused { message, codes, period_hint } => (message, codes, period_hint),
        };
        let has = |wanted: &[&str]| wanted.iter().any(|code| codes.contains(code));
        match period_hint {
            Some(least) => Self::TooFast(least.duration()),
            None if has(&["insufficient-resources", "resource-denied"]) => Self::Busy(message),
            None if has(&["unchanging-selection"]) => Self::Absent(message),
            None if has(&["unknown-element", "unknown-namespace"]) => Self::Unimplemented(message),
            None => Self::Refused(message),
        }
    }
}
