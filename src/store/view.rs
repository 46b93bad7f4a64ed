//! Reads data through a node set. A container or a list entry is visible if it is selected whole, or if anything in it
//! is visible.

use super::row::{Children, Data, Row, sorting_keys};
use crate::schema::{InstancePath, NodeId, Schema, Value};
use crate::selection::{Instance, NodeSet};

impl<'a> Children<'a> {
    /// Returns the children that `node_set` may select something of, each with its own node set.
    #[inline(always)]
    pub fn selected(self, node_set: &'a NodeSet) -> impl Iterator<Item = (NodeId, Data<'a>, &'a NodeSet)> {
        let mut wanted: &[(NodeId, NodeSet)] = if let NodeSet::Children(children) = node_set { children } else { &[] };
        self.iter().filter_map(move |(node, data)| {
            if node_set.is_everything() {
                return Some((node, data, node_set));
            }
            while wanted.first()?.0 < node {
                wanted = &wanted[1..];
            }
            (wanted[0].0 == node).then(|| (node, data, &wanted[0].1))
        })
    }

    /// Calls `visit` for each selected value of a leaf or a leaf-list, with its path. A keyless entry has its position
    /// as its key.
    pub fn for_each_value(
        self,
        schema: &Schema,
        node_set: &'a NodeSet,
        path: &mut InstancePath,
        visit: &mut impl FnMut(&InstancePath, &Value),
    ) {
        for (node, data, node_set) in self.selected(node_set) {
            match data {
                Data::Leaf(value) => {
                    path.node = node;
                    visit(path, value);
                }
                Data::Container(children) => children.for_each_value(schema, node_set, path, visit),
                Data::List(rows) => {
                    let depth = path.keys.len();
                    for ((row, node_set), position) in selected_entries(schema, node, rows, node_set).zip(0..) {
                        path.keys.extend(schema.keys(node).zip(row.keys(usize::MAX).cloned()));
                        path.keys.extend((path.keys.len() == depth).then_some((node, Value::Integer(position))));
                        row.children().for_each_value(schema, node_set, path, visit);
                        path.keys.truncate(depth);
                    }
                }
                Data::LeafList(values) => {
                    path.node = node;
                    for value in selected_values(values, node_set) {
                        visit(path, value);
                    }
                }
                Data::Any(_) => {}
            }
        }
    }

    /// Returns whether `node_set` can select only leaves and containers from these children.
    pub fn has_only_leaves(self, node_set: &NodeSet) -> bool {
        self.selected(node_set).all(|(_, data, node_set)| match data {
            Data::Container(children) => children.has_only_leaves(node_set),
            _ => matches!(data, Data::Leaf(_)),
        })
    }

    /// Returns whether `node_set` selects the parent of these children whole, or anything that exists in it.
    pub fn is_visible(self, schema: &Schema, node_set: &NodeSet) -> bool {
        node_set.is_everything()
            || self.selected(node_set).any(|(node, data, node_set)| data.is_visible(schema, node, node_set))
    }
}

impl Data<'_> {
    /// Returns the number of selected values.
    pub fn count(self, schema: &Schema, node: NodeId, node_set: &NodeSet) -> usize {
        if let Some(count) = self.plain_count(node_set) {
            return count;
        }
        match self {
            Self::Leaf(_) | Self::Any(_) => node_set.is_everything().into(),
            Self::Container(children) => {
                children.selected(node_set).map(|(node, data, node_set)| data.count(schema, node, node_set)).sum()
            }
            Self::LeafList(values) => selected_values(values, node_set).count(),
            Self::List(rows) => selected_entries(schema, node, rows, node_set)
                .map(|(row, node_set)| Data::Container(row.children()).count(schema, node, node_set))
                .sum(),
        }
    }

    /// The fast path of [`Self::count`], for a container of leaves that is selected whole. Returns `None` otherwise.
    #[inline(always)]
    fn plain_count(self, node_set: &NodeSet) -> Option<usize> {
        if let (Self::Container(children), NodeSet::Everything) = (self, node_set) {
            children.plain_leaf_count()
        } else {
            None
        }
    }

    /// Like [`Self::count`], but charges `budget` for each value and entry that it looks at. Returns `None` if the
    /// budget runs out, or on meeting anydata.
    pub fn count_within(self, schema: &Schema, node: NodeId, node_set: &NodeSet, budget: &mut usize) -> Option<usize> {
        if let Some(count) = self.plain_count(node_set) {
            *budget = budget.checked_sub(count + 1)?;
            return Some(count);
        }
        let cost = match self {
            Self::Any(_) => return None,
            Self::LeafList(values) => values.len(),
            Self::List(rows) => keys_to_look_up(schema, node, rows, node_set).map_or(rows.len(), |values| values.len()),
            _ => 1,
        };
        *budget = budget.checked_sub(cost)?;
        match self {
            Self::Container(children) => {
                children.selected(node_set).try_fold(0, |sum, (node, data, node_set)| match data {
                    Data::Leaf(_) => budget.checked_sub(1).map(|left| *budget = left).map(|()| sum + 1),
                    _ => Some(sum + data.count_within(schema, node, node_set, budget)?),
                })
            }
            Self::List(rows) => selected_entries(schema, node, rows, node_set)
                .map(|(row, node_set)| Data::Container(row.children()).count_within(schema, node, node_set, budget))
                .sum(),
            _ => Some(self.count(schema, node, node_set)),
        }
    }

    /// Returns whether `node_set` selects anything of this data.
    pub fn is_visible(self, schema: &Schema, node: NodeId, node_set: &NodeSet) -> bool {
        match self {
            Self::Leaf(_) | Self::Any(_) => node_set.is_everything(),
            Self::Container(children) => children.is_visible(schema, node_set),
            Self::LeafList(values) => selected_values(values, node_set).next().is_some(),
            Self::List(rows) => visible_entries(schema, node, rows, node_set).next().is_some(),
        }
    }
}

