//! Runs one NETCONF session: the hellos, and then replies and notifications from one loop, so that a reply comes before
//! the notifications that its request causes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, SelectAll, StreamExt};
use russh::server::Msg;
use russh::{Channel, ChannelMsg, ChannelReadHalf, ChannelWriteHalf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::reply::{self, BASE};
use super::rpc::{self, Effect};
use super::{BASE_1_0, BASE_1_1};
use crate::base::limits::Limits;
use crate::broker::{Broker, Count, Session, SessionEnd};
use crate::document;
use crate::encode::{Encoding, Fields};
use crate::receiver::Message;
use crate::rpc::{ErrorTag, RpcError};
use crate::wire::netconf::{Decoder, Framing, FramingError};

/// How long the client gets to take the last bytes, and close its side.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// The most bytes that are read ahead. SSH has one stream, so unread requests would also hold back the client's window
/// updates for replies.
const MAX_UNREAD_BYTES: usize = 4 << 20;
/// Messages up to this size are copied into one write, and so one packet.
const SMALL_MESSAGE_BYTES: usize = 32 << 10;

/// Bytes from the client, with their share of [`MAX_UNREAD_BYTES`].
type Read = (Bytes, OwnedSemaphorePermit);

pub(super) async fn run(channel: Channel<Msg>, broker: Arc<Broker>, session: Session, stop: CancellationToken) {
    let (input, output) = channel.split();
    let (reads, unread) = mpsc::unbounded_channel();
    let mut reader = std::pin::pin!(read_ahead(input, reads));
    let mut server =
        Server { output: &output, broker, session: &session, unread, decoder: Decoder::new(usize::MAX), framing: None };
    let end = tokio::select! {
        end = server.serve(&stop) => end,
        () = session.ended.cancelled() => SessionEnd::Other,
        () = &mut reader => return,
    };
    drop(server);
    session.end(end);
    let close = async {
        (output.exit_status(u32::from(end != SessionEnd::Closed)).await, output.eof().await, output.close().await)
    };
    let _ = tokio::time::timeout(CLOSE_TIMEOUT, async { tokio::join!(close, reader) }).await;
}

/// Passes the client's bytes to `reads`, up to [`MAX_UNREAD_BYTES`] ahead. Returns when the channel is closed.
async fn read_ahead(mut input: ChannelReadHalf, reads: mpsc::UnboundedSender<Read>) {
    const OVERHEAD: usize = 64;
    let (mut reads, room) = (Some(reads), Arc::new(Semaphore::new(MAX_UNREAD_BYTES)));
    while let Some(message) = input.wait().await {
        match (message, &reads) {
            (ChannelMsg::Data { data }, Some(reads)) => {
                let Ok(share) = room.clone().acquire_many_owned((data.len() + OVERHEAD) as u32).await else { return };
                let _ = reads.send((Bytes::copy_from_slice(&data), share));
            }
            (ChannelMsg::Eof, _) => reads = None,
            (ChannelMsg::Close, _) => return,
            _ => {}
        }
    }
}

struct Server<'a> {
    output: &'a ChannelWriteHalf<Msg>,
    broker: Arc<Broker>,
    session: &'a Session,
    unread: mpsc::UnboundedReceiver<Read>,
    decoder: Decoder,
    /// The framing, once the hellos have agreed on one.
    framing: Option<Framing>,
}

