//! Tests of demand and freshness, with a scripted router.

use futures_util::future::BoxFuture;
use tokio_util::task::AbortOnDropHandle;

use super::*;
use crate::broker::read::Read;
use crate::device::{Device, MessageFlags, StalenessPolicy, StreamWriter};
use crate::encode::Rows;
use crate::encode::events::{Framing, events};
use crate::feed::{Feed, RowFilter, Update};
use crate::metric::{Labelling, Names};
use crate::receiver::Output;
use crate::receiver::{Format, NotificationContext};
use crate::schema::NodeId;
use crate::store::{Mode, Shape};
use crate::subscription::{Source, Trigger};
use crate::upstream::Request;
use crate::upstream::{Connection, Connector, SourceError, SubscribeOptions, keep_subscribed};

const SECOND: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Script {
    /// The requests that are open, each with a token that lives as long.
    open: Vec<(std::sync::Weak<()>, Request)>,
    made: usize,
    names: Vec<&'static str>,
    samples: u32,
    delay: Duration,
    least_period: Duration,
    is_unreachable: bool,
    /// How many more times the connector panics as it decodes a sample.
    panics: AtomicU32,
}

#[derive(Clone, Default)]
struct ScriptedRouter(Arc<Mutex<Script>>);

impl Connector for ScriptedRouter {
    type Connection = Self;

    async fn connect(&self, _: &crate::device::Router) -> Result<Self, SourceError> {
        if self.0.lock().is_unreachable { Err(SourceError::Lost("unreachable".into())) } else { Ok(self.clone()) }
    }
}

impl Connection for ScriptedRouter {
    fn modules(&self) -> &[String] {
        &[]
    }

    async fn follow(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        let (token, delay) = (Arc::new(()), self.0.lock().delay);
        if matches!(request.mode, Mode::Every(period) if period < self.0.lock().least_period) {
            return Err(SourceError::Refused("bad interval".into()));
        }
        self.0.lock().open.push((Arc::downgrade(&token), request.clone()));
        self.0.lock().made += 1;
        sleep(delay).await;
        self.sample(writer);
        writer.sync();
        loop {
            match request.mode {
                Mode::Once(_) => return Ok(()),
                Mode::OnChange => std::future::pending().await,
                Mode::Every(period) => sleep(period).await,
            }
            self.sample(writer);
        }
    }

    async fn lost(&self) -> String {
        while !self.0.lock().is_unreachable {
            sleep(SECOND / 10).await;
        }
        "lost".into()
    }
}

impl ScriptedRouter {
    async fn start(script: Script) -> (Self, Lab, AbortOnDropHandle<()>) {
        let router = Self(Mutex::new(Script { names: vec!["a", "b"], ..script }).into());
        let (own, device) =
            (router.clone(), Arc::new(Device::router("router", "test", interfaces_model(), Default::default())));
        let lab = Lab::with(Some(device.clone()));
        let run = async move {
            let (router, options) = (device.as_router().unwrap(), SubscribeOptions::default());
            let _fresh = router.keep_fresh(StalenessPolicy::default());
            device.supervise(|| keep_subscribed(&router, &own, &options)).await;
        };
        let task = AbortOnDropHandle::new(tokio::spawn(run));
        // The driver first looks at the demand as it connects. A subscription must not race with that.
        sleep(Duration::from_millis(1)).await;
        (router, lab, task)
    }

    fn sample(&self, writer: &StreamWriter) {
        let (mut script, mut batch) = (self.0.lock(), writer.batch());
        panic_while_positive(&script.panics);
        script.samples += 1;
        let entries: Vec<_> = script
            .names
            .iter()
            .map(|name| json!({"name": name, "statistics": {"in-errors": script.samples}}))
            .collect();
        batch.children(
            &NodeId::ROOT.into(),
            elements_of(&json!({"ietf-interfaces:interfaces": {"interface": entries}})).iter(),
        );
        writer.write(batch.finish(None), MessageFlags::default());
    }

    /// Returns the mode and the number of paths of each open request.
    fn load(&self) -> Vec<(String, usize)> {
        let script = self.0.lock();
        let open = script.open.iter().filter(|(token, _)| token.strong_count() > 0);
        open.map(|(_, request)| (request.mode.to_string(), request.paths.len())).collect()
    }
}

fn every(seconds: u32) -> Trigger {
    Trigger::Periodic { period: Centiseconds(seconds * 100), anchor: None }
}

async fn follow(lab: &Lab, trigger: Trigger) -> Subscriber {
    lab.try_establish(Filter::xpath(IN_ERRORS, Prefixes::default(), &Limits::default()).unwrap(), &["router"], trigger)
        .await
        .unwrap()
}

/// Returns an outline of the next update: the names of its interfaces or its number of edits, and its flags.
async fn next_outline(subscriber: &Subscriber) -> String {
    let (_, update) = next(subscriber).await;
    let entries =
        update["datastore-contents"]["ietf-interfaces:interfaces"]["interface"].as_array().into_iter().flatten();
    let edits = update["datastore-changes"]["yang-patch"]["edit"].as_array().into_iter().flatten();
    let words =
        entries.map(|entry| &entry["name"]).chain(edits.map(|edit| &edit["operation"])).filter_map(Json::as_str);
    let flags = ["tagpush:stale", "incomplete-update"].into_iter().filter(|flag| update.get(flag).is_some());
    words.chain(flags).collect::<Vec<_>>().join(" ")
}

