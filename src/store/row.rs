//! How data is held: a row per list entry, with the entry's containers and leaves flattened into it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use super::tree::Tree;
use crate::schema::{Kind, NodeId, Schema, Value};
use crate::selection::NodeSet;

/// The root of a device's data, or one list entry. Copied on write, so snapshots share the rows that did not change.
///
/// Cells are in the order of their nodes, which puts an entry's keys first and a container before its contents.
#[derive(Clone, Debug, Default, Eq)]
pub(crate) struct Row(pub(super) Arc<[Cell]>);

impl PartialEq for Row {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0 == other.0
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Cell {
    pub node: NodeId,
    pub stamp: Generation,
    pub item: Item,
}

/// The round in which a cell was last reported. It is no part of the data, so it rises without a copy, and it takes
/// only what would be padding.
#[derive(Debug, Default)]
pub(super) struct Generation(AtomicU32);

impl Generation {
    pub fn generation(&self) -> u32 {
        self.0.load(Ordering::Relaxed)
    }

    /// A store has one writer.
    pub fn raise(&self, generation: u32) {
        self.0.store(self.generation().max(generation), Ordering::Relaxed);
    }
}

impl Clone for Generation {
    fn clone(&self) -> Self {
        Self(self.generation().into())
    }
}

impl PartialEq for Generation {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Generation {}

/// Thin pointers keep this as small as a value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Item {
    Leaf(Value),
    /// The number of following cells that it contains.
    Container(u32),
    LeafList(Arc<Vec<Value>>),
    List(Arc<Vec<Row>>),
    Any(Arc<serde_json::Value>),
}

/// All instances of one node within its parent. Lists are never empty, and neither is a container without presence.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Data<'a> {
    Leaf(&'a Value),
    Container(Children<'a>),
    LeafList(&'a [Value]),
    /// Sorted by key, unless the list is keyless or ordered by the user.
    List(&'a [Row]),
    /// Anydata or anyxml, as RFC 7951 writes it.
    Any(&'a serde_json::Value),
}

/// The children of the root, of a container or of a list entry.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Children<'a>(&'a [Cell]);

impl<'a> Children<'a> {
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = (NodeId, Data<'a>)> {
        let mut cells = self.0;
        std::iter::from_fn(move || {
            let cell = cells.split_off_first()?;
            let data = match &cell.item {
                Item::Leaf(value) => Data::Leaf(value),
                Item::Container(length) => Data::Container(Children(cells.split_off(..*length as usize)?)),
                Item::LeafList(values) => Data::LeafList(values),
                Item::List(rows) => Data::List(rows),
                Item::Any(any) => Data::Any(any),
            };
            Some((cell.node, data))
        })
    }

    pub fn get(self, node: NodeId) -> Option<Data<'a>> {
        Children(&self.0[self.position_of(node)?..]).iter().next().map(|(_, data)| data)
    }

    #[inline]
    fn position_of(self, node: NodeId) -> Option<usize> {
        self.0.binary_search_by_key(&node, |cell| cell.node).ok()
    }

    /// The number of its values at any depth, if it holds nothing but leaves and containers.
    #[inline]
    pub(super) fn plain_leaf_count(self) -> Option<usize> {
        let mut count = 0;
        for cell in self.0 {
            match cell.item {
                Item::Leaf(_) => count += 1,
                Item::Container(_) => {}
                _ => return None,
            }
        }
        Some(count)
    }

    pub fn leaf(self, node: NodeId) -> Option<&'a Value> {
        if let Data::Leaf(value) = self.get(node)? { Some(value) } else { None }
    }

    /// Whether both have the same nodes, and none of those has several instances.
    pub(super) fn has_same_leaves(self, other: Self) -> bool {
        let is_alike =
            |(a, b): (&Cell, &Cell)| a.node == b.node && !matches!(a.item, Item::List(_) | Item::LeafList(_));
        self.0.len() == other.0.len() && self.0.iter().zip(other.0).all(is_alike)
    }

    /// Whether both are the very same memory, and so certainly equal.
    pub(super) fn is_shared_with(self, other: Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl Row {
    #[inline]
    pub fn children(&self) -> Children<'_> {
        Children(&self.0)
    }

    /// The key values of an entry of a list with `count` keys.
    pub fn keys(&self, count: usize) -> impl Iterator<Item = &Value> + Clone {
        self.0.iter().take(count).filter_map(|cell| if let Item::Leaf(value) = &cell.item { Some(value) } else { None })
    }

    /// Whether both have the same nodes, each at the same position.
    #[inline]
    pub fn has_nodes_of(&self, other: &Self) -> bool {
        self.0.len() == other.0.len() && self.0.iter().zip(&*other.0).all(|(own, other)| own.node == other.node)
    }

    #[inline]
    pub fn position_of(&self, node: NodeId) -> Option<usize> {
        self.children().position_of(node)
    }

    #[inline]
    pub fn value_at(&self, position: usize) -> Option<&Value> {
        if let Item::Leaf(value) = &self.0.get(position)?.item { Some(value) } else { None }
    }

    /// Of two entries of a list with `count` keys.
    #[inline]
    pub(super) fn compare_keys(&self, other: &Self, count: usize) -> std::cmp::Ordering {
        if Arc::ptr_eq(&self.0, &other.0) { std::cmp::Ordering::Equal } else { self.keys(count).cmp(other.keys(count)) }
    }

    /// A root with only what `node_set` selects of this one.
    pub fn pruned(&self, schema: &Schema, node_set: &NodeSet) -> Self {
        if node_set.is_everything() {
            self.clone()
        } else {
            Tree::new(schema, self.children(), node_set, Default::default()).to_row(schema)
        }
    }

    /// The number of values in this row and below it.
    pub fn leaf_count(&self) -> usize {
        let count = |cell: &Cell| match &cell.item {
            Item::Leaf(_) | Item::Any(_) => 1,
            Item::Container(_) => 0,
            Item::LeafList(values) => values.len(),
            Item::List(rows) => rows.iter().map(Self::leaf_count).sum(),
        };
        self.children().plain_leaf_count().unwrap_or_else(|| self.0.iter().map(count).sum())
    }

    /// An equal row that shares with `old` whatever did not change, so that a diff skips it at once.
    pub(super) fn sharing_with(mut self, old: &Self, schema: &Schema) -> Self {
        if self == *old {
            return old.clone();
        }
        for cell in Arc::make_mut(&mut self.0) {
            let Item::List(rows) = &mut cell.item else { continue };
            let Some(Cell { item: Item::List(old_rows), .. }) = old.cell(cell.node) else { continue };
            if rows == old_rows {
                *rows = old_rows.clone();
            } else if let Some(count) = sorting_keys(schema, cell.node) {
                for row in Arc::make_mut(rows) {
                    if let Ok(index) = old_rows.binary_search_by(|old| old.keys(count).cmp(row.keys(count))) {
                        *row = std::mem::take(row).sharing_with(&old_rows[index], schema);
                    }
                }
            }
        }
        self
    }
}

/// The number of keys of a list whose rows are kept sorted.
pub(super) fn sorting_keys(schema: &Schema, list: NodeId) -> Option<usize> {
    match schema.node(list).kind {
        Kind::List { keys: keys @ 1.., user_ordered: false } => Some(keys.into()),
        _ => None,
    }
}

/// Collects the nodes of one row, in any order. The containers above them are added for it.
pub(crate) struct RowBuilder<'a> {
    schema: &'a Schema,
    /// The list that the row is an entry of, or the root.
    owner: NodeId,
    pub(super) cells: Vec<Cell>,
}

impl<'a> RowBuilder<'a> {
    pub fn new(schema: &'a Schema, owner: NodeId) -> Self {
        Self { schema, owner, cells: Vec::new() }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, node: NodeId, item: Item) {
        self.cells.push(Cell { node, stamp: Generation::default(), item });
    }

    #[inline]
    pub fn leaf(&mut self, node: NodeId, value: Value) {
        self.push(node, Item::Leaf(value));
    }

    /// Makes a presence container exist, even with nothing in it.
    pub fn presence(&mut self, node: NodeId) {
        self.push(node, Item::Container(0));
    }

    pub fn any(&mut self, node: NodeId, any: serde_json::Value) {
        self.push(node, Item::Any(any.into()));
    }

    pub fn leaf_list(&mut self, node: NodeId, values: Vec<Value>) {
        if !values.is_empty() {
            self.push(node, Item::LeafList(values.into()));
        }
    }

    /// Adds all of another row of the same owner.
    pub fn absorb(&mut self, other: &Row) {
        self.cells.extend_from_slice(&other.0);
    }

    /// Each row has all keys of the list.
    pub fn list(&mut self, node: NodeId, mut rows: Vec<Row>) {
        if let Some(count) = sorting_keys(self.schema, node) {
            rows.sort_by(|a, b| a.keys(count).cmp(b.keys(count)));
            rows.dedup_by(|a, b| a.keys(count).eq(b.keys(count)));
        }
        if !rows.is_empty() {
            self.push(node, Item::List(rows.into()));
        }
    }

    /// Of a node that was given twice, the first counts.
    pub fn finish(mut self) -> Row {
        let (schema, owner) = (self.schema, self.owner);
        let mut previous_parent = owner;
        for index in 0..self.cells.len() {
            let parent = schema.node(self.cells[index].node).parent;
            if std::mem::replace(&mut previous_parent, parent) != parent {
                let ancestors = std::iter::successors(Some(parent), |&node| Some(schema.node(node).parent));
                ancestors.take_while(|&node| node > owner).for_each(|container| self.presence(container));
            }
        }
        self.cells.sort_by_key(|cell| cell.node);
        self.cells.dedup_by_key(|cell| cell.node);
        for index in 0..self.cells.len() {
            if let [Cell { node, item: Item::Container(length), .. }, following @ ..] = &mut self.cells[index..] {
                let end = schema.node(*node).end;
                *length = following.partition_point(|cell| cell.node < end) as u32;
            }
        }
        Row(self.cells.into())
    }
}
