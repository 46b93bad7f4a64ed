//! What the formats without a tree share: the rows to encode, and names for their paths and keys.

use std::borrow::Cow;

use foldhash::HashMap;

use super::Encoder;
use crate::schema::{NodeId, Schema, Value};
use crate::store::{Entry, Leaf, Seen, Wanted, for_each_row};
use crate::tags::TagIndex;

/// The key that tells the entries of a keyless list apart.
const POSITION: &str = "position";

/// Some leaves of one device.
#[derive(Clone, Copy)]
pub(crate) struct Rows<'a> {
    pub encoder: &'a Encoder,
    pub tags: &'a TagIndex,
    pub seen: Seen<'a>,
    pub wanted: Wanted<'a>,
    /// Of the first part of their encoding, or 0.
    pub expected_bytes: usize,
}

impl<'a> Rows<'a> {
    pub(super) fn schema(&self) -> &'a Schema {
        &self.encoder.schema
    }

    pub(super) fn for_each(&self, mut visit: impl FnMut(&[Entry<'a>], &[Leaf<'a>])) {
        for_each_row(self.schema(), self.seen, self.wanted, None, &mut visit);
    }
}

/// The nodes from just below its owner down to `node`.
pub(super) fn steps_from_owner(schema: &Schema, node: NodeId) -> Vec<NodeId> {
    let (mut lineage, owner) = (schema.lineage(node), schema.owner(node));
    lineage.retain(|&step| step > owner);
    lineage
}

pub(super) fn key_names(schema: &Schema, list: NodeId) -> impl Iterator<Item = &str> {
    let keys = schema.keys(list);
    (keys.len() == 0).then_some(POSITION).into_iter().chain(keys.map(|key| &*schema.node(key).name))
}

/// In the order of [`key_names`].
pub(super) fn key_values<'a>(schema: &Schema, entry: &Entry<'a>) -> impl Iterator<Item = Cow<'a, Value>> + use<'a> {
    let count = schema.keys(entry.list).len();
    let position = (count == 0).then_some(Cow::Owned(Value::Integer(entry.position as i64)));
    position.into_iter().chain(entry.row.keys(count).map(Cow::Borrowed))
}

/// The text of a value, with `scratch` for one that holds none.
pub(super) fn text_of<'a>(value: &'a Value, scratch: &'a mut String) -> &'a str {
    if let Value::Text(text) | Value::Identity(text) | Value::Path(text) = value {
        return text;
    }
    scratch.clear();
    // Writing to memory cannot fail.
    let _ = std::fmt::Write::write_fmt(scratch, format_args!("{value}"));
    scratch
}

/// With `_` for all that is no letter or digit.
pub(super) fn identifier(text: &str) -> String {
    text.replace(|character: char| !character.is_ascii_alphanumeric(), "_")
}

/// Gives out names that stay distinct even as an [`identifier`].
#[derive(Clone)]
pub(super) struct Namer(Vec<String>);

impl Namer {
    pub fn reserving(names: &[&str]) -> Self {
        Self(names.iter().map(|name| identifier(name)).collect())
    }

    /// `name`; or if that is taken, with the names of `above` and its ancestors before it; or at last with a number.
    pub fn name(&mut self, schema: &Schema, above: NodeId, mut name: String) -> String {
        let (mut ancestors, mut numbers) = (schema.lineage(above), 2..);
        while self.0.contains(&identifier(&name)) {
            name = match ancestors.pop() {
                Some(ancestor) => format!("{}_{name}", schema.node(ancestor).name),
                None => format!("{name}_{}", numbers.next().unwrap_or_default()),
            };
        }
        self.0.push(identifier(&name));
        name
    }

    /// `list_key`, for each key.
    pub fn qualified_keys(&mut self, schema: &Schema, list: NodeId) -> Vec<String> {
        let node = schema.node(list);
        key_names(schema, list).map(|key| self.name(schema, node.parent, format!("{}_{key}", node.name))).collect()
    }
}

impl Encoder {
    /// A node's name, with its module only where a sibling has a better right to the bare one.
    pub(super) fn short_name(&self, node: NodeId) -> Cow<'_, str> {
        let schema = &*self.schema;
        let find_outranked = || {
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
        match self.outranked.get_or_init(find_outranked).contains(node.index()) {
            true => format!("{}:{}", schema.module_of(node).name, schema.node(node).name).into(),
            false => Cow::Borrowed(&schema.node(node).name),
        }
    }

    pub(super) fn short_path(&self, node: NodeId, separator: &str) -> String {
        self.schema.lineage(node).into_iter().map(|step| self.short_name(step)).collect::<Vec<_>>().join(separator)
    }
}
