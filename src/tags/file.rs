//! Tag files: `/module-tags` instance data, read without a schema so that one file serves every device.

use std::path::Path;
use std::sync::LazyLock;

use super::registry::check_tag;
use crate::document::{self, Content, Element, Notation, Prefixes};
use crate::text::{self, Place, quoted, suggestion};

const MAX_FILE_BYTES: u64 = 64 << 20;

/// Container, list, path leaf and tag leaf-list of each draft's tree: revisions 07, 00 and 11.
const NODE_TREES: [[&str; 4]; 3] = [
    ["data-node-tags", "data-node", "ni-id", "tag"],
    ["data-object-tags", "data-object", "object-name", "tag"],
    ["node-tags", "node", "node-selector", "tags"],
];

#[derive(Debug, thiserror::Error)]
#[error("{file}: {message}")]
pub(crate) struct TagFileError {
    pub(super) file: String,
    pub(super) message: String,
}

#[derive(Debug, Default)]
pub(crate) struct TagFile {
    pub(super) name: String,
    pub(super) modules: Vec<(String, Assignment)>,
    pub(super) nodes: Vec<NodeEntry>,
    pub(super) warning: Option<String>,
}

#[derive(Debug)]
pub(super) struct NodeEntry {
    pub path: String,
    pub prefixes: Prefixes,
    pub assignment: Assignment,
}

#[derive(Debug, Default)]
pub(super) struct Assignment {
    pub tags: Vec<String>,
    pub masks: Vec<String>,
}

/// A fault, and the offset of the element that has it.
type Fault = (usize, String);

impl TagFile {
    /// The implementation tags of ietf-interfaces and ietf-ip.
    pub(super) fn built_in() -> &'static Self {
        static FILE: LazyLock<TagFile> = LazyLock::new(|| {
            TagFile::parse("built-in tags", include_str!("../../yang/built-in-tags.json")).expect("a test parses it")
        });
        &FILE
    }

    pub fn read(path: &Path) -> Result<Self, TagFileError> {
        let file = path.display().to_string();
        match text::read(path, MAX_FILE_BYTES) {
            Ok(decoded) => Ok(Self { warning: decoded.warning, ..Self::parse(&file, &decoded.text)? }),
            Err(error) => Err(TagFileError { file, message: error.to_string() }),
        }
    }

    pub fn parse(name: &str, text: &str) -> Result<Self, TagFileError> {
        let fail = |message| TagFileError { file: name.to_owned(), message };
        let elements = document::parse_instance_data(text).map_err(|error| fail(error.to_string()))?;
        let mut trees = elements.iter().filter(|element| &*element.name == "module-tags").peekable();
        if trees.peek().is_none() {
            return Err(fail("there is no module-tags container".into()));
        }
        let mut file = Self { name: name.to_owned(), ..Self::default() };
        trees
            .try_for_each(|tree| {
                allow_only(tree, &["module"])?;
                tree.children().iter().try_for_each(|module| file.add_module(module))
            })
            .map_err(|(offset, message)| fail(format!("{}: {message}", Place::of(text, offset))))?;
        Ok(file)
    }

    fn add_module(&mut self, module: &Element) -> Result<(), Fault> {
        allow_only(module, &[&["name", "tag", "masked-tag"][..], &NODE_TREES.map(|tree| tree[0])].concat())?;
        self.modules.push((required(module, "name")?.0.to_owned(), assignment(module, "tag")?));
        for [container, list, path_leaf, tag_leaf] in NODE_TREES {
            for tree in module.children_named(container) {
                allow_only(tree, &[list])?;
                for entry in tree.children() {
                    // Other modules may add leaves under an extended tag type.
                    if entry.child("extended-tag-type").is_none() {
                        allow_only(entry, &[path_leaf, tag_leaf, "masked-tag", "id"])?;
                    }
                    let (path, prefixes) = required(entry, path_leaf)?;
                    if path.contains('[') {
                        let message = "names list entries, but this version tags only whole schema nodes";
                        return Err((entry.offset, format!("{} {message}", quoted(path))));
                    }
                    self.nodes.push(NodeEntry {
                        path: path.to_owned(),
                        prefixes,
                        assignment: assignment(entry, tag_leaf)?,
                    });
                }
            }
        }
        Ok(())
    }
}

fn allow_only(parent: &Element, names: &[&str]) -> Result<(), Fault> {
    if !parent.is_interior() {
        return Err((parent.offset, format!("{} takes no value", parent.name)));
    }
    match parent.children().iter().find(|child| !names.contains(&&*child.name)) {
        Some(child) => {
            let hint = suggestion(&child.name, names.iter().copied());
            Err((child.offset, format!("{} has no node {}{hint}", parent.name, quoted(&child.name))))
        }
        None => Ok(()),
    }
}

fn required<'a>(parent: &'a Element, name: &str) -> Result<(&'a str, Prefixes), Fault> {
    match parent.child(name).map(|leaf| &leaf.content) {
        Some(Content::Scalar(text, Notation::Xml(prefixes))) => Ok((text.trim(), prefixes.clone())),
        Some(Content::Scalar(text, _)) => Ok((text.trim(), Prefixes::default())),
        _ => Err((parent.offset, format!("this {} has no {name}", parent.name))),
    }
}

fn assignment(parent: &Element, tag_leaf: &str) -> Result<Assignment, Fault> {
    let tags_in = |name| {
        let tags = parent.children_named(name).map(|leaf| {
            let tag = leaf.text().unwrap_or_default().trim();
            check_tag(tag).map(|()| tag.to_owned()).map_err(|message| (leaf.offset, message))
        });
        tags.collect::<Result<_, _>>()
    };
    Ok(Assignment { tags: tags_in(tag_leaf)?, masks: tags_in("masked-tag")? })
}
