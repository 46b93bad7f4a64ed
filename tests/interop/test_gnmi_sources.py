"""Tests gNMI sources against a stand-in router: its quirks, what it is asked for, and what collectors are told."""

import math
import re
import struct
import subprocess
import time
import urllib.error
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import datetime

import grpc
import pytest
from collectors import Prometheus
from gnmi_device import DATA, MS, YANG, Relay, RouterLab, drops, only, port, router
from grpc import StatusCode
from lab import BIG, TIMEOUT, eventually, fetch, table
from pygnmi.spec.v080 import gnmi_pb2 as gnmi
from pygnmi.spec.v080.gnmi_pb2 import TypedValue
from test_gnmi import Call, get, stream

SECOND = 1000 * MS
LOSS = only("in-drops", "out-drops")
SAMPLED = {"paths": ["/ports"], "period": "100ms"}
FOLLOWED = {"on_change_paths": ["/ports"]}
PORTS = {leaf: value for leaf, value in DATA.items() if leaf.startswith("/ports")}


@pytest.fixture
def lab(tmp_path):
    with closing(RouterLab(tmp_path)) as lab:
        yield lab


def scripted(lab, *tables, **settings):
    """Returns a device that sends only what the test gives it, and a collector of all its data."""
    device = lab.device({})
    lab.serve(router("r1", device, **FOLLOWED | settings), *tables)
    return device, lab.watch()


def up(lab, device="r1"):
    return lab.metric("device_up", device=device)


def asked(device):
    return [each.paths for each in device.streams()]


def sample_time(lab, device):
    """Returns the timestamp that a gNMI collector gets for the device."""
    call = Call(lab, stream("SAMPLE", "ports", sample_interval=100 * MS), prefix={"target": device})
    found = next(each.update.timestamp for each in call.responses if each.update.update)
    call.responses.cancel()
    return found


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def test_each_spelling_of_a_reply_is_the_same_node(lab):
    device, watch = scripted(lab)
    for count, spelling in enumerate(
        [
            "openconfig:/ports/port[name=p1]/state/counters/in-drops",
            "openconfig-lab:/ports/port[name=p1]/state/counters/in-drops",
            "rfc7951:/openconfig-lab:ports/port[name=p1]/state/counters/in-drops",
            "/openconfig-lab:ports/port[name=p1]/state/counters/in-drops",
            "/oc-lab:ports/oc-lab:port[name=p1]/oc-lab:state/oc-lab:counters/oc-lab:in-drops",
        ]
    ):
        device.send({spelling: count})
        eventually(watch.leaves, drops(p1=count))


def test_a_request_is_spelt_as_the_device_wants_it(lab):
    spellings = {
        "": ["/system/hostname", "/vendor-chassis:chassis/fan/rpm"],
        "module": ["openconfig-lab:/system/hostname", "vendor-chassis:/chassis/fan/rpm"],
        "rfc7951": ["rfc7951:/openconfig-lab:system/hostname", "rfc7951:/vendor-chassis:chassis/fan/rpm"],
        "native": ["native:/chassis/fan/rpm", "native:/system/hostname"],
    }
    devices = {origin: lab.device() for origin in spellings}
    lab.serve(*(router(f"r{each}", devices[each], **({"origin": each} if each else {})) for each in devices))
    watch = lab.watch("//hostname | //rpm")
    for origin, device in devices.items():
        eventually(lambda origin=origin: watch.leaves(f"r{origin}"), only("hostname", "rpm"))
        assert asked(device) == [spellings[origin]]


def test_data_outside_the_requested_path_is_kept(lab):
    device, watch = scripted(lab, on_change_paths=["/vendor/linecard/optics"])
    device.send(drops(p1=1))
    eventually(watch.leaves, drops(p1=1))
    assert asked(device) == [["/vendor/linecard/optics"]]


