//! The server of OpenConfig's grpctunnel. A router registers itself as a target, and the broker then opens connections to
//! it through the router's own.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use foldhash::HashMap;
use parking_lot::Mutex;
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::{mpsc, oneshot, watch};
use tonic::Status;

use crate::base::text::{printable, quoted};
use crate::device::Router;
use crate::net::{Peer, Transport};
use crate::source::Senders;
use crate::wire::served::{CallWriter, IncomingCall, serve_calls};
use crate::wire::tunnel::register_op::Registration;
use crate::wire::tunnel::{Data, RegisterOp, Session, TARGET_TYPE, Target, target};

const REGISTER: &str = "/grpctunnel.Tunnel/Register";
const TUNNEL: &str = "/grpctunnel.Tunnel/Tunnel";
const MAX_MESSAGE_BYTES: usize = 4 << 20;
const MAX_TARGETS: usize = 4096;
/// The size of the buffer for each direction of a session.
const BUFFER_BYTES: usize = 64 << 10;
/// How often a registration looks whether a reload has brought new settings for its targets.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

/// Where a session goes once the router has opened it, or why it has not.
type Opened = oneshot::Sender<Result<DuplexStream, String>>;

/// The way to a target that is registered.
#[derive(Clone)]
struct Route {
    target: String,
    requests: mpsc::Sender<(String, Opened)>,
}

/// The broker's end of one router's tunnel. It is no setting, so all are equal.
#[derive(Clone, Default)]
pub(in crate::source) struct TunnelEnd(watch::Sender<Option<Route>>);

impl PartialEq for TunnelEnd {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl TunnelEnd {
    fn is_open(route: &Option<Route>) -> bool {
        route.as_ref().is_some_and(|route| !route.requests.is_closed())
    }

    /// Waits until `router` has registered.
    pub(super) async fn wait(&self, router: &Router) {
        if !Self::is_open(&self.0.borrow()) {
            router.report_cut_off("the device has not opened its tunnel");
            // Waiting cannot fail, since `self` holds the sender.
            let _ = self.0.subscribe().wait_for(Self::is_open).await;
        }
    }

    pub(super) async fn connect(self) -> io::Result<Box<dyn Transport>> {
        let (route, (opened, session)) = (self.0.borrow().clone(), oneshot::channel());
        if let Some(Route { target, requests }) = route {
            let _ = requests.send((target, opened)).await;
        }
        let session = session.await.unwrap_or_else(|_| Err("the device has closed its tunnel".into()));
        session.map(|session| Box::new(session) as _).map_err(io::Error::other)
    }
}

/// The sessions that have been asked for on one connection, by their tags.
#[derive(Default)]
struct Awaited {
    sessions: HashMap<i32, Opened>,
    last_tag: i32,
}

pub(super) async fn serve(peer: Peer, io: Box<dyn Transport>, senders: Arc<Senders>) {
    let awaited = Arc::<Mutex<Awaited>>::default();
    let serve_call = |call: IncomingCall| {
        let (peer, senders, awaited) = (peer.clone(), senders.clone(), awaited.clone());
        async move {
            match &*call.method {
                REGISTER => Registrar { peer, senders, awaited, targets: Vec::new() }.serve(call).await,
                TUNNEL => drop(carry_session(call, &awaited).await),
                _ => call.refuse(Status::unimplemented("this listener takes only grpctunnel")),
            }
        }
    };
    // The devices report the end of their tunnel themselves.
    let _ = serve_calls(io, serve_call).await;
}

/// Serves one Register call.
struct Registrar {
    peer: Peer,
    senders: Arc<Senders>,
    awaited: Arc<Mutex<Awaited>>,
    targets: Vec<Route>,
}

impl Registrar {
    async fn serve(mut self, call: IncomingCall) {
        let ((mut messages, mut out), (requests, mut requested)) = (call.accept(MAX_MESSAGE_BYTES), mpsc::channel(1));
        let mut reviews = tokio::time::interval(REVIEW_INTERVAL);
        loop {
            let answer = tokio::select! {
                message = messages.next() => {
                    let Some(Ok(Ok(RegisterOp { registration }))) = message.map(|read| read.map(Message::decode)) else {
                        return out.finish();
                    };
                    registration.and_then(|registration| self.answer(registration, &requests))
                }
                Some((target, opened)) = requested.recv() => Some(self.ask_for_session(target, opened)),
                _ = reviews.tick() => {
                    self.review();
                    None
                }
            };
            if answer.is_some() && out.send(&RegisterOp { registration: answer }.encode_to_vec()).await.is_none() {
                return;
            }
        }
    }

