//! A sequence as a B-tree whose versions share their unchanged chunks. Finding, changing, inserting and removing an
//! item all take logarithmic time.
//!
//! The persistent vectors of other crates neither compare two versions chunk by chunk, nor cache a fact about a chunk.

use std::sync::{Arc, OnceLock};

use smallvec::SmallVec;

/// The most items or parts in a chunk. A change copies one chunk at each level, and a million items have four levels.
pub(super) const WIDTH: usize = 32;

#[derive(Clone, Debug)]
pub(super) struct Sequence<T> {
    chunk: Chunk<T>,
    /// The label that all items have, or `None` if they differ. It is worked out when first asked for.
    common_label: OnceLock<Option<u32>>,
}

#[derive(Clone, Debug)]
enum Chunk<T> {
    Items(Vec<T>),
    /// Sequences of equal height, none of them empty.
    Parts(Vec<Part<T>>),
}

#[derive(Clone, Debug)]
struct Part<T> {
    len: usize,
    sequence: Arc<Sequence<T>>,
}

impl<T> From<Chunk<T>> for Sequence<T> {
    fn from(chunk: Chunk<T>) -> Self {
        Self { chunk, common_label: OnceLock::new() }
    }
}

impl<T> From<Sequence<T>> for Part<T> {
    fn from(sequence: Sequence<T>) -> Self {
        Self { len: sequence.len(), sequence: sequence.into() }
    }
}

impl<T> From<Vec<T>> for Sequence<T> {
    fn from(items: Vec<T>) -> Self {
        fn in_parts<T, E>(all: Vec<E>, chunk: fn(Vec<E>) -> Chunk<T>) -> Vec<Part<T>> {
            let (count, mut all) = (all.len().div_ceil(WIDTH), all.into_iter());
            (0..count).map(|_| Sequence::from(chunk(all.by_ref().take(WIDTH).collect())).into()).collect()
        }
        if items.len() <= WIDTH {
            return Chunk::Items(items).into();
        }
        let mut parts = in_parts(items, Chunk::Items);
        while parts.len() > WIDTH {
            parts = in_parts(parts, Chunk::Parts);
        }
        Chunk::Parts(parts).into()
    }
}

/// Returns the index of the part that has `position`, and the position within that part. The last part takes any
/// position beyond the end.
fn locate<T>(parts: &[Part<T>], mut position: usize) -> (usize, usize) {
    let mut index = 0;
    while index + 1 < parts.len() && position >= parts[index].len {
        position -= parts[index].len;
        index += 1;
    }
    (index, position)
}

/// Returns the label that all of `labels` are, if there is one.
pub(super) fn common_label(mut labels: impl Iterator<Item = Option<u32>>) -> Option<u32> {
    labels.next()?.filter(|&first| labels.all(|label| label == Some(first)))
}

impl<T> Sequence<T> {
    pub fn len(&self) -> usize {
        match &self.chunk {
            Chunk::Items(items) => items.len(),
            Chunk::Parts(parts) => parts.iter().map(|part| part.len).sum(),
        }
    }

    fn width(&self) -> usize {
        match &self.chunk {
            Chunk::Items(items) => items.len(),
            Chunk::Parts(parts) => parts.len(),
        }
    }

    pub fn get(&self, position: usize) -> Option<&T> {
        match &self.chunk {
            Chunk::Items(items) => items.get(position),
            Chunk::Parts(parts) => {
                let (index, within) = locate(parts, position);
                parts[index].sequence.get(within)
            }
        }
    }

    fn first(&self) -> Option<&T> {
        let mut sequence = self;
        loop {
            match &sequence.chunk {
                Chunk::Items(items) => return items.first(),
                Chunk::Parts(parts) => sequence = &parts.first()?.sequence,
            }
        }
    }

    /// Returns the number of items for which `is_before` holds. Those must come before all others.
    pub fn partition_point(&self, is_before: impl Fn(&T) -> bool) -> usize {
        let (mut sequence, mut position) = (self, 0);
        loop {
            match &sequence.chunk {
                Chunk::Items(items) => return position + items.partition_point(&is_before),
                Chunk::Parts(parts) => {
                    let index = parts[1..].partition_point(|part| part.sequence.first().is_some_and(&is_before));
                    position += parts[..index].iter().map(|part| part.len).sum::<usize>();
                    sequence = &parts[index].sequence;
                }
            }
        }
    }

