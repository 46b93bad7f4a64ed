//! Compiles a tag query by walking the schema, with a cursor in the pick of each `path(...)` term.

use std::rc::Rc;

use fixedbitset::FixedBitSet;
use foldhash::HashMap;

use super::pick::{Algebra, Pick};
use crate::schema::NodeId;
use crate::tags::Expression;

pub(super) struct TagCompiler<'a> {
    algebra: &'a Algebra<'a>,
    expression: &'a Expression,
    nodes_by_mask: HashMap<u64, Rc<FixedBitSet>>,
    /// The nodes for which the query holds, in any instance.
    pub matched: FixedBitSet,
}

impl<'a> TagCompiler<'a> {
    pub fn new(algebra: &'a Algebra<'a>, expression: &'a Expression) -> Self {
        let matched = FixedBitSet::with_capacity(algebra.schema.len());
        Self { algebra, expression, nodes_by_mask: HashMap::default(), matched }
    }

    /// The pick of `node`, where `paths` are the picks of the query's `path(...)` terms at that node.
    pub fn compile(&mut self, node: NodeId, paths: &[&Pick]) -> Pick {
        let (algebra, schema) = (self.algebra, self.algebra.schema);
        if !algebra.spend(paths.len() * 4) {
            return Pick::Nothing;
        }
        if let Some(by_key) = Pick::split(paths, |paths| self.compile(node, paths)) {
            return by_key;
        }
        let matches = self.matches(paths);
        let is_settled = paths.iter().all(|pick| pick.as_constant().is_some());
        if is_settled && !matches.contains_any_in_range(schema.subtree(node)) {
            return Pick::Nothing;
        }
        let is_match = node != NodeId::ROOT && matches.contains(node.index());
        if is_match {
            self.matched.insert(node.index());
        }
        let mut children = Vec::new();
        for child in algebra.children(node) {
            let pick = self.compile(child, &paths.iter().map(|pick| pick.of_child(child)).collect::<Vec<_>>());
            children.push((child, if is_match && schema.node(child).is_key { Pick::Everything } else { pick }));
        }
        if children.is_empty() {
            Pick::all_if(is_match)
        } else if node != NodeId::ROOT && children.iter().all(|(_, pick)| pick.is_everything()) {
            Pick::Everything
        } else {
            algebra.of_children(node, children)
        }
    }

    fn matches(&mut self, paths: &[&Pick]) -> Rc<FixedBitSet> {
        let mask = paths.iter().enumerate().map(|(bit, pick)| u64::from(pick.is_everything()) << bit).sum();
        let evaluate = || {
            self.algebra.spend(self.algebra.schema.len());
            Rc::new(self.expression.nodes(mask))
        };
        self.nodes_by_mask.entry(mask).or_insert_with(evaluate).clone()
    }
}
