//! The queue to one receiver: numbered messages, kept until they are acknowledged.
//!
//! It is bounded in bytes and drops nothing. When it is full, subscriptions hold back and then suspend. A message of
//! any size is let in while there is room, so it can exceed its limit by one update for each subscription.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::recent::{RecentMessage, RecentMessages};
use crate::base::limits::Limits;
use crate::base::metrics::Metrics;
use crate::base::time::{Clock, Timestamp};
use crate::encode::Payload;
use crate::subscription::{Header, Room, StateChange, SubscriptionId};

/// What a message takes in memory beside its payload.
const MESSAGE_OVERHEAD: usize = 256;

#[derive(Clone, Debug)]
pub(crate) struct Message {
    /// The message's number, from 1. It is 0 for a `subscription-started` that is repeated outside the sequence.
    pub sequence: u64,
    pub header: Arc<Header>,
    pub time: Timestamp,
    /// The device, if the message is an update.
    pub device: Option<Arc<str>>,
    /// When the broker received the data from a router, if the message passes it on. A spool does not keep this.
    pub received: Option<Timestamp>,
    /// The change, if the message is a state notification.
    pub change: Option<StateChange>,
    /// The encoded message. It is empty if the format has no such message.
    pub payload: Payload,
}

/// What subscriptions need to know of their receiver.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct QueueState {
    pub room: Room,
    /// The number of times that a peer has connected which has seen nothing yet. It is 0 until the first connection.
    pub peers: u64,
    /// The number of times that queued updates were lost.
    pub losses: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backlog {
    pub limit: usize,
    pub bytes: usize,
    pub messages: usize,
    pub acknowledged: u64,
}

/// What the outboxes of one broker share: a bound on their total size, and the timing of their messages.
///
/// Past the bound, each outbox may hold only its [`Reserve`], so that stalled receivers hold up no healthy one.
pub(crate) struct QueuePool {
    limits: Arc<Limits>,
    metrics: Arc<Metrics>,
    clock: Clock,
    bytes: AtomicUsize,
}

impl QueuePool {
    pub fn new(limits: Arc<Limits>, metrics: Arc<Metrics>, clock: Clock) -> Arc<Self> {
        Arc::new(Self { limits, metrics, clock, bytes: AtomicUsize::new(0) })
    }

    /// Returns a pool that belongs to no broker, for checking a receiver's settings.
    pub fn detached() -> Arc<Self> {
        Self::new(Arc::default(), Metrics::new(), Clock::new(Timestamp::now))
    }

    /// Records how long an update has waited, as it is first taken to be sent.
    fn record_wait(&self, message: &Message) {
        if message.change.is_none() && !message.payload.is_empty() {
            let now = self.clock.now();
            self.metrics.queue_wait.record(now.since(message.time));
            if let Some(received) = message.received {
                self.metrics.router_to_collector.record(now.since(received));
            }
        }
    }
    /// Counts an outbox's change of size, and returns whether the bound is passed.
    fn resize(&self, before: usize, after: usize) -> bool {
        let growth = after.wrapping_sub(before);
        let limit = if self.limits.is_memory_short() { 0 } else { self.limits.memory.get() / 4 };
        self.bytes.fetch_add(growth, Ordering::Relaxed).wrapping_add(growth) > limit
    }
}

/// The bytes that an outbox may hold whatever the others do.
#[derive(Clone, Copy)]
pub(crate) enum Reserve {
    /// The outbox has room only while it is empty.
    None = 1,
    /// The reserve for a receiver whose messages stay queued until they are acknowledged.
    InFlight = 2 << 20,
}

pub(crate) struct Outbox {
    limit: usize,
    reserve: Reserve,
    pool: Arc<QueuePool>,
    queue: Mutex<Queue>,
    queue_state: watch::Sender<QueueState>,
    changed: Notify,
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.pool.resize(self.queue.get_mut().bytes, 0);
    }
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Message>,
    bytes: usize,
    acknowledged: u64,
    /// The last message that has been taken to be sent.
    taken: u64,
    /// The `subscription-started` of each live subscription.
    start_notifications: BTreeMap<SubscriptionId, Message>,
    /// The subscriptions that have yet to tell the receiver of a loss.
    losses: BTreeSet<SubscriptionId>,
    recent: RecentMessages,
    is_closed: bool,
}

impl Queue {
    /// Numbers and adds a message, unless the queue is closed.
    fn push(&mut self, message: Message) -> Option<&Message> {
        if self.is_closed {
            return None;
        }
        let sequence = self.acknowledged + self.messages.len() as u64 + 1;
        self.bytes += weight(&message);
        self.messages.push_back(Message { sequence, ..message });
        self.messages.back()
    }
}

fn weight(message: &Message) -> usize {
    message.payload.len() + MESSAGE_OVERHEAD
}

