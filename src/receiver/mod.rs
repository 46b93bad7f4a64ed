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
    pub intake: Arc<Outbox>,
    /// Where its exporter takes them. It is the intake, unless a spool is between the two.
    pub outbox: Arc<Outbox>,
    pub format: Arc<dyn Format>,
    health: Mutex<Health>,
}

#[derive(Default)]
struct Health {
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
        Self { name, protocol, address, intake: outbox.clone(), outbox, format, health: Mutex::default() }
    }

    /// One whose messages reach its outbox only while [`super::Spool::carry`] runs.
    pub fn spooled(self) -> Self {
        Self { outbox: Outbox::new(READ_AHEAD_BYTES, Reserve::InFlight).into(), ..self }
    }

    pub fn is_connected(&self) -> bool {
        self.health.lock().is_connected
    }

    /// Whether it has yet to take something that was queued before this moment.
    pub fn is_behind(&self, moment: Timestamp) -> bool {
        let has_spooled = self.health.lock().spool.is_some_and(|spool| spool.messages > 0);
        match self.outbox.oldest() {
            Some(oldest) => oldest < moment,
            None => has_spooled || self.intake.oldest().is_some_and(|oldest| oldest < moment),
        }
    }

    pub fn report_spool(&self, spool: SpoolStatus) {
        self.health.lock().spool = Some(spool);
    }

    pub fn report_connected(&self) {
        info!(receiver = %self.name, address = %self.address, "connected");
        let mut health = self.health.lock();
        health.is_connected = true;
        health.connections += 1;
    }

    pub fn report_acknowledged(&self, sequence: u64) {
        self.outbox.acknowledge(sequence);
        self.health.lock().last_acknowledgement = Some(Timestamp::now());
    }

    /// Says that the connection was lost, or could not be made. A failure that repeats is logged once.
    pub fn report_failure(&self, message: &str) {
        let mut health = self.health.lock();
        if health.is_connected || health.last_error.as_ref().is_none_or(|last| last.message != message) {
            warn!(receiver = %self.name, address = %self.address, "{}; will keep trying", printable(message));
        } else {
            debug!(receiver = %self.name, address = %self.address, "{}", printable(message));
        }
        (health.is_connected, health.last_error) = (false, Some(Fault::now(message)));
        health.failures += 1;
    }

    /// Says that the receiver will never take all of a message.
    pub fn report_dropped(&self, reason: &str) {
        self.health.lock().dropped += 1;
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
    pub fn report_lost(&self, count: u64, reason: &str) {
        self.health.lock().dropped += count;
        self.report_error(&format!("{count} of its messages were dropped: {reason}"));
        self.intake.report_loss(None);
        self.intake.welcome_new_peer();
    }

    /// One that repeats is logged once.
    pub fn report_error(&self, message: &str) {
        let mut health = self.health.lock();
        if health.last_error.as_ref().is_none_or(|last| last.message != message) {
            warn!(receiver = %self.name, address = %self.address, "{}", printable(message));
        }
        health.last_error = Some(Fault::now(message));
    }

    /// Drops what it has not acknowledged and no spool holds, and says so.
    pub fn give_up(&self) {
        let messages = self.intake.backlog().messages;
        if messages > 0 {
            warn!(receiver = %self.name, "giving up {messages} notifications that were not acknowledged");
        }
        [&self.intake, &self.outbox].into_iter().for_each(|outbox| outbox.abandon());
    }

    pub fn status(&self) -> ReceiverStatus {
        let health = self.health.lock();
        ReceiverStatus {
            name: self.name.clone(),
            protocol: self.protocol,
            address: self.address.clone(),
            is_connected: health.is_connected,
            connections: health.connections,
            failures: health.failures,
            dropped: health.dropped,
            backlog: Backlog { acknowledged: self.outbox.backlog().acknowledged, ..self.intake.backlog() },
            spool: health.spool,
            last_acknowledgement: health.last_acknowledgement,
            last_error: health.last_error.clone(),
        }
    }
}
