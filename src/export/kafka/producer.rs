//! Hands records to librdkafka, and turns its reports into deliveries.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseRecord, DeliveryResult, Producer, ProducerContext, ThreadedProducer};
use rdkafka::{ClientConfig, ClientContext, Message as _, Offset};
use tokio::sync::{Notify, mpsc};
use tracing::debug;

use super::instances::split_route;
use crate::base::file_watch::FileVersions;
use crate::base::offload::offload;
use crate::base::text::printable;
use crate::broker::Broker;
use crate::export::delivery::{DeliveryTracker, Peer, Transport};
use crate::receiver::Message;

/// With [`MAX_BYTES_IN_FLIGHT`], this bounds librdkafka's queue, which has a copy of each record, and the queue of its
/// reports.
const MAX_IN_FLIGHT: usize = 10_000;
const MAX_BYTES_IN_FLIGHT: usize = 8 << 20;
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const PRESUMED: &str = "Kafka has taken later records and not confirmed an earlier one, so they are all sent again";

pub(super) struct Kafka {
    config: ClientConfig,
    tls_files: FileVersions,
    topic: String,
    /// Whether each payload begins with its topic and its key.
    is_routed: bool,
    /// The producer. It is kept through an outage, since a new one would send again what this one has sent.
    client: Option<Client>,
    /// Whether any producer has begun to send, so that the topic has the start notifications.
    has_begun: bool,
}

/// A producer, and the count of its records that await a report.
struct Client {
    producer: Arc<ThreadedProducer<Reporter>>,
    reports: mpsc::Receiver<Report>,
    in_flight: usize,
    bytes_in_flight: usize,
    /// Whether this producer has begun to send, so that it goes on after an outage and does not start again.
    has_begun: bool,
}

impl Kafka {
    pub fn new(config: ClientConfig, tls_files: FileVersions, topic: &str, is_routed: bool) -> Self {
        Self { config, tls_files, topic: topic.into(), is_routed, client: None, has_begun: false }
    }
}

impl Transport for Kafka {
    fn reset(&mut self) {
        self.client = None;
    }

    async fn deliver(&mut self, delivery: &DeliveryTracker, _: &Arc<Broker>) -> Result<(), String> {
        // librdkafka reads the TLS files only once, so new files need a new producer.
        self.client.take_if(|_| self.tls_files.have_changed());
        let client = match &mut self.client {
            Some(client) => client,
            none => none.insert(Client::new(&self.config)?),
        };
        client.probe(&self.topic).await?;
        if !std::mem::replace(&mut client.has_begun, true) {
            // A topic keeps what it has got, so only the first producer meets a new peer.
            delivery.begin(if std::mem::replace(&mut self.has_begun, true) { Peer::Known } else { Peer::New });
        }
        delivery.connected();
        // After the outer error the producer would send nothing more, or not in order, so it is dropped.
        client.produce(delivery, &self.topic, self.is_routed).await.inspect_err(|_| self.client = None)?
    }
}

impl Client {
    fn new(config: &ClientConfig) -> Result<Self, String> {
        let (sender, reports) = mpsc::channel(MAX_IN_FLIGHT);
        let reporter = Reporter { reports: sender, last_error: Mutex::default(), has_failed: Notify::new() };
        let producer = config.create_with_context(reporter).map_err(|error| match error {
            // The other errors quote a setting's value, which may be a password.
            KafkaError::ClientCreation(reason) => format!("cannot make a producer: {reason}"),
            _ => "librdkafka refuses a setting".into(),
        })?;
        Ok(Self { producer: Arc::new(producer), reports, in_flight: 0, bytes_in_flight: 0, has_begun: false })
    }

