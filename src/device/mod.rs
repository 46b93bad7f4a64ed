//! One device: its data, how fresh that is, and the demand on it.
//!
//! A source puts data into a device's store, and subscriptions read it there. A device knows neither.
//!
//! ```text
//! DemandGuard --> DemandTable --> (upstream asks the router) --> StreamWriter --> Cache --> Store --> Freshness
//! ```

mod cache;
mod context;
mod demand;
mod diagnosis;
mod health;
mod metric_sources;
mod period_estimator;
mod platform;
mod preview;
mod router;
mod router_clock;
mod sample_end;
mod sample_start;
mod sampler;
mod size_limiter;
mod stream;
mod stream_writer;
mod tap;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

pub(crate) use self::cache::ConnectionState;
pub(crate) use self::context::{DeviceContext, DeviceEvent, StartStage};
pub(crate) use self::demand::{DemandGuard, DemandTable, FIRST_DATA_TIMEOUT, Freshness, Needs, Turnover};
pub(crate) use self::health::DeviceState;
use self::health::Health;
use self::metric_sources::ChosenSources;
pub(crate) use self::preview::{LeftOut, Preview, PreviewedRequest, Previewer};
use self::router::RouterState;
pub(crate) use self::router::{Capabilities, ModuleState, Router, RouterStatus};
pub(crate) use self::router_clock::Timestamps;
use self::sampler::Sampler;
pub(crate) use self::stream::{StalenessPolicy, Stream};
pub(crate) use self::stream_writer::{MessageFlags, StreamWriter};
pub(crate) use self::tap::{MessageKind, Tapped};
use crate::access::Resource;
use crate::base::fault::Fault;
use crate::base::labels::Labels;
use crate::base::limits::{BYTES_PER_VALUE, Limits};
use crate::base::metrics::{Metrics, TaskKind};
use crate::base::offload::offload;
use crate::base::supervise::{PANIC_NOTICE, restart_on_panic};
use crate::base::text::quoted;
use crate::base::time::Timestamp;
use crate::metric::Spellings;
use crate::model::{Metadata, MetadataFile, Model};
use crate::platform::Platform;
use crate::rpc::RpcError;
use crate::schema::{NodeId, Provenance, Schema};
use crate::selection::{NodeSet, Selection};
use crate::store::{Row, Snapshot, Store};

/// How long a read waits for a router.
const FETCH_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct Device {
    pub name: Arc<str>,
    /// The protocol of the device's source, as the status shows it.
    pub source_name: &'static str,
    kind: DeviceKind,
    pub model: Arc<Model>,
    pub metadata: Arc<Metadata>,
    /// Whether a tag query may ask the device for its bulk lists without saying so.
    pub gives_bulk: bool,
    /// Whether the model has the catalogue's nodes of every vendor, since nothing says which the router has.
    pub has_unknown_modules: bool,
    /// What the settings or an inventory say about the device. It can change while the device runs.
    profile: Mutex<Profile>,
    pub store: Store,
    pub health: Health,
    encodings: AtomicU64,
    chosen_sources: Mutex<ChosenSources>,
    /// What the device shares with the others, once it is in a broker. `tagpush check` and `tagpush tags` use devices
    /// without one.
    context: OnceLock<Arc<DeviceContext>>,
}

/// What describes a device to people, and has no bearing on how it is read.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Profile {
    pub labels: Labels,
    pub address: Option<Arc<str>>,
    /// The name of the inventory that lists the device.
    pub inventory: Option<Arc<str>>,
}

enum DeviceKind {
    /// A device whose source runs in this process and publishes whole snapshots: the host, a file or an aggregate.
    Local(Sampler),
    /// A device that holds the broker's own configuration or state.
    System(Sampler),
    /// A device whose data comes over the network, in streams.
    Router(Arc<RouterState>),
}

#[derive(Debug)]
pub(crate) struct DeviceStatus {
    pub name: String,
    pub source: &'static str,
    pub state: DeviceState,
    pub last_update: Option<Timestamp>,
    pub reads: u64,
    pub leaves: u64,
    pub errors: u64,
    pub rejected_values: u64,
    pub encodings: u64,
    pub skipped_modules: Vec<String>,
    pub router: Option<RouterStatus>,
    pub last_error: Option<Fault>,
    /// The different errors before the last, the newest first.
    pub earlier_errors: Vec<Fault>,
    pub profile: Profile,
    pub module_state: ModuleState,
    /// The number of implemented modules that are loaded, and whether the catalogue stands in for others.
    pub loaded_modules: usize,
    pub has_outline: bool,
}

