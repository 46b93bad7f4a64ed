//! The header of a datagram, and messages from their segments. Time is passed in.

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
/// What a segment takes in memory beside its bytes.
const OVERHEAD: usize = 256;
/// How long a message may be overtaken before it counts as lost, and how long a repeat of it is known as one.
const REORDERING: Duration = Duration::from_secs(1);
const MAX_REMEMBERED_IDS: usize = 1024;
/// A larger step in the ids is a publisher that has started again.
const MAX_GAP: u32 = 100_000;

/// Why a datagram or a message is malformed.
type Fault = &'static str;

pub(super) struct Datagram<'a> {
    pub publisher: u32,
    pub id: u32,
    /// Why its encoding cannot be read.
    pub obstacle: Option<&'static str>,
    /// Its number, and whether it is the last.
    segment: Option<(u16, bool)>,
    payload: &'a [u8],
}

impl<'a> Datagram<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Fault> {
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
                &[1, _, high, low] => segment = Some((u16::from_be_bytes([high, low]) >> 1, low & 1 == 1)),
                [1, ..] => return Err("the segmentation option has a wrong length"),
                _ => {}
            }
        }
        let obstacle = match header[0] & 0x1F {
            1 | 2 => None,
            3 => Some("it is CBOR; have the router send JSON or XML"),
            0x10.. => Some("its encoding is a private one"),
            _ => Some("its media type is unknown"),
        };
        Ok(Self { publisher: number(4..8), id: number(8..12), obstacle, segment, payload })
    }

    pub fn is_start(&self) -> bool {
        self.segment.is_none_or(|(number, _)| number == 0)
    }
}

type Key = (SocketAddr, u32, u32);

#[derive(Default)]
struct Unfinished {
    segments: BTreeMap<u16, Vec<u8>>,
    last: Option<u16>,
    bytes: usize,
    serial: u64,
}

#[derive(Default)]
pub(super) struct Reassembly {
    limits: Arc<Limits>,
    messages: HashMap<Key, Unfinished>,
    by_age: BTreeMap<u64, (Instant, Key)>,
    last_serial: u64,
    log_throttle: LogThrottle,
    bytes: usize,
}

impl Reassembly {
    pub fn new(limits: Arc<Limits>) -> Self {
        Self { limits, ..Self::default() }
    }
    /// The message that a datagram completes.
    pub fn add(&mut self, peer: SocketAddr, datagram: &Datagram<'_>, now: Instant) -> Result<Option<Vec<u8>>, String> {
        let Some((number, is_last)) = datagram.segment else { return Ok(Some(datagram.payload.into())) };
        let key = (peer, datagram.publisher, datagram.id);
        let message = self.messages.entry(key).or_insert_with(|| {
            self.last_serial += 1;
            self.by_age.insert(self.last_serial, (now, key));
            Unfinished { serial: self.last_serial, ..Unfinished::default() }
        });
        message.segments.entry(number).or_insert_with(|| {
            message.bytes += datagram.payload.len() + OVERHEAD;
            self.bytes += datagram.payload.len() + OVERHEAD;
            datagram.payload.into()
        });
        message.last = message.last.or(is_last.then_some(number));
        let (count, highest) = (message.segments.len(), message.segments.keys().next_back().copied());
        let limits = &self.limits;
        let outcome = match message.last {
            _ if message.bytes - count * OVERHEAD > limits.device_message_bytes.get() => {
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

    /// Gives up the oldest messages. They show as a gap in the ids.
    pub fn expire(&mut self, now: Instant) {
        while let Some((_, &(since, key))) = self.by_age.first_key_value() {
            let limits = &self.limits;
            let limit = match now >= since + limits.reassembly_time.duration() {
                true => &limits.reassembly_time,
                false if self.bytes > limits.reassembly_bytes.get() => &limits.reassembly_bytes,
                false => break,
            };
            if self.log_throttle.is_due() {
                warn!("an unfinished message from {} is given up, at {limit}", key.0);
            }
            self.forget(key);
        }
    }

    fn forget(&mut self, key: Key) {
        if let Some(message) = self.messages.remove(&key) {
            self.by_age.remove(&message.serial);
            self.bytes -= message.bytes;
        }
    }
}

/// The message ids of one publisher.
#[derive(Default)]
pub(super) struct Ids {
    next: Option<u32>,
    /// Runs of ids that were skipped: the first, their number, and when.
    missing: VecDeque<(u32, u32, Instant)>,
    recent: VecDeque<(u32, Instant)>,
}

impl Ids {
    /// Says whether the message is new.
    pub fn note(&mut self, id: u32, now: Instant) -> bool {
        let ahead = self.next.map_or(0, |next| id.wrapping_sub(next));
        let run = self
            .missing
            .iter()
            .position(|&(first, count, _)| id.wrapping_sub(first) < count)
            .filter(|_| ahead > MAX_GAP);
        match run.and_then(|run| Some((run, self.missing.remove(run)?))) {
            Some((run, (first, count, since))) => {
                let before = id.wrapping_sub(first);
                let parts = [(id.wrapping_add(1), count - before - 1, since), (first, before, since)];
                parts.into_iter().filter(|part| part.1 > 0).for_each(|part| self.missing.insert(run, part));
            }
            None if ahead > MAX_GAP
                && self.recent.iter().any(|&(known, since)| known == id && now < since + REORDERING) =>
            {
                return false;
            }
            None => {
                self.missing.extend((1..=MAX_GAP).contains(&ahead).then_some((id.wrapping_sub(ahead), ahead, now)));
                self.next = Some(id.wrapping_add(1));
            }
        }
        self.recent.push_back((id, now));
        self.recent.drain(..self.recent.len().saturating_sub(MAX_REMEMBERED_IDS));
        true
    }

    /// The number of those that are now given up.
    pub fn take_lost(&mut self, now: Instant) -> u64 {
        let is_over = |(at, run): (usize, &(u32, u32, Instant))| {
            now >= run.2 + REORDERING || self.missing.len() - at > MAX_REMEMBERED_IDS
        };
        let over = self.missing.iter().enumerate().take_while(|&run| is_over(run)).count();
        self.missing.drain(..over).map(|(_, count, _)| u64::from(count)).sum()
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
        let (peer, start, mut reassembly) = ("127.0.0.1:1".parse().unwrap(), Instant::now(), Reassembly::default());
        let limits = Limits::default();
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
        (10..2000)
            .for_each(|id| drop(add(segment(id, 0, false, &[0; 60_000]), start + limits.reassembly_time.duration())));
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
        let (now, mut ids) = (Instant::now(), Ids::default());
        let new: Vec<_> = [u32::MAX - 1, u32::MAX, 4, 2, 2, 4, 0, 900_000, 900_001]
            .into_iter()
            .filter(|&id| ids.note(id, now))
            .collect();
        assert_eq!(new, [u32::MAX - 1, u32::MAX, 4, 2, 0, 900_000, 900_001]);
        assert_eq!([now, now + REORDERING, now + REORDERING].map(|time| ids.take_lost(time)), [0, 2, 0]);
    }
}
