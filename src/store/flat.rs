//! Walks data as rows of leaves under the keys of their list entries, for the formats that have no tree.

use super::changes::{Changes, Operation, Operations, Step};
use super::entries::{Entries, Entry};
use super::report::Report;
use super::row::{Children, Data};
use super::view::{looks_up_entries, selected_entries, selected_values};
use crate::schema::{NodeId, Schema, Value};
use crate::selection::NodeSet;

/// The children of a node, and the node set that selects from them.
pub(crate) type Selected<'a> = (Children<'a>, &'a NodeSet);

/// A leaf, a whole leaf-list, or anydata.
pub(crate) struct Leaf<'a> {
    pub node: NodeId,
    pub data: Data<'a>,
    pub node_set: &'a NodeSet,
    pub status: LeafStatus,
    /// The value in the other version, if the leaf is [`LeafStatus::Replaced`] by one.
    pub successor: Option<&'a Value>,
    pub report: &'a Report,
}

impl Leaf<'_> {
    /// Returns the router's time for a value that is present, in nanoseconds since 1970.
    #[inline]
    pub fn time(&self) -> Option<i64> {
        self.report.time().filter(|_| matches!(self.status, LeafStatus::Present(_)))
    }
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

/// What is known of the changes between two versions, beyond their difference.
#[derive(Clone, Copy)]
pub(crate) enum Churn<'a> {
    None,
    /// All changes, also those that later ones have undone.
    Known(&'a Changes),
    /// The changes were too many to keep, so any leaf that was reported again may have had other values.
    Lost,
}

/// Which leaves a walk visits.
#[derive(Clone, Copy)]
pub(crate) enum LeafFilter<'a> {
    All,
    /// The leaves that differ from `old`, or that according to `churn` have changed and changed back.
    Changed {
        old: Selected<'a>,
        churn: Churn<'a>,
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
        LeafFilter::Changed { old, churn: Churn::Known(churn), .. } => (Some(old), Some(churn)),
        LeafFilter::Changed { old, .. } => (Some(old), None),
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
    entries: &'a Entries,
    node_set: &'a NodeSet,
    other_entries: Option<&'a Entries>,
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
        for (cell, data, node_set) in own_children.selected_cells(own_set) {
            let (node, report) = (cell.node, own_children.report(cell));
            if wants_all && matches!(data, Data::Leaf(_)) && node_set.is_everything() {
                self.leaves.push(Leaf {
                    node,
                    data,
                    node_set,
                    status: LeafStatus::Present(0),
                    successor: None,
                    report,
                });
                continue;
            }
            let counterpart = other.and_then(|(children, _)| children.get(node));
            let other_set = other.map_or(&NodeSet::Nothing, |(_, node_set)| node_set.of_child(node));
            let churn = churn.and_then(|churn| churn.at(|| Step::Node(node)));
            match (data.without_schema(), counterpart) {
                (Data::Container(children), Some(Data::Container(other))) => {
                    self.gather((children, node_set), Some((other, other_set)), churn, lists)
                }
                (Data::Container(children), _) => {
                    let implied = other.filter(|_| self.is_implied(node)).map(|_| (Children::default(), other_set));
                    self.gather((children, node_set), implied, churn, lists);
                }
                (Data::List(entries), counterpart) => {
                    let other_entries = if let Some(Data::List(entries)) = counterpart { Some(entries) } else { None };
                    lists.push(PendingList { entries, node_set, other_entries, other_set, churn });
                }
                (data, _) if !data.is_visible(self.schema, node_set) => {}
                (data, _) => {
                    let other_row = other.map(|(children, _)| children).unwrap_or_default();
                    let counterpart = counterpart.filter(|data| data.is_visible(self.schema, other_set));
                    let is_same = counterpart.map(|other| is_equal(data, node_set, other.without_schema(), other_set));
                    let is_unset =
                        || other_set.is_everything() && self.is_implied(node) && !other_row.is_rejected(node);
                    let is_reported_again = || other_row.cell(node).is_some_and(|old| other_row.report(old) != report);
                    let status = self.status(is_same, is_unset, is_reported_again, churn);
                    let successor = (status == Some(LeafStatus::Replaced)).then(|| other_row.leaf(node)).flatten();
                    self.leaves.extend(status.map(|status| Leaf { node, data, node_set, status, successor, report }));
                }
            }
        }
    }

    /// Returns whether the defaults at and below `node` apply when the other version lacks it.
    fn is_implied(&self, node: NodeId) -> bool {
        !matches!(self.wanted, LeafFilter::Deleted { is_whole: false, .. }) && self.schema.node(node).implies_defaults()
    }

    /// Returns the status of a leaf, or `None` if it is not wanted. `is_same` is `None` if the other version lacks it.
    fn status(
        &self,
        is_same: Option<bool>,
        is_unset: impl FnOnce() -> bool,
        is_reported_again: impl FnOnce() -> bool,
        changes: Option<&Changes>,
    ) -> Option<LeafStatus> {
        match (self.wanted, is_same) {
            (LeafFilter::All, _) => Some(LeafStatus::Present(0)),
            (LeafFilter::Changed { churn, excluded, .. }, _) => {
                let is_back = is_same == Some(true);
                if is_back && changes.is_none() && !(matches!(churn, Churn::Lost) && is_reported_again()) {
                    return None;
                }
                let difference = if is_same.is_some() { Operation::Replace } else { Operation::Create };
                let operation = changes.and_then(|changes| changes.operation).unwrap_or(difference);
                let repeats = changes.map_or(0, |changes| changes.repeats).max(is_back.into());
                (!excluded.contains(operation)).then_some(LeafStatus::Present(repeats))
            }
            (_, None) => Some(if is_unset() { LeafStatus::Unset } else { LeafStatus::Gone }),
            (LeafFilter::Outdated { .. }, Some(false)) => Some(LeafStatus::Replaced),
            _ => None,
        }
    }

    /// Walks the selected entries of a list, each with its counterpart in the other version. Under one node set, it
    /// looks only at the entries that the versions do not share.
    fn list(&mut self, list: &PendingList<'a>) {
        let &PendingList { entries, node_set, other_entries, other_set, .. } = list;
        match other_entries.filter(|_| std::ptr::eq(node_set, other_set)) {
            Some(others) if std::ptr::eq(entries, others) => {}
            Some(others) if !looks_up_entries(self.schema, entries, node_set) => {
                for versions in entries.unshared_since(others) {
                    if let Some(entry) = versions.new {
                        self.entry(list, (entry, entry.node_set(node_set)), versions.old);
                    }
                }
            }
            _ => {
                for (entry, node_set) in selected_entries(self.schema, entries, node_set) {
                    self.entry(list, (entry, node_set), other_entries.and_then(|others| others.counterpart(entry)));
                }
            }
        }
    }

    #[inline]
    fn entry(&mut self, list: &PendingList<'a>, (entry, node_set): (Entry<'a>, &'a NodeSet), other: Option<Entry<'a>>) {
        let (children, keys) = (entry.row.children(), || entry.row.keys(list.entries.key_count()).cloned().collect());
        let other = other.map(|other| (other.row.children(), other.node_set(list.other_set)));
        let churn = list.churn.and_then(|churn| churn.at(|| Step::Entry(keys())));
        self.entries.push(entry);
        if other.is_some() || !matches!(self.wanted, LeafFilter::Deleted { .. }) {
            self.row((children, node_set), other, churn);
        } else if children.is_visible(self.schema, node_set) {
            (self.visit)(&self.entries, &[]);
        }
        self.entries.pop();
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
