//! The status in Prometheus's text format. Dynamic subscriptions are only summed, since their ids are unbounded.

use metrics_exporter_prometheus::PrometheusBuilder;

use crate::broker::{ClusterState, ClusterStatus, DeliveryState, Memory, RouterStatus, Status};
use crate::store::Phase;
use crate::time::Timestamp;

pub(super) fn render(status: &Status) -> String {
    // A recorder for each scrape, so that no series outlives what it describes.
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        record_memory(&status.memory);
        status.cluster.iter().for_each(record_cluster);
        record_devices(status);
        record_subscriptions(status);
        record_receivers(status);
    });
    recorder.handle().render()
}

fn record_memory(Memory { resident, limit, is_short }: &Memory) {
    let all = Series(Vec::new());
    all.gauge("memory_bytes", "The resident memory of the broker.", *resident as f64);
    all.gauge("memory_limit_bytes", "The setting memory-limit.", *limit as f64);
    all.gauge("memory_short", "1 while it is so near the limit that nothing large may grow.", u8::from(*is_short));
}

fn record_cluster(cluster: &ClusterStatus) {
    let (all, is_joined) = (Series(Vec::new()), cluster.state == ClusterState::Joined);
    let own = cluster.owners.values().filter(|owner| **owner == cluster.member).count();
    all.gauge("cluster_joined", "1 while this member has its lease.", u8::from(is_joined));
    all.gauge("cluster_etcd_up", "1 if etcd is being followed.", u8::from(cluster.has_etcd));
    all.gauge("cluster_configured", "1 if etcd's last configuration is in force.", u8::from(cluster.is_configured));
    all.gauge("cluster_members", "Members that have a lease.", cluster.members.len() as f64);
    all.gauge("cluster_devices", "Devices that this member owns.", own as f64);
    all.gauge("cluster_unowned_devices", "Devices that no member is known to own.", cluster.unowned as f64);
    all.counter("cluster_takeovers_total", "Devices that this member has taken.", cluster.takeovers);
    all.counter("cluster_lease_losses_total", "Times that its lease has run out.", cluster.lease_losses);
}

fn record_devices(status: &Status) {
    // Each has its series on one member.
    let is_own = |name: &str| status.cluster.as_ref().is_none_or(|own| own.owners.get(name) == Some(&own.member));
    for device in status.devices.iter().filter(|device| is_own(&device.name)) {
        let of = Series(vec![("device", device.name.clone())]);
        of.gauge(
            "device_up",
            "1 if the source gives data, or is connected and has nothing to do.",
            u8::from(device.state.is_up()),
        );
        of.gauge("device_leaves", "Values held for the device.", device.leaves as f64);
        of.age("device_update_age_seconds", "Time since the source last gave data.", status.time, device.last_update);
        of.counter("device_reads_total", "Times that the source gave data.", device.reads);
        of.counter("device_errors_total", "Times that the source failed.", device.errors);
        of.counter(
            "device_rejected_values_total",
            "Values that fit neither the schema nor a limit.",
            device.rejected_values,
        );
        of.counter("device_encodings_total", "Updates encoded; equal subscriptions share one.", device.encodings);
        of.gauge(
            "device_skipped_modules",
            "YANG modules that could not be loaded.",
            device.skipped_modules.len() as f64,
        );
        device.router.iter().for_each(|router| record_router(&of, router));
    }
    Series(Vec::new()).counter("unknown_sender_messages_total", "Messages from no configured device.", status.strays);
}

fn record_router(of: &Series, RouterStatus { traffic, leaves_out, streams }: &RouterStatus) {
    of.counter("device_leaves_in_total", "Values that the router has sent.", traffic.leaves_in);
    of.counter("device_leaves_out_total", "Its values that went to collectors, once for each.", *leaves_out);
    of.counter("device_unknown_total", "Nodes that no loaded module describes.", traffic.unknown);
    of.counter("device_bad_timestamps_total", "Messages whose time cannot be right.", traffic.bad_timestamps);
    of.counter("device_lost_messages_total", "Messages that never came.", traffic.lost_messages);
    of.counter("device_bad_messages_total", "Messages that were malformed.", traffic.bad_messages);
    of.counter(
        "device_unsupported_messages_total",
        "Messages in an encoding that is not read.",
        traffic.unsupported_messages,
    );
    for phase in Phase::ALL {
        let count = streams.iter().filter(|stream| stream.phase == phase).count();
        Series([&of.0[..], &[("state", phase.name().into())]].concat()).gauge(
            "device_streams",
            "Streams of the router.",
            count as f64,
        );
    }
}

