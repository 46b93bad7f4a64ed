//! Data in: each source keeps one device's store up to date, and reports to the device what goes wrong.

pub(crate) mod decode;
pub(crate) mod dial_out;
mod file;
pub(crate) mod gnmi;
mod host;
pub(crate) mod member;
pub(crate) mod netconf;
mod senders;
pub(crate) mod udp_notif;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

pub(crate) use self::senders::{Sender, Senders};
use crate::broker::{Device, Model, StalenessPolicy, SubscribeOptions};
use crate::net::Address;

/// With equal ones, a device needs no new start. They hold passwords, so none is `Debug`.
#[derive(Clone, PartialEq)]
pub(crate) enum Source {
    Host,
    File(PathBuf),
    Router(Box<Protocol>, StalenessPolicy),
}

#[derive(Clone, PartialEq)]
pub(crate) enum Protocol {
    Gnmi(gnmi::Settings, SubscribeOptions),
    Netconf(netconf::Settings, SubscribeOptions),
    UdpNotif(Sender),
    DialOut(Sender),
}

/// How to reach a router.
#[derive(Clone, PartialEq)]
pub(crate) struct Access {
    pub address: Address,
    pub username: Option<String>,
    pub password: Option<String>,
    /// One device of a server that has several.
    pub target: Option<String>,
    pub keepalive: Duration,
    pub max_message_bytes: usize,
}

impl Source {
    pub fn new_device(&self, name: &str, model: Arc<Model>, awaits_modules: bool) -> Device {
        match self {
            Self::Host => Device::new(name, "host", host::counter_leaves(&model.schema), model),
            Self::File(_) => Device::new(name, "file", Vec::new(), model),
            Self::Router(protocol, _) => {
                let protocol = match **protocol {
                    Protocol::Gnmi(..) => "gnmi",
                    Protocol::Netconf(..) => "netconf",
                    Protocol::UdpNotif(_) => "udp-notif",
                    Protocol::DialOut(_) => "dial-out",
                };
                Device::router(name, protocol, model, awaits_modules)
            }
        }
    }

    pub fn protocol(&self) -> Option<&Protocol> {
        if let Self::Router(protocol, _) = self { Some(protocol) } else { None }
    }

    /// What would go wrong if it ran now, as far as that can be told without connecting anywhere.
    pub fn problems(&self, device: &Device) -> Vec<String> {
        if let Self::File(path) = self { file::problems(device.schema(), path) } else { Vec::new() }
    }

    /// Never returns. `new_modules` is told when a device has given modules that its model lacks.
    ///
    /// The futures are boxed, or each device would take the memory of the largest.
    pub async fn run(self, device: Arc<Device>, new_modules: Arc<Notify>) {
        match self {
            Self::Host => Box::pin(host::run(&device)).await,
            Self::File(path) => Box::pin(file::run(device, path.into())).await,
            Self::Router(_, staleness) => {
                let _fresh = device.keep_fresh(staleness);
                self.ask(&device, new_modules).await;
                std::future::pending().await
            }
        }
    }

    /// Never returns for a router that is dialled, and at once for any other source.
    pub async fn ask(&self, device: &Arc<Device>, new_modules: Arc<Notify>) {
        match self.protocol().cloned() {
            Some(Protocol::Gnmi(settings, options)) => {
                Box::pin(async { device.keep_asking(&gnmi::Client::new(settings), &options).await }).await;
            }
            Some(Protocol::Netconf(settings, options)) => {
                Box::pin(async { device.keep_asking(&netconf::Client { settings, new_modules }, &options).await }).await;
            }
            // Their listeners fill them.
            Some(Protocol::UdpNotif(_) | Protocol::DialOut(_)) | None => {}
        }
    }

    pub fn staleness(&self) -> StalenessPolicy {
        if let Self::Router(_, staleness) = self { *staleness } else { StalenessPolicy::default() }
    }

    /// Where its modules go, if they are to be fetched.
    pub fn cache(&self) -> Option<&netconf::ModuleCache> {
        if let Protocol::Netconf(settings, _) = self.protocol()? { settings.cache.as_ref() } else { None }
    }

    /// Why only one member of a cluster can read it, if so.
    pub fn bond(&self) -> Option<&'static str> {
        match self.protocol() {
            Some(Protocol::Gnmi(..) | Protocol::Netconf(..)) => None,
            Some(_) => Some("this device sends to one address"),
            None => Some("this source is of one machine"),
        }
    }
}
