//! The delivery of every protocol that sends a batch of messages in one request, and waits for the answer.
//!
//! Such a protocol implements [`BatchClient`], and only says what each answer means. Batching, retrying, splitting and
//! counting are done here, once for all of them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::time::{Instant, sleep_until, timeout_at};
use tokio_util::sync::CancellationToken;

use super::delivery::{DeliveryTracker, Peer, Transport};
use crate::base::backoff::Backoff;
use crate::broker::Broker;
use crate::receiver::{Message, Receiver};

/// The longest that a receiver can ask to be left alone.
const LONGEST_PAUSE: Duration = Duration::from_hours(1);
/// Batches are not made smaller than this from the start, since one odd answer must not cost all throughput.
const MIN_BATCH_BYTES: usize = 16 << 10;
/// A lowered limit on batches doubles after this time, in case the receiver takes more again.
const RECOVERY_INTERVAL: Duration = Duration::from_mins(1);
/// How long after a dropped message the on-change subscriptions sync again. The sync may be refused too, so it is not at
/// once.
const REPAIR_DELAY: Duration = Duration::from_mins(1);

pub(super) trait BatchClient: Send + Sync + 'static {
    type Connection: Send;

    /// The most bytes that a batch of several messages may have, before compression.
    const MAX_BATCH_BYTES: usize;
    /// The least time between the starts of two batches, unless the queue is filling up.
    const MIN_INTERVAL: Duration = Duration::ZERO;

    /// Returns a connection, and a token that is cancelled if the connection is lost while it is idle.
    fn connect(
        &self,
        receiver: &Arc<Receiver>,
    ) -> impl Future<Output = Result<(Self::Connection, CancellationToken), String>> + Send;

    /// Sends one request. After an error the batch is sent again, on a new connection and after a growing pause.
    fn send(
        &self,
        connection: &mut Self::Connection,
        batch: &[Message],
    ) -> impl Future<Output = Result<Answer, String>> + Send;

    /// Cuts the payload of a message in two, if it has several values.
    fn halve(&self, _payload: &Bytes) -> Option<[Bytes; 2]> {
        None
    }

    /// Returns whether [`Answer::Accepted`] is the receiver's word. If not, delivery is presumed.
    fn is_acknowledged(&self, _: &Self::Connection) -> bool {
        true
    }
}

/// What a receiver says to a batch. Each reason is in the receiver's own words.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Answer {
    Accepted,
    /// The receiver has what it could take, and will never take the rest.
    AcceptedInPart(String),
    /// The batch is to be sent again, not before the time that the receiver may have named.
    Later(String, Option<Duration>),
    TooLarge(String),
    /// The receiver objects to something in the batch. One message may be the cause, and must not cost the others.
    Invalid(String),
    /// The protocol forbids sending the batch again.
    Refused(String),
    /// As [`Self::Refused`], and for a cause that would cost every batch, such as a wrong password. Later messages wait
    /// until the receiver takes an empty batch.
    Denied(String),
}

/// The transport of a [`BatchClient`].
pub(super) struct Batched<C> {
    client: C,
    /// The size of the batches that the receiver has taken since it found one too large, and when that was.
    lowered_limit: Option<(usize, Instant)>,
    /// When to sync again, since a message was dropped.
    repair_due: Option<Instant>,
    /// The pauses while each batch is [`Answer::Refused`], so that a failing receiver does not use up a whole spool.
    refusals: Option<Backoff>,
}

impl<C: BatchClient> Transport for Batched<C> {
    async fn deliver(&mut self, delivery: &DeliveryTracker, _: &Arc<Broker>) -> Result<(), String> {
        self.send_all(delivery).await
    }
}

fn size_of(batch: &[Message]) -> usize {
    batch.iter().map(|message| message.payload.len()).sum()
}

impl<C: BatchClient> Batched<C> {
    pub fn new(client: C) -> Self {
        Self { client, lowered_limit: None, repair_due: None, refusals: None }
    }

