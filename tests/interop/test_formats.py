"""Tests what is particular to each dial-out protocol."""

import contextlib
import json
import queue
import random
import re
import subprocess
import time
import xml.etree.ElementTree as ET
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from collectors import GnmicListen, Kafka, KafkaEvents, NetGauze, Otlp, Prometheus, TelegrafMdt
from gnmi_device import Relay
from lab import AWKWARD, BIG, MODELS, RICH_PORT, TIMEOUT, eventually, fetch, free_address, table
from pygnmi.spec.v080 import gnmi_pb2 as gnmi

ALL_ON_CHANGE = {"xpath": "/", "on_change": True, "devices": ["r1"]}


def run(lab, collector, terms=ALL_ON_CHANGE, **settings):
    lab.set_ports("r1", [RICH_PORT], alarms=["x", "x"])
    collector.start()
    lab.serve(collector.receiver(**settings), collector.subscription(**terms))
    return collector


@pytest.mark.parametrize(
    "dialect, method",
    [
        ("sonic", "gnmi.sonic.gNMIDialOut/Publish"),
        ("arista", "gnmireverse.gNMIReverse/Publish"),
        ("juniper", "Subscriber/DialOutSubscriber"),
    ],
)
def test_a_dialect_calls_its_method_over_tls_and_waits_for_no_reply(lab, dialect, method):
    """No registry has a collector of these dialects, so a stand-in decodes the official messages."""
    address, received, server = free_address(), queue.Queue(), grpc.server(ThreadPoolExecutor(2))
    cert, key = lab.certificate(address.split(":")[0])

    def publish(requests, context):
        for request in requests:
            received.put((dict(context.invocation_metadata())["subscription-name"], request.update))
        return iter(())

    service, name = method.split("/")
    handler = grpc.stream_stream_rpc_method_handler(publish, gnmi.SubscribeResponse.FromString)
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, {name: handler})])
    server.add_secure_port(
        address, grpc.ssl_server_credentials([[(lab.folder / each).read_bytes() for each in (key, cert)]])
    )
    server.start()
    receiver = {"protocol": "gnmi-dialout", "address": address, "tls": {"ca": cert}}
    subscription = table("subscription", name="s", receivers=["it", "wrong"], tags="loss", on_change=True)
    lab.serve(
        table("receiver", name="it", dialect=dialect, encoding="json-ietf", **receiver),
        table("receiver", name="wrong", **receiver),
        subscription,
    )
    name, update = received.get(timeout=TIMEOUT)
    assert (name, update.prefix.target, update.update[1].val.json_ietf_val) == ("s", "r1", f'"{BIG}"'.encode())
    eventually(lambda: [lab.metric(f"receiver_{name}", receiver="it") for name in ("up", "queued_bytes")], [1, 0])
    eventually(lambda: "does not have /Nokia" in lab.command("status"))
    assert lab.metric("receiver_up", receiver="wrong") == 0
    server.stop(0)


def test_telegraf_reads_each_type_of_kvgpb(lab):
    telegraf = run(lab, TelegrafMdt(lab))
    eventually(lambda: len(telegraf.process.documents()), 4)
    metrics = telegraf.process.documents()
    port = next(each for each in metrics if each["name"] == "lab:cards/card/port")
    assert port["tags"] == {
        "name": "c1",
        "port_name": RICH_PORT["name"],
        "path": port["name"],
        "source": "r1",
        "subscription": "s",
    }
    assert port["fields"] == {
        **{"name": RICH_PORT["name"], "description": "4711", "mtu": 9000, "lanes/0": 1, "lanes/1": 2, "delete": False},
        **{
            "state/status": "UP",
            "state/rx_drops": BIG,
            "state/temperature": 31.5,
            "state/offset": -7,
            "state/serial": "AQID",
        },
        **{"state/looped": True, "state/sent/code": "a", "state/received/code": AWKWARD, "state/sent_code": "c"},
    }
    assert [each["tags"]["position"] for each in metrics if each["name"] == "lab:alarms/alarm"] == ["0", "1"]


