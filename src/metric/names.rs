//! Gives nodes, keys and series short names that stay distinct, for the formats that have no tree.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use fixedbitset::FixedBitSet;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::admission::series_id;
use super::family::unit_suffix;
use super::gnmic::GnmicNames;
use crate::base::text::fnv;
use crate::schema::{Kind, NodeId, Schema};

/// The name of the key that tells the entries of a keyless list apart.
const POSITION: &str = "position";

/// What a series is named by.
#[derive(Clone, Copy, Default)]
pub(crate) enum Names<'a> {
    /// Its leaf's path, with a module's name only where two modules would clash.
    #[default]
    Path,
    /// Its leaf's path, with the name of each module on it.
    Qualified,
    /// The catalogue. A leaf that answers no common metric is named as with `Qualified`.
    Common,
    /// What gnmic would name it.
    Gnmic(&'a GnmicNames),
}

/// Returns the nodes from just below the enclosing list, or the root, down to `node`.
pub(crate) fn steps_from_owner(schema: &Schema, node: NodeId) -> Vec<NodeId> {
    let owner = schema.owner(node);
    let mut lineage = schema.lineage(node);
    lineage.retain(|&step| step > owner);
    lineage
}

/// Returns the names of the keys of `list`. A keyless list has the one key [`POSITION`].
pub(crate) fn key_names(schema: &Schema, list: NodeId) -> impl Iterator<Item = &str> {
    let keys = schema.keys(list);
    (keys.len() == 0).then_some(POSITION).into_iter().chain(keys.map(|key| &*schema.node(key).name))
}

/// Returns `text` with `_` in place of each character that is not an ASCII letter or digit.
pub(crate) fn identifier(text: &str) -> String {
    text.replace(|character: char| !character.is_ascii_alphanumeric(), "_")
}

/// Gives out names that stay distinct even after conversion to an [`identifier`].
#[derive(Clone)]
pub(crate) struct Namer(Vec<String>);

impl Namer {
    /// Creates a namer that never gives out any of `names`.
    pub fn reserving(names: &[&str]) -> Self {
        Self(names.iter().map(|name| identifier(name)).collect())
    }

    pub fn reserve(&mut self, name: &str) {
        self.0.push(identifier(name));
    }

    /// Returns `name` if it is free. Otherwise prefixes the names of `above` and its ancestors until it is, and as a
    /// last resort appends a number.
    pub fn name(&mut self, schema: &Schema, above: NodeId, mut name: String) -> String {
        let mut ancestors = schema.lineage(above);
        let mut numbers = 2..;
        while self.0.contains(&identifier(&name)) {
            name = match ancestors.pop() {
                Some(ancestor) => format!("{}_{name}", schema.node(ancestor).name),
                None => format!("{name}_{}", numbers.next().unwrap_or_default()),
            };
        }
        self.0.push(identifier(&name));
        name
    }

    /// Returns a distinct name of the form `list_key` for each key of `list`.
    pub fn key_labels(&mut self, schema: &Schema, list: NodeId, names: Names<'_>) -> Vec<String> {
        let node = schema.node(list);
        let name = |key| match names {
            Names::Gnmic(gnmic) => gnmic.key_name(schema, list, key),
            _ => format!("{}_{key}", node.name),
        };
        key_names(schema, list).map(|key| self.name(schema, schema.parent(list), name(key))).collect()
    }
}

/// The nodes of a schema whose names clash, each by the hash of its path. A schema with only some of those modules takes
/// them over, so that its series have the same names.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct NameClashes {
    qualified: BTreeSet<u64>,
    clashing: BTreeSet<u64>,
}

impl NameClashes {
    pub fn of(schema: Arc<Schema>) -> Self {
        let names = NodeNames::new(schema.clone(), Self::default());
        let hashes = |has: &dyn Fn(NodeId) -> bool| {
            schema.node_ids().filter(|&node| has(node)).map(|node| fnv(&schema.path(node))).collect()
        };
        let clashing: BTreeSet<_> = names.trees().values().flat_map(|trees| names.clashing(trees)).collect();
        Self {
            qualified: hashes(&|node| names.qualified().contains(node.index())),
            clashing: hashes(&|node| clashing.contains(&node)),
        }
    }
}

/// The short names and the series names of one schema's nodes. Clashes are looked for on first use.
pub(crate) struct NodeNames {
    schema: Arc<Schema>,
    inherited: NameClashes,
    /// The nodes whose short names must be qualified with their module.
    qualified: OnceLock<FixedBitSet>,
    /// For each top-level node, the trees in which the names of its series may occur too.
    trees: OnceLock<BTreeMap<NodeId, Arc<AlikeTrees>>>,
    /// The qualified names that series have had so far.
    qualified_names: Mutex<BTreeMap<NodeId, String>>,
    /// The leaves that label the entries of a list, by the list and a hash of the setting that names them.
    label_leaves: Mutex<BTreeMap<(NodeId, u64), Vec<NodeId>>>,
}

