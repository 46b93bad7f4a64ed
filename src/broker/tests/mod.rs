//! The broker on tokio's paused clock, without sockets.

mod tagging;

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value as Json, json};
use tempfile::TempDir;
use tokio::time::{Instant, sleep, timeout};

use super::*;
use crate::document::Prefixes;
use crate::store::Operations;
use crate::testing::{data, interfaces_model};
use crate::time::Centiseconds;

const EACH_SECOND: Terms =
    Terms { trigger: Trigger::Periodic { period: Centiseconds(100), anchor: None }, stop_time: None };
const ON_CHANGE: Trigger =
    Trigger::OnChange { dampening: Centiseconds(0), sync_on_start: true, excluded: Operations::NONE };
const IN_ERRORS: &str = "/ietf-interfaces:interfaces/interface/statistics/in-errors";

struct Lab {
    broker: Arc<Broker>,
    /// "r1" and "r2", which are told their data, and "sampled", whose in-errors are read on demand.
    devices: Vec<Arc<Device>>,
    /// "slow" has room for about three updates.
    receivers: [Arc<Receiver>; 2],
    state: TempDir,
}

impl Lab {
    fn new() -> Self {
        let model = interfaces_model();
        let sampled = vec![model.schema.find(IN_ERRORS).unwrap()];
        let devices = [("r1", Vec::new()), ("r2", Vec::new()), ("sampled", sampled)];
        let devices =
            devices.map(|(name, sampled)| Arc::new(Device::new(name, "test", sampled, model.clone()))).to_vec();
        let receivers =
            [("slow", 2000), ("fast", 1 << 20)].map(|(name, limit)| Arc::new(Receiver::new(name, "test", "", limit)));
        let (start, state) = (Instant::now(), TempDir::new().unwrap());
        let running = Running::load(state.path().into()).unwrap();
        let clock = Clock::new(move || Timestamp::default() + start.elapsed());
        let broker = Broker::new(Catalog::of(devices.clone()), running, receivers.to_vec(), Vec::new(), clock);
        let lab = Self { broker, devices, receivers, state };
        lab.set(0, 0);
        lab
    }

    fn set(&self, device: usize, errors: u32) {
        let entry = json!({"name": "e", "description": "uplink", "statistics": {"in-errors": errors}});
        let device = &self.devices[device];
        device.publish(data(device.schema(), json!({"ietf-interfaces:interfaces": {"interface": [entry]}})));
    }

    async fn try_establish(&self, filter: Filter, devices: &[&str], trigger: Trigger) -> Result<Subscriber, Refusal> {
        let target = Target { filter, devices: devices.iter().map(ToString::to_string).collect() };
        let request =
            Request { datastore: None, target, terms: Terms { trigger, stop_time: None }, encoding: Encoding::Json };
        self.broker.establish(user("ann", Role::Reader), "here", request).await
    }

    async fn establish(&self, query: &str, devices: &[&str], trigger: Trigger) -> Subscriber {
        self.try_establish(Filter::tags(query).unwrap(), devices, trigger).await.unwrap()
    }

    fn configure(&self, terms: Terms) {
        let target = Target { filter: Filter::tags("loss").unwrap(), devices: Vec::new() };
        let plan = self.broker.catalog.plan(target, terms.trigger.is_on_change(), Encoding::Json).unwrap();
        let receivers = self.receivers.to_vec();
        self.broker.configure(Configured { name: "loss".into(), plan, terms, encoding: Encoding::Json, receivers });
        self.receivers.iter().for_each(|receiver| assert!(receiver.outbox.welcome_new_peer().is_empty()));
    }

    fn encodings(&self) -> u64 {
        self.broker.status().devices[0].encodings
    }
}

fn user(name: &str, role: Role) -> Principal {
    Principal { name: Some(name.into()), role }
}

/// The name of a notification without its module, and its fields.
fn parse(message: &Message) -> (String, Json) {
    let json: Json = serde_json::from_slice(&message.payload.slice(0..message.payload.len())).unwrap();
    let (name, event) = json["ietf-restconf:notification"].as_object().unwrap().iter().next_back().unwrap();
    (name.split_once(':').unwrap().1.replace("subscription-", ""), event.clone())
}

async fn next(subscriber: &Subscriber) -> (String, Json) {
    parse(&timeout(Duration::from_secs(60), subscriber.next()).await.unwrap().unwrap())
}

/// Acknowledges all that a receiver has queued or gets at once, and returns the names.
async fn take_all(receiver: &Receiver) -> String {
    let mut names = Vec::new();
    while let Ok(Some(message)) = timeout(Duration::from_millis(1), receiver.outbox.next_after(0)).await {
        receiver.outbox.acknowledge(message.sequence);
        names.push(parse(&message).0);
    }
    names.join(" ")
}

