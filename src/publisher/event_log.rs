//! The event stream `NETCONF`: a bounded log, which is also the queue of each of its subscriptions.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::{Value as Json, json};
use tokio::sync::{Notify, watch};

use crate::base::time::{Clock, Timestamp};
use crate::encode::{Encoding, SizeHint};
use crate::model::Model;
use crate::schema::InstancePath;
use crate::selection::{NodeSet, Selection};
use crate::store::Row;

const MAX_BYTES: usize = 16 << 20;

pub(super) struct Event {
    pub time: Timestamp,
    /// The notification, as `module:name`.
    pub name: &'static str,
    pub fields: Json,
    /// The event as data, with the notification as its one container.
    root: Row,
    bytes: usize,
}

/// The time that the log covers.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub created: Timestamp,
    /// The time of the last event that has been dropped.
    pub aged: Option<Timestamp>,
}

struct Log {
    events: VecDeque<Arc<Event>>,
    /// The number of the first of `events`.
    first: u64,
    bytes: usize,
    span: Span,
}

pub(crate) struct EventLog {
    model: Arc<Model>,
    clock: Clock,
    /// Notified of each event, since events show changes of the broker's own data.
    changed: Arc<Notify>,
    log: Mutex<Log>,
    /// The number of the next event.
    end: watch::Sender<u64>,
}

impl EventLog {
    pub fn new(model: Arc<Model>, clock: Clock, changed: Arc<Notify>) -> Self {
        let span = Span { created: clock.now(), aged: None };
        let log = Log { events: VecDeque::new(), first: 0, bytes: 0, span };
        Self { model, clock, changed, log: log.into(), end: watch::Sender::new(0) }
    }

    pub fn span(&self) -> Span {
        self.log.lock().span
    }

    /// Adds the notification `name`, which is given as `module:name`.
    pub fn record(&self, name: &'static str, fields: Json) {
        let event = self.event(self.clock.now(), name, fields);
        let log = &mut *self.log.lock();
        log.bytes += event.bytes;
        log.events.push_back(event.into());
        while log.events.len() > self.model.schema.limits().events.get() || log.bytes > MAX_BYTES {
            let Some(oldest) = log.events.pop_front() else { break };
            log.first += 1;
            log.bytes -= oldest.bytes;
            log.span.aged = Some(oldest.time);
        }
        self.end.send_replace(log.first + log.events.len() as u64);
        self.changed.notify_one();
    }

    /// Returns the number of the next event, as it changes.
    pub(super) fn end(&self) -> watch::Receiver<u64> {
        self.end.subscribe()
    }

    /// Returns the numbers of the kept events from the time `start` on, or without one an empty range at the end.
    pub(super) fn numbers_since(&self, start: Option<Timestamp>) -> std::ops::Range<u64> {
        let log = self.log.lock();
        let earlier = log.events.iter().take_while(|event| start.is_none_or(|start| event.time < start)).count();
        log.first + earlier as u64..log.first + log.events.len() as u64
    }

    pub(super) fn encode(&self, event: &Event, encoding: Encoding) -> Bytes {
        self.model.encoder.contents(encoding, event.root.children(), &NodeSet::Everything, &SizeHint::default())
    }

    fn event(&self, time: Timestamp, name: &'static str, fields: Json) -> Event {
        let (root, bytes) = (self.model.bind_own_data(json!({name: fields})), fields.to_string().len());
        Event { time, name, fields, root, bytes }
    }

    /// Returns a change of the configuration without the edits that are not `readable`, or `None` if that leaves no
    /// edit. Other events are returned as they are.
    pub(super) fn within(&self, event: Arc<Event>, readable: impl FnOnce() -> NodeSet) -> Option<Arc<Event>> {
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

    /// Returns the first event that is kept from `number` on, with its number.
    pub(super) fn first_from(&self, number: u64) -> Option<(u64, Arc<Event>)> {
        let log = self.log.lock();
        Some((number.max(log.first), log.events.get(number.saturating_sub(log.first) as usize)?.clone()))
    }

    /// Returns whether a filter selects anything of an event. If the filter cannot be evaluated, the event passes
    /// rather than being lost.
    pub(super) fn passes(&self, event: &Event, selection: &Selection) -> bool {
        let (schema, root) = (&self.model.schema, event.root.children());
        let node_set = selection.resolve(schema, || self.model.encoder.document(root), &root);
        node_set.map_or(true, |node_set| root.is_visible(schema, &node_set))
    }
}
