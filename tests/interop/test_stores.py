"""Tests what each store holds of the routers' data: times, labels, names, types and text."""

import base64
import gzip
import json
import subprocess
import time
import urllib.parse
from contextlib import closing

import nkeys
import pytest
from gnmi_device import MS, RouterLab, drops, port, router
from lab import BIG, MODELS, RICH_PORT, eventually, table
from openconfig_router import OpenConfigRouter
from stores import (
    ALL,
    SECRET,
    ClickHouse,
    File,
    Front,
    InfluxDb,
    JetStream,
    Nats,
    OtlpHttp,
    PrometheusWrite,
    TelegrafV2,
    VictoriaMetrics,
    clickhouse_samples,
)
from test_gnmi_sources import FOLLOWED

TEXTS = ['a "b", c=d', "x\nports,port_name=forged in_drops=1i", "'); DROP TABLE telemetry; --", "*.>", "../é", "end\\"]
# Line protocol has no way to write a line break, or a backslash at the end of a tag.
IN_LINE_PROTOCOL = {text: text.replace("\\", "%5C").replace("\n", "\\n") for text in TEXTS}
OCTETS = "interfaces.interface.state.counters.in_octets"
PROMETHEUS_NAMES = {
    "path": "interfaces_interface_state_counters_in_octets_total",
    "qualified": "openconfig_interfaces_interfaces_interface_state_counters_in_octets_total",
    "common": "network_interface_io_bytes_total",
    "gnmic": "interfaces_interface_state_counters_in_octets",
}
DOTTED_NAMES = {"path": OCTETS, "qualified": f"openconfig_interfaces.{OCTETS}", "common": "network.interface.io"}
PATH = "/interfaces/interface/state/counters/in-octets"
INFLUX_NAMES = {kind: " ".join(name.rsplit(".", 1)) for kind, name in DOTTED_NAMES.items()}
INFLUX_NAMES |= {"common": "network.interface.io value", "gnmic": f"gnmic {PATH}"}
EVENT_NAMES = DOTTED_NAMES | {"path": PATH, "qualified": f"/openconfig-interfaces:{PATH[1:]}", "gnmic": PATH}
NAMES = dict.fromkeys([PrometheusWrite, VictoriaMetrics], PROMETHEUS_NAMES)
NAMES |= dict.fromkeys([InfluxDb, TelegrafV2], INFLUX_NAMES) | dict.fromkeys([JetStream, Nats, File], EVENT_NAMES)
NAMES |= {ClickHouse: DOTTED_NAMES | {"gnmic": PATH}, OtlpHttp: DOTTED_NAMES | {"gnmic": PROMETHEUS_NAMES["gnmic"]}}


@pytest.fixture
def lab(tmp_path):
    with closing(RouterLab(tmp_path)) as lab:
        yield lab


def file_device(name="r1"):
    return table("device", name=name, source="file", path="r1.json", yang=[str(MODELS)])


def left_out(lab, reason):
    return lab.metric("receiver_left_out_total", receiver="it", reason=reason)


@pytest.mark.parametrize("kind", ALL)
def test_a_store_behind_tls_and_a_login_gets_times_labels_text_and_every_kind_of_name(lab, kind):
    device, other, store = lab.device({}), lab.keep(OpenConfigRouter()), kind(lab, is_secure=True)
    store.start()
    settings = [
        router("r.1 *", device, timestamps="device", labels={"site": "ams 1,a"}, **FOLLOWED),
        table("device", name="oc", source="gnmi", address=other.address, tls=False, missed_intervals=300),
        store.receiver(),
        store.subscription(tags="loss", period="200ms", devices=["r.*"]),
    ]
    for names in NAMES[kind]:
        terms = {"xpath": PATH, "period": "1s", "devices": ["oc"]}
        settings += [
            store.receiver(name=names, names=names),
            table("subscription", name=names, receivers=[names], **terms),
        ]
    lab.serve(*settings)

    sampled = {text: (int(time.time()) - age) * 1000 + 7 for age, text in enumerate(TEXTS, 1)}
    for text, ms in sampled.items():
        device.send(drops(**{text: 5}), timestamp=ms * MS)
    spelt = IN_LINE_PROTOCOL.get if kind in (InfluxDb, TelegrafV2) else str
    eventually(
        lambda: {
            (labels.get("device") or labels["source"], labels.get("site"), labels["port_name"], value, ms)
            for _, labels, value, ms in store.samples()
            if "port_name" in labels
        },
        {("r.1 *", "ams 1,a", spelt(text), 5, ms) for text, ms in sampled.items()},
    )
    eventually(
        lambda: {each.name for each in store.samples() if "port_name" not in each.labels}, {*NAMES[kind].values()}
    )
    if isinstance(store, JetStream):
        assert "telemetry.r%2E1%20%2A.s" in {message["subject"] for message in store.reader.documents()}
    assert lab.metric("receiver_dropped_total", receiver="it") == 0
    assert SECRET not in lab.log() + lab.command("status")


