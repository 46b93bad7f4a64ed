//! Adds part of the data to a root, in place. What is equal is only stamped, so it stays shared with the snapshots.

use std::hash::BuildHasher;
use std::sync::Arc;

use arcstr::ArcStr;
use foldhash::fast::FixedState;
use parking_lot::Mutex;

use super::edit::Insert;
use super::row::{Cell, Item, Row, RowBuilder, sorting_keys};
use crate::schema::{InstancePath, Kind, NodeId, Schema, Value};

/// The keys of one entry; or for one of a list without keys, the list and its position.
type Keys<'a> = &'a [(NodeId, Value)];

fn list_of(schema: &Schema, key: NodeId) -> NodeId {
    if schema.node(key).is_key { schema.node(key).parent } else { key }
}

pub(super) fn entries_on<'a>(schema: &'a Schema, path: &'a InstancePath) -> impl Iterator<Item = (NodeId, Keys<'a>)> {
    let entries = path.keys.chunk_by(|a, b| list_of(schema, a.0) == list_of(schema, b.0));
    entries.map(|keys| (list_of(schema, keys[0].0), keys))
}

/// The position of an entry, or where it would go. It is likely to be at `hint`, or in an unsorted list soon after.
pub(super) fn position<'v>(
    schema: &Schema,
    (list, rows): (NodeId, &'v [Row]),
    keys: impl Iterator<Item = &'v Value> + Clone,
    hint: usize,
) -> Result<usize, usize> {
    match (schema.keys(list).len(), sorting_keys(schema, list)) {
        (0, _) => match keys.last() {
            Some(&Value::Integer(position)) if (position as usize) < rows.len() => Ok(position as usize),
            _ => Err(rows.len()),
        },
        (1, Some(_)) => match keys.last() {
            key if rows.get(hint).is_some_and(|row| row.value_at(0) == key) => Ok(hint),
            key => rows.binary_search_by(|row| row.value_at(0).cmp(&key)),
        },
        (_, Some(count)) => rows.binary_search_by(|row| row.keys(count).cmp(keys.clone())),
        (count, None) => {
            (hint..rows.len()).chain(0..hint).find(|&at| rows[at].keys(count).eq(keys.clone())).ok_or(rows.len())
        }
    }
}

impl Row {
    /// Adds `part` to the root or the entry `at`, which is made if need be. A list without keys is replaced as a whole.
    pub fn merge(&mut self, schema: &Schema, at: &InstancePath, part: &Self, generation: u32) {
        part.stamp(generation);
        let (old, hint) = self.entry_at(schema, at, generation).unzip();
        if !old.is_some_and(|row| row.confirms(schema, part, generation)) {
            self.entry_at_mut(schema, at, hint.unwrap_or(0), generation).absorb(schema, at.node, part, generation);
        }
    }

    /// Moves an entry of a list that the user orders; or adds a value to a leaf-list, or moves it.
    pub fn place(&mut self, schema: &Schema, path: &InstancePath, place: &Insert, generation: u32) {
        let (owner, keys) = (path.owner(schema), path.values_of(schema, path.node));
        let (old, mut part) = (self.entry_at(schema, &owner, generation), RowBuilder::new(schema, owner.node));
        match (schema.node(path.node).kind, old.and_then(|(row, _)| row.cell(path.node)).map(|cell| &cell.item)) {
            (Kind::LeafList { user_ordered }, old) => {
                let mut values = if let Some(Item::LeafList(values)) = old { values.to_vec() } else { Vec::new() };
                values.extend(keys.iter().filter(|value| !values.contains(value)).cloned().collect::<Vec<_>>());
                shift(&mut values, &keys, place, |value, keys| keys.first() == Some(value));
                if !user_ordered && schema.node(path.node).is_config {
                    values.sort();
                }
                part.leaf_list(path.node, values);
                self.merge(schema, &owner, &part.finish(), generation);
            }
            (Kind::List { user_ordered: true, .. }, Some(_)) => {
                let rows = self.entry_at_mut(schema, &owner, 0, generation).rows_mut(schema, owner.node, path.node);
                shift(rows, &keys, place, |row, keys| row.keys(keys.len()).eq(keys));
            }
            _ => {}
        }
    }

    /// The round that last had the first leaf of `part`.
    pub fn generation_of(&self, schema: &Schema, at: &InstancePath, part: &Self) -> Option<u32> {
        self.entry_at(schema, at, 0)?.0.first_generation(schema, part)
    }

