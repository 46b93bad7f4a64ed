"""Tests routers that are reached over NETCONF."""

import json
import os
import xml.etree.ElementTree as ET
from urllib.request import Request

import pytest
from lab import MODELS, eventually, fetch, free_address, table
from netconf_devices import (
    IETF,
    Broker,
    Netconfd,
    StandIn,
    file_device,
    fingerprint,
    make_key,
    public_key,
    rpc_error,
    tagpush_login,
)

DROPS = "/lab:cards/card/port/state/rx-drops"
BOTH_DIALECTS = pytest.mark.parametrize("xe", [False, True], ids=["rfc8641", "xe"])


@pytest.fixture
def broker(lab):
    return Broker(lab)


@pytest.fixture
def netconfd(lab):
    if not os.path.exists("/usr/sbin/netconfd"):
        pytest.skip("netconfd is not installed")
    return Netconfd(lab)


@pytest.fixture
def routers(broker):
    """Returns a function that starts the broker. Each of its keywords gives a stand-in router and its settings."""
    started = []

    def serve(**devices):
        started.extend(router for router, _ in devices.values())
        broker.serve(*(table("device", name=name, **each.settings(**more)) for name, (each, more) in devices.items()))

    yield serve
    for router in started:
        router.stop()


def interfaces(client, *names):
    """Returns the named leaves of each interface, as ncclient reads them."""
    reply = client.get(("subtree", f'<interfaces-state xmlns="{IETF}interfaces"/>')).data_ele
    entries = reply.iterfind(".//{*}interface")
    return {(each.findtext("{*}name"), name): each.findtext(f".//{{*}}{name}") for each in entries for name in names}


def pushed(watch):
    found = ((path, value) for path, value in watch.leaves().items() if path[0] == "interfaces-state")
    return {(path[1].removeprefix("interface="), path[-1]): str(value) for path, value in found}


def test_netconfd_gives_its_modules_and_is_polled_for_what_ncclient_reads(broker, netconfd):
    broker.serve(table("device", name="r1", **netconfd.settings(host_key=fingerprint(netconfd.host_key))))
    eventually(lambda: any(path.startswith("/yuma-proc:") for path in broker.tagged("metric")))
    with netconfd.connect() as client:
        loss, names = broker.watch("loss"), ("name", "in-discards", "in-errors", "out-discards", "out-errors")
        assert ("lo", "in-errors") in interfaces(client, *names)
        eventually(lambda: pushed(loss).items() ^ interfaces(client, *names).items(), set())
        eventually(loss.flags, set())
        assert "in-octets" not in "".join(broker.streams("r1", "live"))

        # The polls themselves cross the loopback interface, so its counter rises.
        whole, octets = broker.watch("--xpath", "/ietf-interfaces:interfaces-state"), ("lo", "in-octets")
        for _ in range(2):
            before = int(interfaces(client, "in-octets")[octets])
            eventually(lambda before=before: int(pushed(whole).get(octets, 0)) > before)
            assert int(pushed(whole)[octets]) <= int(interfaces(client, "in-octets")[octets])
        assert interfaces(client, "oper-status").items() <= pushed(whole).items()
    assert broker.count("unknown") == broker.count("bad_messages") == 0


def test_the_modules_of_netconfd_are_kept_so_that_a_restart_needs_no_device(broker, netconfd):
    device = table("device", name="r1", **netconfd.settings(host_key=False))
    broker.serve(device)
    eventually(lambda: any(path.startswith("/yuma-proc:") for path in broker.tagged("metric")))
    metrics = broker.tagged("metric")
    broker.broker.signal("SIGTERM")
    assert broker.broker.child.wait(30) == 0
    netconfd.stop()
    assert any((broker.folder / "state" / "modules").iterdir())

    broker.serve(device)
    assert broker.tagged("metric") == metrics and broker.metric("device_up", device="r1") == 0


