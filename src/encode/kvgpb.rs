//! Cisco's key-value GPB: each part is the `encoding_path` of a `Telemetry` message, and a row for each list entry.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::flat::{Namer, Rows, key_names, key_values};
use super::parts::{Cutter, Parts};
use super::{Encoder, GRPC_LIMIT, Protobuf};
use crate::schema::{BaseType, NodeId, Schema, Value};
use crate::store::{Data, Entry, Fate, Leaf, picked_values};

const ROW: u32 = 11;
const NAME: u32 = 2;
const FIELDS: u32 = 15;
const DELETE: u32 = 16;
/// Telegraf's own tags, which would overwrite a key.
const RESERVED_KEYS: [&str; 3] = ["source", "subscription", "path"];
/// Telegraf crashes on a leaf of this name at the top of a row.
const HAZARDS: [&str; 2] = ["operation-metric", "class-stats"];

pub(crate) fn rows(rows: &Rows<'_>) -> Parts {
    let (schema, mut tables, mut names) = (rows.schema(), BTreeMap::new(), HashMap::default());
    let mut keys = Vec::new();
    rows.for_each(|entries, leaves| {
        let list = entries.last().map_or(NodeId::ROOT, |entry| entry.list);
        keys.clear();
        push_keys(&mut keys, schema, entries, names.entry(list).or_insert_with(|| unique_key_names(schema, entries)));
        let mut add = |node, leaves: &[Leaf<'_>]| {
            let table = tables.entry(node).or_insert_with(|| {
                let mut head = Vec::new();
                head.bytes(6, &schema.path(node)[1..]);
                Cutter::new(GRPC_LIMIT, head)
            });
            let write = |out: &mut Vec<u8>, leaves: &[Leaf<'_>]| {
                out.nested(ROW, |row| {
                    row.extend_from_slice(&keys);
                    match leaves {
                        [] => row.varint(DELETE, 1),
                        _ => field(row, "content", |content| push_content(content, rows.encoder, node, leaves, true)),
                    }
                })
            };
            if !table.try_item(|out| write(out, leaves)) {
                leaves.chunks(1).for_each(|leaf| table.item(|out| write(out, leaf)));
            }
        };
        match leaves.first().map(|leaf| leaf.fate) {
            Some(Fate::Present(_)) if list == NodeId::ROOT => {
                // A path must name a module.
                let top = |leaf: &Leaf<'_>| step_towards(schema, NodeId::ROOT, leaf.node);
                leaves.chunk_by(|a, b| top(a) == top(b)).for_each(|leaves| add(top(&leaves[0]), leaves));
            }
            Some(Fate::Present(_)) | None => add(list, leaves),
            Some(_) => leaves.iter().for_each(|leaf| add(leaf.node, &[])),
        }
    });
    tables.into_values().map(Cutter::finish).collect()
}

fn unique_key_names(schema: &Schema, entries: &[Entry<'_>]) -> Vec<String> {
    let mut namer = Namer::reserving(&RESERVED_KEYS);
    let keys = entries.iter().flat_map(|entry| key_names(schema, entry.list).map(|name| (entry.list, name)));
    keys.map(|(list, name)| namer.name(schema, list, name.into())).collect()
}

fn push_keys(out: &mut Vec<u8>, schema: &Schema, entries: &[Entry<'_>], names: &[String]) {
    field(out, "keys", |keys| {
        for (name, value) in names.iter().zip(entries.iter().flat_map(|entry| key_values(schema, entry))) {
            field(keys, name, |out| push_value(out, BaseType::Unsigned, &value));
        }
    });
}

/// The child of `parent` that is or holds `node`; or `node`, if it is `parent`.
fn step_towards(schema: &Schema, parent: NodeId, mut node: NodeId) -> NodeId {
    while schema.node(node).parent > parent {
        node = schema.node(node).parent;
    }
    node
}

fn push_content(out: &mut Vec<u8>, encoder: &Encoder, parent: NodeId, leaves: &[Leaf<'_>], is_top: bool) {
    let schema = &*encoder.schema;
    for group in leaves.chunk_by(|a, b| step_towards(schema, parent, a.node) == step_towards(schema, parent, b.node)) {
        let (first, child) = (&group[0], step_towards(schema, parent, group[0].node));
        let mut name = encoder.short_name(child);
        if is_top && HAZARDS.contains(&&*name) {
            // Telegraf spells it so in the end.
            name = name.replace('-', "_").into();
        }
        field(out, &name, |out| match first.data {
            _ if child != first.node => push_content(out, encoder, child, group, false),
            Data::Leaf(value) => push_value(out, schema.base_type(child), value),
            // Values of one name would overwrite each other.
            Data::LeafList(values) => {
                for (position, value) in picked_values(values, first.node_set).enumerate() {
                    field(out, itoa::Buffer::new().format(position), |out| {
                        push_value(out, schema.base_type(child), value)
                    });
                }
            }
            Data::Any(any) => out.bytes(5, any.to_string()),
            Data::Container(_) | Data::List(_) => {}
        });
    }
}

fn field(out: &mut Vec<u8>, name: &str, body: impl FnOnce(&mut Vec<u8>)) {
    out.nested(FIELDS, |out| {
        out.bytes(NAME, name);
        body(out);
    });
}

fn push_value(out: &mut Vec<u8>, base: BaseType<'_>, value: &Value) {
    match (value, base) {
        (&Value::Uint64(number), _) => out.varint(8, number),
        (&Value::Integer(number @ 0..), BaseType::Unsigned) => out.varint(7, number as u64),
        (&(Value::Integer(number) | Value::Int64(number)), _) => out.varint(10, (number << 1 ^ number >> 63) as u64),
        (Value::Decimal { .. }, _) => out.fixed64(11, value.to_float().unwrap_or_default().to_bits()),
        (&Value::Boolean(truth), _) => out.varint(6, truth.into()),
        (Value::Empty, _) => out.varint(6, 1),
        (Value::Text(text) | Value::Identity(text) | Value::Path(text), _) => out.bytes(5, text),
    }
}