/// Returns the values of a leaf-list that `node_set` selects.
pub(crate) fn selected_values<'a>(values: &'a [Value], node_set: &NodeSet) -> impl Iterator<Item = &'a Value> {
    values.iter().filter(|&value| node_set.of_entry(|_| Some(value)).is_everything())
}

/// Returns the values of the list's first key that `node_set` names, each with its own node set, if they are so few
/// that looking them up beats a scan.
#[inline]
fn keys_to_look_up<'a>(
    schema: &Schema,
    list: NodeId,
    rows: &[Row],
    node_set: &'a NodeSet,
) -> Option<impl ExactSizeIterator<Item = (&'a Value, &'a NodeSet)> + use<'a>> {
    /// A lookup costs about as much as scanning this many entries.
    const LOOKUP_COST: usize = 4;
    let first_key = sorting_keys(schema, list).and_then(|_| schema.keys(list).next());
    first_key.and_then(|key| node_set.only_cases_of(key)).filter(|values| values.len() * LOOKUP_COST < rows.len())
}

/// Returns the entries of a list that `node_set` may select something of, each with its own node set.
///
/// If `node_set` names a few keys of a long sorted list, they are looked up, so the cost follows what is selected.
#[inline]
pub(crate) fn selected_entries<'a>(
    schema: &Schema,
    list: NodeId,
    rows: &'a [Row],
    node_set: &'a NodeSet,
) -> impl Iterator<Item = (&'a Row, &'a NodeSet)> + use<'a> {
    let mut cases = keys_to_look_up(schema, list, rows, node_set);
    let (mut run, mut rest) = if cases.is_some() { (&[][..], rows) } else { (rows, &[][..]) };
    let mut run_set = node_set;
    let mut positions = 0..;
    std::iter::from_fn(move || {
        loop {
            let Some(row) = run.split_off_first() else {
                let cases = cases.as_mut()?;
                let (value, node_set) = cases.next()?;
                let usual_gap = rest.len() / (cases.len() + 1);
                run = split_off_run(&mut rest, value, usual_gap);
                run_set = node_set;
                continue;
            };
            let position = Value::Integer(positions.next()?);
            let node_set = run_set.of_entry(|key| if key == list { Some(&position) } else { row.children().leaf(key) });
            if !node_set.is_nothing() {
                return Some((row, node_set));
            }
        }
    })
}

/// Returns the run of sorted `rows` whose first key is `value`, and advances `rows` past it. `gap` is a guess at how
/// far ahead the run starts.
fn split_off_run<'a>(rows: &mut &'a [Row], value: &Value, gap: usize) -> &'a [Row] {
    let is_before = |row: &Row| row.value_at(0) < Some(value);
    let mut reach = gap.max(1);
    while rows.get(reach).is_some_and(is_before) {
        *rows = &rows[reach..];
        reach *= 2;
    }
    *rows = &rows[rows[..reach.min(rows.len())].partition_point(is_before)..];
    let length = rows.iter().take_while(|row| row.value_at(0) == Some(value)).count();
    rows.split_off(..length).unwrap_or_default()
}

/// Returns the entries of a list in which `node_set` does select something, each with its own node set.
pub(super) fn visible_entries<'a>(
    schema: &'a Schema,
    list: NodeId,
    rows: &'a [Row],
    node_set: &'a NodeSet,
) -> impl Iterator<Item = (&'a Row, &'a NodeSet)> {
    selected_entries(schema, list, rows, node_set)
        .filter(move |(row, node_set)| row.children().is_visible(schema, node_set))
}

impl Instance for Children<'_> {
    fn child(&self, node: NodeId, position: usize) -> Option<Self> {
        match self.get(node)? {
            Data::Container(children) => Some(children),
            Data::List(rows) => rows.get(position).map(Row::children),
            _ => None,
        }
    }

    fn value(&self, node: NodeId, position: usize) -> Option<Value> {
        match self.get(node)? {
            Data::Leaf(value) => Some(value.clone()),
            Data::LeafList(values) => values.get(position).cloned(),
            _ => None,
        }
    }
}
