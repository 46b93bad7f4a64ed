//! Records which nodes changed and how. It holds no values: those are read when an update is encoded, so the update has
//! the latest.

use std::collections::BTreeMap;
use std::str::FromStr;

use super::entries::{Entries, Entry};
use super::flat::Selected;
use super::row::{Children, Data};
use super::view::selected_values;
use crate::schema::{InstancePath, Kind, NodeId, Schema, Value};
use crate::selection::NodeSet;

/// Bounds the changes that build up for one reader of a device: some 50 MB.
const MAX_MERGED_STEPS: usize = 200_000;

/// The kinds of change of RFC 8641.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Create,
    Delete,
    Insert,
    Move,
    Replace,
}

impl Operation {
    pub const ALL: [Self; 5] = [Self::Create, Self::Delete, Self::Insert, Self::Move, Self::Replace];

    pub fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Delete => "delete",
            Self::Insert => "insert",
            Self::Move => "move",
            Self::Replace => "replace",
        }
    }

    fn carries_value(self) -> bool {
        matches!(self, Self::Create | Self::Insert | Self::Replace)
    }
}

impl FromStr for Operation {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let unknown =
            || format!("{} is not one of {}", crate::base::text::quoted(name), Self::ALL.map(Self::name).join(", "));
        Self::ALL.into_iter().find(|operation| operation.name() == name).ok_or_else(unknown)
    }
}

/// A set of [`Operation`]s, with one bit for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Operations(u8);

impl Operations {
    pub const NONE: Self = Self(0);

    pub fn contains(self, operation: Operation) -> bool {
        self.0 >> operation as u8 & 1 == 1
    }

    pub fn iter(self) -> impl Iterator<Item = Operation> {
        Operation::ALL.into_iter().filter(move |&operation| self.contains(operation))
    }
}

impl FromIterator<Operation> for Operations {
    fn from_iter<I: IntoIterator<Item = Operation>>(operations: I) -> Self {
        Self(operations.into_iter().fold(0, |bits, operation| bits | 1 << operation as u8))
    }
}

/// One step of the path to a changed node.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Step {
    Node(NodeId),
    /// The keys of an entry of the list that the previous step names, or one value of a leaf-list.
    Entry(Box<[Value]>),
}

/// The changes at and below one node.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Changes {
    pub(super) operation: Option<Operation>,
    /// The number of earlier operations on the node that were folded into `operation`.
    pub(super) repeats: u32,
    pub(super) below: BTreeMap<Step, Changes>,
}

