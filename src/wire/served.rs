//! Serves the gRPC calls of a router, with their messages as bytes.
//!
//! tonic's server would end a call at a message that is too large, and its connection at a burst of small ones.

use std::future::poll_fn;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use tokio::task::JoinSet;
use tonic::Status;
use tonic::codegen::http::{HeaderMap, HeaderValue, Response};

use super::deframer::{Deframer, Unreadable, framed};
use crate::net::{Transport, accept_http2};

/// Runs `serve` in a task for each call of a connection. Returns once the connection and its calls have ended.
pub(crate) async fn serve_calls<F: Future<Output = ()> + Send + 'static>(
    io: impl Transport,
    serve: impl Fn(IncomingCall) -> F,
) -> Result<(), h2::Error> {
    let (mut connection, mut calls) = (accept_http2(io).await?, JoinSet::new());
    let outcome = loop {
        match connection.accept().await.transpose() {
            Ok(Some((request, respond))) => {
                while calls.try_join_next().is_some() {}
                let (head, body) = request.into_parts();
                let is_gzip = head.headers.get("grpc-encoding").is_some_and(|encoding| encoding == "gzip");
                calls.spawn(serve(IncomingCall { method: head.uri.path().into(), is_gzip, body, respond }));
            }
            ended => break ended.map(drop),
        }
    };
    drop(connection);
    // The calls may have messages left to read.
    while calls.join_next().await.is_some() {}
    outcome
}

/// A call that is yet to be answered.
pub(crate) struct IncomingCall {
    pub method: String,
    is_gzip: bool,
    body: RecvStream,
    respond: SendResponse<Bytes>,
}

impl IncomingCall {
    pub fn refuse(mut self, status: Status) {
        // Sending fails only if the router has gone.
        let _ = self.respond.send_response(status.into_http(), true);
    }

    /// Answers the call, whose messages may have `limit` bytes.
    pub fn accept(mut self, limit: usize) -> (CallReader, CallWriter) {
        let head =
            Response::builder().header("content-type", "application/grpc").header("grpc-accept-encoding", "gzip");
        let out = head.body(()).ok().and_then(|head| self.respond.send_response(head, false).ok());
        (CallReader { body: self.body, messages: Deframer::new(limit, self.is_gzip) }, CallWriter(out))
    }
}

pub(crate) struct CallReader {
    body: RecvStream,
    messages: Deframer,
}

impl CallReader {
    /// Returns the next message, or `None` at the end of the call. Cancelling the future loses no message.
    pub async fn next(&mut self) -> Option<Result<Bytes, Unreadable>> {
        // One frame may hold many messages, and h2 does not yield by itself.
        tokio::task::coop::consume_budget().await;
        loop {
            if let Some(outcome) = self.messages.next().transpose() {
                return Some(outcome);
            }
            let frame = self.body.data().await?.ok()?;
            // Releasing fails only for more bytes than have arrived.
            let _ = self.body.flow_control().release_capacity(frame.len());
            self.messages.feed(frame);
        }
    }
}

/// The answers of a call. It has no stream if the router was gone before the call was read.
pub(crate) struct CallWriter(Option<SendStream<Bytes>>);

impl CallWriter {
    /// Sends a message, unless the router has left too much unread.
    pub fn send_if_read(&mut self, message: &[u8]) {
        let (Some(out), message) = (&mut self.0, framed(message)) else { return };
        out.reserve_capacity(message.len());
        if out.capacity() >= message.len() {
            let _ = out.send_data(message, false);
        }
    }

    /// Sends a message as fast as the router reads it. Returns `None` if the call has ended.
    pub async fn send(&mut self, message: &[u8]) -> Option<()> {
        let (out, mut rest) = (self.0.as_mut()?, framed(message));
        while !rest.is_empty() {
            out.reserve_capacity(rest.len());
            while out.capacity() == 0 {
                poll_fn(|context| out.poll_capacity(context)).await?.ok()?;
            }
            out.send_data(rest.split_to(out.capacity().min(rest.len())), false).ok()?;
        }
        Some(())
    }

    /// Ends the call with OK.
    pub fn finish(self) {
        if let Some(mut out) = self.0 {
            let _ = out.send_trailers(HeaderMap::from_iter([(Status::GRPC_STATUS, HeaderValue::from(0))]));
        }
    }
}
