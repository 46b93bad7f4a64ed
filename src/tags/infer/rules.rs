//! Reads inference rules from TOML. The head of `yang/inference-rules.toml` describes the format.

use std::path::Path;

use foldhash::HashMap;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::phrases::Phrases;
use crate::base::disk_cache::Key;
use crate::base::text::{self, quoted, suggestion};
use crate::tags::TagFileError;
use crate::tags::file::ParseError;
use crate::tags::registry::{self, Tag};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// The properties of a node that a rule can test. A module has only the first three.
pub(super) const FIELDS: [&str; 13] = [
    "name",
    "description",
    "namespace",
    "module",
    "kind",
    "type",
    "units",
    "parent",
    "parent-description",
    "ancestors",
    "subject",
    "keys",
    "grandparent",
];

/// The positions in [`FIELDS`] of those that do not depend on where a node stands.
pub(super) const OWN_FIELDS: [usize; 7] = [0, 1, 4, 5, 6, 10, 11];

/// An inference rule, which gives points to tags if all its conditions hold.
#[derive(Debug)]
pub(super) struct Rule {
    /// The reason that explanations show.
    pub why: String,
    pub conditions: Vec<Condition>,
    /// Pairs of a position in [`Rules::tags`] and the points for that tag.
    pub points: Vec<(usize, i32)>,
}

/// A test that a field has a phrase of a list, or if it is negated, that none has.
#[derive(Debug)]
pub(super) struct Condition {
    /// The fields to search, as positions in [`FIELDS`]. A match in any of them counts.
    pub fields: Vec<usize>,
    /// The id of the phrase list.
    pub list: usize,
    pub is_negated: bool,
    /// Whether all of `fields` are among [`OWN_FIELDS`].
    pub is_on_own_fields: bool,
}

/// The built-in rules, and those of an operator's files.
#[derive(Debug, Default)]
pub(crate) struct Rules {
    pub(super) for_nodes: Vec<Rule>,
    pub(super) for_modules: Vec<Rule>,
    pub(super) phrases: Phrases,
    /// The tags that any rule gives points to.
    pub(super) tags: Vec<Tag>,
    named_lists: HashMap<String, Vec<String>>,
    /// The hash of each text that the rules were read from.
    sources: Vec<Key>,
    pub warnings: Vec<String>,
}

type Item<'a> = Spanned<DeValue<'a>>;

impl Rules {
    pub fn built_in() -> Self {
        let mut rules = Self::default();
        for text in [include_str!("../../../yang/inference-rules.toml"), include_str!("../../../yang/bulk-rules.toml")]
        {
            rules.add("built-in rules", text).expect("a test reads them");
        }
        rules
    }

    /// Returns a key that is equal for equal rules.
    pub fn key(&self) -> Key {
        Key::of(&self.sources)
    }

    /// Returns the number of texts that the rules were read from.
    pub fn source_count(&self) -> usize {
        self.sources.len()
    }

    pub fn add_file(&mut self, path: &Path) -> Result<(), TagFileError> {
        let file = path.display().to_string();
        let decoded = text::read(path, MAX_FILE_BYTES)
            .map_err(|error| TagFileError { file: file.clone(), message: error.to_string() })?;
        self.warnings.extend(decoded.warning.map(|warning| format!("{file}: {warning}")));
        self.add(&file, &decoded.text)
    }

    /// Adds the rules in the TOML `text`. `name` is the file name for error messages.
    pub fn add(&mut self, name: &str, text: &str) -> Result<(), TagFileError> {
        self.sources.push(Key::of_bytes(text.as_bytes()));
        let document = DeTable::parse(text)
            .map_err(|error| ParseError::new(error.span().map_or(0, |span| span.start), error.message().to_owned()));
        document.and_then(|document| self.add_document(document.get_ref())).map_err(|error| error.in_file(name, text))
    }

    fn add_document(&mut self, document: &DeTable<'_>) -> Result<(), ParseError> {
        const SECTIONS: [&str; 3] = ["words", "node", "module"];
        if let Some(key) = document.keys().find(|key| !SECTIONS.contains(&&**key.get_ref())) {
            return Err(ParseError::new(
                key.span().start,
                format!("unknown section {}{}", quoted(key.get_ref()), suggestion(key.get_ref(), SECTIONS)),
            ));
        }
        if let Some(lists) = document.get("words") {
            // The lists are read in the order of the text, since a list may use those before it.
            let mut lists: Vec<_> = expect(lists, "a table", DeValue::as_table)?.iter().collect();
            lists.sort_by_key(|(name, _)| name.span().start);
            for (name, phrases) in lists {
                let phrases = self.expand(phrases)?;
                self.named_lists.insert(name.get_ref().to_string(), phrases);
            }
        }
        for (section, fields) in [("node", &FIELDS[..]), ("module", &FIELDS[..3])] {
            let Some(rules) = document.get(section) else { continue };
            for rule in expect(rules, &format!("[[{section}]]"), DeValue::as_array)?.iter() {
                let rule = self.rule(rule, fields)?;
                if section == "node" { &mut self.for_nodes } else { &mut self.for_modules }.push(rule);
            }
        }
        self.phrases.compact();
        Ok(())
    }

