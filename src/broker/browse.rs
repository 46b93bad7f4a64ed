//! The operations of someone who looks around. None of them asks a router for anything.

use std::sync::Arc;

use super::Broker;
use crate::access::{Operation, Principal, Rights};
use crate::base::offload::offload;
use crate::base::text::{quoted, suggestion};
use crate::encode::Encoding;
use crate::fleet::{
    Completions, DevicePreview, Fleet, HeldValues, LeafReport, MetricReport, SearchResults, SelectionReport,
    Strictness, TagCount, previews,
};
use crate::receiver::{Format, RecentMessage};
use crate::rpc::RpcError;
use crate::running::Running;
use crate::subscription::{Target, Trigger};
use crate::tags::TagChange;

const LOOK_UP: (&str, &str) = ("tagpush", "look-up-tags");
const GET: (&str, &str) = ("ietf-netconf", "get");

/// What a subscription would select, and what the routers would be asked for it.
pub(crate) struct Explained {
    pub selections: Vec<SelectionReport>,
    /// The requests, unless the user may not see them.
    pub previews: Option<Vec<DevicePreview>>,
    pub warnings: Vec<String>,
}

impl Broker {
    /// Authorizes `operation`, and runs `work` as [`Self::with_fleet`] does, on the devices that the user may read.
    async fn browse<T: Send + 'static>(
        &self,
        who: &Principal,
        (module, operation): (&str, &str),
        work: impl FnOnce(&Fleet, &Rights) -> Result<T, RpcError> + Send + 'static,
    ) -> Result<T, RpcError> {
        let rights = self.authorize(who, module, operation)?;
        self.with_fleet(who, move |fleet| work(&*fleet.readable_part(&rights)?, &rights)).await
    }

    pub async fn search(
        &self,
        who: &Principal,
        text: String,
        globs: Vec<String>,
        limit: usize,
    ) -> Result<SearchResults, RpcError> {
        self.browse(who, LOOK_UP, move |fleet, rights| fleet.search(&text, &globs, limit, rights)).await
    }

    pub async fn complete(&self, who: &Principal, text: String, globs: Vec<String>) -> Result<Completions, RpcError> {
        self.browse(who, LOOK_UP, move |fleet, rights| fleet.complete(&text, &globs, rights)).await
    }

    pub async fn describe_leaf(
        &self,
        who: &Principal,
        path: String,
        globs: Vec<String>,
    ) -> Result<LeafReport, RpcError> {
        self.browse(who, LOOK_UP, move |fleet, rights| fleet.describe_leaf(&path, &globs, rights)).await
    }

    pub async fn held_values(
        &self,
        who: &Principal,
        path: Option<String>,
        text: Option<String>,
        globs: Vec<String>,
        limit: usize,
    ) -> Result<HeldValues, RpcError> {
        self.browse(who, GET, move |fleet, rights| {
            fleet.held_values(path.as_deref(), text.as_deref(), &globs, limit, rights)
        })
        .await
    }

    /// Describes each common metric with its source on `device`, or on the default device.
    pub async fn list_metrics(&self, who: &Principal, device: Option<String>) -> Result<Vec<MetricReport>, RpcError> {
        let rights = self.authorize(who, "tagpush", "list-metrics")?;
        self.with_fleet(who, move |fleet| fleet.describe_metrics(device.as_deref(), &rights)).await
    }

    /// Returns the tags in use. For a user who may read them, it also returns those that users have added and masked.
    pub async fn list_tags(
        &self,
        who: &Principal,
        globs: Vec<String>,
    ) -> Result<(Vec<TagCount>, Vec<TagChange>), RpcError> {
        let (running, system) = (self.running.clone().read_owned().await, self.system.clone());
        let stored = offload(move || Running::tags_of(system.schema(), &running.stored)).await;
        self.browse(who, LOOK_UP, move |fleet, rights| {
            let changes = stored.ok().filter(|_| fleet.shows_all_tags(rights)).map(|file| file.changes());
            Ok((fleet.count_tags(&globs, rights)?, changes.unwrap_or_default()))
        })
        .await
    }

    /// Returns whether the user may add and mask some tags. Each change is still judged by itself.
    pub fn may_change_tags(&self, who: &Principal) -> bool {
        let rights = self.access.rights(who);
        let view = rights.view(self.system.running.resource(), Operation::Create).ok();
        let may_write = view
            .zip(self.schema().find("/ietf-module-tags:module-tags").ok())
            .is_some_and(|(view, tags)| !view.of_child(tags).is_nothing());
        may_write && rights.may_execute("ietf-netconf-nmda", "edit-data")
    }

    /// Checks a subscription against the devices that the user may read, and returns warnings. Neither these nor an error
    /// name any other device.
    pub async fn check_readable(&self, who: &Principal, target: Target) -> Result<Vec<String>, RpcError> {
        self.browse(who, ("ietf-subscribed-notifications", "establish-subscription"), move |fleet, rights| {
            Ok(fleet.plan_for(target, None, Encoding::Json, rights, Strictness::Refuse)?.warnings)
        })
        .await
    }

    /// Says what a subscription in `format` would select and ask for.
    pub async fn explain(
        &self,
        who: &Principal,
        target: Target,
        trigger: Trigger,
        format: impl Format + 'static,
    ) -> Result<Explained, RpcError> {
        self.browse(who, ("tagpush", "compile-filter"), move |fleet, rights| {
            let plan = fleet.plan_for(target, Some(trigger), Encoding::Json, rights, Strictness::Refuse)?;
            let shows_requests = rights.may_execute("tagpush", "plan")
                && plan.kinds.iter().all(|kind| rights.reads_all_of(kind.device().resource()));
            let previews = shows_requests
                .then(|| previews(plan.wants_with(trigger.mode(), |feed, own| format.also_needs(feed, own))));
            Ok(Explained { selections: plan.describe_selections(), previews, warnings: plan.warnings })
        })
        .await
    }

    /// Returns the last few messages to a configured receiver, and the number of the last that it has taken. A message
    /// is shown only to a user who may read all that it could hold.
    pub async fn recent_messages(
        self: &Arc<Self>,
        who: &Principal,
        name: String,
    ) -> Result<(Vec<RecentMessage>, u64), RpcError> {
        let receivers = self.receivers();
        self.browse(who, GET, move |fleet, rights| {
            fleet.require_whole(rights, "/tagpush:receivers")?;
            fleet.require_whole(rights, "/sn:subscriptions")?;
            let receiver = receivers.iter().find(|receiver| receiver.name == name).ok_or_else(|| {
                let hint = suggestion(&name, receivers.iter().map(|receiver| &*receiver.name));
                RpcError::not_found(format!("there is no receiver {}{hint}", quoted(&name)))
            })?;
            let is_whole = |name: &str| {
                fleet.device_named(Some(name), rights).is_ok_and(|device| rights.reads_all_of(device.resource()))
            };
            let mut messages = receiver.outbox.recent_messages();
            messages
                .retain(|recent| rights.reads_everything() || recent.message.device.as_deref().is_some_and(is_whole));
            Ok((messages, receiver.outbox.backlog().acknowledged))
        })
        .await
    }
}
