//! Decodes the value of a gNMI update.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use crate::base::text::replace_invalid_bytes as text_of;
use crate::document::{self, Element, Notation};
use crate::schema::{BaseType, InstancePath, Kind, NodeId};
use crate::store::{BatchBuilder, Change, Repeat};
use crate::wire::raw::{Field, Malformed, fields, read, repeated, split_varint};

pub(super) const NO_YANG_TYPE: &str = "its value is a protobuf message, which has no YANG type";

/// Adds the value of `update` as that of the node at `path`.
pub(super) fn add_value(batch: &mut BatchBuilder<'_>, path: &InstancePath, update: &[u8]) -> Result<(), Malformed> {
    let ([old_value, value], [duplicates]) = read(update, [2, 3], [4])?;
    match (fields(value).last().transpose()?, read(old_value, [1], [])?.0) {
        (Some((2, Field::Number(bits))), _) => batch.integer(path, (bits as i64).into()),
        (Some((3, Field::Number(bits))), _) => batch.integer(path, bits.into()),
        (Some((10 | 11, Field::Bytes(json))), _) | (None, [json @ [_, ..]]) => add_json(batch, path, json),
        (Some((8, Field::Bytes(array))), _) => {
            read(array, [], [])?;
            let items = repeated(array, 1).map(|item| scalar(batch, path.node, fields(item).last().transpose()?));
            let items = items.collect::<Result<Vec<_>, _>>()?;
            match items.into_iter().collect::<Option<Vec<_>>>() {
                Some(items) => batch.values(path, &items),
                None => batch.reject_value(path, NO_YANG_TYPE),
            }
        }
        (None, _) if batch.schema.children(path.node).next().is_some() => batch.children(path, [].into_iter()),
        (field, _) => match scalar(batch, path.node, field)? {
            Some(value) => batch.values(path, &[value]),
            None => batch.reject_value(path, NO_YANG_TYPE),
        },
    }
    if duplicates > 0 {
        batch.add(Change::Repeat(Repeat { leaf: path.clone(), count: duplicates.try_into().unwrap_or(u32::MAX) }));
    }
    Ok(())
}

/// Returns the value of an update for `key` as text, if it is a single one.
pub(super) fn key_text(batch: &BatchBuilder<'_>, key: NodeId, update: &[u8]) -> Result<Option<String>, Malformed> {
    Ok(match fields(read(update, [3], [])?.0[0]).last().transpose()? {
        Some((10 | 11, Field::Bytes(json))) => {
            Some(serde_json::from_slice(json).unwrap_or_else(|_| text_of(json).into_owned()))
        }
        None => None,
        field => scalar(batch, key, field)?.map(|(text, _)| text.into()),
    })
}

/// Returns the path and the value of the commonest kind of update: a short path, an integer, and nothing else.
#[inline(always)]
pub(super) fn plain_integer(update: &[u8]) -> Option<(&[u8], i128)> {
    const PATH: u8 = 1 << 3 | 2;
    const VALUE: u8 = 3 << 3 | 2;
    const SIGNED: u8 = 2 << 3;
    const UNSIGNED: u8 = 3 << 3;
    let [PATH, path_length @ ..0x80, rest @ ..] = update else { return None };
    let (path, rest) = rest.split_at_checked((*path_length).into())?;
    let [VALUE, length, kind @ (SIGNED | UNSIGNED), digits @ ..] = rest else { return None };
    let (bits, []) = split_varint(digits).filter(|_| usize::from(*length) == 1 + digits.len())? else { return None };
    Some((path, if *kind == SIGNED { (bits as i64).into() } else { bits.into() }))
}

/// Converts a value that came as bytes to text: base64 for a binary or floating-point leaf, and else UTF-8.
pub(in crate::source::decode) fn bytes_as_text<'a>(
    batch: &BatchBuilder<'_>,
    leaf: NodeId,
    bytes: &'a [u8],
) -> Cow<'a, str> {
    let is_binary = matches!(batch.schema.base_type(leaf), BaseType::Binary) || batch.schema.node(leaf).is_float();
    if is_binary { BASE64.encode(bytes).into() } else { text_of(bytes) }
}

