//! What a member needs of etcd. Keys are without the cluster's prefix.

use std::time::Duration;

use futures_util::stream::BoxStream;

/// A member, under its lease: its address, and the devices that it would take.
pub(super) const MEMBERS: &str = "members/";
/// A device, under the lease of its owner: that member's name.
pub(super) const OWNERS: &str = "owners/";
/// The running configuration, in the format of its file.
pub(super) const RUNNING: &str = "running";
/// Under the lease of the member where a NETCONF session has locked that: the member's name.
pub(super) const LOCK: &str = "lock";
/// Written when a member has delivered updates of devices that it no longer owned.
pub(super) const RESYNC: &str = "resync";

pub(super) type LeaseId = i64;
pub(super) const NO_LEASE: LeaseId = 0;

/// Of the last change to a key. One that is absent has 0.
pub(super) type Revision = i64;

#[derive(Clone)]
pub(super) struct Entry {
    pub value: Vec<u8>,
    pub revision: Revision,
    pub lease: LeaseId,
}

/// A key without an entry is deleted.
pub(super) type Changes = Vec<(String, Option<Entry>)>;

/// One key of a transaction.
pub(super) struct Step {
    pub key: String,
    /// The revision that it must have.
    pub expected: Option<Revision>,
    pub action: Action,
}

pub(super) enum Action {
    Keep,
    Put(Vec<u8>, LeaseId),
    Delete,
}

/// etcd's default limit is 128.
pub(super) const MAX_STEPS: usize = 100;

#[derive(Debug)]
pub(super) struct Failure {
    pub reason: String,
    /// Whether the request was sent, and no answer came.
    pub may_have_worked: bool,
}

pub(super) type Outcome<T> = Result<T, Failure>;

/// Each call has a time limit.
#[tonic::async_trait]
pub(super) trait KvStore: Send + Sync {
    async fn grant(&self, time: Duration) -> Outcome<LeaseId>;

    /// Says whether it still was there.
    async fn renew(&self, lease: LeaseId) -> Outcome<bool>;

    async fn revoke(&self, lease: LeaseId) -> Outcome<()>;

    async fn get(&self, key: &str) -> Outcome<Option<Entry>>;

    /// All entries, and then their changes, until the connection is lost.
    async fn follow(&self) -> Outcome<(Changes, BoxStream<'static, Changes>)>;

    /// All steps or none. Says whether each key had the revision that was expected.
    async fn commit(&self, steps: Vec<Step>) -> Outcome<bool>;
}
