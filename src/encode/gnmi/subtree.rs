//! The updates of a gNMI `Get`: one for each node that the path names, with all below it as JSON.

use super::value::{push_json, push_typed};
use super::{Style, UPDATE, Values, push_element, push_entry};
use crate::encode::json::Json;
use crate::encode::tree::Syntax;
use crate::encode::{Encoder, Protobuf, Rows};
use crate::schema::{Kind, NodeId};
use crate::selection::NodeSet;
use crate::store::{Children, Data, Entry, Seen, picked_entries};

/// `depth` is the number of elements in the path. PROTO has no subtrees, and so goes on to the leaves.
pub(crate) fn subtrees(rows: &Rows<'_>, style: Style, depth: usize) -> Vec<u8> {
    let mut writer = Writer { encoder: rows.encoder, style, path: Vec::new(), out: Vec::new() };
    writer.interior(NodeId::ROOT, rows.seen, depth);
    writer.out
}

struct Writer<'a> {
    encoder: &'a Encoder,
    style: Style,
    path: Vec<u8>,
    out: Vec<u8>,
}

impl Writer<'_> {
    fn interior(&mut self, parent: NodeId, seen: Seen<'_>, depth: usize) {
        let (schema, values) = (&*self.encoder.schema, self.style.values);
        if depth == 0 && values != Values::Proto {
            let mut object = Vec::new();
            if self.object(&mut object, parent, seen, true) {
                self.update(|out| out.bytes(values.json_field(), object));
            }
            return;
        }
        let (length, below) = (self.path.len(), depth.saturating_sub(1));
        for node in schema.children(parent) {
            let (node_set, facts) = (seen.1.of_child(node), schema.node(node));
            if node_set.is_nothing() {
                continue;
            }
            let name = self.style.name(self.encoder, node);
            // Section 3.3.4: a leaf that is asked for by name gives the default that is in use.
            let is_implied = depth > 0 && facts.implies_defaults();
            let default = (is_implied && facts.kind == Kind::Leaf).then(|| schema.default_of(node)).flatten();
            let implied = match facts.kind {
                Kind::Container { presence: false } if is_implied && depth > 1 => {
                    Some(Data::Container(Children::default()))
                }
                _ => default.as_ref().map(Data::Leaf),
            };
            match seen.0.get(node).or(implied) {
                Some(Data::List(rows)) => {
                    for (row, node_set) in picked_entries(schema, node, rows, node_set) {
                        let entry = Entry { list: node, position: rows.element_offset(row).unwrap_or_default(), row };
                        push_entry(&mut self.path, self.encoder, &name, &entry, &mut String::new());
                        self.interior(node, (row.children(), node_set), below);
                        self.path.truncate(length);
                    }
                }
                Some(Data::Container(children)) => {
                    push_element(&mut self.path, &name);
                    self.interior(node, (children, node_set), below);
                }
                Some(data) if data.is_visible(schema, node, node_set) => {
                    push_element(&mut self.path, &name);
                    self.update(|out| push_typed(out, values, schema.base_type(node), data, node_set));
                }
                _ => {}
            }
            self.path.truncate(length);
        }
    }

    fn update(&mut self, value: impl FnOnce(&mut Vec<u8>)) {
        self.out.nested(UPDATE, |out| {
            out.bytes(1, &self.path);
            out.nested(3, value);
        });
    }

    /// Writes nothing, and returns false, if nothing in it is visible.
    fn object(&self, out: &mut Vec<u8>, parent: NodeId, (children, node_set): Seen<'_>, is_top: bool) -> bool {
        let (schema, values) = (&*self.encoder.schema, self.style.values);
        if !children.is_visible(schema, node_set) || (parent == NodeId::ROOT && children.iter().next().is_none()) {
            return false;
        }
        out.push(b'{');
        for (node, data) in children.iter() {
            let node_set = if schema.node(node).is_key { &NodeSet::Everything } else { node_set.of_child(node) };
            if !data.is_visible(schema, node, node_set) {
                continue;
            }
            let name = match values {
                Values::JsonIetf if is_top || schema.starts_module(node) => {
                    format!("{}:{}", schema.module_of(node).name, schema.node(node).name).into()
                }
                _ => self.encoder.short_name(node),
            };
            out.extend_from_slice(format!("\"{name}\":").as_bytes());
            match data {
                Data::Container(children) => _ = self.object(out, node, (children, node_set), false),
                Data::List(rows) => {
                    out.push(b'[');
                    for (row, node_set) in picked_entries(schema, node, rows, node_set) {
                        if self.object(out, node, (row.children(), node_set), false) {
                            out.push(b',');
                        }
                    }
                    Json::end_fragment(out);
                    out.push(b']');
                }
                _ => push_json(out, values, data, node_set),
            }
            out.push(b',');
        }
        Json::end_fragment(out);
        out.push(b'}');
        true
    }
}
