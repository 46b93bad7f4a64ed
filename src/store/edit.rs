//! The operations of `edit-config` (RFC 6241 section 7.2; RFC 7950 sections 7.5.8 to 7.9.5), applied to a tree.

use super::bind::any_value;
use super::tree::{Content, Instances, Tree};
use crate::base::text::quoted;
use crate::document::{self, Element, Notation};
use crate::rpc::{ErrorTag, RpcError};
use crate::schema::{InstancePath, Kind, NodeId, Schema, Value};

const YANG_NAMESPACE: &str = "urn:ietf:params:xml:ns:yang:1";

/// The `operation` attribute of an element, or the `default-operation` of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EditOperation {
    Merge,
    Replace,
    Create,
    Delete,
    Remove,
    /// Changes nothing itself, and only leads to the nodes below.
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

/// The place for an entry of a user-ordered list. `Before` and `After` hold the keys of the neighbouring entry.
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
    /// The path of the instance that is being edited, which errors refer to.
    path: InstancePath,
}

impl<'a> Editor<'a> {
    pub fn new(schema: &'a Schema) -> Self {
        Self { schema, path: NodeId::ROOT.into() }
    }

    /// Applies the top-level elements of an edit. `default` is the operation of those that state none.
    pub fn apply(mut self, root: &mut Tree, elements: &[Element], default: EditOperation) -> Result<(), RpcError> {
        if default == EditOperation::Replace {
            root.children.clear();
        }
        self.children(root, elements, default)
    }

    /// Applies `element` to the instance at `target`, or deletes that instance if there is no element. Creates any
    /// missing non-presence containers above it.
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

    /// Returns the path that `element` has as a child of `parent`.
    pub fn path_of(mut self, parent: &InstancePath, element: &Element) -> Result<InstancePath, RpcError> {
        self.path = parent.clone();
        self.enter(element).map(|_| self.path)
    }

