//! Kafka, through librdkafka's idempotent producer. Records are keyed by device and subscription, which keeps each
//! series in order.

mod formats;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseRecord, DeliveryResult, Producer, ProducerContext, ThreadedProducer};
use rdkafka::{ClientConfig, ClientContext};
use tokio::sync::{Notify, mpsc};
use tracing::debug;

use self::formats::{Events, TelemetryMessage};
use super::delivery::{Link, Peer, Transport};
use super::settings::{SPOOL, SettingError, Settings};
use super::{Kind, Protocol, Takes};
use crate::base::offload::offload;
use crate::base::text::{self, printable};
use crate::broker::{Broker, Export};
use crate::net::{Address, Dialer, TlsFiles};
use crate::receiver::{Format, YangPush};

/// Below the default limit of a Kafka broker.
const MESSAGE_BYTES: usize = 1_000_000;
const MESSAGE_RANGE: (u32, u32) = (16_384, 1_000_000_000);
/// For the key, and the heads of the record and its batch.
const RECORD_OVERHEAD: usize = 1024;
/// These bound librdkafka's queue, which has a copy of each record, and that of its reports.
const MAX_IN_FLIGHT: usize = 10_000;
const MAX_BYTES_IN_FLIGHT: usize = 8 << 20;
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_PASSWORD_BYTES: u64 = 64 << 10;

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "kafka",
    keys: &[
        ("topic", Kind::Text),
        ("format", Kind::OneOf(&["telemetry-message", "event"])),
        ("max-message-bytes", Kind::Number(MESSAGE_RANGE.0, MESSAGE_RANGE.1)),
        ("sasl", Kind::OneOf(&["plain", "scram-sha-256", "scram-sha-512"])),
        ("username", Kind::Text),
        ("password", Kind::Secret),
        ("password-file", Kind::Path),
        SPOOL,
    ],
    takes: Takes::Data,
    build,
};

fn build(settings: &Settings<'_>) -> Result<Export, SettingError> {
    let topic = settings.text("topic").unwrap_or("telemetry").to_owned();
    if !(1..250).contains(&topic.len())
        || topic.contains(|each: char| !each.is_ascii_alphanumeric() && !"._-".contains(each))
    {
        return Err(SettingError::new(
            "topic",
            "topic must have 1 to 249 letters, digits, dots, dashes and underscores",
        ));
    }
    let message_bytes = settings.number("max-message-bytes").unwrap_or(MESSAGE_BYTES);
    if !(MESSAGE_RANGE.0..=MESSAGE_RANGE.1).contains(&message_bytes.try_into().unwrap_or(0)) {
        let message = format!("max-message-bytes must be from {} to {}", MESSAGE_RANGE.0, MESSAGE_RANGE.1);
        return Err(SettingError::new("max-message-bytes", message));
    }
    let limit = message_bytes - RECORD_OVERHEAD;
    let format: Arc<dyn Format> = match settings.text("format") {
        Some("event") => Arc::new(Events { limit }),
        _ => Arc::new(YangPush(TelemetryMessage { limit })),
    };
    let (config, tls_files) = (client_config(settings, message_bytes)?, settings.tls()?.unwrap_or_default().files());
    Ok(settings.export(format, Kafka { config, tls_files, topic, client: None, has_begun: false }))
}

