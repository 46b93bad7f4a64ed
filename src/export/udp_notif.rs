//! Sends UDP-notif (draft-ietf-netconf-udp-notif), with the notification envelope and the versions of the modules.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::time::Instant;

use super::delivery::{DeliveryTracker, Peer, Transport};
use super::settings::{ADDRESS, SettingError, Settings};
use super::{Kind, Protocol, Support};
use crate::access::Rights;
use crate::broker::{Broker, Export};
use crate::encode::{Encoding, Fields, Module, Payload, cbor, ietf_module};
use crate::feed::Feed;
use crate::net::{Address, host_name};
use crate::receiver::{Envelope, Message, NotificationContext, YangPush};
use crate::subscription::Detail;
use crate::wire::udp_notif::{CBOR, JSON, XML};

const HEADER_BYTES: usize = 12;
/// The type and the length with which the segmentation option begins.
const SEGMENTATION_OPTION: [u8; 2] = [1, 4];
const SEGMENT_HEADER_BYTES: usize = HEADER_BYTES + 4;
/// The default of `max-segment-bytes`. It fits a frame of 1,500 bytes, also within a tunnel.
const SEGMENT_BYTES: usize = 1400;
/// The default of `max-message-bytes`, since pmacct counts the length of a message in 16 bits.
const MESSAGE_BYTES: usize = 65_000;
/// The most segments of a message by default, since the draft asks no more of a receiver.
const USUAL_SEGMENTS: usize = 64;
const MAX_SEGMENTS: usize = 1 << 15;
/// The bytes of a message that are reserved for everything around the data, including the names of the host and the
/// device.
const ENVELOPE_BYTES: usize = 1500;
const BYTES_PER_SECOND: usize = 5_000_000;
/// How far sending may run ahead of the rate, since timers are no finer.
const BURST: Duration = Duration::from_millis(2);

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "udp-notif",
    places: &[ADDRESS],
    keys: &[&[
        ("encoding", Kind::OneOf(&["cbor"])),
        ("max-segment-bytes", Kind::BytesWithin(256, 65_000)),
        ("max-message-bytes", Kind::BytesWithin(4096, 1 << 30)),
        ("bytes-per-second", Kind::Number(10_000, u32::MAX)),
    ]],
    supports: Support::All,
    build,
};

fn build(settings: &Settings<'_>) -> Result<Export, SettingError> {
    let address = settings.address()?;
    if settings.tls()?.is_some_and(|tls| !address.is_loopback() || tls != Default::default()) {
        return Err(SettingError::new("tls", "udp-notif has no DTLS; say tls = false to send in the clear"));
    }
    let segment_bytes = settings.number("max-segment-bytes").unwrap_or(SEGMENT_BYTES);
    let in_segments = |count| (segment_bytes - SEGMENT_HEADER_BYTES) * count;
    let message_bytes = settings
        .number("max-message-bytes")
        .unwrap_or(MESSAGE_BYTES.min(in_segments(USUAL_SEGMENTS)))
        .min(in_segments(MAX_SEGMENTS));
    let publisher = Publisher {
        address,
        is_cbor: settings.text("encoding") == Some("cbor"),
        segment_bytes,
        message_bytes,
        pacer: Pacer {
            bytes_per_second: settings.number("bytes-per-second").unwrap_or(BYTES_PER_SECOND),
            busy_until: Instant::now(),
        },
        // The ids start at random, so that a receiver does not take a restarted broker for a replay.
        message_id: fastrand::u32(..),
        sequence_number: 0,
    };
    Ok(settings.export(Arc::new(YangPush(DeferredEnvelope { room: message_bytes - ENVELOPE_BYTES })), publisher))
}

/// Leaves a notification bare. [`Publisher`] adds the envelope when it sends, since that holds a sequence number.
struct DeferredEnvelope {
    room: usize,
}

impl Envelope for DeferredEnvelope {
    const DETAIL: Detail = Detail::Modules;

    fn transport(&self) -> (Module, &'static str) {
        (ietf_module!("ietf-udp-notif-transport"), "udp-notif")
    }

    fn room(&self) -> usize {
        self.room
    }

    fn wrap(&self, context: &NotificationContext, _: Option<&Feed>, notification: &dyn Fn(&mut Fields)) -> Payload {
        Fields::unenclosed(context.header.encoding, notification)
    }
}

/// The transport, which numbers each message and sends it in datagrams.
struct Publisher {
    address: Address,
    /// Whether the notifications of subscriptions in JSON are sent as CBOR.
    is_cbor: bool,
    segment_bytes: usize,
    message_bytes: usize,
    pacer: Pacer,
    message_id: u32,
    sequence_number: u32,
}

/// Limits the rate at which datagrams are sent.
struct Pacer {
    bytes_per_second: usize,
    /// When all that has been sent would have left at that rate.
    busy_until: Instant,
}

impl Pacer {
    /// Counts a datagram, and returns the time until which it must wait, if it must.
    fn admit(&mut self, bytes: usize, now: Instant) -> Option<Instant> {
        let start = self.busy_until.max(now);
        self.busy_until = start + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        (start > now + BURST).then(|| start - BURST)
    }
}

