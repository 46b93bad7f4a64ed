//! The operations of `edit-config` (RFC 6241 section 7.2; RFC 7950 sections 7.5.8 to 7.9.5), applied to a tree.

use super::bind::any_value;
use super::tree::{Content, Instances, Tree};
use crate::base::text::quoted;
use crate::document::{self, Element, Notation};
use crate::rpc::{ErrorTag, RpcError};
use crate::schema::{InstancePath, Kind, NodeId, Schema, Value};

const YANG_NAMESPACE: &str = "urn:ietf:params:xml:ns:yang:1";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EditOperation {
    Merge,
    Replace,
    Create,
    Delete,
    Remove,
    /// Only leads to the nodes below.
    None,
}

impl EditOperation {
    pub const NAMES: [(&str, Self); 6] = [
        ("merge", Self::Merge),
        ("replace", Self::Replace),
        ("create", Self::Create),
        ("delete", Self::Delete),
        ("remove", Self::Remove),
        ("none", Self::None),
    ];
}

/// Where an entry of a list that the user orders goes; beside which other, by its keys.
#[derive(Clone, Debug)]
pub(crate) enum Insert {
    First,
    Last,
    Before(Vec<Value>),
    After(Vec<Value>),
}

/// Applies elements to a tree. After an error the tree is half changed, so callers work on a copy.
pub(crate) struct Editor<'a> {
    schema: &'a Schema,
    /// Of the instance at hand.
    path: InstancePath,
}

impl<'a> Editor<'a> {
    pub fn new(schema: &'a Schema) -> Self {
        Self { schema, path: NodeId::ROOT.into() }
    }

    /// Applies top-level elements.
    pub fn apply(mut self, root: &mut Tree, elements: &[Element], default: EditOperation) -> Result<(), RpcError> {
        if default == EditOperation::Replace {
            root.children.clear();
        }
        self.children(root, elements, default)
    }

    /// Applies one element, or without one a deletion, to the instance at `target`. Makes the containers above it.
    pub fn apply_at(
        mut self,
        root: &mut Tree,
        target: &InstancePath,
        operation: EditOperation,
        element: Option<&Element>,
        insert: Option<Insert>,
    ) -> Result<(), RpcError> {
        let keys = target.values_of(self.schema, target.node);
        self.descend(root, target, &self.schema.lineage(target.node), &mut |editor, parent| {
            editor.instance(parent, keys.clone(), operation, element, insert.clone())
        })
    }

    /// The path that an element has as a child of `parent`.
    pub fn path_of(mut self, parent: &InstancePath, element: &Element) -> Result<InstancePath, RpcError> {
        self.path = parent.clone();
        self.enter(element).map(|_| self.path)
    }

    fn descend(
        &mut self,
        tree: &mut Tree,
        target: &InstancePath,
        lineage: &[NodeId],
        act: &mut dyn FnMut(&mut Self, &mut Tree) -> Result<(), RpcError>,
    ) -> Result<(), RpcError> {
        let Some((&node, below)) = lineage.split_first() else { return Ok(()) };
        self.path = InstancePath { node, keys: target.keys.clone() };
        if below.is_empty() {
            return act(self, tree);
        }
        let (instances, keys) = (tree.children.entry(node).or_default(), target.values_of(self.schema, node));
        if !instances.contains_key(&keys) && self.schema.node(node).kind != (Kind::Container { presence: false }) {
            return Err(self.refuse(ErrorTag::DataMissing, "this does not exist"));
        }
        self.descend(instances.entry(keys).or_default(), target, below, act)?;
        tree.drop_empty_containers(self.schema);
        Ok(())
    }

    fn children(&mut self, tree: &mut Tree, elements: &[Element], inherited: EditOperation) -> Result<(), RpcError> {
        let (parent, mut written) = (self.path.clone(), Vec::new());
        for element in elements {
            let keys = self.enter(element)?;
            let (node, operation) = (self.path.node, self.operation(element)?);
            if self.schema.node(node).is_key {
                if let Some(EditOperation::Delete | EditOperation::Remove) = operation {
                    return Err(self.refuse(ErrorTag::InvalidValue, "a key goes only with its entry"));
                }
            } else {
                let operation = operation.unwrap_or(inherited);
                if !matches!(operation, EditOperation::Delete | EditOperation::Remove) && !written.contains(&node) {
                    if let Some(&rival) = written.iter().find(|&&other| self.schema.exclude_each_other(node, other)) {
                        let message = format!("this does not go with {}", self.schema.node(rival).name);
                        return Err(self.refuse(ErrorTag::BadElement, &message).about(&element.name));
                    }
                    written.push(node);
                }
                self.instance(tree, keys, operation, Some(element), self.insert(element)?)?;
            }
            self.path.clone_from(&parent);
        }
        tree.drop_empty_containers(self.schema);
        Ok(())
    }

