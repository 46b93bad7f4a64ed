//! Encodes values as gNMI's `TypedValue`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use crate::encode::Protobuf;
use crate::encode::digits::push_decimal;
use crate::encode::json::{Json, push_value};
use crate::encode::tree::{Syntax, push_integer};
use crate::schema::{BaseType, Value};
use crate::selection::NodeSet;
use crate::store::{Data, selected_values};

/// The gNMI encoding of values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Values {
    /// Plain JSON, in which every number is unquoted and a leaf of type `empty` is `true`.
    Json,
    /// The JSON of RFC 7951.
    JsonIetf,
    /// The scalar fields of `TypedValue`.
    Proto,
}

impl Values {
    /// Returns the number of the `TypedValue` field that holds JSON in this encoding.
    pub(super) fn json_field(self) -> u32 {
        if self == Self::Json { 10 } else { 11 }
    }
}

/// Writes a leaf, a leaf-list or anydata as the content of a `TypedValue`.
#[inline]
pub(super) fn push_typed(out: &mut Vec<u8>, values: Values, base: BaseType<'_>, data: Data<'_>, node_set: &NodeSet) {
    match (values, data) {
        (Values::Proto, Data::Leaf(value) | Data::UnknownName(value)) => push_scalar(out, base, value),
        (Values::Proto, Data::LeafList(all)) => out.nested(8, |array| {
            for value in selected_values(all, node_set) {
                array.nested(1, |out| push_scalar(out, base, value));
            }
        }),
        _ => out.nested(values.json_field(), |out| push_json(out, values, data, node_set)),
    }
}

/// An integer as the content of a `TypedValue`.
#[derive(Clone, Copy)]
pub(super) struct Varint {
    /// The field number of `int_val` or `uint_val`.
    pub field: u8,
    pub bits: u64,
}

/// Returns `data` as a varint, if it is an integer leaf and the encoding is PROTO.
#[inline(always)]
pub(super) fn as_varint(values: Values, base: BaseType<'_>, data: Data<'_>) -> Option<Varint> {
    match (values, data, base) {
        (Values::Proto, Data::Leaf(&Value::Uint64(number)), _) => Some(Varint { field: 3, bits: number }),
        (Values::Proto, Data::Leaf(&Value::Integer(number @ 0..)), BaseType::Unsigned) => {
            Some(Varint { field: 3, bits: number as u64 })
        }
        (Values::Proto, Data::Leaf(&(Value::Integer(number) | Value::Int64(number))), _) => {
            Some(Varint { field: 2, bits: number as u64 })
        }
        _ => None,
    }
}

fn push_scalar(out: &mut Vec<u8>, base: BaseType<'_>, value: &Value) {
    match (value, base) {
        (Value::Uint64(_) | Value::Integer(_) | Value::Int64(_), _) => {
            if let Some(Varint { field, bits }) = as_varint(Values::Proto, base, Data::Leaf(value)) {
                out.varint(field.into(), bits);
            }
        }
        (Value::Decimal { .. }, _) => out.fixed64(14, value.to_float().unwrap_or_default().to_bits()),
        (&Value::Boolean(truth), _) => out.varint(4, truth.into()),
        (Value::Empty, _) => out.varint(4, 1),
        (Value::Text(text), BaseType::Binary) => out.bytes(5, BASE64.decode(text.as_bytes()).unwrap_or_default()),
        (Value::Text(text) | Value::Identity(text) | Value::Path(text), _) => out.bytes(1, text),
    }
}

/// Writes a leaf, a leaf-list or anydata as JSON.
#[inline]
pub(in crate::encode) fn push_json(out: &mut Vec<u8>, values: Values, data: Data<'_>, node_set: &NodeSet) {
    match data {
        Data::Leaf(value) | Data::UnknownName(value) => push_json_value(out, values, value),
        Data::LeafList(all) => {
            out.push(b'[');
            for value in selected_values(all, node_set) {
                push_json_value(out, values, value);
                out.push(b',');
            }
            Json::end_fragment(out);
            out.push(b']');
        }
        Data::Any(any) => out.extend_from_slice(any.to_string().as_bytes()),
        Data::Container(_) | Data::List(_) => {}
    }
}

#[inline(always)]
fn push_json_value(out: &mut Vec<u8>, values: Values, value: &Value) {
    match (value, values == Values::Json) {
        (&Value::Integer(number @ 0..), _) => push_decimal(out, number as u64),
        (&Value::Uint64(number), true) => push_decimal(out, number),
        (&Value::Int64(number), true) => push_integer(out, number),
        (Value::Decimal { .. }, true) => out.extend_from_slice(value.to_string().as_bytes()),
        (Value::Empty, true) => out.extend_from_slice(b"true"),
        _ => push_value(out, value),
    }
}
