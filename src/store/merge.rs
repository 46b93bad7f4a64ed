//! Merges part of the data into a root, in place. An unchanged cell only has its generation raised, so it stays shared
//! with the snapshots.

use std::hash::BuildHasher;
use std::sync::Arc;

use arcstr::ArcStr;
use foldhash::fast::FixedState;
use parking_lot::Mutex;

use super::edit::Insert;
use super::row::{Cell, Item, Row, RowBuilder, sorting_keys};
use crate::schema::{InstancePath, Kind, NodeId, Schema, Value};

/// The keys of one list entry with their values. For a keyless list, the list's own node with the entry's position.
type Keys<'a> = &'a [(NodeId, Value)];

/// Returns the list that an item of [`Keys`] belongs to.
fn list_of(schema: &Schema, key: NodeId) -> NodeId {
    if schema.node(key).is_key { schema.node(key).parent } else { key }
}

/// Returns each list on `path` with the keys of its entry, outermost first.
pub(super) fn entries_on_path<'a>(
    schema: &'a Schema,
    path: &'a InstancePath,
) -> impl Iterator<Item = (NodeId, Keys<'a>)> {
    let entries = path.keys.chunk_by(|a, b| list_of(schema, a.0) == list_of(schema, b.0));
    entries.map(|keys| (list_of(schema, keys[0].0), keys))
}

