//! What one user may hold at once, so that none can starve the others.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::base::limits::{Limit, Limits};

const REQUESTS_AT_ONCE: usize = 3;
const EVALUATIONS_AT_ONCE: usize = 2;

pub(crate) struct Quota {
    pub connections: Permits,
    pub subscriptions: Permits,
    /// The turns for compiling a filter, and for answering a read.
    pub requests: Throttle,
    /// The turns for libyang's work on the XPaths of subscriptions.
    pub evaluations: Throttle,
}

impl Quota {
    pub(super) fn new(limits: &Arc<Limits>) -> Self {
        Self {
            connections: Permits::new(limits, |limits| &limits.connections_per_user),
            subscriptions: Permits::new(limits, |limits| &limits.subscriptions_per_user),
            requests: Throttle(Semaphore::new(REQUESTS_AT_ONCE).into()),
            evaluations: Throttle(Semaphore::new(EVALUATIONS_AT_ONCE).into()),
        }
    }
}

/// One connection or subscription of a user. It counts against the limit until it is dropped.
pub(crate) type Permit = Arc<()>;

/// Hands out permits up to a limit, and refuses further ones. It is no semaphore, since a reload can change the limit.
pub(crate) struct Permits {
    limits: Arc<Limits>,
    limit: fn(&Limits) -> &Limit,
    /// Every permit is a clone of this one.
    all: Mutex<Permit>,
}

impl Permits {
    fn new(limits: &Arc<Limits>, limit: fn(&Limits) -> &Limit) -> Self {
        Self { limits: limits.clone(), limit, all: Mutex::default() }
    }

    pub fn take(&self) -> Result<Permit, String> {
        let all = self.all.lock();
        let limit = (self.limit)(&self.limits);
        match Arc::strong_count(&all) > limit.get() {
            true => Err(format!("this user has reached {limit}")),
            false => Ok(all.clone()),
        }
    }

    pub fn includes(&self, permit: &Permit) -> bool {
        Arc::ptr_eq(&self.all.lock(), permit)
    }
}

/// Lets a few pieces of work run at once. The others wait for their turn.
pub(crate) struct Throttle(Arc<Semaphore>);

impl Throttle {
    pub async fn take(&self) -> Option<OwnedSemaphorePermit> {
        self.0.clone().acquire_owned().await.ok()
    }
}
