"""Tests the gNMI server with the official messages that pygnmi ships, and with pygnmi, gnmic and Telegraf."""

import json
import queue
import subprocess

import grpc
import pytest
from collectors import DROPS, Telegraf, event_changes
from grpc import StatusCode
from lab import AWKWARD, BIG, RICH_PORT, TIMEOUT, eventually, table
from pygnmi.client import gNMIclient
from pygnmi.spec.v080 import gnmi_ext_pb2 as extensions
from pygnmi.spec.v080 import gnmi_pb2 as gnmi
from pygnmi.spec.v080.gnmi_pb2_grpc import gNMIStub

MS = 1_000_000
PORT = "cards/card[name=c1]/port[name={}]".format
P1, P2, RICH = PORT("p1"), PORT("p2"), PORT(RICH_PORT["name"])
LOSS = gnmi.Path(origin="tag", elem=[{"name": "query", "key": {"q": "ietf:loss"}}])
SYNC = "sync"


def path(text, origin=""):
    """Parses a gNMI path in which spaces separate the steps, and a comma comes before each key."""
    if not isinstance(text, str):
        return text
    steps = (step.split(",") for step in text.split())
    return gnmi.Path(
        origin=origin, elem=[{"name": name, "key": dict(key.split("=") for key in keys)} for name, *keys in steps]
    )


def text_of(path):
    return "/".join(each.name + "".join(f"[{key}={text}]" for key, text in each.key.items()) for each in path.elem)


def content(notification):
    def value(typed):
        kind = typed.WhichOneof("value")
        if kind == "leaflist_val":
            return [value(each) for each in typed.leaflist_val.element]
        return json.loads(getattr(typed, kind)) if kind.startswith("json") else getattr(typed, kind)

    assert notification.timestamp > 1.7e18
    return {text_of(each): None for each in notification.delete} | {
        text_of(each.path): value(each.val) for each in notification.update
    }


class Call:
    def __init__(self, lab, *subscriptions, metadata=(), extension=(), **options):
        self.requests = queue.Queue()
        self.responses = stub(lab).Subscribe(iter(self.requests.get, None), timeout=TIMEOUT, metadata=metadata)
        if subscriptions:
            entries = [each if isinstance(each, dict) else {"path": path(each)} for each in subscriptions]
            self.send(subscribe={"subscription": entries, **options}, extension=extension)

    def send(self, **request):
        self.requests.put(gnmi.SubscribeRequest(**request))

    def next(self):
        self.last = next(self.responses)
        return SYNC if self.last.sync_response else content(self.last.update)

    def round(self):
        return {name: value for each in iter(self.next, SYNC) for name, value in each.items()}

    def status(self):
        try:
            list(self.responses)
        except grpc.RpcError:
            pass
        return self.responses.code()


def stub(lab):
    # The window is kept small, so that the broker soon notices a client that does not read.
    return gNMIStub(grpc.insecure_channel(lab.grpc, [("grpc.enable_http_proxy", 0), ("grpc.http2.bdp_probe", 0)]))


def get(lab, *paths, **options):
    try:
        return [content(each) for each in stub(lab).Get(gnmi.GetRequest(path=map(path, paths), **options)).notification]
    except grpc.RpcError as error:
        return error.code()


def stream(mode, what=LOSS, **terms):
    return {"path": path(what), "mode": mode, **terms}


def drops(**ports):
    return {f"{PORT(name)}/state/rx-drops": count for name, count in ports.items()}


def test_each_encoding_keeps_each_type(lab):
    lab.set_ports("r1", [RICH_PORT], alarms=["x", "x"])
    lab.serve()
    common = {
        "name": RICH_PORT["name"],
        "description": "4711",
        "mtu": 9000,
        "lanes": [1, 2],
        "state/status": "UP",
        "state/offset": -7,
    }
    common |= {"state/sent/code": "a", "state/received/code": AWKWARD, "state/sent-code": "c"}
    for encoding, field, special in [
        ("PROTO", "uint_val", [BIG, 31.5, b"\1\2\3", True]),
        ("JSON", "json_val", [BIG, 31.5, "AQID", True]),
        ("JSON_IETF", "json_ietf_val", [str(BIG), "31.5", "AQID", [None]]),
    ]:
        leaves = common | dict(
            zip(["state/rx-drops", "state/temperature", "state/serial", "state/looped"], special, strict=True)
        )
        call = Call(lab, "cards card port", "alarms", mode="ONCE", encoding=encoding)
        alarms = {"alarms/alarm[position=0]/text": "x", "alarms/alarm[position=1]/text": "x"}
        assert call.next() == {f"{RICH}/{name}": value for name, value in leaves.items()} | alarms
        assert next(each.val for each in call.last.update.update if each.path.elem[-1].name == "mtu").HasField(field)
        assert (call.next(), list(call.responses), call.status()) == (SYNC, [], StatusCode.OK)


