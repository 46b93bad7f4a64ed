//! A receiver that applies our patches ends up with what a fresh sync would give it.

use std::collections::BTreeSet;

use bytes::Bytes;
use serde_json::{Value as Json, json};

use super::edits;
use crate::dev::testing::random::World;
use crate::dev::testing::replica::{apply_edit, normalized};
use crate::dev::testing::{data, resolve, sent};
use crate::document::Prefixes;
use crate::encode::{Encoder, Encoding};
use crate::schema::NodeId;
use crate::selection::Filter;
use crate::store::{Changes, Operations};

#[test]
fn patches_lead_to_the_current_view_through_any_changes_of_data_and_filter() {
    let mut operations = BTreeSet::new();
    for seed in 0..150 {
        let mut world = World::new(seed);
        let model = world.model.clone();
        let schema = &model.schema;
        let select = |xpath: &str| {
            Filter::xpath(xpath, Prefixes::default(), &Default::default())
                .unwrap()
                .compile(schema, &model.tags())
                .unwrap()
                .selection
        };
        let mut root = data(schema, world.data());
        let mut selection = select("/");
        let mut node_set = resolve(schema, &selection, &root);
        let mut copy = sent(schema, &root, &node_set);
        for _ in 0..10 {
            // Several changes in one record, as under dampening.
            let mut pending = Changes::default();
            for _ in 0..world.random.usize(1..4) {
                let old_root = root.clone();
                let old_set = node_set;
                match world.random.u8(..6) {
                    0 => selection = select("/"),
                    choice @ (1 | 2) => selection = select(&world.xpath(choice == 1)),
                    _ => root = data(schema, world.data()).sharing_with(&old_root),
                }
                node_set = resolve(schema, &selection, &root);
                pending.then(&Changes::between(schema, (old_root.children(), &old_set), (root.children(), &node_set)));
            }
            let parts = Encoder::new(schema.clone()).edits_in_parts(
                Encoding::Json,
                &pending,
                Operations::NONE,
                (root.children(), &node_set),
                400,
            );
            let of_part =
                |part: &Bytes| format!("{{{}}}", str::from_utf8(part).unwrap()).parse::<Json>().unwrap()["edit"].take();
            assert!(parts.parts.iter().all(|part| part.len() <= 400));
            // Every other seed gets the edits as a small transport carries them.
            let edits = match seed % 2 == 1 && parts.left_out == 0 {
                true => parts.parts.iter().flat_map(|part| of_part(part).as_array().unwrap().clone()).collect(),
                false => edits(schema, &pending, &root, &node_set),
            };
            let before = copy.clone();
            for edit in &edits {
                apply_edit(schema, &mut copy, edit);
                operations.insert(edit["operation"].to_string());
            }
            let [patched, fresh] =
                [&copy, &sent(schema, &root, &node_set)].map(|view| normalized(schema, NodeId::ROOT, view));
            assert_eq!(patched, fresh, "seed {seed}\n{}\n{before}\n{}", world.modules.join("\n"), json!(edits));
        }
    }
    assert_eq!(operations.len(), 5, "{operations:?}");
}
