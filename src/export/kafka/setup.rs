//! Makes a Kafka receiver from its settings.

use std::sync::Arc;

use rdkafka::ClientConfig;

use super::COMPRESSIONS;
use super::instances::{InstanceRecords, MAX_TOPIC_BYTES, Topics, is_topic_character};
use super::producer::Kafka;
use crate::broker::Export;
use crate::encode::events::Framing;
use crate::export::records::{TelemetryMessage, max_message_bytes, refuse_series_settings};
use crate::export::series::SeriesFormat;
use crate::export::settings::{SettingError, Settings};
use crate::net::{Address, Dialer};
use crate::receiver::{Format, YangPush};

/// The bytes that are reserved for the key, and for the headers of the record and its batch.
const RECORD_OVERHEAD: usize = 1024;
/// The longest `topic` that leaves room for a path after it.
const MAX_PREFIX_BYTES: usize = 200;

pub(super) fn build(settings: &Settings<'_>) -> Result<Export, SettingError> {
    let (topic, has_ietf_topics) = (settings.text("topic"), settings.text("topic-names") == Some("ietf"));
    let longest = if has_ietf_topics { MAX_PREFIX_BYTES } else { MAX_TOPIC_BYTES };
    if topic.is_some_and(|topic| !(1..=longest).contains(&topic.len()) || !topic.chars().all(is_topic_character)) {
        let message = format!("topic must have 1 to {longest} letters, digits, dots, dashes and underscores");
        return Err(SettingError::new("topic", message));
    }
    if has_ietf_topics && settings.text("message-key") == Some("device") {
        return Err(SettingError::new("message-key", "topic-names = \"ietf\" goes with message-key = \"ietf\""));
    }
    let has_ietf_keys = has_ietf_topics || settings.text("message-key") == Some("ietf");
    let (message_bytes, own_topic) = (max_message_bytes(settings)?, topic.unwrap_or("telemetry"));
    let limit = message_bytes - RECORD_OVERHEAD;
    let envelope = TelemetryMessage { limit: Arc::new(limit.into()), transport: "kafka" };
    let (variant, format): (_, Arc<dyn Format>) = match (settings.text("format") == Some("event"), has_ietf_keys) {
        (true, true) => {
            let message = "format = \"event\" does not go with the IETF's keys and topics, which are for its messages";
            return Err(SettingError::new("format", message));
        }
        (true, false) => ("event", SeriesFormat::new(settings, Framing::Array(limit))?),
        (false, true) => {
            let prefix = has_ietf_topics.then(|| topic.map_or(String::new(), |topic| format!("{topic}-")));
            let topics = Topics { own: own_topic.into(), prefix }.into();
            ("ietf", Arc::new(InstanceRecords { messages: YangPush(envelope), topics }))
        }
        (false, false) => ("", Arc::new(YangPush(envelope))),
    };
    if variant != "event" {
        refuse_series_settings(settings)?;
    }
    let tls_files = settings.tls()?.unwrap_or_default().files();
    let kafka = Kafka::new(client_config(settings, message_bytes)?, tls_files, own_topic, has_ietf_keys);
    Ok(settings.export_variant(variant, format, kafka))
}

/// Translates a receiver's settings to those of librdkafka.
fn client_config(settings: &Settings<'_>, message_bytes: usize) -> Result<ClientConfig, SettingError> {
    let servers = settings.addresses()?;
    let tls = settings.tls()?;
    let mechanism = settings.text("sasl");
    let mut config = ClientConfig::new();
    config
        .set("bootstrap.servers", servers.iter().map(Address::to_string).collect::<Vec<_>>().join(","))
        .set("client.id", "tagpush")
        .set("enable.idempotence", "true")
        // The outbox bounds what waits, so no record need time out.
        .set("message.timeout.ms", "0")
        .set("queue.buffering.max.kbytes", i32::MAX.to_string())
        .set("message.max.bytes", message_bytes.to_string())
        .set("compression.type", settings.choice("compression", COMPRESSIONS)?)
        // An update is a batch in itself, so there is little to wait for.
        .set("linger.ms", "1")
        // Choose partitions as Java clients do.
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
        // Making a dialer finds a bad file now, which librdkafka would report only once it connects.
        Dialer::new(servers[0].clone(), Some(&tls)).map_err(SettingError::for_key("tls"))?;
        for (key, path) in
            [("ssl.ca.location", tls.ca), ("ssl.certificate.location", tls.cert), ("ssl.key.location", tls.key)]
        {
            if let Some(path) = path {
                config.set(key, path.to_string_lossy());
            }
        }
        if tls.skip_verify {
            config
                .set("enable.ssl.certificate.verification", "false")
                .set("ssl.endpoint.identification.algorithm", "none");
        }
    }
    match (mechanism, settings.text("username"), settings.password()?) {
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
