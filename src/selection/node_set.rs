//! The tree that says which instances are selected, and the set operations on it.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::Instance;
use super::predicate::Predicate;
use crate::schema::{Kind, NodeId, Omission, Schema, Value};

/// What is selected at and below one instance of a node.
#[derive(Clone, Debug, Eq)]
pub(crate) enum NodeSet {
    Nothing,
    Everything,
    /// The node sets of some children, sorted by id. The list is never empty, and none of them is `Nothing`.
    Children(Arc<[(NodeId, NodeSet)]>),
    /// A node set that differs between the entries of a list or a leaf-list.
    ByKey(Arc<Cases>),
    /// A node set of a list entry or of the root that depends on the values in it. It comes after any `ByKey`, and only
    /// in [`super::Selection::native_node_set`]: all that works without data sees such a filter as a deferred path.
    If(Arc<Branches>),
}

impl PartialEq for NodeSet {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            // A set is mostly compared with a clone of itself, and `Arc` does not notice that of a slice.
            (Self::Children(a), Self::Children(b)) => Arc::ptr_eq(a, b) || a == b,
            (Self::ByKey(a), Self::ByKey(b)) => a == b,
            (Self::If(a), Self::If(b)) => a == b,
            (Self::Nothing, Self::Nothing) | (Self::Everything, Self::Everything) => true,
            _ => false,
        }
    }
}

impl Hash for NodeSet {
    fn hash<H: Hasher>(&self, state: &mut H) {
        std::mem::discriminant(self).hash(state);
        match self {
            Self::Nothing | Self::Everything => {}
            Self::Children(children) => children.hash(state),
            Self::ByKey(cases) => cases.hash(state),
            Self::If(branches) => branches.hash(state),
        }
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Branches {
    /// Nested branches of one node have greater predicates.
    pub(super) predicate: Arc<Predicate>,
    pub(super) then: NodeSet,
    pub(super) otherwise: NodeSet,
}

/// The node sets of the entries of a list or a leaf-list, by the value of one key.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Cases {
    /// A key leaf; or the node itself, for a leaf-list's value or a keyless entry's position. Nested cases of one node
    /// have higher key ids.
    pub(super) key: NodeId,
    pub(super) by_value: BTreeMap<Value, NodeSet>,
    /// The node set of the entries whose value is not in `by_value`.
    pub(super) otherwise: NodeSet,
}

impl NodeSet {
    /// Returns `Everything` if `condition` holds, and `Nothing` otherwise.
    pub fn all_if(condition: bool) -> Self {
        if condition { Self::Everything } else { Self::Nothing }
    }

    /// Builds a node set from cases, dropping those that equal `otherwise`.
    pub(super) fn by_key(key: NodeId, mut by_value: BTreeMap<Value, Self>, otherwise: Self) -> Self {
        by_value.retain(|_, node_set| *node_set != otherwise);
        if by_value.is_empty() { otherwise } else { Self::ByKey(Arc::new(Cases { key, by_value, otherwise })) }
    }

    /// Returns a node set that is `node_set` for the entries whose `key` has this value, and nothing for the others.
    pub(super) fn only_where(key: NodeId, value: Value, node_set: Self) -> Self {
        Self::by_key(key, BTreeMap::from([(value, node_set)]), Self::Nothing)
    }

    pub(super) fn branching(predicate: Arc<Predicate>, then: Self, otherwise: Self) -> Self {
        if then == otherwise { then } else { Self::If(Arc::new(Branches { predicate, then, otherwise })) }
    }

    /// Returns the node set of the root, or after [`Self::of_entry`] that of a list entry, given its data.
    #[inline]
    pub fn of_row(&self, row: &impl Instance) -> &Self {
        let mut node_set = self;
        while let Self::If(branches) = node_set {
            node_set = if branches.predicate.holds(row) { &branches.then } else { &branches.otherwise };
        }
        node_set
    }

    /// Returns the node set of the rows for which `predicate` has this `truth`.
    fn assuming(&self, predicate: &Predicate, truth: bool) -> &Self {
        match self {
            Self::If(branches) if *branches.predicate == *predicate => {
                if truth {
                    &branches.then
                } else {
                    &branches.otherwise
                }
            }
            _ => self,
        }
    }

    fn first_predicate(&self) -> Option<&Arc<Predicate>> {
        if let Self::If(branches) = self { Some(&branches.predicate) } else { None }
    }

    #[inline]
    pub fn is_nothing(&self) -> bool {
        matches!(self, Self::Nothing)
    }

    #[inline]
    pub fn is_everything(&self) -> bool {
        matches!(self, Self::Everything)
    }

    /// Returns the node set of one list entry. `key_value` reads the entry's keys.
    #[inline]
    pub fn of_entry<'v>(&self, key_value: impl Fn(NodeId) -> Option<&'v Value>) -> &Self {
        let mut node_set = self;
        while let Self::ByKey(cases) = node_set {
            node_set = node_set.given(cases.key, key_value(cases.key));
        }
        node_set
    }

