//! A device: where a source puts data, and subscriptions get it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::watch;
use tokio::time::Instant;
use tracing::{info, warn};

use super::common::Common;
use super::feed::Feed;
use super::metadata::{Metadata, MetadataFile};
use super::model::Model;
use super::status::{DeviceState, DeviceStatus, Fault};
use super::upstream::{Upstream, Freshness};
use crate::base::limits::{BYTES_PER_VALUE, MEMORY, is_memory_short};
use crate::base::text::{printable, quoted};
use crate::base::time::Timestamp;
use crate::rpc::RpcError;
use crate::schema::{NodeId, Schema};
use crate::selection::{NodeSet, Selection};
use crate::store::{Row, Snapshot, Store};

/// After this an update goes out without fresh values, marked as incomplete.
const SAMPLE_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Device {
    pub name: Arc<str>,
    source_name: &'static str,
    pub model: Arc<Model>,
    /// Whether it holds the broker's own data.
    pub is_own: bool,
    /// Whether its data comes over the network, in streams.
    pub is_router: bool,
    pub upstream: Upstream,
    pub metadata: Arc<Metadata>,
    pub store: Store,
    /// The leaves that the source reads only when asked, and whose changes it therefore cannot report.
    pub sampled_leaves: Vec<NodeId>,
    /// The latest moment that anyone wants a sample to be as new as.
    wanted: watch::Sender<Option<Instant>>,
    /// When the last finished sample was begun.
    sampled: watch::Sender<Option<Instant>>,
    pub feeds: Mutex<HashMap<Arc<Selection>, Weak<Feed>>>,
    pub encodings: AtomicU64,
    health: Mutex<Health>,
    common: OnceLock<Arc<Common>>,
    /// Whether the source has had its first try, with either outcome.
    pub has_started: watch::Sender<bool>,
}

#[derive(Default)]
struct Health {
    state: DeviceState,
    last_update: Option<Timestamp>,
    /// The time between updates, smoothed.
    refresh_period: Option<Duration>,
    reads: u64,
    leaves: u64,
    errors: u64,
    rejected_values: u64,
    last_error: Option<Fault>,
    /// The last error that was logged since it was last up.
    logged: Option<String>,
}

impl Device {
    pub fn new(name: &str, source_name: &'static str, sampled_leaves: Vec<NodeId>, model: Arc<Model>) -> Self {
        Self {
            name: name.into(),
            source_name,
            is_own: false,
            is_router: false,
            upstream: Upstream::default(),
            metadata: model.metadata(&sampled_leaves, &[]).0,
            common: OnceLock::new(),
            model,
            store: Store::new(),
            sampled_leaves,
            wanted: watch::Sender::default(),
            sampled: watch::Sender::default(),
            feeds: Mutex::default(),
            encodings: AtomicU64::new(0),
            health: Mutex::default(),
            has_started: watch::Sender::new(false),
        }
    }

    pub fn own(name: &str, sampled_leaves: Vec<NodeId>, model: Arc<Model>) -> Self {
        Self { is_own: true, ..Self::new(name, "broker", sampled_leaves, model) }
    }

    /// Nothing waits for it at the start, since each subscription waits for its own data.
    pub fn router(name: &str, source_name: &'static str, model: Arc<Model>, awaits_modules: bool) -> Self {
        let mut device = Self {
            is_router: true,
            has_started: watch::Sender::new(true),
            ..Self::new(name, source_name, Vec::new(), model)
        };
        device.upstream.awaits_modules = awaits_modules;
        device
    }

    /// Stands for this one on a member of the cluster that gets its data from another.
    pub fn as_remote(&self) -> Self {
        let remote = Self::router(&self.name, self.source_name, self.model.clone(), self.awaits_modules());
        Self { metadata: self.metadata.clone(), ..remote }
    }

    pub fn awaits_modules(&self) -> bool {
        self.upstream.awaits_modules
    }

