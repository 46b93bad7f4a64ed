//! Decodes Cisco's `Telemetry` message in the key-value GPB encoding.

use std::borrow::Cow;

use super::gnmi::bytes_as_text;
use super::undescribed::Learner;
use crate::base::text::replace_invalid_bytes as text_of;
use crate::device::{MessageFlags, MessageKind, StreamWriter};
use crate::document::{self, Content, Element, ModuleRef, Notation, Prefixes};
use crate::model::UnknownStep;
use crate::schema::{InstancePath, Kind, NodeId};
use crate::store::{BatchBuilder, Change};
use crate::wire::raw::{Field, Malformed, fields, read, repeated};

/// The field number of `TelemetryField.name`.
const NAME: u32 = 2;
/// The field number of `TelemetryField.fields`, which holds the children.
const FIELDS: u32 = 15;
const MAX_DEPTH: usize = 64;

/// A leaf in the `keys` of a row.
struct KeyLeaf {
    name: String,
    value: String,
}

/// Returns the name that the router gives itself in a message.
pub(crate) fn node_id(telemetry: &[u8]) -> Result<Cow<'_, str>, Malformed> {
    Ok(text_of(read(telemetry, [1], [])?.0[0]))
}

/// Returns the path and the subscription that a message is of. One that only ends a sample has neither.
pub(crate) fn table(telemetry: &[u8]) -> Result<Option<String>, Malformed> {
    let ([subscription, encoding_path], []) = read(telemetry, [3, 6], [])?;
    Ok((!encoding_path.is_empty()).then(|| format!("{} {}", text_of(encoding_path), text_of(subscription))))
}

/// Writes the rows of one `Telemetry` message.
pub(crate) fn write_telemetry(telemetry: &[u8], writer: &StreamWriter) -> Result<(), Malformed> {
    writer.tap(MessageKind::Mdt, telemetry);
    let ([encoding_path, compact], [message_time]) = read(telemetry, [6, 12], [10])?;
    if !compact.is_empty() {
        writer.router().report_unsupported_message("it is compact GPB; have the router send self-describing GPB");
        return Ok(());
    }
    let mut batch = writer.batch();
    let mut table = InstancePath::from(NodeId::ROOT);
    // The keyless list that the last row went into, and the row's position in it.
    let mut last = None;
    let is_known = text_of(encoding_path)
        .split('/')
        .filter(|name| !name.is_empty())
        .all(|name| batch.descend(&mut table, name).is_some());
    let (mut batches, is_on_change) = (Vec::new(), writer.is_on_change());
    let nanoseconds = |milliseconds: u64| Some((milliseconds as i64).saturating_mul(1_000_000));
    let mut time = message_time;
    for row in repeated(telemetry, 11).filter(|_| is_known) {
        let ([], [own_time, is_deleted]) = read(row, [], [1, 16])?;
        let own_time = if own_time == 0 { message_time } else { own_time };
        // Each row of an on-change stream is a change of its own.
        if (own_time != time || is_on_change) && !batch.is_empty() {
            batches.push(batch.split_off(nanoseconds(time)));
        }
        time = own_time;
        let part = |name| part(row, name);
        let mut keys = Vec::new();
        flatten(&batch, part(b"keys").unwrap_or_default(), &mut keys, 0)?;
        let Some(mut path) = with_keys(&mut batch, table.clone(), keys) else { continue };
        let kind = batch.schema.node(path.node).kind;
        if is_deleted != 0 {
            batch.add(Change::Delete(path));
            continue;
        }
        if matches!(kind, Kind::List { keys: 0, .. }) && !path.is_one_instance(batch.schema) {
            let position = last.take().filter(|(list, _)| *list == path).map_or(0, |(_, position)| position + 1);
            last = Some((path.clone(), position));
            batch.key(&mut path, table.node, &u32::to_string(&position));
        } else if !matches!(kind, Kind::Container { .. } | Kind::List { .. }) {
            path = path.parent(batch.schema);
        }
        let content = elements(&batch, Some(path.node), part(b"content").unwrap_or_default(), 0)?;
        batch.children(&path, content.iter());
    }
    let last = batch.finish(nanoseconds(time));
    if let Some(learner) = Learner::after(&last, writer) {
        learn(learner, &writer.batch(), &text_of(encoding_path), telemetry)?;
    }
    batches.push(last);
    writer.write_all(batches, MessageFlags::default());
    Ok(())
}

fn part<'a>(row: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    repeated(row, FIELDS).find(|field| read(field, [NAME], []).is_ok_and(|([own], [])| own == name))
}

/// Notes the nodes of each row. All keys of a row go to the last step of its path, if the schema lacks that.
fn learn(mut learner: Learner<'_>, batch: &BatchBuilder<'_>, path: &str, telemetry: &[u8]) -> Result<(), Malformed> {
    let names: Vec<_> = path.split('/').filter(|name| !name.is_empty()).collect();
    let Some((last, above)) = names.split_last() else { return Ok(()) };
    for row in repeated(telemetry, 11) {
        let mut keys = Vec::new();
        flatten(batch, part(row, b"keys").unwrap_or_default(), &mut keys, 0)?;
        let keys = indexmap::IndexSet::<_>::from_iter(keys.into_iter().map(|key| key.name)).into_iter().collect();
        learner.steps = above.iter().map(|name| UnknownStep::interior(name, Vec::new())).collect();
        learner.steps.push(UnknownStep::interior(last, keys));
        learner.note_elements(&elements(batch, None, part(row, b"content").unwrap_or_default(), 0)?);
    }
    Ok(())
}