    /// Returns the node set of a child. For a list, call [`Self::of_entry`] first.
    pub fn of_child(&self, child: NodeId) -> &Self {
        match self {
            Self::Everything => self,
            Self::Children(children) => {
                children.binary_search_by_key(&child, |(id, _)| *id).map_or(&Self::Nothing, |index| &children[index].1)
            }
            Self::Nothing | Self::ByKey(_) | Self::If(_) => &Self::Nothing,
        }
    }

    /// Returns whether anything may be selected at the end of `steps`, which lead down from this node.
    pub fn reaches(&self, steps: &[NodeId]) -> bool {
        match (self, steps) {
            (Self::Nothing, _) => false,
            (Self::Children(_), [child, rest @ ..]) => self.of_child(*child).reaches(rest),
            (Self::ByKey(cases), _) => cases.by_value.values().chain([&cases.otherwise]).any(|own| own.reaches(steps)),
            _ => true,
        }
    }

    /// Returns the node set of the entries whose `key` has this value. `None` stands for any value that no case names.
    pub(super) fn given(&self, key: NodeId, value: Option<&Value>) -> &Self {
        match self {
            Self::ByKey(cases) if cases.key == key => {
                value.and_then(|value| cases.by_value.get(value)).unwrap_or(&cases.otherwise)
            }
            _ => self,
        }
    }

    /// Returns true for `Everything`, false for `Nothing`, and `None` for a partial set.
    pub(super) fn as_constant(&self) -> Option<bool> {
        match self {
            Self::Nothing => Some(false),
            Self::Everything => Some(true),
            _ => None,
        }
    }

    /// Returns the first key that the node set depends on at this node, if any.
    pub(super) fn first_key(&self) -> Option<NodeId> {
        if let Self::ByKey(cases) = self { Some(cases.key) } else { None }
    }

    /// Returns the values of `key` that have cases of their own.
    pub(super) fn values_of(&self, key: NodeId) -> impl Iterator<Item = &Value> {
        let cases = if let Self::ByKey(cases) = self { Some(cases) } else { None };
        cases.filter(|cases| cases.key == key).into_iter().flat_map(|cases| cases.by_value.keys())
    }

    /// Returns the nodes that are selected whole, or `None` if there are more than `limit`. Each comes with the value
    /// of the first key of its outermost list, if the node set names one.
    pub fn ends(&self, schema: &Schema, limit: usize) -> Option<Vec<(NodeId, Option<Value>)>> {
        let mut ends = Vec::new();
        let mut open = vec![(self, NodeId::ROOT, None::<&Value>)];
        while let Some((node_set, node, key)) = open.pop() {
            match node_set {
                Self::Nothing => {}
                Self::Everything | Self::If(_) => ends.push((node, key.cloned())),
                Self::Children(children) => {
                    open.extend(children.iter().map(|(child, node_set)| (node_set, *child, key)))
                }
                Self::ByKey(cases) => {
                    let is_outermost =
                        schema.owner(node) == NodeId::ROOT && schema.keys(node).next() == Some(cases.key);
                    open.extend(
                        cases
                            .by_value
                            .iter()
                            .map(|(value, node_set)| (node_set, node, if is_outermost { Some(value) } else { key })),
                    );
                    open.push((&cases.otherwise, node, key));
                }
            }
            if ends.len() + open.len() > limit {
                return None;
            }
        }
        Some(ends)
    }

    /// If only entries with certain values of `key` are selected, returns those values in order with their node sets.
    pub fn only_cases_of(&self, key: NodeId) -> Option<impl ExactSizeIterator<Item = (&Value, &Self)>> {
        match self {
            Self::ByKey(cases) if cases.key == key && cases.otherwise.is_nothing() => Some(cases.by_value.iter()),
            _ => None,
        }
    }
}

/// Builds and combines node sets within a budget of work, since a short filter can describe a huge node set.
///
/// Once the budget is exhausted the results are meaningless, so whoever made the algebra must check
/// [`Self::is_exhausted`].
pub(super) struct Algebra<'a> {
    pub schema: &'a Schema,
    budget: Cell<usize>,
    keeps_levels: bool,
}

impl<'a> Algebra<'a> {
    /// The default budget: about a second of work, and some hundred megabytes at the very most.
    const BUDGET: usize = 50_000_000;
    /// The cost of making one node set, where comparing one name costs 1.
    pub const NODE_SET_COST: usize = 32;

    pub fn new(schema: &'a Schema) -> Self {
        Self { schema, budget: Cell::new(Self::BUDGET), keeps_levels: false }
    }

    /// Raises the budget for the operator's instance tags, each of which may need a node set and a predicate.
    pub fn allowing_for(self, instance_entries: usize) -> Self {
        const BUDGET_PER_ENTRY: usize = 4000;
        Self {
            budget: Cell::new(self.budget.get().saturating_add(instance_entries.saturating_mul(BUDGET_PER_ENTRY))),
            ..self
        }
    }

    /// With `keeps_levels`, children that are all selected are not merged into their parent, so that a node set shows
    /// which nodes the filter named.
    pub fn keeping_levels(self, keeps_levels: bool) -> Self {
        Self { keeps_levels, ..self }
    }

