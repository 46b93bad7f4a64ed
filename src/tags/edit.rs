//! One change to configured tags.

use serde_json::Value as Json;

use super::export::{Tree, configuration};
use super::file::Assignment;
use super::registry::{self, Tag};
use crate::base::text::{quoted, suggestion};
use crate::document::Prefixes;
use crate::schema::{InstancePath, Schema};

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

/// Where in the configuration the tag of an edit stands.
pub(crate) struct Change {
    module: String,
    path: Option<String>,
    tag: Tag,
    pub warnings: Vec<String>,
}

impl Edit {
    /// A target that no schema has is kept, since one may have it later.
    pub fn resolve(&self, schemas: &[&Schema]) -> Result<Change, String> {
        const MAX_TARGET_BYTES: usize = 4096;
        let (target, tag) = (self.target.trim(), Tag::from(self.tag.trim()));
        registry::check_tag(&tag)?;
        if target.len() > MAX_TARGET_BYTES || target.contains(char::is_control) {
            return Err(format!("a path has at most {MAX_TARGET_BYTES} bytes, and no tab or line break"));
        }
        let mut warnings = Vec::from_iter(doubt_about(&tag));
        if target.starts_with('/') {
            InstancePath::check(target)?;
            let (module, path) = node_place(target, schemas, &mut warnings);
            return Ok(Change { module, path: Some(path), tag, warnings });
        }
        if !crate::document::xpath::is_identifier(target) {
            return Err(format!(
                "{} is neither a path, which starts with \"/\", nor the name of a module",
                quoted(target)
            ));
        }
        if schemas.iter().all(|schema| schema.module_named(target).is_none()) {
            let hint =
                suggestion(target, schemas.iter().flat_map(|schema| schema.modules()).map(|(_, module)| &*module.name));
            warnings.push(format!("kept, but unresolved: no loaded module is named {}{hint}", quoted(target)));
        }
        Ok(Change { module: target.into(), path: None, tag, warnings })
    }
}

impl Change {
    /// Configuration with the tag, or with its mask.
    pub fn to_json(&self, is_mask: bool) -> Json {
        self.within(&[Tree::default()], is_mask)
    }

    pub fn in_both_trees(&self, is_mask: bool) -> Json {
        self.within(&[false, true].map(|is_revision_00| Tree { is_revision_00, is_state: false }), is_mask)
    }

    fn within(&self, trees: &[Tree], is_mask: bool) -> Json {
        let mut assignment = Assignment::default();
        if is_mask { &mut assignment.masks } else { &mut assignment.tags }.push(self.tag.clone());
        configuration(trees, &self.module, self.path.clone(), &assignment)
    }
}

/// The module that a node is listed under, and its path.
fn node_place(target: &str, schemas: &[&Schema], warnings: &mut Vec<String>) -> (String, String) {
    let resolve = |schema: &&Schema| {
        let path = InstancePath::resolve(schema, target, &Prefixes::default())?;
        Ok::<_, String>((schema.module_of(path.node).name.to_string(), path.to_text(schema)))
    };
    schemas.iter().map(resolve).reduce(Result::or).unwrap_or(Err("there is no device".into())).unwrap_or_else(
        |reason| {
            warnings.push(format!("kept, but unresolved: {reason}"));
            // The last prefix is the best guess at the module that defines it.
            let steps = target.split('[').next().unwrap_or_default().rsplit('/');
            let prefix = steps.filter_map(|step| step.split_once(':')).map(|(prefix, _)| prefix.trim()).next();
            (prefix.unwrap_or("unknown").into(), target.into())
        },
    )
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