def test_only_a_known_host_key_gets_a_login_and_the_error_shows_the_one_offered(lab, broker, netconfd):
    right, wrong = netconfd.host_key, make_key(lab.folder / "other_key")

    def known(key):
        return str(lab.write(f"known_{key.name}", f"[{netconfd.host}]:{netconfd.port} {public_key(key)}\n"))

    def serve(**devices):
        settings = {name: netconfd.settings(yang=[str(MODELS)], **more) for name, more in devices.items()}
        broker.serve(*(table("device", name=name, **each) for name, each in settings.items()))
        return devices

    for name in serve(
        mistaken={"host_key": fingerprint(wrong), "known_hosts": known(right)},
        changed={"known_hosts": known(wrong)},
        stranger={"known_hosts": str(lab.write("nobody", ""))},
    ):
        eventually(lambda name=name: fingerprint(right) in broker.row(name))
        assert broker.metric("device_up", device=name) == 0
    assert "Accepted" not in netconfd.sshd.log.read_text()
    broker.broker.stop()

    for name in serve(
        fingerprint={"host_key": fingerprint(right)},
        key={"host_key": public_key(right)},
        listed={"known_hosts": known(right)},
    ):
        eventually(lambda name=name: broker.row(name).split()[2], "idle")


@BOTH_DIALECTS
@pytest.mark.parametrize("period", ["200ms", None], ids=["periodic", "on-change"])
def test_each_dialect_is_spoken_and_the_early_one_gets_a_subscription_for_each_path(broker, routers, xe, period):
    routers(r1=(router := StandIn(xe), {}))
    watch = broker.watch("--xpath", f"{DROPS} | /lab:alarms", period=period)
    eventually(watch.drops, {"p1": 1, "p2": 2})
    eventually(lambda: watch.leaves().get(("alarms", "alarm")), [{"text": "fan"}])
    router.change({"p1": 5, "p2": None})
    eventually(watch.drops, {"p1": 5})
    assert watch.leaves()["alarms", "alarm"] == [{"text": "fan"}]
    eventually(watch.flags, set())
    assert [(xpath.count("|"), pace) for xpath, pace in router.asked] == (
        [(0, period and 20)] * 2 if xe else [(1, period and 20)]
    )


@BOTH_DIALECTS
def test_a_subscription_that_nobody_wants_any_more_is_deleted(broker, routers, xe):
    routers(r1=(router := StandIn(xe), {}))
    slow = broker.watch("loss", period="400ms")
    eventually(slow.drops, {"p1": 1, "p2": 2})
    broker.watch("loss", period="100ms")
    eventually(lambda: [period for _, _, period in list(router.running.values())], [10])
    assert len(router.transports) == 1


def test_refusal_and_silence_are_shown_and_polling_gets_around_them(broker, routers):
    routers(
        refusing=(StandIn(periodic="refuse"), {}),
        early=(StandIn(xe=True, periodic="refuse"), {}),
        mute=(StandIn(periodic="silent"), {"missed_intervals": 3}),
        polled=(polled := StandIn(periodic="silent"), {"poll": True}),
    )
    watch = broker.watch("loss")
    eventually(lambda: watch.drops("polled"), {"p1": 1, "p2": 2})
    polled.change({"p1": 5, "p2": None})
    eventually(lambda: watch.drops("polled"), {"p1": 5})
    assert polled.asked == []
    eventually(lambda: watch.flags("polled"), set())

    eventually(lambda: StandIn.REFUSAL in "".join(broker.streams("refusing", "refused")))
    eventually(lambda: "error-no-such-option" in "".join(broker.streams("early", "refused")))
    eventually(lambda: "rx-drops" in "".join(broker.streams("mute", "silent")))
    for device in ("refusing", "early", "mute"):
        eventually(lambda device=device: "incomplete-update" in (watch.flags(device) or ()))
        assert watch.drops(device) == {}


@pytest.mark.parametrize("behaviour, settings", [("refuse", {}), ("silent", {"on_change": False})])
def test_what_is_not_reported_on_change_is_sampled(broker, routers, behaviour, settings):
    routers(r1=(router := StandIn(on_change=behaviour), {"period": "100ms", **settings}))
    watch = broker.watch("loss", period=None)
    eventually(watch.drops, {"p1": 1, "p2": 2})
    router.change({"p1": 5, "p2": None})
    eventually(watch.drops, {"p1": 5})
    assert {period for _, period in router.asked} == ({None, 10} if behaviour == "refuse" else {10})
    eventually(watch.flags, set())


@BOTH_DIALECTS
def test_an_update_that_comes_before_the_reply_is_kept(broker, routers, xe):
    routers(r1=(router := StandIn(xe, on_change="early"), {}))
    eventually(broker.watch("loss", period=None).drops, {"p1": 1, "p2": 2})
    # The broker made no other request, so the data came in that early update.
    assert [period for _, period in router.asked] == [None]