fn client_config(settings: &Settings<'_>, message_bytes: usize) -> Result<ClientConfig, SettingError> {
    let servers = settings.text("address").unwrap_or_default().split(',').map(|server| server.trim().parse());
    let servers = servers.collect::<Result<Vec<Address>, _>>().map_err(SettingError::of("address"))?;
    let (tls, mechanism, mut config) = (settings.tls()?, settings.text("sasl"), ClientConfig::new());
    config
        .set("bootstrap.servers", servers.iter().map(Address::to_string).collect::<Vec<_>>().join(","))
        .set("client.id", "tagpush")
        .set("enable.idempotence", "true")
        // The outbox bounds what waits, so nothing need be given up.
        .set("message.timeout.ms", "0")
        .set("queue.buffering.max.kbytes", i32::MAX.to_string())
        .set("message.max.bytes", message_bytes.to_string())
        .set("compression.type", "lz4")
        // An update is a batch in itself.
        .set("linger.ms", "1")
        // As Java clients choose.
        .set("partitioner", "murmur2_random")
        .set("reconnect.backoff.max.ms", "5000")
        .set("socket.keepalive.enable", "true")
        .set("enable.metrics.push", "false")
        .set(
            "security.protocol",
            format!("{}{}", mechanism.map_or("", |_| "sasl_"), if tls.is_some() { "ssl" } else { "plaintext" }),
        );
    if let Some(tls) = tls {
        if tls.server_name.is_some() {
            let message = "server-name does not go with kafka, where each broker has its own name";
            return Err(SettingError::new("tls", message));
        }
        // It names a bad file, and librdkafka would only once it connects.
        Dialer::new(servers[0].clone(), Some(&tls)).map_err(SettingError::of("tls"))?;
        for (key, path) in
            [("ssl.ca.location", tls.ca), ("ssl.certificate.location", tls.cert), ("ssl.key.location", tls.key)]
        {
            path.map(|path| config.set(key, path.to_string_lossy()));
        }
        if tls.skip_verify {
            config
                .set("enable.ssl.certificate.verification", "false")
                .set("ssl.endpoint.identification.algorithm", "none");
        }
    }
    let read = |path: std::path::PathBuf| match text::read(&path, MAX_PASSWORD_BYTES) {
        Ok(file) => Ok(file.text.trim_end_matches(['\r', '\n']).to_owned()),
        Err(error) => Err(SettingError::new("password-file", format!("password-file {}: {error}", path.display()))),
    };
    let password = settings
        .secret_path("password-file")?
        .map(read)
        .transpose()?
        .or(settings.secrets().first().map(|(_, secret)| secret.clone()));
    match (mechanism, settings.text("username"), password) {
        (Some(mechanism), Some(name), Some(password)) => {
            config
                .set("sasl.mechanism", mechanism.to_uppercase())
                .set("sasl.username", name)
                .set("sasl.password", password);
        }
        (None, None, None) => {}
        _ => return Err(SettingError::new("sasl", "sasl, username, and password or password-file go together")),
    }
    Ok(config)
}

struct Kafka {
    config: ClientConfig,
    tls_files: TlsFiles,
    topic: String,
    /// It outlives an outage, or what it has sent would be sent twice.
    client: Option<Client>,
    has_begun: bool,
}

struct Client {
    producer: Arc<ThreadedProducer<Reporter>>,
    reports: mpsc::Receiver<Report>,
    in_flight: usize,
    bytes_in_flight: usize,
    has_begun: bool,
}

impl Transport for Kafka {
    fn reset(&mut self) {
        self.client = None;
    }
    async fn deliver(&mut self, link: &Link, _: &Arc<Broker>) -> Result<(), String> {
        // librdkafka reads them only once.
        self.client.take_if(|_| self.tls_files.have_changed());
        let client = match &mut self.client {
            Some(client) => client,
            none => none.insert(Client::new(&self.config)?),
        };
        client.probe(&self.topic).await?;
        if !std::mem::replace(&mut client.has_begun, true) {
            // A topic forgets nothing.
            link.begin(if std::mem::replace(&mut self.has_begun, true) { Peer::Known } else { Peer::New });
        }
        link.connected();
        // After the outer error it would send nothing more, or not in order.
        client.produce(link, &self.topic).await.inspect_err(|_| self.client = None)?
    }
}

impl Client {
    fn new(config: &ClientConfig) -> Result<Self, String> {
        let (sender, reports) = mpsc::channel(MAX_IN_FLIGHT);
        let reporter = Reporter { reports: sender, last_error: Mutex::default(), has_failed: Notify::new() };
        let producer = config.create_with_context(reporter).map_err(|error| match error {
            // The others quote a setting's value.
            KafkaError::ClientCreation(reason) => format!("cannot make a producer: {reason}"),
            _ => "librdkafka refuses a setting".into(),
        })?;
        Ok(Self { producer: Arc::new(producer), reports, in_flight: 0, bytes_in_flight: 0, has_begun: false })
    }

