//! Finds the changes between two versions of the data. Each has its own node set, so nodes that enter or leave a
//! selection count as changes too.

use std::cmp::Ordering;

use foldhash::{HashMap, HashSet};

use super::changes::{Changes, Operation, Step};
use super::entries::{Entries, Entry, EntryVersions};
use super::flat::Selected;
use super::row::{Children, Data};
use super::view::{looks_up_entries, selected_entries, selected_values, visible_entries};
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
        if old_children.is_shared_with(new_children) && (std::ptr::eq(old_set, new_set) || old_set == new_set) {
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
            (Data::Leaf(old), Data::Leaf(new)) | (Data::UnknownName(old), Data::UnknownName(new)) => old == new,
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
        Kind::List { .. } => {
            let none = Entries::new(schema, node, Vec::new());
            let [old, new] = [old, new].map(|instances| match instances {
                Some((Data::List(entries), node_set)) => SelectedEntries { entries, node_set },
                _ => SelectedEntries { entries: &none, node_set: &NodeSet::Nothing },
            });
            diff_list(schema, old, new)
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
struct SelectedEntries<'a> {
    entries: &'a Entries,
    node_set: &'a NodeSet,
}

/// An entry in two versions of its list, with what is selected of each.
type SelectedVersions<'a> = [Option<(Entry<'a>, &'a NodeSet)>; 2];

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

fn entry_children<'a>((entry, node_set): (Entry<'a>, &'a NodeSet)) -> Selected<'a> {
    (entry.row.children(), node_set)
}

/// Returns the changes to a list. Under one node set, it looks only at the entries that the versions do not share.
fn diff_list(schema: &Schema, old: SelectedEntries<'_>, new: SelectedEntries<'_>) -> Changes {
    let (entries, node_set) = (new.entries, new.node_set);
    let is_same_set = std::ptr::eq(old.node_set, node_set) || old.node_set == node_set;
    if is_same_set && std::ptr::eq(old.entries, entries) {
        return Changes::default();
    }
    if is_same_set && !looks_up_entries(schema, entries, node_set) {
        let mut has_moves = false;
        let unshared = entries.unshared_since(old.entries).map_while(|EntryVersions { old, new, is_moved }| {
            has_moves |= is_moved;
            (!is_moved).then(|| [old, new].map(|entry| entry.map(|entry| (entry, entry.node_set(node_set)))))
        });
        let changes = match entries.key_count() {
            0 => diff_keyless_entries(schema, unshared, old, new),
            _ => Some(diff_entries(schema, entries, unshared)),
        };
        if let Some(changes) = changes.filter(|_| !has_moves) {
            return changes;
        }
    }
    match entries.key_count() {
        0 => diff_keyless_list(schema, old, new),
        _ if entries.is_user_ordered() => diff_ordered_list(schema, old, new),
        count => {
            let [old, new] = [old, new].map(|side| selected_entries(schema, side.entries, side.node_set));
            let all = merge_join(old, new, |old, new| old.0.row.compare_keys(new.0.row, count));
            diff_entries(schema, entries, all.map(|(old, new)| [old, new]))
        }
    }
}

/// Returns the changes to some entries of `list`, which has keys. None of them has moved.
fn diff_entries<'a>(schema: &Schema, list: &Entries, entries: impl Iterator<Item = SelectedVersions<'a>>) -> Changes {
    let if_new = if list.is_user_ordered() { Operation::Insert } else { Operation::Create };
    let mut changes = Changes::default();
    for [old, new] in entries {
        let keys = || old.or(new).iter().flat_map(|(entry, _)| entry.row.keys(list.key_count())).cloned().collect();
        changes.add(
            || Step::Entry(keys()),
            diff_interior(schema, old.map(entry_children), new.map(entry_children), if_new),
        );
    }
    changes
}

/// Returns the change to a keyless list, if its `unshared` entries tell. They do not if as many have become visible as
/// have ceased to be, since the visible ones may then be what they were.
fn diff_keyless_entries<'a>(
    schema: &Schema,
    unshared: impl Iterator<Item = SelectedVersions<'a>>,
    old: SelectedEntries<'_>,
    new: SelectedEntries<'_>,
) -> Option<Changes> {
    let (mut created, mut deleted, mut has_changed) = (0, 0, false);
    for [old, new] in unshared {
        let changes = diff_interior(schema, old.map(entry_children), new.map(entry_children), Operation::Create);
        created += usize::from(changes.operation == Some(Operation::Create));
        deleted += usize::from(changes.operation == Some(Operation::Delete));
        has_changed |= !changes.is_empty();
    }
    if !has_changed {
        return Some(Changes::default());
    }
    let [old, new] = [old, new].map(|side| visible_entries(schema, side.entries, side.node_set).next().map(drop));
    (created == 0 || created != deleted).then(|| diff_as_whole(old, new, |(), ()| false))
}

/// Returns the change to a keyless list. Its entries cannot be addressed, so it changes only as a whole.
fn diff_keyless_list(schema: &Schema, old: SelectedEntries<'_>, new: SelectedEntries<'_>) -> Changes {
    let [old, new] = [old, new].map(|SelectedEntries { entries, node_set }| {
        visible_entries(schema, entries, node_set).map(entry_children).collect::<Vec<_>>()
    });
    diff_as_whole(non_empty(&old), non_empty(&new), |old, new| {
        old.len() == new.len() && old.iter().zip(new).all(|(old, new)| Changes::between(schema, *old, *new).is_empty())
    })
}

/// Returns the changes to a user-ordered list, including moves.
fn diff_ordered_list(schema: &Schema, old: SelectedEntries<'_>, new: SelectedEntries<'_>) -> Changes {
    let [(old_keys, old), (new_keys, new)]: [(Vec<Box<[Value]>>, Vec<_>); 2] =
        [old, new].map(|SelectedEntries { entries, node_set }| {
            visible_entries(schema, entries, node_set)
                .map(|entry| {
                    (entry.0.row.keys(entries.key_count()).cloned().collect::<Box<_>>(), entry_children(entry))
                })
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
