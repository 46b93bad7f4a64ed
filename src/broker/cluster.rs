//! What a broker does as a member of a cluster. Who owns a device, and how members agree, is not known here.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use serde_json::json;
use tokio::runtime::Handle;
use tracing::warn;

use super::access::Operation;
use super::running::{Running, to_json};
use super::status::Fault;
use super::{Broker, offload, running_file};
use crate::base::text::quoted;
use crate::base::time::Timestamp;
use crate::rpc::{ErrorTag, RpcError};
use crate::schema::NodeId;
use crate::store::Tree;

#[tonic::async_trait]
pub(crate) trait Cluster: Send + Sync {
    /// The name of this one.
    fn member(&self) -> &str;

    /// None unless this member is to send for the device at this moment. It is another number after each interruption.
    fn ownership_epoch(&self, device: &str) -> Option<i64>;

    fn is_ready(&self) -> bool;

    fn status(&self) -> ClusterStatus;

    async fn configuration(&self) -> Result<SharedConfiguration, String>;

    /// Replaces the configuration, if it and its lock still have these revisions.
    async fn swap(&self, revisions: [i64; 2], text: Vec<u8>) -> Result<(), SwapFailure>;

    /// Takes or gives up the lock on the configuration. Returns the other member that has it, if any.
    async fn set_lock(&self, is_wanted: bool) -> Result<Option<String>, String>;
}

pub(crate) struct SharedConfiguration {
    /// None until a member has put one there.
    pub text: Option<Vec<u8>>,
    pub revisions: [i64; 2],
    /// The other member where a session has locked it.
    pub locked_on: Option<String>,
}

pub(crate) enum SwapFailure {
    Outdated,
    Refused(String),
    /// No answer came.
    Unknown(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ClusterState {
    Joining,
    Joined,
    /// Its lease has run out.
    CutOff,
    Leaving,
}

impl ClusterState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Joining => "joining",
            Self::Joined => "joined",
            Self::CutOff => "cut-off",
            Self::Leaving => "leaving",
        }
    }
}

#[derive(Debug)]
pub(crate) struct ClusterStatus {
    pub name: String,
    pub member: String,
    pub state: ClusterState,
    pub has_etcd: bool,
    /// Whether the last configuration that etcd gave is in force.
    pub is_configured: bool,
    pub members: Vec<MemberStatus>,
    /// By device.
    pub owners: HashMap<Arc<str>, String>,
    pub unowned: usize,
    pub takeovers: u64,
    pub lease_losses: u64,
    pub last_error: Option<Fault>,
}

#[derive(Debug)]
pub(crate) struct MemberStatus {
    pub name: String,
    pub address: String,
    pub devices: usize,
}

fn not_made(reason: &str) -> RpcError {
    RpcError::unavailable(format!("{reason}; the change was not made"))
}

impl Broker {
    /// Before [`Self::start`].
    pub fn join(&self, cluster: Arc<dyn Cluster>) {
        self.common.cluster.get_or_init(|| cluster);
        self.registry.lock().awaits_start = true;
    }

    /// Has the configured subscriptions follow a change in the devices that this member sends for.
    pub async fn reassign(self: &Arc<Self>) {
        let (broker, running) = (self.clone(), self.running.clone().write_owned().await);
        offload(move || broker.reconcile(&running.parsed, BTreeMap::new())).await;
        self.fleet.send_modify(|_| {});
    }

    /// Has the configured on-change subscriptions send all data again.
    pub fn resync_configured(&self) {
        let configured = self.subscriptions().into_iter().filter(|subscription| subscription.owner.is_none());
        configured.for_each(|subscription| subscription.change(|desired| desired.resyncs += 1));
    }

    /// How many have yet to take something that was queued before this moment.
    pub fn receivers_behind(&self, moment: Timestamp) -> usize {
        self.receivers().iter().filter(|receiver| receiver.is_behind(moment)).count()
    }

    /// Whether it has the cluster's configuration of an earlier run, and so knows its access rules without etcd.
    pub async fn remembers_cluster(&self) -> bool {
        self.running.read().await.file.exists()
    }

    /// Puts the cluster's configuration in force.
    pub async fn catch_up(self: &Arc<Self>) -> Result<(), String> {
        if self.common.cluster.get().is_none() {
            return Ok(());
        }
        let (broker, mut running) = (self.clone(), self.running.clone().write_owned().await);
        offload(move || broker.fetch_shared(&mut running).map(drop)).await
    }

