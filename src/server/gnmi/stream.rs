//! gNMI Subscribe with STREAM. Paths with equal terms become one subscription of the broker.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use foldhash::HashSet;
use futures_util::future::{BoxFuture, OptionFuture, try_join_all};
use futures_util::{FutureExt, TryFutureExt};
use parking_lot::Mutex;
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::request::{Choice, Context, Manner, grouped};
use super::{Order, Requests, Responses, second_list};
use crate::base::time::{Centiseconds, Timestamp};
use crate::encode::Payload;
use crate::feed::{Feed, RowFilter, Update};
use crate::publisher::Subscriber;
use crate::receiver::{Format, Message, NotificationContext, Output};
use crate::rpc::{Reason, RpcError};
use crate::store::{Operations, Shape};
use crate::subscription::{Parameters, StateChange, Target, Trigger};
use crate::wire::gnmi::proto::{Subscription, SubscriptionList, SubscriptionMode};
use crate::wire::gnmi::{responses, skipped_samples};

/// The sample period for the metrics under a TARGET_DEFINED path.
const CHOSEN_PERIOD: Centiseconds = Centiseconds(1000);

/// When the updates for a path are sent.
#[derive(Clone, Copy, PartialEq)]
struct Schedule {
    trigger: Trigger,
    /// Whether a longer period is acceptable, if the data cannot be had so often.
    is_least: bool,
    suppresses: bool,
    heartbeat: Option<Duration>,
}

pub(super) async fn serve(
    context: &Context,
    list: &SubscriptionList,
    mut requests: Requests,
    responses: &Responses,
) -> Result<(), Status> {
    let choices = context.choices(list.subscription.iter().map(|each| each.path.as_ref())).await?;
    let mut paced = Vec::new();
    for (choice, subscription) in choices.into_iter().zip(&list.subscription) {
        for PartSchedule { is_sampled, mode } in paces(subscription)? {
            paced.push_mut((choice.clone(), mode)).0.narrowing.is_sampled = is_sampled;
        }
    }
    let (mut subscribers, last_delete) = (Vec::new(), Arc::default());
    for (choice, mode) in grouped(paced) {
        subscribers.push((establish(context, &choice, mode, list.updates_only, &last_delete).await?, mode));
    }
    let unsynced = AtomicUsize::new(subscribers.len());
    let send =
        try_join_all(subscribers.iter().map(|(subscriber, mode)| follow(subscriber, *mode, &unsynced, responses)))
            .map_ok(drop);
    let listen = async move {
        match requests.message().await?.map(|request| request.request) {
            Some(Some(Order::Subscribe(_))) => Err(second_list()),
            Some(_) => Err(Status::invalid_argument("only a POLL subscription takes further requests")),
            // A client may close its half of the stream, and still read responses.
            None => std::future::pending().await,
        }
    };
    // The listener is a task of its own, so that it is not polled for each response.
    let listen = AbortOnDropHandle::new(tokio::spawn(listen));
    tokio::select! {
        outcome = send => outcome,
        Ok(outcome) = listen => outcome,
    }
}

/// The schedule for some of the leaves under a path.
struct PartSchedule {
    /// Whether the part is the sampled leaves or the others. `None` means all leaves.
    is_sampled: Option<bool>,
    mode: Schedule,
}

