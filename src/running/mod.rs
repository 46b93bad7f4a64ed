//! The running configuration: what was changed on a live broker, and beside it the entries of the settings file.

mod file;
mod parsed;
mod shared;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use serde_json::{Value as Json, json};

use self::file::tags_among;
pub(crate) use self::file::{RunningFile, compact, parse};
pub(crate) use self::parsed::ParsedConfig;
pub(crate) use self::shared::{ConfigStore, Revisions, SharedConfiguration, SwapFailure};
use crate::base::text;
use crate::document::{self, Element, without_empty_members};
use crate::encode::{Encoding, fragment};
use crate::rpc::{ErrorTag, RpcError};
use crate::schema::{NodeId, Schema};
use crate::store::{EditOperation, Editor, Tree};
use crate::subscription;
use crate::subscription::{SubscriptionId, Target, Terms};
use crate::tags::TagFile;

/// The ids that a cluster gives the subscriptions of the settings: far from those that people choose, and from those of
/// dynamic subscriptions.
const HASHED_IDS: Range<u32> = 1_000_000_000..2_000_000_000;

pub(crate) struct Running {
    pub file: RunningFile,
    /// The entries of the settings file and of its tag files, which are read-only.
    pub settings: Tree,
    /// The configuration that is in the file.
    pub stored: Tree,
    /// The settings and the stored configuration together, as clients see them.
    pub whole: Tree,
    pub parsed: ParsedConfig,
    pub entries: Entries,
    /// In a cluster, the text that `stored` was read from.
    pub shared: Option<Vec<u8>>,
}

/// What the settings file puts in the configuration.
pub(crate) struct Entries {
    pub tag_files: Vec<Arc<TagFile>>,
    pub receivers: Vec<Json>,
    pub subscriptions: Vec<ConfiguredSubscription>,
}

/// The fields of [`Running`] that follow from the settings and the stored configuration.
pub(crate) struct Combined {
    settings: Tree,
    whole: Tree,
    pub parsed: ParsedConfig,
}

/// A subscription of the settings file.
pub(crate) struct ConfiguredSubscription {
    pub name: String,
    pub target: Target,
    pub terms: Terms,
    pub encoding: Encoding,
    pub receivers: Vec<String>,
}

impl ConfiguredSubscription {
    /// Returns the subscription as an entry of `/subscriptions`.
    pub fn to_json(&self, schema: &Schema, id: SubscriptionId) -> Json {
        let mut entry = Json::from(subscription::entry(schema, &self.target, self.terms, self.encoding));
        entry["id"] = id.into();
        entry["tagpush:name"] = self.name.as_str().into();
        entry["transport"] = "tagpush:by-receiver".into();
        entry["receivers"] =
            json!({"receiver": self.receivers.iter().map(|name| json!({"name": name})).collect::<Vec<_>>()});
        entry
    }
}

/// Builds a tree from RFC 7951 configuration that the broker has written. An entry may stand more than once.
pub(crate) fn tree_of(schema: &Schema, json: &Json) -> Result<Tree, RpcError> {
    Running::tree_of(schema, &document::elements_of(json))
}

impl Running {
    pub fn new(schema: &Schema, mut file: RunningFile, entries: Entries) -> Result<Self, String> {
        let stored = Self::tree_of(schema, &std::mem::take(&mut file.elements))
            .map_err(|error| format!("{}: {error}", file.path().display()))?;
        let mut running = Self {
            file,
            settings: Tree::default(),
            stored,
            whole: Tree::default(),
            parsed: ParsedConfig::default(),
            entries,
            shared: None,
        };
        running.adopt(running.combine(schema, &running.entries, &running.stored)?);
        Ok(running)
    }

    pub fn tree_of(schema: &Schema, elements: &[Element]) -> Result<Tree, RpcError> {
        let mut tree = Tree::default();
        Editor::new(schema).apply(&mut tree, elements, EditOperation::Merge).map(|()| tree)
    }

