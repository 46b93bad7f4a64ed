//! gnmic's event format, with an event for each leaf and for each delete.

use std::collections::BTreeMap;
use std::io::Write;

use serde_json::json;

use super::flat::Rows;
use super::gnmi::{Values, push_json};
use super::json::push_string;
use super::parts::{Parts, PartsBuilder};
use super::per_node::PerNode;
use super::tree::push_integer;
use crate::base::time::Timestamp;
use crate::metric::{
    CommonSeries, Family, LabelLeaf, Labelling, NameStyle, Namer, Names, Number, Pass, key_values, series_id, text_of,
};
use crate::schema::{NodeId, Schema};
use crate::store::{Children, Entry, Leaf, LeafFilter, LeafStatus, for_each_row};

/// The tags that every event has. No list key may take their names.
const OWN_TAGS: [&str; 3] = ["source", "target", "subscription-name"];

/// How the events of one part are put together.
#[derive(Clone, Copy)]
pub(crate) enum Framing {
    /// As a JSON array of about this many bytes at most.
    #[cfg_attr(not(any(feature = "kafka", feature = "nats")), allow(dead_code))]
    Array(usize),
    /// As a line for each.
    Lines,
}

/// Encodes `rows` as events. `time` is for those that have none of their own.
pub(crate) fn events(rows: &Rows<'_>, labelling: Labelling<'_>, time: Timestamp, framing: Framing) -> Parts {
    let (limit, start, separator) = match framing {
        Framing::Array(limit) => (limit, "[", b','),
        Framing::Lines => (usize::MAX, "", b'\n'),
    };
    let own_tags = match labelling.names {
        Names::Gnmic(gnmic) => gnmic.own_tags(labelling.device, labelling.subscription).collect(),
        _ => {
            let values = [labelling.device, labelling.device, labelling.subscription];
            OWN_TAGS.into_iter().map(String::from).zip(values).collect()
        }
    };
    let mut writer = EventWriter {
        rows,
        labelling,
        own_tags,
        time: time.nanoseconds(),
        head: Head::new(labelling.subscription),
        pass: labelling.pass(matches!(rows.wanted, LeafFilter::All), false),
        separator,
        out: PartsBuilder::new(limit, start.into()).with_capacity(rows.expected_bytes),
    };
    let common = rows.common_under(labelling.names);
    common.into_iter().for_each(|series| writer.add_common(series));
    if common.is_none_or(|series| series.metrics.has_other_leaves) {
        writer.add_leaves(|node| common.is_some_and(|series| series.metrics.stands_for(node)));
    }
    let mut all = writer.out.finish();
    for part in all.parts.iter_mut().filter(|_| matches!(framing, Framing::Array(_))) {
        let mut array = Vec::from(std::mem::take(part));
        array.pop();
        array.push(b']');
        *part = array.into();
    }
    all
}

