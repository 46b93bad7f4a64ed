//! The search for common metrics, tags and leaves, over all devices at once.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use indexmap::IndexMap;
use serde::Serialize;

use super::{Fleet, ReadableGroup, platforms_of};
use crate::access::Rights;
use crate::catalogue::MetricId;
use crate::model::Words;
use crate::rpc::RpcError;
use crate::tags::registry::{TAGPUSH, Tag};

/// The most characters of a description in a list of results.
const SUMMARY_LENGTH: usize = 200;

#[derive(Serialize)]
pub(crate) struct SearchResults {
    metrics: Vec<MetricHit>,
    tags: BTreeSet<String>,
    leaves: Vec<LeafHit>,
    /// The most leaves that match on any one device.
    leaf_count: usize,
}

#[derive(Serialize)]
struct MetricHit {
    name: String,
    is_counter: bool,
    unit: String,
    meaning: String,
    /// The number of devices that have a source for the metric.
    devices: usize,
}

#[derive(Serialize)]
struct LeafHit {
    path: String,
    description: String,
    is_config: bool,
    tags: Vec<Tag>,
    platforms: BTreeSet<&'static str>,
    #[serde(skip)]
    score: i32,
}

impl Fleet {
    /// Returns what has all words of `text`, with the best `limit` of the leaves. Without words, it returns all metrics.
    pub fn search(
        &self,
        text: &str,
        globs: &[String],
        limit: usize,
        rights: &Rights,
    ) -> Result<SearchResults, RpcError> {
        let (groups, words) = (self.readable(globs, rights)?, Words::new(text));
        let (mut leaves, mut tags, mut leaf_count) = (IndexMap::<String, LeafHit>::new(), BTreeSet::new(), 0);
        let (visible, shows_tags) =
            (Vec::from_iter(groups.iter().map(ReadableGroup::visible_nodes)), self.shows_all_tags(rights));
        for (group, visible) in groups.iter().zip(&visible) {
            // The index is made even without words, so that it is there when the user begins to type.
            let (schema, index) = (group.schema(), group.devices[0].model.search_index());
            if words.is_empty() {
                continue;
            }
            let (hits, platforms) =
                (index.find(schema, &group.tags, visible, &words, limit), platforms_of(group.devices.iter().copied()));
            leaf_count = leaf_count.max(hits.count);
            for (score, leaf) in hits.best {
                let node = schema.node(leaf);
                let hit = leaves.entry(schema.path(leaf)).or_insert_with_key(|path| LeafHit {
                    path: path.clone(),
                    description: Vec::from_iter(schema.description(leaf).split_whitespace())
                        .join(" ")
                        .chars()
                        .take(SUMMARY_LENGTH)
                        .collect(),
                    is_config: node.is_config,
                    tags: group.tags.tags_of(leaf).to_vec(),
                    platforms: BTreeSet::new(),
                    score,
                });
                hit.platforms.extend(&platforms);
            }
            let in_use =
                BTreeSet::from_iter(group.tags.tags_in_use().filter(|tag| shows_tags && !tag.starts_with(TAGPUSH)));
            tags.extend(in_use.into_iter().filter(|tag| words.are_all_in(tag)).take(limit).map(String::from));
        }
        let (leaf_count, mut leaves) = (leaf_count.max(leaves.len()), Vec::from_iter(leaves.into_values()));
        leaves.sort_by_key(|hit| Reverse(hit.score));
        leaves.truncate(limit);

        let devices_with = |id: MetricId| {
            let answering = groups.iter().zip(&visible).filter(|(group, visible)| {
                group
                    .tags
                    .source_of(id)
                    .is_some_and(|source| source.leaves().any(|leaf| visible.contains(leaf.index())))
            });
            answering.map(|(group, _)| group.devices.len()).sum()
        };
        let matching = self.catalogue.metrics().filter(|(_, metric)| {
            words.are_all_in(&format!("{} {} {}", metric.name, metric.prometheus, metric.meaning))
        });
        let mut metrics = Vec::from_iter(matching.map(|(id, metric)| MetricHit {
            name: metric.name.clone(),
            is_counter: metric.is_counter,
            unit: metric.unit.clone(),
            meaning: metric.meaning.clone(),
            devices: devices_with(id),
        }));
        metrics.sort_by_key(|metric| !words.are_all_in(&metric.name));
        Ok(SearchResults { metrics, tags, leaves, leaf_count })
    }
}