    /// Makes the cluster's lock what this member's is. Returns the other member that has it, if any.
    pub async fn share_lock(&self) -> Result<Option<String>, String> {
        let Some(cluster) = self.common.cluster.get() else { return Ok(None) };
        let _turn = self.locking.lock().await;
        let is_locked = self.sessions.lock().is_locked();
        cluster.set_lock(is_locked).await
    }

    /// Catches up before an edit, and returns the revisions that it builds on. It blocks.
    pub(super) fn begin_shared_edit(&self, running: &mut Running) -> Result<Option<[i64; 2]>, RpcError> {
        match self.fetch_shared(running).map_err(|reason| not_made(&reason))? {
            Some(SharedConfiguration { locked_on: Some(member), .. }) => Err(RpcError::tagged(
                ErrorTag::InUse,
                format!("a NETCONF session on the member {} has locked the running configuration", quoted(&member)),
            )),
            shared => Ok(shared.map(|shared| shared.revisions)),
        }
    }

    /// Says whether it is stored, which it is not if another member was first. It blocks.
    pub(super) fn store_shared(&self, running: &mut Running, stored: &Tree, base: [i64; 2]) -> Result<bool, RpcError> {
        let Some(cluster) = self.common.cluster.get() else { return Ok(false) };
        let text = running_file::compact(to_json(self.own.schema(), stored, |_| true));
        match Handle::current().block_on(cluster.swap(base, text.clone())) {
            Ok(()) => self.remember(running, stored, Some(text)),
            Err(SwapFailure::Outdated) => return Ok(false),
            Err(SwapFailure::Refused(reason)) => return Err(not_made(&reason)),
            Err(SwapFailure::Unknown(reason)) => {
                return Err(RpcError::unavailable(format!("{reason}; the change may or may not have been made")));
            }
        }
        Ok(true)
    }

    fn remember(&self, running: &mut Running, stored: &Tree, text: Option<Vec<u8>>) {
        running.shared = text;
        if let Err(reason) = running.file.store(to_json(self.own.schema(), stored, |_| true)) {
            warn!("{reason}; etcd has the configuration, but a start without etcd would use an older one");
        }
    }

    /// None outside a cluster. It blocks.
    fn fetch_shared(&self, running: &mut Running) -> Result<Option<SharedConfiguration>, String> {
        let Some(cluster) = self.common.cluster.get() else { return Ok(None) };
        let fetch = || Handle::current().block_on(cluster.configuration());
        let mut shared = fetch()?;
        // The first member that has a configuration gives it to the cluster.
        if shared.text.is_none() && !running.stored.children.is_empty() {
            let own = running.stored.clone();
            self.store_shared(running, &own, shared.revisions).map_err(|error| error.message)?;
            shared = fetch()?;
        }
        match &shared.text {
            Some(text) if shared.text != running.shared => self
                .adopt_shared(running, text)
                .map_err(|reason| format!("the cluster's configuration cannot be put in force here: {reason}"))?,
            _ if !running.file.exists() => {
                let own = running.stored.clone();
                self.remember(running, &own, shared.text.clone());
            }
            _ => {}
        }
        Ok(Some(shared))
    }

    /// Its author has checked it. What does not fit this member's settings is kept as invalid, as at a start.
    fn adopt_shared(&self, running: &mut Running, text: &[u8]) -> Result<(), String> {
        let schema = self.own.schema();
        let (tags, elements) = running_file::parse(text)?;
        let stored = Running::tree_of(schema, &elements).map_err(|error| error.message)?;
        let (settings, whole, parsed) = running.with(schema, &running.entries, &stored)?;
        let is_changed = |top: &NodeId| stored.children.get(top) != running.stored.children.get(top);
        let changed: Vec<_> = schema.children(NodeId::ROOT).filter(is_changed).collect();
        let has_new_tags = changed.iter().any(|&top| &*schema.node(top).name == "module-tags");
        let indexes = has_new_tags.then(|| self.fleet().indexes_with(&tags)).transpose();
        let indexes = indexes.map_err(|error| error.to_string())?;
        if !running.file.exists() && !running.stored.children.is_empty() && !changed.is_empty() {
            warn!("the cluster has a configuration of its own, so running.json is not used");
        }
        self.remember(running, &stored, Some(text.into()));
        if !changed.is_empty() {
            let exports = self.prepare_receivers(&running.parsed, &parsed);
            (running.settings, running.stored, running.whole, running.parsed) = (settings, stored, whole, parsed);
            self.take_effect(running, indexes, exports);
            let changes: Vec<_> = changed.into_iter().map(|top| (top.into(), Operation::Update)).collect();
            self.report(("the cluster", json!({"server": [null]})), &changes);
        }
        Ok(())
    }
}