@pytest.mark.parametrize("byte, poll", [("\x08", False), ("\udcff", False), ("\udcff", True)], ids=["08", "ff", "poll"])
def test_a_bad_byte_in_one_value_spoils_nothing_else(broker, routers, byte, poll):
    router = StandIn()
    router.description = f"up{byte}link"
    routers(r1=(router, {"poll": poll}))
    watch = broker.watch("--xpath", "/lab:cards")
    eventually(watch.drops, {"p1": 1, "p2": 2})
    description = ("cards", "card=c1", "port=p1", "description")
    # The bad value is either left out and counted, or repaired.
    assert watch.leaves().get(description) in (None, "up\xfflink", "up\ufffdlink")
    assert description in watch.leaves() or broker.count("rejected_values") >= 1
    url = f"http://{broker.http}/restconf/data/lab:cards"
    data = ET.fromstring(fetch(Request(url, headers={"Accept": "application/yang-data+xml"})))
    assert [each.text for each in data.iterfind(".//{urn:lab}rx-drops")] == ["1", "2"]

    router.description = "uplink again"
    eventually(lambda: watch.leaves().get(description), "uplink again")
    assert len(router.transports) == 1 and broker.count("bad_messages") == 0


def test_tags_and_metadata_are_taken_over_from_the_device_and_our_own_files_win(lab, broker):
    mtu, lanes, oid = "/lab:cards/card/port/mtu", "/lab:cards/card/port/lanes", "corresponding-mib-oid"

    def metadata(site, oids):
        nodes = [{"node-selector": path, f"ietf-system-node-metadata:{oid}": text} for path, text in oids.items()]
        store = {"datastore": "ietf-datastores:operational", "per-node-capabilities": nodes}
        data = {"ietf-system-capabilities:system-capabilities": {"datastore-capabilities": [store]}}
        return [str(site.write("metadata.json", data))]

    router, address = Broker(lab, "router"), free_address()
    router.serve(file_device("r1", metadata=metadata(router, {DROPS: "1.3.9.1", mtu: "1.3.9.2"})), netconf=address)
    router.command("tag", "add", lanes, "vendor:optics")
    router.command("tag", "mask", DROPS, "ietf:loss")
    broker.serve(table("device", name="r1", metadata=metadata(broker, {mtu: "1.3.9.3"}), **tagpush_login(address)))

    eventually(lambda: broker.tagged("vendor:optics"), [lanes])
    assert DROPS in broker.tagged("counter") and DROPS not in broker.tagged("loss")
    for path, expected in [(DROPS, "1.3.9.1"), (mtu, "1.3.9.3")]:
        assert [each[oid] for each in json.loads(broker.command("metadata", path, "--format", "json"))] == [expected]


class ListsWhatItLacks(StandIn):
    def establish(self, channel, request, own, reply):
        self.asked.append(request.tag)
        reply(rpc_error("operation-not-supported", "subscribe by configuration"))


@pytest.mark.parametrize("period", ["200ms", None])
def test_a_router_that_lists_yang_push_and_has_neither_dialect_is_polled(broker, routers, period):
    routers(r1=(router := ListsWhatItLacks(), {"period": "200ms"}))
    watch = broker.watch("--xpath", DROPS, period=period)
    eventually(watch.drops, {"p1": 1, "p2": 2})
    tries = len(router.asked)
    router.change({"p1": 5})
    eventually(lambda: (watch.drops(), watch.flags()), ({"p1": 5, "p2": 2}, set()))
    assert len(router.asked) == tries <= 3


class ListsRfc8641(StandIn):
    def modules(self):
        return [*super().modules(), ("ietf-subscribed-notifications", "2019-09-09", IETF + "subscribed-notifications")]


def test_the_earlier_dialect_is_found_although_the_router_lists_rfc_8641(broker, routers):
    routers(r1=(router := ListsRfc8641(xe=True), {}))
    watch = broker.watch("--xpath", f"{DROPS} | /lab:alarms")
    eventually(lambda: (watch.drops(), watch.flags(), len(router.running)), ({"p1": 1, "p2": 2}, set(), 2))
    push, mark = router.push, "<updates-not-sent/>"
    router.push = lambda number, kind, holder, content: push(number, kind, holder, content, mark)
    eventually(watch.flags, {"incomplete-update"})
