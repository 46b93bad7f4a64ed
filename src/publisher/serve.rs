//! Starts the task of each delivery, and starts it again after a panic.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use tokio_util::sync::CancellationToken;

use super::Publisher;
use super::event_task::EventTask;
use super::sender::NotificationSender;
use super::status::DeliveryState;
use super::subscription::{Delivery, Subscription};
use super::task::SubscriptionTask;
use crate::base::metrics::TaskKind;
use crate::base::supervise::restart_until_ending;
use crate::subscription::{Room, Source, StateChange};

impl Publisher {
    /// Returns the future that serves `delivery` until its last notification is queued. Any change of the data after
    /// this call reaches the receiver, even if the future is polled later.
    pub(super) fn serve(
        self: &Arc<Self>,
        subscription: Arc<Subscription>,
        delivery: Arc<Delivery>,
    ) -> impl Future<Output = ()> + use<> {
        let finished = delivery.finished.clone().drop_guard();
        let first_task =
            catch_unwind(AssertUnwindSafe(|| self.start_task(self.sender(&subscription, &delivery), false)));
        // A panic in the start is left for the supervisor, like any later one.
        let mut first_task = Some(first_task.unwrap_or_else(|panic| async { resume_unwind(panic) }.boxed()));
        let publisher = self.clone();
        async move {
            let _finished = finished;
            let sender = || publisher.sender(&subscription, &delivery);
            let start = || first_task.take().unwrap_or_else(|| publisher.clone().restart_task(sender()).boxed());
            let (report, is_ending) = (|| sender().report_panic(), || sender().reason_to_end().is_some());
            let name = subscription.header.label();
            if !restart_until_ending(&publisher.metrics, TaskKind::Subscription, &name, start, report, is_ending).await
            {
                sender().conclude();
            }
        }
    }

    /// Serves `delivery` once its receiver has first been reached, and all of `earlier` have finished.
    pub(super) async fn serve_when_reached(
        self: Arc<Self>,
        subscription: Arc<Subscription>,
        delivery: Arc<Delivery>,
        earlier: Vec<CancellationToken>,
    ) {
        let mut queue_state = delivery.outbox.queue_state();
        let mut desired = subscription.desired.subscribe();
        join_all(earlier.iter().map(CancellationToken::cancelled)).await;
        let is_reached = tokio::select! {
            biased;
            _ = desired.wait_for(|desired| desired.reason_to_end(&delivery).is_some()) => false,
            _ = queue_state.wait_for(|queue_state| queue_state.peers > 0) => true,
        };
        if is_reached { self.serve(subscription, delivery).await } else { delivery.finished.cancel() }
    }

    fn sender(&self, subscription: &Arc<Subscription>, delivery: &Arc<Delivery>) -> NotificationSender {
        let quota = self.access.quota(subscription.owner.as_ref());
        NotificationSender::new(subscription.clone(), delivery.clone(), quota, self.clock.clone(), self.metrics.clone())
    }

    fn start_task(&self, sender: NotificationSender, is_restart: bool) -> BoxFuture<'static, ()> {
        sender.activate();
        match sender.desired.plan.target.source {
            Source::Stream => {
                EventTask::start(sender, self.events.clone(), self.access.clone(), is_restart).run().boxed()
            }
            _ => SubscriptionTask::start(sender, self.ownership.get().cloned()).run().boxed(),
        }
    }

    /// Resumes a delivery after a panic. It waits for room first, or a task that keeps panicking would fill the queue
    /// of a stalled receiver with state notifications.
    async fn restart_task(self: Arc<Self>, mut sender: NotificationSender) {
        let mut queue_state = sender.delivery.outbox.queue_state();
        while sender.reason_to_end().is_none() && queue_state.borrow_and_update().room == Room::Full {
            tokio::select! {
                _ = queue_state.changed() => {}
                () = sender.desired_changed() => drop(sender.take_desired()),
            }
        }
        let state = sender.delivery.progress.lock().state;
        match state {
            DeliveryState::Concluded => return,
            DeliveryState::Suspended if sender.reason_to_end().is_none() => sender.announce(StateChange::Resumed),
            _ => {}
        }
        self.start_task(sender, true).await;
    }
}