def test_paths_take_wildcards_origins_and_targets(lab):
    lab.serve()
    both = drops(p1=1, p2=BIG)
    for wanted, expected in [
        ("... rx-drops", both),
        ("* card,name=* * state", both),
        ("cards ... port,name=p2 * rx-drops ...", drops(p2=BIG)),
        ("cards card,name=c1 port,name=absent", {}),
        (path("cards card port state", "openconfig"), both),
        (path("cards card port state", "lab"), both),
        ("lab:cards card port,name=p1 state", {f"lab:{P1}/state/rx-drops": 1}),
        (LOSS, both),
    ]:
        assert Call(lab, wanted, mode="ONCE").round() == expected, wanted
    assert len(Call(lab, "", "cards", mode="ONCE").round()) == 6
    for target, expected in [("", [""]), ("r2", ["r2"]), ("*", ["r1", "r2"])]:
        prefix = gnmi.Path(target=target, origin="lab", elem=[{"name": "cards"}])
        updates = [
            each.update
            for each in Call(lab, "card port", mode="ONCE", prefix=prefix).responses
            if not each.sync_response
        ]
        assert [(each.prefix.target, each.prefix.origin) for each in updates] == [(name, "lab") for name in expected]


def test_each_fault_has_its_status(lab):
    lab.serve()
    invalid, unimplemented = StatusCode.INVALID_ARGUMENT, StatusCode.UNIMPLEMENTED
    for wanted, options, status in [
        (["cards", "cards nothing"], {}, unimplemented),
        ([path("cards", "cli")], {}, unimplemented),
        (["cards"], {"encoding": "ASCII"}, unimplemented),
        (["cards"], {"use_models": [{"name": "other"}]}, unimplemented),
        (["cards"], {"extension": [{"history": extensions.History(snapshot_time=1)}]}, unimplemented),
        (["cards"], {"prefix": {"target": "r3"}}, StatusCode.NOT_FOUND),
        (["cards ca|rd"], {}, invalid),
        ([gnmi.Path(element=["cards"])], {}, invalid),
        ([path("cards", "lab")], {"prefix": {"origin": "openconfig"}}, invalid),
        ([path("query,q=los", "tag")], {}, invalid),
        ([path("cards", "tag")], {}, invalid),
        ([stream("SAMPLE", sample_interval=15 * MS)], {}, invalid),
        ([stream("SAMPLE", sample_interval=2**64 - 1)], {}, invalid),
        ([stream("TARGET_DEFINED", sample_interval=1000 * MS)], {}, invalid),
    ]:
        assert Call(lab, *wanted, **options).status() == status, (wanted, options)
    for first in [{"poll": {}}, {"subscribe": {}}]:
        call = Call(lab)
        call.send(**first)
        assert call.status() == invalid
    for mode in ["STREAM", "POLL"]:
        call = Call(lab, "cards", mode=mode)
        call.round()
        call.send(subscribe={"subscription": [{"path": LOSS}]})
        assert call.status() == invalid
    with pytest.raises(grpc.RpcError, match="UNIMPLEMENTED(.|\n)*read-only"):
        stub(lab).Set(gnmi.SetRequest(delete=[path("cards")]))


def test_get_gives_a_notification_for_each_path_with_subtrees_as_json(lab):
    lab.set_ports("r1", [{"name": "p1", "description": "d", "state": {"rx-drops": "5"}}])
    lab.serve()
    port = "cards card port"
    assert get(lab, port, f"{port} state rx-drops", encoding="JSON_IETF") == [
        {P1: {"lab:name": "p1", "lab:description": "d", "lab:state": {"rx-drops": "5"}}},
        drops(p1="5"),
    ]
    assert get(lab, port, type="CONFIG") == [{P1: {"name": "p1", "description": "d"}}]
    assert get(lab, port, type="STATE") == [{P1: {"name": "p1", "state": {"rx-drops": 5}}}]
    assert get(lab, port, type="STATE", encoding="PROTO") == get(lab, LOSS) == [drops(p1=5)]
    assert get(lab, "")[0][""]["cards"]["card"][0]["port"][0]["name"] == "p1"
    assert get(lab, f"{port} mtu") == [{f"{P1}/mtu": 1500}]
    assert get(lab, port, f"{port},name=p9") == get(lab, f"{port} lanes") == StatusCode.NOT_FOUND
    assert get(lab, "cards", use_models=[{"name": "ietf-ip"}]) == StatusCode.NOT_FOUND
    assert get(lab, "nothing") == get(lab, port, encoding="BYTES") == StatusCode.UNIMPLEMENTED
    assert len(get(lab, LOSS, prefix={"target": "*"})) == 2


