//! How much a device's data takes, and what of a message would not make it more.

use std::sync::Arc;

use super::merge::{entries_on, position};
use super::row::{Cell, Item, Row, RowBuilder};
use crate::base::limits::BYTES_PER_VALUE;
use crate::schema::{InstancePath, NodeId, Schema, Value};

fn weight_of(value: &Value) -> usize {
    match value {
        Value::Text(text) | Value::Identity(text) | Value::Path(text) => 1 + text.len() / (BYTES_PER_VALUE / 2),
        _ => 1,
    }
}

impl Cell {
    #[inline(always)]
    fn weight(&self) -> usize {
        match &self.item {
            Item::Leaf(value) => weight_of(value),
            Item::Container(_) => 0,
            Item::LeafList(values) => values.iter().map(weight_of).sum(),
            Item::List(rows) => rows.iter().map(Row::weight).sum(),
            Item::Any(any) => 1 + any.to_string().len() / 8,
        }
    }
}

impl InstancePath {
    /// What its keys add to a row that lacks them.
    pub fn weight(&self) -> usize {
        self.keys.iter().map(|(_, value)| weight_of(value)).sum()
    }
}

impl Row {
    /// Its values, of which a long text counts as several.
    pub fn weight(&self) -> usize {
        self.0.iter().map(Cell::weight).sum()
    }

    /// Of a part for the entry `at`, what only replaces values that are there. None if that entry is not.
    pub fn known_of(&self, schema: &Schema, at: &InstancePath, part: &Self) -> Option<Self> {
        let entry = entries_on(schema, at).try_fold(self, |row, (list, keys)| {
            let Item::List(rows) = &row.cell(list)?.item else { return None };
            Some(&rows[position(schema, (list, rows), keys.iter().map(|(_, value)| value), 0).ok()?])
        })?;
        Some(entry.known(schema, at.node, part))
    }

    fn known(&self, schema: &Schema, owner: NodeId, part: &Self) -> Self {
        let mut known = RowBuilder::new(schema, owner);
        for (own, new) in part.0.iter().filter_map(|new| Some((self.cell(new.node)?, new))) {
            match (&own.item, &new.item, schema.keys(new.node).len()) {
                (Item::List(rows), Item::List(entries), count @ 1..) => {
                    let known_entry = |entry: &Self| {
                        let index = position(schema, (new.node, rows), entry.keys(count), 0).ok()?;
                        Some(rows[index].known(schema, new.node, entry))
                    };
                    let entries: Vec<_> = entries.iter().filter_map(known_entry).collect();
                    if !entries.is_empty() {
                        known.push(new.node, Item::List(Arc::new(entries)));
                    }
                }
                // It comes back with what it holds.
                (_, Item::Container(1..), _) => {}
                _ if new.weight() <= own.weight() => known.cells.push(new.clone()),
                _ => {}
            }
        }
        known.finish()
    }
}