def test_the_split_between_prefix_and_path_does_not_matter(lab):
    device, watch = scripted(lab)
    device.send({"/state/status": "UP", "/state/counters/in-drops": 7}, prefix=port("p1"))
    eventually(watch.leaves, only("status") | drops(p1=7))
    device.send(drops(p1=8))
    eventually(watch.leaves, only("status") | drops(p1=8))
    device.send({"": 9}, prefix=port("p1", "state/counters/in-drops"))
    eventually(watch.leaves, only("status") | drops(p1=9))
    lab.reload(router("r1", device, on_change_paths=["/ports/port/state"]))
    eventually(lambda: asked(device), [["/ports/port/state"]])
    device.send({"/status": "UP", "/counters/in-drops": 10}, prefix=port("p1", "state"))
    eventually(watch.leaves, only("status") | drops(p1=10))


def test_the_schema_decides_the_type(lab):
    device, watch = scripted(lab)
    cases = [
        ("counters/in-octets", TypedValue(json_ietf_val=f'"{BIG}"'.encode()), str(BIG)),
        ("counters/in-octets", TypedValue(json_val=str(BIG).encode()), str(BIG)),
        ("counters/in-octets", str(BIG), str(BIG)),
        ("counters/in-octets", 2**64 - 1, str(2**64 - 1)),
        ("counters/in-drops", TypedValue(int_val=5), 5),
        ("description", "4711", "4711"),
        ("description", TypedValue(json_val=b'"4711"'), "4711"),
        ("speed", 500, 500),
        ("enabled", False, False),
        ("lanes", [2, 1], [2, 1]),
        ("serial", b"\1\2\3", "AQID"),
    ]
    device.send({port(str(number), f"state/{leaf}"): sent for number, (leaf, sent, _) in enumerate(cases)})
    expected = {port(str(number), f"state/{leaf}"): value for number, (leaf, _, value) in enumerate(cases)}
    eventually(watch.leaves, expected)
    device.send({port("7", "state/speed"): "max"})
    eventually(watch.leaves, expected | {port("7", "state/speed"): "max"})


def test_a_json_document_is_split_by_the_keys_of_the_schema(lab):
    device, watch = scripted(lab, on_change_paths=["/ports/port/state/counters/in-drops"])
    entries = [{"state": {"counters": {"in-drops": number}}, "name": f"p{number}"} for number in (1, 2)]
    device.send({"/ports": {"port": entries}})
    eventually(watch.leaves, drops(p1=1, p2=2))
    device.send({port("p3"): {"openconfig-lab:queue": [{"id": 1, "depth": 5}, {"id": 2, "depth": 6}]}})
    queues = {port("p3", "queue[id=1]/depth"): 5, port("p3", "queue[id=2]/depth"): 6}
    eventually(watch.leaves, drops(p1=1, p2=2) | queues)


def test_each_form_of_a_real_number_is_decoded(lab):
    prometheus, raw = Prometheus(lab), struct.pack(">f", 12.5)
    device, watch = scripted(lab, prometheus.receiver(), prometheus.subscription(xpath="/", period="100ms"))
    cases = {
        port("a", "state/temperature"): (31.5, "31.5"),
        port("b", "state/temperature"): (TypedValue(decimal_val={"digits": 315, "precision": 1}), "31.5"),
        port("c", "state/temperature"): (TypedValue(decimal_val={"precision": 1}), "0.0"),
        port("d", "state/temperature"): (TypedValue(float_val=31.5), "31.5"),
        port("e", "state/power"): (raw, "QUgAAA=="),
        port("f", "state/power"): (TypedValue(json_ietf_val=b'"QUgAAA=="'), "QUgAAA=="),
        port("g", "state/serial"): (raw, "QUgAAA=="),
    }
    device.send({leaf: sent for leaf, (sent, _) in cases.items()})
    eventually(watch.leaves, {leaf: value for leaf, (_, value) in cases.items()})
    eventually(
        lambda: dict(re.findall(r'port_name="(\w)".*} (.*)', prometheus.page())),
        {"a": "31.5", "b": "31.5", "c": "0", "d": "31.5", "e": "12.5", "f": "12.5", "g": "1"},
    )