    fn end_of(&self, target: &str) -> Option<TunnelEnd> {
        self.senders.tunnel_end(self.peer.address().ip(), target)
    }

    fn answer(&mut self, message: Registration, requests: &mpsc::Sender<(String, Opened)>) -> Option<Registration> {
        let Target { op, target, target_type, .. } = match message {
            Registration::Target(target) => target,
            Registration::Session(Session { tag, error, .. }) => {
                let opened = (!error.is_empty()).then(|| self.awaited.lock().sessions.remove(&tag))??;
                let _ = opened.send(Err(format!("the device refuses a session in its tunnel: {}", printable(&error))));
                return None;
            }
        };
        let mut error = String::new();
        // A router may register other services too, which are never asked for.
        if target_type == TARGET_TYPE {
            self.targets.retain(|route| route.target != target);
            let is_added = op == i32::from(target::Op::Add);
            match self.end_of(&target).filter(|_| self.targets.len() < MAX_TARGETS) {
                Some(end) if is_added => {
                    self.peer.trust();
                    let route = self.targets.push_mut(Route { target: target.clone(), requests: requests.clone() });
                    end.0.send_replace(Some(route.clone()));
                }
                None if is_added => {
                    self.senders.report_unknown_sender::<()>(format_args!(
                        "{} at {}",
                        quoted(&target),
                        self.peer.address()
                    ));
                    error = "no device is configured with this target and address".into();
                }
                _ => {}
            }
        }
        Some(Registration::Target(Target { op, accept: error.is_empty(), target, target_type, error }))
    }

    fn ask_for_session(&self, target: String, opened: Opened) -> Registration {
        let awaited = &mut *self.awaited.lock();
        awaited.sessions.retain(|_, opened| !opened.is_closed());
        awaited.last_tag = awaited.last_tag % i32::MAX + 1;
        awaited.sessions.insert(awaited.last_tag, opened);
        let (tag, target_type) = (awaited.last_tag, TARGET_TYPE.into());
        Registration::Session(Session { tag, accept: true, target, target_type, error: String::new() })
    }

    fn review(&self) {
        for route in &self.targets {
            if let Some(end) = self.end_of(&route.target).filter(|end| !TunnelEnd::is_open(&end.0.borrow())) {
                end.0.send_replace(Some(route.clone()));
            }
        }
    }
}

/// Carries the bytes of one session both ways, until either end closes it. Its first message has its tag.
async fn carry_session(call: IncomingCall, awaited: &Mutex<Awaited>) -> Option<()> {
    let (mut messages, mut out) = call.accept(MAX_MESSAGE_BYTES);
    let first = Data::decode(messages.next().await?.ok()?).ok()?;
    let (tag, (ours, theirs)) = (first.tag, tokio::io::duplex(BUFFER_BYTES));
    awaited.lock().sessions.remove(&tag)?.send(Ok(theirs)).ok()?;
    let (reader, mut writer) = tokio::io::split(ours);
    let receive = async {
        let mut message = first;
        while !message.close {
            writer.write_all(&message.data).await.ok()?;
            message = Data::decode(messages.next().await?.ok()?).ok()?;
        }
        Some(())
    };
    tokio::select! {
        _ = receive => {}
        _ = send_all(reader, tag, &mut out) => {}
    }
    out.finish();
    Some(())
}

async fn send_all(mut reader: impl AsyncReadExt + Unpin, tag: i32, out: &mut CallWriter) -> Option<()> {
    loop {
        let mut data = BytesMut::with_capacity(4 << 10);
        let close = reader.read_buf(&mut data).await.ok()? == 0;
        out.send(&Data { tag, data: Bytes::from(data), close }.encode_to_vec()).await?;
        if close {
            return Some(());
        }
    }
}
