//! A configured receiver, as its exporter and the broker both see it.

use std::sync::Arc;

use parking_lot::Mutex;
use tracing::{debug, info, warn};

use super::format::Format;
use super::outbox::Outbox;
use super::status::{Fault, ReceiverStatus};
use crate::text::printable;
use crate::time::Timestamp;

pub(crate) struct Receiver {
    pub name: String,
    protocol: &'static str,
    pub address: String,
    pub outbox: Arc<Outbox>,
    pub(super) format: Arc<dyn Format>,
    link: Mutex<Link>,
}

#[derive(Default)]
struct Link {
    is_connected: bool,
    connections: u64,
    failures: u64,
    dropped: u64,
    last_acknowledgement: Option<Timestamp>,
    last_error: Option<Fault>,
}

impl Receiver {
    pub fn new(
        name: &str,
        protocol: &'static str,
        address: &str,
        buffer_bytes: usize,
        format: Arc<dyn Format>,
    ) -> Self {
        let outbox = Arc::new(Outbox::new(buffer_bytes, None));
        Self { name: name.into(), protocol, address: address.into(), outbox, format, link: Mutex::default() }
    }

    pub fn report_connected(&self) {
        info!(receiver = %self.name, address = %self.address, "connected");
        let mut link = self.link.lock();
        link.is_connected = true;
        link.connections += 1;
    }

    pub fn report_acknowledged(&self, sequence: u64) {
        self.outbox.acknowledge(sequence);
        self.link.lock().last_acknowledgement = Some(Timestamp::now());
    }

    /// Says that the connection was lost, or could not be made. A failure that repeats is logged once.
    pub fn report_failure(&self, message: &str) {
        let mut link = self.link.lock();
        if link.is_connected || link.last_error.as_ref().is_none_or(|last| last.message != message) {
            warn!(receiver = %self.name, address = %self.address, "{}; will keep trying", printable(message));
        } else {
            debug!(receiver = %self.name, address = %self.address, "{}", printable(message));
        }
        (link.is_connected, link.last_error) = (false, Some(Fault::now(message)));
        link.failures += 1;
    }

    /// Says that the receiver will never take a message, or all of it. A reason that repeats is logged once.
    pub fn report_dropped(&self, reason: &str) {
        let (message, mut link) = (format!("a message was dropped: {reason}"), self.link.lock());
        if link.last_error.as_ref().is_none_or(|last| last.message != message) {
            warn!(receiver = %self.name, address = %self.address, "{}", printable(&message));
        }
        (link.dropped, link.last_error) = (link.dropped + 1, Some(Fault::now(&message)));
    }

    /// Drops what it has not acknowledged, and says so.
    pub fn give_up(&self) {
        let messages = self.outbox.backlog().messages;
        if messages > 0 {
            warn!(receiver = %self.name, "giving up {messages} notifications that were not acknowledged");
        }
        self.outbox.abandon();
    }

    pub(super) fn status(&self) -> ReceiverStatus {
        let link = self.link.lock();
        ReceiverStatus {
            name: self.name.clone(),
            protocol: self.protocol,
            address: self.address.clone(),
            is_connected: link.is_connected,
            connections: link.connections,
            failures: link.failures,
            dropped: link.dropped,
            backlog: self.outbox.backlog(),
            last_acknowledgement: link.last_acknowledgement,
            last_error: link.last_error.clone(),
        }
    }
}
