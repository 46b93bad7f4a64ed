//! Data as seen through a pick. A container or an entry is visible if it is picked whole, or anything in it is visible.

use super::row::{Children, Data, Row, sorting_keys};
use crate::schema::{InstancePath, NodeId, Schema, Value};
use crate::selection::{Instance, NodeSet};

impl<'a> Children<'a> {
    /// The children that `pick` may select something of, each with its own pick.
    #[inline(always)]
    pub fn picked(self, pick: &'a NodeSet) -> impl Iterator<Item = (NodeId, Data<'a>, &'a NodeSet)> {
        let mut wanted: &[(NodeId, NodeSet)] = if let NodeSet::Children(children) = pick { children } else { &[] };
        self.iter().filter_map(move |(node, data)| {
            if pick.is_everything() {
                return Some((node, data, pick));
            }
            while wanted.first()?.0 < node {
                wanted = &wanted[1..];
            }
            (wanted[0].0 == node).then(|| (node, data, &wanted[0].1))
        })
    }

    /// Calls `visit` for each picked value of a leaf or a leaf-list, with the path to it. A keyless entry has its position as its key.
    pub fn for_each_value(
        self,
        schema: &Schema,
        pick: &'a NodeSet,
        path: &mut InstancePath,
        visit: &mut impl FnMut(&InstancePath, &Value),
    ) {
        for (node, data, pick) in self.picked(pick) {
            match data {
                Data::Leaf(value) => {
                    path.node = node;
                    visit(path, value);
                }
                Data::Container(children) => children.for_each_value(schema, pick, path, visit),
                Data::List(rows) => {
                    let depth = path.keys.len();
                    for ((row, pick), position) in picked_entries(schema, node, rows, pick).zip(0..) {
                        path.keys.extend(schema.keys(node).zip(row.keys(usize::MAX).cloned()));
                        path.keys.extend((path.keys.len() == depth).then_some((node, Value::Integer(position))));
                        row.children().for_each_value(schema, pick, path, visit);
                        path.keys.truncate(depth);
                    }
                }
                Data::LeafList(values) => {
                    path.node = node;
                    picked_values(values, pick).for_each(|value| visit(path, value));
                }
                Data::Any(_) => {}
            }
        }
    }

    /// Whether all that `pick` may select is leaves and containers.
    pub fn has_only_leaves(self, pick: &NodeSet) -> bool {
        self.picked(pick).all(|(_, data, pick)| match data {
            Data::Container(children) => children.has_only_leaves(pick),
            _ => matches!(data, Data::Leaf(_)),
        })
    }

    pub fn is_visible(self, schema: &Schema, pick: &NodeSet) -> bool {
        pick.is_everything() || self.picked(pick).any(|(node, data, pick)| data.is_visible(schema, node, pick))
    }
}