    fn first_generation(&self, schema: &Schema, part: &Self) -> Option<u32> {
        let first =
            part.0.iter().find(|cell| !matches!(cell.item, Item::Container(_)) && !schema.node(cell.node).is_key);
        let (new, count) = first.or(part.0.first()).map(|cell| (cell, schema.keys(cell.node).len()))?;
        match (self.cell(new.node)?, &new.item) {
            (Cell { item: Item::List(rows), .. }, Item::List(entries)) if count > 0 => rows
                [position(schema, (new.node, rows), entries.first()?.keys(count), 0).ok()?]
            .first_generation(schema, &entries[0]),
            (own, _) => Some(own.stamp.generation()),
        }
    }

    pub(super) fn cell(&self, node: NodeId) -> Option<&Cell> {
        self.position_of(node).map(|position| &self.0[position])
    }

    fn stamp(&self, generation: u32) {
        self.0.iter().for_each(|cell| cell.stamp_all(generation));
    }

    /// With its position in its list. Stamps the keys on the way.
    fn entry_at(&self, schema: &Schema, at: &InstancePath, generation: u32) -> Option<(&Self, usize)> {
        entries_on(schema, at).try_fold((self, 0), |(row, _), (list, keys)| {
            let Item::List(rows) = &row.cell(list)?.item else { return None };
            let index = position(schema, (list, rows), keys.iter().map(|(_, value)| value), 0).ok()?;
            rows[index].0.iter().take(schema.keys(list).len()).for_each(|key| key.stamp.raise(generation));
            Some((&rows[index], index))
        })
    }

    /// `hint` is where in its list it may be.
    fn entry_at_mut(&mut self, schema: &Schema, at: &InstancePath, hint: usize, generation: u32) -> &mut Self {
        let mut owner = NodeId::ROOT;
        entries_on(schema, at).fold(self, |row, (list, keys)| {
            let rows = row.rows_mut(schema, std::mem::replace(&mut owner, list), list);
            let hint = if list == at.node { hint } else { 0 };
            let index =
                position(schema, (list, rows), keys.iter().map(|(_, value)| value), hint).unwrap_or_else(|index| {
                    let mut entry = RowBuilder::new(schema, list);
                    keys.iter()
                        .filter(|(key, _)| *key != list)
                        .for_each(|(key, value)| entry.leaf(*key, shared(value)));
                    rows.insert_mut(index, entry.finish()).stamp(generation);
                    index
                });
            &mut rows[index]
        })
    }

    /// The caller leaves them with an entry.
    fn rows_mut(&mut self, schema: &Schema, owner: NodeId, list: NodeId) -> &mut Vec<Self> {
        if self.cell(list).is_none() {
            let mut row = RowBuilder::new(schema, owner);
            row.absorb(self);
            row.push(list, Item::List(Arc::default()));
            *self = row.finish();
        }
        let index = self.0.partition_point(|cell| cell.node < list);
        match &mut Arc::make_mut(&mut self.0)[index].item {
            Item::List(rows) => Arc::make_mut(rows),
            _ => unreachable!("the cell of a list holds rows"),
        }
    }

    /// Whether it has all of `part` already, which is then stamped.
    fn confirms(&self, schema: &Schema, part: &Self, generation: u32) -> bool {
        part.0.iter().all(|new| self.cell(new.node).is_some_and(|own| own.confirms(schema, new, generation)))
    }

    /// The usual case, in one pass: a run of leaves that are all there, of which some have new values.
    fn overwrite(&mut self, schema: &Schema, part: &Self, generation: u32) -> bool {
        let is_value = |cell: &Cell| matches!(cell.item, Item::Leaf(_)) && !schema.node(cell.node).is_key;
        let Some(first) = part.0.iter().position(is_value) else { return false };
        let (above, leaves) = part.0.split_at(first);
        let start = self.0.partition_point(|cell| cell.node < leaves[0].node);
        let Some(own) = self.0.get(start..start + leaves.len()) else { return false };
        let fits = own.iter().zip(leaves).all(|(own, new)| own.node == new.node && matches!(new.item, Item::Leaf(_)))
            && own.iter().zip(leaves).any(|(own, new)| own.item != new.item)
            && above.iter().all(|new| self.cell(new.node).is_some_and(|own| own.confirms(schema, new, generation)));
        if fits {
            for (own, new) in Arc::make_mut(&mut self.0)[start..].iter_mut().zip(leaves) {
                match (&mut own.item, &new.item) {
                    (Item::Leaf(Value::Uint64(own)), Item::Leaf(Value::Uint64(new))) => *own = *new,
                    (Item::Leaf(Value::Integer(own)), Item::Leaf(Value::Integer(new))) => *own = *new,
                    (own, new) => own.clone_from(new),
                }
                own.stamp.raise(generation);
            }
        }
        fits
    }

