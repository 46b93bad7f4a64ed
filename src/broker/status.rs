//! Collects what the broker reports about itself. `tagpush status` and `/metrics` both show this, so they cannot disagree.

use std::sync::Arc;

use foldhash::HashMap;

use super::Broker;
use crate::access::{Operation, Principal, Rights};
use crate::base::fault::Fault;
use crate::base::memory;
use crate::base::memory::MemoryStatus;
use crate::base::time::Timestamp;
use crate::device::Device;
use crate::device::DeviceStatus;
use crate::publisher::Subscription;
use crate::publisher::SubscriptionStatus;
use crate::receiver::ReceiverStatus;
use crate::rpc::RpcError;

#[derive(Debug)]
pub(crate) struct Status {
    pub time: Timestamp,
    pub devices: Vec<DeviceStatus>,
    pub subscriptions: Vec<SubscriptionStatus>,
    pub receivers: Vec<ReceiverStatus>,
    pub memory: MemoryStatus,
    pub cluster: Option<ClusterStatus>,
}

/// What the status and the readiness probe ask of a cluster. Its types are here since `cluster` uses the broker.
pub(crate) trait ClusterHealth: Send + Sync {
    fn is_ready(&self) -> bool;

    fn status(&self) -> ClusterStatus;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ClusterState {
    Joining,
    Joined,
    /// The member's lease has run out.
    CutOff,
    Leaving,
}

impl ClusterState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Joining => "joining",
            Self::Joined => "joined",
            Self::CutOff => "cut-off",
            Self::Leaving => "leaving",
        }
    }
}

#[derive(Debug)]
pub(crate) struct ClusterStatus {
    pub name: String,
    pub member: String,
    pub state: ClusterState,
    pub has_etcd: bool,
    /// Whether the last configuration that etcd gave is in force.
    pub is_configured: bool,
    pub members: Vec<MemberStatus>,
    /// The member that owns each device.
    pub owners: HashMap<Arc<str>, String>,
    pub unowned: usize,
    pub takeovers: u64,
    pub lease_losses: u64,
    pub last_error: Option<Fault>,
}

#[derive(Debug)]
pub(crate) struct MemberStatus {
    pub name: String,
    pub address: String,
    pub devices: usize,
}

impl Broker {
    /// Returns whether every source has had its first try, and the broker is in its cluster and not stopping.
    pub fn is_ready(&self) -> bool {
        self.cluster.get().is_none_or(|cluster| cluster.health.is_ready())
            && !self.publisher.is_stopping()
            && self.fleet().devices.iter().all(|device| device.health.has_started())
    }

    /// Waits until every source has had its first try.
    pub async fn devices_started(&self) {
        for device in &self.fleet().devices {
            device.health.started().await;
        }
    }

    pub fn status(&self) -> Status {
        self.status_within(&Rights::unlimited())
    }

    /// Returns the status as a user may see it. One who may not read all subscriptions sees only their own.
    pub fn status_for(&self, who: &Principal) -> Result<Status, RpcError> {
        self.authorize(who, "tagpush", "get-status").map(|rights| self.status_within(&rights))
    }

    fn status_within(&self, rights: &Rights) -> Status {
        let fleet = self.fleet();
        let shows_all = fleet.shows_whole(rights, "/sn:subscriptions");
        let shows_receivers = fleet.shows_whole(rights, "/tagpush:receivers");
        let is_shown = |subscription: &Arc<Subscription>| {
            shows_all || subscription.owner.as_ref().is_some_and(|owner| owner.name() == rights.who.name())
        };
        let shown = self.publisher.subscriptions().into_iter().filter(is_shown);
        let mut subscriptions: Vec<_> = shown.flat_map(|subscription| subscription.status()).collect();
        if shows_all {
            subscriptions.extend(self.publisher.invalid_subscriptions());
        }
        let device_status = |device: &Arc<Device>| {
            let mut status = device.status();
            // An error may quote data, and a path may have keys, so both need the right to read everything.
            if !rights.view(device.resource(), Operation::Read).is_ok_and(|view| view.is_everything()) {
                status.last_error = None;
                status.router = None;
            }
            status
        };
        Status {
            cluster: self.cluster.get().filter(|_| shows_receivers).map(|cluster| cluster.health.status()),
            memory: memory::status(&self.limits),
            devices: fleet
                .devices
                .iter()
                .filter(|device| rights.knows_device(&device.name))
                .map(device_status)
                .collect(),
            subscriptions,
            receivers: self.receivers().iter().filter(|_| shows_receivers).map(|receiver| receiver.status()).collect(),
            time: self.now(),
        }
    }
}
