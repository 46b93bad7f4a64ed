//! A receiver's queue on disk, which outlasts an outage of the receiver and a restart of the broker.
//!
//! ```text
//! subscriptions --> intake --> log (each message, synced) --> outbox --> exporter
//! ```
//!
//! When the log is full the intake fills, and subscriptions suspend. When it cannot be written, messages pass it by
//! behind all that it holds, so a full disk costs a healthy receiver nothing.

#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod log;
mod record;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use self::log::{Batch, Log};
use self::record::Entry;
use super::Receiver;
use crate::base::offload::offload;
use crate::subscription::{Room, StateChange};

pub(crate) const READ_AHEAD_BYTES: usize = 8 << 20;
/// The most that one sync to disk may cover.
const BATCH_BYTES: usize = 2 << 20;
const RETRY: Duration = Duration::from_secs(1);
/// How long the receiver gets to take more, once its subscriptions have ended.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the receiver that this one replaces may still have the folder locked.
const HANDOVER: Duration = Duration::from_secs(15);

pub(crate) struct Spool {
    pub folder: PathBuf,
    pub limit: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SpoolStatus {
    pub limit: u64,
    pub bytes: u64,
    /// The number of messages that are not acknowledged yet.
    pub messages: u64,
    /// False while the spool cannot be written, and messages pass it by.
    pub is_working: bool,
}

impl Spool {
    /// Fills the outbox of a receiver that is [`Receiver::spooled`], while `delivery` empties it.
    pub async fn carry(&self, receiver: &Receiver, delivery: impl Future<Output = ()>) {
        let is_over = CancellationToken::new();
        let deliver = async {
            is_over.run_until_cancelled(delivery).await;
            is_over.cancel();
        };
        let fill = async {
            // Subscriptions start at once, also where the receiver cannot be reached.
            receiver.intake.announce_new_peer();
            Pump::new(receiver, self, self.open(receiver).await).run(&is_over).await;
            is_over.cancel();
        };
        tokio::join!(deliver, fill);
    }

    async fn open(&self, receiver: &Receiver) -> Option<Log> {
        let deadline = Instant::now() + HANDOVER;
        let reason = loop {
            let (folder, limit) = (self.folder.clone(), self.limit);
            match offload(move || Log::open(folder, limit)).await {
                Ok(log) => return Some(log),
                Err(error) if error.kind() != ErrorKind::WouldBlock => break error.to_string(),
                Err(_) if Instant::now() >= deadline => break "another broker has it".into(),
                Err(_) => sleep(RETRY / 20).await,
            }
        };
        receiver.report_error(&format!("cannot use the spool {}: {reason}", self.folder.display()));
        None
    }
}

/// Moves messages from the intake to the log, and from the log to the outbox.
struct Pump<'a> {
    receiver: &'a Receiver,
    spool: &'a Spool,
    /// The log on disk, or `None` if the spool cannot be used.
    log: Option<Arc<Mutex<Log>>>,
    is_working: bool,
    /// The last record of an earlier run, until that has been read.
    last_of_earlier_run: Option<u64>,
    /// The sequence numbers of the outbox, each with the last record that its acknowledgement frees.
    in_outbox: VecDeque<(u64, u64)>,
    /// The sequence numbers of the messages that have passed the log by.
    in_memory: VecDeque<u64>,
    pushed: u64,
    peers: u64,
}

impl<'a> Pump<'a> {
    fn new(receiver: &'a Receiver, spool: &'a Spool, log: Option<Log>) -> Self {
        if let Some(waiting @ 1..) = log.as_ref().map(|log| log.status(true).messages) {
            info!(receiver = %receiver.name, "{waiting} notifications wait in its spool");
        }
        let backlog = receiver.outbox.backlog();
        Self {
            receiver,
            spool,
            is_working: log.is_some(),
            last_of_earlier_run: log.as_ref().map(Log::written),
            log: log.map(|log| Arc::new(log.into())),
            in_outbox: VecDeque::new(),
            in_memory: VecDeque::new(),
            // After a restart of the task, the outbox goes on from the number that it has reached.
            pushed: backlog.acknowledged + backlog.messages as u64,
            peers: 0,
        }
    }

    async fn run(mut self, is_over: &CancellationToken) {
        let (Receiver { intake, outbox, .. }, mut deadline) = (self.receiver, None);
        loop {
            let (is_last_round, changed) = (is_over.is_cancelled(), (intake.changed(), outbox.changed()));
            self.release().await;
            self.pass_on_new_peer();
            let (has_written, has_read) = (self.write().await, self.read().await);
            self.report();
            let is_drained = intake.backlog().messages == 0;
            if intake.is_closed() {
                deadline.get_or_insert_with(|| Instant::now() + DRAIN_TIMEOUT);
                let can_give_more = self.receiver.is_connected() && (self.has_unread() || !is_drained);
                if !has_written && !can_give_more && !outbox.is_closed() {
                    outbox.close();
                }
            }
            if !has_written && (is_last_round || deadline.is_some_and(|deadline| deadline <= Instant::now())) {
                break;
            }
            if !has_written && !has_read {
                tokio::select! {
                    () = changed.0 => {}
                    () = changed.1 => {}
                    () = is_over.cancelled() => {}
                    () = sleep_until(deadline.unwrap_or(Instant::now() + RETRY)), if deadline.is_some() || !is_drained || self.has_unread() => {}
                }
            }
        }
        if !self.in_memory.is_empty() {
            warn!(receiver = %self.receiver.name, "giving up {} notifications that its spool could not take", self.in_memory.len());
        }
    }

