//! What devices with equal modules share.

use std::sync::Arc;

use fixedbitset::FixedBitSet;

use crate::encode::Encoder;
use crate::schema::{LoadError, ModuleSet, NodeId, Schema};
use crate::tags::{COUNTER, GAUGE, SUMMARY, TagFile, TagFileError, TagIndex};

pub(crate) struct Model {
    pub schema: Arc<Schema>,
    pub tags: TagIndex,
    pub(super) encoder: Encoder,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ModelError {
    #[error(transparent)]
    Schema(#[from] LoadError),
    #[error(transparent)]
    Tags(#[from] TagFileError),
}

/// A node's RFC 7951 path and its effective tags.
#[derive(Debug, serde::Serialize)]
pub(crate) struct TaggedNode {
    pub path: String,
    pub tags: Vec<String>,
}

impl Model {
    pub fn load(modules: &ModuleSet, tag_files: &[TagFile]) -> Result<Self, ModelError> {
        let schema = Arc::new(Schema::load(modules)?);
        Ok(Self { tags: TagIndex::build(&schema, tag_files)?, encoder: Encoder::new(schema.clone()), schema })
    }

    /// Skipped modules, and all else that was wrong but did not stop the loading.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let others = self.schema.warnings().iter().chain(self.tags.warnings()).cloned();
        self.schema.skipped().iter().map(ToString::to_string).chain(others)
    }

    pub(super) fn nodes_in<'a>(&self, set: &'a FixedBitSet) -> impl Iterator<Item = NodeId> + use<'a> {
        self.schema.node_ids().filter(|node| set.contains(node.index()))
    }

    pub(super) fn tagged_node(&self, node: NodeId) -> TaggedNode {
        TaggedNode { path: self.schema.path(node), tags: self.tags.tags_of(node).map(str::to_owned).collect() }
    }

    /// Whether the rate of a leaf means something. A tag overrules the type.
    pub(super) fn is_counter(&self, node: NodeId) -> bool {
        let has = |tag| self.tags.has_tag(node, tag);
        has(COUNTER) || (self.schema.node(node).has_counter_type && !has(GAUGE) && !has(SUMMARY))
    }
}
