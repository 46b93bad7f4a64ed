//! Finds the configured router that a message to a listener is from.

use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;
use tracing::warn;

use super::gnmi::TunnelEnd;
use crate::base::limits::Limits;
use crate::base::metrics::Metrics;
use crate::base::text::{LogThrottle, quoted};
use crate::device::Router;
use crate::store::Mode;

pub(super) const ANY_ADDRESS: IpAddr = IpAddr::V4(std::net::Ipv4Addr::UNSPECIFIED);

/// How a listener recognises a router that connects to the broker.
#[derive(Clone, PartialEq)]
pub(crate) struct Sender {
    /// The address that the router connects from. A tunnel may come from any, and then has [`ANY_ADDRESS`].
    pub address: IpAddr,
    /// The name in the router's messages, which tells apart several devices at one address.
    pub target: Option<String>,
    /// The mode to assume, unless the router's messages state one.
    pub mode: Mode,
    /// Where the listener puts the router's tunnel, if the router opens one.
    pub(super) tunnel: TunnelEnd,
}

impl Sender {
    pub fn new(address: IpAddr, target: Option<String>, mode: Mode) -> Self {
        Self { address, target, mode, tunnel: TunnelEnd::default() }
    }
}

/// The routers that may send to one listener.
pub(crate) struct Senders {
    pub(super) limits: Arc<Limits>,
    pub(super) metrics: Arc<Metrics>,
    by_address: RwLock<HashMap<IpAddr, Vec<(Sender, Router)>>>,
    log_throttle: LogThrottle,
}

impl Senders {
    pub fn new(limits: Arc<Limits>, metrics: Arc<Metrics>) -> Arc<Self> {
        Self { limits, metrics, by_address: RwLock::default(), log_throttle: LogThrottle::default() }.into()
    }

    /// Replaces all routers, at the start and on a reload.
    pub fn replace(&self, all: impl Iterator<Item = (Sender, Router)>) {
        let mut by_address = HashMap::<_, Vec<_>>::default();
        for (sender, router) in all {
            by_address.entry(sender.address.to_canonical()).or_default().push((sender, router));
        }
        *self.by_address.write() = by_address;
    }

    /// Takes out the routers `gone`, each given by its address and its name, and adds the `new` ones.
    pub fn change(&self, gone: &[(IpAddr, Arc<str>)], new: impl Iterator<Item = (Sender, Router)>) {
        let mut by_address = self.by_address.write();
        for (address, name) in gone {
            if let Entry::Occupied(mut at_address) = by_address.entry(address.to_canonical()) {
                at_address.get_mut().retain(|(_, router)| router.device.name != *name);
                if at_address.get().is_empty() {
                    at_address.remove();
                }
            }
        }
        for (sender, router) in new {
            by_address.entry(sender.address.to_canonical()).or_default().push((sender, router));
        }
    }

    /// Returns the first router at `address`, which gets the errors of messages that cannot be read far enough to name
    /// their device. If there is none, reports an unknown sender.
    pub(super) fn first_at(&self, address: IpAddr) -> Option<Router> {
        let first = self.by_address.read().get(&address.to_canonical()).and_then(|all| Some(all.first()?.1.clone()));
        first.or_else(|| self.report_unknown_sender(format_args!("{address}")))
    }

    /// Returns the router at `address` whose target is `name`, or else one without a target, with its configured mode.
    /// If there is none, reports an unknown sender.
    pub(super) fn find(&self, address: IpAddr, name: &str) -> Option<(Router, Mode)> {
        let by_address = self.by_address.read();
        let all = by_address.get(&address.to_canonical()).map_or(&[][..], Vec::as_slice);
        let with = |target| all.iter().find(|(sender, _)| sender.target.as_deref() == target);
        let found = with(Some(name)).or_else(|| with(None)).map(|(sender, router)| (router.clone(), sender.mode));
        found.or_else(|| self.report_unknown_sender(format_args!("{} at {address}", quoted(name))))
    }

    /// Returns where the tunnel goes that registers the target `name` from `address`, if that is a configured router.
    pub(super) fn tunnel_end(&self, address: IpAddr, name: &str) -> Option<TunnelEnd> {
        let by_address = self.by_address.read();
        let with = |address, target| by_address.get(&address)?.iter().find(|(own, _)| own.target.as_deref() == target);
        let address = address.to_canonical();
        let found = with(address, Some(name)).or_else(|| with(ANY_ADDRESS, Some(name))).or_else(|| with(address, None));
        found.map(|(sender, _)| sender.tunnel.clone())
    }

    /// Returns whether every router at `address` has its modules.
    pub(super) fn can_read_all_at(&self, address: IpAddr) -> bool {
        let by_address = self.by_address.read();
        by_address.get(&address.to_canonical()).into_iter().flatten().all(|(_, router)| router.device.can_be_read())
    }

    /// Returns whether `router` is still configured at `address`.
    pub(super) fn has(&self, address: IpAddr, router: &Router) -> bool {
        self.by_address.read().get(&address.to_canonical()).is_some_and(|all| all.iter().any(|(_, own)| own == router))
    }

    /// Tells every router that the task which reads them all has panicked.
    pub(super) fn report_panic(&self) {
        for (_, router) in self.by_address.read().values().flatten() {
            router.recover_from_panic();
        }
    }

    /// Counts and logs a message from no configured device. Always returns `None`.
    pub(super) fn report_unknown_sender<T>(&self, sender: std::fmt::Arguments<'_>) -> Option<T> {
        self.metrics.unknown_sender_messages.increment(1);
        if self.log_throttle.is_due() {
            warn!("ignoring {sender}, which is no configured device");
        }
        None
    }
}
