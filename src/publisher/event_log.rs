//! The event stream `NETCONF`: a bounded log, which is also the queue of each of its subscriptions.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value as Json, json};
use tokio::sync::watch;

use super::access::{Operation, Rights};
use super::sender::{LONGEST_SLEEP, NotificationSender};
use super::format::{NotificationContext, Output};
use super::model::Model;
use super::offload;
use super::own::row_of;
use crate::base::limits::EVENTS;
use crate::base::time::Timestamp;
use crate::encode::SizeHint;
use crate::rpc::Reason;
use crate::schema::InstancePath;
use crate::selection::{NodeSet, Selection};
use crate::store::Row;
use crate::subscription::{Origin, Room, StateChange, Trigger};

const MAX_BYTES: usize = 16 << 20;

struct Event {
    time: Timestamp,
    /// As `module:name`.
    name: &'static str,
    fields: Json,
    /// Has the notification as its one container.
    root: Row,
    bytes: usize,
}

/// From when on the log is whole.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub created: Timestamp,
    /// The time of the last event that has been dropped.
    pub aged: Option<Timestamp>,
}

struct Log {
    events: VecDeque<Arc<Event>>,
    /// The number of the first of them.
    first: u64,
    bytes: usize,
    span: Span,
}

pub(crate) struct EventLog {
    model: Arc<Model>,
    log: Mutex<Log>,
    /// The number of the next event.
    end: watch::Sender<u64>,
}

impl EventLog {
    pub fn new(model: Arc<Model>, created: Timestamp) -> Self {
        let log = Log { events: VecDeque::new(), first: 0, bytes: 0, span: Span { created, aged: None } };
        Self { model, log: log.into(), end: watch::Sender::new(0) }
    }

    pub fn span(&self) -> Span {
        self.log.lock().span
    }

    pub fn add(&self, time: Timestamp, name: &'static str, fields: Json) {
        let event = self.event(time, name, fields);
        let log = &mut *self.log.lock();
        log.bytes += event.bytes;
        log.events.push_back(event.into());
        while log.events.len() > EVENTS.get() || log.bytes > MAX_BYTES {
            let Some(oldest) = log.events.pop_front() else { break };
            (log.first, log.bytes, log.span.aged) = (log.first + 1, log.bytes - oldest.bytes, Some(oldest.time));
        }
        self.end.send_replace(log.first + log.events.len() as u64);
    }

    fn event(&self, time: Timestamp, name: &'static str, fields: Json) -> Event {
        let (root, bytes) = (row_of(&self.model.schema, json!({name: fields})), fields.to_string().len());
        Event { time, name, fields, root, bytes }
    }

    /// A change of configuration without the edits of what is not `readable`; none if that leaves no edit.
    fn within(&self, event: Arc<Event>, readable: impl FnOnce() -> NodeSet) -> Option<Arc<Event>> {
        let Some(edits) = event.fields["edit"].as_array() else { return Some(event) };
        let (schema, readable) = (&self.model.schema, readable());
        let is_shown = |edit: &&Json| {
            let target =
                InstancePath::resolve(schema, edit["target"].as_str().unwrap_or_default(), &Default::default());
            readable.is_everything() || target.is_ok_and(|target| !readable.at(schema, &target).is_nothing())
        };
        let (mut fields, shown) = (event.fields.clone(), edits.iter().filter(is_shown).cloned().collect::<Vec<_>>());
        fields["edit"] = Some(shown).filter(|shown| !shown.is_empty())?.into();
        Some(self.event(event.time, event.name, fields).into())
    }

    /// The first event that is kept from `number` on, with its number.
    fn from(&self, number: u64) -> Option<(u64, Arc<Event>)> {
        let log = self.log.lock();
        Some((number.max(log.first), log.events.get(number.saturating_sub(log.first) as usize)?.clone()))
    }

    /// Whether a filter selects anything of an event. One that cannot be evaluated lets it pass, rather than lose it.
    fn passes(&self, event: &Event, selection: &Selection) -> bool {
        let (schema, root) = (&self.model.schema, event.root.children());
        let node_set = selection
            .fixed_node_set()
            .cloned()
            .map_or_else(|| selection.resolve(schema, self.model.encoder.document(root), &root), Ok);
        node_set.map_or(true, |node_set| root.is_visible(schema, &node_set))
    }
}

