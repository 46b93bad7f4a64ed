//! Parses the part of XPath that runs natively: paths, unions, wildcards, `//`, and predicates made of comparisons,
//! `and`, `or`, `not`, `contains` and `starts-with`.
//!
//! Anything else, whether valid or not, parses as `None` and is left to libyang.

use crate::document::xpath::{Name, Token};
use crate::selection::predicate::Comparison;

/// The most steps in a path. No schema is deeper.
const MAX_STEPS: usize = 128;

pub(super) struct Step<'a> {
    /// Whether the step follows `//`.
    pub is_at_any_depth: bool,
    pub name: Name<'a>,
    pub predicates: Vec<Condition<'a>>,
}

/// A path within a predicate: some steps up, and then some down. Without any, it is `.`.
pub(super) struct RelativePath<'a> {
    pub ups: usize,
    pub names: Vec<Name<'a>>,
}

/// One side of a comparison.
pub(super) enum Term<'a> {
    Path(RelativePath<'a>),
    Literal(&'a str),
    Number { digits: &'a str, is_negative: bool },
}

/// A predicate, or a part of one.
pub(super) enum Condition<'a> {
    Compare(RelativePath<'a>, Comparison, Term<'a>),
    Exists(RelativePath<'a>),
    Contains(RelativePath<'a>, &'a str),
    StartsWith(RelativePath<'a>, &'a str),
    Constant(bool),
    Not(Box<Self>),
    And(Vec<Self>),
    Or(Vec<Self>),
}

/// Parses a union into its paths. The root is a path without steps.
pub(super) fn parse<'a>(tokens: &[Token<'a>]) -> Option<Vec<Vec<Step<'a>>>> {
    let mut parser = Parser { tokens };
    let paths = parser.separated(Token::Symbol("|"), Parser::path)?;
    parser.tokens.is_empty().then_some(paths)
}

const fn word(local: &str) -> Token<'_> {
    Token::Name(Name { prefix: None, local })
}

struct Parser<'t, 'a> {
    tokens: &'t [Token<'a>],
}

impl<'a> Parser<'_, 'a> {
    fn next(&mut self) -> Option<Token<'a>> {
        self.tokens.split_off_first().copied()
    }

    /// Consumes the tokens `expected` if they come next, and returns whether they did.
    fn take(&mut self, expected: &[Token<'a>]) -> bool {
        self.tokens.strip_prefix(expected).map(|rest| self.tokens = rest).is_some()
    }

    fn take_symbol(&mut self, symbol: &'a str) -> bool {
        self.take(&[Token::Symbol(symbol)])
    }

    /// Parses one or more `part`s with `separator` between them.
    fn separated<T>(&mut self, separator: Token<'a>, part: fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut parts = vec![part(self)?];
        while self.take(&[separator]) {
            parts.push(part(self)?);
        }
        Some(parts)
    }

    fn path(&mut self) -> Option<Vec<Step<'a>>> {
        let mut steps = Vec::new();
        // The context node is the root, so a relative path starts there too.
        if matches!(self.tokens, [Token::Symbol("/" | ".")] | [Token::Symbol("/" | "."), Token::Symbol("|"), ..]) {
            self.next();
            return Some(steps);
        }
        loop {
            // A final `/text()` is ignored, since a value is sent with its leaf.
            let text = [Token::Symbol("/"), word("text"), Token::Symbol("("), Token::Symbol(")")];
            if !steps.is_empty() && self.take(&text) {
                return Some(steps);
            }
            let is_at_any_depth = self.take_symbol("//");
            if !is_at_any_depth && !self.take_symbol("/") && !steps.is_empty() {
                return Some(steps);
            }
            let Token::Name(name) = self.next().filter(|_| steps.len() < MAX_STEPS)? else { return None };
            let mut predicates = Vec::new();
            while self.take_symbol("[") {
                predicates.push(self.condition_up_to("]")?);
            }
            steps.push(Step { is_at_any_depth, name, predicates });
        }
    }

    fn condition_up_to(&mut self, closing: &'a str) -> Option<Condition<'a>> {
        let all_of = |parser: &mut Self| parser.separated(word("and"), Self::factor).map(Condition::And);
        let any_of = self.separated(word("or"), all_of)?;
        self.take_symbol(closing).then_some(Condition::Or(any_of))
    }

    /// Parses an operand of `and`: a condition in brackets, `not(...)`, a function, a comparison or a path.
    fn factor(&mut self) -> Option<Condition<'a>> {
        if self.take_symbol("(") {
            return self.condition_up_to(")");
        }
        if self.take(&[word("not"), Token::Symbol("(")]) {
            return Some(Condition::Not(Box::new(self.condition_up_to(")")?)));
        }
        for (function, truth) in [("true", true), ("false", false)] {
            if self.take(&[word(function), Token::Symbol("("), Token::Symbol(")")]) {
                return Some(Condition::Constant(truth));
            }
        }
        if self.take(&[word("contains"), Token::Symbol("(")]) {
            return self.path_and_literal().map(|(path, part)| Condition::Contains(path, part));
        }
        if self.take(&[word("starts-with"), Token::Symbol("(")]) {
            return self.path_and_literal().map(|(path, start)| Condition::StartsWith(path, start));
        }
        match (self.term()?, self.comparison()) {
            (Term::Path(path), None) => Some(Condition::Exists(path)),
            (Term::Path(path), Some(comparison)) => Some(Condition::Compare(path, comparison, self.term()?)),
            (constant, comparison) => match self.term()? {
                Term::Path(path) => Some(Condition::Compare(path, comparison?.reversed(), constant)),
                _ => None,
            },
        }
    }

    /// Parses the arguments of a function, and its closing bracket.
    fn path_and_literal(&mut self) -> Option<(RelativePath<'a>, &'a str)> {
        match (self.term()?, self.next()?, self.next()?, self.next()?) {
            (Term::Path(path), Token::Symbol(","), Token::Literal(text), Token::Symbol(")")) => Some((path, text)),
            _ => None,
        }
    }

    fn comparison(&mut self) -> Option<Comparison> {
        let all = [
            ("=", Comparison::Equal),
            ("!=", Comparison::NotEqual),
            ("<", Comparison::Less),
            ("<=", Comparison::LessOrEqual),
            (">", Comparison::Greater),
            (">=", Comparison::GreaterOrEqual),
        ];
        all.into_iter().find(|(symbol, _)| self.take_symbol(symbol)).map(|(_, comparison)| comparison)
    }

    fn term(&mut self) -> Option<Term<'a>> {
        let is_negative = self.take_symbol("-");
        let mut path = RelativePath { ups: 0, names: Vec::new() };
        for step in 0..MAX_STEPS {
            match self.next()? {
                Token::Number(digits) if step == 0 => return Some(Term::Number { digits, is_negative }),
                _ if is_negative => return None,
                Token::Literal(text) if step == 0 => return Some(Term::Literal(text)),
                Token::Symbol(".") => {}
                Token::Symbol("..") if path.names.is_empty() => path.ups += 1,
                Token::Name(name) => path.names.push(name),
                _ => return None,
            }
            if !self.take_symbol("/") {
                return Some(Term::Path(path));
            }
        }
        None
    }
}
