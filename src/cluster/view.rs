//! The cluster's members and owners, as etcd last showed them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;
use futures_util::StreamExt;
use serde::{Deserialize, Serialize};

use super::kv_store::{Changes, Entry, LOCK, LeaseId, MEMBERS, OWNERS, RESYNC, RUNNING, Revision};
use super::{Member, RETRY};
use crate::net::Address;

const FORMAT_VERSION: u32 = 1;

#[derive(Default)]
pub(super) struct ClusterView {
    /// Whether etcd's changes are being followed.
    pub is_current: bool,
    pub members: BTreeMap<Arc<str>, Listed>,
    pub owners: HashMap<Arc<str>, Owner>,
    pub running: Revision,
    pub resync: Revision,
    pub lock: Option<LeaseId>,
}

/// A member, as its record in the store describes it.
pub(super) struct Listed {
    /// The member's address, or `None` if its record cannot be read. Such a member is given no device.
    pub address: Option<Address>,
    /// The devices that the member would take. Members may differ in this while their settings are changed one by one.
    pub devices: BTreeSet<String>,
    pub lease: LeaseId,
    pub revision: Revision,
}

pub(super) struct Owner {
    pub member: Arc<str>,
    pub lease: LeaseId,
    pub revision: Revision,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Record {
    format_version: u32,
    address: String,
    devices: BTreeSet<String>,
}

pub(super) fn record(address: &Address, devices: BTreeSet<String>) -> Vec<u8> {
    let record = Record { format_version: FORMAT_VERSION, address: address.to_string(), devices };
    serde_json::to_vec(&record).unwrap_or_default()
}

fn listed(Entry { value, revision, lease }: Entry) -> Listed {
    let record = serde_json::from_slice::<Record>(&value).ok().filter(|record| record.format_version == FORMAT_VERSION);
    let (address, devices) = record.and_then(|record| Some((record.address.parse().ok()?, record.devices))).unzip();
    Listed { address, devices: devices.unwrap_or_default(), lease, revision }
}

impl ClusterView {
    /// Returns whether the member's record was written by the process that has this lease.
    pub fn lists(&self, member: &str, lease: LeaseId) -> bool {
        self.members.get(member).is_some_and(|listed| listed.lease == lease)
    }

    pub fn apply(&mut self, changes: Changes) {
        for (key, entry) in changes {
            let revision = entry.as_ref().map_or(0, |entry| entry.revision);
            match (key.strip_prefix(MEMBERS), key.strip_prefix(OWNERS), entry) {
                (Some(member), _, Some(entry)) => drop(self.members.insert(member.into(), listed(entry))),
                (Some(member), _, None) => drop(self.members.remove(member)),
                (_, Some(device), Some(Entry { value, lease, .. })) => {
                    let member = String::from_utf8_lossy(&value).into();
                    self.owners.insert(device.into(), Owner { member, lease, revision });
                }
                (_, Some(device), None) => drop(self.owners.remove(device)),
                (.., entry) if key == LOCK => self.lock = entry.map(|entry| entry.lease),
                _ if key == RUNNING => self.running = revision,
                _ if key == RESYNC => self.resync = revision,
                _ => {}
            }
        }
    }
}

impl Member {
    /// Keeps the view current, and watches the store again whenever the connection is lost. Never returns.
    pub(super) async fn keep_view(self: Arc<Self>) {
        loop {
            match self.store.follow().await {
                Ok((entries, mut changes)) => {
                    let mut view = ClusterView { is_current: true, ..ClusterView::default() };
                    view.apply(entries);
                    self.view.send_replace(view);
                    while let Some(changes) = changes.next().await {
                        self.view.send_modify(|view| view.apply(changes));
                    }
                    self.view.send_modify(|view| view.is_current = false);
                }
                Err(failure) => self.report(&failure.reason),
            }
            tokio::time::sleep(RETRY).await;
        }
    }
}
