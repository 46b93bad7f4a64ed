//! Parses UDP-notif datagrams, reassembles messages from their segments, and notices lost messages. The caller passes
//! in the time.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::time::Instant;
use tracing::warn;

use crate::base::limits::Limits;
use crate::base::text::LogThrottle;

const HEADER_BYTES: usize = 12;
/// The memory that a stored segment takes besides its payload.
const SEGMENT_OVERHEAD: usize = 256;
/// How long a message may be overtaken before it counts as lost, and how long a duplicate of it is recognised.
const REORDER_WINDOW: Duration = Duration::from_secs(1);
const MAX_REMEMBERED_IDS: usize = 1024;
/// The largest jump in message ids that counts as a loss. A larger one means that the publisher has restarted.
const MAX_GAP: u32 = 100_000;

/// Why a datagram is malformed.
type ParseError = &'static str;

/// A parsed datagram, which holds a whole message or one segment of it.
pub(super) struct Datagram<'a> {
    pub publisher: u32,
    pub id: u32,
    /// Why the payload cannot be read, if its encoding is neither JSON nor XML.
    pub unsupported_reason: Option<&'static str>,
    /// The segmentation option, which a whole message lacks.
    segment: Option<Segment>,
    payload: &'a [u8],
}

#[derive(Clone, Copy)]
struct Segment {
    number: u16,
    is_last: bool,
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
                &[1, _, high, low] => {
                    segment = Some(Segment { number: u16::from_be_bytes([high, low]) >> 1, is_last: low & 1 == 1 })
                }
                [1, ..] => return Err("the segmentation option has a wrong length"),
                _ => {}
            }
        }
        let unsupported_reason = match header[0] & 0x1F {
            1 | 2 => None,
            3 => Some("it is CBOR; have the router send JSON or XML"),
            0x10.. => Some("its encoding is a private one"),
            _ => Some("its media type is unknown"),
        };
        Ok(Self { publisher: number(4..8), id: number(8..12), unsupported_reason, segment, payload })
    }

    /// Returns whether the datagram is a whole message or its first segment.
    pub fn is_start(&self) -> bool {
        self.segment.is_none_or(|segment| segment.number == 0)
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
    segments: BTreeMap<u16, Vec<u8>>,
    /// The number of the last segment, once that has arrived.
    last: Option<u16>,
    /// The memory that the segments take, with their overhead.
    bytes: usize,
    /// The message's key in [`Reassembly::by_age`].
    serial: u64,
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
        let Some(Segment { number, is_last }) = datagram.segment else { return Ok(Some(datagram.payload.into())) };
        let key = MessageKey { peer, publisher: datagram.publisher, id: datagram.id };
        let message = self.messages.entry(key).or_insert_with(|| {
            self.last_serial += 1;
            self.by_age.insert(self.last_serial, (now, key));
            Unfinished { serial: self.last_serial, ..Unfinished::default() }
        });
        message.segments.entry(number).or_insert_with(|| {
            message.bytes += datagram.payload.len() + SEGMENT_OVERHEAD;
            self.bytes += datagram.payload.len() + SEGMENT_OVERHEAD;
            datagram.payload.into()
        });
        message.last = message.last.or(is_last.then_some(number));
        let count = message.segments.len();
        let highest = message.segments.keys().next_back().copied();
        let limits = &self.limits;
        let outcome = match message.last {
            _ if message.bytes - count * SEGMENT_OVERHEAD > limits.device_message_bytes.get() => {
                Err(format!("it is larger than {}", limits.device_message_bytes))
            }
            _ if message.bytes > limits.reassembly_bytes.get() => {
                Err(format!("its segments take more than {}", limits.reassembly_bytes))
            }
            Some(last) if highest > Some(last) => Err("a segment comes after its last".into()),
            Some(last) if count == usize::from(last) + 1 => {
                Ok(Some(message.segments.values().flatten().copied().collect()))
            }
            _ => Ok(None),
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

/// Follows the message ids of one publisher, to notice losses and duplicates.
#[derive(Default)]
pub(super) struct IdTracker {
    next: Option<u32>,
    /// The ids that were skipped and may still arrive, oldest first.
    missing: VecDeque<Gap>,
    /// The latest ids, each with the time of its arrival.
    recent: VecDeque<(u32, Instant)>,
}

/// A run of consecutive message ids that have not arrived.
struct Gap {
    first: u32,
    count: u32,
    since: Instant,
}

impl IdTracker {
    /// Records that message `id` has arrived. Returns false if it is a duplicate.
    pub fn record(&mut self, id: u32, now: Instant) -> bool {
        let ahead = self.next.map_or(0, |next| id.wrapping_sub(next));
        let position =
            self.missing.iter().position(|gap| id.wrapping_sub(gap.first) < gap.count).filter(|_| ahead > MAX_GAP);
        match position.and_then(|position| Some((position, self.missing.remove(position)?))) {
            // A late message splits its gap in two.
            Some((position, Gap { first, count, since })) => {
                let before = Gap { first, count: id.wrapping_sub(first), since };
                let after = Gap { first: id.wrapping_add(1), count: count - before.count - 1, since };
                for gap in [after, before] {
                    if gap.count > 0 {
                        self.missing.insert(position, gap);
                    }
                }
            }
            None if ahead > MAX_GAP
                && self.recent.iter().any(|&(known, since)| known == id && now < since + REORDER_WINDOW) =>
            {
                return false;
            }
            None => {
                if (1..=MAX_GAP).contains(&ahead) {
                    self.missing.push_back(Gap { first: id.wrapping_sub(ahead), count: ahead, since: now });
                }
                self.next = Some(id.wrapping_add(1));
            }
        }
        self.recent.push_back((id, now));
        self.recent.drain(..self.recent.len().saturating_sub(MAX_REMEMBERED_IDS));
        true
    }

    /// Stops waiting for the missing messages that are overdue, and returns how many they are.
    pub fn take_lost(&mut self, now: Instant) -> u64 {
        let is_overdue =
            |at: usize, gap: &Gap| now >= gap.since + REORDER_WINDOW || self.missing.len() - at > MAX_REMEMBERED_IDS;
        let overdue = self.missing.iter().enumerate().take_while(|&(at, gap)| is_overdue(at, gap)).count();
        self.missing.drain(..overdue).map(|gap| u64::from(gap.count)).sum()
    }

    pub fn last_heard(&self) -> Option<Instant> {
        self.recent.back().map(|(_, time)| *time)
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
            segment(1, 0, false, b"x"),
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
    fn no_cut_or_changed_byte_of_a_header_panics() {
        let whole = segment(1, 0, true, b"{}");
        assert!((0..whole.len()).all(|length| Datagram::parse(&whole[..length]).is_err()));
        let changed = (0..16).flat_map(|at| (0..=255).map(move |byte| (at, byte)));
        let taken =
            changed.filter(|&(at, byte)| Datagram::parse(&[&whole[..at], &[byte], &whole[at + 1..]].concat()).is_ok());
        assert!(taken.count() < 16 * 256);
    }

    #[test]
    fn only_an_id_that_never_comes_is_lost() {
        let now = Instant::now();
        let mut ids = IdTracker::default();
        let new: Vec<_> = [u32::MAX - 1, u32::MAX, 4, 2, 2, 4, 0, 900_000, 900_001]
            .into_iter()
            .filter(|&id| ids.record(id, now))
            .collect();
        assert_eq!(new, [u32::MAX - 1, u32::MAX, 4, 2, 0, 900_000, 900_001]);
        assert_eq!([now, now + REORDER_WINDOW, now + REORDER_WINDOW].map(|time| ids.take_lost(time)), [0, 2, 0]);
    }
}
