//! Helpers that the unit tests share.

pub mod broker;
pub mod metrics;
pub mod random;
#[cfg(test)]
mod releases;
pub mod replica;

use std::path::PathBuf;
use std::sync::Arc;

use serde_json::{Value as Json, json};
use tempfile::TempDir;

#[cfg(test)]
pub use self::releases::{is_tested, release};
use crate::base::limits::Limits;
use crate::encode::{Encoder, Encoding, SizeHint};
use crate::model::Model;
use crate::schema::{ModuleSet, Schema};
use crate::selection::{NodeSet, Selection};
use crate::store::{Row, bind};
use crate::tags::TagFile;

/// Returns the text of a module with the prefix `name` and the namespace `urn:name`. Its body can use the tag
/// extensions as `t:`.
pub fn module(name: &str, body: &str) -> String {
    format!(
        "module {name} {{ yang-version 1.1; namespace \"urn:{name}\"; prefix {name};
         import ietf-data-node-tags {{ prefix t; }} {body} }}"
    )
}

pub fn folder(files: &[impl AsRef<str>]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (index, text) in files.iter().enumerate() {
        std::fs::write(folder.path().join(format!("{index}.yang")), text.as_ref()).unwrap();
    }
    folder
}

pub fn set_of(folder: impl Into<PathBuf>) -> ModuleSet {
    ModuleSet::from_folders(vec![folder.into()])
}

/// Loads the model of these module texts. Panics if a module is skipped.
pub fn model(modules: &[impl AsRef<str>]) -> Arc<Model> {
    tagged_model(modules, &[])
}

pub fn tagged_model(modules: &[impl AsRef<str>], tag_files: &[Arc<TagFile>]) -> Arc<Model> {
    let model = Model::load(&set_of(folder(modules).path()), None, tag_files, &Default::default()).unwrap();
    assert!(model.schema.skipped().is_empty(), "{:?}", model.schema.skipped());
    model.into()
}

pub fn interfaces_model() -> Arc<Model> {
    Model::load(&ModuleSet::with_interfaces(Vec::new()), None, &[], &Default::default()).unwrap().into()
}

/// Parses instance data. Panics if it does not fit the schema.
pub fn data(schema: &Schema, text: impl ToString) -> Row {
    let (root, problems) =
        bind(schema, &crate::document::parse_instance_data(&text.to_string(), &Limits::default()).unwrap());
    assert_eq!(problems.named, []);
    root
}

pub fn resolve(schema: &Arc<Schema>, selection: &Selection, root: &Row) -> NodeSet {
    let json = || Encoder::new(schema.clone()).document(root.children());
    selection.resolve(schema, json, &root.children()).unwrap()
}

pub fn encoded(schema: &Arc<Schema>, encoding: Encoding, root: &Row, node_set: &NodeSet) -> String {
    let contents = Encoder::new(schema.clone()).contents(encoding, root.children(), node_set, &SizeHint::default());
    String::from_utf8(contents.into()).unwrap()
}

/// Returns the JSON that a subscriber to `node_set` would get.
pub fn sent(schema: &Arc<Schema>, root: &Row, node_set: &NodeSet) -> Json {
    format!("{{{}}}", encoded(schema, Encoding::Json, root, node_set)).parse().unwrap()
}

/// Returns the path of `name` in the corpus of real modules, and panics without the corpus. A test that calls this is
/// marked `#[ignore]`, and `scripts/test` runs it when `TAGPUSH_CORPUS` is set.
pub fn corpus(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("TAGPUSH_CORPUS").expect("this test needs TAGPUSH_CORPUS")).join(name)
}

/// Returns a tag file with these entries of `data-node`.
pub fn tag_file(entries: Json) -> Arc<TagFile> {
    let module = json!({"name": "m", "ietf-data-node-tags:data-node-tags": {"data-node": entries}});
    TagFile::parse(
        "site.json",
        &json!({"ietf-module-tags:module-tags": {"module": [module]}}).to_string(),
        &Limits::default(),
    )
    .unwrap()
    .into()
}
