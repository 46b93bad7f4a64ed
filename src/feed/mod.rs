//! What subscriptions with an equal device and selection share: each snapshot is encoded once and diffed once.

use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tracing::warn;

use super::access::Quota;
use super::device::Device;
use super::offload;
use super::update::RowFilter;
use crate::encode::{Encoding, Parts, SizeHint};
use crate::schema::NodeId;
use crate::selection::{NodeSet, Selection};
use crate::store::{Changes, Children, Data, Edit, Operations, Row, Snapshot};

/// Work on fewer values than this takes less time than handing it to another thread and back would add.
const LIGHT_WORK: usize = 2048;
/// After work on more, other tasks get their turn.
const TINY_WORK: usize = 64;

pub(crate) struct Feed {
    scope: Arc<Scope>,
    /// Whether it needs leaves that the source reads only when asked.
    pub needs_samples: bool,
    needs: OnceLock<NodeSet>,
    latest: Mutex<Latest>,
}

#[derive(Default)]
struct Latest {
    version: u64,
    view: Weak<View>,
    /// Only for its encodings, since it also keeps data alive that the store has replaced.
    kept: Option<Arc<View>>,
}

struct Scope {
    device: Arc<Device>,
    selection: Arc<Selection>,
    size_hints: [SizeHint; 2],
    flat_size_hint: SizeHint,
    /// Each receiver holds a clone.
    audience: Arc<()>,
}

/// One snapshot as seen through one selection.
pub(crate) struct View {
    scope: Arc<Scope>,
    snapshot: Snapshot,
    /// What its user may see, which is all that a predicate may test.
    visible: OnceLock<Row>,
    /// None if libyang failed to evaluate the selection.
    node_set: OnceLock<Option<NodeSet>>,
    /// The number of its values, if they are few and quick to find.
    few: OnceLock<Option<usize>>,
    leaf_count: OnceCell<usize>,
    contents: [OnceCell<Bytes>; 2],
    /// The changes since the version that the first to ask came from, and their encodings.
    step: OnceCell<(u64, Arc<Changes>)>,
    step_edits: Shared<(Encoding, Operations), Bytes>,
    others: Shared<Form, Arc<Parts>>,
}

/// All that decides an encoding in parts, beside the view.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Form {
    pub name: &'static str,
    pub variant: usize,
    pub row_filter: RowFilter,
    /// The version that it is compared with, or 0.
    pub since: u64,
}

/// Each value is made once, by the first who asks.
struct Shared<K, V>(Mutex<Vec<(K, Arc<OnceCell<V>>)>>);

impl<K: PartialEq, V: Clone + Send + 'static> Shared<K, V> {
    fn new() -> Self {
        Self(Mutex::default())
    }

    /// Without a key, it is made for the caller alone.
    async fn get(&self, key: Option<K>, make: impl Future<Output = V>) -> V {
        let cell = key.map_or_else(Arc::default, |key| {
            let mut all = self.0.lock();
            let known = all.iter().find(|(known, _)| *known == key).map(|(_, cell)| cell.clone());
            known.unwrap_or_else(|| all.push_mut((key, Arc::default())).1.clone())
        });
        cell.get_or_init(|| make).await.clone()
    }
}

impl Feed {
    /// The feed that others already use, or else a new one.
    pub fn join(device: &Arc<Device>, selection: &Arc<Selection>) -> Arc<Self> {
        let mut feeds = device.feeds.lock();
        feeds.get(selection).and_then(Weak::upgrade).unwrap_or_else(|| {
            let feed = Self::alone(device, selection);
            feeds.insert(selection.clone(), Arc::downgrade(&feed));
            feed
        })
    }

    /// One that shares nothing.
    pub fn alone(device: &Arc<Device>, selection: &Arc<Selection>) -> Arc<Self> {
        let scope = Scope {
            device: device.clone(),
            selection: selection.clone(),
            size_hints: Default::default(),
            flat_size_hint: SizeHint::default(),
            audience: Arc::default(),
        };
        Arc::new(Self {
            scope: scope.into(),
            needs_samples: device.needs_samples(selection),
            needs: OnceLock::new(),
            latest: Mutex::default(),
        })
    }

