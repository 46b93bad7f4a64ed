//! Keeps a panic in a long-lived task from going unnoticed.
//!
//! A task that serves one device, receiver or subscription is started again by [`restart_on_panic`]. A task that the
//! whole broker needs runs under [`VitalTasks`], and its failure ends the process. A task that works for one of those
//! is a [`Subtask`], whose panic becomes its owner's.

use std::any::Any;
use std::panic::AssertUnwindSafe;

use futures_util::future::{FutureExt, OptionFuture};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;
use tracing::error;

use super::backoff::Backoff;
use super::metrics::{Metrics, TaskKind};
use super::text::printable;

/// What the status shows after a panic. The panic's own message goes only to the log, since it may quote data.
pub(crate) const PANIC_NOTICE: &str = "its task panicked and is started again; the log has the cause";

/// Runs `task`, and returns the message of its panic as an error.
pub(crate) async fn catch_panic<T>(task: impl Future<Output = T>) -> Result<T, String> {
    AssertUnwindSafe(task).catch_unwind().await.map_err(|payload| panic_message(&*payload))
}

fn panic_message(payload: &(dyn Any + Send)) -> String {
    let text = payload.downcast_ref::<&str>().copied().or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    printable(text.unwrap_or("no message")).into_owned()
}

/// Logs and counts a panic in the task of the device, receiver or subscription `name`.
pub(crate) fn record_panic(metrics: &Metrics, kind: TaskKind, name: &str, message: &str) {
    error!("the task of the {} {name} panicked: {message}", kind.name());
    metrics.count_panic(kind);
}

/// Runs the future that `start` makes until one returns. After each panic it calls `report`, pauses for a growing
/// time, and calls `start` again.
pub(crate) async fn restart_on_panic<F: Future>(
    metrics: &Metrics,
    kind: TaskKind,
    name: &str,
    mut start: impl FnMut() -> F,
    mut report: impl FnMut(),
) -> F::Output {
    let mut backoff = Backoff::new(fastrand::Rng::new());
    loop {
        let began = Instant::now();
        match catch_panic(async { start().await }).await {
            Ok(output) => return output,
            Err(message) => record_panic(metrics, kind, name, &message),
        }
        // The report may touch the state that caused the panic, and must not end the supervisor.
        let _ = std::panic::catch_unwind(AssertUnwindSafe(&mut report));
        sleep(backoff.after_attempt(began.elapsed())).await;
    }
}

/// Like [`restart_on_panic`], but a task that is started while `is_ending` holds is not started again, so that it cannot
/// keep the broker from stopping. Returns whether the task ended without a panic.
pub(crate) async fn restart_until_ending<F: Future<Output = ()>>(
    metrics: &Metrics,
    kind: TaskKind,
    name: &str,
    mut start: impl FnMut() -> F,
    report: impl FnMut(),
    is_ending: impl Fn() -> bool,
) -> bool {
    let mut was_last_try = false;
    let start = || OptionFuture::from((!std::mem::replace(&mut was_last_try, is_ending())).then(&mut start));
    restart_on_panic(metrics, kind, name, start, report).await.is_some()
}

/// A task that works for a supervised one. Dropping it ends the task.
pub(crate) struct Subtask(Option<AbortOnDropHandle<()>>);

impl Subtask {
    pub fn spawn(task: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(Some(AbortOnDropHandle::new(tokio::spawn(task))))
    }

    /// Waits until the task has ended, and passes its panic on to the caller.
    pub async fn join(&mut self) {
        let Some(task) = &mut self.0 else { return };
        let outcome = task.await;
        self.0 = None;
        if let Err(Ok(payload)) = outcome.map_err(tokio::task::JoinError::try_into_panic) {
            std::panic::resume_unwind(payload);
        }
    }
}

/// Watches the tasks without which the broker is of no use, such as its listeners.
#[derive(Clone, Default)]
pub(crate) struct VitalTasks {
    first_failure: watch::Sender<Option<String>>,
}

impl VitalTasks {
    /// Wraps `task` so that its panic or its error ends [`Self::failure`]. A task may end well, as a listener does that
    /// a reload closes.
    pub fn watch<F>(&self, name: &str, task: F) -> impl Future<Output = ()> + use<F>
    where
        F: Future<Output = Result<(), String>>,
    {
        let first_failure = self.first_failure.clone();
        let name = name.to_owned();
        async move {
            let failure = match catch_panic(task).await {
                Ok(Ok(())) => return,
                Ok(Err(reason)) => format!("{name} failed: {reason}"),
                Err(message) => format!("{name} panicked: {message}"),
            };
            error!("{failure}");
            first_failure.send_modify(|first| _ = first.get_or_insert(failure));
        }
    }

    /// Waits until a watched task has failed, and returns what happened to it.
    pub async fn failure(&self) -> String {
        let mut failures = self.first_failure.subscribe();
        // Waiting cannot fail, since `self` holds the sender.
        failures.wait_for(Option::is_some).await.ok().and_then(|failure| failure.clone()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_task_that_panics_is_reported_counted_and_started_again_after_growing_pauses() {
        let (metrics, mut starts, mut reports) = (Metrics::new(), Vec::new(), 0);
        let start = || {
            starts.push(Instant::now());
            let attempt = starts.len();
            async move { if attempt < 6 { panic!("injected") } else { attempt } }
        };
        let report = || {
            reports += 1;
            panic!("the report fails too");
        };
        assert_eq!(restart_on_panic(&metrics, TaskKind::Device, "r1", start, report).await, 6);
        assert_eq!(reports, 5);
        assert!(starts.windows(2).map(|pair| pair[1] - pair[0]).is_sorted() && starts[0] < starts[1]);
        assert!(metrics.render().contains("tagpush_task_panics_total{kind=\"device\"} 5\n"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_task_that_panics_as_it_ends_gets_one_more_try() {
        let starts = std::cell::Cell::new(0);
        let start = || {
            starts.set(starts.get() + 1);
            async { panic!("injected") }
        };
        let metrics = Metrics::new();
        assert!(!restart_until_ending(&metrics, TaskKind::Receiver, "c1", start, || (), || starts.get() >= 3).await);
        assert_eq!(starts.get(), 4);
    }

    #[tokio::test]
    async fn the_panic_of_a_subtask_becomes_that_of_its_owner() {
        let mut subtask = Subtask::spawn(async { panic!("injected") });
        assert_eq!(catch_panic(subtask.join()).await, Err("injected".into()));
        assert_eq!(catch_panic(subtask.join()).await, Ok(()));
    }

    #[tokio::test]
    async fn the_first_vital_task_that_panics_or_fails_is_named_and_one_that_ends_well_is_not() {
        let vital = VitalTasks::default();
        vital.watch("a closed listener", async { Ok(()) }).await;
        assert_eq!(vital.failure().now_or_never(), None);
        vital.watch("the upkeep", async { panic!("injected {}", 1) }).await;
        vital.watch("a listener", async { Err("no socket".into()) }).await;
        assert_eq!(vital.failure().await, "the upkeep panicked: injected 1");
    }
}