/// Returns the schedules for one path: two for TARGET_DEFINED, and one for the other modes.
fn paces(subscription: &Subscription) -> Result<Vec<PartSchedule>, Status> {
    let interval = Duration::from_nanos(subscription.sample_interval);
    let heartbeat = Duration::from_nanos(subscription.heartbeat_interval);
    let (period, suppresses) = (Centiseconds::at_least(interval), subscription.suppress_redundant);
    let heartbeat = Some(heartbeat).filter(|heartbeat| !heartbeat.is_zero());
    let sampled = |period, is_least| Schedule {
        trigger: Trigger::Periodic { period, anchor: None },
        is_least,
        suppresses,
        heartbeat: heartbeat.filter(|_| suppresses),
    };
    let trigger = Trigger::OnChange { dampening: Centiseconds(0), sync_on_start: true, excluded: Operations::NONE };
    let on_change = Schedule { trigger, is_least: true, suppresses: false, heartbeat };
    let refuse = |message| Err(Status::invalid_argument(message));
    match SubscriptionMode::try_from(subscription.mode) {
        _ if heartbeat.is_some_and(|heartbeat| heartbeat < Trigger::SHORTEST_PERIOD.duration()) => {
            refuse("heartbeat_interval must be at least 10ms")
        }
        Ok(SubscriptionMode::OnChange) => Ok(vec![PartSchedule { is_sampled: None, mode: on_change }]),
        Ok(SubscriptionMode::Sample) if period.duration() != interval => {
            refuse("sample_interval must be a multiple of 10ms, up to 497 days")
        }
        Ok(SubscriptionMode::Sample) if suppresses && heartbeat.is_some_and(|heartbeat| heartbeat < interval) => {
            refuse("heartbeat_interval must not be shorter than sample_interval")
        }
        Ok(SubscriptionMode::Sample) => {
            let mode = sampled(period.max(Trigger::SHORTEST_PERIOD), interval.is_zero());
            Ok(vec![PartSchedule { is_sampled: None, mode }])
        }
        Ok(SubscriptionMode::TargetDefined) if !interval.is_zero() => {
            refuse("TARGET_DEFINED takes no sample_interval; ask for SAMPLE")
        }
        Ok(SubscriptionMode::TargetDefined) => {
            let period = heartbeat
                .filter(|_| suppresses)
                .map_or(CHOSEN_PERIOD, |heartbeat| CHOSEN_PERIOD.min(Centiseconds::at_least(heartbeat)));
            Ok(vec![
                PartSchedule { is_sampled: Some(false), mode: on_change },
                PartSchedule { is_sampled: Some(true), mode: sampled(period, true) },
            ])
        }
        Err(_) => refuse("the mode is not TARGET_DEFINED, ON_CHANGE or SAMPLE"),
    }
}

async fn establish(
    context: &Context,
    choice: &Choice,
    mode: Schedule,
    skips_first: bool,
    last_delete: &Arc<Mutex<Option<Timestamp>>>,
) -> Result<Subscriber, RpcError> {
    let format = Arc::new(Updates {
        manner: choice.manner.clone(),
        mode,
        skips_first,
        start: context.broker.now(),
        last_delete: last_delete.clone(),
        whole: Mutex::new(Some(HashSet::default())),
    });
    let attempt = async |trigger| {
        let Target { filter, devices, narrowing, .. } = context.target(choice)?;
        let parameters =
            Parameters { filter: Some(filter), devices, narrowing, trigger: Some(trigger), ..Parameters::default() };
        context.broker.establish_in(format.clone(), &context.who, parameters, None).await
    };
    match (attempt(mode.trigger).await, mode.trigger) {
        (Err(RpcError { period_hint: Some(least), .. }), trigger) if mode.is_least => {
            let on_change = Trigger::OnChange { dampening: least, sync_on_start: true, excluded: Operations::NONE };
            attempt(if trigger.is_on_change() { on_change } else { Trigger::Periodic { period: least, anchor: None } })
                .await
        }
        (outcome, _) => outcome,
    }
}

async fn follow(
    subscriber: &Subscriber,
    mode: Schedule,
    unsynced: &AtomicUsize,
    responses: &Responses,
) -> Result<(), Status> {
    let mut heartbeats = mode
        .heartbeat
        .filter(|_| mode.trigger.is_on_change())
        .map(|period| interval_at(Instant::now() + period, period));
    if let Some(ticks) = &mut heartbeats {
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    }
    let (mut has_first_values, mut is_counted) = (subscriber.has_no_device(), false);
    loop {
        if has_first_values
            && !std::mem::replace(&mut is_counted, true)
            && unsynced.fetch_sub(1, Ordering::Relaxed) == 1
        {
            responses.sync().await?;
        }
        tokio::select! {
            message = subscriber.next() => has_first_values |= forward(message, responses).await?,
            Some(_) = OptionFuture::from(heartbeats.as_mut().map(|ticks| ticks.tick())) => subscriber.resync(),
        }
    }
}

