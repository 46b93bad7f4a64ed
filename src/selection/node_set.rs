//! The tree that says which instances are selected, and the set operations on it.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::schema::{Kind, NodeId, Schema, Value};

/// What is selected at and below one instance of a node.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum NodeSet {
    Nothing,
    Everything,
    /// In the order of their ids; never empty, and none is `Nothing`.
    Children(Arc<[(NodeId, NodeSet)]>),
    /// Differs between the entries of a list or a leaf-list.
    ByKey(Arc<Cases>),
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Cases {
    /// A key leaf; or the node itself, for a leaf-list's value or a keyless entry's position. Nested cases of one node
    /// have rising keys.
    pub(super) key: NodeId,
    pub(super) by_value: BTreeMap<Value, NodeSet>,
    pub(super) otherwise: NodeSet,
}

impl NodeSet {
    pub fn all_if(condition: bool) -> Self {
        if condition { Self::Everything } else { Self::Nothing }
    }

    pub(super) fn by_key(key: NodeId, mut by_value: BTreeMap<Value, Self>, otherwise: Self) -> Self {
        by_value.retain(|_, node_set| *node_set != otherwise);
        if by_value.is_empty() { otherwise } else { Self::ByKey(Arc::new(Cases { key, by_value, otherwise })) }
    }

    /// `node_set` for the entries whose `key` has this value, and nothing for the others.
    pub(super) fn only_where(key: NodeId, value: Value, node_set: Self) -> Self {
        Self::by_key(key, BTreeMap::from([(value, node_set)]), Self::Nothing)
    }

    #[inline]
    pub fn is_nothing(&self) -> bool {
        matches!(self, Self::Nothing)
    }

    #[inline]
    pub fn is_everything(&self) -> bool {
        matches!(self, Self::Everything)
    }

