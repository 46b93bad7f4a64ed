//! Converts the broker's answers and errors to gRPC messages.

use std::time::Duration;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tonic::Code;

use crate::access::LoginError;
use crate::base::fault::Fault;
use crate::base::time::{Centiseconds, Timestamp};
use crate::broker::{ClusterStatus, Measurement, NodeMetadata, Status};
use crate::device::{LeftOut, Preview, PreviewedRequest, RouterStatus};
use crate::fleet::{DevicePreview, Plan, TaggedNode};
use crate::rpc::{ErrorTag, Reason, RpcError};
use crate::store::Mode;
use crate::tags::Explanation;
use crate::wire::proto;

/// The longest error message. gRPC clients refuse trailers of more than 8 KiB; the message stands there twice, and may
/// triple when escaped.
const MAX_MESSAGE_BYTES: usize = 1000;
const NODES_PER_BATCH: usize = 1000;
const ESCAPED_IN_HINTS: &AsciiSet = &CONTROLS.add(b'%');

impl From<RpcError> for tonic::Status {
    fn from(mut rpc_error: RpcError) -> Self {
        // The gRPC codes follow the HTTP codes of RFC 8650.
        let code = match rpc_error.reason {
            Some(Reason::NoSuchSubscription | Reason::NoSuchSubscriptionResync) => Code::NotFound,
            Some(Reason::InsufficientResources) => Code::ResourceExhausted,
            Some(Reason::CantExclude | Reason::OnChangeUnsupported | Reason::OnChangeSyncUnsupported) => {
                Code::Unimplemented
            }
            Some(Reason::UnchangingSelection) => Code::FailedPrecondition,
            None if rpc_error.details.is_unavailable => Code::Unavailable,
            None if rpc_error.tag == ErrorTag::AccessDenied => Code::PermissionDenied,
            None if rpc_error.tag == ErrorTag::InUse => Code::Aborted,
            None if rpc_error.tag == ErrorTag::OperationFailed => Code::Internal,
            _ => Code::InvalidArgument,
        };
        rpc_error.message.truncate(rpc_error.message.floor_char_boundary(MAX_MESSAGE_BYTES));
        let mut status = Self::new(code, &rpc_error.message);
        for (name, text) in [
            ("error-app-tag", rpc_error.app_tag()),
            ("period-hint", rpc_error.period_hint.map(|period| period.0.to_string())),
            (
                "filter-failure-hint",
                rpc_error.filter_hint().map(|hint| utf8_percent_encode(hint, ESCAPED_IN_HINTS).to_string()),
            ),
        ] {
            if let Some(value) = text.and_then(|text| text.parse().ok()) {
                status.metadata_mut().insert(name, value);
            }
        }
        status
    }
}

impl From<LoginError> for tonic::Status {
    fn from(error: LoginError) -> Self {
        Self::unauthenticated(error.to_string())
    }
}

