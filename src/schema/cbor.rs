//! The value of a leaf in CBOR (RFC 9254 section 6).

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use ciborium::Value as Cbor;

use super::types::{Numbered, Parser, Type};
use super::{NodeId, Schema, Value};
use crate::document::Notation;

const DECIMAL_FRACTION: u64 = 4;
/// The tags that tell the members of a union apart.
const BITS: u64 = 43;
const ENUMERATION: u64 = 44;
const IDENTITY: u64 = 45;
const INSTANCE_IDENTIFIER: u64 = 46;

impl Schema {
    /// Converts a value of `leaf` from its form in JSON. Returns `None` if it does not fit the type.
    pub fn cbor_value(&self, leaf: NodeId, text: &str, notation: &Notation) -> Option<Cbor> {
        let parser = Parser { schema: self, leaf, text, notation };
        let declared = self.node(leaf).value_type.as_deref()?;
        let value = parser.parse(declared).ok()?;
        let mut own = declared;
        while let Type::Union(members) = own {
            own = members.iter().find(|member| parser.parse(member).as_ref() == Ok(&value))?;
        }
        let is_in_union = matches!(declared, Type::Union(_));
        let tagged = |tag| Cbor::Tag(tag, Box::new(text.into()));
        Some(match (own, value) {
            (Type::Bits(_), _) if is_in_union => tagged(BITS),
            (Type::Enumeration(_), _) if is_in_union => tagged(ENUMERATION),
            (Type::Identity(_), _) if is_in_union => tagged(IDENTITY),
            (Type::InstanceIdentifier, _) if is_in_union => tagged(INSTANCE_IDENTIFIER),
            (Type::Bits(bits), _) => bits_value(bits, text)?,
            (Type::Enumeration(enums), _) => enums.number_of(text)?.cast_signed().into(),
            (Type::Binary { .. }, _) => Cbor::Bytes(BASE64.decode(text).ok()?),
            (_, Value::Integer(number) | Value::Int64(number)) => number.into(),
            (_, Value::Uint64(number)) => number.into(),
            (_, Value::Decimal { digits, scale }) => {
                Cbor::Tag(DECIMAL_FRACTION, Box::new(vec![Cbor::from(-i64::from(scale)), digits.into()].into()))
            }
            (_, Value::Boolean(truth)) => truth.into(),
            (_, Value::Empty) => Cbor::Null,
            _ => text.into(),
        })
    }
}

/// Returns the bytes of the bits that `text` names. A long run of empty bytes is given as its length.
fn bits_value(bits: &Numbered, text: &str) -> Option<Cbor> {
    const LONGEST_RUN: u32 = 32;
    let mut positions = text.split_whitespace().map(|name| bits.number_of(name)).collect::<Option<Vec<_>>>()?;
    positions.sort_unstable();
    let (mut parts, mut bytes, mut start) = (Vec::new(), Vec::new(), 0);
    for position in positions {
        let run = (position / 8).saturating_sub(start + bytes.len() as u32);
        if run > LONGEST_RUN {
            parts.extend((!bytes.is_empty()).then(|| Cbor::Bytes(std::mem::take(&mut bytes))));
            parts.push(run.into());
            start = position / 8;
        }
        bytes.resize((position / 8 - start + 1) as usize, 0);
        *bytes.last_mut()? |= 1 << (position % 8);
    }
    Some(if parts.is_empty() { Cbor::Bytes(bytes) } else { [parts, vec![Cbor::Bytes(bytes)]].concat().into() })
}