fn record_subscriptions(status: &Status) {
    let (all, totals) = (Series(Vec::new()), status.totals);
    all.counter("updates_total", "Updates queued for receivers.", totals.updates);
    all.counter("update_bytes_total", "The size of those updates.", totals.bytes);
    all.counter("incomplete_updates_total", "Updates marked as incomplete.", totals.incomplete_updates);
    all.counter("suspensions_total", "Times that a subscription was suspended.", totals.suspensions);
    all.counter("skipped_updates_total", "Periodic updates and events that were due and not made.", totals.skipped);
    for state in DeliveryState::ALL {
        let count = status.subscriptions.iter().filter(|row| row.progress.state == state).count();
        Series(vec![("state", state.name().into())]).gauge(
            "subscriptions",
            "Counted once for each receiver.",
            count as f64,
        );
    }
    for row in &status.subscriptions {
        let (Some(name), progress) = (&row.name, &row.progress) else { continue };
        let of = Series(vec![("subscription", name.clone()), ("receiver", row.receiver.clone())]);
        of.gauge(
            "subscription_active",
            "1 if updates are being made.",
            u8::from(progress.state == DeliveryState::Active),
        );
        of.age("subscription_update_age_seconds", "Time since the last update.", status.time, progress.last_update);
        of.counter("subscription_updates_total", "Updates queued for the receiver.", progress.counts.updates);
        of.counter(
            "subscription_skipped_updates_total",
            "Updates that were due and not made.",
            progress.counts.skipped,
        );
        of.counter("subscription_suspensions_total", "Times that it was suspended.", progress.counts.suspensions);
    }
}

fn record_receivers(status: &Status) {
    for receiver in &status.receivers {
        let (of, backlog) = (Series(vec![("receiver", receiver.name.clone())]), receiver.backlog);
        of.gauge("receiver_up", "1 if the receiver is connected.", u8::from(receiver.is_connected));
        of.gauge("receiver_queued_bytes", "The size of what is not acknowledged yet.", backlog.bytes as f64);
        of.gauge("receiver_queue_limit_bytes", "The size at which subscriptions are suspended.", backlog.limit as f64);
        of.counter("receiver_acknowledged_total", "Notifications acknowledged.", backlog.acknowledged);
        of.counter("receiver_dropped_total", "Messages that it refused, or that were damaged.", receiver.dropped);
        of.counter("receiver_connections_total", "Connections made.", receiver.connections);
        of.counter("receiver_failures_total", "Connections lost or not made.", receiver.failures);
        if let Some(spool) = receiver.spool {
            of.gauge("receiver_spool_up", "1 if its spool can be written.", u8::from(spool.is_working));
            of.gauge("receiver_spool_bytes", "What its spool takes on disk.", spool.bytes as f64);
            of.gauge("receiver_spool_limit_bytes", "The most that it may take.", spool.limit as f64);
            of.gauge("receiver_spooled", "Notifications in it that are not acknowledged yet.", spool.messages as f64);
        }
    }
}

/// The labels that some figures share.
struct Series(Vec<(&'static str, String)>);

impl Series {
    fn counter(&self, name: &str, help: &'static str, value: u64) {
        let name = format!("tagpush_{name}");
        metrics::describe_counter!(name.clone(), help);
        metrics::counter!(name, &self.0).absolute(value);
    }

    fn gauge(&self, name: &str, help: &'static str, value: impl Into<f64>) {
        let name = format!("tagpush_{name}");
        metrics::describe_gauge!(name.clone(), help);
        metrics::gauge!(name, &self.0).set(value.into());
    }

    fn age(&self, name: &str, help: &'static str, now: Timestamp, then: Option<Timestamp>) {
        self.gauge(name, help, then.map_or(f64::NAN, |then| now.since(then).as_secs_f64()));
    }
}
