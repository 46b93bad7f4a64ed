//! Finds lists of phrases in names and descriptions. Each distinct word is compared with the patterns only once.

use std::rc::Rc;

use fixedbitset::FixedBitSet;
use foldhash::HashMap;
use smallvec::{SmallVec, smallvec};

/// The ids of the phrase lists that have a phrase in some text.
pub(super) type MatchedLists = FixedBitSet;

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

/// All phrase lists of the rules, indexed for searching.
#[derive(Debug, Default)]
pub(super) struct Phrases {
    list_count: usize,
    /// The id of each word pattern. A pattern is a word that may begin or end with `*`.
    pattern_ids: HashMap<String, usize>,
    /// The patterns that have a `*`, each with its id.
    wildcards: Vec<(String, usize)>,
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
                match &words(stem)[..] {
                    _ if word == ".." => parts.push(Part::Gap),
                    [only] if only == stem => parts.push(Part::Word(self.pattern(word))),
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
        *self.pattern_ids.entry(word.to_owned()).or_insert_with(|| {
            self.wildcards.extend(word.contains('*').then(|| (word.to_owned(), self.by_first_word.len())));
            self.by_first_word.push(Vec::new());
            self.by_first_word.len() - 1
        })
    }

    /// Returns the ids of the patterns that match `word`.
    fn patterns_of(&self, word: &str) -> Rc<[usize]> {
        let fits = |pattern: &str| match (pattern.starts_with('*'), pattern.ends_with('*'), pattern.trim_matches('*')) {
            (true, true, stem) => word.contains(stem),
            (true, false, stem) => word.ends_with(stem),
            (false, _, stem) => word.starts_with(stem),
        };
        let wild = self.wildcards.iter().filter(|(pattern, _)| fits(pattern)).map(|(_, id)| *id);
        wild.chain(self.pattern_ids.get(word).copied()).collect()
    }
}

/// Searches texts for phrases, and caches the results for each word and text.
pub(super) struct Search<'a> {
    phrases: &'a Phrases,
    patterns_by_word: HashMap<String, Rc<[usize]>>,
    found_by_text: HashMap<&'a str, Rc<MatchedLists>>,
}

impl<'a> Search<'a> {
    /// The number of words searched in each text. A description names its subject at its start, and the limit also
    /// bounds the work for gaps.
    const MAX_WORDS: usize = 40;

    pub fn new(phrases: &'a Phrases) -> Self {
        Self { phrases, patterns_by_word: HashMap::default(), found_by_text: HashMap::default() }
    }

    /// Returns the lists that have a phrase in `text`.
    pub fn find(&mut self, text: &'a str) -> Rc<MatchedLists> {
        if let Some(found) = self.found_by_text.get(text) {
            return found.clone();
        }
        let patterns_of =
            |word| self.patterns_by_word.entry(word).or_insert_with_key(|word| self.phrases.patterns_of(word)).clone();
        let words: Vec<_> = words(text).into_iter().take(Self::MAX_WORDS).map(patterns_of).collect();
        let mut found = MatchedLists::with_capacity(self.phrases.list_count);
        for (position, patterns) in words.iter().enumerate() {
            for phrase in patterns.iter().flat_map(|&pattern| &self.phrases.by_first_word[pattern]) {
                if (position == 0 || !phrase.is_at_start) && continues(&phrase.rest, &words[position + 1..]) {
                    for &list in &phrase.lists {
                        found.insert(list as usize);
                    }
                }
            }
        }
        self.found_by_text.entry(text).or_insert(found.into()).clone()
    }
}

/// Returns whether `words` begin with `parts`. Each word is given as the ids of the patterns that match it.
fn continues(parts: &[Part], words: &[Rc<[usize]>]) -> bool {
    let run = parts.iter().position(|part| *part == Part::Gap).unwrap_or(parts.len());
    let fits = |run: &[Part], words: &[Rc<[usize]>]| {
        run.iter().enumerate().all(|(index, part)| match (part, words.get(index)) {
            (Part::Word(pattern), Some(patterns)) => patterns.contains(pattern),
            (part, word) => *part == Part::End && word.is_none(),
        })
    };
    // The first place that fits after a gap is as good as any later one.
    let after_gap = |words: &[Rc<[usize]>], run: &[Part]| (0..=words.len()).find(|&start| fits(run, &words[start..]));
    fits(&parts[..run], words)
        && parts[run..]
            .split(|part| *part == Part::Gap)
            .try_fold(run, |done, run| Some(done + after_gap(words.get(done..).unwrap_or_default(), run)? + run.len()))
            .is_some()
}

/// Splits `text` into lowercase words. A word ends at punctuation, between letters and digits, and at a capital that
/// starts another word.
fn words(text: &str) -> Vec<String> {
    let mut words = Vec::<String>::new();
    let mut previous = ' ';
    for (at, character) in text.char_indices() {
        // "RTTMax" is two words, but "LSAs" is one.
        let ends_acronym = || text[at..].chars().skip(1).take(2).filter(|next| next.is_lowercase()).count() == 2;
        let starts_word = character.is_uppercase() && (previous.is_lowercase() || ends_acronym());
        let is_same_word = (previous.is_numeric() && character.is_numeric())
            || (previous.is_alphabetic() && character.is_alphabetic() && !starts_word);
        match words.last_mut() {
            Some(word) if is_same_word => word.push(character.to_ascii_lowercase()),
            _ if character == '%' => words.push("percent".into()),
            _ if character.is_alphanumeric() => words.push(character.to_ascii_lowercase().into()),
            _ => {}
        }
        previous = character;
    }
    words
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
        ] {
            let mut phrases = Phrases::default();
            let list = phrases.add_list([phrase].into_iter()).unwrap();
            let mut search = Search::new(&phrases);
            assert!(search.find(found).contains(list) && !search.find(not_found).contains(list), "{phrase}");
        }
    }
}
