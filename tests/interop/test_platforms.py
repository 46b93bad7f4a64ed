"""Tests that each platform is asked and read in its own way, against stand-ins that behave as its profile says."""

import itertools
import time
from contextlib import closing

import pytest
from gnmi_device import Device, Relay, RouterLab, drops, notification, only, port, router
from grpc import StatusCode
from lab import eventually
from pygnmi.spec.v080 import gnmi_pb2 as gnmi
from test_gnmi_sources import FOLLOWED, LOSS, PORTS, SAMPLED, asked, scripted
from test_releases import modules

BOTH = only("hostname", "rpm")
LANES = """container ports { config false; list port { key name; leaf name { type string; } leaf errors { type uint32; }
  list lane { leaf index { type uint32; } leaf power { type int32; } } } }
  container junos { config false; container optics { list interface { key name; leaf name { type string; }
    leaf module-temp { type int32; } list egress { key queue-number; leaf queue-number { type uint8; }
    leaf bytes { type uint32; } } } } }"""


@pytest.fixture
def lab(tmp_path):
    with closing(RouterLab(tmp_path)) as lab:
        yield lab


def encoding_of(request):
    return gnmi.Encoding.Name(request.message.encoding)


@pytest.mark.parametrize(
    "platform, module, encoding, paths",
    [
        ("ios-xr", "Cisco-IOS-XR-a-oper", "PROTO", ["/system/hostname", "vendor-chassis:/chassis/fan/rpm"]),
        (
            "ios-xe",
            "Cisco-IOS-XE-a-oper",
            "JSON_IETF",
            ["openconfig:/system/hostname", "rfc7951:/vendor-chassis:chassis/fan/rpm"],
        ),
        ("nx-os", "Cisco-NX-OS-device", "PROTO", ["device:/chassis/fan/rpm", "openconfig:/system/hostname"]),
        ("junos", "junos-state-a", "PROTO", ["/chassis/fan/rpm", "/system/hostname"]),
        ("eos", "arista-a", "PROTO", ["/system/hostname", "/vendor-chassis:chassis/fan/rpm"]),
        ("sr-os", "nokia-state", "JSON", ["/chassis/fan/rpm", "/system/hostname"]),
        ("sr-linux", "urn:nokia.com:srl:srl_nokia-a", "PROTO", ["/chassis/fan/rpm", "openconfig:/system/hostname"]),
        ("vrp", "huawei-ifm", "PROTO", ["/system/hostname", "/vendor-chassis:chassis/fan/rpm"]),
        ("sonic", "sonic-port", "PROTO", ["openconfig:/chassis/fan/rpm", "openconfig:/system/hostname"]),
    ],
)
def test_a_platform_is_detected_or_named_and_the_keys_of_a_device_win(lab, platform, module, encoding, paths):
    listed = [module, "openconfig-lab", "vendor-chassis"]
    detected, named, own = lab.device(models=listed), lab.device(), lab.device(models=listed)
    keys = {"origin": "mine", "encoding": "json-ietf", "min_period": "300ms"}
    lab.serve(router("r1", detected), router("r2", named, platform=platform), router("r3", own, **keys))
    watch = lab.watch("//hostname | //rpm")
    for name, device in ("r1", detected), ("r2", named):
        eventually(lambda name=name: watch.leaves(name), BOTH)
        assert (asked(device), {encoding_of(each) for each in device.requests}) == ([paths], {encoding})
        assert device.streams()[0].pace == {"sonic": 20_000, "nx-os": 1000}.get(platform, 100)
        lab.await_status(name, f"the platform is {platform}")
    eventually(lambda: asked(own), [["mine:/chassis/fan/rpm", "mine:/system/hostname"]])
    assert (encoding_of(own.streams()[0]), own.streams()[0].pace) == ("JSON_IETF", 300)


class SilentInJsonIetf(Device):
    def admit(self, message, context):
        request = super().admit(message, context)
        if encoding_of(request) == "JSON_IETF":
            if request.pace != "ONCE":
                request.outbox.get()
            context.abort(StatusCode.UNIMPLEMENTED, "no")
        return request


class OpaqueInProto(Device):
    def sample(self, request):
        leaves = request.select(self.data)
        opaque = dict.fromkeys(leaves, gnmi.TypedValue(proto_bytes=b"\x08\x01"))
        return notification(opaque if encoding_of(request) == "PROTO" else leaves)


class PartlyOpaque(Device):
    def sample(self, request):
        return notification(request.select(self.data) | {"/system/boots": gnmi.TypedValue(proto_bytes=b"\x08\x01")})


class OneStreamPerConnection(Device):
    def admit(self, message, context):
        request = super().admit(message, context)
        request.peer = context.peer()
        for other in self.requests:
            if other is not request and other.is_open and getattr(other, "peer", None) == request.peer:
                other.outbox.put(None)
        return request


def only_target_defined(request):
    return request.pace != "TARGET_DEFINED" and (StatusCode.UNIMPLEMENTED, "subscription type not supported")


