//! Finds lists of phrases in names and descriptions. Each distinct word is compared with the patterns only once.

use fixedbitset::FixedBitSet;
use foldhash::HashMap;
use indexmap::IndexSet;
use smallvec::{SmallVec, smallvec};

/// Stands for the phrase lists that have a phrase in some text. Within one [`Search`], equal sets have the same.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Matches(u32);

/// The ids of the patterns that match one word.
type Patterns = SmallVec<[usize; 2]>;

/// One element of a phrase.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    /// The id of a word pattern.
    Word(usize),
    /// The `..` that stands for any number of words, including none.
    Gap,
    /// The `$` that stands for the end of the text.
    End,
}

#[derive(Debug)]
struct Phrase {
    /// The ids of the lists that have this phrase.
    lists: SmallVec<[u32; 4]>,
    /// Whether the phrase matches only at the start of a text (`^`).
    is_at_start: bool,
    /// The parts after the first word.
    rest: Box<[Part]>,
}

/// A word pattern that has a `*`.
#[derive(Debug)]
struct Wildcard {
    stem: Box<str>,
    has_open_start: bool,
    has_open_end: bool,
    id: usize,
}

/// All phrase lists of the rules, indexed for searching.
#[derive(Debug, Default)]
pub(super) struct Phrases {
    list_count: usize,
    /// The id of each word pattern. A pattern is a word that may begin or end with `*`.
    pattern_ids: HashMap<String, usize>,
    /// The patterns that have a `*`, by the first byte of their stem.
    wildcards: HashMap<u8, Vec<Wildcard>>,
    /// The phrases, by the id of their first word's pattern.
    by_first_word: Vec<Vec<Phrase>>,
}

impl Phrases {
    /// Adds a list, and returns its id.
    pub fn add_list<'a>(&mut self, phrases: impl Iterator<Item = &'a str>) -> Result<usize, String> {
        for text in phrases {
            let not_a_phrase = || format!("{} is not a phrase", crate::base::text::quoted(text));
            let mut parts = Vec::new();
            for word in
                text.trim_start_matches('^').trim_end_matches('$').split([' ', '-']).filter(|word| !word.is_empty())
            {
                let stem = word.trim_matches('*');
                match words(stem).next() {
                    _ if word == ".." => parts.push(Part::Gap),
                    Some(first) if first == stem && !stem.contains(|next: char| next.is_ascii_uppercase()) => {
                        parts.push(Part::Word(self.pattern(word)))
                    }
                    _ => return Err(format!("{}: a word has only small letters, or only digits", not_a_phrase())),
                }
            }
            parts.extend(text.ends_with('$').then_some(Part::End));
            let Some((&Part::Word(first), rest)) = parts.split_first() else { return Err(not_a_phrase()) };
            self.by_first_word[first].push(Phrase {
                lists: smallvec![self.list_count as u32],
                is_at_start: text.starts_with('^'),
                rest: rest.into(),
            });
        }
        self.list_count += 1;
        Ok(self.list_count - 1)
    }

    pub fn list_count(&self) -> usize {
        self.list_count
    }

    /// Merges equal phrases, since most are in many lists.
    pub fn compact(&mut self) {
        for phrases in &mut self.by_first_word {
            phrases.sort_unstable_by(|a, b| (a.is_at_start, &a.rest).cmp(&(b.is_at_start, &b.rest)));
            phrases.dedup_by(|later, kept| {
                let is_same = later.is_at_start == kept.is_at_start && later.rest == kept.rest;
                if is_same {
                    kept.lists.append(&mut later.lists);
                }
                is_same
            });
            phrases.shrink_to_fit();
        }
    }

    /// Returns the id of the pattern `word`, and adds the pattern if it is new.
    fn pattern(&mut self, word: &str) -> usize {
        if let Some(&id) = self.pattern_ids.get(word) {
            return id;
        }
        let (id, stem) = (self.by_first_word.len(), word.trim_matches('*'));
        if stem != word {
            let (has_open_start, has_open_end) = (word.starts_with('*'), word.ends_with('*'));
            let wildcard = Wildcard { stem: stem.into(), has_open_start, has_open_end, id };
            self.wildcards.entry(stem.bytes().next().unwrap_or_default()).or_default().push(wildcard);
        }
        self.by_first_word.push(Vec::new());
        *self.pattern_ids.entry(word.into()).or_insert(id)
    }

    /// Returns the ids of the lists that have a phrase in `words`. Each word is given as the ids of its patterns.
    fn lists_in(&self, words: &[&[usize]]) -> FixedBitSet {
        let mut found = FixedBitSet::with_capacity(self.list_count);
        for (position, patterns) in words.iter().enumerate() {
            for phrase in patterns.iter().flat_map(|&pattern| &self.by_first_word[pattern]) {
                if (position == 0 || !phrase.is_at_start) && continues(&phrase.rest, &words[position + 1..]) {
                    for &list in &phrase.lists {
                        found.insert(list as usize);
                    }
                }
            }
        }
        found
    }

    /// Returns the ids of the patterns that match `word`.
    fn patterns_of(&self, word: &str) -> Patterns {
        let word = word.to_ascii_lowercase();
        let mut ids = Patterns::from_iter(self.pattern_ids.get(&word).copied());
        for (start, _) in word.char_indices() {
            let fits = |wildcard: &&Wildcard| {
                let rest = word[start..].strip_prefix(&*wildcard.stem);
                (start == 0 || wildcard.has_open_start)
                    && rest.is_some_and(|rest| rest.is_empty() || wildcard.has_open_end)
            };
            let candidates = self.wildcards.get(&word.as_bytes()[start]).into_iter().flatten();
            ids.extend(candidates.filter(fits).map(|wildcard| wildcard.id));
        }
        ids
    }
}

