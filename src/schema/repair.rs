//! Repairs mistakes in vendors' modules that libyang rejects. Operators cannot fix the modules that their routers ship.

use std::ffi::CString;
use std::ops::Range;

use super::libyang::Pattern;
use super::syntax::{Edit, Outline, Statement, tokens};

/// One kind of mistake, and how to repair it.
pub(super) struct Repair {
    /// Returns the edits that repair the mistake, in order.
    pub edits: fn(&Outline<'_>) -> Vec<Edit>,
    /// What the operator is told, if anything.
    pub warning: Option<&'static str>,
}

/// Returns whether some repair looks at `statement` of `text`.
pub(super) fn looks_at(text: &str, statement: &Statement<'_>) -> bool {
    matches!(statement.keyword, "pattern" | "if-feature")
        || text.as_bytes()[statement.argument.clone()].contains(&b'\\')
}

/// Keeps the backslash of an escape that YANG does not define, as in `"\d+"`.
pub(super) const UNDEFINED_ESCAPES: Repair =
    Repair { edits: undefined_escapes, warning: Some("an escape that YANG does not define; the backslash is kept") };

/// Lifts the header, imports, descriptions and revisions to the top, in their formal order.
pub(super) const STATEMENT_ORDER: Repair = Repair { edits: statement_order, warning: None };

/// Removes `^` and `$` from POSIX patterns. YANG patterns are always anchored, and treat these as plain characters.
pub(super) const POSIX_ANCHORS: Repair = Repair { edits: posix_anchors, warning: None };

/// Removes the `if-feature` statements that have a `not`. It is used when a device's features are unknown: all are then
/// enabled, so a node under `not` would never exist.
pub(super) const NEGATED_FEATURES: Repair = Repair { edits: negated_features, warning: None };

/// Removes the patterns that libyang cannot compile. It is slow, since it compiles them all.
pub(super) const UNUSABLE_PATTERNS: Repair =
    Repair { edits: unusable_patterns::<0>, warning: Some("a pattern that is malformed or too large; it is ignored") };

/// Does the same for the few long patterns, which may be too large. Finding one beforehand spares a failed compile.
pub(super) const UNUSABLE_LONG_PATTERNS: Repair = Repair { edits: unusable_patterns::<512>, ..UNUSABLE_PATTERNS };

fn undefined_escapes(outline: &Outline<'_>) -> Vec<Edit> {
    let parts = outline.statements.iter().flat_map(|statement| tokens(outline.text, statement.argument.clone()));
    let mut edits = Vec::new();
    for (span, quoted) in parts.filter(|(_, token)| token.starts_with('"') && token.contains('\\')) {
        let mut bytes = quoted.bytes().zip(span);
        while let Some((_, at)) = bytes.find(|(byte, _)| *byte == b'\\') {
            if bytes.next().is_some_and(|(next, _)| !b"nt\"\\".contains(&next)) {
                edits.push(Edit { span: at..at, text: "\\".into() });
            }
        }
    }
    edits
}

fn statement_order(outline: &Outline<'_>) -> Vec<Edit> {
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
    let Some(first) = outline.top_level().next().filter(|_| !ordered().is_sorted_by_key(rank)) else {
        return Vec::new();
    };
    let mut lifted: Vec<_> = ordered().filter(|statement| rank(statement) < BODY).collect();
    let gaps: Vec<_> = lifted.iter().copied().map(Edit::remove).collect();
    lifted.sort_by_key(|statement| rank(statement));
    let words = lifted.iter().flat_map(|statement| tokens(outline.text, statement.span.clone()));
    let one_line = words.map(|(_, token)| token.replace('\n', " ") + " ").collect();
    [Edit { span: first.span.start..first.span.start, text: one_line }].into_iter().chain(gaps).collect()
}

fn posix_anchors(outline: &Outline<'_>) -> Vec<Edit> {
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
        (pattern.len() < length).then(|| Edit { span: statement.argument.clone(), text: quoted })
    };
    outline.named("pattern").filter_map(unanchored).collect()
}

fn negated_features(outline: &Outline<'_>) -> Vec<Edit> {
    let has_not = |test: &&Statement<'_>| outline.value(test).split([' ', '\t', '\n', '(']).any(|word| word == "not");
    outline.named("if-feature").filter(has_not).map(Edit::remove).collect()
}

fn unusable_patterns<const LEAST_BYTES: usize>(outline: &Outline<'_>) -> Vec<Edit> {
    let is_usable = |statement: &Statement<'_>| {
        CString::new(outline.value(statement)).is_ok_and(|text| Pattern::new(&text, false).is_usable())
    };
    let patterns = outline.named("pattern").filter(|statement| statement.argument.len() >= LEAST_BYTES);
    patterns.filter(|statement| !is_usable(statement)).map(Edit::remove).collect()
}

/// Returns the edits that turn each top-level notification into a state container. This fixes no mistake, but lets
/// events be treated as data.
pub(super) fn notifications_as_data(outline: &Outline<'_>) -> Vec<Edit> {
    let edits = outline.top_level().filter(|statement| statement.keyword == "notification").flat_map(|statement| {
        let Range { start, end } = statement.span;
        [
            Edit { span: start..start + statement.keyword.len(), text: "container".into() },
            Edit { span: end - 1..end - 1, text: "config false; presence event;".into() },
        ]
    });
    edits.collect()
}