/// Returns whether a field has no name and no value. NX-OS wraps each object in such a field.
fn is_wrapper(batch: &BatchBuilder<'_>, field: &[u8]) -> bool {
    read(field, [NAME], []).is_ok_and(|([name], [])| name.is_empty()) && value(batch, None, field).is_none()
}

/// Appends to `leaves` the leaves at any depth below `field`.
fn flatten(batch: &BatchBuilder<'_>, field: &[u8], leaves: &mut Vec<KeyLeaf>, depth: usize) -> Result<(), Malformed> {
    for child in repeated(field, FIELDS).filter(|_| depth < MAX_DEPTH) {
        let name = text_of(read(child, [NAME], [])?.0[0]).replace('_', "-");
        if let Some((text, _)) = value(batch, None, child) {
            leaves.push(KeyLeaf { name, value: text.into() });
        }
        flatten(batch, child, leaves, depth + 1)?;
    }
    Ok(())
}

/// Adds to `path` the keys of its lists, from the `given` leaves, which come outermost first. Where two keys have the
/// same name, the later one may have its list's name as a prefix.
fn with_keys(batch: &mut BatchBuilder<'_>, mut path: InstancePath, mut given: Vec<KeyLeaf>) -> Option<InstancePath> {
    let schema = batch.schema;
    for node in schema.lineage(path.node) {
        let position = schema.is_keyless_list(node).then_some(node);
        for key in schema.keys(node).chain(position) {
            let wanted = if key == node { "position".into() } else { schema.router_name(key).replace('_', "-") };
            let qualified = format!("{}-{wanted}", schema.node(node).name.replace('_', "-"));
            if let Some(at) = given.iter().position(|leaf| leaf.name == wanted || leaf.name.ends_with(&qualified)) {
                batch.key(&mut path, key, &given.remove(at).value)?;
            }
        }
    }
    Some(path)
}

/// Converts the children of `field` to elements, named as the children of `parent` are in the schema.
fn elements(
    batch: &BatchBuilder<'_>,
    parent: Option<NodeId>,
    field: &[u8],
    depth: usize,
) -> Result<Vec<Element>, Malformed> {
    let schema = batch.schema;
    let mut all = Vec::new();
    for child in repeated(field, FIELDS) {
        let mut name = text_of(read(child, [NAME], [])?.0[0]);
        if name.is_empty() && depth < MAX_DEPTH && is_wrapper(batch, child) {
            all.extend(elements(batch, parent, child, depth + 1)?);
            continue;
        }
        let find = |name: &str| parent.and_then(|parent| batch.find(parent, name));
        let node = find(&name).or_else(|| find(&name.replace('_', "-")));
        let space = node.map_or(ModuleRef::Unstated, |node| ModuleRef::Module((*schema.module_of(node).name).into()));
        name = node.map_or(name, |node| (*schema.node(node).name).into());
        let first = repeated(child, FIELDS).next();
        let in_array = first.is_some_and(|first| is_wrapper(batch, first));
        let mut add = |content| {
            all.push(Element {
                space: space.clone(),
                name: (*name).into(),
                offset: 0,
                in_array,
                content,
                attributes: Box::default(),
            });
        };
        let scalar = |(text, notation): (Cow<'_, str>, _)| Content::Scalar(text.into(), notation);
        match (node.map(|node| schema.node(node).kind), value(batch, node, child)) {
            (Some(Kind::Any), Some((json, _))) if json.starts_with('{') => {
                add(document::parse_json(&json, schema.limits())
                    .map_or_else(|_| scalar((json.clone(), Notation::String)), Content::Children));
            }
            (_, Some(value)) => add(scalar(value)),
            // tagpush's own exporter sends the values of a leaf-list as numbered children.
            (Some(Kind::LeafList { .. }), None) => {
                for item in repeated(child, FIELDS).filter_map(|item| value(batch, node, item)) {
                    add(scalar(item));
                }
            }
            (Some(Kind::Leaf) | None, None) if first.is_none() => {
                add(scalar(("".into(), Notation::Xml(Prefixes::default()))))
            }
            (_, None) if in_array && depth < MAX_DEPTH => {
                for entry in repeated(child, FIELDS) {
                    add(Content::Children(elements(batch, node, entry, depth + 1)?));
                }
            }
            (_, None) if depth < MAX_DEPTH => add(Content::Children(elements(batch, node, child, depth + 1)?)),
            (_, None) => return Err(Malformed),
        }
    }
    Ok(all)
}

/// Returns the value of a `TelemetryField` as text, or `None` if it has no value.
fn value<'a>(batch: &BatchBuilder<'_>, leaf: Option<NodeId>, field: &'a [u8]) -> Option<(Cow<'a, str>, Notation)> {
    let number = |text: String| Some((text.into(), Notation::Number));
    fields(field).flatten().find_map(|field| match field {
        (4, Field::Bytes(bytes)) => {
            Some((leaf.map_or_else(|| text_of(bytes), |leaf| bytes_as_text(batch, leaf, bytes)), Notation::String))
        }
        (5, Field::Bytes(text)) => Some((text_of(text), Notation::String)),
        (6, Field::Number(bits)) => Some((if bits == 0 { "false" } else { "true" }.into(), Notation::Boolean)),
        (7 | 8, Field::Number(bits)) => number(bits.to_string()),
        (9 | 10, Field::Number(bits)) => number(((bits >> 1) as i64 ^ -((bits & 1) as i64)).to_string()),
        (11, Field::Number(bits)) => number(f64::from_bits(bits).to_string()),
        (12, Field::Number(bits)) => number(f32::from_bits(bits as u32).to_string()),
        _ => None,
    })
}
