"""Tests that SIGHUP applies changed settings, and touches nothing else."""

import socket
from contextlib import closing

import pytest
from gnmi_device import KEPT, RouterLab, drops, endpoint, only, router
from grpc import StatusCode
from lab import eventually, fetch, free_address, table
from test_gnmi import Call, stream

HOSTNAME = only("hostname")


@pytest.fixture
def lab(tmp_path):
    with closing(RouterLab(tmp_path)) as lab:
        yield lab


def follow(lab, device):
    """Subscribes to r1's changes. Returns a check that the collector and the router's stream were not disturbed."""
    watch = lab.watch("//in-drops", period=None, device="r1")
    eventually(watch.leaves, drops(p1=1))
    before = list(device.requests), device.streams(), device.capabilities_calls

    def check():
        device.change(drops(p1=5))
        eventually(watch.edits, [("replace", 5)])
        assert (watch.names(), watch.states()) == (["push-update", "push-change-update"], ["live"])
        assert (device.requests, device.streams(), device.capabilities_calls) == before

    return check


def test_adding_a_router_and_editing_a_pin_touch_no_other(lab):
    steady, edited, added = lab.device(), lab.device(), lab.device()
    r1 = router("r1", steady)
    lab.serve(r1, router("r2", edited, paths=["/system/boots"], period="100ms"))
    everyone = lab.watch("/system")
    eventually(lambda: [everyone.leaves("r1"), everyone.leaves("r2")], [only("hostname", "boots"), only("boots")])
    check = follow(lab, steady)

    lab.reload(router("r3", added), r1, router("r2", edited, paths=["/system/hostname"], period="100ms"))
    eventually(edited.load, [(100, HOSTNAME)])
    eventually(lambda: [everyone.leaves("r2"), everyone.leaves("r3")], [HOSTNAME, only("hostname", "boots")])
    everyone.await_more()
    assert "subscription-modified" in everyone.names() and everyone.states() == ["live"]
    assert all(each["datastore-contents"] for each in everyone.updates())
    check()


def test_a_device_that_is_removed_is_let_go_and_deleted(lab):
    steady, removed = lab.device(), lab.device()
    lab.serve(router("r1", steady), router("r2", removed))
    everyone, flat = lab.watch("//boots"), Call(lab, stream("ON_CHANGE", "system hostname"), prefix={"target": "*"})
    assert flat.round() == {"system/hostname": "lab"}
    eventually(lambda: everyone.leaves("r2"), only("boots"))

    lab.reload(router("r1", steady))
    assert (set(flat.next().values()), flat.last.update.prefix.target) == ({None}, "r2")
    eventually(removed.streams, [])
    eventually(lambda: "subscription-modified" in everyone.names())
    everyone.await_more()
    count = len(everyone.updates("r2"))
    everyone.await_more()
    assert len(everyone.updates("r2")) == count and 'device="r2"' not in fetch(f"http://{lab.http}/metrics")


@pytest.mark.parametrize(
    "top, table_at_fault, named",
    [
        ("", '[[device]]\nname = "r3"\nsource = "gnmy"\n', 'did you mean "gnmi"'),
        ('tag-files = ["missing.json"]\n', "", "missing.json"),
        ('state-dir = "elsewhere"\n', "", "state-dir"),
    ],
    ids=["source", "file", "folder"],
)
def test_bad_settings_change_nothing(lab, top, table_at_fault, named):
    steady, added = lab.device(), lab.device()
    routers = router("r1", steady), router("r2", added, on_change_paths=["/system/hostname"])
    lab.serve(routers[0])
    check = follow(lab, steady)
    assert named in lab.reload(top, *routers, table_at_fault, outcome=KEPT)
    check()
    assert added.capabilities_calls == 0 and 'device="r2"' not in fetch(f"http://{lab.http}/metrics")
    lab.reload(*routers)
    eventually(added.load, [("ON_CHANGE", HOSTNAME)])


def test_the_subscriptions_of_a_changed_user_end_and_no_others(lab):
    def subscribe(name, password):
        return Call(lab, stream("ON_CHANGE", "system hostname"), metadata=[("username", name), ("password", password)])

    device = lab.device()
    unchanged = router("r1", device), table("user", name="bob", password="same")
    lab.serve(*unchanged, table("user", name="ann", password="old"))
    ann, bob = subscribe("ann", "old"), subscribe("bob", "same")
    assert ann.round() == bob.round() == {"system/hostname": "lab"}

    lab.reload(*unchanged, table("user", name="ann", password="new"))
    assert ann.status() != StatusCode.DEADLINE_EXCEEDED
    device.change({"/system/hostname": "renamed"})
    assert bob.next() == subscribe("ann", "new").round() == {"system/hostname": "renamed"}
    assert subscribe("ann", "old").status() == StatusCode.UNAUTHENTICATED


@pytest.mark.parametrize("listener", ["grpc", "http"])
def test_a_listener_moves(lab, listener):
    def is_listening(address):
        with socket.socket() as probe:
            return probe.connect_ex(endpoint(address)) == 0

    device, old = lab.device(), getattr(lab, listener)
    r1 = router("r1", device, on_change_paths=["/system/hostname"])
    lab.serve(r1)
    eventually(lambda: lab.metric("device_up", device="r1") == len(device.streams()) == 1)
    setattr(lab, listener, free_address())
    lab.reload(r1)
    assert lab.metric("device_up", device="r1") == 1
    eventually(lab.watch().leaves, HOSTNAME)
    eventually(lambda: is_listening(old), False)
    assert len(device.requests) == len(device.streams()) == 1


def test_a_changed_tag_file_changes_what_is_selected_and_asked_for(lab):
    def tag(leaf):
        nodes = {"data-node": [{"ni-id": f"/openconfig-lab:system/{leaf}", "tag": ["user:gold"]}]}
        module = {"name": "openconfig-lab", "ietf-data-node-tags:data-node-tags": nodes}
        lab.write("tags.json", {"ietf-module-tags:module-tags": {"module": [module]}})

    device = lab.device()
    settings = 'tag-files = ["tags.json"]\n', router("r1", device)
    tag("boots")
    lab.serve(*settings)
    watch = lab.watch("user:gold")
    eventually(watch.leaves, only("boots"))
    capabilities_calls = device.capabilities_calls
    tag("hostname")
    lab.reload(*settings)
    eventually(watch.leaves, HOSTNAME)
    assert "subscription-modified" in watch.names() and device.capabilities_calls == capabilities_calls
