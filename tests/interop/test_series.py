"""Tests the settings that rename, drop and limit series, and what `check` and `plan` say about series."""

import gzip
import http.client
import json
import re
import time

import grpc
import pytest
from collectors import Kafka, KafkaEvents, Prometheus
from gnmi_device import Relay
from lab import MODELS, RICH_PORT, TIMEOUT, eventually, table
from openconfig_router import run, series
from pygnmi.spec.v080 import gnmi_pb2 as gnmi
from pygnmi.spec.v080 import gnmi_pb2_grpc as service
from stores import File, PrometheusWrite

DROPS = "cards_card_port_state_rx_drops_packets_total"
STATE = {"xpath": "/cards/card/port/state", "devices": ["r1"]}


def port(name, status="UP", **more):
    return {"name": name, "state": {"status": status, "rx-drops": "1", "offset": 2}, **more}


def check(lab, receiver, **terms):
    device = table("device", name="r1", source="file", path="r1.json", yang=[str(MODELS)])
    subscription = table("subscription", name="s", receivers=["it"], period="1s", **terms or {"xpath": "/cards"})
    return run("check", "--config", lab.write("check.toml", device + receiver + subscription))


def test_rules_rename_and_drop_series_and_labels_and_an_enumeration_has_only_its_current_name(lab):
    page, log = Prometheus(lab), File(lab)
    log.start()
    lab.set_ports("r1", [port("p1", description="up-link")])
    lab.serve(
        page.receiver(
            enums="current",
            rename={DROPS: "drops_total", '"cards_card_port_state_*"': "port_*"},
            drop=["*_offset"],
            drop_labels=["subscription", "card_*"],
        ),
        log.receiver(
            name="log",
            labels=["description"],
            rename={'"/cards/card/port/state/*"': "*"},
            drop=["*/name", "*/offset"],
            drop_labels=["target", "subscription-name", "card_*"],
        ),
        table("subscription", name="s", receivers=["it", "log"], on_change=True, **STATE),
    )
    labels = ("device", "r1"), ("port_name", "p1")
    eventually(
        lambda: series(page.address), {("drops_total", *labels): 1, ("port_status", *labels, ("state", "UP")): 1}
    )
    tags = {"source": "r1", "port_name": "p1", "port_description": "up-link"}
    eventually(lambda: [each[:3] for each in log.samples()], [("status", tags, "UP"), ("rx-drops", tags, 1)])
    lab.set_ports("r1", [port("p1", "DOWN")])
    eventually(lambda: [key[-1] for key in series(page.address) if key[0] == "port_status"], [("state", "DOWN")])


def test_series_that_rules_make_equal_are_sent_once_and_reported(lab):
    page = Prometheus(lab)
    receiver = page.receiver(drop_labels=["port_name"], rename={'"*_offset"': DROPS, "nothing": "x"})
    lab.set_ports("r1", [port("p1"), port("p2")])
    lab.serve(receiver, page.subscription(period="200ms", **STATE))
    eventually(lambda: bool(series(page.address)))
    assert page.page().count(DROPS + "{") == 1 and page.page().count(f"# TYPE {DROPS}") == 1
    assert lab.metric("receiver_left_out_total", receiver="it", reason="collision") >= 5
    assert "makes series equal" in lab.command("status")

    warnings = check(lab, receiver).stderr
    assert (
        f"names collide: {DROPS} is both /lab:cards/card/port/state/offset and /lab:cards/card/port/state/rx-drops"
        in warnings
    )
    assert "drops the key port_name" in warnings and 'rename: "nothing" matches no series' in warnings
    assert re.search(r"a hash or a module in them: cards_card_port_state_sent_code_\w{8}_info", warnings)
    assert check(lab, page.receiver(names="qualified")).stderr == ""


