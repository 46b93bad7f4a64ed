//! Sends gNMI's `SubscribeResponse` to the dial-out service of one of four vendors.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::settings::ADDRESS;
use super::streams::Streams;
use super::{Kind, Protocol, Support};
use crate::encode::gnmi::{Style, Values};
use crate::feed::{Feed, Update};
use crate::receiver::{Format, NotificationContext, Output};
use crate::store::Shape;
use crate::wire::gnmi::proto::{Path, PathElem};
use crate::wire::gnmi::{ARISTA, Heading, JUNIPER, NOKIA, SONIC, responses, skipped_samples};

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "gnmi-dialout",
    places: &[ADDRESS],
    keys: &[&[
        ("dialect", Kind::OneOf(&["nokia", "sonic", "arista", "juniper"])),
        ("encoding", Kind::OneOf(&["proto", "json", "json-ietf"])),
        ("device-in-path", Kind::Flag),
    ]],
    supports: Support::DatastoreOnly,
    build: |settings| {
        let (method, has_replies) = match settings.text("dialect") {
            Some("sonic") => (SONIC, false),
            Some("arista") => (ARISTA, false),
            Some("juniper") => (JUNIPER, false),
            _ => (NOKIA, true),
        };
        let values = match settings.text("encoding") {
            Some("json") => Values::Json,
            Some("json-ietf") => Values::JsonIetf,
            _ => Values::Proto,
        };
        let format = Responses {
            style: Style { values, is_qualified: false },
            has_device_in_path: settings.flag("device-in-path"),
        };
        Ok(settings.export(Arc::new(format), Streams { dialer: settings.dialer()?, method, has_replies }))
    },
};

/// The format that encodes an update as `SubscribeResponse` messages.
struct Responses {
    style: Style,
    /// Whether each path begins with the device's name and labels. Telegraf needs that, since it ignores the target.
    has_device_in_path: bool,
}

impl Format for Responses {
    fn compared_shape(&self, _: &Feed) -> Option<Shape> {
        Some(Shape::Nodes)
    }

    fn record<'a>(&'a self, context: &'a NotificationContext, update: &'a Update) -> BoxFuture<'a, Output> {
        let device = || {
            let keys = update.feed.labels().beside(|name| name == "device").chain([("device".into(), update.device())]);
            PathElem { name: "device".into(), key: keys.map(|(name, value)| (name, value.into())).collect() }
        };
        let elem = Vec::from_iter(self.has_device_in_path.then(device));
        let heading =
            Heading::new(update.time(context.time), Path { target: update.device().into(), elem, ..Path::default() });
        async move { responses(update, update.row_filter(), self.style, &heading, skipped_samples(context, update)).await }.boxed()
    }
}
