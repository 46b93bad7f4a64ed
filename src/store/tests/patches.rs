//! A receiver that applies our patches ends up with what a fresh sync would give it.

use std::collections::BTreeSet;

use bytes::Bytes;
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value as Json, json};

use super::edits;
use crate::document::Prefixes;
use crate::encode::{Encoder, Encoding};
use crate::schema::{Kind, NodeId, Schema};
use crate::selection::Filter;
use crate::store::{Changes, Operations};
use crate::testing::random::{World, member_name};
use crate::testing::{data, resolve, sent};

/// The keys in the last step of an RFC 8040 path.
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

/// Applies one edit. As RFC 8641 asks, it accepts the creation of what exists and the deletion of what does not.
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

/// Without what means nothing: empty lists, empty plain containers, and the order that the system chooses.
fn normalized(schema: &Schema, parent: NodeId, object: &Json) -> Json {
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

#[test]
fn patches_lead_to_the_current_view_through_any_changes_of_data_and_filter() {
    let mut operations = BTreeSet::new();
    for seed in 0..150 {
        let mut world = World::new(seed);
        let model = world.model.clone();
        let schema = &model.schema;
        let select = |xpath: &str| {
            Filter::xpath(xpath, Prefixes::default()).unwrap().compile(schema, &model.tags()).unwrap().selection
        };
        let (mut root, mut selection) = (data(schema, world.data()), select("/"));
        let mut pick = resolve(schema, &selection, &root);
        let mut copy = sent(schema, &root, &pick);
        for _ in 0..10 {
            // Several changes in one record, as under dampening.
            let mut pending = Changes::default();
            for _ in 0..world.random.usize(1..4) {
                let (old_root, old_pick) = (root.clone(), pick);
                match world.random.u8(..6) {
                    0 => selection = select("/"),
                    choice @ (1 | 2) => selection = select(&world.xpath(choice == 1)),
                    _ => root = data(schema, world.data()).sharing_with(&old_root, schema),
                }
                pick = resolve(schema, &selection, &root);
                pending.then(&Changes::between(schema, (old_root.children(), &old_pick), (root.children(), &pick)));
            }
            let parts = Encoder::new(schema.clone()).edits_in_parts(
                Encoding::Json,
                &pending,
                Operations::NONE,
                (root.children(), &pick),
                400,
            );
            let of_part =
                |part: &Bytes| format!("{{{}}}", str::from_utf8(part).unwrap()).parse::<Json>().unwrap()["edit"].take();
            assert!(parts.parts.iter().all(|part| part.len() <= 400));
            // Every other seed gets the edits as a small transport carries them.
            let edits = match seed % 2 == 1 && parts.left_out == 0 {
                true => parts.parts.iter().flat_map(|part| of_part(part).as_array().unwrap().clone()).collect(),
                false => edits(schema, &pending, &root, &pick),
            };
            let before = copy.clone();
            for edit in &edits {
                let steps: Vec<_> = edit["target"].as_str().unwrap().split('/').skip(1).collect();
                apply(schema, NodeId::ROOT, copy.as_object_mut().unwrap(), &steps, edit);
                operations.insert(edit["operation"].to_string());
            }
            let [patched, fresh] =
                [&copy, &sent(schema, &root, &pick)].map(|view| normalized(schema, NodeId::ROOT, view));
            assert_eq!(patched, fresh, "seed {seed}\n{}\n{before}\n{}", world.modules.join("\n"), json!(edits));
        }
    }
    assert_eq!(operations.len(), 5, "{operations:?}");
}
