//! Tests the state machine on a clock that counts milliseconds from 0.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use super::{Action, Machine, Origin, Room, State, StateChange, Terms, Trigger};
use crate::base::time::{Centiseconds, Timestamp};
use crate::dev::testing::{data, model, module};
use crate::model::Model;
use crate::rpc::Reason;
use crate::selection::NodeSet;
use crate::store::{Changes, Operation, Operations};

fn at(millis: u64) -> Timestamp {
    Timestamp::default() + Duration::from_millis(millis)
}

fn every(millis: u32, anchor: Option<u64>) -> Terms {
    Terms { trigger: Trigger::Periodic { period: Centiseconds(millis / 10), anchor: anchor.map(at) }, stop_time: None }
}

fn on_change(dampening_millis: u32, sync_on_start: bool, excluded: &[Operation]) -> Terms {
    let dampening = Centiseconds(dampening_millis / 10);
    let excluded = excluded.iter().copied().collect::<Operations>();
    Terms { trigger: Trigger::OnChange { dampening, sync_on_start, excluded }, stop_time: None }
}

/// Returns the changes between two sets of values of a leaf-list.
fn changes(old: impl IntoIterator<Item = u32>, new: impl IntoIterator<Item = u32>) -> Arc<Changes> {
    static MODEL: LazyLock<Arc<Model>> = LazyLock::new(|| model(&[module("m", "leaf-list v { type uint32; }")]));
    let [old, new] = [old.into_iter().collect(), new.into_iter().collect()]
        .map(|values: Vec<_>| data(&MODEL.schema, serde_json::json!({"m:v": values})));
    Changes::between(&MODEL.schema, (old.children(), &NodeSet::Everything), (new.children(), &NodeSet::Everything))
        .into()
}

fn start(origin: Origin, terms: Terms, millis: u64) -> Machine {
    Machine::start(origin, terms, 1, at(millis), at(millis))
}

/// Polls for everything that is to be sent at one moment, and describes it in words.
fn drain(machine: &mut Machine, millis: u64, room: Room) -> String {
    let words = std::iter::from_fn(|| machine.poll(at(millis), room)).map(|action| match action {
        Action::Announce(StateChange::Suspended(reason) | StateChange::Terminated(reason)) => {
            reason.identity().name.into()
        }
        Action::Announce(change) => change.name().replace("subscription-", ""),
        Action::Update { .. } => "update".into(),
        Action::Patch { patch_id, changes, is_incomplete, .. } => {
            let size = changes.map_or("net".into(), |changes| (changes.size() - 1).to_string());
            format!("patch{patch_id}({size}){}", if is_incomplete { "!" } else { "" })
        }
    });
    words.collect::<Vec<String>>().join(" ")
}

fn sends(machine: &mut Machine, millis: u64) -> String {
    drain(machine, millis, Room::Plenty)
}

#[test]
fn late_wake_ups_do_not_make_the_period_drift() {
    let mut machine = start(Origin::Dynamic, every(1000, None), 123);
    for tick in 0..100_000 {
        assert_eq!(machine.deadline(), Some(at(123 + tick * 1000)));
        assert_eq!(sends(&mut machine, 123 + tick * 1000 + tick % 900), "update");
    }
}

#[test]
fn updates_fall_on_whole_periods_from_an_anchor_in_the_past_or_the_future() {
    for anchor in [250, 9_000_250] {
        let mut machine = start(Origin::Configured, every(1000, Some(anchor)), 5300);
        assert_eq!(sends(&mut machine, 5300), "started");
        assert_eq!((machine.deadline(), sends(&mut machine, 6249)), (Some(at(6250)), String::new()));
        assert_eq!(machine.poll(at(6260), Room::Plenty), Some(Action::Update { device: 0, due: at(6250) }));
    }
}

#[test]
fn a_receiver_that_joins_late_gets_data_at_once_and_then_the_ticks_of_the_others() {
    let mut machine = Machine::start(Origin::Configured, every(1000, None), 2, at(0), at(2400));
    assert_eq!((sends(&mut machine, 2400), machine.deadline()), ("started update update".into(), Some(at(3000))));
}

