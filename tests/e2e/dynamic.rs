//! Tests the RPCs of `tagpush.v1.Broker`, from a client with gRPC's default limits.

use tonic::{Code, Status, Streaming};

use crate::support::proto::establish_subscription_request::Trigger;
use crate::support::proto::establish_subscription_response::Message;
use crate::support::proto::*;
use crate::support::*;

pub struct Stream {
    pub id: u32,
    responses: Streaming<EstablishSubscriptionResponse>,
}

impl Stream {
    pub async fn open(
        broker: &Broker,
        request: impl tonic::IntoRequest<EstablishSubscriptionRequest>,
    ) -> Result<Self, Status> {
        let mut responses = broker.client().await.establish_subscription(request).await?.into_inner();
        let Some(Message::Established(established)) = responses.message().await?.unwrap().message else {
            panic!("no id")
        };
        Ok(Self { id: established.id, responses })
    }

    pub async fn payload(&mut self) -> Option<Vec<u8>> {
        let mut payload = Vec::new();
        loop {
            let response = tokio::time::timeout(TIMEOUT, self.responses.message()).await.unwrap().unwrap()?;
            let Some(Message::Notification(piece)) = response.message else { panic!("no notification") };
            payload.extend(piece.payload);
            if !piece.more {
                return Some(payload);
            }
        }
    }

    pub async fn event(&mut self) -> Event {
        Event::parse(&self.payload().await.unwrap())
    }
}

pub fn tags(query: &str) -> Option<Filter> {
    Some(Filter { kind: Some(filter::Kind::TagQuery(query.into())), ..Default::default() })
}

pub fn on_change(terms: OnChange) -> EstablishSubscriptionRequest {
    EstablishSubscriptionRequest { filter: tags("loss"), trigger: Some(Trigger::OnChange(terms)), ..Default::default() }
}

fn periodic(period: u32) -> EstablishSubscriptionRequest {
    let trigger = Some(Trigger::Periodic(Periodic { period, ..Default::default() }));
    EstablishSubscriptionRequest { trigger, ..on_change(OnChange::default()) }
}

fn trailer<'a>(status: &'a Status, name: &str) -> &'a str {
    status.metadata().get(name).map_or("", |value| value.to_str().unwrap())
}

#[tokio::test]
async fn a_subscription_is_established_resynced_modified_and_deleted() {
    let site = Site::new();
    let broker = site.serve(LAB);
    let (mut client, mut stream) =
        (broker.client().await, Stream::open(&broker, on_change(OnChange::default())).await.unwrap());
    let (id, sync) = (stream.id, stream.event().await);
    assert_eq!((&sync.fields["id"], &sync.fields["tagpush:device"]), (&id.into(), &"lab".into()));

    for (patch_id, errors, expected) in [
        ("0", vec![1], "replace interface=eth0/statistics/in-errors 1"),
        ("1", vec![1, 5], r#"create interface=eth1 [{"name":"eth1","statistics":{"in-errors":5}}]"#),
    ] {
        site.set_errors(errors);
        let patch = stream.event().await;
        assert_eq!(patch.fields["datastore-changes"]["yang-patch"]["patch-id"], patch_id);
        assert_eq!(patch.edits(), [expected]);
    }
    client.resync_subscription(ResyncSubscriptionRequest { id }).await.unwrap();
    assert_eq!(stream.event().await.interfaces().len(), 2);

    let trigger =
        Some(modify_subscription_request::Trigger::Periodic(Periodic { period: 100_000, ..Default::default() }));
    let modification = ModifySubscriptionRequest { id, filter: tags("object"), trigger, ..Default::default() };
    client.modify_subscription(modification).await.unwrap();
    assert_eq!(stream.event().await.fields["ietf-yang-push:periodic"]["period"], 100_000);
    assert_eq!(stream.event().await.interfaces()[1], serde_json::json!({"name": "eth1"}));

    client.delete_subscription(DeleteSubscriptionRequest { id }).await.unwrap();
    assert_eq!(stream.payload().await, None);
    let refusal = client.delete_subscription(DeleteSubscriptionRequest { id }).await.unwrap_err();
    assert_eq!(
        (refusal.code(), trailer(&refusal, "error-app-tag")),
        (Code::NotFound, "ietf-subscribed-notifications:no-such-subscription")
    );
}

#[tokio::test]
async fn without_a_sync_only_changes_that_are_not_excluded_arrive() {
    let site = Site::new();
    let broker = site.serve(LAB);
    let terms = OnChange { sync_on_start: Some(false), excluded_change: vec!["create".into()], ..Default::default() };
    let mut stream = Stream::open(&broker, on_change(terms)).await.unwrap();
    site.set_errors([7, 8]);
    assert_eq!(stream.event().await.edits(), ["replace interface=eth0/statistics/in-errors 7"]);
    let refusal =
        broker.client().await.resync_subscription(ResyncSubscriptionRequest { id: stream.id }).await.unwrap_err();
    assert_eq!(trailer(&refusal, "error-app-tag"), "ietf-yang-push:on-change-sync-unsupported");
}

#[tokio::test]
async fn refusals_have_an_identity_and_hints() {
    let site = Site::new();
    let broker = site.serve(LAB);
    let merge = OnChange { excluded_change: vec!["merge".into()], ..Default::default() };
    for (request, identity, (name, hint)) in [
        (periodic(0), "ietf-yang-push:period-unsupported", ("period-hint", "1")),
        (on_change(merge), "ietf-yang-push:cant-exclude", ("period-hint", "")),
        (
            EstablishSubscriptionRequest { filter: tags("lóss"), ..periodic(1) },
            "ietf-subscribed-notifications:filter-unsupported",
            ("filter-failure-hint", "unknown tag \"l%C3%B3ss\"; did you mean \"ietf:loss\"? (column 1 of the query)"),
        ),
        (
            EstablishSubscriptionRequest { datastore: "ietf-datastores:candidate".into(), ..periodic(1) },
            "ietf-yang-push:datastore-not-subscribable",
            ("period-hint", ""),
        ),
        (
            EstablishSubscriptionRequest { encoding: 9, ..periodic(1) },
            "ietf-subscribed-notifications:encoding-unsupported",
            ("period-hint", ""),
        ),
        (
            EstablishSubscriptionRequest { stop_time: "2001-01-01T00:00:00Z".into(), ..periodic(1) },
            "",
            ("period-hint", ""),
        ),
    ] {
        let refusal = Stream::open(&broker, request).await.err().unwrap();
        assert_eq!((trailer(&refusal, "error-app-tag"), trailer(&refusal, name)), (identity, hint));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscriber_that_stops_reading_is_suspended_and_resumed_and_one_that_leaves_is_forgotten() {
    let site = Site::new();
    site.set_errors(0..20_000);
    let broker = site.serve(LAB);
    let mut stream = Stream::open(&broker, periodic(5)).await.unwrap();
    eventually("it was suspended", || (broker.metric("subscriptions{state=\"suspended\"}") == 1.0).then_some(()));
    assert_eq!(broker.watch(&["loss"]).event().interfaces().len(), 20_000, "others are served meanwhile");
    while stream.event().await.fields["reason"] != "ietf-subscribed-notifications:unsupportable-volume" {}
    assert_eq!(stream.event().await.name, "subscription-resumed");
    drop(stream);
    eventually("it was forgotten", || (!broker.status().contains("(dynamic)")).then_some(()));
}
