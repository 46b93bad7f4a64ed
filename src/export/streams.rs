//! The transport that dials out as routers do, with one streaming gRPC call for each subscription. Its messages are
//! encoded already.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use foldhash::HashMap;
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use percent_encoding::{CONTROLS, utf8_percent_encode};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;
use tonic::{Code, Request, Status};
use tonic_prost::ProstCodec;

use super::delivery::{DeliveryTracker, Peer, Transport};
use crate::broker::Broker;
use crate::net::Dialer;
use crate::receiver::Message;
use crate::subscription::{Header, StateChange};
use crate::wire::{Encoded, describe};

/// The most calls on one connection, which is the least that HTTP/2 advises a server to allow. A call beyond the
/// server's limit would wait for ever, and all others behind it.
const CALLS_PER_CONNECTION: usize = 100;

pub(super) struct Streams {
    pub dialer: Dialer,
    pub method: &'static str,
    /// Whether a collector that replies at all does so once for each message.
    pub has_replies: bool,
}

/// The messages of one call that the collector has not replied to.
#[derive(Default)]
struct Unanswered {
    /// How many of them were sent before the first reply. These do not wait for their replies, which may never come.
    sent_before_first_reply: u64,
    /// The sequence numbers of the later messages, which count as delivered when their replies come.
    sequences: VecDeque<u64>,
    has_had_reply: bool,
}

#[derive(Clone)]
struct Connection {
    channel: Channel,
    /// Each open call holds a clone, so the reference count tells how many calls the connection has.
    token: Arc<()>,
}

/// The sending side of one subscription's call.
struct OpenCall {
    requests: mpsc::Sender<Encoded>,
    unanswered: Arc<Mutex<Unanswered>>,
    _connection_token: Arc<()>,
}

impl Transport for Streams {
    async fn deliver(&mut self, delivery: &DeliveryTracker, _: &Arc<Broker>) -> Result<(), String> {
        let (channel, lost) = self.dialer.watched_grpc_channel().await?;
        delivery.begin(Peer::New);
        let (opener, mut opened) = mpsc::channel(1);
        let send = async {
            let mut open = HashMap::default();
            let mut connections = vec![Connection { channel, token: Arc::default() }];
            while let Some(Message { sequence, header, change, payload, .. }) = delivery.next().await {
                if let Entry::Vacant(place) = open.entry(header.id) {
                    let with_room = connections
                        .iter()
                        .find(|connection| Arc::strong_count(&connection.token) <= CALLS_PER_CONNECTION);
                    let Connection { channel, token } = match with_room {
                        Some(connection) => connection.clone(),
                        None => {
                            let channel = self.dialer.grpc_channel().await?;
                            connections.push_mut(Connection { channel, token: Arc::default() }).clone()
                        }
                    };
                    let (requests, queued) = mpsc::channel(1);
                    let unanswered = Arc::<Mutex<Unanswered>>::default();
                    place.insert(OpenCall { requests, unanswered: unanswered.clone(), _connection_token: token });
                    let _ = opener.send(self.call(delivery, channel, header.clone(), queued, unanswered)).await;
                }
                let OpenCall { requests, unanswered, .. } = &open[&header.id];
                if payload.is_empty() {
                    delivery.delivered(sequence);
                } else if let Ok(room) = requests.reserve().await {
                    let mut unanswered = unanswered.lock();
                    if unanswered.has_had_reply {
                        unanswered.sequences.push_back(sequence);
                    } else {
                        unanswered.sent_before_first_reply += 1;
                        delivery.sent(sequence);
                    }
                    room.send(Encoded(payload));
                } else {
                    // The call has failed, and the `calls` future returns its error.
                    std::future::pending::<()>().await;
                }
                if let Some(StateChange::Terminated(_) | StateChange::Completed) = change {
                    open.remove(&header.id);
                }
            }
            delivery.drained().await;
            Ok(())
        };
        let calls = async {
            let mut calls = FuturesUnordered::new();
            loop {
                tokio::select! {
                    biased;
                    Some(outcome) = calls.next() => if let Err(reason) = outcome { return reason },
                    Some(call) = opened.recv() => calls.push(call),
                }
            }
        };
        tokio::select! {
            biased;
            reason = calls => Err(reason),
            outcome = send => outcome,
            () = lost.cancelled() => Err("the connection was lost".into()),
        }
    }
}

impl Streams {
    /// Runs the call of one subscription, and counts its replies. Fails if the call ends before the subscription has.
    async fn call(
        &self,
        delivery: &DeliveryTracker,
        channel: Channel,
        header: Arc<Header>,
        queued: mpsc::Receiver<Encoded>,
        unanswered: Arc<Mutex<Unanswered>>,
    ) -> Result<(), String> {
        let mut request = Request::new(ReceiverStream::new(queued));
        if let Ok(name) = utf8_percent_encode(&header.label(), CONTROLS).to_string().parse() {
            request.metadata_mut().insert("subscription-name", name);
        }
        let mut client = tonic::client::Grpc::new(channel);
        let read_replies = async {
            client.ready().await.map_err(|error| Status::from_error(error.into()))?;
            let codec = ProstCodec::<Encoded, Encoded>::default();
            let mut replies =
                client.streaming(request, PathAndQuery::from_static(self.method), codec).await?.into_inner();
            // Replies that are not read would stall the collector.
            while replies.message().await?.is_some() {
                let mut unanswered = unanswered.lock();
                unanswered.has_had_reply = self.has_replies;
                match unanswered.sent_before_first_reply.checked_sub(1) {
                    Some(fewer) => unanswered.sent_before_first_reply = fewer,
                    None => {
                        if let Some(sequence) = unanswered.sequences.pop_front() {
                            delivery.delivered(sequence);
                        }
                    }
                }
            }
            Ok::<_, Status>(())
        };
        match read_replies.await {
            // The sending side has dropped the call, so its subscription has ended.
            _ if Arc::strong_count(&unanswered) == 1 => {
                for sequence in unanswered.lock().sequences.drain(..) {
                    delivery.sent(sequence);
                }
                Ok(())
            }
            Ok(()) => Err("the collector ended the stream".into()),
            Err(status) if status.code() == Code::Unimplemented => {
                Err(format!("the server does not have {}", self.method))
            }
            Err(status) => Err(format!("the connection was lost: {}", describe(&status))),
        }
    }
}
