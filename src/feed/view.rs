//! One snapshot as seen through one selection, with the encodings and the changes that its readers share.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tracing::warn;

use super::Scope;
use super::effort::{Effort, LIGHT_WORK};
use super::update::{Patch, RowFilter};
use crate::access::Quota;
use crate::base::labels::Labels;
use crate::base::offload::offload;
use crate::base::time::Timestamp;
use crate::encode::{Encoding, Parts, SizeHint};
use crate::metric::CommonSeries;
use crate::selection::{NodeSet, SelectedMetrics};
use crate::store::{Arrival, Changes, Children, Data, Edit, LeafFilter, Operations, Row, Snapshot, for_each_row};

pub(crate) struct View {
    scope: Arc<Scope>,
    snapshot: Snapshot,
    /// The data that the user may see, which is all that a predicate may test.
    visible: OnceLock<Row>,
    /// The instances that libyang selects, or `None` if it has failed to evaluate the selection.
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

    /// Returns the labels that the device had for this view.
    pub(super) fn labels(&self) -> &Labels {
        &self.scope.labels
    }

    /// Returns the common metrics that the selection answers, if any.
    pub fn metrics(&self) -> Option<&SelectedMetrics> {
        self.scope.selection.metrics()
    }

    /// Returns what computes the samples of those metrics. `time` is for the leaves that have none of their own.
    pub fn common_series(&self, time: Timestamp) -> Option<CommonSeries<'_>> {
        let (schema, rates, sync_state) =
            (self.scope.device.schema(), &self.scope.rates, Some(&*self.snapshot.sync_state));
        let (metrics, version) = (self.metrics()?, self.version());
        let has_fixed_selection = self.scope.selection.fixed_node_set().is_some();
        Some(CommonSeries { schema, metrics, compared: None, rates, sync_state, time, version, has_fixed_selection })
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
        let count = || {
            self.scope.node_set_of_all_data()?;
            let ((root, node_set), mut budget) = (self.selected(), LIGHT_WORK);
            Data::Container(root).count_within(self.scope.device.schema(), node_set, &mut budget)
        };
        *self.small_count.get_or_init(count)
    }

    /// Returns the effort of going through all that is selected.
    pub fn effort(&self) -> Effort {
        Effort::for_values(self.small_count())
    }

    /// Returns the effort of comparing this view with `old`, if that depends only on what was written between them.
    fn effort_of_step(&self, old: &Self) -> Option<Effort> {
        let written = self.snapshot.written.abs_diff(old.snapshot.written);
        // Where a predicate tests a value, one change may bring any amount of data into the selection.
        let is_fixed = self.has_scope_of(old) && self.scope.selection.fixed_node_set().is_some();
        Some(Effort::for_values(written.try_into().ok())).filter(|&effort| is_fixed && effort < Effort::Heavy)
    }

    /// Returns the effort of comparing this view with `old`.
    pub fn effort_since(&self, old: &Self) -> Effort {
        self.effort_of_step(old).unwrap_or_else(|| self.effort().max(old.effort()))
    }

    /// Returns the effort of encoding `changes`, which lead from `old` to this view.
    pub fn effort_of_patch(&self, changes: &Changes, old: &Self) -> Effort {
        let Some(step) = self.effort_of_step(old) else { return self.effort_since(old) };
        // One change to a keyless list has all its entries sent.
        let ((root, node_set), schema) = (self.selected(), self.scope.device.schema());
        let (mut count, mut budget) = (Some(0), LIGHT_WORK);
        changes.for_each_edit(schema, root, node_set, &mut |edit| {
            if let Some((before, (_, data, node_set))) = count.zip(edit.value) {
                count = data.count_within(schema, node_set, &mut budget).map(|more| before + more);
            }
        });
        step.max(Effort::for_values(count))
    }

    /// Returns the number of selected values.
    pub async fn leaf_count(self: &Arc<Self>) -> usize {
        let view = self.clone();
        let count = move || {
            let (root, node_set) = view.selected();
            Data::Container(root).count(view.scope.device.schema(), node_set)
        };
        match self.small_count() {
            Some(count) => count,
            None => *self.leaf_count.get_or_init(|| offload(count)).await,
        }
    }

    /// Returns the number of values in the edits of `changes`.
    pub(super) fn count_edited(&self, changes: &Changes) -> usize {
        let ((root, node_set), schema, mut count) = (self.selected(), self.scope.device.schema(), 0);
        let mut add =
            |edit: Edit<'_>| count += edit.value.map_or(0, |(_, data, node_set)| data.count(schema, node_set));
        changes.for_each_edit(schema, root, node_set, &mut add);
        count
    }

    /// Returns the arrival of the oldest sample that has a selected value which the router has since left out.
    pub(super) async fn oldest_overdue(self: &Arc<Self>) -> Option<Arrival> {
        if self.snapshot.sync_state.overdue.is_empty() {
            return None;
        }
        let view = self.clone();
        let find = move || {
            let (sync_state, mut oldest) = (&view.snapshot.sync_state, None::<Arrival>);
            for_each_row(view.scope.device.schema(), view.selected(), LeafFilter::All, None, &mut |_, leaves| {
                let overdue = leaves.iter().filter_map(|leaf| sync_state.overdue_since(leaf.report));
                oldest = overdue.chain(oldest).min_by_key(|arrival| arrival.received);
            });
            oldest
        };
        self.effort().run(find).await
    }

    /// Returns whether the view is known to lack data. Call it after encoding or diffing the view.
    pub fn is_incomplete(&self) -> bool {
        (self.snapshot.version == 0 && !self.scope.device.is_router()) || matches!(self.node_set.get(), Some(None))
    }

    /// Has libyang evaluate the selection, if it needs that, in one of this user's turns.
    pub async fn evaluate(self: &Arc<Self>, quota: &Quota) {
        if self.scope.native_node_set().is_none() && self.node_set.get().is_none() {
            let (view, turn) = (self.clone(), quota.evaluations.take().await);
            offload(move || drop((view.selected(), turn))).await;
        }
    }

    /// Returns the data and the instances that are selected of it. This may take long, so call it off the I/O threads.
    pub fn selected(&self) -> (Children<'_>, &NodeSet) {
        let Scope { device, selection, .. } = &*self.scope;
        let root = self.visible.get_or_init(|| self.snapshot.root.pruned(device.schema(), selection.visible()));
        let evaluate = || {
            let evaluated = self.scope.evaluate(root);
            evaluated.inspect_err(|reason| warn!(device = %device.name, "cannot evaluate an XPath: {reason}")).ok()
        };
        let native = self.scope.native_node_set().map(|node_set| node_set.of_row(&root.children()));
        let node_set = native.or_else(|| self.node_set.get_or_init(evaluate).as_ref());
        (root.children(), node_set.unwrap_or(&NodeSet::Nothing))
    }

    pub async fn contents(self: &Arc<Self>, encoding: Encoding) -> Bytes {
        let view = self.clone();
        let encode = move || {
            let ((root, node_set), Scope { device, size_hints, .. }) = (view.selected(), &*view.scope);
            let size_hint = &size_hints[encoding as usize];
            device.measure_encoding(|| device.model.encoder.contents(encoding, root, node_set, size_hint))
        };
        if !self.keeps_encodings() {
            return self.effort().run(encode).await;
        }
        self.contents[encoding as usize].get_or_init(|| self.effort().run(encode)).await.clone()
    }

    pub async fn changes_since(self: &Arc<Self>, old: &Arc<Self>) -> Arc<Changes> {
        let diff = async || {
            let (earlier, new) = (old.clone(), self.clone());
            let diff = move || Changes::between(new.scope.device.schema(), earlier.selected(), new.selected());
            Arc::new(self.effort_since(old).run(diff).await)
        };
        if self.has_scope_of(old) {
            let (since, changes) = self.step.get_or_init(|| async { (old.version(), diff().await) }).await;
            if *since == old.version() {
                return changes.clone();
            }
        }
        diff().await
    }

    /// Returns whether a router's `nodes` are the same in `old`, if that takes little effort to find.
    pub fn is_known_to_equal(&self, old: &Self, nodes: &NodeSet) -> bool {
        let [before, now] = [old, self].map(|view| (view.snapshot.root.children(), nodes));
        let device = &self.scope.device;
        device.is_router()
            && self.effort_of_step(old).is_some()
            && Changes::between(device.schema(), before, now).is_empty()
    }

    /// Returns the version from which `changes` lead to this view in one step, if they do.
    pub fn start_of_step(&self, changes: &Arc<Changes>) -> Option<u64> {
        self.step.get().filter(|(_, step)| Arc::ptr_eq(step, changes)).map(|(since, _)| *since)
    }

    /// Encodes changes that lead to this view as the edits of a patch.
    pub async fn edits(self: &Arc<Self>, patch: &Patch, encoding: Encoding, excluded: Operations) -> Bytes {
        let changes = patch.changes.clone();
        let is_step = self.start_of_step(&changes).is_some();
        let view = self.clone();
        let encode = move || {
            let ((root, node_set), device) = (view.selected(), &view.scope.device);
            device.measure_encoding(|| device.model.encoder.edits(encoding, &changes, excluded, root, node_set))
        };
        self.step_edits.get(is_step.then_some((encoding, excluded)), patch.effort.run(encode)).await
    }

    /// Runs `encode`, unless another reader has done so with the same `key`.
    pub async fn encoded(
        &self,
        key: Option<EncodingKey>,
        effort: Effort,
        encode: impl FnOnce() -> Parts + Send + 'static,
    ) -> Arc<Parts> {
        let device = self.scope.device.clone();
        let counted = move || Arc::new(device.measure_encoding(encode));
        self.others.get(key.filter(|_| self.keeps_encodings()), effort.run(counted)).await
    }

    pub fn has_scope_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.scope, &other.scope)
    }
}
