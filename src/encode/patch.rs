//! Changes as the edits of a YANG Patch (RFC 8072), with the targets of RFC 8040 section 3.5.3.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::json::Json;
use super::xml::Xml;
use super::{Encoder, Encoding, Fields};
use crate::schema::{InstancePath, Schema, Value};
use crate::selection::Pick;
use crate::store::{Changes, Children, Edit, Operation, Operations, Step};

/// All but the unreserved characters of RFC 3986.
const ESCAPED_IN_KEYS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub(super) fn write_edits(
    encoder: &Encoder,
    fields: &mut Fields,
    changes: &Changes,
    excluded: Operations,
    root: Children<'_>,
    pick: &Pick,
) {
    let mut count = 0;
    fields.list("edit", |fields| {
        changes.for_each_edit(&encoder.schema, root, pick, &mut |edit| {
            if !excluded.contains(edit.operation) {
                count += 1;
                fields.entry("edit", |fields| write_edit(encoder, fields, count, &edit));
            }
        });
    });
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
    if let Some((node, data, pick)) = edit.value {
        fields.container("value", |fields| match fields.raw() {
            (Encoding::Json, out) => encoder.writer::<Json>(&encoder.json, out).alone(node, data, pick),
            (Encoding::Xml, out) => encoder.writer::<Xml>(&encoder.xml, out).alone(node, data, pick),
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

/// As a RESTCONF URI has it.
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
