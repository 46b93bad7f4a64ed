//! The baselines: programs that do the least that the same work takes.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use futures_util::stream::{self, StreamExt, TryStreamExt};
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::codegen::http;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Response, Status, Streaming};

use crate::Outcome;
use crate::grpc::SUBSCRIBE;

/// Opens `sockets` connections, and writes `bytes` bytes to each of them every second.
pub fn write(address: &str, sockets: usize, bytes: usize) -> Outcome {
    let sockets = (0..sockets).map(|_| std::net::TcpStream::connect(address)).collect::<Result<Vec<_>, _>>()?;
    let message = vec![b'x'; bytes];
    loop {
        let start = std::time::Instant::now();
        for mut socket in &sockets {
            socket.write_all(&message)?;
        }
        std::thread::sleep(Duration::from_secs(1).saturating_sub(start.elapsed()));
    }
}

/// Runs a tonic server that forwards each Subscribe to all routers, and passes their messages back without decoding
/// them.
pub fn relay(address: &str, routers: &[&str]) -> Outcome {
    let serve = async {
        let channels =
            routers.iter().map(|router| Ok(Endpoint::from_shared(format!("http://{router}"))?.connect_lazy()));
        let channels = channels.collect::<Outcome<Arc<[_]>>>()?;
        let service = tower::service_fn(move |request: http::Request<tonic::body::Body>| {
            let channels = channels.clone();
            let pass = tower::service_fn(move |request| pass_on(request, channels.clone()));
            async move {
                Ok::<_, std::convert::Infallible>(tonic::server::Grpc::new(RawCodec).streaming(pass, request).await)
            }
        });
        Ok(tonic::transport::Server::builder().serve(address.parse()?, service).await?)
    };
    std::thread::scope(|scope| {
        scope.spawn(|| tokio::runtime::Runtime::new()?.block_on(serve)).join().map_err(|_| "the relay panicked")?
    })
}

async fn pass_on(
    request: Request<Streaming<Bytes>>,
    channels: Arc<[Channel]>,
) -> Result<Response<stream::BoxStream<'static, Result<Bytes, Status>>>, Status> {
    let (list, mut streams) = (request.into_inner().try_next().await?.unwrap_or_default(), Vec::new());
    for channel in channels.iter() {
        let mut client = tonic::client::Grpc::new(channel.clone());
        client.ready().await.map_err(|error| Status::from_error(error.into()))?;
        let request = Request::new(stream::iter([list.clone()]).chain(stream::pending()));
        streams.push(
            client.streaming(request, http::uri::PathAndQuery::from_static(SUBSCRIBE), RawCodec).await?.into_inner(),
        );
    }
    Ok(Response::new(stream::select_all(streams).boxed()))
}

struct RawCodec;

impl Codec for RawCodec {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for RawCodec {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        out.put(message);
        Ok(())
    }
}

impl Decoder for RawCodec {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(message.copy_to_bytes(message.remaining())))
    }
}
