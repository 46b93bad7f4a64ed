//! The key-value store that a member needs, which etcd provides. Keys are given without the cluster's prefix.

use std::time::Duration;

use futures_util::stream::BoxStream;

/// The prefix of each member's key, under that member's lease. The value has its address and the devices that it would
/// take.
pub(super) const MEMBERS: &str = "members/";
/// The prefix of each owned device's key, under the owner's lease. The value is the owner's name.
pub(super) const OWNERS: &str = "owners/";
/// The key of the running configuration, in the format of its file.
pub(super) const RUNNING: &str = "running";
/// The key of the NETCONF lock on the running configuration. It has the name and the lease of the member whose session
/// holds the lock.
pub(super) const LOCK: &str = "lock";
/// The key that a member writes after it has delivered updates of devices that it had given up. All members then resync
/// their configured subscriptions.
pub(super) const RESYNC: &str = "resync";

pub(super) type LeaseId = i64;
pub(super) const NO_LEASE: LeaseId = 0;

/// The revision of the last change to a key. A key that is absent has revision 0.
pub(super) type Revision = i64;

#[derive(Clone)]
pub(super) struct Entry {
    pub value: Vec<u8>,
    pub revision: Revision,
    pub lease: LeaseId,
}

/// Keys with their new entries. `None` means that the key is deleted.
pub(super) type Changes = Vec<(String, Option<Entry>)>;

/// The condition on one key in a transaction, and the action on it.
pub(super) struct Step {
    pub key: String,
    /// The revision that the key must have, or `None` for any.
    pub expected: Option<Revision>,
    pub action: Action,
}

pub(super) enum Action {
    Keep,
    Put(Vec<u8>, LeaseId),
    Delete,
}

/// The most steps in one transaction. etcd's default limit is 128.
pub(super) const MAX_STEPS: usize = 100;

#[derive(Debug)]
pub(super) struct Failure {
    pub reason: String,
    /// Whether the request may have taken effect: it was sent, and was not clearly rejected.
    pub may_have_worked: bool,
}

pub(super) type Outcome<T> = Result<T, Failure>;

/// A key-value store with leases, watches and transactions. Each call has a time limit.
#[tonic::async_trait]
pub(super) trait KvStore: Send + Sync {
    async fn grant(&self, time: Duration) -> Outcome<LeaseId>;

    /// Renews a lease, and returns whether it still existed.
    async fn renew(&self, lease: LeaseId) -> Outcome<bool>;

    async fn revoke(&self, lease: LeaseId) -> Outcome<()>;

    async fn get(&self, key: &str) -> Outcome<Option<Entry>>;

    /// Returns all entries, and a stream of their changes that ends when the connection is lost.
    async fn follow(&self) -> Outcome<(Changes, BoxStream<'static, Changes>)>;

    /// Applies all steps or none. Returns whether they were applied, which needs each key to have its expected
    /// revision.
    async fn commit(&self, steps: Vec<Step>) -> Outcome<bool>;
}
