//! Data as rows of leaves under the keys of their entries, for the formats that have no tree.

use std::collections::BTreeMap;

use super::changes::{Changes, Operation, Operations, Step};
use super::row::{Children, Data, Row, sorting_keys};
use super::view::{picked_entries, picked_values};
use crate::schema::{NodeId, Schema, Value};
use crate::selection::NodeSet;

/// The children of a node, and what is picked of them.
pub(crate) type Seen<'a> = (Children<'a>, &'a NodeSet);

#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub list: NodeId,
    /// It names an entry of a list without keys.
    pub position: usize,
    pub row: &'a Row,
}

/// A leaf, a whole leaf-list, or anydata.
pub(crate) struct Leaf<'a> {
    pub node: NodeId,
    pub data: Data<'a>,
    pub node_set: &'a NodeSet,
    pub fate: Fate,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fate {
    /// With the number of its earlier values that were not told.
    Present(u32),
    Replaced,
    /// It is gone from an entry that is still there, so any default applies.
    Unset,
    Gone,
}

/// Which leaves a walk visits.
#[derive(Clone, Copy)]
pub(crate) enum Wanted<'a> {
    All,
    /// Those that differ from `old`, or that `churn` says have changed and come back.
    Changed {
        old: Seen<'a>,
        churn: Option<&'a Changes>,
        excluded: Operations,
    },
    /// Those that `new` lacks. An entry that no longer exists is visited once, with no leaves.
    Deleted {
        new: Seen<'a>,
        /// Whether what `new` lacks is really not there, so that defaults apply.
        is_whole: bool,
    },
    /// Those that `new` lacks or has another value for.
    Outdated {
        new: Seen<'a>,
    },
}

/// Whether two versions of an entry of a list, or of the root, count as two things although their keys are equal.
pub(crate) type IsRenamed<'v> = &'v mut dyn FnMut(NodeId, Children<'_>, Children<'_>) -> bool;

/// Calls `visit` for the root and for each entry, outer ones first, with the entries from the top down.
pub(crate) fn for_each_row<'a, 'v>(
    schema: &'a Schema,
    seen: Seen<'a>,
    wanted: Wanted<'a>,
    is_renamed: Option<IsRenamed<'v>>,
    visit: &'v mut dyn FnMut(&[Entry<'a>], &[Leaf<'a>]),
) {
    let (other, churn) = match wanted {
        Wanted::All => (None, None),
        Wanted::Changed { old, churn, .. } => (Some(old), churn),
        Wanted::Deleted { new, .. } | Wanted::Outdated { new } => (Some(new), None),
    };
    Walk { schema, wanted, entries: Vec::new(), leaves: Vec::new(), is_renamed, visit }.row(seen, other, churn);
}

struct Walk<'a, 'v> {
    schema: &'a Schema,
    wanted: Wanted<'a>,
    entries: Vec<Entry<'a>>,
    leaves: Vec<Leaf<'a>>,
    is_renamed: Option<IsRenamed<'v>>,
    visit: &'v mut dyn FnMut(&[Entry<'a>], &[Leaf<'a>]),
}

/// A list that waits until the leaves of its row have been visited.
struct List<'a> {
    node: NodeId,
    own: (&'a [Row], &'a NodeSet),
    other: (&'a [Row], &'a NodeSet),
    churn: Option<&'a Changes>,
}