@pytest.mark.parametrize("kind", [Prometheus, PrometheusWrite, File])
def test_max_series_keeps_the_series_that_it_has_and_says_what_is_missing(lab, kind):
    store = kind(lab)
    store.start()
    lab.set_drops("r1", {"b": 1, "c": 1})
    lab.serve(
        store.receiver(max_series=2, drop=["*/name"]),
        store.subscription(tags="loss", on_change=True, devices=["r1"]),
    )
    eventually(store.drops, {("r1", "b"): 1, ("r1", "c"): 1})
    lab.set_drops("r1", {"a": 2, "b": 2, "c": 2})
    eventually(store.drops, {("r1", "b"): 2, ("r1", "c"): 2})
    assert [lab.metric(f"receiver_series{end}", receiver="it") for end in ("", "_limit", "_refused")] == [2, 2, 1]
    assert "The receiver it lacks 1 series, since its max-series is 2" in lab.command("status")
    assert "max-series is reached" in lab.log()
    lab.set_drops("r1", {"a": 3, "c": 3})
    eventually(store.drops, {("r1", "a"): 3, ("r1", "c"): 3})
    eventually(lambda: lab.metric("receiver_series_refused", receiver="it"), 0)


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"protocol": "remote-write"}, '"url" is missing'),
        ({"protocol": "remote-write", "url": "127.0.0.1:1"}, "url: not a URL"),
        ({"protocol": "remote-write", "url": "http://127.0.0.1:1", "compression": "gzip"}, 'must be "snappy"'),
        ({"protocol": "remote-write", "url": "https://127.0.0.1:1", "tls": False}, "so TLS is on"),
        ({"protocol": "influxdb", "url": "http://127.0.0.1:1/write?u=a&p=hunter2"}, "give the password as password"),
        ({"protocol": "influxdb", "url": "http://a:hunter2@127.0.0.1:1/write"}, "must not hold a login"),
        ({"protocol": "influxdb", "url": "http://127.0.0.1:1/write?precision=s"}, "leave out precision"),
        ({"protocol": "clickhouse", "url": "http://127.0.0.1:1", "table": "a; DROP"}, "table must be"),
        ({"protocol": "otlp", "url": "http://127.0.0.1:1", "address": "127.0.0.1:1"}, "give address or url, not both"),
        ({"protocol": "nats", "address": "127.0.0.1:1", "subject": "a.>"}, "without spaces and wildcards"),
        ({"protocol": "nats", "address": "127.0.0.1:1", "password": "hunter2"}, "goes with username"),
        ({"protocol": "nats", "address": "127.0.0.1:1", "credentials_file": "hunter2"}, "credentials-file: "),
        ({"protocol": "file", "path": "."}, "is a folder"),
        ({"protocol": "file", "path": "-", "format": "telemetry-message", "drop": ["a"]}, 'goes with format = "event"'),
        ({"protocol": "prometheus", "address": "127.0.0.1:1", "drop_labels": ["*"]}, 'must keep "device"'),
        ({"protocol": "prometheus", "address": "127.0.0.1:1", "rename": {"a": "b c"}}, "needs a new name"),
    ],
)
def test_check_names_what_is_wrong_with_a_receiver(lab, settings, words):
    result = check(lab, table("receiver", name="it", **settings))
    assert result.returncode == 2 and words in result.stderr and "hunter2" not in result.stderr, result.stderr


def test_check_warns_of_a_password_only_beside_its_file(lab):
    login = {"name": "it", "protocol": "nats", "address": "127.0.0.1:1", "username": "u", "password": "p"}
    assert check(lab, table("receiver", **login)).stderr == ""
    both = table("receiver", password_file=str(lab.write("secret", "q")), **login)
    assert "password is not used, since password-file is given too" in check(lab, both).stderr


def test_check_warns_of_two_receivers_that_write_one_file(lab):
    result = check(lab, "".join(table("receiver", name=name, protocol="file", path="x") for name in ("a", "it")))
    assert result.returncode == 0 and 'the receiver "a" writes this file too' in result.stderr


def test_plan_estimates_the_series_that_an_entry_then_has(lab):
    page = Prometheus(lab)
    lab.set_ports("r1", [RICH_PORT])
    lab.serve(page.receiver(), page.subscription(period="200ms", **STATE))
    eventually(lambda: bool(series(page.address)))
    count = sum(("port_name", RICH_PORT["name"]) in key for key in series(page.address))
    expected = [{"list": "/lab:cards/card/port", "series": count, "with-current-enums": count - 1}]
    for source in ["--config", lab.folder / "tagpush.toml"], ["--server", lab.grpc]:
        assert (
            json.loads(run("plan", *source, "--device", "r1", "--format", "json").stdout)[0]["series-per-entry"]
            == expected
        )
    assert (
        f"{count:5} {count - 1:5}  /lab:cards/card/port"
        in run("plan", "--yang", MODELS, "--xpath", STATE["xpath"]).stdout
    )


