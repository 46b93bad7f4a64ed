//! The fields of each notification.

use bytes::Bytes;

use super::{Origin, StateChange, SubscriptionId, Terms, Trigger};
use crate::encode::{Encoding, Fields, Module, Payload};
use crate::selection::Xpath;
use crate::store::Operation;
use crate::time::Timestamp;

pub(super) const SUBSCRIBED_NOTIFICATIONS: Module = Module {
    name: "ietf-subscribed-notifications",
    namespace: "urn:ietf:params:xml:ns:yang:ietf-subscribed-notifications",
};
pub(super) const YANG_PUSH: Module =
    Module { name: "ietf-yang-push", namespace: "urn:ietf:params:xml:ns:yang:ietf-yang-push" };
const DATASTORES: Module = Module { name: "ietf-datastores", namespace: "urn:ietf:params:xml:ns:yang:ietf-datastores" };
const TAGPUSH: Module = Module { name: "tagpush", namespace: "urn:tagpush:yang:tagpush" };

/// What a subscription selects, as its receivers are told.
#[derive(Clone, Debug, Default)]
pub(crate) struct Description {
    pub tag_query: Option<String>,
    pub device_globs: Vec<String>,
    pub xpath: Xpath,
    pub key_paths: Vec<String>,
    pub counter_paths: Vec<String>,
}

/// What all notifications of a subscription have in common.
#[derive(Clone, Debug)]
pub(crate) struct Header {
    pub id: SubscriptionId,
    pub origin: Origin,
    /// Of a configured subscription.
    pub name: Option<String>,
    pub encoding: Encoding,
}

impl Header {
    pub fn push_update(&self, time: Timestamp, device: &str, contents: Bytes, is_incomplete: bool) -> Payload {
        self.record(time, "push-update", device, is_incomplete, |fields| {
            fields.container("datastore-contents", |fields| fields.shared(contents));
        })
    }

    pub fn push_change_update(
        &self,
        time: Timestamp,
        device: &str,
        patch_id: u32,
        edits: Bytes,
        is_incomplete: bool,
    ) -> Payload {
        self.record(time, "push-change-update", device, is_incomplete, |fields| {
            fields.container("datastore-changes", |fields| {
                fields.container("yang-patch", |fields| {
                    fields.text("patch-id", &patch_id.to_string());
                    fields.shared(edits);
                });
            });
        })
    }

    fn record(
        &self,
        time: Timestamp,
        name: &str,
        device: &str,
        is_incomplete: bool,
        data: impl FnOnce(&mut Fields),
    ) -> Payload {
        Fields::notification(self.encoding, time, YANG_PUSH, name, |fields| {
            fields.number("id", self.id);
            data(fields);
            if is_incomplete {
                fields.flag("incomplete-update");
            }
            fields.of(TAGPUSH).text("device", device);
        })
    }

    pub fn state_change(
        &self,
        time: Timestamp,
        change: StateChange,
        terms: Terms,
        description: &Description,
    ) -> Payload {
        Fields::notification(self.encoding, time, SUBSCRIBED_NOTIFICATIONS, change.name(), |fields| {
            fields.number("id", self.id);
            match change {
                StateChange::Started | StateChange::Modified => self.write_terms(fields, terms, description),
                StateChange::Suspended(reason) | StateChange::Terminated(reason) => {
                    let (module, identity) = reason.identity();
                    fields.identity("reason", module, identity);
                }
                StateChange::Resumed | StateChange::Completed => {}
            }
        })
    }

    fn write_terms(&self, fields: &mut Fields, terms: Terms, description: &Description) {
        fields.of(YANG_PUSH).identity("datastore", DATASTORES, "operational");
        fields.of(YANG_PUSH).xpath("datastore-xpath-filter", &description.xpath);
        if let Some(stop_time) = terms.stop_time {
            fields.text("stop-time", &stop_time.to_string());
        }
        if self.origin == Origin::Configured {
            fields.identity("transport", TAGPUSH, "grpc");
        }
        fields.identity("encoding", SUBSCRIBED_NOTIFICATIONS, &format!("encode-{}", self.encoding.name()));
        match terms.trigger {
            Trigger::Periodic { period, anchor } => fields.of(YANG_PUSH).container("periodic", |fields| {
                fields.number("period", period.0);
                if let Some(anchor) = anchor {
                    fields.text("anchor-time", &anchor.to_string());
                }
            }),
            Trigger::OnChange { dampening, sync_on_start, excluded } => {
                fields.of(YANG_PUSH).container("on-change", |fields| {
                    fields.number("dampening-period", dampening.0);
                    fields.boolean("sync-on-start", sync_on_start);
                    fields.leaf_list("excluded-change", &excluded.iter().map(Operation::name).collect::<Vec<_>>());
                })
            }
        }
        for (name, text) in [("name", &self.name), ("tag-query", &description.tag_query)] {
            if let Some(text) = text {
                fields.of(TAGPUSH).text(name, text);
            }
        }
        fields.of(TAGPUSH).leaf_list("device", &description.device_globs);
        fields.of(TAGPUSH).leaf_list("key-path", &description.key_paths);
        fields.of(TAGPUSH).leaf_list("counter-path", &description.counter_paths);
    }
}

impl StateChange {
    /// The name of its notification.
    pub fn name(self) -> &'static str {
        match self {
            Self::Started => "subscription-started",
            Self::Modified => "subscription-modified",
            Self::Suspended(_) => "subscription-suspended",
            Self::Resumed => "subscription-resumed",
            Self::Terminated(_) => "subscription-terminated",
            Self::Completed => "subscription-completed",
        }
    }
}
