//! Scans YANG text into statements, far enough to read a module's header and to edit it before libyang sees it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// The deepest nesting of statements. libyang recurses on the stack for each level, and real modules stay below 40.
const MAX_NESTING: usize = 100;

/// A YANG statement, located by byte ranges in the module's text.
#[derive(Debug)]
pub(super) struct Statement<'a> {
    pub keyword: &'a str,
    /// The keyword of the enclosing statement, or empty for the module itself.
    pub parent: &'a str,
    /// The argument as written, with its quotes and any `+`.
    pub argument: Range<usize>,
    /// Whether the argument has more than one token.
    pub has_parts: bool,
    /// The whole statement, from the keyword to the `;` or the closing `}`.
    pub span: Range<usize>,
    /// The nesting depth, which is 0 for the module itself.
    pub depth: usize,
}

/// A module's text, and some of its statements in the order of the text.
pub(super) struct Outline<'a> {
    pub text: &'a str,
    pub statements: Vec<Statement<'a>>,
}

/// Replaces `span` in a module's text by `text`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Edit {
    pub span: Range<usize>,
    pub text: String,
}

impl Edit {
    pub fn remove(statement: &Statement<'_>) -> Self {
        Self { span: statement.span.clone(), text: String::new() }
    }
}

/// Applies `edits`, which must be in order; one that overlaps an earlier one is skipped. The line breaks of replaced
/// text are kept, so libyang's errors still name the right line.
pub(super) fn edited(text: &str, edits: &[Edit]) -> String {
    replace_spans(text, edits.iter().map(|edit| (&edit.span, &*edit.text)), String::push_str)
}

/// Like [`edited`], where `write` makes the new text of each span.
pub(super) fn replace_spans<'s, T>(
    text: &str,
    replacements: impl Iterator<Item = (&'s Range<usize>, T)>,
    write: impl Fn(&mut String, T),
) -> String {
    let mut result = String::with_capacity(text.len() + 1);
    let mut done = 0;
    for (span, new) in replacements {
        if let Some((kept, old)) = text.get(done..span.start).zip(text.get(span.clone())) {
            result.push_str(kept);
            write(&mut result, new);
            result.extend(memchr::memchr_iter(b'\n', old.as_bytes()).map(|_| '\n'));
            done = span.end;
        }
    }
    result + &text[done..]
}

/// Appends the inside of a string in double quotes, with its escapes resolved.
pub(super) fn push_unescaped(out: &mut String, mut quoted: &str) {
    while let Some((plain, escape)) = quoted.split_once('\\') {
        let mut rest = escape.chars();
        out.push_str(plain);
        out.push(match rest.next() {
            Some('n') => '\n',
            Some('t') => '\t',
            escaped => escaped.unwrap_or('\\'),
        });
        quoted = rest.as_str();
    }
    out.push_str(quoted);
}