/// One edit of a YANG Patch.
pub(crate) struct Edit<'a> {
    pub operation: Operation,
    pub target: &'a [&'a Step],
    /// For an insert or a move, the keys of the preceding entry. `None` if the entry comes first.
    pub after: Option<&'a [Value]>,
    /// The target node, its data and the selected part of that data, if the operation carries a value.
    pub value: Option<(NodeId, Data<'a>, &'a NodeSet)>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.operation.is_none() && self.below.is_empty()
    }

    /// Returns the number of steps held, as a measure of memory use.
    pub fn size(&self) -> usize {
        self.below.values().map(|changes| 1 + changes.size()).sum()
    }

    /// Returns whether any change has an operation that is not in `excluded`.
    pub fn has_any_but(&self, excluded: Operations) -> bool {
        self.operation.is_some_and(|operation| !excluded.contains(operation))
            || self.below.values().any(|changes| changes.has_any_but(excluded))
    }

    /// Folds in the changes that happened next. Churn stays visible (RFC 8641 section 3.3): a value that changes and
    /// changes back is still reported as replaced.
    ///
    /// Returns an upper bound on the number of steps added.
    pub fn then(&mut self, later: &Self) -> usize {
        use Operation::{Create, Delete, Insert, Move, Replace};
        let hides_later = self.operation.is_some_and(|operation| operation != Move) && !later.is_empty();
        let is_repeat = hides_later || (self.operation.is_some() && later.operation.is_some());
        self.repeats = self.repeats.saturating_add(later.repeats + u32::from(is_repeat));
        self.operation = match (self.operation, later.operation) {
            (Some(first @ (Create | Insert)), Some(Replace | Move)) => Some(first),
            // A leaf-list was deleted as a whole, and is now created again value by value.
            (Some(Delete), None) => Some(Create),
            (earlier, later) => later.or(earlier),
        };
        if self.operation.is_some_and(|operation| operation != Move) {
            self.below.clear();
            return 0;
        }
        let add = |(step, later): (&Step, &Self)| {
            usize::from(!self.below.contains_key(step)) + self.below.entry(step.clone()).or_default().then(later)
        };
        later.below.iter().map(add).sum()
    }

    /// Does what [`Self::then`] does, and keeps an upper bound of the size in `size`, which starts as 0. Returns false if
    /// the changes are now too many to keep.
    pub fn then_within_limit(&mut self, later: &Self, size: &mut usize) -> bool {
        if *size == 0 {
            *size = self.size();
        }
        *size += self.then(later);
        if *size <= MAX_MERGED_STEPS {
            return true;
        }
        *size = self.size();
        // The threshold is half the limit, so that the exact size is seldom computed.
        *size <= MAX_MERGED_STEPS / 2
    }

    /// Notes that the leaf at `path` has had `count` values which were not sent, if that leaf is `selected`.
    pub(super) fn add_repeats(&mut self, schema: &Schema, selected: Selected<'_>, path: &InstancePath, count: u32) {
        let Some(steps) = steps_to(schema, selected, path) else { return };
        let mut changes = self;
        for step in steps {
            if changes.operation.is_none_or(|operation| operation == Operation::Move) {
                changes = changes.below.entry(step).or_default();
            }
        }
        changes.operation.get_or_insert(Operation::Replace);
        changes.below.clear();
        changes.repeats = changes.repeats.saturating_add(count);
    }

    /// Returns the changes at a step below this node. Once the node itself has changed again, so may all within it.
    pub(super) fn at(&self, step: impl FnOnce() -> Step) -> Option<&Self> {
        match self.operation {
            None | Some(Operation::Move) => self.below.get(&step()),
            Some(_) => (self.repeats > 0).then_some(self),
        }
    }

    /// Calls `visit` with the path of each deleted leaf or entry that `old` lacks too, since it has come and gone.
    pub fn for_each_vanished(&self, schema: &Schema, old: Selected<'_>, visit: &mut dyn FnMut(&[&Step])) {
        self.vanished_children(schema, old, &mut Vec::new(), visit);
    }

    fn vanished_children<'a>(
        &'a self,
        schema: &Schema,
        (children, node_set): Selected<'_>,
        path: &mut Vec<&'a Step>,
        visit: &mut dyn FnMut(&[&Step]),
    ) {
        for (step, changes) in &self.below {
            let &Step::Node(node) = step else { continue };
            let (data, node_set) = (children.get(node), node_set.of_child(node));
            let is_deleted = changes.operation == Some(Operation::Delete);
            path.push(step);
            match (schema.node(node).kind, data) {
                (_, Some(data)) if is_deleted && data.is_visible(schema, node_set) => {}
                _ if is_deleted => visit(path),
                (_, Some(Data::Container(inner))) => changes.vanished_children(schema, (inner, node_set), path, visit),
                (Kind::Container { .. }, _) => {
                    changes.vanished_children(schema, (Children::default(), node_set), path, visit)
                }
                (Kind::List { .. }, data) => changes.vanished_entries(schema, (data, node_set), path, visit),
                _ => {}
            }
            path.pop();
        }
    }

    fn vanished_entries<'a>(
        &'a self,
        schema: &Schema,
        (data, node_set): (Option<Data<'_>>, &NodeSet),
        path: &mut Vec<&'a Step>,
        visit: &mut dyn FnMut(&[&Step]),
    ) {
        for (step, changes) in &self.below {
            let Step::Entry(keys) = step else { continue };
            let entry = if let Some(Data::List(entries)) = data { entries.find(keys.iter()).ok() } else { None };
            let old = entry.map(|entry| (entry.row.children(), entry.node_set(node_set)));
            path.push(step);
            match old.filter(|(children, node_set)| children.is_visible(schema, node_set)) {
                Some(old) => changes.vanished_children(schema, old, path, visit),
                None if changes.operation == Some(Operation::Delete) => visit(path),
                None => {}
            }
            path.pop();
        }
    }

    /// Calls `emit` for each edit, in an order in which they can be applied. `root` and `node_set` are the latest
    /// state.
    pub fn for_each_edit(
        &self,
        schema: &Schema,
        root: Children<'_>,
        node_set: &NodeSet,
        emit: &mut dyn FnMut(Edit<'_>),
    ) {
        EditWalk { schema, target: Vec::new(), emit }.children(self, root, node_set);
    }
}

/// Returns the steps to the leaf or leaf-list at `path`, if that is `selected` and in no keyless list.
fn steps_to(schema: &Schema, (mut row, mut node_set): Selected<'_>, path: &InstancePath) -> Option<Vec<Step>> {
    let mut steps = Vec::new();
    for node in schema.lineage(path.node) {
        steps.push(Step::Node(node));
        node_set = node_set.of_child(node);
        match row.get(node)? {
            Data::List(entries) if entries.key_count() > 0 => {
                let keys = path.values_of(schema, node);
                let entry = entries.find(keys.iter()).ok()?;
                (row, node_set) = (entry.row.children(), entry.node_set(node_set));
                steps.push(Step::Entry(keys.into()));
            }
            Data::Container(_) => {}
            Data::Leaf(_) | Data::LeafList(_) if !schema.node(node).is_key => {
                return node_set.is_everything().then_some(steps);
            }
            _ => return None,
        }
    }
    None
}