#[test]
fn skipped_ticks_are_announced_and_a_clock_set_back_stalls_nothing() {
    let mut machine = start(Origin::Dynamic, every(1000, None), 0);
    sends(&mut machine, 0);
    assert_eq!(sends(&mut machine, 3_600_500), "insufficient-resources resumed update");
    assert_eq!((sends(&mut machine, 10_200), machine.deadline()), (String::new(), Some(at(11_000))));
}

#[test]
fn nothing_is_sent_from_the_stop_time_on() {
    let mut machine = start(Origin::Dynamic, Terms { stop_time: Some(at(1500)), ..every(1000, None) }, 0);
    assert_eq!([sends(&mut machine, 0), sends(&mut machine, 1000)], ["update", "update"]);
    assert_eq!(machine.deadline(), Some(at(1500)));
    assert_eq!([sends(&mut machine, 1500), sends(&mut machine, 2000)], ["completed", ""]);
    assert_eq!(machine.state(), State::Ended);
}

#[test]
fn a_full_queue_gets_one_period_and_then_suspends_until_there_is_plenty_of_room() {
    let mut machine = start(Origin::Configured, every(1000, None), 0);
    sends(&mut machine, 0);
    assert_eq!([drain(&mut machine, 1000, Room::Full), drain(&mut machine, 1500, Room::Little)], ["", "update"]);
    assert_eq!(
        [drain(&mut machine, 2000, Room::Full), drain(&mut machine, 3000, Room::Full)],
        ["", "unsupportable-volume"]
    );
    assert_eq!((drain(&mut machine, 9_000_000, Room::Little), machine.deadline()), (String::new(), None));
    assert_eq!([sends(&mut machine, 9_000_300), sends(&mut machine, 9_001_000)], ["resumed", "update"]);
}

#[test]
fn a_dynamic_subscription_that_stays_suspended_is_terminated() {
    let mut machine = start(Origin::Dynamic, every(1000, None), 0);
    assert_eq!(
        [drain(&mut machine, 0, Room::Full), drain(&mut machine, 1000, Room::Full)],
        ["", "unsupportable-volume"]
    );
    assert_eq!(machine.deadline(), Some(at(301_000)));
    assert_eq!(drain(&mut machine, 301_000, Room::Full), "suspension-timeout");
}

#[test]
fn dampening_joins_changes_and_restarts_with_each_record() {
    let mut machine = start(Origin::Dynamic, on_change(1000, true, &[]), 0);
    assert_eq!((sends(&mut machine, 0), machine.deadline()), ("update".into(), None));
    machine.on_change(0, &changes([], [1]), false);
    machine.on_change(0, &changes([1], [1, 2]), false);
    assert_eq!((sends(&mut machine, 999), machine.deadline()), (String::new(), Some(at(1000))));
    assert_eq!(sends(&mut machine, 1000), "patch0(2)");
    machine.on_change(0, &changes([1, 2], [1]), false);
    assert_eq!(sends(&mut machine, 5000), "patch1(1)", "outside a period, a change goes at once");
}

#[test]
fn a_sync_restarts_the_patch_ids_and_covers_pending_changes() {
    let mut machine = start(Origin::Dynamic, on_change(0, true, &[]), 0);
    sends(&mut machine, 0);
    machine.on_change(0, &changes([], [1]), true);
    assert_eq!(sends(&mut machine, 1), "patch0(1)!");
    machine.on_change(0, &changes([1], []), false);
    machine.resync();
    assert_eq!(sends(&mut machine, 2), "update");
    machine.on_change(0, &changes([], [1]), false);
    assert_eq!(sends(&mut machine, 3), "patch0(1)");
}