def test_kafka_keeps_order_logs_in_and_has_the_events_that_gnmic_makes(lab):
    kafka, gnmic = KafkaEvents(lab), GnmicListen(lab)
    lab.set_ports("r1", [RICH_PORT])
    kafka.start()
    gnmic.start()
    secure = {"address": kafka.secure_address, "tls": {"ca": kafka.cert}, "username": "ann"}
    lab.serve(
        kafka.receiver(sasl="scram-sha-512", password="hunter2", **secure),
        kafka.receiver(
            name="plain",
            topic="ietf",
            format="telemetry-message",
            sasl="plain",
            password_file=str(lab.write("pw", "hunter2\n")),
            **secure,
        ),
        kafka.receiver(name="guessing", sasl="plain", password="hunter3", **secure),
        kafka.receiver(name="doubting", sasl="plain", password="hunter2", **secure | {"tls": True}),
        gnmic.receiver(name="gnmic", encoding="proto"),
        table("subscription", name="s", receivers=["it", "gnmic", "plain"], **ALL_ON_CHANGE),
        table("subscription", name="fast", receivers=["it"], tags="loss", period="20ms"),
    )

    def comparable(batches):
        events = [event for batch in batches for event in batch if event["name"] == "s"]
        return sorted(json.dumps([event["values"], event["tags"] | {"source": ""}], sort_keys=True) for event in events)

    eventually(lambda: len(comparable(gnmic.process.documents())), 15)
    eventually(
        lambda: comparable(json.loads(each["payload"]) for each in kafka.records()),
        comparable(gnmic.process.documents()),
    )
    eventually(lambda: len(kafka.records()) > 100)
    records = kafka.records()
    for key in ["r1:::fast", "r2:::fast"]:
        own = [each for each in records if each["key"] == key]
        times = [json.loads(each["payload"])[0]["timestamp"] for each in own]
        assert len({each["partition"] for each in own}) == 1 and times == sorted(set(times))

    eventually(lambda: len(kafka.records("ietf")), 2)
    message = next(json.loads(each["payload"]) for each in kafka.records("ietf") if each["key"] == "r1:::s")[
        "ietf-telemetry-message:message"
    ]
    subscription = message["telemetry-message-metadata"]["ietf-yang-push-telemetry-message:yang-push-subscription"]
    assert (
        message["network-node-manifest"]["name"] == "r1"
        and {"name": "lab", "revision": "2030-01-01"} in subscription["module"]
    )
    eventually(
        lambda: [text in lab.command("status") for text in ("Authentication failed", "certificate verify failed")],
        [True, True],
    )
    assert "hunter" not in lab.broker.log.read_text() + lab.command("status") + fetch(
        f"http://{lab.http}/restconf/data"
    )


class UnreadyPartition(Relay):
    """Has Kafka refuse the first Produce request as a new partition does, while later ones are already under way."""

    PRODUCE, CORRUPT, NOT_LEADER, NO_OFFSET = b"\0\0", b"\0\2", b"\0\6", b"\xff" * 8
    has_refused = False

    def copy(self, source, sink):
        is_of_client = source.getsockname() == self.listener.getsockname()
        with contextlib.suppress(OSError), source.makefile("rb") as stream:
            while length := stream.read(4):
                frame = stream.read(int.from_bytes(length))
                if not is_of_client:
                    frame = frame.replace(self.CORRUPT + self.NO_OFFSET, self.NOT_LEADER + self.NO_OFFSET)
                elif frame.startswith(self.PRODUCE) and not self.has_refused:
                    self.has_refused, frame = True, frame[:-12] + b"bad" + frame[-9:]
                    time.sleep(2)
                sink.sendall(length + frame)


def test_records_that_a_new_partition_refuses_are_not_lost_when_it_takes_later_ones(lab):
    kafka = KafkaEvents(lab)
    relay = lab.keep(UnreadyPartition(kafka.address))
    kafka.advertised = relay.address
    kafka.start()
    lab.serve(kafka.receiver(address=relay.address), kafka.subscription(tags="loss", on_change=True, devices=["r1"]))
    eventually(lambda: relay.has_refused)
    lab.set_drops("r1", {"p1": 2, "p2": BIG})
    eventually(lambda: {name: count for _, name, count in kafka.changes()}, {"p1": 2, "p2": BIG})


