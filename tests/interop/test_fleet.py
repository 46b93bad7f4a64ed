"""Runs three members, etcd, Kafka and 300 routers, while members die, are cut off, join and stop."""

import collections
import itertools
import json
import time
from datetime import datetime

from collectors import Kafka
from gnmi_device import RouterLab, router
from lab import eventually, table
from members import LEASE, Cluster, Fleet, settled

NAMES = [f"r{number}" for number in range(300)]
PERIOD = 1
Update = collections.namedtuple("Update", "time member new_owner has_data")


def updates_in(kafka):
    """Returns the updates in Kafka by device, in the order in which they were made."""
    found = collections.defaultdict(list)
    for record in kafka.records():
        message = json.loads(record["payload"])["ietf-telemetry-message:message"]
        about, envelope = message["telemetry-message-metadata"], message["payload"]["ietf-yp-notification:envelope"]
        if body := envelope["contents"].get("ietf-yang-push:push-update"):
            made = datetime.fromisoformat(about["collection-timestamp"]).timestamp()
            member = about["ietf-yang-push-telemetry-message:yang-push-subscription"]["purpose"]
            has_data = "in-drops" in json.dumps(body) and "incomplete-update" not in body
            found[body["tagpush:device"]].append(Update(made, member, body.get("tagpush:new-owner"), has_data))
    return {device: sorted(updates) for device, updates in found.items()}


def test_every_device_keeps_arriving(tmp_path):
    lab = RouterLab(tmp_path)
    try:
        run(lab)
    finally:
        lab.close()


def run(lab):
    kafka, fleet = Kafka(lab), lab.keep(Fleet())
    kafka.start()
    # The subscription's name shows which member sent a message.
    subscription = table("subscription", name="${MEMBER}", tags="loss", period=f"{PERIOD}s", receivers=["it"])
    cluster = Cluster(
        lab, *(router(name, fleet, target=name) for name in NAMES), kafka.receiver(name="it"), subscription
    )
    a, b, c = cluster.join("a", "b", "c")
    events = []

    def await_all(*members):
        """Waits until each device's data has come from its owner, and each router has one subscription."""
        owners, since = settled(members, len(NAMES)), time.time()

        def missing():
            time.sleep(PERIOD)
            owners.update(settled(members, len(NAMES)))
            latest = {device: updates[-1] for device, updates in updates_in(kafka).items()}
            fresh = {device: last.member for device, last in latest.items() if last.has_data and last.time > since}
            return [device for device in NAMES if fresh.get(device) != owners[device] or fleet.streams[device] != 1]

        eventually(missing, [])
        return owners

    def begin(event):
        events.append((time.time(), event))

    first = await_all(a, b, c)
    assert all(70 < count < 130 for count in collections.Counter(first.values()).values())

    begin("kill")
    c.broker.stop()
    second = await_all(a, b)
    assert all(second[device] == first[device] for device in NAMES if first[device] != "c")

    begin("add")
    (d,) = cluster.join("d")
    third = await_all(a, b, d)
    moved = [device for device in NAMES if third[device] != second[device]]
    assert {third[device] for device in moved} == {"d"} and 70 < len(moved) < 130

    begin("cut off")
    b.cut_off()
    await_all(a, d)
    assert (b.metric("cluster_joined"), b.metric("cluster_lease_losses_total"), b.metric("cluster_devices")) == (
        0,
        1,
        0,
    )
    assert "cut-off" in b.command("status")

    begin("return")
    b.reconnect()
    assert await_all(a, b, d) == third

    begin("stop")
    a.broker.signal("SIGTERM")
    assert a.broker.child.wait() == 0
    await_all(b, d)

    report = {event: [] for _, event in events}
    for device, updates in updates_in(kafka).items():
        # If two members sent at once, the sender would change here without `new-owner`.
        assert all(new.new_owner == new.member for old, new in itertools.pairwise(updates) if old.member != new.member)
        assert all(update.has_data for update in updates if update.new_owner and update.time > events[0][0]), device
        whole = [update for update in updates if update.has_data]
        for old, new in itertools.pairwise(whole):
            causes = [event for start, event in events if start < new.time]
            if causes and old.member != new.member:
                report[causes[-1]].append(new.time - old.time)
            assert not causes or new.time - old.time < LEASE + 5 + PERIOD, device
        moves = sum(update.new_owner is not None for update in updates)
        assert len(updates) <= (updates[-1].time - updates[0].time) / PERIOD + 2 * moves, device
    for event, gaps in report.items():
        print(f"{event}: {len(gaps)} devices moved, with {min(gaps):.2f} to {max(gaps):.2f} s between their updates")
