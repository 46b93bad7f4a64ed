"""Runs the same faults against every store: it is down, slow, killed or full, or it refuses."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from collectors import Otlp, TagpushCollect
from google.protobuf.any_pb2 import Any
from google.protobuf.duration_pb2 import Duration
from lab import eventually, table
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2, metrics_service_pb2_grpc
from stores import ALL, OVER_HTTP, SECRET, File, Front, InfluxDb, JetStream, OtlpHttp, PrometheusWrite


def serve(lab, store, **settings):
    """Starts the broker with the store and with a second receiver, which it returns."""
    witness = TagpushCollect(lab)
    witness.start()
    lab.set_drops("r1", {"p1": 1})
    subscription = table("subscription", name="s", receivers=["it", "witness"], tags="loss", on_change=True)
    lab.serve(store.receiver(**settings), witness.receiver(name="witness"), subscription)
    return witness


def change(lab, witness, counts, device="r1", port="p1"):
    """Sets each count in turn, once the second receiver has the one before."""
    for count in counts:
        lab.set_drops(device, {port: count})
        eventually(lambda: witness.drops().get((device, port)), count)


def history(store, device="r1", port="p1"):
    return {count for *key, count in store.changes() if key == [device, port]}


def figure(lab, name):
    return lab.metric(f"receiver_{name}", receiver="it")


@pytest.mark.parametrize("kind", ALL)
def test_a_store_that_is_down_slow_and_killed_loses_nothing_and_holds_up_no_other(lab, kind):
    store = kind(lab)
    witness = serve(lab, store, spool_bytes="10MiB")
    change(lab, witness, [1, 2, 3])
    eventually(lambda: figure(lab, "failures_total") >= 2)
    assert figure(lab, "up") == 0 and "The receiver it is not reached" in lab.command("status")

    # The spool outlives the broker.
    lab.broker.signal("SIGTERM")
    assert lab.broker.child.wait(30) == 0
    store.start()
    lab.restart()
    eventually(lambda: history(store) >= {1, 2, 3})

    with store.frozen():
        change(lab, witness, [4, 5])
    eventually(lambda: history(store) >= {4, 5})

    store.stop()
    change(lab, witness, [6])
    eventually(lambda: figure(lab, "up"), 0)
    change(lab, witness, [7])
    store.start()
    # Plain NATS gives a message only to those who listen at that moment.
    counts = itertools.count(100)
    eventually(lambda: change(lab, witness, [next(counts)]) or max(history(store) - {None}, default=0) >= 100)
    eventually(lambda: [figure(lab, name) for name in ("up", "spooled")], [1, 0])
    assert not store.keeps_acknowledged or history(store) >= set(range(1, 8))
    assert figure(lab, "dropped_total") == lab.metric("suspensions_total") == 0


def refuse(front, status, count, words=b"", headers=None):
    """Has the next `count` requests refused."""
    answers = iter([(status, headers or {}, words)] * count)
    front.answer = lambda _: next(answers, None)


@pytest.mark.parametrize("kind", OVER_HTTP)
def test_each_answer_of_a_store_is_followed_as_its_protocol_says(lab, kind):
    store = kind(lab)
    store.start()
    front = lab.keep(Front(store))
    witness = serve(lab, store, address=front.address, headers={"X-Key": SECRET})
    eventually(lambda: history(store), {1})

    for count, status in (2, 429), (3, 503):
        refuse(front, status, 1, b"come back later", {"Retry-After": 2})
        change(lab, witness, [count])
        eventually(lambda count=count: count in history(store))
        position = [answer for _, answer, *_ in front.requests].index(status)
        eventually(lambda position=position: len(front.requests) > position + 1)
        (refused, _, body, *_), (repeated, _, again, *_) = front.requests[position : position + 2]
        assert repeated - refused >= 2 and body == again and f"{status} " in lab.log()
    assert "come back later" in lab.log() and figure(lab, "dropped_total") == 0

    front.answer = lambda body: (400, {}, b"no poison here") if b"poison" in body else None
    change(lab, witness, [1], "r2", "poison")
    change(lab, witness, [4])
    eventually(lambda: 4 in history(store))
    assert figure(lab, "dropped_total") == 1 and "400 Bad Request: no poison here" in lab.log()

    many = {f"{number:0100}": number for number in range(1, 1000)}
    front.answer = lambda body: (413, {}, b"") if len(body) > 20_000 else None
    lab.set_drops("r2", many)
    eventually(lambda: {port: count for (_, port), count in store.drops().items() if port in many}, many)
    assert figure(lab, "dropped_total") == 1 and 413 in [status for _, status, *_ in front.requests]

    # A full disk. OTLP's specification forbids another try after this status.
    refuse(front, 507, 1, b"disk full")
    change(lab, witness, [5])
    eventually(lambda: "disk full" in lab.log())
    change(lab, witness, [6])
    eventually(lambda: 6 in history(store))
    assert (5 in history(store), figure(lab, "dropped_total")) == ((False, 2) if kind is OtlpHttp else (True, 1))

    # Two of the specifications forbid another try after a 401, but only the first batch is lost.
    dropped = figure(lab, "dropped_total") + (kind in (PrometheusWrite, OtlpHttp))
    refuse(front, 401, 1000, f"{SECRET} has expired".encode())
    change(lab, witness, [7])
    eventually(lambda: figure(lab, "up"), 0)
    change(lab, witness, [8, 9])
    assert "401 Unauthorized: *** has expired" in lab.command("status") and SECRET not in lab.log()
    refuse(front, 401, 0)
    eventually(lambda: history(store) >= {8, 9})
    assert (7 in history(store), figure(lab, "dropped_total")) == (kind not in (PrometheusWrite, OtlpHttp), dropped)


def test_a_url_without_a_database_costs_influxdb_no_data(lab):
    store = InfluxDb(lab)
    store.start()
    receiver = table("receiver", name="it", protocol="influxdb", url=f"http://{store.address}/write")
    lab.serve(receiver, store.subscription(tags="loss", period="100ms"))
    eventually(lambda: "database is required" in lab.log())
    assert (figure(lab, "dropped_total"), figure(lab, "up")) == (0, 0)


def test_a_full_stream_and_a_full_disk_get_everything_once_there_is_room(lab):
    stream, disk = JetStream(lab), File(lab)
    stream.stream = {"max_msgs": 3, "discard": "new", "max_age": 5, "duplicate_window": 5}
    stream.start()
    disk.start()
    (disk.data / "log.jsonl").symlink_to("/dev/full")
    witness = TagpushCollect(lab)
    witness.start()
    subscription = table("subscription", name="s", receivers=["it", "disk", "witness"], tags="loss", on_change=True)
    lab.serve(stream.receiver(), disk.receiver(name="disk"), witness.receiver(name="witness"), subscription)
    # The stream is full only if four messages come within its `max_age`.
    sent = []
    while "maximum messages exceeded" not in lab.log() or len(sent) < 4:
        assert len(sent) < 50
        sent.append(len(sent) + 1)
        change(lab, witness, sent[-1:])
    eventually(lambda: "No space left on device" in lab.log())
    (disk.data / "log.jsonl").unlink()
    eventually(lambda: [history(stream), history(disk)], [set(sent)] * 2)
    # A message may come twice, since the stream is full for longer than it remembers duplicates.
    assert list(dict.fromkeys(count for *key, count in stream.changes() if key == ["r1", "p1"])) == sent


class Throttling(metrics_service_pb2_grpc.MetricsServiceServicer):
    """An OTLP server that fails each request that has a port named after a status code, but only the first time."""

    def __init__(self, address):
        self.calls, self.server = (
            [],
            grpc.server(ThreadPoolExecutor(1), options=[("grpc.max_receive_message_length", 50_000)]),
        )
        metrics_service_pb2_grpc.add_MetricsServiceServicer_to_server(self, self.server)
        self.server.add_insecure_port(address)
        self.server.start()

    def Export(self, request, context):
        points = [
            point
            for each in request.resource_metrics
            for metric in each.scope_metrics[0].metrics
            for point in metric.sum.data_points
        ]
        for name in (point.attributes[-1].value.string_value for point in points if not point.flags):
            self.calls.append((name, time.monotonic()))
            code, _, pause = name.partition(" ")
            if code.isupper() and len(self.times(name)) == 1:
                delay = Duration(seconds=int(pause or 0)).SerializeToString()
                info = Any(type_url="type.googleapis.com/google.rpc.RetryInfo", value=field(1, delay))
                context.set_trailing_metadata(
                    [("grpc-status-details-bin", field(3, info.SerializeToString()))] * bool(pause)
                )
                context.abort(grpc.StatusCode[code], f"says {code}")
        return metrics_service_pb2.ExportMetricsServiceResponse()

    def times(self, name):
        return [moment for own, moment in self.calls if own == name]


def field(number, content):
    return bytes([number << 3 | 2, len(content)]) + content


def test_otlp_over_grpc_retries_just_the_codes_of_its_specification(lab):
    collector = Otlp(lab)
    server = Throttling(collector.address)
    witness = serve(lab, collector, compression="gzip")
    tries = {"INTERNAL": 1, "RESOURCE_EXHAUSTED": 1, "RESOURCE_EXHAUSTED 2": 2, "UNAVAILABLE 2": 2, "ABORTED": 2}
    for name, count in (tries | {"last": 1}).items():
        change(lab, witness, [1], "r2", name)
        eventually(lambda name=name: len(server.times(name)), count)
    assert {name: len(server.times(name)) for name in tries} == tries
    assert all(later - first >= 2 for first, later in map(server.times, ["RESOURCE_EXHAUSTED 2", "UNAVAILABLE 2"]))
    assert figure(lab, "dropped_total") >= 2 and "says INTERNAL" in lab.log()

    many = {f"{number:0100}": number for number in range(1000)}
    lab.set_drops("r2", many)
    eventually(lambda: {name for name, _ in server.calls} >= set(many))
    server.server.stop(0)
