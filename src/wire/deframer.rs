//! Cuts the frames of a gRPC stream into its messages.
//!
//! tonic copies all that comes into a buffer for each call, which never shrinks. Here a message is a slice of what was
//! read, unless it lies across two frames, so a router that is between samples holds no buffer.

use std::io::Read;

use bytes::{Buf, Bytes};
use flate2::read::GzDecoder;

/// Whether the message is compressed, and its length.
const HEADER_BYTES: usize = 5;

#[derive(Debug, PartialEq)]
pub(crate) enum Unreadable {
    TooLarge,
    NotGzip,
}

#[derive(Default)]
pub(crate) struct Deframer {
    limit: usize,
    is_gzip: bool,
    unread: Bytes,
    /// The start of a message that earlier frames had, with its header.
    partial: Vec<u8>,
}

/// Whether it is compressed, and where it ends.
fn header_of(start: &[u8]) -> Option<(bool, usize)> {
    let &[flag, ref length @ ..] = start.first_chunk::<HEADER_BYTES>()?;
    Some((flag != 0, (u32::from_be_bytes(*length) as usize).saturating_add(HEADER_BYTES)))
}

impl Deframer {
    /// No message may be larger than `limit`.
    pub fn new(limit: usize, is_gzip: bool) -> Self {
        Self { limit, is_gzip, ..Self::default() }
    }

    /// Takes a frame, once the one before is used up.
    pub fn feed(&mut self, frame: Bytes) {
        self.unread = frame;
    }

    pub fn is_frame_used_up(&self) -> bool {
        self.unread.is_empty()
    }

    pub fn is_within_message(&self) -> bool {
        !self.partial.is_empty()
    }

    /// One that is whole in the frame at hand, and is not compressed.
    pub fn next_plain(&mut self) -> Option<Bytes> {
        let (is_compressed, end) = header_of(&self.unread).filter(|_| self.partial.is_empty())?;
        let is_plain = !is_compressed && end <= self.unread.len() && end - HEADER_BYTES <= self.limit;
        is_plain.then(|| {
            self.unread.advance(HEADER_BYTES);
            self.unread.split_to(end - HEADER_BYTES)
        })
    }

    /// None once the frame at hand is used up.
    pub fn next(&mut self) -> Result<Option<Bytes>, Unreadable> {
        if let Some(message) = self.next_plain() {
            return Ok(Some(message));
        }
        self.gather(HEADER_BYTES);
        let Some((is_compressed, end)) = header_of(&self.partial) else { return Ok(None) };
        if end - HEADER_BYTES > self.limit {
            return Err(Unreadable::TooLarge);
        }
        self.partial.reserve_exact(end - self.partial.len());
        self.gather(end);
        if self.partial.len() < end {
            return Ok(None);
        }
        let message = Bytes::from(std::mem::take(&mut self.partial)).slice(HEADER_BYTES..);
        Ok(Some(if is_compressed { self.inflate(&message)? } else { message }))
    }

    fn gather(&mut self, end: usize) {
        let count = end.saturating_sub(self.partial.len()).min(self.unread.len());
        // Not `advance`, after which even an empty rest would hold on to the frame's memory.
        self.partial.extend_from_slice(&self.unread.split_to(count));
    }

    fn inflate(&self, compressed: &[u8]) -> Result<Bytes, Unreadable> {
        let mut message = Vec::new();
        match GzDecoder::new(compressed).take(self.limit as u64 + 1).read_to_end(&mut message) {
            Ok(length) if length > self.limit => Err(Unreadable::TooLarge),
            Ok(_) if self.is_gzip => Ok(message.into()),
            _ => Err(Unreadable::NotGzip),
        }
    }
}
