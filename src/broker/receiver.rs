//! A configured receiver, as its exporter and the broker both see it.

use std::sync::Arc;

use parking_lot::Mutex;
use tracing::{debug, info, warn};

use super::format::Format;
use super::outbox::{Backlog, Outbox, Reserve};
use super::spool::READ_AHEAD_BYTES;
use super::status::{Fault, ReceiverStatus, SpoolStatus};
use crate::base::text::printable;
use crate::base::time::Timestamp;

pub(crate) struct Receiver {
    pub name: String,
    protocol: &'static str,
    pub address: String,
    /// Where its subscriptions put their messages.
    pub(super) intake: Arc<Outbox>,
    /// Where its exporter takes them. It is the intake, unless a spool is between the two.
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
    spool: Option<SpoolStatus>,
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
        let outbox = Arc::new(Outbox::new(buffer_bytes, Reserve::InFlight));
        let (name, address) = (name.into(), address.into());
        Self { name, protocol, address, intake: outbox.clone(), outbox, format, link: Mutex::default() }
    }

    /// One whose messages reach its outbox only while [`super::Spool::carry`] runs.
    pub fn spooled(self) -> Self {
        Self { outbox: Outbox::new(READ_AHEAD_BYTES, Reserve::InFlight).into(), ..self }
    }

    pub(super) fn is_connected(&self) -> bool {
        self.link.lock().is_connected
    }

    /// Whether it has yet to take something that was queued before this moment.
    pub(super) fn is_behind(&self, moment: Timestamp) -> bool {
        let has_spooled = self.link.lock().spool.is_some_and(|spool| spool.messages > 0);
        match self.outbox.oldest() {
            Some(oldest) => oldest < moment,
            None => has_spooled || self.intake.oldest().is_some_and(|oldest| oldest < moment),
        }
    }

    pub(super) fn report_spool(&self, spool: SpoolStatus) {
        self.link.lock().spool = Some(spool);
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

    /// Says that the receiver will never take all of a message.
    pub fn report_dropped(&self, reason: &str) {
        self.link.lock().dropped += 1;
        self.report_error(&format!("a message was dropped: {reason}"));
    }

    /// Says that it will never take this one of its outbox. The subscription tells it of the gap.
    pub fn report_refused(&self, sequence: u64, reason: &str) {
        self.report_dropped(reason);
        if let Some(update) = self.outbox.message(sequence).filter(|message| message.change.is_none()) {
            self.intake.report_loss(Some(update.header.id));
        }
    }

    /// Says that messages of any subscription are gone. Each tells of the gap, and syncs again.
    pub(super) fn report_lost(&self, count: u64, reason: &str) {
        self.link.lock().dropped += count;
        self.report_error(&format!("{count} of its messages were dropped: {reason}"));
        self.intake.report_loss(None);
        self.intake.welcome_new_peer();
    }

    /// One that repeats is logged once.
    pub(super) fn report_error(&self, message: &str) {
        let mut link = self.link.lock();
        if link.last_error.as_ref().is_none_or(|last| last.message != message) {
            warn!(receiver = %self.name, address = %self.address, "{}", printable(message));
        }
        link.last_error = Some(Fault::now(message));
    }

    /// Drops what it has not acknowledged and no spool holds, and says so.
    pub fn give_up(&self) {
        let messages = self.intake.backlog().messages;
        if messages > 0 {
            warn!(receiver = %self.name, "giving up {messages} notifications that were not acknowledged");
        }
        [&self.intake, &self.outbox].into_iter().for_each(|outbox| outbox.abandon());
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
            backlog: Backlog { acknowledged: self.outbox.backlog().acknowledged, ..self.intake.backlog() },
            spool: link.spool,
            last_acknowledgement: link.last_acknowledgement,
            last_error: link.last_error.clone(),
        }
    }
}
