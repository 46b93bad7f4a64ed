//! Measures the size of a device's data, and finds the part of a message that would not increase it.

use std::sync::Arc;

use super::merge::{entries_on_path, find_entry};
use super::row::{Cell, Item, Row, RowBuilder};
use crate::base::limits::BYTES_PER_VALUE;
use crate::schema::{InstancePath, NodeId, Schema, Value};

/// Returns the number of values that `value` counts as in the size limit. A long text counts as several.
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

/// Returns the weight that the keys of `path` add to a row that lacks them.
pub(crate) fn key_weight(path: &InstancePath) -> usize {
    path.keys.iter().map(|(_, value)| weight_of(value)).sum()
}

impl Row {
    /// Returns the number of values in and below this row, where a long text counts as several.
    pub fn weight(&self) -> usize {
        self.0.iter().map(Cell::weight).sum()
    }

    /// Returns the cells of `part` that only replace values of the entry `at`, without making them larger. Returns
    /// `None` if that entry does not exist.
    pub fn existing_part(&self, schema: &Schema, at: &InstancePath, part: &Self) -> Option<Self> {
        let entry = entries_on_path(schema, at).try_fold(self, |row, (list, keys)| {
            let Item::List(rows) = &row.cell(list)?.item else { return None };
            Some(&rows[find_entry(schema, list, rows, keys.iter().map(|(_, value)| value), 0).ok()?])
        })?;
        Some(entry.existing_cells(schema, at.node, part))
    }

    fn existing_cells(&self, schema: &Schema, owner: NodeId, part: &Self) -> Self {
        let mut known = RowBuilder::new(schema, owner);
        for (own, new) in part.0.iter().filter_map(|new| Some((self.cell(new.node)?, new))) {
            match (&own.item, &new.item, schema.keys(new.node).len()) {
                (Item::List(rows), Item::List(entries), count @ 1..) => {
                    let known_entry = |entry: &Self| {
                        let index = find_entry(schema, new.node, rows, entry.keys(count), 0).ok()?;
                        Some(rows[index].existing_cells(schema, new.node, entry))
                    };
                    let entries: Vec<_> = entries.iter().filter_map(known_entry).collect();
                    if !entries.is_empty() {
                        known.push(new.node, Item::List(Arc::new(entries)));
                    }
                }
                // The builder adds the container again if any of its contents are kept.
                (_, Item::Container(1..), _) => {}
                _ if new.weight() <= own.weight() => known.cells.push(new.clone()),
                _ => {}
            }
        }
        known.finish()
    }
}