def test_punctuation_in_a_key_is_data(lab):
    names = ["eth 2/7:3", "/x/y[id=4]", "back\\slash"]
    device = lab.device(drops(**dict.fromkeys([*names, "other"], 1)))
    lab.serve(router("r1", device, on_change_paths=[port(name) for name in names]))
    eventually(lab.watch().leaves, drops(**dict.fromkeys(names, 1)))
    assert sorted(each.elem[1].key["name"] for each in device.streams()[0].full_paths) == sorted(names)


def test_a_delete_takes_the_subtree_and_each_collector_is_told(lab):
    device, watch = scripted(lab)
    device.send(PORTS | drops(p2=2))
    eventually(watch.leaves, PORTS | drops(p2=2))
    changes, flat = lab.watch("/ports", period=None), Call(lab, stream("ON_CHANGE", "ports"))
    eventually(changes.leaves, PORTS | drops(p2=2))
    flat.round()
    device.send({}, delete=[port("p1")])
    eventually(watch.leaves, drops(p2=2))
    eventually(changes.edits, [("delete",)])
    assert flat.next() == {"ports/port[name=p1]": None}


def test_what_is_no_longer_sampled_ages_out(lab):
    device = lab.device(PORTS | drops(p2=2))
    lab.serve(router("r1", device, paths=["/ports"], period="200ms", missed_intervals=5))
    watch = lab.watch()
    eventually(watch.leaves, PORTS | drops(p2=2))
    device.data = drops(p1=1)
    eventually(watch.leaves, drops(p1=1))
    assert len(watch.latest()["datastore-contents"]["openconfig-lab:ports"]["port"]) == 1


def test_an_old_timestamp_is_no_fault(lab):
    then = int(time.time()) - 21 * 86400
    device = lab.device(clock=lambda: then * SECOND)
    lab.serve(router("r1", device, **SAMPLED), router("r2", device, timestamps="device", **SAMPLED))
    watch, started = lab.watch(), time.time()
    eventually(watch.leaves, PORTS)
    device.change(drops(p1=5))
    eventually(watch.leaves, PORTS | drops(p1=5))
    assert watch.states()[-1] == "live" and seconds(watch.latest()["tagpush:observed"]) == then
    assert seconds(watch.latest()["tagpush:received"]) > started
    assert sample_time(lab, "r1") > started * SECOND and sample_time(lab, "r2") == then * SECOND
    assert lab.metric("device_bad_timestamps_total", device="r1") == 0 and "WARN" not in lab.log()


def test_an_impossible_timestamp_is_counted_and_not_used(lab):
    started, mark = time.time_ns(), 123 * MS
    clocks = {"zero": lambda: 0, "seconds": lambda: int(time.time()), "ahead": lambda: started + 3 * 86400 * SECOND}
    marked = lab.device(clock=lambda: int(time.time()) * SECOND + mark)
    lab.serve(
        *(router(name, lab.device(clock=clock), timestamps="device", **SAMPLED) for name, clock in clocks.items()),
        router("auto", marked, **SAMPLED),
        router("ours", marked, timestamps="receive", **SAMPLED),
    )
    watch = lab.watch()
    for name in clocks:
        eventually(lambda name=name: watch.leaves(name), PORTS)
        assert started < sample_time(lab, name) < time.time_ns()
        assert lab.metric("device_bad_timestamps_total", device=name) > 0
    assert "1970-" not in watch.process.output.read_text()
    assert [sample_time(lab, name) % SECOND == mark for name in ("auto", "ours")] == [True, False]
    assert lab.metric("device_bad_timestamps_total", device="auto") == 0


def test_a_huge_response_is_taken_and_split_or_the_limit_is_named(lab):
    device = lab.device({port(f"p{number}", "state/description"): f"{number:030000}" for number in range(300)})
    lab.serve(router("r1", device, **FOLLOWED), router("r2", device, max_message_bytes=1 << 20, **FOLLOWED))
    leaves = Call(lab, stream("ON_CHANGE", "ports port state description"), encoding="PROTO").round()
    assert {f"/{leaf}": value for leaf, value in leaves.items()} == device.data
    lab.await_status("r2", "max-message-bytes")


