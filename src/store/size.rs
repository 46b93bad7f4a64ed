//! Measures the size of a device's data, and finds the part of a message that would not increase it.

use std::iter::Sum;
use std::ops::Add;

use super::entries::Entry;
use super::row::{Cell, Item, Row, RowBuilder};
use crate::base::limits::BYTES_PER_VALUE;
use crate::schema::{InstancePath, NodeId, Schema, Value};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Size {
    pub values: usize,
    /// The number of values as the size limit counts them, where a long text is several.
    pub weight: usize,
}

impl Add for Size {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { values: self.values + other.values, weight: self.weight + other.weight }
    }
}

impl Sum for Size {
    fn sum<I: Iterator<Item = Self>>(sizes: I) -> Self {
        sizes.fold(Self::default(), Add::add)
    }
}

impl Size {
    fn of_value(value: &Value) -> Self {
        let weight = match value {
            Value::Text(text) | Value::Identity(text) | Value::Path(text) => 1 + text.len() / (BYTES_PER_VALUE / 2),
            _ => 1,
        };
        Self { values: 1, weight }
    }
}

/// The size of data that is changed in place, kept up to date by each change so that nobody has to walk the data.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub size: Size,
    /// The number of values that were ever written or removed. It says how far apart two versions are.
    pub written: u64,
}

impl Tally {
    pub(super) fn add(&mut self, added: Size) {
        self.size = self.size + added;
        self.written += added.values as u64;
    }

    pub fn remove(&mut self, removed: Size) {
        self.size.values = self.size.values.saturating_sub(removed.values);
        self.size.weight = self.size.weight.saturating_sub(removed.weight);
        self.written += removed.values as u64;
    }
}

impl Item {
    #[inline]
    pub(super) fn size(&self) -> Size {
        match self {
            Self::Leaf(value) => Size::of_value(value),
            Self::UnknownName(value) => Size::of_value(value),
            Self::Container(_) => Size::default(),
            Self::LeafList(values) => values.iter().map(Size::of_value).sum(),
            Self::List(entries) => entries.iter().map(|entry| entry.row.size()).sum(),
            Self::Any(any) => Size { values: 1, weight: 1 + any.to_string().len() / 8 },
            Self::Rejected => Size { values: 0, weight: 1 },
        }
    }
}

impl Row {
    /// Measures this row and all below it.
    pub fn size(&self) -> Size {
        self.cells().iter().map(|cell| cell.item.size()).sum()
    }

    /// Returns the number of values in this row and below it.
    pub fn leaf_count(&self) -> usize {
        self.children().plain_leaf_count().unwrap_or_else(|| self.size().values)
    }

    /// Returns the cells of `part` that only replace values of the entry `at`, without making them larger. Returns
    /// `None` if that entry does not exist.
    pub fn existing_part(&self, schema: &Schema, at: &InstancePath, part: &Self) -> Option<Self> {
        Some(self.entry_at(schema, &self.with_positions(schema, at))?.existing_cells(schema, at.node, part))
    }

    fn existing_cells(&self, schema: &Schema, owner: NodeId, part: &Self) -> Self {
        let mut known = RowBuilder::new(schema, owner);
        let with_own = |new: &'_ Cell| self.children().cell(new.node);
        for (own, new) in part.cells().iter().filter_map(|new| Some((with_own(new)?, new))) {
            match (&own.item, &new.item) {
                (Item::List(own), Item::List(entries)) if own.key_count() > 0 => {
                    let known_entry = |entry: Entry<'_>| {
                        Some(own.counterpart(entry)?.row.existing_cells(schema, new.node, entry.row))
                    };
                    known.list(new.node, entries.iter().filter_map(known_entry).collect());
                }
                // The builder adds the container again if any of its contents are kept.
                (_, Item::Container(1..)) => {}
                (own, item) if item.size().weight <= own.size().weight => known.cells.push(new.clone()),
                // The old value is no longer true, although there is no room for the new one.
                (Item::Leaf(_) | Item::LeafList(_), _) => known.rejected(new.node, None),
                _ => {}
            }
        }
        known.finish()
    }
}