impl<'a> Outline<'a> {
    /// Scans `text`, and keeps its top-level statements and those that `is_wanted` accepts. It fails only on deep
    /// nesting, and leaves syntax errors for libyang to report.
    pub fn new(text: &'a str, is_wanted: impl Fn(&Statement<'a>) -> bool) -> Result<Self, String> {
        let mut statements = Vec::<Statement<'_>>::new();
        // For each open block, its keyword and the position of its statement in `statements`, if that was kept.
        let mut open = Vec::<(&str, Option<usize>)>::new();
        let mut current = None::<Statement<'_>>;
        for (span, token) in tokens(text, 0..text.len()) {
            match (token.as_bytes(), &mut current) {
                (b"{", _) if open.len() == MAX_NESTING => {
                    return Err(format!("statements nest deeper than the limit of {MAX_NESTING} levels"));
                }
                (b"{" | b";", _) => {
                    let keyword = current.as_ref().map_or("", |statement| statement.keyword);
                    let position = current.take().filter(|each| each.depth <= 1 || is_wanted(each)).map(|statement| {
                        statements.push(Statement { span: statement.span.start..span.end, ..statement });
                        statements.len() - 1
                    });
                    if token == "{" {
                        open.push((keyword, position));
                    }
                }
                (b"}", _) => {
                    if let Some((_, Some(position))) = open.pop() {
                        statements[position].span.end = span.end;
                    }
                }
                (_, None) => {
                    let (parent, depth) = (open.last().map_or("", |(keyword, _)| keyword), open.len());
                    let (argument, has_parts) = (span.end..span.end, false);
                    current = Some(Statement { keyword: token, parent, argument, has_parts, span, depth });
                }
                (_, Some(Statement { argument, .. })) if argument.start == argument.end => *argument = span,
                (_, Some(Statement { argument, has_parts, .. })) => (argument.end, *has_parts) = (span.end, true),
            }
        }
        Ok(Self { text, statements })
    }

    pub fn top_level(&self) -> impl Iterator<Item = &Statement<'a>> {
        self.statements.iter().filter(|statement| statement.depth == 1)
    }

    /// Returns the kept statements with this keyword, at any depth.
    pub fn named(&self, keyword: &'static str) -> impl Iterator<Item = &Statement<'a>> {
        self.statements.iter().filter(move |statement| statement.keyword == keyword)
    }

    /// Returns the kept statements inside `outer`, at any depth.
    pub fn within(&self, outer: &Statement<'_>) -> &[Statement<'a>] {
        let position = |offset| self.statements.partition_point(|statement| statement.span.start < offset);
        let start = position(outer.span.start + 1);
        &self.statements[start..position(outer.span.end).max(start)]
    }

    /// Returns the argument of the first kept statement with this keyword inside `outer`.
    pub fn value_within(&self, outer: &Statement<'_>, keyword: &str) -> Option<String> {
        self.within(outer).iter().find(|inner| inner.keyword == keyword).map(|inner| self.value(inner))
    }

    /// Returns the argument of `statement`, with its parts joined and its escapes resolved.
    pub fn value(&self, statement: &Statement<'_>) -> String {
        let mut value = String::new();
        for (_, token) in tokens(self.text, statement.argument.clone()) {
            let inner = token.get(1..token.len() - 1).unwrap_or_default();
            match token.as_bytes() {
                [b'+'] => {}
                [b'\'', ..] => value.push_str(inner),
                [b'"', ..] => push_unescaped(&mut value, inner),
                _ => value.push_str(token),
            }
        }
        value
    }
}

/// Returns the words, quoted strings and punctuation in a range of `text`, each with its own range. Comments are
/// skipped.
pub(super) fn tokens(text: &str, within: Range<usize>) -> impl Iterator<Item = (Range<usize>, &str)> {
    let (bytes, mut end) = (&text.as_bytes()[..within.end], within.start);
    std::iter::from_fn(move || {
        loop {
            let start = end + bytes[end..].iter().position(|byte| !byte.is_ascii_whitespace())?;
            let rest = &bytes[start..];
            end = start + token_length(rest);
            if !matches!(rest, [b'/', b'/' | b'*', ..]) {
                return Some((start..end, &text[start..end]));
            }
        }
    })
}

/// Returns the length of the token or comment that `text` starts with.
fn token_length(text: &[u8]) -> usize {
    let through = |from: usize, end: u8| memchr::memchr(end, &text[from..]).map_or(text.len(), |at| from + at + 1);
    match text {
        [b'/', b'/', ..] => through(2, b'\n'),
        [b'/', b'*', rest @ ..] => memchr::memmem::find(rest, b"*/").map_or(text.len(), |at| at + 4),
        [b'{' | b'}' | b';', ..] | [b'+', b'"' | b'\'', ..] => 1,
        [b'\'', ..] => through(1, b'\''),
        [b'"', ..] => {
            let mut end = 1;
            while let Some(at) = text.get(end..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
                end += at + 1;
                if text[end - 1] == b'"' {
                    return end;
                }
                end += 1;
            }
            text.len()
        }
        _ => {
            let ends_word = |byte: &u8| byte.is_ascii_whitespace() || matches!(byte, b'{' | b'}' | b';');
            text.iter().position(ends_word).unwrap_or(text.len())
        }
    }
}
