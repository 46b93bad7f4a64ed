//! A schema with its tags and its per-node metadata: what devices with equal modules share.

mod element_cache;
mod inputs;
mod metadata;
mod search;
mod undescribed;

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde_json::Value as Json;
use tokio::sync::{Semaphore, watch};
use tracing::debug;

pub(crate) use self::element_cache::{ElementCache, ElementCaches};
pub(crate) use self::inputs::{ModelInputs, ModelMaker};
pub(crate) use self::metadata::{Metadata, MetadataFile, NodeCapabilities, selector};
use self::search::SearchIndex;
pub(crate) use self::search::Words;
pub(crate) use self::undescribed::{Undescribed, UnknownStep, likely_misspelling};
use crate::base::limits::Limits;
use crate::catalogue::{Catalogue, Sources};
use crate::document::{self, without_empty_members};
use crate::encode::Encoder;
use crate::metric::NameClashes;
use crate::schema::{LoadError, ModuleSet, NodeId, Outline, Provenance, Schema};
use crate::selection::Bulk;
use crate::store::{Row, bind};
use crate::tags::{Inferred, Rules, TagFile, TagFileError, TagIndex};

/// How many devices of one model may do offloaded work at once.
const TURNS: usize = 4;

pub(crate) struct Model {
    pub schema: Arc<Schema>,
    pub encoder: Arc<Encoder>,
    inferred: Arc<Inferred>,
    /// The metadata of each device that has none of its own.
    usual_metadata: OnceLock<Arc<Metadata>>,
    /// The tags that the devices themselves have supplied.
    advertised: Option<Arc<TagFile>>,
    /// The index, which is replaced as a whole when tags change.
    tags: watch::Sender<Arc<TagIndex>>,
    /// The bulk lists, with the index that they were found in.
    bulk: Mutex<Option<(Arc<TagIndex>, Arc<Bulk>)>>,
    /// The index of names and descriptions, once somebody has searched. Models with one schema share it.
    search_index: Arc<OnceLock<SearchIndex>>,
    pub element_caches: ElementCaches,
    /// The turns of `Device::offload_in_turn`.
    pub turns: Semaphore,
    /// Where nodes go that the schema lacks, if they are kept, and the version of those that it has.
    undescribed: Option<(Arc<Undescribed>, u64)>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ModelError {
    #[error(transparent)]
    Schema(#[from] LoadError),
    #[error(transparent)]
    Tags(#[from] TagFileError),
}

impl Model {
    /// Compiles `modules` without a cache, and tags them. Without `rules`, no tag is inferred.
    pub fn load(
        modules: &ModuleSet,
        rules: Option<&Arc<Rules>>,
        tag_files: &[Arc<TagFile>],
        limits: &Arc<Limits>,
    ) -> Result<Self, ModelError> {
        ModelMaker { limits: limits.clone(), ..ModelMaker::default() }.load(modules, rules.cloned(), tag_files)
    }

    /// Returns the model of the broker's own data, whose values may name the modules of `devices`.
    pub fn for_broker<'a>(devices: impl Iterator<Item = &'a Schema>, limits: &Arc<Limits>) -> Result<Self, ModelError> {
        let schema = Schema::load(&ModuleSet::for_broker(), limits)?;
        for other in devices {
            schema.add_foreign_modules(other);
        }
        Self::new(schema, Inferred::default(), NameClashes::default(), &[])
    }

    fn new(
        schema: Schema,
        inferred: Inferred,
        clashes: NameClashes,
        tag_files: &[Arc<TagFile>],
    ) -> Result<Self, ModelError> {
        let (schema, inferred) = (Arc::new(schema), Arc::new(inferred));
        let metric_sources = Sources::new(&Catalogue::built_in(), &schema);
        let tags =
            TagIndex::build(schema.clone(), inferred.clone(), metric_sources, tag_files.iter().map(Arc::as_ref))?;
        Ok(Self {
            encoder: Encoder::with_clashes(schema.clone(), clashes).into(),
            usual_metadata: OnceLock::new(),
            schema,
            inferred,
            advertised: None,
            tags: watch::Sender::new(tags.into()),
            bulk: Mutex::default(),
            search_index: Arc::default(),
            element_caches: ElementCaches::default(),
            turns: Semaphore::new(TURNS),
            undescribed: None,
        })
    }

    /// Returns this model with the nodes of `outline` too. It has no tag files yet.
    pub fn with_outline(
        &self,
        outline: &Outline,
        provenance: Provenance,
        rules: Option<Arc<Rules>>,
    ) -> Result<Self, ModelError> {
        let schema = self.schema.with_outline(outline, provenance);
        let inferred = rules.map(|rules| Inferred::new(&schema, rules)).unwrap_or_default();
        Self::new(schema, inferred, self.encoder.inherited_clashes().clone(), &[])
    }

    /// Returns this model with the nodes that `undescribed` has now. It has no tag files yet.
    pub fn keeping(&self, undescribed: &Arc<Undescribed>, rules: Option<Arc<Rules>>) -> Result<Self, ModelError> {
        let (outline, version) = undescribed.take_outline();
        Ok(Self {
            undescribed: Some((undescribed.clone(), version)),
            ..self.with_outline(&outline, Provenance::Data, rules)?
        })
    }

    /// Returns where to note the nodes that the schema lacks, if the model's devices keep those.
    pub fn undescribed(&self) -> Option<&Arc<Undescribed>> {
        self.undescribed.as_ref().map(|(undescribed, _)| undescribed)
    }

    /// Returns whether nodes have been noted that only the next model will have.
    pub fn is_outgrown(&self) -> bool {
        self.undescribed.as_ref().is_some_and(|(undescribed, version)| undescribed.version() != *version)
    }

    /// Returns what [`Metadata::new`] does, and shares it where a device has nothing of its own.
    pub fn metadata(&self, sampled: &[NodeId], files: &[MetadataFile]) -> (Arc<Metadata>, Vec<String>) {
        if sampled.is_empty() && files.is_empty() {
            let usual = self.usual_metadata.get_or_init(|| Metadata::new(&self.schema, &[], &[]).0.into());
            return (usual.clone(), Vec::new());
        }
        let (metadata, warnings) = Metadata::new(&self.schema, sampled, files);
        (metadata.into(), warnings)
    }

    /// Returns this model with other tags, at a small part of the cost of loading it.
    pub fn retagged(
        &self,
        advertised: Option<Arc<TagFile>>,
        catalogue: &Arc<Catalogue>,
        tag_files: &[Arc<TagFile>],
    ) -> Result<Self, ModelError> {
        let (schema, encoder, inferred) = (self.schema.clone(), self.encoder.clone(), self.inferred.clone());
        let (usual_metadata, tags) = (self.usual_metadata.clone(), watch::Sender::new(self.tags()));
        let (bulk, turns, undescribed) = (Mutex::default(), Semaphore::new(TURNS), self.undescribed.clone());
        let search_index = self.search_index.clone();
        let model = Self {
            schema,
            encoder,
            inferred,
            usual_metadata,
            advertised,
            tags,
            bulk,
            search_index,
            element_caches: ElementCaches::default(),
            turns,
            undescribed,
        };
        model.set_tags(model.tags_with(catalogue, tag_files.iter().map(Arc::as_ref))?);
        Ok(model)
    }

    /// Returns whether both have the same schema, inferred tags and advertised tags, so that only tag files can make
    /// them differ.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let advertised = |model: &Self| model.advertised.as_ref().map(Arc::as_ptr);
        Arc::ptr_eq(&self.inferred, &other.inferred) && advertised(self) == advertised(other)
    }

    /// Returns the tags of a device that uses the preferred source of each metric.
    pub fn tags(&self) -> Arc<TagIndex> {
        self.tags.borrow().clone()
    }

    /// Returns a receiver that is told whenever the tags are replaced.
    pub fn tag_changes(&self) -> watch::Receiver<Arc<TagIndex>> {
        self.tags.subscribe()
    }

    /// Returns the lists that have the tag `bulk` now. It takes long the first time after a change of tags.
    pub fn bulk(&self) -> Arc<Bulk> {
        let (mut known, tags) = (self.bulk.lock(), self.tags());
        known.take_if(|(index, _)| !Arc::ptr_eq(index, &tags));
        known.get_or_insert_with(|| (tags.clone(), Bulk::new(&self.schema, &tags).into())).1.clone()
    }

    /// Returns the index for a search of the leaves. It takes long the first time.
    pub fn search_index(&self) -> &SearchIndex {
        self.search_index.get_or_init(|| SearchIndex::new(&self.schema))
    }

    /// Builds the index that the model would have with these metrics and tag files.
    pub fn tags_with<'a>(
        &'a self,
        catalogue: &Arc<Catalogue>,
        files: impl IntoIterator<Item = &'a TagFile>,
    ) -> Result<TagIndex, TagFileError> {
        // Devices keep their choice of sources for as long as the sources stay.
        let known = Some(self.tags().metric_sources().clone()).filter(|sources| sources.catalogue == *catalogue);
        let sources = known.unwrap_or_else(|| Sources::new(catalogue, &self.schema));
        let files = self.advertised.as_deref().into_iter().chain(files);
        TagIndex::build(self.schema.clone(), self.inferred.clone(), sources, files)
    }

    pub fn set_tags(&self, tags: TagIndex) {
        self.tags.send_replace(tags.into());
    }

    /// Binds RFC 7951 data that the broker itself has made. In it, null stands for a node that is absent.
    pub fn bind_own_data(&self, json: Json) -> Row {
        let (root, problems) = bind(&self.schema, &document::elements_of(&without_empty_members(json)));
        for (_, problem) in &problems.named {
            debug!("left out of the broker's own data: {problem}");
        }
        root
    }

    /// Returns the skipped modules, and all else that was wrong but did not stop the loading.
    pub fn warnings(&self) -> Vec<String> {
        self.schema_warnings().chain(self.tags().warnings.iter().cloned()).collect()
    }

    /// Returns those of the warnings that do not depend on tags.
    pub fn schema_warnings(&self) -> impl Iterator<Item = String> {
        self.schema.skipped().iter().map(ToString::to_string).chain(self.schema.warnings().iter().cloned())
    }
}
