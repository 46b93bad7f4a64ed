//! The walk over selected data that XML and JSON share. It allocates nothing per node.

use std::marker::PhantomData;

use super::annotated::Annotations;
use super::digits::push_decimal;
use super::row_template::{Placeholder, RowTemplate};
use crate::base::dedup_vec::DedupVec;
use crate::schema::{NodeId, Schema, Value};
use crate::selection::NodeSet;
use crate::store::{Children, Data, Entries, Entry, Row, selected_entries, selected_values};

/// The text before and after the content of a node.
#[derive(Clone, Copy)]
pub(super) struct Tag<'a> {
    pub open: &'a [u8],
    pub close: &'a [u8],
}

/// The opening or closing text of a tag: the first `length` of `bytes`, which go on to the end of the buffer.
#[derive(Clone, Copy)]
struct Padded<'a> {
    bytes: &'a [u8],
    length: usize,
}

impl Padded<'_> {
    /// Appends the text. Copying a fixed size and truncating takes two instructions, where the exact size takes a call.
    #[inline(always)]
    fn push_to(self, out: &mut Vec<u8>) {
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
    /// Whether 64-bit integers are written in quotes.
    const QUOTES_WIDE_INTEGERS: bool;

    /// Returns the opening and closing text of a [`Tag`]. `module` is the module's name and namespace, if they must be
    /// stated.
    fn tag(name: &str, module: Option<(&str, &str)>) -> [String; 2];
    /// Writes a leaf's value of any type. `out` ends with the opening tag, to which this may add namespace
    /// declarations.
    fn general_value(out: &mut Vec<u8>, value: &Value, schema: &Schema);
    /// Writes an anydata or anyxml node.
    fn any(out: &mut Vec<u8>, tag: Tag<'_>, any: &serde_json::Value, schema: &Schema);
    fn open_container(out: &mut Vec<u8>, tag: Tag<'_>);
    /// Ends a container or a list entry.
    fn close_interior(out: &mut Vec<u8>, tag: Tag<'_>);
    /// Starts a list or a leaf-list.
    fn open_list(out: &mut Vec<u8>, tag: Tag<'_>);
    fn close_list(out: &mut Vec<u8>);
    fn open_entry(out: &mut Vec<u8>, tag: Tag<'_>);
    /// Writes one value of a leaf-list.
    fn list_value(out: &mut Vec<u8>, tag: Tag<'_>, value: &Value, schema: &Schema);
    /// Ends a run of siblings that something else encloses.
    fn end_fragment(out: &mut Vec<u8>);
    /// Returns the opening tag `open`, with `annotations` added if the syntax puts them in the tag.
    fn annotated_start(open: &str, annotations: Annotations) -> String;
    /// Writes the annotations of the node whose opening tag is `open`, if the syntax puts them in a separate member.
    fn annotation_member(out: &mut Vec<u8>, open: &str, annotations: &[Annotations], is_list: bool);

    /// Like [`Self::general_value`], but writes non-negative integers, which most values are, without a call.
    #[inline(always)]
    fn value(out: &mut Vec<u8>, value: &Value, schema: &Schema) {
        let number = match *value {
            Value::Integer(number @ 0..) | Value::Int64(number @ 0..) => number as u64,
            Value::Uint64(number) => number,
            _ => return Self::general_value(out, value, schema),
        };
        if Self::QUOTES_WIDE_INTEGERS && !matches!(value, Value::Integer(_)) {
            out.push(b'"');
            push_decimal(out, number);
            out.push(b'"');
        } else {
            push_decimal(out, number);
        }
    }

    fn leaf(out: &mut Vec<u8>, tag: Tag<'_>, value: &Value, schema: &Schema) {
        out.extend_from_slice(tag.open);
        Self::value(out, value, schema);
        out.extend_from_slice(tag.close);
    }
}

/// The tag of every node of a schema, in one buffer.
pub(super) struct Tags {
    bytes: Vec<u8>,
    /// For each node, the offsets in `bytes` of its opening text, its closing text, and the end of that.
    bounds: DedupVec<[u32; 3]>,
}

impl Tags {
    pub fn new<S: Syntax>(schema: &Schema) -> Self {
        let mut tags = Self { bytes: Vec::new(), bounds: DedupVec::for_len(schema.len()) };
        // A release has millions of nodes but few names, so nodes that are spelt alike share their text.
        let mut known = foldhash::HashMap::default();
        // The root has no text.
        tags.bounds.push([0; 3]);
        for node in schema.node_ids() {
            let module = schema.starts_module(node).then_some(schema.node(node).module);
            let bounds = known.entry((schema.node(node).name.as_ptr(), module)).or_insert_with(|| {
                let [open, close] = tag_of::<S>(schema, node, module.is_some());
                let start = tags.bytes.len();
                tags.bytes.extend(open.bytes().chain(close.bytes()));
                [start, start + open.len(), tags.bytes.len()].map(|offset| offset as u32)
            });
            tags.bounds.push(*bounds);
        }
        tags.bounds.finish();
        tags
    }

    #[inline]
    fn padded(&self, node: NodeId) -> [Padded<'_>; 2] {
        let [start, middle, end] = self.bounds.get(node.index()).map(|offset| offset as usize);
        [
            Padded { bytes: &self.bytes[start..], length: middle - start },
            Padded { bytes: &self.bytes[middle..], length: end - middle },
        ]
    }

    #[inline]
    pub fn get(&self, node: NodeId) -> Tag<'_> {
        let [start, middle, end] = self.bounds.get(node.index()).map(|offset| offset as usize);
        Tag { open: &self.bytes[start..middle], close: &self.bytes[middle..end] }
    }
}

/// Returns the opening and closing text of `node`, qualified with its module if `is_qualified` is set.
pub(super) fn tag_of<S: Syntax>(schema: &Schema, node: NodeId, is_qualified: bool) -> [String; 2] {
    let module = schema.module_of(node);
    S::tag(&schema.node(node).name, is_qualified.then_some((&module.name, &module.namespace)))
}

/// Writes selected data in the syntax `S`. It opens each container before knowing whether anything in it is selected,
/// and removes it again if nothing was.
pub(super) struct TreeWriter<'a, S> {
    schema: &'a Schema,
    tags: &'a Tags,
    out: &'a mut Vec<u8>,
    /// Whether anydata is written with its content.
    pub shows_anydata: bool,
    /// While a row template is being built, the places of the values, which are then not written.
    placeholders: Option<Vec<Placeholder>>,
    syntax: PhantomData<S>,
}

impl<'a, S: Syntax> TreeWriter<'a, S> {
    pub fn new(schema: &'a Schema, tags: &'a Tags, out: &'a mut Vec<u8>) -> Self {
        Self { schema, tags, out, shows_anydata: true, placeholders: None, syntax: PhantomData }
    }

    /// Writes the selected top-level nodes as siblings, for the caller to enclose.
    pub fn top_level(mut self, root: Children<'_>, node_set: &NodeSet) {
        self.children(root, node_set, NodeId::ROOT);
        S::end_fragment(self.out);
    }

    /// Writes a node without its ancestors, and so qualified with its module.
    pub fn standalone_node(mut self, node: NodeId, data: Data<'_>, node_set: &NodeSet) {
        let [open, close] = tag_of::<S>(self.schema, node, true);
        self.node(Tag { open: open.as_bytes(), close: close.as_bytes() }, node, data, node_set);
    }

    /// Writes the selected children that come after `last_key`. Returns whether their parent is visible.
    fn children(&mut self, children: Children<'_>, node_set: &NodeSet, last_key: NodeId) -> bool {
        let mut is_visible = node_set.is_everything();
        for (node, data, node_set) in children.selected(node_set) {
            is_visible |= match data {
                _ if node <= last_key => true,
                Data::Leaf(value) => {
                    self.leaf(node, value);
                    true
                }
                _ => self.node(self.tags.get(node), node, data, node_set),
            };
        }
        is_visible
    }

    #[inline(always)]
    fn leaf(&mut self, node: NodeId, value: &Value) {
        let [open, close] = self.tags.padded(node);
        open.push_to(self.out);
        match &mut self.placeholders {
            Some(placeholders) => placeholders.push(Placeholder { leaf: node, offset: self.out.len() }),
            None => S::value(self.out, value, self.schema),
        }
        close.push_to(self.out);
    }

    /// Writes the selected instances of `node`. Returns false, and writes nothing, if none is visible.
    pub fn node(&mut self, tag: Tag<'_>, node: NodeId, data: Data<'_>, node_set: &NodeSet) -> bool {
        let start = self.out.len();
        let mut is_visible = false;
        match data {
            Data::Leaf(value) => {
                S::leaf(self.out, tag, value, self.schema);
                is_visible = true;
            }
            // The value would make the document invalid, but the leaf's entry exists.
            Data::UnknownName(_) => is_visible = true,
            Data::Any(any) => {
                // The stand-in is not empty, since libyang crashes on the string value of empty anydata.
                let blank = || serde_json::json!({"opaque": 0});
                S::any(self.out, tag, (!self.shows_anydata).then(blank).as_ref().unwrap_or(any), self.schema);
                is_visible = true;
            }
            Data::Container(children) => {
                S::open_container(self.out, tag);
                is_visible = self.children(children, node_set, node);
                S::close_interior(self.out, tag);
            }
            Data::LeafList(values) => {
                S::open_list(self.out, tag);
                for value in selected_values(values, node_set) {
                    S::list_value(self.out, tag, value, self.schema);
                    is_visible = true;
                }
                S::close_list(self.out);
            }
            Data::List(entries) => {
                S::open_list(self.out, tag);
                is_visible = self.entries(tag, node, entries, node_set);
                S::close_list(self.out);
            }
        }
        self.keep_if(is_visible, start)
    }

    /// Writes the selected entries of a list, using a row template where they are alike. Returns whether it wrote any.
    fn entries(&mut self, tag: Tag<'_>, list: NodeId, entries: &Entries, node_set: &NodeSet) -> bool {
        /// Building a template costs about as much as writing two entries, so it waits until this many in a row had
        /// none.
        const MISSES_BEFORE_TEMPLATE: usize = 4;
        let last_key = self.schema.keys(list).next_back().unwrap_or(list);
        let start = self.out.len();
        let mut template = None::<RowTemplate<'_>>;
        let mut misses = 0_usize;
        for (Entry { row, .. }, node_set) in selected_entries(self.schema, entries, node_set) {
            if let Some(template) = template.as_ref().filter(|template| template.fits(row, node_set)) {
                template.fill::<S>(self.out, row, self.schema);
                misses = 0;
            } else if self.entry(tag, row, node_set, last_key) {
                misses += 1;
                // Try ever more rarely, in case no two entries are alike.
                if misses >= MISSES_BEFORE_TEMPLATE && misses.is_power_of_two() {
                    template = self.build_template(tag, row, node_set, last_key);
                }
            }
        }
        self.out.len() > start
    }

    /// Builds a template from a visible entry. Returns `None` unless only leaves and containers are selected in it.
    fn build_template<'r>(
        &self,
        tag: Tag<'_>,
        row: &'r Row,
        node_set: &'r NodeSet,
        last_key: NodeId,
    ) -> Option<RowTemplate<'r>> {
        if !row.children().has_only_leaves(node_set) {
            return None;
        }
        let mut text = Vec::new();
        let mut writer =
            TreeWriter::<S> { placeholders: Some(Vec::new()), ..TreeWriter::new(self.schema, self.tags, &mut text) };
        writer.entry(tag, row, node_set, last_key);
        let placeholders = writer.placeholders?;
        RowTemplate::new(row, node_set, &text, &placeholders)
    }

    /// Writes a list entry, keys first. Returns false, and writes nothing, if it is not visible.
    pub fn entry(&mut self, tag: Tag<'_>, row: &Row, node_set: &NodeSet, last_key: NodeId) -> bool {
        let start = self.out.len();
        S::open_entry(self.out, tag);
        for (key, data) in row.children().iter().take_while(|(node, _)| *node <= last_key) {
            if let Data::Leaf(value) = data {
                self.leaf(key, value);
            }
        }
        let is_visible = self.children(row.children(), node_set, last_key);
        S::close_interior(self.out, tag);
        self.keep_if(is_visible, start)
    }

    /// Removes the output from `start` on unless `is_visible`, which it returns.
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
