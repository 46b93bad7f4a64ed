//! The task that drives one subscription for one receiver. It waits for nobody else, so a slow receiver slows only itself.
//!
//! ```text
//! orders (modify, resync, end) --+
//! each device's change feed -----+--> machine --> feed (shared encoding) --> outbox
//! the outbox's room, the clock --+
//! ```

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::stream::{BoxStream, SelectAll, StreamExt};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_stream::wrappers::BroadcastStream;
use tracing::{info, warn};

use super::Clock;
use super::catalog::Plan;
use super::feed::View;
use super::outbox::{Message, Outbox, Outlook};
use super::status::{Counts, DeliveryState, Fault, Progress};
use crate::encode::Payload;
use crate::store::{Changes, Snapshot};
use crate::subscription::{Action, Header, Machine, Origin, Reason, State, StateChange, Terms};
use crate::time::Timestamp;

/// Timers do not follow the wall clock when it is set, so it is read again at least this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

/// What the runners of a subscription are to do. Only the latest counts, so orders need no queue.
#[derive(Clone)]
pub(super) struct Orders {
    pub plan: Arc<Plan>,
    pub terms: Terms,
    pub resyncs: u64,
    /// Why the subscription is terminated, once it is.
    pub end: Option<Reason>,
}

/// What the runners of a subscription have in common.
pub(super) struct Shared {
    pub header: Header,
    pub orders: watch::Sender<Orders>,
    pub first_record: OnceLock<Timestamp>,
    pub clock: Clock,
    pub totals: Arc<Mutex<Counts>>,
}

/// One receiver of a subscription.
pub(super) struct Delivery {
    pub receiver: String,
    pub outbox: Arc<Outbox>,
    pub progress: Mutex<Progress>,
}

/// Where an on-change subscription stands with one device.
struct Position {
    /// What the receiver has been told.
    sent: Arc<View>,
    /// What the machine has been told.
    latest: Arc<View>,
}

pub(super) struct Runner {
    shared: Arc<Shared>,
    delivery: Arc<Delivery>,
    orders: Orders,
    new_orders: watch::Receiver<Orders>,
    outlook: watch::Receiver<Outlook>,
    peers: u64,
    machine: Machine,
    /// Empty for a periodic subscription.
    positions: Vec<Position>,
    snapshots: SelectAll<BoxStream<'static, (usize, Snapshot)>>,
}

impl Runner {
    /// Starts the subscription: any change after this call reaches the receiver.
    pub fn start(shared: Arc<Shared>, delivery: Arc<Delivery>) -> Self {
        let (mut new_orders, outlook, now) = (shared.orders.subscribe(), delivery.outbox.outlook(), shared.clock.now());
        let orders = new_orders.borrow_and_update().clone();
        let first_record = *shared.first_record.get_or_init(|| now);
        let mut machine =
            Machine::start(shared.header.origin, orders.terms, orders.plan.feeds.len(), first_record, now);
        if let Some(reason) = orders.end {
            machine.terminate(reason);
        }
        delivery.progress.lock().state = DeliveryState::Active;
        let peers = outlook.borrow().peers;
        let (positions, snapshots) = (Vec::new(), SelectAll::new());
        let mut runner = Self { shared, delivery, orders, new_orders, outlook, peers, machine, positions, snapshots };
        runner.follow_devices();
        runner
    }