/// Converts the field of a `TypedValue` to text. A value that has no YANG type gives `None`.
fn scalar<'a>(
    batch: &BatchBuilder<'_>,
    leaf: NodeId,
    field: Option<(u32, Field<'a>)>,
) -> Result<Option<(Cow<'a, str>, Notation)>, Malformed> {
    let number = |text: String| (text.into(), Notation::Number);
    Ok(Some(match field {
        None => ("".into(), Notation::Null),
        Some((1 | 12, Field::Bytes(text))) => (text_of(text), Notation::String),
        Some((2, Field::Number(bits))) => number((bits as i64).to_string()),
        Some((3, Field::Number(bits))) => number(bits.to_string()),
        Some((4, Field::Number(bits))) => (if bits == 0 { "false" } else { "true" }.into(), Notation::Boolean),
        Some((5, Field::Bytes(bytes))) => (bytes_as_text(batch, leaf, bytes), Notation::String),
        Some((6, Field::Number(bits))) => number(f32::from_bits(bits as u32).to_string()),
        Some((14, Field::Number(bits))) => number(f64::from_bits(bits).to_string()),
        Some((7, Field::Bytes(decimal))) => {
            let ([], [digits, precision]) = read(decimal, [], [1, 2])?;
            let digits = digits as i64;
            let precision = precision.min(400) as usize;
            let mut text = format!(
                "{}{:0width$}",
                if digits < 0 { "-" } else { "" },
                digits.unsigned_abs(),
                width = precision + 1
            );
            text.insert_str(text.len() - precision, if precision > 0 { "." } else { "" });
            number(text)
        }
        Some(_) => return Ok(None),
    }))
}

/// Adds the JSON value of the node at `path`. Plain strings and integers bypass the JSON parser.
fn add_json(batch: &mut BatchBuilder<'_>, path: &InstancePath, json: &[u8]) {
    let schema = batch.schema;
    let text = text_of(json);
    let is_leaf = schema.node(path.node).kind == Kind::Leaf;
    match text.strip_prefix('"').and_then(|text| text.strip_suffix('"')) {
        Some(inner) if is_leaf && !inner.contains(['\\', '"']) => {
            return batch.values(path, &[(inner, Notation::String)]);
        }
        None if is_leaf && !json.is_empty() && json.iter().all(u8::is_ascii_digit) => {
            return batch.values(path, &[(text, Notation::Number)]);
        }
        _ if super::plain_object::add(batch, path, &text).is_some() => return,
        _ => {}
    }
    let instances = match document::parse_json(&format!("{{\"value\":{text}}}"), batch.schema.limits()) {
        Ok(instances) => instances,
        // Some routers leave out the quotes of a string.
        Err(_) if is_leaf => return batch.values(path, &[(text, Notation::String)]),
        Err(error) => return batch.reject_value(path, &format!("its JSON is broken: {error}")),
    };
    // The document may begin at the node itself, or further up.
    let members = if let [only] = &instances[..] { only.children() } else { &[] };
    let path = &batch.best_for(path, members);
    let is_member = |name: &str| members.iter().any(|member: &Element| *member.name == *name);
    let is_own = schema.node(path.node).kind == Kind::Any
        || schema.children(path.node).any(|child| is_member(&schema.node(child).name));
    match schema.lineage(path.node).into_iter().rfind(|&node| !is_own && is_member(&schema.node(node).name)) {
        Some(first) => {
            let mut path = path.clone();
            while path.node >= first {
                path = path.parent(schema);
            }
            batch.children(&path, members.iter());
        }
        None => batch.instances(path, &instances),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::encode::Protobuf;

    #[test]
    fn only_an_update_with_a_path_and_one_whole_integer_is_plain() {
        let update = |field, bits| {
            let mut update = Vec::new();
            update.bytes(1, "path");
            update.nested(3, |value| value.varint(field, bits));
            update
        };
        for bits in (0..64).flat_map(|power| [1 << power, (1 << power) - 1]).chain([u64::MAX]) {
            assert_eq!(plain_integer(&update(2, bits)), Some((&b"path"[..], (bits as i64).into())));
            let whole = update(3, bits);
            assert_eq!(plain_integer(&whole), Some((&b"path"[..], bits.into())));
            let with_duplicates = [&whole[..], &[4 << 3, 1]].concat();
            for other in [&whole[..whole.len() - 1], &with_duplicates, &update(4, bits)] {
                assert_eq!(plain_integer(other), None);
            }
        }
        let mut too_wide = update(3, u64::MAX);
        *too_wide.last_mut().unwrap() = 2;
        assert_eq!(plain_integer(&too_wide), None);
    }
}