def test_each_poll_has_current_values_and_one_sync(lab):
    lab.serve()
    call, silent = Call(lab, LOSS, mode="POLL"), Call(lab, LOSS, mode="POLL", updates_only=True)
    assert (call.round(), silent.round()) == (drops(p1=1, p2=BIG), {})
    lab.set_drops("r1", {"p1": 2})
    eventually(lambda: get(lab, LOSS), [drops(p1=2)])
    for expected in [{P2: None} | drops(p1=2), drops(p1=2)]:
        call.send(poll={})
        assert call.round() == expected
    call.requests.put(None)
    assert list(call.responses) == []
    assert [each.sync_response for each in Call(lab, LOSS, mode="ONCE", updates_only=True).responses] == [True]


def test_on_change_sends_leaves_deletes_and_defaults(lab):
    lab.set_ports(
        "r1", [{"name": "p1", "mtu": 9000, "description": "d", "lanes": [1]}, {"name": "p2"}], alarms=["a", "b"]
    )
    lab.serve()
    call, silent = (
        Call(lab, stream("ON_CHANGE", "")),
        Call(lab, stream("ON_CHANGE"), updates_only=True, prefix={"target": "*"}),
    )
    waiting = Call(lab, stream("ON_CHANGE", "cards card port,name=p3"))
    assert (len(call.round()), silent.next(), waiting.next()) == (9, SYNC, SYNC)
    call.requests.put(None)
    lab.set_ports("r1", [{"name": "p1", "lanes": [1, 2]}, {"name": "p3", "state": {"rx-drops": "3"}}], alarms=["b"])
    assert call.next() == {f"{P1}/description": None, f"{P1}/mtu": 1500, P2: None, "alarms/alarm[position=1]": None}
    created = {f"{PORT('p3')}/name": "p3"} | drops(p3=3)
    assert call.next() == {f"{P1}/lanes": [1, 2], "alarms/alarm[position=0]/text": "b"} | created
    assert (silent.next(), waiting.next()) == (drops(p3=3), created)
    lab.command("tag", "mask", "/lab:cards/card/port[name='p3']", "ietf:loss")
    assert silent.next() == drops(p3=None)
    lab.broker.signal("SIGTERM")
    assert call.status() == StatusCode.UNAVAILABLE


def test_samples_repeat_unless_suppressed_and_heartbeats_repeat_anyway(lab):
    lab.serve()
    everything, fast = drops(p1=1, p2=BIG), {"sample_interval": 50 * MS}
    suppressed = Call(lab, stream("SAMPLE", suppress_redundant=True, **fast))
    assert suppressed.round() == everything
    for terms in [
        stream("SAMPLE", **fast),
        stream("SAMPLE"),
        stream("SAMPLE", suppress_redundant=True, heartbeat_interval=200 * MS, **fast),
        stream("ON_CHANGE", heartbeat_interval=100 * MS),
    ]:
        call = Call(lab, terms)
        assert [call.round(), call.next(), call.next()] == [everything] * 3, terms
        call.responses.cancel()
    late = Call(lab, stream("SAMPLE", **fast), updates_only=True)
    assert [late.next(), late.next()] == [SYNC, everything]
    lab.set_drops("r1", {"p1": 2, "p2": BIG})
    assert suppressed.next() == drops(p1=2)


def test_the_tags_decide_what_target_defined_samples(lab):
    lab.set_ports("r1", [{"name": "p1", "state": {"status": "UP", "rx-drops": "1"}}])
    lab.serve(table("device", name="host", source="host"))
    call = Call(lab, "cards card port state")
    assert call.round() == {f"{P1}/state/status": "UP"} | drops(p1=1)
    lab.set_ports("r1", [{"name": "p1", "state": {"status": "DOWN", "rx-drops": "2"}}])
    assert [call.next(), call.next()] == [{f"{P1}/state/status": "DOWN"}, drops(p1=2)]
    leaves = Call(lab, "interfaces interface,name=lo", prefix={"target": "host"}).round()
    assert {
        "interfaces/interface[name=lo]/enabled",
        "interfaces/interface[name=lo]/statistics/in-octets",
    } <= leaves.keys()


