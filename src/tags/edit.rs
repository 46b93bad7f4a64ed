//! One change to configured tags.

use std::sync::Arc;

use super::file::{Assignment, NodeEntry, TagFile};
use super::registry::{self, Tag};
use crate::document::Prefixes;
use crate::schema::{InstancePath, Schema};
use crate::text::{quoted, suggestion};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// Adds the tag, and takes back a mask of it.
    Add,
    /// Masks the tag, whatever its origin.
    Mask,
    /// Takes back a mask of the tag, or if there is none, the tag.
    Remove,
}

#[derive(Clone, Debug)]
pub(crate) struct Edit {
    pub action: Action,
    /// A path, or the name of a module.
    pub target: String,
    pub tag: String,
}

impl TagFile {
    pub fn empty(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// Applies an edit, and returns warnings. A target that no schema has is kept, since one may have it later.
    pub fn apply(&mut self, edit: &Edit, schemas: &[&Schema]) -> Result<Vec<String>, String> {
        const MAX_TARGET_BYTES: usize = 4096;
        const MAX_TAGS_OF_ENTRY: usize = 1024;
        let (target, tag) = (edit.target.trim(), Tag::from(edit.tag.trim()));
        registry::check_tag(&tag)?;
        if target.len() > MAX_TARGET_BYTES || target.contains(char::is_control) {
            return Err(format!("a path has at most {MAX_TARGET_BYTES} bytes, and no tab or line break"));
        }
        let mut warnings = Vec::from_iter(doubt_about(&tag));
        let assignment = if target.starts_with('/') {
            self.node_assignment(target, schemas, &mut warnings)?
        } else {
            self.module_assignment(target, schemas, &mut warnings)?
        };
        let Assignment { tags, masks, .. } = Arc::make_mut(assignment);
        let take_from = |list: &mut Vec<Tag>| list.extract_if(.., |other| *other == tag).count() > 0;
        match edit.action {
            Action::Add | Action::Mask if tags.len() + masks.len() >= MAX_TAGS_OF_ENTRY => {
                return Err(format!("{target} already has the limit of {MAX_TAGS_OF_ENTRY} tags and masks"));
            }
            Action::Add => {
                take_from(masks);
                take_from(tags);
                tags.push(tag);
            }
            Action::Mask => {
                take_from(masks);
                masks.push(tag);
            }
            Action::Remove if take_from(masks) || take_from(tags) => warnings.clear(),
            Action::Remove => {
                return Err(format!("{tag} was not added or masked at {target}; a tag from elsewhere can be masked"));
            }
        }
        self.modules.retain(|(_, assignment)| !assignment.is_empty());
        self.nodes.retain(|node| !node.assignment.is_empty());
        Ok(warnings)
    }

    fn node_assignment(
        &mut self,
        target: &str,
        schemas: &[&Schema],
        warnings: &mut Vec<String>,
    ) -> Result<&mut Arc<Assignment>, String> {
        InstancePath::check(target)?;
        let resolve = |schema: &&Schema| {
            let path = InstancePath::resolve(schema, target, &Prefixes::default())?;
            Ok::<_, String>((schema.module_of(path.node).name.to_string(), path.to_text(schema)))
        };
        let (module, path) =
            schemas.iter().map(resolve).reduce(Result::or).unwrap_or(Err("there is no device".into())).unwrap_or_else(
                |reason| {
                    warnings.push(format!("kept, but unresolved: {reason}"));
                    // The last prefix is the best guess at the module that defines it.
                    let steps = target.split('[').next().unwrap_or_default().rsplit('/');
                    let prefix = steps.filter_map(|step| step.split_once(':')).map(|(prefix, _)| prefix.trim()).next();
                    (prefix.unwrap_or("unknown").into(), target.into())
                },
            );
        let position =
            self.nodes.iter().position(|node| node.path == path || node.path == target).unwrap_or_else(|| {
                self.nodes.push(NodeEntry { module, path, prefixes: Prefixes::default(), assignment: Arc::default() });
                self.nodes.len() - 1
            });
        Ok(&mut self.nodes[position].assignment)
    }

    fn module_assignment(
        &mut self,
        name: &str,
        schemas: &[&Schema],
        warnings: &mut Vec<String>,
    ) -> Result<&mut Arc<Assignment>, String> {
        if !crate::xpath::is_identifier(name) {
            return Err(format!(
                "{} is neither a path, which starts with \"/\", nor the name of a module",
                quoted(name)
            ));
        }
        if schemas.iter().all(|schema| schema.module_named(name).is_none()) {
            let hint =
                suggestion(name, schemas.iter().flat_map(|schema| schema.modules()).map(|(_, module)| &*module.name));
            warnings.push(format!("kept, but unresolved: no loaded module is named {}{hint}", quoted(name)));
        }
        let position = self.modules.iter().position(|(module, _)| module == name).unwrap_or_else(|| {
            self.modules.push((name.into(), Arc::default()));
            self.modules.len() - 1
        });
        Ok(&mut self.modules[position].1)
    }
}

/// Such a tag is valid, but often a slip.
fn doubt_about(tag: &str) -> Option<String> {
    let is_registered = |tag: &str| registry::registered().any(|registered| registered == tag);
    if is_registered(&format!("{}{tag}", registry::IETF)) {
        return Some(format!("{} is a user tag; the registered one is \"{}{tag}\"", quoted(tag), registry::IETF));
    }
    let names = || registry::registered().map(|registered| &registered[registry::IETF.len()..]);
    let word = tag.strip_prefix(registry::IETF).filter(|_| !is_registered(tag))?;
    Some(format!("{} is not a registered tag{}", quoted(tag), suggestion(word, names())))
}
