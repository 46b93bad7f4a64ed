//! gNMI's messages, and the encoding of an update as `SubscribeResponse`s. The server and dial-out share them.

use prost::Message;

use crate::base::time::Timestamp;
use crate::encode::Protobuf;
use crate::encode::gnmi::{Style, updates};
use crate::feed::{RowFilter, Update};
use crate::receiver::{NotificationContext, Output};
use crate::subscription::Trigger;

#[allow(clippy::pedantic, clippy::enum_variant_names, dead_code, reason = "generated")]
pub(crate) mod proto {
    tonic::include_proto!("gnmi");

    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("gnmi");
}

/// Nokia's dial-out method. It takes `SubscribeResponse`s, as do the other vendors' methods below.
pub(crate) const NOKIA: &str = "/Nokia.SROS.DialoutTelemetry/Publish";
pub(crate) const SONIC: &str = "/gnmi.sonic.gNMIDialOut/Publish";
pub(crate) const ARISTA: &str = "/gnmireverse.gNMIReverse/Publish";
pub(crate) const JUNIPER: &str = "/Subscriber/DialOutSubscriber";

/// Encodes the start of a `Notification`: its timestamp and its prefix.
pub(crate) fn heading(time: Timestamp, prefix: proto::Path) -> Vec<u8> {
    let prefix = Some(prefix).filter(|prefix| *prefix != proto::Path::default());
    proto::Notification { timestamp: time.nanoseconds(), prefix, ..Default::default() }.encode_to_vec()
}

/// Encodes an update as `SubscribeResponse`s. `skipped` is the number of samples before this one that were not sent.
pub(crate) async fn responses(
    update: &Update,
    row_filter: RowFilter,
    style: Style,
    heading: &[u8],
    skipped: u32,
) -> Output {
    let form = (skipped == 0).then_some(("gnmi", style.values as usize * 2 + usize::from(style.is_qualified)));
    let parts = update.flat(row_filter, form, move |rows| updates(rows, style, skipped)).await;
    Output::framed(&parts, |out, length| {
        out.field_header(1, heading.len() + length);
        out.extend_from_slice(heading);
    })
}

/// Returns the number of periods that were skipped between an update and the one before it.
pub(crate) fn skipped_samples(context: &NotificationContext, update: &Update) -> u32 {
    let (Trigger::Periodic { period, .. }, Some(previous)) = (context.terms.trigger, update.previous_due()) else {
        return 0;
    };
    (update.due.since(previous).div_duration_f64(period.duration()).round() as u32).saturating_sub(1)
}
