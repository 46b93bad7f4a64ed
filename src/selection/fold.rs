//! Covers a node set with a few plain paths, for a device that accepts no other filter.

use super::Bulk;
use super::node_set::{Algebra, Cases, NodeSet};
use crate::schema::{InstancePath, Kind, NodeId, Omission, Schema};

/// A path stands for those below it only if it brings at most this many times the leaves that are wanted there.
pub(super) const MAX_WIDENING: u32 = 8;
/// Guesses at the number of entries in a list and in a bulk list, for estimating how many values a path returns.
const ASSUMED_ENTRIES: f64 = 8.0;
const ASSUMED_BULK_ENTRIES: f64 = 1000.0;

/// What decides which paths may stand for others.
pub(crate) struct Folding<'a> {
    pub bulk: &'a Bulk,
    /// The most entries of a list that are requested one by one.
    pub max_keys: usize,
    /// Says whether a path is an optimized measurement point of the device. Such a path is requested whole if at least
    /// half of its leaves are wanted.
    pub is_point: &'a dyn Fn(&InstancePath) -> bool,
}

/// The ways to request a node set.
pub(crate) struct Cover {
    tops: Vec<Branch>,
    /// The lists without keys that cannot be requested, since they come only whole and hold a bulk list.
    pub unobtainable: Vec<InstancePath>,
}

/// How much a path returns.
#[derive(Clone, Copy, Default)]
struct Size {
    /// The estimated number of values.
    values: f64,
    /// The number of leaves in the schema.
    leaves: u32,
}

/// A path that could be requested, and the narrower paths that could be requested instead.
struct Branch {
    path: InstancePath,
    size: Size,
    /// The part of `size` that is in the node set.
    wanted: Size,
    /// Whether the path returns entries of a bulk list that the node set does not have.
    brings_bulk: bool,
    below: Vec<Branch>,
}

impl Cover {
    pub fn new(schema: &Schema, node_set: &NodeSet, folding: &Folding<'_>) -> Self {
        let mut builder = BranchBuilder {
            algebra: Algebra::new(schema),
            folding,
            sizes: Vec::new(),
            top: NodeId::ROOT,
            unobtainable: Vec::new(),
        };
        let mut tops = Vec::new();
        for top in schema.children(NodeId::ROOT).filter(|&top| schema.node(top).can_hold_data) {
            let own = node_set.of_child(top);
            if !own.is_nothing() {
                builder.measure(top);
                tops.extend(builder.branch(top.into(), own, 1.0));
            }
        }
        Self { tops, unobtainable: builder.unobtainable }
    }

    /// Returns at most `cap` paths that bring as little else as they can. If no `cap` paths may stand for the node set, it
    /// returns as few as may.
    pub fn paths(&self, cap: usize) -> Vec<InstancePath> {
        // Each path has a price in values. Bisect for the lowest price at which few enough paths are chosen, since that
        // returns the fewest values.
        let paths_at = |exponent: f64| {
            let mut paths = Vec::new();
            for top in &self.tops {
                top.choose(exponent.exp2(), &mut paths);
            }
            paths
        };
        let (mut low, mut high) = (-8.0, 200.0);
        if paths_at(low).len() <= cap {
            high = low;
        } else if paths_at(high).len() <= cap {
            for _ in 0..24 {
                let middle = f64::midpoint(low, high);
                if paths_at(middle).len() <= cap {
                    high = middle;
                } else {
                    low = middle;
                }
            }
        }
        paths_at(high).into_iter().cloned().collect()
    }
}

impl Branch {
    fn may_widen(&self) -> bool {
        !self.brings_bulk
            && self.size.leaves <= self.wanted.leaves.saturating_mul(MAX_WIDENING)
            && self.size.values <= self.wanted.values * f64::from(MAX_WIDENING)
    }

    /// Adds to `paths` either this path or narrower ones, whichever is cheaper if each path costs `price` values.
    /// Returns the number of values that they return.
    fn choose<'a>(&'a self, price: f64, paths: &mut Vec<&'a InstancePath>) -> f64 {
        let start = paths.len();
        let values: f64 = self.below.iter().map(|branch| branch.choose(price, paths)).sum();
        let saves_too_little = || self.size.values - values >= price * (paths.len() - start - 1) as f64;
        if !self.below.is_empty() && (!self.may_widen() || saves_too_little()) {
            return values;
        }
        paths.truncate(start);
        paths.push(&self.path);
        self.size.values
    }
}

/// Builds the tree of [`Branch`]es for a node set.
struct BranchBuilder<'a> {
    algebra: Algebra<'a>,
    folding: &'a Folding<'a>,
    /// For each node from `top` on, the size of all its instances within one instance of its parent.
    sizes: Vec<Size>,
    top: NodeId,
    unobtainable: Vec<InstancePath>,
}

