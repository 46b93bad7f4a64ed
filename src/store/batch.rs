//! Turns one message of a router into typed changes. Names and values may be spelt loosely, and a value that still does
//! not fit the schema is left out without affecting the rest.

use super::bind::{Binder, Problems, is_spelt_like};
use super::edit::Insert;
use super::identity::identity_of;
use super::row::{Cell, Item, Row, RowBuilder};
use crate::base::text::quoted;
use crate::document::{Element, Notation};
use crate::schema::{InstancePath, Kind, NodeId, Schema, Value};
use crate::selection::NodeSet;

/// The number of cells to reserve for a new row.
const USUAL_CELLS: usize = 32;

/// One change that a router reports.
#[derive(Debug)]
pub(crate) enum Change {
    /// Merges the row into the root or the list entry at the path.
    Merge(InstancePath, Row),
    Delete(InstancePath),
    /// Like `Delete`, but removes only the nodes that the sender was asked for.
    Clear(InstancePath),
    /// Moves an entry of a user-ordered list, or adds or moves a value of a leaf-list.
    Place(InstancePath, Insert),
    Repeat(Repeat),
}

impl Change {
    pub fn as_merge(&self) -> Option<(&InstancePath, &Row)> {
        if let Self::Merge(at, part) = self { Some((at, part)) } else { None }
    }
}

/// A router's word that it has merged changes of a leaf, so that even the value which the leaf had is news.
#[derive(Clone, Debug)]
pub(crate) struct Repeat {
    pub leaf: InstancePath,
    /// The number of values that were left out, or 0 if the router does not say.
    pub count: u32,
}

impl Repeat {
    /// Returns a repeat for each leaf that `changes` give one value and then another.
    pub fn among(changes: &[Change]) -> Vec<Self> {
        let (mut values, mut repeats) = (foldhash::HashMap::default(), Vec::new());
        for (entry, part) in changes.iter().filter(|_| changes.len() > 1).filter_map(Change::as_merge) {
            for Cell { node, item, .. } in part.cells() {
                if matches!(item, Item::Leaf(_))
                    && values.insert((&entry.keys, *node), item).is_some_and(|old| old != item)
                {
                    repeats.push(Self { leaf: InstancePath { node: *node, keys: entry.keys.clone() }, count: 1 });
                }
            }
        }
        repeats
    }

    /// Returns whether this says more than comparing the leaf in two roots would.
    pub(super) fn is_hidden(&self, schema: &Schema, old: &Row, new: &Row) -> bool {
        let [old, new] = [old, new].map(|root| root.entry_at(schema, &self.leaf)?.children().get(self.leaf.node));
        self.count > 0 || old == new
    }
}

/// Changes that a router has sent with one time, in order.
#[derive(Debug, Default)]
pub(crate) struct Batch {
    pub changes: Vec<Change>,
    pub problems: Problems,
    /// The device's timestamp in nanoseconds since 1970, if the message has one.
    pub time: Option<i64>,
    /// Whether a further batch of the same message follows.
    pub has_more: bool,
}

/// Collects the paths and values that a decoder finds in a message into a [`Batch`].
pub(crate) struct BatchBuilder<'a> {
    pub schema: &'a Schema,
    binder: Binder<'a>,
    changes: Vec<Change>,
    /// The list entry that the latest leaves belong to, and the row that collects them.
    open: Option<(InstancePath, RowBuilder<'a>)>,
    /// Whether the latest path began with a name that says nothing of its module.
    pub is_bare: bool,
    /// Whether a path has not said which entry of a list it means, in the way that the module declares.
    pub has_unclear_entry: bool,
}

impl<'a> BatchBuilder<'a> {
    /// Creates a builder. `requested` is what the router was asked for, which decides between top-level nodes of the
    /// same name.
    pub fn new(schema: &'a Schema, requested: &'a NodeSet) -> Self {
        let binder = Binder::lenient(schema, requested);
        Self { schema, binder, changes: Vec::new(), open: None, is_bare: false, has_unclear_entry: false }
    }

    /// Returns the child of `parent` called `name`, which may be qualified with a module or a prefix.
    pub fn find(&self, parent: NodeId, name: &str) -> Option<NodeId> {
        let (qualifier, local) =
            name.split_once(':').map_or((None, name), |(qualifier, local)| (Some(qualifier), local));
        self.binder.guess_child(parent, qualifier, local).or_else(|| self.schema.undescribed_child(parent, name))
    }

