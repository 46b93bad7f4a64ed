//! Passes the messages of one call or TCP connection to the streams of the routers that they name.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};
use tonic::Status;

use crate::base::supervise::catch_panic;
use crate::device::{MessageKind, Router, StreamWriter};
use crate::net::Peer;
use crate::source::Senders;
use crate::source::decode::{gnmi, kvgpb, offload_if_large};
use crate::store::{Mode, StreamState};
use crate::wire::raw::Malformed;

/// The most tables of one router in one call that age by themselves. Further ones share a stream with another.
const MAX_TABLES: usize = 128;
const LONGEST_TABLE_NAME: usize = 200;
const BACKLOG_TIME: Duration = Duration::from_secs(10);
const BACKLOG_BYTES: usize = 4 << 20;
/// How long a call waits for the model that has the nodes of its last message.
const MODEL_TIMEOUT: Duration = Duration::from_secs(20);
const MODEL_POLL_INTERVAL: Duration = Duration::from_millis(20);

pub(super) struct Streams {
    /// The name of the call, as the status shows it.
    name: String,
    pub peer: SocketAddr,
    pub senders: Arc<Senders>,
    /// The first router configured at the peer's address. Errors are reported to it, since a bad message names no
    /// device.
    pub first_router: Router,
    /// A writer for each device and table that the call has carried data of.
    writers: Vec<(String, Arc<StreamWriter>)>,
    /// The latest messages, while a device keeps undescribed nodes. They are written again when it gets a new model.
    backlog: VecDeque<(Instant, MessageKind, Bytes)>,
    backlog_bytes: usize,
}

impl Streams {
    /// Admits a call over `transport`, if it is from a configured router whose data can be understood.
    pub fn new(transport: &str, peer: &Peer, senders: Arc<Senders>) -> Result<Self, Status> {
        let address = peer.address();
        let first_router = senders.first_at(address.ip());
        let first_router =
            first_router.ok_or_else(|| Status::permission_denied("no device is configured with this address"))?;
        if !senders.can_read_all_at(address.ip()) {
            // A router sends all its data once as a call begins, so it must call again when that can be understood.
            return Err(Status::unavailable("the modules of this device are not compiled yet"));
        }
        peer.trust();
        Ok(Self {
            name: format!("{transport} from {address}"),
            peer: address,
            senders,
            first_router,
            writers: Vec::new(),
            backlog: VecDeque::new(),
            backlog_bytes: 0,
        })
    }

    /// Runs `serve`. A panic in it ends the call, and the router dials again.
    pub async fn supervise<F: Future<Output = ()>>(self, serve: impl FnOnce(Self) -> F) {
        let router = self.first_router.clone();
        if let Err(message) = catch_panic(serve(self)).await {
            router.report_panic(&message);
        }
    }

    pub fn report_bad_message(&self, reason: &str) {
        self.first_router.report_bad_message(&format!("from {}: {reason}", self.peer));
    }

    /// Reports a message that is too large, and marks the data of the call's devices as incomplete.
    pub fn skip_message(&self) {
        for (_, writer) in &self.writers {
            writer.skip_message();
        }
        self.report_bad_message(&format!("it is larger than {}", self.senders.limits.device_message_bytes));
    }

    pub async fn write(&mut self, kind: MessageKind, message: Bytes) {
        let had_old_model = self.keeping().any(|router| !self.senders.has(self.peer.ip(), router));
        if had_old_model {
            self.write_backlog().await;
        }
        self.write_once(kind, message.clone()).await;
        if self.keeping().next().is_some() {
            Box::pin(self.follow_model(kind, message)).await;
        }
    }

    /// Returns the routers of the call that keep undescribed nodes.
    fn keeping(&self) -> impl Iterator<Item = &Router> {
        self.writers
            .iter()
            .map(|(_, writer)| writer.router())
            .filter(|router| router.device.model.undescribed().is_some())
    }

