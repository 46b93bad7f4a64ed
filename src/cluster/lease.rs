//! Keeps a member's lease alive, and tracks how long the member may trust it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::kv_store::LeaseId;
use super::{Member, RETRY};

/// How often a lease is renewed within its lifetime, so that a few renewals may fail.
const RENEWALS: u32 = 5;
/// The most by which a lease is given up early, to allow for clock drift and for updates that are in flight.
const MARGIN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) struct Lease {
    pub id: LeaseId,
    /// When the member stops trusting the lease. It counts from when the last renewal was sent, so the lease ends here
    /// before it ends in etcd.
    pub deadline: Instant,
    /// How often the deadline has passed, for this lease and the earlier ones together.
    pub lapses: i64,
}

impl Lease {
    pub fn is_live_at(&self, now: Instant) -> bool {
        now < self.deadline
    }
}

impl Member {
    pub(super) fn live_lease(&self) -> Option<Lease> {
        self.lease.borrow().filter(|lease| lease.is_live_at(Instant::now()))
    }

    pub(super) fn margin(&self) -> Duration {
        MARGIN.min(self.settings.lease / 10)
    }

    /// Obtains a lease and keeps renewing it. Returns once the member has left the cluster.
    pub(super) async fn keep_lease(self: Arc<Self>) {
        let (time, mut known) = (self.settings.lease, None::<LeaseId>);
        loop {
            let sent = Instant::now();
            let renewed = match known {
                Some(id) => self.store.renew(id).await.map(|is_there| is_there.then_some(id)),
                None if self.offer.borrow().is_leaving => return,
                None => self.store.grant(time).await.map(Some),
            };
            match renewed {
                Ok(Some(id)) => {
                    let has_lapsed = i64::from(self.live_lease().is_none());
                    let lapses = self.lease.borrow().map_or(0, |lease| lease.lapses + has_lapsed);
                    known = Some(id);
                    self.lease.send_replace(Some(Lease { id, deadline: sent + time - self.margin(), lapses }));
                    sleep_until(sent + time / RENEWALS).await;
                }
                Ok(None) => {
                    known = None;
                    self.lease.send_modify(|lease| {
                        if let Some(lease) = lease {
                            lease.deadline = sent;
                        }
                    });
                }
                Err(failure) => {
                    self.report(&failure.reason);
                    sleep(RETRY).await;
                }
            }
        }
    }
}
