//! The listener for routers that dial out over gRPC: gNMI in four dialects, and Cisco's model-driven telemetry.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tonic::codec::CompressionEncoding;
use tonic::codegen::http;
use tonic::{Request, Response, Status, Streaming};

use super::decode::{gnmi, kvgpb, offload_if_large};
use super::settings::ROUTER_KEYS;
use super::{Protocol, Reader, Senders, Server, SourceListener};
use crate::base::supervise::catch_panic;
use crate::base::text::{error_chain, quoted, replace_invalid_bytes};
use crate::device::{Router, StreamWriter};
use crate::net::{Incoming, Peer};
use crate::wire::CISCO_MDT;
use crate::wire::deframer::{Deframer, Unreadable};
use crate::wire::gnmi::{ARISTA, JUNIPER, NOKIA, SONIC};
use crate::wire::raw::{Malformed, Raw, read};

const MAX_CALLS_PER_CONNECTION: u32 = 256;
/// The most replies that wait for a router to read them. Further replies are dropped.
const MAX_UNREAD_REPLIES: usize = 1024;

pub(super) static PROTOCOL: Protocol = Protocol {
    name: "dial-out",
    keys: &[ROUTER_KEYS],
    read: |settings| settings.sender().map(Reader::Sender),
    listener: Some(SourceListener {
        title: "dial-out",
        server: Server::Grpc(|incoming, senders, stop| Box::pin(serve(incoming, senders, stop))),
    }),
};

/// Serves dial-out calls until `stop` is cancelled.
async fn serve(incoming: Incoming, senders: Arc<Senders>, stop: CancellationToken) -> Result<(), String> {
    let stopping = stop.clone();
    let service = tower::service_fn(move |request: http::Request<Body>| {
        let senders = senders.clone();
        let stop = stopping.clone();
        async move { Ok::<_, Infallible>(handle_call(request, senders, stop).await.unwrap_or_else(Status::into_http)) }
    });
    let server = tonic::transport::Server::builder().max_concurrent_streams(MAX_CALLS_PER_CONNECTION);
    server.serve_with_incoming_shutdown(service, incoming, stop.cancelled()).await.map_err(|error| error_chain(&error))
}

/// Refuses a call from an unknown address or to an unknown method, and else starts a task that reads its messages.
async fn handle_call(
    request: http::Request<Body>,
    senders: Arc<Senders>,
    stop: CancellationToken,
) -> Result<http::Response<Body>, Status> {
    let peer = request.extensions().get::<Peer>();
    let known = peer.and_then(|peer| Some((peer, senders.first_at(peer.address().ip())?)));
    let (peer, first_router) =
        known.ok_or_else(|| Status::permission_denied("no device is configured with this address"))?;
    if !senders.can_read_all_at(peer.address().ip()) {
        // A router sends all its data once as a call begins, so it must call again when that can be understood.
        return Err(Status::unavailable("the modules of this device are not compiled yet"));
    }
    peer.trust();
    let peer = peer.address();
    let Some(method) =
        [NOKIA, SONIC, ARISTA, JUNIPER, CISCO_MDT].into_iter().find(|method| *method == request.uri().path())
    else {
        first_router.report_unsupported_message(&format!("{peer} calls {}", quoted(request.uri().path())));
        return Err(Status::unimplemented("this listener takes gNMI dial-out and Cisco MDT"));
    };
    // tonic would end the call at a message that is too large, so it gets only the headers.
    let (head, body) = request.into_parts();
    let is_gzip = head.headers.get("grpc-encoding").is_some_and(|encoding| encoding == "gzip");
    let messages = Deframer::new(senders.limits.device_message_bytes.get(), is_gzip);
    let (replies, unread) = mpsc::channel(MAX_UNREAD_REPLIES);
    let router = first_router.clone();
    let call = Call { method, peer, senders, first_router, writers: Vec::new(), chunks: BytesMut::new() };
    // A panic ends the call, and the router dials again.
    let serve = async move {
        if let Err(message) = catch_panic(call.run(body, messages, replies)).await {
            router.report_panic(&message);
        }
    };
    let mut accepted = Some((stop.run_until_cancelled_owned(serve), unread));
    let start = tower::service_fn(move |_: Request<Streaming<Bytes>>| {
        let started = accepted.take().map(|(serve, unread)| {
            tokio::spawn(serve);
            Response::new(ReceiverStream::new(unread))
        });
        std::future::ready(started.ok_or_else(|| Status::internal("the call has begun already")))
    });
    let mut grpc = tonic::server::Grpc::new(Raw).accept_compressed(CompressionEncoding::Gzip);
    Ok(grpc.streaming(start, http::Request::from_parts(head, Body::empty())).await)
}

