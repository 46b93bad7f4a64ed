//! Parses just enough YANG to know, before libyang sees a file, its name, its dependencies and what to repair in it.

use std::ops::Range;

/// The deepest nesting of statements. libyang recurses on the stack for each level, and real modules stay below 40.
const MAX_NESTING: usize = 100;

/// A YANG statement, located by byte ranges in the module's text.
#[derive(Debug)]
pub(super) struct Statement<'a> {
    pub keyword: &'a str,
    /// The argument as written, with its quotes and any `+`.
    pub argument: Range<usize>,
    /// The whole statement, from the keyword to the `;` or the closing `}`.
    pub span: Range<usize>,
    /// The nesting depth, which is 0 for the module itself.
    pub depth: usize,
}

/// A module's text, and in order the statements that the header and the repairs need: the top-level ones, each
/// `pattern` and `if-feature`, and any whose argument has a backslash.
pub(super) struct Outline<'a> {
    pub text: &'a str,
    pub statements: Vec<Statement<'a>>,
}

impl<'a> Outline<'a> {
    /// Scans `text`. It fails only on deep nesting, and leaves syntax errors for libyang to report.
    pub fn new(text: &'a str) -> Result<Self, String> {
        let mut statements = Vec::<Statement<'_>>::new();
        // For each open block, the position of its statement in `statements`, if that was kept.
        let mut open = Vec::<Option<usize>>::new();
        let mut current = None;
        for (span, token) in tokens(text, 0..text.len()) {
            match (token, &mut current) {
                ("{", _) if open.len() == MAX_NESTING => {
                    return Err(format!("statements nest deeper than the limit of {MAX_NESTING} levels"));
                }
                ("{" | ";", _) => {
                    let is_relevant = |each: &Statement<'_>| {
                        each.depth <= 1
                            || ["pattern", "if-feature"].contains(&each.keyword)
                            || text[each.argument.clone()].contains('\\')
                    };
                    let position = current.take().filter(is_relevant).map(|statement| {
                        statements.push(Statement { span: statement.span.start..span.end, ..statement });
                        statements.len() - 1
                    });
                    open.extend((token == "{").then_some(position));
                }
                ("}", _) => {
                    if let Some(position) = open.pop().flatten() {
                        statements[position].span.end = span.end;
                    }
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

    /// Returns the `if-feature` statements that have a `not`.
    pub fn negated_features(&self) -> impl Iterator<Item = &Statement<'a>> {
        let has_not = |test: &Statement<'_>| self.value(test).split([' ', '\t', '\n', '(']).any(|word| word == "not");
        self.statements.iter().filter(move |statement| statement.keyword == "if-feature" && has_not(statement))
    }

    /// Returns the argument of `statement`, with its parts joined and its escapes resolved.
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

/// The name, revision and dependencies of a module or submodule, as its text states them.
#[derive(Debug)]
pub(super) struct Header {
    pub name: String,
    /// The module that a submodule belongs to, or `None` for a module.
    pub belongs_to: Option<String>,
    /// The newest revision, or empty.
    pub revision: String,
    /// The names of the modules that it imports and the submodules that it includes.
    pub dependencies: Vec<String>,
    /// Whether the module has OpenConfig's `regexp-posix` statement.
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
            dependencies: values(&["import", "include"]).collect(),
            has_posix_patterns: outline.top_level().any(|each| each.keyword.ends_with(":regexp-posix")),
            has_negated_features: outline.negated_features().next().is_some(),
        })
    }
}

/// Returns the words, quoted strings and punctuation in a range of `text`, each with its own range. Comments are
/// skipped.
pub(super) fn tokens(text: &str, within: Range<usize>) -> impl Iterator<Item = (Range<usize>, &str)> {
    let mut rest = &text[within.clone()];
    let all = std::iter::from_fn(move || {
        let (token, after) = rest.trim_start().split_at(token_length(rest.trim_start())?);
        rest = after;
        Some((within.end - rest.len() - token.len()..within.end - rest.len(), token))
    });
    all.filter(|(_, token)| !token.starts_with("//") && !token.starts_with("/*"))
}

/// Returns the length of the token or comment that `text` starts with, or `None` if `text` is empty.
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
