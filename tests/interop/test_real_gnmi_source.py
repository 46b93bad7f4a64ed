"""Tests gnmic's gNMI server as a source. It serves the cache of what it collects from the stand-in device.

It lists no encodings, sends no `sync_response` on a STREAM, and matches nothing with a key that is left out.
"""

from contextlib import closing
from types import SimpleNamespace

import grpc
import pytest
from gnmi_device import DATA, RouterLab, drops, only, path, port, router
from lab import BIG, TIMEOUT, eventually, free_address
from pygnmi.spec.v080 import gnmi_pb2 as gnmi
from pygnmi.spec.v080.gnmi_pb2_grpc import gNMIStub
from test_gnmi import Call

RICH = DATA | {port("eth 2/7:3", "state/counters/in-octets"): BIG, port("eth 2/7:3", "state/temperature"): 31.5}
# The values are written as in RFC 7951.
EXPECTED = {leaf: value if leaf in DATA else str(value) for leaf, value in RICH.items()}


@pytest.fixture
def lab(tmp_path):
    with closing(RouterLab(tmp_path)) as lab:
        yield lab


def start_gnmic(lab, device):
    server = SimpleNamespace(address=free_address())
    terms = {"paths": ["/ports", "/system", "/chassis"], "stream-mode": "on-change", "encoding": "proto"}
    config = {
        "targets": {"edge": {"address": device.address, "insecure": True}},
        "subscriptions": {"s": terms},
        "gnmi-server": {"address": server.address, "cache": {"type": "oc", "expiration": "1h"}},
    }
    lab.start("gnmic", "--config", lab.write("gnmic.json", config), "subscribe")
    stub = gNMIStub(grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]))
    once = {
        "mode": "ONCE",
        "prefix": {"target": "edge"},
        "subscription": [{"path": path(each)} for each in terms["paths"]],
    }

    def cached():
        responses = stub.Subscribe(iter([gnmi.SubscribeRequest(subscribe=once)]), TIMEOUT, wait_for_ready=True)
        return sum(len(each.update.update) for each in responses)

    eventually(cached, len(device.data))
    return server


def test_what_gnmic_serves_comes_out_as_it_went_in(lab):
    device = lab.device(RICH)
    gnmic = start_gnmic(lab, device)
    lab.serve(
        router("demanded", gnmic, target="edge"),
        router("sampled", gnmic, target="edge", paths=["/ports/port[name=*]/state/counters/in-drops"], period="200ms"),
        router("followed", gnmic, target="edge", on_change_paths=["/ports", "/system", "/chassis"]),
    )
    demanded = lab.watch("/system | /ports", "200ms", "demanded")
    sampled, followed = lab.watch(device="sampled"), lab.watch(device="followed")

    def leaves():
        return demanded.leaves("demanded"), sampled.leaves("sampled"), followed.leaves("followed")

    without_fans = {leaf: value for leaf, value in EXPECTED.items() if leaf not in only("rpm")}
    eventually(leaves, (without_fans, drops(p1=1), EXPECTED))
    device.change(drops(p1=5))
    eventually(leaves, (without_fans | drops(p1=5), drops(p1=5), EXPECTED | drops(p1=5)))
    device.send({}, delete=["/chassis/fan[id=1]/rpm"])
    eventually(lambda: followed.leaves("followed"), without_fans | drops(p1=5))
    assert lab.metric("device_unknown_total", device="followed") == 0


def test_a_read_is_fetched_from_gnmic(lab):
    lab.serve(router("r1", start_gnmic(lab, lab.device()), target="edge"))
    assert Call(lab, "system", mode="ONCE").round() == {"system/hostname": "lab", "system/boots": 3}
