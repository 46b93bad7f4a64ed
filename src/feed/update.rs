//! The selected data of one device at one moment, for a format to encode; and reads that make no subscription.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;

use super::Broker;
use super::access::Principal;
use super::feed::{Feed, Form, View};
use super::plan::{Plan, Strictness};
use super::upstream::Freshness;
use crate::base::time::Timestamp;
use crate::encode::{Encoding, Parts, Rows};
use crate::rpc::RpcError;
use crate::store::{Arrival, Changes, Operation, Operations, Wanted};
use crate::subscription::Target;
use crate::tags::TagIndex;

#[derive(Clone)]
pub(crate) struct Update {
    pub feed: Arc<Feed>,
    pub view: Arc<View>,
    tags: Arc<TagIndex>,
    /// When it was due.
    pub due: Timestamp,
    /// What the receiver was last told, and when that was due.
    pub previous: Option<(Arc<View>, Timestamp)>,
    pub patch: Option<Patch>,
    pub excluded: Operations,
    pub lacks_data: bool,
    pub freshness: Freshness,
    /// The whole of what its selection is one part of, where leaves may pass between the parts.
    pub whole: Option<Arc<View>>,
    /// The member of a cluster that sends it, if it is the first since that took the device.
    pub new_owner: Option<Arc<str>>,
}

#[derive(Clone)]
pub(crate) struct Patch {
    pub id: u32,
    pub changes: Arc<Changes>,
}

/// Which leaves of a reading to encode.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum RowFilter {
    All,
    /// Since the reading before.
    Changed,
    Gone,
}

impl Update {
    /// Of the data as it is now.
    pub fn new(feed: &Arc<Feed>, due: Timestamp) -> Self {
        Self::from_view(feed, feed.view(feed.device().store.snapshot()), due)
    }

    pub fn from_view(feed: &Arc<Feed>, view: Arc<View>, due: Timestamp) -> Self {
        Self {
            feed: feed.clone(),
            view,
            tags: feed.device().model.tags(),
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

    /// The same with fresh data, for a receiver that was last told `previous`.
    pub async fn taken(&self, now: Timestamp, previous: Option<&Self>) -> Result<Self, RpcError> {
        let (snapshot, freshness) = self.feed.device().read(self.feed.needs(), self.feed.needs_samples).await?;
        // A device that has been replaced has other nodes.
        let previous = previous.filter(|previous| Arc::ptr_eq(previous.feed.device(), self.feed.device()));
        let previous = previous.map(|previous| (previous.view.clone(), previous.due));
        // What is fetched differs from what subscribers see of the same version.
        let feed = if self.feed.device().is_router { self.feed.twin() } else { self.feed.clone() };
        let update = Self { previous, freshness, ..Self::from_view(&feed, feed.view(snapshot), now) };
        update.count_out().await;
        Ok(update)
    }

    pub async fn count_out(&self) {
        let device = self.feed.device();
        if device.is_router {
            let count = self.view.leaf_count(self.patch.as_ref().map(|patch| patch.changes.clone())).await;
            device.upstream.leaves_out.fetch_add(count as u64, Ordering::Relaxed);
        }
    }

    /// When its data was sampled, if that was not just now.
    pub fn time(&self, now: Timestamp) -> Timestamp {
        // What is withdrawn must be later than what was last said of it.
        self.freshness.arrival.filter(|_| self.freshness.is_complete).map_or(now, |arrival| arrival.time)
    }

    pub fn is_stale(&self) -> bool {
        self.freshness.is_stale
    }

    pub fn arrival(&self) -> Option<Arrival> {
        self.freshness.arrival
    }

    pub fn device(&self) -> &str {
        &self.feed.device().name
    }

    /// Whether both were due together, and are of one selection, one version of the data and the same tags.
    pub fn is_same_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.view, &other.view) && self.due == other.due && Arc::ptr_eq(&self.tags, &other.tags)
    }

    /// The same selection of the data as it is now.
    pub fn latest(&self) -> Self {
        Self::new(&self.feed, self.due)
    }

    /// Whether its source works. A router's own verdict comes with each record.
    pub fn is_source_up(&self) -> bool {
        let device = self.feed.device();
        if device.is_router {
            !self.is_stale() && !device.store.snapshot().sync_state.is_cut_off
        } else {
            device.is_own || device.state().is_up()
        }
    }

    /// Whether all has come that its device has to give.
    pub fn is_whole(&self) -> bool {
        self.freshness.is_complete && (self.view.version() > 0 || self.feed.device().is_router)
    }

    /// None for the first that a receiver gets of this device.
    pub fn previous_due(&self) -> Option<Timestamp> {
        self.previous.as_ref().map(|(_, due)| *due)
    }

    /// None unless it reports changes.
    pub fn patch_id(&self) -> Option<u32> {
        self.patch.as_ref().map(|patch| patch.id)
    }

    /// Whether it reports changes, of which one is a delete.
    pub fn has_deletes(&self) -> bool {
        let others = Operation::ALL.into_iter().filter(|&operation| operation != Operation::Delete).collect();
        self.patch.as_ref().is_some_and(|patch| patch.changes.has_any_but(others))
    }

    /// What a format sends that has no wishes of its own.
    pub fn row_filter(&self) -> RowFilter {
        if self.patch.is_some() { RowFilter::Changed } else { RowFilter::All }
    }

