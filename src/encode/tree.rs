//! The walk over selected data that XML and JSON share. It allocates nothing per node.

use std::marker::PhantomData;

use super::annotated::Annotations;
use crate::schema::{NodeId, Schema, Value};
use crate::selection::Pick;
use crate::store::{Children, Data, Row, picked_entries, picked_values};

/// What stands before and after the content of a node.
#[derive(Clone, Copy)]
pub(super) struct Tag<'a> {
    pub open: &'a [u8],
    pub close: &'a [u8],
}

/// A part of a tag, with whatever follows it in memory.
#[derive(Clone, Copy)]
pub(super) struct Padded<'a> {
    bytes: &'a [u8],
    length: usize,
}

impl Padded<'_> {
    /// To copy a fixed size and cut it takes two instructions, where the exact size takes a call.
    #[inline(always)]
    pub fn push_to(self, out: &mut Vec<u8>) {
        match self.bytes.first_chunk::<32>() {
            Some(chunk) if self.length <= chunk.len() => {
                let end = out.len() + self.length;
                out.extend_from_slice(chunk);
                out.truncate(end);
            }
            _ => out.extend_from_slice(&self.bytes[..self.length]),
        }
    }
}

/// A text format for YANG data.
pub(super) trait Syntax {
    /// The two parts of a [`Tag`]. `module` is the name and the namespace, where they must be stated.
    fn tag(name: &str, module: Option<(&str, &str)>) -> [String; 2];
    fn leaf(out: &mut Vec<u8>, tag: Tag<'_>, value: &Value, schema: &Schema);
    /// The same for a leaf that is an integer from 0 up, which `is_wide` if it has 64 bits.
    fn integer(out: &mut Vec<u8>, tag: [Padded<'_>; 2], number: u64, is_wide: bool);
    fn any(out: &mut Vec<u8>, tag: Tag<'_>, any: &serde_json::Value, schema: &Schema);
    fn open_container(out: &mut Vec<u8>, tag: Tag<'_>);
    /// Ends a container or a list entry.
    fn close_interior(out: &mut Vec<u8>, tag: Tag<'_>);
    /// Starts a list or a leaf-list.
    fn open_list(out: &mut Vec<u8>, tag: Tag<'_>);
    fn close_list(out: &mut Vec<u8>);
    fn open_entry(out: &mut Vec<u8>, tag: Tag<'_>);
    fn list_value(out: &mut Vec<u8>, tag: Tag<'_>, value: &Value, schema: &Schema);
    /// Ends a run of siblings that something else encloses.
    fn end_fragment(out: &mut Vec<u8>);
    /// The first part of a tag, with annotations if they go there.
    fn annotated_start(open: &str, annotations: Annotations) -> String;
    /// The annotations of the node that `open` starts, if they go beside it.
    fn annotation_member(out: &mut Vec<u8>, open: &str, annotations: &[Annotations], is_list: bool);
}

/// The tag of every node of a schema, in one buffer.
pub(super) struct Tags {
    bytes: Vec<u8>,
    /// Where each node's tag starts, where its second part starts, and where it ends.
    bounds: Vec<[u32; 3]>,
}

impl Tags {
    pub fn new<S: Syntax>(schema: &Schema) -> Self {
        let mut tags = Self { bytes: Vec::new(), bounds: vec![[0; 3]] };
        for node in schema.node_ids() {
            let [open, close] = tag_of::<S>(schema, node, schema.starts_module(node));
            let start = tags.bytes.len();
            tags.bytes.extend(open.bytes().chain(close.bytes()));
            tags.bounds.push([start, start + open.len(), tags.bytes.len()].map(|offset| offset as u32));
        }
        tags
    }

    #[inline]
    fn padded(&self, node: NodeId) -> [Padded<'_>; 2] {
        let [start, middle, end] = self.bounds[node.index()].map(|offset| offset as usize);
        [
            Padded { bytes: &self.bytes[start..], length: middle - start },
            Padded { bytes: &self.bytes[middle..], length: end - middle },
        ]
    }

    #[inline]
    pub fn of(&self, node: NodeId) -> Tag<'_> {
        let [start, middle, end] = self.bounds[node.index()].map(|offset| offset as usize);
        Tag { open: &self.bytes[start..middle], close: &self.bytes[middle..end] }
    }
}

pub(super) fn tag_of<S: Syntax>(schema: &Schema, node: NodeId, states_module: bool) -> [String; 2] {
    let module = schema.module_of(node);
    S::tag(&schema.node(node).name, states_module.then_some((&module.name, &module.namespace)))
}

/// Opens each container before knowing that anything in it is selected, and takes it back if nothing was.
pub(super) struct TreeWriter<'a, S> {
    schema: &'a Schema,
    tags: &'a Tags,
    out: &'a mut Vec<u8>,
    /// Whether anydata is written with its content.
    pub opens_anydata: bool,
    syntax: PhantomData<S>,
}

impl<'a, S: Syntax> TreeWriter<'a, S> {
    pub fn new(schema: &'a Schema, tags: &'a Tags, out: &'a mut Vec<u8>) -> Self {
        Self { schema, tags, out, opens_anydata: true, syntax: PhantomData }
    }

    pub fn top_level(mut self, root: Children<'_>, pick: &Pick) {
        self.children(root, pick, NodeId::ROOT);
        S::end_fragment(self.out);
    }

    /// Writes a node without its ancestors, and so with its module.
    pub fn alone(mut self, node: NodeId, data: Data<'_>, pick: &Pick) {
        let [open, close] = tag_of::<S>(self.schema, node, true);
        self.node(Tag { open: open.as_bytes(), close: close.as_bytes() }, node, data, pick);
    }

    /// Writes the picked children that come after `last_key`, and says whether any child is visible.
    fn children(&mut self, children: Children<'_>, pick: &Pick, last_key: NodeId) -> bool {
        let mut is_visible = pick.is_everything();
        for (node, data, pick) in children.picked(pick) {
            is_visible |= match data {
                _ if node <= last_key => true,
                Data::Leaf(value) => {
                    self.leaf(node, value);
                    true
                }
                _ => self.node(self.tags.of(node), node, data, pick),
            };
        }
        is_visible
    }

    #[inline(always)]
    fn leaf(&mut self, node: NodeId, value: &Value) {
        let number = match *value {
            Value::Integer(number @ 0..) | Value::Int64(number @ 0..) => number as u64,
            Value::Uint64(number) => number,
            _ => return S::leaf(self.out, self.tags.of(node), value, self.schema),
        };
        S::integer(self.out, self.tags.padded(node), number, !matches!(value, Value::Integer(_)));
    }

    pub fn node(&mut self, tag: Tag<'_>, node: NodeId, data: Data<'_>, pick: &Pick) -> bool {
        let start = self.out.len();
        let mut is_visible = false;
        match data {
            Data::Leaf(value) => {
                S::leaf(self.out, tag, value, self.schema);
                is_visible = true;
            }
            Data::Any(any) => {
                // Not empty, since libyang crashes on the string value of that.
                let blank = || serde_json::json!({"opaque": 0});
                S::any(self.out, tag, (!self.opens_anydata).then(blank).as_ref().unwrap_or(any), self.schema);
                is_visible = true;
            }
            Data::Container(children) => {
                S::open_container(self.out, tag);
                is_visible = self.children(children, pick, node);
                S::close_interior(self.out, tag);
            }
            Data::LeafList(values) => {
                S::open_list(self.out, tag);
                for value in picked_values(values, pick) {
                    S::list_value(self.out, tag, value, self.schema);
                    is_visible = true;
                }
                S::close_list(self.out);
            }
            Data::List(rows) => {
                let last_key = self.schema.keys(node).next_back().unwrap_or(node);
                S::open_list(self.out, tag);
                for (row, pick) in picked_entries(self.schema, node, rows, pick) {
                    is_visible |= self.entry(tag, row, pick, last_key);
                }
                S::close_list(self.out);
            }
        }
        self.keep_if(is_visible, start)
    }

    pub fn entry(&mut self, tag: Tag<'_>, row: &Row, pick: &Pick, last_key: NodeId) -> bool {
        let start = self.out.len();
        S::open_entry(self.out, tag);
        for (key, data) in row.children().iter().take_while(|(node, _)| *node <= last_key) {
            if let Data::Leaf(value) = data {
                S::leaf(self.out, self.tags.of(key), value, self.schema);
            }
        }
        let is_visible = self.children(row.children(), pick, last_key);
        S::close_interior(self.out, tag);
        self.keep_if(is_visible, start)
    }

    fn keep_if(&mut self, is_visible: bool, start: usize) -> bool {
        if !is_visible {
            self.out.truncate(start);
        }
        is_visible
    }
}

#[inline]
pub(super) fn push_integer(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}
