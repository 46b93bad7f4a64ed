//! What one message of a router says, as typed changes. It is lenient in spelling, and what still does not fit the
//! schema is left out alone.

use super::bind::{Binder, Problems};
use super::edit::Insert;
use super::row::{Row, RowBuilder};
use crate::base::text::quoted;
use crate::document::{Element, Notation};
use crate::schema::{InstancePath, Kind, NodeId, Schema, Value};
use crate::selection::NodeSet;

const USUAL_CELLS: usize = 32;

#[derive(Debug)]
pub(crate) enum Change {
    /// Into the root or an entry.
    Merge(InstancePath, Row),
    Delete(InstancePath),
    /// Like a delete, but only of what the sender was asked for.
    Clear(InstancePath),
    Place(InstancePath, Insert),
}

#[derive(Debug, Default)]
pub(crate) struct Batch {
    pub changes: Vec<Change>,
    pub problems: Problems,
    /// The device's, in nanoseconds since 1970, if the message has a place for it.
    pub time: Option<i64>,
}

pub(crate) struct BatchBuilder<'a> {
    pub schema: &'a Schema,
    binder: Binder<'a>,
    changes: Vec<Change>,
    /// The entry that the last leaves were of.
    open: Option<(InstancePath, RowBuilder<'a>)>,
}

impl<'a> BatchBuilder<'a> {
    /// `asked` decides between top-level nodes of one name.
    pub fn new(schema: &'a Schema, asked: &'a NodeSet) -> Self {
        Self { schema, binder: Binder::lenient(schema, asked), changes: Vec::new(), open: None }
    }

    /// The child of this name, which may have a module or a prefix before it.
    pub fn find(&self, parent: NodeId, name: &str) -> Option<NodeId> {
        let (qualifier, name) = name.split_once(':').map_or((None, name), |(qualifier, name)| (Some(qualifier), name));
        self.binder.guess_child(parent, qualifier, name)
    }

    /// Goes down to a child, or else counts it as unknown.
    pub fn descend(&mut self, path: &mut InstancePath, name: &str) -> Option<()> {
        let child = self.find(path.node, name);
        path.node = child.or_else(|| self.binder.report_unknown(path.node, name))?;
        Some(())
    }

    /// Adds a key of the path's node or of one above it. A list without keys has its position as its key.
    pub fn key(&mut self, path: &mut InstancePath, key: NodeId, text: &str) -> Option<()> {
        let value = match self.schema.node(key).kind {
            Kind::List { .. } => text.parse::<u32>().map(|at| Value::Integer(at.into())).map_err(|e| e.to_string()),
            _ => self.schema.parse_reported(key, text, &Notation::String),
        };
        let value = value.map_err(|reason| self.reject(key, &reason)).ok()?;
        if let Err(index) = path.keys.binary_search_by_key(&key, |(key, _)| *key) {
            path.keys.insert(index, (key, value));
        }
        Some(())
    }

    /// The same by the name of a key of the path's node. A list without keys takes any name for its position.
    pub fn named_key(&mut self, path: &mut InstancePath, name: &str, text: &str) -> Option<()> {
        let (schema, name) = (self.schema, name.rsplit(':').next().unwrap_or(name));
        let is_keyless = matches!(schema.node(path.node).kind, Kind::List { keys: 0, .. });
        match schema.keys(path.node).find(|&key| *schema.node(key).name == *name).or(is_keyless.then_some(path.node)) {
            Some(key) => self.key(path, key, text),
            None => {
                self.reject(path.node, &format!("there is no key {}", quoted(name)));
                None
            }
        }
    }

    pub fn reject(&mut self, node: NodeId, reason: &str) {
        let schema = self.schema;
        self.binder.problems.add(0, || format!("{}: {reason}", schema.path(node)));
    }

    /// The value of a leaf, or all of a leaf-list.
    pub fn values<T: AsRef<str>>(&mut self, path: &InstancePath, texts: &[(T, Notation)]) {
        let (schema, node) = (self.schema, path.node);
        let mut parse = |(text, notation): &(T, Notation)| {
            schema.parse_reported(node, text.as_ref(), notation).map_err(|reason| self.reject(node, &reason)).ok()
        };
        match (schema.node(node).kind, texts) {
            (Kind::Leaf, [only]) => {
                if let Some((value, row)) = parse(only).zip(self.row_for(path)) {
                    row.leaf(node, value);
                }
            }
            (Kind::LeafList { .. }, []) => self.add(Change::Delete(path.clone())),
            (Kind::LeafList { user_ordered }, _) => {
                let mut values: Vec<_> = texts.iter().filter_map(parse).collect();
                if !user_ordered && schema.node(node).is_config {
                    values.sort();
                }
                self.row_for(path).into_iter().for_each(|row| row.leaf_list(node, std::mem::take(&mut values)));
            }
            (Kind::Leaf, _) => self.reject(node, "this node holds one value, not a list"),
            _ => self.reject(node, "this node holds other nodes, not a value"),
        }
    }

