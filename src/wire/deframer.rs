//! Cuts the frames of a gRPC stream into its messages.
//!
//! tonic copies all that comes into a buffer for each call, which never shrinks. Here a message is a slice of what was
//! read, unless it lies across two frames, so a router that is between samples holds no buffer.

use std::io::Read;

use bytes::{Buf, Bytes};
use flate2::read::GzDecoder;

/// The size of a message's header: one byte for whether it is compressed, and four for its length.
const HEADER_BYTES: usize = 5;

/// Returns a message with its header.
pub(super) fn framed(message: &[u8]) -> Bytes {
    [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat().into()
}

#[derive(Debug, PartialEq)]
pub(crate) enum Unreadable {
    /// The message is skipped, and the next one can be read.
    TooLarge,
    NotGzip,
}

#[derive(Default)]
pub(crate) struct Deframer {
    limit: usize,
    is_gzip: bool,
    unread: Bytes,
    /// The start of a message that began in earlier frames, with its header.
    partial: Vec<u8>,
    /// The bytes that are still to come of a message that is too large.
    to_skip: usize,
}

struct Header {
    is_compressed: bool,
    /// The length of the message with its header.
    end: usize,
}

/// Parses the header that `start` begins with, if all of it is there.
fn header_of(start: &[u8]) -> Option<Header> {
    let &[flag, ref length @ ..] = start.first_chunk::<HEADER_BYTES>()?;
    Some(Header { is_compressed: flag != 0, end: (u32::from_be_bytes(*length) as usize).saturating_add(HEADER_BYTES) })
}

impl Deframer {
    /// Makes a deframer that skips messages of more than `limit` bytes.
    pub fn new(limit: usize, is_gzip: bool) -> Self {
        Self { limit, is_gzip, ..Self::default() }
    }

    /// Takes the next frame. The previous frame must be used up.
    pub fn feed(&mut self, frame: Bytes) {
        self.unread = frame;
        self.skip();
    }

    fn skip(&mut self) {
        self.to_skip -= self.unread.split_to(self.to_skip.min(self.unread.len())).len();
    }

    pub fn is_frame_used_up(&self) -> bool {
        self.unread.is_empty()
    }

    pub fn is_within_message(&self) -> bool {
        !self.partial.is_empty() || self.to_skip > 0
    }

    /// Returns the next message if it lies wholly in the current frame and is not compressed.
    pub fn next_plain(&mut self) -> Option<Bytes> {
        let Header { is_compressed, end } = header_of(&self.unread).filter(|_| self.partial.is_empty())?;
        let is_plain = !is_compressed && end <= self.unread.len() && end - HEADER_BYTES <= self.limit;
        is_plain.then(|| {
            self.unread.advance(HEADER_BYTES);
            self.unread.split_to(end - HEADER_BYTES)
        })
    }

    /// Returns the next message, or `None` once the current frame is used up.
    pub fn next(&mut self) -> Result<Option<Bytes>, Unreadable> {
        if let Some(message) = self.next_plain() {
            return Ok(Some(message));
        }
        self.gather(HEADER_BYTES);
        let Some(Header { is_compressed, end }) = header_of(&self.partial) else { return Ok(None) };
        if end - HEADER_BYTES > self.limit {
            (self.partial, self.to_skip) = (Vec::new(), end - HEADER_BYTES);
            self.skip();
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
        // This uses `split_to`, since after `advance` even an empty rest would hold on to the frame's memory.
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
