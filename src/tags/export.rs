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
    /// Whether to use the names of the first draft, rather than of revision 07.
    pub is_revision_00: bool,
    /// Whether to write the read-only copy for clients without NMDA.
    pub is_state: bool,
}

/// A builder of `/module-tags` instance data.
pub(crate) struct Document<'t> {
    /// The trees to write. Either all of them are state trees or none is.
    trees: &'t [Tree],
    /// The data of each module, by its name.
    modules: BTreeMap<String, ModuleData>,
}

/// What a [`Document`] holds for one module.
#[derive(Default)]
struct ModuleData {
    /// The module's own tags and masks.
    fields: Fields,
    /// The entries of its nodes, by path.
    nodes: Fields,
}

impl<'t> Document<'t> {
    pub fn new(trees: &'t [Tree]) -> Self {
        Self { trees, modules: BTreeMap::new() }
    }

    fn is_state(&self) -> bool {
        self.trees.iter().any(|tree| tree.is_state)
    }

    /// Adds the effective tags of `paths` and of their modules, or with `all_modules` of every module.
    ///
    /// Masks are written too, so that reading the document back gives the same tags.
    pub fn add_effective<'a>(
        &mut self,
        index: &TagIndex,
        paths: impl IntoIterator<Item = &'a InstancePath>,
        all_modules: bool,
    ) {
        let schema = &*index.schema;
        let mut modules: Vec<_> = schema
            .listings()
            .iter()
            .filter(|listing| all_modules && listing.is_implemented)
            .filter_map(|listing| schema.module_named(&listing.name))
            .collect();
        let masks_of =
            |entries: &[&Entry]| entries.iter().flat_map(|entry| entry.assignment.masks.clone()).collect::<Vec<_>>();
        for path in paths {
            let entries: Vec<_> = if path.keys.is_empty() {
                index.node_entries.get(&path.node).into_iter().flatten().collect()
            } else {
                index.resolve_levels(path).pop().map(|level| level.entries).unwrap_or_default()
            };
            let mut fields = tag_fields(&index.tags_at(path), &masks_of(&entries));
            let extension = entries.iter().map(|entry| &entry.assignment.extension).rfind(|leaves| !leaves.is_empty());
            if self.trees == [Tree::default()] {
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
                index.module_entries.get(&module).filter(|_| !self.is_state()).into_iter().flatten().collect();
            self.add_module(&schema.module(module).name, tag_fields(&index.module_tags[&module], &masks_of(&entries)));
        }
    }

    fn add_module(&mut self, name: &str, fields: Fields) {
        if !fields.is_empty() {
            self.modules.entry(name.into()).or_default().fields = fields;
        }
    }

    fn add_node(&mut self, module: &str, path: String, fields: Fields) {
        if !fields.is_empty() {
            self.modules.entry(module.into()).or_default().nodes.insert(path, fields.into());
        }
    }

    pub fn into_json(self) -> Json {
        let suffix = if self.is_state() { "-state" } else { "" };
        let with_key = |key: &str, name: &str, fields: &Json| -> Fields {
            [(key.to_owned(), name.into())].into_iter().chain(fields.as_object().cloned().unwrap_or_default()).collect()
        };
        let modules = self.modules.into_iter().map(|(name, ModuleData { mut fields, nodes })| {
            for tree in self.trees.iter().filter(|_| !nodes.is_empty()) {
                let NodeTree { module, container, list, path, .. } =
                    if tree.is_revision_00 { REVISION_00 } else { REVISION_07 };
                let entries: Vec<_> = nodes.iter().map(|(name, fields)| with_key(path, name, fields)).collect();
                fields.insert(format!("{module}{suffix}:{container}"), json!({ list: entries }));
            }
            with_key("name", &name, &fields.into())
        });
        let modules: Vec<_> = modules.collect();
        let root = if modules.is_empty() { json!({}) } else { json!({ "module": modules }) };
        json!({ format!("ietf-module-tags{suffix}:module-tags{suffix}"): root })
    }
}

/// Returns configuration that assigns tags and masks to `module`, or to its node at `path` if that is given.
pub(super) fn configuration(trees: &[Tree], module: &str, path: Option<String>, assignment: &Assignment) -> Json {
    let mut document = Document::new(trees);
    let fields = tag_fields(&assignment.tags, &assignment.masks);
    match path {
        Some(path) => document.add_node(module, path, fields),
        None => document.add_module(module, fields),
    }
    document.into_json()
}

impl TagFile {
    /// Returns each entry of the file as configuration. `schema` resolves the prefixes in their paths.
    pub fn to_json(&self, schema: &Schema) -> impl Iterator<Item = Json> {
        let modules = self.modules.iter().map(|(name, assignment)| (name, None, assignment));
        let nodes = self.nodes.iter().map(|node| {
            (&node.module, Some(schema.xpath_value(&node.path, &node.prefixes).to_string()), &node.assignment)
        });
        modules
            .chain(nodes)
            .map(|(module, path, assignment)| configuration(&[Tree::default()], module, path, assignment))
    }
}

/// Returns the leaf-lists `tag` and `masked-tag`, sorted and without duplicates. An empty one is left out.
fn tag_fields(tags: &[Tag], masks: &[Tag]) -> Fields {
    let field = |(name, tags): (&str, &[Tag])| {
        let distinct: std::collections::BTreeSet<_> = tags.iter().map(Tag::as_str).collect();
        (!distinct.is_empty()).then(|| (name.to_owned(), json!(distinct)))
    };
    [("tag", tags), ("masked-tag", masks)].into_iter().filter_map(field).collect()
}

/// Converts an extension leaf to a JSON member. Returns `None` if its module is not loaded, and so cannot be named.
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
        Notation::Xml(_) | Notation::String | Notation::Bytes => leaf.text.as_ref().into(),
    };
    Some((format!("{}:{}", schema.module(schema.module_in(&leaf.space).ok()??).name, leaf.name), value))
}
