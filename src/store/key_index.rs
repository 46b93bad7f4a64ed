//! Finds the entries of a long user-ordered list by their keys.
//!
//! An insert would change the positions of all later entries, so each entry has a rank instead: a number that rises
//! along the list, with gaps for new entries.

use std::sync::Arc;

use super::row::Row;
use super::sequence::Sequence;
use crate::schema::Value;

/// The widest gap between ranks. It leaves room at the end, where most entries are added.
const WIDEST_GAP: u64 = 1 << 32;

#[derive(Clone, Debug)]
struct Ranked {
    keys: Arc<[Value]>,
    rank: u64,
}

#[derive(Clone, Debug)]
pub(super) struct KeyIndex {
    in_order: Sequence<Ranked>,
    by_keys: Sequence<Ranked>,
}

impl KeyIndex {
    pub fn new(rows: &Sequence<Row>, key_count: usize) -> Self {
        let ranked = |(position, row): (usize, &Row)| Ranked {
            keys: row.keys(key_count).cloned().collect(),
            rank: (position as u64 + 1) * WIDEST_GAP,
        };
        let in_order: Vec<_> = rows.cursor(0).map(ranked).collect();
        let mut by_keys = in_order.clone();
        by_keys.sort_unstable_by(|a, b| a.keys.cmp(&b.keys));
        Self { in_order: in_order.into(), by_keys: by_keys.into() }
    }

    fn place_by_keys<'v>(&self, keys: impl Iterator<Item = &'v Value> + Clone) -> usize {
        self.by_keys.partition_point(|other| other.keys.iter().lt(keys.clone()))
    }

    pub fn position_of<'v>(&self, keys: impl Iterator<Item = &'v Value> + Clone) -> Option<usize> {
        let found = self.by_keys.get(self.place_by_keys(keys.clone())).filter(|found| found.keys.iter().eq(keys))?;
        Some(self.in_order.partition_point(|other| other.rank < found.rank))
    }

    pub fn insert(&mut self, position: usize, keys: Arc<[Value]>) {
        let new = Ranked { keys, rank: 0 };
        self.by_keys.insert(self.place_by_keys(new.keys.iter()), new.clone());
        self.in_order.insert(position, new);
        self.spread_ranks_around(position);
    }

    pub fn remove(&mut self, position: usize) {
        let gone = self.in_order.remove(position);
        self.by_keys.remove(self.place_by_keys(gone.keys.iter()));
    }

    /// Ranks the entry at `position`. Without a gap there, it ranks anew as many neighbours as leave wide gaps.
    fn spread_ranks_around(&mut self, position: usize) {
        let (len, mut reach) = (self.in_order.len(), 0);
        let rank_at = |position: Option<usize>| Some(self.in_order.get(position?)?.rank);
        let (window, low, gap) = loop {
            let window = position.saturating_sub(reach)..len.min(position + reach + 1);
            let low = rank_at(window.start.checked_sub(1)).unwrap_or(0);
            let gap = (rank_at(Some(window.end)).unwrap_or(u64::MAX) - low) / (window.len() as u64 + 1);
            if gap >= window.len() as u64 || window.len() == len {
                break (window, low, gap.min(WIDEST_GAP));
            }
            reach = reach * 2 + 1;
        };
        for (position, step) in window.zip(1..) {
            let entry = self.in_order.get_mut(position);
            entry.rank = low + gap * step;
            let entry = entry.clone();
            self.by_keys.get_mut(self.place_by_keys(entry.keys.iter())).rank = entry.rank;
        }
    }
}
