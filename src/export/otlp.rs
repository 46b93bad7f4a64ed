//! OpenTelemetry metrics over gRPC.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::metadata::{MetadataKey, MetadataMap};
use tonic::{Code, Request};
use tonic_prost::ProstCodec;

use super::delivery::{Link, Peer, Transport};
use super::{Kind, Protocol, Takes};
use crate::broker::{Broker, Format, Occasion, Output, Reading};
use crate::encode::{Labelling, Rows, otlp};
use crate::net::Dialer;
use crate::text::{error_chain, quoted};
use crate::wire::{Encoded, describe};

const METHOD: &str = "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export";

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "otlp",
    keys: &[("labels", Kind::Texts), ("headers", Kind::SecretTable)],
    takes: Takes::Data,
    build: |settings| {
        let mut headers = MetadataMap::new();
        for (name, value) in settings.secrets() {
            let header = name.to_lowercase().parse::<MetadataKey<_>>().ok().zip(value.parse().ok());
            let (name, value) =
                header.ok_or_else(|| format!("headers: {} is no name and value in ASCII", quoted(name)))?;
            headers.insert(name, value);
        }
        Ok(settings.export(
            Arc::new(Metrics { labels: settings.texts("labels").into() }),
            Exporter { dialer: settings.dialer()?, headers },
        ))
    },
};

struct Metrics {
    labels: Arc<[String]>,
}

impl Format for Metrics {
    fn record<'a>(&'a self, occasion: &'a Occasion, reading: &'a Reading) -> BoxFuture<'a, Output> {
        let (subscription, device, leaves, time) =
            (occasion.header.label(), reading.device().to_owned(), self.labels.clone(), occasion.time);
        let encode = move |rows: &Rows<'_>| {
            otlp::requests(rows, Labelling { device: &device, subscription: &subscription, leaves: &leaves }, time)
        };
        reading.flat(reading.aspect(), None, encode).map(|parts| Output::plain(&parts)).boxed()
    }
}

#[derive(prost::Message)]
struct Response {
    #[prost(message, tag = 1)]
    partial_success: Option<PartialSuccess>,
}

#[derive(prost::Message)]
struct PartialSuccess {
    #[prost(int64, tag = 1)]
    rejected: i64,
    #[prost(string, tag = 2)]
    reason: String,
}

struct Exporter {
    dialer: Dialer,
    headers: MetadataMap,
}

impl Transport for Exporter {
    async fn deliver(&mut self, link: &Link, _: &Arc<Broker>) -> Result<(), String> {
        let (channel, lost) = self.dialer.watched_grpc_channel().await?;
        let mut client = tonic::client::Grpc::new(channel);
        link.begin(Peer::New);
        loop {
            let Some(message) =
                lost.run_until_cancelled(link.next_with_payload()).await.ok_or("the connection was lost")?
            else {
                return Ok(());
            };
            client.ready().await.map_err(|error| format!("the connection was lost: {}", error_chain(&error)))?;
            let request = Request::from_parts(self.headers.clone(), Default::default(), Encoded(message.payload));
            let reply =
                client.unary(request, PathAndQuery::from_static(METHOD), ProstCodec::<_, Response>::default()).await;
            match reply.map(|reply| reply.into_inner().partial_success) {
                Ok(Some(PartialSuccess { rejected: 1.., reason })) => {
                    link.dropped(message.sequence, &format!("in part: {reason}"))
                }
                Ok(_) => link.delivered(message.sequence),
                // These are about the request, so sending it again would hold up all others for ever.
                Err(status)
                    if status.code() == Code::InvalidArgument || status.message().contains("larger than max") =>
                {
                    link.dropped(message.sequence, &describe(&status))
                }
                Err(status) if status.code() == Code::Unimplemented => {
                    return Err("the server takes no OTLP metrics".into());
                }
                Err(status) => return Err(format!("the export failed: {}", describe(&status))),
            }
            link.connected();
        }
    }
}
