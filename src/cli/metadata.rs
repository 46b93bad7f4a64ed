//! The `metadata` command: shows what a running broker knows about collecting each node.

use std::time::Duration;

use serde_json::json;

use super::client::Connection;
use super::{Failure, Outcome, print, table};
use crate::wire::proto::{ExportMetadataRequest, MetadataRequest};

#[derive(clap::Args)]
pub(super) struct Options {
    /// A node; it and all below it are listed
    #[arg(default_value = "/")]
    path: String,
    /// Show the optimized point above the node, the period that the load allows, and the subscriptions to it
    #[arg(long)]
    measurement: bool,
    /// [default: the default device]
    #[arg(long, value_name = "NAME")]
    device: Option<String>,
    /// instance-data is all of a device's, as a file for its setting "metadata"
    #[arg(long, value_enum, default_value_t = Format::Table)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Table,
    Json,
    InstanceData,
}

pub(super) async fn run(Options { path, measurement, device, format, connection }: Options) -> Outcome {
    if format == Format::InstanceData && (measurement || path != "/") {
        return Err(Failure::Usage("--format instance-data takes no path, and no --measurement".into()));
    }
    let client = connection.open().await?;
    let device = device.unwrap_or_default();
    if format == Format::InstanceData {
        return print(
            &client
                .call(ExportMetadataRequest { device }, async |broker, request| broker.export_metadata(request).await)
                .await?
                .instance_data,
        );
    }
    let request = MetadataRequest { node_selector: path, device };
    let period = |nanoseconds: Option<u64>| {
        nanoseconds.map(|nanoseconds| format!("{:?}", Duration::from_nanos(nanoseconds))).unwrap_or_default()
    };
    if measurement {
        let found = client
            .call(request, async |broker, request| broker.get_measurement_metadata(request).await)
            .await?
            .measurement;
        let rows = found.iter().map(|found| {
            let periods: Vec<_> =
                found.active_measurements.iter().map(|each| each.subscribed_measurement_period).collect();
            (&found.optimized_measurement_point, found.computed_observable_period, periods)
        });
        return print(&if format == Format::Json {
            let object = |(point, computed, periods)| json!({"optimized-measurement-point": point, "computed-observable-period": computed, "subscribed-measurement-periods": periods});
            format!("{:#}\n", rows.map(object).next().unwrap_or(json!({})))
        } else {
            let shown = |each: Option<u64>| if each.is_some() { period(each) } else { "on change".into() };
            table::render(
                ["OPTIMIZED POINT", "COMPUTED PERIOD", "SUBSCRIBED"],
                rows.map(|(point, computed, periods)| {
                    [
                        point.clone(),
                        period(Some(computed)),
                        periods.into_iter().map(shown).collect::<Vec<_>>().join(", "),
                    ]
                }),
            )
        });
    }
    let nodes = client
        .call(request, async |broker, request| broker.get_system_node_capabilities(request).await)
        .await?
        .nodes
        .into_iter();
    print(&if format == Format::Json {
        let objects = nodes.map(|each| {
            json!({
                "node": each.node,
                "minimum-observable-period": each.minimum_observable_period,
                "suggested-observable-period": each.suggested_observable_period,
                "optimized-measurement-point": each.optimized_measurement_point,
                "corresponding-mib-oid": each.corresponding_mib_oid,
                "related-node": each.related_node,
            })
        });
        format!("{:#}\n", objects.collect::<serde_json::Value>())
    } else {
        let rows = nodes.map(|each| {
            let optimized = if each.optimized_measurement_point { "yes" } else { "" }.into();
            let oid = each.corresponding_mib_oid.unwrap_or_default();
            [
                each.node,
                period(each.minimum_observable_period),
                period(each.suggested_observable_period),
                optimized,
                oid,
                each.related_node.unwrap_or_default(),
            ]
        });
        table::render(["NODE", "MINIMUM", "SUGGESTED", "OPTIMIZED", "OID", "RELATED"], rows)
    })
}
