//! Compiles every kind of filter to one form, the [`Selection`], which can also be printed as XPath.
//!
//! A selection is made once per subscription and schema. It never learns where data lives.

mod bulk;
mod filter;
mod fold;
mod from_tags;
mod keyless;
mod metrics;
mod node_set;
mod predicate;
mod print;
mod sets;
mod subtree;
mod xpath;

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use fixedbitset::FixedBitSet;

pub(crate) use self::bulk::Bulk;
pub(crate) use self::filter::{Compilation, Filter, FilterError, Purpose, UnresolvedNames};
pub(crate) use self::fold::{Cover, Folding};
pub(crate) use self::metrics::SelectedMetrics;
use self::node_set::Algebra;
pub(crate) use self::node_set::NodeSet;
pub(crate) use self::predicate::Operand;
pub(crate) use self::print::Xpath;
pub(crate) use self::sets::Sets;
use self::xpath::DeferredPath;
pub(crate) use self::xpath::NamedStep;
pub(crate) use crate::document::xpath::Qualify;
use crate::schema::{Kind, Match, NodeId, Schema, Value};

/// A filter compiled for one schema.
#[derive(Clone, Debug)]
pub(crate) struct Selection {
    /// The XPaths that test more than keys, and so can be evaluated only with data. Mostly there are none.
    deferred: Vec<DeferredPath>,
    /// One node set for each combination of deferred paths. The set at index `i` applies to the nodes that lie within
    /// exactly those deferred paths whose bits are set in `i`.
    node_sets: Vec<NodeSet>,
    /// The number of instance tags that the selection was made from, which raises the budget for work on it.
    instance_entries: usize,
    /// The data that the predicates of the deferred paths may test.
    visible: NodeSet,
    /// Whether the node sets show which nodes the filter named; see [`Purpose::Read`].
    keeps_levels: bool,
    /// What is selected in bulk lists or in wide lists without keys, and is not asked of a router.
    withheld: NodeSet,
    /// The part of `withheld` that is in no bulk list. Data is incomplete without it.
    too_wide: NodeSet,
    /// The common metrics that the selection answers, once those have been looked for.
    metrics: Option<Arc<SelectedMetrics>>,
}

impl PartialEq for Selection {
    fn eq(&self, other: &Self) -> bool {
        (&self.deferred, &self.node_sets, &self.visible, &self.withheld, &self.metrics)
            == (&other.deferred, &other.node_sets, &other.visible, &other.withheld, &other.metrics)
    }
}

impl Eq for Selection {}

impl Hash for Selection {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.deferred, &self.node_sets).hash(state);
    }
}

/// A node of the data that deferred paths are evaluated on.
pub(crate) trait Instance: Sized {
    /// Returns the container or list entry at `position` among the instances of the child `node`.
    fn child(&self, node: NodeId, position: usize) -> Option<Self>;

    /// Returns the value at `position` among the instances of the child leaf or leaf-list `node`.
    fn value(&self, node: NodeId, position: usize) -> Option<Value>;

    /// Returns whether `test` holds for any instance of `operand` in this row, in their order. It gets the instance's
    /// value, if that is of a leaf or a leaf-list.
    fn any(&self, operand: &Operand, test: &mut dyn FnMut(Option<&Value>) -> bool) -> bool;
}

impl Selection {
    pub fn is_empty(&self) -> bool {
        self.node_sets.iter().all(NodeSet::is_nothing)
    }

    /// Returns the node set, or `None` if it depends on data.
    pub fn fixed_node_set(&self) -> Option<&NodeSet> {
        self.node_sets.first().filter(|_| self.deferred.is_empty())
    }

    /// Returns the node set, which may test values, or `None` if it takes libyang to evaluate.
    pub fn native_node_set(&self, schema: &Schema) -> Option<NodeSet> {
        let found = self.deferred.iter().map(|path| path.native.clone()).collect::<Option<Vec<_>>>()?;
        self.given_paths(&self.algebra(schema), &found).ok()
    }

