//! Finds where the data of a sensor belongs, if the router sends it under another path than the module gives it.

use super::Notification;
use super::cursor::Cursor;
use crate::base::text::replace_invalid_bytes as text_of;
use crate::device::StreamWriter;
use crate::schema::{InstancePath, Kind, NodeId};
use crate::source::decode::path;
use crate::wire::raw::{Malformed, read, repeated};

const MAX_SENSORS: usize = 64;
/// The number of updates of which one must fit. A module may lack a few of the leaves that its sensor sends.
const TRIED_UPDATES: usize = 4;

/// Returns the place in or near a sensor where the prefix of `notification` fits with all its keys, and its leaves are
/// known. `header` is the content of the platform's extension, which may name the sensor.
pub(super) fn find_prefix(
    notification: &Notification<'_>,
    writer: &StreamWriter,
    header: &[u8],
) -> Result<Option<InstancePath>, Malformed> {
    let field = writer.router().device.platform().gnmi.sensor_field;
    let named = field.and_then(|field| repeated(header, field).next()).map(|path| vec![text_of(path).into_owned()]);
    for sensor in named.as_ref().unwrap_or(&writer.sensors).iter().take(MAX_SENSORS) {
        for anchor in anchors(writer, sensor).unwrap_or_default() {
            for skipped in 0..=repeated(notification.prefix, 3).count() {
                let (mut batch, mut prefix) = (writer.batch(), Cursor::new(anchor.into(), &[], false));
                if !prefix.move_skipping(&mut batch, notification.prefix, skipped)? {
                    continue;
                }
                let mut cursor = Cursor::new(prefix.path.clone(), &[], false);
                for update in notification.updates().take(TRIED_UPDATES) {
                    if cursor.move_to(&mut batch, read(update, [1], [])?.0[0])? {
                        return Ok(Some(prefix.path));
                    }
                }
            }
        }
    }
    Ok(None)
}

/// Returns the nodes under which a sensor's data may begin: itself, the lists just below it, and the nodes above it.
fn anchors(writer: &StreamWriter, sensor: &str) -> Option<Vec<NodeId>> {
    let (schema, mut batch, mut found) = (writer.schema(), writer.batch(), InstancePath::from(NodeId::ROOT));
    for element in path::parse(sensor).ok()?.elem {
        batch.descend(&mut found, &element.name)?;
    }
    let below = schema.children(found.node).flat_map(|child| [child].into_iter().chain(schema.children(child)));
    let lists = below.filter(|&node| matches!(schema.node(node).kind, Kind::List { .. }));
    Some(schema.lineage(found.node).into_iter().rev().chain(lists).collect())
}
