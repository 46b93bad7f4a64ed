//! Reads as much of YANG's syntax as is needed before libyang sees a file: what it is, what it needs, what to mend.

use std::ops::Range;

/// libyang recurses on the stack for each level, and real modules stay below 40.
const MAX_NESTING: usize = 100;

#[derive(Debug)]
pub(super) struct Statement<'a> {
    pub keyword: &'a str,
    /// As written, with its quotes and any `+`.
    pub argument: Range<usize>,
    /// From the keyword to the `;` or the closing `}`.
    pub span: Range<usize>,
    /// 0 for the module itself.
    pub depth: usize,
}

/// A text with its top-level statements, its patterns and feature tests, and the statements that have a backslash; all in order.
pub(super) struct Outline<'a> {
    pub text: &'a str,
    pub statements: Vec<Statement<'a>>,
}

impl<'a> Outline<'a> {
    /// Leaves bad syntax for libyang to name.
    pub fn new(text: &'a str) -> Result<Self, String> {
        let (mut statements, mut open, mut current) = (Vec::<Statement<'_>>::new(), Vec::new(), None);
        for (span, token) in tokens(text, 0..text.len()) {
            match (token, &mut current) {
                ("{", _) if open.len() == MAX_NESTING => {
                    return Err(format!("statements nest deeper than the limit of {MAX_NESTING} levels"));
                }
                ("{" | ";", _) => {
                    let is_of_note = |each: &Statement<'_>| {
                        each.depth <= 1
                            || ["pattern", "if-feature"].contains(&each.keyword)
                            || text[each.argument.clone()].contains('\\')
                    };
                    let position = current.take().filter(is_of_note).map(|statement| {
                        statements.push(Statement { span: statement.span.start..span.end, ..statement });
                        statements.len() - 1
                    });
                    open.extend((token == "{").then_some(position));
                }
                ("}", _) => {
                    open.pop().flatten().into_iter().for_each(|position| statements[position].span.end = span.end)
                }
                (_, None) => {
                    current = Some(Statement { keyword: token, argument: span.end..span.end, span, depth: open.len() })
                }
                (_, Some(Statement { argument, .. })) if argument.start == argument.end => *argument = span,
                (_, Some(Statement { argument, .. })) => argument.end = span.end,
            }
        }
        Ok(Self { text, statements })
    }

    pub fn top_level(&self) -> impl Iterator<Item = &Statement<'a>> {
        self.statements.iter().filter(|statement| statement.depth == 1)
    }

    pub fn patterns(&self) -> impl Iterator<Item = &Statement<'a>> {
        self.statements.iter().filter(|statement| statement.keyword == "pattern")
    }

    /// The `if-feature` statements that have a `not`.
    pub fn negated_features(&self) -> impl Iterator<Item = &Statement<'a>> {
        let has_not = |test: &Statement<'_>| self.value(test).split([' ', '\t', '\n', '(']).any(|word| word == "not");
        self.statements.iter().filter(move |statement| statement.keyword == "if-feature" && has_not(statement))
    }

    /// The argument with its parts joined and its escapes resolved.
    pub fn value(&self, statement: &Statement<'_>) -> String {
        let mut value = String::new();
        for (_, token) in tokens(self.text, statement.argument.clone()) {
            let inner = token.get(1..token.len() - 1).unwrap_or_default();
            match token.as_bytes() {
                [b'+'] => {}
                [b'\'', ..] => value.push_str(inner),
                [b'"', ..] => {
                    let mut characters = inner.chars();
                    while let Some(character) = characters.next() {
                        value.push(match (character == '\\').then(|| characters.next()).flatten() {
                            Some('n') => '\n',
                            Some('t') => '\t',
                            escaped => escaped.unwrap_or(character),
                        });
                    }
                }
                _ => value.push_str(token),
            }
        }
        value
    }
}

/// What a file says it is.
#[derive(Debug)]
pub(super) struct Header {
    pub name: String,
    /// For a submodule, its module.
    pub belongs_to: Option<String>,
    /// The newest revision, or empty.
    pub revision: String,
    /// Imports and includes.
    pub needs: Vec<String>,
    /// Whether it has OpenConfig's `regexp-posix`.
    pub has_posix_patterns: bool,
    pub has_negated_features: bool,
}

impl Header {
    pub fn new(outline: &Outline<'_>) -> Result<Self, String> {
        let first = outline.statements.first().filter(|first| ["module", "submodule"].contains(&first.keyword));
        let first = first.ok_or("the file does not start with \"module\" or \"submodule\"")?;
        let values = |keywords: &'static [&str]| {
            outline.top_level().filter(|each| keywords.contains(&each.keyword)).map(|each| outline.value(each))
        };
        Ok(Self {
            name: outline.value(first),
            belongs_to: (first.keyword == "submodule").then(|| values(&["belongs-to"]).next().unwrap_or_default()),
            revision: values(&["revision"]).max().unwrap_or_default(),
            needs: values(&["import", "include"]).collect(),
            has_posix_patterns: outline.top_level().any(|each| each.keyword.ends_with(":regexp-posix")),
            has_negated_features: outline.negated_features().next().is_some(),
        })
    }
}

/// The words, quoted strings and punctuation within part of a text, without its comments.
pub(super) fn tokens(text: &str, within: Range<usize>) -> impl Iterator<Item = (Range<usize>, &str)> {
    let mut rest = &text[within.clone()];
    let all = std::iter::from_fn(move || {
        let (token, after) = rest.trim_start().split_at(token_length(rest.trim_start())?);
        rest = after;
        Some((within.end - rest.len() - token.len()..within.end - rest.len(), token))
    });
    all.filter(|(_, token)| !token.starts_with("//") && !token.starts_with("/*"))
}

fn token_length(text: &str) -> Option<usize> {
    let through = |from: usize, end: &str| text[from..].find(end).map_or(text.len(), |at| from + at + end.len());
    Some(match text.as_bytes() {
        [] => return None,
        [b'/', b'/', ..] => through(2, "\n"),
        [b'/', b'*', ..] => through(2, "*/"),
        [b'{' | b'}' | b';', ..] | [b'+', b'"' | b'\'', ..] => 1,
        [b'\'', ..] => through(1, "'"),
        [b'"', rest @ ..] => {
            let mut is_escaped = false;
            let closing = rest.iter().position(|&byte| {
                let closes = byte == b'"' && !is_escaped;
                is_escaped = byte == b'\\' && !is_escaped;
                closes
            });
            closing.map_or(text.len(), |at| at + 2)
        }
        _ => text.find(|c: char| c.is_whitespace() || "{};".contains(c)).unwrap_or(text.len()),
    })
}