impl Server<'_> {
    async fn serve(&mut self, stop: &CancellationToken) -> SessionEnd {
        let outcome = match stop
            .run_until_cancelled(tokio::time::timeout(self.broker.limits.login_time.duration(), self.greet()))
            .await
        {
            Some(Ok(Ok(()))) => self.answer_all(stop).await,
            Some(Ok(Err(end))) => Err(end),
            Some(Err(_)) => Err(SessionEnd::Timeout),
            None => Err(SessionEnd::Other),
        };
        outcome.err().unwrap_or(SessionEnd::Closed)
    }

    async fn greet(&mut self) -> Result<(), SessionEnd> {
        let hello = Fields::document(Encoding::Xml, |fields| {
            fields.in_module(BASE).container("hello", |fields| {
                fields.container("capabilities", |fields| {
                    fields.leaf_list("capability", &self.broker.netconf_capabilities())
                });
                fields.number("session-id", self.session.who.session);
            });
        });
        self.send(&[&[Bytes::from(r#"<?xml version="1.0" encoding="UTF-8"?>"#)], hello.pieces()].concat()).await?;
        let hello = self.receive().await.transpose().ok_or(SessionEnd::Dropped)?;
        self.framing = Some(
            hello.map_err(|error| error.to_string()).and_then(|hello| agree(&hello, &self.broker.limits)).map_err(
                |reason| {
                    warn!(session = self.session.who.session, "bad hello: {}", crate::base::text::printable(&reason));
                    SessionEnd::BadHello
                },
            )?,
        );
        Ok(())
    }

    /// Answers requests and sends notifications until the session ends. A client that has ended its input still gets
    /// the notifications that it asked for.
    async fn answer_all(&mut self, stop: &CancellationToken) -> Result<(), SessionEnd> {
        let (mut notifications, mut is_listening) = (SelectAll::<BoxStream<'static, Message>>::new(), true);
        loop {
            tokio::select! {
                request = stop.run_until_cancelled(self.receive()), if is_listening => match request.transpose().map(Option::flatten) {
                    Ok(None) => is_listening = false,
                    Ok(Some(request)) => {
                        let (reply, effect) = rpc::answer(&self.broker, self.session, request, self.framing == Some(Framing::Chunked)).await;
                        self.send(&reply).await?;
                        match effect {
                            Effect::None => {}
                            Effect::Close => return Ok(()),
                            Effect::Subscribe(subscriber) => {
                                notifications.push(stream::unfold(subscriber, async |subscriber| Some((subscriber.next().await?, subscriber))).boxed());
                            }
                        }
                    }
                    Err(error) => return self.give_up(&error).await,
                },
                Some(notification) = notifications.next() => {
                    self.send(notification.payload.pieces()).await?;
                    self.session.count(Count::Notification);
                }
                else => return Err(if stop.is_cancelled() { SessionEnd::Other } else { SessionEnd::Dropped }),
            }
        }
    }

    /// Reports a framing error and ends the session, since the start of the next message cannot be found.
    async fn give_up(&self, error: &FramingError) -> Result<(), SessionEnd> {
        warn!(session = self.session.who.session, "{error}");
        let tag = if *error == FramingError::BadChunk { ErrorTag::MalformedMessage } else { ErrorTag::TooBig };
        self.send(&reply::error(None, &RpcError::tagged(tag, error.to_string()), None, self.broker.schema())).await?;
        Err(SessionEnd::Other)
    }

    /// Returns the next message, or `None` at the end of the input. It is cancel-safe.
    async fn receive(&mut self) -> Result<Option<Vec<u8>>, FramingError> {
        loop {
            let message = self.decoder.next(self.framing)?;
            self.broker
                .limits
                .check_message(message.as_ref().map_or(self.decoder.least_length(), Vec::len))
                .map_err(FramingError::Refused)?;
            if message.is_some() {
                return Ok(message);
            }
            let Some((bytes, _share)) = self.unread.recv().await else { return Ok(None) };
            self.decoder.feed(&bytes);
        }
    }

    async fn send(&self, pieces: &[Bytes]) -> Result<(), SessionEnd> {
        let length = pieces.iter().map(Bytes::len).sum();
        let [before, after] = self.framing.unwrap_or(Framing::EndMarker).around(length);
        let mut pieces = [&[before], pieces, &[after]].concat();
        if length <= SMALL_MESSAGE_BYTES {
            pieces = vec![pieces.concat().into()];
        }
        for piece in pieces.into_iter().filter(|piece| !piece.is_empty()) {
            self.output.data_bytes(piece).await.map_err(|_| SessionEnd::Dropped)?;
        }
        Ok(())
    }
}

/// Returns the framing that a client's hello asks for (RFC 6241 section 8.1).
fn agree(hello: &[u8], limits: &Limits) -> Result<Framing, String> {
    let elements = document::parse_xml(str::from_utf8(hello).map_err(|_| "it is not UTF-8")?, limits)
        .map_err(|error| error.to_string())?;
    let hello =
        elements.first().filter(|first| first.is_ietf(BASE.name, "hello")).ok_or("the first message is no hello")?;
    let has = |wanted| {
        hello
            .children_named("capabilities")
            .flat_map(|all| all.children())
            .any(|each| each.text().map(str::trim) == Some(wanted))
    };
    match hello.child("session-id") {
        Some(_) => Err("a client's hello has no session-id".into()),
        None if has(BASE_1_1) => Ok(Framing::Chunked),
        None if has(BASE_1_0) => Ok(Framing::EndMarker),
        None => Err("it has no base capability".into()),
    }
}
