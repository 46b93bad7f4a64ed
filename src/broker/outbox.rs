//! The queue to one receiver: numbered messages, kept until they are acknowledged.
//!
//! It is bounded in bytes and drops nothing. When it is full, subscriptions hold back and then suspend. A message of
//! any size is let in while there is room, so it can exceed its limit by one update for each subscription.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::encode::Payload;
use crate::subscription::{Header, Room, StateChange, SubscriptionId};
use crate::time::Timestamp;

/// What a message takes in memory beside its payload.
const MESSAGE_OVERHEAD: usize = 256;

#[derive(Clone, Debug)]
pub(crate) struct Message {
    /// Counts from 1. It is 0 for a greeting that is repeated outside the sequence.
    pub sequence: u64,
    pub header: Arc<Header>,
    pub time: Timestamp,
    /// That of an update.
    pub device: Option<Arc<str>>,
    /// That of a state notification.
    pub change: Option<StateChange>,
    /// Empty where the format has nothing to say.
    pub payload: Payload,
}

/// What subscriptions need to know of their receiver.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Outlook {
    pub room: Room,
    /// Rises each time the other end is one that has seen nothing yet. At 0 there has been no connection.
    pub peers: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Backlog {
    pub limit: usize,
    pub bytes: usize,
    pub messages: usize,
    pub acknowledged: u64,
}

/// A bound on several outboxes together. Past it, only those that are empty have room, so it holds up no healthy reader.
pub(super) struct Pool {
    limit: usize,
    bytes: AtomicUsize,
}

impl Pool {
    pub fn new(limit: usize) -> Arc<Self> {
        Self { limit, bytes: AtomicUsize::new(0) }.into()
    }

    /// Says that an outbox has gone from one size to another. Returns whether the bound is passed.
    fn resize(&self, before: usize, after: usize) -> bool {
        let growth = after.wrapping_sub(before);
        self.bytes.fetch_add(growth, Ordering::Relaxed).wrapping_add(growth) > self.limit
    }
}

pub(crate) struct Outbox {
    limit: usize,
    pool: Option<Arc<Pool>>,
    queue: Mutex<Queue>,
    outlook: watch::Sender<Outlook>,
    has_news: Notify,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Message>,
    bytes: usize,
    acknowledged: u64,
    /// The `subscription-started` of each live subscription.
    greetings: BTreeMap<SubscriptionId, Message>,
    is_closed: bool,
}

fn weight(message: &Message) -> usize {
    message.payload.len() + MESSAGE_OVERHEAD
}

impl Outbox {
    pub(super) fn new(limit: usize, pool: Option<Arc<Pool>>) -> Self {
        let outlook = watch::Sender::new(Outlook { room: Room::Plenty, peers: 0 });
        Self { limit, pool, queue: Mutex::default(), outlook, has_news: Notify::new() }
    }

    pub(super) fn outlook(&self) -> watch::Receiver<Outlook> {
        self.outlook.subscribe()
    }

    /// Numbers a message and adds it. A `greeting` is kept for any receiver that takes over after this message is gone.
    pub(super) fn push(&self, mut message: Message, greeting: Option<Payload>) {
        self.change(|queue| {
            if !queue.is_closed {
                message.sequence = queue.acknowledged + queue.messages.len() as u64 + 1;
                queue.bytes += weight(&message);
                if let Some(payload) = greeting {
                    // It stands in for the first of them, since a later one means nothing without that.
                    let sequence =
                        queue.greetings.get(&message.header.id).map_or(message.sequence, |first| first.sequence);
                    queue.greetings.insert(message.header.id, Message { sequence, payload, ..message.clone() });
                }
                queue.messages.push_back(message);
            }
        });
    }

    pub(super) fn forget_greeting(&self, subscription: SubscriptionId) {
        self.queue.lock().greetings.remove(&subscription);
    }

    /// Takes no more messages. Those in the queue can still be sent.
    pub(super) fn close(&self) {
        self.change(|queue| queue.is_closed = true);
    }

    /// Closes, and drops what is queued, for a subscriber who wants no more.
    pub(super) fn abandon(&self) {
        self.change(|queue| *queue = Queue { is_closed: true, acknowledged: queue.acknowledged, ..Queue::default() });
    }

    /// Says that the other end has seen nothing yet.
    pub fn welcome_new_peer(&self) {
        self.outlook.send_modify(|outlook| outlook.peers += 1);
    }

    /// The greetings that are no longer in the queue.
    pub fn past_greetings(&self) -> Vec<Message> {
        let queue = self.queue.lock();
        let past = queue.greetings.values().filter(|greeting| greeting.sequence <= queue.acknowledged);
        past.map(|greeting| Message { sequence: 0, ..greeting.clone() }).collect()
    }

    /// Waits for the first unacknowledged message after `sequence`. None once the outbox is closed and has no such one.
    pub async fn next_after(&self, sequence: u64) -> Option<Message> {
        loop {
            let news = self.has_news.notified();
            {
                let queue = self.queue.lock();
                let message = queue.messages.get(sequence.saturating_sub(queue.acknowledged) as usize);
                if message.is_some() || queue.is_closed {
                    return message.cloned();
                }
            }
            news.await;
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
            let news = self.has_news.notified();
            if self.is_closed() {
                return;
            }
            news.await;
        }
    }

    pub fn is_closed(&self) -> bool {
        self.queue.lock().is_closed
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

    fn change(&self, change: impl FnOnce(&mut Queue)) {
        let mut queue = self.queue.lock();
        let before = queue.bytes;
        change(&mut queue);
        let is_pool_full = self.pool.as_ref().is_some_and(|pool| pool.resize(before, queue.bytes));
        let room = match queue.bytes {
            1.. if is_pool_full => Room::Full,
            bytes if bytes <= self.limit / 2 => Room::Plenty,
            bytes if bytes < self.limit => Room::Little,
            _ => Room::Full,
        };
        self.outlook.send_if_modified(|outlook| std::mem::replace(&mut outlook.room, room) != room);
        self.has_news.notify_waiters();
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
                Message { sequence: 0, header, time: Timestamp::default(), device: None, change: None, payload },
                None,
            );
        }
    }

    #[test]
    fn o1_past_the_bound_on_all_queues_only_one_that_is_read_has_room() {
        let pool = Pool::new(10_000);
        let [stalled, other, healthy] = [(); 3].map(|()| Outbox::new(100_000, Some(pool.clone())));
        let room = |outbox: &Outbox| outbox.outlook().borrow().room;
        stalled.push_bytes(9000);
        assert_eq!(room(&stalled), Room::Plenty);
        [&other, &healthy].into_iter().for_each(|outbox| outbox.push_bytes(1000));
        healthy.acknowledge(1);
        assert_eq!([room(&other), room(&healthy)], [Room::Full, Room::Plenty]);
        stalled.abandon();
        other.push_bytes(1);
        assert_eq!(room(&other), Room::Plenty);
    }
}