    /// The same for one number, which mostly needs no text.
    #[inline]
    pub fn integer(&mut self, path: &InstancePath, number: i128) {
        match self.schema.integer_value(path.node, number) {
            Some(value) => {
                if let Some(row) = self.row_for(path) {
                    row.leaf(path.node, value);
                }
            }
            None => self.values(path, &[(number.to_string(), Notation::Number)]),
        }
    }

    /// The children of the root, of a container or of an entry.
    pub fn children<'e>(&mut self, path: &InstancePath, elements: impl Iterator<Item = &'e Element>) {
        let kind = self.schema.node(path.node).kind;
        let owner = if matches!(kind, Kind::List { .. }) { path.clone() } else { path.owner(self.schema) };
        let mut row = RowBuilder::new(self.schema, owner.node);
        if kind == (Kind::Container { presence: true }) {
            row.presence(path.node);
        }
        self.binder.add_children(&mut row, path.node, elements);
        self.merge(owner, row);
    }

    /// Instances of the path's node, whatever their names.
    pub fn instances(&mut self, path: &InstancePath, instances: &[Element]) {
        let (schema, kind) = (self.schema, self.schema.node(path.node).kind);
        if path.node == NodeId::ROOT || (matches!(kind, Kind::List { .. }) && path.is_one_instance(schema)) {
            self.children(path, instances.iter().flat_map(Element::children));
        } else if !instances.is_empty() {
            let owner = path.owner(schema);
            let mut row = RowBuilder::new(schema, owner.node);
            self.binder.add_node(&mut row, path.node, instances.iter().collect());
            self.merge(owner, row);
        } else if matches!(kind, Kind::LeafList { .. } | Kind::List { keys: 0, .. }) {
            self.add(Change::Delete(path.clone()));
        }
    }

    pub fn place(&mut self, path: InstancePath, place: Insert) -> Option<()> {
        let own = path.keys_of(self.schema, path.node).cloned();
        let keys = self.with_all_keys(path.owner(self.schema))?.keys.into_iter().chain(own).collect();
        self.add(Change::Place(InstancePath { node: path.node, keys }, place));
        Some(())
    }

    pub fn add(&mut self, change: Change) {
        self.close_row();
        self.changes.push(change);
    }

    pub fn finish(mut self, time: Option<i64>) -> Batch {
        self.close_row();
        Batch { changes: self.changes, problems: self.binder.problems, time }
    }

    fn merge(&mut self, owner: InstancePath, row: RowBuilder<'_>) {
        if let Some(owner) = self.with_all_keys(owner) {
            self.add(Change::Merge(owner, row.finish()));
        }
    }

    /// An entry of a list without keys that has no position is the first.
    fn with_all_keys(&mut self, mut entry: InstancePath) -> Option<InstancePath> {
        let schema = self.schema;
        let owners = std::iter::successors(Some(entry.node), |&list| Some(schema.owner(list)));
        for list in owners.take_while(|&list| list != NodeId::ROOT) {
            match (schema.node(list).kind, entry.keys_of(schema, list).count()) {
                (Kind::List { keys: 0, .. }, 0) => self.key(&mut entry, list, "0")?,
                (Kind::List { keys, .. }, given) if given < keys.into() => {
                    self.reject(list, "an entry without all its keys");
                    return None;
                }
                _ => {}
            }
        }
        Some(entry)
    }

    #[inline(always)]
    fn row_for(&mut self, leaf: &InstancePath) -> Option<&mut RowBuilder<'a>> {
        let (schema, parent) = (self.schema, self.schema.node(leaf.node).parent);
        let is_open = self.open.as_ref().is_some_and(|(open, row)| {
            let follows_sibling = row.cells.last().is_some_and(|last| schema.node(last.node).parent == parent);
            (follows_sibling || open.node == schema.owner(leaf.node)) && open.keys == leaf.keys
        });
        if !is_open {
            self.open_row(leaf)?;
        }
        self.open.as_mut().map(|(_, row)| row)
    }

    fn open_row(&mut self, leaf: &InstancePath) -> Option<()> {
        self.close_row();
        let entry = self.with_all_keys(leaf.owner(self.schema))?;
        let mut row = RowBuilder::new(self.schema, entry.node);
        row.cells.reserve_exact(USUAL_CELLS);
        self.open = Some((entry, row));
        Some(())
    }

    fn close_row(&mut self) {
        if let Some((entry, mut row)) = self.open.take() {
            // So that the last of a leaf's values counts.
            if !row.cells.is_sorted_by(|a, b| a.node < b.node) {
                row.cells.reverse();
            }
            self.changes.push(Change::Merge(entry, row.finish()));
        }
    }
}
