//! Finds the changes between two versions of the data. Each has its own node set, so nodes that enter or leave a
//! selection count as changes too.

use std::cmp::Ordering;

use foldhash::{HashMap, HashSet};

use super::changes::{Changes, Operation, Step};
use super::flat::Selected;
use super::row::{Children, Data, Row};
use super::view::{selected_entries, selected_values, visible_entries};
use crate::schema::{Kind, NodeId, Schema, Value};
use crate::selection::NodeSet;

/// The instances of a node, if there are any, and the node set that selects from them.
type Instances<'a> = Option<(Data<'a>, &'a NodeSet)>;

impl Changes {
    /// Returns the changes that turn `old` into `new`.
    pub fn between(schema: &Schema, old: Selected<'_>, new: Selected<'_>) -> Self {
        let mut changes = Self::default();
        let (old_children, old_set) = old;
        let (new_children, new_set) = new;
        if old_children.is_shared_with(new_children) && old_set == new_set {
            return changes;
        }
        for (old, new) in
            merge_join(old_children.selected(old_set), new_children.selected(new_set), |old, new| old.0.cmp(&new.0))
        {
            // Keys identify an entry, so they are created and deleted only with it.
            let Some((node, ..)) = old.or(new).filter(|(node, ..)| !schema.node(*node).is_key) else { continue };
            let [old, new] = [old, new].map(|side| side.map(|(_, data, node_set)| (data, node_set)));
            changes.add(|| Step::Node(node), diff_node(schema, node, old, new));
        }
        changes
    }

    fn with_operation(operation: Option<Operation>) -> Self {
        Self { operation, ..Self::default() }
    }

    /// Adds `changes` below a step, unless they are empty.
    fn add(&mut self, step: impl FnOnce() -> Step, changes: Self) {
        if !changes.is_empty() {
            self.below.insert(step(), changes);
        }
    }
}

/// Returns the changes to the instances of `node`.
fn diff_node(schema: &Schema, node: NodeId, old: Instances<'_>, new: Instances<'_>) -> Changes {
    match schema.node(node).kind {
        Kind::Leaf | Kind::Any => diff_as_whole(old, new, |old, new| match (old.0, new.0) {
            (Data::Leaf(old), Data::Leaf(new)) => old == new,
            (Data::Any(old), Data::Any(new)) => old == new,
            _ => false,
        }),
        Kind::Container { presence: true } => diff_interior(schema, container(old), container(new), Operation::Create),
        // A non-presence container has no meaning of its own, so it is neither created nor deleted.
        Kind::Container { presence: false } => {
            let absent = (Children::default(), &NodeSet::Nothing);
            Changes::between(schema, container(old).unwrap_or(absent), container(new).unwrap_or(absent))
        }
        Kind::LeafList { user_ordered } => diff_leaf_list(&values(old), &values(new), user_ordered),
        Kind::List { keys, user_ordered } => {
            let (old, new) = (rows(old), rows(new));
            if std::ptr::eq(old.rows, new.rows) && old.node_set == new.node_set {
                Changes::default()
            } else if keys == 0 {
                diff_keyless_list(schema, node, old, new)
            } else if user_ordered {
                diff_ordered_list(schema, node, old, new)
            } else {
                diff_sorted_list(schema, node, old, new)
            }
        }
    }
}

fn container(instances: Instances<'_>) -> Option<Selected<'_>> {
    if let (Data::Container(children), node_set) = instances? { Some((children, node_set)) } else { None }
}

fn values(instances: Instances<'_>) -> Vec<&Value> {
    if let Some((Data::LeafList(values), node_set)) = instances {
        selected_values(values, node_set).collect()
    } else {
        Vec::new()
    }
}

/// The entries of a list, and the node set that selects from them.
#[derive(Clone, Copy)]
struct SelectedRows<'a> {
    rows: &'a [Row],
    node_set: &'a NodeSet,
}

