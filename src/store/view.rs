//! Data as seen through a pick. A container or an entry is visible if it is picked whole, or anything in it is visible.

use super::row::{Children, Data, Row};
use crate::schema::{NodeId, Value};
use crate::selection::{Instance, Pick};

impl<'a> Children<'a> {
    /// The children that `pick` may select something of, each with its own pick.
    #[inline]
    pub fn picked(self, pick: &'a Pick) -> impl Iterator<Item = (NodeId, Data<'a>, &'a Pick)> {
        let mut wanted: &[(NodeId, Pick)] = if let Pick::Children(children) = pick { children } else { &[] };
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

    pub(super) fn is_visible(self, pick: &Pick) -> bool {
        pick.is_everything() || self.picked(pick).any(|(node, data, pick)| data.is_visible(node, pick))
    }
}

impl Data<'_> {
    pub(super) fn is_visible(self, node: NodeId, pick: &Pick) -> bool {
        match self {
            Self::Leaf(_) | Self::Any(_) => pick.is_everything(),
            Self::Container(children) => children.is_visible(pick),
            Self::LeafList(values) => picked_values(values, pick).next().is_some(),
            Self::List(rows) => visible_entries(node, rows, pick).next().is_some(),
        }
    }
}

pub(crate) fn picked_values<'a>(values: &'a [Value], pick: &Pick) -> impl Iterator<Item = &'a Value> {
    values.iter().filter(|&value| pick.of_entry(|_| Some(value)).is_everything())
}

/// The entries of a list that `pick` may select something of, each with its own pick.
#[inline]
pub(crate) fn picked_entries<'a>(
    list: NodeId,
    rows: &'a [Row],
    pick: &'a Pick,
) -> impl Iterator<Item = (&'a Row, &'a Pick)> {
    rows.iter().zip(0..).filter_map(move |(row, position)| {
        let position = Value::Integer(position);
        let pick = pick.of_entry(|key| if key == list { Some(&position) } else { row.children().leaf(key) });
        (!pick.is_nothing()).then_some((row, pick))
    })
}

pub(super) fn visible_entries<'a>(
    list: NodeId,
    rows: &'a [Row],
    pick: &'a Pick,
) -> impl Iterator<Item = (&'a Row, &'a Pick)> {
    picked_entries(list, rows, pick).filter(|(row, pick)| row.children().is_visible(pick))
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