impl Transport for Publisher {
    async fn deliver(&mut self, delivery: &DeliveryTracker, broker: &Arc<Broker>) -> Result<(), String> {
        let failed = |error| format!("cannot send: {error}");
        let socket = self.address.udp_socket().await.map_err(failed)?;
        delivery.begin(Peer::New);
        let send = async {
            while let Some(message) = delivery.next().await {
                self.send(&socket, delivery, &message, broker).await?;
            }
            delivery.drained().await;
            Ok(())
        };
        // A closed port answers by ICMP, which shows as an error of the socket.
        let refused =
            socket.async_io(Interest::ERROR, || Err(socket.take_error()?.unwrap_or(io::ErrorKind::WouldBlock.into())));
        tokio::select! {
            outcome = send => outcome.map_err(failed),
            outcome = refused => outcome.map_err(failed),
        }
    }
}

impl Publisher {
    async fn send(
        &mut self,
        socket: &UdpSocket,
        delivery: &DeliveryTracker,
        message: &Message,
        broker: &Broker,
    ) -> io::Result<()> {
        let encoding = message.header.encoding;
        self.message_id = self.message_id.wrapping_add(1);
        self.sequence_number = self.sequence_number.wrapping_add(1);
        let whole = Fields::document(encoding, |fields| {
            fields.envelope(message.time, Some((host_name(), self.sequence_number)), |fields| {
                for piece in message.payload.pieces() {
                    fields.shared(piece.clone());
                }
            });
        });
        let (mut whole, mut media_type) = (whole.joined(), if encoding == Encoding::Json { JSON } else { XML });
        if self.is_cbor && encoding == Encoding::Json {
            let fleet = broker.fleet();
            let device =
                message.device.as_deref().and_then(|name| fleet.device_named(Some(name), &Rights::unlimited()).ok());
            match cbor::from_json(&whole, device.map(|device| device.schema())) {
                Ok(bytes) => (whole, media_type) = (bytes.into(), CBOR),
                Err(reason) => {
                    delivery.dropped(message.sequence, &format!("it cannot be written as CBOR: {reason}"));
                    return Ok(());
                }
            }
        }
        if whole.len() > self.message_bytes {
            delivery.dropped(message.sequence, "it is larger than max-message-bytes");
            return Ok(());
        }
        for datagram in datagrams(&whole, media_type, self.message_id, self.segment_bytes) {
            if let Some(moment) = self.pacer.admit(datagram.len(), Instant::now()) {
                tokio::time::sleep_until(moment).await;
            }
            socket.send(&datagram).await?;
            delivery.report_progress();
        }
        delivery.sent(message.sequence);
        Ok(())
    }
}

/// Splits a message into datagrams of at most `segment_bytes`, each with its header.
fn datagrams(message: &[u8], media_type: u8, id: u32, segment_bytes: usize) -> impl Iterator<Item = Vec<u8>> {
    const VERSION: u8 = 1 << 5;
    const PUBLISHER_ID: u32 = 1;
    let is_segmented = message.len() + HEADER_BYTES > segment_bytes;
    let header_bytes = if is_segmented { SEGMENT_HEADER_BYTES } else { HEADER_BYTES };
    let segments = message.chunks(segment_bytes - header_bytes);
    let count = segments.len();
    segments.enumerate().map(move |(number, segment)| {
        let mut datagram = vec![VERSION | media_type, header_bytes as u8];
        datagram.extend(((header_bytes + segment.len()) as u16).to_be_bytes());
        datagram.extend([PUBLISHER_ID, id].into_iter().flat_map(u32::to_be_bytes));
        if is_segmented {
            datagram.extend(SEGMENTATION_OPTION);
            datagram.extend(((number as u16) << 1 | u16::from(number + 1 == count)).to_be_bytes());
        }
        datagram.extend_from_slice(segment);
        datagram
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_holds_and_a_pause_saves_up_no_burst() {
        let start = Instant::now();
        let mut pacer = Pacer { bytes_per_second: 1_000_000, busy_until: start };
        let mut now = start;
        for pause in [Duration::ZERO, Duration::from_secs(60)] {
            let first = now + pause;
            now = (0..1001).fold(first, |now, _| pacer.admit(1000, now).unwrap_or(now));
            assert_eq!(now - first, Duration::from_secs(1) - BURST);
        }
    }

    #[test]
    fn only_a_message_that_does_not_fit_has_the_segmentation_option() {
        let of = |message: &[u8]| datagrams(message, XML, 7, 18).collect::<Vec<_>>();
        assert_eq!(of(b"abcdef"), [b"\x22\x0c\0\x12\0\0\0\x01\0\0\0\x07abcdef"]);
        let segments = of(b"abcdefg");
        assert_eq!(segments[0], b"\x22\x10\0\x12\0\0\0\x01\0\0\0\x07\x01\x04\0\0ab");
        assert_eq!(segments[3..], [b"\x22\x10\0\x11\0\0\0\x01\0\0\0\x07\x01\x04\0\x07g"]);
    }
}
