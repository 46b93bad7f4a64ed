//! Applies YANG Patch as a receiver would. It shares no code with the store, so that tests can compare the two.

use percent_encoding::percent_decode_str;
use serde_json::{Map, Value as Json, json};

use super::random::member_name;
use crate::schema::{Kind, NodeId, Schema};

/// Returns the keys in the last step of an RFC 8040 path.
fn keys_in(path: &str) -> Option<Vec<String>> {
    let (_, keys) = path.rsplit('/').next()?.split_once('=')?;
    Some(keys.split(',').map(|key| percent_decode_str(key).decode_utf8().unwrap().into_owned()).collect())
}

fn position_of(schema: &Schema, node: NodeId, items: &[Json], keys: &[String]) -> Option<usize> {
    let text = |value: &Json| value.as_str().map_or(value.to_string(), str::to_owned);
    items.iter().position(|item| match item {
        Json::Object(entry) => {
            schema.keys(node).map(|key| text(&entry[&*schema.node(key).name])).eq(keys.iter().cloned())
        }
        value => [text(value)] == keys,
    })
}

/// Applies one edit to `data`. As RFC 8641 asks, it accepts the creation of what exists and the deletion of what does
/// not.
pub fn apply_edit(schema: &Schema, data: &mut Json, edit: &Json) {
    let steps: Vec<_> = edit["target"].as_str().unwrap().split('/').skip(1).collect();
    apply(schema, NodeId::ROOT, data.as_object_mut().unwrap(), &steps, edit);
}

fn apply(schema: &Schema, parent: NodeId, object: &mut Map<String, Json>, steps: &[&str], edit: &Json) {
    let name = steps[0].split('=').next().unwrap();
    let node = schema.children(parent).find(|&child| member_name(schema, child) == name).unwrap();
    let value = edit["value"].get(format!("{}:{}", schema.module_of(node).name, schema.node(node).name));
    match (keys_in(steps[0]), &steps[1..]) {
        (None, []) if edit["operation"] == "delete" => drop(object.remove(name)),
        (None, []) => drop(object.insert(name.into(), value.unwrap().clone())),
        (None, rest) => {
            assert!(
                object.contains_key(name) || schema.node(node).kind == Kind::Container { presence: false },
                "{edit}"
            );
            apply(schema, node, object.entry(name).or_insert(json!({})).as_object_mut().unwrap(), rest, edit);
        }
        (Some(keys), []) => {
            let items = object.entry(name).or_insert(json!([])).as_array_mut().unwrap();
            let old = position_of(schema, node, items, &keys).map(|position| items.remove(position));
            let position = match edit["where"].as_str() {
                Some("first") => 0,
                Some(_) => {
                    position_of(schema, node, items, &keys_in(edit["point"].as_str().unwrap()).unwrap()).unwrap() + 1
                }
                None => items.len(),
            };
            match edit["operation"].as_str().unwrap() {
                "delete" => {}
                "move" => items.insert(position, old.unwrap()),
                _ => items.insert(position, value.unwrap()[0].clone()),
            }
        }
        (Some(keys), rest) => {
            let items = object[name].as_array_mut().unwrap();
            let position = position_of(schema, node, items, &keys).unwrap();
            apply(schema, node, items[position].as_object_mut().unwrap(), rest, edit);
        }
    }
}

/// Returns `object` without what carries no meaning: empty lists, empty non-presence containers, and the order of
/// entries that the system orders.
pub fn normalized(schema: &Schema, parent: NodeId, object: &Json) -> Json {
    let members = schema.children(parent).filter_map(|node| {
        let (name, kind) = (member_name(schema, node), schema.node(node).kind);
        let mut value = match (object.get(&name)?, kind) {
            (Json::Array(entries), Kind::List { .. }) => {
                entries.iter().map(|entry| normalized(schema, node, entry)).collect()
            }
            (inner, Kind::Container { .. }) => normalized(schema, node, inner),
            (other, _) => other.clone(),
        };
        if let Kind::List { keys: 1.., user_ordered: false } | Kind::LeafList { user_ordered: false } = kind {
            value.as_array_mut().unwrap().sort_by_key(ToString::to_string);
        }
        let is_void = value == json!([]) || (value == json!({}) && kind == Kind::Container { presence: false });
        (!is_void).then_some((name, value))
    });
    members.collect::<Map<_, _>>().into()
}