def test_what_kafka_refuses_is_counted_and_holds_up_nothing(lab):
    kafka = Kafka(lab)
    lab.set_ports("r1", [{"name": "p1", "description": random.Random(1).randbytes(1_500_000).hex()}])
    kafka.start()
    lab.serve(kafka.receiver(max_message_bytes=5_000_000), kafka.subscription(xpath="/", on_change=True))
    eventually(lambda: lab.metric("receiver_dropped_total", receiver="it"), 1)
    eventually(lambda: sorted(each["key"] for each in kafka.records()), [":::s"] * 3 + ["r2:::s"])
    assert "subscription-suspended" in str(kafka.records()), "it is told of the gap"
    assert "Kafka takes less" in lab.command("status")


def test_netgauze_gets_the_envelope_and_the_versions_of_the_modules(lab):
    netgauze = run(lab, NetGauze(lab))
    eventually(lambda: len(netgauze.notifications()), 2)
    started, update = (next(iter(each.values())) for each in netgauze.notifications())
    assert (
        started["transport"] == "ietf-udp-notif-transport:udp-notif"
        and started["ietf-yang-push:datastore-xpath-filter"]
    )
    assert {"name": "lab", "revision": "2030-01-01"}.items() <= next(
        each for each in started["ietf-yang-push-revision:module-version"] if each["name"] == "lab"
    ).items()
    assert started["ietf-yang-push-revision:yang-library-content-id"] in fetch(
        f"http://{lab.http}/restconf/data/ietf-yang-library:yang-library"
    )
    assert update["datastore-contents"]["lab:cards"]["card"][0]["port"] == [RICH_PORT]
    envelopes = [json.loads(each["text"])["ietf-yp-notification:envelope"] for each in netgauze.process.documents()]
    assert envelopes[0]["hostname"] and envelopes[1]["sequence-number"] == envelopes[0]["sequence-number"] + 1


@pytest.mark.parametrize("encoding", ["json", "xml"])
def test_an_update_too_large_for_udp_comes_in_valid_parts_and_says_so(lab, encoding):
    netgauze, names = NetGauze(lab), [f"p{number:04}" for number in range(300)]
    lab.set_ports("r1", [{"name": name, "description": "d" * (9000 if name == "p0007" else 50)} for name in names])
    netgauze.start()
    lab.serve(
        netgauze.receiver(max_message_bytes=8000, max_segment_bytes=500),
        netgauze.subscription(**ALL_ON_CHANGE, encoding=encoding),
    )
    eventually(lambda: any("p0299" in each["text"] for each in netgauze.process.documents()))
    parts, seen = [each["text"] for each in netgauze.process.documents() if "push-update" in each["text"]], []
    for number, text in enumerate(parts, 1):
        assert len(text) <= 8000 and "incomplete-update" in text
        assert re.findall(r'parts?(?:":| xmlns="[^"]*">)(\d+)', text) == [str(number), str(len(parts))]
        if encoding == "json":
            data = json.loads(text)["ietf-yp-notification:envelope"]["contents"]["ietf-yang-push:push-update"][
                "datastore-contents"
            ]
        else:
            data = ET.tostring(ET.fromstring(text).find(".//{urn:lab}cards"), encoding="unicode")
        check = ["yanglint", "-t", "data", "-f", "json", MODELS / "lab.yang", lab.write(f"part.{encoding}", data)]
        seen += json.loads(subprocess.run(check, check=True, capture_output=True).stdout)["lab:cards"]["card"][0][
            "port"
        ]
    assert list(dict.fromkeys(port["name"] for port in seen)) == names and "description" not in seen[7]
    assert "left out 1 of the values" in lab.command("status")


