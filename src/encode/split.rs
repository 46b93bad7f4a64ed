//! `datastore-contents` in parts that are each valid alone, for transports whose messages are small.

use super::Encoder;
use super::parts::Parts;
use super::tree::{Syntax, Tags, TreeWriter};
use crate::schema::NodeId;
use crate::selection::NodeSet;
use crate::store::{Children, Data, Row, picked_entries, picked_values};

/// What stands around an item. A part that begins within it opens it again.
#[derive(Clone, Copy)]
enum Frame<'a> {
    Container(NodeId),
    List(NodeId),
    Entry(NodeId, &'a Row),
}

pub(super) struct Splitter<'a, S> {
    encoder: &'a Encoder,
    tags: &'a Tags,
    limit: usize,
    frames: Vec<Frame<'a>>,
    /// How many of them are open in `out`.
    open: usize,
    out: Vec<u8>,
    done: Parts,
    syntax: std::marker::PhantomData<S>,
}

impl<'a, S: Syntax> Splitter<'a, S> {
    pub fn split(encoder: &'a Encoder, tags: &'a Tags, root: Children<'a>, node_set: &'a NodeSet, limit: usize) -> Parts {
        let (frames, out, done, syntax) = Default::default();
        let mut splitter = Self { encoder, tags, limit, frames, open: 0, out, done, syntax };
        splitter.children(root, node_set, NodeId::ROOT);
        splitter.cut();
        splitter.done
    }

    fn children(&mut self, children: Children<'a>, node_set: &'a NodeSet, last_key: NodeId) {
        let (schema, tags) = (&*self.encoder.schema, self.tags);
        for (node, data, node_set) in children.picked(node_set).filter(|(node, ..)| *node > last_key) {
            match data {
                Data::List(rows) => self.within(Frame::List(node), |splitter| {
                    picked_entries(schema, node, rows, node_set).for_each(|(row, node_set)| splitter.entry(node, row, node_set));
                }),
                _ if self
                    .add(|out| _ = TreeWriter::<S>::new(schema, tags, out).node(tags.get(node), node, data, node_set)) => {}
                Data::Container(children) => {
                    self.within(Frame::Container(node), |splitter| splitter.children(children, node_set, node))
                }
                Data::LeafList(values) => self.within(Frame::List(node), |splitter| {
                    for value in picked_values(values, node_set) {
                        splitter.done.left_out +=
                            usize::from(!splitter.add(|out| S::list_value(out, tags.get(node), value, schema)));
                    }
                }),
                _ => self.done.left_out += 1,
            }
        }
    }

    fn entry(&mut self, list: NodeId, row: &'a Row, node_set: &'a NodeSet) {
        let (schema, tags) = (&*self.encoder.schema, self.tags);
        let last_key = schema.keys(list).next_back();
        if self.add(|out| {
            _ = TreeWriter::<S>::new(schema, tags, out).entry(tags.get(list), row, node_set, last_key.unwrap_or(list))
        }) {
            return;
        }
        match last_key {
            Some(last_key) => {
                self.within(Frame::Entry(list, row), |splitter| {
                    // It exists, even if all else in it is left out.
                    splitter.place(Vec::new());
                    splitter.children(row.children(), node_set, last_key)
                })
            }
            // Nothing would tell that its halves belong together.
            None => self.done.left_out += 1,
        }
    }

    fn within(&mut self, frame: Frame<'a>, body: impl FnOnce(&mut Self)) {
        self.frames.push(frame);
        body(self);
        if self.open == self.frames.len() {
            self.open -= 1;
            Self::close(&mut self.out, self.tags, frame);
        }
        self.frames.pop();
    }

    /// False if the item would not fit even a part of its own.
    fn add(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> bool {
        let mut item = Vec::new();
        write(&mut item);
        item.is_empty() || self.place(item)
    }

    fn place(&mut self, mut item: Vec<u8>) -> bool {
        let mut around = Vec::new();
        self.frames.iter().for_each(|frame| self.reopen(&mut around, *frame));
        self.frames.iter().rev().for_each(|frame| Self::close(&mut around, self.tags, *frame));
        if around.len() + item.len() > self.limit {
            return false;
        }
        if self.out.len() + around.len() + item.len() > self.limit {
            self.cut();
        }
        let mut out = std::mem::take(&mut self.out);
        self.frames[self.open..].iter().for_each(|frame| self.reopen(&mut out, *frame));
        out.append(&mut item);
        (self.out, self.open) = (out, self.frames.len());
        true
    }

    fn reopen(&self, out: &mut Vec<u8>, frame: Frame<'_>) {
        let schema = &*self.encoder.schema;
        match frame {
            Frame::Container(node) => S::open_container(out, self.tags.get(node)),
            Frame::List(node) => S::open_list(out, self.tags.get(node)),
            Frame::Entry(list, row) => {
                S::open_entry(out, self.tags.get(list));
                schema
                    .keys(list)
                    .zip(row.keys(usize::MAX))
                    .for_each(|(key, value)| S::leaf(out, self.tags.get(key), value, schema));
            }
        }
    }

    fn close(out: &mut Vec<u8>, tags: &Tags, frame: Frame<'_>) {
        match frame {
            Frame::Container(node) | Frame::Entry(node, _) => S::close_interior(out, tags.get(node)),
            Frame::List(_) => S::close_list(out),
        }
    }

    fn cut(&mut self) {
        let open = std::mem::take(&mut self.open);
        self.frames[..open].iter().rev().for_each(|frame| Self::close(&mut self.out, self.tags, *frame));
        S::end_fragment(&mut self.out);
        self.done.parts.push(std::mem::take(&mut self.out).into_boxed_slice().into());
    }
}
