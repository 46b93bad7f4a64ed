//! All that is known of one leaf, apart from its values.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::Serialize;

use super::{Fleet, ReadableGroup, platforms_of};
use crate::access::Rights;
use crate::base::text::quoted;
use crate::document::Prefixes;
use crate::metric::own_unit;
use crate::rpc::RpcError;
use crate::schema::InstancePath;
use crate::tags::registry::{BULK, Tag, is_counter};

/// How many of the devices that have a leaf are named.
const NAMED_DEVICES: usize = 200;

#[derive(Serialize)]
pub(crate) struct LeafReport {
    path: String,
    module: String,
    description: String,
    /// The names of the type, from its typedef down to the built-in type, and then a union's members.
    types: Vec<String>,
    unit: Option<String>,
    is_config: bool,
    is_counter: bool,
    is_bulk: bool,
    tags: Vec<TagReport>,
    platforms: BTreeSet<&'static str>,
    /// The first of the devices that have the leaf. All else here describes the very first.
    devices: Vec<Arc<str>>,
    device_count: usize,
}

#[derive(Serialize)]
struct TagReport {
    tag: Tag,
    holds: bool,
    /// The origin and the reason, for a user who may have tags explained.
    origin: Option<String>,
    why: Option<String>,
}

impl Fleet {
    /// Returns the groups of devices on which the user may read something at `path`, each with what it names there.
    pub(super) fn groups_with(
        &self,
        path: &str,
        globs: &[String],
        rights: &Rights,
    ) -> Result<Vec<(ReadableGroup<'_>, InstancePath)>, RpcError> {
        InstancePath::check(path).map_err(|reason| RpcError::invalid(format!("{}: {reason}", quoted(path))))?;
        let with_path = self.readable(globs, rights)?.into_iter().filter_map(|group| {
            let resolved = InstancePath::resolve(group.schema(), path, &Prefixes::default()).ok()?;
            group.visible_nodes().contains(resolved.node.index()).then_some((group, resolved))
        });
        let found = Vec::from_iter(with_path);
        if found.is_empty() {
            return Err(RpcError::not_found(format!("none of these devices has {}", quoted(path))));
        }
        Ok(found)
    }

    pub fn describe_leaf(&self, path: &str, globs: &[String], rights: &Rights) -> Result<LeafReport, RpcError> {
        let groups = self.groups_with(path, globs, rights)?;
        let (ReadableGroup { tags: index, .. }, resolved) = &groups[0];
        let (schema, leaf) = (groups[0].0.schema(), resolved.node);
        let (node, devices) = (schema.node(leaf), groups.iter().flat_map(|(group, _)| group.devices.iter().copied()));
        let tags = if rights.may_execute("tagpush", "explain-tags") && self.shows_all_tags(rights) {
            let explained = index.explain(resolved).into_iter();
            explained
                .map(|own| TagReport {
                    tag: own.tag.into(),
                    holds: own.holds,
                    origin: Some(own.origin),
                    why: Some(own.why),
                })
                .collect()
        } else {
            index
                .tags_of(leaf)
                .iter()
                .map(|tag| TagReport { tag: tag.clone(), holds: true, origin: None, why: None })
                .collect()
        };
        let is_counter = is_counter(node, index.tags_of(leaf));
        Ok(LeafReport {
            path: resolved.to_text(schema),
            module: schema.module_of(leaf).name.to_string(),
            description: schema.description(leaf).to_string(),
            types: node.definition.types().split_whitespace().map(Into::into).collect(),
            unit: own_unit(schema, leaf, is_counter).map(|unit| unit.name),
            is_config: node.is_config,
            is_counter,
            is_bulk: index.has_tag(leaf, BULK),
            tags,
            platforms: platforms_of(devices.clone()),
            device_count: devices.clone().count(),
            devices: devices.take(NAMED_DEVICES).map(|device| device.name.clone()).collect(),
        })
    }
}
