//! A long vector that keeps its repeated stretches once.
//!
//! Most nodes of a vendor's release are uses of the same groupings, so a table with an entry for each node mostly repeats
//! itself.

use std::hash::{BuildHasher, Hash};

use foldhash::fast::FixedState;
use serde::{Deserialize, Serialize};

/// Longer pages find fewer repeats, and shorter ones take more room themselves.
const PAGE: usize = 16;

/// Each page of items is a slice of one pool. Pages may overlap there, since a repeat seldom begins at a page's start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct DedupVec<T> {
    /// Where each page begins in `pool`.
    pages: Vec<u32>,
    pool: Vec<T>,
    len: usize,
    /// While items are added: the last place in `pool` that begins a page's worth of items, by the hash of those.
    #[serde(skip)]
    places: Vec<u32>,
}

impl<T: Copy + Default + Eq + Hash> DedupVec<T> {
    /// Starts a vector that will have about `len` items. Call [`Self::finish`] after the last.
    pub fn for_len(len: usize) -> Self {
        Self { places: vec![0; (len / 2).clamp(1, 1 << 20).next_power_of_two()], ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns the item at `index`, or the default beyond the last page.
    #[inline]
    pub fn get(&self, index: usize) -> T {
        let item = self.pages.get(index / PAGE).and_then(|&start| self.pool.get(start as usize + index % PAGE));
        item.copied().unwrap_or_default()
    }

    pub fn iter(&self) -> impl Iterator<Item = T> {
        (0..self.len).map(|index| self.get(index))
    }

    #[inline]
    pub fn push(&mut self, item: T) {
        if self.len.is_multiple_of(PAGE) {
            self.pages.push(self.pool.len() as u32);
        }
        self.pool.push(item);
        self.len += 1;
        if self.len.is_multiple_of(PAGE) && !self.places.is_empty() {
            self.share_last_page();
        }
    }

    /// Drops the last page from the pool if that has its items already, and else notes where they are.
    fn share_last_page(&mut self) {
        let (start, mask) = (self.pool.len() - PAGE, self.places.len() - 1);
        let slot = |start: usize| FixedState::default().hash_one(&self.pool[start..][..PAGE]) as usize & mask;
        let is_equal = |&place: &usize| place + PAGE <= start && self.pool[place..][..PAGE] == self.pool[start..];
        // A repeat mostly goes on where the page before it ends.
        let following = self.pages.iter().nth_back(1).map(|&before| before as usize + PAGE).filter(is_equal);
        if let Some(earlier) = following.or_else(|| Some(self.places[slot(start)] as usize).filter(is_equal)) {
            self.pool.truncate(start);
            self.pages[self.len / PAGE - 1] = earlier as u32;
        } else {
            for place in start.saturating_sub(PAGE - 1)..=start {
                self.places[slot(place)] = place as u32;
            }
        }
    }

    /// Changes an item of a finished vector. Its page is copied, since others may share it.
    pub fn set(&mut self, index: usize, item: T) {
        if self.get(index) != item {
            let start = std::mem::replace(&mut self.pages[index / PAGE], self.pool.len() as u32) as usize;
            let copy = self.pool.len();
            self.pool.reserve_exact(PAGE);
            self.pool.extend_from_within(start..copy.min(start + PAGE));
            self.pool[copy + index % PAGE] = item;
        }
    }

    /// Frees what only adding items needs.
    pub fn finish(&mut self) {
        self.places = Vec::new();
        self.pages.shrink_to_fit();
        self.pool.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_item_reads_back_and_a_repeat_at_any_offset_takes_little_room() {
        let mut rng = fastrand::Rng::with_seed(1);
        let stretch = Vec::from_iter((0..1000).map(|_| rng.u32(..)));
        let mut items = Vec::from_iter((0..100).flat_map(|count| (0..count % 7).chain(stretch.iter().copied())));
        let mut vector = DedupVec::for_len(items.len());
        for (index, &item) in items.iter().enumerate() {
            vector.push(item);
            assert_eq!([vector.get(index), vector.get(index / 2)], [item, items[index / 2]]);
        }
        vector.finish();
        for index in [5000, 5001, items.len() - 1] {
            items[index] = 7;
            vector.set(index, 7);
        }
        assert_eq!(Vec::from_iter(vector.iter()), items);
        assert!(vector.pool.len() < items.len() / 10, "{}", vector.pool.len());
    }
}
