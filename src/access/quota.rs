//! What one user may hold at once, so that none can starve the others.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::base::limits::{CONNECTIONS_PER_USER, Limit, SUBSCRIPTIONS_PER_USER};

const REQUESTS_AT_ONCE: usize = 3;
const EVALUATIONS_AT_ONCE: usize = 2;

pub(crate) struct Quota {
    pub connections: Permits,
    pub subscriptions: Permits,
    /// For compiling a filter, and for answering a read.
    pub requests: Throttle,
    /// For libyang's work on the XPaths of subscriptions.
    pub evaluations: Throttle,
}

impl Default for Quota {
    fn default() -> Self {
        Self {
            connections: Permits::new(&CONNECTIONS_PER_USER),
            subscriptions: Permits::new(&SUBSCRIPTIONS_PER_USER),
            requests: Throttle(Semaphore::new(REQUESTS_AT_ONCE).into()),
            evaluations: Throttle(Semaphore::new(EVALUATIONS_AT_ONCE).into()),
        }
    }
}

/// Taken until it is dropped.
pub(crate) type Permit = Arc<()>;

/// Whoever finds none is refused.
pub(crate) struct Permits {
    limit: &'static Limit,
    all: Mutex<Permit>,
}

impl Permits {
    fn new(limit: &'static Limit) -> Self {
        Self { limit, all: Mutex::default() }
    }

    pub fn take(&self) -> Result<Permit, String> {
        let all = self.all.lock();
        match Arc::strong_count(&all) > self.limit.get() {
            true => Err(format!("this user has reached {}", self.limit)),
            false => Ok(all.clone()),
        }
    }

    pub fn includes(&self, permit: &Permit) -> bool {
        Arc::ptr_eq(&self.all.lock(), permit)
    }
}

/// Whoever finds none waits.
pub(crate) struct Throttle(Arc<Semaphore>);

impl Throttle {
    pub async fn take(&self) -> Option<OwnedSemaphorePermit> {
        self.0.clone().acquire_owned().await.ok()
    }
}
