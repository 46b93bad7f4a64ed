//! An encoding in parts that each fit a message.

use bytes::Bytes;

#[derive(Clone, Debug, Default)]
pub(crate) struct Parts {
    pub parts: Vec<Bytes>,
    /// The values that would fit no part.
    pub left_out: usize,
}

/// Fills parts with items, and never cuts an item.
pub(super) struct Cutter {
    limit: usize,
    /// What each part begins with.
    head: Vec<u8>,
    out: Vec<u8>,
    done: Parts,
}

impl Cutter {
    /// A part is cut early, so that a collector can work on one while the next travels.
    const USUAL_BYTES: usize = 512 << 10;

    pub fn new(limit: usize, head: Vec<u8>) -> Self {
        Self { limit, out: head.clone(), head, done: Parts::default() }
    }

    /// Makes room for a first part of up to this size, which then is not copied as it grows.
    pub fn expecting(mut self, bytes: usize) -> Self {
        self.out.reserve_exact(bytes);
        self
    }

    #[inline(always)]
    pub fn item(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        if !self.try_item(write) {
            self.leave_out();
        }
    }

    pub fn leave_out(&mut self) {
        self.done.left_out += 1;
    }

    /// False if it is too large.
    #[inline(always)]
    pub fn try_item(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> bool {
        let start = self.out.len();
        write(&mut self.out);
        self.out.len() <= self.limit.min(Self::USUAL_BYTES) || self.move_on(start)
    }

    /// Makes the item from `start` on the first of a new part, or else takes it back.
    #[cold]
    fn move_on(&mut self, start: usize) -> bool {
        if self.out.len() - start + self.head.len() > self.limit {
            self.out.truncate(start);
            return false;
        }
        if start > self.head.len() {
            let mut next = Vec::with_capacity(self.out.len() + self.out.len() / 64);
            next.extend_from_slice(&self.head);
            next.extend(self.out.drain(start..));
            self.cut(next);
        }
        true
    }

    fn cut(&mut self, next: Vec<u8>) {
        let mut part = std::mem::replace(&mut self.out, next);
        // Queues count what was written, so they must not hold much more.
        part.shrink_to(part.len() + part.len() / 8);
        self.done.parts.push(part.into());
    }

    pub fn finish(mut self) -> Parts {
        if self.out.len() > self.head.len() {
            self.cut(Vec::new());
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