def test_optional_fields_are_sent_only_if_set(lab):
    plain, empty, full = lab.device(), lab.device(), lab.device()
    lab.serve(
        router("plain", plain, **SAMPLED),
        router("empty", empty, prefix="", **SAMPLED),
        router("full", full, prefix="/ports", paths=["/port"], target="linecard", qos=0),
    )
    eventually(lambda: [asked(each) for each in (plain, empty, full)], [[["/ports"]], [["/ports"]], [["/ports/port"]]])
    requests = [each.streams()[0].message for each in (plain, empty, full)]
    fields = [[name for name in ("prefix", "qos") if each.HasField(name)] for each in requests]
    assert fields == [[], ["prefix"], ["prefix", "qos"]]
    assert [(each.prefix.target, len(each.prefix.elem)) for each in requests] == [("", 0), ("", 0), ("linecard", 1)]


def test_the_encoding_comes_from_capabilities_unless_it_is_set(lab):
    offers = {"PROTO": ["JSON", "JSON_IETF", "PROTO"], "JSON_IETF": ["JSON", "JSON_IETF"], "JSON": ["ASCII", "JSON"]}
    devices = {chosen: lab.device(encodings=offer) for chosen, offer in offers.items()}
    lab.serve(
        *(router(chosen, device, **SAMPLED) for chosen, device in devices.items()),
        router("forced", lab.device(encodings=["PROTO"]), encoding="json", **SAMPLED),
    )
    watch = lab.watch()
    for chosen, device in devices.items():
        eventually(lambda chosen=chosen: watch.leaves(chosen), PORTS)
        assert {gnmi.Encoding.Name(each.message.encoding) for each in device.requests} == {chosen}
    lab.await_status("forced", "not in that encoding")


def test_the_request_stream_is_held_open(lab):
    device = lab.device()
    lab.serve(router("r1", device, **SAMPLED))
    eventually(lambda: any(each.rounds > 5 for each in device.requests))
    assert len(device.requests) == len(device.streams()) == 1


def test_twelve_paths_share_a_stream_and_a_refusal_names_them(lab):
    device = lab.device(stream_limit=1)
    lab.serve(router("r1", device), router("full", full := lab.device(stream_limit=0), **SAMPLED))
    watches = {name: lab.watch(f"//{name}", "200ms", "r1") for name in (leaf.rsplit("/", 1)[1] for leaf in DATA)}
    eventually(device.load, [(200, DATA)])
    eventually(lambda: {name: each.leaves() for name, each in watches.items()}, {name: only(name) for name in watches})
    lab.await_status("full", "ports", "too many subscriptions")
    full.stream_limit = 1
    eventually(full.load, [(100, PORTS)])


def test_a_dead_connection_is_found_by_keepalives(lab):
    device = lab.device()
    relay = lab.keep(Relay(device.address))
    lab.serve(router("r1", relay, keepalive="500ms", **FOLLOWED))
    watch = lab.watch()
    eventually(watch.leaves, PORTS)
    relay.freeze()
    device.change(drops(p1=5))
    eventually(watch.leaves, PORTS | drops(p1=5))
    assert lab.metric("device_errors_total", device="r1") > 0


def test_keepalives_grow_when_the_device_complains(lab):
    device = lab.device(limits_pings=True)
    lab.serve(router("r1", device, keepalive="100ms", **FOLLOWED))
    eventually(lambda: "keepalive is now" in lab.log())
    device.change(drops(p1=5))
    eventually(lab.watch().leaves, PORTS | drops(p1=5))
    assert lab.log().count("keepalive is now") == 1


def test_a_stream_that_the_device_ends_is_opened_again(lab):
    device, watch = scripted(lab)
    for count in range(3):
        eventually(lambda: len(device.streams()), 1)
        device.data = drops(p1=count)
        device.end_streams()
        eventually(watch.leaves, drops(p1=count))