    /// Returns the node set for the data `root`. Unless it is native, libyang parses the RFC 7951 text that `json` gives
    /// of that data, which is slow.
    pub fn resolve(
        &self,
        schema: &Schema,
        json: impl FnOnce() -> Vec<u8>,
        root: &impl Instance,
    ) -> Result<NodeSet, String> {
        if let Some(node_set) = self.native_node_set(schema) {
            return Ok(node_set.of_row(root).clone());
        }
        let texts: Vec<_> = self.deferred.iter().map(|path| path.text.as_str()).collect();
        let (algebra, matches) = (self.algebra(schema), schema.evaluate_xpaths(json(), &texts)?);
        let found: Vec<_> =
            matches.iter().map(|found| node_set_of_match(&algebra, NodeId::ROOT, found, root)).collect();
        self.given_paths(&algebra, &found)
    }

    fn algebra<'a>(&self, schema: &'a Schema) -> Algebra<'a> {
        Algebra::new(schema).allowing_for(self.instance_entries).keeping_levels(self.keeps_levels)
    }

    /// Returns the node set, given what each deferred path has `found`.
    fn given_paths(&self, algebra: &Algebra<'_>, found: &[NodeSet]) -> Result<NodeSet, String> {
        let parts = self.node_sets.iter().enumerate().map(|(mask, node_set)| {
            found.iter().enumerate().fold(node_set.clone(), |node_set, (bit, path)| match mask >> bit & 1 {
                1 => algebra.intersection(NodeId::ROOT, &node_set, path),
                _ => algebra.difference(NodeId::ROOT, &node_set, path),
            })
        });
        let node_set = algebra.union_of(NodeId::ROOT, &parts.collect::<Vec<_>>());
        if algebra.is_exhausted() { Err("the XPath matches too many separate nodes".into()) } else { Ok(node_set) }
    }

    /// Returns the schema nodes that have, or lie above, an instance that may be selected or tested.
    pub fn nodes(&self, schema: &Schema) -> FixedBitSet {
        fn mark(schema: &Schema, node: NodeId, node_set: &NodeSet, nodes: &mut FixedBitSet) {
            match node_set {
                NodeSet::Nothing => {}
                NodeSet::Everything | NodeSet::If(_) => nodes.insert_range(schema.subtree(node)),
                NodeSet::Children(children) => {
                    nodes.insert(node.index());
                    for (child, node_set) in children.iter() {
                        mark(schema, *child, node_set, nodes);
                    }
                }
                NodeSet::ByKey(cases) => {
                    for node_set in cases.by_value.values().chain([&cases.otherwise]) {
                        mark(schema, node, node_set, nodes);
                    }
                }
            }
        }
        let mut nodes = FixedBitSet::with_capacity(schema.len());
        for node_set in self.deferred.iter().map(|path| &path.read).chain([&self.bound(schema)]) {
            mark(schema, NodeId::ROOT, node_set, &mut nodes);
        }
        nodes.remove(NodeId::ROOT.index());
        nodes
    }
}

/// Converts what libyang matched below `node` to a node set, reading the keys of entries from `instance`.
fn node_set_of_match<I: Instance>(algebra: &Algebra<'_>, node: NodeId, found: &Match, instance: &I) -> NodeSet {
    let Match::Within(children) = found else { return NodeSet::Everything };
    let schema = algebra.schema;
    let node_set_of_instance = |&(child, position, ref found): &(NodeId, usize, Match)| {
        let kind = schema.node(child).kind;
        let inner = match kind {
            Kind::Leaf | Kind::Any => return Some(NodeSet::Everything),
            Kind::LeafList { .. } => {
                return Some(NodeSet::only_where(child, instance.value(child, position)?, NodeSet::Everything));
            }
            Kind::Container { .. } | Kind::List { .. } => instance.child(child, position)?,
        };
        let node_set = node_set_of_match(algebra, child, found, &inner);
        if matches!(kind, Kind::List { keys: 0, .. }) {
            return Some(NodeSet::only_where(child, Value::Integer(position as i64), node_set));
        }
        schema
            .keys(child)
            .rev()
            .try_fold(node_set, |node_set, key| Some(NodeSet::only_where(key, inner.value(key, 0)?, node_set)))
    };
    let by_child = children.chunk_by(|a, b| a.0 == b.0).map(|instances| {
        let child = instances[0].0;
        (child, algebra.union_of(child, &instances.iter().filter_map(node_set_of_instance).collect::<Vec<_>>()))
    });
    let mut by_child: Vec<_> = by_child.collect();
    by_child.sort_by_key(|(child, _)| *child);
    algebra.of_children(node, by_child)
}

#[cfg(test)]
mod tests;
