//! Checks on random schemas, tags, data and filters that we send what libyang selects.

use std::collections::BTreeSet;

use serde_json::{Map, Value as Json};

use crate::dev::testing::random::{FIRST_LEAF_VALUE, TAGS, USER_TAGS, World, member_name};
use crate::dev::testing::{data, resolve, sent};
use crate::document::Prefixes;
use crate::schema::{InstancePath, Match, NodeId, Schema, Value};
use crate::selection::{Filter, NodeSet, Purpose, Qualify};

const WORLDS: u64 = 80;
const FILTERS_PER_WORLD: usize = 12;

/// Returns what libyang selects of `document`, with the keys that lead there. It shares no code with node sets or
/// encoders.
fn selected_by_libyang(schema: &Schema, document: &Json, xpath: &str) -> Json {
    fn cut(schema: &Schema, parent: NodeId, object: &Json, found: &Match) -> Json {
        let Match::Within(children) = found else { return object.clone() };
        let keys = schema.keys(parent).map(|key| member_name(schema, key));
        let mut members: Map<_, _> = keys.map(|name| (name.clone(), object[name].clone())).collect();
        for (node, position, found) in children {
            let name = member_name(schema, *node);
            match &object[&name] {
                Json::Array(items) => {
                    let kept = members.entry(name).or_insert(Json::Array(Vec::new())).as_array_mut().unwrap();
                    kept.push(cut(schema, *node, &items[*position], found));
                }
                other => drop(members.insert(name, cut(schema, *node, other, found))),
            }
        }
        members.into()
    }
    let found =
        schema.evaluate_xpaths(document.to_string().into_bytes(), &[xpath]).unwrap_or_else(|e| panic!("{xpath}: {e}"));
    cut(schema, NodeId::ROOT, document, &found[0])
}

/// Returns the values of the plain leaves, each of which is unique, with their paths.
fn leaves(schema: &Schema, document: &Json) -> BTreeSet<(InstancePath, i64)> {
    let mut leaves = BTreeSet::new();
    data(schema, document).children().for_each_value(
        schema,
        &NodeSet::Everything,
        &mut NodeId::ROOT.into(),
        &mut |path, value| {
            // The positions of keyless entries change with what is selected.
            let keys = path.keys.iter().filter(|(key, _)| schema.node(*key).is_key).cloned().collect();
            match *value {
                Value::Integer(number) if number >= FIRST_LEAF_VALUE as i64 => {
                    leaves.extend([(InstancePath { keys, ..*path }, number)])
                }
                _ => {}
            }
        },
    );
    leaves
}

/// Counts the kinds of case, to show that the generators reach them.
#[derive(Debug, Default)]
struct Coverage {
    partial: usize,
    with_predicates: usize,
    deferred: usize,
}

impl Coverage {
    /// Returns what is sent, after checking it against both forms of the printed XPath.
    fn check(&mut self, world: &World, document: &Json, filter: &Filter, context: &str) -> Json {
        let schema = &world.model.schema;
        let root = data(schema, document);
        let selection = filter.compile(schema, &world.model.tags()).unwrap().selection;
        let ours = sent(schema, &root, &resolve(schema, &selection, &root));
        let for_read = filter.compile_for(schema, &world.model.tags(), Purpose::Read).unwrap().selection;
        let pruned = root.pruned(schema, &resolve(schema, &for_read, &root));
        assert_eq!(sent(schema, &pruned, &NodeSet::Everything), ours, "a read gives what a push does\n{context}");
        for qualify in [Qualify::WhereModuleChanges, Qualify::Always] {
            let printed = selection.to_xpath(schema, qualify).unwrap().text();
            assert_eq!(ours, selected_by_libyang(schema, document, &printed), "{context}\nprinted: {printed}");
            self.with_predicates += usize::from(qualify == Qualify::Always && printed.contains("k1="));
        }
        self.partial += usize::from(ours != *document && ours != Json::Object(Map::new()));
        self.deferred += usize::from(selection.fixed_node_set().is_none());
        ours
    }

    fn assert_wide(&self) {
        assert!(self.partial > 300 && self.with_predicates > 50 && self.deferred > 50, "{self:?}");
    }
}

fn for_each_case(mut check: impl FnMut(&mut World, &Json, &str)) {
    for seed in 0..WORLDS {
        let mut world = World::new(seed);
        let schema = world.model.schema.clone();
        for _ in 0..FILTERS_PER_WORLD {
            let document = sent(&schema, &data(&schema, world.data()), &NodeSet::Everything);
            let context = format!("seed {seed}\n{}\n{}\n{document}", world.modules.join("\n"), world.tag_entries);
            check(&mut world, &document, &context);
        }
    }
}

#[test]
fn an_xpath_selects_what_libyang_selects_with_it_and_with_its_printed_form() {
    let mut coverage = Coverage::default();
    for_each_case(|world, document, context| {
        let is_native = world.random.u8(..3) > 0;
        let xpath = world.xpath(is_native);
        let context = format!("{context}\nfilter: {xpath}");
        let ours = coverage.check(
            world,
            document,
            &Filter::xpath(&xpath, Prefixes::default(), &Default::default()).unwrap(),
            &context,
        );
        assert_eq!(ours, selected_by_libyang(&world.model.schema, document, &xpath), "{context}");
    });
    coverage.assert_wide();
}

/// Returns a random query, and the leaves of `document` for which it holds, worked out leaf by leaf.
fn query(world: &mut World, document: &Json, depth: u8) -> (String, BTreeSet<(InstancePath, i64)>) {
    let model = world.model.clone();
    let all = leaves(&model.schema, document);
    match world.random.u8(..if depth < 2 { 8 } else { 3 }) {
        0 | 1 => {
            let tag = world.random.choice([&TAGS[..], &USER_TAGS, &USER_TAGS].concat()).unwrap();
            (tag.into(), all.into_iter().filter(|(path, _)| model.tags().tags_at(path).contains(&tag.into())).collect())
        }
        2 => {
            let is_native = world.random.u8(..3) > 0;
            let xpath = world.xpath(is_native);
            let inside = leaves(&model.schema, &selected_by_libyang(&model.schema, document, &xpath));
            (format!("path(\"{}\")", xpath.replace('"', "\\\"")), inside)
        }
        3 => {
            let (text, matching) = query(world, document, depth + 1);
            (format!("not {text}"), &all - &matching)
        }
        choice => {
            let ((left, a), (right, b)) = (query(world, document, depth + 1), query(world, document, depth + 1));
            if choice < 6 {
                (format!("({left} and {right})"), &a & &b)
            } else {
                (format!("({left} or {right})"), &a | &b)
            }
        }
    }
}

#[test]
fn a_query_sends_the_leaves_that_match_and_libyang_selects_the_same_with_its_xpath() {
    let mut coverage = Coverage::default();
    for_each_case(|world, document, context| {
        let (text, expected) = query(world, document, 0);
        let context = format!("{context}\nquery: {text}");
        let ours = coverage.check(world, document, &Filter::tags(&text, &Default::default()).unwrap(), &context);
        assert_eq!(leaves(&world.model.schema, &ours), expected, "{context}");
    });
    coverage.assert_wide();
}
