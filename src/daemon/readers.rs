//! The task of each device, which runs its source under supervision.

use std::sync::Arc;

use foldhash::HashMap;
use tokio_util::task::AbortOnDropHandle;

use crate::cluster::{Member, Pin, Pins};
use crate::device::{Device, Router};
use crate::source::{ModuleChanges, Protocol, Sender, Source};

pub(super) struct Readers {
    member: Option<Arc<Member>>,
    new_modules: Arc<ModuleChanges>,
    all: Vec<Reader>,
}

struct Reader {
    device: Arc<Device>,
    /// The device's source, or `None` for an aggregate, which the broker computes itself or gets from another member.
    source: Option<Source>,
    pin: Pin,
    _task: AbortOnDropHandle<()>,
}

impl Readers {
    pub fn new(member: Option<Arc<Member>>, new_modules: Arc<ModuleChanges>) -> Self {
        Self { member, new_modules, all: Vec::new() }
    }

    /// Runs a task for each of `devices`, and ends all others. `sources` are those of the first devices. A task whose
    /// device, source and pin are the same goes on.
    pub fn replace(&mut self, devices: &[Arc<Device>], sources: Vec<Source>, pins: &Pins) {
        let mut old: HashMap<_, _> = self.all.drain(..).map(|reader| (Arc::as_ptr(&reader.device), reader)).collect();
        let mut sources = sources.into_iter();
        for device in devices {
            let (source, pin) = (sources.next(), pins[&device.name]);
            let running = old.remove(&Arc::as_ptr(device)).filter(|old| old.source == source && old.pin == pin);
            self.all.push(running.unwrap_or_else(|| self.start(device.clone(), source, pin)));
        }
    }

    /// Returns the routers that connect to this member's listener for `protocol`.
    pub fn senders_of(&self, protocol: &Protocol) -> impl Iterator<Item = (Sender, Router)> {
        self.all.iter().filter(|reader| reader.pin == Pin::Here).filter_map(move |reader| {
            let source = reader.source.as_ref().filter(|source| source.protocol == protocol)?;
            Some((source.sender()?.clone(), reader.device.as_router()?))
        })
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
