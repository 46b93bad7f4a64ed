//! The selected data of one device at one moment, for a format to encode.

use std::sync::Arc;

use bytes::Bytes;

use super::view::{EncodingKey, View};
use super::{Effort, Feed};
use crate::base::time::Timestamp;
use crate::device::Freshness;
use crate::encode::{Encoding, Parts, Rows};
use crate::metric::CommonSeries;
use crate::rpc::RpcError;
use crate::store::{Arrival, Changes, Churn, LeafFilter, Operation, Operations, Snapshot};
use crate::tags::TagIndex;

#[derive(Clone)]
pub(crate) struct Update {
    pub feed: Arc<Feed>,
    pub view: Arc<View>,
    tags: Arc<TagIndex>,
    /// When the device's source last gave data. It is the time of the values that have none of their own.
    read_at: Timestamp,
    /// When the update was due.
    pub due: Timestamp,
    /// The view that the receiver was last sent, and when that was due.
    pub previous: Option<(Arc<View>, Timestamp)>,
    pub patch: Option<Patch>,
    pub excluded: Operations,
    pub lacks_data: bool,
    pub freshness: Freshness,
    /// The whole selection, where this update has only its sampled leaves or only the others. A leaf that passes from
    /// one part to the other is not deleted.
    pub whole: Option<Arc<View>>,
    /// The name of this cluster member, if the update is its first since it took the device.
    pub new_owner: Option<Arc<str>>,
}

/// Identifies an update without keeping its data alive.
pub(crate) struct UpdateId {
    feed: Arc<Feed>,
    version: u64,
    tags: Arc<TagIndex>,
    pub due: Timestamp,
}

impl PartialEq for UpdateId {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.feed, &other.feed)
            && Arc::ptr_eq(&self.tags, &other.tags)
            && (self.version, self.due) == (other.version, other.due)
    }
}

#[derive(Clone)]
pub(crate) struct Patch {
    pub id: u32,
    pub changes: Arc<Changes>,
    /// The effort of encoding the changes.
    pub effort: Effort,
}

/// Which rows of an update to encode.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum RowFilter {
    All,
    /// The rows that have changed since the update before.
    Changed,
    Gone,
}

impl Update {
    /// Returns an update with the feed's data as it is now.
    pub fn new(feed: &Arc<Feed>, due: Timestamp) -> Self {
        Self::from_view(feed, feed.view(feed.device().store.snapshot()), due)
    }

    pub fn from_view(feed: &Arc<Feed>, view: Arc<View>, due: Timestamp) -> Self {
        Self {
            feed: feed.clone(),
            view,
            tags: feed.device().tags(),
            read_at: if feed.device().is_router() { due } else { feed.device().health.last_update().unwrap_or(due) },
            due,
            previous: None,
            patch: None,
            excluded: Operations::NONE,
            lacks_data: false,
            freshness: Freshness::COMPLETE,
            whole: None,
            new_owner: None,
        }
    }

    /// Reads the device, and returns the same selection with fresh data, for a receiver that was last sent `previous`.
    pub async fn read_fresh(&self, now: Timestamp, previous: Option<&Self>) -> Result<Self, RpcError> {
        let (snapshot, freshness) = self.feed.device().read(self.feed.needed_nodes(), self.feed.needs_samples).await?;
        // A device that has been replaced has other nodes.
        let previous = previous.filter(|previous| Arc::ptr_eq(previous.feed.device(), self.feed.device()));
        let previous = previous.map(|previous| (previous.view.clone(), previous.due));
        // Fetched data differs from what subscribers see of the same version, so it gets a feed of its own.
        let feed = if self.feed.device().is_router() { self.feed.unshared_copy() } else { self.feed.clone() };
        let update = Self { previous, freshness, ..Self::from_view(&feed, feed.view(snapshot), now) };
        update.count_out().await;
        Ok(update)
    }

    /// Counts the update's values as sent to a collector.
    pub async fn count_out(&self) {
        let (device, view) = (self.feed.device(), self.view.clone());
        device.count_leaves_out(match self.patch.clone() {
            _ if !device.is_router() => return,
            Some(Patch { changes, effort, .. }) => effort.run(move || view.count_edited(&changes)).await,
            None => view.leaf_count().await,
        });
    }

    /// Returns the most effort that encoding the update may take.
    pub fn effort(&self) -> Effort {
        let own = self.patch.as_ref().map_or_else(|| self.view.effort(), |patch| patch.effort);
        self.previous.as_ref().map_or(own, |(previous, _)| own.max(self.view.effort_since(previous)))
    }