    /// Returns an algebra that works alike, with a budget of its own.
    pub fn fresh(&self) -> Self {
        Self::new(self.schema).keeping_levels(self.keeps_levels)
    }

    /// Takes `cost` from the budget, and returns whether work may go on.
    pub fn spend(&self, cost: usize) -> bool {
        self.budget.set(self.budget.get().saturating_sub(cost));
        !self.is_exhausted()
    }

    pub fn is_exhausted(&self) -> bool {
        self.budget.get() == 0
    }

    /// Returns the children of a node that can hold data.
    pub fn children(&self, parent: NodeId) -> impl Iterator<Item = NodeId> {
        self.schema.children(parent).filter(|&child| self.spend(1) && self.schema.node(child).can_hold_data)
    }

    /// Builds the node set of `parent` from those of its children, which must be sorted by id. The result is
    /// `Everything` if that selects no more than the children do.
    pub fn of_children(&self, parent: NodeId, mut node_sets: Vec<(NodeId, NodeSet)>) -> NodeSet {
        node_sets.retain(|(_, node_set)| !node_set.is_nothing());
        // A presence container or a keyless entry can exist without any child, and a device's root or a node of an outline
        // may hold more than the schema describes.
        let is_more_than_children = self.keeps_levels
            || parent == NodeId::ROOT
            || self.schema.node(parent).omission != Omission::Nothing
            || matches!(self.schema.node(parent).kind, Kind::Container { presence: true } | Kind::List { keys: 0, .. });
        if node_sets.is_empty() || !self.spend(node_sets.len() * Self::NODE_SET_COST) {
            NodeSet::Nothing
        } else if !is_more_than_children
            && node_sets.iter().all(|(_, node_set)| node_set.is_everything())
            && node_sets.len() == self.children(parent).count()
        {
            NodeSet::Everything
        } else {
            NodeSet::Children(node_sets.into())
        }
    }

    pub fn union(&self, node: NodeId, a: &NodeSet, b: &NodeSet) -> NodeSet {
        self.combine(node, a, b, |a, b| a || b)
    }

    pub fn intersection(&self, node: NodeId, a: &NodeSet, b: &NodeSet) -> NodeSet {
        self.combine(node, a, b, |a, b| a && b)
    }

    pub fn difference(&self, node: NodeId, a: &NodeSet, b: &NodeSet) -> NodeSet {
        self.combine(node, a, b, |a, b| a && !b)
    }

    /// Returns the union of many node sets. It joins halves, to avoid quadratic time.
    pub fn union_of(&self, node: NodeId, node_sets: &[NodeSet]) -> NodeSet {
        match node_sets {
            [] => NodeSet::Nothing,
            [only] => only.clone(),
            _ => {
                let (left, right) = node_sets.split_at(node_sets.len() / 2);
                self.union(node, &self.union_of(node, left), &self.union_of(node, right))
            }
        }
    }

    /// Returns the node set that has an instance if `rule(is in a, is in b)` holds.
    fn combine(&self, node: NodeId, a: &NodeSet, b: &NodeSet, rule: fn(bool, bool) -> bool) -> NodeSet {
        // If one operand is constant, the result depends only on whether an instance is outside or inside the other.
        let outcomes = match (a.as_constant(), b.as_constant()) {
            (Some(a), Some(b)) => return NodeSet::all_if(rule(a, b)),
            (Some(a), None) => Some((rule(a, false), rule(a, true), b)),
            (None, Some(b)) => Some((rule(false, b), rule(true, b), a)),
            (None, None) => None,
        };
        match outcomes {
            Some((outside, inside, _)) if outside == inside => return NodeSet::all_if(inside),
            Some((false, true, other)) => return other.clone(),
            _ if !self.spend(Self::NODE_SET_COST) => return NodeSet::Nothing,
            _ => {}
        }
        if let Some(key) = a.first_key().into_iter().chain(b.first_key()).min() {
            let given = |value| {
                let is_affordable = self.spend(Self::NODE_SET_COST);
                if is_affordable {
                    self.combine(node, a.given(key, value), b.given(key, value), rule)
                } else {
                    NodeSet::Nothing
                }
            };
            let values: BTreeSet<_> = a.values_of(key).chain(b.values_of(key)).collect();
            return NodeSet::by_key(
                key,
                values.into_iter().map(|value| (value.clone(), given(Some(value)))).collect(),
                given(None),
            );
        }
        if let Some(predicate) = a.first_predicate().into_iter().chain(b.first_predicate()).min() {
            let [then, otherwise] = [true, false]
                .map(|truth| self.combine(node, a.assuming(predicate, truth), b.assuming(predicate, truth), rule));
            return NodeSet::branching(predicate.clone(), then, otherwise);
        }
        let children: BTreeSet<NodeId> = match (a, b) {
            (NodeSet::Children(a), NodeSet::Children(b)) => a.iter().chain(b.iter()).map(|(child, _)| *child).collect(),
            _ => self.children(node).collect(),
        };
        let combined = |child| (child, self.combine(child, a.of_child(child), b.of_child(child), rule));
        self.of_children(node, children.into_iter().map(combined).collect())
    }
}
