//! Publishes to NATS: plainly, or to a stream of JetStream that acknowledges each message.

#[cfg(feature = "nats")]
mod client;
#[cfg(feature = "nats")]
mod echo;
#[cfg(feature = "nats")]
mod subject;

use super::records::{FORMAT, MAX_MESSAGE_BYTES};
use super::series::{self, GNMIC_KEYS};
use super::settings::{ADDRESS, Key, LOGIN, SPOOL, TOKEN};
use super::{Kind, Protocol, Support};

const KEYS: &[Key] = &[
    ("subject", Kind::Text),
    ("jetstream", Kind::Flag),
    ("credentials-file", Kind::Path),
    ("compression", Kind::OneOf(&["none", "gzip"])),
    FORMAT,
    MAX_MESSAGE_BYTES,
    SPOOL,
];

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "nats",
    places: &[ADDRESS],
    keys: &[KEYS, LOGIN, TOKEN, series::KEYS, GNMIC_KEYS],
    supports: Support::DatastoreOnly,
    #[cfg(feature = "nats")]
    build: client::build,
    #[cfg(not(feature = "nats"))]
    build: |settings| Err(settings.not_built()),
};