/// Walks a tree of changes beside the latest data, and emits an edit for each change.
struct EditWalk<'a, 'e> {
    schema: &'a Schema,
    /// The path to the current node.
    target: Vec<&'a Step>,
    emit: &'e mut dyn FnMut(Edit<'_>),
}

impl<'a> EditWalk<'a, '_> {
    fn children(&mut self, changes: &'a Changes, children: Children<'_>, node_set: &NodeSet) {
        for (step, changes) in &changes.below {
            let &Step::Node(node) = step else { continue };
            let data = children.get(node);
            let node_set = node_set.of_child(node);
            self.target.push(step);
            if changes.operation.is_some() {
                // A patch cannot carry an unknown name, so it deletes the leaf's old value.
                let is_sent =
                    |data: &Data<'_>| !matches!(data, Data::UnknownName(_)) && data.is_visible(self.schema, node_set);
                self.edit(changes, None, data.filter(is_sent).map(|data| (node, data, node_set)));
            }
            match data {
                _ if changes.below.is_empty() => {}
                Some(Data::Container(children)) => self.children(changes, children, node_set),
                Some(data) => self.entries(changes, node, data, node_set),
                None => {
                    self.children(changes, Children::default(), node_set);
                    self.deleted_entries(changes);
                }
            }
            self.target.pop();
        }
    }

    /// Emits the edit for the current node, if it has an operation.
    fn edit(&mut self, changes: &Changes, after: Option<&[Value]>, value: Option<(NodeId, Data<'_>, &NodeSet)>) {
        if let Some(operation) = changes.operation {
            // A leaf-list that was replaced as a whole may since have lost its values one by one.
            let operation = if value.is_some() { operation } else { Operation::Delete };
            let value = value.filter(|_| operation.carries_value());
            (self.emit)(Edit { operation, target: &self.target, after, value });
        }
    }

    fn deleted_entries(&mut self, changes: &'a Changes) {
        for (step, changes) in &changes.below {
            if matches!(step, Step::Entry(_)) && changes.operation == Some(Operation::Delete) {
                self.target.push(step);
                self.edit(changes, None, None);
                self.target.pop();
            }
        }
    }

    /// Emits the edits for the entries of a list or the values of a leaf-list, deletions first.
    fn entries(&mut self, changes: &'a Changes, node: NodeId, data: Data<'_>, node_set: &NodeSet) {
        self.deleted_entries(changes);
        match data {
            Data::List(entries) => self.list_entries(changes, entries, node_set),
            // The edits come in the values' final order, so that each is placed after one that is where it belongs.
            Data::LeafList(values) => {
                let mut previous = None;
                for value in selected_values(values, node_set).map(std::slice::from_ref) {
                    if let Some(entry) = changes.below.get_key_value(&Step::Entry(value.into())) {
                        self.entry(entry, previous, (node, Data::LeafList(value), &NodeSet::Everything));
                    }
                    previous = Some(value);
                }
            }
            _ => {}
        }
    }

    /// Emits the edits for the entries that still exist, in their final order for the same reason.
    fn list_entries(&mut self, changes: &'a Changes, entries: &Entries, list_set: &NodeSet) {
        let schema = self.schema;
        let is_visible = |entry: &Entry<'_>| entry.row.children().is_visible(schema, entry.node_set(list_set));
        let with_entry = |change: (&'a Step, &'a Changes)| match change.0 {
            Step::Entry(keys) => Some((entries.find(keys.iter()).ok()?, change)),
            Step::Node(_) => None,
        };
        let mut changed: Vec<_> = changes.below.iter().filter_map(with_entry).collect();
        changed.sort_by_key(|(entry, _)| entry.position);
        for (entry, change) in changed {
            let is_placed = matches!(change.1.operation, Some(Operation::Insert | Operation::Move));
            let mut before = (0..if is_placed { entry.position } else { 0 }).rev().filter_map(|at| entries.get(at));
            let after: Option<Vec<_>> =
                before.find(is_visible).map(|other| other.row.keys(entries.key_count()).cloned().collect());
            let alone = Entries::new(schema, entry.list, vec![entry.row.clone()]);
            self.entry(change, after.as_deref(), (entry.list, Data::List(&alone), entry.node_set(list_set)));
        }
    }

    /// Emits the edit for one entry, then the edits below it. Skips a deleted entry, which was emitted earlier.
    fn entry(
        &mut self,
        (step, changes): (&'a Step, &'a Changes),
        after: Option<&[Value]>,
        value: (NodeId, Data<'_>, &NodeSet),
    ) {
        if changes.operation == Some(Operation::Delete) {
            return;
        }
        self.target.push(step);
        self.edit(changes, after, Some(value));
        if let (_, Data::List(alone), node_set) = value
            && let Some(entry) = alone.get(0)
        {
            self.children(changes, entry.row.children(), node_set);
        }
        self.target.pop();
    }
}
