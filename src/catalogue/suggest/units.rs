//! Finds the unit of a leaf in what its module says about it.

use std::sync::LazyLock;

use foldhash::HashMap;

use super::words::{LISTS, singular, split};
use crate::schema::{Node, NodeId, Schema};

/// A unit of the catalogue, and how many of it one of the leaf's units is.
#[derive(Clone, Copy)]
pub(super) struct Unit {
    pub name: &'static str,
    pub factor: f64,
}

impl Unit {
    /// Returns whether a value in this unit can be converted to the unit `wanted`.
    pub fn converts_to(self, wanted: &str) -> bool {
        self.name == wanted || (self.name, wanted) == ("W", "dBm")
    }
}

/// Returns the unit of a leaf's `units` statement.
pub(super) fn stated(leaf: &Node) -> Option<Unit> {
    units_in(leaf.definition.units(), 1).into_iter().next()
}

/// Returns a unit that converts to `wanted`: the stated one, or else one in the leaf's name, type or description.
pub(super) fn convertible(schema: &Schema, leaf: NodeId, wanted: &str) -> Option<Unit> {
    let Node { name, definition: own, .. } = schema.node(leaf);
    let texts = [(own.units(), 1), (name.as_str(), 2), (own.types(), 2), (schema.description(leaf), 2)];
    let mut found = texts.into_iter().flat_map(|(text, shortest)| units_in(text, shortest));
    found.find(|unit| unit.converts_to(wanted))
}

/// Returns the units in `text` whose spelling has at least `shortest` letters.
pub(super) fn units_in(text: &str, shortest: usize) -> Vec<Unit> {
    let (mut found, mut scale) = (Vec::new(), None);
    let text = text.replace('%', " percent ");
    for chunk in text.split_whitespace() {
        scale = fraction(chunk).or(scale);
        // Whole, since a change of case splits `dBm` and `mW`.
        let letters = chunk.trim_matches(|next: char| !next.is_ascii_alphabetic()).to_ascii_lowercase();
        let parts = if spelt(&letters).is_some() { vec![letters] } else { split(chunk) };
        let mut rest = &parts[..];
        while let [part, later @ ..] = rest {
            let joined = later.first().and_then(|next| spelt(&format!("{part}{next}")));
            rest = &later[usize::from(joined.is_some())..];
            match joined.or_else(|| spelt(part).filter(|_| part.len() >= shortest && part != "a" || text.len() == 1)) {
                Some(unit) => found.push(Unit { factor: unit.factor * scale.take().unwrap_or(1.0), ..unit }),
                None => scale = scales().find(|(_, word)| *word == singular(part)).map(|(by, _)| by).or(scale),
            }
        }
    }
    found
}

/// Returns the scale at the start of text such as `0.01dBm` or `1/100`.
fn fraction(text: &str) -> Option<f64> {
    let text = text.trim_start_matches('(');
    let digits = text.split(|next: char| !next.is_ascii_digit() && !"./".contains(next)).next()?;
    let known = [("0.1", "1/10", 0.1), ("0.01", "1/100", 0.01), ("0.001", "1/1000", 1e-3), ("0.0001", "1/10000", 1e-4)];
    known.iter().find(|(decimal, ratio, _)| digits == *decimal || digits == *ratio).map(|(.., scale)| *scale)
}

fn scales() -> impl Iterator<Item = (f64, &'static str)> {
    LISTS.scales.iter().flat_map(|(by, words)| words.split(' ').map(|word| (*by, word)))
}

/// Returns the unit that one word spells, such as `kbytes` or `milliwatt`.
fn spelt(word: &str) -> Option<Unit> {
    static UNITS: LazyLock<HashMap<String, Unit>> = LazyLock::new(|| {
        let mut all = HashMap::default();
        for (name, factor, spellings) in &LISTS.units {
            for (by, prefix) in scales().chain([(1.0, "")]) {
                let unit = Unit { name, factor: factor * by };
                // `tenths` is no number of seconds.
                let spellings = spellings.split(' ').filter(|spelling| prefix.is_empty() || spelling.len() > 1);
                all.extend(spellings.map(|spelling| (format!("{prefix}{spelling}"), unit)));
            }
        }
        all
    });
    UNITS.get(word).or_else(|| UNITS.get(singular(word))).copied()
}
