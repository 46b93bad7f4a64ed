//! Walks data as rows of leaves under the keys of their list entries, for the formats that have no tree.

use std::collections::BTreeMap;

use super::changes::{Changes, Operation, Operations, Step};
use super::row::{Children, Data, Row, sorting_keys};
use super::view::{selected_entries, selected_values};
use crate::schema::{NodeId, Schema, Value};
use crate::selection::NodeSet;

/// The children of a node, and the node set that selects from them.
pub(crate) type Selected<'a> = (Children<'a>, &'a NodeSet);

/// A list entry on the path to a row.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub list: NodeId,
    /// The entry's index in its list, which identifies it if the list has no keys.
    pub position: usize,
    pub row: &'a Row,
}

/// A leaf, a whole leaf-list, or anydata.
pub(crate) struct Leaf<'a> {
    pub node: NodeId,
    pub data: Data<'a>,
    pub node_set: &'a NodeSet,
    pub status: LeafStatus,
}

/// Whether a visited leaf is to be reported as present, or why not.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum LeafStatus {
    /// The leaf exists. Holds the number of its earlier values that were never sent.
    Present(u32),
    /// The leaf has another value in the newer version. Only [`LeafFilter::Outdated`] yields this.
    Replaced,
    /// The leaf was removed from an entry that still exists, so any default applies.
    Unset,
    /// The leaf was removed or is no longer selected, and no default takes its place.
    Gone,
}

/// Which leaves a walk visits.
#[derive(Clone, Copy)]
pub(crate) enum LeafFilter<'a> {
    All,
    /// The leaves that differ from `old`, or that according to `churn` have changed and changed back.
    Changed {
        old: Selected<'a>,
        churn: Option<&'a Changes>,
        excluded: Operations,
    },
    /// The leaves that `new` lacks. An entry that no longer exists is visited once, with no leaves.
    Deleted {
        new: Selected<'a>,
        /// Whether `new` is complete, so that a leaf that it lacks is really absent and its default applies.
        is_whole: bool,
    },
    /// The leaves that `new` lacks or has another value for.
    Outdated {
        new: Selected<'a>,
    },
}

/// A test of whether two versions of a list entry, or of the root, count as different although their keys are equal.
pub(crate) type IsRenamed<'v> = &'v mut dyn FnMut(NodeId, Children<'_>, Children<'_>) -> bool;

/// Calls `visit` for the root and for each list entry that has wanted leaves, outer entries first. `visit` receives the
/// entries on the path from the top down, and the leaves.
pub(crate) fn for_each_row<'a, 'v>(
    schema: &'a Schema,
    selected: Selected<'a>,
    wanted: LeafFilter<'a>,
    is_renamed: Option<IsRenamed<'v>>,
    visit: &'v mut dyn FnMut(&[Entry<'a>], &[Leaf<'a>]),
) {
    let (other, churn) = match wanted {
        LeafFilter::All => (None, None),
        LeafFilter::Changed { old, churn, .. } => (Some(old), churn),
        LeafFilter::Deleted { new, .. } | LeafFilter::Outdated { new } => (Some(new), None),
    };
    RowWalk { schema, wanted, entries: Vec::new(), leaves: Vec::new(), is_renamed, visit }.row(selected, other, churn);
}

/// The state of [`for_each_row`]. In its methods, `own` is the version that is walked and `other` the version that it
/// is compared with.
struct RowWalk<'a, 'v> {
    schema: &'a Schema,
    wanted: LeafFilter<'a>,
    entries: Vec<Entry<'a>>,
    leaves: Vec<Leaf<'a>>,
    is_renamed: Option<IsRenamed<'v>>,
    visit: &'v mut dyn FnMut(&[Entry<'a>], &[Leaf<'a>]),
}

/// A list whose entries are walked once the leaves of the row that holds it have been visited.
struct PendingList<'a> {
    node: NodeId,
    rows: &'a [Row],
    node_set: &'a NodeSet,
    other_rows: &'a [Row],
    other_set: &'a NodeSet,
    churn: Option<&'a Changes>,
}