    /// Keeps a message that has been written. If it had new nodes, waits for the model that has them, and writes it again.
    async fn follow_model(&mut self, kind: MessageKind, message: Bytes) {
        while let Some((time, _, oldest)) = self.backlog.front()
            && (time.elapsed() > BACKLOG_TIME || self.backlog_bytes + message.len() > BACKLOG_BYTES)
        {
            self.backlog_bytes -= oldest.len();
            self.backlog.pop_front();
        }
        self.backlog_bytes += message.len();
        self.backlog.push_back((Instant::now(), kind, message));
        let deadline = Instant::now() + MODEL_TIMEOUT;
        let is_about_to_change = |router: &&Router| {
            router.device.model.is_outgrown() && router.device.model.undescribed().is_some_and(|own| own.is_prompt())
        };
        loop {
            let Some(router) = self.keeping().find(is_about_to_change).cloned() else { return };
            while self.senders.has(self.peer.ip(), &router) {
                if Instant::now() > deadline {
                    return;
                }
                sleep(MODEL_POLL_INTERVAL).await;
            }
            self.write_backlog().await;
        }
    }

    async fn write_backlog(&mut self) {
        self.writers.retain(|(_, writer)| self.senders.has(self.peer.ip(), writer.router()));
        self.first_router = self.senders.first_at(self.peer.ip()).unwrap_or_else(|| self.first_router.clone());
        for (_, kind, message) in
            self.backlog.clone().into_iter().filter(|(time, ..)| time.elapsed() < BACKLOG_TIME + MODEL_TIMEOUT)
        {
            self.write_once(kind, message).await;
        }
    }

    async fn write_once(&mut self, kind: MessageKind, message: Bytes) {
        if let MessageKind::Mdt = kind { self.write_mdt(message).await } else { self.write_gnmi(message).await }
    }

    async fn write_gnmi(&mut self, response: Bytes) {
        let outcome = async {
            // A sync response has no target, so it applies to every device of the call.
            let writers = match gnmi::is_sync(&response) {
                true => self.writers.iter().map(|(_, writer)| writer.clone()).collect(),
                false => Vec::from_iter(self.writer_for(&gnmi::target(&response)?, gnmi::table(&response)?)),
            };
            let size = response.len();
            let work =
                move || writers.iter().try_for_each(|writer| gnmi::write_responses([&response], writer).map(drop));
            offload_if_large(size, work).await
        };
        let outcome = outcome.await;
        self.report(outcome);
    }

    async fn write_mdt(&mut self, telemetry: Bytes) {
        let outcome = async {
            let writer = self.writer_for(&kvgpb::node_id(&telemetry)?, kvgpb::table(&telemetry)?);
            let size = telemetry.len();
            offload_if_large(size, move || writer.map_or(Ok(()), |writer| kvgpb::write_telemetry(&telemetry, &writer)))
                .await
        };
        let outcome = outcome.await;
        self.report(outcome);
    }

    fn report(&self, outcome: Result<(), Malformed>) {
        if let Err(malformed) = outcome {
            self.report_bad_message(&malformed.to_string());
        }
    }

    /// Returns the writer for a message about `table` of the device that calls itself `name`.
    fn writer_for(&mut self, name: &str, table: Option<String>) -> Option<Arc<StreamWriter>> {
        self.writers.retain(|(_, writer)| self.senders.has(self.peer.ip(), writer.router()));
        let (router, mode) = self.senders.find(self.peer.ip(), name)?;
        let mut table = table.filter(|_| mode != Mode::OnChange);
        if let Some(table) = &mut table {
            table.truncate(table.floor_char_boundary(LONGEST_TABLE_NAME));
        }
        let own = || self.writers.iter().filter(|(_, writer)| *writer.router() == router);
        let known = own().find(|(own, _)| table.as_ref().is_none_or(|table| own == table));
        if let Some((_, writer)) = known.or_else(|| own().nth(MAX_TABLES - 1)) {
            return Some(writer.clone());
        }
        let writer = Arc::new(match &table {
            Some(table) => StreamWriter::of_table(&router, mode, format!("{}: {table}", self.name)),
            None if mode == Mode::OnChange => StreamWriter::unasked(&router, mode, self.name.clone()),
            None => StreamWriter::of_table(&router, mode, self.name.clone()),
        });
        // A table that gets its first entry late does not make the rest of the data incomplete.
        if own().any(|(_, other)| other.state() == StreamState::Live) {
            writer.sync();
        }
        self.writers.push((table.unwrap_or_default(), writer.clone()));
        Some(writer)
    }
}