    /// Whether the cluster answers, and has the topic.
    async fn probe(&self, topic: &str) -> Result<(), String> {
        let (producer, topic) = (self.producer.clone(), topic.to_owned());
        offload(move || match producer.client().fetch_metadata(Some(&topic), PROBE_TIMEOUT) {
            Ok(metadata) => metadata.topics().iter().find_map(|topic| topic.error()).map_or(Ok(()), |error| {
                Err(format!("the topic {topic} cannot be used: {}", RDKafkaErrorCode::from(error)))
            }),
            Err(error) => Err(format!(
                "cannot connect: {}",
                producer.context().last_error.lock().clone().unwrap_or(error.to_string())
            )),
        })
        .await
    }

    /// The outer error is one that the producer does not get over.
    async fn produce(&mut self, link: &Link, topic: &str) -> Result<Result<(), String>, String> {
        let mut is_open = true;
        while is_open || self.in_flight > 0 {
            let has_room = self.in_flight < MAX_IN_FLIGHT && self.bytes_in_flight < MAX_BYTES_IN_FLIGHT;
            tokio::select! {
                Some(Report { sequence, bytes, error }) = self.reports.recv() => {
                    self.in_flight -= 1;
                    self.bytes_in_flight -= bytes;
                    settle(link, sequence, error)?;
                }
                () = self.producer.context().has_failed.notified() => {
                    if let Some((_, reason)) = self.producer.client().fatal_error() {
                        return Err(format!("the producer has failed: {reason}"));
                    }
                    // Kafka also closes connections that are merely idle.
                    if let Err(reason) = self.probe(topic).await {
                        return Ok(Err(reason));
                    }
                }
                message = link.next_with_payload(), if is_open && has_room => {
                    let Some(message) = message else {
                        is_open = false;
                        continue;
                    };
                    let key = format!("{}:::{}", message.device.as_deref().unwrap_or_default(), message.header.label());
                    let payload = message.payload.joined();
                    let report = Box::new(Report { sequence: message.sequence, bytes: payload.len(), error: None });
                    match self.producer.send(BaseRecord::with_opaque_to(topic, report).key(&key).payload(&payload[..])) {
                        Ok(()) => {
                            self.in_flight += 1;
                            self.bytes_in_flight += payload.len();
                        }
                        Err((error, _)) => settle(link, message.sequence, Some(code_of(&error)))?,
                    }
                }
            }
        }
        Ok(Ok(()))
    }
}

fn settle(link: &Link, sequence: u64, error: Option<RDKafkaErrorCode>) -> Result<(), String> {
    use RDKafkaErrorCode::{InvalidRecord, MessageBatchTooLarge, MessageSizeTooLarge};
    match error {
        None => link.delivered(sequence),
        Some(MessageSizeTooLarge | MessageBatchTooLarge) => {
            link.dropped(sequence, "Kafka takes less than max-message-bytes")
        }
        Some(error @ InvalidRecord) => link.dropped(sequence, &error.to_string()),
        Some(error) => return Err(format!("a record was refused: {error}")),
    }
    Ok(())
}

fn code_of(error: &KafkaError) -> RDKafkaErrorCode {
    error.rdkafka_error_code().unwrap_or(RDKafkaErrorCode::Unknown)
}

/// What has become of a record.
struct Report {
    sequence: u64,
    bytes: usize,
    error: Option<RDKafkaErrorCode>,
}

/// Hears from librdkafka's threads.
struct Reporter {
    reports: mpsc::Sender<Report>,
    last_error: Mutex<Option<String>>,
    has_failed: Notify,
}

impl ClientContext for Reporter {
    fn log(&self, _: RDKafkaLogLevel, _: &str, message: &str) {
        debug!("librdkafka: {}", printable(message));
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if code_of(&error) != RDKafkaErrorCode::AllBrokersDown {
            // Without the times, so that a failure that repeats is seen to.
            *self.last_error.lock() = reason.split(" (after ").next().map(Into::into);
        }
        self.has_failed.notify_one();
    }
}

impl ProducerContext for Reporter {
    type DeliveryOpaque = Box<Report>;

    fn delivery(&self, result: &DeliveryResult<'_>, report: Box<Report>) {
        // There is room for all that are in flight.
        let _ =
            self.reports.try_send(Report { error: result.as_ref().err().map(|(error, _)| code_of(error)), ..*report });
    }
}