impl Outbox {
    pub fn new(limit: usize, reserve: Reserve, pool: &Arc<QueuePool>) -> Self {
        let queue_state = watch::Sender::new(QueueState { room: Room::Plenty, peers: 0, losses: 0 });
        Self { limit, reserve, pool: pool.clone(), queue: Mutex::default(), queue_state, changed: Notify::new() }
    }

    pub fn queue_state(&self) -> watch::Receiver<QueueState> {
        self.queue_state.subscribe()
    }

    /// Numbers a message and adds it. `start_notification` is kept for any peer that connects after this message is
    /// gone.
    pub fn push(&self, message: Message, start_notification: Option<Payload>) {
        self.change(|queue| {
            if let Some((message, payload)) = queue.push(message).zip(start_notification) {
                let mut start = Message { payload, ..message.clone() };
                // The number stays that of the first one, since a `subscription-modified` means nothing without that.
                if let Some(first) = queue.start_notifications.get(&start.header.id) {
                    start.sequence = first.sequence;
                }
                queue.start_notifications.insert(start.header.id, start);
            }
        });
    }

    /// Numbers and adds the messages of an update. The reader is woken once for many of them.
    pub fn push_all(&self, messages: impl Iterator<Item = Message>) {
        const PER_LOCK: usize = 1024;
        let mut messages = messages.peekable();
        while messages.peek().is_some() {
            self.change(|queue| {
                for message in messages.by_ref().take(PER_LOCK) {
                    queue.push(message);
                }
            });
        }
    }

    pub fn forget_start_notification(&self, subscription: SubscriptionId) {
        let mut queue = self.queue.lock();
        queue.start_notifications.remove(&subscription);
        queue.losses.remove(&subscription);
    }

    pub fn forget_start_notifications(&self) {
        self.queue.lock().start_notifications.clear();
    }

    /// Reports that updates of one subscription were lost, or with `None` of any.
    pub fn report_loss(&self, subscription: Option<SubscriptionId>) {
        let queue = &mut *self.queue.lock();
        queue
            .losses
            .extend(queue.start_notifications.keys().filter(|&&live| subscription.is_none_or(|lost| lost == live)));
        self.queue_state.send_modify(|queue_state| queue_state.losses += 1);
    }

    /// Returns whether a subscription has a loss to tell of, and forgets it.
    pub fn take_loss(&self, subscription: SubscriptionId) -> bool {
        self.queue.lock().losses.remove(&subscription)
    }

    /// Returns a message that is not acknowledged yet.
    pub fn message(&self, sequence: u64) -> Option<Message> {
        let queue = self.queue.lock();
        queue.messages.get(sequence.checked_sub(queue.acknowledged + 1)? as usize).cloned()
    }

    /// Returns the first messages, up to the one that passes `bytes`, each with the start notification that it brings.
    pub fn front(&self, bytes: usize) -> Vec<(Message, Option<Payload>)> {
        let (queue, mut taken) = (self.queue.lock(), 0);
        let with_start_notification = |message: &Message| {
            let has_terms = matches!(message.change, Some(StateChange::Started | StateChange::Modified));
            let start_notification = queue.start_notifications.get(&message.header.id).filter(|_| has_terms);
            (message.clone(), start_notification.map(|start_notification| start_notification.payload.clone()))
        };
        let fits = |message: &&Message| {
            taken += weight(message);
            taken - weight(message) < bytes
        };
        queue.messages.iter().take_while(fits).map(with_start_notification).collect()
    }

    /// Returns a future that ends with the first change after this call.
    pub fn changed(&self) -> impl Future<Output = ()> {
        self.changed.notified()
    }

    /// Waits until the outbox holds less than `bytes`, but no longer than `patience`. Returns whether it does.
    pub async fn shorter_than(&self, bytes: usize, patience: Duration) -> bool {
        let is_short = || self.queue.lock().bytes < bytes;
        let drain = async {
            loop {
                let changed = self.changed();
                if is_short() {
                    break;
                }
                changed.await;
            }
        };
        is_short() || (!patience.is_zero() && tokio::time::timeout(patience, drain).await.is_ok())
    }

    /// Waits until the outbox holds `bytes`, is short of room, or is closed.
    pub async fn filling_up(&self, bytes: usize) {
        loop {
            let changed = self.changed();
            if self.backlog().bytes >= bytes || self.queue_state.borrow().room != Room::Plenty || self.is_closed() {
                return;
            }
            changed.await;
        }
    }

    /// Takes no more messages. Those in the queue can still be sent.
    pub fn close(&self) {
        self.change(|queue| queue.is_closed = true);
    }

    /// Closes the outbox and drops what is queued, for a subscriber who wants no more.
    pub fn abandon(&self) {
        self.change(|queue| *queue = Queue { is_closed: true, acknowledged: queue.acknowledged, ..Queue::default() });
    }

