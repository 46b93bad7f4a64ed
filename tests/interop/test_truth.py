"""Tests that each value keeps its time, and that nothing stale, merged or rejected passes as it is not."""

import re
import time
from contextlib import closing

import pytest
from collectors import GnmicListen, Otlp, Prometheus, TelegrafMdt
from gnmi_device import MS, RouterLab, drops, notification, port, router
from lab import eventually
from test_gnmi import Call, stream, text_of
from test_gnmi_sources import FOLLOWED, SECOND

STATUS = "state/status"


@pytest.fixture
def lab(tmp_path):
    with closing(RouterLab(tmp_path)) as lab:
        yield lab


def follow(lab):
    """Returns a gNMI subscription on change, once it has had its first values."""
    call = Call(lab, stream("ON_CHANGE", "ports"), encoding="PROTO")
    call.round()
    return call


def updates(call):
    """Yields the name of the port, the update and the time of each value that a gNMI subscription gets."""
    for response in call.responses:
        for update in response.update.update:
            if not (leaf := text_of(update.path)).endswith("/name"):
                yield re.search(r"name=(\w+)", leaf)[1], update, response.update.timestamp


def take(items, count):
    return [next(items) for _ in range(count)]


def times_in(collector):
    """Returns the time in ms that a collector has last had for each port."""
    if isinstance(collector, Otlp):
        return {labels["port_name"]: int(point["timeUnixNano"]) // MS for _, labels, point in collector.points()}
    if isinstance(collector, Prometheus):
        found = collector.query('timestamp({port_name!=""})')
        return {labels["port_name"]: round(seconds * 1000) for labels, seconds in found}
    documents = collector.process.documents()
    if isinstance(collector, TelegrafMdt):
        # Telegraf writes whole seconds.
        return {each["tags"]["name"]: each["timestamp"] * 1000 for each in documents}
    return {event["tags"]["port_name"]: event["timestamp"] // MS for batch in documents for event in batch}


@pytest.mark.parametrize("kind", [GnmicListen, Otlp, Prometheus, TelegrafMdt])
def test_each_card_keeps_the_time_of_its_own_sample(lab, kind):
    device, collector = lab.device({}), kind(lab)
    collector.start()
    receiver = collector.receiver(timestamps=True) if kind is Prometheus else collector.receiver()
    lab.serve(
        router("r1", device, timestamps="device", **FOLLOWED),
        receiver,
        collector.subscription(tags="loss", period="200ms"),
    )
    times = {f"p{card}": (int(time.time()) - card) * 1000 for card in range(3)}
    for name, sampled in times.items():
        device.send(drops(**{name: 1}), timestamp=sampled * MS)
    eventually(lambda: times_in(collector), times)


def test_a_hundred_changes_keep_their_hundred_times(lab):
    device = lab.device(drops(p1=0))
    lab.serve(router("r1", device, timestamps="device", **FOLLOWED))
    changes, start = updates(follow(lab)), time.time_ns()
    for count in range(1, 101):
        device.send(drops(p1=count), timestamp=start + count)
    assert [(update.val.uint_val, sent - start) for _, update, sent in take(changes, 100)] == [
        (count, count) for count in range(1, 101)
    ]


def test_a_card_that_hangs_keeps_its_old_time_and_leaves_a_page_without_times(lab):
    device, prometheus = lab.device(drops(p1=1, p2=1)), Prometheus(lab)
    lab.serve(
        router("r1", device, missed_intervals=1000),
        prometheus.receiver(),
        prometheus.subscription(tags="loss", period="100ms"),
    )
    eventually(lambda: '"p2"' in prometheus.page())
    device.data = drops(p1=1)
    eventually(lambda: re.findall(r'port_name="(\w+)"', prometheus.page()), ["p1"])
    hung = time.time_ns()
    samples = updates(Call(lab, stream("SAMPLE", sample_interval=100 * MS), encoding="PROTO"))
    next(sent for name, _, sent in samples if name == "p1" and sent > hung)
    assert next(sent for name, _, sent in samples if name == "p2") < hung - SECOND


def test_every_flap_of_a_burst_is_delivered(lab):
    names = [f"p{number}" for number in range(48)]
    device = lab.device({port(name, STATUS): "UP" for name in names})
    lab.serve(router("r1", device, **FOLLOWED))
    changes, watch = updates(follow(lab)), lab.watch("/ports", period=None)
    eventually(watch.leaves, device.data)
    burst = [(name, status) for status in ("DOWN", "UP") for name in names]
    for name, status in burst:
        device.streams()[0].outbox.put(notification({port(name, STATUS): status}))
    assert [(name, update.val.string_val) for name, update, _ in take(changes, 96)] == burst
    eventually(watch.edits, [("replace", status) for _, status in burst])


def test_changes_that_the_router_has_merged_are_still_reported(lab):
    device = lab.device({port("p1", STATUS): "UP"})
    lab.serve(router("r1", device, **FOLLOWED))
    changes, merged = updates(follow(lab)), notification(device.data)
    merged.update[0].duplicates = 3
    device.streams()[0].outbox.put(merged)
    _, update, _ = next(changes)
    assert (update.val.string_val, update.duplicates) == ("UP", 3)


@pytest.mark.parametrize("between", [[], [(port("p2", STATUS), "UP")]], ids=["adjacent", "apart"])
def test_a_flap_within_one_message_is_reported(lab, between):
    device = lab.device({port("p1", STATUS): "UP", port("p2", STATUS): "UP"})
    lab.serve(router("r1", device, **FOLLOWED))
    changes, flap = updates(follow(lab)), notification({})
    for leaf, value in (port("p1", STATUS), "DOWN"), *between, (port("p1", STATUS), "UP"):
        flap.update.extend(notification({leaf: value}).update)
    device.streams()[0].outbox.put(flap)
    name, update, _ = next(changes)
    assert (name, update.val.string_val, update.duplicates) == ("p1", "UP", 1)


def test_a_rejected_value_takes_the_place_of_the_old_one_and_is_logged_once(lab):
    device = lab.device({port("p1", STATUS): "UP"} | drops(p1=1))
    lab.serve(router("r1", device, **FOLLOWED))
    call, watch = follow(lab), lab.watch("/ports", period=None)
    eventually(watch.leaves, device.data)
    for _ in range(3):
        device.send({port("p1", STATUS): "LOWER_LAYER_DOWN"})
    assert call.next() == {f"ports/port[name=p1]/{STATUS}": "LOWER_LAYER_DOWN"}
    eventually(watch.edits, [("delete",)])
    device.send(drops(p1="many"))
    assert call.next() == {"ports/port[name=p1]/state/counters/in-drops": None}
    device.send({port("p1", STATUS): "DOWN"})
    assert call.next() == {f"ports/port[name=p1]/{STATUS}": "DOWN"}
    assert lab.log().count("LOWER_LAYER_DOWN") == 1


def test_entries_age_out_although_every_key_is_new(lab):
    device = lab.device({})
    device.sample = lambda request: notification(drops(**{f"p{time.time_ns()}": 1}))
    lab.serve(router("r1", device, paths=["/ports"], period="100ms", missed_intervals=3))
    watch = lab.watch()
    eventually(lambda: bool(watch.leaves()))
    first = watch.leaves().keys()
    eventually(lambda: bool(watch.leaves()) and first.isdisjoint(watch.leaves()))


def test_long_labels_are_cut_and_counted_and_stay_apart(lab):
    long = "x" * 300_000
    device = lab.device(drops(**{long + "a": 1, long + "b": 2}) | {port("p1", "state/description"): long} | drops(p1=3))
    prometheus = Prometheus(lab)
    scraping = prometheus.receiver(labels=["description"]), prometheus.subscription(tags="loss", period="1h")
    lab.serve(router("r1", device, **FOLLOWED), *scraping)
    eventually(lambda: len(set(re.findall(r"\{.*\}", prometheus.page()))), 3)
    assert max(map(len, re.findall(r'="(.*?)"', prometheus.page()))) == 1024
    assert lab.metric("cut_labels_total") >= 3