impl<'a> Walk<'a, '_> {
    fn row(&mut self, own: Seen<'a>, other: Option<Seen<'a>>, churn: Option<&'a Changes>) {
        let finds_nothing = |other: Seen<'a>| {
            own.0.is_shared_with(other.0)
                || (matches!(self.wanted, Wanted::Deleted { .. }) && own.0.has_same_leaves(other.0))
        };
        if other.is_some_and(|other| std::ptr::eq(own.1, other.1) && finds_nothing(other)) {
            return;
        }
        let list = self.entries.last().map_or(NodeId::ROOT, |entry| entry.list);
        let other =
            other.filter(|other| !self.is_renamed.as_mut().is_some_and(|is_renamed| is_renamed(list, own.0, other.0)));
        let mut lists = Vec::new();
        self.leaves.clear();
        self.gather(own, other, churn, &mut lists);
        if !self.leaves.is_empty() {
            (self.visit)(&self.entries, &self.leaves);
        }
        lists.iter().for_each(|list| self.list(list));
    }

    fn gather(
        &mut self,
        own: Seen<'a>,
        other: Option<Seen<'a>>,
        churn: Option<&'a Changes>,
        lists: &mut Vec<List<'a>>,
    ) {
        let wants_all = matches!(self.wanted, Wanted::All);
        for (node, data, node_set) in own.0.picked(own.1) {
            if wants_all && matches!(data, Data::Leaf(_)) && node_set.is_everything() {
                self.leaves.push(Leaf { node, data, node_set, fate: Fate::Present(0) });
                continue;
            }
            let counterpart = other.and_then(|(children, _)| children.get(node));
            let other_pick = other.map_or(&NodeSet::Nothing, |(_, node_set)| node_set.of_child(node));
            let churn = churn.and_then(|churn| churn.below.get(&Step::Node(node)));
            match (data, counterpart) {
                (Data::Container(children), Some(Data::Container(other))) => {
                    self.gather((children, node_set), Some((other, other_pick)), churn, lists)
                }
                (Data::Container(children), _) => {
                    let implied = other.filter(|_| self.is_implied(node)).map(|_| (Children::default(), other_pick));
                    self.gather((children, node_set), implied, churn, lists);
                }
                (Data::List(rows), counterpart) => {
                    let other = if let Some(Data::List(rows)) = counterpart { rows } else { &[] };
                    lists.push(List { node, own: (rows, node_set), other: (other, other_pick), churn });
                }
                _ if !data.is_visible(self.schema, node, node_set) => {}
                _ => {
                    let counterpart = counterpart.filter(|data| data.is_visible(self.schema, node, other_pick));
                    let is_same = counterpart.map(|other| is_equal((data, node_set), (other, other_pick)));
                    let is_unset = other_pick.is_everything() && self.is_implied(node);
                    self.leaves.extend(self.fate(is_same, is_unset, churn).map(|fate| Leaf { node, data, node_set, fate }));
                }
            }
        }
    }

    fn is_implied(&self, node: NodeId) -> bool {
        !matches!(self.wanted, Wanted::Deleted { is_whole: false, .. }) && self.schema.node(node).implies_defaults()
    }

    /// `is_same` is none where the other side lacks the leaf.
    fn fate(&self, is_same: Option<bool>, is_unset: bool, churn: Option<&Changes>) -> Option<Fate> {
        match (self.wanted, is_same) {
            (Wanted::All, _) => Some(Fate::Present(0)),
            (Wanted::Changed { excluded, .. }, _) => {
                let difference = is_same.map_or(Some(Operation::Create), |same| (!same).then_some(Operation::Replace));
                let operation = churn.and_then(|churn| churn.operation).or(difference)?;
                (!excluded.contains(operation)).then(|| Fate::Present(churn.map_or(0, |churn| churn.repeats)))
            }
            (_, None) => Some(if is_unset { Fate::Unset } else { Fate::Gone }),
            (Wanted::Outdated { .. }, Some(false)) => Some(Fate::Replaced),
            _ => None,
        }
    }

    fn list(&mut self, &List { node, own: (rows, node_set), other: (others, other_pick), churn }: &List<'a>) {
        let is_same_pick = std::ptr::eq(node_set, other_pick);
        if is_same_pick && std::ptr::eq(rows, others) {
            return;
        }
        let key_count = self.schema.keys(node).len();
        let mut finder =
            Finder { rows: others, key_count, is_sorted: sorting_keys(self.schema, node).is_some(), index: None };
        for (row, node_set) in picked_entries(self.schema, node, rows, node_set) {
            let position = rows.element_offset(row).unwrap_or_default();
            if is_same_pick && others.get(position).is_some_and(|other| other.children().is_shared_with(row.children()))
            {
                continue;
            }
            let other = finder.find(row, position).map(|other| {
                let position = Value::Integer(position as i64);
                let key_value = |key| if key == node { Some(&position) } else { other.children().leaf(key) };
                (other.children(), other_pick.of_entry(key_value))
            });
            let churn = churn.and_then(|churn| churn.below.get(&Step::Entry(row.keys(key_count).cloned().collect())));
            self.entries.push(Entry { list: node, position, row });
            if other.is_some() || !matches!(self.wanted, Wanted::Deleted { .. }) {
                self.row((row.children(), node_set), other, churn);
            } else if row.children().is_visible(self.schema, node_set) {
                (self.visit)(&self.entries, &[]);
            }
            self.entries.pop();
        }
    }
}

fn is_equal(a: (Data<'_>, &NodeSet), b: (Data<'_>, &NodeSet)) -> bool {
    match (a.0, b.0) {
        (Data::Leaf(a), Data::Leaf(b)) => a == b,
        (Data::Any(a), Data::Any(b)) => a == b,
        (Data::LeafList(own), Data::LeafList(other)) => picked_values(own, a.1).eq(picked_values(other, b.1)),
        _ => false,
    }
}

/// Finds an entry's counterpart in another version of its list.
struct Finder<'a> {
    rows: &'a [Row],
    key_count: usize,
    is_sorted: bool,
    /// Made when an entry of an unsorted list is first found to have moved.
    index: Option<BTreeMap<Vec<&'a Value>, &'a Row>>,
}

impl<'a> Finder<'a> {
    fn find(&mut self, row: &'a Row, position: usize) -> Option<&'a Row> {
        let (rows, count) = (self.rows, self.key_count);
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