    /// Steps down to the instance that an element stands for, and returns what tells it apart.
    fn enter(&mut self, element: &Element) -> Result<Vec<Value>, RpcError> {
        let schema = self.schema;
        let module = schema
            .module_in(&element.space)
            .map_err(|reason| self.refuse(ErrorTag::UnknownNamespace, &reason).about_element(element))?;
        let Some(node) = schema.child(self.path.node, module, &element.name) else {
            let rpc_error = self.refuse(ErrorTag::UnknownElement, "").about(&element.name);
            return Err(RpcError { message: schema.no_such_child(self.path.node, &element.name), ..rpc_error });
        };
        self.path.node = node;
        if !schema.node(node).is_config {
            return Err(self.refuse(ErrorTag::InvalidValue, "this is state, and cannot be configured"));
        }
        let key_of = |key: NodeId| {
            let name = &*schema.node(key).name;
            let missing = || {
                self.refuse(ErrorTag::MissingElement, &format!("an entry needs the key {}", quoted(name))).about(name)
            };
            Ok((key, self.value(key, element.child(name).ok_or_else(missing)?)?))
        };
        let keys = match schema.node(node).kind {
            Kind::LeafList { .. } => vec![(node, self.value(node, element)?)],
            Kind::Container { .. } | Kind::List { .. } if !element.is_interior() => {
                return Err(self.refuse(ErrorTag::InvalidValue, "this node holds other nodes, not a value"));
            }
            _ => schema.keys(node).map(key_of).collect::<Result<_, RpcError>>()?,
        };
        self.path.keys.extend(keys.iter().cloned());
        Ok(keys.into_iter().map(|(_, value)| value).collect())
    }

    fn instance(
        &mut self,
        parent: &mut Tree,
        keys: Vec<Value>,
        operation: EditOperation,
        element: Option<&Element>,
        insert: Option<Insert>,
    ) -> Result<(), RpcError> {
        let (schema, node) = (self.schema, self.path.node);
        let (kind, exists) =
            (schema.node(node).kind, parent.children.get(&node).is_some_and(|instances| instances.contains_key(&keys)));
        let element = match (operation, element) {
            (EditOperation::Create, _) if exists => {
                return Err(self.refuse(ErrorTag::DataExists, "this exists already"));
            }
            (EditOperation::Delete, _) if !exists => {
                return Err(self.refuse(ErrorTag::DataMissing, "this does not exist"));
            }
            (EditOperation::None, _) if !exists && kind != (Kind::Container { presence: false }) => {
                return Err(self.refuse(ErrorTag::DataMissing, "this does not exist"));
            }
            (EditOperation::Delete | EditOperation::Remove, _) | (_, None) => {
                parent.children.get_mut(&node).map(|instances| instances.shift_remove(&keys));
                parent.drop_empty_containers(schema);
                return Ok(());
            }
            (_, Some(element)) => element,
        };
        parent.children.retain(|&other, _| !schema.exclude_each_other(node, other));
        let instances = parent.children.entry(node).or_default();
        let instance = instances.entry(keys.clone()).or_default();
        match kind {
            Kind::Container { .. } | Kind::List { .. } => {
                if operation == EditOperation::Replace {
                    instance.children.clear();
                }
                let key_leaf = |value: &Value| [(Vec::new(), Tree::holding(Content::Value(value.clone())))].into();
                instance.children.extend(schema.keys(node).zip(keys.iter().map(key_leaf)));
                // What is inside a new node is new as well.
                let inherited = if operation == EditOperation::None { operation } else { EditOperation::Merge };
                self.children(instance, element.children(), inherited)?;
            }
            _ if operation == EditOperation::None => {}
            Kind::Any => {
                instance.content = Content::Any(
                    any_value(schema, element).map_err(|reason| self.refuse(ErrorTag::InvalidValue, &reason))?,
                )
            }
            _ => instance.content = Content::Value(self.value(node, element)?),
        }
        insert.map_or(Ok(()), |insert| self.place(instances, &keys, &insert))?;
        parent.drop_empty_containers(schema);
        Ok(())
    }

