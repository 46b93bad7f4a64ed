"""Makes collectors, routers, disks, clocks and the broker fail. Each loss must be reported, and the rest must go on."""

import contextlib
import http.client
import itertools
import json
import os
import random
import subprocess
import threading
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

import pytest
from clients import Refused, Restconf, tag_entry
from collectors import Kafka, Otlp, TagpushCollect
from gnmi_device import Relay, RouterLab, drops, gnmi, notification, port, router
from lab import eventually, table

MIB = 1 << 20
SUSPENDED, RESUMED = (f"ietf-subscribed-notifications:subscription-{name}" for name in ("suspended", "resumed"))
UPDATE, PATCH = "ietf-yang-push:push-update", "ietf-yang-push:push-change-update"


@pytest.fixture
def routers(tmp_path):
    with closing(RouterLab(tmp_path)) as lab:
        yield lab


def subscription(name, *receivers, **terms):
    return table("subscription", name=name, receivers=receivers, **{"tags": "loss", "devices": ["r1"], **terms})


def events(*processes):
    """Returns the time, the name and the content of each notification, without duplicates."""
    envelopes = (each["ietf-restconf:notification"] for process in processes for each in process.documents())
    once = {json.dumps(each): each for each in envelopes}.values()
    return [(datetime.fromisoformat(each["eventTime"]).timestamp(), *list(each.items())[-1]) for each in once]


def names(*processes):
    return [name for _, name, _ in events(*processes)]


def counts(collector):
    """Returns each drop count that the collector got for port p1 of r1, without repeats."""
    return list(dict.fromkeys(count for *where, count in collector.changes() if where == ["r1", "p1"] and count))


class HealthyCollector(TagpushCollect):
    """A collector that stays healthy during a fault. It must get each value that `count` gives port p1 of r1."""

    def __init__(self, lab):
        super().__init__(lab)
        self.start()
        self.last, self.settings = 1, self.receiver(name="witness") + subscription("w", "witness", on_change=True)

    def count(self, times=1):
        eventually(lambda: counts(self), list(range(1, self.last + 1)))
        for _ in range(times):
            self.last += 1
            self.lab.set_drops("r1", {"p1": self.last})
            eventually(lambda: counts(self)[-1], self.last)

    def check(self):
        assert counts(self) == list(range(1, self.last + 1)) and SUSPENDED not in names(self.process)


@pytest.mark.parametrize("fault", ["stalls", "dies", "is cut off"])
def test_when_a_collector_fails_each_update_is_delivered_or_counted_and_the_gap_is_reported(lab, routers, fault):
    victim, witness = TagpushCollect(lab), HealthyCollector(lab)
    victim.start()
    processes, proxy = [victim.process], routers.keep(Relay(victim.address))
    eventually(lambda: "listening" in victim.process.log.read_text())
    periodic = subscription("s", "it", period="100ms")
    lab.serve(victim.receiver(address=proxy.address, buffer_bytes=8000), periodic, witness.settings)

    def metric(name):
        return lab.metric(f"subscription_{name}", subscription="s", receiver="it")

    eventually(lambda: UPDATE in names(victim.process))
    {"stalls": lambda: victim.process.signal("SIGSTOP"), "dies": victim.stop, "is cut off": proxy.freeze}[fault]()
    eventually(lambda: witness.count() or metric("active"), 0)
    witness.count(10)
    if fault == "dies":
        victim.start()
        processes.append(victim.process)
    {"stalls": lambda: victim.process.signal("SIGCONT"), "dies": proxy.cut, "is cut off": proxy.cut}[fault]()
    eventually(lambda: metric("active"), 1)
    eventually(lambda: counts(victim)[-1:], [witness.last])

    before, made, skipped, after = time.time(), metric("updates_total"), metric("skipped_updates_total"), time.time()
    eventually(lambda: events(*processes)[-1][0] > after)
    times = [at for at, name, _ in events(*processes) if name == UPDATE]
    assert times == sorted(times) and sum(at < before for at in times) - 1 <= made <= sum(at < after for at in times)
    assert skipped > 0 and (before - times[0]) * 10 - 3 <= made + skipped <= (after - times[0]) * 10 + 3
    for (start, first, _), (end, second, _) in itertools.pairwise(events(*processes)):
        assert end - start < 0.4 or not first == second == UPDATE, "a gap is told"
    assert names(*processes).index(SUSPENDED) < names(*processes).index(RESUMED)
    witness.check()


