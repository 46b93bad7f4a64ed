//! Data as a tree that can be changed and annotated. It serves reads and edits; pushed updates never use it.

use std::collections::BTreeMap;

use indexmap::IndexMap;

use super::entries::Entry;
use super::row::{Children, Data, Row, RowBuilder};
use super::view::{selected_values, visible_entries};
use crate::schema::{InstancePath, Kind, NodeId, Schema, Value};
use crate::selection::NodeSet;

/// The root, a container, a list entry, a leaf, or one value of a leaf-list.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Tree {
    pub content: Content,
    /// The instances of each child node. Every node in the map has at least one.
    pub children: BTreeMap<NodeId, Instances>,
    /// The identity from ietf-origin, if the origin is to be reported.
    pub origin: Option<&'static str>,
    /// Whether the value is to be annotated as a default (RFC 6243).
    pub is_tagged_as_default: bool,
}

/// What one instance holds: other nodes, a value, or anydata.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum Content {
    #[default]
    Children,
    Value(Value),
    Any(serde_json::Value),
}

/// The instances of one node, in order. The map's key is a list entry's keys, a configured leaf-list's value, or the
/// position in any other list or leaf-list. It is empty for a node that has a single instance.
pub(crate) type Instances = IndexMap<Vec<Value>, Tree>;

/// How much of the data in a node set goes into a [`Tree`].
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    /// The number of levels to keep, counted from each node that is selected whole. Entries always keep their keys.
    pub depth: usize,
    /// A leaf that always comes with its entry, as a key would, in a keyless list.
    pub companion: Option<NodeId>,
}

impl Default for Extent {
    fn default() -> Self {
        Self { depth: usize::MAX, companion: None }
    }
}

impl Tree {
    pub(super) fn with_content(content: Content) -> Self {
        Self { content, ..Self::default() }
    }

    /// Builds the tree of all data in `root`.
    pub fn whole(schema: &Schema, root: &Row) -> Self {
        Self::new(schema, root.children(), &NodeSet::Everything, Extent::default())
    }

    /// Builds the tree of what `node_set` selects from `root`, within `extent`.
    pub fn new(schema: &Schema, root: Children<'_>, node_set: &NodeSet, extent: Extent) -> Self {
        let depth = extent.depth.saturating_add(usize::from(node_set.is_everything()));
        Self::interior(schema, NodeId::ROOT, root, node_set, Extent { depth, ..extent })
    }

    /// Builds the tree of the root, a container or a list entry.
    fn interior(schema: &Schema, id: NodeId, children: Children<'_>, node_set: &NodeSet, mut extent: Extent) -> Self {
        let mut tree = Self::default();
        extent.depth -= usize::from(node_set.is_everything());
        let leaf = |value: &Value| Self::with_content(Content::Value(value.clone()));
        let keys = schema
            .keys(id)
            .chain(extent.companion.filter(|&leaf| schema.parent(leaf) == id))
            .filter_map(|key| Some((key, children.get(key)?, &NodeSet::Everything)));
        for (node, data, node_set) in children.selected(node_set).filter(|_| extent.depth > 0).chain(keys) {
            let position = |position: i64| vec![Value::Integer(position)];
            let instances: Instances = match data {
                Data::UnknownName(_) => continue,
                _ if !data.is_visible(schema, node_set) => continue,
                Data::Leaf(value) => [(Vec::new(), leaf(value))].into(),
                Data::Any(any) => [(Vec::new(), Self::with_content(Content::Any(any.clone())))].into(),
                Data::Container(children) => {
                    [(Vec::new(), Self::interior(schema, node, children, node_set, extent))].into()
                }
                // State data may repeat a value, so its values are told apart by position.
                Data::LeafList(values) if !schema.node(node).is_config => {
                    (0..).map(position).zip(selected_values(values, node_set).map(leaf)).collect()
                }
                Data::LeafList(values) => {
                    selected_values(values, node_set).map(|value| (vec![value.clone()], leaf(value))).collect()
                }
                Data::List(entries) => {
                    let entries = visible_entries(schema, entries, node_set).zip(0..).map(
                        |((Entry { row, .. }, node_set), at)| {
                            let keys: Vec<_> = row.keys(schema.keys(node).len()).cloned().collect();
                            (
                                if keys.is_empty() { position(at) } else { keys },
                                Self::interior(schema, node, row.children(), node_set, extent),
                            )
                        },
                    );
                    entries.collect()
                }
            };
            tree.children.insert(node, instances);
        }
        tree
    }