    /// Moves `path` down to the child called `name`. If there is none, counts it as unknown and returns `None`.
    pub fn descend(&mut self, path: &mut InstancePath, name: &str) -> Option<()> {
        if path.node == NodeId::ROOT {
            self.is_bare = !name.contains(':');
        }
        let child = self.find(path.node, name).or_else(|| {
            let other = self.is_bare.then(|| {
                let of_keyless =
                    || path.keys.is_empty().then(|| self.binder.child_of_keyless_namesake(path.node, name))?;
                self.binder.child_of_namesake(path.node, name).or_else(of_keyless)
            })??;
            *path = path.moved_to(self.schema, self.schema.parent(other));
            Some(other)
        });
        path.node = child.or_else(|| self.binder.report_unknown(path.node, name))?;
        Some(())
    }

    /// Returns `path`, and if it is bare also the paths in other modules that are spelt alike.
    pub fn all_spelt_like(&self, path: &InstancePath) -> Vec<InstancePath> {
        let has_others = self.is_bare && self.schema.may_have_namesakes(path.node);
        let others = if has_others { self.binder.namesakes(path.node) } else { Vec::new() };
        [path.clone()].into_iter().chain(others.into_iter().map(|other| path.moved_to(self.schema, other))).collect()
    }

    /// Returns `path`, or if it is bare the path that is spelt alike and has the most of `members` as children.
    pub fn best_for(&self, path: &InstancePath, members: &[Element]) -> InstancePath {
        path.moved_to(self.schema, if self.is_bare { self.binder.best_for(path.node, members) } else { path.node })
    }

    /// Adds to `path` a key of its node or of an ancestor. A keyless list has the entry's position as its key.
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

    /// Adds to `path` the key of its node that is called `name`. For a keyless list that may be one of its leaves, which
    /// then identifies the entry. Any other name gives the position.
    pub fn named_key(&mut self, path: &mut InstancePath, name: &str, text: &str) -> Option<()> {
        let (schema, list) = (self.schema, path.node);
        let name = name.rsplit(':').next().unwrap_or(name);
        let is_keyless = schema.is_keyless_list(list);
        let is_leaf = |leaf: &NodeId| is_keyless && name != "position" && schema.node(*leaf).kind == Kind::Leaf;
        let leaf = || self.find(list, name).filter(is_leaf);
        let key = schema.keys(list).find(|&key| is_spelt_like(schema.router_name(key), name)).or_else(leaf);
        match key.or(is_keyless.then_some(list)) {
            // Such a leaf may come after an inner list, and must still stay before the keys of that.
            Some(leaf) if is_keyless && leaf != list => {
                let value = schema.parse_reported(leaf, text, &Notation::String);
                let value = value.map_err(|reason| self.reject(leaf, &reason)).ok()?;
                path.keys.push((list, identity_of(schema, leaf, &value)));
                Some(())
            }
            Some(key) => self.key(path, key, text),
            None => {
                self.reject(list, &format!("there is no key {}", quoted(name)));
                None
            }
        }
    }

    /// Returns the list that a path element without a name means: `node` itself, or its child, with a key called `key`.
    pub fn list_with_key(&self, node: NodeId, key: &str) -> Option<NodeId> {
        let schema = self.schema;
        let has_key = |&list: &NodeId| schema.keys(list).any(|own| is_spelt_like(&schema.node(own).name, key));
        [node].into_iter().chain(schema.children(node)).find(has_key)
    }

    /// Returns whether the message has had only nodes that the schema lacks.
    pub fn is_all_unknown(&self) -> bool {
        self.is_empty() && self.binder.problems.unknown_count > 0
    }

    /// Records that data for `node` was left out, and why.
    pub fn reject(&mut self, node: NodeId, reason: &str) {
        let schema = self.schema;
        self.binder.problems.add(0, || format!("{}: {reason}", schema.path(node)));
    }

    /// Records that the data at `path` cannot be read, and why. What was there before is no longer true, and goes.
    pub fn reject_value(&mut self, path: &InstancePath, reason: &str) {
        self.reject(path.node, reason);
        match self.schema.node(path.node).kind {
            Kind::Leaf | Kind::LeafList { .. } | Kind::Any => {
                if let Some(row) = self.row_for(path) {
                    row.rejected(path.node, None);
                }
            }
            _ => self.add(Change::Clear(path.clone())),
        }
    }