    /// Ask after encoding it.
    pub fn is_incomplete(&self) -> bool {
        self.lacks_data || !self.freshness.is_complete || (self.patch.is_none() && self.view.is_incomplete())
    }

    /// `datastore-contents`, or the edits of a patch.
    pub async fn tree(&self, encoding: Encoding) -> Bytes {
        match &self.patch {
            Some(patch) => self.view.edits(patch.changes.clone(), encoding, self.excluded).await,
            None => self.view.contents(encoding).await,
        }
    }

    pub async fn tree_in_parts(&self, encoding: Encoding, limit: usize) -> Arc<Parts> {
        let update = self.clone();
        let encode = move || {
            let (encoder, seen) = (&update.feed.device().model.encoder, update.view.selected());
            match &update.patch {
                Some(patch) => encoder.edits_in_parts(encoding, &patch.changes, update.excluded, seen, limit),
                None => encoder.contents_in_parts(encoding, seen, limit),
            }
        };
        let form = Form { name: encoding.name(), variant: limit, row_filter: RowFilter::All, since: 0 };
        self.view.encoded(self.patch.is_none().then_some(form), None, encode).await
    }

    /// Encodes what is gone, and then `row_filter`. Those who give an equal `form` share the work, so `encode` must then
    /// hang on nothing but the rows.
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
                (RowFilter::Changed, _) if self.churn().is_some() || self.excluded != Operations::NONE => false,
                (RowFilter::All, _) | (_, None) => true,
                (_, Some(previous)) => previous.has_scope_of(&self.view),
            };
            let since = previous.filter(|_| row_filter != RowFilter::All).map_or(0, |previous| previous.version());
            let form = form.filter(|_| is_shared).map(|(name, variant)| Form { name, variant, row_filter, since });
            let (update, encode) = (self.clone(), encode.clone());
            let parts =
                self.view.encoded(form, previous.map(Arc::as_ref), move || update.with_rows(row_filter, encode)).await;
            if row_filter == RowFilter::All {
                self.view.flat_size_hint().set(parts.parts.first().map_or(0, Bytes::len));
            }
            all.push(parts);
        }
        all
    }

    /// Runs `work` on all its rows, off the I/O threads if they are many.
    pub async fn consult<T: Send + 'static>(&self, work: impl FnOnce(&Rows<'_>) -> T + Send + 'static) -> T {
        let update = self.clone();
        self.view.run(None, move || update.with_rows(RowFilter::All, work)).await
    }

    /// The changes, unless comparing with the reading before tells the same.
    fn churn(&self) -> Option<&Changes> {
        let previous = self.previous.as_ref().filter(|(previous, _)| previous.has_scope_of(&self.view));
        let is_one_step = |changes| {
            previous.is_some_and(|(previous, _)| self.view.start_of_step(changes) == Some(previous.version()))
        };
        self.patch.as_ref().filter(|patch| !is_one_step(&patch.changes)).map(|patch| &*patch.changes)
    }

    fn with_rows<T>(&self, row_filter: RowFilter, work: impl FnOnce(&Rows<'_>) -> T) -> T {
        let (model, new) = (&self.feed.device().model, self.view.selected());
        let (seen, wanted) = match (row_filter, &self.previous) {
            (RowFilter::Gone, Some((previous, _))) => {
                let whole = self.whole.as_ref().filter(|_| !previous.has_scope_of(&self.view));
                (
                    previous.selected(),
                    Wanted::Deleted {
                        new: whole.map_or(new, |whole| whole.selected()),
                        is_whole: self.freshness.is_complete,
                    },
                )
            }
            (RowFilter::Changed, Some((previous, _))) => {
                (new, Wanted::Changed { old: previous.selected(), churn: self.churn(), excluded: self.excluded })
            }
            _ => (new, Wanted::All),
        };
        let expected_bytes = if row_filter == RowFilter::All { self.view.flat_size_hint().capacity() } else { 0 };
        work(&Rows { encoder: &model.encoder, tags: &self.tags, seen, wanted, expected_bytes })
    }
}

impl Plan {
    /// Of each device, as its data is now.
    pub fn updates(&self, now: Timestamp) -> impl Iterator<Item = Update> {
        self.feeds.iter().map(move |feed| Update::new(feed, now))
    }

    pub fn device_names(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.feeds.iter().map(|feed| &*feed.device().name)
    }
}

impl Broker {
    /// What a user may read of a target, for each of its devices. Take each with [`Update::taken`].
    pub async fn updates(self: &Arc<Self>, who: &Principal, target: Target) -> Result<Vec<Update>, RpcError> {
        let rights = self.authorize(who, "ietf-netconf", "get")?;
        let plan = self
            .consult(who, move |fleet| fleet.plan_for(target, None, Encoding::Json, &rights, Strictness::Refuse))
            .await?;
        self.freshen_own_data(&plan).await;
        Ok(plan.updates(self.now()).collect())
    }

    /// Refuses the first target that could never select anything.
    pub async fn check_targets(&self, who: &Principal, targets: Vec<Target>) -> Result<(), RpcError> {
        let rights = self.rights(who);
        self.consult(who, move |fleet| targets.iter().try_for_each(|target| fleet.check_target(target, &rights)))
            .await
    }
}
