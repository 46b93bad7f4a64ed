//! The client of `tagpush.v1.Collector`.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status, Streaming};

use super::delivery::{Link, Peer, Transport};
use super::settings::SPOOL;
use super::{Protocol, Takes};
use crate::broker::Broker;
use crate::net::Dialer;
use crate::receiver::{Standard, YangPush};
use crate::wire::proto::collector_client::CollectorClient;
use crate::wire::proto::{Hello, PublishRequest, PublishResponse, publish_request};
use crate::wire::{describe, pieces};

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "grpc",
    keys: &[SPOOL],
    takes: Takes::All,
    build: |settings| {
        let stream = Stream { dialer: settings.dialer()?, id: format!("{:032x}", fastrand::u128(..)) };
        Ok(settings.export(Arc::new(YangPush(Standard)), stream))
    },
};

/// One run of sequence numbers. It outlives connections.
struct Stream {
    dialer: Dialer,
    id: String,
}

type Requests = mpsc::Sender<PublishRequest>;

impl Transport for Stream {
    async fn deliver(&mut self, link: &Link, _: &Arc<Broker>) -> Result<(), String> {
        let outbox = &link.receiver.outbox;
        let (requests, mut responses, known) = self.open(&link.receiver.name).await?;
        link.delivered_up_to(known)?;
        link.begin(if known == 0 || known < outbox.backlog().acknowledged { Peer::New } else { Peer::Known });
        link.connected();
        let send = async {
            send_all(link, requests).await;
            std::future::pending().await
        };
        let receive = async {
            while let Some(response) = responses.message().await.map_err(|status| lost(&status))? {
                link.delivered_up_to(response.sequence)?;
            }
            if outbox.is_closed() { Ok(()) } else { Err("the collector ended the stream".into()) }
        };
        tokio::select! {
            outcome = send => outcome,
            outcome = receive => outcome,
        }
    }
}

impl Stream {
    /// Returns both halves of the call, and the last notification that the collector has.
    async fn open(&self, receiver: &str) -> Result<(Requests, Streaming<PublishResponse>, u64), String> {
        let mut client = CollectorClient::new(self.dialer.grpc_channel().await?);
        let (requests, queued) = mpsc::channel(2);
        let hello = Hello { stream_id: self.id.clone(), receiver: receiver.into() };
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
}

/// Returns when the call has failed, or the outbox is closed and all sent. Dropping `requests` then ends our half.
async fn send_all(link: &Link, requests: Requests) -> Option<()> {
    loop {
        for piece in pieces(link.next().await?) {
            requests
                .send(PublishRequest { message: Some(publish_request::Message::Notification(piece)) })
                .await
                .ok()?;
            link.advanced();
        }
    }
}

fn lost(status: &Status) -> String {
    format!("the connection was lost: {}", describe(status))
}
