//! The delivery of every protocol that sends a batch of messages in one request, and waits for the answer.
//!
//! Such a protocol implements [`BatchClient`]. Batching, retrying and counting are done here, once for all of them.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio_util::sync::CancellationToken;

use super::delivery::{DeliveryTracker, Peer, Transport};
use crate::broker::Broker;
use crate::receiver::Message;

pub(super) trait BatchClient: Send + Sync + 'static {
    type Connection: Send;

    /// The most bytes that a batch of several messages may have. A larger message is a batch of its own.
    const MAX_BATCH_BYTES: usize;

    /// Returns a connection, and a token that is cancelled if the connection is lost while it is idle.
    fn connect(&self) -> impl Future<Output = Result<(Self::Connection, CancellationToken), String>> + Send;

    /// Sends one request. After an error the batch is sent again, on a new connection and after a growing pause.
    fn send(
        &self,
        connection: &mut Self::Connection,
        batch: &[Message],
    ) -> impl Future<Output = Result<Answer, String>> + Send;
}

/// A receiver's final word on a batch. Each reason is in the receiver's own words.
pub(super) enum Answer {
    Accepted,
    AcceptedInPart(String),
    /// The receiver will never take the batch as it is. Sending it again would hold up all later messages for ever.
    Refused(String),
}

/// The transport of a [`BatchClient`].
pub(super) struct Batched<C>(pub C);

impl<C: BatchClient> Transport for Batched<C> {
    async fn deliver(&mut self, delivery: &DeliveryTracker, _: &Arc<Broker>) -> Result<(), String> {
        self.send_all(delivery).await
    }
}

impl<C: BatchClient> Batched<C> {
    /// Sends one request at a time, so that messages stay in order. Each takes what has been queued meanwhile, so that
    /// many devices do not each cost a round trip.
    async fn send_all(&self, delivery: &DeliveryTracker) -> Result<(), String> {
        let (mut connection, lost) = self.0.connect().await?;
        delivery.begin(Peer::New);
        let mut left_over = None;
        loop {
            let first = match left_over.take() {
                Some(message) => Some(message),
                None => {
                    lost.run_until_cancelled(delivery.next_with_payload()).await.ok_or("the connection was lost")?
                }
            };
            let Some(first) = first else { return Ok(()) };
            let mut bytes = first.payload.len();
            let mut batch = vec![first];
            while let Some(message) = delivery.next_with_payload().now_or_never().flatten() {
                bytes += message.payload.len();
                if bytes > C::MAX_BATCH_BYTES {
                    left_over = Some(message);
                    break;
                }
                batch.push(message);
            }
            match self.0.send(&mut connection, &batch).await? {
                // One message may be the cause, and must not cost the others.
                Answer::Refused(_) if batch.len() > 1 => {
                    for single in batch.chunks(1) {
                        settle(delivery, single, self.0.send(&mut connection, single).await?);
                    }
                }
                answer => settle(delivery, &batch, answer),
            }
        }
    }
}

/// Counts what the receiver has not taken of `batch`, and frees the batch's place in the queue.
fn settle(delivery: &DeliveryTracker, batch: &[Message], answer: Answer) {
    match answer {
        Answer::Accepted => {}
        Answer::AcceptedInPart(reason) => delivery.receiver.report_dropped(&format!("in part: {reason}")),
        Answer::Refused(reason) => delivery.receiver.report_dropped(&reason),
    }
    delivery.connected();
    for message in batch {
        delivery.delivered(message.sequence);
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;

    use super::*;
    use crate::export::delivery::tests::delivery;

    /// Refuses each batch with message 2, and fails once on message 5.
    #[derive(Default)]
    struct Store(Mutex<Vec<Vec<u64>>>);

    impl BatchClient for Store {
        type Connection = ();

        const MAX_BATCH_BYTES: usize = 3;

        async fn connect(&self) -> Result<((), CancellationToken), String> {
            Ok(((), CancellationToken::new()))
        }

        async fn send(&self, (): &mut (), batch: &[Message]) -> Result<Answer, String> {
            let numbers: Vec<_> = batch.iter().map(|message| message.sequence).collect();
            let is_repeat = self.0.lock().contains(&numbers);
            self.0.lock().push(numbers.clone());
            match numbers {
                _ if numbers.contains(&2) => Ok(Answer::Refused("bad name".into())),
                _ if numbers.contains(&5) && !is_repeat => Err("busy".into()),
                _ => Ok(Answer::Accepted),
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn batches_are_bounded_a_refusal_costs_one_message_and_a_failure_none() {
        let delivery = delivery(7);
        let transport = Batched(Store::default());
        delivery.receiver.outbox.close();
        assert_eq!(transport.send_all(&delivery).await, Err("busy".into()));
        assert_eq!(transport.send_all(&delivery).await, Ok(()));
        let expected: [&[u64]; 7] = [&[1, 2, 3], &[1], &[2], &[3], &[4, 5, 6], &[4, 5, 6], &[7]];
        assert_eq!(*transport.0.0.lock(), expected);
        let status = delivery.receiver.status();
        assert_eq!((status.dropped, status.backlog.messages), (1, 0));
        assert_eq!(status.last_error.unwrap().message, "a message was dropped: bad name");
    }
}