def test_up_means_subscribed_and_a_device_that_is_down_has_metrics(lab):
    device, absent = lab.device(login=("ann", "right")), lab.device()
    absent.stop()
    denying = lab.device(refuse=lambda _: (StatusCode.PERMISSION_DENIED, "not for you"))
    lab.serve(
        router("good", device, username="ann", password="right", **SAMPLED),
        router("guessing", device, username="ann", password="wrong", **SAMPLED),
        router("denied", denying, **SAMPLED),
        router("absent", absent, **SAMPLED),
    )
    for name, words in [("guessing", "who are you"), ("denied", "not for you"), ("absent", "cannot connect")]:
        lab.await_status(name, words)
        eventually(lambda name=name: (up(lab, name), lab.metric("device_errors_total", device=name) > 0), (0, True))
        assert math.isnan(lab.metric("device_update_age_seconds", device=name))
    eventually(lambda: (up(lab, "good"), lab.metric("device_streams", device="good", state="live")), (1, 1))
    absent.start()
    eventually(lambda: (up(lab, "absent"), lab.metric("device_update_age_seconds", device="absent") >= 0), (1, True))


def test_trust_is_set_for_each_device_and_a_failure_is_explained(lab):
    def certificate(name, *extensions):
        files = [lab.folder / f"{name}.{end}" for end in ("key", "pem")]
        make = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}".split()
        make += [f"-addext={each}" for each in ("basicConstraints=CA:false", *extensions)]
        subprocess.run([*make, "-keyout", files[0], "-out", files[1]], check=True, capture_output=True)
        return [each.read_bytes() for each in files]

    pair, client = certificate("fleet", "subjectAltName=DNS:fleet.example"), certificate("client")
    nameless = lab.device(credentials=grpc.ssl_server_credentials([certificate("nameless")]))
    fleet = lab.device(credentials=grpc.ssl_server_credentials([pair]))
    strict = lab.device(credentials=grpc.ssl_server_credentials([pair], client[1], require_client_auth=True))
    named = {"ca": "fleet.pem", "server-name": "fleet.example"}
    good = {
        "unverified": (nameless, {"skip-verify": True}),
        "named": (fleet, named),
        "mutual": (strict, named | {"cert": "client.pem", "key": "client.key"}),
    }
    bad = {
        "untrusted": (nameless, {"ca": "fleet.pem"}, "invalid peer certificate"),
        "misnamed": (fleet, {"ca": "fleet.pem"}, "not valid for name"),
        "plain": (lab.device(), named, "does the other end speak TLS?"),
    }
    lab.serve(*(router(name, device, tls=tls, **SAMPLED) for name, (device, tls, *_) in (good | bad).items()))
    watch = lab.watch()
    eventually(lambda: [watch.leaves(name) for name in good], [PORTS] * 3)
    for name, (_, _, words) in bad.items():
        lab.await_status(name, "the TLS handshake failed", words)
        assert up(lab, name) == 0


def test_no_password_is_shown_and_metrics_give_no_management(lab, monkeypatch):
    monkeypatch.setenv("TAGPUSH_LOG", "debug")
    device = lab.device(login=("ann", "hunter2"))
    routers = [router(f"r{each}", device, username="ann", password=f"hunter{each}", **SAMPLED) for each in (2, 3)]
    lab.serve(*routers)
    eventually(device.load, [(100, PORTS)])
    lab.await_status("r3", "who are you")
    pages = [fetch(f"http://{lab.http}/{each}") for each in ("metrics", "restconf/data")]
    shown = "".join([*pages, lab.command("status", "--all-paths")])
    lab.reload(*routers, table("user", name="ops", password="hunter4", role="admin"))
    assert 'device="r2"' in fetch(f"http://{lab.http}/metrics") and "hunter" not in shown + lab.log()
    with pytest.raises(urllib.error.HTTPError, match="401"):
        fetch(f"http://{lab.http}/restconf/data")


