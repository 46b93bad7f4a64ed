//! The YANG operations and errors that NETCONF and RESTCONF have in common.

use std::sync::Arc;
use std::time::Duration;

use crate::access::Principal;
use crate::base::text::quoted;
use crate::broker::{Broker, Measurement, NodeMetadata};
use crate::document::Element;
use crate::encode::{Encoding, Fields, Module, ietf_module};
use crate::publisher::Subscriber;
use crate::rpc::{ErrorTag, Input, Reason, RpcError, input};
use crate::schema::{Schema, Value};
use crate::subscription::{Parameters, SUBSCRIBED_NOTIFICATIONS, YANG_PUSH};

const MONITORING: Module = ietf_module!("ietf-netconf-monitoring");
const METADATA: Module = ietf_module!("ietf-system-node-metadata");

pub(super) const OPERATIONS: [(Module, &str); 8] = [
    (SUBSCRIBED_NOTIFICATIONS, "establish-subscription"),
    (SUBSCRIBED_NOTIFICATIONS, "modify-subscription"),
    (SUBSCRIBED_NOTIFICATIONS, "delete-subscription"),
    (SUBSCRIBED_NOTIFICATIONS, "kill-subscription"),
    (YANG_PUSH, "resync-subscription"),
    (MONITORING, "get-schema"),
    (METADATA, "get-measurement-metadata"),
    (METADATA, "get-system-node-capabilities"),
];

/// How a protocol sends notifications.
pub(super) struct Transport<'a> {
    /// The encodings that the protocol can carry. The first is the default.
    pub encodings: &'a [Encoding],
    pub uri_start: Option<&'a str>,
}

pub(super) enum Output {
    Nothing,
    Established(Subscriber),
    Schema(Arc<str>),
    Measurement(Measurement),
    Nodes(Vec<NodeMetadata>),
}

/// Runs the operation `name`, which is one of [`OPERATIONS`]. The children of `element` are its input.
pub(super) async fn call(
    broker: &Arc<Broker>,
    who: &Principal,
    name: &str,
    element: &Element,
    transport: Transport<'_>,
) -> Result<Output, RpcError> {
    let id = || Input::new(element, &["id"])?.required_parsed("id");
    Ok(match name {
        "establish-subscription" => {
            let mut parameters = Parameters::from_establishment(element, &broker.limits)?;
            parameters.encoding = parameters.encoding.or(transport.encodings.first().copied());
            if let Some(other) = parameters.encoding.filter(|encoding| !transport.encodings.contains(encoding)) {
                return Err(RpcError::new(
                    Reason::EncodingUnsupported,
                    format!("this transport has no encode-{}", other.name()),
                ));
            }
            Output::Established(broker.establish(who, parameters, transport.uri_start).await?)
        }
        "modify-subscription" => {
            let (change, id) = Parameters::from_modification(element, &broker.limits)?;
            broker.modify(who, id, change).await.map(|_| Output::Nothing)?
        }
        "delete-subscription" => broker.delete(who, id()?).map(|()| Output::Nothing)?,
        "kill-subscription" => broker.kill(who, id()?).map(|()| Output::Nothing)?,
        "resync-subscription" => broker.resync(who, id()?).map(|()| Output::Nothing)?,
        "get-schema" => {
            let input = Input::new(element, &["identifier", "version", "format"])?;
            let format =
                element.child("format").map(|leaf| input::identity(leaf, MONITORING.name, "ncm")).transpose()?;
            if let Some(other) = format.filter(|&format| format != "yang") {
                return Err(RpcError::invalid(format!("modules have the format yang, and not {}", quoted(other)))
                    .with_bad_element("format"));
            }
            let (name, version) = (input.required_parsed::<String>("identifier")?, input.parsed::<String>("version")?);
            Output::Schema(broker.module_text(who, &name, version.as_deref().filter(|version| !version.is_empty()))?)
        }
        _ => {
            let device = Input::new(element, &["node-selector", "device"])?.parsed("device")?;
            let selector = element
                .child("node-selector")
                .map(|leaf| input::text(leaf).map(|path| (path.to_owned(), leaf.prefixes())));
            let selector = selector.unwrap_or(Ok(("/".into(), Default::default())))?;
            match name {
                "get-measurement-metadata" => {
                    broker.measurement(who, device, selector).await?.map_or(Output::Nothing, Output::Measurement)
                }
                _ => Some(broker.node_metadata(who, device, selector).await?)
                    .filter(|nodes| !nodes.is_empty())
                    .map_or(Output::Nothing, Output::Nodes),
            }
        }
    })
}

