//! The layout of stored data: a row per list entry, with the entry's containers and leaves flattened into it.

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

/// One node of a row, with its data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Cell {
    pub node: NodeId,
    pub generation: Generation,
    pub item: Item,
}

/// The generation in which a cell was last reported. It is not part of the data: equality ignores it, and it is raised
/// without copying the row. It fits in what would otherwise be padding.
#[derive(Debug, Default)]
pub(super) struct Generation(AtomicU32);

impl Generation {
    pub fn get(&self) -> u32 {
        self.0.load(Ordering::Relaxed)
    }

    /// Sets the generation, unless it is already higher. A load and a store suffice, since a store has one writer.
    pub fn raise(&self, generation: u32) {
        self.0.store(self.get().max(generation), Ordering::Relaxed);
    }
}

impl Clone for Generation {
    fn clone(&self) -> Self {
        Self(self.get().into())
    }
}

impl PartialEq for Generation {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Generation {}

/// The data of a cell. Thin pointers keep it as small as a [`Value`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Item {
    Leaf(Value),
    /// A container, with the number of following cells that it contains.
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
    /// The entries of a list, sorted by key unless the list is keyless or user-ordered.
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

    /// Returns the number of leaves at any depth, or `None` if there is anything other than leaves and containers.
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

    /// Returns whether `self` and `other` have the same nodes, none of which is a list or a leaf-list.
    pub(super) fn has_same_leaves(self, other: Self) -> bool {
        let is_alike =
            |(a, b): (&Cell, &Cell)| a.node == b.node && !matches!(a.item, Item::List(_) | Item::LeafList(_));
        self.0.len() == other.0.len() && self.0.iter().zip(other.0).all(is_alike)
    }

    /// Returns whether `self` and `other` are the same memory, and so certainly equal.
    pub(super) fn is_shared_with(self, other: Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl Row {
    #[inline]
    pub fn children(&self) -> Children<'_> {
        Children(&self.0)
    }

    /// Returns the key values of this entry, given that its list has `count` keys.
    pub fn keys(&self, count: usize) -> impl Iterator<Item = &Value> + Clone {
        self.0.iter().take(count).filter_map(|cell| if let Item::Leaf(value) = &cell.item { Some(value) } else { None })
    }

    /// Returns whether this row and `other` have the same nodes at the same positions.
    #[inline]
    pub fn has_nodes_of(&self, other: &Self) -> bool {
        self.0.len() == other.0.len() && self.0.iter().zip(&*other.0).all(|(own, other)| own.node == other.node)
    }

    /// Returns the index of the cell of `node`, for [`Self::value_at`].
    #[inline]
    pub fn position_of(&self, node: NodeId) -> Option<usize> {
        self.children().position_of(node)
    }

    /// Returns the value of the cell at `position`, if that is a leaf.
    #[inline]
    pub fn value_at(&self, position: usize) -> Option<&Value> {
        if let Item::Leaf(value) = &self.0.get(position)?.item { Some(value) } else { None }
    }

    /// Orders two entries of a list with `count` keys.
    #[inline]
    pub(super) fn compare_keys(&self, other: &Self, count: usize) -> std::cmp::Ordering {
        if Arc::ptr_eq(&self.0, &other.0) { std::cmp::Ordering::Equal } else { self.keys(count).cmp(other.keys(count)) }
    }

    /// Returns a copy of this root with only what `node_set` selects.
    pub fn pruned(&self, schema: &Schema, node_set: &NodeSet) -> Self {
        if node_set.is_everything() {
            self.clone()
        } else {
            Tree::new(schema, self.children(), node_set, Default::default()).to_row(schema)
        }
    }

    /// Returns the number of values in this row and below it.
    pub fn leaf_count(&self) -> usize {
        let count = |cell: &Cell| match &cell.item {
            Item::Leaf(_) | Item::Any(_) => 1,
            Item::Container(_) => 0,
            Item::LeafList(values) => values.len(),
            Item::List(rows) => rows.iter().map(Self::leaf_count).sum(),
        };
        self.children().plain_leaf_count().unwrap_or_else(|| self.0.iter().map(count).sum())
    }

    /// Returns an equal row that shares its unchanged parts with `old`, so that a diff skips them at once.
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

/// Returns the number of keys of `list` if its rows are kept sorted, and otherwise `None`.
pub(super) fn sorting_keys(schema: &Schema, list: NodeId) -> Option<usize> {
    match schema.node(list).kind {
        Kind::List { keys: keys @ 1.., user_ordered: false } => Some(keys.into()),
        _ => None,
    }
}

/// Collects the nodes of one row in any order, and adds the containers above them.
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
        self.cells.push(Cell { node, generation: Generation::default(), item });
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

    /// Adds all cells of `other`, which must be a row of the same owner.
    pub fn absorb(&mut self, other: &Row) {
        self.cells.extend_from_slice(&other.0);
    }

    /// Adds the entries of a list, each of which must have all its keys. In a sorted list, repeated keys are dropped.
    pub fn list(&mut self, node: NodeId, mut rows: Vec<Row>) {
        if let Some(count) = sorting_keys(self.schema, node) {
            rows.sort_by(|a, b| a.keys(count).cmp(b.keys(count)));
            rows.dedup_by(|a, b| a.keys(count).eq(b.keys(count)));
        }
        if !rows.is_empty() {
            self.push(node, Item::List(rows.into()));
        }
    }

    /// Builds the row. If a node was added twice, the first wins.
    pub fn finish(mut self) -> Row {
        let schema = self.schema;
        let owner = self.owner;
        let mut previous_parent = owner;
        for index in 0..self.cells.len() {
            let parent = schema.node(self.cells[index].node).parent;
            if std::mem::replace(&mut previous_parent, parent) != parent {
                let ancestors = std::iter::successors(Some(parent), |&node| Some(schema.node(node).parent));
                for container in ancestors.take_while(|&node| node > owner) {
                    self.presence(container);
                }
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
