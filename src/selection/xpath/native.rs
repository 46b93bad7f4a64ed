//! Compiles parsed XPath to a node set. A result of `None` means that the XPath depends on data, and so needs libyang.

use foldhash::HashMap;

use super::parser::{Condition, Step};
use crate::document::xpath::{Name, Token};
use crate::document::{Notation, Prefixes};
use crate::schema::{Kind, ModuleId, NodeId, Value};
use crate::selection::filter::MissingStep;
use crate::selection::node_set::{Algebra, NodeSet};

pub(super) struct PathCompiler<'a> {
    pub algebra: &'a Algebra<'a>,
    /// The prefixes that name a module of this schema.
    pub modules: &'a HashMap<&'a str, ModuleId>,
    pub declared: &'a Prefixes,
    /// An error message for the first path that selects nothing because a step names no node.
    pub missing_step: Option<MissingStep>,
}

impl PathCompiler<'_> {
    /// Compiles the union of `paths`.
    pub fn compile(&mut self, paths: &[Vec<Step<'_>>]) -> Option<NodeSet> {
        let mut node_sets = Vec::new();
        for steps in paths {
            let node_set = self.select(NodeId::ROOT, steps)?;
            if node_set.is_nothing() && self.missing_step.is_none() {
                self.missing_step = self.first_missing_step(steps);
            }
            node_sets.push(node_set);
        }
        Some(self.algebra.union_of(NodeId::ROOT, &node_sets))
    }

    /// Returns what `steps` select below `parent`.
    fn select(&self, parent: NodeId, steps: &[Step<'_>]) -> Option<NodeSet> {
        let Some((step, rest)) = steps.split_first() else { return Some(NodeSet::Everything) };
        let mut node_sets = Vec::new();
        let own = self.own_child(parent, step.name).filter(|_| !step.is_at_any_depth);
        for child in self.algebra.children(parent) {
            let is_named = own.map_or_else(|| self.is_named(child, step.name), |own| own == child);
            let mut node_set = if is_named { self.select(child, rest)? } else { NodeSet::Nothing };
            if !node_set.is_nothing() {
                node_set = self.narrow(child, node_set, &step.predicates)?;
            }
            if step.is_at_any_depth && !node_set.is_everything() {
                node_set = self.algebra.union(child, &node_set, &self.select(child, steps)?);
            }
            if !node_set.is_nothing() {
                node_sets.push((child, node_set));
            }
        }
        Some(self.algebra.of_children(parent, node_sets))
    }

    /// Returns the child that a name without a prefix means in RFC 7951: the one in the module of its parent.
    fn own_child(&self, parent: NodeId, name: Name<'_>) -> Option<NodeId> {
        let schema = self.algebra.schema;
        let is_own = |&child: &NodeId| !schema.starts_module(child) && *schema.node(child).name == *name.local;
        name.prefix.is_none().then(|| self.algebra.children(parent).find(is_own))?
    }

    /// Returns whether a node passes a name test. A name without a prefix matches in any module, so callers try
    /// [`Self::own_child`] first where that applies.
    fn is_named(&self, id: NodeId, name: Name<'_>) -> bool {
        let node = self.algebra.schema.node(id);
        (name.local == "*" || *node.name == *name.local)
            && name.prefix.is_none_or(|prefix| self.modules.get(prefix) == Some(&node.module))
    }

    /// Restricts `node_set` to the instances of `node` for which all `conditions` hold.
    fn narrow(&self, node: NodeId, node_set: NodeSet, conditions: &[Condition<'_>]) -> Option<NodeSet> {
        conditions.iter().try_fold(node_set, |node_set, condition| {
            Some(self.algebra.intersection(node, &node_set, &self.entries(node, condition)?))
        })
    }

    /// Returns the instances of `node` for which `condition` holds.
    fn entries(&self, node: NodeId, condition: &Condition<'_>) -> Option<NodeSet> {
        let algebra = self.algebra;
        let schema = algebra.schema;
        if !algebra.spend(Algebra::NODE_SET_COST) {
            return Some(NodeSet::Nothing);
        }
        Some(match condition {
            Condition::Constant(truth) => NodeSet::all_if(*truth),
            Condition::Not(inner) => algebra.difference(node, &NodeSet::Everything, &self.entries(node, inner)?),
            Condition::And(parts) => self.narrow(node, NodeSet::Everything, parts)?,
            Condition::Or(parts) => {
                algebra.union_of(node, &parts.iter().map(|part| self.entries(node, part)).collect::<Option<Vec<_>>>()?)
            }
            &Condition::Compare { child, is_equal, constant } => {
                let key = match child {
                    None => matches!(schema.node(node).kind, Kind::LeafList { .. }).then_some(node)?,
                    Some(name) => {
                        match algebra.children(node).filter(|&id| self.is_named(id, name)).collect::<Vec<_>>()[..] {
                            [] => return Some(NodeSet::Nothing),
                            [only] if schema.node(only).is_key => only,
                            _ => return None,
                        }
                    }
                };
                let equal = self.entries_with(key, constant)?;
                if is_equal { equal } else { algebra.difference(node, &NodeSet::Everything, &equal) }
            }
        })
    }

    /// Returns the entries whose `key` equals `constant`.
    fn entries_with(&self, key: NodeId, constant: Token<'_>) -> Option<NodeSet> {
        let parse = |text| self.algebra.schema.parse_value(key, text, &Notation::Xml(self.declared.clone())).ok();
        let value = match constant {
            Token::Literal(text) => parse(text),
            // XPath compares these as numbers, so text such as "05" would equal 5.
            Token::Number(text) => Some(
                parse(text).filter(|value| matches!(value, Value::Integer(_) | Value::Int64(_) | Value::Uint64(_)))?,
            ),
            _ => return None,
        };
        Some(value.map_or(NodeSet::Nothing, |value| NodeSet::only_where(key, value, NodeSet::Everything)))
    }

    /// Returns an error message for the first step that names no node. It looks no further than a wildcard or `//`.
    fn first_missing_step(&self, steps: &[Step<'_>]) -> Option<MissingStep> {
        let schema = self.algebra.schema;
        let mut parent = NodeId::ROOT;
        for step in steps.iter().take_while(|step| !step.is_at_any_depth && step.name.local != "*") {
            match schema.children(parent).find(|&child| self.is_named(child, step.name)) {
                Some(child) => parent = child,
                None => {
                    let in_other_module = schema.child(parent, None, step.name.local);
                    let message = match in_other_module {
                        Some(other) => {
                            format!("{} is in the module {}", schema.path(other), schema.module_of(other).name)
                        }
                        None => schema.no_such_child(parent, step.name.local),
                    };
                    return Some(MissingStep {
                        message,
                        names_a_node: parent != NodeId::ROOT || in_other_module.is_some(),
                    });
                }
            }
        }
        None
    }
}
