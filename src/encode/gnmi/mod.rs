//! The updates and deletes of a gNMI `Notification`: one for each leaf, with its whole path.

mod subtree;
mod value;

use std::borrow::Cow;

use prost::encoding::{WireType, encoded_len_varint};
use prost::length_delimiter_len;

pub(crate) use self::subtree::subtrees;
pub(crate) use self::value::Values;
pub(super) use self::value::push_json;
use super::digits::push_sized_varint;
use super::flat::{Rows, key_names, key_values, steps_from_owner, text_of};
use super::parts::{Cutter, Parts};
use super::per_node::PerNode;
use super::{Encoder, GRPC_LIMIT, Protobuf};
use crate::schema::{BaseType, NodeId};
use crate::store::{Data, Entry, Fate};

const UPDATE: u32 = 4;
const DELETE: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Style {
    pub values: Values,
    /// Whether names have their module wherever RFC 7951 has it.
    pub is_qualified: bool,
}

impl Style {
    fn name(self, encoder: &Encoder, node: NodeId) -> Cow<'_, str> {
        match &encoder.schema {
            schema if self.is_qualified && schema.starts_module(node) => {
                format!("{}:{}", schema.module_of(node).name, schema.node(node).name).into()
            }
            _ => encoder.short_name(node),
        }
    }
}

/// What is the same for all instances of a node.
struct Way<'a> {
    /// The elements of the path from its owner on; for a list, without itself.
    elements: Vec<u8>,
    name: Cow<'a, str>,
    base: BaseType<'a>,
}

/// `skipped` is the number of samples before this one that were not sent.
pub(crate) fn updates(rows: &Rows<'_>, style: Style, skipped: u32) -> Parts {
    let (schema, mut cutter) = (rows.schema(), Cutter::new(GRPC_LIMIT, Vec::new()).expecting(rows.expected_bytes));
    let (mut ways, mut path, mut scratch) = (PerNode::new(), Vec::new(), String::new());
    let way_to = |node, is_list| {
        let (mut elements, steps) = (Vec::new(), steps_from_owner(schema, node));
        for &step in &steps[..steps.len() - usize::from(is_list)] {
            push_element(&mut elements, &style.name(rows.encoder, step));
        }
        Way { elements, name: style.name(rows.encoder, node), base: schema.base_type(node) }
    };
    rows.for_each(|entries, leaves| {
        path.clear();
        for entry in entries {
            let way = ways.get(entry.list, || way_to(entry.list, true));
            path.extend_from_slice(&way.elements);
            push_entry(&mut path, rows.encoder, &way.name, entry, &mut scratch);
        }
        if leaves.is_empty() {
            cutter.item(|out| out.bytes(DELETE, &path));
        }
        for leaf in leaves {
            let way = ways.get(leaf.node, || way_to(leaf.node, false));
            if leaf.fate == Fate::Present(0)
                && skipped == 0
                && let Some(number) = value::as_varint(style.values, way.base, leaf.data)
            {
                cutter.item(|out| push_varint_update(out, [&path, &way.elements], number));
                continue;
            }
            let push_path = |out: &mut Vec<u8>, field| {
                out.opening(field, path.len() + way.elements.len());
                out.extend_from_slice(&path);
                out.extend_from_slice(&way.elements);
            };
            let default =
                (leaf.fate == Fate::Unset && matches!(leaf.data, Data::Leaf(_))).then(|| schema.default_of(leaf.node));
            let (data, duplicates) = match (leaf.fate, &default) {
                (Fate::Present(repeats), _) => (leaf.data, repeats.saturating_add(skipped)),
                // Section 3.5.2.3: a return to the default is an update.
                (_, Some(Some(default))) => (Data::Leaf(default), 0),
                _ => {
                    cutter.item(|out| push_path(out, DELETE));
                    continue;
                }
            };
            cutter.item(|out| {
                out.nested(UPDATE, |out| {
                    push_path(out, 1);
                    out.nested(3, |out| value::push_typed(out, style.values, way.base, data, leaf.node_set));
                    if duplicates > 0 {
                        out.varint(4, duplicates.into());
                    }
                })
            });
        }
    });
    cutter.finish()
}

/// The commonest update. Its lengths are known beforehand, so it is written in a few large pieces.
#[inline(always)]
fn push_varint_update(out: &mut Vec<u8>, path: [&[u8]; 2], (field, number): (u8, u64)) {
    const BYTES: u8 = WireType::LengthDelimited as u8;
    let (path_length, digits) = (path[0].len() + path[1].len(), encoded_len_varint(number));
    let length = 1 + length_delimiter_len(path_length) + path_length + 3 + digits;
    if length < 0x80 {
        out.extend_from_slice(&[(UPDATE as u8) << 3 | BYTES, length as u8, 1 << 3 | BYTES, path_length as u8]);
    } else {
        out.opening(UPDATE, length);
        out.opening(1, path_length);
    }
    out.extend_from_slice(path[0]);
    out.extend_from_slice(path[1]);
    out.extend_from_slice(&[3 << 3 | BYTES, digits as u8 + 1, field << 3]);
    push_sized_varint(out, number, digits);
}

fn push_element(path: &mut Vec<u8>, name: &str) {
    path.nested(3, |element| element.bytes(1, name));
}

fn push_entry(path: &mut Vec<u8>, encoder: &Encoder, name: &str, entry: &Entry<'_>, scratch: &mut String) {
    path.nested(3, |element| {
        element.bytes(1, name);
        for (name, value) in key_names(&encoder.schema, entry.list).zip(key_values(&encoder.schema, entry)) {
            element.nested(2, |pair| {
                pair.bytes(1, name);
                pair.bytes(2, text_of(&value, scratch));
            });
        }
    });
}
