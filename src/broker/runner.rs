//! The task that drives one subscription for one receiver. It waits for nobody else, so a slow receiver slows only itself.
//!
//! ```text
//! orders (modify, resync, end) --+
//! each device's change feed -----+--> machine --> format --> feed (shared encoding) --> outbox
//! the outbox's room, the clock --+
//! ```

use std::sync::Arc;

use futures_util::stream::{BoxStream, SelectAll, StreamExt};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_stream::wrappers::BroadcastStream;

use super::courier::{Courier, LONGEST_SLEEP};
use super::feed::View;
use super::outbox::Outlook;
use super::plan::Plan;
use super::reading::{Patch, Reading};
use crate::store::{Changes, Snapshot};
use crate::subscription::{Action, Machine, State};
use crate::time::Timestamp;

/// Where an on-change subscription stands with one device.
struct Position {
    /// What the receiver has been told.
    sent: Arc<View>,
    /// What the machine has been told.
    latest: Arc<View>,
}

pub(super) struct Runner {
    courier: Courier,
    outlook: watch::Receiver<Outlook>,
    peers: u64,
    machine: Machine,
    /// Empty for a periodic subscription.
    positions: Vec<Position>,
    /// For a format that compares: what it was last given of each device, and when that was due.
    told: Vec<Option<(Arc<View>, Timestamp)>>,
    snapshots: SelectAll<BoxStream<'static, (usize, Snapshot)>>,
}

impl Runner {
    /// Starts the subscription: any change after this call reaches the receiver.
    pub fn start(courier: Courier) -> Self {
        let (subscription, orders, outlook) =
            (&courier.subscription, &courier.orders, courier.delivery.outbox.outlook());
        let now = subscription.common.clock.now();
        let first_record = *subscription.first_record.get_or_init(|| now);
        let mut machine =
            Machine::start(subscription.header.origin, orders.terms, orders.plan.feeds.len(), first_record, now);
        if let Some(reason) = courier.reason_to_end() {
            machine.terminate(reason);
        }
        let peers = outlook.borrow().peers;
        let mut runner = Self {
            courier,
            outlook,
            peers,
            machine,
            positions: Vec::new(),
            told: Vec::new(),
            snapshots: SelectAll::new(),
        };
        runner.follow_devices();
        runner.forget_what_was_told();
        runner
    }

    fn now(&self) -> Timestamp {
        self.courier.common().clock.now()
    }