impl Device {
    /// Makes a device whose source publishes whole snapshots. `sampled_leaves` are those that the source reads only
    /// when asked.
    pub fn local(name: &str, source_name: &'static str, sampled_leaves: Vec<NodeId>, model: Arc<Model>) -> Self {
        Self::new(name, source_name, DeviceKind::Local(Sampler::new(sampled_leaves)), model)
    }

    /// Makes a device for the broker's own data.
    pub fn system(name: &str, sampled_leaves: Vec<NodeId>, model: Arc<Model>) -> Self {
        Self::new(name, "broker", DeviceKind::System(Sampler::new(sampled_leaves)), model)
    }

    /// Makes a router. It counts as started at once, since each subscription waits for its own data.
    pub fn router(name: &str, source_name: &'static str, model: Arc<Model>, modules: ModuleState) -> Self {
        let device = Self::new(name, source_name, DeviceKind::Router(RouterState::new(modules)), model);
        if let Some(problem) = modules.problem() {
            device.health.set_last_error(problem);
        }
        device.health.mark_started();
        device
    }

    fn new(name: &str, source_name: &'static str, kind: DeviceKind, model: Arc<Model>) -> Self {
        let name = Arc::<str>::from(name);
        Self {
            health: Health::new(name.clone()),
            name,
            source_name,
            metadata: model.metadata(kind.sampled_leaves(), &[]).0,
            gives_bulk: !matches!(kind, DeviceKind::Router(_)),
            has_unknown_modules: false,
            kind,
            model,
            profile: Mutex::default(),
            store: Store::new(),
            encodings: AtomicU64::new(0),
            chosen_sources: Mutex::default(),
            context: OnceLock::new(),
        }
    }

    /// Returns the device that stands for this one on a cluster member which gets its data from another member.
    pub fn as_remote(&self) -> Self {
        let remote = Self::router(&self.name, self.source_name, self.model.clone(), self.module_state());
        remote.with_settings_of(self)
    }

    fn with_settings_of(self, other: &Self) -> Self {
        Self {
            metadata: other.metadata.clone(),
            gives_bulk: other.gives_bulk,
            has_unknown_modules: other.has_unknown_modules,
            profile: other.profile().into(),
            ..self
        }
    }

    pub fn labels(&self) -> Labels {
        self.profile.lock().labels.clone()
    }

    pub fn profile(&self) -> Profile {
        self.profile.lock().clone()
    }

    pub fn set_profile(&self, profile: Profile) {
        *self.profile.lock() = profile;
    }

    /// Returns a new device like this one, but with `model`, which must be equal to its own.
    pub fn with_model(&self, model: Arc<Model>) -> Self {
        let device = match &self.kind {
            DeviceKind::Local(sampler) => Self::local(&self.name, self.source_name, sampler.leaves.clone(), model),
            DeviceKind::System(sampler) => Self::system(&self.name, sampler.leaves.clone(), model),
            DeviceKind::Router(state) => Self::router(&self.name, self.source_name, model, state.modules),
        };
        device.with_settings_of(self)
    }

    /// Returns whether this device can go on in place of `other`, which newer settings describe.
    pub fn is_same_as(&self, other: &Self) -> bool {
        (&self.name, self.source_name, self.is_router(), self.module_state(), self.gives_bulk)
            == (&other.name, other.source_name, other.is_router(), other.module_state(), other.gives_bulk)
            && self.has_unknown_modules == other.has_unknown_modules
            && self.model.is_same_as(&other.model)
            && self.metadata == other.metadata
    }

    /// Adds an operator's metadata, which overrides the built-in. Returns warnings.
    pub fn add_metadata(&mut self, files: &[MetadataFile]) -> Vec<String> {
        let warnings;
        (self.metadata, warnings) = self.model.metadata(self.kind.sampled_leaves(), files);
        warnings
    }

    pub fn is_router(&self) -> bool {
        matches!(self.kind, DeviceKind::Router(_))
    }

    /// Returns whether the device holds the broker's own data.
    pub fn is_system(&self) -> bool {
        matches!(self.kind, DeviceKind::System(_))
    }

    pub fn as_router(self: &Arc<Self>) -> Option<Router> {
        self.kind.router().map(|state| Router::new(self.clone(), state.clone()))
    }

    pub fn module_state(&self) -> ModuleState {
        self.kind.router().map_or(ModuleState::Known, |state| state.modules)
    }

    /// Returns whether the device's modules are yet to be fetched or compiled, so that its data is unknown.
    pub fn awaits_modules(&self) -> bool {
        self.module_state() != ModuleState::Known
    }