/// Top-level nodes whose names start alike. Clashes are looked for in these alone, since a whole release takes seconds.
struct AlikeTrees {
    tops: Vec<NodeId>,
    /// The leaves whose series would have the same name as another leaf's.
    clashing: OnceLock<BTreeSet<NodeId>>,
}

impl NodeNames {
    pub fn new(schema: Arc<Schema>, inherited: NameClashes) -> Self {
        Self {
            schema,
            inherited,
            qualified: OnceLock::new(),
            trees: OnceLock::new(),
            qualified_names: Mutex::default(),
            label_leaves: Mutex::default(),
        }
    }

    pub(super) fn schema(&self) -> &Schema {
        &self.schema
    }

    /// Returns the leaves of `list` that `wanted` names. `find` runs only once, since it may go through a whole release.
    pub(super) fn label_leaves(
        &self,
        list: NodeId,
        wanted: &[String],
        find: impl FnOnce() -> Vec<NodeId>,
    ) -> Vec<NodeId> {
        self.label_leaves.lock().entry((list, series_id(wanted))).or_insert_with(find).clone()
    }

    pub fn inherited(&self) -> &NameClashes {
        &self.inherited
    }

    /// Returns the name of `node`, qualified with its module only if a sibling has an equal or better claim to the bare
    /// name. A node of a loaded module has the best claim, then one of its parent's module, and then one of OpenConfig.
    pub fn short_name(&self, node: NodeId) -> Cow<'_, str> {
        let schema = &*self.schema;
        match self.qualified().contains(node.index()) {
            true => format!("{}:{}", schema.module_of(node).name, schema.node(node).name).into(),
            false => Cow::Borrowed(&schema.node(node).name),
        }
    }

    fn qualified(&self) -> &FixedBitSet {
        self.qualified.get_or_init(|| {
            let schema = &*self.schema;
            let mut qualified = FixedBitSet::with_capacity(schema.len());
            // Only where modules meet can siblings have one name.
            let guests = || schema.node_ids().filter(|&node| schema.starts_module(node));
            for parent in guests().map(|node| schema.parent(node)).collect::<BTreeSet<_>>() {
                let rank = |id| {
                    let node = schema.node(id);
                    (&*node.name, node.provenance, schema.starts_module(id), !schema.is_openconfig(id))
                };
                let mut siblings: Vec<_> = schema.children(parent).map(|node| (rank(node), node)).collect();
                siblings.sort();
                for namesakes in siblings.chunk_by(|(a, _), (b, _)| a.0 == b.0) {
                    let has_best = namesakes.get(1).is_none_or(|(second, _)| *second != namesakes[0].0);
                    qualified.extend(namesakes.iter().skip(has_best.into()).map(|(_, node)| node.index()));
                }
            }
            let inherited = &self.inherited.qualified;
            let was_qualified = |&node: &NodeId| !inherited.is_empty() && inherited.contains(&fnv(&schema.path(node)));
            qualified.extend(guests().filter(was_qualified).map(NodeId::index));
            qualified
        })
    }

    fn trees(&self) -> &BTreeMap<NodeId, Arc<AlikeTrees>> {
        self.trees.get_or_init(|| {
            let start = |top| format!("{}_", without_type_suffix(&identifier(&self.short_name(top))));
            let mut starts: Vec<_> = self.schema.children(NodeId::ROOT).map(|top| (start(top), top)).collect();
            starts.sort();
            let (mut all, mut rest) = (BTreeMap::new(), &starts[..]);
            while let Some((shortest, _)) = rest.first() {
                let alike;
                (alike, rest) = rest.split_at(rest.partition_point(|(start, _)| start.starts_with(shortest)));
                let mut tops: Vec<_> = alike.iter().map(|(_, top)| *top).collect();
                tops.sort();
                let trees = Arc::new(AlikeTrees { tops, clashing: OnceLock::new() });
                all.extend(trees.tops.iter().map(|&top| (top, trees.clone())));
            }
            all
        })
    }

    fn clashing<'a>(&self, trees: &'a AlikeTrees) -> &'a BTreeSet<NodeId> {
        trees.clashing.get_or_init(|| {
            let schema = &*self.schema;
            // The name so far, and for each node on the way to it, where that node's subtree and its part of the name end.
            let (mut name, mut open) = (String::new(), Vec::<(NodeId, usize)>::new());
            let mut spellings = Vec::new();
            for id in trees.tops.iter().flat_map(|&top| std::iter::once(top).chain(schema.descendants(top))) {
                let node = schema.node(id);
                while open.pop_if(|(end, _)| *end <= id).is_some() {}
                name.truncate(open.last().map_or(0, |(_, length)| *length));
                let own = identifier(&self.short_name(id));
                name.extend([if open.is_empty() { "" } else { "_" }, &own]);
                open.push((schema.end(id), name.len()));
                if matches!(node.kind, Kind::Leaf | Kind::LeafList { .. }) {
                    let hash = |spelt: &str| fnv(without_type_suffix(spelt));
                    spellings.push((hash(&name), id));
                    if !node.definition.units().is_empty() {
                        spellings.push((hash(&(name.clone() + &unit_suffix(&own, node.definition.units()))), id));
                    }
                }
            }
            spellings.sort_unstable();
            spellings.dedup();
            let clashes = spellings.chunk_by(|a, b| a.0 == b.0).filter(|alike| alike.len() > 1);
            clashes.flatten().map(|(_, leaf)| *leaf).collect()
        })
    }

    /// Returns the name of the series of `leaf` that depends on no other module.
    pub(super) fn qualified_name(&self, leaf: NodeId) -> String {
        self.qualified_names.lock().entry(leaf).or_insert_with(|| qualified_series_name(&self.schema, leaf)).clone()
    }

    /// Returns the short names from the top level down to `node`, joined by `separator`.
    pub fn short_path(&self, node: NodeId, separator: &str) -> String {
        self.schema.lineage(node).into_iter().map(|step| self.short_name(step)).collect::<Vec<_>>().join(separator)
    }

    /// Returns the dotted name of the series of `leaf`. Leaves whose names could be spelt alike, with any suffix, each
    /// get a hash of their path appended. The name depends only on the schema, never on the data.
    pub(super) fn series_name(&self, leaf: NodeId) -> String {
        let plain = self.short_path(leaf, "/").split('/').map(identifier).collect::<Vec<_>>().join(".");
        if self.needs_hash(leaf) { format!("{plain}_{:08x}", fnv(&self.schema.path(leaf)) as u32) } else { plain }
    }

    fn needs_hash(&self, leaf: NodeId) -> bool {
        let (trees, inherited) = (self.trees().range(..=leaf).next_back(), &self.inherited.clashing);
        trees.is_some_and(|(_, trees)| self.clashing(trees).contains(&leaf))
            || (!inherited.is_empty() && inherited.contains(&fnv(&self.schema.path(leaf))))
    }

    /// Returns whether the default name of the series of `leaf` is not just its path, because another node has that.
    pub fn is_disambiguated(&self, leaf: NodeId) -> bool {
        self.needs_hash(leaf) || self.schema.lineage(leaf).iter().any(|step| self.qualified().contains(step.index()))
    }
}

