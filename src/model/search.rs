//! Finds the leaves of a schema by words of their paths, tags and descriptions.
//!
//! A release has up to a million nodes, but far fewer different names and descriptions. So a word is looked for once in
//! each distinct text, and the pass over the nodes only combines the results.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fixedbitset::FixedBitSet;
use foldhash::HashMap;
use memchr::memmem::Finder;

use crate::schema::{Kind, NodeId, Schema};
use crate::tags::TagIndex;
use crate::tags::registry::{BULK, METRIC, TAGPUSH, Tag};

/// A set of the words of a search, with a bit for each.
type WordSet = u16;

/// The words of a search, each spelt as [`fold`] does.
pub(crate) struct Words(Vec<String>);

/// Returns `text` in lower case and with dashes for underscores, since vendors differ in both.
fn fold(text: &str) -> String {
    text.to_lowercase().replace('_', "-")
}

impl Words {
    /// Splits what a user has typed. A path is taken as its steps, without the keys of its entries.
    pub fn new(text: &str) -> Self {
        let outside_brackets = text.split('[').enumerate().map(|(position, part)| match position {
            0 => part,
            _ => part.split_once(']').map_or("", |(_, rest)| rest),
        });
        let all =
            outside_brackets.flat_map(|part| part.split(|next: char| next.is_whitespace() || "/:*\0".contains(next)));
        // The end of a long path says more than its start.
        Self(
            Vec::from_iter(all.filter(|word| !word.is_empty()))
                .into_iter()
                .rev()
                .take(WordSet::BITS as usize)
                .map(fold)
                .collect(),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn all(&self) -> WordSet {
        WordSet::MAX.unbounded_shr(WordSet::BITS - self.0.len() as u32)
    }

    fn found_in(&self, text: &str) -> WordSet {
        let text = fold(text);
        (0..).zip(&self.0).filter(|(_, word)| text.contains(*word)).fold(0, |found, (bit, _)| found | 1 << bit)
    }

    pub fn are_all_in(&self, text: &str) -> bool {
        self.found_in(text) == self.all()
    }
}

/// Distinct texts, folded and joined, so that one scan finds a word in all of them.
#[derive(Default)]
struct Texts {
    joined: String,
    /// Where each text ends in `joined`.
    ends: Vec<usize>,
}

/// Which words a text contains, which are its first or last part between dashes, and which it is equal to.
#[derive(Clone, Copy, Default)]
struct Found {
    within: WordSet,
    part: WordSet,
    whole: WordSet,
}

impl Texts {
    fn add(&mut self, text: &str) -> u32 {
        self.joined += &fold(text);
        self.ends.push(self.joined.len());
        self.joined.push('\0');
        self.ends.len() as u32 - 1
    }

    fn find(&self, words: &Words) -> Vec<Found> {
        let mut all = vec![Found::default(); self.ends.len()];
        for (bit, word) in (0..).zip(&words.0) {
            let (finder, mut from, mut text) = (Finder::new(word), 0, 0);
            while let Some(offset) = finder.find(&self.joined.as_bytes()[from..]) {
                while self.ends[text] < from + offset {
                    text += 1;
                }
                let start = text.checked_sub(1).map_or(0, |before| self.ends[before] + 1);
                all[text].within |= 1 << bit;
                let own = &self.joined[start..self.ends[text]];
                let is_first = own.strip_prefix(word).is_some_and(|rest| rest.starts_with('-'));
                let is_last = own.strip_suffix(word).is_some_and(|rest| rest.is_empty() || rest.ends_with('-'));
                all[text].part |= WordSet::from(is_first || is_last) << bit;
                all[text].whole |= WordSet::from(self.ends[text] - start == word.len()) << bit;
                from = self.ends[text];
            }
        }
        all
    }
}

/// What a search reads of a node. It is a small part of the schema's own record, so that the pass stays in the cache.
struct IndexedNode {
    parent: u32,
    /// Positions among the names.
    name: u32,
    module: u32,
    description: u32,
    depth: u8,
    /// What the node counts for, whatever the words. It is `None` unless the node has a value.
    rank: Option<i8>,
}

pub(crate) struct SearchIndex {
    /// The names of nodes and of modules.
    names: Texts,
    descriptions: Texts,
    nodes: Vec<IndexedNode>,
}

/// The best leaves with their scores, the best first, and the number of all that match.
pub(crate) struct Hits {
    pub best: Vec<(i32, NodeId)>,
    pub count: usize,
}

impl SearchIndex {
    pub fn new(schema: &Schema) -> Self {
        let mut index =
            Self { names: Texts::default(), descriptions: Texts::default(), nodes: Vec::with_capacity(schema.len()) };
        let (mut names, mut descriptions) = (HashMap::default(), HashMap::default());
        let (name, no_description) = (index.names.add(""), index.descriptions.add(""));
        index.nodes.push(IndexedNode {
            parent: 0,
            name,
            module: name,
            description: no_description,
            depth: 0,
            rank: None,
        });
        for id in schema.node_ids() {
            let node = schema.node(id);
            let [name, module] = [&*node.name, &*schema.module_of(id).name]
                .map(|name| *names.entry(name).or_insert_with(|| index.names.add(name)));
            let has_value = matches!(node.kind, Kind::Leaf | Kind::LeafList { .. });
            let description = match has_value {
                true => *descriptions
                    .entry(node.description)
                    .or_insert_with(|| index.descriptions.add(schema.description(id))),
                false => no_description,
            };
            let (parent, depth) =
                (schema.parent(id).index() as u32, index.nodes[schema.parent(id).index()].depth.saturating_add(1));
            let rank = has_value.then_some(if node.is_config || node.is_key { 0 } else { 30 });
            index.nodes.push(IndexedNode { parent, name, module, description, depth, rank });
        }
        index
    }

    /// Finds the `visible` leaves that have all of `words`, and returns the best `limit` of them.
    pub fn find(&self, schema: &Schema, tags: &TagIndex, visible: &FixedBitSet, words: &Words, limit: usize) -> Hits {
        let (names, descriptions, all) = (self.names.find(words), self.descriptions.find(words), words.all());
        let (mut paths, mut best, mut count) = (vec![Found::default(); self.nodes.len()], BinaryHeap::new(), 0);
        let mut by_class = vec![None; tags.class_count()];
        for (id, node) in schema.node_ids().zip(&self.nodes[1..]) {
            let (above, name, module) =
                (paths[node.parent as usize], names[node.name as usize], names[node.module as usize]);
            let path = Found {
                part: 0,
                within: above.within | name.within | module.within,
                whole: above.whole | name.whole | module.whole,
            };
            paths[id.index()] = path;
            let Some(rank) = node.rank else { continue };
            let (in_tags, rank_of_tags) =
                *by_class[tags.class_position(id)].get_or_insert_with(|| judge_tags(tags.tags_of(id), words));
            if path.within | in_tags | descriptions[node.description as usize].within != all
                || !visible.contains(id.index())
            {
                continue;
            }
            count += 1;
            let places = [
                (name.whole, 20),
                (name.part, 20),
                (name.within | in_tags, 40),
                (path.whole, 10),
                (path.within | in_tags, 30),
            ];
            let of_words: i32 = places.iter().map(|(found, points)| found.count_ones() as i32 * points).sum();
            let hit = Reverse((of_words + i32::from(rank) + rank_of_tags - 2 * i32::from(node.depth), Reverse(id)));
            if best.len() < limit {
                best.push(hit);
            } else if let Some(mut worst) = best.peek_mut().filter(|worst| hit < **worst) {
                *worst = hit;
            }
        }
        Hits {
            best: best.into_sorted_vec().into_iter().map(|Reverse((score, Reverse(id)))| (score, id)).collect(),
            count,
        }
    }
}

/// Returns the words that a leaf's tags have, and what those tags add to its score: the leaves of common metrics come
/// first, and those in bulk lists last.
fn judge_tags(tags: &[Tag], words: &Words) -> (WordSet, i32) {
    let points = |tag: &Tag| match tag.as_str() {
        BULK => -40,
        METRIC => 10,
        tag if tag.starts_with(TAGPUSH) && tag.contains('.') => 60,
        _ => 0,
    };
    let found = tags.iter().fold(0, |found, tag| found | words.found_in(tag));
    (found, tags.iter().map(points).sum::<i32>().min(70))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pasted_path_is_its_steps_and_only_the_last_sixteen_words_count() {
        let words = Words::new("/oc-if:interfaces/Interface[name='et/0 1']/state/IN_octets[");
        assert_eq!(words.0, ["in-octets", "state", "interface", "interfaces", "oc-if"]);
        assert_eq!((Words::new(&"a ".repeat(40)).all(), Words::new(" / ").all()), (WordSet::MAX, 0));
    }

    #[test]
    fn a_word_is_found_within_one_text_and_never_across_two() {
        let mut texts = Texts::default();
        for text in ["", "in-octets", "Octets", "oct", "ets", "İoctets octets"] {
            texts.add(text);
        }
        let found = texts.find(&Words::new("octets"));
        let pairs = Vec::from_iter(found.iter().map(|found| (found.within, found.whole)));
        assert_eq!(pairs, [(0, 0), (1, 0), (1, 1), (0, 0), (0, 0), (1, 0)]);
    }
}
