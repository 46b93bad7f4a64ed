"""Runs the same delivery tests for every protocol, each against its real collector."""

import itertools

import pytest
from collectors import ALL, Prometheus, TagpushCollect
from lab import BIG, eventually, table

BUFFER_BYTES = 20_000


def expect(collector, **devices):
    # Prometheus stores doubles.
    exact = float if isinstance(collector, Prometheus) else int
    eventually(
        collector.drops,
        {(device, port): exact(count) for device, ports in devices.items() for port, count in ports.items()},
    )


@pytest.mark.parametrize("kind", ALL)
def test_a_collector_that_is_late_then_dies_and_returns_ends_with_the_data(lab, kind):
    collector, witness = kind(lab), TagpushCollect(lab)
    watching = table("subscription", name="w", receivers=["witness"], tags="loss", on_change=True)
    subscription = collector.subscription(tags="loss", on_change=True)
    lab.serve(collector.receiver(buffer_bytes=BUFFER_BYTES), subscription, witness.receiver(name="witness"), watching)
    witness.start()
    if collector.is_dialled:
        eventually(lambda: lab.metric("receiver_failures_total", receiver="it") >= 2)
        assert lab.metric("receiver_up", receiver="it") == lab.metric("receiver_acknowledged_total", receiver="it") == 0
        assert any(
            line.startswith("it ") and "disconnected" in line and "refused" in line
            for line in lab.command("status").split("\n")
        )

    collector.start()
    expect(collector, r1={"p1": 1, "p2": BIG}, r2={"p1": 21})
    lab.set_drops("r1", {"p1": 2, "p3": 3})
    expect(collector, r1={"p1": 2, "p3": 3}, r2={"p1": 21})
    eventually(lambda: [lab.metric(f"receiver_{name}", receiver="it") for name in ("up", "queued_bytes")], [1, 0])

    collector.stop()
    if collector.is_queued_for:
        counts = itertools.count(100)
        eventually(lambda: lab.set_drops("r1", {"p1": next(counts), "p3": 3}) or lab.metric("suspensions_total"), 1)
        assert lab.metric("receiver_queued_bytes", receiver="it") < BUFFER_BYTES + 5000
    eventually(lambda: lab.metric("receiver_up", receiver="it"), int(not collector.is_dialled))
    lab.set_drops("r1", {"p1": 7, "p3": 3, "p4": 4})
    expect(witness, r1={"p1": 7, "p3": 3, "p4": 4}, r2={"p1": 21})

    collector.start()
    expect(collector, r1={"p1": 7, "p3": 3, "p4": 4}, r2={"p1": 21})
    many = {f"{number:0200}": number for number in range(collector.many)}
    lab.set_drops("r2", many)
    expect(collector, r1={"p1": 7, "p3": 3, "p4": 4}, r2=many)
    assert lab.metric("receiver_dropped_total", receiver="it") == lab.metric("incomplete_updates_total") == 0

    lab.broker.signal("SIGTERM")
    assert lab.broker.child.wait(30) == 0


@pytest.mark.parametrize("kind", ALL)
def test_each_period_brings_every_device(lab, kind):
    collector = kind(lab)
    settings = collector.receiver(), collector.subscription(tags="loss", period="200ms")
    collector.start()
    lab.serve(*settings)
    expect(collector, r1={"p1": 1, "p2": BIG}, r2={"p1": 21})
    lab.set_drops("r2", {"p1": 22})
    expect(collector, r1={"p1": 1, "p2": BIG}, r2={"p1": 22})
    if collector.is_dialled:
        eventually(lambda: list(collector.changes()).count(("r1", "p1", 1)) >= 3)
