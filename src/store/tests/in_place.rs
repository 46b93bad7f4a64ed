//! Tests of merging and removing in place, on random data.

use super::*;
use crate::dev::testing::random::World;
use crate::document::Prefixes;
use crate::selection::{Bulk, Cover, Folding, Sets};

#[test]
fn removing_the_older_generation_after_a_merge_leaves_only_the_new_sample() {
    let mut spared = 0;
    for seed in 0..200 {
        let mut world = World::new(seed);
        let schema = world.model.schema.clone();
        let (mut root, mut tally) = (Row::default(), Tally::default());
        for generation in 1..6 {
            let sample = data(&schema, world.data());
            let before = root.clone();
            let text_before = sent(&schema, &before, &NodeSet::Everything);
            merge(&schema, &mut root, &sample, generation, &mut tally);
            assert_eq!(tally.size, root.size(), "seed {seed}");
            let merged = root.clone();
            root.sweep(&schema, &[generation], &|_, _| true, &mut tally);
            assert!(
                root == merged || !merged.has_only_generations(&[generation]),
                "an old generation was overlooked, seed {seed}"
            );
            spared += usize::from(root.has_only_generations(&[generation]));
            assert_eq!((&root, tally.size), (&sample, sample.size()), "seed {seed}");
            assert_eq!(sent(&schema, &before, &NodeSet::Everything), text_before, "a snapshot changed, seed {seed}");

            let shared = root.clone();
            root.remove(&schema, &NodeSet::Everything, &|reported, _| reported < generation, &mut tally);
            assert!(root.is_shared_with(&shared), "data that stays was copied, seed {seed}");
        }
    }
    assert!(spared > 500, "{spared}");
}

#[test]
fn removing_a_node_set_keeps_the_rest_and_few_paths_cover_any_node_set() {
    let mut folded = 0;
    for seed in 0..200 {
        let mut world = World::new(seed);
        let model = world.model.clone();
        let whole = world.data();
        let schema = &model.schema;
        let sets = Sets::new(&model.schema, 0);
        let filter = Filter::xpath(&world.xpath(true), Prefixes::default(), &Default::default()).unwrap();
        let node_set = filter.compile(schema, &model.tags()).unwrap().selection.bound(schema);

        let values = |root: &Row, node_set: &NodeSet| {
            let mut all = Vec::new();
            root.children().for_each_value(schema, node_set, &mut NodeId::ROOT.into(), &mut |path, value| {
                all.extend((!schema.node(path.node).is_key).then(|| (path.node, value.clone())));
            });
            all
        };
        let whole = data(schema, &whole);
        let rest = sets.difference(&NodeSet::Everything, &node_set);
        let mut root = whole.clone();
        let mut tally = Tally { size: whole.size(), written: 0 };
        root.remove(schema, &node_set, &|_, _| true, &mut tally);
        assert_eq!(tally.size, root.size(), "seed {seed}");
        assert_eq!(values(&root, &NodeSet::Everything), values(&whole, &rest), "seed {seed}");

        let cover =
            Cover::new(schema, &node_set, &Folding { bulk: &Bulk::default(), max_keys: 2, is_point: &|_| false });
        let (unfolded, fewest) = (cover.paths(10_000).len(), cover.paths(0).len());
        for cap in [1, 2, 5, 10_000] {
            let paths = cover.paths(cap);
            let covered = sets.union(&paths.iter().map(|path| sets.of_path(path)).collect::<Vec<_>>());
            assert!(sets.difference(&node_set, &covered).is_nothing(), "seed {seed}, cap {cap}");
            assert!(paths.len() <= cap.max(fewest), "seed {seed}, cap {cap}");
            let is_keyless = |node| schema.is_keyless_list(node);
            assert!(paths.iter().all(|path| !schema.lineage(schema.parent(path.node)).into_iter().any(is_keyless)));
            folded += usize::from(paths.len() < unfolded);
        }
    }
    assert!(folded > 10, "{folded}");
}