impl Output {
    /// Writes the operation's output. `schema` has the modules that paths in the output name.
    pub fn write(&self, fields: &mut Fields, schema: &Schema) {
        let path = |fields: &mut Fields, name, path: &str| fields.value(name, &Value::Path(path.into()), schema);
        let period = |fields: &mut Fields, name, period: Option<Duration>| {
            if let Some(period) = period {
                fields.text(name, &period.as_nanos().to_string());
            }
        };
        match self {
            Self::Nothing => {}
            Self::Schema(text) => fields.text("data", text),
            Self::Established(subscriber) => {
                fields.number("id", subscriber.id);
                if let Some(time) = subscriber.revised_replay_start {
                    fields.text("replay-start-time-revision", &time.to_string());
                }
                if let Some(uri) = subscriber.uri() {
                    fields.in_module(ietf_module!("ietf-restconf-subscribed-notifications")).text("uri", uri);
                }
            }
            Self::Measurement(measurement) => {
                path(fields, "optimized-measurement-point", &measurement.optimized_point);
                period(fields, "computed-observable-period", Some(measurement.computed_period));
                fields.entries("active-measurements", &measurement.subscribed_periods, |fields, each| {
                    period(fields, "subscribed-measurement-period", *each)
                });
            }
            Self::Nodes(nodes) => {
                fields.entries("node-selector-capability", nodes, |fields, NodeMetadata { node, capabilities }| {
                    path(fields, "node", node);
                    period(fields, "minimum-observable-period", capabilities.minimum_period);
                    period(fields, "suggested-observable-period", capabilities.suggested_period);
                    if capabilities.is_optimized_point {
                        fields.flag("optimized-measurement-point");
                    }
                    if let Some(oid) = &capabilities.oid {
                        fields.text("corresponding-mib-oid", oid);
                    }
                    if let Some(related) = &capabilities.related_node {
                        path(fields, "related-node", related);
                    }
                })
            }
        }
    }
}

/// Writes the leaves of an error. `operation` has the name and the input of the operation that failed, if there is one.
pub(super) fn write_error(
    fields: &mut Fields,
    rpc_error: &RpcError,
    operation: Option<(&str, &Element)>,
    has_severity: bool,
    schema: &Schema,
) {
    let (tag, details) = (rpc_error.tag, &rpc_error.details);
    let layer = match tag {
        _ if rpc_error.reason.is_some() || details.path.is_some() => "application",
        ErrorTag::MalformedMessage | ErrorTag::MissingAttribute => "rpc",
        _ => "protocol",
    };
    fields.text("error-type", layer);
    fields.text("error-tag", tag.name());
    if has_severity {
        fields.text("error-severity", "error");
    }
    if let Some(app_tag) = rpc_error.app_tag() {
        fields.text("error-app-tag", &app_tag);
    }
    if let Some(path) = &details.path {
        fields.value("error-path", &Value::Path(path.into()), schema);
    }
    fields.text("error-message", &rpc_error.message);
    let hints = operation.filter(|(name, _)| {
        name.ends_with("-subscription") && (rpc_error.period_hint.is_some() || rpc_error.filter_hint().is_some())
    });
    if hints.is_some() || !details.info.is_empty() {
        fields.container("error-info", |fields| {
            for (name, text) in &details.info {
                fields.text(name, text);
            }
            let Some((name, input)) = hints else { return };
            let is_of_stream = input.children().iter().any(|child| child.name.starts_with("stream"));
            let (module, kind) =
                if is_of_stream { (SUBSCRIBED_NOTIFICATIONS, "stream") } else { (YANG_PUSH, "datastore") };
            fields.in_module(module).container(&format!("{name}-{kind}-error-info"), |fields| {
                if let Some(period) = rpc_error.period_hint {
                    fields.number("period-hint", period.0);
                }
                if let Some(hint) = rpc_error.filter_hint() {
                    fields.text("filter-failure-hint", hint);
                }
            });
        });
    }
}