@pytest.mark.parametrize("kind", [InfluxDb, TelegrafV2, ClickHouse])
def test_a_store_with_types_gets_text_as_text_and_counters_exactly(lab, kind):
    store, description = kind(lab), 'a "b",\\ c=1i\nd'
    largest = {"name": "largest", "state": {"rx-drops": str(2**64 - 1), "temperature": "20.0"}}
    lab.set_ports("r1", [RICH_PORT | {"description": description}, largest])
    store.start()
    lab.serve(file_device(), store.receiver(), store.subscription(xpath="/cards/card/port", on_change=True))

    def values(name):
        own = (each for each in store.samples() if each.labels.get("port_name") == name)
        return {each.name.replace(" ", ".").removeprefix("cards.card.port."): each.value for each in own}

    eventually(lambda: "state.temperature" in values("largest"))
    found = values(RICH_PORT["name"])
    assert found["description"] == (description if kind is ClickHouse else description.replace("\n", "\\n"))
    expected = {"mtu": 9000, "lanes": "[1,2]", "state.status": "UP", "state.rx_drops": BIG, "state.offset": -7}
    assert (expected | {"state.temperature": 31.5, "state.looped": True}).items() <= found.items()
    # InfluxDB 1 has only signed integers.
    assert values("largest").get("state.rx_drops") == (None if kind is InfluxDb else 2**64 - 1)
    assert (left_out(lab, "out-of-range") > 0, lab.metric("receiver_dropped_total", receiver="it")) == (
        kind is InfluxDb,
        0,
    )
    if kind is InfluxDb:
        types = dict(store.query('SHOW FIELD KEYS FROM "cards.card.port.state"')[0]["values"])
        assert [types[key] for key in ("rx_drops", "temperature", "status")] == ["integer", "float", "string"]
        assert "the store's type cannot hold" in lab.command("status")


def test_a_newer_clickhouse_engine_takes_the_same_table_and_rows(lab):
    from chdb.session import Session

    store, engine = ClickHouse(lab), Session(str(lab.folder / "chdb"))
    front = lab.keep(Front(store))
    store.start()
    lab.set_drops("r1", dict.fromkeys(TEXTS, 2**64 - 1))
    lab.serve(file_device(), store.receiver(front.address), store.subscription(tags="loss", on_change=True))
    eventually(lambda: len(store.drops()), len(TEXTS))
    eventually(lambda: any(status == 200 and b"DROP TABLE" in body for _, status, body, *_ in front.requests))
    for _, status, body, path, _ in front.requests:
        if status == 200:
            engine.query("".join(urllib.parse.parse_qs(path[2:]).get("query", [])) + "\n" + body.decode())
    rows = engine.query("SELECT * FROM telemetry FINAL", "JSONEachRow").bytes().decode()
    assert sorted(clickhouse_samples(rows), key=str) == sorted(store.samples(), key=str)
    engine.close()


