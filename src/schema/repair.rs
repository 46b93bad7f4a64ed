//! Repairs mistakes in vendors' modules that libyang rejects. Operators cannot fix the modules that their routers ship.
//!
//! No repair moves a line, so libyang's errors still name the right one.

use std::ffi::CString;
use std::ops::Range;

use super::libyang::Pattern;
use super::syntax::{Outline, Statement, tokens};
use crate::base::text::Place;

/// The repaired text of a module, and a warning for the operator.
pub(super) struct Repaired {
    pub text: String,
    pub warning: Option<String>,
}

/// A function that repairs one kind of mistake. It returns `None` if there is nothing to repair.
pub(super) type Repair = fn(&Outline<'_>) -> Option<Repaired>;

/// Keeps the backslash of an escape that YANG does not define, as in `"\d+"`.
pub(super) fn undefined_escapes(outline: &Outline<'_>) -> Option<Repaired> {
    let parts = outline.statements.iter().flat_map(|statement| tokens(outline.text, statement.argument.clone()));
    let mut edits = Vec::new();
    for (span, quoted) in parts.filter(|(_, token)| token.starts_with('"')) {
        let mut bytes = quoted.bytes().zip(span);
        while let Some((_, at)) = bytes.find(|(byte, _)| *byte == b'\\') {
            if bytes.next().is_some_and(|(next, _)| !b"nt\"\\".contains(&next)) {
                edits.push(Edit { span: at..at, text: "\\".into() });
            }
        }
    }
    apply(outline, edits, Some("an escape that YANG does not define; the backslash is kept"))
}

/// Lifts the header, imports, descriptions and revisions to the top, in their formal order.
pub(super) fn statement_order(outline: &Outline<'_>) -> Option<Repaired> {
    const BODY: u8 = 4;
    let rank = |statement: &Statement<'_>| match statement.keyword {
        "yang-version" | "namespace" | "prefix" | "belongs-to" => 0,
        "import" | "include" => 1,
        "organization" | "contact" | "description" | "reference" => 2,
        "revision" => 3,
        _ => BODY,
    };
    // An extension may stand anywhere.
    let ordered = || outline.top_level().filter(|statement| !statement.keyword.contains(':'));
    if ordered().is_sorted_by_key(rank) {
        return None;
    }
    let mut lifted: Vec<_> = ordered().filter(|statement| rank(statement) < BODY).collect();
    let gaps: Vec<_> = lifted.iter().map(|statement| replacement(outline, statement.span.clone(), "")).collect();
    lifted.sort_by_key(|statement| rank(statement));
    let words = lifted.iter().flat_map(|statement| tokens(outline.text, statement.span.clone()));
    let one_line = words.map(|(_, token)| token.replace('\n', " ") + " ").collect();
    let top = outline.top_level().next()?.span.start;
    apply(outline, [Edit { span: top..top, text: one_line }].into_iter().chain(gaps).collect(), None)
}

/// Removes `^` and `$` from POSIX patterns. YANG patterns are always anchored, and treat these as plain characters.
pub(super) fn posix_anchors(outline: &Outline<'_>) -> Option<Repaired> {
    let unanchored = |statement: &Statement<'_>| {
        let mut pattern = outline.value(statement);
        let mut is_escaped = false;
        let mut is_in_class = false;
        let length = pattern.len();
        pattern.retain(|character| {
            let is_plain = std::mem::replace(&mut is_escaped, false);
            match character {
                _ if is_plain => {}
                '\\' => is_escaped = true,
                '[' | ']' => is_in_class = character == '[',
                '^' | '$' => return is_in_class,
                _ => {}
            }
            true
        });
        let quoted = format!("\"{}\"", pattern.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"));
        (pattern.len() < length).then(|| replacement(outline, statement.argument.clone(), &quoted))
    };
    apply(outline, outline.patterns().filter_map(unanchored).collect(), None)
}

/// Removes the `if-feature` statements that have a `not`. It is used when a device's features are unknown: all are then
/// enabled, so a node under `not` would never exist.
pub(super) fn negated_features(outline: &Outline<'_>) -> Option<Repaired> {
    let edits = outline.negated_features().map(|statement| replacement(outline, statement.span.clone(), ""));
    apply(outline, edits.collect(), None)
}

/// Turns each top-level notification into a state container. This fixes no mistake, but lets events be treated as data.
pub(super) fn notifications_as_data(outline: &Outline<'_>) -> Option<Repaired> {
    let edits = outline.top_level().filter(|statement| statement.keyword == "notification").flat_map(|statement| {
        let Range { start, end } = statement.span;
        [
            Edit { span: start..start + statement.keyword.len(), text: "container".into() },
            Edit { span: end - 1..end - 1, text: "config false; presence event;".into() },
        ]
    });
    apply(outline, edits.collect(), None)
}

/// Removes the patterns that libyang cannot compile. It is slow, since it compiles them all.
pub(super) fn unusable_patterns(outline: &Outline<'_>) -> Option<Repaired> {
    let is_usable = |statement: &Statement<'_>| {
        CString::new(outline.value(statement)).is_ok_and(|text| Pattern::new(&text, false).is_usable())
    };
    let unusable = outline.patterns().filter(|statement| !is_usable(statement));
    let edits = unusable.map(|statement| replacement(outline, statement.span.clone(), ""));
    apply(outline, edits.collect(), Some("a pattern that is malformed or too large; it is ignored"))
}

/// Replaces `span` in a module's text by `text`.
struct Edit {
    span: Range<usize>,
    text: String,
}

/// Returns an edit that replaces `span` by `text`. It keeps the line breaks of `span`, so that no line moves.
fn replacement(outline: &Outline<'_>, span: Range<usize>, text: &str) -> Edit {
    let line_breaks = outline.text[span.clone()].matches('\n');
    Edit { span, text: std::iter::once(text).chain(line_breaks).collect() }
}

/// Applies `edits`, which must be in order; one that lies within another is skipped. Returns `None` if there are none.
/// With a `problem`, the result has a warning that points to the first edit.
fn apply(outline: &Outline<'_>, edits: Vec<Edit>, problem: Option<&str>) -> Option<Repaired> {
    let first = &edits.first()?.span;
    let others = if edits.len() > 1 { format!(" (and {} more)", edits.len() - 1) } else { String::new() };
    let warning = problem.map(|problem| format!("{}: {problem}{others}", Place::new(outline.text, first.start)));
    let mut text = String::with_capacity(outline.text.len());
    let mut done = 0;
    for Edit { span, text: new } in &edits {
        if let Some(kept) = outline.text.get(done..span.start) {
            text.extend([kept, new]);
            done = span.end;
        }
    }
    Some(Repaired { text: text + &outline.text[done..], warning })
}