#[test]
fn excluded_changes_make_no_record_and_start_no_dampening() {
    let mut machine = start(Origin::Dynamic, on_change(1000, false, &[Operation::Create]), 0);
    machine.on_change(0, &changes([], [1]), false);
    assert_eq!(sends(&mut machine, 10), "");
    machine.on_change(0, &changes([1], []), false);
    assert_eq!(sends(&mut machine, 20), "patch0(1)");
}

#[test]
fn after_a_suspension_a_collector_gets_a_sync_and_others_a_patch_over_the_gap() {
    for (origin, sync_on_start, expected) in [
        (Origin::Configured, true, "resumed update"),
        (Origin::Configured, false, "resumed patch0(2)"),
        (Origin::Dynamic, true, "resumed patch0(2)"),
    ] {
        let mut machine = start(origin, on_change(0, sync_on_start, &[]), 0);
        sends(&mut machine, 0);
        machine.on_change(0, &changes([], [1]), false);
        assert_eq!((drain(&mut machine, 100, Room::Full), machine.deadline()), (String::new(), Some(at(1100))));
        assert_eq!(drain(&mut machine, 1100, Room::Full), "unsupportable-volume");
        machine.on_change(0, &changes([1], [1, 2]), false);
        assert_eq!(sends(&mut machine, 2000), expected);
    }
}

#[test]
fn pending_changes_are_bounded_and_their_loss_is_flagged() {
    let mut machine = start(Origin::Dynamic, on_change(0, false, &[]), 0);
    let many = changes([], 0..110_000);
    machine.on_change(0, &many, false);
    machine.on_change(0, &changes([], 200_000..310_000), false);
    assert_eq!(sends(&mut machine, 1), "patch0(net)!");
    machine.on_change(0, &many, false);
    assert_eq!(sends(&mut machine, 2), "patch1(110000)", "one change of any size is kept");
}

#[test]
fn a_modification_is_announced_before_it_takes_effect_and_ends_a_suspension() {
    let mut machine = start(Origin::Dynamic, every(1000, None), 0);
    sends(&mut machine, 0);
    machine.modify(every(1000, None), at(100));
    assert_eq!((sends(&mut machine, 100), machine.deadline()), ("modified".into(), Some(at(1000))));
    drain(&mut machine, 1000, Room::Full);
    assert_eq!(drain(&mut machine, 2000, Room::Full), "unsupportable-volume");
    machine.modify(every(5000, None), at(2100));
    assert_eq!(
        (drain(&mut machine, 2100, Room::Little), machine.deadline()),
        ("modified update".into(), Some(at(7100)))
    );
    machine.modify(on_change(0, true, &[]), at(2200));
    assert_eq!((sends(&mut machine, 2200), machine.deadline()), ("modified update".into(), None));
    machine.terminate(Reason::NoSuchSubscription);
    assert_eq!(drain(&mut machine, 2300, Room::Full), "no-such-subscription");
}

#[test]
fn a_busy_device_holds_up_only_its_own_records() {
    let next = |machine: &mut Machine, millis| match machine.poll(at(millis), Room::Plenty) {
        Some(Action::Update { device, .. } | Action::Patch { device, .. }) => Some(device),
        _ => None,
    };
    let mut machine = Machine::start(Origin::Dynamic, on_change(0, false, &[]), 2, at(0), at(0));
    machine.set_busy(0, true);
    for millis in [1, 2] {
        for device in [0, 1] {
            machine.on_change(device, &changes([], [millis as u32]), false);
        }
        assert_eq!([next(&mut machine, millis), next(&mut machine, millis)], [Some(1), None]);
    }
    machine.set_busy(0, false);
    assert_eq!(sends(&mut machine, 3), "patch0(2)");

    let mut machine = Machine::start(Origin::Dynamic, every(1000, None), 2, at(0), at(0));
    machine.set_busy(0, true);
    assert_eq!([next(&mut machine, 0), next(&mut machine, 0)], [Some(1), None]);
    assert_eq!(sends(&mut machine, 1000), "insufficient-resources resumed update", "the skipped tick is announced");
}
