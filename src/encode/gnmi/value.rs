//! gNMI's `TypedValue`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use crate::encode::Protobuf;
use crate::encode::digits::push_decimal;
use crate::encode::json::{Json, push_value};
use crate::encode::tree::{Syntax, push_integer};
use crate::schema::{BaseType, Value};
use crate::selection::NodeSet;
use crate::store::{Data, picked_values};

/// The encodings of gNMI.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Values {
    /// Every number is a number, and an empty leaf is true.
    Json,
    JsonIetf,
    Proto,
}

impl Values {
    /// The field that JSON goes in.
    pub(super) fn json_field(self) -> u32 {
        if self == Self::Json { 10 } else { 11 }
    }
}

#[inline]
pub(super) fn push_typed(out: &mut Vec<u8>, values: Values, base: BaseType<'_>, data: Data<'_>, node_set: &NodeSet) {
    match (values, data) {
        (Values::Proto, Data::Leaf(value)) => push_scalar(out, base, value),
        (Values::Proto, Data::LeafList(all)) => out.nested(8, |array| {
            picked_values(all, node_set).for_each(|value| array.nested(1, |out| push_scalar(out, base, value)));
        }),
        _ => out.nested(values.json_field(), |out| push_json(out, values, data, node_set)),
    }
}

/// The field and the bits of a value that is an integer of protobuf.
#[inline(always)]
pub(super) fn as_varint(values: Values, base: BaseType<'_>, data: Data<'_>) -> Option<(u8, u64)> {
    match (values, data, base) {
        (Values::Proto, Data::Leaf(&Value::Uint64(number)), _) => Some((3, number)),
        (Values::Proto, Data::Leaf(&Value::Integer(number @ 0..)), BaseType::Unsigned) => Some((3, number as u64)),
        (Values::Proto, Data::Leaf(&(Value::Integer(number) | Value::Int64(number))), _) => Some((2, number as u64)),
        _ => None,
    }
}

fn push_scalar(out: &mut Vec<u8>, base: BaseType<'_>, value: &Value) {
    match (value, base) {
        (Value::Uint64(_) | Value::Integer(_) | Value::Int64(_), _) => {
            as_varint(Values::Proto, base, Data::Leaf(value))
                .into_iter()
                .for_each(|(field, bits)| out.varint(field.into(), bits));
        }
        (Value::Decimal { .. }, _) => out.fixed64(14, value.to_float().unwrap_or_default().to_bits()),
        (&Value::Boolean(truth), _) => out.varint(4, truth.into()),
        (Value::Empty, _) => out.varint(4, 1),
        (Value::Text(text), BaseType::Binary) => out.bytes(5, BASE64.decode(text.as_bytes()).unwrap_or_default()),
        (Value::Text(text) | Value::Identity(text) | Value::Path(text), _) => out.bytes(1, text),
    }
}

/// Of a leaf, a leaf-list or anydata.
#[inline]
pub(in crate::encode) fn push_json(out: &mut Vec<u8>, values: Values, data: Data<'_>, node_set: &NodeSet) {
    match data {
        Data::Leaf(value) => push_json_value(out, values, value),
        Data::LeafList(all) => {
            out.push(b'[');
            for value in picked_values(all, node_set) {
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
