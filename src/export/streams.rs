//! The dial-out of routers: a streaming call for each subscription, whose messages are encoded already.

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

use super::delivery::{Link, Peer, Transport};
use crate::broker::Broker;
use crate::net::Dialer;
use crate::receiver::Message;
use crate::subscription::{Header, StateChange};
use crate::wire::{Encoded, describe};

/// The least that HTTP/2 advises a server to allow. A further call would wait for ever, and all others behind it.
const CALLS_PER_CONNECTION: usize = 100;

pub(super) struct Streams {
    pub dialer: Dialer,
    pub method: &'static str,
    /// Whether a collector that replies at all does so once for each message.
    pub has_replies: bool,
}

/// What the messages of one call wait for.
#[derive(Default)]
struct Unanswered {
    /// The number of those that were sent before the first reply. They do not wait for theirs, which may never come.
    presumed: u64,
    sequences: VecDeque<u64>,
    has_had_reply: bool,
}

impl Transport for Streams {
    async fn deliver(&mut self, link: &Link, _: &Arc<Broker>) -> Result<(), String> {
        let (channel, lost) = self.dialer.watched_grpc_channel().await?;
        link.begin(Peer::New);
        let (opener, mut opened) = mpsc::channel(1);
        let send = async {
            // Each call holds a clone of its connection's token.
            let (mut open, mut connections) = (HashMap::default(), vec![(channel, Arc::new(()))]);
            while let Some(Message { sequence, header, change, payload, .. }) = link.next().await {
                if let Entry::Vacant(place) = open.entry(header.id) {
                    let (channel, token) =
                        match connections.iter().find(|(_, token)| Arc::strong_count(token) <= CALLS_PER_CONNECTION) {
                            Some(connection) => connection.clone(),
                            None => connections.push_mut((self.dialer.grpc_channel().await?, Arc::default())).clone(),
                        };
                    let ((requests, queued), unanswered) = (mpsc::channel(1), Arc::<Mutex<Unanswered>>::default());
                    place.insert((requests, unanswered.clone(), token));
                    let _ = opener.send(self.call(link, channel, header.clone(), queued, unanswered)).await;
                }
                let (requests, unanswered, _) = &open[&header.id];
                if payload.is_empty() {
                    link.delivered(sequence);
                } else if let Ok(room) = requests.reserve().await {
                    let mut unanswered = unanswered.lock();
                    if unanswered.has_had_reply {
                        unanswered.sequences.push_back(sequence);
                    } else {
                        unanswered.presumed += 1;
                        link.sent(sequence);
                    }
                    room.send(Encoded(payload));
                } else {
                    // The call has failed, and says why.
                    std::future::pending::<()>().await;
                }
                if let Some(StateChange::Terminated(_) | StateChange::Completed) = change {
                    open.remove(&header.id);
                }
            }
            link.drained().await;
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
    /// Fails if it ends before its subscription has.
    async fn call(
        &self,
        link: &Link,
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
        let converse = async {
            client.ready().await.map_err(|error| Status::from_error(error.into()))?;
            let codec = ProstCodec::<Encoded, Encoded>::default();
            let mut replies =
                client.streaming(request, PathAndQuery::from_static(self.method), codec).await?.into_inner();
            // Replies that are not read would stall the collector.
            while replies.message().await?.is_some() {
                let mut unanswered = unanswered.lock();
                unanswered.has_had_reply = self.has_replies;
                match unanswered.presumed.checked_sub(1) {
                    Some(fewer) => unanswered.presumed = fewer,
                    None => unanswered.sequences.pop_front().into_iter().for_each(|sequence| link.delivered(sequence)),
                }
            }
            Ok::<_, Status>(())
        };
        match converse.await {
            // Whoever sent to it has let go.
            _ if Arc::strong_count(&unanswered) == 1 => {
                unanswered.lock().sequences.drain(..).for_each(|sequence| link.sent(sequence));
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