    /// Sets the value of a leaf, or all values of a leaf-list.
    pub fn values<T: AsRef<str>>(&mut self, path: &InstancePath, texts: &[(T, Notation)]) {
        let schema = self.schema;
        let node = path.node;
        let mut parse = |(text, notation): &(T, Notation)| {
            schema.parse_reported(node, text.as_ref(), notation).map_err(|reason| self.reject(node, &reason)).ok()
        };
        match (schema.node(node).kind, texts) {
            (Kind::Leaf, [only]) => match (parse(only), self.row_for(path)) {
                (Some(value), Some(row)) => row.leaf(node, value),
                (None, Some(row)) => row.rejected(node, Some(only.0.as_ref())),
                (_, None) => {}
            },
            (Kind::LeafList { .. }, []) => self.add(Change::Delete(path.clone())),
            (Kind::LeafList { user_ordered }, _) => {
                let mut values: Vec<_> = texts.iter().filter_map(parse).collect();
                if !user_ordered && schema.node(node).is_config {
                    values.sort();
                }
                match self.row_for(path) {
                    Some(row) if values.is_empty() => row.rejected(node, None),
                    Some(row) => row.leaf_list(node, values),
                    None => {}
                }
            }
            (Kind::Leaf, _) => self.reject_value(path, "this node holds one value, not a list"),
            _ => self.reject(node, "this node holds other nodes, not a value"),
        }
    }

    /// Sets a leaf to a number. Unlike [`Self::values`], it usually needs no conversion to text.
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

    /// Merges `elements` as the children of the root, container or list entry at `path`.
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

    /// Merges `instances` as instances of the path's node, whatever the elements are called.
    pub fn instances(&mut self, path: &InstancePath, instances: &[Element]) {
        let schema = self.schema;
        let kind = self.schema.node(path.node).kind;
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

    /// Adds a [`Change::Place`]. Returns `None` if an entry above the node lacks a key.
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

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.open.is_none()
    }

    /// Returns the changes so far, as a batch that more of the message follows.
    pub fn split_off(&mut self, time: Option<i64>) -> Batch {
        self.close_row();
        Batch { changes: std::mem::take(&mut self.changes), problems: Problems::default(), time, has_more: true }
    }

    pub fn finish(mut self, time: Option<i64>) -> Batch {
        self.close_row();
        Batch { changes: self.changes, problems: self.binder.problems, time, has_more: false }
    }

    fn merge(&mut self, owner: InstancePath, row: RowBuilder<'_>) {
        if let Some(owner) = self.with_all_keys(owner) {
            self.add(Change::Merge(owner, row.finish()));
        }
    }

    /// Returns `entry` if it has all its keys, and otherwise rejects it. A missing position in a keyless list becomes
    /// 0.
    fn with_all_keys(&mut self, mut entry: InstancePath) -> Option<InstancePath> {
        let schema = self.schema;
        let owners = std::iter::successors(Some(entry.node), |&list| Some(schema.owner(list)));
        for list in owners.take_while(|&list| list != NodeId::ROOT) {
            match (schema.node(list).kind, entry.keys_of(schema, list).count()) {
                (Kind::List { keys: 0, .. }, 0) => {
                    self.has_unclear_entry = true;
                    self.key(&mut entry, list, "0")?
                }
                (Kind::List { keys, .. }, given) if given < keys.into() => {
                    self.has_unclear_entry = true;
                    self.reject(list, "an entry without all its keys");
                    return None;
                }
                _ => {}
            }
        }
        Some(entry)
    }

    /// Returns the builder of the row that holds `leaf`. Consecutive leaves of one entry share a row.
    #[inline(always)]
    fn row_for(&mut self, leaf: &InstancePath) -> Option<&mut RowBuilder<'a>> {
        let schema = self.schema;
        let parent = self.schema.parent(leaf.node);
        let is_open = self.open.as_ref().is_some_and(|(open, row)| {
            let follows_sibling = row.cells.last().is_some_and(|last| schema.parent(last.node) == parent);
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
            // The builder keeps the first of a leaf's repeated values, but the last one must win.
            if !row.cells.is_sorted_by(|a, b| a.node < b.node) {
                row.cells.reverse();
                row.cells.sort_by_key(|cell| cell.node);
                for values in row.cells.chunk_by(|a, b| a.node == b.node) {
                    let count = values.windows(2).filter(|pair| pair[0].item != pair[1].item).count() as u32;
                    let leaf = || InstancePath { node: values[0].node, keys: entry.keys.clone() };
                    self.changes.extend((count > 0).then(|| Change::Repeat(Repeat { leaf: leaf(), count })));
                }
            }
            self.changes.push(Change::Merge(entry, row.finish()));
        }
    }
}
