//! Encodes changes as the edits of a YANG Patch (RFC 8072), with the targets of RFC 8040 section 3.5.3.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::json::Json;
use super::parts::{Parts, PartsBuilder};
use super::xml::Xml;
use super::{Encoder, Encoding, Fields};
use crate::schema::{InstancePath, Schema, Value};
use crate::selection::NodeSet;
use crate::store::{
    Changes, Children, Data, Edit, Entries, Entry, Operation, Operations, Selected, Step, selected_entries,
};

/// The characters to escape in a key: all but the unreserved characters of RFC 3986.
const ESCAPED_IN_KEYS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Writes the `edit` list for `changes`, without the `excluded` operations.
pub(super) fn write_edits(
    encoder: &Encoder,
    fields: &mut Fields,
    changes: &Changes,
    excluded: Operations,
    root: Children<'_>,
    node_set: &NodeSet,
) {
    let mut count = 0;
    fields.list("edit", |fields| {
        changes.for_each_edit(&encoder.schema, root, node_set, &mut |edit| {
            if !excluded.contains(edit.operation) {
                count += 1;
                fields.entry("edit", |fields| write_edit(encoder, fields, count, &edit));
            }
        });
    });
}

/// Encodes `changes` as several `edit` lists of at most `limit` bytes each.
pub(super) fn split_edits(
    encoder: &Encoder,
    encoding: Encoding,
    changes: &Changes,
    excluded: Operations,
    (root, node_set): Selected<'_>,
    limit: usize,
) -> Parts {
    /// The bytes reserved for the name and the brackets of the list.
    const LIST_OVERHEAD: usize = 16;
    let mut splitter = EditSplitter {
        encoder,
        encoding,
        count: 0,
        builder: PartsBuilder::new(limit.saturating_sub(LIST_OVERHEAD), Vec::new()),
    };
    changes.for_each_edit(&encoder.schema, root, node_set, &mut |edit| {
        if !excluded.contains(edit.operation) {
            splitter.add(&edit);
        }
    });
    let mut all = splitter.builder.finish();
    for part in &mut all.parts {
        let mut fields = Fields::new(encoding);
        fields.list("edit", |fields| fields.buffer().extend_from_slice(part));
        *part = fields.into_fragment();
    }
    all
}

/// Distributes edits over parts, and breaks up an edit that is too large for one.
struct EditSplitter<'a> {
    encoder: &'a Encoder,
    encoding: Encoding,
    /// The number of edits written so far, from which each gets its `edit-id`.
    count: usize,
    builder: PartsBuilder,
}

impl EditSplitter<'_> {
    fn add(&mut self, edit: &Edit<'_>) {
        let schema = &*self.encoder.schema;
        let mut fields = Fields::new(self.encoding);
        fields.entry("edit", |fields| write_edit(self.encoder, fields, self.count + 1, edit));
        let write = |out: &mut Vec<u8>| out.append(fields.buffer());
        // A container or an entry that is too large is sent empty, and further edits create its children.
        let (node, children, node_set, empty) = match edit.value {
            _ if self.builder.try_item(write) => {
                self.count += 1;
                return;
            }
            Some((node, Data::Container(children), node_set)) => {
                (node, children, node_set, Data::Container(Children::default()))
            }
            Some((node, entry @ Data::List(alone), node_set)) if alone.key_count() > 0 => {
                (node, alone.get(0).map(|entry| entry.row.children()).unwrap_or_default(), node_set, entry)
            }
            _ => return self.builder.leave_out(),
        };
        let keys = NodeSet::Children(schema.keys(node).map(|key| (key, NodeSet::Everything)).collect());
        let is_entry = matches!(empty, Data::List(_));
        if (is_entry && *node_set == keys) || children.iter().next().is_none() {
            return self.builder.leave_out();
        }
        self.add(&Edit { value: Some((node, empty, if is_entry { &keys } else { &NodeSet::Everything })), ..*edit });
        for (child, data, node_set) in children.selected(node_set).filter(|(child, ..)| !schema.node(*child).is_key) {
            let mut create = |entry: Option<Step>, data: Data<'_>, node_set| {
                let step = Step::Node(child);
                let target: Vec<_> = edit.target.iter().copied().chain([&step]).chain(&entry).collect();
                if data.is_visible(schema, node_set) && !matches!(data, Data::UnknownName(_)) {
                    self.add(&Edit {
                        operation: Operation::Create,
                        target: &target,
                        after: None,
                        value: Some((child, data, node_set)),
                    });
                }
            };
            match (data, schema.keys(child).len()) {
                (Data::List(entries), count @ 1..) => {
                    for (Entry { row, .. }, node_set) in selected_entries(schema, entries, node_set) {
                        let alone = Entries::new(schema, child, vec![row.clone()]);
                        create(Some(Step::Entry(row.keys(count).cloned().collect())), Data::List(&alone), node_set);
                    }
                }
                _ => create(None, data, node_set),
            }
        }
    }
}

fn write_edit(encoder: &Encoder, fields: &mut Fields, number: usize, edit: &Edit<'_>) {
    fields.text("edit-id", &number.to_string());
    fields.text("operation", edit.operation.name());
    fields.text("target", &target_path(&encoder.schema, edit.target));
    if let (Operation::Insert | Operation::Move, [list @ .., _]) = (edit.operation, edit.target) {
        if let Some(keys) = edit.after {
            let mut point = target_path(&encoder.schema, list);
            push_keys(&mut point, keys);
            fields.text("point", &point);
        }
        fields.text("where", if edit.after.is_some() { "after" } else { "first" });
    }
    if let Some((node, data, node_set)) = edit.value {
        fields.container("value", |fields| match fields.encoding() {
            Encoding::Json => {
                encoder.writer::<Json>(&encoder.json, fields.buffer()).standalone_node(node, data, node_set)
            }
            Encoding::Xml => encoder.writer::<Xml>(&encoder.xml, fields.buffer()).standalone_node(node, data, node_set),
        });
    }
}

fn target_path(schema: &Schema, steps: &[&Step]) -> String {
    let mut path = String::new();
    for step in steps {
        match step {
            Step::Node(node) => schema.push_step(&mut path, *node),
            Step::Entry(keys) => push_keys(&mut path, keys),
        }
    }
    path
}

/// Returns the path of `instance` as it is written in a RESTCONF URI.
pub(crate) fn resource_path(schema: &Schema, instance: &InstancePath) -> String {
    schema.lineage(instance.node).into_iter().fold(String::new(), |mut path, node| {
        schema.push_step(&mut path, node);
        push_keys(&mut path, &instance.values_of(schema, node));
        path
    })
}

fn push_keys(path: &mut String, keys: &[Value]) {
    for (index, key) in keys.iter().enumerate() {
        path.push(if index == 0 { '=' } else { ',' });
        path.extend(utf8_percent_encode(&key.to_string(), ESCAPED_IN_KEYS));
    }
}
