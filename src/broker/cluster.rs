//! What a broker does as a member of a cluster. It does not know how members agree, or who gets which device.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::json;
use tokio::runtime::Handle;
use tracing::warn;

use super::Broker;
use super::configuration::Author;
use super::status::ClusterHealth;
use crate::access::Operation;
use crate::base::offload::offload;
use crate::base::text::quoted;
use crate::base::time::Timestamp;
use crate::publisher::Ownership;
use crate::rpc::{ErrorTag, RpcError};
use crate::running::{self, ConfigStore, Revisions, Running, SharedConfiguration, SwapFailure, to_json};
use crate::schema::NodeId;
use crate::store::Tree;

/// The broker's handles on its cluster.
pub(super) struct Membership {
    pub health: Arc<dyn ClusterHealth>,
    store: Arc<dyn ConfigStore>,
    /// Held while the cluster is told of the lock on the configuration, so that it hears of changes in order.
    sharing_lock: tokio::sync::Mutex<()>,
}

fn not_made(reason: &str) -> RpcError {
    RpcError::unavailable(format!("{reason}; the change was not made"))
}

impl Broker {
    /// Makes the broker a member of `cluster`. Call it before [`Self::start`].
    pub fn join(&self, cluster: Arc<impl Ownership + ConfigStore + ClusterHealth + 'static>) {
        let membership =
            Membership { health: cluster.clone(), store: cluster.clone(), sharing_lock: Default::default() };
        self.cluster.get_or_init(|| membership);
        self.publisher.join_cluster(cluster);
    }

    /// Has the configured subscriptions follow a change in the devices that this member owns.
    pub async fn reassign(self: &Arc<Self>) {
        let (broker, running) = (self.clone(), self.running.clone().write_owned().await);
        offload(move || broker.reconcile(&running.parsed, BTreeMap::new())).await;
        self.fleet.send_modify(|_| {});
    }

    /// Has the configured on-change subscriptions send all data again.
    pub fn resync_configured(&self) {
        for subscription in self.publisher.subscriptions().iter().filter(|subscription| subscription.owner.is_none()) {
            subscription.resync();
        }
    }

    /// Returns how many receivers have yet to take a message that was queued before `moment`.
    pub fn receivers_behind(&self, moment: Timestamp) -> usize {
        self.receivers().iter().filter(|receiver| receiver.is_behind(moment)).count()
    }

    /// Returns whether an earlier run has left the cluster's configuration, so that the access rules are known without
    /// etcd.
    pub async fn remembers_cluster(&self) -> bool {
        self.running.read().await.file.exists()
    }

    /// Puts the cluster's configuration in force.
    pub async fn catch_up(self: &Arc<Self>) -> Result<(), String> {
        if self.cluster.get().is_none() {
            return Ok(());
        }
        let (broker, mut running) = (self.clone(), self.running.clone().write_owned().await);
        offload(move || broker.fetch_shared(&mut running).map(drop)).await
    }

    /// Takes or releases the cluster's lock, as this member's lock is. Returns the other member that has it, if any.
    pub async fn share_lock(&self) -> Result<Option<String>, String> {
        let Some(cluster) = self.cluster.get() else { return Ok(None) };
        let _turn = cluster.sharing_lock.lock().await;
        let is_locked = self.sessions.lock().is_locked();
        cluster.store.set_lock(is_locked).await
    }

    /// Catches up before an edit, and returns the revisions that the edit builds on. It blocks.
    pub(super) fn begin_shared_edit(&self, running: &mut Running) -> Result<Option<Revisions>, RpcError> {
        match self.fetch_shared(running).map_err(|reason| not_made(&reason))? {
            Some(SharedConfiguration { locked_on: Some(member), .. }) => Err(RpcError::tagged(
                ErrorTag::InUse,
                format!("a NETCONF session on the member {} has locked the running configuration", quoted(&member)),
            )),
            shared => Ok(shared.map(|shared| shared.revisions)),
        }
    }

    /// Stores an edit in the cluster. Returns false if another member was first. It blocks.
    pub(super) fn store_shared(&self, running: &mut Running, stored: &Tree, base: Revisions) -> Result<bool, RpcError> {
        let Some(cluster) = self.cluster.get() else { return Ok(false) };
        let text = running::compact(to_json(self.schema(), stored, |_| true));
        match Handle::current().block_on(cluster.store.swap(base, text.clone())) {
            Ok(()) => self.remember(running, stored, Some(text)),
            Err(SwapFailure::Outdated) => return Ok(false),
            Err(SwapFailure::Refused(reason)) => return Err(not_made(&reason)),
            Err(SwapFailure::Unknown(reason)) => {
                return Err(RpcError::unavailable(format!("{reason}; the change may or may not have been made")));
            }
        }
        Ok(true)
    }

    /// Keeps a copy of the cluster's configuration in the state folder.
    fn remember(&self, running: &mut Running, stored: &Tree, text: Option<Vec<u8>>) {
        running.shared = text;
        if let Err(reason) = running.file.store(to_json(self.schema(), stored, |_| true)) {
            warn!("{reason}; etcd has the configuration, but a start without etcd would use an older one");
        }
    }

    /// Fetches the cluster's configuration and puts it in force. Returns `None` outside a cluster. It blocks.
    fn fetch_shared(&self, running: &mut Running) -> Result<Option<SharedConfiguration>, String> {
        let Some(cluster) = self.cluster.get() else { return Ok(None) };
        let fetch = || Handle::current().block_on(cluster.store.configuration());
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

    /// Puts in force a configuration that another member has checked. What does not fit this member's settings is kept
    /// as invalid, as at a start.
    fn adopt_shared(&self, running: &mut Running, text: &[u8]) -> Result<(), String> {
        let schema = self.schema();
        let (tags, elements) = running::parse(text)?;
        let stored = Running::tree_of(schema, &elements).map_err(|error| error.message)?;
        let combined = running.combine(schema, &running.entries, &stored)?;
        let is_changed = |top: &NodeId| stored.children.get(top) != running.stored.children.get(top);
        let changed: Vec<_> = schema.children(NodeId::ROOT).filter(is_changed).collect();
        let has_new_tags = changed.iter().any(|&top| &*schema.node(top).name == "module-tags");
        let indexes = has_new_tags.then(|| self.build_tags(&tags)).transpose();
        let indexes = indexes.map_err(|error| error.to_string())?;
        if !running.file.exists() && !running.stored.children.is_empty() && !changed.is_empty() {
            warn!("the cluster has a configuration of its own, so running.json is not used");
        }
        self.remember(running, &stored, Some(text.into()));
        if !changed.is_empty() {
            let exports = self.prepare_receivers(&running.parsed, &combined.parsed);
            running.adopt(combined);
            running.stored = stored;
            self.take_effect(running, indexes, exports);
            let changes: Vec<_> = changed.into_iter().map(|top| (top.into(), Operation::Update)).collect();
            self.report(Author { name: "the cluster".into(), changed_by: json!({"server": [null]}) }, &changes);
        }
        Ok(())
    }
}
