"""Tests routers that dial out. Stand-ins send the official gNMI messages, and kvGPB that is encoded here."""

import contextlib
import queue
import socket
import struct
import time

import grpc
import pytest
from gnmi_device import DATA, YANG, Relay, RouterLab, drops, endpoint, notification, port, router
from lab import BIG, TIMEOUT, eventually, free_address, table
from pygnmi.spec.v080 import gnmi_pb2 as gnmi

DIALECTS = {
    "nokia": "/Nokia.SROS.DialoutTelemetry/Publish",
    "sonic": "/gnmi.sonic.gNMIDialOut/Publish",
    "arista": "/gnmireverse.gNMIReverse/Publish",
    "juniper": "/Subscriber/DialOutSubscriber",
}
NOKIA, MDT = DIALECTS["nokia"], "/mdt_dialout.gRPCMdtDialout/MdtDialout"
SYNC = gnmi.SubscribeResponse(sync_response=True).SerializeToString()
# This protobuf field announces 127 bytes, but only 3 follow.
CUT_SHORT = b"\x0a\x7fabc"


class DialOutLab(RouterLab):
    def __init__(self, folder):
        super().__init__(folder)
        self.dial_out = free_address()
        self.listeners = f'dial-out = {{ address = "{self.dial_out}", insecure = true }}\n'

    def site(self):
        """Returns a relay to the dial-out listener, which gives a sender an IP address of its own."""
        return self.keep(Relay(self.dial_out))

    def dial(self, site, method, **options):
        return self.keep(Publisher(site.address, method, **options))


@pytest.fixture
def lab(tmp_path):
    with contextlib.closing(DialOutLab(tmp_path)) as lab:
        yield lab


class Publisher:
    def __init__(self, address, method, **options):
        self.messages, self.channel = queue.Queue(), grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
        self.call = self.channel.stream_stream(method)(iter(self.messages.get, None), timeout=TIMEOUT, **options)

    def send(self, *messages):
        for message in messages:
            self.messages.put(message)
        return self

    def finish(self):
        """Waits until the collector has ended the call."""
        self.send(None)
        with contextlib.suppress(grpc.RpcError):
            list(self.call)
        assert self.call.code() != grpc.StatusCode.DEADLINE_EXCEEDED

    def stop(self):
        self.send(None).channel.close()


def dialling(name, site, **settings):
    return table("device", name=name, source="dial-out", address=site.host, yang=YANG, **settings)


def update(leaves, **more):
    return gnmi.SubscribeResponse(update=notification(leaves, **more)).SerializeToString()


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, value):
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    if isinstance(value, float):
        return varint(number << 3 | 1) + struct.pack("<d", value)
    value = value.encode() if isinstance(value, str) else value
    return varint(number << 3 | 2) + varint(len(value)) + value


def children(pairs):
    """Encodes the `fields` of a TelemetryField. Each entry of a list or a leaf-list repeats the list's name."""

    def content(value):
        if isinstance(value, dict):
            return children(value.items())
        if type(value) is int:
            return field(9, -2 * value - 1) if value < 0 else field(7 if value < 2**32 else 8, value)
        return field({bytes: 4, str: 5, bool: 6, float: 11}[type(value)], value)

    return b"".join(
        field(15, field(2, name) + content(each))
        for name, value in pairs
        for each in (value if isinstance(value, list) else [value])
    )


