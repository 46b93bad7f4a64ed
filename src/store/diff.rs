//! Finds the changes between two views. Each has its own pick, so nodes that enter or leave a selection show too.

use std::cmp::Ordering;

use foldhash::{HashMap, HashSet};

use super::changes::{Changes, Operation, Step};
use super::flat::Seen;
use super::row::{Children, Data, Row};
use super::view::{picked_entries, picked_values, visible_entries};
use crate::schema::{Kind, NodeId, Schema, Value};
use crate::selection::NodeSet;

/// The instances of a node, if there are any, and what is picked of them.
type Instances<'a> = Option<(Data<'a>, &'a NodeSet)>;

impl Changes {
    pub fn between(schema: &Schema, old: Seen<'_>, new: Seen<'_>) -> Self {
        let mut changes = Self::default();
        if old.0.is_shared_with(new.0) && old.1 == new.1 {
            return changes;
        }
        for (old, new) in join(old.0.picked(old.1), new.0.picked(new.1), |old, new| old.0.cmp(&new.0)) {
            // Keys are an entry's name: they come and go only with the entry.
            let Some((node, ..)) = old.or(new).filter(|(node, ..)| !schema.node(*node).is_key) else { continue };
            let [old, new] = [old, new].map(|side| side.map(|(_, data, node_set)| (data, node_set)));
            changes.add(|| Step::Node(node), of_node(schema, node, old, new));
        }
        changes
    }

    fn with_operation(operation: Option<Operation>) -> Self {
        Self { operation, ..Self::default() }
    }

    fn add(&mut self, step: impl FnOnce() -> Step, changes: Self) {
        if !changes.is_empty() {
            self.below.insert(step(), changes);
        }
    }
}

fn of_node(schema: &Schema, node: NodeId, old: Instances<'_>, new: Instances<'_>) -> Changes {
    match schema.node(node).kind {
        Kind::Leaf | Kind::Any => as_a_whole(old, new, |old, new| match (old.0, new.0) {
            (Data::Leaf(old), Data::Leaf(new)) => old == new,
            (Data::Any(old), Data::Any(new)) => old == new,
            _ => false,
        }),
        Kind::Container { presence: true } => of_interior(schema, container(old), container(new), Operation::Create),
        // It has no meaning of its own, so it is neither created nor deleted.
        Kind::Container { presence: false } => {
            let absent = (Children::default(), &NodeSet::Nothing);
            Changes::between(schema, container(old).unwrap_or(absent), container(new).unwrap_or(absent))
        }
        Kind::LeafList { user_ordered } => of_leaf_list(&values(old), &values(new), user_ordered),
        Kind::List { keys, user_ordered } => {
            let (old, new) = (rows(old), rows(new));
            if std::ptr::eq(old.0, new.0) && old.1 == new.1 {
                Changes::default()
            } else if keys == 0 {
                of_keyless_list(schema, node, old, new)
            } else if user_ordered {
                of_ordered_list(schema, node, old, new)
            } else {
                of_sorted_list(schema, node, old, new)
            }
        }
    }
}

