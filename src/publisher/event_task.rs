//! The task that serves a subscription to the event stream, for one receiver.

use std::sync::Arc;

use super::event_log::{Event, EventLog};
use super::sender::{LONGEST_SLEEP, NotificationSender};
use crate::access::{AccessControl, Operation, Rights};
use crate::base::offload::offload;
use crate::receiver::{NotificationContext, Output};
use crate::rpc::Reason;
use crate::selection::NodeSet;
use crate::subscription::{Origin, Room, StateChange, Trigger};

pub(super) struct EventTask {
    sender: NotificationSender,
    log: Arc<EventLog>,
    access: Arc<AccessControl>,
    /// The number of the next event to send.
    next: u64,
    /// The first event that is not replayed, until `replay-completed` has been sent.
    replay_end: Option<u64>,
}

impl EventTask {
    /// Starts the subscription: any event after this call reaches the receiver. A restart does not repeat a replay.
    pub fn start(sender: NotificationSender, log: Arc<EventLog>, access: Arc<AccessControl>, is_restart: bool) -> Self {
        let replay_start = match sender.desired.terms.trigger {
            Trigger::Event { replay_start } if !is_restart => replay_start,
            _ => None,
        };
        let replayed = log.numbers_since(replay_start);
        Self { sender, log, access, next: replayed.start, replay_end: replay_start.map(|_| replayed.end) }
    }

    /// Returns when the subscription has ended and the last notification is in the outbox.
    pub async fn run(mut self) {
        let mut end = self.log.end();
        let mut queue_state = self.sender.delivery.outbox.queue_state();
        let mut owes_modified = false;
        if self.sender.subscription.header.origin == Origin::Configured {
            self.sender.announce(StateChange::Started);
        }
        loop {
            let old = self.sender.take_desired();
            owes_modified |= !Arc::ptr_eq(&old.plan, &self.sender.desired.plan);
            if let Some(reason) = self.sender.reason_to_end() {
                return self.sender.announce(StateChange::Terminated(reason));
            }
            end.mark_unchanged();
            queue_state.mark_unchanged();
            self.sender.announce_losses();
            let (has_room, now) = (queue_state.borrow().room != Room::Full, self.sender.now());
            let stop_time = self.sender.desired.terms.stop_time;
            let due = self
                .log
                .first_from(self.next)
                .filter(|(_, event)| stop_time.is_none_or(|stop_time| event.time <= stop_time));
            match due {
                _ if has_room && std::mem::take(&mut owes_modified) => self.sender.announce(StateChange::Modified),
                _ if self.replay_end.take_if(|end| due.as_ref().is_none_or(|(number, _)| number >= end)).is_some() => {
                    self.sender.announce(StateChange::ReplayCompleted);
                }
                Some((number, event)) if has_room => self.send(number, event).await,
                None if stop_time.is_some_and(|stop_time| stop_time <= now) => {
                    return self.sender.announce(StateChange::Completed);
                }
                _ => {
                    let pause =
                        stop_time.filter(|_| due.is_none()).map(|stop_time| stop_time.since(now).min(LONGEST_SLEEP));
                    tokio::select! {
                        () = self.sender.desired_changed() => {}
                        _ = end.changed() => {}
                        _ = queue_state.changed() => {}
                        () = tokio::time::sleep(pause.unwrap_or_default()), if pause.is_some() => {}
                    }
                }
            }
        }
    }

    async fn send(&mut self, number: u64, event: Arc<Event>) {
        let sender = &self.sender;
        if let skipped @ 1.. = number.saturating_sub(std::mem::replace(&mut self.next, number + 1)) {
            sender.count_skipped(skipped);
            // A suspension is the only way that RFC 8639 has to tell of a gap.
            sender.announce(StateChange::Suspended(Reason::UnsupportableVolume));
            sender.announce(StateChange::Resumed);
        }
        let owner = sender.subscription.owner.as_ref();
        let rights = owner.map_or_else(Rights::unlimited, |owner| self.access.rights(owner));
        let (module, name) = event.name.split_once(':').unwrap_or_default();
        if !rights.may_receive(module, name, event.fields["device"].as_str()) {
            self.access.count_denial(|denials| &mut denials.notifications);
            return sender.count_excluded();
        }
        let (log, plan, encoding) =
            (self.log.clone(), sender.desired.plan.clone(), sender.subscription.header.encoding);
        let needs_libyang =
            plan.kinds.iter().any(|kind| kind.selection.native_node_set(kind.device().schema()).is_none());
        let _turn = if needs_libyang { sender.quota.evaluations.take().await } else { None };
        let encode = move || {
            let readable =
                || plan.kinds.first().and_then(|kind| rights.view(kind.device().resource(), Operation::Read).ok());
            let event = log.within(event, || readable().unwrap_or(NodeSet::Nothing))?;
            let passes = plan.kinds.iter().all(|kind| log.passes(&event, &kind.selection));
            passes.then(|| (event.time, log.encode(&event, encoding)))
        };
        match offload(encode).await {
            Some((time, contents)) => {
                let payload = sender.delivery.format.event(&NotificationContext { time, ..sender.context() }, contents);
                sender.queue_record(None, Output { payloads: vec![payload], left_out: 0 });
            }
            None => sender.count_excluded(),
        }
    }
}