/// Returns the index of the entry with `keys`, or as the error the index to insert it at. `hint` is where the entry is
/// likely to be; an unsorted list is searched from there on.
pub(super) fn find_entry<'v>(
    schema: &Schema,
    list: NodeId,
    rows: &'v [Row],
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
    /// Merges `part` into the root or the entry `at`, which is created if missing. A keyless list is replaced as a
    /// whole.
    pub fn merge(&mut self, schema: &Schema, at: &InstancePath, part: &Self, generation: u32) {
        part.raise_generations(generation);
        let (old, hint) = self.entry_at(schema, at, generation).unzip();
        if !old.is_some_and(|row| row.refresh_if_unchanged(schema, part, generation)) {
            self.entry_at_mut(schema, at, hint.unwrap_or(0), generation).merge_cells(schema, at.node, part, generation);
        }
    }

    /// Moves an entry of a user-ordered list, or adds or moves a value of a leaf-list.
    pub fn place(&mut self, schema: &Schema, path: &InstancePath, place: &Insert, generation: u32) {
        let owner = path.owner(schema);
        let keys = path.values_of(schema, path.node);
        let old = self.entry_at(schema, &owner, generation);
        let mut part = RowBuilder::new(schema, owner.node);
        match (schema.node(path.node).kind, old.and_then(|(row, _)| row.cell(path.node)).map(|cell| &cell.item)) {
            (Kind::LeafList { user_ordered }, old) => {
                let mut values = if let Some(Item::LeafList(values)) = old { values.to_vec() } else { Vec::new() };
                values.extend(keys.iter().filter(|value| !values.contains(value)).cloned().collect::<Vec<_>>());
                move_item(&mut values, &keys, place, |value, keys| keys.first() == Some(value));
                if !user_ordered && schema.node(path.node).is_config {
                    values.sort();
                }
                part.leaf_list(path.node, values);
                self.merge(schema, &owner, &part.finish(), generation);
            }
            (Kind::List { user_ordered: true, .. }, Some(_)) => {
                let rows = self.entry_at_mut(schema, &owner, 0, generation).rows_mut(schema, owner.node, path.node);
                move_item(rows, &keys, place, |row, keys| row.keys(keys.len()).eq(keys));
            }
            _ => {}
        }
    }

    /// Returns the generation in which the entry `at` last received the first leaf of `part`, if it has that leaf.
    pub fn generation_of(&self, schema: &Schema, at: &InstancePath, part: &Self) -> Option<u32> {
        self.entry_at(schema, at, 0)?.0.first_generation(schema, part)
    }

    fn first_generation(&self, schema: &Schema, part: &Self) -> Option<u32> {
        let first =
            part.0.iter().find(|cell| !matches!(cell.item, Item::Container(_)) && !schema.node(cell.node).is_key);
        let (new, count) = first.or(part.0.first()).map(|cell| (cell, schema.keys(cell.node).len()))?;
        match (self.cell(new.node)?, &new.item) {
            (Cell { item: Item::List(rows), .. }, Item::List(entries)) if count > 0 => rows
                [find_entry(schema, new.node, rows, entries.first()?.keys(count), 0).ok()?]
            .first_generation(schema, &entries[0]),
            (own, _) => Some(own.generation.get()),
        }
    }

    pub(super) fn cell(&self, node: NodeId) -> Option<&Cell> {
        self.position_of(node).map(|position| &self.0[position])
    }

    /// Raises the generation of every cell in and below this row.
    fn raise_generations(&self, generation: u32) {
        for cell in self.0.iter() {
            cell.raise_generations(generation);
        }
    }

    /// Returns the entry `at` and its index in its list. Raises the generation of the keys on the path.
    fn entry_at(&self, schema: &Schema, at: &InstancePath, generation: u32) -> Option<(&Self, usize)> {
        entries_on_path(schema, at).try_fold((self, 0), |(row, _), (list, keys)| {
            let Item::List(rows) = &row.cell(list)?.item else { return None };
            let index = find_entry(schema, list, rows, keys.iter().map(|(_, value)| value), 0).ok()?;
            for key in rows[index].0.iter().take(schema.keys(list).len()) {
                key.generation.raise(generation);
            }
            Some((&rows[index], index))
        })
    }

    /// Returns the entry `at` for writing, and creates any missing entries on the path. `hint` is its likely index.
    fn entry_at_mut(&mut self, schema: &Schema, at: &InstancePath, hint: usize, generation: u32) -> &mut Self {
        let mut owner = NodeId::ROOT;
        entries_on_path(schema, at).fold(self, |row, (list, keys)| {
            let rows = row.rows_mut(schema, std::mem::replace(&mut owner, list), list);
            let hint = if list == at.node { hint } else { 0 };
            let index =
                find_entry(schema, list, rows, keys.iter().map(|(_, value)| value), hint).unwrap_or_else(|index| {
                    let mut entry = RowBuilder::new(schema, list);
                    for (key, value) in keys.iter().filter(|(key, _)| *key != list) {
                        entry.leaf(*key, intern_key(value));
                    }
                    rows.insert_mut(index, entry.finish()).raise_generations(generation);
                    index
                });
            &mut rows[index]
        })
    }

    /// Returns the entries of `list` for writing, and adds the list if it is missing. Lists are never empty, so the
    /// caller must leave an entry in it.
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

    /// Returns whether this row already has all of `part`. Raises the generation of the cells that it finds equal.
    fn refresh_if_unchanged(&self, schema: &Schema, part: &Self, generation: u32) -> bool {
        part.0
            .iter()
            .all(|new| self.cell(new.node).is_some_and(|own| own.refresh_if_unchanged(schema, new, generation)))
    }

    /// Handles the usual merge in one pass: `part` is a run of leaves that all exist, and some have new values. Returns
    /// false, with no value changed, in any other case.
    fn try_overwrite(&mut self, schema: &Schema, part: &Self, generation: u32) -> bool {
        let is_value = |cell: &Cell| matches!(cell.item, Item::Leaf(_)) && !schema.node(cell.node).is_key;
        let Some(first) = part.0.iter().position(is_value) else { return false };
        let (above, leaves) = part.0.split_at(first);
        let start = self.0.partition_point(|cell| cell.node < leaves[0].node);
        let Some(own) = self.0.get(start..start + leaves.len()) else { return false };
        let fits = own.iter().zip(leaves).all(|(own, new)| own.node == new.node && matches!(new.item, Item::Leaf(_)))
            && own.iter().zip(leaves).any(|(own, new)| own.item != new.item)
            && above
                .iter()
                .all(|new| self.cell(new.node).is_some_and(|own| own.refresh_if_unchanged(schema, new, generation)));
        if fits {
            for (own, new) in Arc::make_mut(&mut self.0)[start..].iter_mut().zip(leaves) {
                match (&mut own.item, &new.item) {
                    (Item::Leaf(Value::Uint64(own)), Item::Leaf(Value::Uint64(new))) => *own = *new,
                    (Item::Leaf(Value::Integer(own)), Item::Leaf(Value::Integer(new))) => *own = *new,
                    (own, new) => own.clone_from(new),
                }
                own.generation.raise(generation);
            }
        }
        fits
    }

    /// Merges `part` into this row, which is the root or an entry of the list `owner`.
    fn merge_cells(&mut self, schema: &Schema, owner: NodeId, part: &Self, generation: u32) {
        if self.try_overwrite(schema, part, generation) {
            return;
        }
        let mut missing = RowBuilder::new(schema, owner);
        for new in part.0.iter() {
            let Some(index) = self.position_of(new.node) else {
                missing.cells.push(new.clone());
                continue;
            };
            if self.0[index].refresh_if_unchanged(schema, new, generation) {
                continue;
            }
            let own = &mut Arc::make_mut(&mut self.0)[index];
            match (&mut own.item, &new.item) {
                (Item::List(rows), Item::List(entries)) if schema.keys(new.node).len() > 0 => {
                    merge_entries(schema, new.node, Arc::make_mut(rows), entries, generation);
                }
                (item, _) => {
                    item.clone_from(&new.item);
                    own.generation.raise(generation);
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
    /// Raises the generation of this cell and of every cell below it.
    fn raise_generations(&self, generation: u32) {
        self.generation.raise(generation);
        if let Item::List(rows) = &self.item {
            for row in rows.iter() {
                row.raise_generations(generation);
            }
        }
    }

    /// Returns whether merging `new` would leave this cell unchanged. Raises the generation of what it finds equal.
    fn refresh_if_unchanged(&self, schema: &Schema, new: &Self, generation: u32) -> bool {
        let count = schema.keys(self.node).len();
        if let (Item::List(rows), Item::List(entries), 1..) = (&self.item, &new.item, count) {
            let mut next = 0;
            return entries.iter().all(|entry| {
                find_entry(schema, self.node, rows, entry.keys(count), next).is_ok_and(|index| {
                    index >= std::mem::replace(&mut next, index + 1)
                        && rows[index].refresh_if_unchanged(schema, entry, generation)
                })
            });
        }
        // An entry's keys come from its path, so a key leaf with another value is ignored.
        let is_same = self.item == new.item || schema.node(self.node).is_key || matches!(self.item, Item::Container(_));
        if is_same {
            self.raise_generations(generation);
        }
        is_same
    }
}

/// Returns a copy of `key` that shares its text with a recent equal key. The devices of a fleet give their entries the
/// same few names, which are thus stored only once.
fn intern_key(key: &Value) -> Value {
    const LONGEST: usize = 64;
    static RECENT: Mutex<[Option<ArcStr>; 1 << 14]> = Mutex::new([const { None }; 1 << 14]);
    match key {
        Value::Text(text) if text.len() <= LONGEST => {
            let hash = FixedState::default().hash_one(text) as usize;
            let mut recent = RECENT.lock();
            let slot = &mut recent[hash % (1 << 14)];
            slot.take_if(|known| known != text);
            Value::Text(slot.get_or_insert_with(|| text.clone()).clone())
        }
        _ => key.clone(),
    }
}

/// Merges `entries` into the `rows` of a list with keys.
fn merge_entries(schema: &Schema, list: NodeId, rows: &mut Vec<Row>, entries: &[Row], generation: u32) {
    let count = schema.keys(list).len();
    let mut places = Vec::<usize>::new();
    for entry in entries {
        let found = find_entry(schema, list, rows, entry.keys(count), places.last().map_or(0, |last| last + 1));
        match found {
            Ok(index) => rows[index].merge_cells(schema, list, entry, generation),
            Err(index) => rows.insert(index, entry.clone()),
        }
        places.push(found.unwrap_or_else(|index| index));
    }
    // In a user-ordered list, the given entries are rearranged among their places into the given order.
    if !places.is_sorted() {
        let given: Vec<_> = places.iter().map(|&index| std::mem::take(&mut rows[index])).collect();
        places.sort_unstable();
        for (index, row) in places.into_iter().zip(given) {
            rows[index] = row;
        }
    }
}

/// Moves the item with `keys` to `place`, or to the end if the neighbour that `place` names is missing.
fn move_item<T>(items: &mut Vec<T>, keys: &[Value], place: &Insert, has_keys: impl Fn(&T, &[Value]) -> bool) {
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
