//! Writes the Subscribe requests to a router.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Settings;
use super::style::{Spelling, Style, Styles};
use crate::schema::{InstancePath, Schema};
use crate::source::decode::path::{parse as parse_path, to_text as path_text};
use crate::store::Mode;
use crate::upstream::{Dialect, Path, Request, WrittenRequest};
use crate::wire::gnmi::proto::subscription_list::Mode as ListMode;
use crate::wire::gnmi::proto::{self, SubscriptionMode};

/// How requests to one router are written.
pub(super) struct GnmiDialect {
    pub settings: Arc<Settings>,
    pub styles: Arc<Mutex<Styles>>,
    /// Whether the encoding does not depend on Capabilities which are yet to come.
    pub is_encoding_known: bool,
}

impl Dialect for GnmiDialect {
    fn write(&self, schema: &Schema, request: &Request) -> WrittenRequest {
        let style = self.styles.lock().current();
        let list = subscription_list(&self.settings, schema, request, &style);
        let mut message = format!("Subscribe {}", list.mode().as_str_name());
        if let Some(first) = list.subscription.first().filter(|_| list.mode() == ListMode::Stream) {
            message += &format!(", {}", first.mode().as_str_name());
        }
        message += &format!(
            ", encoding {}",
            if self.is_encoding_known { style.encoding.as_str_name() } else { "by Capabilities" }
        );
        if let Some(prefix) = &list.prefix {
            message += &format!(", prefix {}", path_text(prefix));
            message.extend((!prefix.target.is_empty()).then(|| format!(", target {}", prefix.target)));
        }
        message.extend(list.qos.map(|qos| format!(", qos {}", qos.marking)));
        let paths = list.subscription.iter().flat_map(|subscription| &subscription.path);
        WrittenRequest { message, paths: paths.map(path_text).collect() }
    }

    fn identity(&self) -> String {
        let Settings { prefix, qos, access, .. } = &*self.settings;
        format!("{:?}", (prefix, qos, &access.target, self.styles.lock().current(), self.is_encoding_known))
    }
}

/// Converts `path` to a gNMI path, with the origin and the module prefixes that `spelling` calls for.
fn spell(schema: &Schema, path: &InstancePath, spelling: &Spelling) -> proto::Path {
    let lineage = schema.lineage(path.node);
    let own_origin = lineage.first().and_then(|&top| schema.origin_of(top));
    let is_native = own_origin.is_none() && lineage.first().is_some_and(|&top| !schema.is_openconfig(top));
    let origin = if is_native { &spelling.native_origin } else { &spelling.openconfig_origin };
    let (origin, is_qualified) = match (origin.as_deref(), lineage.first()) {
        _ if own_origin.is_some_and(|own| !own.is_empty()) => (own_origin.unwrap_or_default(), false),
        (None, _) => ("", is_native),
        (Some("module"), _) if own_origin.is_some() => ("", false),
        (Some("module"), Some(&top)) => (&*schema.module_of(top).name, false),
        (Some(origin), _) => (origin, origin == "rfc7951"),
    };
    let element = |&node| {
        let key = |key| {
            let value = path.keys.iter().find(|(known, _)| *known == key).map(|(_, value)| value.to_string());
            Some((schema.node(key).name.to_string(), value.or_else(|| spelling.has_wildcards.then(|| "*".into()))?))
        };
        let module = schema.router_qualifier(node).filter(|_| is_qualified).map(|module| format!("{module}:"));
        proto::PathElem {
            name: module.unwrap_or_default() + schema.router_name(node),
            key: schema.keys(node).filter_map(key).collect(),
        }
    };
    proto::Path { origin: origin.into(), elem: lineage.iter().map(element).collect(), ..proto::Path::default() }
}

pub(super) fn subscription_list(
    settings: &Settings,
    schema: &Schema,
    Request { mode, paths }: &Request,
    style: &Style,
) -> proto::SubscriptionList {
    let (subscription_mode, interval) = match *mode {
        Mode::OnChange if !style.is_target_defined => (SubscriptionMode::OnChange, Duration::ZERO),
        Mode::Every(period) if !style.is_target_defined => (SubscriptionMode::Sample, period),
        _ => (SubscriptionMode::TargetDefined, Duration::ZERO),
    };
    let subscription = |path: &Path| proto::Subscription {
        path: match path {
            Path::Node(path) => Some(spell(schema, path, &style.spelling)),
            Path::Fixed(text) => parse_path(text).ok(),
        },
        mode: subscription_mode.into(),
        sample_interval: interval.as_nanos().try_into().unwrap_or(u64::MAX),
        ..Default::default()
    };
    // Modules that define the same top-level node have paths that are spelt alike.
    let mut subscriptions = Vec::new();
    for next in paths.iter().map(subscription) {
        subscriptions.extend((!subscriptions.contains(&next)).then_some(next));
    }
    let with_target =
        |target: &String| proto::Path { target: target.clone(), ..settings.prefix.clone().unwrap_or_default() };
    proto::SubscriptionList {
        prefix: settings.access.target.as_ref().map(with_target).or_else(|| settings.prefix.clone()),
        subscription: subscriptions,
        qos: settings.qos.map(|marking| proto::QosMarking { marking }),
        mode: if matches!(mode, Mode::Once(_)) { ListMode::Once } else { ListMode::Stream }.into(),
        encoding: style.encoding.into(),
        ..Default::default()
    }
}
