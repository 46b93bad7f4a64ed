//! Shows a recorder what a router sends.

use crate::store::Mode;

pub(crate) type Tap = Box<dyn Fn(Tapped<'_>) + Send + Sync>;

pub(crate) enum Tapped<'a> {
    Opened {
        stream: u64,
        mode: Mode,
        paths: &'a [String],
    },
    /// A message as it came. A datagram is of no stream yet, and has the stream 0.
    Message {
        stream: u64,
        kind: MessageKind,
        bytes: &'a [u8],
    },
}

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum MessageKind {
    /// A `SubscribeResponse`.
    Gnmi,
    /// Cisco's `Telemetry`.
    Mdt,
    UdpNotif,
    NetconfNotification,
    /// The reply to a `get`.
    NetconfReply,
}
