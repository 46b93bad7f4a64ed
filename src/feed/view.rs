//! One snapshot as seen through one selection, with the encodings and the changes that its readers share.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tracing::warn;

use super::Scope;
use super::update::RowFilter;
use crate::access::Quota;
use crate::base::offload::offload;
use crate::encode::{Encoding, Parts, SizeHint};
use crate::schema::NodeId;
use crate::selection::NodeSet;
use crate::store::{Changes, Children, Data, Edit, Operations, Row, Snapshot};

/// Work on fewer values than this takes less time than handing it to another thread and back would add.
const LIGHT_WORK: usize = 2048;
/// After work on more values than this, other tasks get their turn.
const TINY_WORK: usize = 64;

pub(crate) struct View {
    scope: Arc<Scope>,
    snapshot: Snapshot,
    /// The data that the user may see, which is all that a predicate may test.
    visible: OnceLock<Row>,
    /// The selected instances, or `None` if libyang has failed to evaluate the selection.
    node_set: OnceLock<Option<NodeSet>>,
    /// The number of selected values, if they are few and quick to find.
    small_count: OnceLock<Option<usize>>,
    leaf_count: OnceCell<usize>,
    contents: [OnceCell<Bytes>; 2],
    /// The changes since the version that the first reader came from, with that version. Readers mostly come from the
    /// same one.
    step: OnceCell<(u64, Arc<Changes>)>,
    /// The encodings of those changes.
    step_edits: OnceMap<(Encoding, Operations), Bytes>,
    others: OnceMap<EncodingKey, Arc<Parts>>,
}

/// All that decides an encoding in parts, besides the view.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct EncodingKey {
    pub name: &'static str,
    pub variant: usize,
    pub row_filter: RowFilter,
    /// The version that the view is compared with, or 0.
    pub since: u64,
}

/// A small map whose values are each made once, by the first reader that asks.
struct OnceMap<K, V>(Mutex<Vec<(K, Arc<OnceCell<V>>)>>);

impl<K: PartialEq, V: Clone + Send + 'static> OnceMap<K, V> {
    fn new() -> Self {
        Self(Mutex::default())
    }

    /// Returns the value of `key`, and makes it if need be. Without a key, the value is made for the caller alone.
    async fn get(&self, key: Option<K>, make: impl Future<Output = V>) -> V {
        let cell = key.map_or_else(Arc::default, |key| {
            let mut all = self.0.lock();
            let known = all.iter().find(|(known, _)| *known == key).map(|(_, cell)| cell.clone());
            known.unwrap_or_else(|| all.push_mut((key, Arc::default())).1.clone())
        });
        cell.get_or_init(|| make).await.clone()
    }
}

impl View {
    pub(super) fn new(scope: Arc<Scope>, snapshot: Snapshot) -> Arc<Self> {
        Arc::new(Self {
            scope,
            snapshot,
            visible: OnceLock::new(),
            node_set: OnceLock::new(),
            small_count: OnceLock::new(),
            leaf_count: OnceCell::new(),
            contents: Default::default(),
            step: OnceCell::new(),
            step_edits: OnceMap::new(),
            others: OnceMap::new(),
        })
    }

    pub fn version(&self) -> u64 {
        self.snapshot.version
    }

    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// Returns the expected size of all rows in a format without a tree.
    pub fn flat_size_hint(&self) -> &SizeHint {
        &self.scope.flat_size_hint
    }

    /// Returns whether encodings are kept for other readers. An encoding is far larger than its data, and a router's
    /// next sample makes it useless, so a router's are kept only for two or more receivers.
    pub(super) fn keeps_encodings(&self) -> bool {
        !self.scope.device.is_router() || Arc::strong_count(&self.scope.audience) > 2
    }

    fn small_count(&self) -> Option<usize> {
        let Scope { device, selection, .. } = &*self.scope;
        let (root, mut budget) = (Data::Container(self.snapshot.root.children()), LIGHT_WORK);
        *self
            .small_count
            .get_or_init(|| root.count_within(device.schema(), NodeId::ROOT, selection.fixed_node_set()?, &mut budget))
    }