/// One streaming call from a router.
struct Call {
    method: &'static str,
    peer: SocketAddr,
    senders: Arc<Senders>,
    /// The first router configured at the peer's address. Errors are reported to it, since a bad message names no
    /// device.
    first_router: Router,
    /// A writer for each device that the call has carried data of.
    writers: Vec<Arc<StreamWriter>>,
    /// The chunks so far of an MDT message that is not complete yet.
    chunks: BytesMut,
}

impl Call {
    /// Handles messages until the call ends. Nokia expects a reply to each message, and Arista one at the end.
    async fn run(mut self, mut body: Body, mut messages: Deframer, replies: mpsc::Sender<Result<Bytes, Status>>) {
        let end = loop {
            let outcome = match messages.next() {
                Ok(Some(message)) => self.handle_message(message).await,
                Ok(None) => {
                    match body.frame().await {
                        Some(Ok(frame)) => messages.feed(frame.into_data().unwrap_or_default()),
                        Some(Err(status)) => break Some(Err(status)),
                        None => break (self.method == ARISTA).then_some(Ok(Bytes::new())),
                    }
                    continue;
                }
                Err(Unreadable::TooLarge) => Err(self.skip_message()),
                Err(Unreadable::NotGzip) => Err("it is compressed, but not with gzip".into()),
            };
            if let Err(reason) = outcome {
                self.first_router.report_bad_message(&format!("from {}: {reason}", self.peer));
            }
            if self.method == NOKIA {
                let _ = replies.try_send(Ok(Bytes::new()));
            }
            // One frame may hold many messages.
            tokio::task::coop::consume_budget().await;
        };
        if let Some(last) = end {
            let _ = replies.try_send(last);
        }
    }

    /// Marks the data of the call's devices as incomplete, since a message is too large. Returns the reason.
    fn skip_message(&self) -> String {
        for writer in &self.writers {
            writer.skip_message();
        }
        format!("it is larger than {}", self.senders.limits.device_message_bytes)
    }

    /// Writes one message to the device that it names.
    async fn handle_message(&mut self, message: Bytes) -> Result<(), String> {
        let is_mdt = self.method == CISCO_MDT;
        let Some(message) = (if is_mdt { self.reassemble_mdt(&message)? } else { Some(message) }) else {
            return Ok(());
        };
        let malformed = |error: Malformed| error.to_string();
        let name = if is_mdt { kvgpb::node_id(&message) } else { gnmi::target(&message) }.map_err(malformed)?;
        self.writers.retain(|writer| self.senders.has(self.peer.ip(), writer.router()));
        // A sync response has no target, so it applies to every device of the call.
        if !is_mdt && read(&message, [], [3]).is_ok_and(|([], [is_sync])| is_sync != 0) {
            for writer in &self.writers {
                writer.sync();
            }
            return Ok(());
        }
        let Some((router, mode)) = self.senders.find(self.peer.ip(), &name) else { return Ok(()) };
        let known = self.writers.iter().find(|writer| *writer.router() == router).cloned();
        let name = || format!("{} from {}", self.method, self.peer);
        let writer = match known {
            Some(writer) => writer,
            None => {
                let writer = Arc::new(StreamWriter::unasked(&router, mode, name()));
                self.writers.push(writer.clone());
                writer
            }
        };
        let size = message.len();
        let work = move || {
            if is_mdt {
                kvgpb::write_telemetry(&message, &writer)
            } else {
                gnmi::write_responses([message], &writer).map(drop)
            }
        };
        offload_if_large(size, work).await.map_err(malformed)
    }

    /// Returns the `Telemetry` message that the `MdtDialoutArgs` in `arguments` complete, if any. NX-OS sends a large
    /// one in chunks.
    fn reassemble_mdt(&mut self, arguments: &Bytes) -> Result<Option<Bytes>, String> {
        let ([data, errors], [total]) = read(arguments, [2, 3], [4]).map_err(|error| error.to_string())?;
        if data.is_empty() {
            if !errors.is_empty() {
                self.first_router
                    .device
                    .health
                    .report_error(&format!("the device says: {}", quoted(&replace_invalid_bytes(errors))));
            }
            return Ok(None);
        }
        if total == 0 || total > self.senders.limits.device_message_bytes.get() as u64 {
            self.chunks = BytesMut::new();
            return (total == 0).then(|| Some(arguments.slice_ref(data))).ok_or_else(|| self.skip_message());
        }
        self.chunks.extend_from_slice(data);
        Ok((self.chunks.len() as u64 >= total).then(|| std::mem::take(&mut self.chunks).freeze()))
    }
}
