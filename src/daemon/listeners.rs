//! The open ports of a broker, kept as its settings say.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;
use tracing::info;

use crate::base::supervise::VitalTasks;
use crate::broker::Broker;
use crate::config::Service;
use crate::net::{Listener, Priority};
use crate::server;
use crate::source::{self, Protocol, Senders};

/// A port that is open. Dropping it ends its server.
pub(super) struct Port {
    service: Service,
    listener: Listener,
    /// The port's server, until it is started.
    server: Option<BoxFuture<'static, Result<(), String>>>,
    _stop: DropGuard,
}

pub(super) struct Listeners {
    broker: Arc<Broker>,
    vital: VitalTasks,
    /// The routers that may connect, for each protocol of sources that has a listener.
    senders: Vec<(&'static Protocol, Arc<Senders>)>,
    pub servers: TaskTracker,
    ports: Vec<Port>,
}

impl Port {
    fn is_at(&self, service: &Service, listener: &Listener) -> bool {
        name_of(&self.service) == name_of(service) && self.listener.address == listener.address
    }
}

fn name_of(service: &Service) -> &'static str {
    match service {
        Service::Grpc => "gRPC",
        Service::Http => "HTTP",
        Service::Netconf(_) => "NETCONF",
        Service::Source(protocol) => protocol.listener.as_ref().map_or(protocol.name, |listener| listener.title),
    }
}

impl Listeners {
    pub fn new(broker: &Arc<Broker>, vital: &VitalTasks) -> Self {
        let listening = source::PROTOCOLS.into_iter().filter(|protocol| protocol.listener.is_some());
        let senders = listening.map(|protocol| (protocol, Senders::new(broker.limits.clone(), broker.metrics.clone())));
        let (broker, vital) = (broker.clone(), vital.clone());
        Self { senders: senders.collect(), broker, vital, servers: TaskTracker::new(), ports: Vec::new() }
    }

    pub fn senders(&self) -> &[(&'static Protocol, Arc<Senders>)] {
        &self.senders
    }

    /// Opens the `wanted` ports that are not open yet, and does not serve them yet.
    pub async fn open(&self, wanted: &[(Service, Listener)], has_users: bool) -> Result<Vec<Port>, String> {
        let mut opened = Vec::new();
        for (service, listener) in wanted {
            match self.ports.iter().find(|port| port.is_at(service, listener)) {
                Some(port) if port.service == *service && port.listener.has_tls() == listener.has_tls() => {}
                Some(_) => return Err(format!("that change to the {} listener takes a restart", name_of(service))),
                None => opened.push(self.open_one(service.clone(), listener.clone(), has_users).await?),
            }
        }
        Ok(opened)
    }

    async fn open_one(&self, service: Service, mut listener: Listener, has_users: bool) -> Result<Port, String> {
        listener.priority = match service {
            Service::Http => Priority::Health,
            Service::Grpc => Priority::Status,
            Service::Netconf(_) | Service::Source(_) => Priority::Data,
        };
        let (broker, stop) = (self.broker.clone(), CancellationToken::new());
        let (guard, announce) =
            (stop.clone().drop_guard(), |address| info!("listening for {} on {address}", name_of(&service)));
        let bind =
            async || listener.clone().bind(&self.broker.limits).await.inspect(|incoming| announce(incoming.address));
        let server = match &service {
            Service::Grpc => server::grpc::serve(bind().await?, broker, stop).boxed(),
            Service::Http => server::http::serve(bind().await?, broker, stop.cancelled_owned()).map(Ok).boxed(),
            Service::Netconf(host_key) => {
                let key = host_key.read_or_make(!has_users)?;
                server::netconf::serve(bind().await?, key, broker, stop).map(Ok).boxed()
            }
            Service::Source(protocol) => {
                let senders = self.senders.iter().find(|(known, _)| known == protocol).zip(protocol.listener.as_ref());
                let ((_, senders), own) = senders.ok_or_else(|| format!("{} has no listener", protocol.name))?;
                let (address, server) = own.server.bind(&listener, senders.clone(), stop).await?;
                announce(address);
                server
            }
        };
        Ok(Port { service, listener, server: Some(server), _stop: guard })
    }

    /// Closes all ports but the `wanted` ones, of which `opened` are new.
    pub fn keep(&mut self, wanted: &[(Service, Listener)], opened: Vec<Port>) {
        self.ports.retain(|port| {
            let same = wanted.iter().find(|(service, listener)| port.is_at(service, listener));
            same.inspect(|(_, listener)| port.listener.renew(listener)).is_some()
        });
        self.ports.extend(opened);
    }

    pub fn start(&mut self, is_meant: impl Fn(&Service) -> bool) {
        for port in self.ports.iter_mut().filter(|port| is_meant(&port.service)) {
            if let Some(server) = port.server.take() {
                self.servers.spawn(self.vital.watch(&format!("the {} listener", name_of(&port.service)), server));
            }
        }
    }

    pub fn close(&mut self, is_meant: impl Fn(&Service) -> bool) {
        self.ports.retain(|port| !is_meant(&port.service));
    }
}