def only_with_origin(request):
    is_right = all(each.startswith("openconfig:") for each in request.paths)
    return not is_right and (StatusCode.INVALID_ARGUMENT, "bad path")


def only_json(request):
    return encoding_of(request) != "JSON" and (StatusCode.UNIMPLEMENTED, "bad encoding")


def only_json_unexplained(request):
    return only_json(request) and (StatusCode.INVALID_ARGUMENT, "unsupported")


@pytest.mark.parametrize(
    "checks",
    [
        *itertools.permutations([only_json, only_target_defined, only_with_origin], 2),
        *itertools.permutations([only_json_unexplained, only_with_origin]),
    ],
)
def test_a_router_that_wants_two_things_gets_both_whichever_it_checks_first(lab, checks):
    device = lab.device(refuse=lambda request: checks[0](request) or checks[1](request))
    lab.serve(router("r1", device))
    eventually(lab.watch("loss", period="1s").leaves, LOSS)
    assert len(device.requests) <= 16


def test_streams_beyond_what_one_connection_allows_get_their_own(lab):
    device = lab.device(calls_per_connection=2)
    lab.serve(router("r1", device))
    for xpath, period in ("/system", "1s"), ("/ports/port/state/status", "3s"), ("loss", "7s"):
        watch = lab.watch(xpath, period=period)
        eventually(lambda watch=watch: bool(watch.leaves()))
    assert len(device.streams()) == 3


@pytest.mark.parametrize(
    "make",
    [
        lambda: SilentInJsonIetf(encodings=["JSON", "JSON_IETF"]),
        OpaqueInProto,
        lambda: PartlyOpaque(encodings=["PROTO"]),
        lambda: Device(refuse=only_json),
        lambda: Device(refuse=only_json_unexplained),
        lambda: Device(refuse=only_target_defined),
        lambda: Device(refuse=only_with_origin),
    ],
    ids=["silent", "opaque", "no-other", "encoding", "unnamed-encoding", "mode", "origin"],
)
def test_a_style_that_works_is_found_and_remembered(lab, make):
    device = lab.keep(make())
    relay = lab.keep(Relay(device.address))
    lab.serve(router("r1", relay))
    watch = lab.watch("loss", period="1s")
    eventually(lambda: (watch.leaves(), watch.states()[-1:]), (LOSS, ["live"]))
    eventually(lambda: len(device.streams()), 1)
    tried, working = len(device.requests), device.streams()[0].message
    relay.cut()
    device.data |= drops(p1=5)
    eventually(lambda: (watch.leaves(), watch.states()[-1]), (LOSS | drops(p1=5), "live"))
    assert tried <= 10 and device.requests[tried].message == working
    lab.broker.signal("SIGTERM")
    eventually(lambda: lab.broker.child.poll() is not None)
    tried = len(device.requests)
    lab.serve(router("r1", relay))
    eventually(lab.watch("loss", period="1s").leaves, LOSS | drops(p1=5))
    assert device.requests[tried].message == working


@pytest.mark.parametrize("settings", [{}, {"platform": "sonic", "min_period": "100ms"}], ids=["found", "known"])
def test_a_router_that_keeps_one_stream_on_a_connection_gets_a_connection_for_each(lab, settings):
    device = lab.keep(OneStreamPerConnection())
    lab.serve(router("r1", device, paths=["/ports"], period="100ms", on_change_paths=["/system"], **settings))
    eventually(lambda: len({each.peer for each in device.streams() if each.rounds}), 2)
    eventually(lambda: any(each.rounds > 15 for each in device.streams()))
    assert len(device.requests) <= (2 if settings else 4)


def test_a_denial_is_named_and_is_not_tried_again_and_again(lab):
    times = []
    device = lab.device(refuse=lambda _: times.append(time.monotonic()) or (StatusCode.PERMISSION_DENIED, "not you"))
    lab.serve(router("r1", device))
    lab.watch("//in-drops | //status | //speed | //boots | //rpm")
    lab.await_status("r1", "denies permission", "not you")
    eventually(lambda: device.capabilities_calls, 2)
    assert sum(each < times[0] + 8 for each in times) <= 6


def test_a_router_that_denies_capabilities_is_still_asked(lab):
    class Secretive(Device):
        def Capabilities(self, _, context):
            context.abort(StatusCode.PERMISSION_DENIED, "no")

    lab.serve(router("r1", lab.keep(Secretive()), **SAMPLED))
    eventually(lab.watch().leaves, PORTS)


def test_a_failed_login_for_a_new_stream_leaves_the_others_alone(lab):
    device = lab.device(refuse=lambda each: each.pace == 500 and (StatusCode.UNAUTHENTICATED, "server down"))
    lab.serve(router("r1", device))
    watch = lab.watch("loss")
    eventually(watch.leaves, LOSS)
    lab.watch("//rpm", period="500ms")
    lab.await_status("r1", "server down")
    watch.await_more(10)
    assert watch.states() == ["live"] and device.requests[0].is_open and device.capabilities_calls == 1


