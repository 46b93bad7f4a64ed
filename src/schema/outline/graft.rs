//! Makes a schema with the nodes of an outline added to another's.

use std::sync::Arc;

use super::{ANY_TYPE, Omission, Outline, OutlineNode, Provenance, Shape, UNDESCRIBED};
use crate::document::xpath::is_identifier;
use crate::schema::definition::FurtherStatements;
use crate::schema::nodes::{Nodes, Place};
use crate::schema::types::{Ranges, Type};
use crate::schema::{Definition, DescriptionId, Extension, Kind, Module, ModuleId, Node, NodeId, Schema};

/// The start of the namespace of a module that is known only by its name.
const UNKNOWN_NAMESPACE: &str = "urn:tagpush:undescribed:";
/// The extension that keeps a router's name for a node, where YANG does not allow that name.
const ROUTER_NAME: &str = "router-name";

impl Schema {
    /// Returns this schema with the nodes of `outline` that it lacks.
    pub fn with_outline(&self, outline: &Outline, provenance: Provenance) -> Self {
        let (modules, distinct, places) =
            (self.modules.clone(), self.nodes.distinct.clone(), Vec::with_capacity(self.len()));
        let mut graft = Graft { base: self, outline, provenance, modules, distinct, places };
        graft.copy(NodeId::ROOT, NodeId::ROOT, &outline.tops);
        let mut nodes = Nodes::new(graft.distinct, graft.places.len());
        graft.places.into_iter().for_each(|place| nodes.push(place));
        Self {
            modules: graft.modules,
            nodes: nodes.finish(),
            descriptions: self.descriptions.clone(),
            list: self.list.clone(),
            unlisted: self.unlisted.clone(),
            listings: self.listings.clone(),
            skipped: self.skipped.clone(),
            warnings: self.warnings.clone(),
            ..Self::empty(self.recipe.clone(), &self.limits)
        }
        .indexed()
    }

    /// Returns the name that a router has for a node.
    pub fn router_name(&self, id: NodeId) -> &str {
        let node = self.node(id);
        let own = node.definition.extensions().first().filter(|_| node.provenance == Provenance::Data);
        own.map_or(&node.name, |extension| &extension.argument)
    }

    /// Returns the module that a router would name before a node in RFC 7951, if any.
    pub fn router_qualifier(&self, id: NodeId) -> Option<&str> {
        (self.starts_module(id) && self.origin_of(id).is_none()).then(|| &*self.module_of(id).name)
    }

    /// Returns the gNMI origin that the module of a node stands for, if it is no real module. Real ones have a hyphen.
    pub fn origin_of(&self, id: NodeId) -> Option<&str> {
        let name = self.module_of(id).namespace.strip_prefix(UNKNOWN_NAMESPACE).filter(|name| !name.contains('-'))?;
        Some(if name == UNDESCRIBED { "" } else { name })
    }

    /// Returns the child of `parent` that is known only from data, and that a router calls `name`.
    pub fn undescribed_child(&self, parent: NodeId, name: &str) -> Option<NodeId> {
        let is_named = |&child: &NodeId| {
            let local = name.split_once(':').filter(|_| self.origin_of(child).is_some()).map(|(_, local)| local);
            [Some(name), local].contains(&Some(self.router_name(child)))
        };
        let children = self.children(parent).take_while(|_| self.has_outline);
        children.filter(|&child| self.node(child).provenance == Provenance::Data).find(is_named)
    }

    /// Returns whether a leaf is typed by each of its values.
    pub fn is_untyped(&self, leaf: NodeId) -> bool {
        matches!(self.node(leaf).value_type.as_deref(), Some(Type::Any))
    }
}

struct Graft<'a> {
    base: &'a Schema,
    outline: &'a Outline,
    provenance: Provenance,
    modules: Vec<Module>,
    distinct: Vec<Node>,
    places: Vec<Place>,
}