    /// Returns whether the device's source may run. It may not while nothing that it reads could be understood.
    pub fn can_be_read(&self) -> bool {
        matches!(self.module_state(), ModuleState::Known | ModuleState::ToFetch)
    }

    /// Returns what says how the device would be asked, unless it is asked nothing.
    pub fn previewer(&self) -> Option<Arc<dyn Previewer>> {
        self.kind.router()?.previewer.lock().clone()
    }

    pub fn set_previewer(&self, previewer: Option<Arc<dyn Previewer>>) {
        if let Some(state) = self.kind.router() {
            *state.previewer.lock() = previewer;
        }
    }

    /// Returns the platform that the settings name, or else the one that the router or its loaded modules show.
    pub fn platform(&self) -> &'static Platform {
        self.kind.router().map_or(Platform::generic(), |state| state.platform.platform(self.schema()))
    }

    pub fn spellings(&self) -> Spellings {
        self.kind.router().map(|state| state.spellings.lock().clone()).unwrap_or_default()
    }

    pub fn name_platform(&self, platform: Option<&'static Platform>) {
        if let Some(state) = self.kind.router() {
            *state.platform.named.lock() = platform;
        }
    }

    /// Returns the device as access rules see it.
    pub fn resource(&self) -> Resource<'_> {
        Resource {
            device: (!self.is_system()).then_some(&self.name),
            labels: self.labels(),
            schema: self.schema(),
            tags: self.tags(),
        }
    }

    pub fn schema(&self) -> &Schema {
        &self.model.schema
    }

    pub fn limits(&self) -> &Limits {
        self.schema().limits()
    }

    pub fn now(&self) -> Timestamp {
        self.context.get().map_or_else(Timestamp::now, |context| context.clock.now())
    }

    /// Returns the number of values that the device may grow to while memory is short, or `None` if it is not.
    fn share_of_short_memory(&self) -> Option<usize> {
        let context = self.context.get().filter(|_| self.limits().is_memory_short())?;
        Some(self.limits().memory.get() / 8 / BYTES_PER_VALUE / context.device_count.load(Ordering::Relaxed).max(1))
    }

    /// Makes `root` the data of a local device.
    pub fn publish(&self, root: Row) {
        let leaves = root.leaf_count() as u64;
        self.choose_sources(root.children(), |_| true, |_| true);
        self.store.replace(self.schema(), root);
        self.health.report_snapshot(leaves, Timestamp::now());
        self.set_state(DeviceState::Up, None);
    }

    /// Reports that the source of a local device has failed. The last good data stays.
    pub fn report_failure(&self, message: &str) {
        let (state, outcome) = match self.health.last_update() {
            Some(_) => (DeviceState::Stale, "; the last good data is kept"),
            None => (DeviceState::Down, "; the device has no data"),
        };
        self.health.log_error(message, outcome);
        self.set_state(state, None);
    }

    /// Changes the state, and tells the event stream if the device is lost or back. `reason` says why it is lost.
    fn set_state(&self, state: DeviceState, reason: Option<&str>) {
        // The event does not carry the reason, which may quote data.
        if let Some((event, context)) = self.health.set_state(state, reason).zip(self.context.get()) {
            (context.on_event)(event, &self.name);
        }
        self.health.mark_started();
    }

    /// Runs the task of the device's source, and starts it again after each panic.
    pub async fn supervise<F: Future>(self: &Arc<Self>, start: impl FnMut() -> F) -> F::Output {
        let report = || match self.as_router() {
            Some(router) => router.recover_from_source_panic(),
            None => self.report_failure(PANIC_NOTICE),
        };
        self.restart_on_panic(start, report).await
    }

    async fn restart_on_panic<F: Future>(&self, start: impl FnMut() -> F, report: impl FnMut()) -> F::Output {
        let metrics = self.context.get().map_or_else(Metrics::new, |context| context.metrics.clone());
        restart_on_panic(&metrics, TaskKind::Device, &self.name, start, report).await
    }

    /// Offloads work that every device of a fleet has at the same moment. Devices with one model take turns, so that
    /// the work does not take a thread for each.
    pub async fn offload_in_turn<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let _turn = self.model.turns.acquire().await;
        offload(work).await
    }

    /// Runs `encode`, and counts and times it as one encoding of this device's data.
    pub fn measure_encoding<T>(&self, encode: impl FnOnce() -> T) -> T {
        self.encodings.fetch_add(1, Ordering::Relaxed);
        let start = std::time::Instant::now();
        let encoded = encode();
        if let Some(context) = self.context.get() {
            context.metrics.encode_time.record(start.elapsed());
        }
        encoded
    }

    /// Counts label values that were cut to their limit.
    pub fn count_cut_labels(&self, count: u64) {
        if let Some(context) = self.context.get().filter(|_| count > 0) {
            context.metrics.cut_labels.increment(count);
        }
    }

    /// Counts values of a router that went to a collector.
    pub fn count_leaves_out(&self, count: usize) {
        if let Some(state) = self.kind.router() {
            state.leaves_out.fetch_add(count as u64, Ordering::Relaxed);
        }
    }

    /// Returns whether `selection` needs leaves that the source reads only when asked.
    pub fn needs_samples(&self, selection: &Selection) -> bool {
        let sampled = self.kind.sampled_leaves();
        !sampled.is_empty() && {
            let selected = selection.nodes(self.schema());
            // A predicate may test any leaf.
            selection.fixed_node_set().is_none() || sampled.iter().any(|leaf| selected.contains(leaf.index()))
        }
    }

    /// Returns how often the source has lately given data, unless it does so only when asked.
    pub fn refresh_period(&self) -> Option<Duration> {
        self.health.refresh_period().filter(|_| self.kind.sampled_leaves().is_empty())
    }

    /// Waits until a reader wants newer values of the sampled leaves. The source calls this.
    pub async fn sample_wanted(&self) {
        match self.kind.sampler() {
            Some(sampler) => sampler.wanted().await,
            None => std::future::pending().await,
        }
    }

    /// Tells the readers that the source has published values which it began to read at `begun`.
    pub fn sample_done(&self, begun: Instant) {
        if let Some(sampler) = self.kind.sampler() {
            sampler.done(begun);
        }
    }

    /// Waits for values of the sampled leaves that are no older than `moment`. Returns whether they came in time.
    pub async fn sample(&self, moment: Instant) -> bool {
        match self.kind.sampler() {
            Some(sampler) => sampler.sample(moment).await,
            None => true,
        }
    }

    /// Returns a snapshot with fresh values of `needs`, and of the sampled leaves if `needs_samples`.
    pub async fn read(
        self: &Arc<Self>,
        needs: NodeSet,
        needs_samples: bool,
    ) -> Result<(Snapshot, Freshness), RpcError> {
        let name = || quoted(&self.name);
        if needs_samples && !self.sample(Instant::now()).await {
            return Err(RpcError::unavailable(format!("device {} gave no fresh counters in time", name())));
        }
        let problem = match DemandGuard::fetch(self, needs, FETCH_TIMEOUT).await {
            Some((snapshot, freshness))
                if freshness.is_complete && (!matches!(self.kind, DeviceKind::Local(_)) || snapshot.version > 0) =>
            {
                return Ok((snapshot, freshness));
            }
            _ if !self.can_be_read() => "has no compiled modules yet",
            _ if self.awaits_modules() => "has not given its modules yet",
            Some(_) => "cannot give this data now",
            None => "did not give this data in time",
        };
        Err(RpcError::unavailable(format!("device {} {problem}; \"tagpush status\" says why", name())))
    }

    pub fn status(&self) -> DeviceStatus {
        let record = self.health.record();
        DeviceStatus {
            name: self.name.to_string(),
            source: self.source_name,
            state: record.state,
            last_update: record.last_update,
            reads: record.reads,
            leaves: self.kind.router().map_or(record.leaves, |state| state.lock_cache().len() as u64),
            errors: record.errors,
            rejected_values: record.rejected_values,
            encodings: self.encodings.load(Ordering::Relaxed),
            skipped_modules: self.schema().skipped().iter().map(ToString::to_string).collect(),
            router: self.kind.router().map(|state| state.status(self.platform())),
            last_error: record.last_error,
            earlier_errors: record.earlier_errors,
            profile: self.profile(),
            module_state: self.module_state(),
            loaded_modules: self.schema().listings().iter().filter(|listing| listing.is_implemented).count(),
            has_outline: self
                .schema()
                .children(NodeId::ROOT)
                .any(|top| self.schema().node(top).provenance == Provenance::Catalogue),
        }
    }
}

impl DeviceKind {
    fn sampler(&self) -> Option<&Sampler> {
        match self {
            Self::Local(sampler) | Self::System(sampler) => Some(sampler),
            Self::Router(_) => None,
        }
    }

    fn sampled_leaves(&self) -> &[NodeId] {
        self.sampler().map_or(&[], |sampler| &sampler.leaves)
    }

    fn router(&self) -> Option<&Arc<RouterState>> {
        match self {
            Self::Router(state) => Some(state),
            Self::Local(_) | Self::System(_) => None,
        }
    }
}
