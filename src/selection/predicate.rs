//! The XPath predicates that test values and need no libyang. Each reads only one row: a list entry, or the root.

use std::borrow::Cow;
use std::cmp::Ordering;

use super::Instance;
use crate::schema::{NodeId, Value};

/// A number times 10^18, which is exact for every YANG integer and decimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Number(i128);

/// The instances of a node within a row.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Operand {
    /// The lists between the row and the node, outermost first.
    pub lists: Box<[NodeId]>,
    pub node: NodeId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

/// What a value is compared with.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Comparand {
    /// A string, with the value that it stands for in the type of the leaf, if any.
    Text(Box<str>, Option<Value>),
    Number(Number),
    /// Another leaf of the row.
    Leaf(NodeId),
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Predicate {
    Constant(bool),
    Exists(Operand),
    Compare(Operand, Comparison, Comparand),
    Contains(Operand, Box<str>),
    StartsWith(Operand, Box<str>),
    Not(Box<Self>),
    And(Vec<Self>),
    Or(Vec<Self>),
}

impl Number {
    const SCALE: usize = 18;

    /// Parses a number as XPath 1.0 writes it. Returns `None` for other text, and for too many digits.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (sign, digits) = text.trim().strip_prefix('-').map_or((1, text.trim()), |digits| (-1, digits));
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let is_number = digits.contains(|digit: char| digit.is_ascii_digit())
            && whole.bytes().chain(fraction.bytes()).all(|digit| digit.is_ascii_digit())
            && fraction.len() <= Self::SCALE;
        let scaled = is_number.then(|| format!("{whole}{fraction:0<scale$}", scale = Self::SCALE))?;
        Some(Self(sign * scaled.parse::<i128>().ok()?))
    }

    fn of_value(value: &Value) -> Option<Self> {
        let scaled = |digits: i128, scale: u8| Some(Self(digits * 10_i128.pow(Self::SCALE as u32 - u32::from(scale))));
        match *value {
            Value::Integer(number) | Value::Int64(number) => scaled(number.into(), 0),
            Value::Uint64(number) => scaled(number.into(), 0),
            Value::Decimal { digits, scale } => scaled(digits.into(), scale),
            Value::Text(ref text) => Self::parse(text),
            _ => None,
        }
    }
}

impl std::ops::Neg for Number {
    type Output = Self;

    fn neg(self) -> Self {
        Self(-self.0)
    }
}

impl Comparison {
    /// Returns the comparison with its sides swapped.
    pub(super) fn reversed(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
            symmetric => symmetric,
        }
    }

    pub(super) fn is_equality(self) -> bool {
        matches!(self, Self::Equal | Self::NotEqual)
    }

    /// Returns whether the comparison holds of two things in this `order`. `None` means that they have no order.
    fn holds(self, order: Option<Ordering>) -> bool {
        match (self, order) {
            (Self::NotEqual, order) => order != Some(Ordering::Equal),
            (_, None) => false,
            (Self::Equal, Some(order)) => order.is_eq(),
            (Self::Less, Some(order)) => order.is_lt(),
            (Self::LessOrEqual, Some(order)) => order.is_le(),
            (Self::Greater, Some(order)) => order.is_gt(),
            (Self::GreaterOrEqual, Some(order)) => order.is_ge(),
        }
    }

    /// Compares `value` with a comparand in `row`, by the rules of XPath 1.0 section 3.4.
    fn holds_of(self, value: &Value, comparand: &Comparand, row: &impl Instance) -> bool {
        let by_number = |other: Option<Number>| Number::of_value(value).zip(other).map(|(own, other)| own.cmp(&other));
        let equal_if = |is_equal: bool| is_equal.then_some(Ordering::Equal);
        self.holds(match comparand {
            Comparand::Number(number) => by_number(Some(*number)),
            Comparand::Text(text, _) if !self.is_equality() => by_number(Number::parse(text)),
            Comparand::Text(text, typed) => equal_if(typed.as_ref() == Some(value) || string_value(value) == **text),
            Comparand::Leaf(leaf) => match row.value(*leaf, 0) {
                None => return false,
                Some(other) if self.is_equality() => equal_if(string_value(value) == string_value(&other)),
                Some(other) => by_number(Number::of_value(&other)),
            },
        })
    }
}

fn string_value(value: &Value) -> Cow<'_, str> {
    match value {
        Value::Text(text) | Value::Identity(text) | Value::Path(text) => text.as_str().into(),
        other => other.to_string().into(),
    }
}

impl Predicate {
    pub(super) fn holds(&self, row: &impl Instance) -> bool {
        // A function takes the first of several instances, and the empty string for none.
        let of_first = |operand, test: &dyn Fn(&str) -> bool| {
            let mut outcome = test("");
            row.any(operand, &mut |value| {
                outcome = value.is_some_and(|value| test(&string_value(value)));
                true
            });
            outcome
        };
        match self {
            Self::Constant(truth) => *truth,
            Self::Exists(operand) => row.any(operand, &mut |_| true),
            Self::Compare(operand, comparison, comparand) => {
                row.any(operand, &mut |value| value.is_some_and(|value| comparison.holds_of(value, comparand, row)))
            }
            Self::Contains(operand, part) => of_first(operand, &|text| text.contains(&**part)),
            Self::StartsWith(operand, start) => of_first(operand, &|text| text.starts_with(&**start)),
            Self::Not(inner) => !inner.holds(row),
            Self::And(parts) => parts.iter().all(|part| part.holds(row)),
            Self::Or(parts) => parts.iter().any(|part| part.holds(row)),
        }
    }
}