def test_remote_write_has_metadata_ends_series_and_keeps_each_flap_in_order(lab):
    device, store = lab.device({port("p1", "state/status"): "UP"}), PrometheusWrite(lab)
    front = lab.keep(Front(store))
    store.start()
    receiver = store.receiver(front.address, enums="current", headers={"X-Scope-OrgID": "noc"})
    lab.serve(router("r1", device, timestamps="device"), receiver, store.subscription(xpath="//status", on_change=True))

    def present():
        return [each["metric"]["state"] for each in store.query("ports_port_state_status")]

    eventually(present, ["UP"])
    # These all have one time, which is before that of the sync.
    moment = time.time_ns() - 5000 * MS
    for state in "DOWN", "UP", "DOWN":
        device.send({port("p1", "state/status"): state}, timestamp=moment)
    eventually(
        lambda: sorted(each.labels["state"] for each in store.samples() if each.value), ["DOWN"] * 2 + ["UP"] * 2
    )
    eventually(present, ["DOWN"])
    assert {status for _, status, *_ in front.requests} == {204}
    _, _, body, _, headers = front.requests[0]
    assert (headers["X-Prometheus-Remote-Write-Version"], headers["X-Scope-OrgID"]) == ("0.1.0", "noc")
    assert b"\x08\x02\x12\x17ports_port_state_status" in body

    lab.broker.signal("SIGTERM")
    eventually(present, [])


@pytest.mark.parametrize("pace", [{"on_change": True}, {"period": "200ms"}], ids=["on-change", "periodic"])
def test_a_number_that_becomes_a_word_ends_its_series(lab, pace):
    mtu = "leaf mtu { type union { type uint16; type enumeration { enum auto; } } }"
    lab.write("m.yang", f"module m {{ namespace urn:m; prefix m; container link {{ config false; {mtu} }} }}")
    lab.write("m.json", {"m:link": {"mtu": 1500}})
    store, device = PrometheusWrite(lab), table("device", name="m", source="file", path="m.json", yang=["m.yang"])
    store.start()
    lab.serve(device, store.receiver(), store.subscription(xpath="/m:link", devices=["m"], **pace))
    for value, name in (1500, "link_mtu"), ("auto", "link_mtu_info"), (9000, "link_mtu"):
        lab.write("m.json", {"m:link": {"mtu": value}})
        eventually(lambda: [each["metric"]["__name__"] for each in store.query('{device="m"}')], [name])


def test_a_change_of_a_devices_labels_ends_just_its_old_series(lab):
    device, store = lab.device(drops(p1=1)), PrometheusWrite(lab)
    store.start()
    rest = store.receiver(max_series=1), store.subscription(tags="loss", period="200ms")

    def sites():
        return [each["metric"]["site"] for each in store.query('{port_name="p1"}')]

    lab.serve(router("r1", device, labels={"site": "a"}), *rest)
    eventually(sites, ["a"])
    lab.reload(router("r1", device, labels={"site": "b"}), *rest)
    eventually(sites, ["b"])

    # A receiver that is made again does not write what its markers have overtaken.
    lab.reload(router("r1", device, labels={"site": "b"}), store.receiver(max_series=2), rest[1])
    eventually(lambda: lab.metric("receiver_acknowledged_total", receiver="it") > 5)
    eventually(sites, ["b"])
    assert "dropped" not in lab.log()


def test_a_leaf_that_no_module_describes_keeps_gnmics_name_and_deletes_nothing_when_it_is_learnt(lab):
    device, log, influx = lab.keep(OpenConfigRouter()), File(lab), TelegrafV2(lab)
    log.start()
    influx.start()
    lab.serve(
        table("device", name="oc", source="gnmi", address=device.address, tls=False, undescribed="keep"),
        log.receiver(name="log"),
        influx.receiver(names="gnmic"),
        table("subscription", name="s", receivers=["it", "log"], xpath="/acme | /system", on_change=True),
    )
    fan = "/acme/fans/fan[slot=1][tray=a]"
    eventually(lambda: any(each.name.endswith("speed") for each in log.samples()))
    device.change({f"{fan}/serial": "0042"})
    expected = {"speed": 4000, "load": 0.5, "is-on": True, "serial": "0042"}
    eventually(
        lambda: {
            each.name.removeprefix("s /acme/fans/fan/"): each.value for each in influx.samples() if "acme" in each.name
        },
        expected,
    )
    assert {tuple(each.labels) for each in influx.samples()} == {("source",), ("fan_slot", "fan_tray", "source")}
    assert [each for each in log.samples() if each.value is None] == []