@pytest.mark.parametrize("fault", ["reboots", "hangs"])
def test_when_a_router_fails_collectors_are_told_and_other_routers_go_on(routers, fault):
    device, healthy = routers.device(drops(p1=500, p2=7)), routers.device()
    proxy = routers.keep(Relay(device.address))
    routers.serve(router("r1", proxy, missed_intervals=20, withdraw_after="1s", keepalive="1s"), router("r2", healthy))
    watch = routers.watch("loss")
    eventually(watch.leaves, drops(p1=500, p2=7))
    proxy.freeze()
    device.stop()
    if fault == "reboots":
        proxy.cut()
    eventually(lambda: watch.states()[-2:], ["stale", "withdrawn"])
    assert routers.metric("device_up", device="r1") == 0
    device.data = drops(p1=0)
    device.start()
    eventually(lambda: (watch.leaves(), watch.states()[-1]), (drops(p1=0), "live"))
    assert watch.states("r2") == ["live"]


def test_memory_stays_under_its_limit_while_a_router_floods_and_collectors_stall(routers):
    flooder, healthy, limit = routers.device(drops(p1=1)), routers.device(), 192 * MIB
    stalled = [TagpushCollect(routers) for _ in range(4)]
    for collector in stalled:
        collector.start()
    receivers = [each.receiver(name=f"c{at}", buffer_bytes=1 << 30) for at, each in enumerate(stalled)]
    # Each subscription has a period of its own, so that they share no encoding.
    wants = [subscription(f"s{at}", f"c{at}", tags="property", period=f"{110 + 20 * at}ms") for at in range(4)]
    devices = router("r1", flooder, on_change_paths=["/ports"]), router("r2", healthy)
    routers.serve(f"memory-limit = {limit}\n", *devices, *receivers, *wants)
    watch, known = routers.watch("loss", period=None, device="r2"), routers.watch("loss", device="r1")
    eventually(lambda: routers.metric("subscriptions", state="active"), 6)
    for collector in stalled:
        collector.process.signal("SIGSTOP")
    text = gnmi.TypedValue(string_val="x" * 20_000)
    for burst in range(2 * limit // (50 * len(text.string_val))):
        flood = notification({port(f"n{burst}-{each}", "state/description"): text for each in range(50)})
        eventually(lambda: flooder.streams()[0].outbox.qsize() < 20)
        flooder.streams()[0].outbox.put(flood)
    healthy.change(drops(p1=77))
    flooder.change(drops(p1=2))
    eventually(lambda: ("replace", 77) in watch.edits("r2"))
    eventually(known.leaves, drops(p1=2))
    assert "incomplete-update" in known.latest() and routers.metric("device_rejected_values_total", device="r1") > 0
    assert "new values are left out" in routers.log() and routers.metric("suspensions_total") >= 4
    assert routers.peak_memory() < limit and watch.states("r2") == ["live"]


def test_kafka_down_for_a_minute_costs_nothing(lab):
    kafka, witness = Kafka(lab), HealthyCollector(lab)
    kafka.start()
    settings = kafka.receiver(buffer_bytes=20_000, spool_bytes="16MiB"), kafka.subscription(tags="loss", on_change=True)
    lab.serve(*settings, witness.settings)
    eventually(lambda: counts(kafka), [1])
    kafka.stop()
    for _ in range(60):
        witness.count(2)
        time.sleep(1)
    assert lab.metric("receiver_up", receiver="it") == 0 and lab.metric("receiver_spooled", receiver="it") >= 120
    kafka.start()
    eventually(lambda: counts(kafka), list(range(1, witness.last + 1)))
    assert lab.metric("suspensions_total") == lab.metric("receiver_dropped_total", receiver="it") == 0
    witness.check()


@pytest.mark.parametrize("kind", [TagpushCollect, Kafka, Otlp])
def test_a_spool_carries_updates_over_a_stop_and_a_crash_in_order(lab, kind):
    collector, witness = kind(lab), HealthyCollector(lab)
    settings = collector.receiver(buffer_bytes=5000, spool_bytes="1MiB")
    lab.serve(settings, subscription("s", "it", on_change=True), witness.settings)
    for ending in "SIGTERM", "SIGKILL", None:
        eventually(lambda: lab.metric("subscriptions", state="active"), 2)
        witness.count(20)
        eventually(lambda: lab.metric("subscription_updates_total", subscription="s", receiver="it"), 21)
        eventually(lambda: lab.metric("receiver_queued_bytes", receiver="it"), 0)
        if ending:
            lab.broker.signal(ending)
            lab.broker.child.wait()
            lab.restart()
    collector.start()
    eventually(lambda: counts(collector), list(range(1, 62)))
    eventually(lambda: lab.metric("receiver_spooled", receiver="it"), 0)
    assert lab.metric("receiver_dropped_total", receiver="it") == 0


def test_a_full_spool_suspends_and_damage_in_it_is_counted_and_told(lab):
    collector = TagpushCollect(lab)
    lab.serve(collector.receiver(buffer_bytes=5000, spool_bytes="1MiB"), subscription("s", "it", period="10ms"))
    lab.set_drops("r1", {f"p{number}": 5 for number in range(1, 500)})
    eventually(
        lambda: lab.metric("subscriptions", state="suspended") and lab.metric("receiver_spooled", receiver="it") > 30
    )
    lab.broker.stop()
    segments = sorted((lab.folder / "state/spool/grpc+it").glob("*.spool"))
    assert sum(each.stat().st_size for each in segments) <= MIB
    segments[1].write_bytes(segments[1].read_bytes().replace(b'"5"', b'"6"', 1))
    collector.start()
    lab.restart()
    eventually(
        lambda: names(collector.process).count(RESUMED) > 0 and lab.metric("receiver_spooled", receiver="it") < 9
    )
    assert lab.metric("receiver_dropped_total", receiver="it") == 1 and "damaged in the spool" in lab.log()
    assert 6 not in (count for *_, count in collector.changes())


def test_a_full_disk_refuses_edits_and_costs_a_healthy_receiver_nothing(lab):
    if subprocess.run(["unshare", "-rm", "true"]).returncode:
        pytest.skip("no mount namespace can be made")
    (lab.folder / "state").mkdir()
    lab.wrapper = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=1m none state && exec "$@"', "sh"]
    witness = HealthyCollector(lab)
    lab.serve(witness.settings.replace("tls =", 'spool-bytes = "16MiB"\ntls ='))
    state, client = Path(f"/proc/{lab.broker.child.pid}/root{lab.folder}/state"), Restconf(lab)
    client.request("PATCH", "data", tag_entry("user:before"))
    with pytest.raises(OSError, match="No space"):
        (state / "filler").write_bytes(bytes(2 * MIB))
    with pytest.raises(Refused, match="No space left.*the change was not made"):
        client.request("PATCH", "data", tag_entry("user:during"))
    eventually(lambda: witness.count() or lab.metric("receiver_spool_up", receiver="witness"), 0)
    witness.count(5)
    (state / "filler").unlink()
    eventually(lambda: witness.count() or lab.metric("receiver_spool_up", receiver="witness"), 1)
    client.request("PATCH", "data", tag_entry("user:after"))
    stored = json.loads((state / "running.json").read_text())["data"]["ietf-module-tags:module-tags"]
    assert sorted(stored["module"][0]["tag"]) == ["user:after", "user:before"]
    witness.check()


@pytest.mark.parametrize("step", [3600, -3600])
def test_a_step_of_the_clock_brings_neither_silence_nor_a_burst(lab, step):
    offset, collector, witness = lab.write("offset", "+0"), TagpushCollect(lab), HealthyCollector(lab)
    library = subprocess.check_output(["faketime", "-m", "now", "printenv", "LD_PRELOAD"], text=True).strip()
    faked = f"FAKETIME_TIMESTAMP_FILE={offset}", "FAKETIME_NO_CACHE=1", "DONT_FAKE_MONOTONIC=1"
    lab.wrapper = ["env", f"LD_PRELOAD={library}", *faked]
    collector.start()
    lab.serve(collector.receiver(), subscription("s", "it", period="200ms"), witness.settings)
    eventually(lambda: UPDATE in names(collector.process))
    start = time.time()
    lab.write("offset", f"{step:+}")

    def stepped():
        return [name for at, name, _ in events(collector.process) if abs(at - start - step) < 600]

    eventually(lambda: witness.count() or stepped().count(UPDATE) >= 5)
    assert stepped().count(UPDATE) <= (time.time() - start) * 5 + 2
    if step > 0:
        assert {SUSPENDED, RESUMED} <= set(stepped()) and lab.metric("skipped_updates_total") >= step * 5 - 2
    witness.check()


@pytest.mark.parametrize("seed", range(4))
def test_no_acknowledged_edit_is_lost_to_a_kill_at_any_point(lab, seed):
    """Kills the broker 50 times for each seed."""
    rng, numbers, acknowledged, unanswered = random.Random(seed), itertools.count(), set(), set()
    lab.serve()
    # The kills are spread over several edits, however slow the machine is.
    start = time.monotonic()
    Restconf(lab).request("PATCH", "data", tag_entry("user:first"))
    window = min(max(0.1, 3 * (time.monotonic() - start)), 1)
    acknowledged.add("user:first")
    for _ in range(50):
        client, killer = Restconf(lab), threading.Timer(rng.random() * window, lab.broker.stop)
        killer.start()
        with contextlib.suppress(OSError, http.client.HTTPException):
            while tag := f"user:{next(numbers)}":
                client.request("PATCH", "data", tag_entry(tag))
                acknowledged.add(tag)
        unanswered.add(tag)
        killer.join()
        lab.restart()
        running = json.loads(Restconf(lab).request("GET", "ds/ietf-datastores:running"))["ietf-restconf:data"]
        stored = running.get("ietf-module-tags:module-tags", {"module": [{"tag": []}]})["module"][0]["tag"]
        assert acknowledged <= set(stored) <= acknowledged | unanswered
    assert len(acknowledged) > 1
    assert set(os.listdir(lab.folder / "state")) <= {"running.json", "running.json.new", "schemas"}
