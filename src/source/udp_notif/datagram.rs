//! Parses UDP-notif datagrams, and reassembles messages from their segments. The caller passes in the time.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::HashMap;
use tokio::time::Instant;
use tracing::warn;

use crate::base::limits::Limits;
use crate::base::text::LogThrottle;
use crate::wire::udp_notif::{CBOR, JSON, XML};

const HEADER_BYTES: usize = 12;
/// The memory that a stored segment takes besides its payload.
const SEGMENT_OVERHEAD: usize = 256;
/// Why a datagram is malformed.
type ParseError = &'static str;

/// A parsed datagram, which holds a whole message or one segment of it.
pub(super) struct Datagram<'a> {
    pub publisher: u32,
    pub id: u32,
    pub is_cbor: bool,
    /// Why the payload cannot be read, if it has another encoding than JSON, XML and CBOR.
    pub unsupported_reason: Option<&'static str>,
    /// The field of the segmentation option, which a whole message lacks.
    segment: Option<u16>,
    payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, ParseError> {
        let header = bytes.first_chunk::<HEADER_BYTES>().ok_or("it is shorter than a UDP-notif header")?;
        let number =
            |range: std::ops::Range<usize>| header[range].iter().fold(0, |number, &byte| number << 8 | u32::from(byte));
        if header[0] >> 5 != 1 {
            return Err("it is not UDP-notif of version 1");
        }
        let message = bytes.get(..number(2..4) as usize).and_then(|message| message.split_at_checked(header[1].into()));
        let parts = message.and_then(|(header, payload)| Some((header.get(HEADER_BYTES..)?, payload)));
        let (mut options, payload) = parts.ok_or("its lengths do not fit the datagram")?;
        let mut segment = None;
        while !options.is_empty() {
            let length = options.get(1).map(|&length| usize::from(length)).filter(|&length| length >= 2);
            match length.and_then(|length| options.split_off(..length)).ok_or("an option has a wrong length")? {
                &[1, _, high, low] => segment = Some(u16::from_be_bytes([high, low])),
                [1, ..] => return Err("the segmentation option has a wrong length"),
                _ => {}
            }
        }
        let media_type = header[0] & 0x1F;
        let unsupported_reason = match media_type {
            JSON | XML | CBOR => None,
            0x10.. => Some("its encoding is a private one"),
            _ => Some("its media type is unknown"),
        };
        Ok(Self {
            publisher: number(4..8),
            id: number(8..12),
            is_cbor: media_type == CBOR,
            unsupported_reason,
            segment,
            payload,
        })
    }

    /// Returns whether the datagram is a whole message or its first segment.
    pub fn is_start(&self) -> bool {
        self.segment.is_none_or(|field| field >> 1 == 0)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct MessageKey {
    peer: SocketAddr,
    publisher: u32,
    id: u32,
}

/// A message of which some segments have arrived.
#[derive(Default)]
struct Unfinished {
    /// The segments by their field, which holds their number and the flag of the last.
    segments: BTreeMap<u16, Vec<u8>>,
    /// The memory that the segments take, with their overhead.
    bytes: usize,
    /// The message's key in [`Reassembly::by_age`].
    serial: u64,
}

impl Unfinished {
    /// Returns whether all segments are there. The flag is the lowest bit of the field, or in earlier drafts the highest.
    fn is_complete(&self) -> bool {
        const HIGHEST_BIT: u16 = 1 << 15;
        let (mut fields, count) = (self.segments.keys().copied(), self.segments.len());
        let Some(last) = fields.next_back() else { return false };
        let by_lowest_bit = usize::from(last) == count * 2 - 1 && fields.clone().all(|field| field % 2 == 0);
        let by_highest_bit = last
            .checked_sub(HIGHEST_BIT)
            .is_some_and(|number| usize::from(number) == count - 1 && fields.next_back() == number.checked_sub(1));
        by_lowest_bit || by_highest_bit
    }
}

/// Joins segments into messages, within limits on time and memory.
#[derive(Default)]
pub(super) struct Reassembly {
    limits: Arc<Limits>,
    messages: HashMap<MessageKey, Unfinished>,
    /// The unfinished messages, oldest first, each with the time of its first segment.
    by_age: BTreeMap<u64, (Instant, MessageKey)>,
    last_serial: u64,
    log_throttle: LogThrottle,
    bytes: usize,
}

impl Reassembly {
    pub fn new(limits: Arc<Limits>) -> Self {
        Self { limits, ..Self::default() }
    }

    /// Stores a datagram, and returns the message that it completes, if any.
    pub fn add(&mut self, peer: SocketAddr, datagram: &Datagram<'_>, now: Instant) -> Result<Option<Vec<u8>>, String> {
        let Some(field) = datagram.segment else { return Ok(Some(datagram.payload.into())) };
        let key = MessageKey { peer, publisher: datagram.publisher, id: datagram.id };
        // Another subscription may use the id of a message that has lost a segment.
        if self.messages.get(&key).and_then(|old| old.segments.get(&field)).is_some_and(|old| old != datagram.payload) {
            self.forget(key);
        }
        let message = self.messages.entry(key).or_insert_with(|| {
            self.last_serial += 1;
            self.by_age.insert(self.last_serial, (now, key));
            Unfinished { serial: self.last_serial, ..Unfinished::default() }
        });
        message.segments.entry(field).or_insert_with(|| {
            message.bytes += datagram.payload.len() + SEGMENT_OVERHEAD;
            self.bytes += datagram.payload.len() + SEGMENT_OVERHEAD;
            datagram.payload.into()
        });
        let count = message.segments.len();
        let limits = &self.limits;
        let outcome = if message.bytes - count * SEGMENT_OVERHEAD > limits.device_message_bytes.get() {
            Err(format!("it is larger than {}", limits.device_message_bytes))
        } else if message.bytes > limits.reassembly_bytes.get() {
            Err(format!("its segments take more than {}", limits.reassembly_bytes))
        } else {
            Ok(message.is_complete().then(|| message.segments.values().flatten().copied().collect()))
        };
        if outcome != Ok(None) {
            self.forget(key);
        }
        self.expire(now);
        outcome
    }

    /// Drops the oldest unfinished messages while they are too old or take too much memory. They then show as a gap in
    /// the ids.
    pub fn expire(&mut self, now: Instant) {
        while let Some((_, &(since, key))) = self.by_age.first_key_value() {
            let limits = &self.limits;
            let limit = match now >= since + limits.reassembly_time.duration() {
                true => &limits.reassembly_time,
                false if self.bytes > limits.reassembly_bytes.get() => &limits.reassembly_bytes,
                false => break,
            };
            if self.log_throttle.is_due() {
                warn!("an unfinished message from {} is given up, at {limit}", key.peer);
            }
            self.forget(key);
        }
    }

    fn forget(&mut self, key: MessageKey) {
        if let Some(message) = self.messages.remove(&key) {
            self.by_age.remove(&message.serial);
            self.bytes -= message.bytes;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn segment(id: u32, number: u16, is_last: bool, payload: &[u8]) -> Vec<u8> {
        let length = (16 + payload.len() as u16).to_be_bytes();
        [
            &[0x21, 16][..],
            &length,
            &[0, 0, 0, 1],
            &id.to_be_bytes(),
            &[1, 4],
            &(number << 1 | u16::from(is_last)).to_be_bytes(),
            payload,
        ]
        .concat()
    }

    #[test]
    fn segments_come_in_any_order_and_an_unfinished_message_is_given_up_in_time_or_for_room() {
        let peer = "127.0.0.1:1".parse().unwrap();
        let start = Instant::now();
        let mut reassembly = Reassembly::default();
        let limits = reassembly.limits.clone();
        let mut add = |bytes: Vec<u8>, now| reassembly.add(peer, &Datagram::parse(&bytes).unwrap(), now).unwrap();
        for early in [
            segment(1, 2, true, b"c"),
            segment(1, 0, false, b"a"),
            segment(1, 0, false, b"a"),
            segment(2, 0, false, b"d"),
        ] {
            assert_eq!(add(early, start), None);
        }
        assert_eq!(add(segment(1, 1, false, b"b"), start + limits.reassembly_time.duration()).unwrap(), b"abc");
        assert_eq!(add(segment(2, 1, true, b"e"), start + limits.reassembly_time.duration()), None);
        for id in 10..2000 {
            add(segment(id, 0, false, &[0; 60_000]), start + limits.reassembly_time.duration());
        }
        assert!((limits.reassembly_bytes.get() / 2..=limits.reassembly_bytes.get()).contains(&reassembly.bytes));
        assert_eq!(reassembly.messages.len(), reassembly.by_age.len());
    }

    #[test]
    fn the_flag_of_the_last_segment_may_be_the_highest_bit() {
        let (peer, mut reassembly) = ("127.0.0.1:1".parse().unwrap(), Reassembly::default());
        for fields in [&[0x8000][..], &[0, 0x8001], &[0, 1, 0x8002], &[0x8004, 2, 3, 0, 1]] {
            let add = |&field: &u16| {
                let bytes = segment(1, field >> 1, field & 1 == 1, &[field as u8]);
                reassembly.add(peer, &Datagram::parse(&bytes).unwrap(), Instant::now()).unwrap()
            };
            let messages: Vec<_> = fields.iter().filter_map(add).collect();
            assert_eq!(messages, [Vec::from_iter(0..fields.len() as u8)]);
        }
    }

    #[test]
    fn no_cut_or_changed_byte_of_a_header_panics() {
        let whole = segment(1, 0, true, b"{}");
        assert!((0..whole.len()).all(|length| Datagram::parse(&whole[..length]).is_err()));
        let changed = (0..16).flat_map(|at| (0..=255).map(move |byte| (at, byte)));
        let taken =
            changed.filter(|&(at, byte)| Datagram::parse(&[&whole[..at], &[byte], &whole[at + 1..]].concat()).is_ok());
        assert!(taken.count() < 16 * 256);
    }
}