fn container(instances: Instances<'_>) -> Option<Seen<'_>> {
    if let (Data::Container(children), node_set) = instances? { Some((children, node_set)) } else { None }
}

fn values(instances: Instances<'_>) -> Vec<&Value> {
    if let Some((Data::LeafList(values), node_set)) = instances {
        picked_values(values, node_set).collect()
    } else {
        Vec::new()
    }
}

type Rows<'a> = (&'a [Row], &'a NodeSet);

fn rows(instances: Instances<'_>) -> Rows<'_> {
    if let Some((Data::List(rows), node_set)) = instances { (rows, node_set) } else { (&[], &NodeSet::Nothing) }
}

fn as_a_whole<T>(old: Option<T>, new: Option<T>, is_same: impl FnOnce(T, T) -> bool) -> Changes {
    Changes::with_operation(match (old, new) {
        (None, None) => None,
        (None, Some(_)) => Some(Operation::Create),
        (Some(_), None) => Some(Operation::Delete),
        (Some(old), Some(new)) => (!is_same(old, new)).then_some(Operation::Replace),
    })
}

/// The changes of a presence container or a list entry.
fn of_interior(schema: &Schema, old: Option<Seen<'_>>, new: Option<Seen<'_>>, arrival: Operation) -> Changes {
    let is_visible = |(children, node_set): &Seen<'_>| children.is_visible(schema, node_set);
    match (old.filter(is_visible), new.filter(is_visible)) {
        (None, None) => Changes::default(),
        (None, Some(_)) => Changes::with_operation(Some(arrival)),
        (Some(_), None) => Changes::with_operation(Some(Operation::Delete)),
        (Some(old), Some(new)) => Changes::between(schema, old, new),
    }
}

fn side<'a>((row, node_set): (&'a Row, &'a NodeSet)) -> Seen<'a> {
    (row.children(), node_set)
}

fn of_sorted_list(schema: &Schema, list: NodeId, old: Rows<'_>, new: Rows<'_>) -> Changes {
    let (mut changes, count) = (Changes::default(), schema.keys(list).len());
    let (old, new) = (picked_entries(schema, list, old.0, old.1), picked_entries(schema, list, new.0, new.1));
    for (old, new) in join(old, new, |old, new| old.0.compare_keys(new.0, count)) {
        if old
            .zip(new)
            .is_some_and(|(old, new)| std::ptr::eq(old.1, new.1) && old.0.children().is_shared_with(new.0.children()))
        {
            continue;
        }
        let step = || Step::Entry(old.or(new).iter().flat_map(|(row, _)| row.keys(count)).cloned().collect());
        changes.add(step, of_interior(schema, old.map(side), new.map(side), Operation::Create));
    }
    changes
}

/// Its entries have no names, so the list changes only as a whole.
fn of_keyless_list(schema: &Schema, list: NodeId, old: Rows<'_>, new: Rows<'_>) -> Changes {
    let [old, new] =
        [old, new].map(|(rows, node_set)| visible_entries(schema, list, rows, node_set).map(side).collect::<Vec<_>>());
    as_a_whole(non_empty(&old), non_empty(&new), |old, new| {
        old.len() == new.len() && old.iter().zip(new).all(|(old, new)| Changes::between(schema, *old, *new).is_empty())
    })
}

fn of_ordered_list(schema: &Schema, list: NodeId, old: Rows<'_>, new: Rows<'_>) -> Changes {
    let count = schema.keys(list).len();
    let [(old_keys, old), (new_keys, new)]: [(Vec<Box<[Value]>>, Vec<_>); 2] = [old, new].map(|(rows, node_set)| {
        visible_entries(schema, list, rows, node_set)
            .map(|entry| (entry.0.keys(count).cloned().collect::<Box<_>>(), side(entry)))
            .unzip()
    });
    of_sequence(old_keys, new_keys, Operation::Insert, |from, to| Changes::between(schema, old[from], new[to]))
}

fn of_leaf_list(old: &[&Value], new: &[&Value], user_ordered: bool) -> Changes {
    let has_repeats = |values: &[&Value]| values.iter().collect::<HashSet<_>>().len() < values.len();
    if old == new {
        return Changes::default();
    }
    if !has_repeats(old) && !has_repeats(new) {
        let [old, new] = [old, new].map(|values| values.iter().map(|&value| Box::from([value.clone()])).collect());
        let arrival = if user_ordered { Operation::Insert } else { Operation::Create };
        let changes = of_sequence(old, new, arrival, |_, _| Changes::default());
        if user_ordered || changes.below.values().all(|changes| changes.operation != Some(Operation::Move)) {
            return changes;
        }
    }
    // State may repeat a value or change its order, as an AS path does. No edit of single values says that.
    as_a_whole(non_empty(old), non_empty(new), |_, _| false)
}

/// The changes of entries whose order counts. `within` compares an entry that stays, given its old and new position.
fn of_sequence(
    old: Vec<Box<[Value]>>,
    new: Vec<Box<[Value]>>,
    arrival: Operation,
    within: impl Fn(usize, usize) -> Changes,
) -> Changes {
    let mut old: HashMap<_, _> = old.into_iter().zip(0..).collect();
    let origins: Vec<Option<usize>> = new.iter().map(|keys| old.remove(keys)).collect();
    let unmoved = longest_rising_run(origins.iter().flatten().copied());
    let mut changes = Changes::default();
    for (position, (keys, origin)) in new.into_iter().zip(origins).enumerate() {
        let entry = origin.map_or(Changes::with_operation(Some(arrival)), |origin| Changes {
            operation: (!unmoved.contains(&origin)).then_some(Operation::Move),
            ..within(origin, position)
        });
        changes.add(|| Step::Entry(keys), entry);
    }
    old.into_keys().for_each(|keys| changes.add(|| Step::Entry(keys), Changes::with_operation(Some(Operation::Delete))));
    changes
}

/// A longest rising subsequence of distinct numbers: the entries that can stay where they are.
fn longest_rising_run(numbers: impl Iterator<Item = usize>) -> HashSet<usize> {
    let mut run_ends: Vec<usize> = Vec::new();
    let mut predecessors = HashMap::default();
    for number in numbers {
        let length = run_ends.partition_point(|&end| end < number);
        predecessors.extend(length.checked_sub(1).map(|shorter| (number, run_ends[shorter])));
        match run_ends.get_mut(length) {
            Some(end) => *end = number,
            None => run_ends.push(number),
        }
    }
    std::iter::successors(run_ends.pop(), |number| predecessors.get(number).copied()).collect()
}

fn non_empty<T>(items: &[T]) -> Option<&[T]> {
    (!items.is_empty()).then_some(items)
}

/// Pairs the equal items of two sorted sequences; the others stand alone.
pub(super) fn join<T>(
    old: impl Iterator<Item = T>,
    new: impl Iterator<Item = T>,
    compare: impl Fn(&T, &T) -> Ordering,
) -> impl Iterator<Item = (Option<T>, Option<T>)> {
    let (mut old, mut new) = (old.peekable(), new.peekable());
    std::iter::from_fn(move || {
        let order = match (old.peek(), new.peek()) {
            (None, None) => return None,
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (Some(old), Some(new)) => compare(old, new),
        };
        Some((old.next_if(|_| order.is_le()), new.next_if(|_| order.is_ge())))
    })
}
