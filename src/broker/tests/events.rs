use super::*;
use crate::subscription::{Source, Trigger};

impl Lab {
    async fn listen(
        &self,
        replay_start: Option<Timestamp>,
        stop_time: Option<Timestamp>,
    ) -> Result<Subscriber, RpcError> {
        let trigger = Some(Trigger::Event { replay_start });
        let parameters = Parameters { source: Some(Source::Stream), trigger, stop_time, ..Parameters::default() };
        self.broker.establish(&user("ann", Role::Reader), parameters, None).await
    }

    fn lose(&self, device: usize) {
        self.broker.publisher.events.record("tagpush-events:device-lost", json!({"device": device.to_string()}));
    }
}

#[tokio::test(start_paused = true)]
async fn the_log_is_bounded_and_whoever_falls_out_of_it_is_told() {
    let lab = Lab::new();
    let slow = lab.listen(None, None).await.unwrap();
    sleep(Duration::from_secs(1)).await;
    for device in 0..10_005 {
        lab.lose(device);
    }
    assert_eq!([next(&slow).await.0, next(&slow).await.0], ["suspended", "resumed"]);
    assert_eq!(next(&slow).await.1["device"], "5");
    let replay = lab.listen(Some(Timestamp::default()), None).await.unwrap();
    assert_eq!(replay.revised_replay_start, Some(Timestamp::default() + Duration::from_secs(1)));
    assert_eq!(next(&replay).await.1["device"], "5");
}

#[tokio::test(start_paused = true)]
async fn a_stream_subscription_ends_at_its_stop_time_and_obeys_the_rules_of_each_moment() {
    let (lab, later) = (Lab::new(), Timestamp::default() + Duration::from_secs(50));
    assert!(lab.listen(Some(later), None).await.is_err_and(|error| error.message.contains("in the future")));
    let subscriber = lab.listen(None, Some(later)).await.unwrap();
    let rule = json!({"name": "r", "notification-name": "device-lost", "tagpush:device": ["1"], "action": "deny"});
    lab.edit(json!({"ietf-netconf-acm:nacm": {"rule-list": [{"name": "l", "group": ["*"], "rule": [rule]}]}}))
        .await
        .unwrap();
    for device in [1, 2] {
        lab.lose(device);
    }
    assert_eq!(next(&subscriber).await.1["device"], "2");
    assert_eq!(lab.broker.access.denials().notifications, 1);
    assert_eq!((next(&subscriber).await.0, lab.broker.now()), ("completed".into(), later));
}
