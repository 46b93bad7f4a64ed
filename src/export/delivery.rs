//! What all protocols share: connecting for ever with backoff, keeping each message until it is delivered, and counting.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::base::backoff::Backoff;
use crate::broker::Broker;
use crate::receiver::{Message, Receiver};

/// A receiver that is owed messages, and for this long neither takes nor confirms one, is dialled again.
const STALL_TIMEOUT: Duration = Duration::from_mins(1);
/// Where a protocol confirms nothing, what was sent counts as delivered if the connection outlives it by this long.
const GRACE: Duration = Duration::from_millis(250);

pub(super) trait Transport: Send + 'static {
    /// Connects, and sends all that the link gives. Fails when the connection does; succeeds when the link ends.
    fn deliver(&mut self, link: &Link, broker: &Arc<Broker>) -> impl Future<Output = Result<(), String>> + Send;

    /// Drops any state that outlives a connection and that a panic may have left unsound.
    fn reset(&mut self) {}
}

/// What the other end of a new connection knows.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Peer {
    /// Perhaps nothing: it is greeted, and on-change subscriptions sync again.
    New,
    /// All that it has confirmed.
    Known,
}

/// A receiver's outbox, as a transport takes from it.
pub(super) struct Link {
    pub receiver: Arc<Receiver>,
    state: Mutex<State>,
    progress: Notify,
    has_presumptions: Notify,
}

#[derive(Default)]
struct State {
    start_notifications: VecDeque<Message>,
    /// The last message that was taken.
    cursor: u64,
    /// The same, on any connection.
    highest_taken: u64,
    in_flight: BTreeSet<u64>,
    /// What counts as delivered when its time comes.
    presumed: VecDeque<(u64, Instant)>,
    has_begun: bool,
    is_connected: bool,
    /// Whether a sync is queued that no peer can have got yet.
    is_welcome_pending: bool,
}

impl Link {
    pub fn new(receiver: Arc<Receiver>) -> Self {
        Self { receiver, state: Mutex::default(), progress: Notify::new(), has_presumptions: Notify::new() }
    }

    /// Starts again from the first message that is not delivered. The receiver counts as connected if that goes well.
    pub fn begin(&self, peer: Peer) {
        let (outbox, mut state) = (&self.receiver.outbox, self.state.lock());
        state.start_notifications =
            if peer == Peer::New { outbox.past_start_notifications().into() } else { VecDeque::new() };
        if peer == Peer::New && !std::mem::replace(&mut state.is_welcome_pending, true) {
            outbox.announce_new_peer();
        }
        state.in_flight.clear();
        (state.cursor, state.has_begun) = (outbox.backlog().acknowledged, true);
        drop(state);
        self.sent(0);
    }

    /// Says that the receiver has answered.
    pub fn connected(&self) {
        let mut state = self.state.lock();
        (state.has_begun, state.is_welcome_pending) = (true, false);
        if !std::mem::replace(&mut state.is_connected, true) {
            self.receiver.report_connected();
        }
    }

    /// None once the outbox is closed and all of it is taken. It may be cancelled.
    pub async fn next(&self) -> Option<Message> {
        let cursor = {
            let mut state = self.state.lock();
            if let Some(start_notification) = state.start_notifications.pop_front() {
                return Some(start_notification);
            }
            state.cursor
        };
        let message = self.receiver.outbox.next_after(cursor).await?;
        let mut state = self.state.lock();
        (state.cursor, state.highest_taken) = (message.sequence, state.highest_taken.max(message.sequence));
        state.in_flight.insert(message.sequence);
        self.progress.notify_one();
        Some(message)
    }

    /// The next that has anything to send.
    pub async fn next_with_payload(&self) -> Option<Message> {
        loop {
            match self.next().await? {
                message if message.payload.is_empty() => self.delivered(message.sequence),
                message => return Some(message),
            }
        }
    }

    /// Says that the receiver is still taking a long message.
    pub fn advanced(&self) {
        self.progress.notify_one();
    }

    /// For a protocol that confirms nothing.
    pub fn sent(&self, sequence: u64) {
        self.state.lock().presumed.push_back((sequence, Instant::now() + GRACE));
        self.has_presumptions.notify_one();
    }

    /// In any order.
    pub fn delivered(&self, sequence: u64) {
        let mut state = self.state.lock();
        state.in_flight.remove(&sequence);
        self.acknowledge(state.in_flight.first().map_or(state.cursor, |first| first - 1));
    }