    fn place(&self, instances: &mut Instances, keys: &[Value], insert: &Insert) -> Result<(), RpcError> {
        let refuse = |message| {
            self.refuse(ErrorTag::BadAttribute, message)
                .about_attribute("insert", &self.schema.node(self.path.node).name)
        };
        let (Kind::List { user_ordered: true, .. } | Kind::LeafList { user_ordered: true }) =
            self.schema.node(self.path.node).kind
        else {
            return Err(refuse("this is not ordered by the user"));
        };
        let Some(from) = instances.get_index_of(keys) else { return Ok(()) };
        let of = |other: &Vec<Value>| {
            instances
                .get_index_of(other)
                .ok_or_else(|| refuse("the entry to insert beside does not exist").with_app_tag("missing-instance"))
        };
        let to = match insert {
            Insert::First => 0,
            Insert::Last => instances.len() - 1,
            Insert::Before(other) => of(other).map(|other| other - usize::from(from < other))?,
            Insert::After(other) => of(other).map(|other| other + usize::from(from > other))?,
        };
        instances.move_index(from, to);
        Ok(())
    }

    fn operation(&self, element: &Element) -> Result<Option<EditOperation>, RpcError> {
        let is_known = |name: &str| ["operation", "insert", "key", "value", "default"].contains(&name);
        if let Some(unknown) = element.attributes.iter().find(|attribute| !is_known(attribute.local_name())) {
            let message = format!("unknown attribute {}", quoted(&unknown.name));
            return Err(self
                .refuse(ErrorTag::UnknownAttribute, &message)
                .about_attribute(unknown.local_name(), &element.name));
        }
        let Some(given) = element.attribute("operation") else { return Ok(None) };
        match EditOperation::NAMES
            .iter()
            .find(|(name, operation)| *name == given.value.trim() && *operation != EditOperation::None)
        {
            Some((_, operation)) => Ok(Some(*operation)),
            None => {
                let message = format!("{} is not merge, replace, create, delete or remove", quoted(&given.value));
                Err(self.refuse(ErrorTag::BadAttribute, &message).about_attribute("operation", &element.name))
            }
        }
    }

    fn insert(&self, element: &Element) -> Result<Option<Insert>, RpcError> {
        let Some(insert) = element.attribute("insert") else { return Ok(None) };
        let refuse = |tag, name, message: &str| self.refuse(tag, message).about_attribute(name, &element.name);
        let beside = || {
            let missing = || {
                refuse(
                    ErrorTag::MissingAttribute,
                    "key",
                    &format!("before and after need key or value, of {YANG_NAMESPACE}"),
                )
            };
            let (schema, node, other) = (
                self.schema,
                self.path.node,
                element.attribute("key").or(element.attribute("value")).ok_or_else(missing)?,
            );
            let values = match other.local_name() {
                "key" => InstancePath::resolve(schema, &(schema.path(node) + &other.value), &other.prefixes)
                    .map(|path| path.values_of(schema, node)),
                _ => schema
                    .parse_value(node, &other.value, &Notation::Xml(other.prefixes.clone()))
                    .map(|value| vec![value]),
            };
            values.map_err(|reason| refuse(ErrorTag::BadAttribute, other.local_name(), &reason))
        };
        Ok(Some(match insert.value.trim() {
            "first" => Insert::First,
            "last" => Insert::Last,
            "before" => Insert::Before(beside()?),
            "after" => Insert::After(beside()?),
            _ => return Err(refuse(ErrorTag::BadAttribute, "insert", "insert is first, last, before or after")),
        }))
    }

    fn value(&self, node: NodeId, element: &Element) -> Result<Value, RpcError> {
        let parsed = match &element.content {
            // People indent XML, and mean no white space by it.
            document::Content::Scalar(text, notation @ Notation::Xml(_)) => {
                self.schema.parse_value(node, text.trim(), notation)
            }
            document::Content::Scalar(text, notation) => self.schema.parse_value(node, text, notation),
            document::Content::Children(_) => Err("this node holds a value, not other nodes".into()),
        };
        parsed.map_err(|reason| self.refuse(ErrorTag::InvalidValue, &reason))
    }

    fn refuse(&self, tag: ErrorTag, message: &str) -> RpcError {
        RpcError::at(tag, self.path.to_text(self.schema), message)
    }
}
