//! Tests of which watchers receive which snapshots.

use std::collections::BTreeSet;

use super::*;
use crate::dev::testing::random::World;
use crate::document::Prefixes;
use crate::store::{SnapshotEvent, Watcher};

fn drain(watcher: &Watcher) -> Vec<SnapshotEvent> {
    std::iter::from_fn(|| watcher.try_next()).collect()
}

#[test]
fn a_watcher_is_notified_whenever_its_nodes_change() {
    let mut notified = 0;
    let mut spared = 0;
    for seed in 0..100 {
        let mut world = World::new(seed);
        let model = world.model.clone();
        let store = Store::new();
        let schema = &*model.schema;
        store.replace(schema, data(schema, world.data()));
        let mut follow = |_| {
            let filter = Filter::xpath(&world.xpath(true), Prefixes::default(), &Default::default()).unwrap();
            let node_set = filter.compile(schema, &model.tags()).unwrap().selection.bound(schema);
            (store.follow(schema, &node_set, None).1, node_set)
        };
        let watchers: Vec<_> = (0..40).map(&mut follow).collect();
        for step in 0..8 {
            let old = store.snapshot().root;
            let mut new = if step % 4 == 3 { data(schema, world.data()) } else { old.clone() };
            new.remove(schema, &watchers[step].1, &|_, _| true, &mut Tally::default());
            store.replace(schema, new.clone());
            for (watcher, node_set) in &watchers {
                let is_notified = !drain(watcher).is_empty();
                let has_changed =
                    !Changes::between(schema, (old.children(), node_set), (new.children(), node_set)).is_empty();
                assert!(is_notified || !has_changed, "seed {seed}, step {step}: {node_set:?}");
                notified += usize::from(has_changed);
                spared += usize::from(!is_notified && old != new);
            }
        }
    }
    assert!(notified > 1000 && spared > 1000, "{notified} {spared}");
}

#[test]
fn a_change_wakes_few_of_many_watchers_and_they_keep_few_old_versions_alive() {
    const PORTS: usize = 500;
    let schema = schema();
    let store = Store::new();
    let state = |up: usize| {
        let ports: Vec<_> = (0..PORTS).map(|at| json!({"name": format!("p{at}"), "unit": 1, "up": at < up})).collect();
        data(&schema, json!({"m:top": {"port": ports}}))
    };
    store.replace(&schema, state(0));
    let sets = crate::selection::Sets::new(&schema, 0);
    let name = schema.find("/m:top/port/name").unwrap();
    let follow = |at| {
        let keys = vec![(name, crate::schema::Value::Text(format!("p{at}").into()))];
        let path = crate::schema::InstancePath { node: schema.find("/m:top/port/up").unwrap(), keys };
        store.follow(&schema, &sets.of_path(&path), None).1
    };
    let watchers: Vec<_> = (0..PORTS).map(follow).collect();
    let mut held = [1; PORTS];
    let mut wakes = 0;
    for changed in 0..160 {
        // All watchers began in one cohort, which has merged with the later ones by step 128.
        wakes = if changed == 128 { 0 } else { wakes };
        store.replace(&schema, state(changed + 1));
        for (watcher, held) in watchers.iter().zip(&mut held) {
            for event in drain(watcher) {
                *held = event.snapshot.version;
                wakes += 1;
            }
        }
        assert_eq!(held[changed], store.snapshot().version);
        assert!(held.iter().collect::<BTreeSet<_>>().len() <= 8, "{held:?}");
    }
    assert!(wakes < 32 * 5, "{wakes}");
}

#[test]
fn a_watcher_that_lags_gets_the_last_snapshots_as_one_and_learns_what_changed_between_them() {
    let schema = schema();
    let store = Store::new();
    let [unknowing, knowing] =
        [None, Some(&NodeSet::Everything)].map(|selected| store.follow(&schema, &NodeSet::Everything, selected).1);
    let state = |up| data(&schema, json!({"m:top": {"port": [{"name": "a", "unit": 1, "up": up}]}}));
    let states = [true, false].map(state);
    for step in 0..5000 {
        store.put(&schema, states[step % 2].clone(), step as u64, Arc::default(), Vec::new());
    }
    for (watcher, has_skipped) in [(&unknowing, true), (&knowing, false)] {
        let mut events = drain(watcher);
        let last = events.pop().unwrap();
        assert!(events.iter().map(|event| event.snapshot.version).eq(1..=4096));
        assert!(events.iter().all(|event| !event.has_skipped));
        assert_eq!((last.snapshot.version, last.has_skipped), (5000, has_skipped));
        // The leaf is as it was 904 changes before.
        let reported = last.changes.map(|changes| edits(&schema, &changes, &states[1], &NodeSet::Everything));
        let expected = (!has_skipped).then(|| json!("/m:top/port=a,1/up"));
        assert_eq!(reported.map(|edits| edits[0]["target"].clone()), expected);
    }
}
