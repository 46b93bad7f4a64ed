//! Removes data from a root, in place. It first searches without writing, so that the rows that stay are not copied.

use std::sync::Arc;

use super::row::{Cell, Item, Row, RowBuilder};
use super::view::selected_entries;
use crate::schema::{InstancePath, Kind, NodeId, Schema, Value};
use crate::selection::NodeSet;

/// The removals to make in one row, by node.
type Removals = Vec<(NodeId, Removal)>;

/// What to remove of one cell.
enum Removal {
    Whole,
    /// Keeps only these values of a leaf-list.
    AllValuesBut(Vec<Value>),
    /// Removes entries of a list or parts of them, in order of position.
    Entries(Vec<EntryRemoval>),
}

/// What to remove of one list entry.
struct EntryRemoval {
    position: usize,
    /// The removals inside the entry. `None` removes the whole entry.
    inside: Option<Removals>,
}

impl Row {
    /// Removes the leaves in `node_set` for which `should_remove` returns true, given the generation that last reported
    /// the leaf and its path.
    pub fn remove(&mut self, schema: &Schema, node_set: &NodeSet, should_remove: &dyn Fn(u32, &InstancePath) -> bool) {
        let mut removals = Removals::new();
        RemovalSearch { schema, should_remove, path: NodeId::ROOT.into() }.cells(&self.0, node_set, &mut removals);
        self.apply_removals(schema, NodeId::ROOT, removals);
    }

    /// Returns whether every generation that [`Self::remove`] could ask about is in `generations`, which must be
    /// sorted. This is far quicker than a removal that finds nothing.
    pub fn has_only_generations(&self, generations: &[u32]) -> bool {
        let mut last = None;
        self.0.iter().all(|cell| match &cell.item {
            Item::Container(1..) => true,
            Item::List(rows) => rows.iter().all(|row| !row.0.is_empty() && row.has_only_generations(generations)),
            _ => {
                let generation = cell.generation.get();
                last.replace(generation) == Some(generation) || generations.binary_search(&generation).is_ok()
            }
        })
    }

    /// Applies the result of a [`RemovalSearch`] to this row, which is the root or an entry of the list `owner`.
    fn apply_removals(&mut self, schema: &Schema, owner: NodeId, removals: Removals) {
        let mut gone = Vec::new();
        for (node, removal) in removals {
            let index = self.0.partition_point(|cell| cell.node < node);
            match (removal, &mut Arc::make_mut(&mut self.0)[index].item) {
                (Removal::AllValuesBut(values), item) => *item = Item::LeafList(values.into()),
                (Removal::Entries(entries), Item::List(rows)) => {
                    let mut entries = entries.into_iter().peekable();
                    let mut positions = 0..;
                    Arc::make_mut(rows).retain_mut(|row| {
                        let position = positions.next();
                        match entries.next_if(|entry| Some(entry.position) == position) {
                            None => true,
                            Some(EntryRemoval { inside: None, .. }) => false,
                            Some(EntryRemoval { inside: Some(removals), .. }) => {
                                row.apply_removals(schema, node, removals);
                                true
                            }
                        }
                    });
                }
                _ => gone.push(node),
            }
        }
        if !gone.is_empty() {
            gone.sort();
            // Non-presence containers are dropped here. The builder adds back those that still hold something.
            let stays = |cell: &&Cell| {
                schema.node(cell.node).kind != (Kind::Container { presence: false })
                    && gone.binary_search(&cell.node).is_err()
            };
            let mut row = RowBuilder::new(schema, owner);
            row.cells.extend(self.0.iter().filter(stays).cloned());
            *self = row.finish();
        }
    }
}

/// Finds what to remove, without changing the data.
struct RemovalSearch<'a> {
    schema: &'a Schema,
    should_remove: &'a dyn Fn(u32, &InstancePath) -> bool,
    path: InstancePath,
}

impl RemovalSearch<'_> {
    fn should_remove(&mut self, cell: &Cell) -> bool {
        self.path.node = cell.node;
        (self.should_remove)(cell.generation.get(), &self.path)
    }

    /// Adds the removals among `cells` to `removals`. Returns whether anything but keys would be left.
    fn cells(&mut self, mut cells: &[Cell], node_set: &NodeSet, removals: &mut Removals) -> bool {
        let mut is_any_left = false;
        while let Some(cell) = cells.split_off_first() {
            let node = self.schema.node(cell.node);
            let node_set = node_set.of_child(cell.node);
            let length = if let Item::Container(length) = cell.item { length as usize } else { 0 };
            let inner = cells.split_off(..length).unwrap_or_default();
            let removal = match &cell.item {
                _ if node.is_key => continue,
                _ if node_set.is_nothing() => None,
                Item::Container(_) if self.cells(inner, node_set, removals) => None,
                Item::Container(_) if node.kind == (Kind::Container { presence: false }) => continue,
                Item::List(rows) => self.entries(cell, rows, node_set),
                Item::LeafList(values) if !node_set.is_everything() && self.should_remove(cell) => {
                    let stays = |value: &&Value| node_set.of_entry(|_| Some(*value)).is_nothing();
                    let left: Vec<_> = values.iter().filter(stays).cloned().collect();
                    Some(if left.is_empty() { Removal::Whole } else { Removal::AllValuesBut(left) })
                }
                _ => (node_set.is_everything() && self.should_remove(cell)).then_some(Removal::Whole),
            };
            is_any_left |= !matches!(removal, Some(Removal::Whole));
            removals.extend(removal.map(|removal| (cell.node, removal)));
        }
        is_any_left
    }

    /// Returns what to remove of the list in `cell`, if anything.
    fn entries(&mut self, cell: &Cell, rows: &[Row], list_set: &NodeSet) -> Option<Removal> {
        let schema = self.schema;
        let depth = self.path.keys.len();
        let mut entries = Vec::new();
        let list = cell.node;
        let key = schema.keys(cell.node).next();
        for (row, node_set) in selected_entries(schema, list, rows, list_set) {
            let position = rows.element_offset(row).unwrap_or_default();
            let mut removals = Removals::new();
            self.path.keys.extend(schema.keys(list).zip(row.keys(usize::MAX).cloned()));
            let is_gone = !self.cells(&row.0, node_set, &mut removals)
                && match key {
                    Some(key) => node_set.of_child(key).is_everything() && self.should_remove(&row.0[0]),
                    None => !row.0.is_empty() || (node_set.is_everything() && self.should_remove(cell)),
                };
            self.path.keys.truncate(depth);
            if is_gone && key.is_none() && matches!(list_set, NodeSet::ByKey(_)) {
                // Removing a keyless entry by its position means that the list got shorter, so all later entries go
                // too.
                entries.extend((position..rows.len()).map(|position| EntryRemoval { position, inside: None }));
                break;
            }
            if is_gone || !removals.is_empty() {
                entries.push(EntryRemoval { position, inside: (!is_gone).then_some(removals) });
            }
        }
        match entries.iter().filter(|entry| entry.inside.is_none()).count() {
            gone if gone == rows.len() => Some(Removal::Whole),
            _ => (!entries.is_empty()).then_some(Removal::Entries(entries)),
        }
    }
}
