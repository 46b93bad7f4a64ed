//! Turns a parsed document into typed rows. What does not fit the schema is left out and named; the rest is kept.

use std::collections::BTreeMap;

use foldhash::HashSet;
use serde_json::{Map, Value as Json};

use super::row::{Row, RowBuilder};
use crate::base::text::quoted;
use crate::document::xpath::is_identifier;
use crate::document::{Content, Element, Notation, Space};
use crate::schema::{Kind, NodeId, Schema, Value};
use crate::selection::NodeSet;

const MAX_NAMED_PROBLEMS: usize = 20;

/// What was left out of a document.
#[derive(Debug, Default)]
pub(crate) struct Problems {
    pub count: usize,
    /// The first few, each with its offset in the text.
    pub named: Vec<(usize, String)>,
    /// Of a router, the nodes that no module describes are counted apart.
    pub unknown_count: usize,
    /// The paths of the first few.
    pub unknown: Vec<String>,
}

impl Problems {
    pub(super) fn add(&mut self, offset: usize, message: impl FnOnce() -> String) {
        self.count += 1;
        if self.named.len() < MAX_NAMED_PROBLEMS {
            self.named.push((offset, message()));
        }
    }
}

pub(crate) fn bind(schema: &Schema, elements: &[Element]) -> (Row, Problems) {
    let mut binder = Binder { schema, asked: None, problems: Problems::default() };
    let mut root = RowBuilder::new(schema, NodeId::ROOT);
    binder.add_children(&mut root, NodeId::ROOT, elements.iter());
    binder.problems.named.sort();
    (root.finish(), binder.problems)
}

/// The content of an anydata element, if all of it can be kept.
pub(super) fn any_value(schema: &Schema, element: &Element) -> Result<Json, String> {
    let mut unvisited: Vec<_> = element.children().iter().collect();
    while let Some(inner) = unvisited.pop() {
        schema.module_in(&inner.space)?;
        unvisited.extend(inner.children());
    }
    let mut binder = Binder { schema, asked: None, problems: Problems::default() };
    let value = binder.any(element);
    binder.problems.named.pop().map_or(Ok(value), |(_, problem)| Err(problem))
}

pub(super) struct Binder<'a> {
    schema: &'a Schema,
    /// What a router was asked for. With it, names and values may be spelt as routers do.
    asked: Option<&'a NodeSet>,
    pub problems: Problems,
}

impl<'a> Binder<'a> {
    pub fn lenient(schema: &'a Schema, asked: &'a NodeSet) -> Self {
        Self { schema, asked: Some(asked), problems: Problems::default() }
    }

    /// `qualifier` is a module, its prefix or its namespace. One of a node above may merely have been inherited.
    pub fn guess_child(&self, parent: NodeId, qualifier: Option<&str>, name: &str) -> Option<NodeId> {
        let schema = self.schema;
        let named = || schema.children(parent).filter(|&child| *schema.node(child).name == *name);
        let is_qualified = |&node: &NodeId| {
            let module = schema.module_of(node);
            [&module.name, &module.prefix, &module.namespace].into_iter().any(|own| Some(&**own) == qualifier)
        };
        if qualifier.is_some() {
            let exact = named().find(is_qualified);
            if exact.is_some() || !schema.lineage(parent).iter().any(is_qualified) {
                return exact;
            }
        }
        let is_unasked = |node| parent == NodeId::ROOT && self.asked.is_some_and(|all| all.of_child(node).is_nothing());
        named().min_by_key(|&node| (schema.starts_module(node), is_unasked(node), !schema.is_openconfig(node)))
    }

    pub fn report_unknown<T>(&mut self, parent: NodeId, name: &str) -> Option<T> {
        /// Beyond these, making the paths would be wasted on those that are named already.
        const MAX_LOOKED_AT: usize = 1000;
        let Problems { unknown_count, unknown, .. } = &mut self.problems;
        *unknown_count += 1;
        if *unknown_count <= MAX_LOOKED_AT && unknown.len() < MAX_NAMED_PROBLEMS {
            let path = format!("{}/{}", self.schema.path(parent), &name[..name.floor_char_boundary(100)]);
            unknown.extend(Some(path).filter(|path| !unknown.contains(path)));
        }
        None
    }

    fn report(&mut self, element: &Element, message: impl FnOnce() -> String) {
        self.problems.add(element.offset, message);
    }

    fn child(&mut self, parent: NodeId, element: &Element) -> Option<NodeId> {
        let (schema, name) = (self.schema, &*element.name);
        if self.asked.is_some() {
            let qualifier = match &element.space {
                Space::Unstated => None,
                Space::Module(text) | Space::Namespace(text) => Some(&**text),
            };
            return self.guess_child(parent, qualifier, name).or_else(|| match &element.space {
                Space::Module(module) if parent == NodeId::ROOT || *schema.module_of(parent).name != **module => {
                    self.report_unknown(parent, &format!("{module}:{name}"))
                }
                _ => self.report_unknown(parent, name),
            });
        }
        match schema.module_in(&element.space).map(|module| schema.child(parent, module, name)) {
            Ok(Some(node)) => return Some(node),
            Ok(None) => self.report(element, || schema.no_such_child(parent, name)),
            Err(reason) => self.report(element, || format!("{}: {reason}", quoted(name))),
        }
        None
    }

    fn report_at(&mut self, node: NodeId, element: &Element, reason: &str) {
        let schema = self.schema;
        self.report(element, || format!("{}: {reason}", schema.path(node)));
    }

