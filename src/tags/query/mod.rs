//! Tag queries: their syntax tree, the check for unknown tags, and their evaluation for each node.

mod expression;
mod labels;
mod metrics;
mod parser;

use std::collections::BTreeSet;
use std::fmt;

pub(crate) use self::expression::{Cursor, Expression};
use self::labels::LabelTerm;
use super::registry::{self, IETF, TAGPUSH, Tag};
use super::{TagIndex, tags_of_metric};
use crate::base::text::{nearest, quoted, some_of};
use crate::catalogue::Catalogue;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message} (column {column} of the query)")]
pub(crate) struct QueryError {
    pub message: String,
    pub column: usize,
}

/// A parsed query. It depends on no schema, so one serves every device.
#[derive(Clone, Debug)]
pub(crate) struct Query {
    text: String,
    root: Formula,
    patterns: Vec<TagPattern>,
    paths: Vec<PathTerm>,
    labels: Vec<LabelTerm>,
}

/// The argument of `path(...)`.
#[derive(Clone, Debug)]
pub(crate) struct PathTerm {
    pub xpath: String,
    pub column: usize,
}

/// The syntax tree of a query.
#[derive(Clone, Debug)]
enum Formula {
    /// A position in the list of patterns.
    Tag(usize),
    /// A position in the list of paths.
    Path(usize),
    /// A position in the list of labels.
    Label(usize),
    Not(Box<Formula>),
    And(Vec<Formula>),
    Or(Vec<Formula>),
}

/// A word of a query: a tag, which may have wildcards.
#[derive(Clone, Debug)]
struct TagPattern {
    symbols: Vec<Symbol>,
    /// The pattern as written, without quotes.
    word: String,
    column: usize,
}

/// One character of a pattern.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Symbol {
    Literal(char),
    /// The wildcard `?`.
    AnyOne,
    /// The wildcard `*`.
    AnyRun,
}

impl Query {
    /// The most `path(...)` terms in a query. Each is one bit of the mask that [`Expression::nodes`] takes.
    pub const MAX_PATHS: usize = 64;

    pub fn paths(&self) -> &[PathTerm] {
        &self.paths
    }

    /// Checks the words that match no registered tag, no metric and no tag in `indexes`. A word with a prefix other than `ietf:`
    /// gets a warning; any other is likely a typo, and is an error.
    pub fn check(&self, indexes: &[&TagIndex]) -> Result<Vec<String>, QueryError> {
        let built_in = Catalogue::built_in();
        let catalogue = indexes.first().map_or(&built_in, |index| &index.metric_sources().catalogue);
        let of_metrics: Vec<_> = catalogue.metrics().flat_map(|(_, metric)| tags_of_metric(metric)).collect();
        let mut known: BTreeSet<&str> = indexes.iter().flat_map(|index| index.tags_in_use()).collect();
        let is_unanswered = |pattern: &&TagPattern| {
            of_metrics.iter().any(|tag| pattern.matches(tag)) && !known.iter().any(|tag| pattern.matches(tag))
        };
        let unanswered: Vec<_> =
            self.patterns.iter().filter(is_unanswered).map(|pattern| quoted(&pattern.word)).collect();
        let mut warnings =
            Vec::from_iter((!unanswered.is_empty()).then(|| {
                format!("these modules have no source for {}; `tagpush metrics` says why", some_of(&unanswered))
            }));
        known.extend(of_metrics.iter().map(Tag::as_str));
        known.extend(registry::registered().chain([registry::BULK]).map(|tag| tag as &str));
        for pattern in self.patterns.iter().filter(|pattern| !known.iter().any(|tag| pattern.matches(tag))) {
            let word = &pattern.word;
            if word.contains(':') && !word.to_lowercase().starts_with(IETF) {
                warnings.push(format!("no node has the tag {} now", quoted(word)));
                continue;
            }
            // The words are compared without their prefixes, which would make all registered tags look alike.
            let nearest_tag = nearest(without_prefix(word), known.iter().map(|tag| without_prefix(tag)))
                .and_then(|near| known.iter().find(|tag| without_prefix(tag) == near));
            let hint = match nearest_tag {
                _ if word.contains('/') && !word.contains(':') => "a path begins with a slash".into(),
                Some(tag) if of_metrics.iter().any(|own| own == tag) => {
                    format!("did you mean \"{}\"?", without_prefix(tag))
                }
                Some(tag) => format!("did you mean \"{tag}\"?"),
                None => "`tagpush tags` lists the tags in use, and `tagpush metrics` the common metrics".into(),
            };
            return Err(QueryError {
                message: format!("unknown tag {}; {hint}", quoted(word)),
                column: pattern.column,
            });
        }
        Ok(warnings)
    }