    /// Tells the subscriptions that the peer has seen nothing yet.
    pub fn announce_new_peer(&self) {
        self.queue_state.send_modify(|queue_state| queue_state.peers += 1);
        self.changed.notify_waiters();
    }

    /// Returns the start notifications of live subscriptions that are no longer in the queue.
    pub fn past_start_notifications(&self) -> Vec<Message> {
        let queue = self.queue.lock();
        let past = queue
            .start_notifications
            .values()
            .filter(|start_notification| start_notification.sequence <= queue.acknowledged);
        past.map(|start_notification| Message { sequence: 0, ..start_notification.clone() }).collect()
    }

    /// Waits for the first unacknowledged message after `sequence`. Returns `None` once the outbox is closed and has
    /// none.
    pub async fn next_after(&self, sequence: u64) -> Option<Message> {
        loop {
            let changed = self.changed.notified();
            {
                let queue = &mut *self.queue.lock();
                let message = queue.messages.get(sequence.saturating_sub(queue.acknowledged) as usize);
                if let Some(message) = message.filter(|message| message.sequence > queue.taken) {
                    queue.taken = message.sequence;
                    self.pool.record_wait(message);
                }
                if message.is_some() || queue.is_closed {
                    return message.cloned();
                }
            }
            changed.await;
        }
    }

    /// Frees all messages up to and including this one.
    pub fn acknowledge(&self, sequence: u64) {
        self.change(|queue| {
            while let Some(message) = queue.messages.pop_front_if(|message| message.sequence <= sequence) {
                queue.bytes -= weight(&message);
                queue.acknowledged = message.sequence;
            }
        });
    }

    pub async fn closed(&self) {
        loop {
            let changed = self.changed.notified();
            if self.is_closed() {
                return;
            }
            changed.await;
        }
    }

    pub fn is_closed(&self) -> bool {
        self.queue.lock().is_closed
    }

    /// Returns the time of the first message that is not acknowledged.
    pub fn oldest(&self) -> Option<Timestamp> {
        self.queue.lock().messages.front().map(|message| message.time)
    }

    pub fn backlog(&self) -> Backlog {
        let queue = self.queue.lock();
        Backlog {
            limit: self.limit,
            bytes: queue.bytes,
            messages: queue.messages.len(),
            acknowledged: queue.acknowledged,
        }
    }

    /// Returns the last few messages to a configured receiver, the newest first.
    pub fn recent_messages(&self) -> Vec<RecentMessage> {
        self.queue.lock().recent.newest_first()
    }

    fn change(&self, change: impl FnOnce(&mut Queue)) {
        let queue = &mut *self.queue.lock();
        let (before, count_before) = (queue.bytes, queue.messages.len());
        change(queue);
        if matches!(self.reserve, Reserve::InFlight) && queue.messages.len() > count_before {
            queue.recent.record(queue.messages.range(count_before..));
        }
        let is_pool_full = self.pool.resize(before, queue.bytes);
        let limit = if is_pool_full { self.limit.min(self.reserve as usize) } else { self.limit };
        let room = match queue.bytes {
            bytes if bytes <= limit / 2 => Room::Plenty,
            bytes if bytes < limit => Room::Little,
            _ => Room::Full,
        };
        self.queue_state.send_if_modified(|queue_state| std::mem::replace(&mut queue_state.room, room) != room);
        self.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::subscription::Origin;

    impl Outbox {
        /// Adds an update of this size.
        pub fn push_bytes(&self, count: usize) {
            let header =
                Header { id: 1, origin: Origin::Configured, name: None, encoding: Default::default(), uri: None };
            let (header, payload) = (header.into(), vec![vec![0; count].into()].into());
            self.push(
                Message {
                    sequence: 0,
                    header,
                    time: Timestamp::default(),
                    device: None,
                    received: None,
                    change: None,
                    payload,
                },
                None,
            );
        }
    }

    #[test]
    fn past_the_bound_on_all_queues_only_one_that_is_read_has_room() {
        let pool = QueuePool::detached();
        pool.limits.configure(|limit| (limit.key == "memory-limit").then_some(40_000));
        let [stalled, other, healthy] = [(); 3].map(|()| Outbox::new(100_000, Reserve::None, &pool));
        let room = |outbox: &Outbox| outbox.queue_state().borrow().room;
        stalled.push_bytes(9000);
        assert_eq!(room(&stalled), Room::Plenty);
        other.push_bytes(1000);
        healthy.push_bytes(1000);
        healthy.acknowledge(1);
        assert_eq!([room(&other), room(&healthy)], [Room::Full, Room::Plenty]);
        stalled.abandon();
        other.push_bytes(1);
        assert_eq!(room(&other), Room::Plenty);
    }
}
