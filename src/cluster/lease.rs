//! A member's lease, and how long it may trust it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::kv_store::LeaseId;
use super::{Member, RETRY};

/// Renewals in the time of one lease, so that a few may fail.
const RENEWALS: u32 = 5;
/// The most that a lease is given up early, for clocks that run apart and for updates that are on their way.
const MARGIN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) struct Lease {
    pub id: LeaseId,
    /// Counted from when the last renewal was sent, so it ends here before it ends in etcd.
    pub deadline: Instant,
    /// How often the deadline has passed, of this lease and those before.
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

    /// Returns once the member has left.
    pub(super) async fn keep_lease(self: Arc<Self>) {
        let (time, mut known) = (self.settings.lease, None::<LeaseId>);
        loop {
            let sent = Instant::now();
            let renewed = match known {
                Some(id) => self.ledger.renew(id).await.map(|is_there| is_there.then_some(id)),
                None if self.offer.borrow().is_leaving => return,
                None => self.ledger.grant(time).await.map(Some),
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
                    self.lease.send_modify(|lease| lease.iter_mut().for_each(|lease| lease.deadline = sent));
                }
                Err(failure) => {
                    self.report(&failure.reason);
                    sleep(RETRY).await;
                }
            }
        }
    }
}
