//! Turns the value of a leaf into the points of one or more series.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use super::gnmic::gnmic_number;
use super::labels::text_of;
use crate::schema::{BaseType, Kind, NodeId, Schema, Value};
use crate::store::{Data, Leaf, LeafStatus, selected_values};
use crate::tags::TagIndex;
use crate::tags::registry::METRIC;

/// An enumeration with up to this many names has a series for each. A larger one has a series only for its current
/// name.
const MAX_STATES: usize = 32;

/// The value of a point.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Number {
    Integer(i128),
    Float(f64),
    /// The series has ended.
    Gone,
}

impl Number {
    /// Returns the nearest `f64`, or `None` if the series has ended.
    #[inline]
    pub fn to_float(self) -> Option<f64> {
        match self {
            // Converting all 128 bits takes many times as long.
            Self::Integer(number) => Some(i64::try_from(number).map_or_else(|_| number as f64, |small| small as f64)),
            Self::Float(number) => Some(number),
            Self::Gone => None,
        }
    }
}

/// One sample of one of a leaf's series.
pub(crate) struct Point<'a> {
    /// Whether the point belongs to the leaf's family for text, which goes in a label.
    pub is_info: bool,
    /// The name and the value of the label that tells this series from the leaf's others.
    pub label: Option<(&'static str, &'a str)>,
    pub number: Number,
}

/// Returns the number of series of an enumeration that has one for each of its names.
pub(super) fn state_count(schema: &Schema, leaf: NodeId) -> Option<usize> {
    match schema.base_type(leaf) {
        BaseType::Enumeration(states) if schema.node(leaf).kind == Kind::Leaf => Some(states.len()),
        _ => None,
    }
    .filter(|&count| count <= MAX_STATES)
}

/// Calls `emit` for each point of `leaf`. Anydata has none. `scratch` is a buffer for the text of a label.
#[inline]
pub(crate) fn for_each_point(
    schema: &Schema,
    tags: &TagIndex,
    leaf: &Leaf<'_>,
    has_only_current_enums: bool,
    scratch: &mut String,
    mut emit: impl FnMut(Point<'_>),
) {
    let node = leaf.node;
    let unless_gone = |number| if let LeafStatus::Present(_) = leaf.status { number } else { Number::Gone };
    // A new number continues its series. Text is a label, so a new text ends the series of the old one.
    let is_replaced = leaf.status == LeafStatus::Replaced;
    match (leaf.data, schema.base_type(node)) {
        (Data::Leaf(value), BaseType::Enumeration(states)) if states.len() <= MAX_STATES && !has_only_current_enums => {
            let current = text_of(value, scratch);
            for state in states.iter().filter(|_| !is_replaced) {
                let number = unless_gone(Number::Integer((current == state.as_str()).into()));
                emit(Point { is_info: false, label: Some(("state", state.as_str())), number });
            }
            // A name that the module lacks has a series only while the leaf has it.
            if !states.iter().any(|state| state == current) {
                emit(Point {
                    is_info: false,
                    label: Some(("state", current)),
                    number: unless_gone(Number::Integer(1)),
                });
            }
        }
        (Data::Leaf(value), base) => match to_number(schema, tags, node, value) {
            Some(_) if leaf.successor.is_some_and(|new| to_number(schema, tags, node, new).is_some()) => {}
            Some(number) => emit(Point { is_info: false, label: None, number: unless_gone(number) }),
            None => {
                let is_state = matches!(base, BaseType::Enumeration(_)) || matches!(value, Value::Identity(_));
                let label = (if is_state { "state" } else { "value" }, text_of(value, scratch));
                emit(Point { is_info: !is_state, label: Some(label), number: unless_gone(Number::Integer(1)) });
            }
        },
        (Data::LeafList(values), _) => {
            let is_metric = tags.has_tag(node, METRIC);
            let mut texts = Vec::new();
            for (position, value) in selected_values(values, leaf.node_set).enumerate() {
                match to_number(schema, tags, node, value).filter(|_| is_metric) {
                    Some(number) => {
                        let position = position.to_string();
                        let label = Some(("position", position.as_str()));
                        emit(Point { is_info: false, label, number: unless_gone(number) });
                    }
                    None => texts.push(value.to_string()),
                }
            }
            texts.sort();
            texts.dedup();
            for text in &texts {
                let label = Some(("value", text.as_str()));
                emit(Point { is_info: true, label, number: unless_gone(Number::Integer(1)) });
            }
        }
        _ => {}
    }
}

/// Returns `value` as a number, if it is one. Text counts as a number only if the schema or the tags say so.
pub(crate) fn to_number(schema: &Schema, tags: &TagIndex, node: NodeId, value: &Value) -> Option<Number> {
    match value {
        Value::Text(text) if schema.node(node).is_float() => Some(Number::Float(ieee_float(text)?.into())),
        Value::Text(text) if tags.has_tag(node, METRIC) || schema.is_untyped(node) => number_in(text.trim()),
        _ => plain_number(value),
    }
}

/// Returns a value that is no text as a number.
#[inline]
pub(super) fn plain_number(value: &Value) -> Option<Number> {
    match *value {
        Value::Integer(number) | Value::Int64(number) => Some(Number::Integer(number.into())),
        Value::Uint64(number) => Some(Number::Integer(number.into())),
        Value::Boolean(truth) => Some(Number::Integer(truth.into())),
        Value::Empty => Some(Number::Integer(1)),
        _ => value.to_float().map(Number::Float),
    }
}

pub(super) fn number_in(text: &str) -> Option<Number> {
    let float = || text.parse().ok().filter(|number: &f64| number.is_finite()).map(Number::Float);
    text.parse().ok().map(Number::Integer).or_else(float)
}

/// Returns the one point that gnmic makes of `leaf`. That of a text has it as a label, whose name is left empty.
pub(crate) fn gnmic_point<'a>(schema: &Schema, leaf: &Leaf<'a>, scratch: &'a mut String) -> Option<Point<'a>> {
    let unless_gone = |number| if let LeafStatus::Present(_) = leaf.status { number } else { Number::Gone };
    let text = match leaf.data {
        Data::Leaf(value) | Data::UnknownName(value) => match gnmic_number(schema, leaf.node, value) {
            Some(_) if leaf.successor.is_some_and(|new| gnmic_number(schema, leaf.node, new).is_some()) => return None,
            Some(number) => return Some(Point { is_info: false, label: None, number: unless_gone(number) }),
            None => text_of(value, scratch),
        },
        Data::LeafList(_) => "",
        _ => return None,
    };
    Some(Point { is_info: true, label: Some(("", text)), number: unless_gone(Number::Integer(1)) })
}

/// Returns the number that the four bytes in the base64 `text` encode.
pub(super) fn ieee_float(text: &str) -> Option<f32> {
    Some(f32::from_be_bytes(BASE64.decode(text).ok()?.try_into().ok()?))
}
