//! Tests of lists that are longer than one chunk.

use super::*;
use crate::dev::testing::replica::apply_edit;
use crate::schema::{InstancePath, Value};
use crate::selection::Sets;
use crate::store::{Entries, Insert};

fn schema(order: &str) -> Arc<Schema> {
    let body = format!("list l {{ key k; ordered-by {order}; leaf k {{ type uint32; }} leaf v {{ type uint32; }} }}");
    model(&[module("m", &body)]).schema.clone()
}

fn document(entries: &[(u32, u32)]) -> Json {
    json!({"m:l": entries.iter().map(|(key, value)| json!({"k": key, "v": value})).collect::<Vec<_>>()})
}

fn path(schema: &Schema, key: u32) -> InstancePath {
    let keys = vec![(schema.find("/m:l/k").unwrap(), Value::Integer(key.into()))];
    InstancePath { node: schema.find("/m:l").unwrap(), keys }
}

fn entries<'a>(schema: &Schema, root: &'a Row) -> &'a Entries {
    root.entries(schema.find("/m:l").unwrap()).unwrap()
}

#[test]
fn a_long_list_follows_any_edits_and_its_patches_lead_to_the_same_list() {
    for order in ["system", "user"] {
        let (schema, mut random) = (schema(order), fastrand::Rng::with_seed(1));
        let mut plain: Vec<_> = (0..200).map(|key| (key * 3, 0)).collect();
        let (mut root, mut tally) = (Row::default(), Tally::default());
        merge(&schema, &mut root, &data(&schema, document(&plain)), 1, &mut tally);
        let mut copy = document(&plain);
        for round in 0..60 {
            let old = root.clone();
            for _ in 0..random.usize(1..40) {
                let (key, choice) = (random.u32(..600), random.u8(..4));
                match (choice, plain.iter().position(|(own, _)| *own == key)) {
                    (0, Some(position)) => {
                        plain.remove(position);
                        let node_set = Sets::new(&schema, 0).of_path(&path(&schema, key));
                        root.remove(&schema, &node_set, &|_, _| true, &mut tally);
                    }
                    // Moves to one place use up the gap between the ranks there.
                    (1 | 2, Some(position @ 1..)) if order == "user" => {
                        let (moved, report) = (plain.remove(position), Report { generation: 1, nanoseconds: 0 });
                        plain.insert(1, moved);
                        let place = Insert::After(vec![Value::Integer(plain[0].0.into())]);
                        let mut merger = Merger { schema: &schema, report, tolerance: 0, tally: &mut tally };
                        merger.place(&mut root, &path(&schema, key), &place);
                    }
                    (_, position) => {
                        match position {
                            Some(position) => plain[position].1 = round,
                            None => plain.push((key, round)),
                        }
                        merge(&schema, &mut root, &data(&schema, document(&[(key, round)])), 1, &mut tally);
                    }
                }
            }
            if order == "system" {
                plain.sort_unstable();
            }
            let all = &NodeSet::Everything;
            assert_eq!((sent(&schema, &root, all), tally.size), (document(&plain), root.size()), "{order} {round}");
            let changes = Changes::between(&schema, (old.children(), all), (root.children(), all));
            for edit in edits(&schema, &changes, &root, all) {
                apply_edit(&schema, &mut copy, &edit);
            }
            assert_eq!(data(&schema, &copy), root, "{order} {round}");
        }
    }
}

#[test]
fn a_comparison_of_two_versions_visits_only_the_entries_that_differ() {
    for order in ["system", "user"] {
        let schema = schema(order);
        let old = data(&schema, document(&(0..5000).map(|key| (key * 2, 0)).collect::<Vec<_>>()));
        let (mut new, mut tally) = (old.clone(), Tally::default());
        merge(&schema, &mut new, &data(&schema, document(&[(1000, 1), (7001, 0)])), 1, &mut tally);
        new.remove(&schema, &Sets::new(&schema, 0).of_path(&path(&schema, 20)), &|_, _| true, &mut tally);
        let visited = entries(&schema, &new).unshared_since(entries(&schema, &old));
        let sides: Vec<_> = visited.map(|entry| (entry.old.is_some(), entry.new.is_some())).collect();
        assert_eq!(sides, [(true, false), (true, true), (false, true)], "{order}");
    }
}
