//! Outlines: the names, keys and types of some nodes of modules that are not loaded.
//!
//! The catalogue has an outline of the nodes that its mappings read, and another grows from data that no module describes.
//! Either is grafted onto a schema without libyang.

mod graft;
mod text;

use std::collections::BTreeMap;

use super::{Kind, NodeId, Schema};

/// The module of a top-level node that came without one.
pub(crate) const UNDESCRIBED: &str = "undescribed";
/// The type of a leaf that is typed by each of its values.
pub(crate) const ANY_TYPE: &str = "any";

/// What a node of a schema is known from, the most trusted first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Provenance {
    #[default]
    Module,
    Catalogue,
    /// A router has sent the node, or a user has asked for it.
    Data,
}

/// What a router may have below a node, besides the node's children in the schema.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Omission {
    #[default]
    Nothing,
    Leaves,
    /// Lists too, which may be of any size.
    Lists,
}

/// The kinds of node. One that is seen in two shapes has the later one, since a path alone does not show all.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Shape {
    /// A leaf, with the name of its type.
    Leaf(String),
    LeafList(String),
    Container {
        presence: bool,
    },
    /// A list, with the names of its keys.
    List(Vec<String>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct OutlineNode {
    pub module: String,
    /// The name as the router spells it, which need not be one that YANG allows.
    pub name: String,
    pub shape: Shape,
    pub is_config: bool,
    pub omission: Omission,
    pub units: String,
    pub children: Vec<OutlineNode>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Outline {
    /// The prefix and the namespace of each module that has them.
    modules: BTreeMap<String, (String, String)>,
    pub tops: Vec<OutlineNode>,
}

impl OutlineNode {
    /// Makes a node of which nothing more is known.
    pub fn unknown(module: &str, name: &str, shape: Shape) -> Self {
        let (module, name, units) = (module.into(), name.into(), String::new());
        Self { module, name, shape, is_config: false, omission: Omission::Lists, units, children: Vec::new() }
    }

    /// Describes the node `id` of `schema`, without its children.
    pub fn of(schema: &Schema, id: NodeId) -> Self {
        let node = schema.node(id);
        let shape = match node.kind {
            Kind::Container { presence } => Shape::Container { presence },
            Kind::List { .. } => Shape::List(schema.keys(id).map(|key| schema.router_name(key).into()).collect()),
            Kind::LeafList { .. } => Shape::LeafList(graft::type_name(node)),
            Kind::Leaf | Kind::Any => Shape::Leaf(graft::type_name(node)),
        };
        Self {
            is_config: node.is_config,
            omission: node.omission,
            units: node.definition.units().split_whitespace().collect::<Vec<_>>().join(" "),
            ..Self::unknown(&schema.module_of(id).name, schema.router_name(id), shape)
        }
    }

    fn count(&self) -> usize {
        1 + self.children.iter().map(Self::count).sum::<usize>()
    }
}

impl Outline {
    pub fn len(&self) -> usize {
        self.tops.iter().map(OutlineNode::count).sum()
    }

    /// Adds the nodes of `path`, each below the one before. Returns whether the outline has changed.
    pub fn add(&mut self, path: impl DoubleEndedIterator<Item = OutlineNode>) -> bool {
        let top = path.rev().reduce(|child, parent| OutlineNode { children: vec![child], ..parent });
        merge(&mut self.tops, top)
    }

    pub fn absorb(&mut self, other: Self) {
        self.modules.extend(other.modules);
        merge(&mut self.tops, other.tops);
    }

    /// Notes the prefix and the namespace of the module of `id`.
    #[cfg(test)]
    pub fn add_module_of(&mut self, schema: &Schema, id: NodeId) {
        let super::Module { name, prefix, namespace, .. } = schema.module_of(id);
        self.modules.entry(name.to_string()).or_insert_with(|| (prefix.to_string(), namespace.to_string()));
    }
}

fn merge(known: &mut Vec<OutlineNode>, new: impl IntoIterator<Item = OutlineNode>) -> bool {
    let mut has_changed = false;
    for node in new {
        let Some(own) = known.iter_mut().find(|own| own.name == node.name && own.module == node.module) else {
            known.push(node);
            has_changed = true;
            continue;
        };
        let is_wider = match (&own.shape, &node.shape) {
            (Shape::List(own), Shape::List(keys)) => keys.len() > own.len(),
            (own, shape) => std::mem::discriminant(own) != std::mem::discriminant(shape) && own < shape,
        };
        if is_wider {
            own.shape = node.shape;
        }
        own.omission = own.omission.max(node.omission);
        has_changed |= is_wider | merge(&mut own.children, node.children);
    }
    has_changed
}