def test_prometheus_gets_types_states_and_labels_from_the_schema(lab):
    prometheus = run(lab, Prometheus(lab), labels=["description", "code"])
    labels = {
        "device": "r1",
        "subscription": "s",
        "card_name": "c1",
        "card_description": "main",
        "port_name": RICH_PORT["name"],
    }
    labels |= {"port_description": "4711", "port_state_sent_code": "a", "port_state_received_code": AWKWARD}

    def series():
        found = prometheus.query('{port_name!=""}')
        assert all(labels.items() <= own.items() for own, _ in found)
        name = lambda own: re.sub("_[0-9a-f]{8}_", "_#_", own["__name__"].removeprefix("cards_card_port_"))  # noqa: E731
        return sorted((name(own), own.get("state") or own.get("value", ""), value) for own, value in found)

    expected = [
        ("description_info", "4711", 1),
        ("lanes_info", "1", 1),
        ("lanes_info", "2", 1),
        ("mtu", "", 9000),
        ("state_looped", "", 1),
    ]
    expected += [
        ("state_offset", "", -7),
        ("state_received_code_info", AWKWARD, 1),
        ("state_rx_drops_packets_total", "", float(BIG)),
    ]
    expected += [
        ("state_sent_code_#_info", "a", 1),
        ("state_sent_code_#_info", "c", 1),
        ("state_serial_info", "AQID", 1),
    ]
    eventually(
        series,
        expected + [("state_status", "DOWN", 0), ("state_status", "UP", 1), ("state_temperature_celsius", "", 31.5)],
    )
    page, drops = prometheus.page(), "cards_card_port_state_rx_drops_packets_total"
    assert (
        f"# HELP {drops} Packets that were dropped. Units: packets.\n# TYPE {drops} counter\n" in page
        and f"}} {BIG}\n" in page
    )
    assert "# TYPE cards_card_port_state_temperature_celsius gauge" in page
    subprocess.run(["promtool", "check", "metrics"], input=page, text=True, check=True)


def test_a_series_stays_until_its_data_or_its_source_goes_and_follows_its_label(lab):
    prometheus = Prometheus(lab)
    lab.serve(
        prometheus.receiver(labels=["description"]),
        prometheus.subscription(tags="loss", on_change=True, sync_on_start=False),
    )

    def samples():
        return re.findall(r'device="(\w+)".*port_name=(.*)', prometheus.page())

    eventually(lambda: lab.metric("receiver_up", receiver="it"), 1)
    eventually(samples, [("r1", '"p1"} 1'), ("r1", f'"p2"}} {BIG}'), ("r2", '"p1"} 21')])
    lab.set_ports("r1", [{"name": "p1", "description": "late", "state": {"rx-drops": "1"}}])
    (lab.folder / "r2.json").unlink()
    eventually(samples, [("r1", '"p1",port_description="late"} 1')])
    lab.set_drops("r2", {"p1": 22})
    eventually(lambda: samples()[1:], [("r2", '"p1"} 22')])


def test_otlp_has_sums_gauges_units_and_headers_and_counts_what_is_refused(lab):
    otlp = run(lab, Otlp(lab), labels=["description"], headers={"Authorization": "Bearer hunter2"})
    eventually(lambda: any(otlp.points()))
    points = {
        (metric["name"].split(".")[-1], labels.get("state")): (metric, labels, point)
        for metric, labels, point in otlp.points()
    }
    metric, labels, point = points["rx_drops", None]
    assert (metric["name"], metric["unit"], metric["description"]) == (
        "cards.card.port.state.rx_drops",
        "{packet}",
        "Packets that were dropped.",
    )
    assert metric["sum"]["isMonotonic"] and metric["sum"]["aggregationTemporality"].endswith("CUMULATIVE")
    assert labels["port_description"] == "4711" and int(point["timeUnixNano"]) > 1.7e18
    metric, _, point = points["temperature", None]
    assert ("gauge" in metric, metric["unit"], point["asDouble"]) == (True, "Cel", 31.5)
    assert [points["status", state][2]["asInt"] for state in ("UP", "DOWN")] == ["1", "0"]
    assert otlp.process.documents()[0]["headers"]["authorization"] == "Bearer hunter2"
    assert "hunter2" not in fetch(f"http://{lab.http}/restconf/data")

    lab.set_ports("r1", [RICH_PORT], alarms=["refuse-me", "x"])
    eventually(lambda: lab.metric("receiver_dropped_total", receiver="it"), 1)
    _, labels, point = list(otlp.points())[-1]
    assert (labels["value"], labels["alarm_position"], point["flags"]) == ("x", "0", 1)
