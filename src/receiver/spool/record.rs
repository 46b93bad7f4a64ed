//! A segment of a spool: a line that names the format, and then records.
//!
//! ```text
//! length: u32 | number: u64 | CRC-32 of the body: u32 | CRC-32 of these 16 bytes: u32 | body: a `Body`
//! ```
//!
//! Numbers are little-endian. The second checksum starts from the segment's salt, so that after damage the next record
//! can be looked for, and no text within a record passes for one.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use prost::Message as _;

use crate::base::time::Timestamp;
use crate::encode::{Encoding, Payload};
use crate::receiver::outbox::Message;
use crate::rpc::Reason;
use crate::subscription::{Header, Origin, StateChange};

pub(super) const FORMAT_NAME: &[u8] = b"tagpush spool ";
pub(super) const FIRST_LINE: &[u8] = b"tagpush spool 1\n";
const HEAD_BYTES: usize = 20;

/// The state changes, by their number in a record's body. Their reasons are only in the payloads.
const CHANGES: [StateChange; 7] = [
    StateChange::Started,
    StateChange::Modified,
    StateChange::Suspended(Reason::UnsupportableVolume),
    StateChange::Resumed,
    StateChange::ReplayCompleted,
    StateChange::Terminated(Reason::NoSuchSubscription),
    StateChange::Completed,
];

/// A message, and the start notification that it brings.
pub(super) type Entry = (Message, Option<Payload>);

#[derive(prost::Message)]
struct Body {
    #[prost(uint32, tag = 1)]
    subscription: u32,
    #[prost(string, optional, tag = 2)]
    name: Option<String>,
    #[prost(bool, tag = 3)]
    is_xml: bool,
    /// The message's time, in nanoseconds since 1970.
    #[prost(int64, tag = 4)]
    time: i64,
    #[prost(string, optional, tag = 5)]
    device: Option<String>,
    #[prost(uint32, optional, tag = 6)]
    change: Option<u32>,
    #[prost(bytes = "bytes", optional, tag = 7)]
    start_notification: Option<Bytes>,
    #[prost(bytes = "bytes", tag = 8)]
    payload: Bytes,
}

fn checksum(salt: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(salt);
    hasher.update(bytes);
    hasher.finalize()
}

pub(super) fn body_of((message, start_notification): &Entry) -> Vec<u8> {
    let kind =
        |change| CHANGES.iter().position(|known| std::mem::discriminant(known) == std::mem::discriminant(&change));
    let body = Body {
        subscription: message.header.id,
        name: message.header.name.clone(),
        is_xml: message.header.encoding == Encoding::Xml,
        time: message.time.nanoseconds(),
        device: message.device.as_deref().map(Into::into),
        change: message.change.and_then(kind).map(|kind| kind as u32),
        start_notification: start_notification.as_ref().map(Payload::joined),
        payload: message.payload.joined(),
    };
    body.encode_to_vec()
}

pub(super) fn size_of_record(body: &[u8]) -> u64 {
    (HEAD_BYTES + body.len()) as u64
}

/// Appends a record. `body` must be shorter than 4 GiB.
pub(super) fn push_record(out: &mut Vec<u8>, salt: u32, number: u64, body: &[u8]) {
    let start = out.len();
    out.put_u32_le(body.len() as u32);
    out.put_u64_le(number);
    out.put_u32_le(checksum(0, body));
    out.put_u32_le(checksum(salt, &out[start..]));
    out.extend_from_slice(body);
}

/// Returns the undamaged records, each with its number, and whether the bytes end with such a one.
pub(super) fn records(mut bytes: Bytes, salt: u32) -> (Vec<(u64, Entry)>, bool) {
    let (mut records, mut ends_well) = (Vec::new(), true);
    while let Some((mut head, mut sum)) = bytes.get(..HEAD_BYTES).map(|head| head.split_at(HEAD_BYTES - 4)) {
        ends_well = false;
        if checksum(salt, head) != sum.get_u32_le() {
            bytes.advance(1);
            continue;
        }
        let (length, number, sum) = (head.get_u32_le() as usize, head.get_u64_le(), head.get_u32_le());
        bytes.advance(HEAD_BYTES);
        let body = bytes.split_to(length.min(bytes.len()));
        if let Some(entry) = (checksum(0, &body) == sum).then(|| entry_of(body)).flatten() {
            records.push((number, entry));
            ends_well = true;
        }
    }
    (records, ends_well && bytes.is_empty())
}

fn entry_of(body: Bytes) -> Option<Entry> {
    let Body { subscription, name, is_xml, time, device, change, start_notification, payload } =
        Body::decode(body).ok()?;
    let encoding = if is_xml { Encoding::Xml } else { Encoding::Json };
    let whole = |bytes: Bytes| Payload::from(vec![bytes]);
    let message = Message {
        sequence: 0,
        received: None,
        header: Arc::new(Header { id: subscription, origin: Origin::Configured, name, encoding, uri: None }),
        time: Timestamp::from_nanoseconds(time),
        device: device.map(Into::into),
        change: change.and_then(|kind| CHANGES.get(kind as usize).copied()),
        payload: whole(payload),
    };
    Some((message, start_notification.map(whole)))
}
