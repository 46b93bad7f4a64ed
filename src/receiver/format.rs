//! How a receiver wants to be told: the one thing that a protocol gives the tasks that serve it.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::plan::Plan;
use super::update::Update;
use crate::base::time::Timestamp;
use crate::encode::{Parts, Payload};
use crate::schema::Schema;
use crate::selection::NodeSet;
use crate::subscription::{Header, StateChange, Terms};

/// A subscription at the moment of one of its notifications.
pub(crate) struct NotificationContext {
    pub header: Arc<Header>,
    pub plan: Arc<Plan>,
    pub terms: Terms,
    pub time: Timestamp,
}

/// The messages of one record.
#[derive(Default)]
pub(crate) struct Output {
    pub payloads: Vec<Payload>,
    /// The values that fit no message.
    pub left_out: usize,
}

impl Output {
    /// A message for each part, after what `head` writes for a part of that length.
    pub fn framed(all: &[Arc<Parts>], head: impl Fn(&mut Vec<u8>, usize)) -> Self {
        let frame = |part: &Bytes| {
            let mut start = Vec::new();
            head(&mut start, part.len());
            Payload::from(vec![start.into(), part.clone()])
        };
        Self {
            payloads: all.iter().flat_map(|each| &each.parts).map(frame).collect(),
            left_out: all.iter().map(|each| each.left_out).sum(),
        }
    }

    /// A message for each part.
    pub fn plain(all: &[Arc<Parts>]) -> Self {
        Self::framed(all, |_, _| {})
    }
}

pub(crate) trait Format: Send + Sync {
    /// Whether it tells what is gone by comparing with the record before, which is then kept for it.
    fn compares(&self) -> bool {
        true
    }

    /// Whether even a periodic record hangs on the values of the one before, and not only on which nodes that had.
    fn compares_values(&self) -> bool {
        true
    }

    /// Whether all that it has sent is to be deleted when its subscription ends.
    fn withdraws_at_end(&self) -> bool {
        false
    }

    /// Whether it reads leaves beside those that are selected.
    fn has_labels(&self) -> bool {
        false
    }

    /// Those leaves.
    fn also_needs(&self, _: &Schema, _selected: &NodeSet) -> NodeSet {
        NodeSet::Nothing
    }

    /// Empty where the protocol has no word for it.
    fn state(&self, _: &NotificationContext, _: StateChange) -> Payload {
        Payload::default()
    }

    /// Of an event of the stream, given as its one encoded node.
    fn event(&self, _: &NotificationContext, _: Bytes) -> Payload {
        Payload::default()
    }

    fn record<'a>(&'a self, context: &'a NotificationContext, update: &'a Update) -> BoxFuture<'a, Output>;
}
