//! Checks a change to the configured tags and turns it into configuration.

use serde_json::Value as Json;

use super::export::{Tree, configuration};
use super::file::Assignment;
use super::registry::{self, Tag};
use crate::base::text::{quoted, suggestion};
use crate::document::Prefixes;
use crate::schema::{InstancePath, Schema};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// Adds the tag, and removes a mask of it.
    Add,
    /// Masks the tag, whatever its origin.
    Mask,
    /// Removes a mask of the tag or, if there is none, the tag.
    Remove,
}

/// A user's request to add, mask or remove one tag.
#[derive(Clone, Debug)]
pub(crate) struct Edit {
    pub action: Action,
    /// A path, or the name of a module.
    pub target: String,
    pub tag: String,
}

/// A checked [`Edit`]: the tag, and the module and path that the configuration lists it under.
pub(crate) struct Change {
    module: String,
    path: Option<String>,
    tag: Tag,
    pub warnings: Vec<String>,
}

impl Edit {
    /// Checks the edit and looks up its target. A target that no schema has is kept with a warning, since one may have
    /// it later.
    pub fn resolve(&self, schemas: &[&Schema]) -> Result<Change, String> {
        const MAX_TARGET_BYTES: usize = 4096;
        let target = self.target.trim();
        let tag = Tag::from(self.tag.trim());
        registry::check_tag(&tag)?;
        if target.len() > MAX_TARGET_BYTES || target.contains(char::is_control) {
            return Err(format!("a path has at most {MAX_TARGET_BYTES} bytes, and no tab or line break"));
        }
        let mut warnings = Vec::from_iter(typo_warning(&tag));
        if target.starts_with('/') {
            InstancePath::check(target)?;
            let (module, path) = locate_node(target, schemas, &mut warnings);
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
    /// Returns configuration that holds the tag, or with `is_mask` its mask.
    pub fn to_json(&self, is_mask: bool) -> Json {
        self.within(&[Tree::default()], is_mask)
    }

    /// Returns the configuration of [`Self::to_json`] in the trees of both draft revisions, 07 and 00.
    pub fn in_both_trees(&self, is_mask: bool) -> Json {
        self.within(&[false, true].map(|is_revision_00| Tree { is_revision_00, is_state: false }), is_mask)
    }

    fn within(&self, trees: &[Tree], is_mask: bool) -> Json {
        let mut assignment = Assignment::default();
        if is_mask { &mut assignment.masks } else { &mut assignment.tags }.push(self.tag.clone());
        configuration(trees, &self.module, self.path.clone(), &assignment)
    }
}

/// Returns the module that the node at `target` is listed under, and the node's canonical path.
fn locate_node(target: &str, schemas: &[&Schema], warnings: &mut Vec<String>) -> (String, String) {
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

/// Returns a warning if `tag` is valid but likely a mistake: a registered name without `ietf:`, or an unregistered name
/// with it.
fn typo_warning(tag: &str) -> Option<String> {
    let is_registered = |tag: &str| registry::registered().any(|registered| registered == tag);
    if is_registered(&format!("{}{tag}", registry::IETF)) {
        return Some(format!("{} is a user tag; the registered one is \"{}{tag}\"", quoted(tag), registry::IETF));
    }
    let names = || registry::registered().map(|registered| &registered[registry::IETF.len()..]);
    let word = tag.strip_prefix(registry::IETF).filter(|_| !is_registered(tag))?;
    Some(format!("{} is not a registered tag{}", quoted(tag), suggestion(word, names())))
}