    /// Returns the phrases of a list, with each `@name` replaced by the phrases of that named list.
    fn expand(&self, list: &Item<'_>) -> Result<Vec<String>, ParseError> {
        const MAX_PHRASES: usize = 4096;
        let mut phrases = Vec::new();
        for phrase in expect(list, "phrases in quotes", DeValue::as_str)?
            .split(',')
            .map(str::trim)
            .filter(|text| !text.is_empty())
        {
            match phrase.strip_prefix('@').map(|name| (name, self.named_lists.get(name))) {
                _ if phrases.len() > MAX_PHRASES => {
                    return Err(ParseError::new(list.span().start, format!("more than {MAX_PHRASES} phrases")));
                }
                None => phrases.push(phrase.split_whitespace().collect::<Vec<_>>().join(" ")),
                Some((_, Some(named))) => phrases.extend(named.iter().cloned()),
                Some((name, None)) => {
                    let hint = suggestion(name, self.named_lists.keys().map(String::as_str));
                    return Err(ParseError::new(
                        list.span().start,
                        format!("no list of words is named {}{hint}", quoted(name)),
                    ));
                }
            }
        }
        Ok(phrases)
    }

    fn rule(&mut self, item: &Item<'_>, known_fields: &[&str]) -> Result<Rule, ParseError> {
        let mut rule = Rule { why: String::new(), conditions: Vec::new(), points: Vec::new() };
        for (key, value) in expect(item, "a table", DeValue::as_table)? {
            match &**key.get_ref() {
                "why" => rule.why = expect(value, "text in quotes", DeValue::as_str)?.into(),
                "points" => {
                    for (tag, points) in expect(value, "a table such as { metric = 2 }", DeValue::as_table)? {
                        let number = |value: &DeValue<'_>| value.as_integer()?.as_str().parse::<i16>().ok();
                        let position = self
                            .tag_position(tag.get_ref())
                            .map_err(|message| ParseError::new(tag.span().start, message))?;
                        rule.points.push((position, expect(points, "a small whole number", number)?.into()));
                    }
                }
                names => {
                    let position = |name| {
                        let unknown = || {
                            format!(
                                "unknown field {}{}",
                                quoted(name),
                                suggestion(name, known_fields.iter().copied().chain(["why", "points"]))
                            )
                        };
                        known_fields
                            .iter()
                            .position(|field| *field == name)
                            .ok_or_else(|| ParseError::new(key.span().start, unknown()))
                    };
                    let fields: Vec<_> =
                        names.trim_start_matches("not-").split("-or-").map(position).collect::<Result<_, _>>()?;
                    for list in value.get_ref().as_array().map_or(std::slice::from_ref(value), |lists| lists) {
                        let phrases = self.expand(list)?;
                        let list = self
                            .phrases
                            .add_list(phrases.iter().map(String::as_str))
                            .map_err(|message| ParseError::new(list.span().start, message))?;
                        rule.conditions.push(Condition {
                            fields: fields.clone(),
                            list,
                            is_negated: names.starts_with("not-"),
                            is_on_own_fields: fields.iter().all(|field| OWN_FIELDS.contains(field)),
                        });
                    }
                }
            }
        }
        if rule.why.is_empty() || rule.points.is_empty() {
            return Err(ParseError::new(item.span().start, "a rule needs why and points".into()));
        }
        // Positive conditions go first, since they fail more often than negated ones.
        rule.conditions.sort_by_key(|condition| condition.is_negated);
        Ok(rule)
    }

    /// Returns the position in `tags` of the tag `name`, and adds the tag if it is new. The prefix `ietf:` is optional.
    fn tag_position(&mut self, name: &str) -> Result<usize, String> {
        let tag = if name.contains(':') { name.to_owned() } else { format!("{}{name}", registry::IETF) };
        registry::check_tag(&tag)?;
        if !name.contains(':') && !registry::registered().any(|registered| registered == tag) {
            let hint = suggestion(name, registry::registered().map(|tag| &tag[registry::IETF.len()..]));
            return Err(format!("{} is no registered tag, and has no prefix such as \"user:\"{hint}", quoted(name)));
        }
        Ok(self.tags.iter().position(|known| *known == tag).unwrap_or_else(|| {
            self.tags.push(tag.into());
            self.tags.len() - 1
        }))
    }
}

/// Converts a TOML value, or fails with the message that `what` was expected.
fn expect<'a, 'i, T>(
    item: &'a Item<'i>,
    what: &str,
    convert: impl FnOnce(&'a DeValue<'i>) -> Option<T>,
) -> Result<T, ParseError> {
    convert(item.get_ref()).ok_or_else(|| ParseError::new(item.span().start, format!("expected {what}")))
}
