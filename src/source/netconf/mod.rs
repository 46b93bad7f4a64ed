//! NETCONF over SSH: YANG-Push where the device has it, and else polling.

mod cache;
mod library;
mod requests;
mod rpc;
mod ssh;

use std::sync::Arc;

use tokio::sync::{Notify, mpsc};
use tokio::time::MissedTickBehavior;
use tracing::info;

pub(crate) use self::cache::{Cached, ModuleCache};
use self::rpc::{CallError, Rpc};
pub(crate) use self::ssh::{Trust, read_private_key};
use super::Access;
use super::decode::yang_push::Progress;
use super::decode::{by_size, take_whole};
use crate::broker::{Connection, Connector, Device, Request, SourceError, StreamWriter};
use crate::store::Mode;

#[derive(Clone, PartialEq)]
pub(crate) struct Settings {
    pub access: Access,
    pub private_key: Option<std::path::PathBuf>,
    pub trust: Trust,
    pub polls: bool,
    /// Where its modules go, if they are to be fetched.
    pub cache: Option<ModuleCache>,
}

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Rfc8641,
    /// The drafts of 2016, as IOS XE has them.
    Draft,
    Polling,
}

pub(super) struct Client {
    pub settings: Settings,
    pub new_modules: Arc<Notify>,
}

impl Connector for Client {
    type Connection = Session;

    async fn connect(&self, device: &Arc<Device>) -> Result<Session, SourceError> {
        let settings = &self.settings;
        let rpc = Rpc::start(ssh::open(settings).await?, device, settings.access.max_message_bytes).await?;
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
        let (has_nmda, target) = (has("ietf-netconf-nmda"), settings.access.target.clone());
        let modules = listed.into_iter().filter(|module| module.is_implemented).map(|module| module.name).collect();
        Ok(Session { rpc, dialect, has_nmda, target, modules })
    }
}

pub(super) struct Session {
    rpc: Rpc,
    dialect: Dialect,
    has_nmda: bool,
    target: Option<String>,
    modules: Vec<String>,
}

impl Session {
    async fn poll(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        let get = requests::get(writer.device().schema(), &request.paths, self.has_nmda, self.target.as_deref())?;
        let mut ticks = if let Mode::Every(period) = request.mode { Some(tokio::time::interval(period)) } else { None };
        loop {
            if let Some(ticks) = &mut ticks {
                ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
                ticks.tick().await;
            }
            let (reply, writer) = (self.rpc.call(get.clone()).await?, writer.clone());
            by_size(reply.text.len(), move || take_whole(&writer, reply.data())).await;
            if ticks.is_none() {
                return Ok(());
            }
        }
    }

    async fn subscribe(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        let establish = requests::establish(writer.device().schema(), request, self.dialect, self.target.as_deref());
        let (sender, mut notifications) = mpsc::channel(1);
        self.rpc.establish(establish, sender, self.dialect).await?;
        writer.accept(request.mode == Mode::OnChange);
        let (mut progress, mode) = (Progress::default(), request.mode);
        while let Some(received) = notifications.recv().await {
            let Some((notification, size)) = received.filter(|(notification, _)| !notification.lacks_changes()) else {
                if mode == Mode::OnChange {
                    return Err(SourceError::Ended("changes were lost, which nothing would bring again".into()));
                }
                continue;
            };
            notification.pass_state_to(writer);
            if let Some(reason) = notification.end() {
                return Err(SourceError::Ended(reason));
            }
            if notification.is_update() {
                let writer = writer.clone();
                let pass = move || {
                    notification.pass_to(&writer, mode, &mut progress);
                    progress
                };
                progress = by_size(size, pass).await;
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
            Mode::OnChange | Mode::Every(_) if self.dialect != Dialect::Polling => self.subscribe(request, writer).await,
            _ => self.poll(request, writer).await,
        }
    }

    async fn lost(&self) -> String {
        self.rpc.lost().await
    }
}

impl From<CallError> for SourceError {
    fn from(error: CallError) -> Self {
        let (words, codes, period_hint) = match error {
            CallError::Lost(reason) => return Self::Lost(reason),
            CallError::Refused { words, codes, period_hint } => (words, codes, period_hint),
        };
        let has = |wanted: &[&str]| wanted.iter().any(|code| codes.contains(code));
        match period_hint {
            Some(least) => Self::TooFast(least.duration()),
            None if has(&["insufficient-resources", "resource-denied"]) => Self::Busy(words),
            None if has(&["unchanging-selection"]) => Self::Absent(words),
            None if has(&["unknown-element", "unknown-namespace"]) => Self::Unimplemented(words),
            None => Self::Refused(words),
        }
    }
}
