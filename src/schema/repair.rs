//! Mends what vendors' modules get wrong and libyang refuses: operators cannot fix the modules that their routers ship.
//!
//! No repair moves a line, so libyang's errors still name the right one.

use std::ffi::CString;
use std::ops::Range;

use super::libyang::Pattern;
use super::syntax::{Outline, Statement, tokens};
use crate::base::text::Place;

/// A mended text, and what to tell the operator.
pub(super) struct Mended {
    pub text: String,
    pub warning: Option<String>,
}

/// Gives none if there is nothing to mend.
pub(super) type Repair = fn(&Outline<'_>) -> Option<Mended>;

/// Keeps the backslash of an escape that YANG does not define, as in `"\d+"`.
pub(super) fn undefined_escapes(outline: &Outline<'_>) -> Option<Mended> {
    let parts = outline.statements.iter().flat_map(|statement| tokens(outline.text, statement.argument.clone()));
    let mut edits = Vec::new();
    for (span, quoted) in parts.filter(|(_, token)| token.starts_with('"')) {
        let mut bytes = quoted.bytes().zip(span);
        while let Some((_, at)) = bytes.find(|(byte, _)| *byte == b'\\') {
            if bytes.next().is_some_and(|(next, _)| !b"nt\"\\".contains(&next)) {
                edits.push((at..at, "\\".into()));
            }
        }
    }
    apply(outline, edits, Some("an escape that YANG does not define; the backslash is kept"))
}

/// Lifts the header, imports, descriptions and revisions to the top, in their formal order.
pub(super) fn statement_order(outline: &Outline<'_>) -> Option<Mended> {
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
    apply(outline, [(top..top, one_line)].into_iter().chain(gaps).collect(), None)
}

/// Takes `^` and `$` out of POSIX patterns. YANG's are anchored by themselves, and would read these as plain characters.
pub(super) fn posix_anchors(outline: &Outline<'_>) -> Option<Mended> {
    let unanchored = |statement: &Statement<'_>| {
        let (mut pattern, mut is_escaped, mut is_in_class) = (outline.value(statement), false, false);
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

/// For when nobody has said which features a device has. With all of them on, a node under `not` would never exist.
pub(super) fn negated_features(outline: &Outline<'_>) -> Option<Mended> {
    let edits = outline.negated_features().map(|statement| replacement(outline, statement.span.clone(), ""));
    apply(outline, edits.collect(), None)
}

/// No repair of a fault: makes each notification a container of state.
pub(super) fn notifications_as_data(outline: &Outline<'_>) -> Option<Mended> {
    let edits = outline.top_level().filter(|statement| statement.keyword == "notification").flat_map(|statement| {
        let Range { start, end } = statement.span;
        [
            (start..start + statement.keyword.len(), "container".into()),
            (end - 1..end - 1, "config false; presence event;".into()),
        ]
    });
    apply(outline, edits.collect(), None)
}

/// Leaves out the patterns that libyang cannot compile. Slow, since it compiles them all.
pub(super) fn unusable_patterns(outline: &Outline<'_>) -> Option<Mended> {
    let is_usable = |statement: &Statement<'_>| {
        CString::new(outline.value(statement)).is_ok_and(|text| Pattern::new(&text, false).is_usable())
    };
    let unusable = outline.patterns().filter(|statement| !is_usable(statement));
    let edits = unusable.map(|statement| replacement(outline, statement.span.clone(), ""));
    apply(outline, edits.collect(), Some("a pattern that is malformed or too large; it is ignored"))
}

type Edit = (Range<usize>, String);

fn replacement(outline: &Outline<'_>, span: Range<usize>, text: &str) -> Edit {
    let line_breaks = outline.text[span.clone()].matches('\n');
    (span, std::iter::once(text).chain(line_breaks).collect())
}

/// The edits are in order. One that lies within another is passed over.
fn apply(outline: &Outline<'_>, edits: Vec<Edit>, fault: Option<&str>) -> Option<Mended> {
    let (first, _) = edits.first()?;
    let others = if edits.len() > 1 { format!(" (and {} more)", edits.len() - 1) } else { String::new() };
    let warning = fault.map(|fault| format!("{}: {fault}{others}", Place::new(outline.text, first.start)));
    let (mut text, mut done) = (String::with_capacity(outline.text.len()), 0);
    for (span, new) in &edits {
        if let Some(kept) = outline.text.get(done..span.start) {
            text.extend([kept, new]);
            done = span.end;
        }
    }
    Some(Mended { text: text + &outline.text[done..], warning })
}
