//! Converts the broker's answers and errors to gRPC messages.

use std::time::Duration;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tonic::Code;

use crate::access::LoginError;
use crate::base::time::Centiseconds;
use crate::broker::{Measurement, NodeMetadata};
use crate::device::{LeftOut, Preview, PreviewedRequest};
use crate::encode::Encoding;
use crate::feed::Update;
use crate::fleet::{DevicePreview, Plan, TaggedNode};
use crate::metric::EntrySeries;
use crate::metric::Unit;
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
    fn from(plan: Plan) -> Self {
        let unit = |(path, Unit { name, factor })| (path, proto::compile_filter_response::Unit { name, factor });
        let units = plan.units().into_iter().map(unit).collect();
        let Plan { description, warnings, .. } = plan;
        Self {
            units,
            xpath: description.xpath.text(),
            namespaces: description.xpath.namespaces.into_iter().collect(),
            key_paths: description.key_paths,
            counter_paths: description.counter_paths,
            warnings,
        }
    }
}

pub(super) async fn fetched(outcome: Result<Update, RpcError>) -> proto::GetResponse {
    let update = match outcome {
        Ok(update) => update,
        Err(error) => return proto::GetResponse { error: error.message, ..Default::default() },
    };
    let members = update.tree(Encoding::Json).await;
    proto::GetResponse {
        device: update.device().into(),
        labels: super::status::label_map(update.feed.labels()),
        time: update.arrival().map_or(update.due, |oldest| oldest.time).to_string(),
        data: format!("{{{}}}", String::from_utf8_lossy(&members).trim_matches(',')),
        error: String::new(),
    }
}

impl From<DevicePreview> for proto::plan_response::DeviceGroup {
    fn from(DevicePreview { devices, source, preview, series, .. }: DevicePreview) -> Self {
        let of_entry = |EntrySeries { list, series, with_current_enums }| proto::plan_response::EntrySeries {
            list,
            series: series as u64,
            with_current_enums: with_current_enums as u64,
        };
        let series = series.into_iter().map(of_entry).collect();
        let Preview { requests, leaves_wanted, leaves_brought, bulk_lists, left_out } = match preview {
            Ok(preview) => preview,
            Err(note) => return Self { devices, source, note, series, ..Self::default() },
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
            series,
            left_out: left_out.into_iter().map(part).collect(),
        }
    }
}
