//! Splits encoded data into parts that each fit in one message.

use bytes::Bytes;
use indexmap::IndexMap;

/// Encoded data, in parts that each fit in one message.
#[derive(Clone, Debug, Default)]
pub(crate) struct Parts {
    pub parts: Vec<Bytes>,
    /// For a format whose time stands before a part: the router's time of each, in nanoseconds. Else it is empty.
    pub times: Vec<Option<i64>>,
    /// The number of values that were left out because they are too large for any part.
    pub left_out: usize,
}

impl Parts {
    pub fn with_times(&self) -> impl Iterator<Item = (&Bytes, Option<i64>)> {
        self.parts.iter().zip(self.times.iter().copied().chain(std::iter::repeat(None)))
    }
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

    /// Returns the size of the current part.
    pub fn len(&self) -> usize {
        self.out.len()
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
            joined.times.extend(each.times);
            Self { left_out: joined.left_out + each.left_out, ..joined }
        })
    }
}

/// Fills parts with the items of one time each.
pub(super) struct TimedPartsBuilder {
    limit: usize,
    /// The room to reserve for the first part of the next time.
    expected_bytes: usize,
    by_time: IndexMap<Option<i64>, PartsBuilder, foldhash::fast::RandomState>,
}

impl TimedPartsBuilder {
    pub fn new(limit: usize, expected_bytes: usize) -> Self {
        Self { limit, expected_bytes, by_time: IndexMap::default() }
    }

    /// Returns the builder for the items of `time`.
    #[inline]
    pub fn at(&mut self, time: Option<i64>) -> &mut PartsBuilder {
        let position = match self.by_time.last() {
            Some((last, _)) if *last == time => self.by_time.len() - 1,
            _ => self.position_of(time),
        };
        &mut self.by_time[position]
    }

    fn position_of(&mut self, time: Option<i64>) -> usize {
        // Where each entry has a time of its own, its part is as large as the one before.
        let expected_bytes = self.by_time.last().map_or(self.expected_bytes, |(_, last)| last.len());
        let entry = self.by_time.entry(time);
        let position = entry.index();
        entry.or_insert_with(|| PartsBuilder::new(self.limit, Vec::new()).with_capacity(expected_bytes));
        position
    }

    /// Returns the parts, the earliest first.
    pub fn finish(mut self) -> Parts {
        self.by_time.sort_unstable_keys();
        let mut all = Parts::default();
        for (time, builder) in self.by_time {
            let Parts { parts, left_out, .. } = builder.finish();
            all.parts.extend(parts);
            all.times.resize(all.parts.len(), time);
            all.left_out += left_out;
        }
        all
    }
}