    async fn with_log<T: Send + 'static>(&self, work: impl FnOnce(&mut Log) -> T + Send + 'static) -> Option<T> {
        let log = self.log.clone()?;
        Some(offload(move || work(&mut log.lock())).await)
    }

    fn has_unread(&self) -> bool {
        self.log.as_ref().is_some_and(|log| log.lock().has_unread())
    }

    fn room(&self) -> Room {
        self.receiver.outbox.queue_state().borrow().room
    }

    fn report(&self) {
        let unusable = SpoolStatus { limit: self.spool.limit, ..SpoolStatus::default() };
        self.receiver.report_spool(self.log.as_ref().map_or(unusable, |log| log.lock().status(self.is_working)));
    }

    fn report_fault(&mut self, verb: &str, error: &std::io::Error) {
        if std::mem::take(&mut self.is_working) {
            self.receiver.report_error(&format!("cannot {verb} the spool {}: {error}", self.spool.folder.display()));
        }
    }

    /// Has the subscriptions sync again for a new peer. The first peer needs no sync, since the first of this run is
    /// still queued.
    fn pass_on_new_peer(&mut self) {
        let peers = self.receiver.outbox.queue_state().borrow().peers;
        if std::mem::replace(&mut self.peers, peers) != peers && peers > 1 {
            self.receiver.intake.announce_new_peer();
        }
    }

    async fn release(&mut self) {
        let acknowledged = self.receiver.outbox.backlog().acknowledged;
        self.in_memory.drain(..self.in_memory.partition_point(|&sequence| sequence <= acknowledged));
        let done = self.in_outbox.partition_point(|&(sequence, _)| sequence <= acknowledged);
        let Some((_, number)) = self.in_outbox.drain(..done).next_back() else { return };
        if let Some(Err(error)) = self.with_log(move |log| log.release(number)).await {
            self.report_fault("write", &error);
        }
    }

    /// Writes what the intake has to the log, and returns whether it took anything.
    async fn write(&mut self) -> bool {
        let entries = Arc::new(self.receiver.intake.front(BATCH_BYTES));
        let Some((first, _)) = entries.first() else { return false };
        let own = entries.clone();
        let count = match self.with_log(move |log| log.append(&own).map(|count| (count, log.status(true)))).await {
            Some(Ok((count @ 1.., _))) => {
                if !std::mem::replace(&mut self.is_working, true) {
                    info!(receiver = %self.receiver.name, "its spool can be written again");
                }
                count
            }
            Some(Ok((_, SpoolStatus { messages: 1.., .. }))) => 0,
            // The message is larger than the whole spool.
            Some(Ok(_)) => self.pass_by(&entries[..1]),
            failure => {
                failure.and_then(Result::err).inspect(|error| self.report_fault("write", error));
                self.pass_by(&entries)
            }
        };
        if count > 0 {
            self.receiver.intake.acknowledge(first.sequence + count as u64 - 1);
        }
        count > 0
    }

    /// Puts entries straight into the outbox, unless they would overtake the log. Returns their number.
    fn pass_by(&mut self, entries: &[Entry]) -> usize {
        if self.has_unread() || self.room() == Room::Full || self.receiver.outbox.is_closed() {
            return 0;
        }
        self.leave_earlier_run();
        for entry in entries {
            self.push(entry.clone());
            self.in_memory.push_back(self.pushed);
        }
        entries.len()
    }

    /// Reads from the log into the outbox, and returns whether it came further.
    async fn read(&mut self) -> bool {
        if !self.has_unread() || self.room() != Room::Plenty || self.receiver.outbox.is_closed() {
            return false;
        }
        let Some(outcome) = self.with_log(Log::read).await else { return false };
        let Ok(Batch { records, last, lost }) = outcome.inspect_err(|error| self.report_fault("read", error)) else {
            return false;
        };
        for (number, entry) in records {
            if self.last_of_earlier_run < Some(number) {
                self.leave_earlier_run();
            }
            self.push(entry);
            self.in_outbox.push_back((self.pushed, number));
        }
        if lost > 0 {
            self.in_outbox.push_back((self.pushed, last));
            self.receiver.report_lost(lost, &format!("they are damaged in the spool {}", self.spool.folder.display()));
        }
        true
    }

    /// Forgets the subscriptions of an earlier run of the broker, which may never have announced their end.
    fn leave_earlier_run(&mut self) {
        if self.last_of_earlier_run.take().is_some() {
            self.receiver.outbox.forget_start_notifications();
        }
    }

    fn push(&mut self, (message, start_notification): Entry) {
        if matches!(message.change, Some(StateChange::Terminated(_) | StateChange::Completed)) {
            self.receiver.outbox.forget_start_notification(message.header.id);
        }
        self.receiver.outbox.push(message, start_notification);
        self.pushed += 1;
    }
}