    /// Counts a receiver for as long as it is held.
    pub fn permit(&self) -> Arc<()> {
        self.scope.audience.clone()
    }

    pub fn twin(&self) -> Arc<Self> {
        Self::alone(self.device(), &self.scope.selection)
    }

    pub fn device(&self) -> &Arc<Device> {
        &self.scope.device
    }

    pub fn selection(&self) -> &Selection {
        &self.scope.selection
    }

    /// What a router must be asked for. Nothing, of any other device.
    pub fn needs(&self) -> NodeSet {
        let of_router = || self.selection().needs(self.device().schema());
        if self.device().is_router { self.needs.get_or_init(of_router).clone() } else { NodeSet::Nothing }
    }

    pub fn view(&self, snapshot: Snapshot) -> Arc<View> {
        let mut latest = self.latest.lock();
        let view = latest.view.upgrade().filter(|view| view.version() == snapshot.version);
        let view = view.unwrap_or_else(|| self.new_view(snapshot));
        if view.version() >= latest.version {
            (latest.version, latest.view) = (view.version(), Arc::downgrade(&view));
            latest.kept = view.keeps_encodings().then(|| view.clone());
        }
        view
    }

    fn new_view(&self, snapshot: Snapshot) -> Arc<View> {
        Arc::new(View {
            scope: self.scope.clone(),
            snapshot,
            visible: OnceLock::new(),
            node_set: OnceLock::new(),
            few: OnceLock::new(),
            leaf_count: OnceCell::new(),
            contents: Default::default(),
            step: OnceCell::new(),
            step_edits: Shared::new(),
            others: Shared::new(),
        })
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        let mut feeds = self.scope.device.feeds.lock();
        if feeds.get(&self.scope.selection).is_some_and(|feed| feed.strong_count() == 0) {
            feeds.remove(&self.scope.selection);
        }
    }
}

impl View {
    pub fn version(&self) -> u64 {
        self.snapshot.version
    }

    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// For all its rows, in a format without a tree.
    pub fn flat_size_hint(&self) -> &SizeHint {
        &self.scope.flat_size_hint
    }

    /// An encoding is far larger than its data, and a router's next sample makes it useless.
    fn keeps_encodings(&self) -> bool {
        !self.scope.device.is_router || Arc::strong_count(&self.scope.audience) > 2
    }

    fn few(&self) -> Option<usize> {
        let Scope { device, selection, .. } = &*self.scope;
        let (root, mut budget) = (Data::Container(self.snapshot.root.children()), LIGHT_WORK);
        *self.few.get_or_init(|| root.count_within(device.schema(), NodeId::ROOT, selection.fixed_node_set()?, &mut budget))
    }

