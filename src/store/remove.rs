//! Removes data from a root, in place. It first searches without writing, so that the rows that stay are not copied.

use std::sync::Arc;

use super::entries::{Entries, Entry};
use super::row::{Cell, Children, Item, Row, RowBuilder};
use super::sequence::common_label;
use super::size::Tally;
use super::view::selected_entries;
use crate::schema::{InstancePath, Kind, NodeId, Schema, Value};
use crate::selection::NodeSet;

/// A test of whether to remove a leaf, given the generation that last reported it and its path.
type ShouldRemove<'a> = &'a dyn Fn(u32, &InstancePath) -> bool;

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
    /// Removes the leaves in `node_set` that `should_remove`.
    pub fn remove(&mut self, schema: &Schema, node_set: &NodeSet, should_remove: ShouldRemove<'_>, tally: &mut Tally) {
        self.remove_found(
            RemovalSearch { schema, spared: &[], should_remove, path: NodeId::ROOT.into() },
            node_set,
            tally,
        );
    }

    /// Removes the leaves that `should_remove`, but none of the sorted generations `spared`. Entries that have only one
    /// of those cost next to nothing.
    pub fn sweep(&mut self, schema: &Schema, spared: &[u32], should_remove: ShouldRemove<'_>, tally: &mut Tally) {
        let search = RemovalSearch { schema, spared, should_remove, path: NodeId::ROOT.into() };
        self.remove_found(search, &NodeSet::Everything, tally);
    }

    fn remove_found(&mut self, mut search: RemovalSearch<'_>, node_set: &NodeSet, tally: &mut Tally) {
        let mut removals = Removals::new();
        search.cells(self.children(), self.cells(), node_set, &mut removals);
        self.apply_removals(search.schema, NodeId::ROOT, removals, tally);
    }

    /// Returns whether every generation that [`Self::remove`] could ask about is among the sorted `generations`.
    pub fn has_only_generations(&self, generations: &[u32]) -> bool {
        self.reports().iter().all(|report| generations.binary_search(&report.generation).is_ok())
            && self.cells().iter().all(|cell| match &cell.item {
                Item::List(entries) => entries.with_other_generations(generations).next().is_none(),
                _ => !self.is_unreported_container(cell),
            })
    }

    /// Returns the generation of all that is in and below this entry, if there is just one.
    fn common_generation(&self) -> Option<u32> {
        let of_cell = |cell: &Cell| match &cell.item {
            Item::List(entries) => Some(entries.rows.common_label(Self::common_generation)),
            _ => self.is_unreported_container(cell).then_some(None),
        };
        let own = self.reports().iter().map(|report| Some(report.generation));
        common_label(own.chain(self.cells().iter().filter_map(of_cell)))
    }

    /// Returns whether `cell` is a presence container that exists only because something was in it.
    fn is_unreported_container(&self, cell: &Cell) -> bool {
        matches!(cell.item, Item::Container(0)) && self.children().report(cell).generation == 0
    }

    /// Applies the result of a [`RemovalSearch`] to this row, which is the root or an entry of the list `owner`.
    fn apply_removals(&mut self, schema: &Schema, owner: NodeId, removals: Removals, tally: &mut Tally) {
        let mut gone = Vec::new();
        for (node, removal) in removals {
            let index = self.cells().partition_point(|cell| cell.node < node);
            match (removal, &mut self.make_mut().1[index].item) {
                (Removal::AllValuesBut(values), item) => {
                    tally.remove(std::mem::replace(item, Item::LeafList(values.into())).size());
                    tally.add(item.size());
                }
                (Removal::Entries(removals), Item::List(entries)) => {
                    let entries = Arc::make_mut(entries);
                    for EntryRemoval { position, inside } in removals.into_iter().rev() {
                        match inside {
                            Some(removals) => entries.row_mut(position).apply_removals(schema, node, removals, tally),
                            None => tally.remove(entries.remove(position).size()),
                        }
                    }
                }
                (_, item) => {
                    tally.remove(item.size());
                    gone.push(node);
                }
            }
        }
        if !gone.is_empty() {
            gone.sort();
            // Non-presence containers are dropped here. The builder adds back those that still hold something.
            let stays = |cell: &&Cell| {
                schema.node(cell.node).kind != (Kind::Container { presence: false })
                    && gone.binary_search(&cell.node).is_err()
            };
            let mut row = RowBuilder::with_reports_of(schema, owner, self);
            row.cells.extend(self.cells().iter().filter(stays).cloned());
            *self = row.finish();
        }
    }
}

