//! Reads the commonest JSON value without making a document of it: an object of plain leaves and containers.

use std::fmt;

use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;
use smallvec::SmallVec;

use crate::document::Notation;
use crate::schema::{InstancePath, Kind, NodeId, Schema};
use crate::store::BatchBuilder;

type Leaves<'a> = SmallVec<[(NodeId, &'a str); 32]>;

/// Adds the members of `json` as the children of the container or the list entry at `path`. Returns `None`, and adds
/// nothing, if any member takes more than its name to understand.
pub(super) fn add(batch: &mut BatchBuilder<'_>, path: &InstancePath, json: &str) -> Option<()> {
    let (schema, mut leaves) = (batch.schema, Leaves::new());
    let is_whole_entry = |keys: u16| keys > 0 && path.keys_of(schema, path.node).count() == usize::from(keys);
    match schema.node(path.node).kind {
        Kind::Container { presence: false } if path.node != NodeId::ROOT => {}
        Kind::List { keys, .. } if is_whole_entry(keys) => {}
        _ => return None,
    }
    read(Members { schema, parent: path.node, leaves: &mut leaves }, json).ok()?;
    leaves.sort_unstable_by_key(|(node, _)| *node);
    if leaves.is_empty() || !leaves.is_sorted_by(|a, b| a.0 < b.0) {
        return None;
    }
    let mut leaf = path.clone();
    for (node, text) in leaves {
        leaf.node = node;
        let value = match text.as_bytes() {
            [b'"', ..] => (&text[1..text.len() - 1], Notation::String),
            [b't' | b'f', ..] => (text, Notation::Boolean),
            _ => (text, Notation::Number),
        };
        batch.values(&leaf, &[value]);
    }
    Some(())
}

fn read<'a>(members: Members<'_, 'a>, json: &'a str) -> serde_json::Result<()> {
    let mut deserializer = serde_json::Deserializer::from_str(json);
    deserializer.deserialize_map(members)?;
    deserializer.end()
}

/// Collects the leaves of one object, each with its JSON text.
struct Members<'s, 'a> {
    schema: &'s Schema,
    parent: NodeId,
    leaves: &'s mut Leaves<'a>,
}

impl<'a> Visitor<'a> for Members<'_, 'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<(), A::Error> {
        let Self { schema, parent, leaves } = self;
        let (mut previous, unusual) = (parent, || A::Error::custom("it is not plain"));
        while let Some((name, value)) = map.next_entry::<&str, &RawValue>()? {
            let qualified = |(module, name)| schema.child(parent, Some(schema.module_named(module)?), name);
            let node = schema.own_child_named(parent, name.as_bytes(), previous);
            let (node, text) = (node.or_else(|| qualified(name.split_once(':')?)).ok_or_else(unusual)?, value.get());
            match (schema.node(node).kind, text.as_bytes()) {
                (Kind::Container { presence: false }, [b'{', ..]) => {
                    read(Members { schema, parent: node, leaves }, text).map_err(|_| unusual())?
                }
                (_, [b'{' | b'[' | b'n', ..]) => return Err(unusual()),
                (Kind::Leaf, bytes) if !bytes.contains(&b'\\') => leaves.push((node, text)),
                _ => return Err(unusual()),
            }
            previous = node;
        }
        Ok(())
    }
}