    fn absorb(&mut self, schema: &Schema, owner: NodeId, part: &Self, generation: u32) {
        if self.overwrite(schema, part, generation) {
            return;
        }
        let mut missing = RowBuilder::new(schema, owner);
        for new in part.0.iter() {
            let Some(index) = self.position_of(new.node) else {
                missing.cells.push(new.clone());
                continue;
            };
            if self.0[index].confirms(schema, new, generation) {
                continue;
            }
            let own = &mut Arc::make_mut(&mut self.0)[index];
            match (&mut own.item, &new.item) {
                (Item::List(rows), Item::List(entries)) if schema.keys(new.node).len() > 0 => {
                    absorb_entries(schema, (new.node, Arc::make_mut(rows)), entries, generation);
                }
                (item, _) => {
                    item.clone_from(&new.item);
                    own.stamp.raise(generation);
                }
            }
        }
        if !missing.cells.is_empty() {
            missing.absorb(self);
            *self = missing.finish();
        }
    }
}

impl Cell {
    fn stamp_all(&self, generation: u32) {
        self.stamp.raise(generation);
        if let Item::List(rows) = &self.item {
            rows.iter().for_each(|row| row.stamp(generation));
        }
    }

    fn confirms(&self, schema: &Schema, new: &Self, generation: u32) -> bool {
        let count = schema.keys(self.node).len();
        if let (Item::List(rows), Item::List(entries), 1..) = (&self.item, &new.item, count) {
            let mut next = 0;
            return entries.iter().all(|entry| {
                position(schema, (self.node, rows), entry.keys(count), next).is_ok_and(|index| {
                    index >= std::mem::replace(&mut next, index + 1) && rows[index].confirms(schema, entry, generation)
                })
            });
        }
        // The path to an entry has the last word on its keys.
        let is_same = self.item == new.item || schema.node(self.node).is_key || matches!(self.item, Item::Container(_));
        if is_same {
            self.stamp_all(generation);
        }
        is_same
    }
}

/// The devices of a fleet give their entries the same few names, so recent ones are held only once.
fn shared(key: &Value) -> Value {
    const LONGEST: usize = 64;
    static RECENT: Mutex<[Option<ArcStr>; 1 << 14]> = Mutex::new([const { None }; 1 << 14]);
    match key {
        Value::Text(text) if text.len() <= LONGEST => {
            let (hash, mut recent) = (FixedState::default().hash_one(text) as usize, RECENT.lock());
            let slot = &mut recent[hash % (1 << 14)];
            slot.take_if(|known| known != text);
            Value::Text(slot.get_or_insert_with(|| text.clone()).clone())
        }
        _ => key.clone(),
    }
}

fn absorb_entries(schema: &Schema, (list, rows): (NodeId, &mut Vec<Row>), entries: &[Row], generation: u32) {
    let (count, mut places) = (schema.keys(list).len(), Vec::<usize>::new());
    for entry in entries {
        let found = position(schema, (list, rows), entry.keys(count), places.last().map_or(0, |last| last + 1));
        match found {
            Ok(index) => rows[index].absorb(schema, list, entry, generation),
            Err(index) => rows.insert(index, entry.clone()),
        }
        places.push(found.unwrap_or_else(|index| index));
    }
    // Where the user orders them, those that were given take their places in the order given.
    if !places.is_sorted() {
        let given: Vec<_> = places.iter().map(|&index| std::mem::take(&mut rows[index])).collect();
        places.sort_unstable();
        places.into_iter().zip(given).for_each(|(index, row)| rows[index] = row);
    }
}

fn shift<T>(items: &mut Vec<T>, keys: &[Value], place: &Insert, has_keys: impl Fn(&T, &[Value]) -> bool) {
    let find = |items: &[T], keys| items.iter().position(|item| has_keys(item, keys));
    let Some(item) = find(items, keys).map(|index| items.remove(index)) else { return };
    let index = match place {
        Insert::First => Some(0),
        Insert::Last => None,
        Insert::Before(other) => find(items, other),
        Insert::After(other) => find(items, other).map(|index| index + 1),
    };
    items.insert(index.unwrap_or(items.len()), item);
}
