//! Passes the messages of one call or TCP connection to the streams of the routers that they name.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use tonic::Status;

use crate::base::supervise::catch_panic;
use crate::device::{Router, StreamWriter};
use crate::net::Peer;
use crate::source::Senders;
use crate::source::decode::{gnmi, kvgpb, offload_if_large};
use crate::store::{Mode, StreamState};
use crate::wire::raw::Malformed;

/// The most tables of one router in one call that age by themselves. Further ones share a stream with another.
const MAX_TABLES: usize = 64;
const LONGEST_TABLE_NAME: usize = 200;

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

    pub async fn write_gnmi(&mut self, response: Bytes) {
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

    pub async fn write_mdt(&mut self, telemetry: Bytes) {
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
