//! The listener for UDP-notif (draft-ietf-netconf-udp-notif).

mod datagram;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::net::UdpSocket;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::debug;

use self::datagram::{Datagram, Ids, Reassembly};
use super::decode::offload_if_large;
use super::decode::yang_push::{Notification, Progress};
use super::settings::ROUTER_KEYS;
use super::{Protocol, Reader, Senders, Server, SourceListener};
use crate::base::metrics::TaskKind;
use crate::base::supervise::restart_on_panic;
use crate::base::text::{quoted, replace_invalid_bytes};
use crate::device::{Router, StreamWriter};
use crate::document;
use crate::store::{Mode, StreamState};

/// Of publishers, and of subscriptions, at one address.
const MAX_PER_ADDRESS: usize = 1024;
const TIDYING: Duration = Duration::from_millis(500);

pub(super) static PROTOCOL: Protocol = Protocol {
    name: "udp-notif",
    keys: &[ROUTER_KEYS],
    read: |settings| settings.sender().map(Reader::Sender),
    listener: Some(SourceListener {
        title: "UDP-notif",
        server: Server::Udp(|socket, senders, stop| Box::pin(serve(socket, senders, stop))),
    }),
};

/// Serves until `stop`. This one task decodes the datagrams of all routers, so a panic on one of them only starts it
/// again, and does not end the process as it does in other listeners.
async fn serve(socket: UdpSocket, senders: Arc<Senders>, stop: CancellationToken) -> Result<(), String> {
    let start = || receive(&socket, senders.clone(), &stop);
    restart_on_panic(&senders.metrics, TaskKind::Listener, "UDP-notif", start, || senders.report_panic()).await;
    Ok(())
}

async fn receive(socket: &UdpSocket, senders: Arc<Senders>, stop: &CancellationToken) {
    let mut listener = Listener::new(senders);
    let (mut buffer, mut ticks) = (vec![0; 1 << 16], tokio::time::interval(TIDYING));
    loop {
        tokio::select! {
            received = socket.recv_from(&mut buffer) => match received {
                Ok((length, peer)) => listener.take(peer, &buffer[..length]).await,
                Err(error) => debug!("cannot receive a datagram: {error}"),
            },
            _ = ticks.tick() => listener.tidy(Instant::now()),
            () = stop.cancelled() => return,
        }
    }
}

pub(crate) struct Listener {
    senders: Arc<Senders>,
    reassembly: Reassembly,
    /// Only those that are configured.
    peers: HashMap<IpAddr, Peer>,
}

#[derive(Default)]
struct Peer {
    /// By port and publisher id, each with the device that it was last about.
    publishers: HashMap<(u16, u32), (Ids, Router)>,
    /// By host name, publisher id and their own id.
    subscriptions: HashMap<(String, u32, u32), Subscription>,
}

struct Subscription {
    mode: Option<Mode>,
    heard: Instant,
    /// One for each device that it has been about.
    streams: Vec<(StreamWriter, Progress)>,
}

impl Listener {
    pub fn new(senders: Arc<Senders>) -> Self {
        Self { reassembly: Reassembly::new(senders.limits.clone()), senders, peers: HashMap::default() }
    }

    pub async fn take(&mut self, peer: SocketAddr, bytes: &[u8]) {
        let Some(first) = self.senders.first_at(peer.ip()) else { return };
        if let Err(reason) = self.take_known(peer, bytes, &first).await {
            first.report_bad_message(&format!("from {peer}: {reason}"));
        }
    }