    /// Whether it can stand for one that newer settings describe.
    pub fn is_same_as(&self, other: &Self) -> bool {
        (&self.name, self.source_name, self.is_router, self.awaits_modules())
            == (&other.name, other.source_name, other.is_router, other.awaits_modules())
            && self.model.is_same_as(&other.model)
            && self.metadata == other.metadata
    }

    /// A new one like it, with an equal model.
    pub fn with_model(&self, model: Arc<Model>) -> Self {
        let device = match self.is_router {
            true => Self::router(&self.name, self.source_name, model, self.awaits_modules()),
            false => Self::new(&self.name, self.source_name, self.sampled_leaves.clone(), model),
        };
        Self { metadata: self.metadata.clone(), ..device }
    }

    /// Puts an operator's metadata before the built-in. Returns warnings.
    pub fn add_metadata(&mut self, files: &[MetadataFile]) -> Vec<String> {
        let warnings;
        (self.metadata, warnings) = self.model.metadata(&self.sampled_leaves, files);
        warnings
    }

    /// From now on, it tells the event stream when it is lost and back.
    pub fn report_to(&self, common: &Arc<Common>) {
        self.common.get_or_init(|| common.clone());
    }

    /// Whether a selection needs leaves that the source reads only when asked.
    pub fn needs_samples(&self, selection: &Selection) -> bool {
        !self.sampled_leaves.is_empty() && {
            let selected = selection.nodes(self.schema());
            // A predicate may test any leaf.
            selection.fixed_pick().is_none() || self.sampled_leaves.iter().any(|leaf| selected.contains(leaf.index()))
        }
    }

    /// How often its source has given data lately, if that does so by itself.
    pub fn refresh_period(&self) -> Option<Duration> {
        self.health.lock().refresh_period.filter(|_| self.sampled_leaves.is_empty())
    }