def test_a_client_that_stalls_is_bounded_told_and_holds_up_no_other(lab):
    lab.set_drops("r1", {f"{number:0200}": 0 for number in range(5000)})
    lab.serve()
    stalled, healthy = (
        Call(lab, stream("SAMPLE", sample_interval=100 * MS)),
        Call(lab, stream("ON_CHANGE"), prefix={"target": "r2"}),
    )
    healthy.round()
    eventually(lambda: lab.metric("subscriptions", state="suspended"), 1)
    lab.set_drops("r2", {"p1": 22})
    assert healthy.next() == drops(p1=22)
    assert lab.metric("update_bytes_total") < 24 << 20
    assert any(each.update.update and each.update.update[0].duplicates > 0 for each in stalled.responses)


def test_users_and_confinements_hold(lab):
    lab.serve(table("user", name="ann", password="pw", devices=["r2"]))
    assert Call(lab, LOSS).status() == get(lab, LOSS) == StatusCode.UNAUTHENTICATED
    login = [("username", "ann"), ("password", "pw")]
    for mode in ["STREAM", "ONCE"]:
        assert Call(lab, LOSS, mode=mode, prefix={"target": "*"}, metadata=login).round() == drops(p1=21)
        assert Call(lab, LOSS, mode=mode, prefix={"target": "r1"}, metadata=login).status() == StatusCode.NOT_FOUND


# pygnmi's thread raises an exception when the channel is closed.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_pygnmi_reads_capabilities_gets_and_subscribes(lab):
    lab.serve()
    with gNMIclient(tuple(lab.grpc.split(":")), insecure=True) as client:
        capabilities = client.capabilities()
        assert {"name": "lab", "organization": "", "version": "2030-01-01"} in capabilities["supported_models"]
        assert sorted(capabilities["supported_encodings"]) == ["json", "json_ietf", "proto"]
        assert client.get(path=[f"/{P2}/state"])["notification"][0]["update"] == [
            {"path": f"{P2}/state", "val": {"rx-drops": BIG}}
        ]
        updates = client.subscribe2(
            {"subscription": [{"path": "/cards/card/port/state", "mode": "on_change"}], "mode": "stream"}
        )
        assert {each["path"]: each["val"] for each in updates.get_update(TIMEOUT)["update"]["update"]} == drops(
            p1=1, p2=BIG
        )
        lab.set_drops("r1", {"p1": 1})
        assert updates.get_update(TIMEOUT)["update"]["delete"] == [{"path": P2}]


def test_gnmic_gets_and_subscribes_by_path_and_by_tag(lab):
    lab.serve()
    gnmic = ["gnmic", "-a", lab.grpc, "--insecure", "--format", "event", "--target", "*"]

    def run(*arguments):
        return json.loads(
            subprocess.run([*gnmic[:-2], *arguments], check=True, capture_output=True, timeout=TIMEOUT).stdout
        )

    assert [event["values"] for event in run("get", "--path", f"/{P2}/state", "-e", "json_ietf")] == [
        {"/cards/card/port/state/lab:rx-drops": str(BIG)}
    ]
    assert run("get", "--path", "/cards/card", "--depth", "1")[0]["values"] == {
        "/cards/card/name": "c1",
        "/cards/card/description": "main",
    }
    assert [
        event["values"] for event in run("subscribe", "--mode", "once", "--path", "tag:/query[q=loss]", "-e", "proto")
    ] == [{DROPS: 1}, {DROPS: BIG}]
    process = lab.start(
        *gnmic, "subscribe", "--path", "tag:/query[q=ietf:loss]", "--stream-mode", "on-change", "-e", "proto"
    )
    changes = [("r1", "p1", 1), ("r1", "p2", BIG), ("r2", "p1", 21)]
    eventually(lambda: list(event_changes(each for each in process.documents() if isinstance(each, list))), changes)


def test_telegraf_subscribes_by_tag(lab):
    class DialIn(Telegraf):
        def input(self):
            subscription = {"name": "loss", "origin": "tag", "path": "/query[q=loss]", "subscription_mode": "on_change"}
            server = table("inputs.gnmi", addresses=[lab.grpc], prefix_tag_key_with_path=True)
            return server + table("inputs.gnmi.subscription", **subscription)

    lab.serve()
    telegraf = DialIn(lab)
    telegraf.start()
    eventually(
        lambda: {each["tags"]["port_name"]: [*each["fields"].values()] for each in telegraf.process.documents()},
        {"p1": [1], "p2": [BIG]},
    )