    pub fn to_row(&self, schema: &Schema) -> Row {
        self.entry_row(schema, NodeId::ROOT)
    }

    fn entry_row(&self, schema: &Schema, owner: NodeId) -> Row {
        let mut row = RowBuilder::new(schema, owner);
        self.add_children_to(schema, &mut row);
        row.finish()
    }

    fn add_children_to(&self, schema: &Schema, row: &mut RowBuilder<'_>) {
        for (&node, instances) in &self.children {
            let Some(first) = instances.values().next() else { continue };
            match (schema.node(node).kind, &first.content) {
                (Kind::List { .. }, _) => {
                    row.list(node, instances.values().map(|entry| entry.entry_row(schema, node)).collect())
                }
                (Kind::LeafList { user_ordered }, _) => {
                    let mut values: Vec<_> = instances.values().filter_map(Self::value).cloned().collect();
                    if schema.node(node).is_config && !user_ordered {
                        values.sort();
                    }
                    row.leaf_list(node, values);
                }
                (_, Content::Value(value)) => row.leaf(node, value.clone()),
                (_, Content::Any(any)) => row.any(node, any.clone()),
                (kind, Content::Children) => {
                    if kind == (Kind::Container { presence: true }) {
                        row.presence(node);
                    }
                    first.add_children_to(schema, row);
                }
            }
        }
    }

    pub fn value(&self) -> Option<&Value> {
        if let Content::Value(value) = &self.content { Some(value) } else { None }
    }

