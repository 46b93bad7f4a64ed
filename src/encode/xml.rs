//! The XML of RFC 7950, on one line. A module's name serves as its prefix.

use serde_json::Value as Json;

use super::annotated::Annotations;
use super::tree::{Syntax, Tag, push_integer};
use crate::schema::{Schema, Value, qualify_path};

pub(super) struct Xml;

impl Syntax for Xml {
    const QUOTES_WIDE_INTEGERS: bool = false;

    fn tag(name: &str, module: Option<(&str, &str)>) -> [String; 2] {
        let mut open = format!("<{name}>").into_bytes();
        if let Some((_, namespace)) = module {
            declare(&mut open, None, namespace);
        }
        [String::from_utf8_lossy(&open).into_owned(), format!("</{name}>")]
    }

    fn general_value(out: &mut Vec<u8>, value: &Value, schema: &Schema) {
        let mut declare_module = |module: &str| {
            if let Some(namespace) = namespace(schema, module) {
                declare(out, Some(module), namespace);
            }
        };
        match value {
            Value::Text(text) => push_text(out, text),
            Value::Integer(number) | Value::Int64(number) => push_integer(out, *number),
            Value::Boolean(truth) => out.extend_from_slice(if *truth { b"true" } else { b"false" }),
            Value::Identity(identity) => {
                if let Some(module) = identity.split(':').next() {
                    declare_module(module);
                }
                push_text(out, identity);
            }
            Value::Path(path) => {
                let (qualified, modules) = qualify_path(path);
                for module in modules {
                    declare_module(module);
                }
                push_text(out, &qualified);
            }
            _ => push_text(out, &value.to_string()),
        }
    }

    fn any(out: &mut Vec<u8>, tag: Tag<'_>, any: &Json, schema: &Schema) {
        if let Json::Array(items) = any {
            for item in items {
                Self::any(out, tag, item, schema);
            }
            return;
        }
        out.extend_from_slice(tag.open);
        match any {
            Json::Null | Json::Array(_) => {}
            // The text may be an identity, whose prefix needs a declaration.
            Json::String(text) if text.contains(':') => Self::general_value(out, &Value::Identity(text.into()), schema),
            Json::String(text) => push_text(out, text),
            Json::Bool(_) | Json::Number(_) => push_text(out, &any.to_string()),
            Json::Object(members) => {
                for (name, member) in members {
                    let (module, name) = name.split_once(':').unwrap_or(("", name));
                    let [open, close] = Self::tag(name, namespace(schema, module).map(|namespace| (module, namespace)));
                    Self::any(out, Tag { open: open.as_bytes(), close: close.as_bytes() }, member, schema);
                }
            }
        }
        out.extend_from_slice(tag.close);
    }

    fn open_container(out: &mut Vec<u8>, tag: Tag<'_>) {
        out.extend_from_slice(tag.open);
    }

    fn close_interior(out: &mut Vec<u8>, tag: Tag<'_>) {
        out.extend_from_slice(tag.close);
    }

    fn open_list(_: &mut Vec<u8>, _: Tag<'_>) {}

    fn close_list(_: &mut Vec<u8>) {}

    fn open_entry(out: &mut Vec<u8>, tag: Tag<'_>) {
        out.extend_from_slice(tag.open);
    }

    fn list_value(out: &mut Vec<u8>, tag: Tag<'_>, value: &Value, schema: &Schema) {
        Self::leaf(out, tag, value, schema);
    }

    fn end_fragment(_: &mut Vec<u8>) {}

    fn annotated_start(open: &str, Annotations { origin, is_default }: Annotations) -> String {
        let origin = origin
            .map(|origin| format!(r#" xmlns:or="urn:ietf:params:xml:ns:yang:ietf-origin" or:origin="or:{origin}""#));
        let default =
            if is_default { r#" xmlns:wd="urn:ietf:params:xml:ns:netconf:default:1.0" wd:default="true""# } else { "" };
        format!("{}{}{default}>", open.trim_end_matches('>'), origin.unwrap_or_default())
    }

    fn annotation_member(_: &mut Vec<u8>, _: &str, _: &[Annotations], _: bool) {}
}

fn namespace<'a>(schema: &'a Schema, module: &str) -> Option<&'a str> {
    schema.module_named(module).map(|id| &*schema.module(id).namespace)
}

/// Adds a namespace declaration to the start tag that `out` ends with.
pub(super) fn declare(out: &mut Vec<u8>, prefix: Option<&str>, namespace: &str) {
    out.pop();
    out.extend_from_slice(b" xmlns");
    if let Some(prefix) = prefix {
        out.push(b':');
        out.extend_from_slice(prefix.as_bytes());
    }
    out.extend_from_slice(b"=\"");
    push_text(out, &namespace.replace('"', "%22"));
    out.extend_from_slice(b"\">");
}

/// Writes `text` with markup characters and line breaks escaped.
pub(super) fn push_text(out: &mut Vec<u8>, text: &str) {
    if text.bytes().all(|byte| !matches!(byte, ..b' ' | b'&' | b'<' | b'>')) {
        return out.extend_from_slice(text.as_bytes());
    }
    for byte in text.bytes() {
        match byte {
            b'&' => out.extend_from_slice(b"&amp;"),
            b'<' => out.extend_from_slice(b"&lt;"),
            b'>' => out.extend_from_slice(b"&gt;"),
            b'\n' => out.extend_from_slice(b"&#10;"),
            b'\r' => out.extend_from_slice(b"&#13;"),
            _ => out.push(byte),
        }
    }
}