    fn lowered_limit(&self) -> Option<usize> {
        let (bytes, since) = self.lowered_limit?;
        let doublings = (since.elapsed().as_secs() / RECOVERY_INTERVAL.as_secs()).min(16);
        Some(bytes.max(MIN_BATCH_BYTES) << doublings).filter(|&bytes| bytes < C::MAX_BATCH_BYTES)
    }

    /// Sends one request at a time, so that messages stay in order. Each takes what has been queued meanwhile, so that
    /// many devices do not each cost a round trip.
    async fn send_all(&mut self, delivery: &DeliveryTracker) -> Result<(), String> {
        let (mut connection, lost) = self.client.connect(&delivery.receiver).await?;
        delivery.begin(Peer::New);
        let (mut left_over, mut next_start) = (None, Instant::now());
        loop {
            let first = match left_over.take() {
                Some(message) => Some(message),
                None => lost.run_until_cancelled(self.next_message(delivery)).await.ok_or("the connection was lost")?,
            };
            let Some(first) = first else { return Ok(()) };
            let (limit, mut bytes) = (self.lowered_limit().unwrap_or(C::MAX_BATCH_BYTES), first.payload.len());
            if !C::MIN_INTERVAL.is_zero() {
                let _ = timeout_at(next_start, delivery.receiver.outbox.filling_up(limit)).await;
                next_start = Instant::now() + C::MIN_INTERVAL;
            }
            let mut batch = vec![first];
            while let Some(message) = delivery.next_with_payload().now_or_never().flatten() {
                bytes += message.payload.len();
                if bytes > limit {
                    left_over = Some(message);
                    break;
                }
                batch.push(message);
            }
            let sequences = Vec::from_iter(batch.iter().map(|message| message.sequence));
            let denial = self.settle(delivery, &mut connection, batch).await?;
            for sequence in sequences {
                if self.client.is_acknowledged(&connection) {
                    delivery.delivered(sequence)
                } else {
                    delivery.sent(sequence)
                }
            }
            if let Some(reason) = denial {
                self.await_permission(delivery, &mut connection, reason).await?;
            }
        }
    }

    /// Waits for the next message, and meanwhile asks for the sync that is due.
    async fn next_message(&mut self, delivery: &DeliveryTracker) -> Option<Message> {
        if let Some(due) = self.repair_due {
            tokio::select! {
                biased;
                () = sleep_until(due) => delivery.receiver.intake.announce_new_peer(),
                message = delivery.next_with_payload() => return message,
            }
            self.repair_due = None;
        }
        delivery.next_with_payload().await
    }