    /// For a receiver that confirms by number, also what an earlier connection carried.
    pub fn delivered_up_to(&self, sequence: u64) -> Result<(), String> {
        let mut state = self.state.lock();
        if sequence > state.highest_taken {
            return Err(format!("the collector acknowledged notification {sequence}, which was never sent"));
        }
        state.in_flight = state.in_flight.split_off(&(sequence + 1));
        self.acknowledge(sequence);
        Ok(())
    }

    /// Says that the receiver will never take this message.
    pub fn dropped(&self, sequence: u64, reason: &str) {
        self.receiver.report_refused(sequence, reason);
        self.delivered(sequence);
    }

    /// Waits until all that was taken is delivered.
    pub async fn drained(&self) {
        while self.receiver.outbox.backlog().messages > 0 {
            sleep(GRACE / 10).await;
        }
    }

    fn acknowledge(&self, sequence: u64) {
        if sequence > self.receiver.outbox.backlog().acknowledged {
            self.receiver.report_acknowledged(sequence);
            self.progress.notify_one();
        }
    }

    fn forget_connection(&self) {
        let mut state = self.state.lock();
        state.has_begun = false;
        state.is_connected = false;
        state.presumed.clear();
    }

    async fn presume(&self) -> ! {
        loop {
            let Some((sequence, due)) = self.state.lock().presumed.pop_front() else {
                self.has_presumptions.notified().await;
                continue;
            };
            sleep_until(due).await;
            self.connected();
            self.delivered(sequence);
        }
    }

    async fn stalled(&self) {
        loop {
            if self.receiver.outbox.backlog().messages == 0 {
                self.progress.notified().await;
            } else if timeout(STALL_TIMEOUT, self.progress.notified()).await.is_err() {
                return;
            }
        }
    }

    /// Tries for ever. Returns once the outbox is closed, and is either delivered or cannot be.
    pub async fn keep_up(&self, transport: &mut impl Transport, broker: Arc<Broker>) {
        // This may be a restart after a panic.
        transport.reset();
        self.forget_connection();
        let mut backoff = Backoff::new(fastrand::Rng::new());
        loop {
            let began = Instant::now();
            let closed_before_it_began = async {
                self.receiver.outbox.closed().await;
                if self.state.lock().has_begun {
                    std::future::pending().await
                }
            };
            let outcome = tokio::select! {
                // A failure that is known comes before a presumption that is due.
                biased;
                outcome = transport.deliver(self, &broker) => outcome,
                () = self.stalled() => Err(format!("the receiver has taken nothing for {STALL_TIMEOUT:?}")),
                () = closed_before_it_began => Ok(()),
                never = self.presume() => never,
            };
            let Err(reason) = outcome else { return };
            self.forget_connection();
            self.receiver.report_failure(&reason);
            tokio::select! {
                biased;
                () = self.receiver.outbox.closed() => return,
                () = sleep(backoff.after_attempt(began.elapsed())) => {}
            }
        }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::receiver::{QueuePool, Standard, YangPush};

    pub(in crate::export) fn link(messages: usize) -> Link {
        let receiver = Receiver::new("it", "test", "", 1 << 20, Arc::new(YangPush(Standard)), &QueuePool::detached());
        for _ in 0..messages {
            receiver.outbox.push_bytes(1);
        }
        Link::new(receiver.into())
    }

    async fn take(link: &Link) -> u64 {
        link.next().await.unwrap().sequence
    }

    #[tokio::test(start_paused = true)]
    async fn a_message_is_kept_until_all_before_it_are_delivered_and_is_then_sent_again() {
        let link = link(4);
        link.begin(Peer::New);
        assert_eq!([take(&link).await, take(&link).await, take(&link).await], [1, 2, 3]);
        link.delivered(3);
        link.delivered(1);
        assert_eq!(link.receiver.outbox.backlog().acknowledged, 1);
        link.begin(Peer::Known);
        assert_eq!(take(&link).await, 2);
        assert!(link.delivered_up_to(4).is_err() && link.delivered_up_to(3).is_ok());
        assert_eq!(link.receiver.outbox.backlog().messages, 1);
    }

    #[tokio::test(start_paused = true)]
    async fn what_is_not_confirmed_counts_only_after_the_grace_and_silence_is_a_stall() {
        let (link, start) = (link(2), Instant::now());
        link.begin(Peer::New);
        link.sent(take(&link).await);
        let watch = async {
            sleep(GRACE / 2).await;
            assert_eq!((link.receiver.outbox.backlog().messages, link.state.lock().is_connected), (2, false));
            link.stalled().await;
        };
        tokio::select! {
            () = watch => {}
            never = link.presume() => never,
        }
        assert_eq!((link.receiver.outbox.backlog().messages, start.elapsed()), (1, GRACE + STALL_TIMEOUT));
    }
}
