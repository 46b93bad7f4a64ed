//! How a subscription's task makes the updates that are due, and queues them.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::Instant;

use super::SubscriptionTask;
use crate::base::time::Timestamp;
use crate::device::{Device, Freshness};
use crate::feed::{Effort, Feed, Patch, Update};
use crate::publisher::Ownership;
use crate::publisher::cursor::{DataWait, DeviceCursor};
use crate::publisher::jobs::{EncodedUpdate, Outcome};
use crate::selection::{NodeSet, Selection};
use crate::store::{Changes, Snapshot};
use crate::subscription::Trigger;

/// A tick waits for a sample that is about to come, rather than fall one behind. It waits a quarter of the period, and
/// at most this long.
const LONGEST_WAIT_FOR_A_SAMPLE: Duration = Duration::from_secs(1);

/// The updates of one tick wait for the queue to be shorter than this.
const SHORT_QUEUE_BYTES: usize = 256 << 10;
/// How long the updates of one tick may wait for a short queue, or a quarter of the period if that is less. The first tick
/// may wait three times as long.
const LONGEST_SPREAD: Duration = Duration::from_millis(500);
/// After that, they wait only for a receiver that takes a short queue within this time, and for half of the period at most.
const BRISK_ANSWER: Duration = Duration::from_millis(100);

impl SubscriptionTask {
    /// Paces the updates of a fleet, which are all due together. Made only as fast as the receiver takes them, they
    /// take far less memory: a relay to Kafka peaks 40% lower (`docs/performance.md`).
    pub(super) async fn let_the_queue_drain(&mut self, now: Timestamp, due: Timestamp) {
        if let (Trigger::Periodic { period, .. }, 2..) = (self.sender.desired.terms.trigger, self.cursors.len())
            && self.stalled_tick != Some(due)
        {
            let spread = LONGEST_SPREAD.min(period.duration() / 4);
            // A new Kafka producer, for one, asks for its id each half second, and may have to ask three times.
            let patience = (due.max(self.started + spread * 2) + spread).since(now).min(spread * 3);
            let patience = patience.max((due + period.duration() / 2).since(now).min(BRISK_ANSWER));
            if !self.sender.delivery.outbox.shorter_than(SHORT_QUEUE_BYTES, patience).await {
                self.stalled_tick = Some(due);
            }
        }
    }

    pub(super) async fn send_update(&mut self, device: usize, due: Timestamp) {
        let cursor = &mut self.cursors[device];
        if let DataWait::Until { is_owed, .. } = &mut cursor.hold {
            return *is_owed = true;
        }
        if let Some(position) = &mut cursor.position {
            cursor.hold = DataWait::Free;
            position.sent = position.latest.clone();
            let mut update = Update::from_view(&cursor.feed, position.latest.clone(), due);
            update.freshness = if cursor.feed.device().is_router() {
                position.freshness
            } else {
                cursor.demand.freshness(position.latest.snapshot())
            };
            return self.send(device, update).await;
        }
        if !cursor.feed.needs_samples {
            return self.send_sample(device, due, false).await;
        }
        let (source, now, lateness) = (cursor.feed.device().clone(), Instant::now(), self.sender.now().since(due));
        let lacks_data = async move { !source.sample(now.checked_sub(lateness).unwrap_or(now)).await };
        if self.needs_job(|| Effort::Heavy) {
            return self.start_job(device, lacks_data.map(move |lacks_data| Outcome::Sampled { due, lacks_data }));
        }
        self.send_sample(device, due, lacks_data.await).await;
    }

    /// Sends the data of a periodic subscription as it is now, unless the next sample is worth waiting for.
    pub(super) async fn send_sample(&mut self, device: usize, due: Timestamp, lacks_data: bool) {
        let cursor = &mut self.cursors[device];
        let has_waited = std::mem::replace(&mut cursor.hold, DataWait::Free) == DataWait::Released;
        let mut update = Update::new(&cursor.feed, due);
        (update.lacks_data, update.freshness) = (lacks_data, cursor.demand.freshness(update.view.snapshot()));
        if let Some(patience) = self.patience_for_next_sample(device, &update).filter(|_| !has_waited) {
            return self.hold(
                device,
                Instant::now() + patience,
                update.arrival().map(|arrival| arrival.received),
                true,
            );
        }
        self.cursors[device].sent_sample = update.arrival().map(|arrival| arrival.received);
        self.send(device, update).await;
    }