    /// The pick of one entry, given a way to read its keys.
    #[inline]
    pub fn of_entry<'v>(&self, key_value: impl Fn(NodeId) -> Option<&'v Value>) -> &Self {
        let mut node_set = self;
        while let Self::ByKey(cases) = node_set {
            node_set = node_set.given(cases.key, key_value(cases.key));
        }
        node_set
    }

    pub fn of_child(&self, child: NodeId) -> &Self {
        match self {
            Self::Everything => self,
            Self::Children(children) => {
                children.binary_search_by_key(&child, |(id, _)| *id).map_or(&Self::Nothing, |index| &children[index].1)
            }
            Self::Nothing | Self::ByKey(_) => &Self::Nothing,
        }
    }

    /// The pick where `key` has this value; with none, where it has a value that no case names.
    pub(super) fn given(&self, key: NodeId, value: Option<&Value>) -> &Self {
        match self {
            Self::ByKey(cases) if cases.key == key => {
                value.and_then(|value| cases.by_value.get(value)).unwrap_or(&cases.otherwise)
            }
            _ => self,
        }
    }

    pub(super) fn as_constant(&self) -> Option<bool> {
        match self {
            Self::Nothing => Some(false),
            Self::Everything => Some(true),
            _ => None,
        }
    }

    /// The key that it depends on first, if any.
    pub(super) fn first_key(&self) -> Option<NodeId> {
        if let Self::ByKey(cases) = self { Some(cases.key) } else { None }
    }

    /// The values of `key` that have cases of their own.
    pub(super) fn values_of(&self, key: NodeId) -> impl Iterator<Item = &Value> {
        let cases = if let Self::ByKey(cases) = self { Some(cases) } else { None };
        cases.filter(|cases| cases.key == key).into_iter().flat_map(|cases| cases.by_value.keys())
    }

    /// The nodes that it picks whole, each with the first key of the outermost entry if it names that. None if there
    /// are more than `limit`.
    pub fn ends(&self, schema: &Schema, limit: usize) -> Option<Vec<(NodeId, Option<Value>)>> {
        let (mut ends, mut open) = (Vec::new(), vec![(self, NodeId::ROOT, None::<&Value>)]);
        while let Some((node_set, node, key)) = open.pop() {
            match node_set {
                Self::Nothing => {}
                Self::Everything => ends.push((node, key.cloned())),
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

    /// If it picks nothing but from the entries with certain values of `key`: those values in order, and their picks.
    pub fn only_cases_of(&self, key: NodeId) -> Option<impl ExactSizeIterator<Item = (&Value, &Self)>> {
        match self {
            Self::ByKey(cases) if cases.key == key && cases.otherwise.is_nothing() => Some(cases.by_value.iter()),
            _ => None,
        }
    }
}

/// Builds and combines picks within a budget of work, since a short filter can describe a huge pick.
///
/// Once the budget is spent the results are meaningless, so whoever made the algebra checks [`Self::is_spent`].
pub(super) struct Algebra<'a> {
    pub schema: &'a Schema,
    budget: Cell<usize>,
    keeps_levels: bool,
}

impl<'a> Algebra<'a> {
    /// About a second of work, and some hundred megabytes at the very most.
    const BUDGET: usize = 50_000_000;
    /// What making one pick costs, where comparing one name costs 1.
    pub const PICK_COST: usize = 32;

    pub fn new(schema: &'a Schema) -> Self {
        Self { schema, budget: Cell::new(Self::BUDGET), keeps_levels: false }
    }

    /// Widens the budget for the operator's instance tags, each of which may call for a pick and a predicate.
    pub fn allowing_for(self, instance_entries: usize) -> Self {
        const BUDGET_PER_ENTRY: usize = 4000;
        Self {
            budget: Cell::new(self.budget.get().saturating_add(instance_entries.saturating_mul(BUDGET_PER_ENTRY))),
            ..self
        }
    }

    /// Whether a parent never stands for all its children, so that a pick shows which nodes were named.
    pub fn keeping_levels(self, keeps_levels: bool) -> Self {
        Self { keeps_levels, ..self }
    }

    /// Takes `cost` from the budget, and says whether work may go on.
    pub fn spend(&self, cost: usize) -> bool {
        self.budget.set(self.budget.get().saturating_sub(cost));
        !self.is_spent()
    }

    pub fn is_spent(&self) -> bool {
        self.budget.get() == 0
    }

    /// The children of a node that instance data can show.
    pub fn children(&self, parent: NodeId) -> impl Iterator<Item = NodeId> {
        self.schema.children(parent).filter(|&child| self.spend(1) && self.schema.node(child).can_hold_data)
    }

    /// The pick of `parent` from those of its children, in order. It is `Everything` where that selects no more.
    pub fn of_children(&self, parent: NodeId, mut node_sets: Vec<(NodeId, NodeSet)>) -> NodeSet {
        node_sets.retain(|(_, node_set)| !node_set.is_nothing());
        // These can exist without any child; and a device's root may hold more than the loaded modules describe.
        let is_more_than_children = self.keeps_levels
            || parent == NodeId::ROOT
            || matches!(self.schema.node(parent).kind, Kind::Container { presence: true } | Kind::List { keys: 0, .. });
        if node_sets.is_empty() || !self.spend(node_sets.len() * Self::PICK_COST) {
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

    /// Joins halves, which keeps a union of many picks from taking quadratic time.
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

    fn combine(&self, node: NodeId, a: &NodeSet, b: &NodeSet, rule: fn(bool, bool) -> bool) -> NodeSet {
        let outcomes = match (a.as_constant(), b.as_constant()) {
            (Some(a), Some(b)) => return NodeSet::all_if(rule(a, b)),
            (Some(a), None) => Some((rule(a, false), rule(a, true), b)),
            (None, Some(b)) => Some((rule(false, b), rule(true, b), a)),
            (None, None) => None,
        };
        match outcomes {
            Some((outside, inside, _)) if outside == inside => return NodeSet::all_if(inside),
            Some((false, true, other)) => return other.clone(),
            _ if !self.spend(Self::PICK_COST) => return NodeSet::Nothing,
            _ => {}
        }
        if let Some(key) = a.first_key().into_iter().chain(b.first_key()).min() {
            let given = |value| {
                let is_affordable = self.spend(Self::PICK_COST);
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
        let children: BTreeSet<NodeId> = match (a, b) {
            (NodeSet::Children(a), NodeSet::Children(b)) => a.iter().chain(b.iter()).map(|(child, _)| *child).collect(),
            _ => self.children(node).collect(),
        };
        let combined = |child| (child, self.combine(child, a.of_child(child), b.of_child(child), rule));
        self.of_children(node, children.into_iter().map(combined).collect())
    }
}