impl<'a> RowWalk<'a, '_> {
    /// Visits the wanted leaves of one row, then the rows of its lists.
    fn row(&mut self, own: Selected<'a>, other: Option<Selected<'a>>, churn: Option<&'a Changes>) {
        let (own_children, own_set) = own;
        let finds_nothing = |(other_children, other_set): Selected<'a>| {
            std::ptr::eq(own_set, other_set)
                && (own_children.is_shared_with(other_children)
                    || (matches!(self.wanted, LeafFilter::Deleted { .. })
                        && own_children.has_same_leaves(other_children)))
        };
        if other.is_some_and(finds_nothing) {
            return;
        }
        let list = self.entries.last().map_or(NodeId::ROOT, |entry| entry.list);
        let other = other.filter(|&(other_children, _)| {
            !self.is_renamed.as_mut().is_some_and(|is_renamed| is_renamed(list, own_children, other_children))
        });
        let mut lists = Vec::new();
        self.leaves.clear();
        self.gather(own, other, churn, &mut lists);
        if !self.leaves.is_empty() {
            (self.visit)(&self.entries, &self.leaves);
        }
        for list in &lists {
            self.list(list);
        }
    }

    /// Collects the wanted leaves of a row and its containers in `self.leaves`, and its lists in `lists`.
    fn gather(
        &mut self,
        own: Selected<'a>,
        other: Option<Selected<'a>>,
        churn: Option<&'a Changes>,
        lists: &mut Vec<PendingList<'a>>,
    ) {
        let wants_all = matches!(self.wanted, LeafFilter::All);
        let (own_children, own_set) = own;
        for (node, data, node_set) in own_children.selected(own_set) {
            if wants_all && matches!(data, Data::Leaf(_)) && node_set.is_everything() {
                self.leaves.push(Leaf { node, data, node_set, status: LeafStatus::Present(0) });
                continue;
            }
            let counterpart = other.and_then(|(children, _)| children.get(node));
            let other_set = other.map_or(&NodeSet::Nothing, |(_, node_set)| node_set.of_child(node));
            let churn = churn.and_then(|churn| churn.below.get(&Step::Node(node)));
            match (data, counterpart) {
                (Data::Container(children), Some(Data::Container(other))) => {
                    self.gather((children, node_set), Some((other, other_set)), churn, lists)
                }
                (Data::Container(children), _) => {
                    let implied = other.filter(|_| self.is_implied(node)).map(|_| (Children::default(), other_set));
                    self.gather((children, node_set), implied, churn, lists);
                }
                (Data::List(rows), counterpart) => {
                    let other_rows = if let Some(Data::List(rows)) = counterpart { rows } else { &[] };
                    lists.push(PendingList { node, rows, node_set, other_rows, other_set, churn });
                }
                _ if !data.is_visible(self.schema, node, node_set) => {}
                _ => {
                    let counterpart = counterpart.filter(|data| data.is_visible(self.schema, node, other_set));
                    let is_same = counterpart.map(|other| is_equal(data, node_set, other, other_set));
                    let is_unset = other_set.is_everything() && self.is_implied(node);
                    self.leaves.extend(self.status(is_same, is_unset, churn).map(|status| Leaf {
                        node,
                        data,
                        node_set,
                        status,
                    }));
                }
            }
        }
    }

    /// Returns whether the defaults at and below `node` apply when the other version lacks it.
    fn is_implied(&self, node: NodeId) -> bool {
        !matches!(self.wanted, LeafFilter::Deleted { is_whole: false, .. }) && self.schema.node(node).implies_defaults()
    }

    /// Returns the status of a leaf, or `None` if it is not wanted. `is_same` is `None` if the other version lacks it.
    fn status(&self, is_same: Option<bool>, is_unset: bool, churn: Option<&Changes>) -> Option<LeafStatus> {
        match (self.wanted, is_same) {
            (LeafFilter::All, _) => Some(LeafStatus::Present(0)),
            (LeafFilter::Changed { excluded, .. }, _) => {
                let difference = is_same.map_or(Some(Operation::Create), |same| (!same).then_some(Operation::Replace));
                let operation = churn.and_then(|churn| churn.operation).or(difference)?;
                (!excluded.contains(operation)).then(|| LeafStatus::Present(churn.map_or(0, |churn| churn.repeats)))
            }
            (_, None) => Some(if is_unset { LeafStatus::Unset } else { LeafStatus::Gone }),
            (LeafFilter::Outdated { .. }, Some(false)) => Some(LeafStatus::Replaced),
            _ => None,
        }
    }

    /// Walks the selected entries of a list, each with its counterpart in the other version.
    fn list(&mut self, list: &PendingList<'a>) {
        let &PendingList { node, rows, node_set, other_rows, other_set, churn } = list;
        let is_same_set = std::ptr::eq(node_set, other_set);
        if is_same_set && std::ptr::eq(rows, other_rows) {
            return;
        }
        let key_count = self.schema.keys(node).len();
        let mut finder = EntryFinder {
            rows: other_rows,
            key_count,
            is_sorted: sorting_keys(self.schema, node).is_some(),
            index: None,
        };
        for (row, node_set) in selected_entries(self.schema, node, rows, node_set) {
            let position = rows.element_offset(row).unwrap_or_default();
            if is_same_set
                && other_rows.get(position).is_some_and(|other| other.children().is_shared_with(row.children()))
            {
                continue;
            }
            let other = finder.find(row, position).map(|other| {
                let position = Value::Integer(position as i64);
                let key_value = |key| if key == node { Some(&position) } else { other.children().leaf(key) };
                (other.children(), other_set.of_entry(key_value))
            });
            let churn = churn.and_then(|churn| churn.below.get(&Step::Entry(row.keys(key_count).cloned().collect())));
            self.entries.push(Entry { list: node, position, row });
            if other.is_some() || !matches!(self.wanted, LeafFilter::Deleted { .. }) {
                self.row((row.children(), node_set), other, churn);
            } else if row.children().is_visible(self.schema, node_set) {
                (self.visit)(&self.entries, &[]);
            }
            self.entries.pop();
        }
    }
}