def test_a_scraper_gets_gzip_when_it_asks_and_keeps_its_connection_while_idle(lab):
    page = Prometheus(lab)
    lab.set_drops("r1", {f"p{number}": number for number in range(3000)})
    lab.serve(page.receiver(), page.subscription(tags="loss", on_change=True), top='limits = { login-time = "1s" }\n')
    eventually(lambda: len(series(page.address)), 3001)
    connection = http.client.HTTPConnection(page.address, timeout=TIMEOUT)

    def scrape(encoding):
        connection.request("GET", "/metrics", headers={"Accept-Encoding": encoding})
        response = connection.getresponse()
        return response.getheader("Content-Encoding"), response.read()

    encoding, compressed = scrape("gzip")
    time.sleep(2.5)
    assert (encoding, scrape("identity")) == ("gzip", (None, gzip.decompress(compressed)))
    assert len(compressed) * 5 < len(page.page())


def test_the_gnmi_server_answers_gzip_with_gzip(lab):
    lab.set_drops("r1", {f"p{number}": number for number in range(3000)})
    lab.serve()
    asked = {"prefix": {"target": "r1"}, "encoding": "PROTO"}
    once = gnmi.SubscribeRequest(
        subscribe={**asked, "mode": "ONCE", "subscription": [{"path": {"elem": [{"name": "cards"}]}}]}
    )

    def read(compression):
        relay = Relay(lab.grpc)
        with grpc.insecure_channel(relay.address, compression=compression) as channel:
            stub = service.gNMIStub(channel)
            got = stub.Get(gnmi.GetRequest(**asked, path=[once.subscribe.subscription[0].path])).notification
            streamed = [response.update for response in stub.Subscribe(iter([once]))]
        relay.stop()
        return [[update for each in found for update in each.update] for found in (got, streamed)], relay.bytes

    (plain, plain_bytes), (compressed, compressed_bytes) = read(None), read(grpc.Compression.Gzip)
    assert plain == compressed and len(plain[1]) > 3000 and compressed_bytes * 4 < plain_bytes
    gnmic = lab.start(
        "gnmic", "-a", lab.grpc, "--insecure", "--gzip", "--target", "r1", "subscribe", "--mode=once", "--path=/cards"
    )
    assert gnmic.child.wait(TIMEOUT) == 0 and "p2999" in gnmic.output.read_text()


def test_kafka_has_the_ietfs_keys_and_topics_each_compression_and_labels_on_events(lab):
    kafka = Kafka(lab)
    kafka.start()
    awkward = "a'b\"\n../*"
    lab.set_ports("r1", [port("p1", description="up-link"), port(awkward)])
    codecs = ["none", "gzip", "snappy", "zstd"]
    events = KafkaEvents.settings | {"labels": ["description"]}
    lab.serve(
        kafka.receiver(topic="noc", topic_names="ietf"),
        *(kafka.receiver(name=codec, topic=codec, compression=codec, **events) for codec in codecs),
        table("subscription", name="x", receivers=["it"], xpath="/cards/card/port", on_change=True, devices=["r1"]),
        table("subscription", name="t", receivers=["it", *codecs], tags="loss", on_change=True, devices=["r1"]),
    )

    def latest(topic):
        """Returns what a compacted topic would keep: for each instance its last event, and its ports."""
        found = {}
        for record in kafka.records(topic):
            message = json.loads(record["payload"])["ietf-telemetry-message:message"]
            update = message["payload"]["ietf-yp-notification:envelope"]["contents"]["ietf-yang-push:push-update"]
            node, subscription, path = record["key"].split("\n")
            assert (node, int(subscription)) == ("r1", update["id"])
            cards = update["datastore-contents"].get("lab:cards", {"card": [{"port": []}]})
            found[path] = message["telemetry-message-metadata"]["notification-event"], cards["card"][0]["port"]
        return found

    first, second = (
        f"/lab:cards/card[name='c1']/port[name={name}]" for name in ("'p1'", r"""concat('a',"'",'b"\n../*')""")
    )
    expected = {first: ("update", [port("p1", description="up-link")]), second: ("update", [port(awkward)])}
    eventually(lambda: latest("noc-lab-cards-card-port"), expected)
    lab.set_ports("r1", [port("p1", "DOWN", description="up-link")])
    expected = {first: ("update", [port("p1", "DOWN", description="up-link")]), second: ("delete", [])}
    eventually(lambda: latest("noc-lab-cards-card-port"), expected)
    expected = {
        f"{first}/state": ("update", [{"name": "p1", "state": {"rx-drops": "1"}}]),
        f"{second}/state": ("delete", []),
    }
    eventually(lambda: latest("noc-lab-cards-card-port-state"), expected)
    assert all("subscription-started" in record["payload"] for record in kafka.records("noc"))
    for codec in codecs:
        eventually(
            lambda codec=codec: any('"port_description":"up-link"' in each["payload"] for each in kafka.records(codec))
        )