    /// Works out the configuration that `entries` and `stored` would make together.
    ///
    /// The subscriptions of the settings keep the ids that they have, and new ones get the lowest that are free.
    /// Members of a cluster must agree whatever their past, so there the ids follow from the names.
    pub fn combine(
        &self,
        schema: &Schema,
        Entries { tag_files, receivers, subscriptions }: &Entries,
        stored: &Tree,
    ) -> Result<Combined, String> {
        let path = self.file.path();
        let located = |error: RpcError| format!("{}: {error}", path.display());
        let before = ParsedConfig::new(schema, stored).map_err(located)?;
        if let Some(name) = receivers
            .iter()
            .filter_map(|receiver| receiver["name"].as_str())
            .find(|&name| before.receivers.contains_key(name))
        {
            return Err(format!(
                "{} has a receiver named {}, as the settings do; rename theirs",
                path.display(),
                text::quoted(name)
            ));
        }
        let is_stored = |id: &_| before.subscriptions.contains_key(id);
        let mut free = (1..).filter(|id| !is_stored(id) && !self.parsed.subscriptions.contains_key(id));
        let mut hashed = BTreeSet::new();
        let subscriptions = subscriptions.iter().map(|configured| {
            if self.file.is_of_cluster() {
                let candidates =
                    HASHED_IDS.start + crc32fast::hash(configured.name.as_bytes()) % HASHED_IDS.len() as u32..;
                let id = candidates.into_iter().find(|id| !is_stored(id) && hashed.insert(*id));
                return configured.to_json(schema, id.unwrap_or_default());
            }
            let is_named = |id: &&_| !is_stored(id) && self.parsed.subscriptions[id]["tagpush:name"].is_string();
            let known = self.parsed.labelled(&configured.name).iter().find(is_named);
            configured.to_json(schema, known.copied().or_else(|| free.next()).unwrap_or_default())
        });
        let subscriptions: Vec<_> = subscriptions.collect();
        let entries = json!({"tagpush:receivers": {"receiver": receivers}, "ietf-subscribed-notifications:subscriptions": {"subscription": subscriptions}});
        let mut settings = tree_of(schema, &without_empty_members(entries)).map_err(|error| error.message)?;
        for entry in tag_files.iter().flat_map(|file| file.to_json(schema)) {
            settings.merge(&tree_of(schema, &entry).map_err(|error| error.message)?);
        }
        let mut whole = stored.clone();
        whole.merge(&settings);
        let parsed = ParsedConfig::new(schema, &whole).map_err(located)?;
        Ok(Combined { settings, whole, parsed })
    }

    pub fn adopt(&mut self, Combined { settings, whole, parsed }: Combined) {
        self.settings = settings;
        self.whole = whole;
        self.parsed = parsed;
    }

    /// Returns the part of an edited configuration that is to be stored. The edit must have left the settings' entries
    /// as they are.
    pub fn without_settings(&self, schema: &Schema, edited: &Tree) -> Result<Tree, RpcError> {
        let mut touched = None;
        self.settings.compare(schema, Some(edited), &mut NodeId::ROOT.into(), &mut |path, own, after| {
            // An entry of tags may gain others beside its own.
            let is_closed = !schema.path(path.node).starts_with("/ietf-module-tags") && !path.keys.is_empty();
            if after.is_none_or(|after| after.content != own.content || (is_closed && after != own))
                && !path.keys.is_empty()
            {
                touched.get_or_insert_with(|| path.to_text(schema));
            }
            touched.is_none() && after != Some(own)
        });
        if let Some(path) = touched {
            return Err(RpcError::at(
                ErrorTag::OperationNotSupported,
                path,
                "this is from the settings file, and is read-only",
            ));
        }
        // What is in both stays stored, in case the settings lose it.
        let (mut stored, mut only_of_settings) = (edited.clone(), self.settings.clone());
        only_of_settings.subtract(schema, &self.stored);
        stored.subtract(schema, &only_of_settings);
        Ok(stored)
    }

    pub fn tags_of(schema: &Schema, stored: &Tree) -> Result<TagFile, String> {
        let text = to_json(schema, stored, |name| name == "module-tags").to_string();
        tags_among(&text, &document::parse_own_json(&text).map_err(|error| error.to_string())?)
    }
}

/// Returns the top-level nodes whose names are wanted, in RFC 7951.
pub(crate) fn to_json(schema: &Schema, tree: &Tree, is_wanted: impl Fn(&str) -> bool) -> Json {
    let nodes = tree.children.iter().filter(|(node, _)| is_wanted(&schema.node(**node).name));
    let members = fragment(Encoding::Json, nodes.map(|(node, instances)| (schema, *node, instances)));
    serde_json::from_slice(&[b"{", &members[..], b"}"].concat()).unwrap_or_default()
}
