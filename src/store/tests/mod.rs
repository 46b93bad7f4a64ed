mod in_place;
mod long_lists;
mod patches;
mod watchers;

use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::{Changes, Data, Merger, Operations, Report, Row, Store, Tally, bind};
use crate::dev::testing::{data, model, module, sent};
use crate::document;
use crate::encode::{Encoder, Encoding};
use crate::schema::{NodeId, Schema};
use crate::selection::{Filter, NodeSet};

fn schema() -> Arc<Schema> {
    let body = "container top {
        leaf big { type uint64; }
        leaf small { type uint8; }
        list port { key 'name unit'; leaf name { type string; } leaf unit { type uint8; } leaf up { type boolean; } }
        leaf-list rule { type string; ordered-by user; }
        leaf-list hop { type uint32; config false; }
        list alarm { config false; leaf text { type string; } }
    }";
    model(&[module("m", body)]).schema.clone()
}

/// Merges `part` into `root` as a router's message of `generation`.
fn merge(schema: &Schema, root: &mut Row, part: &Row, generation: u32, tally: &mut Tally) {
    let report = Report { generation, nanoseconds: generation.into() };
    Merger { schema, report, tolerance: 0, tally }.merge(root, &NodeId::ROOT.into(), part);
}

/// Returns the edits of the YANG Patch for `changes`, as JSON.
fn edits(schema: &Arc<Schema>, changes: &Changes, root: &Row, node_set: &NodeSet) -> Vec<Json> {
    let text = Encoder::new(schema.clone()).edits(Encoding::Json, changes, Operations::NONE, root.children(), node_set);
    let patch: Json = format!("{{{}}}", str::from_utf8(&text).unwrap()).parse().unwrap();
    patch["edit"].as_array().cloned().unwrap_or_default()
}

/// Returns the one patch that reports a series of states of `top`, with a line for each edit.
fn record(states: &[Json]) -> Vec<String> {
    let schema = schema();
    let roots: Vec<_> = states.iter().map(|top| data(&schema, json!({"m:top": top}))).collect();
    let mut changes = Changes::default();
    for pair in roots.windows(2) {
        changes.then(&Changes::between(
            &schema,
            (pair[0].children(), &NodeSet::Everything),
            (pair[1].children(), &NodeSet::Everything),
        ));
    }
    let line = |edit: &Json| {
        let fields = edit.as_object().unwrap().values().skip(1);
        fields.map(|field| field.as_str().map_or(field.to_string(), str::to_owned)).collect::<Vec<_>>().join(" ")
    };
    edits(&schema, &changes, roots.last().unwrap(), &NodeSet::Everything).iter().map(line).collect()
}

