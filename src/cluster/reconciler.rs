//! Takes and gives up devices. A member stops sending for a device before it withdraws its claim, and starts only once
//! it has the claim.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::OptionFuture;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::info;

use super::kv_store::{Action, LeaseId, MAX_STEPS, MEMBERS, NO_LEASE, OWNERS, Outcome, RESYNC, Revision, Step};
use super::lease::Lease;
use super::placement::{Decision, decide};
use super::{Member, RETRY, view};
use crate::base::supervise::Subtask;
use crate::base::text::quoted;
use crate::base::time::Timestamp;
use crate::broker::Broker;
use crate::device::Device;

/// How long a handover waits for receivers to take what is queued.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);
const FLUSH_POLL: Duration = Duration::from_millis(50);
/// How long a member waits before it claims a large fleet that nobody owns. Otherwise the first of several members that
/// start together would dial the whole fleet only to hand it over.
const GATHERING: Duration = Duration::from_secs(2);

struct Reconciler {
    member: Arc<Member>,
    broker: Arc<Broker>,
    /// The live lease under which the last decision was made.
    lease: Option<Lease>,
    has_had_lease: bool,
    has_gathered: bool,
    released: HashMap<Arc<str>, Revision>,
    /// The task that waits for updates that were still queued when their devices moved away.
    stragglers: Option<Subtask>,
}

impl Member {
    /// Asks the cluster to resync if this member has delivered late updates. Call it after the receivers' last flush.
    pub async fn finish(&self) {
        if self.health.lock().has_had_stragglers {
            self.call_for_resync().await.unwrap_or_else(|failure| self.report(&failure.reason));
        }
    }

    async fn call_for_resync(&self) -> Outcome<()> {
        let action = Action::Put(self.settings.member.clone().into(), NO_LEASE);
        self.store.commit(vec![Step { key: RESYNC.into(), expected: None, action }]).await.map(drop)
    }

    /// Reconciles this member's devices whenever the view, the lease or the offer changes. Never returns.
    pub(super) async fn keep_devices(self: Arc<Self>, broker: Arc<Broker>) {
        let mut views = self.view.subscribe();
        let mut leases = self.lease.subscribe();
        let mut offers = self.offer.subscribe();
        let mut reconciler = Reconciler {
            member: self.clone(),
            broker,
            lease: None,
            has_had_lease: false,
            has_gathered: false,
            released: HashMap::default(),
            stragglers: None,
        };
        loop {
            let outcome = reconciler.act().await.inspect_err(|failure| self.report(&failure.reason));
            let deadline = reconciler.lease.map(|lease| lease.deadline);
            tokio::select! {
                _ = views.changed() => {}
                _ = leases.changed() => {}
                _ = offers.changed() => {}
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {}
                () = sleep(RETRY), if outcome.is_err() => {}
                Some(()) = OptionFuture::from(reconciler.stragglers.as_mut().map(Subtask::join)) => {
                    reconciler.stragglers = None;
                }
            }
        }
    }
}

impl Reconciler {
    async fn act(&mut self) -> Outcome<()> {
        let member = self.member.clone();
        let (last_lease, now) = (*member.lease.borrow(), Instant::now());
        let before = std::mem::replace(&mut self.lease, last_lease.filter(|lease| lease.is_live_at(now)));
        let [was, is] = [before, self.lease].map(|lease| lease.map(|lease| lease.lapses));
        let name = &member.settings.member;
        let Decision { holdings, releases, claims, places } =
            decide(&member.view.borrow(), name, last_lease, now, &member.offer.borrow(), &self.released);
        let has_lapsed = was.is_some() && was != is && !member.offer.borrow().is_leaving;
        if has_lapsed {
            member.health.lock().lease_losses += 1;
            member.report("the lease was not renewed in time; nothing is sent for devices that may have moved");
            self.broker.end_locking_session();
        }
        member.places.send_if_modified(|old| std::mem::replace(old, places) != *old);
        // A plan that was made while the lease had lapsed lacks devices, even if the owned devices are the same.
        if self.hold(holdings) || was != is {
            self.broker.reassign().await;
        }
        if is.is_some() && was != is {
            // Changes made while the lease had lapsed were not sent.
            self.broker.resync_configured();
        }
        // At the start, a spool may have updates of an earlier run.
        if has_lapsed || (is.is_some() && !std::mem::replace(&mut self.has_had_lease, true)) {
            self.watch_stragglers(self.broker.now(), member.margin());
        }
        let Some(Lease { id, .. }) = self.lease else { return Ok(()) };
        self.enlist(id).await?;
        let would_take_all = claims.len() > MAX_STEPS && member.view.borrow().owners.is_empty();
        if !std::mem::replace(&mut self.has_gathered, would_take_all) && would_take_all {
            sleep(GATHERING).await;
            return Box::pin(self.act()).await;
        }
        self.write_owners(claims.iter().map(|device| (device, 0, Action::Put(name.as_bytes().into(), id)))).await?;
        self.release(releases).await
    }

