//! Covers a node set with a few plain paths, for a device that accepts no other filter.

use super::node_set::{Algebra, NodeSet};
use crate::schema::{InstancePath, Kind, NodeId, Schema};

/// A guess at the number of entries in a list, for estimating how many leaves a path returns.
const ASSUMED_ENTRIES: f64 = 8.0;

/// A path that could be requested, and the narrower paths that could be requested instead.
struct Branch {
    path: InstancePath,
    /// The estimated number of leaves that the path returns.
    size: f64,
    /// How many of those leaves are in the node set.
    wanted: f64,
    below: Vec<Branch>,
}

impl NodeSet {
    /// Returns at most `cap` paths that cover the node set, or one for each top-level node if those are more.
    ///
    /// `is_point` says whether a path is an optimized measurement point of the device. Such a path is requested whole
    /// if at least half of its leaves are wanted.
    pub fn paths(&self, schema: &Schema, cap: usize, is_point: &dyn Fn(&InstancePath) -> bool) -> Vec<InstancePath> {
        let mut sizes = vec![0.0; schema.len()];
        for node in schema.node_ids().rev() {
            let factor = if matches!(schema.node(node).kind, Kind::List { .. }) { ASSUMED_ENTRIES } else { 1.0 };
            sizes[node.index()] = f64::max(sizes[node.index()], 1.0) * factor;
            sizes[schema.node(node).parent.index()] += sizes[node.index()];
        }
        let builder = BranchBuilder { algebra: Algebra::new(schema), sizes, max_keys: cap / 2, is_point };
        let mut tops = builder.children(&NodeId::ROOT.into(), self, 1.0);
        if builder.algebra.is_exhausted() {
            for top in &mut tops {
                top.below.clear();
            }
        }
        // Each path has a price in leaves. Bisect for the lowest price at which few enough paths are chosen, since that
        // returns the fewest leaves.
        let paths_at = |exponent: f64| {
            let mut paths = Vec::new();
            for top in &tops {
                top.choose(exponent.exp2(), &mut paths);
            }
            paths
        };
        let (mut low, mut high) = (-8.0, 200.0);
        for _ in 0..24 {
            let middle = f64::midpoint(low, high);
            if paths_at(middle).len() <= cap.max(tops.len()) {
                high = middle;
            } else {
                low = middle;
            }
        }
        paths_at(high).into_iter().cloned().collect()
    }
}

impl Branch {
    /// Adds to `paths` either this path or narrower ones, whichever is cheaper if each path costs `price` leaves.
    /// Returns the number of leaves that they return.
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

/// Builds the tree of [`Branch`]es for a node set.
struct BranchBuilder<'a> {
    algebra: Algebra<'a>,
    /// For each node, the estimated number of leaves in all its instances within one instance of its parent.
    sizes: Vec<f64>,
    /// The most entries of a list that are requested one by one.
    max_keys: usize,
    is_point: &'a dyn Fn(&InstancePath) -> bool,
}

impl BranchBuilder<'_> {
    fn children(&self, parent: &InstancePath, node_set: &NodeSet, weight: f64) -> Vec<Branch> {
        let schema = self.algebra.schema;
        let selected = schema.children(parent.node).filter(|&child| schema.node(child).can_hold_data);
        let selected =
            selected.map(|node| (node, node_set.of_child(node))).filter(|(_, node_set)| !node_set.is_nothing());
        selected
            .map(|(node, node_set)| self.branch(InstancePath { node, keys: parent.keys.clone() }, node_set, weight))
            .collect()
    }

    /// Builds the branch for `path`. `weight` is the estimated number of instances of its parent.
    fn branch(&self, path: InstancePath, node_set: &NodeSet, weight: f64) -> Branch {
        let node = path.node;
        let kind = self.algebra.schema.node(node).kind;
        let size = self.sizes[node.index()] * weight;
        let below = match (node_set, kind) {
            (NodeSet::ByKey(cases), Kind::List { keys: 1.., .. }) => {
                if !cases.otherwise.is_nothing() || cases.by_value.len() > self.max_keys {
                    let all: Vec<_> = cases.by_value.values().chain([&cases.otherwise]).cloned().collect();
                    return self.branch(path, &self.algebra.union_of(node, &all), weight);
                }
                let weight = weight / ASSUMED_ENTRIES.max(cases.by_value.len() as f64 * 2.0);
                let entry = |(value, node_set): (&_, _)| {
                    let keys = path.keys.iter().cloned().chain([(cases.key, Clone::clone(value))]).collect();
                    self.branch(InstancePath { node, keys }, node_set, weight)
                };
                cases.by_value.iter().map(entry).collect()
            }
            (NodeSet::Children(_), Kind::List { keys: 1.., .. }) => {
                self.children(&path, node_set, weight * ASSUMED_ENTRIES)
            }
            (NodeSet::Children(_), Kind::Container { .. }) => self.children(&path, node_set, weight),
            // The entries of a list without keys cannot be put together from parts.
            _ => Vec::new(),
        };
        let wanted = if below.is_empty() { size } else { below.iter().map(|branch| branch.wanted).sum() };
        let is_folded = !below.is_empty() && wanted * 2.0 >= size && (self.is_point)(&path);
        Branch { path, size, wanted, below: if is_folded { Vec::new() } else { below } }
    }
}
