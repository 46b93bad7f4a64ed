//! Dial-out: a file for each protocol, and one core that keeps their connections and empties their outboxes.

mod batching;
mod cisco_mdt;
mod delivery;
mod gnmi_dialout;
mod gnmi_tunnel;
mod grpc;
mod kafka;
mod otlp;
mod prometheus;
mod settings;
mod streams;
mod udp_notif;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use self::gnmi_tunnel::ServeGnmi;
use self::settings::Settings;
pub(crate) use self::settings::{Kind, Secrets, SettingError};
use crate::broker::{Export, ReceiverFactory};
use crate::document::Element;
use crate::encode::Encoding;
use crate::receiver::QueuePool;
use crate::subscription::Source;

pub(crate) const PROTOCOLS: [&Protocol; 8] = [
    &grpc::PROTOCOL,
    &gnmi_dialout::PROTOCOL,
    &gnmi_tunnel::PROTOCOL,
    &cisco_mdt::PROTOCOL,
    &udp_notif::PROTOCOL,
    &kafka::PROTOCOL,
    &otlp::PROTOCOL,
    &prometheus::PROTOCOL,
];
/// The settings that every receiver has.
pub(crate) const COMMON_KEYS: [&str; 5] = ["name", "protocol", "address", "tls", "buffer-bytes"];

pub(crate) struct Protocol {
    pub name: &'static str,
    /// Its own settings, which are leaves of the same names in `/tagpush:receivers`.
    pub keys: &'static [(&'static str, Kind)],
    takes: Takes,
    build: fn(&Settings<'_>) -> Result<Export, SettingError>,
}

/// Which subscriptions a protocol can carry.
#[derive(Clone, Copy, PartialEq)]
enum Takes {
    All,
    /// Those to a datastore, in a format of its own.
    Data,
    None,
}

/// What an export needs beside its entry.
pub(crate) struct Exports {
    /// By receiver. They are kept out of the configuration, which users can read.
    pub secrets: BTreeMap<String, Secrets>,
    /// It has the spools, and the secrets of receivers that are configured on a live broker.
    pub state_folder: std::path::PathBuf,
    pub has_users: bool,
    pub serve_gnmi: ServeGnmi,
}

fn protocol_of(receiver: &Element) -> Result<&'static Protocol, String> {
    let name = receiver.leaf("protocol").unwrap_or(grpc::PROTOCOL.name);
    PROTOCOLS.into_iter().find(|protocol| protocol.name == name).ok_or_else(|| format!("there is no protocol {name}"))
}

impl Exports {
    /// Makes the receiver of an entry, and reads the files that the entry names.
    pub fn build(&self, entry: &Element, queues: &Arc<QueuePool>) -> Result<Export, SettingError> {
        let protocol = protocol_of(entry).map_err(SettingError::of("protocol"))?;
        let is_known = |name: &str| COMMON_KEYS.contains(&name) || protocol.keys.iter().any(|(key, _)| *key == name);
        if let Some(other) = entry.children().iter().find(|child| !is_known(&child.name)) {
            let message = format!("{} does not go with the protocol {}", other.name, protocol.name);
            return Err(SettingError::new("protocol", message));
        }
        (protocol.build)(&Settings { entry, protocol: protocol.name, exports: self, queues })
    }
}

impl ReceiverFactory for Exports {
    fn export(&self, entry: &Element, queues: &Arc<QueuePool>) -> Result<Export, String> {
        self.build(entry, queues).map_err(|error| error.message)
    }

    fn secrets(&self, name: &str) -> &[(String, String)] {
        self.secrets.get(name).map_or(&[], Vec::as_slice)
    }

    fn check(&self, receiver: &Element, source: Source, encoding: Encoding) -> Result<(), String> {
        let Protocol { name, takes, .. } = protocol_of(receiver)?;
        match takes {
            Takes::None => Err(format!(
                "{name} takes no subscription, since its collector subscribes by itself, to a path such as tag:/query[q=ietf:loss]"
            )),
            Takes::Data if source == Source::Stream => Err(format!("{name} carries data, and no events")),
            Takes::Data if encoding == Encoding::Xml => Err(format!("{name} carries no XML")),
            _ => Ok(()),
        }
    }
}
