//! Splits encoded data into parts that each fit in one message.

use bytes::Bytes;

/// Encoded data, in parts that each fit in one message.
#[derive(Clone, Debug, Default)]
pub(crate) struct Parts {
    pub parts: Vec<Bytes>,
    /// The number of values that were left out because they are too large for any part.
    pub left_out: usize,
}

/// Fills parts with items, and never splits an item.
pub(super) struct PartsBuilder {
    limit: usize,
    /// The bytes that each part begins with.
    head: Vec<u8>,
    out: Vec<u8>,
    done: Parts,
}

impl PartsBuilder {
    /// A part ends at this size even if the limit is higher, so that a collector can work on one part while the next is
    /// in transit.
    const USUAL_BYTES: usize = 512 << 10;

    pub fn new(limit: usize, head: Vec<u8>) -> Self {
        Self { limit, out: head.clone(), head, done: Parts::default() }
    }

    /// Reserves room for a first part of `bytes`, so that it is not copied as it grows.
    pub fn with_capacity(mut self, bytes: usize) -> Self {
        self.out.reserve_exact(bytes);
        self
    }

    /// Adds the item that `write` writes, or counts it as left out if it is too large.
    #[inline(always)]
    pub fn item(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        if !self.try_item(write) {
            self.leave_out();
        }
    }

    pub fn leave_out(&mut self) {
        self.done.left_out += 1;
    }

    /// Adds the item that `write` writes. Returns false, and adds nothing, if it is too large for any part.
    #[inline(always)]
    pub fn try_item(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> bool {
        let start = self.out.len();
        write(&mut self.out);
        self.out.len() <= self.limit.min(Self::USUAL_BYTES) || self.move_to_new_part(start)
    }

    /// Makes the item that begins at `start` the first of a new part. If it is too large even for that, removes it and
    /// returns false.
    #[cold]
    fn move_to_new_part(&mut self, start: usize) -> bool {
        if self.out.len() - start + self.head.len() > self.limit {
            self.out.truncate(start);
            return false;
        }
        if start > self.head.len() {
            let mut next = Vec::with_capacity(self.out.len() + self.out.len() / 64);
            next.extend_from_slice(&self.head);
            next.extend(self.out.drain(start..));
            self.finish_part(next);
        }
        true
    }

    /// Finishes the current part, and continues in the buffer `next`.
    fn finish_part(&mut self, next: Vec<u8>) {
        let mut part = std::mem::replace(&mut self.out, next);
        // Queues account for the length, so the capacity must not be much larger.
        part.shrink_to(part.len() + part.len() / 8);
        self.done.parts.push(part.into());
    }

    pub fn finish(mut self) -> Parts {
        if self.out.len() > self.head.len() {
            self.finish_part(Vec::new());
        }
        self.done
    }
}

impl FromIterator<Parts> for Parts {
    fn from_iter<I: IntoIterator<Item = Parts>>(all: I) -> Self {
        all.into_iter().fold(Self::default(), |mut joined, each| {
            joined.parts.extend(each.parts);
            Self { left_out: joined.left_out + each.left_out, ..joined }
        })
    }
}
