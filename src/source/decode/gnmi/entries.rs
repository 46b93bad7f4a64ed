//! Works out which list entry each update is of, where the paths of a notification do not say.
//!
//! A router then sends one entry after the other, so a leaf that comes again begins the next. The keys of an entry, if
//! its list has any, are among its leaves.

use foldhash::{HashMap, HashSet};

use super::Notification;
use super::cursor::Cursor;
use super::value::{add_value, key_text};
use crate::schema::{InstancePath, Kind, NodeId, Schema, Value};
use crate::store::{BatchBuilder, Change};
use crate::wire::raw::{Malformed, read, repeated};

/// Returns the keys that `path` lacks of its lists.
fn missing_keys(schema: &Schema, path: &InstancePath) -> Vec<NodeId> {
    let keys = schema.lineage(path.node).into_iter().flat_map(|list| schema.keys(list));
    keys.filter(|key| path.keys.iter().all(|(given, _)| given != key)).collect()
}

/// Adds to the path of the prefix each key that it lacks, if exactly one update has just that key's name as its path.
pub(super) fn with_keys_from_leaves(
    batch: &mut BatchBuilder<'_>,
    notification: &Notification<'_>,
    mut start: InstancePath,
) -> Result<InstancePath, Malformed> {
    let schema = batch.schema;
    for key in missing_keys(schema, &start) {
        let is_key = |update: &&[u8]| {
            let mut elements = repeated(read(update, [1], []).map_or(&[][..], |([path], [])| path), 3);
            let name = elements.next().filter(|_| elements.next().is_none()).and_then(|only| read(only, [1], []).ok());
            name.and_then(|([name], [])| name.rsplit(|&byte| byte == b':').next())
                == Some(schema.node(key).name.as_bytes())
        };
        if let [only] = notification.updates().filter(is_key).collect::<Vec<_>>()[..]
            && let Some(text) = key_text(batch, key, only)?
        {
            batch.key(&mut start, key, &text);
        }
    }
    Ok(start)
}

/// Adds the updates of a notification whose prefix is at `start`.
pub(super) fn add_updates(
    batch: &mut BatchBuilder<'_>,
    notification: &Notification<'_>,
    start: InstancePath,
) -> Result<(), Malformed> {
    let (schema, mut cursor) = (batch.schema, Cursor::new(start, notification.origin, false));
    let (mut numbering, mut numbered, mut keys) = (Numbering::default(), Vec::new(), HashMap::default());
    for update in notification.updates() {
        if cursor.move_to(batch, read(update, [1], [])?.0[0])? {
            let path = numbering.with_positions(schema, cursor.path.clone());
            if schema.node(path.node).is_key {
                keys.insert(path.clone(), key_text(batch, path.node, update)?);
            }
            numbered.push((path, update));
        }
    }
    let is_keyless = |list: &NodeId| schema.keys(*list).len() == 0;
    let keyless: HashSet<_> = numbering.lists.keys().map(|list| list.node).filter(is_keyless).collect();
    let (mut restated, mut complete) = (HashSet::default(), Vec::new());
    for (numbered, update) in numbered {
        let mut path = numbered.clone();
        path.keys.retain(|(list, _)| !matches!(schema.node(*list).kind, Kind::List { keys: 1.., .. }));
        for key in missing_keys(schema, &path) {
            let list = schema.parent(key);
            let above =
                numbered.keys.iter().filter(|(own, _)| *own <= list || schema.keys(list).any(|key| key == *own));
            if let Some(Some(text)) = keys.get(&InstancePath { node: key, keys: above.cloned().collect() }) {
                batch.key(&mut path, key, text);
            }
        }
        for (index, (list, _)) in path.keys.iter().enumerate().filter(|(_, (list, _))| keyless.contains(list)) {
            restated.insert(InstancePath { node: *list, keys: path.keys[..index].into() });
        }
        complete.push((path, update));
    }
    // Entries without keys are known only by their order, so what was at their places may be of other entries. A path
    // that lacks a key above the list would stand for the lists of other entries too.
    for list in restated.into_iter().filter(|list| missing_keys(schema, list).is_empty()) {
        batch.add(Change::Clear(list));
    }
    complete.into_iter().try_for_each(|(path, update)| add_value(batch, &path, update))
}

/// Gives a position to each entry that a path does not name.
#[derive(Default)]
struct Numbering {
    /// For each instance of a list, its present entry.
    lists: HashMap<InstancePath, OpenEntry>,
}

#[derive(Default)]
struct OpenEntry {
    position: i64,
    /// The paths that the entry has had.
    seen: HashSet<InstancePath>,
}

impl Numbering {
    fn with_positions(&mut self, schema: &Schema, mut path: InstancePath) -> InstancePath {
        // The value of a list itself holds its entries.
        let is_unclear = |&list: &NodeId| {
            matches!(schema.node(list).kind, Kind::List { .. })
                && list != path.node
                && path.keys_of(schema, list).count() < schema.keys(list).len().max(1)
        };
        let unclear: Vec<_> = schema.lineage(path.node).into_iter().filter(is_unclear).collect();
        for &list in &unclear {
            let index = path.keys.partition_point(|(key, _)| *key < list);
            let entry = self.lists.entry(InstancePath { node: list, keys: path.keys[..index].into() }).or_default();
            if unclear.last() == Some(&list) && !entry.seen.insert(path.clone()) {
                *entry = OpenEntry { position: entry.position + 1, seen: HashSet::from_iter([path.clone()]) };
            }
            path.keys.insert(index, (list, Value::Integer(entry.position)));
        }
        path
    }
}