/// Searches texts for phrases, and caches the results for each word and text.
pub(super) struct Search<'a> {
    phrases: &'a Phrases,
    /// The position in `patterns` of each word so far.
    words: HashMap<&'a str, usize>,
    patterns: Vec<Patterns>,
    found_by_text: HashMap<&'a str, Matches>,
    /// The ids of the lists that each [`Matches`] stands for. The first has none.
    lists: IndexSet<FixedBitSet, foldhash::fast::RandomState>,
}

impl<'a> Search<'a> {
    /// The number of words searched in each text. A description names its subject at its start, and the limit also
    /// bounds the work for gaps.
    const MAX_WORDS: usize = 40;

    pub fn new(phrases: &'a Phrases) -> Self {
        let lists = IndexSet::from_iter([FixedBitSet::with_capacity(phrases.list_count)]);
        Self { phrases, words: HashMap::default(), patterns: Vec::new(), found_by_text: HashMap::default(), lists }
    }

    /// Returns the lists that have a phrase in `text`.
    pub fn find(&mut self, text: &'a str) -> Matches {
        if text.is_empty() {
            return Matches::default();
        }
        if let Some(&found) = self.found_by_text.get(text) {
            return found;
        }
        let position_of = |word| {
            *self.words.entry(word).or_insert_with_key(|word| {
                self.patterns.push(self.phrases.patterns_of(word));
                self.patterns.len() - 1
            })
        };
        let words: SmallVec<[_; Search::MAX_WORDS]> = words(text).take(Self::MAX_WORDS).map(position_of).collect();
        let patterns = words.iter().map(|&word| &self.patterns[word][..]);
        let found = self.phrases.lists_in(&SmallVec::<[_; Search::MAX_WORDS]>::from_iter(patterns));
        let found = self.intern(found);
        self.found_by_text.insert(text, found);
        found
    }

    /// Returns the ids of the lists that `matches` stands for.
    pub fn lists(&self, matches: Matches) -> &FixedBitSet {
        &self.lists[matches.index()]
    }

    pub fn intern(&mut self, lists: FixedBitSet) -> Matches {
        Matches(self.lists.insert_full(lists).0 as u32)
    }
}

