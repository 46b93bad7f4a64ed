mod flat;

use serde_json::json;

use std::collections::BTreeSet;

use super::{Encoder, Encoding};
use crate::dev::testing::random::World;
use crate::dev::testing::{data, encoded, model, module, sent};
use crate::schema::NodeId;
use crate::selection::{Filter, NodeSet};
use crate::store::Row;

#[test]
fn every_type_is_written_as_each_encoding_wants_it() {
    let body = "identity base; identity one { base base; }
        container c {
          leaf i32 { type int32; } leaf i64 { type int64; } leaf u64 { type uint64; }
          leaf dec { type decimal64 { fraction-digits 3; } } leaf flag { type empty; } leaf on { type boolean; }
          leaf text { type string; } leaf id { type identityref { base base; } } leaf at { type instance-identifier; }
          leaf-list mixed { type union { type uint8; type string; } ordered-by user; }
          container here { presence yes; } anydata any; }";
    let added = "import m { prefix m; } augment /m:c { leaf extra { type uint8; } }";
    let schema = model(&[module("m", body), module("n", added)]).schema.clone();
    let document = json!({"m:c": {
        "i32": -5, "i64": "-9223372036854775808", "u64": "18446744073709551615", "dec": "-0.05", "flag": [null], "on": true,
        "text": "<a & \"b\">\r\n\\é", "id": "m:one", "at": "/m:c/n:extra", "mixed": [5, "x"], "here": {},
        "any": {"n:box": {"item": [1, 2], "note": "a<b"}}, "n:extra": 1}});
    let root = data(&schema, &document);
    assert_eq!(sent(&schema, &root, &NodeSet::Everything), document);
    let expected = "<c xmlns=\"urn:m\"><i32>-5</i32><i64>-9223372036854775808</i64><u64>18446744073709551615</u64>\
        <dec>-0.05</dec><flag></flag><on>true</on><text>&lt;a &amp; \"b\"&gt;&#13;&#10;\\é</text>\
        <id xmlns:m=\"urn:m\">m:one</id><at xmlns:m=\"urn:m\" xmlns:n=\"urn:n\">/m:c/n:extra</at>\
        <mixed>5</mixed><mixed>x</mixed><here></here>\
        <any><box xmlns=\"urn:n\"><item>1</item><item>2</item><note>a&lt;b</note></box></any>\
        <extra xmlns=\"urn:n\">1</extra></c>";
    assert_eq!(encoded(&schema, Encoding::Xml, &root, &NodeSet::Everything), expected);
}

#[test]
fn random_data_reads_back_the_same_from_both_encodings() {
    for seed in 0..60 {
        let mut world = World::new(seed);
        let schema = world.model.schema.clone();
        let root = data(&schema, world.data());
        let xml = format!("<data>{}</data>", encoded(&schema, Encoding::Xml, &root, &NodeSet::Everything));
        assert_eq!(data(&schema, xml), root, "seed {seed}");
        assert_eq!(data(&schema, sent(&schema, &root, &NodeSet::Everything)), root, "seed {seed}");
    }
}

#[test]
fn a_long_list_reads_back_the_same_whether_or_not_its_entries_are_alike() {
    let long = "a-name-that-is-longer-than-what-a-template-copies-at-once";
    let body = format!(
        "identity base; identity one {{ base base; }}
        list row {{ key 'n t'; leaf n {{ type int16; }} leaf t {{ type string; }} leaf id {{ type identityref {{ base base; }} }}
          container in {{ leaf wide {{ type int64; }} leaf {long} {{ type union {{ type uint8; type string; }} }} }}
          container here {{ presence yes; }} leaf-list many {{ type uint8; }} leaf flag {{ type empty; }} }}"
    );
    let model = model(&[module("m", &body)]);
    let schema = &model.schema;
    let mut random = fastrand::Rng::with_seed(1);
    let mut shape = 0;
    let row = |number: i16| {
        shape = if random.u8(..12) == 0 { random.u8(..) } else { shape };
        let mixed = if random.bool() { json!(7) } else { json!("<\"&") };
        let wide = (random.i64(..) >> random.u32(..64)).to_string();
        let inner = if shape & 32 == 0 { json!({"wide": wide, long: mixed}) } else { json!({long: mixed}) };
        let all =
            [("id", json!("m:one")), ("in", inner), ("here", json!({})), ("many", json!([1])), ("flag", json!([null]))];
        let mut row = json!({"n": number, "t": "é,"});
        for ((name, data), _) in all.into_iter().zip(0..).filter(|(_, bit)| shape >> bit & 1 == 1) {
            row[name] = data;
        }
        row
    };
    let root = data(schema, json!({"m:row": (-300..300).map(row).collect::<Vec<_>>()}));
    for xpath in ["/m:row", "//wide", "//here | //id", "/m:row/t", "//flag | /m:row[n=50]/in | /m:row[n=51]/many"] {
        let selection = Filter::xpath(xpath, Default::default(), &Default::default())
            .unwrap()
            .compile(schema, &model.tags())
            .unwrap()
            .selection;
        let node_set = selection.fixed_node_set().unwrap();
        let xml = format!("<data>{}</data>", encoded(schema, Encoding::Xml, &root, node_set));
        assert_eq!(data(schema, xml), root.pruned(schema, node_set), "{xpath}");
        assert_eq!(data(schema, sent(schema, &root, node_set)), root.pruned(schema, node_set), "{xpath}");
    }
}

#[test]
fn the_parts_of_an_update_hold_each_leaf_of_the_whole() {
    let mut most_parts = 0;
    for (seed, encoding) in (0..100).zip([Encoding::Json, Encoding::Xml].into_iter().cycle()) {
        let mut world = World::new(seed);
        let schema = world.model.schema.clone();
        let limit = world.random.usize(200..600);
        let root = data(&schema, world.data());
        let split =
            Encoder::new(schema.clone()).contents_in_parts(encoding, (root.children(), &NodeSet::Everything), limit);
        let leaves = |root: &Row| {
            let mut all = BTreeSet::new();
            root.children().for_each_value(
                &schema,
                &NodeSet::Everything,
                &mut NodeId::ROOT.into(),
                &mut |path, value| {
                    // The positions in a keyless list start anew in each part.
                    let keys: Vec<_> = path.keys.iter().filter(|(key, _)| schema.node(*key).is_key).cloned().collect();
                    all.insert((path.node, keys, value.clone()));
                },
            );
            all
        };
        let joined = split.parts.iter().flat_map(|part| {
            let text = str::from_utf8(part).unwrap();
            assert!(text.len() <= limit, "seed {seed}");
            leaves(&data(
                &schema,
                if encoding == Encoding::Xml { format!("<data>{text}</data>") } else { format!("{{{text}}}") },
            ))
        });
        let joined: BTreeSet<_> = joined.collect();
        let whole = leaves(&root);
        assert!(joined == whole || (split.left_out > 0 && joined.is_subset(&whole)), "seed {seed}");
        most_parts = most_parts.max(if split.left_out == 0 { split.parts.len() } else { 0 });
    }
    assert!(most_parts > 3);
}