    /// Returns all instances of the path's node, within the parent instance that `path` names.
    pub fn instances_at(&self, schema: &Schema, path: &InstancePath) -> Option<&Instances> {
        let step = |tree: &'_ Self, node| -> Option<usize> {
            tree.children.get(&node)?.get_index_of(&path.values_of(schema, node))
        };
        let parent = schema
            .lineage(schema.parent(path.node))
            .into_iter()
            .try_fold(self, |tree, node| Some(&tree.children.get(&node)?[step(tree, node)?]));
        parent?.children.get(&path.node)
    }

    /// Returns the instance of configuration at `path`, which must have all its keys.
    pub fn at(&self, schema: &Schema, path: &InstancePath) -> Option<&Self> {
        if path.node == NodeId::ROOT {
            Some(self)
        } else {
            self.instances_at(schema, path)?.get(&path.values_of(schema, path.node))
        }
    }

    /// Returns whether a user-ordered list or leaf-list directly below this node has changed the order of the entries
    /// that it shares with `old`.
    pub fn is_reordered_from(&self, schema: &Schema, old: &Self) -> bool {
        self.children.iter().any(|(node, instances)| {
            let is_ordered = matches!(
                schema.node(*node).kind,
                Kind::List { user_ordered: true, .. } | Kind::LeafList { user_ordered: true }
            );
            is_ordered
                && old
                    .children
                    .get(node)
                    .is_some_and(|old| !instances.keys().filter_map(|keys| old.get_index_of(keys)).is_sorted())
        })
    }

    /// Merges `other` into this tree. Where both have a value, that of `other` wins.
    pub fn merge(&mut self, other: &Self) {
        self.content.clone_from(&other.content);
        for (node, instances) in &other.children {
            let own = self.children.entry(*node).or_default();
            for (keys, instance) in instances {
                own.entry(keys.clone()).or_default().merge(instance);
            }
        }
    }

    /// Removes the values that `other` also has, and the entries and containers that this leaves empty. Returns whether
    /// any value was removed.
    pub fn subtract(&mut self, schema: &Schema, other: &Self) -> bool {
        let mut had_any = false;
        for (&node, theirs) in other.children.iter().filter(|(node, _)| !schema.node(**node).is_key) {
            let Some(instances) = self.children.get_mut(&node) else { continue };
            instances.retain(|keys, own| {
                let Some(theirs) = theirs.get(keys).filter(|theirs| theirs.content == own.content) else { return true };
                had_any |= own.content != Content::Children || own.subtract(schema, theirs);
                own.children.len() > schema.keys(node).len()
            });
        }
        self.children.retain(|_, instances| !instances.is_empty());
        had_any
    }

    /// Calls `visit` for each instance from the top down, with its counterpart in `other`. Descends into an instance
    /// only if `visit` returns true.
    pub fn compare(
        &self,
        schema: &Schema,
        other: Option<&Self>,
        path: &mut InstancePath,
        visit: &mut impl FnMut(&InstancePath, &Self, Option<&Self>) -> bool,
    ) {
        let depth = path.keys.len();
        for (&node, instances) in &self.children {
            for (keys, instance) in instances {
                let is_leaf_list = matches!(schema.node(node).kind, Kind::LeafList { .. });
                path.node = node;
                path.keys.extend(schema.keys(node).chain(is_leaf_list.then_some(node)).zip(keys.iter().cloned()));
                let counterpart = other.and_then(|other| other.children.get(&node)?.get(keys));
                if visit(path, instance, counterpart) {
                    instance.compare(schema, counterpart, path, visit);
                }
                path.keys.truncate(depth);
            }
        }
    }

    /// Keeps only the instances for which `is_kept` returns true, with their ancestors and keys.
    pub fn retain(&mut self, schema: &Schema, is_kept: &impl Fn(NodeId, &Self) -> bool) {
        self.children.retain(|&node, instances| {
            instances.retain(|_, instance| {
                let had_more = instance.children.len() > schema.keys(node).len();
                instance.retain(schema, is_kept);
                let stands_for_itself = !had_more || schema.node(node).kind != Kind::Container { presence: false };
                schema.node(node).is_key
                    || instance.children.len() > schema.keys(node).len()
                    || (stands_for_itself && is_kept(node, instance))
            });
            !instances.is_empty()
        });
    }

    /// Adds the missing configuration leaves that have a default. `id` is the node that this tree is an instance of.
    pub fn add_defaults(&mut self, schema: &Schema, id: NodeId) {
        for child in schema.children(id).filter(|&child| schema.node(child).is_config) {
            let node = schema.node(child);
            let is_chosen =
                |case| self.children.keys().any(|&other| schema.node(other).definition.cases().contains(case));
            if !self.children.contains_key(&child) && node.definition.cases().iter().all(is_chosen) {
                let empty = (node.kind == Kind::Container { presence: false }).then(Self::default);
                let added = schema.default_of(child).map(|value| Self::with_content(Content::Value(value))).or(empty);
                self.children.extend(added.map(|added| (child, [(Vec::new(), added)].into())));
            }
            if let Some(instances) = self.children.get_mut(&child) {
                for instance in instances.values_mut() {
                    instance.add_defaults(schema, child);
                }
            }
        }
        self.drop_empty_containers(schema);
    }

    /// Removes the children that are empty non-presence containers.
    pub(super) fn drop_empty_containers(&mut self, schema: &Schema) {
        let is_plain = |node| schema.node(node).kind == Kind::Container { presence: false };
        self.children.retain(|&node, instances| {
            instances.values().any(|instance| !is_plain(node) || !instance.children.is_empty())
        });
    }

    /// Calls `visit` for each instance from the top down, with its counterpart in `other`.
    pub fn for_each(&mut self, other: Option<&Self>, visit: &mut impl FnMut(NodeId, &mut Self, Option<&Self>)) {
        for (node, instances) in &mut self.children {
            for (keys, instance) in instances {
                let counterpart = other.and_then(|other| other.children.get(node)?.get(keys));
                visit(*node, instance, counterpart);
                instance.for_each(counterpart, visit);
            }
        }
    }
}