    /// Returns the time of the update's deletes, and of its values that have none of their own: that of the source's last
    /// message, or else `now`.
    pub fn time(&self, now: Timestamp) -> Timestamp {
        // An incomplete update gets the present time, since a withdrawal must be later than the last value.
        self.freshness.latest.filter(|_| self.freshness.is_complete).map_or(now, |arrival| arrival.time)
    }

    pub fn is_stale(&self) -> bool {
        self.freshness.is_stale
    }

    /// Returns the arrival of the last change for a patch, and else that of the stream that has been quiet the longest.
    pub fn arrival(&self) -> Option<Arrival> {
        if self.patch.is_some() { self.freshness.latest } else { self.freshness.arrival }
    }

    /// Returns the arrival for a format with one time for all values. A value that the router no longer sends must not
    /// pass for a new one, so the update is then as old as that.
    pub async fn oldest_arrival(&self) -> Option<Arrival> {
        let overdue = if self.patch.is_none() { self.view.oldest_overdue().await } else { None };
        overdue.into_iter().chain(self.arrival()).min_by_key(|arrival| arrival.received)
    }

    pub fn device(&self) -> &str {
        &self.feed.device().name
    }

    /// Returns when a router's data came, if that was for this update: a fresh sample, or a change.
    pub fn received(&self) -> Option<Timestamp> {
        let is_new = |arrival: &Arrival| !self.is_stale() && (self.patch.is_some() || arrival.period.is_some());
        self.arrival().filter(is_new).map(|arrival| arrival.received)
    }

    pub fn id(&self) -> UpdateId {
        UpdateId { feed: self.feed.clone(), version: self.view.version(), tags: self.tags.clone(), due: self.due }
    }

    /// Returns the update without its data, for a holder that only calls [`Self::latest`] and asks about the source.
    pub fn without_data(&self) -> Self {
        Self { freshness: self.freshness, ..Self::from_view(&self.feed, self.feed.view(Snapshot::default()), self.due) }
    }

    /// Returns the same selection of the data as it is now.
    pub fn latest(&self) -> Self {
        Self::new(&self.feed, self.due)
    }

    /// Returns whether the device's source works at this moment.
    pub fn is_source_up(&self) -> bool {
        let device = self.feed.device();
        if device.is_router() {
            !self.is_stale() && !device.store.snapshot().sync_state.is_cut_off
        } else {
            device.is_system() || device.health.state().is_up()
        }
    }

    /// Returns whether all the data has come that the device has to give.
    pub fn is_whole(&self) -> bool {
        self.freshness.is_complete && (self.view.version() > 0 || self.feed.device().is_router())
    }

    /// Returns when the update before was due, or `None` for the first that a receiver gets of this device.
    pub fn previous_due(&self) -> Option<Timestamp> {
        self.previous.as_ref().map(|(_, due)| *due)
    }

    /// Returns the id of the patch, if the update reports changes.
    pub fn patch_id(&self) -> Option<u32> {
        self.patch.as_ref().map(|patch| patch.id)
    }

    /// Returns whether the update reports changes, of which one is a delete.
    pub fn has_deletes(&self) -> bool {
        let others = Operation::ALL.into_iter().filter(|&operation| operation != Operation::Delete).collect();
        self.patch.as_ref().is_some_and(|patch| patch.changes.has_any_but(others))
    }

    /// Returns the rows that a format usually sends: the changed ones of a patch, or else all.
    pub fn row_filter(&self) -> RowFilter {
        if self.patch.is_some() { RowFilter::Changed } else { RowFilter::All }
    }

    /// Returns whether data is missing. Call it after encoding, which may find that an XPath cannot be evaluated.
    pub fn is_incomplete(&self) -> bool {
        self.lacks_data || !self.freshness.is_complete || (self.patch.is_none() && self.view.is_incomplete())
    }

    /// Encodes `datastore-contents`, or the edits of a patch.
    pub async fn tree(&self, encoding: Encoding) -> Bytes {
        match &self.patch {
            Some(patch) => self.view.edits(patch, encoding, self.excluded).await,
            None => self.view.contents(encoding).await,
        }
    }

    /// Encodes what [`Self::tree`] does, in parts of at most `limit` bytes.
    pub async fn tree_in_parts(&self, encoding: Encoding, limit: usize) -> Arc<Parts> {
        let update = self.clone();
        let encode = move || {
            let (encoder, seen) = (&update.feed.device().model.encoder, update.view.selected());
            match &update.patch {
                Some(patch) => encoder.edits_in_parts(encoding, &patch.changes, update.excluded, seen, limit),
                None => encoder.contents_in_parts(encoding, seen, limit),
            }
        };
        let form = EncodingKey { name: encoding.name(), variant: limit, row_filter: RowFilter::All, since: 0 };
        self.view.encoded(self.patch.is_none().then_some(form), self.effort(), encode).await
    }