    /// Returns a cursor that goes through the items from `position` on.
    pub fn cursor(&self, position: usize) -> Cursor<'_, T> {
        let mut cursor = Cursor { items: &[], parts: SmallVec::new(), position };
        let (mut sequence, mut within) = (self, position);
        loop {
            match &sequence.chunk {
                Chunk::Items(items) => return Cursor { items: items.get(within..).unwrap_or_default(), ..cursor },
                Chunk::Parts(parts) => {
                    let index;
                    (index, within) = locate(parts, within);
                    cursor.parts.push(&parts[index + 1..]);
                    sequence = &parts[index].sequence;
                }
            }
        }
    }

    /// Returns the label that all items have, if they have one. Every call must pass the same `label_of`, since the
    /// result is kept for each chunk until that changes.
    pub fn common_label(&self, label_of: fn(&T) -> Option<u32>) -> Option<u32> {
        *self.common_label.get_or_init(|| match &self.chunk {
            Chunk::Items(items) => common_label(items.iter().map(label_of)),
            Chunk::Parts(parts) => common_label(parts.iter().map(|part| part.sequence.common_label(label_of))),
        })
    }

    /// Returns the items with their positions, but for those in a chunk whose common label is one to skip.
    pub fn skipping_labels(
        &self,
        label_of: fn(&T) -> Option<u32>,
        skips: impl Fn(u32) -> bool,
    ) -> impl Iterator<Item = (usize, &T)> {
        let is_skipped = move |sequence: &Self| sequence.common_label(label_of).is_some_and(&skips);
        let mut cursor = self.cursor(if is_skipped(self) { self.len() } else { 0 });
        std::iter::from_fn(move || {
            while let Some(part) = cursor.next_part() {
                if is_skipped(&part.sequence) { cursor.skip_part() } else { cursor.enter_part() }
            }
            cursor.next()
        })
    }
}

impl<T: Clone> Sequence<T> {
    fn chunk_mut(&mut self) -> &mut Chunk<T> {
        self.common_label.take();
        &mut self.chunk
    }

    /// Returns the item at `position`, which must exist, for writing.
    pub fn get_mut(&mut self, position: usize) -> &mut T {
        match self.chunk_mut() {
            Chunk::Items(items) => &mut items[position],
            Chunk::Parts(parts) => {
                let (index, within) = locate(parts, position);
                Arc::make_mut(&mut parts[index].sequence).get_mut(within)
            }
        }
    }

    pub fn insert(&mut self, position: usize, item: T) {
        if let Some(right) = self.insert_or_split(position, item) {
            let left = std::mem::replace(self, Vec::new().into());
            *self = Chunk::Parts(vec![left.into(), right.into()]).into();
        }
    }

    /// Inserts an item. If the chunk is then too wide, splits off its right half and returns that.
    fn insert_or_split(&mut self, position: usize, item: T) -> Option<Self> {
        fn right_half<E>(all: &mut Vec<E>) -> Option<Vec<E>> {
            let right = (all.len() > WIDTH).then(|| all.split_off(all.len() / 2))?;
            all.shrink_to_fit();
            Some(right)
        }
        let right = match self.chunk_mut() {
            Chunk::Items(items) => {
                items.insert(position, item);
                right_half(items).map(Chunk::Items)
            }
            Chunk::Parts(parts) => {
                let (index, within) = locate(parts, position);
                let part = &mut parts[index];
                part.len += 1;
                let right = Part::from(Arc::make_mut(&mut part.sequence).insert_or_split(within, item)?);
                part.len -= right.len;
                parts.insert(index + 1, right);
                right_half(parts).map(Chunk::Parts)
            }
        };
        right.map(Self::from)
    }

    /// Removes and returns the item at `position`, which must exist.
    pub fn remove(&mut self, position: usize) -> T {
        let item = self.remove_below(position);
        while let Chunk::Parts(parts) = &mut self.chunk
            && parts.len() <= 1
        {
            *self = parts.pop().map_or_else(|| Vec::new().into(), |only| Arc::unwrap_or_clone(only.sequence));
        }
        item
    }

