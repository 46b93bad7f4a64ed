//! The task of each device, which runs its source under supervision.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use indexmap::IndexMap;
use tokio_util::task::AbortOnDropHandle;

use crate::cluster::{Member, Pin, Pins};
use crate::config::DescribedDevice;
use crate::device::{Device, Router};
use crate::source::{ModuleChanges, Protocol, Sender, Source};

pub(super) struct Readers {
    member: Option<Arc<Member>>,
    new_modules: Arc<ModuleChanges>,
    all: IndexMap<Arc<str>, Reader>,
}

struct Reader {
    device: Arc<Device>,
    /// The device's source, or `None` for an aggregate, which the broker computes itself or gets from another member.
    source: Option<Source>,
    pin: Pin,
    _task: AbortOnDropHandle<()>,
}

impl Reader {
    fn sender(&self, protocol: &Protocol) -> Option<(Sender, Router)> {
        let source = self.source.as_ref().filter(|source| source.protocol == protocol && self.pin == Pin::Here)?;
        Some((source.sender()?.clone(), self.device.as_router()?))
    }
}

impl Readers {
    pub fn new(member: Option<Arc<Member>>, new_modules: Arc<ModuleChanges>) -> Self {
        Self { member, new_modules, all: IndexMap::new() }
    }

    /// Runs a task for each of `devices`, and ends all others. `sources` are those of the first devices. A task whose
    /// device, source and pin are the same goes on.
    pub fn replace(&mut self, devices: &[Arc<Device>], sources: Vec<Source>, pins: &Pins) {
        let (mut old, mut sources) = (std::mem::take(&mut self.all), sources.into_iter());
        for device in devices {
            let reader = self.reader(old.swap_remove(&device.name), device, sources.next(), pins[&device.name]);
            self.all.insert(device.name.clone(), reader);
        }
    }

    /// Runs the task of one device, and leaves all others as they are.
    pub fn set(&mut self, device: &Arc<Device>, source: Source, pin: Pin) {
        let old = self.all.swap_remove(&device.name);
        self.all.insert(device.name.clone(), self.reader(old, device, Some(source), pin));
    }

    pub fn remove(&mut self, name: &str) {
        self.all.swap_remove(name);
    }

    /// Returns whether one of `changed` dials in with the address and the target of a device that stays as it is.
    pub fn has_mistakable_sender(&self, changed: &[DescribedDevice], removed: &[Arc<str>]) -> bool {
        fn identity(source: &Source) -> Option<(&str, IpAddr, &Option<String>)> {
            source.sender().map(|sender| (source.protocol.name, sender.address, &sender.target))
        }
        let new: HashMap<_, _> =
            changed.iter().filter_map(|own| Some((identity(&own.source)?, &own.device.name))).collect();
        let clashes = |(name, reader): (&Arc<str>, &Reader)| {
            let other = reader.source.as_ref().and_then(identity).and_then(|own| new.get(&own));
            other.is_some_and(|&other| other != name && !removed.contains(name))
        };
        !new.is_empty() && self.all.iter().any(clashes)
    }

    pub fn pins(&self) -> Pins {
        self.all.iter().map(|(name, reader)| (name.clone(), reader.pin)).collect()
    }

    /// Returns `old` if it has the same device, source and pin, and else a new task.
    fn reader(&self, old: Option<Reader>, device: &Arc<Device>, source: Option<Source>, pin: Pin) -> Reader {
        let running = old.filter(|old| Arc::ptr_eq(&old.device, device) && old.source == source && old.pin == pin);
        running.unwrap_or_else(|| self.start(device.clone(), source, pin))
    }

    /// Returns the routers that connect to this member's listener for `protocol`.
    pub fn senders_of(&self, protocol: &Protocol) -> impl Iterator<Item = (Sender, Router)> {
        self.all.values().filter_map(move |reader| reader.sender(protocol))
    }

    /// Returns those of [`Self::senders_of`] that are among `names`.
    pub fn senders_among(&self, protocol: &Protocol, names: &[Arc<str>]) -> impl Iterator<Item = (Sender, Router)> {
        names.iter().filter_map(move |name| self.all.get(name)?.sender(protocol))
    }

    fn start(&self, device: Arc<Device>, source: Option<Source>, pin: Pin) -> Reader {
        let member = self.member.clone().filter(|_| pin != Pin::Here);
        if let Some(source) = &source {
            source.prepare(&device);
        }
        let task = {
            let (device, source, new_modules) = (device.clone(), source.clone(), self.new_modules.clone());
            async move { device.supervise(|| read(&device, source.as_ref(), member.as_deref(), &new_modules)).await }
        };
        Reader { device, source, pin, _task: AbortOnDropHandle::new(tokio::spawn(task)) }
    }
}

/// Reads a device through `member` if the cluster decides who owns it, and else from its source.
async fn read(
    device: &Arc<Device>,
    source: Option<&Source>,
    member: Option<&Member>,
    new_modules: &Arc<ModuleChanges>,
) {
    match (member.zip(device.as_router()), source) {
        _ if !device.can_be_read() => {}
        // The future is boxed, or every device would take its memory, also outside a cluster.
        (Some((member, router)), _) => Box::pin(member.run_device(source, &router, new_modules)).await,
        (None, Some(source)) => source.run(device, new_modules).await,
        (None, None) => {}
    }
}
