//! Sends Cisco's model-driven telemetry over gRPC, as key-value GPB.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::settings::ADDRESS;
use super::streams::Streams;
use super::{Protocol, Support};
use crate::encode::{Protobuf, kvgpb};
use crate::feed::{Feed, Update};
use crate::receiver::{Format, NotificationContext, Output};
use crate::store::Shape;
use crate::wire::CISCO_MDT;

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "cisco-mdt",
    places: &[ADDRESS],
    keys: &[],
    supports: Support::DatastoreOnly,
    build: |settings| {
        let streams = Streams { dialer: settings.dialer()?, method: CISCO_MDT, has_replies: false };
        Ok(settings.export(Arc::new(Telemetry { last_collection: AtomicU64::new(0) }), streams))
    },
};

/// The format that encodes an update as `Telemetry` messages inside `MdtDialoutArgs`.
struct Telemetry {
    /// The `collection_id` of the last update.
    last_collection: AtomicU64,
}

impl Format for Telemetry {
    fn compared_shape(&self, _: &Feed) -> Option<Shape> {
        Some(Shape::Nodes)
    }

    fn record<'a>(&'a self, context: &'a NotificationContext, update: &'a Update) -> BoxFuture<'a, Output> {
        let milliseconds = update.time(context.time).nanoseconds() as u64 / 1_000_000;
        let mut heading = Vec::new();
        heading.bytes(1, update.device());
        heading.bytes(3, context.header.label());
        heading.varint(8, self.last_collection.fetch_add(1, Ordering::Relaxed) + 1);
        // Field 9 is the start of the collection, and field 10 the time of the message.
        heading.varint(9, milliseconds);
        heading.varint(10, milliseconds);
        let record = async move {
            Output::framed(
                &update.flat(update.row_filter(), Some(("kvgpb", 0)), kvgpb::rows).await,
                |arguments, length, _| {
                    arguments.varint(1, context.header.id.into());
                    arguments.field_header(2, heading.len() + length);
                    arguments.extend_from_slice(&heading);
                },
            )
        };
        record.boxed()
    }
}