    /// Does work on this view and any `other`: off the I/O threads, unless they are small.
    pub async fn run<T: Send + 'static>(&self, other: Option<&Self>, work: impl FnOnce() -> T + Send + 'static) -> T {
        let Some(count) = self.few().filter(|_| other.is_none_or(|other| other.few().is_some())) else {
            return offload(work).await;
        };
        let outcome = work();
        if count > TINY_WORK {
            tokio::task::yield_now().await;
        }
        outcome
    }

    /// The values that it selects, or that are in these changes.
    pub async fn leaf_count(self: &Arc<Self>, changes: Option<Arc<Changes>>) -> usize {
        let view = self.clone();
        let count = move |changes: Option<Arc<Changes>>| {
            let ((root, node_set), schema, mut count) = (view.selected(), view.scope.device.schema(), 0);
            let mut add =
                |edit: Edit<'_>| count += edit.value.map_or(0, |(node, data, node_set)| data.count(schema, node, node_set));
            match changes {
                Some(changes) => changes.for_each_edit(schema, root, node_set, &mut add),
                None => count = Data::Container(root).count(schema, NodeId::ROOT, node_set),
            }
            count
        };
        match (changes, self.few()) {
            (None, Some(count)) => count,
            (None, None) => *self.leaf_count.get_or_init(|| offload(move || count(None))).await,
            (changes, _) => self.run(None, move || count(changes)).await,
        }
    }

    /// Whether it is known to lack data. Ask after encoding or diffing it.
    pub fn is_incomplete(&self) -> bool {
        (self.snapshot.version == 0 && !self.scope.device.is_router) || matches!(self.node_set.get(), Some(None))
    }

    /// Has libyang evaluate its selection, if that needs it, when it is this user's turn.
    pub async fn evaluate(self: &Arc<Self>, quota: &Quota) {
        if self.scope.selection.fixed_node_set().is_none() && self.node_set.get().is_none() {
            let (view, turn) = (self.clone(), quota.evaluations.take().await);
            offload(move || drop((view.selected(), turn))).await;
        }
    }

    /// May take long: call it off the I/O threads.
    pub fn selected(&self) -> (Children<'_>, &NodeSet) {
        let Scope { device, selection, .. } = &*self.scope;
        let root =
            self.visible.get_or_init(|| self.snapshot.root.pruned(device.schema(), selection.visible())).children();
        let resolve = || {
            let resolved = selection.resolve(device.schema(), device.model.encoder.document(root), &root);
            resolved.inspect_err(|reason| warn!(device = %device.name, "cannot evaluate an XPath: {reason}")).ok()
        };
        let node_set = selection.fixed_node_set().or_else(|| self.node_set.get_or_init(resolve).as_ref());
        (root, node_set.unwrap_or(&NodeSet::Nothing))
    }

    pub async fn contents(self: &Arc<Self>, encoding: Encoding) -> Bytes {
        let view = self.clone();
        let encode = move || {
            let ((root, node_set), Scope { device, size_hints, .. }) = (view.selected(), &*view.scope);
            device.encodings.fetch_add(1, Ordering::Relaxed);
            device.model.encoder.contents(encoding, root, node_set, &size_hints[encoding as usize])
        };
        if !self.keeps_encodings() {
            return self.run(None, encode).await;
        }
        self.contents[encoding as usize].get_or_init(|| self.run(None, encode)).await.clone()
    }

    pub async fn changes_since(self: &Arc<Self>, old: &Arc<Self>) -> Arc<Changes> {
        let diff = async || {
            let (earlier, new) = (old.clone(), self.clone());
            let diff = move || Changes::between(new.scope.device.schema(), earlier.selected(), new.selected());
            Arc::new(self.run(Some(old), diff).await)
        };
        if self.has_scope_of(old) {
            let (since, changes) = self.step.get_or_init(|| async { (old.version(), diff().await) }).await;
            if *since == old.version() {
                return changes.clone();
            }
        }
        diff().await
    }

    /// The version from which these changes lead to this view in one step, if they do.
    pub fn start_of_step(&self, changes: &Arc<Changes>) -> Option<u64> {
        self.step.get().filter(|(_, step)| Arc::ptr_eq(step, changes)).map(|(since, _)| *since)
    }

    /// The edits for changes that lead to this view.
    pub async fn edits(self: &Arc<Self>, changes: Arc<Changes>, encoding: Encoding, excluded: Operations) -> Bytes {
        let is_step = self.start_of_step(&changes).is_some();
        let view = self.clone();
        let encode = move || {
            let ((root, node_set), device) = (view.selected(), &view.scope.device);
            device.encodings.fetch_add(1, Ordering::Relaxed);
            device.model.encoder.edits(encoding, &changes, excluded, root, node_set)
        };
        self.step_edits.get(is_step.then_some((encoding, excluded)), self.run(None, encode)).await
    }

    pub async fn encoded(
        &self,
        form: Option<Form>,
        previous: Option<&Self>,
        encode: impl FnOnce() -> Parts + Send + 'static,
    ) -> Arc<Parts> {
        let device = self.scope.device.clone();
        let counted = move || {
            device.encodings.fetch_add(1, Ordering::Relaxed);
            Arc::new(encode())
        };
        self.others.get(form.filter(|_| self.keeps_encodings()), self.run(previous, counted)).await
    }

    pub fn has_scope_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.scope, &other.scope)
    }
}
