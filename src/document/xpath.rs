//! Splits XPath 1.0 into tokens, and rewrites its prefixes for XML or for JSON.

use std::ops::Range;

use crate::base::limits::{Limit, Limits, MAX_QUERY_NESTING};

/// The only variable allowed. It appears in the paths of access rules (RFC 8341).
const USER: &str = "$USER";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Token<'a> {
    Name(Name<'a>),
    /// A string literal, without its quotes.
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

/// Checks the tokens of an XPath that a user has given, and that it nests no deeper than `query-nesting`.
pub(crate) fn check_tokens(text: &str, limits: &Limits) -> Result<(), String> {
    tokenize_within(text, Some(&limits.query_nesting)).map(drop)
}

/// Returns the tokens of `text`, each with its byte range.
pub(crate) fn tokenize(text: &str) -> Result<Vec<(Token<'_>, Range<usize>)>, String> {
    tokenize_within(text, None)
}

/// Tokenizes `text` and checks that its brackets match and nest no deeper than `nesting`, or than `MAX_QUERY_NESTING`
/// if that is `None`.
fn tokenize_within<'a>(text: &'a str, nesting: Option<&Limit>) -> Result<Vec<(Token<'a>, Range<usize>)>, String> {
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
            _ if rest.starts_with(USER) => (Token::Symbol(USER), USER.len()),
            _ if PAIRS.iter().any(|pair| rest.starts_with(pair)) => (Token::Symbol(&rest[..2]), 2),
            _ if "/[]()|.,@=<>+-".contains(first) => (Token::Symbol(&rest[..1]), 1),
            _ => return Err(fail(start, &format!("unexpected {first:?}"))),
        };
        match token {
            Token::Symbol("[" | "(") if open_brackets.len() >= nesting.map_or(MAX_QUERY_NESTING, Limit::get) => {
                let limit = nesting.map_or_else(|| format!("{MAX_QUERY_NESTING} levels"), Limit::to_string);
                return Err(fail(start, &format!("nested deeper than {limit}")));
            }
            Token::Symbol("[") => open_brackets.push(("]", start)),
            Token::Symbol("(") => open_brackets.push((")", start)),
            Token::Symbol(closing @ ("]" | ")"))
                if open_brackets.pop().is_none_or(|(expected, _)| expected != closing) =>
            {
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

/// Reads the name, with or without a prefix, that `text` starts with. Returns its token and its length.
fn name(text: &str) -> (Token<'_>, usize) {
    let (word, rest) = text.split_at(word_length(text));
    match rest.strip_prefix(':').map(|rest| &rest[..word_length(rest)]) {
        Some(local) if !local.is_empty() => {
            (Token::Name(Name { prefix: Some(word), local }), word.len() + 1 + local.len())
        }
        _ => (Token::Name(Name { prefix: None, local: word }), word.len()),
    }
}

/// Returns the length of the identifier or `*` that `text` starts with, or 0.
fn word_length(text: &str) -> usize {
    match text.chars().next() {
        Some('*') => 1,
        Some('a'..='z' | 'A'..='Z' | '_') => {
            text.find(|next: char| !next.is_ascii_alphanumeric() && !"_-.".contains(next)).unwrap_or(text.len())
        }
        _ => 0,
    }
}

/// Returns an XPath expression whose value is `text`. It uses `concat` if `text` has both kinds of quote.
pub(crate) fn literal(text: &str) -> String {
    match (text.contains('\''), text.contains('"')) {
        (false, _) => format!("'{text}'"),
        (true, false) => format!("\"{text}\""),
        (true, true) => format!("concat('{}')", text.replace('\'', "', \"'\", '")),
    }
}

/// Returns the XPath `text` with each `$USER` replaced by `name` as a literal.
pub(crate) fn for_user(text: &str, name: &str) -> String {
    let variables = tokenize(text).unwrap_or_default().into_iter().filter(|(token, _)| *token == Token::Symbol(USER));
    variables.rev().fold(text.to_owned(), |mut text, (_, span)| {
        text.replace_range(span, &literal(name));
        text
    })
}

/// Returns whether the value of an XPath may be a node set. It cannot be one if, outside all brackets, the XPath has an
/// operator other than `|`, a constant, or a function that returns no nodes.
pub(crate) fn may_be_node_set(text: &str) -> bool {
    let tokens: Vec<_> = tokenize(text).unwrap_or_default().into_iter().map(|(token, _)| token).collect();
    let mut depth = 0;
    let mut follows_operand = false;
    tokens.iter().enumerate().all(|(position, token)| {
        depth +=
            i32::from(matches!(token, Token::Symbol("[" | "("))) - i32::from(matches!(token, Token::Symbol("]" | ")")));
        let is_operator = std::mem::replace(
            &mut follows_operand,
            matches!(token, Token::Name(_) | Token::Symbol(")" | "]" | "." | "..")),
        );
        depth > 0
            || match *token {
                Token::Name(Name { local, .. }) if tokens.get(position + 1) == Some(&Token::Symbol("(")) => {
                    ["current", "deref", "id", "node", "text", "comment", "processing-instruction"].contains(&local)
                }
                Token::Name(_) => !is_operator,
                Token::Symbol(symbol) => !symbol.starts_with(['=', '!', '<', '>', '+', '-']),
                Token::Literal(_) | Token::Number(_) => false,
            }
    })
}

/// Returns whether `text` is a valid YANG identifier.
pub(crate) fn is_identifier(text: &str) -> bool {
    !matches!(text, "" | "*") && word_length(text) == text.len()
}

/// Which names in a path carry their module's name as a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Qualify {
    /// Only names whose module differs from their parent's, as in JSON (RFC 7951 section 6.11).
    WhereModuleChanges,
    /// All names, as in XML.
    Always,
}

/// The result of [`rewrite_prefixes`].
pub(crate) struct Rewritten<'a> {
    pub text: String,
    /// The names of the modules that `text` refers to, sorted and without duplicates.
    pub modules: Vec<&'a str>,
}