    pub fn add_children<'e>(
        &mut self,
        row: &mut RowBuilder<'_>,
        parent: NodeId,
        elements: impl Iterator<Item = &'e Element>,
    ) {
        let mut by_node: BTreeMap<NodeId, Vec<&Element>> = BTreeMap::new();
        for element in elements {
            self.child(parent, element).into_iter().for_each(|node| by_node.entry(node).or_default().push(element));
        }
        by_node.into_iter().for_each(|(node, instances)| self.add_node(row, node, instances));
    }

    pub fn add_node(&mut self, row: &mut RowBuilder<'_>, node: NodeId, mut instances: Vec<&Element>) {
        let kind = self.schema.node(node).kind;
        match kind {
            Kind::Container { .. } | Kind::List { .. } => {
                for scalar in instances.extract_if(.., |element| !element.is_interior()) {
                    self.report_at(node, scalar, "this node holds other nodes, not a value");
                }
            }
            Kind::Leaf | Kind::Any => {
                instances.drain(1..).for_each(|repeat| self.report_at(node, repeat, "given again; the first is kept"));
            }
            Kind::LeafList { .. } => {}
        }
        match kind {
            Kind::Leaf => self.value(node, instances[0]).into_iter().for_each(|value| row.leaf(node, value)),
            Kind::Any => row.any(node, self.any(instances[0])),
            Kind::Container { presence } => {
                if presence && !instances.is_empty() {
                    row.presence(node);
                }
                self.add_children(row, node, instances.into_iter().flat_map(Element::children));
            }
            Kind::LeafList { user_ordered } => row.leaf_list(node, self.values(node, &instances, user_ordered)),
            Kind::List { .. } => row.list(node, self.entries(node, &instances)),
        }
    }

    fn value(&mut self, node: NodeId, element: &Element) -> Option<Value> {
        let parsed = match &element.content {
            Content::Scalar(text, notation) if self.asked.is_some() => self.schema.parse_reported(node, text, notation),
            Content::Scalar(text, notation) => self.schema.parse_value(node, text, notation),
            Content::Children(_) => Err("this node holds a value, not other nodes".into()),
        };
        parsed.map_err(|reason| self.report_at(node, element, &reason)).ok()
    }

    fn values(&mut self, node: NodeId, instances: &[&Element], user_ordered: bool) -> Vec<Value> {
        let is_config = self.schema.node(node).is_config;
        let (mut values, mut seen) = (Vec::new(), HashSet::default());
        for element in instances {
            match self.value(node, element) {
                Some(value) if is_config && !seen.insert(value.clone()) => {
                    self.report_at(node, element, "a repeated value")
                }
                value => values.extend(value),
            }
        }
        if is_config && !user_ordered {
            values.sort();
        }
        values
    }

    fn entries(&mut self, list: NodeId, instances: &[&Element]) -> Vec<Row> {
        let schema = self.schema;
        let key_count = schema.keys(list).len();
        let (mut rows, mut seen) = (Vec::new(), HashSet::default());
        for element in instances {
            let mut builder = RowBuilder::new(schema, list);
            self.add_children(&mut builder, list, element.children().iter());
            let row = builder.finish();
            if let Some(key) = schema.keys(list).find(|&key| row.children().leaf(key).is_none()) {
                self.report_at(list, element, &format!("an entry without a valid key \"{}\"", schema.node(key).name));
            } else if key_count > 0 && !seen.insert(row.keys(key_count).cloned().collect::<Vec<_>>()) {
                self.report_at(list, element, "a second entry with the same keys; the first is kept");
            } else {
                rows.push(row);
            }
        }
        rows
    }

    /// Anydata has no schema, so only its shape is kept, and the modules that we know.
    fn any(&mut self, element: &Element) -> Json {
        let text = |text: &str| Json::String(Value::repaired_text(text).to_string());
        match &element.content {
            Content::Scalar(scalar, Notation::Number | Notation::Boolean) => {
                scalar.parse().unwrap_or_else(|_| text(scalar))
            }
            Content::Scalar(_, Notation::Null) => Json::Null,
            Content::Scalar(scalar, _) if !element.is_interior() => {
                // An identity, whose prefix would lose its declaration.
                let identity = scalar.trim().split_once(':').and_then(|(prefix, name)| {
                    Some((self.schema.module_with_namespace(element.prefixes().namespace(prefix)?)?, name))
                });
                identity.map_or_else(
                    || text(scalar),
                    |(module, name)| text(&format!("{}:{name}", self.schema.module(module).name)),
                )
            }
            _ => {
                let mut members = Map::new();
                let own_module = self.schema.module_in(&element.space).ok().flatten();
                for child in element.children() {
                    if !is_identifier(&child.name) {
                        self.report(child, || format!("{} is not a name that YANG allows", quoted(&child.name)));
                        continue;
                    }
                    let name = match self.schema.module_in(&child.space) {
                        Ok(Some(module)) if Some(module) != own_module => {
                            format!("{}:{}", self.schema.module(module).name, child.name)
                        }
                        _ => child.name.to_string(),
                    };
                    let value = self.any(child);
                    match members.get_mut(&name) {
                        Some(Json::Array(items)) => items.push(value),
                        Some(first) => *first = Json::Array(vec![first.take(), value]),
                        None => {
                            drop(members.insert(name, if child.in_array { Json::Array(vec![value]) } else { value }))
                        }
                    }
                }
                Json::Object(members)
            }
        }
    }
}
