//! Gives nodes, keys and series short names that stay distinct, for the formats that have no tree.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use fixedbitset::FixedBitSet;
use foldhash::HashMap;

use super::family::unit_suffix;
use crate::schema::{Kind, NodeId, Schema};

/// The name of the key that tells the entries of a keyless list apart.
const POSITION: &str = "position";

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
    pub fn qualified_keys(&mut self, schema: &Schema, list: NodeId) -> Vec<String> {
        let node = schema.node(list);
        key_names(schema, list).map(|key| self.name(schema, node.parent, format!("{}_{key}", node.name))).collect()
    }
}

/// The short names and the series names of one schema's nodes. Clashes are looked for on first use.
pub(crate) struct NodeNames {
    schema: Arc<Schema>,
    /// The nodes whose short names must be qualified with their module.
    qualified: OnceLock<FixedBitSet>,
    /// The leaves whose series would have the same name as another leaf's.
    clashing: OnceLock<FixedBitSet>,
}

impl NodeNames {
    pub fn new(schema: Arc<Schema>) -> Self {
        Self { schema, qualified: OnceLock::new(), clashing: OnceLock::new() }
    }

    /// Returns the name of `node`, qualified with its module only if a sibling has an equal or better claim to the bare
    /// name. A node of its parent's module has the best claim, and then one of OpenConfig.
    pub fn short_name(&self, node: NodeId) -> Cow<'_, str> {
        let schema = &*self.schema;
        let find_qualified = || {
            let rank = |node| (schema.starts_module(node), !schema.is_openconfig(node));
            let mut best = HashMap::default();
            for node in schema.node_ids() {
                let (known, count) =
                    best.entry((schema.node(node).parent, &*schema.node(node).name)).or_insert((rank(node), 0));
                *count = if rank(node) < *known { 1 } else { *count + usize::from(rank(node) == *known) };
                *known = rank(node).min(*known);
            }
            let is_best = |node| best[&(schema.node(node).parent, &*schema.node(node).name)] == (rank(node), 1);
            schema.node_ids().filter(|&node| !is_best(node)).map(NodeId::index).collect()
        };
        match self.qualified.get_or_init(find_qualified).contains(node.index()) {
            true => format!("{}:{}", schema.module_of(node).name, schema.node(node).name).into(),
            false => Cow::Borrowed(&schema.node(node).name),
        }
    }

    /// Returns the short names from the top level down to `node`, joined by `separator`.
    pub fn short_path(&self, node: NodeId, separator: &str) -> String {
        self.schema.lineage(node).into_iter().map(|step| self.short_name(step)).collect::<Vec<_>>().join(separator)
    }

    /// Returns the dotted name of the series of `leaf`. Leaves whose names could be spelt alike, with any suffix, each
    /// get a hash of their path appended. The name depends only on the schema, never on the data.
    pub(super) fn series_name(&self, leaf: NodeId) -> String {
        let schema = &*self.schema;
        let plain = |leaf| self.short_path(leaf, "/").split('/').map(identifier).collect::<Vec<_>>().join(".");
        let find_clashing = || {
            let mut first_users = HashMap::default();
            let mut clashing = FixedBitSet::with_capacity(schema.len());
            for leaf in
                schema.node_ids().filter(|&node| matches!(schema.node(node).kind, Kind::Leaf | Kind::LeafList { .. }))
            {
                let name = plain(leaf);
                for suffix in [unit_suffix(&name, &schema.node(leaf).definition.units), String::new()] {
                    let spelt = identifier(&name) + &suffix;
                    let first = *first_users
                        .entry(fnv(spelt.trim_end_matches("_total").trim_end_matches("_info")))
                        .or_insert(leaf);
                    if first != leaf {
                        clashing.extend([first.index(), leaf.index()]);
                    }
                }
            }
            clashing
        };
        match self.clashing.get_or_init(find_clashing).contains(leaf.index()) {
            true => format!("{}_{:08x}", plain(leaf), fnv(&schema.path(leaf)) as u32),
            false => plain(leaf),
        }
    }
}

/// Returns the FNV-1a hash of `text`, which unlike the standard hashers is the same in every release.
fn fnv(text: &str) -> u64 {
    text.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}
