//! Records which nodes changed and how. It holds no values: those are read when an update is encoded, so the update has
//! the latest.

use std::collections::BTreeMap;
use std::str::FromStr;

use super::row::{Children, Data, sorting_keys};
use super::view::{selected_values, visible_entries};
use crate::schema::{NodeId, Schema, Value};
use crate::selection::NodeSet;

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
        let is_repeat = self.operation.is_some() && later.operation.is_some();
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
                self.edit(
                    changes,
                    None,
                    data.filter(|data| data.is_visible(self.schema, node, node_set)).map(|data| (node, data, node_set)),
                );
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
        let key_count = self.schema.keys(node).len();
        match data {
            Data::List(rows) if sorting_keys(self.schema, node).is_some() => {
                for entry @ (step, _) in &changes.below {
                    let Step::Entry(keys) = step else { continue };
                    let Ok(index) = rows.binary_search_by(|row| row.keys(key_count).cmp(keys.iter())) else { continue };
                    let node_set = node_set.of_entry(|key| rows[index].children().leaf(key));
                    self.entry(entry, None, (node, Data::List(&rows[index..=index]), node_set));
                }
            }
            Data::List(rows) => {
                let entries = visible_entries(self.schema, node, rows, node_set).map(|(row, node_set)| {
                    (row.keys(key_count).cloned().collect(), Data::List(std::slice::from_ref(row)), node_set)
                });
                self.entries_in_order(changes, node, entries);
            }
            Data::LeafList(values) => {
                let entries = selected_values(values, node_set).map(|value| {
                    (Box::from([value.clone()]), Data::LeafList(std::slice::from_ref(value)), &NodeSet::Everything)
                });
                self.entries_in_order(changes, node, entries);
            }
            _ => {}
        }
    }

    /// Emits the edits for `entries` in their final order, so that each is placed after an entry that is already where
    /// it belongs.
    fn entries_in_order<'d>(
        &mut self,
        changes: &'a Changes,
        node: NodeId,
        entries: impl Iterator<Item = (Box<[Value]>, Data<'d>, &'d NodeSet)>,
    ) {
        let mut previous = None;
        for (keys, data, node_set) in entries {
            if let Some(entry) = changes.below.get_key_value(&Step::Entry(keys.clone())) {
                self.entry(entry, previous.as_deref(), (node, data, node_set));
            }
            previous = Some(keys);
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
        if let (_, Data::List([row]), node_set) = value {
            self.children(changes, row.children(), node_set);
        }
        self.target.pop();
    }
}
