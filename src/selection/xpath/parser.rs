//! Parses the part of XPath that runs natively: paths, unions, wildcards, `//` and tests of keys.
//!
//! Anything else, whether valid or not, parses as `None` and is left to libyang.

use crate::document::xpath::{Name, Token};

/// The most steps in a path. No schema is deeper.
const MAX_STEPS: usize = 128;

pub(super) struct Step<'a> {
    /// Whether the step follows `//`.
    pub is_at_any_depth: bool,
    pub name: Name<'a>,
    pub predicates: Vec<Condition<'a>>,
}

/// A predicate, or a part of one.
pub(super) enum Condition<'a> {
    /// Compares a child, or the node itself if `child` is `None`, to a literal or a number.
    Compare {
        child: Option<Name<'a>>,
        is_equal: bool,
        constant: Token<'a>,
    },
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

    /// Parses an operand of `and`: a condition in brackets, `not(...)`, a constant or a comparison.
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
        let is_constant = |token| matches!(token, Token::Literal(_) | Token::Number(_));
        let (left, Token::Symbol(operator @ ("=" | "!=")), right) = (self.next()?, self.next()?, self.next()?) else {
            return None;
        };
        let (subject, constant) = if is_constant(left) { (right, left) } else { (left, right) };
        let child = match subject {
            Token::Name(name) => Some(name),
            Token::Symbol(".") => None,
            _ => return None,
        };
        is_constant(constant).then_some(Condition::Compare { child, is_equal: operator == "=", constant })
    }
}