    /// Sends a batch, in parts if need be, until each message is taken or counted as dropped. Returns the reason if the
    /// last part was [`Answer::Denied`].
    async fn settle(
        &mut self,
        delivery: &DeliveryTracker,
        connection: &mut C::Connection,
        batch: Vec<Message>,
    ) -> Result<Option<String>, String> {
        let (mut parts, mut dropped, mut denial) = (vec![batch], BTreeSet::new(), None);
        let (mut was_too_large, mut largest_taken) = (false, 0);
        while let Some(part) = parts.pop() {
            let is_over_limit = self.lowered_limit().is_some_and(|limit| size_of(&part) > limit);
            if let Some([first, second]) = is_over_limit.then(|| self.halves(&part)).flatten() {
                parts.extend([second, first]);
                continue;
            }
            if let Some(backoff) = &mut self.refusals {
                delivery.pause(backoff.after_attempt(Duration::ZERO)).await;
            }
            let answer = self.final_answer(delivery, connection, &part).await?;
            let backoff = self.refusals.take().unwrap_or_else(|| Backoff::new(fastrand::Rng::new()));
            self.refusals = matches!(answer, Answer::Refused(_)).then_some(backoff);
            was_too_large |= matches!(answer, Answer::TooLarge(_));
            let halves = match answer {
                Answer::Invalid(_) if part.len() == 1 => None,
                Answer::TooLarge(_) | Answer::Invalid(_) => self.halves(&part),
                _ => None,
            };
            denial = if let Answer::Denied(reason) = &answer { Some(reason.clone()) } else { None };
            if denial.is_none() {
                delivery.connected();
            }
            match (halves, answer) {
                (Some([first, second]), _) => parts.extend([second, first]),
                (_, Answer::Accepted | Answer::Later(..)) => largest_taken = largest_taken.max(size_of(&part)),
                (_, Answer::AcceptedInPart(reason)) => delivery.receiver.report_dropped(&format!("in part: {reason}")),
                (
                    _,
                    Answer::TooLarge(reason)
                    | Answer::Invalid(reason)
                    | Answer::Refused(reason)
                    | Answer::Denied(reason),
                ) => {
                    for message in part.iter().filter(|message| dropped.insert(message.sequence)) {
                        report_refused(&delivery.receiver, message, &reason);
                    }
                }
            }
        }
        // One value that fits no request says nothing about the size that does.
        if was_too_large && dropped.is_empty() {
            self.lowered_limit = Some((largest_taken, Instant::now()));
        }
        if !dropped.is_empty() && denial.is_none() {
            self.repair_due.get_or_insert(Instant::now() + REPAIR_DELAY);
        }
        Ok(denial)
    }

    fn halves(&self, batch: &[Message]) -> Option<[Vec<Message>; 2]> {
        if let [only] = batch {
            let halves = self.client.halve(&only.payload.joined())?;
            return Some(halves.map(|half| vec![Message { payload: vec![half].into(), ..only.clone() }]));
        }
        let (first, second) = batch.split_at(batch.len() / 2);
        Some([first.into(), second.into()])
    }

    /// Sends a batch until the answer is not [`Answer::Later`].
    async fn final_answer(
        &self,
        delivery: &DeliveryTracker,
        connection: &mut C::Connection,
        batch: &[Message],
    ) -> Result<Answer, String> {
        let mut backoff = Backoff::new(fastrand::Rng::new());
        loop {
            let answer = self.client.send(connection, batch).await?;
            delivery.report_progress();
            let Answer::Later(reason, wanted) = answer else { return Ok(answer) };
            let pause = backoff.after_attempt(Duration::ZERO).max(wanted.unwrap_or_default().min(LONGEST_PAUSE));
            pause_after(delivery, reason, pause).await?;
        }
    }

    /// Sends empty batches until one is not denied, so that a wrong password costs one batch and not the whole queue.
    async fn await_permission(
        &self,
        delivery: &DeliveryTracker,
        connection: &mut C::Connection,
        mut reason: String,
    ) -> Result<(), String> {
        let mut backoff = Backoff::new(fastrand::Rng::new());
        loop {
            pause_after(delivery, reason, backoff.after_attempt(Duration::ZERO)).await?;
            match self.final_answer(delivery, connection, &[]).await? {
                Answer::Denied(again) => reason = again,
                _ => break,
            }
        }
        delivery.connected();
        // The batch that was dropped may have had the sync of an on-change subscription.
        delivery.receiver.intake.announce_new_peer();
        Ok(())
    }
}

/// Shows why the receiver takes nothing, and waits. Fails if the receiver is being closed.
async fn pause_after(delivery: &DeliveryTracker, reason: String, pause: Duration) -> Result<(), String> {
    delivery.refusing(&reason);
    if delivery.pause(pause).await { Ok(()) } else { Err(reason) }
}

fn report_refused(receiver: &Receiver, message: &Message, reason: &str) {
    // Only YANG-Push has a way to tell of a gap.
    if receiver.format.compares() {
        receiver.report_dropped(reason)
    } else {
        receiver.report_refused(message.sequence, reason)
    }
}

#[cfg(test)]
mod tests;