    /// Checks that the cluster answers, and has the topic.
    async fn probe(&self, topic: &str) -> Result<(), String> {
        let producer = self.producer.clone();
        let topic = topic.to_owned();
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

    /// Sends records until the outbox is closed and each has its report. The inner error is an outage. The outer error
    /// is one that the producer does not recover from.
    async fn produce(
        &mut self,
        delivery: &DeliveryTracker,
        topic: &str,
        is_routed: bool,
    ) -> Result<Result<(), String>, String> {
        let mut is_open = true;
        while is_open || self.in_flight > 0 {
            let has_room = self.in_flight < MAX_IN_FLIGHT && self.bytes_in_flight < MAX_BYTES_IN_FLIGHT;
            tokio::select! {
                Some(report) = self.reports.recv() => {
                    self.in_flight -= 1;
                    self.bytes_in_flight -= report.bytes;
                    if report.is_presumed {
                        return Err(PRESUMED.into());
                    }
                    record_outcome(delivery, report)?;
                }
                () = self.producer.context().has_failed.notified() => {
                    if let Some((_, reason)) = self.producer.client().fatal_error() {
                        return Err(format!("the producer has failed: {reason}"));
                    }
                    // Kafka also closes connections that are merely idle, so check that this is an outage.
                    if let Err(reason) = self.probe(topic).await {
                        return Ok(Err(reason));
                    }
                }
                message = delivery.next_with_payload(), if is_open && has_room => {
                    let Some(message) = message else {
                        is_open = false;
                        continue;
                    };
                    self.send(delivery, &message, topic, is_routed)?;
                }
            }
        }
        Ok(Ok(()))
    }

    fn send(
        &mut self,
        delivery: &DeliveryTracker,
        message: &Message,
        topic: &str,
        is_routed: bool,
    ) -> Result<(), String> {
        let (payload, sequence) = (message.payload.joined(), message.sequence);
        let own_key = format!("{}:::{}", message.device.as_deref().unwrap_or_default(), message.header.label());
        let route = if is_routed { split_route(&payload) } else { None };
        let (own_topic, key, value) = route.unwrap_or((topic, &own_key, &payload));
        let other_topic = (own_topic != topic).then(|| own_topic.to_owned());
        let report = Box::new(Report { sequence, bytes: value.len(), other_topic, error: None, is_presumed: false });
        match self.producer.send(BaseRecord::with_opaque_to(own_topic, report).key(key).payload(value)) {
            Ok(()) => {
                self.in_flight += 1;
                self.bytes_in_flight += value.len();
                Ok(())
            }
            Err((error, record)) => {
                record_outcome(delivery, Report { error: Some(code_of(&error)), ..*record.delivery_opaque })
            }
        }
    }
}

/// Counts a record as delivered, or as dropped if Kafka will never accept it. Returns any other error.
fn record_outcome(delivery: &DeliveryTracker, report: Report) -> Result<(), String> {
    use RDKafkaErrorCode::{
        InvalidRecord, MessageBatchTooLarge, MessageSizeTooLarge, TopicAuthorizationFailed, UnknownTopic,
        UnknownTopicOrPartition,
    };
    let Report { sequence, other_topic, error, .. } = report;
    match error {
        None => delivery.delivered(sequence),
        Some(MessageSizeTooLarge | MessageBatchTooLarge) => {
            delivery.dropped(sequence, "Kafka takes less than max-message-bytes")
        }
        Some(error @ InvalidRecord) => delivery.dropped(sequence, &error.to_string()),
        // One topic among many that cannot be used must not hold up the others.
        Some(error @ (UnknownTopic | UnknownTopicOrPartition | TopicAuthorizationFailed)) if other_topic.is_some() => {
            delivery
                .dropped(sequence, &format!("the topic {} cannot be used: {error}", other_topic.unwrap_or_default()))
        }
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
    /// Its topic, if that is not the receiver's own.
    other_topic: Option<String>,
    error: Option<RDKafkaErrorCode>,
    /// Whether the record only counts as written because a later one is. A partition that has just been created may refuse
    /// its first records and take the next (KAFKA-14312), and librdkafka then reports the first as delivered.
    is_presumed: bool,
}

/// The callbacks that librdkafka's threads call, which pass reports and errors on to the task.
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
            // Cut off the timings, so that a failure that repeats has the same text.
            *self.last_error.lock() = reason.split(" (after ").next().map(Into::into);
        }
        self.has_failed.notify_one();
    }
}

impl ProducerContext for Reporter {
    type DeliveryOpaque = Box<Report>;

    fn delivery(&self, result: &DeliveryResult<'_>, report: Box<Report>) {
        let is_presumed = result.as_ref().is_ok_and(|record| Offset::from_raw(record.offset()) == Offset::Invalid);
        let error = result.as_ref().err().map(|(error, _)| code_of(error));
        // The channel has room for the reports of all records in flight.
        let _ = self.reports.try_send(Report { error, is_presumed, ..*report });
    }
}