    /// Returns when the subscription has ended and the last notification is in the outbox.
    pub async fn run(mut self) {
        loop {
            if self.courier.has_new_orders() {
                self.obey().await;
            }
            let outlook = *self.outlook.borrow_and_update();
            if std::mem::replace(&mut self.peers, outlook.peers) != outlook.peers {
                self.machine.resync();
            }
            let now = self.now();
            match self.machine.poll(now, outlook.room) {
                Some(Action::Announce(change)) => self.courier.announce(change),
                Some(Action::Update { device, due }) => self.send_update(device, due).await,
                Some(Action::Patch { device, patch_id, changes, is_incomplete }) => {
                    self.send_patch(device, patch_id, changes, is_incomplete).await;
                }
                None if self.machine.state() == State::Ended => return,
                None => self.wait(now).await,
            }
            // Shared encodings are ready at once, so a long round would otherwise never yield.
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn wait(&mut self, now: Timestamp) {
        let pause = self.machine.deadline().map(|deadline| deadline.since(now).min(LONGEST_SLEEP));
        tokio::select! {
            () = self.courier.new_orders() => {}
            Ok(()) = self.outlook.changed() => {}
            Some((device, snapshot)) = self.snapshots.next() => {
                let view = self.courier.orders.plan.feeds[device].view(snapshot);
                let has_skipped = view.version() > self.positions[device].latest.version() + 1;
                self.move_to(device, view, has_skipped).await;
            }
            () = tokio::time::sleep(pause.unwrap_or_default()), if pause.is_some() => {}
        }
    }

    async fn obey(&mut self) {
        let old = self.courier.take_orders();
        if let Some(reason) = self.courier.reason_to_end() {
            return self.machine.terminate(reason);
        }
        if !Arc::ptr_eq(&old.plan, &self.courier.orders.plan) {
            self.machine.modify(self.courier.orders.terms, self.now());
            let devices =
                |plan: &Plan| plan.feeds.iter().map(|feed| Arc::as_ptr(feed.device()).addr()).collect::<Vec<_>>();
            let has_other_devices = devices(&old.plan) != devices(&self.courier.orders.plan);
            if has_other_devices {
                self.machine.retarget(self.courier.orders.plan.feeds.len(), self.now());
                self.positions.clear();
            }
            // An on-change receiver sees nodes enter and leave the selection.
            for (device, before) in self.follow_devices().into_iter().enumerate().take(self.positions.len()) {
                let view = std::mem::replace(&mut self.positions[device], before).latest;
                self.move_to(device, view, false).await;
            }
            if has_other_devices {
                self.forget_what_was_told();
            }
        }
        if old.resyncs != self.courier.orders.resyncs {
            self.machine.resync();
        }
    }

    /// Follows the devices from their current data on, if the subscription is on-change. Returns the old positions.
    fn follow_devices(&mut self) -> Vec<Position> {
        self.snapshots.clear();
        let feeds = self.courier.orders.plan.feeds.iter().filter(|_| self.courier.orders.terms.trigger.is_on_change());
        let positions = feeds.enumerate().map(|(device, feed)| {
            let (current, later) = feed.device().store.follow();
            // The error says that versions were skipped, which their numbers show too.
            let later =
                BroadcastStream::new(later).filter_map(move |snapshot| async move { Some((device, snapshot.ok()?)) });
            self.snapshots.push(later.boxed());
            let view = feed.view(current);
            Position { sent: view.clone(), latest: view }
        });
        let positions = positions.collect();
        std::mem::replace(&mut self.positions, positions)
    }

    async fn move_to(&mut self, device: usize, view: Arc<View>, has_skipped: bool) {
        let changes = view.changes_since(&self.positions[device].latest).await;
        self.machine.on_change(device, &changes, has_skipped || view.is_incomplete());
        self.positions[device].latest = view;
    }

    /// A receiver that gets no sync counts as having been told the data at the start.
    fn forget_what_was_told(&mut self) {
        let (orders, now) = (&self.courier.orders, self.now());
        let is_implied = self.courier.delivery.format.compares() && !orders.terms.trigger.can_sync();
        let start = |device| {
            self.positions.get(device).filter(|_| is_implied).map(|position: &Position| (position.sent.clone(), now))
        };
        self.told = (0..orders.plan.feeds.len()).map(start).collect();
    }

    async fn send_update(&mut self, device: usize, due: Timestamp) {
        let feed = &self.courier.orders.plan.feeds[device];
        let reading = match self.positions.get_mut(device) {
            Some(position) => {
                position.sent = position.latest.clone();
                Reading::of_view(feed, position.latest.clone(), due)
            }
            None => {
                let (now, lateness) = (Instant::now(), self.courier.common().clock.now().since(due));
                let lacks_data =
                    feed.needs_samples && !feed.device().sample(now.checked_sub(lateness).unwrap_or(now)).await;
                Reading { lacks_data, ..Reading::of(feed, due) }
            }
        };
        self.send(device, reading).await;
    }

    async fn send_patch(&mut self, device: usize, id: u32, changes: Option<Arc<Changes>>, lacks_data: bool) {
        let (now, position) = (self.now(), &mut self.positions[device]);
        let sent = std::mem::replace(&mut position.sent, position.latest.clone());
        let changes = match changes {
            Some(changes) => changes,
            None => position.latest.changes_since(&sent).await,
        };
        let reading = Reading::of_view(&self.courier.orders.plan.feeds[device], position.latest.clone(), now);
        self.send(device, Reading { patch: Some(Patch { id, changes }), lacks_data, ..reading }).await;
    }

    async fn send(&mut self, device: usize, mut reading: Reading) {
        reading.excluded = self.courier.orders.terms.trigger.excluded();
        if self.courier.delivery.format.compares() {
            reading.previous = self.told[device].replace((reading.view.clone(), reading.due));
        }
        let output = self.courier.delivery.format.record(&self.courier.occasion(), &reading).await;
        self.courier.send_record(Some(reading.feed.device().name.clone()), output, reading.is_incomplete());
    }
}
