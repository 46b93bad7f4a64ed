//! Which configured device a message is from.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;
use tracing::warn;

use crate::base::limits::Limits;
use crate::base::metrics::Metrics;
use crate::base::text::{LogThrottle, quoted};
use crate::device::Router;
use crate::store::Mode;

/// A router that sends by itself.
#[derive(Clone, PartialEq)]
pub(crate) struct Sender {
    pub address: IpAddr,
    pub target: Option<String>,
    /// Unless it tells its own.
    pub mode: Mode,
}

type Known = (Sender, Router);

/// Those of one listener.
pub(crate) struct Senders {
    pub(super) limits: Arc<Limits>,
    pub(super) metrics: Arc<Metrics>,
    by_address: RwLock<HashMap<IpAddr, Vec<Known>>>,
    log_throttle: LogThrottle,
}

impl Senders {
    pub fn new(limits: Arc<Limits>, metrics: Arc<Metrics>) -> Arc<Self> {
        Self { limits, metrics, by_address: RwLock::default(), log_throttle: LogThrottle::default() }.into()
    }

    pub fn replace(&self, all: impl Iterator<Item = Known>) {
        let mut by_address = HashMap::<_, Vec<_>>::default();
        for (sender, router) in all {
            by_address.entry(sender.address.to_canonical()).or_default().push((sender, router));
        }
        *self.by_address.write() = by_address;
    }

    /// The first at an address, which answers for what cannot be read far enough to tell. Without one, the message is a stray.
    pub(super) fn first_at(&self, address: IpAddr) -> Option<Router> {
        let first = self.by_address.read().get(&address.to_canonical()).and_then(|all| Some(all.first()?.1.clone()));
        first.or_else(|| self.report_stray(format_args!("{address}")))
    }

    /// The device that has this name as its target, or else one without a target.
    pub(super) fn find(&self, address: IpAddr, name: &str) -> Option<(Router, Mode)> {
        let by_address = self.by_address.read();
        let all = by_address.get(&address.to_canonical()).map_or(&[][..], Vec::as_slice);
        let with = |target| all.iter().find(|(sender, _)| sender.target.as_deref() == target);
        let found = with(Some(name)).or_else(|| with(None)).map(|(sender, router)| (router.clone(), sender.mode));
        found.or_else(|| self.report_stray(format_args!("{} at {address}", quoted(name))))
    }

    pub(super) fn has(&self, address: IpAddr, router: &Router) -> bool {
        self.by_address.read().get(&address.to_canonical()).is_some_and(|all| all.iter().any(|(_, own)| own == router))
    }

    /// Tells every router that the task which reads them all has panicked.
    pub(super) fn report_panic(&self) {
        for (_, router) in self.by_address.read().values().flatten() {
            router.recover_from_panic();
        }
    }

    fn report_stray<T>(&self, sender: std::fmt::Arguments<'_>) -> Option<T> {
        self.metrics.unknown_sender_messages.increment(1);
        if self.log_throttle.is_due() {
            warn!("ignoring {sender}, which is no configured device");
        }
        None
    }
}