    /// Returns when the subscription has ended and the last notification is in the outbox.
    pub async fn run(mut self) {
        loop {
            if self.new_orders.has_changed().unwrap_or(false) {
                self.obey().await;
            }
            let outlook = *self.outlook.borrow_and_update();
            if std::mem::replace(&mut self.peers, outlook.peers) != outlook.peers {
                self.machine.resync();
            }
            let now = self.shared.clock.now();
            match self.machine.poll(now, outlook.room) {
                Some(Action::Announce(change)) => self.announce(change),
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
            Ok(()) = self.new_orders.changed() => self.obey().await,
            Ok(()) = self.outlook.changed() => {}
            Some((device, snapshot)) = self.snapshots.next() => {
                let view = self.orders.plan.feeds[device].view(snapshot);
                let has_skipped = view.version() > self.positions[device].latest.version() + 1;
                self.move_to(device, view, has_skipped).await;
            }
            () = tokio::time::sleep(pause.unwrap_or_default()), if pause.is_some() => {}
        }
    }

    async fn obey(&mut self) {
        let old = std::mem::replace(&mut self.orders, self.new_orders.borrow_and_update().clone());
        if let Some(reason) = self.orders.end {
            return self.machine.terminate(reason);
        }
        if !Arc::ptr_eq(&old.plan, &self.orders.plan) {
            self.machine.modify(self.orders.terms, self.shared.clock.now());
            // An on-change receiver sees nodes enter and leave the selection.
            for (device, before) in self.follow_devices().into_iter().enumerate().take(self.positions.len()) {
                let view = std::mem::replace(&mut self.positions[device], before).latest;
                self.move_to(device, view, false).await;
            }
        }
        if old.resyncs != self.orders.resyncs {
            self.machine.resync();
        }
    }

    /// Follows the devices from their current data on, if the subscription is on-change. Returns the old positions.
    fn follow_devices(&mut self) -> Vec<Position> {
        self.snapshots.clear();
        let feeds = self.orders.plan.feeds.iter().filter(|_| self.orders.terms.trigger.is_on_change());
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

    async fn send_update(&mut self, device: usize, due: Timestamp) {
        let feed = &self.orders.plan.feeds[device];
        let (view, is_fresh) = match self.positions.get_mut(device) {
            Some(position) => {
                position.sent = position.latest.clone();
                (position.latest.clone(), true)
            }
            None => {
                let (now, lateness) = (Instant::now(), self.shared.clock.now().since(due));
                let is_fresh =
                    !feed.needs_samples || feed.device().sample(now.checked_sub(lateness).unwrap_or(now)).await;
                (feed.view(feed.device().store.snapshot()), is_fresh)
            }
        };
        let (header, time) = (&self.shared.header, self.shared.clock.now());
        let contents = view.contents(header.encoding).await;
        let is_incomplete = !is_fresh || view.is_incomplete();
        self.send_record(device, header.push_update(time, &feed.device().name, contents, is_incomplete), is_incomplete);
    }

    async fn send_patch(&mut self, device: usize, patch_id: u32, changes: Option<Arc<Changes>>, is_incomplete: bool) {
        let (header, time, position) = (&self.shared.header, self.shared.clock.now(), &mut self.positions[device]);
        let sent = std::mem::replace(&mut position.sent, position.latest.clone());
        let changes = match changes {
            Some(changes) => changes,
            None => position.latest.changes_since(&sent).await,
        };
        let edits = position.latest.edits(changes, header.encoding, self.orders.terms.trigger.excluded()).await;
        let name = &self.orders.plan.feeds[device].device().name;
        self.send_record(device, header.push_change_update(time, name, patch_id, edits, is_incomplete), is_incomplete);
    }

    fn send_record(&self, device: usize, payload: Payload, is_incomplete: bool) {
        self.count(|counts| {
            counts.updates += 1;
            counts.bytes += payload.len() as u64;
            counts.incomplete_updates += u64::from(is_incomplete);
        });
        self.delivery.progress.lock().last_update = Some(self.shared.clock.now());
        self.push(Some(self.orders.plan.feeds[device].device().name.clone()), payload, None);
    }

    fn announce(&self, change: StateChange) {
        let (header, delivery, time) = (&self.shared.header, &self.delivery, self.shared.clock.now());
        let mut progress = delivery.progress.lock();
        progress.state = match change {
            StateChange::Started | StateChange::Modified | StateChange::Resumed => DeliveryState::Active,
            StateChange::Suspended(_) => DeliveryState::Suspended,
            StateChange::Terminated(_) | StateChange::Completed => DeliveryState::Concluded,
        };
        if progress.state == DeliveryState::Concluded {
            delivery.outbox.forget_greeting(header.id);
        }
        if let StateChange::Suspended(reason) = change {
            let cause = match reason {
                Reason::UnsupportableVolume => "suspended: the receiver's queue is full",
                _ => "suspended: the broker fell behind, and skipped updates",
            };
            warn!(subscription = header.id, receiver = %delivery.receiver, "{cause}");
            progress.last_error = Some(Fault { time, message: cause.into() });
        } else {
            info!(subscription = header.id, receiver = %delivery.receiver, "{}", change.name());
        }
        drop(progress);
        self.count(|counts| counts.suspensions += u64::from(matches!(change, StateChange::Suspended(_))));
        let payload = |change| header.state_change(time, change, self.orders.terms, &self.orders.plan.description);
        // A collector that takes over is told the terms as they are now.
        let has_new_terms =
            header.origin == Origin::Configured && matches!(change, StateChange::Started | StateChange::Modified);
        self.push(None, payload(change), has_new_terms.then(|| payload(StateChange::Started)));
    }

    fn count(&self, add: impl Fn(&mut Counts)) {
        add(&mut self.delivery.progress.lock().counts);
        add(&mut self.shared.totals.lock());
    }

    fn push(&self, device: Option<Arc<str>>, payload: Payload, greeting: Option<Payload>) {
        let Header { id, encoding, .. } = self.shared.header;
        self.delivery.outbox.push(Message { sequence: 0, subscription: id, device, encoding, payload }, greeting);
    }
}