    fn remove_below(&mut self, position: usize) -> T {
        let parts = match self.chunk_mut() {
            Chunk::Items(items) => return items.remove(position),
            Chunk::Parts(parts) => parts,
        };
        let (index, within) = locate(parts, position);
        parts[index].len -= 1;
        let item = Arc::make_mut(&mut parts[index].sequence).remove_below(within);
        let left = index.saturating_sub(1);
        if parts[index].len == 0 {
            parts.remove(index);
        } else if let [first, second, ..] = &parts[left..]
            && first.sequence.width() + second.sequence.width() <= WIDTH / 2
        {
            let second = parts.remove(left + 1);
            parts[left].len += second.len;
            match (Arc::make_mut(&mut parts[left].sequence).chunk_mut(), &second.sequence.chunk) {
                (Chunk::Items(own), Chunk::Items(more)) => own.extend_from_slice(more),
                (Chunk::Parts(own), Chunk::Parts(more)) => own.extend_from_slice(more),
                _ => unreachable!("the parts of a chunk have equal height"),
            }
        }
        item
    }
}

/// A place in a sequence. As an iterator it yields each further item with its position.
pub(super) struct Cursor<'a, T> {
    /// The rest of the current chunk of items.
    items: &'a [T],
    /// The parts that are still to come at each level, the lowest level last.
    parts: SmallVec<[&'a [Part<T>]; 4]>,
    pub position: usize,
}

impl<'a, T> Cursor<'a, T> {
    /// Returns the part that comes next, unless items of the current chunk are left.
    #[inline]
    fn next_part(&mut self) -> Option<&'a Part<T>> {
        if !self.items.is_empty() {
            return None;
        }
        while self.parts.last()?.is_empty() {
            self.parts.pop();
        }
        self.parts.last()?.first()
    }

    fn take_part(&mut self) -> Option<&'a Part<T>> {
        self.parts.last_mut()?.split_off_first()
    }

    fn skip_part(&mut self) {
        self.position += self.take_part().map_or(0, |part| part.len);
    }

    fn enter_part(&mut self) {
        match self.take_part().map(|part| &part.sequence.chunk) {
            Some(Chunk::Items(items)) => self.items = items,
            Some(Chunk::Parts(parts)) => self.parts.push(parts),
            None => {}
        }
    }

    #[inline]
    pub fn peek(&mut self) -> Option<&'a T> {
        while self.next_part().is_some() {
            self.enter_part();
        }
        self.items.first()
    }

    /// Moves both cursors past the chunks that come next in both, and are one in memory.
    pub fn skip_shared(&mut self, other: &mut Self) {
        while let Some((own, theirs)) = self.next_part().zip(other.next_part()) {
            if Arc::ptr_eq(&own.sequence, &theirs.sequence) {
                self.skip_part();
                other.skip_part();
            } else if own.len >= theirs.len {
                self.enter_part();
            } else {
                other.enter_part();
            }
        }
    }
}

impl<'a, T> Iterator for Cursor<'a, T> {
    type Item = (usize, &'a T);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let item = self.peek()?;
        self.items = &self.items[1..];
        self.position += 1;
        Some((self.position - 1, item))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sequence_does_what_a_vector_does_and_leaves_its_earlier_versions_alone() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut plain: Vec<u32> = (0..1500).collect();
        let mut sequence = Sequence::from(plain.clone());
        let items = |sequence: &Sequence<u32>| sequence.cursor(0).map(|(_, item)| *item).collect::<Vec<_>>();
        for inserts_in_10 in [8, 8, 5, 1, 1, 0, 0, 9] {
            let before = (plain.clone(), sequence.clone());
            for item in 0..2000 {
                let position = random.usize(..=plain.len());
                if random.u8(..10) < inserts_in_10 {
                    plain.insert(position, item);
                    sequence.insert(position, item);
                } else if position < plain.len() {
                    plain[position] += 1;
                    *sequence.get_mut(position) += 1;
                    assert_eq!(sequence.remove(position), plain.remove(position));
                }
                assert_eq!(sequence.get(position), plain.get(position));
                assert_eq!(sequence.cursor(position).next(), plain.get(position).map(|item| (position, item)));
            }
            assert_eq!((items(&sequence), sequence.len(), items(&before.1)), (plain.clone(), plain.len(), before.0));
        }
    }

    #[test]
    fn a_search_by_label_looks_only_at_the_chunks_that_have_another() {
        let mut sequence = Sequence::from(vec![1_u32; 100_000]);
        let found = |sequence: &Sequence<u32>| {
            let all: Vec<_> = sequence.skipping_labels(|&item| Some(item), |label| label == 1).collect();
            assert!(all.len() <= 2 * WIDTH);
            all.into_iter().filter(|(_, item)| **item != 1).map(|(position, _)| position).collect::<Vec<_>>()
        };
        assert_eq!(found(&sequence), [0; 0]);
        *sequence.get_mut(77_777) = 2;
        assert_eq!(found(&sequence), [77_777]);
    }
}
