//! Encodes `datastore-contents` in parts that are each valid alone, for transports whose messages are small.

use super::Encoder;
use super::parts::Parts;
use super::tree::{Syntax, Tags, TreeWriter};
use crate::schema::NodeId;
use crate::selection::NodeSet;
use crate::store::{Children, Data, Row, selected_entries, selected_values};

/// A node that encloses the current item. A part that begins inside the node opens it again.
#[derive(Clone, Copy)]
enum Frame<'a> {
    Container(NodeId),
    List(NodeId),
    Entry(NodeId, &'a Row),
}

/// Writes data in the syntax `S`, starting a new part whenever the next item would exceed the limit.
pub(super) struct Splitter<'a, S> {
    encoder: &'a Encoder,
    tags: &'a Tags,
    limit: usize,
    frames: Vec<Frame<'a>>,
    /// The number of `frames` that have been opened in `out`.
    open: usize,
    out: Vec<u8>,
    done: Parts,
    syntax: std::marker::PhantomData<S>,
}

impl<'a, S: Syntax> Splitter<'a, S> {
    pub fn split(
        encoder: &'a Encoder,
        tags: &'a Tags,
        root: Children<'a>,
        node_set: &'a NodeSet,
        limit: usize,
    ) -> Parts {
        let mut splitter = Self {
            encoder,
            tags,
            limit,
            frames: Vec::new(),
            open: 0,
            out: Vec::new(),
            done: Parts::default(),
            syntax: std::marker::PhantomData,
        };
        splitter.children(root, node_set, NodeId::ROOT);
        splitter.finish_part();
        splitter.done
    }

    /// Writes the selected children that come after `last_key`. A child that is too large is split up or left out.
    fn children(&mut self, children: Children<'a>, node_set: &'a NodeSet, last_key: NodeId) {
        let schema = &*self.encoder.schema;
        let tags = self.tags;
        for (node, data, node_set) in children.selected(node_set).filter(|(node, ..)| *node > last_key) {
            match data {
                Data::List(entries) => self.within(Frame::List(node), |splitter| {
                    for (entry, node_set) in selected_entries(schema, entries, node_set) {
                        splitter.entry(node, entry.row, node_set);
                    }
                }),
                _ if self.add(|out| {
                    _ = TreeWriter::<S>::new(schema, tags, out).node(tags.get(node), node, data, node_set)
                }) => {}
                Data::Container(children) => {
                    self.within(Frame::Container(node), |splitter| splitter.children(children, node_set, node))
                }
                Data::LeafList(values) => self.within(Frame::List(node), |splitter| {
                    for value in selected_values(values, node_set) {
                        splitter.done.left_out +=
                            usize::from(!splitter.add(|out| S::list_value(out, tags.get(node), value, schema)));
                    }
                }),
                _ => self.done.left_out += 1,
            }
        }
    }

    /// Writes a list entry, spread over several parts if it is too large for one.
    fn entry(&mut self, list: NodeId, row: &'a Row, node_set: &'a NodeSet) {
        let schema = &*self.encoder.schema;
        let tags = self.tags;
        let last_key = schema.keys(list).next_back();
        if self.add(|out| {
            _ = TreeWriter::<S>::new(schema, tags, out).entry(tags.get(list), row, node_set, last_key.unwrap_or(list))
        }) {
            return;
        }
        match last_key {
            Some(last_key) => {
                self.within(Frame::Entry(list, row), |splitter| {
                    // Write the keys, since the entry exists even if everything else in it is left out.
                    splitter.place(Vec::new());
                    splitter.children(row.children(), node_set, last_key)
                })
            }
            // Without keys, a receiver could not tell that the pieces of the entry belong together.
            None => self.done.left_out += 1,
        }
    }

    /// Runs `body` inside `frame`. The frame is written only if `body` writes an item.
    fn within(&mut self, frame: Frame<'a>, body: impl FnOnce(&mut Self)) {
        self.frames.push(frame);
        body(self);
        if self.open == self.frames.len() {
            self.open -= 1;
            Self::close(&mut self.out, self.tags, frame);
        }
        self.frames.pop();
    }

    /// Adds the item that `write` writes. Returns false if it would not fit even in a part of its own.
    fn add(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> bool {
        let mut item = Vec::new();
        write(&mut item);
        item.is_empty() || self.place(item)
    }

    /// Appends `item` inside the current frames, in a new part if need be. Returns false if it is too large.
    fn place(&mut self, mut item: Vec<u8>) -> bool {
        let mut around = Vec::new();
        for frame in &self.frames {
            self.reopen(&mut around, *frame);
        }
        for frame in self.frames.iter().rev() {
            Self::close(&mut around, self.tags, *frame);
        }
        if around.len() + item.len() > self.limit {
            return false;
        }
        if self.out.len() + around.len() + item.len() > self.limit {
            self.finish_part();
        }
        let mut out = std::mem::take(&mut self.out);
        for frame in &self.frames[self.open..] {
            self.reopen(&mut out, *frame);
        }
        out.append(&mut item);
        self.out = out;
        self.open = self.frames.len();
        true
    }

    /// Writes the start of `frame`, including the keys of an entry.
    fn reopen(&self, out: &mut Vec<u8>, frame: Frame<'_>) {
        let schema = &*self.encoder.schema;
        match frame {
            Frame::Container(node) => S::open_container(out, self.tags.get(node)),
            Frame::List(node) => S::open_list(out, self.tags.get(node)),
            Frame::Entry(list, row) => {
                S::open_entry(out, self.tags.get(list));
                for (key, value) in schema.keys(list).zip(row.keys(usize::MAX)) {
                    S::leaf(out, self.tags.get(key), value, schema);
                }
            }
        }
    }

    fn close(out: &mut Vec<u8>, tags: &Tags, frame: Frame<'_>) {
        match frame {
            Frame::Container(node) | Frame::Entry(node, _) => S::close_interior(out, tags.get(node)),
            Frame::List(_) => S::close_list(out),
        }
    }

    /// Closes the open frames and finishes the current part.
    fn finish_part(&mut self) {
        let open = std::mem::take(&mut self.open);
        for frame in self.frames[..open].iter().rev() {
            Self::close(&mut self.out, self.tags, *frame);
        }
        S::end_fragment(&mut self.out);
        self.done.parts.push(std::mem::take(&mut self.out).into_boxed_slice().into());
    }
}
