//! The value of a leaf, exact and in canonical form.

use std::fmt;

use arcstr::ArcStr;

use crate::document::xpath::{Qualify, rewrite_prefixes};

/// The value of a leaf. It takes sixteen bytes, and can be printed in any encoding without knowing the leaf's type.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Value {
    /// A value of any integer type of up to 32 bits, which JSON writes as a number.
    Integer(i64),
    Int64(i64),
    Uint64(u64),
    /// A decimal64, whose value is `digits` divided by ten to the power of `scale`.
    Decimal {
        digits: i64,
        scale: u8,
    },
    Boolean(bool),
    Empty,
    /// A string, an enumeration, bits, or binary in base64.
    Text(ArcStr),
    /// An identity, as `module:name`.
    Identity(ArcStr),
    /// An instance-identifier or an XPath, as RFC 7951 writes it.
    Path(ArcStr),
}

impl Value {
    /// Returns the `f64` nearest to a decimal, or `None` for any other kind of value.
    pub fn to_float(&self) -> Option<f64> {
        match *self {
            // Both operands are exact, so the quotient is rounded only once.
            Self::Decimal { digits, scale } if digits.unsigned_abs() < 1 << 53 => {
                Some(digits as f64 / 10_u64.pow(scale.into()) as f64)
            }
            Self::Decimal { .. } => self.to_string().parse().ok(),
            _ => None,
        }
    }

    /// Makes a value from text that did not come from YANG data, replacing the characters that YANG forbids.
    pub fn repaired_text(text: &str) -> Self {
        Self::Text(text.replace(|character| !is_yang_character(character), "\u{FFFD}").into())
    }
}

/// Returns whether a YANG string may hold `character` (RFC 7950 section 9.4). XML cannot carry the others.
pub(super) fn is_yang_character(character: char) -> bool {
    let code = u32::from(character);
    matches!(character, '\t' | '\n' | '\r' | ' '..) && code & 0xFFFE != 0xFFFE && !(0xFDD0..=0xFDEF).contains(&code)
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Integer(number) | Self::Int64(number) => write!(f, "{number}"),
            Self::Uint64(number) => write!(f, "{number}"),
            &Self::Decimal { digits, scale } => {
                let unit = 10_u64.pow(scale.into());
                let (mut fraction, mut width) = (digits.unsigned_abs() % unit, usize::from(scale));
                while width > 1 && fraction.is_multiple_of(10) {
                    (fraction, width) = (fraction / 10, width - 1);
                }
                write!(f, "{}{}.{fraction:0width$}", if digits < 0 { "-" } else { "" }, digits.unsigned_abs() / unit)
            }
            Self::Boolean(truth) => write!(f, "{truth}"),
            Self::Empty => Ok(()),
            Self::Text(text) | Self::Identity(text) | Self::Path(text) => f.write_str(text),
        }
    }
}

/// A node name within an instance-identifier.
pub(super) struct PathName<'a> {
    pub prefix: Option<&'a str>,
    pub name: &'a str,
    pub is_in_predicate: bool,
}

/// Copies an instance-identifier, letting `write` replace each node name.
pub(super) fn rewrite_path<'a, E>(
    mut path: &'a str,
    mut write: impl FnMut(&mut String, PathName<'a>) -> Result<(), E>,
) -> Result<String, E> {
    let mut rewritten = String::new();
    let mut is_in_predicate = false;
    while let Some(first) = path.chars().next() {
        let is_name = first.is_ascii_alphabetic() || first == '_';
        let length = match first {
            '\'' | '"' => path[1..].find(first).map_or(path.len(), |closing| closing + 2),
            _ if is_name => {
                path.find(|c: char| !c.is_ascii_alphanumeric() && !"_-.:".contains(c)).unwrap_or(path.len())
            }
            _ => first.len_utf8(),
        };
        let token;
        (token, path) = path.split_at(length);
        is_in_predicate = token == "[" || (is_in_predicate && token != "]");
        if is_name {
            let (prefix, name) = token.split_once(':').map_or((None, token), |(prefix, name)| (Some(prefix), name));
            write(&mut rewritten, PathName { prefix, name, is_in_predicate })?;
        } else if !first.is_whitespace() {
            rewritten.push_str(token);
        }
    }
    Ok(rewritten)
}

/// Rewrites a [`Value::Path`] for XML, with every name prefixed by its module's name. Also returns the prefixes in it,
/// not all of which need be names of modules.
pub(crate) fn qualify_path(path: &str) -> (String, Vec<&str>) {
    match rewrite_prefixes(path, Qualify::Always, &|module, _| Some(module)) {
        Ok(rewritten) => (rewritten.text, rewritten.modules),
        Err(_) => (path.into(), Vec::new()),
    }
}
