//! The formats of the protocols that carry JSON records: the IETF's telemetry message, and gnmic's events.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::series::{self, GNMIC_KEYS, SeriesEncoder};
use super::settings::{Key, Kind, SettingError, Settings};
use crate::encode::events::{Framing, events};
use crate::encode::{Encoding, Fields, Module, Occasion, Parts, Payload, Rows, ietf_module};
use crate::feed::Feed;
use crate::metric::{Labelling, NameStyle};
use crate::net::host_name;
use crate::receiver::{Envelope, NotificationContext};
use crate::subscription::{Detail, TAGPUSH, Trigger, write_labels, write_module};

pub(super) const FORMAT: Key = ("format", Kind::OneOf(&["telemetry-message", "event"]));
pub(super) const MAX_MESSAGE_BYTES: Key = ("max-message-bytes", Kind::BytesWithin(LEAST_MESSAGE_BYTES, 1_000_000_000));
pub(super) const LEAST_MESSAGE_BYTES: u32 = 16_384;
/// The longest XPath or list of modules that is repeated in each message. A longer one is sent only in
/// `subscription-started`.
const MAX_REPEATED_BYTES: usize = 2048;
/// The bytes of a record that are reserved for everything around the data.
const ENVELOPE_BYTES: usize = 8192;

/// The envelope of draft-ietf-nmop-message-broker-telemetry-message.
pub(super) struct TelemetryMessage {
    /// The most bytes that a record's value may have. The transport may lower it to what its server takes.
    pub limit: Arc<AtomicUsize>,
    /// The identity of the module tagpush that names the transport.
    pub transport: &'static str,
}

impl Envelope for TelemetryMessage {
    const DETAIL: Detail = Detail::Modules;

    fn transport(&self) -> (Module, &'static str) {
        (TAGPUSH, self.transport)
    }

    fn room(&self) -> usize {
        self.limit.load(Ordering::Relaxed) - ENVELOPE_BYTES
    }

    fn wrap(&self, context: &NotificationContext, feed: Option<&Feed>, notification: &dyn Fn(&mut Fields)) -> Payload {
        Self::with_event("log", context, feed, notification)
    }
}

impl TelemetryMessage {
    /// Puts the envelope around a notification. `event` is `log` for one that is passed on as it is.
    pub fn with_event(
        event: &str,
        context: &NotificationContext,
        feed: Option<&Feed>,
        notification: &dyn Fn(&mut Fields),
    ) -> Payload {
        let message = |fields: &mut Fields| {
            if let Some(feed) = feed {
                fields.container("network-node-manifest", |fields| fields.text("name", &feed.device().name));
            }
            fields.container("telemetry-message-metadata", |fields| {
                fields.text("collection-timestamp", &context.time.to_string());
                fields.text("notification-event", event);
                fields.text("session-protocol", "ietf-telemetry-message:yang-push");
                fields.text("export-address", host_name());
                let module = ietf_module!("ietf-yang-push-telemetry-message");
                fields
                    .in_module(module)
                    .container("yang-push-subscription", |fields| write_subscription(fields, context));
            });
            fields.container("data-collection-manifest", |fields| {
                fields.text("name", "tagpush");
                fields.text("software-version", env!("CARGO_PKG_VERSION"));
            });
            if let Some(labels) = feed.map(Feed::labels).filter(|labels| !labels.is_empty()) {
                let write = |fields: &mut Fields| write_labels(fields, ["labels", "string-value"], labels);
                fields.container("network-operator-metadata", write);
            }
            fields.container("payload", |fields| fields.envelope(context.time, None, notification));
        };
        Fields::document(Encoding::Json, |fields| {
            fields.in_module(ietf_module!("ietf-telemetry-message")).container("message", message)
        })
    }
}

/// Writes the members of `yang-push-subscription`, which describe the subscription in each message.
fn write_subscription(fields: &mut Fields, NotificationContext { header, plan, terms, .. }: &NotificationContext) {
    let description = &plan.description;
    fields.number("id", header.id);
    if description.xpath.branches.iter().map(|branch| branch.len() + " | ".len()).sum::<usize>() <= MAX_REPEATED_BYTES {
        fields.xpath("xpath-filter", &description.xpath);
    }
    fields.text("datastore", &format!("ietf-datastores:{}", plan.target.source.datastore().unwrap_or_default()));
    fields.text("encoding", "ietf-subscribed-notifications:encode-json");
    if let Some(name) = &header.name {
        fields.text("purpose", name);
    }
    match terms.trigger {
        Trigger::Periodic { period, .. } => fields.container("periodic", |fields| fields.number("period", period.0)),
        Trigger::OnChange { dampening, sync_on_start, .. } => fields.container("on-change", |fields| {
            fields.number("dampening-period", dampening.0);
            fields.boolean("sync-on-start", sync_on_start);
        }),
        Trigger::Event { .. } => {}
    }
    if description
        .modules
        .iter()
        .map(|(name, _)| name.len() + r#"{"name":"","revision":"2000-01-01"},"#.len())
        .sum::<usize>()
        <= MAX_REPEATED_BYTES
    {
        fields.entries("module", &description.modules, write_module);
    }
    fields.text("yang-library-content-id", &description.content_id);
}

/// Reads `max-message-bytes`. The default is below the default limits of Kafka and of NATS.
#[cfg(any(feature = "kafka", feature = "nats"))]
pub(super) fn max_message_bytes(settings: &Settings<'_>) -> Result<usize, SettingError> {
    match (settings.number(MAX_MESSAGE_BYTES.0).unwrap_or(1_000_000), MAX_MESSAGE_BYTES) {
        (bytes, (key, Kind::BytesWithin(least, most))) if !(least as usize..=most as usize).contains(&bytes) => {
            Err(SettingError::new(key, format!("{key} must be from {least} to {most}")))
        }
        (bytes, _) => Ok(bytes),
    }
}

/// Fails if a receiver of telemetry messages has a setting that is about series.
pub(super) fn refuse_series_settings(settings: &Settings<'_>) -> Result<(), SettingError> {
    let is_given = |(key, _): &&Key| settings.text(key).is_some_and(|value| (*key, value) != ("names", "path"));
    match series::KEYS.iter().chain(GNMIC_KEYS).find(is_given) {
        Some((key, _)) => Err(SettingError::new(
            key,
            format!("{key} goes with format = \"event\"; a telemetry message has the device's own paths"),
        )),
        None => Ok(()),
    }
}

impl SeriesEncoder for Framing {
    const STYLE: NameStyle = NameStyle::Event;

    fn encode(&self, rows: &Rows<'_>, labelling: Labelling<'_>, occasion: Occasion) -> Parts {
        events(rows, labelling, occasion.time, *self)
    }
}
