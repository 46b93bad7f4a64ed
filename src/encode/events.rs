//! gnmic's event format: each part is a JSON array, with an event for each leaf and for each delete.

use serde_json::json;

use super::flat::Rows;
use super::gnmi::{Values, push_json};
use super::json::push_string;
use super::parts::{Parts, PartsBuilder};
use super::per_node::PerNode;
use super::tree::push_integer;
use crate::base::time::Timestamp;
use crate::metric::{Namer, key_values, text_of};
use crate::schema::NodeId;
use crate::store::{Leaf, LeafStatus};

/// The tags that every event has. No list key may take their names.
const OWN_TAGS: [&str; 3] = ["source", "target", "subscription-name"];

/// Encodes `rows` as JSON arrays of events, each of about `limit` bytes at most. `time` is for those that have none of
/// their own.
pub(crate) fn events(rows: &Rows<'_>, subscription: &str, device: &str, time: Timestamp, limit: usize) -> Parts {
    let schema = rows.schema();
    let mut builder = PartsBuilder::new(limit, b"[".into()).with_capacity(rows.expected_bytes);
    let tags: serde_json::Map<_, _> = OWN_TAGS
        .into_iter()
        .zip([device, device, subscription])
        .map(|(name, text)| (name.into(), text.into()))
        .collect();
    let common = format!(r#","tags":{}"#, json!(tags));
    let mut head = Head::new(subscription);
    let mut key_tags = PerNode::new();
    let mut value_starts = PerNode::new();
    let mut deletes = PerNode::new();
    let mut start = common.as_bytes().to_vec();
    let mut scratch = String::new();
    rows.for_each(|entries, leaves| {
        let list = entries.last().map_or(NodeId::ROOT, |entry| entry.list);
        let tags: &Vec<_> = key_tags.get(list, || {
            let mut namer = Namer::reserving(&OWN_TAGS);
            let names = entries.iter().flat_map(|entry| namer.qualified_keys(schema, entry.list));
            names.map(|name| format!(",{}:", json!(name))).collect()
        });
        start.truncate(common.len() - "}".len());
        for (tag, value) in tags.iter().zip(entries.iter().flat_map(|entry| key_values(schema, entry))) {
            start.extend_from_slice(tag.as_bytes());
            push_string(&mut start, text_of(&value, &mut scratch));
        }
        let mut delete = |builder: &mut PartsBuilder, head: &mut Head, node| {
            let end =
                deletes.get(node, || format!(r#"}},"deletes":["/{}"]}},"#, rows.encoder.names.short_path(node, "/")));
            builder.item(|out| out.extend(head.at(time.nanoseconds()).iter().chain(&start).chain(end.as_bytes())));
        };
        if leaves.is_empty() {
            delete(&mut builder, &mut head, list);
        }
        for leaf @ &Leaf { node, data, node_set, status, .. } in leaves {
            if !matches!(status, LeafStatus::Present(_)) {
                delete(&mut builder, &mut head, node);
                continue;
            }
            let value_start =
                value_starts.get(node, || format!(r#"}},"values":{{"/{}":"#, rows.encoder.names.short_path(node, "/")));
            builder.item(|out| {
                out.extend_from_slice(head.at(leaf.time().unwrap_or(time.nanoseconds())));
                out.extend_from_slice(&start);
                out.extend_from_slice(value_start.as_bytes());
                push_json(out, Values::Json, data, node_set);
                out.extend_from_slice(b"}},");
            });
        }
    });
    let mut all = builder.finish();
    for part in &mut all.parts {
        let mut array = Vec::from(std::mem::take(part));
        array.pop();
        array.push(b']');
        *part = array.into();
    }
    all
}

/// The start of an event, up to and including its time. It is written again only when the time changes.
struct Head {
    text: Vec<u8>,
    time_offset: usize,
    nanoseconds: Option<i64>,
}

impl Head {
    fn new(subscription: &str) -> Self {
        let text = format!(r#"{{"name":{},"timestamp":"#, json!(subscription)).into_bytes();
        Self { time_offset: text.len(), text, nanoseconds: None }
    }

    #[inline]
    fn at(&mut self, nanoseconds: i64) -> &[u8] {
        if self.nanoseconds.replace(nanoseconds) != Some(nanoseconds) {
            self.text.truncate(self.time_offset);
            push_integer(&mut self.text, nanoseconds);
        }
        &self.text
    }
}