impl Matches {
    /// Returns a small number that no other matches of the search have.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Returns whether `words` begin with `parts`. Each word is given as the ids of the patterns that match it.
#[inline]
fn continues(parts: &[Part], words: &[&[usize]]) -> bool {
    // A word such as "number" begins hundreds of phrases, of which the next word rules out nearly all.
    match parts.first() {
        None => true,
        Some(Part::Word(next)) if !words.first().is_some_and(|patterns| patterns.contains(next)) => false,
        Some(_) => fits_all(parts, words),
    }
}

fn fits_all(parts: &[Part], words: &[&[usize]]) -> bool {
    let run = parts.iter().position(|part| *part == Part::Gap).unwrap_or(parts.len());
    let fits = |run: &[Part], words: &[&[usize]]| {
        run.iter().enumerate().all(|(index, part)| match (part, words.get(index)) {
            (Part::Word(pattern), Some(patterns)) => patterns.contains(pattern),
            (part, word) => *part == Part::End && word.is_none(),
        })
    };
    // The first place that fits after a gap is as good as any later one.
    let after_gap = |words: &[&[usize]], run: &[Part]| (0..=words.len()).find(|&start| fits(run, &words[start..]));
    fits(&parts[..run], words)
        && parts[run..]
            .split(|part| *part == Part::Gap)
            .try_fold(run, |done, run| Some(done + after_gap(words.get(done..).unwrap_or_default(), run)? + run.len()))
            .is_some()
}

/// Splits `text` into words. A word ends at punctuation, between letters and digits, and at a capital that starts another
/// word. The symbol of a unit is one word.
fn words(mut text: &str) -> impl Iterator<Item = &str> {
    const UNITS: [&str; 6] = ["dB", "dBm", "mW", "uW", "mV", "mA"];
    std::iter::from_fn(move || {
        text = text.trim_start_matches(|next: char| !next.is_alphanumeric() && next != '%');
        let after = |unit| text.strip_prefix(unit).filter(|rest| !rest.starts_with(char::is_alphabetic));
        if let Some((unit, rest)) = UNITS.into_iter().find_map(|unit| Some((unit, after(unit)?))) {
            text = rest;
            return Some(unit);
        }
        let mut previous = text.chars().next()?;
        let is_other_word = |&(at, character): &(usize, char)| {
            let previous = std::mem::replace(&mut previous, character);
            // "RTTMax" is two words, but "LSAs" is one.
            let ends_acronym = || text[at..].chars().skip(1).take(2).filter(|next| next.is_lowercase()).count() == 2;
            let starts_word = || character.is_uppercase() && (previous.is_lowercase() || ends_acronym());
            !((previous.is_alphabetic() && character.is_alphabetic() && !starts_word())
                || (previous.is_numeric() && character.is_numeric()))
        };
        let word;
        (word, text) = text.split_at(text.char_indices().skip(1).find(is_other_word).map_or(text.len(), |(at, _)| at));
        Some(if word == "%" { "percent" } else { word })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn phrases_match_whole_words_with_wildcards_anchors_and_gaps() {
        for (phrase, found, not_found) in [
            ("drop*", "rxDropped5min", "backdrop"),
            ("*drop*", "taildrops", "dro-p"),
            ("^num", "num-peers", "peer-num"),
            ("round trip$", "Mean round-trip.", "round trip time"),
            ("number of .. lost$", "The number of lost, yes, lost", "lost: the number of"),
            ("rtt max lsas", "RTTMaxLSAs", "RTTmaxLSAs"),
            ("5 min", "rate5min", "rate15min"),
            ("of .. db$", "in units of 0.1dB", "in units of dBm"),
            ("^ma", "mA.", "mAddr"),
        ] {
            let mut phrases = Phrases::default();
            let list = phrases.add_list([phrase].into_iter()).unwrap();
            let mut search = Search::new(&phrases);
            let matches = [found, not_found].map(|text| search.find(text));
            assert_eq!(matches.map(|matches| search.lists(matches).contains(list)), [true, false], "{phrase}");
        }
    }
}