fn rows(instances: Instances<'_>) -> SelectedRows<'_> {
    match instances {
        Some((Data::List(rows), node_set)) => SelectedRows { rows, node_set },
        _ => SelectedRows { rows: &[], node_set: &NodeSet::Nothing },
    }
}

/// Returns the one operation, if any, that turns `old` into `new` without looking inside them.
fn diff_as_whole<T>(old: Option<T>, new: Option<T>, is_same: impl FnOnce(T, T) -> bool) -> Changes {
    Changes::with_operation(match (old, new) {
        (None, None) => None,
        (None, Some(_)) => Some(Operation::Create),
        (Some(_), None) => Some(Operation::Delete),
        (Some(old), Some(new)) => (!is_same(old, new)).then_some(Operation::Replace),
    })
}

/// Returns the changes to a presence container or a list entry. `if_new` is the operation if it is new.
fn diff_interior(schema: &Schema, old: Option<Selected<'_>>, new: Option<Selected<'_>>, if_new: Operation) -> Changes {
    let is_visible = |(children, node_set): &Selected<'_>| children.is_visible(schema, node_set);
    match (old.filter(is_visible), new.filter(is_visible)) {
        (None, None) => Changes::default(),
        (None, Some(_)) => Changes::with_operation(Some(if_new)),
        (Some(_), None) => Changes::with_operation(Some(Operation::Delete)),
        (Some(old), Some(new)) => Changes::between(schema, old, new),
    }
}

fn entry_children<'a>((row, node_set): (&'a Row, &'a NodeSet)) -> Selected<'a> {
    (row.children(), node_set)
}

/// Returns the changes to a list that is sorted by key, skipping the rows that both versions share.
fn diff_sorted_list(schema: &Schema, list: NodeId, old: SelectedRows<'_>, new: SelectedRows<'_>) -> Changes {
    let mut changes = Changes::default();
    let count = schema.keys(list).len();
    let old = selected_entries(schema, list, old.rows, old.node_set);
    let new = selected_entries(schema, list, new.rows, new.node_set);
    for (old, new) in merge_join(old, new, |old, new| old.0.compare_keys(new.0, count)) {
        if let (Some((old_row, old_set)), Some((new_row, new_set))) = (old, new)
            && std::ptr::eq(old_set, new_set)
            && old_row.children().is_shared_with(new_row.children())
        {
            continue;
        }
        let step = || Step::Entry(old.or(new).iter().flat_map(|(row, _)| row.keys(count)).cloned().collect());
        changes.add(step, diff_interior(schema, old.map(entry_children), new.map(entry_children), Operation::Create));
    }
    changes
}

/// Returns the change to a keyless list. Its entries cannot be addressed, so it changes only as a whole.
fn diff_keyless_list(schema: &Schema, list: NodeId, old: SelectedRows<'_>, new: SelectedRows<'_>) -> Changes {
    let [old, new] = [old, new].map(|SelectedRows { rows, node_set }| {
        visible_entries(schema, list, rows, node_set).map(entry_children).collect::<Vec<_>>()
    });
    diff_as_whole(non_empty(&old), non_empty(&new), |old, new| {
        old.len() == new.len() && old.iter().zip(new).all(|(old, new)| Changes::between(schema, *old, *new).is_empty())
    })
}

/// Returns the changes to a user-ordered list, including moves.
fn diff_ordered_list(schema: &Schema, list: NodeId, old: SelectedRows<'_>, new: SelectedRows<'_>) -> Changes {
    let count = schema.keys(list).len();
    let [(old_keys, old), (new_keys, new)]: [(Vec<Box<[Value]>>, Vec<_>); 2] =
        [old, new].map(|SelectedRows { rows, node_set }| {
            visible_entries(schema, list, rows, node_set)
                .map(|entry| (entry.0.keys(count).cloned().collect::<Box<_>>(), entry_children(entry)))
                .unzip()
        });
    diff_sequence(old_keys, new_keys, Operation::Insert, |from, to| Changes::between(schema, old[from], new[to]))
}

/// Returns the changes to a leaf-list: value by value where that is possible, and otherwise as a whole.
fn diff_leaf_list(old: &[&Value], new: &[&Value], user_ordered: bool) -> Changes {
    let has_repeats = |values: &[&Value]| values.iter().collect::<HashSet<_>>().len() < values.len();
    if old == new {
        return Changes::default();
    }
    if !has_repeats(old) && !has_repeats(new) {
        let [old, new] = [old, new].map(|values| values.iter().map(|&value| Box::from([value.clone()])).collect());
        let if_new = if user_ordered { Operation::Insert } else { Operation::Create };
        let changes = diff_sequence(old, new, if_new, |_, _| Changes::default());
        if user_ordered || changes.below.values().all(|changes| changes.operation != Some(Operation::Move)) {
            return changes;
        }
    }
    // State data may repeat a value or change its order, as an AS path does. Edits of single values cannot express
    // that.
    diff_as_whole(non_empty(old), non_empty(new), |_, _| false)
}

/// Returns the changes between two sequences of keys, with the fewest moves. `if_new` is the operation for a new
/// entry. `within` compares an entry that stays, given its old and new positions.
fn diff_sequence(
    old: Vec<Box<[Value]>>,
    new: Vec<Box<[Value]>>,
    if_new: Operation,
    within: impl Fn(usize, usize) -> Changes,
) -> Changes {
    let mut old: HashMap<_, _> = old.into_iter().zip(0..).collect();
    let origins: Vec<Option<usize>> = new.iter().map(|keys| old.remove(keys)).collect();
    let unmoved = longest_increasing_subsequence(origins.iter().flatten().copied());
    let mut changes = Changes::default();
    for (position, (keys, origin)) in new.into_iter().zip(origins).enumerate() {
        let entry = origin.map_or(Changes::with_operation(Some(if_new)), |origin| Changes {
            operation: (!unmoved.contains(&origin)).then_some(Operation::Move),
            ..within(origin, position)
        });
        changes.add(|| Step::Entry(keys), entry);
    }
    for keys in old.into_keys() {
        changes.add(|| Step::Entry(keys), Changes::with_operation(Some(Operation::Delete)));
    }
    changes
}

/// Returns a longest increasing subsequence of distinct numbers. These are the entries that need not move.
fn longest_increasing_subsequence(numbers: impl Iterator<Item = usize>) -> HashSet<usize> {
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

/// Merges two sorted sequences into pairs of equal items. An item that only one has is paired with `None`.
pub(super) fn merge_join<T>(
    old: impl Iterator<Item = T>,
    new: impl Iterator<Item = T>,
    compare: impl Fn(&T, &T) -> Ordering,
) -> impl Iterator<Item = (Option<T>, Option<T>)> {
    let mut old = old.peekable();
    let mut new = new.peekable();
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
