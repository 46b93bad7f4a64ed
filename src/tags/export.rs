//! Writes tags as `/module-tags` instance data, in RFC 7951 JSON.

use std::collections::BTreeMap;

use serde_json::{Map, Value as Json, json};

use super::TagIndex;
use super::effective::Entry;
use super::file::{Assignment, EXTENDED_TAG_TYPE, ExtraLeaf, NodeTree, REVISION_00, REVISION_07, TagFile};
use super::registry::Tag;
use crate::document::{Notation, Prefixes};
use crate::schema::{InstancePath, Schema};

type Fields = Map<String, Json>;

/// Which of the standards' trees to write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tree {
    /// The names of the first draft, rather than of revision 07.
    pub is_revision_00: bool,
    /// The read-only copy for clients without NMDA.
    pub is_state: bool,
}

/// Instance data in the making.
#[derive(Default)]
pub(crate) struct Document {
    tree: Tree,
    /// By name: the module's own leaves, and its entries by path.
    modules: BTreeMap<String, (Fields, Fields)>,
}

impl Document {
    pub fn new(tree: Tree) -> Self {
        Self { tree, ..Self::default() }
    }

    /// Adds the operational view of some nodes and instances, and of their modules; with `all_modules`, of every module.
    ///
    /// Masks are written too, so that reading it back gives the same tags.
    pub fn add_effective<'a>(
        &mut self,
        index: &TagIndex,
        paths: impl IntoIterator<Item = &'a InstancePath>,
        all_modules: bool,
    ) {
        let schema = &*index.schema;
        let mut modules: Vec<_> = schema.modules().map(|(id, _)| id).filter(|_| all_modules).collect();
        let masks_of =
            |entries: &[&Entry]| entries.iter().flat_map(|entry| entry.assignment.masks.clone()).collect::<Vec<_>>();
        for path in paths {
            let entries: Vec<_> = if path.keys.is_empty() {
                index.node_entries.get(&path.node).into_iter().flatten().collect()
            } else {
                index.outcomes_down_to(path).pop().map(|(entries, _)| entries).unwrap_or_default()
            };
            let mut fields = tag_fields(&index.tags_at(path), &masks_of(&entries));
            let extension = entries.iter().map(|entry| &entry.assignment.extension).rfind(|leaves| !leaves.is_empty());
            if self.tree == Tree::default() {
                fields.extend(extension.into_iter().flatten().filter_map(|leaf| extra_field(schema, leaf)));
            }
            self.add_node(&schema.module_of(path.node).name, path.to_text(schema), fields);
            modules.push(schema.node(path.node).module);
        }
        modules.sort();
        modules.dedup();
        for module in modules {
            // The state tree of RFC 8819 has no masks.
            let entries: Vec<_> =
                index.module_entries.get(&module).filter(|_| !self.tree.is_state).into_iter().flatten().collect();
            self.add_module(&schema.module(module).name, tag_fields(&index.module_tags[&module], &masks_of(&entries)));
        }
    }

    fn add_module(&mut self, name: &str, fields: Fields) {
        if !fields.is_empty() {
            self.modules.entry(name.into()).or_default().0 = fields;
        }
    }

    fn add_node(&mut self, module: &str, path: String, fields: Fields) {
        if !fields.is_empty() {
            self.modules.entry(module.into()).or_default().1.insert(path, fields.into());
        }
    }

    pub fn into_json(self) -> Json {
        let NodeTree { module, container, list, path, .. } =
            if self.tree.is_revision_00 { REVISION_00 } else { REVISION_07 };
        let suffix = if self.tree.is_state { "-state" } else { "" };
        let with_key = |key: &str, name: String, fields: Map<_, _>| -> Map<_, _> {
            [(key.to_owned(), name.into())].into_iter().chain(fields).collect()
        };
        let modules = self.modules.into_iter().map(|(name, (mut fields, nodes))| {
            let entries = nodes
                .into_iter()
                .filter_map(|(name, fields)| Some(with_key(path, name, serde_json::from_value(fields).ok()?)));
            let entries: Vec<_> = entries.collect();
            fields.extend(
                (!entries.is_empty()).then(|| (format!("{module}{suffix}:{container}"), json!({ list: entries }))),
            );
            with_key("name", name, fields)
        });
        let modules: Vec<_> = modules.collect();
        json!({ format!("ietf-module-tags{suffix}:module-tags{suffix}"): if modules.is_empty() { json!({}) } else { json!({ "module": modules }) } })
    }
}

impl TagFile {
    /// Its tags and masks as they are configured.
    pub fn to_json(&self) -> Json {
        let (mut document, fields) = (Document::default(), |entry: &Assignment| tag_fields(&entry.tags, &entry.masks));
        self.modules.iter().for_each(|(name, assignment)| document.add_module(name, fields(assignment)));
        self.nodes.iter().for_each(|node| document.add_node(&node.module, node.path.clone(), fields(&node.assignment)));
        document.into_json()
    }
}

fn tag_fields(tags: &[Tag], masks: &[Tag]) -> Fields {
    let field = |(name, tags): (&str, &[Tag])| {
        let distinct: std::collections::BTreeSet<_> = tags.iter().map(Tag::as_str).collect();
        (!distinct.is_empty()).then(|| (name.to_owned(), json!(distinct)))
    };
    [("tag", tags), ("masked-tag", masks)].into_iter().filter_map(field).collect()
}

/// None if it belongs to a module that is not loaded, and so cannot be named.
fn extra_field(schema: &Schema, leaf: &ExtraLeaf) -> Option<(String, Json)> {
    if &*leaf.name == EXTENDED_TAG_TYPE {
        let (prefix, identity) = leaf.text.split_once(':')?;
        let declared =
            if let Notation::Xml(declared) = &leaf.notation { declared.clone() } else { Prefixes::default() };
        let module = schema.module(schema.resolve_prefix(prefix, &declared).ok()?);
        return Some((EXTENDED_TAG_TYPE.into(), format!("{}:{identity}", module.name).into()));
    }
    let value = match leaf.notation {
        Notation::Number | Notation::Boolean => leaf.text.parse().ok()?,
        Notation::Null => json!([null]),
        Notation::Xml(_) | Notation::String => leaf.text.as_ref().into(),
    };
    Some((format!("{}:{}", schema.module(schema.module_in(&leaf.space).ok()??).name, leaf.name), value))
}
