//! The keys and the topics of draft-ietf-nmop-yang-message-broker-message-key.
//!
//! The draft's key names every instance in a message. Here each record has one instance with all its selected data, so
//! a key never depends on what else has changed, and a compacted topic keeps the present state of each.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::base::text::{fnv, printable};
use crate::encode::{Encoding, Fields, Parts, Payload, Rows};
use crate::export::records::TelemetryMessage;
use crate::feed::Update;
use crate::receiver::{Envelope, Format, NotificationContext, Output, YangPush};
use crate::schema::{InstancePath, Kind, NodeId, Schema};
use crate::selection::{Filter, NodeSet, Sets};
use crate::store::{Entry, LeafFilter, LeafStatus, for_each_row};
use crate::subscription::{RecordInfo, StateChange};

pub(super) const MAX_TOPIC_BYTES: usize = 249;

pub(super) fn is_topic_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || "._-".contains(character)
}

/// Puts a record's topic and key before its value, so that they pass through the queue and the spool with it. Neither
/// has a zero byte.
fn routed(topic: &str, key: &str, value: &Payload) -> Payload {
    Vec::from_iter([Bytes::from(format!("{topic}\0{key}\0"))].into_iter().chain(value.pieces().iter().cloned())).into()
}

/// Returns the topic, the key and the value that [`routed`] has joined.
pub(super) fn split_route(payload: &[u8]) -> Option<(&str, &str, &[u8])> {
    let mut parts = payload.splitn(3, |&byte| byte == 0);
    Some((str::from_utf8(parts.next()?).ok()?, str::from_utf8(parts.next()?).ok()?, parts.next()?))
}

pub(super) struct Topics {
    /// The topic of the state notifications, and without a `prefix` of all records.
    pub own: String,
    /// What a topic that is named after a node begins with.
    pub prefix: Option<String>,
}

impl Topics {
    fn of(&self, schema: &Schema, node: NodeId) -> String {
        let Some(prefix) = &self.prefix else { return self.own.clone() };
        let words = schema.lineage(node).into_iter().flat_map(|step| {
            let module = schema.starts_module(step).then(|| &*schema.module_of(step).prefix);
            module.into_iter().chain([&*schema.node(step).name])
        });
        shortened(prefix, &Vec::from_iter(words).join("-"), &schema.path(node))
    }
}

/// Returns a topic's name. One that is too long is cut at a dash, and ends with a hash of its node's `path`.
fn shortened(prefix: &str, words: &str, path: &str) -> String {
    let (words, room) = (words.replace(|next| !is_topic_character(next), "_"), MAX_TOPIC_BYTES - prefix.len());
    if words.len() <= room {
        return format!("{prefix}{words}");
    }
    let (hash, start) = (format!("-{:08x}", fnv(path) >> 32), &words[..room - "-12345678".len()]);
    format!("{prefix}{}{hash}", start.rsplit_once('-').map_or(start, |(whole_words, _)| whole_words))
}

/// The format with a telemetry message for each instance.
pub(super) struct InstanceRecords {
    pub messages: YangPush<TelemetryMessage>,
    pub topics: Arc<Topics>,
}

/// What one record is about.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Instance {
    path: InstancePath,
    /// Whether the record has all that is below the node, and not only the node's own leaves.
    is_subtree: bool,
}

impl Format for InstanceRecords {
    fn state(&self, context: &NotificationContext, change: StateChange) -> Payload {
        routed(&self.topics.own, &format!("\n{}\n", context.header.id), &self.messages.state(context, change))
    }

    fn record<'a>(&'a self, context: &'a NotificationContext, update: &'a Update) -> BoxFuture<'a, Output> {
        let record = async move {
            let (device, instances) = (update.feed.device().clone(), Arc::new(Mutex::new(BTreeSet::new())));
            let (branches, found) = (branches(device.schema(), &context.plan.target.filter), instances.clone());
            let find = move |rows: &Rows<'_>| {
                find_instances(device.schema(), rows, &branches, &mut found.lock());
                Parts::default()
            };
            update.flat(update.row_filter(), None, find).await;
            let (device, room) = (update.feed.device().clone(), self.messages.0.room());
            let encode = move |rows: &Rows<'_>| {
                let instances = std::mem::take(&mut *instances.lock());
                contents(device.schema(), rows, instances, room)
            };
            let mut output = Output::default();
            for (path, parts) in update.visit_rows(encode).await {
                output.left_out += parts.left_out;
                output.payloads.extend(self.messages_of(context, update, &path, &parts.parts));
            }
            output
        };
        record.boxed()
    }
}

impl InstanceRecords {
    fn messages_of(
        &self,
        context: &NotificationContext,
        update: &Update,
        path: &InstancePath,
        parts: &[Bytes],
    ) -> Vec<Payload> {
        let (schema, device, count) = (update.feed.device().schema(), update.device(), parts.len() as u32);
        let key = format!("{}\n{}\n{}", printable(device), context.header.id, concrete_xpath(schema, path));
        let topic = self.topics.of(schema, path.node);
        let message = |(part, number): (&Bytes, u32)| {
            let about = RecordInfo {
                device,
                labels: update.feed.labels(),
                // Alone, the update of one instance would say that all others are gone.
                is_incomplete: true,
                part: (count > 1).then_some((number, count)),
                is_stale: update.is_stale(),
                arrival: update.arrival(),
                new_owner: update.new_owner.as_deref(),
            };
            let event = if part.is_empty() { "delete" } else { "update" };
            let write = |fields: &mut Fields| context.header.record(fields, None, part.clone(), about);
            routed(&topic, &key, &TelemetryMessage::with_event(event, context, Some(&update.feed), &write))
        };
        parts.iter().zip(1..).map(message).collect()
    }
}