#[test]
fn targets_are_rfc_8040_paths_with_escaped_keys() {
    let port = |up| json!({"port": [{"name": "ge-0/1,a=b é", "unit": 7, "up": up}]});
    let target = "/m:top/port=ge-0%2F1%2Ca%3Db%20%C3%A9,7";
    assert_eq!(record(&[port(true), port(false)]), [format!(r#"replace {target}/up {{"m:up":false}}"#)]);
    assert_eq!(record(&[port(true), json!({})]), [format!("delete {target}")]);
}

#[test]
fn churn_is_reported() {
    let none = json!({});
    let one = json!({"small": 1});
    let two = json!({"small": 2});
    assert_eq!(record(&[one.clone(), two.clone(), one.clone()]), [r#"replace /m:top/small {"m:small":1}"#]);
    assert_eq!(record(&[none.clone(), one.clone(), none.clone()]), ["delete /m:top/small"]);
    assert_eq!(record(&[one.clone(), none.clone(), one.clone()]), [r#"create /m:top/small {"m:small":1}"#]);
    assert_eq!(record(&[none, one, two]), [r#"create /m:top/small {"m:small":2}"#]);
}

#[test]
fn a_user_ordered_list_gets_the_fewest_moves() {
    let edits = record(&[json!({"rule": ["a", "b", "c", "d"]}), json!({"rule": ["new", "b", "c", "d", "a"]})]);
    assert_eq!(edits, [r#"insert /m:top/rule=new first {"m:rule":["new"]}"#, "move /m:top/rule=a /m:top/rule=d after"]);
}

#[test]
fn keyless_lists_and_leaf_lists_with_repeats_are_replaced_whole() {
    let alarms = |last| json!({"alarm": [{"text": "a"}, {"text": last}]});
    assert_eq!(
        record(&[alarms("b"), alarms("c")]),
        [r#"replace /m:top/alarm {"m:alarm":[{"text":"a"},{"text":"c"}]}"#]
    );
    let hops = |path: &[u8]| json!({"hop": path});
    assert_eq!(record(&[hops(&[1]), hops(&[1, 1])]), [r#"replace /m:top/hop {"m:hop":[1,1]}"#]);
    assert_eq!(record(&[hops(&[1, 1]), hops(&[]), hops(&[2])]), [r#"create /m:top/hop {"m:hop":[2]}"#]);
    assert_eq!(record(&[hops(&[1, 1]), hops(&[1]), hops(&[])]), ["delete /m:top/hop"]);
}

#[test]
fn a_bad_value_is_left_out_and_the_rest_is_kept() {
    let schema = schema();
    let text = r#"{"m:top": {"big": 18446744073709551615, "small": 256, "smal": 1, "rule": ["a", "a", "b"], "port": [
        {"name": "a", "unit": 1, "up": "maybe"}, {"name": "b", "unit": -1}, {"name": "a", "unit": 1}]}, "n:other": 1}"#;
    let (root, problems) = bind(&schema, &document::parse(text, &Default::default()).unwrap());
    let expected =
        json!({"m:top": {"big": "18446744073709551615", "port": [{"name": "a", "unit": 1}], "rule": ["a", "b"]}});
    assert_eq!(sent(&schema, &root, &NodeSet::Everything), expected);
    let messages: Vec<_> = problems.named.iter().map(|(_, message)| message.as_str()).collect();
    let expected = [
        "/m:top/small: \"256\" is outside the range 0..255",
        "/m:top has no node \"smal\"; did you mean \"small\"?",
        "/m:top/rule: a repeated value",
        "/m:top/port/up: \"maybe\" is not true or false",
        "/m:top/port: an entry without a valid key \"unit\"",
        "/m:top/port/unit: \"-1\" is outside the range 0..255",
        "/m:top/port: a second entry with the same keys; the first is kept",
    ];
    assert_eq!(messages[..7], expected);
    assert!(messages[7].contains("no loaded module is named \"n\""), "{messages:?}");
}

#[test]
fn snapshots_stay_as_they_were_and_share_the_rows_that_did_not_change() {
    let schema = schema();
    let store = Store::new();
    let state =
        |up| data(&schema, json!({"m:top": {"port": [{"name": "a", "unit": 1}, {"name": "b", "unit": 1, "up": up}]}}));
    store.replace(&schema, state(true));
    let (first, watcher) = store.follow(&schema, &NodeSet::Everything, None);
    store.replace(&schema, state(true));
    assert!(watcher.try_next().is_none(), "equal data makes no version");
    store.replace(&schema, state(false));
    let second = watcher.try_next().unwrap().snapshot;
    assert_eq!((first.version, &first.root, second.version, &second.root), (1, &state(true), 2, &state(false)));
    let port = schema.find("/m:top/port").unwrap();
    let (Some(Data::List(old)), Some(Data::List(new))) =
        (first.root.children().get(port), second.root.children().get(port))
    else {
        panic!("no ports");
    };
    assert!(old.get(0).unwrap().row.is_shared_with(new.get(0).unwrap().row));
}

#[test]
fn key_lookup_finds_the_same_entries_as_a_scan() {
    let model = crate::dev::testing::interfaces_model();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..50 {
        let present: Vec<_> = (100..300).filter(|_| random.bool()).map(|number| number.to_string()).collect();
        let wanted: Vec<_> = (0..random.usize(1..12)).map(|_| random.u32(100..310).to_string()).collect();
        let document = |names: Vec<&String>| {
            let entries: Vec<_> = names.iter().map(|name| json!({"name": name})).collect();
            if entries.is_empty() { json!({}) } else { json!({"ietf-interfaces:interfaces": {"interface": entries}}) }
        };
        let xpath = format!("/if:interfaces/interface[name='{}']", wanted.join("' or name='"));
        let compiled = Filter::xpath(&xpath, Default::default(), &Default::default())
            .unwrap()
            .compile(&model.schema, &model.tags())
            .unwrap();
        let root = data(&model.schema, document(present.iter().collect()));
        let expected = document(present.iter().filter(|name| wanted.contains(name)).collect());
        assert_eq!(sent(&model.schema, &root, compiled.selection.fixed_node_set().unwrap()), expected);
    }
}

#[test]
fn a_shape_snapshot_advances_while_only_values_change_and_then_stays() {
    let schema = schema();
    let top = |count: u8| json!({"small": count, "port": [{"name": "a", "unit": 1, "up": count > 1}], "hop": [1], "alarm": [{"text": "x"}]});
    for (member, other) in [
        ("big", json!("1")),
        ("port", json!([{"name": "a", "unit": 2, "up": true}])),
        ("port", json!([{"name": "a", "unit": 1}])),
        ("hop", json!([2])),
        ("alarm", json!([{"text": "x"}, {"text": "y"}])),
    ] {
        let store = Store::new();
        let mut changed = top(2);
        changed[member] = other;
        let put = |top| store.replace(&schema, data(&schema, json!({"m:top": top})));
        put(top(1));
        let first = store.snapshot();
        let shape_snapshot = store.shape_snapshot(&first, super::Shape::Nodes);
        put(top(2));
        let late = store.shape_snapshot(&first, super::Shape::Nodes);
        for state in [changed, top(3), top(4)] {
            put(state);
        }
        assert_eq!([shape_snapshot.snapshot().version, late.snapshot().version], [2, 1], "{member}");
    }
}
