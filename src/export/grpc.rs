//! The client of `tagpush.v1.Collector`.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::{Notify, mpsc};
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status, Streaming};

use crate::broker::{Message, Receiver};
use crate::net::Dialer;
use crate::wire::proto::collector_client::CollectorClient;
use crate::wire::proto::{Hello, PublishRequest, PublishResponse, publish_request};
use crate::wire::{describe, pieces};

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// A collector that owes acknowledgements, and for this long neither takes data nor sends one, is dialled again.
const STALL_TIMEOUT: Duration = Duration::from_mins(1);

/// One run of sequence numbers. It outlives connections.
pub(super) struct Stream<'a> {
    receiver: &'a Receiver,
    id: String,
    /// The last notification that any connection has begun to carry.
    highest_sent: AtomicU64,
    progress: Notify,
}

type Requests = mpsc::Sender<PublishRequest>;

impl<'a> Stream<'a> {
    pub fn new(receiver: &'a Receiver) -> Self {
        Self {
            receiver,
            id: format!("{:032x}", fastrand::u128(..)),
            highest_sent: AtomicU64::new(0),
            progress: Notify::new(),
        }
    }

    /// Fails when the connection does. Succeeds when the broker stops.
    pub async fn connect_and_send(&mut self, dialer: &Dialer) -> Result<(), String> {
        let outbox = &self.receiver.outbox;
        let (requests, mut responses, known) = tokio::select! {
            opened = self.open(dialer) => opened?,
            () = outbox.closed() => return Ok(()),
        };
        self.acknowledge(known)?;
        self.receiver.report_connected();
        let is_new_peer = known == 0 || known < outbox.backlog().acknowledged;
        let greetings = if is_new_peer { outbox.welcome_new_peer() } else { Vec::new() };
        let send = async {
            self.send_all(requests, greetings).await;
            std::future::pending().await
        };
        let receive = async {
            while let Some(response) = responses.message().await.map_err(|status| lost(&status))? {
                self.acknowledge(response.sequence)?;
            }
            if outbox.is_closed() { Ok(()) } else { Err("the collector ended the stream".into()) }
        };
        tokio::select! {
            outcome = send => outcome,
            outcome = receive => outcome,
            () = self.stalled() => Err(format!("the collector has acknowledged nothing for {STALL_TIMEOUT:?}")),
        }
    }

    /// Returns both halves of the call, and the last notification that the collector has.
    async fn open(&self, dialer: &Dialer) -> Result<(Requests, Streaming<PublishResponse>, u64), String> {
        let mut client = CollectorClient::new(dialer.grpc_channel().await?);
        let (requests, queued) = mpsc::channel(2);
        let hello = Hello { stream_id: self.id.clone(), receiver: self.receiver.name.clone() };
        let greet = async {
            // The channel is new, and so has room.
            let _ = requests.try_send(PublishRequest { message: Some(publish_request::Message::Hello(hello)) });
            let mut responses = client.publish(ReceiverStream::new(queued)).await?.into_inner();
            Ok::<_, Status>((responses.message().await?, responses))
        };
        match timeout(HELLO_TIMEOUT, greet).await {
            Ok(Ok((Some(answer), responses))) => Ok((requests, responses, answer.sequence)),
            Ok(Err(status)) if status.code() == Code::Unimplemented => {
                Err("the server is no tagpush.v1.Collector".into())
            }
            Ok(Err(status)) => Err(format!("the stream was refused: {}", describe(&status))),
            Ok(Ok((None, _))) | Err(_) => Err("the collector did not answer the hello".into()),
        }
    }

    /// Returns when the call has failed, or the outbox is closed and all sent. Dropping `requests` then ends our half.
    async fn send_all(&self, requests: Requests, greetings: Vec<Message>) -> Option<()> {
        let (mut greetings, mut cursor) = (greetings.into_iter(), 0);
        loop {
            let message = match greetings.next() {
                Some(greeting) => greeting,
                None => self.receiver.outbox.next_after(cursor).await?,
            };
            cursor = message.sequence;
            self.highest_sent.fetch_max(cursor, Ordering::Relaxed);
            for piece in pieces(message) {
                requests
                    .send(PublishRequest { message: Some(publish_request::Message::Notification(piece)) })
                    .await
                    .ok()?;
                self.progress.notify_one();
            }
        }
    }

    fn acknowledge(&self, sequence: u64) -> Result<(), String> {
        if sequence > self.highest_sent.load(Ordering::Relaxed) {
            return Err(format!("the collector acknowledged notification {sequence}, which was never sent"));
        }
        if sequence > self.receiver.outbox.backlog().acknowledged {
            self.receiver.report_acknowledged(sequence);
            self.progress.notify_one();
        }
        Ok(())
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
}

fn lost(status: &Status) -> String {
    format!("the connection was lost: {}", describe(status))
}
