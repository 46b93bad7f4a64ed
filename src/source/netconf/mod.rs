//! The client of NETCONF over SSH. It uses YANG-Push where the router has it, and else polls.

mod library;
mod requests;
mod rpc;
mod ssh;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;
use tracing::info;

use self::requests::{Method, NetconfDialect};
use self::rpc::{CallError, Received, Rpc, Unread};
use self::ssh::{HostKeyPolicy, read_private_key};
use super::decode::yang_push::Progress;
use super::decode::{offload_if_large, write_whole};
use super::settings::{DIAL_KEYS, ROUTER_KEYS};
use super::{Access, ModuleCache, ModuleChanges, Protocol, Reader, RouterClient};
use crate::device::{Previewer, Router, StreamWriter};
use crate::document::xpath::check_tokens;
use crate::schema::{ModuleList, Schema};
use crate::store::Mode;
use crate::upstream::{self, Connection, Connector, Dialect, Request, SourceError, SubscribeOptions, keep_subscribed};

pub(super) static PROTOCOL: Protocol = Protocol {
    name: "netconf",
    keys: &[ROUTER_KEYS, DIAL_KEYS, &["private-key", "host-key", "known-hosts", "poll"]],
    read: read_settings,
    listener: None,
};

fn read_settings(device: &super::Settings<'_>) -> Option<Reader> {
    let entry = device.entry;
    entry.require(&["username"]);
    let private_key = entry.key_path("private-key");
    if let Some(path) = &private_key {
        entry.check("private-key", read_private_key(path));
    }
    let known_hosts = || {
        entry
            .key_path("known-hosts")
            .unwrap_or_else(|| std::env::home_dir().unwrap_or_default().join(".ssh/known_hosts"))
    };
    let host_key_policy = match entry.has("host-key") {
        true if entry.is_boolean("host-key") && entry.boolean("host-key") == Some(false) => Some(HostKeyPolicy::Any),
        true => entry.string("host-key").and_then(|text| entry.check("host-key", HostKeyPolicy::from_key(&text))),
        false => Some(HostKeyPolicy::KnownHosts(known_hosts())),
    };
    let polls = entry.boolean("poll") == Some(true);
    let cache = if entry.has("yang") {
        device.list_cache()
    } else {
        Some(ModuleCache::new(device.state_folder, device.device))
    };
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
    fn run<'a>(&'a self, router: &'a Router, new_modules: &'a Arc<ModuleChanges>) -> BoxFuture<'a, ()> {
        let client = Client { settings: self.settings.clone(), new_modules: new_modules.clone() };
        Box::pin(async move { keep_subscribed(router, &client, &self.options).await })
    }

    fn module_cache(&self) -> Option<&ModuleCache> {
        self.settings.cache.as_ref()
    }

    fn previewer(&self, schema: &Schema) -> Arc<dyn Previewer> {
        upstream::previewer(&self.options, Arc::new(self.settings.dialect(|name| schema.is_listed(name))))
    }
}

#[derive(Clone, PartialEq)]
struct Settings {
    pub access: Access,
    pub private_key: Option<std::path::PathBuf>,
    pub host_key_policy: HostKeyPolicy,
    /// Whether to poll even if the router has YANG-Push.
    pub polls: bool,
    /// Where the router's modules or its list of them go, if they are kept.
    pub cache: Option<ModuleCache>,
}

impl Settings {
    /// Returns how to ask a router that implements the modules for which `has` holds.
    fn dialect(&self, has: impl Fn(&str) -> bool) -> NetconfDialect {
        let method = match has("ietf-yang-push") && !self.polls {
            true if has("ietf-subscribed-notifications") => Method::Rfc8641,
            true if has("ietf-event-notifications") => Method::Draft,
            _ => Method::Polling,
        };
        NetconfDialect { method, has_nmda: has("ietf-netconf-nmda"), target: self.access.target.clone() }
    }
}

/// Opens sessions to one router, and fetches its modules.
struct Client {
    pub settings: Settings,
    pub new_modules: Arc<ModuleChanges>,
}

impl Connector for Client {
    type Connection = Session;

    async fn connect(&self, router: &Router) -> Result<Session, SourceError> {
        let settings = &self.settings;
        let device = &router.device;
        let rpc = Rpc::start(ssh::open(settings).await?, router, &settings.access).await?;
        let listed = library::read(&rpc).await?;
        let list = ModuleList::new(listed.iter().map(|listed| listed.module.clone())).map_err(SourceError::Lost)?;
        let modules: Vec<_> = list.implemented().cloned().collect();
        match &settings.cache {
            Some(cache) if !cache.has_texts => cache.follow_list(list, device, &self.new_modules).await,
            Some(cache) if library::fetch(&rpc, &listed, cache, device).await? || device.awaits_modules() => {
                info!(device = %device.name, "its modules are fetched");
                self.new_modules.announce();
            }
            _ => {}
        }
        let dialect = settings.dialect(|name| modules.iter().any(|module| module == name)).into();
        Ok(Session { rpc, dialect, modules })
    }
}

/// One NETCONF session, with what the router's modules say that it supports.
struct Session {
    rpc: Rpc,
    dialect: Arc<NetconfDialect>,
    modules: Vec<String>,
}

impl Session {
    /// Gets the data once for each period of `request`, or only once if it has no period.
    async fn poll(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        let get = self.dialect.operation(writer.schema(), request)?;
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
        let establish = self.dialect.operation(writer.schema(), request)?;
        let (sender, mut notifications) = mpsc::channel(1);
        self.rpc.establish(establish, sender, self.dialect.method).await?;
        writer.accept(request.mode == Mode::OnChange);
        let mut progress = Progress::default();
        let mode = request.mode;
        while let Some(received) = notifications.recv().await {
            let Received { notification, size } = match received {
                Ok(received) if !received.notification.lacks_changes() => received,
                // Asking again would only bring the same message.
                Err(Unread::TooLarge) => {
                    writer.skip_message();
                    continue;
                }
                _ if mode == Mode::OnChange => {
                    return Err(SourceError::Ended("changes were lost, which nothing would bring again".into()));
                }
                _ => continue,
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

    fn dialect(&self) -> Arc<dyn Dialect> {
        self.dialect.clone()
    }

    async fn follow(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        if self.dialect.polls(request) {
            self.poll(request, writer).await
        } else {
            self.subscribe(request, writer).await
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
