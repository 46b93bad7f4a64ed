//! `status`.

use super::client::Connection;
use super::table::{render, rounded};
use super::{Outcome, print};
use crate::text::printable;
use crate::time::Timestamp;
use crate::wire::proto::{Fault, GetStatusRequest, GetStatusResponse};

const WIDEST_FILTER: usize = 48;

#[derive(clap::Args)]
pub(super) struct Options {
    #[command(flatten)]
    connection: Connection,
}

pub(super) async fn run(options: Options) -> Outcome {
    let client = options.connection.open().await?;
    print(&report(client.call(GetStatusRequest {}, async |broker, request| broker.get_status(request).await).await?))
}

fn report(status: GetStatusResponse) -> String {
    let now = status.time.parse().unwrap_or_else(|_| Timestamp::now());
    let age = |time: &str| time.parse().map_or("never".into(), |time| ago(now.since(time).as_secs_f64()));
    let fault =
        |fault: Option<Fault>| fault.map_or("-".into(), |fault| format!("{}: {}", age(&fault.time), fault.message));
    let skipped = status.devices.iter().flat_map(|device| {
        device.skipped_modules.iter().map(|skipped| format!("{}: {}\n", printable(&device.name), printable(skipped)))
    });
    let skipped: String = skipped.collect();
    let devices = status.devices.into_iter().map(|row| {
        let [leaves, reads, errors, rejected] =
            [row.leaves, row.reads, row.errors, row.rejected_values].map(|n| n.to_string());
        [row.name, row.source, row.state, age(&row.last_update), leaves, reads, errors, rejected, fault(row.last_error)]
    });
    let subscriptions = status.subscriptions.into_iter().map(|row| {
        let name = if row.name.is_empty() { "(dynamic)".into() } else { row.name };
        let [id, devices, updates, suspensions] =
            [row.id.into(), row.devices, row.updates, row.suspensions].map(|n| n.to_string());
        let (filter, updated, error) = (shortened(&row.filter), age(&row.last_update), fault(row.last_error));
        [name, id, filter, row.trigger, devices, row.receiver, row.state, updated, updates, suspensions, error]
    });
    let receivers = status.receivers.into_iter().map(|row| {
        let queued = format!("{} ({}B)", row.queued, rounded(row.queued_bytes as f64));
        let [acknowledged, failures, dropped] = [row.acknowledged, row.failures, row.dropped].map(|n| n.to_string());
        let (last, error) = (age(&row.last_acknowledgement), fault(row.last_error));
        [row.name, row.protocol, row.address, row.state, last, acknowledged, queued, failures, dropped, error]
    });
    let tables = [
        render(
            ["DEVICE", "SOURCE", "STATE", "UPDATED", ">LEAVES", ">READS", ">ERRORS", ">REJECTED", "LAST ERROR"],
            devices,
        ) + &skipped,
        render(
            [
                "SUBSCRIPTION",
                ">ID",
                "FILTER",
                "TRIGGER",
                ">DEVICES",
                "RECEIVER",
                "STATE",
                "UPDATED",
                ">UPDATES",
                ">SUSPENSIONS",
                "LAST ERROR",
            ],
            subscriptions,
        ),
        render(
            [
                "RECEIVER",
                "PROTOCOL",
                "ADDRESS",
                "STATE",
                "LAST ACK",
                ">ACKED",
                ">QUEUED",
                ">FAILURES",
                ">DROPPED",
                "LAST ERROR",
            ],
            receivers,
        ),
    ];
    tables.join("\n")
}

fn ago(seconds: f64) -> String {
    match seconds {
        ..10.0 => format!("{seconds:.1}s ago"),
        ..120.0 => format!("{seconds:.0}s ago"),
        ..7200.0 => format!("{:.0}m ago", seconds / 60.0),
        ..172_800.0 => format!("{:.0}h ago", seconds / 3600.0),
        _ => format!("{:.0}d ago", seconds / 86_400.0),
    }
}

fn shortened(text: &str) -> String {
    if text.chars().count() <= WIDEST_FILTER {
        text.into()
    } else {
        text.chars().take(WIDEST_FILTER - 3).chain("...".chars()).collect()
    }
}