impl Entries {
    /// Returns the entries that are empty, or have a generation other than the sorted `generations`.
    fn with_other_generations<'a>(&'a self, generations: &[u32]) -> impl Iterator<Item = Entry<'a>> {
        let is_among = |generation| generations.binary_search(&generation).is_ok();
        let rows = self.rows.skipping_labels(Row::common_generation, is_among);
        let others = rows.filter(|(_, row)| row.cells().is_empty() || !row.has_only_generations(generations));
        others.map(|item| self.entry(item))
    }
}

/// Finds what to remove, without changing the data.
struct RemovalSearch<'a> {
    schema: &'a Schema,
    /// The generations whose leaves stay, sorted.
    spared: &'a [u32],
    should_remove: ShouldRemove<'a>,
    path: InstancePath,
}

impl RemovalSearch<'_> {
    fn should_remove(&mut self, row: Children<'_>, cell: &Cell) -> bool {
        let generation = row.report(cell).generation;
        self.path.node = cell.node;
        self.spared.binary_search(&generation).is_err() && (self.should_remove)(generation, &self.path)
    }

    /// Adds the removals among some `cells` of `row` to `removals`. Returns whether anything but keys would be left.
    fn cells(&mut self, row: Children<'_>, mut cells: &[Cell], node_set: &NodeSet, removals: &mut Removals) -> bool {
        let mut is_any_left = false;
        while let Some(cell) = cells.split_off_first() {
            let node = self.schema.node(cell.node);
            let node_set = node_set.of_child(cell.node);
            let length = if let Item::Container(length) = cell.item { length as usize } else { 0 };
            let inner = cells.split_off(..length).unwrap_or_default();
            let removal = match &cell.item {
                _ if node.is_key => continue,
                _ if node_set.is_nothing() => None,
                Item::Container(_) if self.cells(row, inner, node_set, removals) => None,
                Item::Container(_) if node.kind == (Kind::Container { presence: false }) => continue,
                Item::List(entries) => self.entries(row, cell, entries, node_set),
                Item::LeafList(values) if !node_set.is_everything() && self.should_remove(row, cell) => {
                    let stays = |value: &&Value| node_set.of_entry(|_| Some(*value)).is_nothing();
                    let left: Vec<_> = values.iter().filter(stays).cloned().collect();
                    Some(if left.is_empty() { Removal::Whole } else { Removal::AllValuesBut(left) })
                }
                _ => (node_set.is_everything() && self.should_remove(row, cell)).then_some(Removal::Whole),
            };
            is_any_left |= !matches!(removal, Some(Removal::Whole));
            removals.extend(removal.map(|removal| (cell.node, removal)));
        }
        is_any_left
    }

    /// Returns what to remove of `all`, which are the entries in a `cell` of `parent`.
    fn entries(&mut self, parent: Children<'_>, cell: &Cell, all: &Entries, list_set: &NodeSet) -> Option<Removal> {
        let (schema, spared, depth) = (self.schema, self.spared, self.path.keys.len());
        let key = schema.keys(cell.node).next();
        let candidates: &mut dyn Iterator<Item = _> = match list_set.is_everything() && !spared.is_empty() {
            true => &mut all.with_other_generations(spared).map(|entry| (entry, list_set)),
            false => &mut selected_entries(schema, all, list_set),
        };
        let mut entries = Vec::new();
        for (Entry { list, position, row }, node_set) in candidates {
            let mut removals = Removals::new();
            self.path.keys.extend(schema.keys(list).zip(row.keys(usize::MAX).cloned()));
            let is_gone = !self.cells(row.children(), row.cells(), node_set, &mut removals)
                && match key {
                    Some(key) => {
                        node_set.of_child(key).is_everything() && self.should_remove(row.children(), &row.cells()[0])
                    }
                    None => !row.cells().is_empty() || (node_set.is_everything() && self.should_remove(parent, cell)),
                };
            self.path.keys.truncate(depth);
            if is_gone && key.is_none() && matches!(list_set, NodeSet::ByKey(_)) {
                // Removing a keyless entry by its position means that the list got shorter, so all later entries go
                // too.
                entries.extend((position..all.len()).map(|position| EntryRemoval { position, inside: None }));
                break;
            }
            if is_gone || !removals.is_empty() {
                entries.push(EntryRemoval { position, inside: (!is_gone).then_some(removals) });
            }
        }
        match entries.iter().filter(|entry| entry.inside.is_none()).count() {
            gone if gone == all.len() => Some(Removal::Whole),
            _ => (!entries.is_empty()).then_some(Removal::Entries(entries)),
        }
    }
}
