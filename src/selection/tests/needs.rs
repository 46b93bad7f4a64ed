//! Tests of what a router must give so that an XPath can be evaluated.

use super::*;
use crate::dev::testing::random::World;
use crate::selection::{NodeSet, Selection};

#[test]
fn a_predicate_needs_only_the_nodes_that_it_reads() {
    let entry = "leaf name { type string; } leaf c { type uint8; } leaf d { type uint8; } leaf e { type uint8; }
        leaf to { type leafref { path /a/limit; } } container deep { leaf f { type uint8; } leaf g { type uint8; } }";
    let body = format!(
        "container a {{ list b {{ key name; {entry} }} leaf limit {{ type uint8; }} leaf z {{ type uint8; }} }}"
    );
    let model = model(&[module("m", &body), module("other", "container a { leaf c { type uint8; } }")]);
    for (text, expected) in [
        ("/m:a/b[not(contains(name, '.'))]/c", "b/name b/c"),
        ("/m:a/b[d > 5]/c", "b/c b/d"),
        ("/m:a/b[deep/f = current()/m:a/limit]/c", "b/c b/deep/f limit"),
        ("/m:a/b[d > ../limit or count(deep/g) = 1]/c", "b/c b/d b/deep/g limit"),
        ("/m:a/b/c[. > 5]", "b/c"),
        ("/m:a/b/c[../e = 1]", "b/c b/e"),
        ("/m:a/b[deref(to) = 1]/c", "b/c b/to limit"),
        ("/m:a/b[count(deep/g) > 0]/typo", ""),
        ("/m:a/b[string(deep) = '']/c", "b/c b/deep/f b/deep/g"),
    ] {
        let schema = &model.schema;
        let needs = xpath(text).compile(schema, &model.tags()).unwrap().selection.needs(schema);
        let needed = Selection::new(needs).nodes(schema);
        let is_leaf = |&node: &_| schema.children(node).next().is_none();
        let leaves = schema.node_ids().filter(is_leaf).filter(|node| needed.contains(node.index()));
        let leaves: Vec<_> = leaves.map(|node| schema.path(node).replace("/m:a/", "")).collect();
        // Keys come with every entry.
        assert_eq!(leaves.join(" ").trim_start_matches("b/name "), expected.trim_start_matches("b/name "), "{text}");
    }
}

#[test]
fn an_xpath_selects_the_same_in_what_it_needs_as_in_all_data() {
    let mut narrower = 0;
    for seed in 0..80 {
        let mut world = World::new(seed);
        let schema = world.model.schema.clone();
        for _ in 0..8 {
            let (all, text) = (data(&schema, world.data()), world.xpath(false));
            // libyang wrongly ends this axis at a node without a next sibling, so unrelated leaves change its result.
            if text.contains("following::") {
                continue;
            }
            let selection = xpath(&text).compile(&schema, &world.model.tags()).unwrap().selection;
            let given = data(&schema, sent(&schema, &all, &selection.needs(&schema)));
            let [of_given, of_all] =
                [&given, &all].map(|root| sent(&schema, root, &resolve(&schema, &selection, root)));
            assert_eq!(of_given, of_all, "seed {seed}: {text}\n{}", world.modules.join("\n"));
            let is_less = sent(&schema, &given, &NodeSet::Everything) != sent(&schema, &all, &NodeSet::Everything);
            narrower += usize::from(is_less && selection.fixed_node_set().is_none());
        }
    }
    assert!(narrower > 50, "{narrower}");
}
