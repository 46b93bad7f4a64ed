//! Tests delivery to collectors that start late, restart, are slow or are away.

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::support::proto::collector_server::{Collector, CollectorServer};
use crate::support::proto::publish_request::Message;
use crate::support::proto::{PublishRequest, PublishResponse};
use crate::support::*;

/// One Publish call from the broker, which the test answers step by step.
struct Call {
    requests: Streaming<PublishRequest>,
    responses: mpsc::Sender<Result<PublishResponse, Status>>,
}

struct Calls(mpsc::Sender<Call>);

#[tonic::async_trait]
impl Collector for Calls {
    type PublishStream = ReceiverStream<Result<PublishResponse, Status>>;

    async fn publish(
        &self,
        request: Request<Streaming<PublishRequest>>,
    ) -> Result<Response<Self::PublishStream>, Status> {
        let (responses, stream) = mpsc::channel(8);
        let _ = self.0.send(Call { requests: request.into_inner(), responses }).await;
        Ok(Response::new(stream.into()))
    }
}

fn scripted_collector() -> (String, mpsc::Receiver<Call>) {
    let incoming = tonic::transport::server::TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (address, (sender, calls)) = (incoming.local_addr().unwrap().to_string(), mpsc::channel(1));
    tokio::spawn(
        tonic::transport::Server::builder().serve_with_incoming(CollectorServer::new(Calls(sender)), incoming),
    );
    (address, calls)
}

impl Call {
    /// Takes the next call, and answers that the collector has every sequence number up to `known`.
    async fn answer(calls: &mut mpsc::Receiver<Self>, known: u64) -> Self {
        let mut call = tokio::time::timeout(TIMEOUT, calls.recv()).await.unwrap().unwrap();
        assert!(matches!(call.message().await, Message::Hello(hello) if hello.receiver == "c1"));
        call.acknowledge(known).await;
        call
    }

    async fn message(&mut self) -> Message {
        tokio::time::timeout(TIMEOUT, self.requests.message()).await.unwrap().unwrap().unwrap().message.unwrap()
    }

    async fn next(&mut self) -> (u64, Event) {
        let Message::Notification(whole) = self.message().await else { panic!("a second hello") };
        (whole.sequence, Event::parse(&whole.payload))
    }

    async fn expect(&mut self, expected: &[(u64, &str)]) {
        for &expected in expected {
            let (sequence, event) = self.next().await;
            assert_eq!((sequence, event.name.as_str()), expected);
        }
    }

    async fn acknowledge(&self, sequence: u64) {
        self.responses.send(Ok(PublishResponse { sequence })).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_was_not_acknowledged_is_sent_again_and_a_new_collector_gets_subscription_started() {
    let (site, (address, mut calls)) = (Site::new(), scripted_collector());
    let broker = site.serve(&dial_out(&address, LOSS_ON_CHANGE));
    let mut call = Call::answer(&mut calls, 0).await;
    call.expect(&[(1, "subscription-started"), (2, "push-update")]).await;
    site.set_errors([1]);
    call.expect(&[(3, "push-change-update")]).await;
    drop(call);

    let mut call = Call::answer(&mut calls, 2).await;
    let (sequence, again) = call.next().await;
    assert_eq!((sequence, again.edits()), (3, vec!["replace interface=eth0/statistics/in-errors 1".into()]));
    call.acknowledge(3).await;
    eventually("the queue was empty", || {
        (broker.metric("receiver_queued_bytes{receiver=\"c1\"}") == 0.0).then_some(())
    });
    drop(call);

    let mut call = Call::answer(&mut calls, 0).await;
    call.expect(&[(0, "subscription-started"), (4, "push-update")]).await;
    call.acknowledge(99).await;
    eventually("the fault was shown", || broker.status().contains("99, which was never sent").then_some(()));
    Call::answer(&mut calls, 3).await.expect(&[(4, "push-update")]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn past_the_bound_the_collector_is_told_of_the_gap_and_gets_a_fresh_sync() {
    let (site, (address, mut calls)) = (Site::new(), scripted_collector());
    let broker =
        site.serve(&dial_out(&address, LOSS_ON_CHANGE).replace("tls = false", "tls = false\nbuffer-bytes = 4000"));
    let mut call = Call::answer(&mut calls, 0).await;
    call.expect(&[(1, "subscription-started"), (2, "push-update")]).await;
    drop(call);
    let mut errors = 0;
    eventually("it was suspended", || {
        errors += 1;
        site.set_errors([errors]);
        (broker.metric("suspensions_total") == 1.0).then_some(())
    });
    assert!(broker.metric("receiver_queued_bytes{receiver=\"c1\"}") < 5500.0);

    let (mut call, mut names) = (Call::answer(&mut calls, 2).await, Vec::new());
    for expected_sequence in 3.. {
        let (sequence, event) = call.next().await;
        assert_eq!(sequence, expected_sequence);
        call.acknowledge(sequence).await;
        if names.push_mut(event.name) == "push-update" {
            break;
        }
    }
    names.dedup();
    assert_eq!(names, ["push-change-update", "subscription-suspended", "subscription-resumed", "push-update"]);
}

#[test]
fn each_receiver_of_a_subscription_is_served_as_soon_as_it_is_there() {
    let site = Site::new();
    let ((mut early, address), late_address) = (collector("127.0.0.1:0", &[]), free_address());
    let settings = dial_out(&address, "tags = 'loss'\nperiod = '100ms'").replace("['c1']", "['c1', 'c2']");
    let broker = site.serve(&(settings + &receiver("c2", &late_address, "tls = false")));
    let started = early.event();
    assert_eq!((&started.fields["tagpush:name"], &started.fields["tagpush:tag-query"]), (&"s1".into(), &"loss".into()));
    for _ in 0..3 {
        assert_eq!(early.event_named("push-update").interfaces().len(), 1);
    }
    assert!(broker.status().contains("Connection refused"));

    for _restart in 0..2 {
        let (mut late, _) = collector(&late_address, &[]);
        assert_eq!(late.event().fields, started.fields);
        late.event_named("push-update");
    }
}

#[test]
fn a_configured_subscription_completes_at_its_stop_time() {
    let (site, (mut collector, address)) = (Site::new(), collector("127.0.0.1:0", &[]));
    let broker = site.serve(&dial_out(&address, "tags = 'loss'\nperiod = '1s'\nstop-time = 2001-01-01T00:00:00Z"));
    assert_eq!([collector.event().name, collector.event().name], ["subscription-started", "subscription-completed"]);
    assert!(broker.status().contains("concluded"));
}
