//! Takes data out of a root, in place. It looks first, so that what stays is not copied.

use std::sync::Arc;

use super::row::{Cell, Item, Row, RowBuilder};
use super::view::picked_entries;
use crate::schema::{InstancePath, Kind, NodeId, Schema, Value};
use crate::selection::NodeSet;

type Cuts = Vec<(NodeId, Cut)>;

enum Cut {
    Whole,
    AllValuesBut(Vec<Value>),
    /// By position. An entry without cuts goes as a whole.
    Entries(Vec<(usize, Option<Cuts>)>),
}

impl Row {
    /// Removes those of the picked leaves that are doomed, given the round that last reported them.
    pub fn remove(&mut self, schema: &Schema, node_set: &NodeSet, should_remove: &dyn Fn(u32, &InstancePath) -> bool) {
        let mut cuts = Cuts::new();
        Search { schema, should_remove, path: NodeId::ROOT.into() }.cells(&self.0, node_set, &mut cuts);
        self.cut(schema, NodeId::ROOT, cuts);
    }

    /// Whether each round that [`Self::remove`] could ask about is one of these, which are sorted. It is far quicker.
    pub fn is_all_of(&self, generations: &[u32]) -> bool {
        let mut last = None;
        self.0.iter().all(|cell| match &cell.item {
            Item::Container(1..) => true,
            Item::List(rows) => rows.iter().all(|row| !row.0.is_empty() && row.is_all_of(generations)),
            _ => {
                let generation = cell.stamp.generation();
                last.replace(generation) == Some(generation) || generations.binary_search(&generation).is_ok()
            }
        })
    }

    fn cut(&mut self, schema: &Schema, owner: NodeId, cuts: Cuts) {
        let mut gone = Vec::new();
        for (node, cut) in cuts {
            let index = self.0.partition_point(|cell| cell.node < node);
            match (cut, &mut Arc::make_mut(&mut self.0)[index].item) {
                (Cut::AllValuesBut(values), item) => *item = Item::LeafList(values.into()),
                (Cut::Entries(entries), Item::List(rows)) => {
                    let (mut entries, mut positions) = (entries.into_iter().peekable(), 0..);
                    Arc::make_mut(rows).retain_mut(|row| {
                        let position = positions.next();
                        let own = entries.next_if(|(at, _)| Some(*at) == position);
                        own.is_none_or(|(_, cuts)| cuts.map(|cuts| row.cut(schema, node, cuts)).is_some())
                    });
                }
                _ => gone.push(node),
            }
        }
        if !gone.is_empty() {
            gone.sort();
            // The builder adds those containers again that still hold something.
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

struct Search<'a> {
    schema: &'a Schema,
    should_remove: &'a dyn Fn(u32, &InstancePath) -> bool,
    path: InstancePath,
}

impl Search<'_> {
    fn should_remove(&mut self, cell: &Cell) -> bool {
        self.path.node = cell.node;
        (self.should_remove)(cell.stamp.generation(), &self.path)
    }

    /// Returns whether anything is left but keys.
    fn cells(&mut self, mut cells: &[Cell], node_set: &NodeSet, cuts: &mut Cuts) -> bool {
        let mut is_any_left = false;
        while let Some(cell) = cells.split_off_first() {
            let (node, node_set) = (self.schema.node(cell.node), node_set.of_child(cell.node));
            let length = if let Item::Container(length) = cell.item { length as usize } else { 0 };
            let inner = cells.split_off(..length).unwrap_or_default();
            let cut = match &cell.item {
                _ if node.is_key => continue,
                _ if node_set.is_nothing() => None,
                Item::Container(_) if self.cells(inner, node_set, cuts) => None,
                Item::Container(_) if node.kind == (Kind::Container { presence: false }) => continue,
                Item::List(rows) => self.entries(cell, rows, node_set),
                Item::LeafList(values) if !node_set.is_everything() && self.should_remove(cell) => {
                    let stays = |value: &&Value| node_set.of_entry(|_| Some(*value)).is_nothing();
                    let left: Vec<_> = values.iter().filter(stays).cloned().collect();
                    Some(if left.is_empty() { Cut::Whole } else { Cut::AllValuesBut(left) })
                }
                _ => (node_set.is_everything() && self.should_remove(cell)).then_some(Cut::Whole),
            };
            is_any_left |= !matches!(cut, Some(Cut::Whole));
            cuts.extend(cut.map(|cut| (cell.node, cut)));
        }
        is_any_left
    }

    fn entries(&mut self, cell: &Cell, rows: &[Row], of_list: &NodeSet) -> Option<Cut> {
        let (schema, depth, mut entries) = (self.schema, self.path.keys.len(), Vec::new());
        let (list, key) = (cell.node, schema.keys(cell.node).next());
        for (row, node_set) in picked_entries(schema, list, rows, of_list) {
            let (position, mut cuts) = (rows.element_offset(row).unwrap_or_default(), Cuts::new());
            self.path.keys.extend(schema.keys(list).zip(row.keys(usize::MAX).cloned()));
            let is_gone = !self.cells(&row.0, node_set, &mut cuts)
                && match key {
                    Some(key) => node_set.of_child(key).is_everything() && self.should_remove(&row.0[0]),
                    None => !row.0.is_empty() || (node_set.is_everything() && self.should_remove(cell)),
                };
            self.path.keys.truncate(depth);
            if is_gone && key.is_none() && matches!(of_list, NodeSet::ByKey(_)) {
                // An entry that is named by its position is the first of those that a shorter list lacks.
                entries.extend((position..rows.len()).map(|position| (position, None)));
                break;
            }
            entries.extend((is_gone || !cuts.is_empty()).then(|| (position, (!is_gone).then_some(cuts))));
        }
        match entries.iter().filter(|(_, cuts)| cuts.is_none()).count() {
            gone if gone == rows.len() => Some(Cut::Whole),
            _ => (!entries.is_empty()).then_some(Cut::Entries(entries)),
        }
    }
}
