//! gnmic's event format: each part is a JSON array, with an event for each leaf and for each delete.

use foldhash::HashMap;
use serde_json::json;

use super::flat::{Namer, Rows, key_values, text_of};
use super::gnmi::{Values, push_json};
use super::json::push_string;
use super::parts::{Cutter, Parts};
use crate::schema::NodeId;
use crate::store::Fate;
use crate::time::Timestamp;

const OWN_TAGS: [&str; 3] = ["source", "target", "subscription-name"];

pub(crate) fn events(rows: &Rows<'_>, subscription: &str, device: &str, time: Timestamp, limit: usize) -> Parts {
    let (schema, mut cutter) = (rows.schema(), Cutter::new(limit, b"[".into()).expecting(rows.expected_bytes));
    let tags: serde_json::Map<_, _> = OWN_TAGS
        .into_iter()
        .zip([device, device, subscription])
        .map(|(name, text)| (name.into(), text.into()))
        .collect();
    let common = json!({"name": subscription, "timestamp": time.nanoseconds(), "tags": tags}).to_string();
    let (mut key_tags, mut middles) = (HashMap::default(), HashMap::default());
    let (mut start, mut scratch) = (Vec::new(), String::new());
    rows.for_each(|entries, leaves| {
        let list = entries.last().map_or(NodeId::ROOT, |entry| entry.list);
        let names: &mut Vec<_> = key_tags.entry(list).or_insert_with(|| {
            let mut namer = Namer::reserving(&OWN_TAGS);
            entries.iter().flat_map(|entry| namer.qualified_keys(schema, entry.list)).collect()
        });
        start.clear();
        start.extend_from_slice(&common.as_bytes()[..common.len() - "}}".len()]);
        for (name, value) in names.iter().zip(entries.iter().flat_map(|entry| key_values(schema, entry))) {
            start.push(b',');
            push_string(&mut start, name);
            start.push(b':');
            push_string(&mut start, text_of(&value, &mut scratch));
        }
        let deleted_entry = leaves.is_empty().then_some((list, None));
        let leaves = leaves.iter().map(|leaf| (leaf.node, matches!(leaf.fate, Fate::Present(_)).then_some(leaf)));
        for (node, present) in deleted_entry.into_iter().chain(leaves) {
            let path = || rows.encoder.short_path(node, "/");
            let Some(leaf) = present else {
                cutter.item(|out| {
                    out.extend(start.iter().chain(format!(r#"}},"deletes":["/{}"]}},"#, path()).as_bytes()))
                });
                continue;
            };
            let middle = middles.entry(node).or_insert_with(|| format!(r#"}},"values":{{"/{}":"#, path()));
            cutter.item(|out| {
                out.extend_from_slice(&start);
                out.extend_from_slice(middle.as_bytes());
                push_json(out, Values::Json, leaf.data, leaf.pick);
                out.extend_from_slice(b"}},");
            });
        }
    });
    let mut all = cutter.finish();
    for part in &mut all.parts {
        let mut array = Vec::from(std::mem::take(part));
        array.pop();
        array.push(b']');
        *part = array.into();
    }
    all
}
