//! The fields of each notification.

use bytes::Bytes;

use super::{Origin, STREAM_NAME, StateChange, SubscriptionId, Target, Terms, Trigger};
use crate::encode::{Encoding, Fields, Module, Payload, ietf_module};
use crate::selection::{Filter, Xpath};
use crate::store::Operation;
use crate::time::Timestamp;

pub(crate) const SUBSCRIBED_NOTIFICATIONS: Module = ietf_module!("ietf-subscribed-notifications");
pub(crate) const YANG_PUSH: Module = ietf_module!("ietf-yang-push");
const DATASTORES: Module = ietf_module!("ietf-datastores");
const TAGPUSH: Module = Module { name: "tagpush", namespace: "urn:tagpush:yang:tagpush" };

/// What a subscription selects, as its receivers are told.
#[derive(Clone, Debug, Default)]
pub(crate) struct Description {
    pub xpath: Xpath,
    pub key_paths: Vec<String>,
    pub counter_paths: Vec<String>,
}

/// What all notifications of a subscription have in common.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Header {
    pub id: SubscriptionId,
    pub origin: Origin,
    /// Of a configured subscription.
    pub name: Option<String>,
    pub encoding: Encoding,
    /// Where a RESTCONF client gets the notifications.
    pub uri: Option<String>,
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

    fn notification(&self, time: Timestamp, module: Module, name: &str, body: impl FnOnce(&mut Fields)) -> Payload {
        Fields::notification(self.encoding, time, |fields| {
            fields.of(module).container(name, |fields| {
                fields.number("id", self.id);
                body(fields);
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
        self.notification(time, YANG_PUSH, name, |fields| {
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
        target: &Target,
        terms: Terms,
        description: &Description,
    ) -> Payload {
        self.notification(time, SUBSCRIBED_NOTIFICATIONS, change.name(), |fields| match change {
            StateChange::Started | StateChange::Modified => self.write_terms(fields, target, terms, description),
            StateChange::Suspended(reason) | StateChange::Terminated(reason) => {
                let (module, identity, _) = reason.facts();
                fields.identity(
                    "reason",
                    if module == YANG_PUSH.name { YANG_PUSH } else { SUBSCRIBED_NOTIFICATIONS },
                    identity,
                );
            }
            StateChange::Resumed | StateChange::ReplayCompleted | StateChange::Completed => {}
        })
    }

    fn write_terms(&self, fields: &mut Fields, target: &Target, terms: Terms, description: &Description) {
        match target.source.datastore() {
            Some(datastore) => fields.of(YANG_PUSH).identity("datastore", DATASTORES, datastore),
            None => fields.text("stream", STREAM_NAME),
        }
        // A named filter is told as what it selects now.
        match target.source.datastore() {
            Some(_) => fields.of(YANG_PUSH).xpath("datastore-xpath-filter", &description.xpath),
            None => fields.xpath("stream-xpath-filter", &description.xpath),
        }
        if let Some(uri) = &self.uri {
            fields.of(ietf_module!("ietf-restconf-subscribed-notifications")).text("uri", uri);
        }
        if let Some(stop_time) = terms.stop_time {
            fields.text("stop-time", &stop_time.to_string());
        }
        if self.origin == Origin::Configured {
            fields.identity("transport", TAGPUSH, "grpc");
        }
        fields.identity("encoding", SUBSCRIBED_NOTIFICATIONS, &format!("encode-{}", self.encoding.name()));
        match terms.trigger {
            Trigger::Event { replay_start } => {
                replay_start.into_iter().for_each(|start| fields.text("replay-start-time", &start.to_string()))
            }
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
        let tag_query = matches!(target.filter, Filter::Tags(_)).then(|| target.filter.to_string());
        for (name, text) in [("name", &self.name), ("tag-query", &tag_query)] {
            if let Some(text) = text {
                fields.of(TAGPUSH).text(name, text);
            }
        }
        fields.of(TAGPUSH).leaf_list("device", &target.devices);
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
            Self::ReplayCompleted => "replay-completed",
            Self::Resumed => "subscription-resumed",
            Self::Terminated(_) => "subscription-terminated",
            Self::Completed => "subscription-completed",
        }
    }
}