/// Returns the dotted name of the series of `leaf`, with each module that RFC 7951 would name. If another leaf of those
/// modules could be spelt alike, it gets a hash of its path appended.
fn qualified_series_name(schema: &Schema, leaf: NodeId) -> String {
    let step = |node: NodeId| match schema.starts_module(node) {
        true => format!("{}.{}", identifier(&schema.module_of(node).name), identifier(&schema.node(node).name)),
        false => identifier(&schema.node(node).name),
    };
    let name = schema.lineage(leaf).into_iter().map(step).collect::<Vec<_>>().join(".");
    let spellings = |name: &str, leaf: NodeId| {
        let with_units = identifier(name) + &unit_suffix(name, schema.node(leaf).definition.units());
        [identifier(name), with_units].map(|spelt| without_type_suffix(&spelt).to_owned())
    };
    let (own, modules) =
        (spellings(&name, leaf), Vec::from_iter(schema.lineage(leaf).into_iter().map(|node| schema.node(node).module)));
    let mut unvisited = vec![(NodeId::ROOT, String::new())];
    while let Some((parent, start)) = unvisited.pop() {
        for node in schema.children(parent).filter(|&node| node != leaf && modules.contains(&schema.node(node).module))
        {
            let other = format!("{start}{}", step(node));
            if matches!(schema.node(node).kind, Kind::Leaf | Kind::LeafList { .. }) {
                if spellings(&other, node).iter().any(|spelt| own.contains(spelt)) {
                    return format!("{name}_{:08x}", fnv(&schema.path(leaf)) as u32);
                }
            } else if own.iter().any(|own| own.starts_with(without_type_suffix(&identifier(&other)))) {
                unvisited.push((node, other + "."));
            }
        }
    }
    name
}

fn without_type_suffix(name: &str) -> &str {
    name.trim_end_matches("_total").trim_end_matches("_info")
}
