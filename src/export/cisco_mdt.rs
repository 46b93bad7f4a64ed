//! Cisco's model-driven telemetry over gRPC, as key-value GPB.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::streams::Streams;
use super::{Protocol, Takes};
use crate::encode::{Protobuf, kvgpb};
use crate::feed::Update;
use crate::receiver::{Format, NotificationContext, Output};
use crate::wire::CISCO_MDT;

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "cisco-mdt",
    keys: &[],
    takes: Takes::Data,
    build: |settings| {
        let streams = Streams { dialer: settings.dialer()?, method: CISCO_MDT, has_replies: false };
        Ok(settings.export(Arc::new(Telemetry { last_collection: AtomicU64::new(0) }), streams))
    },
};

struct Telemetry {
    last_collection: AtomicU64,
}

impl Format for Telemetry {
    fn compares_values(&self) -> bool {
        false
    }

    fn record<'a>(&'a self, context: &'a NotificationContext, update: &'a Update) -> BoxFuture<'a, Output> {
        let (mut heading, milliseconds) = (Vec::new(), update.time(context.time).nanoseconds() as u64 / 1_000_000);
        heading.bytes(1, update.device());
        heading.bytes(3, context.header.label());
        heading.varint(8, self.last_collection.fetch_add(1, Ordering::Relaxed) + 1);
        // The start of the collection, and the time of the message.
        [9, 10].into_iter().for_each(|field| heading.varint(field, milliseconds));
        let record = async move {
            Output::framed(
                &update.flat(update.row_filter(), Some(("kvgpb", 0)), kvgpb::rows).await,
                |arguments, length| {
                    arguments.varint(1, context.header.id.into());
                    arguments.field_header(2, heading.len() + length);
                    arguments.extend_from_slice(&heading);
                },
            )
        };
        record.boxed()
    }
}
