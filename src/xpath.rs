//! Splits XPath 1.0 into tokens.

use std::ops::Range;

/// Bounds the recursion of our parser and of libyang's.
const MAX_NESTING: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Token<'a> {
    Name(Name<'a>),
    /// Without its quotes.
    Literal(&'a str),
    Number(&'a str),
    Symbol(&'a str),
}

/// A name test, or the name of a function, an axis or an operator. `local` may be `*`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Name<'a> {
    pub prefix: Option<&'a str>,
    pub local: &'a str,
}

/// The tokens of `text`, each with where it stands.
pub(crate) fn tokenize(text: &str) -> Result<Vec<(Token<'_>, Range<usize>)>, String> {
    const PAIRS: [&str; 6] = ["//", "::", "..", "!=", "<=", ">="];
    let fail = |offset: usize, message: &str| {
        format!("{message} (column {} of the XPath)", text[..offset].chars().count() + 1)
    };
    let mut tokens = Vec::new();
    let mut open_brackets = Vec::new();
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let start = text.len() - rest.len();
        let (token, length) = match first {
            '\'' | '"' => {
                let (literal, _) =
                    rest[1..].split_once(first).ok_or_else(|| fail(start, "this quote is never closed"))?;
                (Token::Literal(literal), literal.len() + 2)
            }
            '0'..='9' => {
                let length = rest.find(|next: char| !next.is_ascii_digit() && next != '.').unwrap_or(rest.len());
                (Token::Number(&rest[..length]), length)
            }
            _ if word_length(rest) > 0 => name(rest),
            _ if PAIRS.iter().any(|pair| rest.starts_with(pair)) => (Token::Symbol(&rest[..2]), 2),
            _ if "/[]()|.,@=<>+-".contains(first) => (Token::Symbol(&rest[..1]), 1),
            _ => return Err(fail(start, &format!("unexpected {first:?}"))),
        };
        match token {
            Token::Symbol("[" | "(") if open_brackets.len() == MAX_NESTING => {
                return Err(fail(start, &format!("nested deeper than the limit of {MAX_NESTING} levels")));
            }
            Token::Symbol("[") => open_brackets.push(("]", start)),
            Token::Symbol("(") => open_brackets.push((")", start)),
            Token::Symbol(closing @ ("]" | ")")) if open_brackets.pop().is_none_or(|(due, _)| due != closing) => {
                return Err(fail(start, &format!("unexpected {first:?}")));
            }
            _ => {}
        }
        tokens.push((token, start..start + length));
        rest = rest[length..].trim_start();
    }
    match open_brackets.pop() {
        Some((_, start)) => Err(fail(start, "this bracket is never closed")),
        None if tokens.is_empty() => Err("the XPath is empty".into()),
        None => Ok(tokens),
    }
}

fn name(text: &str) -> (Token<'_>, usize) {
    let (word, rest) = text.split_at(word_length(text));
    match rest.strip_prefix(':').map(|rest| &rest[..word_length(rest)]) {
        Some(local) if !local.is_empty() => {
            (Token::Name(Name { prefix: Some(word), local }), word.len() + 1 + local.len())
        }
        _ => (Token::Name(Name { prefix: None, local: word }), word.len()),
    }
}

/// The length of the identifier or `*` that `text` starts with, or 0.
fn word_length(text: &str) -> usize {
    match text.chars().next() {
        Some('*') => 1,
        Some('a'..='z' | 'A'..='Z' | '_') => {
            text.find(|next: char| !next.is_ascii_alphanumeric() && !"_-.".contains(next)).unwrap_or(text.len())
        }
        _ => 0,
    }
}

/// Whether YANG allows this as a name.
pub(crate) fn is_identifier(text: &str) -> bool {
    !matches!(text, "" | "*") && word_length(text) == text.len()
}
