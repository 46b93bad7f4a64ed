//! Encodes the updates of a gNMI `Get`: one for each node that the path names, with its whole subtree as JSON.

use super::value::{push_json, push_typed};
use super::{Style, UPDATE, Values, push_element, push_entry};
use crate::encode::json::Json;
use crate::encode::tree::Syntax;
use crate::encode::{Encoder, Protobuf, Rows};
use crate::schema::{Kind, NodeId};
use crate::selection::NodeSet;
use crate::store::{Children, Data, Entry, Selected, selected_entries};

/// Encodes an update for each selected node at `depth`, the number of elements in the requested path. PROTO cannot
/// express subtrees, and so gets an update for each leaf.
pub(crate) fn subtrees(rows: &Rows<'_>, style: Style, depth: usize) -> Vec<u8> {
    let mut writer = Writer { encoder: rows.encoder, style, path: Vec::new(), out: Vec::new() };
    writer.interior(NodeId::ROOT, rows.seen, depth);
    writer.out
}

/// Walks down to the requested depth, and writes the updates to `out`.
struct Writer<'a> {
    encoder: &'a Encoder,
    style: Style,
    /// The encoded path of the current node.
    path: Vec<u8>,
    out: Vec<u8>,
}

impl Writer<'_> {
    /// Writes the updates for the root, a container or a list entry. `depth` is the number of levels still to descend.
    fn interior(&mut self, parent: NodeId, selected: Selected<'_>, depth: usize) {
        let schema = &*self.encoder.schema;
        let values = self.style.values;
        if depth == 0 && values != Values::Proto {
            let mut object = Vec::new();
            if self.object(&mut object, parent, selected, true) {
                self.update(|out| out.bytes(values.json_field(), object));
            }
            return;
        }
        let (siblings, parent_set) = selected;
        let length = self.path.len();
        let below = depth.saturating_sub(1);
        for node in schema.children(parent) {
            let node_set = parent_set.of_child(node);
            let schema_node = schema.node(node);
            if node_set.is_nothing() {
                continue;
            }
            let name = self.style.name(self.encoder, node);
            // gNMI section 3.3.4: a leaf that is asked for by name returns the default that is in use.
            let is_implied = depth > 0 && schema_node.implies_defaults() && !siblings.is_rejected(node);
            let default = (is_implied && schema_node.kind == Kind::Leaf).then(|| schema.default_of(node)).flatten();
            let implied = match schema_node.kind {
                Kind::Container { presence: false } if is_implied && depth > 1 => {
                    Some(Data::Container(Children::default()))
                }
                _ => default.as_ref().map(Data::Leaf),
            };
            match siblings.get(node).or(implied) {
                Some(Data::List(entries)) => {
                    for (entry, node_set) in selected_entries(schema, entries, node_set) {
                        push_entry(&mut self.path, self.encoder, &name, &entry, &mut String::new());
                        self.interior(node, (entry.row.children(), node_set), below);
                        self.path.truncate(length);
                    }
                }
                Some(Data::Container(children)) => {
                    push_element(&mut self.path, &name);
                    self.interior(node, (children, node_set), below);
                }
                Some(data) if data.is_visible(schema, node_set) => {
                    push_element(&mut self.path, &name);
                    self.update(|out| push_typed(out, values, schema.base_type(node), data, node_set));
                }
                _ => {}
            }
            self.path.truncate(length);
        }
    }

    /// Writes an update at the current path, whose `TypedValue` is written by `value`.
    fn update(&mut self, value: impl FnOnce(&mut Vec<u8>)) {
        self.out.nested(UPDATE, |out| {
            out.bytes(1, &self.path);
            out.nested(3, value);
        });
    }

    /// Writes the selected children as a JSON object. Returns false, and writes nothing, if none is visible.
    fn object(&self, out: &mut Vec<u8>, parent: NodeId, (children, node_set): Selected<'_>, is_top: bool) -> bool {
        let schema = &*self.encoder.schema;
        let values = self.style.values;
        if !children.is_visible(schema, node_set) || (parent == NodeId::ROOT && children.iter().next().is_none()) {
            return false;
        }
        out.push(b'{');
        for (node, data) in children.iter() {
            let node_set = if schema.node(node).is_key { &NodeSet::Everything } else { node_set.of_child(node) };
            if !data.is_visible(schema, node_set) {
                continue;
            }
            let name = match values {
                Values::JsonIetf if is_top || schema.starts_module(node) => {
                    format!("{}:{}", schema.module_of(node).name, schema.node(node).name).into()
                }
                _ => self.encoder.names.short_name(node),
            };
            out.extend_from_slice(format!("\"{name}\":").as_bytes());
            match data {
                Data::Container(children) => _ = self.object(out, node, (children, node_set), false),
                Data::List(entries) => {
                    out.push(b'[');
                    for (Entry { row, .. }, node_set) in selected_entries(schema, entries, node_set) {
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
