//! Keeps the prose of modules from libyang, which would spend half of its time in copying and hashing it.
//!
//! In place of a node's description libyang gets its place in the text, from where the arena then reads it.

use std::cell::LazyCell;
use std::fmt::Write;
use std::ops::Range;

use crate::schema::syntax::{Edit, Outline, Statement, push_unescaped, replace_spans, tokens};
use crate::schema::value::is_yang_character;

/// The statements whose descriptions the arena has.
const NODES: [&str; 7] = ["container", "list", "leaf", "leaf-list", "anydata", "anyxml", "refine"];
/// The start of a stand-in for a description.
const MARK: char = '@';
/// The width of a tab in the indentation of a string (RFC 7950 section 6.1.3).
const TAB_WIDTH: usize = 8;

/// The prose of one text, in order.
#[derive(Default)]
pub(super) struct Prose(Vec<Passage>);

struct Passage {
    span: Range<usize>,
    /// Whether the span is the argument of a node's description. Otherwise it is a whole statement that nobody reads.
    describes_node: bool,
}

/// Returns whether `statement` is prose that libyang can do without. An extension decides itself what is below it.
pub(super) fn is_prose(statement: &Statement<'_>) -> bool {
    match statement.keyword {
        "description" => statement.depth > 1 && !statement.parent.contains(':'),
        "reference" | "contact" | "organization" => !statement.parent.contains(':'),
        _ => false,
    }
}

impl Prose {
    /// Finds the prose in an outline that has kept it. A statement that is not plainly a text is left for libyang to judge.
    pub fn of(outline: &Outline<'_>) -> Self {
        let is_plain = |statement: &&Statement<'_>| {
            let argument = &outline.text.as_bytes()[statement.argument.clone()];
            matches!(argument, [b'"', .., b'"'] | [b'\'', .., b'\''])
                && outline.text[..statement.span.end].ends_with(';')
                && !statement.has_parts
        };
        let passage = |statement: &Statement<'_>| {
            let describes_node = statement.keyword == "description" && NODES.contains(&statement.parent);
            Passage { span: if describes_node { &statement.argument } else { &statement.span }.clone(), describes_node }
        };
        Self(outline.statements.iter().filter(|statement| is_prose(statement)).filter(is_plain).map(passage).collect())
    }

    /// Returns `text` with `edits` applied and without the prose. `file` is the number by which [`place_of`] names it.
    pub fn left_out_of(&self, text: &str, edits: &[Edit], file: usize) -> String {
        let (mut passages, mut edits) = (self.0.iter().peekable(), edits.iter().peekable());
        let in_order = std::iter::from_fn(|| {
            let is_first = |edit: &&Edit| passages.peek().is_none_or(|passage| edit.span.start <= passage.span.start);
            match edits.next_if(is_first) {
                Some(edit) => Some((&edit.span, (&*edit.text, None))),
                None => passages.next().map(|own| (&own.span, ("", own.describes_node.then_some(own.span.start)))),
            }
        });
        replace_spans(text, in_order, |out, (new, description)| match description {
            Some(offset) => drop(write!(out, "{MARK}{file}{MARK}{offset}")),
            None => out.push_str(new),
        })
    }
}

/// Returns the file and the offset of the description for which libyang has `stand_in`.
pub(super) fn place_of(stand_in: &str) -> Option<(usize, usize)> {
    let (file, offset) = stand_in.strip_prefix(MARK)?.split_once(MARK)?;
    file.parse().ok().zip(offset.parse().ok())
}

/// Returns the quoted string that begins at `offset`, as RFC 7950 section 6.1.3 reads it.
pub(super) fn string_at(text: &str, offset: usize) -> Option<String> {
    let before = text.get(..offset)?;
    let (_, quoted) = tokens(text, offset..text.len()).next()?;
    let (inner, mut string) = (quoted.get(1..quoted.len() - 1)?, String::with_capacity(quoted.len()));
    if quoted.starts_with('"') {
        let width =
            LazyCell::new(|| 1 + before.chars().rev().take_while(|&own| own != '\n').map(width_of).sum::<usize>());
        let mut rest = inner;
        while let Some((line, next)) = rest.split_once('\n') {
            push_unescaped(&mut string, line.trim_end_matches([' ', '\t']));
            let surplus;
            (surplus, rest) = without_indentation(next, *width);
            string.push('\n');
            string.extend(std::iter::repeat_n(' ', if rest.starts_with('\n') { 0 } else { surplus }));
        }
        push_unescaped(&mut string, rest);
    } else {
        string.push_str(inner);
    }
    let is_plain = string.bytes().all(|byte| matches!(byte, b' '..=b'~' | b'\n'));
    Some(if is_plain { string } else { string.replace(|own| !is_yang_character(own), " ") })
}

fn width_of(character: char) -> usize {
    if character == '\t' { TAB_WIDTH } else { 1 }
}

/// Takes up to `width` columns of blanks off a line. Also returns the columns that a tab has had beyond those.
fn without_indentation(mut line: &str, width: usize) -> (usize, &str) {
    let mut column = 0;
    while let Some(blank @ (b' ' | b'\t')) = line.bytes().next().filter(|_| column < width) {
        (column, line) = (column + width_of(blank.into()), &line[1..]);
    }
    (column.saturating_sub(width), line)
}

#[cfg(test)]
mod tests {
    use crate::dev::testing::{folder, module, set_of};
    use crate::schema::Schema;

    #[test]
    fn a_description_reads_as_yang_says_wherever_its_node_is_used() {
        let body = "grouping g {\n  leaf a { type string; reference 'RFC'; description\n    \"One  \n     two\\t\\\"x\\\"\n\n       three\n\tfour\"; } }
            container c { description 'in ' + 'parts'; uses g; }
            container d { description \"@0@1\"; uses g { refine a { description 'Refined; yes'; } } }";
        let schema = Schema::load(&set_of(folder(&[module("m", body)]).path()), &Default::default()).unwrap();
        let found = ["/m:c/a", "/m:c", "/m:d", "/m:d/a"].map(|path| schema.description(schema.find(path).unwrap()));
        assert_eq!(found, ["One\ntwo\t\"x\"\n\n  three\n   four", "in parts", "@0@1", "Refined; yes"]);
    }
}