    /// Prepares the query for evaluation against the tags of one schema.
    pub fn look_up<'a>(&'a self, index: &'a TagIndex) -> Expression<'a> {
        Expression::new(self, index)
    }

    /// Returns whether the query names `tag`, without a wildcard, as something that it wants.
    pub fn asks_for(&self, tag: &str, index: &TagIndex) -> bool {
        let is_it = |pattern: &TagPattern| {
            !pattern.has_wildcards() && pattern.matches(tag) && pattern.matches_in(tag, pattern.is_shadowed_in(index))
        };
        self.root.wanted_terms().any(|term| matches!(term, Formula::Tag(pattern) if is_it(&self.patterns[*pattern])))
    }

    /// Returns the `path(...)` terms that say what is wanted, rather than what is not.
    pub fn wanted_paths(&self) -> impl Iterator<Item = &PathTerm> {
        self.root
            .wanted_terms()
            .filter_map(|term| if let Formula::Path(path) = term { self.paths.get(*path) } else { None })
    }

    /// Returns whether any word of the query matches `tag`.
    pub fn mentions(&self, tag: &str) -> bool {
        self.patterns.iter().any(|pattern| pattern.matches(tag))
    }
}

impl Formula {
    /// Returns the words and paths that are not negated.
    fn wanted_terms(&self) -> impl Iterator<Item = &Self> {
        let mut unvisited = vec![(self, true)];
        std::iter::from_fn(move || {
            loop {
                match unvisited.pop()? {
                    (Self::Not(inner), is_wanted) => unvisited.push((inner, !is_wanted)),
                    (Self::And(parts) | Self::Or(parts), is_wanted) => {
                        unvisited.extend(parts.iter().map(|part| (part, is_wanted)))
                    }
                    (term, true) => return Some(term),
                    (_, false) => {}
                }
            }
        })
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

fn without_prefix(tag: &str) -> &str {
    tag.strip_prefix(TAGPUSH).or_else(|| Some(tag.split_once(':')?.1)).unwrap_or(tag)
}

impl TagPattern {
    /// Returns whether the pattern matches `tag`. A word without a colon also matches `ietf:` or `vendor:tagpush:` plus that
    /// word.
    fn matches(&self, tag: &str) -> bool {
        let without_prefix = tag.strip_prefix(IETF).or_else(|| tag.strip_prefix(TAGPUSH));
        self.glob_matches(tag)
            || (!self.word.contains(':') && without_prefix.is_some_and(|rest| self.glob_matches(rest)))
    }

    /// Returns whether the word is itself a tag in use, and so does not stand for one of tagpush's. A use on another
    /// device counts, or an access rule with that word would permit a metric here.
    fn is_shadowed_in(&self, index: &TagIndex) -> bool {
        !self.word.contains(':')
            && (index.bare_tags.contains(&*self.word) || index.tags_in_use().any(|tag| tag == self.word))
    }

    /// Like [`Self::matches`], given the result of [`Self::is_shadowed_in`].
    fn matches_in(&self, tag: &str, is_shadowed: bool) -> bool {
        if is_shadowed && tag.starts_with(TAGPUSH) { self.glob_matches(tag) } else { self.matches(tag) }
    }

    fn has_wildcards(&self) -> bool {
        self.symbols.iter().any(|symbol| !matches!(symbol, Symbol::Literal(_)))
    }

    fn glob_matches(&self, tag: &str) -> bool {
        let mut symbols = &self.symbols[..];
        let mut rest = tag.chars();
        // Only the latest `*` ever needs to take more, which keeps this from going exponential.
        let mut latest_run = None;
        loop {
            let before = rest.clone();
            match (symbols, rest.next()) {
                ([], None) => return true,
                ([Symbol::AnyRun, after @ ..], _) => {
                    latest_run = Some((after, before.clone()));
                    (symbols, rest) = (after, before);
                }
                ([symbol, after @ ..], Some(next)) if [Symbol::AnyOne, Symbol::Literal(next)].contains(symbol) => {
                    symbols = after
                }
                _ => {
                    let Some((after, resume)) = &mut latest_run else { return false };
                    if resume.next().is_none() {
                        return false;
                    }
                    (symbols, rest) = (after, resume.clone());
                }
            }
        }
    }
}