/// Returns whether two versions of a leaf, a leaf-list or anydata have the same selected values.
fn is_equal(own: Data<'_>, own_set: &NodeSet, other: Data<'_>, other_set: &NodeSet) -> bool {
    match (own, other) {
        (Data::Leaf(a), Data::Leaf(b)) => a == b,
        (Data::Any(a), Data::Any(b)) => a == b,
        (Data::LeafList(own), Data::LeafList(other)) => {
            selected_values(own, own_set).eq(selected_values(other, other_set))
        }
        _ => false,
    }
}

/// Finds an entry's counterpart in another version of its list.
struct EntryFinder<'a> {
    rows: &'a [Row],
    key_count: usize,
    is_sorted: bool,
    /// The rows by key. Built when an entry of an unsorted list is first found to have moved.
    index: Option<BTreeMap<Vec<&'a Value>, &'a Row>>,
}

impl<'a> EntryFinder<'a> {
    fn find(&mut self, row: &'a Row, position: usize) -> Option<&'a Row> {
        let rows = self.rows;
        let count = self.key_count;
        match rows.get(position) {
            Some(same) if same.keys(count).eq(row.keys(count)) => Some(same),
            _ if count == 0 => None,
            _ if self.is_sorted => {
                rows.binary_search_by(|other| other.keys(count).cmp(row.keys(count))).ok().map(|at| &rows[at])
            }
            _ => {
                let index =
                    self.index.get_or_insert_with(|| rows.iter().map(|row| (row.keys(count).collect(), row)).collect());
                index.get(&row.keys(count).collect::<Vec<_>>()).copied()
            }
        }
    }
}
