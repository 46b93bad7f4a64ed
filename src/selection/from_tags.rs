//! Compiles a tag query by walking the schema, with a cursor in the instance tags and in each `path(...)` term.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use fixedbitset::FixedBitSet;
use foldhash::HashMap;

use super::node_set::{Algebra, NodeSet};
use crate::schema::{InstancePath, NodeId, Value};
use crate::tags::{Cursor, Expression, Inheritance};

/// What working out the tags of one node in one instance costs, where comparing a name costs 1.
const INSTANCE_COST: usize = 16;

pub(super) struct TagCompiler<'a> {
    algebra: &'a Algebra<'a>,
    expression: &'a Expression<'a>,
    nodes_by_mask: HashMap<u64, Rc<FixedBitSet>>,
    /// Instances that inherit the same tags have the same pick.
    node_sets_by_inheritance: HashMap<(NodeId, u64, Arc<Inheritance>), NodeSet>,
    /// The keys that have been decided on the way here.
    keys: Vec<(NodeId, Value)>,
    /// If it is wanted: the nodes for which the query holds, and the instances for which it does by tags of their own.
    pub matches: Option<BTreeSet<InstancePath>>,
}

impl<'a> TagCompiler<'a> {
    pub fn new(algebra: &'a Algebra<'a>, expression: &'a Expression<'a>, lists_matches: bool) -> Self {
        let (nodes_by_mask, node_sets_by_inheritance) = Default::default();
        Self {
            algebra,
            expression,
            nodes_by_mask,
            node_sets_by_inheritance,
            keys: Vec::new(),
            matches: lists_matches.then(BTreeSet::new),
        }
    }

    /// `paths` are the picks of the query's `path(...)` terms.
    pub fn compile(&mut self, paths: &[&NodeSet]) -> NodeSet {
        self.node(NodeId::ROOT, paths, self.expression.root())
    }

    fn node(&mut self, node: NodeId, paths: &[&NodeSet], mut cursor: Cursor<'a>) -> NodeSet {
        if !self.algebra.spend(INSTANCE_COST + paths.len() * 4) {
            return NodeSet::Nothing;
        }
        if let Some(key) = paths.iter().filter_map(|node_set| node_set.first_key()).chain(cursor.next_key()).min() {
            return self.cases(node, key, paths, &cursor);
        }
        let mask = paths.iter().enumerate().map(|(bit, node_set)| u64::from(node_set.is_everything()) << bit).sum();
        let (matching, is_settled) =
            (self.matching(mask), paths.iter().all(|node_set| node_set.as_constant().is_some()));
        if is_settled && cursor.is_plain() {
            return self.plain_node(node, &matching);
        }
        let circumstances = cursor
            .only_inheritance()
            .filter(|_| is_settled && self.matches.is_none())
            .map(|inheritance| (node, mask, inheritance.clone()));
        if let Some(known) = circumstances.as_ref().and_then(|key| self.node_sets_by_inheritance.get(key)) {
            return known.clone();
        }
        let in_instance = self.expression.enter(node, &mut cursor, mask);
        let is_match = in_instance.unwrap_or_else(|| matching.contains(node.index()));
        if let Some(matches) = self.matches.as_mut().filter(|_| is_match) {
            matches.insert(InstancePath {
                node,
                keys: if in_instance.is_some() { self.keys.clone() } else { Vec::new() },
            });
        }
        let node_set = self.assemble(node, is_match, |compiler, child| {
            compiler.node(
                child,
                &paths.iter().map(|node_set| node_set.of_child(child)).collect::<Vec<_>>(),
                cursor.child(child),
            )
        });
        self.node_sets_by_inheritance.extend(circumstances.map(|key| (key, node_set.clone())));
        node_set
    }

    fn cases(&mut self, node: NodeId, key: NodeId, paths: &[&NodeSet], cursor: &Cursor<'a>) -> NodeSet {
        let values: BTreeSet<_> = paths
            .iter()
            .flat_map(|node_set| node_set.values_of(key))
            .chain(cursor.values_of(key).map(|value| value as &Value))
            .collect();
        let mut given = |value: Option<&Value>| {
            let depth = self.keys.len();
            self.keys.extend(value.map(|value| (key, value.clone())));
            let node_set = self.node(
                node,
                &paths.iter().map(|node_set| node_set.given(key, value)).collect::<Vec<_>>(),
                cursor.given(key, value),
            );
            self.keys.truncate(depth);
            node_set
        };
        let by_value = values.into_iter().map(|value| (value.clone(), given(Some(value)))).collect();
        NodeSet::by_key(key, by_value, given(None))
    }

    /// Where neither paths nor instances matter, as in nearly all of any schema.
    fn plain_node(&mut self, node: NodeId, matching: &FixedBitSet) -> NodeSet {
        let (subtree, is_match) = (self.algebra.schema.subtree(node), matching.contains(node.index()));
        if let Some(matches) = self.matches.as_mut().filter(|_| is_match) {
            matches.insert(node.into());
        }
        if subtree.len() == 1 || !(is_match || matching.contains_any_in_range(subtree)) {
            return NodeSet::all_if(is_match);
        }
        self.assemble(node, is_match, |compiler, child| compiler.plain_node(child, matching))
    }

    /// A list that matches brings its keys. A node stands for its children only when all of them are picked whole.
    fn assemble(
        &mut self,
        node: NodeId,
        is_match: bool,
        mut compile: impl FnMut(&mut Self, NodeId) -> NodeSet,
    ) -> NodeSet {
        let algebra = self.algebra;
        let (mut node_sets, mut count, mut is_whole) = (Vec::new(), 0, node != NodeId::ROOT);
        for child in algebra.children(node) {
            let node_set = compile(self, child);
            let node_set = if is_match && algebra.schema.node(child).is_key { NodeSet::Everything } else { node_set };
            (count, is_whole) = (count + 1, is_whole && node_set.is_everything());
            node_sets.extend((!node_set.is_nothing()).then_some((child, node_set)));
        }
        match count {
            0 => NodeSet::all_if(is_match),
            _ if is_whole => NodeSet::Everything,
            _ if node_sets.is_empty() || !algebra.spend(node_sets.len() * Algebra::PICK_COST) => NodeSet::Nothing,
            _ => NodeSet::Children(node_sets.into()),
        }
    }

    fn matching(&mut self, mask: u64) -> Rc<FixedBitSet> {
        let evaluate = || {
            self.algebra.spend(self.expression.cost());
            Rc::new(self.expression.nodes(mask))
        };
        self.nodes_by_mask.entry(mask).or_insert_with(evaluate).clone()
    }
}
