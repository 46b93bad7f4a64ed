//! Writes a [`Tree`] with its annotations (RFC 7952): origins, and the marks on default values.

use std::marker::PhantomData;

use super::tree::{Syntax, Tag, tag_of};
use crate::schema::{Kind, NodeId, Schema};
use crate::store::{Content, Instances, Tree};

/// The annotations of one instance.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Annotations {
    pub origin: Option<&'static str>,
    pub is_default: bool,
}

/// Writes the nodes of a [`Tree`] in the syntax `S`.
pub(super) struct AnnotatedWriter<'a, S> {
    pub schema: &'a Schema,
    pub out: &'a mut Vec<u8>,
    pub syntax: PhantomData<S>,
}

impl<S: Syntax> AnnotatedWriter<'_, S> {
    /// Writes all instances of `node`, qualified with its module if `is_qualified` is set. `inherited` is the origin
    /// of the parent, which a child need not repeat.
    pub fn node(&mut self, node: NodeId, instances: &Instances, is_qualified: bool, inherited: Option<&str>) {
        let [open, close] = tag_of::<S>(self.schema, node, is_qualified);
        let plain = Tag { open: open.as_bytes(), close: close.as_bytes() };
        let annotations_of = |instance: &Tree| Annotations {
            origin: instance.origin.filter(|_| instance.origin != inherited),
            is_default: instance.is_tagged_as_default,
        };
        let kind = self.schema.node(node).kind;
        let is_list = matches!(kind, Kind::List { .. } | Kind::LeafList { .. });
        if is_list {
            S::open_list(self.out, plain);
        }
        for instance in instances.values() {
            let annotations = annotations_of(instance);
            let open = S::annotated_start(&open, annotations);
            let tag = Tag { open: open.as_bytes(), ..plain };
            match &instance.content {
                Content::Value(value) if is_list => S::list_value(self.out, tag, value, self.schema),
                Content::Value(value) => S::leaf(self.out, tag, value, self.schema),
                Content::Any(any) => S::any(self.out, tag, any, self.schema),
                Content::Children => {
                    if is_list {
                        S::open_entry(self.out, tag)
                    } else {
                        S::open_container(self.out, tag)
                    }
                    S::annotation_member(self.out, "\"\":", &[annotations], false);
                    for (&child, instances) in &instance.children {
                        self.node(child, instances, self.schema.starts_module(child), instance.origin.or(inherited));
                    }
                    S::close_interior(self.out, tag);
                }
            }
        }
        if is_list {
            S::close_list(self.out);
        }
        if matches!(kind, Kind::Leaf | Kind::LeafList { .. }) {
            S::annotation_member(self.out, &open, &instances.values().map(annotations_of).collect::<Vec<_>>(), is_list);
        }
    }
}