fn nanoseconds(period: Duration) -> u64 {
    period.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl From<NodeMetadata> for proto::get_system_node_capabilities_response::Node {
    fn from(NodeMetadata { node, capabilities }: NodeMetadata) -> Self {
        Self {
            node,
            minimum_observable_period: capabilities.minimum_period.map(nanoseconds),
            suggested_observable_period: capabilities.suggested_period.map(nanoseconds),
            optimized_measurement_point: capabilities.is_optimized_point,
            corresponding_mib_oid: capabilities.oid,
            related_node: capabilities.related_node,
        }
    }
}

impl From<Measurement> for proto::get_measurement_metadata_response::Measurement {
    fn from(measurement: Measurement) -> Self {
        let active = |period: Option<Duration>| proto::get_measurement_metadata_response::ActiveMeasurement {
            subscribed_measurement_period: period.map(nanoseconds),
        };
        Self {
            optimized_measurement_point: measurement.optimized_point,
            computed_observable_period: nanoseconds(measurement.computed_period),
            active_measurements: measurement.subscribed_periods.into_iter().map(active).collect(),
        }
    }
}

impl From<Explanation> for proto::explain_tags_response::Tag {
    fn from(Explanation { tag, holds, origin, nmda_origin, why }: Explanation) -> Self {
        Self { tag, holds, origin, nmda_origin, why }
    }
}

/// Splits the result of a tag lookup into responses. The warnings come first, in a response of their own.
pub(super) fn batches(
    nodes: Vec<TaggedNode>,
    warnings: Vec<String>,
) -> impl Iterator<Item = proto::LookUpTagsResponse> {
    let mut nodes = nodes
        .into_iter()
        .map(|TaggedNode { path, tags, module_tags }| proto::look_up_tags_response::Node { path, tags, module_tags });
    let batches = std::iter::from_fn(move || {
        let nodes: Vec<_> = nodes.by_ref().take(NODES_PER_BATCH).collect();
        (!nodes.is_empty()).then_some(proto::LookUpTagsResponse { nodes, warnings: Vec::new() })
    });
    (!warnings.is_empty())
        .then_some(proto::LookUpTagsResponse { nodes: Vec::new(), warnings })
        .into_iter()
        .chain(batches)
}

impl From<Plan> for proto::CompileFilterResponse {
    fn from(Plan { description, warnings, .. }: Plan) -> Self {
        Self {
            xpath: description.xpath.text(),
            namespaces: description.xpath.namespaces.into_iter().collect(),
            key_paths: description.key_paths,
            counter_paths: description.counter_paths,
            warnings,
        }
    }
}

impl From<Fault> for proto::Fault {
    fn from(fault: Fault) -> Self {
        Self { time: fault.time.to_string(), message: fault.message }
    }
}

fn text(time: Option<Timestamp>) -> String {
    time.map(|time| time.to_string()).unwrap_or_default()
}

impl From<ClusterStatus> for proto::ClusterStatus {
    fn from(status: ClusterStatus) -> Self {
        let members = status.members.into_iter().map(|member| proto::cluster_status::Member {
            name: member.name,
            address: member.address,
            devices: member.devices as u64,
        });
        Self {
            name: status.name,
            member: status.member,
            state: status.state.name().into(),
            etcd_reachable: status.has_etcd,
            configured: status.is_configured,
            members: members.collect(),
            owners: status.owners.into_iter().map(|(device, member)| (device.to_string(), member)).collect(),
            unowned_devices: status.unowned as u64,
            takeovers: status.takeovers,
            lease_losses: status.lease_losses,
            last_error: status.last_error.map(Into::into),
        }
    }
}

impl From<RouterStatus> for proto::RouterStatus {
    fn from(RouterStatus { platform, traffic, leaves_out, streams }: RouterStatus) -> Self {
        let streams = streams.into_iter().map(|stream| proto::StreamStatus {
            pace: stream.mode.to_string(),
            state: stream.state.name().into(),
            last_update: text(stream.last_update),
            paths: stream.paths,
            reason: stream.reason.unwrap_or_default(),
        });
        Self {
            leaves_in: traffic.leaves_in,
            leaves_out,
            unknown: traffic.unknown,
            unknown_paths: traffic.unknown_paths.into_iter().collect(),
            bad_timestamps: traffic.bad_timestamps,
            lost_messages: traffic.lost_messages,
            bad_messages: traffic.bad_messages,
            unsupported_messages: traffic.unsupported_messages,
            device_time: text(traffic.device_time),
            streams: streams.collect(),
            platform: platform.name.clone(),
        }
    }
}

impl From<Status> for proto::GetStatusResponse {
    fn from(status: Status) -> Self {
        let devices = status.devices.into_iter().map(|device| proto::DeviceStatus {
            name: device.name,
            source: device.source.into(),
            state: device.state.name().into(),
            last_update: text(device.last_update),
            reads: device.reads,
            leaves: device.leaves,
            errors: device.errors,
            rejected_values: device.rejected_values,
            skipped_modules: device.skipped_modules,
            last_error: device.last_error.map(Into::into),
            router: device.router.map(Into::into),
        });
        let subscriptions = status.subscriptions.into_iter().map(|row| proto::SubscriptionStatus {
            id: row.id,
            name: row.name.unwrap_or_default(),
            filter: row.filter,
            trigger: row.trigger,
            devices: row.device_count as u64,
            receiver: row.receiver,
            state: row.progress.state.name().into(),
            last_update: text(row.progress.last_update),
            updates: row.progress.counts.updates,
            bytes: row.progress.counts.bytes,
            suspensions: row.progress.counts.suspensions,
            skipped: row.progress.counts.skipped,
            last_error: row.progress.last_error.map(Into::into),
        });
        let receivers = status.receivers.into_iter().map(|receiver| proto::ReceiverStatus {
            name: receiver.name,
            protocol: receiver.protocol.into(),
            address: receiver.address,
            state: if receiver.is_connected { "connected" } else { "disconnected" }.into(),
            last_acknowledgement: text(receiver.last_acknowledgement),
            acknowledged: receiver.backlog.acknowledged,
            queued: receiver.backlog.messages as u64,
            queued_bytes: receiver.backlog.bytes as u64,
            connections: receiver.connections,
            failures: receiver.failures,
            dropped: receiver.dropped,
            spooled: receiver.spool.map_or(0, |spool| spool.messages),
            spool_bytes: receiver.spool.map_or(0, |spool| spool.bytes),
            last_error: receiver.last_error.map(Into::into),
        });
        Self {
            time: status.time.to_string(),
            devices: devices.collect(),
            subscriptions: subscriptions.collect(),
            receivers: receivers.collect(),
            memory_bytes: status.memory.resident as u64,
            memory_limit_bytes: status.memory.limit as u64,
            memory_short: status.memory.is_short,
            cluster: status.cluster.map(Into::into),
        }
    }
}

impl From<DevicePreview> for proto::plan_response::DeviceGroup {
    fn from(DevicePreview { devices, source, preview }: DevicePreview) -> Self {
        let Preview { requests, leaves_wanted, leaves_brought, bulk_lists, left_out } = match preview {
            Ok(preview) => preview,
            Err(note) => return Self { devices, source, note, ..Self::default() },
        };
        let request = |PreviewedRequest { mode, message, paths }| {
            let (mode, period) = match mode {
                Mode::Every(period) => ("sample", Centiseconds::at_least(period).0),
                _ => ("on-change", 0),
            };
            proto::plan_response::Request { mode: mode.into(), period, message, paths }
        };
        let part =
            |LeftOut { reason, leaves, paths }| proto::plan_response::LeftOut { reason, leaves: leaves as u64, paths };
        Self {
            devices,
            source,
            note: String::new(),
            requests: requests.into_iter().map(request).collect(),
            leaves_wanted: leaves_wanted as u64,
            leaves_brought: leaves_brought as u64,
            bulk_lists,
            left_out: left_out.into_iter().map(part).collect(),
        }
    }
}