def test_an_atomic_notification_replaces_what_is_under_its_prefix(lab):
    device, watch = scripted(lab)
    device.send(PORTS | drops(p2=2))
    eventually(watch.leaves, PORTS | drops(p2=2))
    device.send({"/counters/in-drops": 5}, prefix=port("p1", "state"), atomic=True)
    eventually(watch.leaves, drops(p1=5, p2=2))


def test_unknown_data_is_counted_and_named_and_spoils_nothing(lab):
    device, watch = scripted(lab)
    faults = {port("p1", "state/vendor-extra"): 1, port("p1", "state/offset"): "far"}
    device.send(faults | {port("p2", "state"): {"secret-sauce": 1, "counters": {"in-drops": 2}}} | drops(p1=1))
    eventually(watch.leaves, drops(p1=1, p2=2))
    lab.await_status("r1", "no loaded module describes", "/openconfig-lab:ports/port/state/vendor-extra")
    lab.await_status("r1", "secret-sauce")
    lab.await_status("r1", "offset")
    assert [lab.metric(f"device_{each}_total", device="r1") for each in ("unknown", "rejected_values")] == [2, 1]
    assert watch.states()[-1] == "live" and up(lab) == 1


def test_lost_data_is_stale_then_withdrawn_then_back(lab):
    device = lab.device()
    lab.serve(router("r1", device, withdraw_after="1s"))
    periodic, changes = lab.watch("loss"), lab.watch("//hostname", period=None)
    flat = Call(lab, stream("ON_CHANGE", "system hostname"))
    eventually(lambda: [periodic.leaves(), changes.leaves()], [LOSS, only("hostname")])
    assert flat.round() == {"system/hostname": "lab"} and "tagpush:observed" in periodic.latest()

    device.stop()
    eventually(periodic.states, ["live", "stale", "withdrawn"])
    assert next(each for each in periodic.updates() if "tagpush:stale" in each)["datastore-contents"]
    eventually(changes.edits, [("delete",)])
    notice = changes.updates()[1]
    assert notice["tagpush:stale"] == [None] and "edit" not in notice["datastore-changes"]["yang-patch"]
    assert set(flat.next().values()) == {None}

    device.change({"/system/hostname": "back"})
    device.start()
    eventually(lambda: periodic.states()[3:][-1:], ["live"])
    # A tick between the router's first message and its sync_response sends what has come, marked as incomplete.
    assert periodic.states()[3:] in (["live"], ["incomplete", "live"])
    eventually(lambda: [periodic.leaves(), changes.leaves()], [LOSS, {"/system/hostname": "back"}])
    assert flat.next() == {"system/hostname": "back"}


def test_stale_data_is_neither_read_nor_scraped(lab):
    device, prometheus = lab.device(), Prometheus(lab)
    scraping = prometheus.receiver(), prometheus.subscription(tags="loss", period="100ms")
    lab.serve(router("r1", device, withdraw_after="10m"), *scraping)
    watch = lab.watch("loss")
    eventually(watch.leaves, LOSS)
    eventually(lambda: "in_drops" in prometheus.page())
    device.stop()
    lab.await_status("r1", "gnmi", "stale")
    eventually(lambda: (watch.states()[-1], "in_drops" in prometheus.page()), ("stale", False))
    assert (watch.leaves(), up(lab)) == (LOSS, 0)
    assert get(lab, "ports port state counters in-drops") == StatusCode.UNAVAILABLE


def test_a_sampled_stream_that_falls_silent_is_asked_for_again(lab):
    device = lab.device()
    lab.serve(router("r1", device, missed_intervals=5, **SAMPLED))
    watch = lab.watch()
    eventually(watch.leaves, PORTS)
    device.gate.clear()
    device.is_silent, before = True, len(device.requests)
    eventually(lambda: (watch.states()[-1], len(device.requests) > before), ("stale", True))
    assert watch.leaves() == PORTS
    device.is_silent = False
    device.gate.set()
    eventually(lambda: (watch.states()[-1], device.load()), ("live", [(100, PORTS)]))