impl Graft<'_> {
    fn next_id(&self) -> NodeId {
        NodeId(self.places.len() as u32)
    }

    /// Adds a node that no place has yet, and returns its position.
    fn add_distinct(&mut self, node: Node) -> u32 {
        self.distinct.push(node);
        self.distinct.len() as u32 - 1
    }

    /// Returns the number of nodes that have been added since `id`.
    fn count_after(&self, id: NodeId) -> u32 {
        self.next_id().0 - id.0 - 1
    }

    /// Copies the subtree of `old`, and adds those of `wanted` that are not among its children.
    fn copy(&mut self, old: NodeId, parent: NodeId, wanted: &[OutlineNode]) {
        let (base, id) = (self.base, self.next_id());
        self.places.push(Place { parent, ..base.nodes.place(old) });
        let is = |node: &OutlineNode, child| {
            *node.name == *base.node(child).name && *node.module == *base.module_of(child).name
        };
        for child in base.children(old) {
            self.copy(child, id, wanted.iter().find(|node| is(node, child)).map_or(&[], |node| &node.children));
        }
        if matches!(base.node(old).kind, Kind::Container { .. } | Kind::List { .. }) {
            for node in wanted.iter().filter(|node| !base.children(old).any(|child| is(node, child))) {
                self.add(node, id, false);
            }
        }
        if !wanted.is_empty() {
            let grown = Node { descendants: self.count_after(id), can_hold_data: true, ..base.node(old).clone() };
            self.places[id.index()].node = self.add_distinct(grown);
        }
    }

    fn add(&mut self, node: &OutlineNode, parent: NodeId, is_key: bool) {
        let (id, name) = (self.next_id(), self.name_for(&node.name, parent));
        let (kind, type_name, keys) = match &node.shape {
            Shape::Leaf(name) => (Kind::Leaf, &**name, &[][..]),
            Shape::LeafList(name) => (Kind::LeafList { user_ordered: false }, &**name, &[][..]),
            &Shape::Container { presence } => (Kind::Container { presence }, "", &[][..]),
            Shape::List(keys) => (Kind::List { keys: keys.len() as u16, user_ordered: false }, "", &keys[..]),
        };
        // A path gives a key as text, so the key's own leaf must not make a number of it.
        let type_name = if is_key && type_name == ANY_TYPE { "string" } else { type_name };
        let own_name =
            || Extension { module: "tagpush".into(), name: ROUTER_NAME.into(), argument: (*node.name).into() };
        let extensions = Box::from_iter((name != node.name).then(own_name));
        let definition =
            Definition::new(&node.units, type_name, FurtherStatements { extensions, ..Default::default() });
        let module = self.module(&node.module);
        let position = self.add_distinct(Node {
            name: name.into(),
            module,
            kind,
            descendants: 0,
            is_config: node.is_config,
            is_key,
            can_hold_data: true,
            is_conditional: false,
            provenance: self.provenance,
            omission: if type_name.is_empty() { node.omission } else { Omission::Nothing },
            description: DescriptionId::NONE,
            definition: definition.into(),
            value_type: type_named(type_name).map(Arc::new),
        });
        self.places.push(Place { node: position, parent });
        if type_name.is_empty() {
            let is_own = |child: &&OutlineNode| child.module == node.module;
            for key in keys {
                let plain = OutlineNode::unknown(&node.module, key, Shape::Leaf("string".into()));
                let known = node.children.iter().filter(is_own).find(|child| child.name == *key);
                self.add(known.filter(|known| matches!(known.shape, Shape::Leaf(_))).unwrap_or(&plain), id, true);
            }
            for child in node.children.iter().filter(|child| !(is_own(child) && keys.contains(&child.name))) {
                self.add(child, id, false);
            }
        }
        self.distinct[position as usize].descendants = self.count_after(id);
    }

    /// Returns `name` if YANG allows it, and else a name like it that no other child of `parent` has.
    fn name_for(&self, name: &str, parent: NodeId) -> String {
        if is_identifier(name) {
            return name.into();
        }
        let plain = name.replace(|next: char| !next.is_ascii_alphanumeric() && !"-.".contains(next), "_");
        let mut plain = if is_identifier(&plain) { plain } else { format!("_{plain}") };
        let siblings = || self.places[parent.index()..].iter().filter(|other| other.parent == parent);
        while siblings().any(|other| self.distinct[other.node as usize].name == plain) {
            plain.push('_');
        }
        plain
    }

    fn module(&mut self, name: &str) -> ModuleId {
        let position = self.modules.iter().rposition(|module| *module.name == *name).unwrap_or_else(|| {
            let made_up = (name.to_owned(), format!("{UNKNOWN_NAMESPACE}{name}"));
            let (prefix, namespace) = self.outline.modules.get(name).cloned().unwrap_or(made_up);
            self.modules.push(Module {
                name: name.into(),
                namespace: namespace.into(),
                prefix: prefix.into(),
                description: Box::default(),
                extensions: Box::default(),
                is_foreign: false,
            });
            self.modules.len() - 1
        });
        ModuleId(position as u32)
    }
}

/// Returns the name that an outline has for the type of a leaf. It leaves out what differs between releases: ranges,
/// patterns, and the names of enums and identities.
pub(super) fn type_name(leaf: &Node) -> String {
    fn name(value_type: &Type) -> String {
        match value_type {
            Type::Integer { is_signed, is_wide, .. } => {
                format!("{}int{}", if *is_signed { "" } else { "u" }, if *is_wide { 64 } else { 32 })
            }
            Type::Decimal { scale, .. } => format!("decimal{scale}"),
            Type::Boolean => "boolean".into(),
            Type::Empty => "empty".into(),
            Type::Enumeration(_) | Type::Identity(_) | Type::Name => "name".into(),
            Type::Union(members) => {
                let names = members.iter().map(|member| name(member));
                names.reduce(|a, b| if a == b { a } else { ANY_TYPE.into() }).unwrap_or(ANY_TYPE.into())
            }
            Type::Any => ANY_TYPE.into(),
            _ => "string".into(),
        }
    }
    let plain = leaf.value_type.as_deref().map_or(ANY_TYPE.into(), name);
    match plain.strip_prefix("uint") {
        _ if leaf.is_float() => "ieeefloat32".into(),
        Some(bits) if leaf.has_counter_type() => format!("counter{bits}"),
        _ => plain,
    }
}

fn type_named(name: &str) -> Option<Type> {
    let all = |least: i128, most: i128| Ranges([least..=most].into());
    let integer = |is_signed, is_wide, ranges| Type::Integer { is_signed, is_wide, ranges };
    let signed = || all(i64::MIN.into(), i64::MAX.into());
    Some(match name {
        "" => return None,
        "uint32" | "counter32" => integer(false, false, all(0, u32::MAX.into())),
        "uint64" | "counter64" => integer(false, true, all(0, u64::MAX.into())),
        "int32" => integer(true, false, all(i32::MIN.into(), i32::MAX.into())),
        "int64" => integer(true, true, signed()),
        "boolean" => Type::Boolean,
        "empty" => Type::Empty,
        "name" => Type::Name,
        "string" => Type::String { lengths: all(0, u64::MAX.into()), patterns: Box::default() },
        "ieeefloat32" => Type::Binary { lengths: all(4, 4) },
        _ => match name.strip_prefix("decimal").and_then(|scale| scale.parse().ok()) {
            Some(scale @ 1..=18) => Type::Decimal { scale, ranges: signed() },
            _ => Type::Any,
        },
    })
}