    /// Returns how long to wait for the router's next sample, if at all. The subscription's ticks and the router's are
    /// often close, and a tick just too early would send a sample that is one step behind.
    fn patience_for_next_sample(&self, device: usize, update: &Update) -> Option<Duration> {
        let Trigger::Periodic { period, .. } = self.sender.desired.terms.trigger else { return None };
        let (arrival, next, now) = (update.arrival()?, update.freshness.next_sample()?, self.now());
        let (step, progress) = (arrival.period?, arrival.received.since(self.cursors[device].sent_sample?));
        let patience = LONGEST_WAIT_FOR_A_SAMPLE.min(step / 4);
        let is_behind = progress.is_zero() || (step < period.duration() && progress + step / 2 < period.duration());
        (is_behind && next.since(now).max(now.since(next)) < patience).then_some(patience)
    }

    pub(super) async fn send_patch(&mut self, device: usize, id: u32, changes: Option<Arc<Changes>>, lacks_data: bool) {
        let now = self.now();
        let DeviceCursor { feed, position: Some(position), .. } = &mut self.cursors[device] else { return };
        let sent = std::mem::replace(&mut position.sent, position.latest.clone());
        let changes = match changes {
            Some(changes) => changes,
            None => position.latest.changes_since(&sent).await,
        };
        let effort = position.latest.effort_of_patch(&changes, &sent);
        let mut update = Update::from_view(feed, position.latest.clone(), now);
        (update.patch, update.lacks_data) = (Some(Patch { id, changes, effort }), lacks_data);
        update.freshness = if feed.device().is_router() { position.freshness } else { Freshness::COMPLETE };
        self.send(device, update).await;
    }

    async fn send(&mut self, device: usize, mut update: Update) {
        let (format, desired) = (&self.sender.delivery.format, &self.sender.desired);
        if format.compares() {
            // Such a format cannot mark data as stale, so nothing is sent until the data is back or withdrawn.
            if update.is_stale() && update.feed.device().is_router() {
                return;
            }
            update.previous = self.cursors[device].take_last_sent();
            self.cursors[device].set_last_sent(Some((update.view.clone(), update.due)));
            update.whole = desired.plan.wholes.get(device).map(|whole| whole.view(update.view.snapshot().clone()));
        }
        update.excluded = desired.terms.trigger.excluded();
        let cluster = self.cluster_of(update.feed.device());
        let ownership_epoch = cluster.and_then(|cluster| cluster.ownership_epoch(update.device()));
        let is_new_owner = ownership_epoch != self.cursors[device].ownership_epoch;
        update.new_owner = cluster.filter(|_| is_new_owner).map(|cluster| cluster.member().into());
        let needs_job = self.needs_job(|| update.effort());
        let work =
            self.sender.encode(update).map(move |(update, output)| EncodedUpdate { update, output, ownership_epoch });
        if needs_job {
            return self.start_job(device, async {
                let encoded = work.await;
                encoded.update.count_out().await;
                Outcome::Encoded(encoded.into())
            });
        }
        if let Some(update) = self.queue(device, work.await) {
            update.count_out().await;
        }
    }

    /// Returns the cluster, if that decides whether this member sends for `device`.
    pub(super) fn cluster_of(&self, device: &Device) -> Option<&dyn Ownership> {
        let is_configured = self.sender.subscription.owner.is_none() && !device.is_system();
        self.ownership.as_deref().filter(|_| is_configured)
    }

    /// Queues an update and returns it, unless its device belongs to another member by now.
    pub(super) fn queue(
        &mut self,
        device: usize,
        EncodedUpdate { update, output, ownership_epoch }: EncodedUpdate,
    ) -> Option<Update> {
        // The lease may have ended during the encoding, and a new plan takes time to come.
        let is_owned = self.cluster_of(update.feed.device()).is_none_or(|cluster| {
            ownership_epoch.is_some() && ownership_epoch == cluster.ownership_epoch(update.device())
        });
        let cursor = &mut self.cursors[device];
        if !is_owned {
            cursor.set_last_sent(update.previous);
            return None;
        }
        cursor.ownership_epoch = ownership_epoch;
        self.sender.queue_record(Some(&update), output);
        if cursor.position.is_none()
            && let Some(shape) = self.sender.delivery.format.compared_shape(&cursor.feed)
        {
            cursor.forget_sent_values(shape);
        }
        Some(update)
    }

    /// Sends the deletion of all that the receiver has of a device, unless another cluster member goes on with it.
    pub(super) async fn withdraw(&mut self, mut cursor: DeviceCursor) {
        let has_moved = self.sender.desired.plan.elsewhere.contains(&cursor.feed.device().name);
        if let last_sent @ Some(_) = cursor.take_last_sent().filter(|_| !has_moved) {
            let nothing = Feed::unshared(cursor.feed.device(), &Selection::new(NodeSet::Nothing).into());
            let mut update =
                Update::from_view(&nothing, nothing.view(Snapshot { version: 1, ..Snapshot::default() }), self.now());
            (update.previous, update.excluded) = (last_sent, self.sender.desired.terms.trigger.excluded());
            let (update, output) = self.sender.encode(update).await;
            self.sender.queue_record(Some(&update), output);
        }
    }
}