def test_a_read_fetches_and_waits_unless_a_fast_stream_has_the_data(lab):
    device = lab.device()
    lab.serve(router("r1", device))
    lab.await_status("r1", "idle")
    assert (device.capabilities_calls > 0, device.requests, up(lab)) == (True, [], 1)
    device.gate.clear()
    with ThreadPoolExecutor() as pool:
        read = pool.submit(get, lab, "system hostname")
        eventually(lambda: [each.select(DATA) for each in device.fetches()], [only("hostname")])
        assert not read.done()
        device.gate.set()
        assert read.result(TIMEOUT) == [{"system/hostname": "lab"}]
    device.change({"/system/hostname": "new"})
    assert '"new"' in fetch(f"http://{lab.http}/restconf/data/openconfig-lab:system/hostname")
    assert (len(device.fetches()), device.streams()) == (2, [])
    eventually(lab.watch("//boots").leaves, only("boots"))
    assert (get(lab, "system boots"), len(device.fetches())) == ([{"system/boots": 3}], 2)


def test_ten_collectors_cost_one_narrow_stream_until_the_last_has_gone(lab):
    device = lab.device()
    lab.serve(router("r1", device))
    watches = [lab.watch("ietf:loss", f"{100 * number}ms") for number in range(1, 11)]
    eventually(lambda: [each.leaves() for each in watches], [LOSS] * 10)
    eventually(device.load, [(100, LOSS)])
    assert asked(device) == [[f"/ports/port/state/counters/{way}-drops" for way in ("in", "out")]]
    eventually(
        lambda: (
            0 < lab.metric("device_leaves_in_total", device="r1") < lab.metric("device_leaves_out_total", device="r1")
        )
    )
    for each in watches:
        each.process.stop()
    eventually(device.streams, [])
    lab.await_status("r1", "idle")


def test_a_leaf_is_only_in_the_fastest_stream_and_max_streams_joins_periods(lab):
    free, limited = lab.device(), lab.device()
    lab.serve(router("r1", free), router("r2", limited, max_streams=1))
    lab.watch("loss", "100ms")
    slow = lab.watch("//in-drops | //boots", "200ms")
    eventually(free.load, [(100, LOSS), (200, only("boots"))])
    eventually(limited.load, [(100, LOSS | only("boots"))])
    eventually(lambda: [slow.leaves("r1"), slow.leaves("r2")], [only("in-drops", "boots")] * 2)


def test_demand_changes_without_a_gap(lab):
    device = lab.device()
    lab.serve(router("r1", device))
    slow = lab.watch("loss", "200ms")
    eventually(slow.leaves, LOSS)
    device.gate.clear()
    fast = lab.watch("loss", "100ms")
    eventually(device.load, [(100, LOSS), (200, LOSS)])
    device.change(drops(p1=5))
    eventually(slow.leaves, LOSS | drops(p1=5))
    device.gate.set()
    eventually(device.load, [(100, LOSS | drops(p1=5))])
    eventually(fast.leaves, LOSS | drops(p1=5))
    slow.await_more()
    assert slow.states() == ["live"] and all(each["datastore-contents"] for each in slow.updates())


def test_leaves_are_folded_beyond_max_paths_and_into_an_optimized_point(lab):
    capped, optimized, counters = lab.device(), lab.device(), "ports/port/state/counters"
    point = {
        "node-selector": f"/openconfig-lab:{counters}",
        "ietf-system-node-metadata:optimized-measurement-point": [None],
    }
    store = {"datastore": "ietf-datastores:operational", "per-node-capabilities": [point]}
    lab.write("r2-metadata.json", {"ietf-system-capabilities:system-capabilities": {"datastore-capabilities": [store]}})
    lab.serve(router("r1", capped, max_paths=2), router("r2", optimized, metadata=["r2-metadata.json"]))
    watch = lab.watch("//in-drops | //out-drops | //hostname")
    eventually(lambda: [watch.leaves("r1"), watch.leaves("r2")], [LOSS | only("hostname")] * 2)
    assert asked(capped) == asked(optimized) == [[f"/{counters}", "/system/hostname"]]