/// Drives one subscription to the stream for one receiver.
pub(crate) struct EventTask {
    sender: NotificationSender,
    next: u64,
    /// The first event that is no replay, until `replay-completed` is sent.
    replay_end: Option<u64>,
}

impl EventTask {
    /// Any event after this call reaches the receiver.
    pub fn start(sender: NotificationSender) -> Self {
        let (next, replay_end) = {
            let log = sender.common().events.log.lock();
            let end = log.first + log.events.len() as u64;
            match sender.desired.terms.trigger {
                Trigger::Event { replay_start: Some(start) } => {
                    (log.first + log.events.iter().take_while(|event| event.time < start).count() as u64, Some(end))
                }
                _ => (end, None),
            }
        };
        Self { sender, next, replay_end }
    }

    pub async fn run(mut self) {
        let common = self.sender.common().clone();
        let (mut end, mut queue_state) = (common.events.end.subscribe(), self.sender.delivery.outbox.queue_state());
        let mut owes_modified = false;
        if self.sender.subscription.header.origin == Origin::Configured {
            self.sender.announce(StateChange::Started);
        }
        loop {
            let old = self.sender.take_orders();
            owes_modified |= !Arc::ptr_eq(&old.plan, &self.sender.desired.plan);
            if let Some(reason) = self.sender.reason_to_end() {
                return self.sender.announce(StateChange::Terminated(reason));
            }
            end.mark_unchanged();
            queue_state.mark_unchanged();
            self.sender.announce_losses();
            let (has_room, now) = (queue_state.borrow().room != Room::Full, common.clock.now());
            let stop_time = self.sender.desired.terms.stop_time;
            let due = common
                .events
                .from(self.next)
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
                        () = self.sender.new_orders() => {}
                        _ = end.changed() => {}
                        _ = queue_state.changed() => {}
                        () = tokio::time::sleep(pause.unwrap_or_default()), if pause.is_some() => {}
                    }
                }
            }
        }
    }

    async fn send(&mut self, number: u64, event: Arc<Event>) {
        let (sender, common) = (&self.sender, self.sender.common().clone());
        if let skipped @ 1.. = number.saturating_sub(std::mem::replace(&mut self.next, number + 1)) {
            sender.count(|counts| counts.skipped += skipped);
            // RFC 8639 has one way to tell of a gap.
            [StateChange::Suspended(Reason::UnsupportableVolume), StateChange::Resumed]
                .into_iter()
                .for_each(|change| sender.announce(change));
        }
        let rights = sender.subscription.owner.as_ref().map_or_else(Rights::unlimited, |owner| common.rights(owner));
        let (module, name) = event.name.split_once(':').unwrap_or_default();
        if !rights.may_receive(module, name, event.fields["device"].as_str()) {
            common.deny(|denials| &mut denials.notifications);
            return sender.count(|counts| counts.excluded += 1);
        }
        let (plan, encoding) = (sender.desired.plan.clone(), sender.subscription.header.encoding);
        let needs_libyang = plan.kinds.iter().any(|(_, selection)| selection.fixed_node_set().is_none());
        let _turn = if needs_libyang { sender.quota.evaluations.take().await } else { None };
        let encode = move || {
            let readable = || plan.kinds.first().and_then(|(own, _)| rights.view(own, Operation::Read).ok());
            let event = common.events.within(event, || readable().unwrap_or(NodeSet::Nothing))?;
            plan.kinds.iter().all(|(_, selection)| common.events.passes(&event, selection)).then(|| {
                let contents = common.events.model.encoder.contents(
                    encoding,
                    event.root.children(),
                    &NodeSet::Everything,
                    &SizeHint::default(),
                );
                (event.time, contents)
            })
        };
        match offload(encode).await {
            Some((time, contents)) => {
                let payload = sender.delivery.format.event(&NotificationContext { time, ..sender.context() }, contents);
                sender.send_record(None, Output { payloads: vec![payload], left_out: 0 }, false);
            }
            None => sender.count(|counts| counts.excluded += 1),
        }
    }
}
