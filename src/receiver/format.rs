//! How a receiver wants its notifications encoded. It is the one thing that a protocol gives a subscription's task.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;

use crate::base::time::Timestamp;
use crate::encode::{Parts, Payload};
use crate::feed::{Feed, Update};
use crate::fleet::Plan;
use crate::metric::Admission;
use crate::selection::NodeSet;
use crate::store::Shape;
use crate::subscription::{Header, StateChange, Terms};

/// Making or queueing more messages than this takes long enough to hold up other tasks.
pub(crate) const MANY_MESSAGES: usize = 10_000;

/// A subscription at the moment of one of its notifications.
pub(crate) struct NotificationContext {
    pub header: Arc<Header>,
    pub plan: Arc<Plan>,
    pub terms: Terms,
    pub time: Timestamp,
}

/// The messages of one update.
#[derive(Default)]
pub(crate) struct Output {
    pub payloads: Vec<Payload>,
    /// The number of values that fit no message.
    pub left_out: usize,
}

impl Output {
    /// Makes a message of each part, after what `head` writes for a part of that length and time.
    pub fn framed(all: &[Arc<Parts>], head: impl Fn(&mut Vec<u8>, usize, Option<i64>)) -> Self {
        let frame = |(part, time): (&Bytes, Option<i64>)| {
            let mut start = Vec::new();
            head(&mut start, part.len(), time);
            Payload::from(vec![start.into(), part.clone()])
        };
        Self {
            payloads: all.iter().flat_map(|each| each.with_times()).map(frame).collect(),
            left_out: all.iter().map(|each| each.left_out).sum(),
        }
    }

    /// Makes a message of each part.
    pub fn plain(all: &[Arc<Parts>]) -> Self {
        Self::framed(all, |_, _, _| {})
    }
}

pub(crate) trait Format: Send + Sync {
    /// Returns whether the format finds deletions by comparing with the update before, which is then kept for it.
    fn compares(&self) -> bool {
        true
    }

    /// Returns what a periodic update of `feed` depends on of the one before, unless that is all its values.
    fn compared_shape(&self, _: &Feed) -> Option<Shape> {
        None
    }

    /// Returns whether all that was sent is to be deleted when the subscription ends.
    fn withdraws_at_end(&self) -> bool {
        false
    }

    /// Returns how often an on-change subscription is to sync, for a receiver that forgets a value unless it is repeated.
    fn refresh_interval(&self) -> Option<Duration> {
        None
    }

    /// Returns what counts the series of a format that has those.
    fn admission(&self) -> Option<&Admission> {
        None
    }

    /// Returns what an operator should know about the names that the data of `plans` would get. This may take long.
    fn name_warnings(&self, _plans: &[&Plan]) -> Vec<String> {
        Vec::new()
    }

    /// Returns whether the format reads leaves besides the selected ones, to label them with.
    fn has_labels(&self) -> bool {
        false
    }

    /// Returns the leaves that the format reads besides the `selected` ones.
    fn also_needs(&self, _: &Feed, _selected: &NodeSet) -> NodeSet {
        NodeSet::Nothing
    }

    /// Encodes a state notification. The payload is empty if the protocol has no such message.
    fn state(&self, _: &NotificationContext, _: StateChange) -> Payload {
        Payload::default()
    }

    /// Encodes an event of the stream, given as its one encoded node.
    fn event(&self, _: &NotificationContext, _: Bytes) -> Payload {
        Payload::default()
    }

    /// Encodes an update.
    fn record<'a>(&'a self, context: &'a NotificationContext, update: &'a Update) -> BoxFuture<'a, Output>;
}
