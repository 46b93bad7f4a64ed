//! The client of NETCONF over SSH. It uses YANG-Push where the router has it, and else polls.

mod library;
mod requests;
mod rpc;
mod ssh;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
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
use crate::device::{Capabilities, Device, MessageKind, Previewer, Router, StreamWriter};
use crate::document::xpath::check_tokens;
use crate::platform::Platform;
use crate::schema::ModuleList;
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
    let settings = Settings {
        access: device.access(device.address(830))?,
        private_key,
        host_key_policy: host_key_policy?,
        polls,
        cache,
    };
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
        let client =
            Client { settings: self.settings.clone(), new_modules: new_modules.clone(), learnt: Arc::default() };
        Box::pin(async move { keep_subscribed(router, &client, &self.options).await })
    }

    fn access(&self) -> &Access {
        &self.settings.access
    }

    fn module_cache(&self) -> Option<&ModuleCache> {
        self.settings.cache.as_ref()
    }

    fn previewer(&self, device: &Device) -> Arc<dyn Previewer> {
        let dialect = self.settings.dialect(|name| device.schema().is_listed(name));
        upstream::previewer(&self.options, device, Arc::new(dialect))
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
    pub learnt: Arc<Mutex<Option<Method>>>,
}

impl Connector for Client {
    type Connection = Session;

    async fn connect(&self, router: &Router) -> Result<Session, SourceError> {
        let settings = &self.settings;
        let device = &router.device;
        let rpc = Rpc::start(ssh::open(settings).await?, router, &settings.access).await?;
        let listed = library::read(&rpc).await?;
        let list = ModuleList::new(listed.iter().map(|listed| listed.module.clone())).map_err(SourceError::Lost)?;
        let capabilities = router.set_capabilities(Capabilities::from(&list).into());
        let modules = &capabilities.implemented;
        router.detect_platform(Platform::with_modules(modules.iter().map(String::as_str)));
        match &settings.cache {
            Some(cache) if !cache.has_texts => cache.follow_list(list.into(), device, &self.new_modules).await,
            Some(cache) if library::fetch(&rpc, &listed, cache, device).await? || device.awaits_modules() => {
                info!(device = %device.name, "its modules are fetched");
                self.new_modules.announce();
            }
            _ => {}
        }
        let dialect = settings.dialect(|name| modules.iter().any(|module| module == name));
        // Polling is the last resort, and the router may have been set up for YANG-Push meanwhile.
        self.learnt.lock().take_if(|method| *method == Method::Polling);
        Ok(Session { rpc, listed: dialect, learnt: self.learnt.clone(), capabilities })
    }
}

/// One NETCONF session, with what the router's modules say that it supports.
struct Session {
    rpc: Rpc,
    listed: NetconfDialect,
    /// The method that the router has accepted, which may not be the one that it lists. It outlasts the session.
    learnt: Arc<Mutex<Option<Method>>>,
    capabilities: Arc<Capabilities>,
}

impl Session {
    fn own_dialect(&self) -> NetconfDialect {
        let learnt = self.learnt.lock().filter(|_| self.listed.method != Method::Polling);
        self.listed.with_method(learnt.unwrap_or(self.listed.method))
    }

    /// Establishes a subscription, and returns its notifications.
    async fn establish(
        &self,
        dialect: &NetconfDialect,
        request: &Request,
        writer: &StreamWriter,
    ) -> Result<mpsc::Receiver<Result<Received, Unread>>, CallError> {
        let (sender, notifications) = mpsc::channel(1);
        self.rpc.establish(dialect.subscription(writer.schema(), request), sender, dialect.method).await?;
        Ok(notifications)
    }

    /// Returns the error for a subscription that was refused in `dialect`. Unless some subscription has been accepted,
    /// it first looks for another method that works.
    async fn fall_back(
        &self,
        dialect: &NetconfDialect,
        request: &Request,
        writer: &StreamWriter,
        refusal: CallError,
    ) -> SourceError {
        let (lacks_operation, error) = (refusal.is_of_operation(), SourceError::from(refusal));
        if self.learnt.lock().is_none()
            && matches!(error, SourceError::Refused(_) | SourceError::Unimplemented(_))
            && let Some(method) = self.other_method(dialect, request, writer, lacks_operation).await
        {
            info!(device = %writer.router().device.name, "it refuses what it lists ({error}), and is asked by {method}");
            *self.learnt.lock() = Some(method);
        }
        if self.own_dialect().method == dialect.method { error } else { SourceError::OtherDialect(error.to_string()) }
    }

