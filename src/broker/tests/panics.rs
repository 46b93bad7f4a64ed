//! Tests of panics in the tasks of subscriptions and receivers. Panics in the tasks of routers are tested in
//! `routers.rs`.

use futures_util::future::BoxFuture;

use super::*;
use crate::encode::Payload;
use crate::feed::Update;
use crate::receiver::{Format, NotificationContext, Output, Standard, YangPush};
use crate::subscription::StateChange;

/// The standard format, which panics on its next updates and on its next state notifications.
#[derive(Default)]
struct Unsteady {
    update_panics: AtomicU32,
    state_panics: AtomicU32,
}

impl Format for Unsteady {
    fn state(&self, context: &NotificationContext, change: StateChange) -> Payload {
        panic_while_positive(&self.state_panics);
        YangPush(Standard).state(context, change)
    }

    fn record<'a>(&'a self, context: &'a NotificationContext, update: &'a Update) -> BoxFuture<'a, Output> {
        panic_while_positive(&self.update_panics);
        YangPush(Standard).record(context, update)
    }
}

async fn establish_unsteady(lab: &Lab) -> (Arc<Unsteady>, Subscriber) {
    let format = Arc::new(Unsteady::default());
    let filter = Filter::tags("loss", &lab.broker.limits).unwrap();
    let parameters = Parameters { filter: Some(filter), trigger: Some(ON_CHANGE), ..Parameters::default() };
    let subscriber =
        lab.broker.establish_in(format.clone(), &user("ann", Role::Reader), parameters, None).await.unwrap();
    assert_eq!(next(&subscriber).await.0, "push-update");
    (format, subscriber)
}

fn panics_counted(lab: &Lab, kind: &str) -> u32 {
    let start = format!("tagpush_task_panics_total{{kind=\"{kind}\"}} ");
    lab.broker.metrics.render().lines().find_map(|line| line.strip_prefix(&start)).unwrap().parse().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_subscription_whose_task_panics_is_suspended_and_then_resumes_with_all_data() {
    let lab = Lab::new();
    let (format, subscriber) = establish_unsteady(&lab).await;
    format.update_panics.store(1, Ordering::Relaxed);
    lab.set(0, 7);
    assert_eq!(next(&subscriber).await.0, "suspended");
    let progress = lab.broker.status().subscriptions.remove(0).progress;
    assert_eq!(progress.state, DeliveryState::Suspended);
    assert!(progress.last_error.unwrap().message.contains("panicked"));
    assert_eq!(next(&subscriber).await.0, "resumed");
    let (name, update) = next(&subscriber).await;
    let entry = &update["datastore-contents"]["ietf-interfaces:interfaces"]["interface"][0];
    assert_eq!((name.as_str(), &entry["statistics"]["in-errors"]), ("push-update", &json!(7)));
    assert_eq!(panics_counted(&lab, "subscription"), 1);
}

#[tokio::test(start_paused = true)]
async fn a_subscription_that_always_panics_backs_off_and_does_not_keep_the_broker_from_stopping() {
    let lab = Lab::new();
    let (format, subscriber) = establish_unsteady(&lab).await;
    format.update_panics.store(u32::MAX, Ordering::Relaxed);
    format.state_panics.store(u32::MAX, Ordering::Relaxed);
    lab.set(0, 7);
    sleep(Duration::from_mins(1)).await;
    assert!((12..32).contains(&panics_counted(&lab, "subscription")));
    timeout(Duration::from_secs(20), lab.broker.stop()).await.unwrap();
    assert!(subscriber.next().await.is_none() && lab.broker.status().subscriptions.is_empty());
}

#[tokio::test(start_paused = true)]
async fn an_exporter_that_panics_is_counted_shown_and_started_again_and_its_queue_is_kept() {
    let lab = Lab::new();
    lab.exporter_panics.store(4, Ordering::Relaxed);
    lab.configure(Terms { trigger: ON_CHANGE, stop_time: None }).await;
    sleep(Duration::from_secs(10)).await;
    assert_eq!((panics_counted(&lab, "receiver"), lab.exporter_panics.load(Ordering::Relaxed)), (4, 0));
    for status in lab.broker.status().receivers {
        assert!(status.failures > 0 && status.last_error.unwrap().message.contains("panicked"));
    }
    assert_eq!(take_all(&lab.receivers[1]).await, "started push-update");
}