    /// Walks down `lineage` and calls `act` on the parent of the target.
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
        let instances = tree.children.entry(node).or_default();
        let keys = target.values_of(self.schema, node);
        if !instances.contains_key(&keys) && self.schema.node(node).kind != (Kind::Container { presence: false }) {
            return Err(self.error(ErrorTag::DataMissing, "this does not exist"));
        }
        self.descend(instances.entry(keys).or_default(), target, below, act)?;
        tree.drop_empty_containers(self.schema);
        Ok(())
    }

    /// Applies `elements` to the children of `tree`. Writing two cases of one choice is an error.
    fn children(&mut self, tree: &mut Tree, elements: &[Element], inherited: EditOperation) -> Result<(), RpcError> {
        let parent = self.path.clone();
        let mut written = Vec::new();
        for element in elements {
            let keys = self.enter(element)?;
            let node = self.path.node;
            let operation = self.operation(element)?;
            if self.schema.node(node).is_key {
                if let Some(EditOperation::Delete | EditOperation::Remove) = operation {
                    return Err(self.error(ErrorTag::InvalidValue, "a key goes only with its entry"));
                }
            } else {
                let operation = operation.unwrap_or(inherited);
                if !matches!(operation, EditOperation::Delete | EditOperation::Remove) && !written.contains(&node) {
                    if let Some(&rival) = written.iter().find(|&&other| self.schema.exclude_each_other(node, other)) {
                        let message = format!("this does not go with {}", self.schema.node(rival).name);
                        return Err(self.error(ErrorTag::BadElement, &message).with_bad_element(&element.name));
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

    /// Moves `self.path` down to the instance that `element` stands for. Returns its keys, or its value in a leaf-list.
    fn enter(&mut self, element: &Element) -> Result<Vec<Value>, RpcError> {
        let schema = self.schema;
        let module = schema.module_in(&element.space).map_err(|reason| {
            self.error(ErrorTag::UnknownNamespace, &reason).with_bad_element_and_namespace(element)
        })?;
        let Some(node) = schema.child(self.path.node, module, &element.name) else {
            let rpc_error = self.error(ErrorTag::UnknownElement, "").with_bad_element(&element.name);
            return Err(RpcError { message: schema.no_such_child(self.path.node, &element.name), ..rpc_error });
        };
        self.path.node = node;
        if !schema.node(node).is_config {
            return Err(self.error(ErrorTag::InvalidValue, "this is state, and cannot be configured"));
        }
        let key_of = |key: NodeId| {
            let name = &*schema.node(key).name;
            let missing = || {
                self.error(ErrorTag::MissingElement, &format!("an entry needs the key {}", quoted(name)))
                    .with_bad_element(name)
            };
            Ok((key, self.value(key, element.child(name).ok_or_else(missing)?)?))
        };
        let keys = match schema.node(node).kind {
            Kind::LeafList { .. } => vec![(node, self.value(node, element)?)],
            Kind::Container { .. } | Kind::List { .. } if !element.is_interior() => {
                return Err(self.error(ErrorTag::InvalidValue, "this node holds other nodes, not a value"));
            }
            _ => schema.keys(node).map(key_of).collect::<Result<_, RpcError>>()?,
        };
        self.path.keys.extend(keys.iter().cloned());
        Ok(keys.into_iter().map(|(_, value)| value).collect())
    }

    /// Applies `operation` to the instance of the current node that has `keys`.
    fn instance(
        &mut self,
        parent: &mut Tree,
        keys: Vec<Value>,
        operation: EditOperation,
        element: Option<&Element>,
        insert: Option<Insert>,
    ) -> Result<(), RpcError> {
        let schema = self.schema;
        let node = self.path.node;
        let kind = schema.node(node).kind;
        let exists = parent.children.get(&node).is_some_and(|instances| instances.contains_key(&keys));
        let element = match (operation, element) {
            (EditOperation::Create, _) if exists => {
                return Err(self.error(ErrorTag::DataExists, "this exists already"));
            }
            (EditOperation::Delete, _) if !exists => {
                return Err(self.error(ErrorTag::DataMissing, "this does not exist"));
            }
            (EditOperation::None, _) if !exists && kind != (Kind::Container { presence: false }) => {
                return Err(self.error(ErrorTag::DataMissing, "this does not exist"));
            }
            (EditOperation::Delete | EditOperation::Remove, _) | (_, None) => {
                if let Some(instances) = parent.children.get_mut(&node) {
                    instances.shift_remove(&keys);
                }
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
                let key_leaf = |value: &Value| [(Vec::new(), Tree::with_content(Content::Value(value.clone())))].into();
                instance.children.extend(schema.keys(node).zip(keys.iter().map(key_leaf)));
                // The contents of a created or replaced node are new as well, so merging them is enough.
                let inherited = if operation == EditOperation::None { operation } else { EditOperation::Merge };
                self.children(instance, element.children(), inherited)?;
            }
            _ if operation == EditOperation::None => {}
            Kind::Any => {
                instance.content = Content::Any(
                    any_value(schema, element).map_err(|reason| self.error(ErrorTag::InvalidValue, &reason))?,
                )
            }
            _ => instance.content = Content::Value(self.value(node, element)?),
        }
        if let Some(insert) = insert {
            self.place(instances, &keys, &insert)?;
        }
        parent.drop_empty_containers(schema);
        Ok(())
    }

    /// Moves the entry with `keys` to the place that `insert` names.
    fn place(&self, instances: &mut Instances, keys: &[Value], insert: &Insert) -> Result<(), RpcError> {
        let error = |message| {
            self.error(ErrorTag::BadAttribute, message)
                .with_bad_attribute("insert", &self.schema.node(self.path.node).name)
        };
        let (Kind::List { user_ordered: true, .. } | Kind::LeafList { user_ordered: true }) =
            self.schema.node(self.path.node).kind
        else {
            return Err(error("this is not ordered by the user"));
        };
        let Some(from) = instances.get_index_of(keys) else { return Ok(()) };
        let index_of = |other: &Vec<Value>| {
            instances
                .get_index_of(other)
                .ok_or_else(|| error("the entry to insert beside does not exist").with_app_tag("missing-instance"))
        };
        let to = match insert {
            Insert::First => 0,
            Insert::Last => instances.len() - 1,
            Insert::Before(other) => index_of(other).map(|other| other - usize::from(from < other))?,
            Insert::After(other) => index_of(other).map(|other| other + usize::from(from > other))?,
        };
        instances.move_index(from, to);
        Ok(())
    }

    /// Parses the `operation` attribute of `element`, and rejects unknown attributes.
    fn operation(&self, element: &Element) -> Result<Option<EditOperation>, RpcError> {
        let is_known = |name: &str| ["operation", "insert", "key", "value", "default"].contains(&name);
        if let Some(unknown) = element.attributes.iter().find(|attribute| !is_known(attribute.local_name())) {
            let message = format!("unknown attribute {}", quoted(&unknown.name));
            return Err(self
                .error(ErrorTag::UnknownAttribute, &message)
                .with_bad_attribute(unknown.local_name(), &element.name));
        }
        let Some(given) = element.attribute("operation") else { return Ok(None) };
        match EditOperation::NAMES
            .iter()
            .find(|(name, operation)| *name == given.value.trim() && *operation != EditOperation::None)
        {
            Some((_, operation)) => Ok(Some(*operation)),
            None => {
                let message = format!("{} is not merge, replace, create, delete or remove", quoted(&given.value));
                Err(self.error(ErrorTag::BadAttribute, &message).with_bad_attribute("operation", &element.name))
            }
        }
    }

    /// Parses the `insert` attribute of `element`, with the `key` or `value` attribute that goes with it.
    fn insert(&self, element: &Element) -> Result<Option<Insert>, RpcError> {
        let Some(insert) = element.attribute("insert") else { return Ok(None) };
        let error = |tag, name, message: &str| self.error(tag, message).with_bad_attribute(name, &element.name);
        let beside = || {
            let missing = || {
                error(
                    ErrorTag::MissingAttribute,
                    "key",
                    &format!("before and after need key or value, of {YANG_NAMESPACE}"),
                )
            };
            let schema = self.schema;
            let node = self.path.node;
            let other = element.attribute("key").or(element.attribute("value")).ok_or_else(missing)?;
            let values = match other.local_name() {
                "key" => InstancePath::resolve(schema, &(schema.path(node) + &other.value), &other.prefixes)
                    .map(|path| path.values_of(schema, node)),
                _ => schema
                    .parse_value(node, &other.value, &Notation::Xml(other.prefixes.clone()))
                    .map(|value| vec![value]),
            };
            values.map_err(|reason| error(ErrorTag::BadAttribute, other.local_name(), &reason))
        };
        Ok(Some(match insert.value.trim() {
            "first" => Insert::First,
            "last" => Insert::Last,
            "before" => Insert::Before(beside()?),
            "after" => Insert::After(beside()?),
            _ => return Err(error(ErrorTag::BadAttribute, "insert", "insert is first, last, before or after")),
        }))
    }

    fn value(&self, node: NodeId, element: &Element) -> Result<Value, RpcError> {
        let parsed = match &element.content {
            // White space around a value in XML is usually just indentation.
            document::Content::Scalar(text, notation @ Notation::Xml(_)) => {
                self.schema.parse_value(node, text.trim(), notation)
            }
            document::Content::Scalar(text, notation) => self.schema.parse_value(node, text, notation),
            document::Content::Children(_) => Err("this node holds a value, not other nodes".into()),
        };
        parsed.map_err(|reason| self.error(ErrorTag::InvalidValue, &reason))
    }

    /// Returns an error at the current path.
    fn error(&self, tag: ErrorTag, message: &str) -> RpcError {
        RpcError::at(tag, self.path.to_text(self.schema), message)
    }
}