impl Data<'_> {
    /// The number of picked values.
    pub fn count(self, schema: &Schema, node: NodeId, pick: &NodeSet) -> usize {
        if let Some(count) = self.plain_count(pick) {
            return count;
        }
        match self {
            Self::Leaf(_) | Self::Any(_) => pick.is_everything().into(),
            Self::Container(children) => {
                children.picked(pick).map(|(node, data, pick)| data.count(schema, node, pick)).sum()
            }
            Self::LeafList(values) => picked_values(values, pick).count(),
            Self::List(rows) => picked_entries(schema, node, rows, pick)
                .map(|(row, pick)| Data::Container(row.children()).count(schema, node, pick))
                .sum(),
        }
    }

    /// The same for the commonest case: a container of leaves that is picked whole.
    #[inline(always)]
    fn plain_count(self, pick: &NodeSet) -> Option<usize> {
        if let (Self::Container(children), NodeSet::Everything) = (self, pick) {
            children.plain_leaf_count()
        } else {
            None
        }
    }

    /// As [`Self::count`], or none as soon as that means looking at more than `budget` values and entries.
    pub fn count_within(self, schema: &Schema, node: NodeId, pick: &NodeSet, budget: &mut usize) -> Option<usize> {
        if let Some(count) = self.plain_count(pick) {
            *budget = budget.checked_sub(count + 1)?;
            return Some(count);
        }
        let cost = match self {
            Self::Any(_) => return None,
            Self::LeafList(values) => values.len(),
            Self::List(rows) => looked_up(schema, node, rows, pick).map_or(rows.len(), |values| values.len()),
            _ => 1,
        };
        *budget = budget.checked_sub(cost)?;
        match self {
            Self::Container(children) => children.picked(pick).try_fold(0, |sum, (node, data, pick)| match data {
                Data::Leaf(_) => budget.checked_sub(1).map(|left| *budget = left).map(|()| sum + 1),
                _ => Some(sum + data.count_within(schema, node, pick, budget)?),
            }),
            Self::List(rows) => picked_entries(schema, node, rows, pick)
                .map(|(row, pick)| Data::Container(row.children()).count_within(schema, node, pick, budget))
                .sum(),
            _ => Some(self.count(schema, node, pick)),
        }
    }

    pub fn is_visible(self, schema: &Schema, node: NodeId, pick: &NodeSet) -> bool {
        match self {
            Self::Leaf(_) | Self::Any(_) => pick.is_everything(),
            Self::Container(children) => children.is_visible(schema, pick),
            Self::LeafList(values) => picked_values(values, pick).next().is_some(),
            Self::List(rows) => visible_entries(schema, node, rows, pick).next().is_some(),
        }
    }
}

pub(crate) fn picked_values<'a>(values: &'a [Value], pick: &NodeSet) -> impl Iterator<Item = &'a Value> {
    values.iter().filter(|&value| pick.of_entry(|_| Some(value)).is_everything())
}

/// The values of the first key with their picks, if `pick` names so few that it pays to look them up.
#[inline]
fn looked_up<'a>(
    schema: &Schema,
    list: NodeId,
    rows: &[Row],
    pick: &'a NodeSet,
) -> Option<impl ExactSizeIterator<Item = (&'a Value, &'a NodeSet)> + use<'a>> {
    /// A lookup costs about as much as passing over this many entries.
    const LOOKUP_COST: usize = 4;
    let first_key = sorting_keys(schema, list).and_then(|_| schema.keys(list).next());
    first_key.and_then(|key| pick.only_cases_of(key)).filter(|values| values.len() * LOOKUP_COST < rows.len())
}

/// The entries of a list that `pick` may select something of, each with its own pick.
///
/// Where it names a few keys of a long sorted list, they are looked up, so the cost follows what is selected.
#[inline]
pub(crate) fn picked_entries<'a>(
    schema: &Schema,
    list: NodeId,
    rows: &'a [Row],
    pick: &'a NodeSet,
) -> impl Iterator<Item = (&'a Row, &'a NodeSet)> + use<'a> {
    let mut cases = looked_up(schema, list, rows, pick);
    let (mut run, mut rest) = if cases.is_some() { (&[][..], rows) } else { (rows, &[][..]) };
    let (mut run_pick, mut positions) = (pick, 0..);
    std::iter::from_fn(move || {
        loop {
            let Some(row) = run.split_off_first() else {
                let cases = cases.as_mut()?;
                let (value, pick) = cases.next()?;
                let usual_gap = rest.len() / (cases.len() + 1);
                (run, run_pick) = (split_off_run(&mut rest, value, usual_gap), pick);
                continue;
            };
            let position = Value::Integer(positions.next()?);
            let pick = run_pick.of_entry(|key| if key == list { Some(&position) } else { row.children().leaf(key) });
            if !pick.is_nothing() {
                return Some((row, pick));
            }
        }
    })
}

/// Takes the sorted rows up to those whose first key is `value`, and returns the latter. They may be some `gap` ahead.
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

pub(super) fn visible_entries<'a>(
    schema: &'a Schema,
    list: NodeId,
    rows: &'a [Row],
    pick: &'a NodeSet,
) -> impl Iterator<Item = (&'a Row, &'a NodeSet)> {
    picked_entries(schema, list, rows, pick).filter(move |(row, pick)| row.children().is_visible(schema, pick))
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