/// Sends a subscription's message to the client. Returns whether the message marks the end of all devices' first
/// values.
async fn forward(message: Option<Message>, responses: &Responses) -> Result<bool, Status> {
    let ended = || Status::unavailable("the subscription was ended, by an admin or because the broker stops");
    let Message { change, payload, .. } = message.ok_or_else(ended)?;
    match change {
        Some(StateChange::Terminated(Reason::SuspensionTimeout)) => {
            Err(Status::resource_exhausted("the client has not read its updates for too long"))
        }
        Some(StateChange::Terminated(Reason::FilterUnavailable)) => {
            Err(Status::aborted("a path has lost its meaning through a change of the configuration"))
        }
        Some(StateChange::Terminated(_) | StateChange::Completed) => Err(ended()),
        Some(_) => Ok(false),
        None if payload.is_empty() => Ok(true),
        None => responses.send(payload).await.map(|()| false),
    }
}

/// Encodes the updates of one STREAM subscription as gNMI responses.
struct Updates {
    manner: Manner,
    mode: Schedule,
    skips_first: bool,
    start: Timestamp,
    /// When a subscription of this call last deleted something, which may have taken this one's leaves with it.
    last_delete: Arc<Mutex<Option<Timestamp>>>,
    /// The devices that have given all their first values, or `None` once all have.
    whole: Mutex<Option<HashSet<String>>>,
}

impl Updates {
    /// Returns true exactly once: for the update with which every device has given its first values.
    fn completes_first_values(&self, context: &NotificationContext, update: &Update) -> bool {
        let mut whole = self.whole.lock();
        let is_last = |whole: &mut HashSet<String>| {
            whole.extend((update.is_whole() || self.skips_first).then(|| update.device().into()));
            context.plan.device_names().rev().all(|name| whole.contains(name))
        };
        whole.take_if(is_last).is_some()
    }

    /// Returns whether the next sample would be too late for a heartbeat, so that this one must send all values.
    fn is_heartbeat_due(&self, context: &NotificationContext, previous: Timestamp, due: Timestamp) -> bool {
        let (Trigger::Periodic { period, .. }, Some(heartbeat)) = (context.terms.trigger, self.mode.heartbeat) else {
            return false;
        };
        let period = period.duration().as_nanos();
        let beat =
            |time: Timestamp| time.since(self.start).as_nanos() / period / (heartbeat.as_nanos() / period).max(1);
        beat(previous) != beat(due)
    }
}

impl Format for Updates {
    fn compared_shape(&self, _: &Feed) -> Option<Shape> {
        (!self.mode.suppresses).then_some(Shape::Nodes)
    }

    fn record<'a>(&'a self, context: &'a NotificationContext, update: &'a Update) -> BoxFuture<'a, Output> {
        let row_filter = match update.previous_due() {
            Some(previous)
                if self.mode.suppresses
                    && !self.is_heartbeat_due(context, previous, update.due)
                    && *self.last_delete.lock() < Some(previous) =>
            {
                RowFilter::Changed
            }
            _ => update.row_filter(),
        };
        let record = async move {
            let is_first = update.previous_due().is_none();
            let heading = self.manner.heading(update.time(context.time), update.device());
            let mut output = match is_first && self.skips_first {
                true => Output::default(),
                false => {
                    responses(update, row_filter, self.manner.style, &heading, skipped_samples(context, update)).await
                }
            };
            if update.has_deletes() {
                *self.last_delete.lock() = Some(context.time);
            }
            output.payloads.extend(self.completes_first_values(context, update).then(Payload::default));
            output
        };
        record.boxed()
    }
}
