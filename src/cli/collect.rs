//! The `collect` command: the reference server of `tagpush.v1.Collector`. It acknowledges a notification once it has
//! printed it.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};
use tracing::{info, warn};

use super::notifications::{Format, Printer};
use super::{Failure, Outcome, stop_request};
use crate::base::text::{error_chain, printable, quoted};
use crate::net::{Address, Incoming, Listener, Peer, ServerTls};
use crate::wire::proto::collector_server::{self, CollectorServer};
use crate::wire::proto::publish_request::Message;
use crate::wire::proto::{PublishRequest, PublishResponse};
use crate::wire::{Assembly, describe};

/// The most broker streams to remember. Beyond this the oldest is forgotten, and its broker starts afresh if it
/// returns.
const MAX_STREAMS: usize = 1024;
const MAX_STREAM_ID_BYTES: usize = 256;

#[derive(clap::Args)]
pub(super) struct Options {
    /// Where brokers dial in, such as 127.0.0.1:57500
    #[arg(long, value_name = "ADDR")]
    listen: Address,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// Serve TLS with this certificate
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// Accept only brokers with a certificate from this authority
    #[arg(long, value_name = "FILE", requires = "cert")]
    ca: Option<PathBuf>,
    /// Allow plain text off loopback
    #[arg(long, conflicts_with = "cert")]
    insecure: bool,
}

pub(super) async fn run(options: Options) -> Outcome {
    let tls = options.cert.zip(options.key).map(|(cert, key)| ServerTls { cert, key, ca: options.ca });
    if tls.is_none() && !options.insecure && !options.listen.is_loopback() {
        return Err(Failure::Usage(format!(
            "{} is not loopback, so it needs --cert and --key, or --insecure",
            options.listen
        )));
    }
    let stop = stop_request(None)?;
    let listener = Listener::new(options.listen, tls.as_ref(), "h2").map_err(Failure::Usage)?;
    let incoming = listener.bind(&Arc::default()).await.map_err(Failure::Runtime)?;
    info!("listening for gRPC on {}", incoming.address);
    tokio::select! {
        outcome = collect(incoming, options.format) => outcome,
        () = stop => Ok(()),
    }
}

/// Serves brokers and prints their notifications. Returns only if the output or the listener fails.
pub(super) async fn collect(incoming: Incoming, format: Format) -> Outcome {
    let (failures, mut first_failure) = mpsc::channel(1);
    let service = CollectorServer::new(Collector { format, streams: Mutex::default(), failures });
    tokio::select! {
        served = tonic::transport::Server::builder().serve_with_incoming(service, incoming) => {
            served.map_err(|error| Failure::Runtime(error_chain(&error)))
        }
        Some(failure) = first_failure.recv() => Err(failure),
    }
}

struct Collector {
    format: Format,
    streams: Mutex<VecDeque<Arc<Stream>>>,
    failures: mpsc::Sender<Failure>,
}

/// What the collector remembers of one run of a broker, across its connections.
struct Stream {
    id: String,
    printer: Printer,
    /// The last sequence number printed. It is locked while printing, since an old connection may linger beside a new
    /// one.
    last_printed: tokio::sync::Mutex<u64>,
}

type Acknowledgements = mpsc::Sender<Result<PublishResponse, Status>>;

impl Collector {
    fn stream(&self, id: String) -> Arc<Stream> {
        let mut streams = self.streams.lock();
        if let Some(known) = streams.iter().find(|stream| stream.id == id) {
            return known.clone();
        }
        let stream = Arc::new(Stream { id, printer: Printer::new(self.format), last_printed: 0.into() });
        streams.truncate(MAX_STREAMS - 1);
        streams.push_front(stream.clone());
        stream
    }
}

#[tonic::async_trait]
impl collector_server::Collector for Collector {
    type PublishStream = ReceiverStream<Result<PublishResponse, Status>>;

    async fn publish(
        &self,
        request: Request<Streaming<PublishRequest>>,
    ) -> Result<Response<Self::PublishStream>, Status> {
        let peer = request.extensions().get::<Peer>().inspect(|peer| peer.trust());
        let peer = peer.map(|peer| peer.address().to_string()).unwrap_or_default();
        let mut requests = request.into_inner();
        let hello = match requests.message().await?.and_then(|request| request.message) {
            Some(Message::Hello(hello)) if hello.stream_id.len() <= MAX_STREAM_ID_BYTES => hello,
            _ => return Err(Status::invalid_argument("the first message must be a hello with a short stream_id")),
        };
        info!(%peer, receiver = %quoted(&hello.receiver), "a broker connected");
        let (stream, failures) = (self.stream(hello.stream_id), self.failures.clone());
        let (acknowledgements, responses) = mpsc::channel(16);
        tokio::spawn(async move {
            match stream.receive(requests, &acknowledgements, &failures).await {
                Ok(()) => info!(%peer, "the broker left"),
                Err(status) => {
                    warn!(%peer, "the stream failed: {}", printable(&describe(&status)));
                    let _ = acknowledgements.send(Err(status)).await;
                }
            }
        });
        Ok(Response::new(ReceiverStream::new(responses)))
    }
}

impl Stream {
    async fn receive(
        &self,
        mut requests: Streaming<PublishRequest>,
        acknowledgements: &Acknowledgements,
        failures: &mpsc::Sender<Failure>,
    ) -> Result<(), Status> {
        // A failure to send is ignored: if the broker is gone, the next read says so.
        let acknowledge = async |sequence| drop(acknowledgements.send(Ok(PublishResponse { sequence })).await);
        let known = *self.last_printed.lock().await;
        acknowledge(known).await;
        let mut assembly = Assembly::default();
        while let Some(request) = requests.message().await? {
            let Some(Message::Notification(piece)) = request.message else { continue };
            let Some(payload) = assembly.add(&piece).map_err(Status::resource_exhausted)? else { continue };
            let mut last_printed = self.last_printed.lock().await;
            if piece.sequence == 0 || piece.sequence > *last_printed {
                if let Err(failure) = self.printer.print(piece.subscription_id, payload).await {
                    let _ = failures.try_send(failure);
                    return Err(Status::unavailable("the collector cannot write its output"));
                }
                *last_printed = piece.sequence.max(*last_printed);
            }
            drop(last_printed);
            acknowledge(piece.sequence).await;
        }
        Ok(())
    }
}
