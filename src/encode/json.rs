//! The JSON of RFC 7951. Every member and item is written with a trailing comma, and a closing bracket removes the last
//! one.

use super::annotated::Annotations;
use super::tree::{Syntax, Tag, push_integer};
use crate::schema::{Schema, Value};

pub(super) struct Json;

impl Syntax for Json {
    const QUOTES_WIDE_INTEGERS: bool = true;

    fn tag(name: &str, module: Option<(&str, &str)>) -> [String; 2] {
        [module.map_or_else(|| format!("\"{name}\":"), |(module, _)| format!("\"{module}:{name}\":")), ",".into()]
    }

    fn general_value(out: &mut Vec<u8>, value: &Value, _: &Schema) {
        push_value(out, value);
    }

    fn any(out: &mut Vec<u8>, tag: Tag<'_>, any: &serde_json::Value, _: &Schema) {
        out.extend_from_slice(tag.open);
        out.extend_from_slice(any.to_string().as_bytes());
        out.push(b',');
    }

    fn open_container(out: &mut Vec<u8>, tag: Tag<'_>) {
        out.extend_from_slice(tag.open);
        out.push(b'{');
    }

    fn close_interior(out: &mut Vec<u8>, _: Tag<'_>) {
        Self::end_fragment(out);
        out.extend_from_slice(b"},");
    }

    fn open_list(out: &mut Vec<u8>, tag: Tag<'_>) {
        out.extend_from_slice(tag.open);
        out.push(b'[');
    }

    fn close_list(out: &mut Vec<u8>) {
        Self::end_fragment(out);
        out.extend_from_slice(b"],");
    }

    fn open_entry(out: &mut Vec<u8>, _: Tag<'_>) {
        out.push(b'{');
    }

    fn list_value(out: &mut Vec<u8>, _: Tag<'_>, value: &Value, _: &Schema) {
        push_item(out, value);
    }

    fn end_fragment(out: &mut Vec<u8>) {
        out.pop_if(|last| *last == b',');
    }

    fn annotated_start(open: &str, _: Annotations) -> String {
        open.into()
    }

    fn annotation_member(out: &mut Vec<u8>, open: &str, annotations: &[Annotations], is_list: bool) {
        if annotations.iter().any(|each| *each != Annotations::default()) {
            let object = |each: &Annotations| {
                let origin = each.origin.map(|origin| format!(r#""ietf-origin:origin":"ietf-origin:{origin}""#));
                let members: Vec<_> = origin
                    .into_iter()
                    .chain(each.is_default.then(|| r#""ietf-netconf-with-defaults:default":true"#.into()))
                    .collect();
                if members.is_empty() { "null".into() } else { format!("{{{}}}", members.join(",")) }
            };
            let objects = annotations.iter().map(object).collect::<Vec<_>>().join(",");
            let value = if is_list { format!("[{objects}]") } else { objects };
            out.extend_from_slice(format!("\"@{}{value},", &open[1..]).as_bytes());
        }
    }
}

/// Writes a value and its comma.
pub(super) fn push_item(out: &mut Vec<u8>, value: &Value) {
    push_value(out, value);
    out.push(b',');
}

/// Writes a value as RFC 7951 spells it, without a comma.
pub(super) fn push_value(out: &mut Vec<u8>, value: &Value) {
    match value {
        Value::Integer(number) => push_integer(out, *number),
        Value::Int64(number) => push_quoted_integer(out, *number),
        Value::Uint64(number) => push_quoted_integer(out, *number),
        Value::Decimal { .. } => push_string(out, &value.to_string()),
        Value::Boolean(truth) => out.extend_from_slice(if *truth { b"true" } else { b"false" }),
        Value::Empty => out.extend_from_slice(b"[null]"),
        Value::Text(text) | Value::Identity(text) | Value::Path(text) => push_string(out, text),
    }
}

#[inline]
fn push_quoted_integer(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.push(b'"');
    push_integer(out, number);
    out.push(b'"');
}

pub(super) fn push_string(out: &mut Vec<u8>, text: &str) {
    // Writing a string to memory cannot fail.
    let _ = serde_json::to_writer(out, text);
}
