//! Turns a pick into few plain paths that cover it, for a device that takes nothing else.

use super::node_set::{Algebra, NodeSet};
use crate::schema::{InstancePath, Kind, NodeId, Schema};

/// A guess at the entries of a list, for weighing what a path brings.
const ENTRIES: f64 = 8.0;

/// A path, and those that could be asked for in its place.
struct Branch {
    path: InstancePath,
    /// The leaves that it brings.
    size: f64,
    wanted: f64,
    below: Vec<Branch>,
}

impl NodeSet {
    /// At most `cap` paths, unless more top-level nodes are picked. A point stands for its leaves if half are wanted.
    pub fn paths(&self, schema: &Schema, cap: usize, is_point: &dyn Fn(&InstancePath) -> bool) -> Vec<InstancePath> {
        let mut sizes = vec![0.0; schema.len()];
        for node in schema.node_ids().rev() {
            let factor = if matches!(schema.node(node).kind, Kind::List { .. }) { ENTRIES } else { 1.0 };
            sizes[node.index()] = f64::max(sizes[node.index()], 1.0) * factor;
            sizes[schema.node(node).parent.index()] += sizes[node.index()];
        }
        let folder = Folder { algebra: Algebra::new(schema), sizes, max_keys: cap / 2, is_point };
        let mut tops = folder.children(&NodeId::ROOT.into(), self, 1.0);
        if folder.algebra.is_spent() {
            tops.iter_mut().for_each(|top| top.below.clear());
        }
        // Each path has a price in leaves. The lowest price at which few enough are chosen brings the fewest leaves.
        let paths_at = |exponent: f64| {
            let mut paths = Vec::new();
            tops.iter().for_each(|top| _ = top.choose(exponent.exp2(), &mut paths));
            paths
        };
        let (mut low, mut high) = (-8.0, 200.0);
        for _ in 0..24 {
            let middle = f64::midpoint(low, high);
            *(if paths_at(middle).len() <= cap.max(tops.len()) { &mut high } else { &mut low }) = middle;
        }
        paths_at(high).into_iter().cloned().collect()
    }
}

impl Branch {
    /// Adds the cheapest paths, and returns the leaves that they bring.
    fn choose<'a>(&'a self, price: f64, paths: &mut Vec<&'a InstancePath>) -> f64 {
        let start = paths.len();
        let size: f64 = self.below.iter().map(|branch| branch.choose(price, paths)).sum();
        if !self.below.is_empty() && self.size - size >= price * (paths.len() - start - 1) as f64 {
            return size;
        }
        paths.truncate(start);
        paths.push(&self.path);
        self.size
    }
}

struct Folder<'a> {
    algebra: Algebra<'a>,
    /// The leaves in all instances of each node within its parent.
    sizes: Vec<f64>,
    /// More entries of a list are not asked for one by one.
    max_keys: usize,
    is_point: &'a dyn Fn(&InstancePath) -> bool,
}

impl Folder<'_> {
    fn children(&self, parent: &InstancePath, node_set: &NodeSet, weight: f64) -> Vec<Branch> {
        let schema = self.algebra.schema;
        let picked = schema.children(parent.node).filter(|&child| schema.node(child).can_hold_data);
        let picked = picked.map(|node| (node, node_set.of_child(node))).filter(|(_, node_set)| !node_set.is_nothing());
        picked
            .map(|(node, node_set)| self.branch(InstancePath { node, keys: parent.keys.clone() }, node_set, weight))
            .collect()
    }

    /// `weight` is the number of instances of its parent.
    fn branch(&self, path: InstancePath, node_set: &NodeSet, weight: f64) -> Branch {
        let (node, kind) = (path.node, self.algebra.schema.node(path.node).kind);
        let size = self.sizes[node.index()] * weight;
        let below = match (node_set, kind) {
            (NodeSet::ByKey(cases), Kind::List { keys: 1.., .. }) => {
                if !cases.otherwise.is_nothing() || cases.by_value.len() > self.max_keys {
                    let all: Vec<_> = cases.by_value.values().chain([&cases.otherwise]).cloned().collect();
                    return self.branch(path, &self.algebra.union_of(node, &all), weight);
                }
                let weight = weight / ENTRIES.max(cases.by_value.len() as f64 * 2.0);
                let entry = |(value, node_set): (&_, _)| {
                    let keys = path.keys.iter().cloned().chain([(cases.key, Clone::clone(value))]).collect();
                    self.branch(InstancePath { node, keys }, node_set, weight)
                };
                cases.by_value.iter().map(entry).collect()
            }
            (NodeSet::Children(_), Kind::List { keys: 1.., .. }) => self.children(&path, node_set, weight * ENTRIES),
            (NodeSet::Children(_), Kind::Container { .. }) => self.children(&path, node_set, weight),
            // The entries of a list without keys cannot be put together from parts.
            _ => Vec::new(),
        };
        let wanted = if below.is_empty() { size } else { below.iter().map(|branch| branch.wanted).sum() };
        let is_folded = !below.is_empty() && wanted * 2.0 >= size && (self.is_point)(&path);
        Branch { path, size, wanted, below: if is_folded { Vec::new() } else { below } }
    }
}