def test_remote_write_repeats_the_values_of_an_on_change_subscription(lab):
    store = PrometheusWrite(lab)
    front = lab.keep(Front(store))
    front.answer = lambda _: (204, {}, b"")
    lab.wrapper = ["faketime", "-f", "+0 x20"]
    lab.serve(file_device(), store.receiver(front.address), store.subscription(tags="loss", on_change=True))
    eventually(lambda: sum(b"p2" in body for _, _, body, *_ in front.requests) >= 3)
    subprocess.run(["pkill", "-P", str(lab.broker.child.pid)], check=True)


def test_an_otlp_sum_starts_at_the_devices_discontinuity_or_else_at_its_first_sample(lab):
    module = """module m { namespace urn:m; prefix m; typedef counter64 { type uint64; }
      list port { key name; config false; leaf name { type string; }
        leaf in-errors { type counter64; } leaf last-clear { type uint64; } } }"""
    (lab.folder / "m").mkdir()
    lab.write("m/m.yang", module)
    counters, cleared, store = "/port[name={}]/{}".format, time.time_ns() - 3600 * 10**9, OtlpHttp(lab)
    device = lab.device(
        {counters("a", "in-errors"): 5, counters("a", "last-clear"): cleared, counters("b", "in-errors"): 5}
    )
    store.start()
    lab.serve(
        router("r1", device, yang=["m"]), store.receiver(), store.subscription(xpath="/port/in-errors", period="200ms")
    )

    def points(name):
        own = (
            point
            for _, point in store.points()
            if {"stringValue": name} in [each["value"] for each in point["attributes"]]
        )
        return [(int(point["startTimeUnixNano"]), int(point["timeUnixNano"]), int(point["asInt"])) for point in own]

    eventually(lambda: len({moment for _, moment, _ in points("b")}) >= 3)
    assert points("a")[-1][0] == cleared and {start for start, *_ in points("b")} == {points("b")[0][1]}
    device.data[counters("b", "in-errors")] = 1
    eventually(lambda: points("b")[-1][2], 1)
    assert points("b")[-1][0] == next(moment for _, moment, count in points("b") if count == 1)


def test_nats_splits_for_a_small_server_compresses_and_carries_telemetry_messages(lab):
    store, many = JetStream(lab), {f"p{number}": number for number in range(2000)}
    store.config, store.stream = "max_payload: 60000", {"max_msg_size": 20_000}
    store.start()
    lab.set_drops("r1", many)
    other = store.receiver(name="ietf", format="telemetry-message", compression="gzip", subject="telemetry.ietf")
    subscription = table("subscription", name="s", receivers=["it", "ietf"], tags="loss", on_change=True)
    lab.serve(file_device(), store.receiver(), other, subscription)

    def messages(is_gzip):
        return [each["data"] for each in store.reader.documents() if each["is_gzip"] == is_gzip]

    eventually(lambda: {event["tags"]["port_name"] for batch in messages(False) for event in batch}, set(many))
    eventually(
        lambda: ["p1999" in json.dumps(each["ietf-telemetry-message:message"]) for each in messages(True)],
        [False, True],
    )
    assert lab.metric("receiver_dropped_total", receiver="it") == 0


@pytest.mark.parametrize("config, stream", [("max_payload: 60000", {}), ("", {"max_msg_size": 30_000})])
def test_telemetry_messages_are_split_to_what_the_nats_server_or_its_stream_takes(lab, config, stream):
    store = JetStream(lab)
    store.config, store.stream = config, store.stream | stream
    store.start()
    lab.set_drops("r1", {f"p{number}": number for number in range(2000)})
    lab.serve(file_device(), store.receiver(format="telemetry-message"), store.subscription(tags="loss", period="1s"))
    eventually(lambda: all(name in json.dumps(store.reader.documents()) for name in ('"p0"', '"p1000"', '"p1999"')))