    async fn take_known(&mut self, address: SocketAddr, bytes: &[u8], first: &Router) -> Result<(), String> {
        let (datagram, now) = (Datagram::parse(bytes)?, Instant::now());
        let message = match datagram.obstacle {
            Some(_) => datagram.is_start().then(Vec::new),
            None => self.reassembly.add(address, &datagram, now)?,
        };
        let Some(message) = message else { return Ok(()) };
        let Peer { publishers, subscriptions } = self.peers.entry(address.ip()).or_default();
        if publishers.len() >= MAX_PER_ADDRESS {
            let oldest = publishers.iter().min_by_key(|(_, (ids, _))| ids.last_heard()).map(|(key, _)| *key);
            oldest.map(|oldest| publishers.remove(&oldest));
        }
        let (ids, last_device) =
            publishers.entry((address.port(), datagram.publisher)).or_insert_with(|| (Ids::default(), first.clone()));
        if !ids.note(datagram.id, now) {
            return Ok(());
        }
        if let Some(obstacle) = datagram.obstacle {
            first.report_unsupported_message(&format!("from {address}: {obstacle}"));
            return Ok(());
        }
        let size = message.len();
        let limits = self.senders.limits.clone();
        let parse =
            move || document::parse(&replace_invalid_bytes(&message), &limits).map_err(|error| error.to_string());
        let notification = Notification::new(offload_if_large(size, parse).await?.pop().ok_or("it is empty")?)?;
        // Any other is an event, which is no data.
        let Some(id) = notification.subscription() else { return Ok(()) };
        let key = (notification.host().chars().take(255).collect(), datagram.publisher, id);
        if notification.end().is_some() {
            subscriptions.remove(&key);
            return Ok(());
        }
        if subscriptions.len() >= MAX_PER_ADDRESS && !subscriptions.contains_key(&key) {
            return Err(format!("the sender has more than the limit of {MAX_PER_ADDRESS} subscriptions"));
        }
        let subscription =
            subscriptions.entry(key).or_insert(Subscription { mode: None, heard: now, streams: Vec::new() });
        (subscription.mode, subscription.heard) = (notification.mode().or(subscription.mode), now);
        for (writer, _) in &subscription.streams {
            notification.pass_state_to(writer);
        }
        let device = notification.is_update().then(|| self.senders.find(address.ip(), notification.device()));
        let Some((device, mode)) = device.flatten() else { return Ok(()) };
        let (mode, name) = (subscription.mode.unwrap_or(mode), name_of(&notification, id, address));
        let known = subscription.streams.extract_if(.., |(writer, _)| *writer.router() == device).next();
        let (writer, mut progress) =
            known.unwrap_or_else(|| (StreamWriter::unasked(&device, mode, String::new()), Progress::lossy()));
        *last_device = device;
        let pass = move || {
            writer.describe(mode, name);
            notification.pass_to(&writer, mode, &mut progress);
            (writer, progress)
        };
        subscription.streams.push(offload_if_large(size, pass).await);
        Ok(())
    }

    pub fn tidy(&mut self, now: Instant) {
        /// So that a subscription which starts has the time to send its first update.
        const MEMORY: Duration = Duration::from_hours(1);
        self.reassembly.expire(now);
        self.peers.retain(|&address, Peer { publishers, subscriptions }| {
            publishers.retain(|_, (ids, device)| {
                let lost = ids.take_lost(now);
                device.count(|traffic| traffic.lost_messages += lost);
                self.senders.has(address, device)
            });
            subscriptions.retain(|_, Subscription { streams, heard, .. }| {
                let is_recent = now < *heard + MEMORY;
                streams.retain(|(writer, _)| {
                    self.senders.has(address, writer.router()) && (is_recent || writer.state() != StreamState::Silent)
                });
                is_recent || !streams.is_empty()
            });
            !publishers.is_empty() || !subscriptions.is_empty()
        });
    }
}

fn name_of(notification: &Notification, id: u32, address: SocketAddr) -> String {
    let host = Some(notification.host()).filter(|host| !host.is_empty()).map(|host| format!(" {} at", quoted(host)));
    let number = notification.sequence_number().map(|number| format!(", sequence number {number}"));
    format!("subscription {id} of{} {address}{}", host.unwrap_or_default(), number.unwrap_or_default())
}
