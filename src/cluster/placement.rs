//! Decides which member should own each device, and what this member must therefore do. Time is passed in.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;
use sha2::{Digest, Sha256};
use tokio::time::Instant;

use super::kv_store::Revision;
use super::lease::Lease;
use super::view::{ClusterView, Owner};
use super::{Offer, Pin};
use crate::net::Address;

/// Where a device is read.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Place {
    Here,
    At { member: Arc<str>, address: Address },
}

/// What a member must do to match its view of the cluster.
#[derive(Default)]
pub(super) struct Decision {
    /// The devices to send updates for, each with the revision of its claim. A pinned device needs no claim.
    pub holdings: HashMap<Arc<str>, Option<Revision>>,
    /// The claims to withdraw.
    pub releases: HashMap<Arc<str>, Revision>,
    pub claims: Vec<Arc<str>>,
    pub places: HashMap<Arc<str>, Place>,
}

/// Hashes the name of a member or a device. Members of different releases must get the same hash.
fn hash(name: &str) -> u64 {
    Sha256::digest(name).first_chunk().copied().map_or(0, u64::from_be_bytes)
}

/// Mixes bits with the last step of SplitMix64.
fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// Returns a function that names the member that should own a device. It uses rendezvous hashing, so a member that
/// comes or goes moves only the devices that it gains or had.
pub(super) fn preferred(view: &ClusterView) -> impl Fn(&str) -> Option<Arc<str>> {
    let members: Vec<_> = view.members.iter().map(|(name, listed)| (hash(name), name, &listed.devices)).collect();
    move |device| {
        let (own, willing) = (hash(device), members.iter().filter(|(.., devices)| devices.contains(device)));
        willing.max_by_key(|(member, ..)| mix(member ^ own)).map(|(_, name, _)| Arc::clone(name))
    }
}

impl Offer {
    fn pin(&self, device: &str) -> Pin {
        self.pins.get(device).copied().filter(|_| !self.is_leaving).unwrap_or(Pin::Elsewhere)
    }

    pub(super) fn devices(&self) -> BTreeSet<String> {
        self.pins.keys().filter(|device| self.pin(device) != Pin::Elsewhere).map(ToString::to_string).collect()
    }
}

/// Decides what `member` owns, claims and releases. `released` has the claims that it has begun to withdraw: the view
/// may still show one after etcd has given the device to another member.
pub(super) fn decide(
    view: &ClusterView,
    member: &str,
    last_lease: Option<Lease>,
    now: Instant,
    offer: &Offer,
    released: &HashMap<Arc<str>, Revision>,
) -> Decision {
    let (preferred, mut decision) = (preferred(view), Decision::default());
    let lease = last_lease.filter(|lease| lease.is_live_at(now)).map(|lease| lease.id);
    let is_listed = lease.is_some_and(|lease| view.lists(member, lease));
    let is_due = |device: &str| match offer.pin(device) {
        Pin::Anywhere => preferred(device).as_deref() == Some(member),
        pin => pin == Pin::Here,
    };
    for (device, owner) in &view.owners {
        if Some(owner.lease) == lease {
            if is_due(device) && released.get(device) != Some(&owner.revision) {
                decision.holdings.insert(device.clone(), Some(owner.revision));
            } else {
                decision.releases.insert(device.clone(), owner.revision);
            }
            decision.places.insert(device.clone(), Place::Here);
        } else if *owner.member != *member
            && let Some(address) = view.members.get(&owner.member).and_then(|listed| listed.address.clone())
        {
            decision.places.insert(device.clone(), Place::At { member: owner.member.clone(), address });
        }
    }
    for device in offer.pins.keys() {
        if is_listed && !view.owners.contains_key(device) && is_due(device) {
            decision.claims.push(device.clone());
        }
        // A pinned device needs no claim, but gives way to the claim of a member whose settings differ, or of another
        // process with this member's name.
        let is_taken = |owner: &Owner| Some(owner.lease) != last_lease.map(|lease| lease.id);
        if offer.pin(device) == Pin::Here && !view.owners.get(device).is_some_and(is_taken) {
            decision.holdings.insert(device.clone(), None);
            decision.places.insert(device.clone(), Place::Here);
        }
    }
    decision
}