def test_nats_takes_a_token_and_names_a_wrong_one_and_a_subject_that_is_denied(lab):
    store = Nats(lab)
    store.config = f'authorization {{ token: "{SECRET}" }}'
    store.start(token=SECRET)
    wrong = store.receiver(name="wrong", token="guess")
    secret = lab.write("token", f"{SECRET}\n")
    lab.serve(
        file_device(), store.receiver(token_file=str(secret)), wrong, store.subscription(tags="loss", period="200ms")
    )
    eventually(store.drops, {("r1", "p1"): 1, ("r1", "p2"): BIG})
    eventually(lambda: "authorization violation" in lab.command("status").lower())

    store.stop()
    store.config = 'authorization { users = [{ user: a, password: b, permissions: { publish: { deny: ">" } } }] }'
    store.start(user="a", password="b")
    lab.reload(
        file_device(), store.receiver(username="a", password="b"), store.subscription(tags="loss", period="200ms")
    )
    eventually(lambda: "Permissions Violation" in lab.log() and lab.metric("receiver_dropped_total", receiver="it") > 0)


def test_nats_takes_a_credentials_file(lab):
    def encoded(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=").decode()

    def token(issuer, subject, **claims):
        head = {"typ": "JWT", "alg": "ed25519-nkey"}
        body = {"iss": issuer.public_key.decode(), "sub": subject.public_key.decode(), "nats": claims | {"version": 2}}
        signed = ".".join(encoded(json.dumps(part).encode()) for part in (head, body))
        return f"{signed}.{encoded(issuer.sign(signed.encode()))}"

    roles = nkeys.PREFIX_BYTE_OPERATOR, nkeys.PREFIX_BYTE_ACCOUNT, nkeys.PREFIX_BYTE_USER
    operator, account, user = (nkeys.from_seed(nkeys.encode_seed(bytes([role] * 32), role)) for role in roles)
    unlimited = {"subs": -1, "data": -1, "payload": -1}
    of_operator = token(operator, operator, type="operator")
    of_account = token(operator, account, type="account", limits=unlimited | {"conn": -1})
    parts = {"NATS USER JWT": token(account, user, type="user", **unlimited), "USER NKEY SEED": user.seed.decode()}
    blocks = (f"-----BEGIN {name}-----\n{text}\n------END {name}------\n\n" for name, text in parts.items())
    store, credentials = Nats(lab), str(lab.write("user.creds", "".join(blocks)))
    store.config = f"""
        operator: "{of_operator}"
        resolver: MEMORY
        resolver_preload {{ {account.public_key.decode()}: "{of_account}" }}
        jetstream: false
    """
    store.start(user_credentials=credentials)
    receivers = store.receiver(credentials_file=credentials), store.receiver(name="without")
    lab.serve(file_device(), *receivers, store.subscription(tags="loss", period="200ms"))
    eventually(store.drops, {("r1", "p1"): 1, ("r1", "p2"): BIG})
    eventually(lambda: "authorization violation" in lab.command("status").lower())


def test_a_file_is_rotated_and_compressed_and_standard_output_has_only_lines(lab):
    store = File(lab)
    store.start()
    lab.serve(
        file_device(),
        store.receiver(max_file_bytes=2000, max_files=2, compression="gzip"),
        store.receiver(name="out", path="-", format="telemetry-message"),
        table("subscription", name="s", receivers=["it", "out"], tags="loss", period="50ms"),
    )
    eventually(lambda: lab.metric("receiver_acknowledged_total", receiver="it") > 30)
    lab.broker.signal("SIGTERM")
    assert lab.broker.child.wait(30) == 0
    assert sorted(path.name for path in store.data.iterdir()) == ["log.jsonl", "log.jsonl.1.gz", "log.jsonl.2.gz"]
    texts = [gzip.decompress((store.data / f"log.jsonl.{number}.gz").read_bytes()) for number in (2, 1)]
    events = [json.loads(line) for text in texts for line in text.splitlines()] + store.lines()
    assert all(1700 < len(text) <= 2000 for text in texts)
    assert (times := [event["timestamp"] for event in events]) == sorted(times)
    lines = [json.loads(line)["ietf-telemetry-message:message"] for line in lab.broker.output.read_text().splitlines()]
    assert "subscription-started" in str(lines[0]) and "push-update" in str(lines[1])
