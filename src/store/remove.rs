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
    pub fn remove(&mut self, schema: &Schema, pick: &NodeSet, is_doomed: &dyn Fn(u32, &InstancePath) -> bool) {
        let mut cuts = Cuts::new();
        Search { schema, is_doomed, path: NodeId::ROOT.into() }.cells(&self.0, pick, &mut cuts);
        self.cut(schema, NodeId::ROOT, cuts);
    }

    /// Whether each round that [`Self::remove`] could ask about is one of these, which are sorted. It is far quicker.
    pub fn is_all_of(&self, rounds: &[u32]) -> bool {
        let mut last = None;
        self.0.iter().all(|cell| match &cell.item {
            Item::Container(1..) => true,
            Item::List(rows) => rows.iter().all(|row| !row.0.is_empty() && row.is_all_of(rounds)),
            _ => {
                let round = cell.stamp.round();
                last.replace(round) == Some(round) || rounds.binary_search(&round).is_ok()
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
    is_doomed: &'a dyn Fn(u32, &InstancePath) -> bool,
    path: InstancePath,
}

impl Search<'_> {
    fn is_doomed(&mut self, cell: &Cell) -> bool {
        self.path.node = cell.node;
        (self.is_doomed)(cell.stamp.round(), &self.path)
    }

    /// Returns whether anything is left but keys.
    fn cells(&mut self, mut cells: &[Cell], pick: &NodeSet, cuts: &mut Cuts) -> bool {
        let mut is_any_left = false;
        while let Some(cell) = cells.split_off_first() {
            let (node, pick) = (self.schema.node(cell.node), pick.of_child(cell.node));
            let length = if let Item::Container(length) = cell.item { length as usize } else { 0 };
            let inner = cells.split_off(..length).unwrap_or_default();
            let cut = match &cell.item {
                _ if node.is_key => continue,
                _ if pick.is_nothing() => None,
                Item::Container(_) if self.cells(inner, pick, cuts) => None,
                Item::Container(_) if node.kind == (Kind::Container { presence: false }) => continue,
                Item::List(rows) => self.entries(cell, rows, pick),
                Item::LeafList(values) if !pick.is_everything() && self.is_doomed(cell) => {
                    let stays = |value: &&Value| pick.of_entry(|_| Some(*value)).is_nothing();
                    let left: Vec<_> = values.iter().filter(stays).cloned().collect();
                    Some(if left.is_empty() { Cut::Whole } else { Cut::AllValuesBut(left) })
                }
                _ => (pick.is_everything() && self.is_doomed(cell)).then_some(Cut::Whole),
            };
            is_any_left |= !matches!(cut, Some(Cut::Whole));
            cuts.extend(cut.map(|cut| (cell.node, cut)));
        }
        is_any_left
    }

    fn entries(&mut self, cell: &Cell, rows: &[Row], of_list: &NodeSet) -> Option<Cut> {
        let (schema, depth, mut entries) = (self.schema, self.path.keys.len(), Vec::new());
        let (list, key) = (cell.node, schema.keys(cell.node).next());
        for (row, pick) in picked_entries(schema, list, rows, of_list) {
            let (position, mut cuts) = (rows.element_offset(row).unwrap_or_default(), Cuts::new());
            self.path.keys.extend(schema.keys(list).zip(row.keys(usize::MAX).cloned()));
            let is_gone = !self.cells(&row.0, pick, &mut cuts)
                && match key {
                    Some(key) => pick.of_child(key).is_everything() && self.is_doomed(&row.0[0]),
                    None => !row.0.is_empty() || (pick.is_everything() && self.is_doomed(cell)),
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