/// Returns how many updates in a row have this outline, and the first outline that differs.
async fn run_of(subscriber: &Subscriber, outline: &str) -> (u32, String) {
    for count in 0..100 {
        let next = next_outline(subscriber).await;
        if next != outline {
            return (count, next);
        }
    }
    panic!("it stays at {outline:?}");
}

#[tokio::test(start_paused = true)]
async fn subscribers_share_one_stream_at_the_fastest_period_which_ends_within_10_seconds_of_the_last() {
    let (router, lab, _source) = ScriptedRouter::start(Script::default()).await;
    let mut subscribers = Vec::new();
    for seconds in 2..12 {
        subscribers.push(lab.establish("loss", &["router"], every(seconds)).await);
    }
    sleep(SECOND).await;
    let [(mode, paths)] = &router.load()[..] else { panic!("{:?}", router.load()) };
    assert_eq!((&**mode, router.0.lock().made), ("every 2s", 1));
    subscribers.remove(0);
    sleep(SECOND * 9).await;
    assert_eq!(router.load(), [("every 3s".into(), *paths)]);
    drop(subscribers);
    sleep(SECOND * 9).await;
    assert_eq!((router.load(), lab.broker.status().devices[3].leaves), (Vec::new(), 0));
}

#[tokio::test(start_paused = true)]
async fn the_first_update_waits_for_the_data_and_says_so_if_that_takes_too_long() {
    for (delay, first) in [(3, "a b"), (12, "incomplete-update")] {
        for trigger in [every(3600), ON_CHANGE] {
            let (_router, lab, _source) =
                ScriptedRouter::start(Script { delay: SECOND * delay, ..Script::default() }).await;
            let (start, subscriber) = (Instant::now(), follow(&lab, trigger).await);
            assert_eq!(
                (next_outline(&subscriber).await.as_str(), start.elapsed().as_secs()),
                (first, delay.min(10).into())
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_is_no_longer_sampled_ages_out() {
    let (router, lab, _source) = ScriptedRouter::start(Script::default()).await;
    let subscriber = follow(&lab, every(5)).await;
    assert_eq!(next_outline(&subscriber).await, "a b");
    router.0.lock().names.pop();
    assert_eq!(run_of(&subscriber, "a b").await, (3, "a".into()));
}

#[tokio::test(start_paused = true)]
async fn no_sample_is_repeated_or_skipped_and_a_tick_waits_only_to_avoid_that() {
    // Times are in milliseconds. The router's samples come 350 after each tick of a subscriber that starts at 0.
    for (start, seconds, samples, wait) in [(0, 4, [1, 2, 3], 350), (0, 8, [1, 3, 5], 350), (4100, 4, [1, 2, 3], 0)] {
        let (_router, lab, _source) =
            ScriptedRouter::start(Script { delay: SECOND * 3 / 10, ..Script::default() }).await;
        let _asking = follow(&lab, every(4)).await;
        sleep(Duration::from_millis(start)).await;
        let (began, subscriber) = (Instant::now(), follow(&lab, every(seconds)).await);
        for sample in samples {
            let (_, update) = next(&subscriber).await;
            let entry = &update["datastore-contents"]["ietf-interfaces:interfaces"]["interface"][0];
            assert_eq!(entry["statistics"]["in-errors"], sample);
        }
        assert_eq!((began.elapsed() - SECOND * seconds * 2).as_millis(), wait);
    }
}

/// A flat format that needs only the nodes of the update before.
struct Events;

impl Format for Events {
    fn compared_shape(&self, _: &Feed) -> Option<Shape> {
        Some(Shape::Nodes)
    }

    fn record<'a>(&'a self, context: &'a NotificationContext, update: &'a Update) -> BoxFuture<'a, Output> {
        let time = context.time;
        let labelling = Labelling::new("router", "s", Names::Path);
        let encode = move |rows: &Rows<'_>| events(rows, labelling, time, Framing::Array(usize::MAX));
        update.flat(RowFilter::All, None, encode).map(|parts| Output::plain(&parts)).boxed()
    }
}

#[tokio::test(start_paused = true)]
async fn a_flat_format_that_keeps_no_values_is_told_once_of_an_entry_that_goes() {
    let (router, lab, _source) = ScriptedRouter::start(Script::default()).await;
    let parameters = Parameters {
        filter: Some(Filter::xpath(IN_ERRORS, Prefixes::default(), &Limits::default()).unwrap()),
        devices: vec!["router".into()],
        trigger: Some(every(5)),
        ..Parameters::default()
    };
    let subscriber = lab.broker.establish_in(Arc::new(Events), &user("ann", Role::Reader), parameters, None).await;
    let (subscriber, mut messages) = (subscriber.unwrap(), Vec::new());
    for _ in 0..7 {
        let events: Vec<Json> = serde_json::from_slice(&subscriber.next().await.unwrap().payload.joined()).unwrap();
        let outline = |event: &Json| {
            let sign = if event["deletes"] == json!(["/interfaces/interface"]) { "-" } else { "" };
            format!("{sign}{}", event["tags"]["interface_name"].as_str().unwrap())
        };
        messages.push(events.iter().map(outline).collect::<String>());
        router.0.lock().names.truncate(1);
    }
    assert_eq!(messages, ["ab", "ab", "ab", "ab", "-b", "a", "a"]);
}

#[tokio::test(start_paused = true)]
async fn lost_data_is_stale_then_withdrawn_then_back_and_each_kind_of_subscriber_is_told() {
    let (router, lab, _source) = ScriptedRouter::start(Script::default()).await;
    let parameters = Parameters {
        source: Some(Source::Stream),
        trigger: Some(Trigger::Event { replay_start: None }),
        ..Parameters::default()
    };
    let events = lab.broker.establish(&user("ann", Role::Reader), parameters, None).await.unwrap();
    let periodic = follow(&lab, every(7)).await;
    assert_eq!(next_outline(&periodic).await, "a b");
    let on_change = follow(&lab, ON_CHANGE).await;
    assert_eq!(next_outline(&on_change).await, "a b");

    router.0.lock().is_unreachable = true;
    assert_eq!(run_of(&periodic, "a b tagpush:stale incomplete-update").await, (4, "incomplete-update".into()));
    let told = [next_outline(&on_change).await, next_outline(&on_change).await];
    assert_eq!(told, ["tagpush:stale incomplete-update", "delete delete incomplete-update"]);

    router.0.lock().is_unreachable = false;
    assert_eq!(run_of(&periodic, "incomplete-update").await.1, "a b");
    assert_eq!(run_of(&on_change, "create incomplete-update").await.1, "a b");
    assert_eq!([next(&events).await.0, next(&events).await.0], ["device-lost", "device-back"]);
}

#[tokio::test(start_paused = true)]
async fn a_period_that_the_router_refuses_costs_nobody_their_data() {
    let (router, lab, _source) = ScriptedRouter::start(Script { least_period: SECOND * 10, ..Script::default() }).await;
    let (slow, hasty) = (follow(&lab, every(20)).await, follow(&lab, every(1)).await);
    assert_eq!([next_outline(&slow).await, next_outline(&hasty).await], ["a b", "a b"]);
    assert_eq!(router.load(), [("every 10s".into(), 1)]);
}

#[tokio::test(start_paused = true)]
async fn reads_at_the_same_time_share_fetches_and_leave_nothing_open() {
    let (router, lab, _source) = ScriptedRouter::start(Script { delay: SECOND, ..Script::default() }).await;
    let who = user("ann", Role::Reader);
    let read = || lab.broker.read(&who, Read { device: Some("router".into()), ..Read::default() });
    let replies = futures_util::future::try_join_all((0..20).map(|_| read())).await.unwrap();
    assert!(replies.iter().all(|reply| str::from_utf8(reply).unwrap().contains("in-errors")));
    sleep(SECOND).await;
    assert!(router.load().is_empty() && (1..=3).contains(&router.0.lock().made));
    router.0.lock().is_unreachable = true;
    sleep(SECOND).await;
    assert!(read().await.is_err_and(|error| error.details.is_unavailable));
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_task_of_a_router_is_counted_and_shown_and_its_data_comes_again() {
    let (router, lab, _source) = ScriptedRouter::start(Script::default()).await;
    let subscriber = follow(&lab, every(5)).await;
    assert_eq!(next_outline(&subscriber).await, "a b");
    router.0.lock().panics = 20.into();
    assert_eq!(run_of(&subscriber, "a b").await.1, "incomplete-update", "what may be half applied is not sent");
    let status = &lab.broker.status().devices[3];
    assert!(!status.state.is_up() && status.last_error.as_ref().unwrap().message.contains("panicked"), "{status:?}");
    assert_eq!(run_of(&subscriber, "incomplete-update").await.1, "a b");
    assert!(lab.broker.status().devices[3].state.is_up());
    assert!(lab.broker.metrics.render().contains("tagpush_task_panics_total{kind=\"device\"} 20\n"));
}

#[tokio::test(start_paused = true)]
async fn the_histograms_time_an_update_from_the_router_through_the_encoder_and_the_queue() {
    let (_router, lab, _source) = ScriptedRouter::start(Script::default()).await;
    let subscriber = follow(&lab, every(3600)).await;
    sleep(SECOND * 2 + Duration::from_millis(50)).await;
    next(&subscriber).await;
    let text = lab.broker.metrics.render();
    for line in [
        "tagpush_encode_seconds_count 1",
        "tagpush_queue_wait_seconds_sum 2",
        "tagpush_router_to_collector_seconds_bucket{le=\"1\"} 0",
        "tagpush_router_to_collector_seconds_bucket{le=\"2.5\"} 1",
    ] {
        assert!(text.lines().any(|own| own == line), "{line}\n{text}");
    }
}
