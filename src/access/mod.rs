//! Who is asking, and what they may do: a role, perhaps a confinement, and the rules of NACM (RFC 8341).

mod policy;
mod quota;
mod rights;
mod users;

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

pub(crate) use self::policy::{Operation, Policy};
pub(crate) use self::quota::{Permit, Quota};
pub(crate) use self::rights::{Resource, Rights};
pub(crate) use self::users::{Confinement, LoginError, Password, Principal, Role, User, Users};
use crate::base::limits::Limits;

/// The access rules that are in force, what they have denied, and each user's quota.
pub(crate) struct AccessControl {
    limits: Arc<Limits>,
    policy: Mutex<Arc<Policy>>,
    denials: Mutex<Denials>,
    /// Each user's quota, by name. Configured subscriptions share the one under `None`.
    quotas: Mutex<HashMap<Option<String>, Arc<Quota>>>,
}

/// The counters of NACM.
#[derive(Clone, Copy, Default)]
pub(crate) struct Denials {
    pub operations: u32,
    pub writes: u32,
    pub notifications: u32,
}

impl AccessControl {
    pub fn new(limits: Arc<Limits>) -> Self {
        Self { limits, policy: Mutex::default(), denials: Mutex::default(), quotas: Mutex::default() }
    }

    pub fn set_policy(&self, policy: Arc<Policy>) {
        *self.policy.lock() = policy;
    }

    pub fn rights(&self, who: &Principal) -> Rights {
        Rights::new(who, self.policy.lock().clone())
    }

    /// Returns the quota of a user, or with `None` that of the configured subscriptions.
    pub fn quota(&self, who: Option<&Principal>) -> Arc<Quota> {
        let name = who.map(|who| who.name().unwrap_or_default().into());
        self.quotas.lock().entry(name).or_insert_with(|| Quota::new(&self.limits).into()).clone()
    }

    pub fn denials(&self) -> Denials {
        *self.denials.lock()
    }

    pub fn count_denial(&self, counter: impl FnOnce(&mut Denials) -> &mut u32) {
        let mut denials = self.denials.lock();
        let counter = counter(&mut denials);
        *counter = counter.wrapping_add(1);
    }
}