/// Returns the nodes that the branches of an XPath end at. A branch with a wildcard has none.
fn branches(schema: &Schema, filter: &Filter) -> Vec<NodeId> {
    let Filter::Xpath(text, declared) = filter else { return Vec::new() };
    let (mut depth, mut quote) = (0, None);
    let is_outside_predicates = |&character: &char| {
        match (quote, character) {
            (Some(open), _) => quote = Some(open).filter(|_| character != open),
            (_, '\'' | '"') => quote = Some(character),
            (_, '[') => depth += 1,
            (_, ']') => depth -= 1,
            _ => {}
        }
        depth == 0 && character != ']'
    };
    let plain = String::from_iter(text.chars().filter(is_outside_predicates));
    plain
        .split('|')
        .filter_map(|branch| Some(InstancePath::resolve(schema, branch.trim(), declared).ok()?.node))
        .collect()
}

/// Adds the instances that the wanted leaves of `rows` belong to: that of their branch, or else of their parent.
fn find_instances(schema: &Schema, rows: &Rows<'_>, branches: &[NodeId], all: &mut BTreeSet<Instance>) {
    // This walk also visits the leaves of an entry that is gone.
    let wanted =
        if let LeafFilter::Deleted { new, .. } = rows.wanted { LeafFilter::Outdated { new } } else { rows.wanted };
    let target = |leaf: NodeId| {
        // No path names an entry of a list without keys.
        let is_whole = |node: &NodeId| branches.contains(node) || schema.is_keyless_list(*node);
        match (schema.lineage(leaf).into_iter().find(is_whole), schema.node(leaf)) {
            (Some(node), _) => Some((node, true)),
            (None, node) if node.is_key => None,
            (None, _) if schema.parent(leaf) == NodeId::ROOT => Some((leaf, true)),
            (None, _) => Some((schema.parent(leaf), false)),
        }
    };
    let keys_of = |entry: &Entry<'_>| Vec::from_iter(schema.keys(entry.list).zip(entry.row.keys(usize::MAX).cloned()));
    let mut targets = BTreeMap::new();
    for_each_row(schema, rows.seen, wanted, None, &mut |entries, leaves| {
        let leaves = leaves.iter().filter(|leaf| leaf.status != LeafStatus::Replaced);
        let of_row = leaves.filter_map(|leaf| *targets.entry(leaf.node).or_insert_with(|| target(leaf.node)));
        for (node, is_subtree) in BTreeSet::from_iter(of_row) {
            let keys = entries.iter().filter(|entry| entry.list <= node).flat_map(keys_of).collect();
            all.insert(Instance { path: InstancePath { node, keys }, is_subtree });
        }
    });
}

/// Encodes the present data of each instance. That of one that is gone is one empty part.
fn contents(
    schema: &Schema,
    rows: &Rows<'_>,
    instances: BTreeSet<Instance>,
    room: usize,
) -> Vec<(InstancePath, Parts)> {
    let ((root, selected), mut own_leaves) = (rows.seen, BTreeMap::<_, NodeSet>::new());
    let encode = |Instance { path, is_subtree }| {
        let sets = Sets::new(schema, 0);
        let mut node_set = sets.intersection(&sets.of_path(&path), selected);
        if !is_subtree {
            let is_leaf = |&child: &NodeId| {
                let node = schema.node(child);
                !node.is_key && !matches!(node.kind, Kind::Container { .. } | Kind::List { .. })
            };
            let leaves = own_leaves
                .entry(path.node)
                .or_insert_with(|| sets.of_leaves(schema.children(path.node).filter(is_leaf)));
            node_set = sets.intersection(&node_set, leaves);
        }
        let parts = rows.encoder.contents_in_parts(Encoding::Json, (root, &node_set), room);
        (path, parts)
    };
    instances.into_iter().map(encode).collect()
}

/// Returns the path of an instance on one line.
fn concrete_xpath(schema: &Schema, path: &InstancePath) -> String {
    let mut text = String::new();
    for node in schema.lineage(path.node) {
        schema.push_step(&mut text, node);
        for (key, value) in path.keys_of(schema, node) {
            text += &format!("[{}={}]", schema.node(*key).name, literal(&value.to_string()));
        }
    }
    printable(&text).into_owned()
}

/// Returns `text` as an XPath expression. XPath has no escapes, so a text with both kinds of quote is put together.
fn literal(text: &str) -> String {
    match (text.contains('\''), text.contains('"')) {
        (false, _) => format!("'{text}'"),
        (true, false) => format!("\"{text}\""),
        (true, true) => format!("concat('{}')", text.replace('\'', r#"',"'",'"#)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_topic_has_only_what_kafka_allows_and_a_long_one_ends_with_a_hash() {
        assert_eq!(shortened("org-", "if-a b-../é", ""), "org-if-a_b-..__");
        let long = shortened("org-", &["word"; 60].join("-"), "a");
        assert_eq!(long, format!("org-{}-af63dc4c", ["word"; 47].join("-")));
    }

    #[test]
    fn a_key_with_quotes_stays_one_literal() {
        assert_eq!(["a", "a'b", "a'\"b"].map(literal), ["'a'", "\"a'b\"", r#"concat('a',"'",'"b')"#]);
    }
}
