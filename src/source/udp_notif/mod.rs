//! The listener for UDP-notif (draft-ietf-netconf-udp-notif).

mod datagram;
mod ids;
mod overtaking;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::net::UdpSocket;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::debug;

use self::datagram::{Datagram, Reassembly};
use self::ids::IdTracker;
use self::overtaking::{Overtaking, RecentPatches};
use super::decode::offload_if_large;
use super::decode::yang_push::{Notification, Progress};
use super::settings::ROUTER_KEYS;
use super::{Protocol, Reader, Senders, Server, SourceListener};
use crate::base::metrics::TaskKind;
use crate::base::supervise::restart_on_panic;
use crate::base::text::{quoted, replace_invalid_bytes};
use crate::device::{MessageKind, Router, StreamWriter, Tapped};
use crate::document;
use crate::store::{Mode, StreamState};

/// The most publishers, and the most subscriptions, that are tracked for one address.
const MAX_PER_ADDRESS: usize = 1024;
/// The period to assume until a subscription has shown its own. Only silence tells that a sender is gone.
pub(super) const ASSUMED_PERIOD: Duration = Duration::from_secs(60);
const EXPIRY_INTERVAL: Duration = Duration::from_millis(500);

pub(super) static PROTOCOL: Protocol = Protocol {
    name: "udp-notif",
    keys: &[ROUTER_KEYS],
    read: |settings| settings.sender(ASSUMED_PERIOD).map(Reader::Sender),
    listener: Some(SourceListener {
        title: "UDP-notif",
        server: Server::Udp(|socket, senders, stop| Box::pin(serve(socket, senders, stop))),
    }),
};

/// Serves until `stop` is cancelled. This one task decodes the datagrams of all routers, so a panic on one of them only
/// starts it again, and does not end the process as it does in other listeners.
async fn serve(socket: UdpSocket, senders: Arc<Senders>, stop: CancellationToken) -> Result<(), String> {
    let start = || receive(&socket, senders.clone(), &stop);
    restart_on_panic(&senders.metrics, TaskKind::Listener, "UDP-notif", start, || senders.report_panic()).await;
    Ok(())
}

async fn receive(socket: &UdpSocket, senders: Arc<Senders>, stop: &CancellationToken) {
    let mut listener = Listener::new(senders);
    let mut buffer = vec![0; 1 << 16];
    let mut ticks = tokio::time::interval(EXPIRY_INTERVAL);
    loop {
        tokio::select! {
            received = socket.recv_from(&mut buffer) => match received {
                Ok((length, peer)) => listener.handle_datagram(peer, &buffer[..length]).await,
                Err(error) => debug!("cannot receive a datagram: {error}"),
            },
            _ = ticks.tick() => listener.expire_state(Instant::now()),
            () = stop.cancelled() => return,
        }
    }
}

/// Turns datagrams into the data of routers. It holds all state of the listener but the socket.
pub(crate) struct Listener {
    senders: Arc<Senders>,
    reassembly: Reassembly,
    /// The state of each address that has sent a message. Only configured addresses get an entry.
    peers: HashMap<IpAddr, Peer>,
}

#[derive(Default)]
struct Peer {
    publishers: HashMap<PublisherKey, Publisher>,
    subscriptions: HashMap<SubscriptionKey, Subscription>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct PublisherKey {
    port: u16,
    id: u32,
}

/// A process on a router that sends messages, and numbers them by itself.
struct Publisher {
    ids: IdTracker,
    /// The router of the last update. Lost messages are counted against it.
    last_router: Router,
}

#[derive(PartialEq, Eq, Hash)]
struct SubscriptionKey {
    host: String,
    publisher: u32,
    id: u32,
}

/// A subscription that was configured on a router, as far as its notifications have shown it.
struct Subscription {
    /// The mode that the notifications have stated, if any.
    mode: Option<Mode>,
    heard: Instant,
    /// A stream for each device that the subscription has carried data of.
    streams: Vec<DeviceStream>,
}

struct DeviceStream {
    writer: StreamWriter,
    progress: Progress,
    recent: RecentPatches<Arc<Notification>>,
}

impl Listener {
    pub fn new(senders: Arc<Senders>) -> Self {
        Self { reassembly: Reassembly::new(senders.limits.clone()), senders, peers: HashMap::default() }
    }

    /// Handles one datagram. An error is reported to the first router at the sender's address.
    pub async fn handle_datagram(&mut self, peer: SocketAddr, bytes: &[u8]) {
        let Some(first_router) = self.senders.first_at(peer.ip()) else { return };
        first_router.tap(Tapped::Message { stream: 0, kind: MessageKind::UdpNotif, bytes });
        if let Err(reason) = self.handle_known_sender(peer, bytes, &first_router).await {
            first_router.report_bad_message(&format!("from {peer}: {reason}"));
        }
    }