struct EventWriter<'r, 'a> {
    rows: &'r Rows<'a>,
    labelling: Labelling<'r>,
    own_tags: Vec<(String, &'r str)>,
    time: i64,
    head: Head,
    pass: Pass<'r>,
    separator: u8,
    out: PartsBuilder,
}

/// The tags that the entries of one list add to their events.
struct ListTags {
    /// The start of each key's tag, or `None` if it is dropped.
    keys: Vec<Option<String>>,
    leaves: Vec<LabelLeaf>,
}

/// The texts that the events of one node have after their tags.
struct NodeTexts {
    name: String,
    value_start: String,
    delete: String,
}

impl NodeTexts {
    fn new(Family { name, .. }: Family<'_>) -> Self {
        let quoted = json!(name);
        Self {
            value_start: format!(r#"}},"values":{{{quoted}:"#),
            delete: format!(r#"}},"deletes":[{quoted}]}}"#),
            name,
        }
    }
}

impl<'a> EventWriter<'_, 'a> {
    /// Returns the tags that every event of the device has, given the names of `others`.
    fn device_tags(&self, others: &[String]) -> Vec<(String, &str)> {
        let is_taken = |name: &str| self.own_tags.iter().map(|(own, _)| own).chain(others).any(|own| own == name);
        self.own_tags.iter().cloned().chain(self.rows.labels.beside(is_taken)).collect()
    }

    /// Returns the text of those tags. It ends open, so that more can follow.
    fn tags_start(&self, others: &[String]) -> Vec<u8> {
        let mut out = br#","tags":{"#.to_vec();
        for (name, value) in self.device_tags(others).iter().filter(|(name, _)| self.labelling.rules.keeps_label(name))
        {
            push_tag(&mut out, name, value);
        }
        out
    }

    fn add_common(&mut self, series: &CommonSeries<'a>) {
        let (rows, labelling, mut families) = (self.rows, self.labelling, BTreeMap::new());
        series.for_each(rows.seen, rows.wanted, |sample, _| {
            let family = families.entry(sample.metric).or_insert_with(|| {
                let metric = series.metrics.metric(sample.metric);
                let family = Family::of_metric(metric, NameStyle::Event).relabelled(labelling, NameStyle::Event)?;
                Some((self.tags_start(&metric.labels), NodeTexts::new(family)))
            });
            let Some((tags, texts)) = family else { return };
            if !self.pass.admits(sample.series, sample.number == Number::Gone, &texts.name) {
                return;
            }
            self.out.item(|out| {
                out.extend_from_slice(self.head.at(sample.time.unwrap_or(self.time)));
                out.extend_from_slice(tags);
                for (name, value) in sample.labels().filter(|(name, _)| labelling.rules.keeps_label(name)) {
                    push_tag(out, name, &rows.bounded(value));
                }
                // Writing to memory cannot fail.
                let _ = match sample.number {
                    Number::Integer(number) => write!(out, "{}{number}}}}}", texts.value_start),
                    Number::Float(number) => write!(out, "{}{}}}}}", texts.value_start, json!(number)),
                    Number::Gone => out.write_all(texts.delete.as_bytes()),
                };
                out.push(self.separator);
            });
        });
    }

    /// Adds the events of all leaves but those that a common metric `stands_for`.
    fn add_leaves(&mut self, stands_for: impl Fn(NodeId) -> bool) {
        let (rows, labelling, schema) = (self.rows, self.labelling, self.rows.schema());
        let (family_namer, (root, _)) = (rows.family_namer(labelling, NameStyle::Event), rows.seen);
        let new_texts = |node| {
            // gnmic has an event for a key only where the router sends one as a leaf, which few do.
            let is_left_out = matches!(labelling.names, Names::Gnmic(_)) && schema.node(node).is_key;
            let family = family_namer.family(node, false).filter(|_| !is_left_out && !stands_for(node))?;
            family.relabelled(labelling, NameStyle::Event).map(NodeTexts::new)
        };
        let mut namer = Namer::reserving(&Vec::from_iter(self.device_tags(&[]).iter().map(|(name, _)| &**name)));
        let (mut tags, mut scratch) = (self.tags_start(&[]), String::new());
        let device_leaves = labelling.label_leaves(&rows.encoder.names, rows.tags, NodeId::ROOT, &mut namer);
        push_leaf_tags(rows, &mut tags, &device_leaves, root, &mut scratch);
        let (device_bytes, mut list_tags, mut node_texts) = (tags.len(), PerNode::new(), PerNode::new());
        rows.for_each(|entries, leaves| {
            let list = entries.last().map_or(NodeId::ROOT, |entry| entry.list);
            let lists: &Vec<_> = list_tags.get(list, || tags_of_lists(rows, labelling, entries, namer.clone()));
            tags.truncate(device_bytes);
            for (entry, list) in entries.iter().zip(lists) {
                for (start, value) in list.keys.iter().zip(key_values(schema, entry)) {
                    let Some(start) = start else { continue };
                    tags.extend((tags.last() != Some(&b'{')).then_some(b','));
                    tags.extend_from_slice(start.as_bytes());
                    push_string(&mut tags, &rows.bounded(text_of(&value, &mut scratch)));
                }
                push_leaf_tags(rows, &mut tags, &list.leaves, entry.row.children(), &mut scratch);
            }
            if let Some(texts) = leaves.is_empty().then(|| new_texts(list)).flatten() {
                self.add(&tags, &texts, None);
            }
            for leaf in leaves {
                let Some(texts) = node_texts.get(leaf.node, || new_texts(leaf.node)) else { continue };
                let is_present = matches!(leaf.status, LeafStatus::Present(_));
                let id = || leaf_id(schema, entries, leaf.node);
                if !is_present || !self.pass.is_selective() || self.pass.admits(id(), false, &texts.name) {
                    self.add(&tags, texts, is_present.then_some(leaf));
                }
            }
        });
        // The delete of an entry names none of its leaves, so their places under `max-series` take another walk.
        if let (LeafFilter::Deleted { new, .. }, true) = (rows.wanted, self.pass.is_selective()) {
            for_each_row(schema, rows.seen, LeafFilter::Outdated { new }, None, &mut |entries, leaves| {
                for leaf in leaves.iter().filter(|leaf| leaf.status != LeafStatus::Replaced) {
                    self.pass.admits(leaf_id(schema, entries, leaf.node), true, "");
                }
            });
        }
    }

    /// Adds the event of a leaf's value, or without one that of a delete.
    #[inline]
    fn add(&mut self, tags: &[u8], texts: &NodeTexts, leaf: Option<&Leaf<'_>>) {
        self.out.item(|out| {
            out.extend_from_slice(self.head.at(leaf.and_then(Leaf::time).unwrap_or(self.time)));
            out.extend_from_slice(tags);
            match leaf {
                Some(leaf) => {
                    out.extend_from_slice(texts.value_start.as_bytes());
                    push_json(out, Values::Json, leaf.data, leaf.node_set);
                    out.extend_from_slice(b"}}");
                }
                None => out.extend_from_slice(texts.delete.as_bytes()),
            }
            out.push(self.separator);
        });
    }
}

fn tags_of_lists(rows: &Rows<'_>, labelling: Labelling<'_>, entries: &[Entry<'_>], mut namer: Namer) -> Vec<ListTags> {
    let start = |name: String| labelling.rules.keeps_label(&name).then(|| format!("{}:", json!(name)));
    let tags_of = |&Entry { list, .. }: &Entry<'_>| ListTags {
        keys: namer.key_labels(rows.schema(), list, labelling.names).into_iter().map(start).collect(),
        leaves: labelling.label_leaves(&rows.encoder.names, rows.tags, list, &mut namer),
    };
    entries.iter().map(tags_of).collect()
}

fn leaf_id(schema: &Schema, entries: &[Entry<'_>], leaf: NodeId) -> u64 {
    let keys = entries.iter().flat_map(|entry| key_values(schema, entry));
    keys.fold(series_id(leaf), |id, key| series_id((id, key)))
}

fn push_tag(out: &mut Vec<u8>, name: &str, value: &str) {
    out.extend((out.last() != Some(&b'{')).then_some(b','));
    push_string(out, name);
    out.push(b':');
    push_string(out, value);
}

fn push_leaf_tags(rows: &Rows<'_>, out: &mut Vec<u8>, leaves: &[LabelLeaf], row: Children<'_>, scratch: &mut String) {
    for leaf in leaves {
        if let Some(value) = row.leaf(leaf.node) {
            push_tag(out, &leaf.name, &rows.bounded(text_of(value, scratch)));
        }
    }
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
