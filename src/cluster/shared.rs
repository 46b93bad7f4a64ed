//! The cluster as the broker uses it: which devices it owns, the running configuration, and the lock on that.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::kv_store::{Action, Failure, LOCK, NO_LEASE, RUNNING, Step};
use super::view::ClusterView;
use super::{Member, RETRY};
use crate::broker::{Broker, ClusterHealth, ClusterState, ClusterStatus};
use crate::publisher::Ownership;
use crate::running::{ConfigStore, Revisions, SharedConfiguration, SwapFailure};

/// The pause before a configuration that could not be put in force is tried again. A reload may have fixed the cause.
const SECOND_TRY: Duration = Duration::from_secs(2);

impl Member {
    /// Keeps the broker on the cluster's running configuration, and passes on requests to resync. Never returns.
    pub(super) async fn keep_configuration(self: Arc<Self>, broker: Arc<Broker>) {
        let mut views = self.view.subscribe();
        let mut adopted = None;
        let mut resync = None;
        loop {
            let ClusterView { is_current, running, resync: new_resync, lock, .. } = *views.borrow_and_update();
            let mut outcome = Ok(());
            if !is_current {
                // etcd may come back from a backup, with revisions that this member has seen before.
                adopted = None;
            } else {
                if resync.replace(new_resync).is_some_and(|old| old != new_resync) {
                    broker.resync_configured();
                }
                if adopted != Some(running) {
                    outcome = broker.catch_up().await;
                    adopted = outcome.is_ok().then_some(running);
                    self.is_configured.send_replace(outcome.is_ok());
                }
                // The lock has this member's lease, but an attempt to release it may have failed.
                if lock.is_some() && lock == self.lease.borrow().map(|lease| lease.id) {
                    outcome = outcome.and(broker.share_lock().await.map(drop));
                }
            }
            outcome.as_ref().err().inspect(|reason| self.report(reason));
            tokio::select! {
                _ = views.changed() => {}
                () = sleep(SECOND_TRY), if outcome.is_err() => {}
            }
        }
    }

    /// Fails soon if etcd is unreachable, so that an edit is refused at once and keeps nobody waiting behind it.
    async fn require_etcd(&self) -> Result<(), String> {
        let mut views = self.view.subscribe();
        let is_back = timeout(RETRY * 2, views.wait_for(|view| view.is_current)).await.is_ok();
        is_back.then_some(()).ok_or_else(|| "etcd cannot be reached".into())
    }
}

impl Ownership for Member {
    fn member(&self) -> &str {
        &self.settings.member
    }

    fn ownership_epoch(&self, device: &str) -> Option<i64> {
        let claim = *self.holdings.read().get(device)?;
        claim.map_or(Some(0), |revision| self.live_lease().map(|lease| revision + lease.lapses))
    }
}

impl ClusterHealth for Member {
    fn is_ready(&self) -> bool {
        self.state() == ClusterState::Joined && *self.is_configured.borrow()
    }

    fn status(&self) -> ClusterStatus {
        self.report_status()
    }
}

#[tonic::async_trait]
impl ConfigStore for Member {
    async fn configuration(&self) -> Result<SharedConfiguration, String> {
        self.require_etcd().await?;
        let (running, lock) =
            tokio::try_join!(self.store.get(RUNNING), self.store.get(LOCK)).map_err(|failure| failure.reason)?;
        let own = self.lease.borrow().map(|lease| lease.id);
        let [configuration, lock_revision] =
            [&running, &lock].map(|entry| entry.as_ref().map_or(0, |entry| entry.revision));
        Ok(SharedConfiguration {
            revisions: Revisions { configuration, lock: lock_revision },
            text: running.map(|entry| entry.value),
            locked_on: lock
                .filter(|lock| Some(lock.lease) != own)
                .map(|lock| String::from_utf8_lossy(&lock.value).into()),
        })
    }

    async fn swap(&self, base: Revisions, text: Vec<u8>) -> Result<(), SwapFailure> {
        let steps = vec![
            Step { key: RUNNING.into(), expected: Some(base.configuration), action: Action::Put(text, NO_LEASE) },
            Step { key: LOCK.into(), expected: Some(base.lock), action: Action::Keep },
        ];
        match self.store.commit(steps).await {
            Ok(true) => Ok(()),
            Ok(false) => Err(SwapFailure::Outdated),
            Err(Failure { reason, may_have_worked: true }) => Err(SwapFailure::Unknown(reason)),
            Err(Failure { reason, .. }) => Err(SwapFailure::Refused(reason)),
        }
    }

    async fn set_lock(&self, is_wanted: bool) -> Result<Option<String>, String> {
        self.require_etcd().await?;
        let lease = self.live_lease().ok_or("this member has no lease from etcd")?.id;
        loop {
            let (expected, action) = match (self.store.get(LOCK).await.map_err(|failure| failure.reason)?, is_wanted) {
                (Some(lock), _) if lock.lease != lease => return Ok(Some(String::from_utf8_lossy(&lock.value).into())),
                (Some(_), true) | (None, false) => return Ok(None),
                (Some(lock), false) => (lock.revision, Action::Delete),
                (None, true) => (0, Action::Put(self.settings.member.clone().into(), lease)),
            };
            let step = Step { key: LOCK.into(), expected: Some(expected), action };
            if self.store.commit(vec![step]).await.map_err(|failure| failure.reason)? {
                return Ok(None);
            }
        }
    }
}