    /// Handles a datagram from a configured address, and writes the update that it completes, if any.
    async fn handle_known_sender(
        &mut self,
        address: SocketAddr,
        bytes: &[u8],
        first_router: &Router,
    ) -> Result<(), String> {
        let datagram = Datagram::parse(bytes)?;
        let now = Instant::now();
        let message = match datagram.unsupported_reason {
            Some(_) => datagram.is_start().then(Vec::new),
            None => self.reassembly.add(address, &datagram, now)?,
        };
        let Some(message) = message else { return Ok(()) };
        let Peer { publishers, subscriptions } = self.peers.entry(address.ip()).or_default();
        if publishers.len() >= MAX_PER_ADDRESS {
            let oldest = publishers.iter().min_by_key(|(_, publisher)| publisher.ids.last_heard()).map(|(key, _)| *key);
            if let Some(oldest) = oldest {
                publishers.remove(&oldest);
            }
        }
        let Publisher { ids, last_router } = publishers
            .entry(PublisherKey { port: address.port(), id: datagram.publisher })
            .or_insert_with(|| Publisher { ids: IdTracker::default(), last_router: first_router.clone() });
        if ids.is_duplicate(datagram.id, &message, now) {
            return Ok(());
        }
        if let Some(unsupported_reason) = datagram.unsupported_reason {
            ids.record(datagram.id, None, now);
            first_router.report_unsupported_message(&format!("from {address}: {unsupported_reason}"));
            return Ok(());
        }
        let (size, is_cbor, limits) = (message.len(), datagram.is_cbor, self.senders.limits.clone());
        let parse = move || {
            let mut elements = match is_cbor {
                true => document::parse_cbor(&message, &limits),
                false => document::parse(&replace_invalid_bytes(&message), &limits).map_err(|error| error.to_string()),
            }?;
            Notification::new(elements.pop().ok_or("it is empty")?)
        };
        let notification = offload_if_large(size, parse).await;
        ids.record(datagram.id, notification.as_ref().ok().and_then(Notification::subscription), now);
        let notification = notification?;
        // A notification without a subscription id is an event, and carries no data.
        let Some(id) = notification.subscription() else { return Ok(()) };
        let host = notification.host().chars().take(255).collect();
        let key = SubscriptionKey { host, publisher: datagram.publisher, id };
        if notification.end().is_some() {
            subscriptions.remove(&key);
            return Ok(());
        }
        if subscriptions.len() >= MAX_PER_ADDRESS && !subscriptions.contains_key(&key) {
            return Err(format!("the sender has more than the limit of {MAX_PER_ADDRESS} subscriptions"));
        }
        let subscription =
            subscriptions.entry(key).or_insert(Subscription { mode: None, heard: now, streams: Vec::new() });
        subscription.mode = notification.mode().or(subscription.mode);
        subscription.heard = now;
        for DeviceStream { writer, .. } in &subscription.streams {
            notification.report_suspension(writer);
        }
        if !notification.is_update() {
            return Ok(());
        }
        let Some((router, configured_mode)) =
            self.senders.find(address.ip(), notification.device()).filter(|(router, _)| router.device.can_be_read())
        else {
            return Ok(());
        };
        let (stated_mode, mode) = (subscription.mode, subscription.mode.unwrap_or(configured_mode));
        let name = stream_name(&notification, id, address);
        let known = subscription.streams.extract_if(.., |stream| *stream.writer.router() == router).next();
        let mut stream = known.unwrap_or_else(|| DeviceStream {
            writer: StreamWriter::unasked(&router, mode, String::new()),
            progress: Progress::lossy(),
            recent: RecentPatches::new(),
        });
        *last_router = router;
        let notification = Arc::new(notification);
        let patch = notification.is_patch().then(|| (notification.clone(), size));
        let Overtaking { patches, is_incomplete } = stream.recent.arrive(datagram.id, patch, now);
        let pass = move || {
            let DeviceStream { writer, progress, .. } = &mut stream;
            writer.rename(name);
            if stated_mode.is_some() {
                writer.state_mode(mode);
            }
            let before = progress.clone();
            notification.write_update(writer, mode, progress);
            // A patch that is applied again shows as a further change, so that is done only where it may have been undone.
            for patch in patches.iter().skip_while(|patch| !patch.overlaps(&notification)) {
                patch.write_update(writer, mode, progress);
            }
            if !patches.is_empty() && notification.is_patch() {
                *progress = before;
            }
            if is_incomplete {
                writer.skip_message();
            }
            stream
        };
        subscription.streams.push(offload_if_large(size, pass).await);
        Ok(())
    }

    /// Expires unfinished messages, counts lost ones, and forgets idle subscriptions and routers that are no longer
    /// configured.
    pub fn expire_state(&mut self, now: Instant) {
        /// How long a silent subscription is kept. It is long, so that a new one has the time to send its first update.
        const IDLE_TIMEOUT: Duration = Duration::from_hours(1);
        self.reassembly.expire(now);
        self.peers.retain(|&address, Peer { publishers, subscriptions }| {
            publishers.retain(|_, Publisher { ids, last_router }| {
                let lost = ids.take_lost(now);
                last_router.count(|traffic| traffic.lost_messages += lost);
                self.senders.has(address, last_router)
            });
            subscriptions.retain(|_, Subscription { streams, heard, .. }| {
                let is_recent = now < *heard + IDLE_TIMEOUT;
                streams.retain_mut(|DeviceStream { writer, recent, .. }| {
                    recent.expire(now);
                    self.senders.has(address, writer.router()) && (is_recent || writer.state() != StreamState::Silent)
                });
                is_recent || !streams.is_empty()
            });
            !publishers.is_empty() || !subscriptions.is_empty()
        });
    }
}

/// Returns the name that the status shows for the stream of subscription `id`.
fn stream_name(notification: &Notification, id: u32, address: SocketAddr) -> String {
    let host = Some(notification.host()).filter(|host| !host.is_empty()).map(|host| format!(" {} at", quoted(host)));
    let number = notification.sequence_number().map(|number| format!(", sequence number {number}"));
    format!("subscription {id} of{} {address}{}", host.unwrap_or_default(), number.unwrap_or_default())
}