def test_a_least_period_of_minutes_is_found(lab):
    device = lab.device(refuse=lambda each: each.pace < 120_000 and (StatusCode.INVALID_ARGUMENT, "bad interval"))
    lab.serve(router("r1", device))
    eventually(lab.watch("loss").leaves, LOSS)
    eventually(device.load, [(120_000, LOSS)])


def test_an_empty_delete_or_update_is_padding(lab):
    device, watch = scripted(lab)
    device.send(drops(p1=1, p2=2))
    device.send(drops(p1=5), delete=[""])
    eventually(watch.leaves, drops(p1=5, p2=2))
    padded = notification({}, delete=[port("p1")])
    padded.update.add()
    device.streams()[0].outbox.put(padded)
    eventually(watch.leaves, drops(p2=2))


def test_a_partial_atomic_notification_of_junos_erases_nothing(lab):
    device, watch = scripted(lab, platform="junos")
    device.send(PORTS)
    device.send({"/counters/in-drops": 5}, prefix=port("p1", "state"), atomic=True)
    eventually(watch.leaves, PORTS | drops(p1=5))


def test_keys_may_come_as_leaves(lab):
    device, watch = scripted(lab)
    device.send({"/state/counters/in-drops": 7, "/name": "p1"}, prefix="/ports/port")
    device.send({"/in-drops": 8, "/name": "p2"}, prefix="/ports/port/state/counters")
    leaves = [("name", "p3"), ("state/counters/in-drops", 9), ("name", "p4"), ("state/counters/in-drops", 10)]
    device.streams()[0].outbox.put(in_order("/ports", [(f"/port/{leaf}", value) for leaf, value in leaves]))
    eventually(watch.leaves, drops(p1=7, p2=8, p3=9, p4=10))


def in_order(prefix, leaves):
    """Returns a notification in which paths may repeat."""
    message = notification({}, prefix=prefix)
    message.update.extend(notification({leaf: value}).update[0] for leaf, value in leaves)
    return message


def test_the_entries_of_a_list_without_keys_stay_apart(lab):
    device, watch = scripted(lab, yang=modules(lab, box=LANES))

    def lanes():
        ports = watch.latest().get("datastore-contents", {}).get("box:ports", {}).get("port", [])
        return {each["name"]: [(lane.get("index"), lane.get("power")) for lane in each["lane"]] for each in ports}

    for power in -1, -2:
        device.send({"/lane[index=7]/power": power, "/lane[index=3]/power": -3}, prefix=port("p2"))
    device.send({"/lane[index=9]/power": -9}, prefix=port("p2"))
    leaves = [("/lane/index", 4), ("/lane/power", -4), ("/lane/index", 5), ("/lane/power", -5)]
    device.streams()[0].outbox.put(in_order(port("p1"), leaves))
    eventually(lanes, {"p1": [(4, -4), (5, -5)], "p2": [(7, -2), (3, -3), (9, -9)]})
    device.send({}, delete=[port("p2", "lane[index=7]")])
    eventually(lambda: lanes()["p2"], [(3, -3), (9, -9)])

    # Entries that are known only by their order take nothing from those that were at their places.
    def send(*entries):
        pairs = (pair for entry in entries for pair in zip(["/lane/index", "/lane/power"], entry, strict=True))
        device.streams()[0].outbox.put(in_order(port("p1"), [pair for pair in pairs if pair[1] is not None]))
        eventually(lambda: lanes()["p1"], list(entries))

    send((0, -1), (1, -2), (2, -3), (3, -4))
    send((1, None), (2, -3))
    send((2, -9))
    send((3, None), (4, None))
    assert lanes()["p2"] == [(3, -3), (9, -9)]


def test_a_sensor_of_junos_is_found_under_another_path_and_through_elements_without_names(lab):
    device, watch = scripted(lab, yang=modules(lab, box=LANES), platform="junos", on_change_paths=["/junos/optics"])
    device.send({"/module_temp": 36}, prefix="/interfaces/interface[name=et-0]")
    nameless = notification({"/egress/x[queue-number=1]/bytes": 5}, prefix="/junos/optics/interface/x[name=et-1]")
    nameless.prefix.elem[3].name = nameless.update[0].path.elem[1].name = ""
    device.streams()[0].outbox.put(nameless)
    expected = [{"name": "et-0", "module-temp": 36}, {"name": "et-1", "egress": [{"queue-number": 1, "bytes": 5}]}]
    eventually(lambda: watch.latest().get("datastore-contents"), {"box:junos": {"optics": {"interface": expected}}})


def test_a_router_whose_data_fits_no_module_shows_as_a_fault_until_some_does(lab):
    device = lab.device({"/ports/slot[id=1]/heat": 1})
    lab.serve(router("r1", device, **FOLLOWED))
    lab.await_status("r1", "down", "fits none of the loaded modules", "/openconfig-lab:ports/slot", "another release")
    device.send(drops(p1=1))
    eventually(lambda: lab.metric("device_up", device="r1"), 1)
    assert len(device.requests) == 1