impl BranchBuilder<'_> {
    fn entries_of(&self, node: NodeId) -> f64 {
        match self.algebra.schema.node(node).kind {
            Kind::List { .. } if self.folding.bulk.is_list(node) => ASSUMED_BULK_ENTRIES,
            Kind::List { .. } => ASSUMED_ENTRIES,
            _ => 1.0,
        }
    }

    /// Works out the sizes of the nodes under the top-level node `top`.
    fn measure(&mut self, top: NodeId) {
        let schema = self.algebra.schema;
        let mut sizes = vec![Size::default(); schema.subtree(top).len()];
        for node in schema.descendants(top).rev().chain([top]).filter(|&node| schema.node(node).can_hold_data) {
            let own = &mut sizes[node.index() - top.index()];
            *own = Size { values: own.values.max(1.0) * self.entries_of(node), leaves: own.leaves.max(1) };
            if node != top {
                let own = *own;
                let parent = &mut sizes[schema.parent(node).index() - top.index()];
                *parent = Size { values: parent.values + own.values, leaves: parent.leaves + own.leaves };
            }
        }
        (self.sizes, self.top) = (sizes, top);
    }

    /// Returns whether a bulk list is at or below `node`. A list that the schema leaves out may be one.
    fn holds_bulk(&self, node: NodeId) -> bool {
        let schema = self.algebra.schema;
        self.folding.bulk.is_at_or_below(schema, node) || schema.node(node).omission == Omission::Lists
    }

    /// Builds the branch for `path`, or returns `None` if nothing of it can be requested. `weight` is the estimated number
    /// of instances of its parent.
    fn branch(&mut self, path: InstancePath, node_set: &NodeSet, weight: f64) -> Option<Branch> {
        let (schema, node) = (self.algebra.schema, path.node);
        let own = self.sizes[node.index() - self.top.index()];
        let size = Size { values: own.values * weight, ..own };
        let is_keyless = schema.is_keyless_list(node);
        // A router may take no notice of the module in a path.
        let brings_bulk = !is_keyless && self.folding.bulk.is_above_namesake(node);
        let mut branch = Branch { path, size, wanted: size, brings_bulk, below: Vec::new() };
        match node_set {
            NodeSet::Nothing => return None,
            NodeSet::ByKey(cases) if schema.keys(node).len() > 0 => return self.by_key(branch, cases, weight),
            NodeSet::Everything if brings_bulk => {}
            NodeSet::Everything | NodeSet::ByKey(_) | NodeSet::If(_) => return Some(branch),
            NodeSet::Children(_) => {}
        }
        let unobtainable = self.unobtainable.len();
        for child in schema.children(node).filter(|&child| schema.node(child).can_hold_data) {
            let own = node_set.of_child(child);
            let path = (!own.is_nothing()).then(|| InstancePath { node: child, keys: branch.path.keys.clone() });
            match path.and_then(|path| self.branch(path, own, weight * self.entries_of(node))) {
                Some(below) => branch.below.push(below),
                None => branch.brings_bulk |= self.holds_bulk(child),
            }
        }
        branch.brings_bulk |= branch.below.iter().any(|below| below.brings_bulk)
            || (!is_keyless && schema.node(node).omission == Omission::Lists);
        branch.wanted = Size {
            values: branch.below.iter().map(|below| below.wanted.values).sum(),
            leaves: branch.below.iter().map(|below| below.wanted.leaves).sum(),
        };
        // The entries of a list without keys cannot be put together from parts.
        if is_keyless && branch.brings_bulk {
            self.unobtainable.truncate(unobtainable);
            self.unobtainable.push(branch.path);
            return None;
        }
        if branch.below.is_empty() {
            return None;
        }
        let is_point = || branch.wanted.values * 2.0 >= size.values && (self.folding.is_point)(&branch.path);
        if is_keyless || (!branch.brings_bulk && is_point()) {
            branch.below.clear();
        }
        Some(branch)
    }

    /// Completes the `branch` of a list whose entries differ in what is wanted of them.
    fn by_key(&mut self, mut branch: Branch, cases: &Cases, weight: f64) -> Option<Branch> {
        let node = branch.path.node;
        let all: Vec<_> = cases.by_value.values().chain([&cases.otherwise]).cloned().collect();
        let of_any = self.algebra.union_of(node, &all);
        // Without its key, a path brings to every entry what is wanted of some.
        let extra = self.algebra.difference(node, &of_any, &cases.otherwise);
        let spreads_bulk =
            (cases.otherwise.is_nothing() && self.folding.bulk.is_list(node)) || self.has_bulk(node, &extra);
        if self.algebra.is_exhausted() {
            return if self.holds_bulk(node) { self.give_up(branch) } else { Some(branch) };
        }
        if !spreads_bulk && (!cases.otherwise.is_nothing() || cases.by_value.len() > self.folding.max_keys) {
            return self.branch(branch.path, &of_any, weight);
        }
        branch.below.extend(self.branch(branch.path.clone(), &cases.otherwise, weight));
        let weight = weight / self.entries_of(node).max(cases.by_value.len() as f64 * 2.0);
        for (value, own) in &cases.by_value {
            let mut keys = branch.path.keys.clone();
            keys.push((cases.key, value.clone()));
            let own = self.algebra.difference(node, own, &cases.otherwise);
            branch.below.extend(self.branch(InstancePath { node, keys }, &own, weight));
        }
        branch.brings_bulk |= self.holds_bulk(node);
        branch.wanted = Size {
            values: branch.below.iter().map(|below| below.wanted.values).sum(),
            leaves: branch.below.iter().map(|below| below.wanted.leaves).max()?,
        };
        Some(branch)
    }

    fn give_up(&mut self, branch: Branch) -> Option<Branch> {
        self.unobtainable.push(branch.path);
        None
    }

    /// Returns whether `node_set` has anything in a bulk list below `node`.
    fn has_bulk(&self, node: NodeId, node_set: &NodeSet) -> bool {
        match node_set {
            NodeSet::Nothing => false,
            NodeSet::Everything | NodeSet::If(_) => self.holds_bulk(node),
            NodeSet::Children(children) => {
                children.iter().any(|(child, own)| self.folding.bulk.is_list(*child) || self.has_bulk(*child, own))
            }
            NodeSet::ByKey(cases) => {
                cases.by_value.values().chain([&cases.otherwise]).any(|own| self.has_bulk(node, own))
            }
        }
    }
}
