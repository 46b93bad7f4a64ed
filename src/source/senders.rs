//! Which configured device a message is from.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;
use tracing::warn;

use crate::base::text::{LogThrottle, quoted};
use crate::broker::{Broker, Device};
use crate::store::Mode;

/// A router that sends by itself.
#[derive(Clone, PartialEq)]
pub(crate) struct Sender {
    pub address: IpAddr,
    pub target: Option<String>,
    /// Unless it tells its own.
    pub mode: Mode,
}

type Known = (Sender, Arc<Device>);

/// Those of one listener.
pub(crate) struct Senders {
    broker: Arc<Broker>,
    by_address: RwLock<HashMap<IpAddr, Vec<Known>>>,
    log_throttle: LogThrottle,
}

impl Senders {
    pub fn new(broker: Arc<Broker>) -> Arc<Self> {
        Self { broker, by_address: RwLock::default(), log_throttle: LogThrottle::default() }.into()
    }

    pub fn replace(&self, all: impl Iterator<Item = Known>) {
        let mut by_address = HashMap::<_, Vec<_>>::default();
        all.for_each(|known| by_address.entry(known.0.address.to_canonical()).or_default().push(known));
        *self.by_address.write() = by_address;
    }

    /// The first at an address, which answers for what cannot be read far enough to tell. Without one, the message is a stray.
    pub(super) fn first_at(&self, address: IpAddr) -> Option<Arc<Device>> {
        let first = self.by_address.read().get(&address.to_canonical()).and_then(|all| Some(all.first()?.1.clone()));
        first.or_else(|| self.report_stray(format_args!("{address}")))
    }

    /// The device that has this name as its target, or else one without a target.
    pub(super) fn find(&self, address: IpAddr, name: &str) -> Option<(Arc<Device>, Mode)> {
        let by_address = self.by_address.read();
        let all = by_address.get(&address.to_canonical()).map_or(&[][..], Vec::as_slice);
        let with = |target| all.iter().find(|(sender, _)| sender.target.as_deref() == target);
        let found = with(Some(name)).or_else(|| with(None)).map(|(sender, device)| (device.clone(), sender.mode));
        found.or_else(|| self.report_stray(format_args!("{} at {address}", quoted(name))))
    }

    pub(super) fn has(&self, address: IpAddr, device: &Arc<Device>) -> bool {
        self.by_address
            .read()
            .get(&address.to_canonical())
            .is_some_and(|all| all.iter().any(|(_, own)| Arc::ptr_eq(own, device)))
    }

    fn report_stray<T>(&self, sender: std::fmt::Arguments<'_>) -> Option<T> {
        self.broker.count_stray();
        if self.log_throttle.is_due() {
            warn!("ignoring {sender}, which is no configured device");
        }
        None
    }
}