@pytest.mark.parametrize(
    "code, state, told",
    [(StatusCode.NOT_FOUND, "absent", "live"), (StatusCode.PERMISSION_DENIED, "refused", "incomplete")],
)
def test_a_refused_path_is_found_and_the_rest_is_served(lab, code, state, told):
    device = lab.device(refuse=lambda request: request.select(only("boots")) and (code, "not that one"))
    lab.serve(router("r1", device))
    watch, rest = (
        lab.watch("//in-drops | //status | //speed | //boots | //rpm"),
        only("in-drops", "status", "speed", "rpm"),
    )
    lab.await_status("r1", state, "/openconfig-lab:system/boots", "not that one")
    eventually(lambda: (watch.leaves(), watch.states()[-1:], device.load()), (rest, [told], [(100, rest)]))
    eventually(lambda: (up(lab), lab.metric("device_streams", device="r1", state=state)), (1, 1))
    if state == "refused":
        device.refuse = lambda _: None
        eventually(lambda: (watch.leaves(), watch.states()[-1]), (rest | only("boots"), "live"))


def test_modules_that_the_device_does_not_list_are_not_asked_for(lab):
    device = lab.device(models=["openconfig-lab"])
    lab.serve(router("r1", device))
    watch = lab.watch("//hostname | //rpm")
    eventually(lambda: (watch.leaves(), watch.states()[-1:]), (only("hostname"), ["live"]))
    assert [each.paths for each in device.requests] == [["/system/hostname"]]


def test_what_cannot_be_had_on_change_is_sampled(lab):
    def refuse(request):
        return request.pace == "ON_CHANGE" and request.select(LOSS) and (StatusCode.INVALID_ARGUMENT, "only sampled")

    able, partly, never = lab.device(), lab.device(refuse=refuse), lab.device()
    lab.serve(
        router("r1", able), router("r2", partly, period="100ms"), router("r3", never, period="100ms", on_change=False)
    )
    watch, both = lab.watch("//in-drops | //status", period=None), only("in-drops", "status")
    for name, device, load in [
        ("r1", able, [("ON_CHANGE", both)]),
        ("r2", partly, [(100, only("in-drops")), ("ON_CHANGE", only("status"))]),
        ("r3", never, [(100, both)]),
    ]:
        eventually(device.load, load)
        eventually(lambda name=name: watch.leaves(name), both)
        device.change(drops(p1=5))
        eventually(lambda name=name: watch.edits(name), [("replace", 5)])
    assert {each.pace for each in never.requests} == {100}


def test_pins_are_asked_for_always_and_nothing_else_is(lab):
    device = lab.device()
    lab.serve(router("r1", device, paths=["vendor:/ports/port[name=p1]"], period="200ms", on_change_paths=["/system"]))
    pinned = {200: ["vendor:/ports/port[name=p1]"], "ON_CHANGE": ["/system"]}
    eventually(lambda: {each.pace: each.paths for each in device.streams()}, pinned)
    watch = lab.watch()
    eventually(watch.leaves, PORTS | only("hostname", "boots"))
    assert get(lab, "chassis") == StatusCode.NOT_FOUND
    watch.await_more()
    assert len(device.requests) == 2


def test_a_group_gives_its_keys_and_the_device_has_the_last_word(lab, monkeypatch):
    monkeypatch.setenv("CORE_PASSWORD", "shared")
    one, other = lab.device(login=("ann", "shared")), lab.device(login=("ann", "own"))
    lab.serve(
        f'device = [{{ name = "r1", group = "core", address = "{one.address}" }},\n',
        f'{{ name = "r2", group = "core", address = "{other.address}", password = "own", period = "200ms" }}]\n',
        table(
            "group",
            name="core",
            source="gnmi",
            tls=False,
            yang=YANG,
            username="ann",
            password="${CORE_PASSWORD}",
            **SAMPLED,
        ),
    )
    eventually(lambda: [one.load(), other.load()], [[(100, PORTS)], [(200, PORTS)]])
