//! A device: where a source puts data, and subscriptions get it.

use std::sync::atomic::AtomicU64;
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
use crate::schema::{NodeId, Schema};
use crate::selection::Selection;
use crate::store::{Row, Store};
use crate::text::printable;
use crate::time::Timestamp;

/// After this an update goes out without fresh values, marked as incomplete.
const SAMPLE_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Device {
    pub name: Arc<str>,
    source_name: &'static str,
    pub(super) model: Arc<Model>,
    /// Whether it holds the broker's own data.
    pub(super) is_own: bool,
    pub(super) metadata: Metadata,
    pub(super) store: Store,
    /// The leaves that the source reads only when asked, and whose changes it therefore cannot report.
    pub(super) sampled_leaves: Vec<NodeId>,
    /// The latest moment that anyone wants a sample to be as new as.
    wanted: watch::Sender<Option<Instant>>,
    /// When the last finished sample was begun.
    sampled: watch::Sender<Option<Instant>>,
    pub(super) feeds: Mutex<HashMap<Arc<Selection>, Weak<Feed>>>,
    pub(super) encodings: AtomicU64,
    health: Mutex<Health>,
    common: OnceLock<Arc<Common>>,
    /// Whether the source has had its first try, with either outcome.
    pub(super) has_started: watch::Sender<bool>,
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
}

impl Device {
    pub fn new(name: &str, source_name: &'static str, sampled_leaves: Vec<NodeId>, model: Arc<Model>) -> Self {
        Self {
            name: name.into(),
            source_name,
            is_own: false,
            metadata: Metadata::new(&model.schema, &sampled_leaves, &[]).0,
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

    pub(super) fn own(name: &str, sampled_leaves: Vec<NodeId>, model: Arc<Model>) -> Self {
        Self { is_own: true, ..Self::new(name, "broker", sampled_leaves, model) }
    }

    /// Puts an operator's metadata before the built-in. Returns warnings.
    pub fn add_metadata(&mut self, files: &[MetadataFile]) -> Vec<String> {
        let warnings;
        (self.metadata, warnings) = Metadata::new(self.schema(), &self.sampled_leaves, files);
        warnings
    }

    /// From now on, it tells the event stream when it is lost and back.
    pub(super) fn report_to(&self, common: &Arc<Common>) {
        self.common.get_or_init(|| common.clone());
    }

    /// Whether a selection needs leaves that the source reads only when asked.
    pub(super) fn needs_samples(&self, selection: &Selection) -> bool {
        !self.sampled_leaves.is_empty() && {
            let selected = selection.nodes(self.schema());
            // A predicate may test any leaf.
            selection.fixed_pick().is_none() || self.sampled_leaves.iter().any(|leaf| selected.contains(leaf.index()))
        }
    }

    /// How often its source has given data lately, if that does so by itself.
    pub(super) fn refresh_period(&self) -> Option<Duration> {
        self.health.lock().refresh_period.filter(|_| self.sampled_leaves.is_empty())
    }

    pub fn schema(&self) -> &Schema {
        &self.model.schema
    }

    /// Makes `root` the device's data.
    pub fn publish(&self, root: Row) {
        let leaves = root.leaf_count() as u64;
        self.store.replace(self.schema(), root);
        let mut health = self.health.lock();
        let (before, now) = (std::mem::replace(&mut health.state, DeviceState::Up), Timestamp::now());
        if before != DeviceState::Up {
            info!(device = %self.name, leaves, "device is up");
        }
        if let (Some(common), DeviceState::Stale | DeviceState::Down) = (self.common.get(), before) {
            common.record("tagpush-events:device-back", json!({"device": *self.name}));
        }
        if let Some(gap) = health.last_update.replace(now).map(|last| now.since(last)) {
            health.refresh_period = Some(health.refresh_period.map_or(gap, |period| (period * 3 + gap) / 4));
        }
        health.leaves = leaves;
        health.reads += 1;
        self.has_started.send_replace(true);
    }

    /// Says that the source failed. The last good data stays.
    pub fn report_failure(&self, message: &str) {
        let mut health = self.health.lock();
        let state = if health.last_update.is_some() { DeviceState::Stale } else { DeviceState::Down };
        if health.state != state || health.last_error.as_ref().is_none_or(|last| last.message != message) {
            let outcome =
                if state == DeviceState::Stale { "the last good data is kept" } else { "the device has no data" };
            warn!(device = %self.name, "{}; {outcome}", printable(message));
        }
        // Not the message, which may quote data.
        if let (Some(common), DeviceState::Starting | DeviceState::Up) = (self.common.get(), health.state) {
            common.record("tagpush-events:device-lost", json!({"device": *self.name}));
        }
        (health.state, health.last_error) = (state, Some(Fault::now(message)));
        health.errors += 1;
        self.has_started.send_replace(true);
    }

    /// Says that `count` values were left out of the data. `named` describes the first of them.
    pub fn report_rejected(&self, count: usize, named: &[String]) {
        let Some(first) = named.first() else { return };
        named.iter().for_each(|message| warn!(device = %self.name, "left out: {}", printable(message)));
        if count > named.len() {
            warn!(device = %self.name, "left out {} more values", count - named.len());
        }
        let mut health = self.health.lock();
        health.rejected_values += count as u64;
        health.last_error = Some(Fault::now(&format!("left out {count} of the values; the first: {first}")));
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
    pub(super) async fn sample(&self, moment: Instant) -> bool {
        self.wanted.send_if_modified(|wanted| std::mem::replace(wanted, (*wanted).max(Some(moment))) != *wanted);
        let mut sampled = self.sampled.subscribe();
        tokio::time::timeout(SAMPLE_TIMEOUT, sampled.wait_for(|&begun| begun >= Some(moment))).await.is_ok()
    }

    pub(super) async fn started(&self) {
        // The sender is our own, so this cannot fail.
        let _ = self.has_started.subscribe().wait_for(|&has_started| has_started).await;
    }

    pub(super) fn state(&self) -> DeviceState {
        self.health.lock().state
    }

    pub(super) fn status(&self) -> DeviceStatus {
        let health = self.health.lock();
        DeviceStatus {
            name: self.name.to_string(),
            source: self.source_name,
            state: health.state,
            last_update: health.last_update,
            reads: health.reads,
            leaves: health.leaves,
            errors: health.errors,
            rejected_values: health.rejected_values,
            encodings: self.encodings.load(std::sync::atomic::Ordering::Relaxed),
            skipped_modules: self.schema().skipped().iter().map(ToString::to_string).collect(),
            last_error: health.last_error.clone(),
        }
    }
}