    /// Runs `work` on this view and any `other`, off the I/O threads unless both are small.
    pub async fn run<T: Send + 'static>(&self, other: Option<&Self>, work: impl FnOnce() -> T + Send + 'static) -> T {
        let Some(count) = self.small_count().filter(|_| other.is_none_or(|other| other.small_count().is_some())) else {
            return offload(work).await;
        };
        let outcome = work();
        if count > TINY_WORK {
            tokio::task::yield_now().await;
        }
        outcome
    }

    /// Returns the number of selected values, or of the values in `changes`.
    pub async fn leaf_count(self: &Arc<Self>, changes: Option<Arc<Changes>>) -> usize {
        let view = self.clone();
        let count = move |changes: Option<Arc<Changes>>| {
            let ((root, node_set), schema, mut count) = (view.selected(), view.scope.device.schema(), 0);
            let mut add = |edit: Edit<'_>| {
                count += edit.value.map_or(0, |(node, data, node_set)| data.count(schema, node, node_set))
            };
            match changes {
                Some(changes) => changes.for_each_edit(schema, root, node_set, &mut add),
                None => count = Data::Container(root).count(schema, NodeId::ROOT, node_set),
            }
            count
        };
        match (changes, self.small_count()) {
            (None, Some(count)) => count,
            (None, None) => *self.leaf_count.get_or_init(|| offload(move || count(None))).await,
            (changes, _) => self.run(None, move || count(changes)).await,
        }
    }

    /// Returns whether the view is known to lack data. Call it after encoding or diffing the view.
    pub fn is_incomplete(&self) -> bool {
        (self.snapshot.version == 0 && !self.scope.device.is_router()) || matches!(self.node_set.get(), Some(None))
    }

    /// Has libyang evaluate the selection, if it needs that, in one of this user's turns.
    pub async fn evaluate(self: &Arc<Self>, quota: &Quota) {
        if self.scope.selection.fixed_node_set().is_none() && self.node_set.get().is_none() {
            let (view, turn) = (self.clone(), quota.evaluations.take().await);
            offload(move || drop((view.selected(), turn))).await;
        }
    }

    /// Returns the data and the instances that are selected of it. This may take long, so call it off the I/O threads.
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
            let size_hint = &size_hints[encoding as usize];
            device.measure_encoding(|| device.model.encoder.contents(encoding, root, node_set, size_hint))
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

    /// Returns the version from which `changes` lead to this view in one step, if they do.
    pub fn start_of_step(&self, changes: &Arc<Changes>) -> Option<u64> {
        self.step.get().filter(|(_, step)| Arc::ptr_eq(step, changes)).map(|(since, _)| *since)
    }

    /// Encodes changes that lead to this view as the edits of a patch.
    pub async fn edits(self: &Arc<Self>, changes: Arc<Changes>, encoding: Encoding, excluded: Operations) -> Bytes {
        let is_step = self.start_of_step(&changes).is_some();
        let view = self.clone();
        let encode = move || {
            let ((root, node_set), device) = (view.selected(), &view.scope.device);
            device.measure_encoding(|| device.model.encoder.edits(encoding, &changes, excluded, root, node_set))
        };
        self.step_edits.get(is_step.then_some((encoding, excluded)), self.run(None, encode)).await
    }

    /// Runs `encode`, unless another reader has done so with the same `key`.
    pub async fn encoded(
        &self,
        key: Option<EncodingKey>,
        previous: Option<&Self>,
        encode: impl FnOnce() -> Parts + Send + 'static,
    ) -> Arc<Parts> {
        let device = self.scope.device.clone();
        let counted = move || Arc::new(device.measure_encoding(encode));
        self.others.get(key.filter(|_| self.keeps_encodings()), self.run(previous, counted)).await
    }

    pub fn has_scope_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.scope, &other.scope)
    }
}
