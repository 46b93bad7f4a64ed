//! Finds the entry of a keyless list by the leaves that a router gives as its keys, although the module declares none.

use std::borrow::Cow;

use super::entries::Entry;
use super::row::{Row, RowBuilder};
use crate::document::Notation;
use crate::schema::{InstancePath, Kind, NodeId, Schema, Value};

/// Returns what stands in a path, in place of a position, for the entries whose `leaf` has this value. A path has one for
/// each such leaf.
pub(super) fn identity_of(schema: &Schema, leaf: NodeId, value: &Value) -> Value {
    Value::Text(format!("{}={value}", schema.node(leaf).name).into())
}

/// Returns the leaf and the text of its value, if a key of a path is an identity.
fn identifying_leaf<'a>(schema: &Schema, (list, identity): &'a (NodeId, Value)) -> Option<(NodeId, &'a str)> {
    let (Value::Text(identity), Kind::List { .. }) = (identity, schema.node(*list).kind) else { return None };
    let (name, text) = identity.split_once('=')?;
    Some((schema.children(*list).find(|&leaf| *schema.node(leaf).name == *name)?, text))
}

#[inline]
pub(super) fn has_identities(schema: &Schema, path: &InstancePath) -> bool {
    path.keys.iter().any(|key| !schema.node(key.0).is_key && identifying_leaf(schema, key).is_some())
}

/// Returns each entry on `path` that has an identity, with a row of its identifying leaves.
pub(super) fn identified_entries(schema: &Schema, path: &InstancePath) -> Vec<(InstancePath, Row)> {
    let (mut entries, mut end) = (Vec::new(), 0);
    for keys in path.keys.chunk_by(|a, b| a.0 == b.0) {
        let mut row = RowBuilder::new(schema, keys[0].0);
        for (leaf, text) in keys.iter().filter_map(|key| identifying_leaf(schema, key)) {
            if let Ok(value) = schema.parse_reported(leaf, text, &Notation::String) {
                row.leaf(leaf, value);
            }
        }
        end += keys.len();
        if !row.cells.is_empty() {
            entries.push((InstancePath { node: keys[0].0, keys: path.keys[..end].into() }, row.finish()));
        }
    }
    entries
}

impl Row {
    /// Returns `path` with a position for each identity in it. An entry that does not exist gets the first free one.
    #[inline]
    pub(super) fn with_positions<'a>(&self, schema: &Schema, path: &'a InstancePath) -> Cow<'a, InstancePath> {
        if !has_identities(schema, path) {
            return Cow::Borrowed(path);
        }
        let mut found = InstancePath::from(path.node);
        for keys in path.keys.chunk_by(|a, b| a.0 == b.0) {
            let leaves: Vec<_> = keys.iter().filter_map(|key| identifying_leaf(schema, key)).collect();
            if leaves.is_empty() {
                found.keys.extend_from_slice(keys);
                continue;
            }
            let is_meant = |entry: Entry<'_>| {
                let text_of = |leaf| entry.row.children().leaf(leaf).map(Value::to_string);
                leaves.iter().all(|&(leaf, text)| text_of(leaf).as_deref() == Some(text))
            };
            let entries = self.entry_at(schema, &found).and_then(|row| row.entries(keys[0].0));
            let position = entries.map_or(0, |entries| entries.iter().position(is_meant).unwrap_or(entries.len()));
            found.keys.push((keys[0].0, Value::Integer(position as i64)));
        }
        Cow::Owned(found)
    }
}