    /// Encodes the rows that are gone, and then those of `row_filter`. Callers that give an equal `form` share the
    /// work, so `encode` must then depend on nothing but the rows.
    pub async fn flat(
        &self,
        row_filter: RowFilter,
        form: Option<(&'static str, usize)>,
        encode: impl Fn(&Rows<'_>) -> Parts + Clone + Send + 'static,
    ) -> Vec<Arc<Parts>> {
        let previous = self.previous.as_ref().map(|(view, _)| view);
        let is_unchanged = previous.is_some_and(|previous| Arc::ptr_eq(previous, &self.view));
        let mut all = Vec::new();
        for row_filter in [RowFilter::Gone, row_filter] {
            let is_shared = match (row_filter, previous) {
                (RowFilter::Gone, None) => continue,
                (RowFilter::Gone, _) if is_unchanged || self.excluded.contains(Operation::Delete) => continue,
                (RowFilter::Changed, _) if is_unchanged => continue,
                (RowFilter::Changed | RowFilter::Gone, _) if !matches!(self.churn(), Churn::None) => false,
                (RowFilter::Changed, _) if self.excluded != Operations::NONE => false,
                (RowFilter::All, _) | (_, None) => true,
                (_, Some(previous)) => previous.has_scope_of(&self.view),
            };
            let compared = previous.filter(|_| row_filter != RowFilter::All);
            let since = compared.map_or(0, |previous| previous.version());
            let effort = compared.map_or_else(|| self.view.effort(), |previous| self.view.effort_since(previous));
            let form =
                form.filter(|_| is_shared).map(|(name, variant)| EncodingKey { name, variant, row_filter, since });
            let (update, encode) = (self.clone(), encode.clone());
            let parts = self.view.encoded(form, effort, move || update.with_rows(row_filter, encode)).await;
            if row_filter == RowFilter::All {
                self.view.flat_size_hint().set(parts.parts.first().map_or(0, Bytes::len));
            }
            all.push(parts);
        }
        all
    }

    /// Runs `work` on all rows of the update, off the I/O threads if they are many.
    pub async fn visit_rows<T: Send + 'static>(&self, work: impl FnOnce(&Rows<'_>) -> T + Send + 'static) -> T {
        let update = self.clone();
        self.view.effort().run(move || update.with_rows(RowFilter::All, work)).await
    }

    /// Returns what the patch's changes add to a comparison with the update before.
    fn churn(&self) -> Churn<'_> {
        let previous = self.previous.as_ref().filter(|(previous, _)| previous.has_scope_of(&self.view));
        let is_one_step = |changes| {
            previous.is_some_and(|(previous, _)| self.view.start_of_step(changes) == Some(previous.version()))
        };
        match &self.patch {
            Some(_) if self.lacks_data => Churn::Lost,
            Some(patch) if !is_one_step(&patch.changes) => Churn::Known(&patch.changes),
            _ => Churn::None,
        }
    }

    fn with_rows<T>(&self, row_filter: RowFilter, work: impl FnOnce(&Rows<'_>) -> T) -> T {
        let (model, new) = (&self.feed.device().model, self.view.selected());
        let (seen, wanted) = match (row_filter, &self.previous) {
            (RowFilter::Gone, Some((previous, _))) => {
                let whole = self.whole.as_ref().filter(|_| !previous.has_scope_of(&self.view));
                (
                    previous.selected(),
                    LeafFilter::Deleted {
                        new: whole.map_or(new, |whole| whole.selected()),
                        is_whole: self.freshness.is_complete,
                    },
                )
            }
            (RowFilter::Changed, Some((previous, _))) => {
                (new, LeafFilter::Changed { old: previous.selected(), churn: self.churn(), excluded: self.excluded })
            }
            _ => (new, LeafFilter::All),
        };
        let expected_bytes = if row_filter == RowFilter::All { self.view.flat_size_hint().capacity() } else { 0 };
        let (churn, sync_state) = (self.churn(), Some(&*self.view.snapshot().sync_state));
        // The update before may have had other labels, other metrics, or other sources for those.
        let (own, other) = match (row_filter, &self.previous) {
            (RowFilter::Gone, Some((previous, _))) => (previous, &self.view),
            (_, Some((previous, _))) => (&self.view, previous),
            (_, None) => (&self.view, &self.view),
        };
        let common = own.common_series(self.read_at).map(|common| CommonSeries { compared: other.metrics(), ..common });
        let (labels, spellings) = (own.labels().clone(), self.feed.device().spellings());
        let plain = Rows::new(&model.encoder, &self.tags, seen, wanted);
        let rows = Rows { expected_bytes, churn, sync_state, common, labels, spellings, ..plain };
        let outcome = work(&rows);
        self.feed.device().count_cut_labels(rows.cut_labels.get());
        outcome
    }
}