    /// Replaces the set of devices that this member owns, and returns whether it changed.
    fn hold(&self, holdings: HashMap<Arc<str>, Option<Revision>>) -> bool {
        let old = std::mem::replace(&mut *self.member.holdings.write(), holdings.clone());
        let fleet = self.broker.fleet();
        let lost = old.keys().filter(|device| !holdings.contains_key(*device)).count();
        let is_gained = |device: &str| holdings.get(device).is_some_and(|claim| old.get(device) != Some(claim));
        // A failure to reach the device's last owner says nothing about the router.
        for router in fleet.devices.iter().filter(|device| is_gained(&device.name)).filter_map(Device::as_router) {
            router.forget_cut_off();
        }
        let gained = holdings.keys().filter(|device| is_gained(device)).count();
        if gained + lost > 0 {
            info!(gained, lost, "owns {} devices", holdings.len());
            self.member.health.lock().takeovers += gained as u64;
        }
        gained + lost > 0
    }

    /// Writes this member's record to the store, if it differs from the member's offer.
    async fn enlist(&self, lease: LeaseId) -> Outcome<()> {
        let (name, devices) = (&self.member.settings.member, self.member.offer.borrow().devices());
        let expected = match self.member.view.borrow().members.get(&**name) {
            Some(own) if own.lease == lease && own.devices == devices => return Ok(()),
            Some(own) if own.lease == lease => own.revision,
            // The record may be from this member's last run, or from a second process. Only the end of its lease tells.
            Some(_) => {
                self.member.report(&format!("another process is the member {}; waiting for its end", quoted(name)));
                return Ok(());
            }
            None => 0,
        };
        let action = Action::Put(view::record(&self.member.settings.advertise, devices), lease);
        let step = Step { key: format!("{MEMBERS}{name}"), expected: Some(expected), action };
        self.member.store.commit(vec![step]).await.map(drop)
    }

    /// Writes owner keys in batches. A batch that loses to another change is made again once the view shows that
    /// change.
    async fn write_owners(&self, owners: impl Iterator<Item = (&Arc<str>, Revision, Action)>) -> Outcome<()> {
        let mut steps: Vec<_> = owners
            .map(|(device, revision, action)| Step {
                key: format!("{OWNERS}{device}"),
                expected: Some(revision),
                action,
            })
            .collect();
        while !steps.is_empty() {
            self.member.store.commit(steps.split_off(steps.len().saturating_sub(MAX_STEPS))).await?;
        }
        Ok(())
    }

    async fn release(&mut self, releases: HashMap<Arc<str>, Revision>) -> Outcome<()> {
        let has_new = releases.iter().any(|(device, revision)| self.released.get(device) != Some(revision));
        self.released = releases;
        if has_new {
            let (moment, deadline) = (self.broker.now(), Instant::now() + FLUSH_TIMEOUT);
            while self.broker.receivers_behind(moment) > 0 && Instant::now() < deadline {
                sleep(FLUSH_POLL).await;
            }
            if self.broker.receivers_behind(moment) > 0 {
                self.member.health.lock().has_had_stragglers = true;
                self.watch_stragglers(moment, Duration::ZERO);
            }
        }
        self.write_owners(self.released.iter().map(|(device, &revision)| (device, revision, Action::Delete))).await
    }

    /// Asks the cluster to resync as receivers take the updates from before `moment`. Those may arrive after the next
    /// owner's updates, and the next owner must have the last word.
    fn watch_stragglers(&mut self, moment: Timestamp, grace: Duration) {
        let (member, broker) = (self.member.clone(), self.broker.clone());
        let watch = async move {
            sleep(grace).await;
            let mut behind = broker.receivers_behind(moment);
            member.health.lock().has_had_stragglers |= behind > 0;
            while behind > 0 {
                sleep(RETRY).await;
                let left = broker.receivers_behind(moment);
                if left >= behind || member.call_for_resync().await.is_ok() {
                    behind = left;
                }
            }
        };
        // An earlier task that has not asked for its resync yet goes on beside the new one.
        let mut earlier = self.stragglers.take();
        self.stragglers = Some(Subtask::spawn(async move {
            tokio::join!(watch, OptionFuture::from(earlier.as_mut().map(Subtask::join)));
        }));
    }
}
