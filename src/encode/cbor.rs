//! Converts a notification from JSON to CBOR with names (RFC 9254). The schema gives each value its form.

use ciborium::Value as Cbor;
use serde_json::{Map, Value as Json};

use crate::document::Notation;
use crate::schema::{Kind, NodeId, Schema};

const ENCODE_CBOR: &str = "ietf-udp-notif-transport:encode-cbor";

/// The enumerations of a YANG Patch edit (RFC 8072), each in the order of its values.
pub(crate) const OPERATIONS: [&str; 7] = ["create", "delete", "insert", "merge", "move", "replace", "remove"];
pub(crate) const PLACES: [&str; 4] = ["before", "after", "first", "last"];

/// Converts a notification whose data, if it has any, is of `schema`.
pub(crate) fn from_json(json: &[u8], schema: Option<&Schema>) -> Result<Vec<u8>, String> {
    let json: Json = serde_json::from_slice(json).map_err(|error| error.to_string())?;
    let mut bytes = Vec::new();
    ciborium::into_writer(&Converter { schema }.convert(&json, Place::Envelope), &mut bytes)
        .map_err(|error| error.to_string())?;
    Ok(bytes)
}

/// Where in a notification a value is.
#[derive(Clone, Copy)]
enum Place {
    Envelope,
    /// An enumeration of the envelope.
    Enumeration(&'static [&'static str]),
    Data(NodeId),
    /// Anydata, or a node that the schema lacks.
    Unknown,
}

struct Converter<'a> {
    schema: Option<&'a Schema>,
}

impl Converter<'_> {
    fn convert(&self, json: &Json, place: Place) -> Cbor {
        let typed = |text: &str, notation| match place {
            Place::Data(leaf) => self.schema?.cbor_value(leaf, text, &notation),
            Place::Enumeration(names) => Some((names.iter().position(|name| *name == text)? as u64).into()),
            Place::Envelope | Place::Unknown => None,
        };
        match json {
            Json::Object(members) => {
                let member = |(name, value): (&String, _)| {
                    let value = match (place, name.as_str()) {
                        // The notification that describes a subscription was made for JSON.
                        (Place::Envelope, "encoding") => ENCODE_CBOR.into(),
                        _ => self.convert(value, self.place_of(name, members, place)),
                    };
                    (name.as_str().into(), value)
                };
                Cbor::Map(members.iter().map(member).collect())
            }
            Json::Array(items) if items[..] == [Json::Null] => Cbor::Null,
            Json::Array(items) => Cbor::Array(items.iter().map(|item| self.convert(item, place)).collect()),
            Json::String(text) => typed(text, Notation::String).unwrap_or_else(|| text.as_str().into()),
            other => Cbor::serialized(other).unwrap_or(Cbor::Null),
        }
    }

    /// Returns the place of the member `name` of an object that is at `place`.
    fn place_of(&self, name: &str, members: &Map<String, Json>, place: Place) -> Place {
        let found = match (place, name) {
            (Place::Envelope, "datastore-contents") => Some(NodeId::ROOT),
            (Place::Envelope, "value") => members.get("target").and_then(|target| self.parent_of(target.as_str()?)),
            (Place::Envelope, "operation") => return Place::Enumeration(&OPERATIONS),
            (Place::Envelope, "where") => return Place::Enumeration(&PLACES),
            (Place::Envelope, _) => return Place::Envelope,
            (Place::Data(parent), _) => self.child(parent, name),
            _ => None,
        };
        found.map_or(Place::Unknown, Place::Data)
    }

    fn child(&self, parent: NodeId, name: &str) -> Option<NodeId> {
        let schema = self.schema?;
        let (module, name) = name.split_once(':').map_or((None, name), |(module, name)| (Some(module), name));
        let child = schema.child(parent, module.and_then(|module| schema.module_named(module)), name);
        child.filter(|&child| schema.node(child).kind != Kind::Any)
    }

    /// Returns the parent of the node that the target of an edit names.
    fn parent_of(&self, target: &str) -> Option<NodeId> {
        let mut steps = target.rsplit_once('/')?.0.split('/').skip(1);
        steps.try_fold(NodeId::ROOT, |parent, step| self.child(parent, step.split('=').next()?))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::base::limits::Limits;
    use crate::dev::testing::{data, model, module};
    use crate::document::parse_cbor;
    use crate::selection::NodeSet;
    use crate::store::BatchBuilder;

    #[test]
    fn each_type_has_the_bytes_of_rfc_9254_and_is_read_back() {
        let cases = [
            ("uint64;", json!("1280"), "190500"),
            ("int16;", json!(-300), "39012b"),
            ("decimal64 { fraction-digits 2; }", json!("2.57"), "c48221190101"),
            ("boolean;", json!(true), "f5"),
            ("enumeration { enum up { value 1; } enum testing { value 3; } }", json!("testing"), "03"),
            ("union { type int32; type enumeration { enum max; } }", json!("max"), "d82c636d6178"),
            ("bits { bit a; bit b; bit c; bit d { position 8; } }", json!("b c d"), "420601"),
            ("binary;", json!("AQID"), "43010203"),
            ("empty;", json!([null]), "f6"),
            ("string;", json!("7"), "6137"),
        ];
        for (value_type, value, expected) in cases {
            let model = model(&[module("m", &format!("leaf v {{ type {value_type} }}"))]);
            let (schema, contents) = (&model.schema, json!({"m:v": value}));
            let bytes =
                from_json(json!({"datastore-contents": contents}).to_string().as_bytes(), Some(schema)).unwrap();
            let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
            assert_eq!(hex.split_once("636d3a76").unwrap().1, expected, "{value_type}");

            let mut batch = BatchBuilder::new(schema, &NodeSet::Everything);
            batch.children(&NodeId::ROOT.into(), parse_cbor(&bytes, &Limits::default()).unwrap()[0].children().iter());
            assert_eq!(batch.finish(None).changes[0].as_merge().unwrap().1, &data(schema, contents), "{value_type}");
            assert!((0..bytes.len()).all(|length| parse_cbor(&bytes[..length], &Limits::default()).is_err()));
        }
    }
}