    /// Offloads work that a whole fleet has at the same moment, and that would otherwise take a thread for each device.
    pub async fn in_turn<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let _turn = self.model.turns.acquire().await;
        super::offload(work).await
    }

    pub fn schema(&self) -> &Schema {
        &self.model.schema
    }

    /// Makes `root` the device's data.
    pub fn publish(&self, root: Row) {
        self.health.lock().leaves = root.leaf_count() as u64;
        self.store.replace(self.schema(), root);
        let now = Timestamp::now();
        let gap = self.last_update().map(|last| now.since(last));
        let mut health = self.health.lock();
        health.refresh_period = gap.map(|gap| health.refresh_period.map_or(gap, |period| (period * 3 + gap) / 4));
        drop(health);
        self.report_read(now);
        self.report_state(DeviceState::Up, None);
    }

    /// Says that the source failed. The last good data stays.
    pub fn report_failure(&self, message: &str) {
        let (state, outcome) = match self.last_update() {
            Some(_) => (DeviceState::Stale, "the last good data is kept"),
            None => (DeviceState::Down, "the device has no data"),
        };
        self.log_error(message, &format!("; {outcome}"));
        self.report_state(state, None);
    }

    /// Counts an error, and logs it unless it repeats.
    pub fn report_error(&self, message: &str) {
        self.log_error(message, "");
    }

    fn log_error(&self, message: &str, outcome: &str) {
        let mut health = self.health.lock();
        if health.logged.replace(message.into()).is_none_or(|last| last != message) {
            warn!(device = %self.name, "{}{outcome}", printable(message));
        }
        health.last_error = Some(Fault::now(message));
        health.errors += 1;
    }

    pub fn note_error(&self, message: &str) {
        self.health.lock().last_error = Some(Fault::now(message));
    }

    pub fn count_rejected(&self, count: usize) {
        self.health.lock().rejected_values += count as u64;
    }

    pub fn report_read(&self, time: Timestamp) {
        let mut health = self.health.lock();
        (health.last_update, health.reads) = (Some(time), health.reads + 1);
    }

    /// `reason` is reported if this is where the device is lost.
    pub fn report_state(&self, state: DeviceState, reason: Option<&str>) {
        let before = std::mem::replace(&mut self.health.lock().state, state);
        // Not with the reason, which may quote data.
        let record = |event| {
            self.common.get().into_iter().for_each(|common| common.record(event, json!({"device": *self.name})))
        };
        if state.is_failing() && !before.is_failing() {
            reason.into_iter().for_each(|reason| self.report_error(reason));
            record("tagpush-events:device-lost");
        } else if state.is_up() && !before.is_up() {
            self.health.lock().logged = None;
            info!(device = %self.name, "device is up");
            if before.is_failing() {
                record("tagpush-events:device-back");
            }
        } else if (before, state) == (DeviceState::Stale, DeviceState::Down) {
            warn!(device = %self.name, "its stale data is withdrawn");
        }
        self.has_started.send_replace(true);
    }

    /// The values that it may grow to while memory is short.
    pub fn share_of_short_memory(&self) -> Option<usize> {
        let devices = self.common.get().filter(|_| is_memory_short())?.device_count.load(Ordering::Relaxed);
        Some(MEMORY.get() / 8 / BYTES_PER_VALUE / devices.max(1))
    }

    pub fn now(&self) -> Timestamp {
        self.common.get().map_or_else(Timestamp::now, |common| common.clock.now())
    }

    pub fn last_update(&self) -> Option<Timestamp> {
        self.health.lock().last_update
    }

    /// Says that `count` values were left out of the data. `named` describes the first of them.
    pub fn report_rejected(&self, count: usize, named: &[String]) {
        let Some(first) = named.first() else { return };
        named.iter().for_each(|message| warn!(device = %self.name, "left out: {}", printable(message)));
        if count > named.len() {
            warn!(device = %self.name, "left out {} more values", count - named.len());
        }
        self.count_rejected(count);
        self.note_error(&format!("left out {count} of the values; the first: {first}"));
    }

    /// For the source: waits until someone wants the sampled leaves to be newer than they are.
    pub async fn sample_wanted(&self) {
        let sampled = *self.sampled.borrow();
        // The sender is our own, so this cannot fail.
        let _ = self.wanted.subscribe().wait_for(|&wanted| wanted > sampled).await;
    }

    /// For the source: says that it has published values read after `begun`.
    pub fn sample_done(&self, begun: Instant) {
        self.sampled.send_replace(Some(begun));
    }

    /// Waits for a sample no older than `moment`, and says whether one came. Those with equal ticks share it.
    pub async fn sample(&self, moment: Instant) -> bool {
        self.wanted.send_if_modified(|wanted| std::mem::replace(wanted, (*wanted).max(Some(moment))) != *wanted);
        let mut sampled = self.sampled.subscribe();
        tokio::time::timeout(SAMPLE_TIMEOUT, sampled.wait_for(|&begun| begun >= Some(moment))).await.is_ok()
    }

    /// A snapshot with fresh values of all that a read needs.
    pub async fn read(
        self: &Arc<Self>,
        needs: NodeSet,
        needs_samples: bool,
    ) -> Result<(Snapshot, Freshness), RpcError> {
        if needs_samples && !self.sample(Instant::now()).await {
            return Err(RpcError::unavailable(format!("device {} gave no fresh counters in time", quoted(&self.name))));
        }
        self.fetch(needs).await
    }

    pub async fn started(&self) {
        // The sender is our own, so this cannot fail.
        let _ = self.has_started.subscribe().wait_for(|&has_started| has_started).await;
    }

    pub fn state(&self) -> DeviceState {
        self.health.lock().state
    }

    pub fn status(&self) -> DeviceStatus {
        let router = self.is_router.then(|| self.upstream.status());
        let held = self.is_router.then(|| self.store.snapshot().root.leaf_count() as u64);
        let health = self.health.lock();
        DeviceStatus {
            router,
            name: self.name.to_string(),
            source: self.source_name,
            state: health.state,
            last_update: health.last_update,
            reads: health.reads,
            leaves: held.unwrap_or(health.leaves),
            errors: health.errors,
            rejected_values: health.rejected_values,
            encodings: self.encodings.load(Ordering::Relaxed),
            skipped_modules: self.schema().skipped().iter().map(ToString::to_string).collect(),
            last_error: health.last_error.clone(),
        }
    }
}