    /// Tries the first path of `request` in the other dialect, since a router may list one and speak the other. A router
    /// that `lacks_operation` in both is polled if it answers a read.
    async fn other_method(
        &self,
        dialect: &NetconfDialect,
        request: &Request,
        writer: &StreamWriter,
        lacks_operation: bool,
    ) -> Option<Method> {
        let method = if dialect.method == Method::Draft { Method::Rfc8641 } else { Method::Draft };
        let first = Request { mode: request.mode, paths: request.paths.iter().take(1).cloned().collect() };
        match self.establish(&dialect.with_method(method), &first, writer).await {
            Ok(_) | Err(CallError::Refused { period_hint: Some(_), .. }) => Some(method),
            // What is refused on change is first asked for with a period.
            Err(refusal) if lacks_operation && refusal.is_of_operation() && request.mode != Mode::OnChange => {
                let get = dialect.with_method(Method::Polling).operation(writer.schema(), &first).ok()?;
                self.rpc.call(get).await.ok().map(|_| Method::Polling)
            }
            Err(_) => None,
        }
    }

    /// Gets the data once for each period of `request`, or only once if it has no period.
    async fn poll(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        let get = self.own_dialect().operation(writer.schema(), request)?;
        let mut ticks = if let Mode::Every(period) = request.mode { Some(tokio::time::interval(period)) } else { None };
        loop {
            if let Some(ticks) = &mut ticks {
                ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
                ticks.tick().await;
            }
            let reply = self.rpc.call(get.clone()).await?;
            writer.tap(MessageKind::NetconfReply, reply.text.as_bytes());
            let writer = writer.clone();
            offload_if_large(reply.text.len(), move || write_whole(&writer, reply.data())).await;
            if ticks.is_none() {
                return Ok(());
            }
        }
    }

    /// Establishes a subscription, and writes its updates until it fails or the router ends it.
    async fn subscribe(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        let dialect = self.own_dialect();
        if request.paths.len() > dialect.paths_per_request() {
            return Err(SourceError::OtherDialect("the request was planned for another dialect".into()));
        }
        let mut notifications = match self.establish(&dialect, request, writer).await {
            Ok(notifications) => notifications,
            Err(refusal) => return Err(self.fall_back(&dialect, request, writer, refusal).await),
        };
        *self.learnt.lock() = Some(dialect.method);
        writer.accept(request.mode == Mode::OnChange);
        let mut progress = Progress::default();
        let mode = request.mode;
        while let Some(received) = notifications.recv().await {
            let Received { notification, text } = match received {
                Ok(received) => received,
                // Asking again would only bring the same message.
                Err(Unread::TooLarge) => {
                    writer.skip_message();
                    continue;
                }
                Err(Unread::Malformed) if mode == Mode::OnChange => return Err(changes_were_lost()),
                Err(Unread::Malformed) => continue,
            };
            writer.tap(MessageKind::NetconfNotification, text.as_bytes());
            let lacks_changes = mode == Mode::OnChange && notification.lacks_changes();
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
                progress = offload_if_large(text.len(), pass).await;
            }
            if lacks_changes {
                return Err(changes_were_lost());
            }
        }
        Err(SourceError::Lost(self.rpc.lost().await))
    }
}

fn changes_were_lost() -> SourceError {
    SourceError::Ended("changes were lost, which nothing would bring again".into())
}

impl Connection for Session {
    fn modules(&self) -> &[String] {
        &self.capabilities.implemented
    }

    fn dialect(&self) -> Arc<dyn Dialect> {
        Arc::new(self.own_dialect())
    }

    async fn follow(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        if self.own_dialect().polls(request) {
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
        let classify = match &error {
            CallError::Lost(_) => Self::Lost,
            CallError::Refused { period_hint: Some(least), .. } => return Self::TooFast(least.duration()),
            _ if error.has_code(&["insufficient-resources", "resource-denied"]) => Self::Busy,
            _ if error.has_code(&["unchanging-selection"]) => Self::Absent,
            _ if error.has_code(&["unknown-element", "unknown-namespace"]) => Self::Unimplemented,
            _ if error.has_code(&["access-denied"]) => Self::Forbidden,
            _ => Self::Refused,
        };
        let (CallError::Lost(message) | CallError::Refused { message, .. }) = error;
        classify(message)
    }
}