fn edits(event: &Json) -> Vec<String> {
    let edits = event["datastore-changes"]["yang-patch"]["edit"].as_array().unwrap().iter();
    edits
        .map(|edit| format!("{} {}", edit["operation"], edit["target"].as_str().unwrap().rsplit('/').next().unwrap()))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn equal_subscriptions_share_one_encoding_however_they_are_spelt() {
    let lab = Lab::new();
    for (trigger, expected) in [(EACH_SECOND.trigger, "push-update"), (ON_CHANGE, "push-change-update")] {
        let (before, mut subscribers) = (lab.encodings(), Vec::new());
        for query in ["loss", "ietf:loss and metric", "metric-type=loss"].repeat(10) {
            next(subscribers.push_mut(lab.establish(query, &[], trigger).await)).await;
        }
        lab.set(0, before as u32 + 1);
        for subscriber in &subscribers {
            assert_eq!(next(subscriber).await.0, expected);
        }
        assert_eq!(lab.encodings() - before, 2, "one for the first data, and one for the changed data");
        drop(subscribers);
        sleep(Duration::from_secs(1)).await;
    }
    assert!(
        lab.broker.status().subscriptions.is_empty() && lab.devices[0].feeds.lock().is_empty(),
        "nothing is left behind"
    );
}

#[tokio::test(start_paused = true)]
async fn a_slow_receiver_is_suspended_and_resumed_and_costs_the_other_nothing() {
    let lab = Lab::new();
    let [slow, fast] = &lab.receivers;
    lab.configure(EACH_SECOND);
    sleep(Duration::from_millis(100_500)).await;
    assert_eq!(take_all(fast).await, format!("started{}", " push-update".repeat(101)));
    assert!(slow.outbox.backlog().bytes < 4000);
    assert_eq!(lab.broker.status().subscriptions[0].progress.state, DeliveryState::Suspended);
    assert_eq!(take_all(slow).await, "started push-update suspended resumed");
    sleep(Duration::from_secs(1)).await;
    assert_eq!(take_all(slow).await, "push-update");
}

#[tokio::test(start_paused = true)]
async fn a_new_collector_is_greeted_and_synced_again() {
    let lab = Lab::new();
    let receiver = &lab.receivers[1];
    lab.configure(Terms { trigger: ON_CHANGE, stop_time: None });
    assert_eq!(take_all(receiver).await, "started push-update");
    let greetings = receiver.outbox.welcome_new_peer();
    assert_eq!((greetings.len(), greetings[0].sequence, parse(&greetings[0]).0), (1, 0, "started".into()));
    assert_eq!(take_all(receiver).await, "push-update");
    lab.broker.stop().await;
    assert_eq!(take_all(receiver).await, "terminated");
    assert!(receiver.outbox.welcome_new_peer().is_empty());
}

#[tokio::test(start_paused = true)]
async fn each_update_names_its_device_and_one_without_data_is_incomplete() {
    let lab = Lab::new();
    let subscriber = lab.establish("loss", &["r?"], ON_CHANGE).await;
    for (device, flag) in [("r1", Json::Null), ("r2", json!([null]))] {
        let (_, event) = next(&subscriber).await;
        assert_eq!((&event["tagpush:device"], &event["incomplete-update"]), (&json!(device), &flag));
    }
    lab.set(1, 5);
    let (_, event) = next(&subscriber).await;
    assert_eq!((&event["tagpush:device"], edits(&event)), (&json!("r2"), vec!["\"create\" interface=e".into()]));
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_that_misses_versions_gets_the_net_change_and_is_told() {
    let lab = Lab::new();
    let dampened = Trigger::OnChange { dampening: Centiseconds(100), sync_on_start: true, excluded: Operations::NONE };
    let subscriber = lab.establish("loss", &[], dampened).await;
    next(&subscriber).await;
    (1..=500).for_each(|errors| lab.set(0, errors));
    let (_, event) = next(&subscriber).await;
    assert_eq!(event["datastore-changes"]["yang-patch"]["edit"][0]["value"], json!({"ietf-interfaces:in-errors": 500}));
    assert_eq!(event["incomplete-update"], json!([null]));
}

#[tokio::test(start_paused = true)]
async fn samples_are_asked_for_only_when_wanted_and_once_a_tick() {
    let lab = Arc::new(Lab::new());
    let source = tokio::spawn({
        let lab = lab.clone();
        async move {
            for count in 1.. {
                lab.devices[2].sample_wanted().await;
                lab.set(2, count);
                lab.devices[2].sample_done(Instant::now());
            }
        }
    });
    let reads = || lab.broker.status().devices[2].reads;
    let _other_leaves = lab.establish("property", &["sampled"], EACH_SECOND.trigger).await;
    sleep(Duration::from_secs(10)).await;
    assert_eq!(reads(), 0);
    let first = lab.establish("loss", &["sampled"], EACH_SECOND.trigger).await;
    let _second = lab.establish("counter", &["sampled"], EACH_SECOND.trigger).await;
    sleep(Duration::from_millis(4500)).await;
    assert_eq!(reads(), 5);
    source.abort();
    for tick in 0..6 {
        assert_eq!(next(&first).await.1.get("incomplete-update").is_some(), tick == 5, "a frozen counter is not fresh");
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_filter_makes_nodes_enter_and_leave_and_a_refused_one_changes_nothing() {
    let lab = Lab::new();
    let (ann, subscriber) = (user("ann", Role::Reader), lab.establish("loss", &[], ON_CHANGE).await);
    next(&subscriber).await;
    let to = |query| Modification { filter: Some(Filter::tags(query).unwrap()), ..Modification::default() };
    assert!(lab.broker.modify(&ann, subscriber.id, to("los")).await.is_err());
    lab.broker.modify(&ann, subscriber.id, to("property")).await.unwrap();
    let (name, event) = next(&subscriber).await;
    assert_eq!((name.as_str(), &event["tagpush:tag-query"]), ("modified", &json!("property")));
    assert_eq!(edits(&next(&subscriber).await.1), ["\"create\" description", "\"delete\" in-errors"]);
}

#[tokio::test(start_paused = true)]
async fn only_the_owner_changes_a_subscription_and_only_an_admin_kills_it() {
    let lab = Lab::new();
    lab.configure(EACH_SECOND);
    let (broker, bob, root) = (&lab.broker, user("bob", Role::Reader), user("root", Role::Admin));
    let subscriber = lab.establish("loss", &[], ON_CHANGE).await;
    next(&subscriber).await;
    let reason = |outcome: Result<(), Refusal>| outcome.unwrap_err().reason.unwrap();
    assert_eq!(reason(broker.delete(&bob, subscriber.id)), Reason::NoSuchSubscription);
    assert_eq!(reason(broker.resync(&bob, subscriber.id)), Reason::NoSuchSubscriptionResync);
    assert_eq!(reason(broker.kill(root.as_admin().unwrap(), 1)), Reason::NoSuchSubscription, "it is configured");
    assert!(bob.as_admin().is_err());
    broker.kill(root.as_admin().unwrap(), subscriber.id).unwrap();
    assert_eq!(next(&subscriber).await.1["reason"], "ietf-subscribed-notifications:no-such-subscription");
    assert!(subscriber.next().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn refusals_carry_the_identities_of_the_rfcs_and_a_hint() {
    let lab = Lab::new();
    let (tags, xpath) = (|text| Filter::tags(text).unwrap(), |text| Filter::xpath(text, Prefixes::default()).unwrap());
    let (periodic, zero) = (EACH_SECOND.trigger, Trigger::Periodic { period: Centiseconds(0), anchor: None });
    for (filter, device, trigger, reason, hint) in [
        (tags("loss"), "r1", zero, Reason::PeriodUnsupported, "at least 10ms"),
        (tags("ietf:los"), "r1", periodic, Reason::FilterUnsupported, "did you mean \"ietf:loss\"?"),
        (tags("loss"), "sampeld", periodic, Reason::FilterUnsupported, "did you mean \"sampled\"?"),
        (
            xpath("/ietf-interface:interfaces"),
            "*",
            periodic,
            Reason::FilterUnsupported,
            "did you mean \"ietf-interfaces\"?",
        ),
        (xpath("/if:interfaces/interfce"), "*", periodic, Reason::UnchangingSelection, "did you mean \"interface\"?"),
        (xpath(IN_ERRORS), "sampled", ON_CHANGE, Reason::OnChangeUnsupported, "with a period"),
    ] {
        let refusal = lab.try_establish(filter, &[device], trigger).await.err().unwrap();
        assert!(refusal.reason == Some(reason) && refusal.message.contains(hint), "{refusal:?}");
    }
    assert_eq!(lab.establish("user:later", &[], periodic).await.warnings, ["no node has the tag \"user:later\" now"]);
    assert!(lab.establish("loss", &["sampled"], ON_CHANGE).await.warnings[0].contains("are left out"));
}