/// Rewrites an XPath in a canonical form, with module names as its prefixes.
///
/// `module_of` maps a prefix to a module name. Its second argument says whether the prefix is inside a literal. A
/// prefix that it does not know is left as it is.
pub(crate) fn rewrite_prefixes<'a>(
    text: &'a str,
    qualify: Qualify,
    module_of: &impl Fn(&'a str, bool) -> Option<&'a str>,
) -> Result<Rewritten<'a>, String> {
    let tokens: Vec<_> = tokenize(text)?.into_iter().map(|(token, _)| token).collect();
    let mut out = String::new();
    let mut modules = Vec::new();
    // For each open predicate, the module of the step that it belongs to.
    let mut enclosing = Vec::new();
    // The module that a name without a prefix inherits from the step before it.
    let mut inherited = None;
    let mut follows_operand = false;
    for (position, token) in tokens.iter().enumerate() {
        let is_call = matches!(tokens.get(position + 1), Some(Token::Symbol("(" | "::")));
        let is_operator =
            matches!(token, Token::Symbol("|" | "+" | "-")) || (follows_operand && matches!(token, Token::Name(_)));
        match *token {
            Token::Name(Name { local: word, .. }) | Token::Symbol(word) if is_operator => {
                out.extend([" ", word, " "]);
                inherited = enclosing.last().copied().flatten();
            }
            Token::Name(Name { prefix: None, local }) if is_call => out.push_str(local),
            Token::Name(Name { prefix, local }) => {
                let module = prefix
                    .map(|prefix| module_of(prefix, false).unwrap_or(prefix))
                    .or(inherited.filter(|_| local != "*"));
                let is_stated = qualify == Qualify::Always || module != inherited || local == "*";
                out.extend(module.filter(|_| is_stated).into_iter().flat_map(|module| [module, ":"]).chain([local]));
                modules.extend(module);
                inherited = module;
            }
            // The keys of node tags are paths themselves.
            Token::Literal(literal)
                if matches!(
                    tokens[..position],
                    [.., Token::Name(Name { local: "ni-id" | "object-name", .. }), Token::Symbol("=")]
                ) =>
            {
                let Rewritten { text: path, modules: named } = rewrite_prefixes(literal, qualify, module_of)
                    .unwrap_or_else(|_| Rewritten { text: literal.into(), modules: Vec::new() });
                let quote = if path.contains('\'') { "\"" } else { "'" };
                out.extend([quote, &path, quote]);
                modules.extend(named);
            }
            Token::Literal(literal) => {
                let identity =
                    literal.split_once(':').and_then(|(prefix, name)| Some((module_of(prefix, true)?, name)));
                let quote = if literal.contains('\'') { "\"" } else { "'" };
                out.extend(
                    identity
                        .map_or([quote, "", "", literal, quote], |(module, name)| [quote, module, ":", name, quote]),
                );
                modules.extend(identity.map(|(module, _)| module));
            }
            Token::Number(word) | Token::Symbol(word) => {
                out.push_str(word);
                match word {
                    "[" => enclosing.push(inherited),
                    "]" => inherited = enclosing.pop().flatten(),
                    "/" | "." => {}
                    "//" | ".." | "::" => inherited = None,
                    _ => inherited = enclosing.last().copied().flatten(),
                }
            }
        }
        follows_operand = !is_operator
            && matches!(
                token,
                Token::Name(_) | Token::Literal(_) | Token::Number(_) | Token::Symbol(")" | "]" | "." | "..")
            );
    }
    modules.sort_unstable();
    modules.dedup();
    Ok(Rewritten { text: out, modules })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_are_dropped_for_json_and_put_back_for_xml() {
        let module_of = |prefix, _| {
            [("p", "a"), ("q", "b"), ("a", "a"), ("b", "b")]
                .into_iter()
                .find(|(known, _)| *known == prefix)
                .map(|(_, module)| module)
        };
        for (given, json, xml) in [
            ("\n/p:x[ p:k = \"1\" ]/q:y/q:z ", "/a:x[k='1']/b:y/z", "/a:x[a:k='1']/b:y/b:z"),
            (
                "/p:x[q:or or not(p:t='q:i')]//p:y|/p:*",
                "/a:x[b:or or not(t='b:i')]//a:y | /a:*",
                "/a:x[b:or or not(a:t='b:i')]//a:y | /a:*",
            ),
            ("/u:x[v * 2 > 3]/*/w", "/u:x[v * 2>3]/*/w", "/u:x[u:v * 2>3]/*/w"),
        ] {
            assert_eq!(rewrite_prefixes(given, Qualify::WhereModuleChanges, &module_of).unwrap().text, json);
            assert_eq!(rewrite_prefixes(json, Qualify::Always, &module_of).unwrap().text, xml);
        }
    }
}