def row(keys, content=None):
    """Encodes a kvGPB row. A row without content is a delete."""
    rest = children([("content", content)]) if content else field(16, True)
    return field(11, field(1, time.time_ns() // 1_000_000) + children([("keys", keys)]) + rest)


def telemetry(*rows, path="openconfig-lab:ports/port", node="edge"):
    return field(1, node) + field(3, "s") + field(6, path) + field(10, time.time_ns() // 1_000_000) + b"".join(rows)


def mdt(data, total=0):
    return field(1, 1) + field(2, data) + (field(4, total) if total else b"")


def dropped(name, count):
    return row({"name": name}, {"state": {"counters": {"in-drops": count}}})


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_gnmi_dialect_brings_values_and_deletes(lab, dialect):
    site = lab.site()
    lab.serve(dialling("r1", site))
    watch, publisher = lab.watch(), lab.dial(site, DIALECTS[dialect]).send(update(DATA), SYNC)
    eventually(lambda: (watch.leaves(), watch.states()[-1:]), (DATA, ["live"]))
    publisher.send(update(drops(p2=2), delete=[port("p1"), "/system", "/chassis"]))
    eventually(watch.leaves, drops(p2=2))
    assert lab.metric("device_up", device="r1") == 1


def test_kvgpb_brings_each_type_nested_lists_and_deletes(lab):
    site = lab.site()
    lab.serve(dialling("r1", site))
    state = {"status": "UP", "offset": -7, "enabled": True, "temperature": 31.5, "serial": b"\1\2\3", "lanes": [1, 2]}
    queues = [{"id": 1, "depth": 5}, {"depth": 6, "id": 2}]
    rich = row({"name": "eth 2/7:3"}, {"state": state | {"counters": {"in-octets": BIG}}, "queue": queues})
    watch, publisher = lab.watch(), lab.dial(site, MDT).send(mdt(telemetry(rich, dropped("p2", 2))))
    state |= {"temperature": "31.5", "serial": "AQID", "counters/in-octets": str(BIG)}
    leaves = {f"state/{name}": each for name, each in state.items()} | {"queue[id=1]/depth": 5, "queue[id=2]/depth": 6}
    expected = {port("eth 2/7:3", name): value for name, value in leaves.items()} | drops(p2=2)
    eventually(lambda: (watch.leaves(), watch.states()[-1:]), (expected, ["live"]))
    publisher.send(
        mdt(telemetry(row({"name": "p2", "id": 3}, {"depth": 7}), path="openconfig-lab:ports/port/queue")),
        mdt(telemetry(row({}, {"hostname": "lab"}), path="openconfig-lab:system")),
        mdt(telemetry(row({"name": "eth 2/7:3"}))),
    )
    eventually(watch.leaves, drops(p2=2) | {port("p2", "queue[id=3]/depth"): 7, "/system/hostname": "lab"})
    assert lab.metric("device_unknown_total", device="r1") == 0


def test_kvgpb_in_chunks_is_joined(lab):
    site = lab.site()
    lab.serve(dialling("r1", site))
    watch, publisher, expected = lab.watch(), lab.dial(site, MDT), {}
    for letter in "ab":
        counts = {f"{letter}{number}": number for number in range(50)}
        whole, expected = telemetry(*map(dropped, counts, counts.values())), expected | drops(**counts)
        publisher.send(*(mdt(whole[start : start + 999], len(whole)) for start in range(0, len(whole), 999)))
    publisher.send(mdt(telemetry(dropped("whole", 1))))
    eventually(watch.leaves, expected | drops(whole=1))
    assert lab.metric("device_bad_messages_total", device="r1") == 0


def test_gzip_and_messages_beyond_the_usual_limit_are_taken(lab):
    one, other, text = lab.site(), lab.site(), "x" * (5 << 20)
    lab.serve(dialling("r1", one), dialling("r2", other))
    gzip = {"compression": grpc.Compression.Gzip}
    lab.dial(one, NOKIA, **gzip).send(update({port("p1", "state/description"): text} | drops(p1=1)), SYNC)
    lab.dial(other, MDT, **gzip).send(
        mdt(telemetry(row({"name": "p1"}, {"state": {"description": text}}), dropped("p1", 2)))
    )
    watch = lab.watch("loss")
    eventually(lambda: [watch.leaves("r1"), watch.leaves("r2")], [drops(p1=1), drops(p1=2)])


def test_devices_at_one_address_are_told_apart_by_target(lab):
    site = lab.site()
    lab.serve(*(dialling(f"r{number}", site, target=target) for number, target in enumerate("abc", 1)))
    lab.dial(site, NOKIA).send(update(drops(p1=1), target="a"), SYNC)
    lab.dial(site, NOKIA).send(update(drops(p2=2), target="b"), SYNC)
    lab.dial(site, MDT).send(mdt(telemetry(dropped("p4", 4), node="d")), mdt(telemetry(dropped("p3", 3), node="c")))
    watch = lab.watch()
    eventually(lambda: [watch.leaves(f"r{number}") for number in (1, 2, 3)], [drops(p1=1), drops(p2=2), drops(p3=3)])
    assert lab.metric("unknown_sender_messages_total") > 0


def test_an_unknown_sender_is_counted_logged_and_ignored(lab):
    known, stranger = lab.site(), lab.site()
    lab.serve(dialling("r1", known))
    lab.dial(stranger, NOKIA).send(update(drops(p9=9), target="r1"), SYNC).finish()
    eventually(lambda: lab.metric("unknown_sender_messages_total") > 0 and stranger.host in lab.log())
    lab.dial(known, NOKIA).send(update(drops(p1=1)), SYNC)
    eventually(lab.watch().leaves, drops(p1=1))


def test_silence_withdraws_samples_but_not_changes(lab):
    sampling, changing = lab.site(), lab.site()
    terms = {"period": "200ms", "withdraw_after": "1s"}
    lab.serve(dialling("r1", sampling, **terms), dialling("r2", changing, on_change=True, **terms))
    watch = lab.watch()
    lab.dial(changing, NOKIA).send(update(drops(p2=2)), SYNC)
    eventually(lambda: watch.leaves("r2"), drops(p2=2))
    publisher = lab.dial(sampling, NOKIA).send(update(drops(p1=1)), SYNC)
    eventually(lambda: watch.states()[-2:], ["stale", "withdrawn"])
    assert (watch.leaves("r2"), watch.states("r2")[-1]) == (drops(p2=2), "live")
    eventually(
        lambda: publisher.send(update(drops(p1=5))) and (watch.leaves(), watch.states()[-1]), (drops(p1=5), "live")
    )


def test_a_sender_of_rubbish_is_named_and_harms_no_other(lab):
    good, bad = lab.site(), lab.site()
    lab.serve(dialling("r1", good), dialling("r2", bad))
    watch, publisher = lab.watch(), lab.dial(good, NOKIA).send(update(drops(p1=1)), SYNC)
    eventually(watch.leaves, drops(p1=1))
    before = len(lab.log())

    with socket.create_connection(endpoint(bad.address), TIMEOUT) as wrong, contextlib.suppress(ConnectionError):
        wrong.sendall(b"<14>Jan  1 00:00:00 r2 syslog, sent to the wrong port\n")
        while wrong.recv(4096):
            pass
    rubbish = [(NOKIA, CUT_SHORT), (MDT, CUT_SHORT), (MDT, mdt(CUT_SHORT)), (MDT, mdt(b"x", 2**31 - 1))] * 10
    for method, message in rubbish:
        lab.dial(bad, method).send(message).finish()
    eventually(lambda: lab.metric("device_bad_messages_total", device="r2") >= len(rubbish))
    assert 0 < sum("r2" in line or bad.host in line for line in lab.log()[before:].splitlines()) < len(rubbish) / 2

    publisher.send(update(drops(p1=5)))
    lab.dial(bad, MDT).send(mdt(telemetry(dropped("p2", 2))))
    eventually(lambda: [watch.leaves("r1"), watch.leaves("r2")], [drops(p1=5), drops(p2=2)])
    assert "stale" not in watch.states() and lab.metric("device_bad_messages_total", device="r1") == 0


def over_tcp(message, kind=1, encoding=1):
    return struct.pack("!HHHHI", kind, encoding, 1, 0, len(message)) + message


def test_mdt_comes_over_plain_tcp_too(lab):
    site = lab.site()
    lab.serve(dialling("r1", site))
    watch = lab.watch()
    with socket.create_connection(endpoint(site.address)) as connection:
        first, second = (over_tcp(telemetry(dropped(name, 1))) for name in ("p1", "p2"))
        for byte in first + over_tcp(b"", kind=2) + over_tcp(b"{}", encoding=2) + second:
            connection.send(bytes([byte]))
        eventually(watch.leaves, drops(p1=1, p2=1))
    assert lab.metric("device_unsupported_messages_total", device="r1") == 1


def test_a_burst_of_small_messages_is_taken_whole(lab):
    site = lab.site()
    lab.serve(dialling("r1", site))
    publisher = lab.dial(site, DIALECTS["sonic"]).send(update({"/system/boots": 0}))
    eventually(lambda: lab.metric("device_leaves_in_total", device="r1"), 1)
    lab.broker.signal("SIGSTOP")
    publisher.send(*[update({"/system/boots": 1})] * 6000)
    eventually(publisher.messages.empty)
    lab.broker.signal("SIGCONT")
    eventually(lambda: lab.metric("device_leaves_in_total", device="r1"), 6001)


@pytest.mark.parametrize("slow", ["/system/boots", "/ports/port[name=p1]/state/offset"])
def test_each_table_of_a_call_ages_by_its_own_period(lab, slow):
    site = lab.site()
    lab.serve(dialling("r1", site))
    watch, publisher = lab.watch(), lab.dial(site, NOKIA).send(update(drops(p1=1, p2=2) | {slow: 1}))
    publisher.send(update({slow: 3}))

    def after_a_sample():
        time.sleep(0.4)
        publisher.send(update(drops(p1=1)))
        return watch.leaves(), watch.states()[-1:]

    eventually(after_a_sample, (drops(p1=1) | {slow: 3}, ["live"]))


def test_a_router_behind_a_tunnel_is_asked_by_demand(lab, tmp_path):
    (tmp_path / "edge").mkdir()
    tunnel, device = free_address(), lab.device()
    lab.listeners = f'gnmi-tunnel = {{ address = "{tunnel}", insecure = true }}\n'
    site = lab.keep(Relay(tunnel))
    lab.serve(table("device", name="r1", source="gnmi-tunnel", address=site.host, target="edge", tls=False, yang=YANG))
    lab.await_status("r1", "has not opened its tunnel")
    # Another tagpush plays the router, since its tunnel client is the one that gnmic's server accepts.
    with contextlib.closing(RouterLab(tmp_path / "edge")) as edge:
        receiver = table("receiver", name="it", protocol="gnmi-tunnel", address=site.address, tls=False)
        edge.serve(router("edge", device), receiver)
        watch = lab.watch("//in-drops")
        eventually(lambda: (watch.leaves(), [leaves for _, leaves in device.load()]), (drops(p1=1), [drops(p1=1)]))
        site.cut()
        device.change(drops(p1=5))
        eventually(watch.leaves, drops(p1=5))


def test_a_router_behind_openconfigs_tunnel_client_is_asked_by_demand_and_again_after_a_restart(lab):
    tunnel, device = free_address(), lab.device()
    site = lab.keep(Relay(tunnel))
    # This client always uses TLS.
    cert, key = lab.certificate(site.host)
    lab.listeners = f'gnmi-tunnel = {{ address = "{tunnel}", tls = {{ cert = "{cert}", key = "{key}" }} }}\n'
    lab.serve(table("device", name="r1", source="gnmi-tunnel", address=site.host, target="edge", tls=False, yang=YANG))
    config = f"""
        tunnel_server_default {{
            tunnel_server_address: "{site.address}"
            credentials {{ tls {{ ca_file: "{cert}" }} }}
        }}
        tunnel_target {{ target: "edge" type: "GNMI_GNOI" dial_address: "{device.address}" }}
    """
    command = "grpctunnel-target", "--config_file", lab.write("target.textproto", config)
    client, watch = lab.start(*command), lab.watch("//in-drops")

    def state():
        return watch.leaves(), watch.states()[-1:], [leaves for _, leaves in device.load()]

    eventually(state, (drops(p1=1), ["live"], [drops(p1=1)]))
    client.stop()
    eventually(lambda: (lab.metric("device_up", device="r1"), device.load()), (0, []))
    device.change(drops(p1=5))
    lab.start(*command)
    eventually(state, (drops(p1=5), ["live"], [drops(p1=5)]))
    watch.process.stop()
    eventually(device.load, [])
