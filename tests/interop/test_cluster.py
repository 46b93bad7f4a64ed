"""Tests the members of a cluster on a real etcd."""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from clients import PASSWORD, Netconf, Refused, Restconf, tag_entry
from collectors import TagpushCollect
from gnmi_device import KEPT, Relay, RouterLab, drops, only, router
from lab import MODELS, TAGPUSH, eventually, free_address, table
from members import Cluster, Member, authority, settled
from netconf_devices import NO_AGEING, Broker, file_device, tagpush_login

RUNNING = "<target><running/></target>"


@pytest.fixture
def lab(tmp_path):
    lab = RouterLab(tmp_path)
    yield lab
    lab.close()


def shared_file(lab, name, member):
    return table(
        "device", name=name, source="file", path=str(lab.folder / f"{name}.json"), yang=[str(MODELS)], member=member
    )


def add_tag(member, tag):
    Restconf(member).request("PATCH", "data", tag_entry(tag))


def refusal(action, *arguments):
    with pytest.raises(Refused) as caught:
        action(*arguments)
    return str(caught.value)


def test_a_subscriber_at_any_member_gets_every_device_and_each_router_is_asked_once(lab):
    routers = {f"r{number}": lab.device() for number in range(6)}
    cluster = Cluster(lab, *(router(name, device) for name, device in routers.items()))
    a, b = cluster.join("a", "b")
    eventually(lambda: set(settled([a, b], 6).values()), {"a", "b"})
    owners = settled([a, b], 6)
    loss = only("in-drops", "out-drops")
    sampled, changes = [a.watch("loss", "200ms"), b.watch("loss", "200ms")], a.watch("//status", None)
    for name, device in routers.items():
        eventually(lambda name=name: [watch.leaves(name) for watch in sampled], [loss, loss])
        eventually(lambda name=name: changes.leaves(name), only("status"))
        eventually(lambda device=device: [leaves for _, leaves in device.load()], [loss, only("status")])
        device.change(dict.fromkeys(only("status"), "DOWN"))
        eventually(lambda name=name: len(changes.edits(name)), 1)
        assert "4000" in str(Restconf(a).request("GET", f"data?device={name}"))

    # A subscription survives the death of a device's owner, and its subscriber sees the data as stale.
    b.broker.stop()
    for name in (name for name, owner in owners.items() if owner == "b"):
        eventually(lambda name=name: "stale" in sampled[0].states(name))
        routers[name].change(drops(p1=77))
        eventually(lambda name=name: sampled[0].leaves(name), loss | drops(p1=77))
        eventually(lambda name=name: sampled[0].states(name)[-1], "live")
        # The handover withdraws and deletes nothing, not even data that was read and never streamed.
        assert "withdrawn" not in sampled[0].states(name) and ("delete",) not in changes.edits(name)


def test_files_aggregates_and_fetched_modules_reach_the_other_members(lab):
    source = Broker(lab, "source")
    source.serve(file_device("r1"), netconf=(address := free_address()))
    total = table("aggregate", name="total", tags="loss", devices=["r2", "fetched"], member="b")
    fetched = table("device", name="fetched", **tagpush_login(address), **NO_AGEING, member="a")
    a, b = Cluster(lab, shared_file(lab, "r2", "a"), fetched, total).join("a", "b")
    assert settled([a, b], 3) == {"r2": "a", "fetched": "a", "total": "b"}
    eventually(lambda: "its modules are copied from its owner" in b.log())
    watch = a.watch("ietf:agg", "200ms", "total")
    eventually(lambda: str(2**53 + 1 + 1 + 21) in json.dumps(watch.latest("total")))
    assert source.log().count("NETCONF session started") == a.log().count("connected device=fetched")
    subprocess.run(["promtool", "check", "metrics"], input=a.metrics(), text=True, check=True)
    assert "tagpush_device_up" in a.metrics() and 'device="r2"' not in b.metrics()
    b.await_status("r2", "file at a", "up")


def test_edits_on_any_member_hold_on_all_and_none_is_lost(lab):
    members = a, b, c = Cluster(lab, shared_file(lab, "r1", "a"), shared_file(lab, "r2", "b")).join("a", "b", "c")
    tags = [f"user:t{number}" for number in range(18)]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(add_tag, members * 6, tags))
    eventually(lambda: [member.tags() for member in members], [set(tags)] * 3)

    collector = TagpushCollect(lab)
    collector.start()
    terms = {"ietf-yang-push:datastore": "ietf-datastores:operational", "ietf-yang-push:on-change": {}}
    terms |= {
        "id": 7,
        "tagpush:tag-query": "loss",
        "tagpush:device": ["*"],
        "receivers": {"receiver": [{"name": "it"}]},
    }
    data = {
        "tagpush:receivers": {"receiver": [{"name": "it", "address": collector.address, "tls": {"enabled": False}}]},
        "ietf-subscribed-notifications:subscriptions": {"subscription": [terms]},
    }
    Restconf(c).request("PATCH", "data", {"ietf-restconf:data": data})
    eventually(lambda: {device for device, _ in collector.drops()}, {"r1", "r2"})
    eventually(lambda: [[row.devices for row in each.status().subscriptions] for each in members], [[1], [1], [0]])

    first, second = Netconf(a.netconf), Netconf(b.netconf)
    first.call("lock", RUNNING)
    assert 'on the member "a" holds the lock' in refusal(second.call, "lock", RUNNING)
    assert "has locked the running" in refusal(add_tag, b, "user:late")
    first.call("unlock", RUNNING)
    second.call("lock", RUNNING)
    second.close()
    eventually(lambda: b.cluster.etcd.control("get", "/tagpush/tagpush/lock"), "")
    add_tag(a, "user:late")


def test_access_rules_hold_on_every_member_and_for_data_from_another(lab):
    users = [table("user", name=name, password=PASSWORD, role=name) for name in ("admin", "reader")]
    a, b = Cluster(lab, shared_file(lab, "r1", "a"), *users).join("a", "b")

    def read():
        try:
            return str(Restconf(b, "reader").request("GET", "data?device=r1"))
        except Refused:
            return ""

    eventually(lambda: "rx-drops" in read())
    rule = {"name": "no-loss", "tagpush:tag-query": "loss", "access-operations": "read", "action": "deny"}
    nacm = {"ietf-netconf-acm:nacm": {"rule-list": [{"name": "readers", "group": ["reader"], "rule": [rule]}]}}
    Restconf(a, "admin").request("PATCH", "data", {"ietf-restconf:data": nacm})
    eventually(lambda: ("p1" in (text := read()), "rx-drops" in text), (True, False))


def test_without_etcd_edits_are_refused_and_only_what_is_pinned_goes_on(lab):
    device, collector = lab.device(), TagpushCollect(lab)
    collector.start()
    subscription = table("subscription", name="loss", tags="loss", period="200ms", receivers=["it"])
    cluster = Cluster(
        lab, router("moving", device), shared_file(lab, "r1", "a"), collector.receiver(name="it"), subscription
    )
    (a,) = cluster.join("a")
    add_tag(a, "user:kept")

    def updates(name):
        bodies = (each["ietf-restconf:notification"] for each in collector.process.documents())
        return [
            body
            for each in bodies
            if (body := each.get("ietf-yang-push:push-update", {})).get("tagpush:device") == name
        ]

    eventually(lambda: bool(updates("moving")))
    cluster.etcd.process.stop()
    eventually(lambda: a.metric("cluster_etcd_up"), 0)
    assert "etcd cannot be reached; the change was not made" in refusal(add_tag, a, "user:refused")
    eventually(lambda: (a.metric("cluster_joined"), device.streams()), (0, []))
    pinned = len(updates("r1"))
    eventually(lambda: len(updates("r1")) > pinned + 5)
    moving = len(updates("moving"))

    # Without etcd, a member starts from its copy of the configuration. A member without a copy serves nothing.
    a.broker.stop()
    assert "as it last was" in a.join().log() and a.tags() == {"user:kept"}
    b = Member(cluster, "b")
    b.launch()
    eventually(lambda: "nothing is served without its access rules" in b.log())
    assert len(updates("moving")) == moving and "INFO ready" not in b.log()

    cluster.etcd.start()
    eventually(lambda: len(updates("moving")) > moving and "INFO ready" in b.log())
    assert "tagpush:new-owner" in updates("moving")[moving] and b.tags() == {"user:kept"}
    add_tag(a, "user:later")


def test_updates_that_an_earlier_owner_delivers_late_do_not_have_the_last_word(lab):
    device, collector = lab.device(), TagpushCollect(lab)
    collector.start()
    subscription = table("subscription", name="s", xpath="//status", on_change=True, receivers=["it"])
    cluster = Cluster(lab, router("r1", device), subscription)
    members, relays = {}, {name: lab.keep(Relay(collector.address)) for name in "ab"}
    for name, relay in relays.items():
        members[name] = Member(cluster, name)
        members[name].serve(
            *cluster.tables, table("receiver", name="it", protocol="grpc", address=relay.address, tls=False)
        )
    # The placement gives this name to b, which may have to take it from a first.
    eventually(lambda: settled(list(members.values()), 1), {"r1": "b"})
    old = members["b"]

    def heard():
        return [
            word for each in collector.process.documents() for word in ("UP", "DOWN") if f'"{word}"' in json.dumps(each)
        ]

    eventually(lambda: heard()[-1:], ["UP"])
    relays[old.name].is_open = False
    device.change(dict.fromkeys(only("status"), "DOWN"))
    eventually(lambda: old.metric("receiver_queued_bytes", receiver="it") > 0)
    old.cut_off()
    eventually(lambda: old.metric("cluster_joined"), 0)
    before = len(heard())
    device.change(dict.fromkeys(only("status"), "UP"))
    eventually(lambda: heard()[before:][-1:], ["UP"])
    # The old owner comes back without the device, so only the other member can correct the collector's data.
    old.reload(
        router("r1", device, member="elsewhere"),
        subscription,
        table("receiver", name="it", protocol="grpc", address=relays[old.name].address, tls=False),
    )
    relays[old.name].is_open = True
    relays[old.name].cut()
    eventually(lambda: heard()[-1:], ["DOWN"])
    old.reconnect()
    eventually(lambda: heard()[-1:], ["UP"])


def test_a_broker_brings_its_configuration_to_a_new_cluster(lab):
    cluster = Cluster(lab, shared_file(lab, "r1", "a"))
    a, b = Member(cluster, "a"), Member(cluster, "b")
    for member in a, b:
        (member.folder / "state").mkdir()
        stored = {"format-version": 1, "data": tag_entry(f"user:{member.name}")["ietf-restconf:data"]}
        member.write("state/running.json", stored)
        member.join()
    assert a.tags() == b.tags() == {"user:a"}
    assert "running.json is not used" in b.log() and "user:b" in (b.folder / "state/running.json").read_text()

    cluster.etcd.control("put", "/tagpush/tagpush/running", '{"format-version": 2}')
    eventually(lambda: a.metric("cluster_configured"), 0)
    assert "a newer tagpush" in refusal(add_tag, a, "user:new") and a.tags() == {"user:a"}


def test_members_authenticate_each_other_and_etcd(lab):
    cluster = Cluster(lab, shared_file(lab, "r1", "a"), is_secure=True)
    for command in ["user add root:s3cret", "user grant-role root root", "auth enable"]:
        cluster.etcd.control(*command.split())
    trust = {"ca": cluster.etcd.tls["ca"], "server-name": "member"}
    login = {"etcd": [free_address(), cluster.etcd.address], "etcd_tls": trust, "etcd_username": "root"}
    a = Member(cluster, "a", **login, etcd_password="s3cret").join()
    foreign = authority(lab.folder, "foreign") | {"ca": cluster.tls["ca"]}
    stranger = Member(cluster, "b", **login, etcd_password="s3cret", tls=foreign).join()
    stranger.await_status("r1", "file at a", "down", 'its owner "a"')
    eventually(lambda: "invalid peer certificate" in a.log())
    wrong = Member(cluster, "c", **login, etcd_password="guess")
    wrong.launch()
    eventually(lambda: "authentication failed" in wrong.log())
    assert "s3cret" not in a.log() + a.command("status") and "guess" not in wrong.log()


def test_a_second_process_of_one_name_waits_and_devices_are_added_by_reloads(lab):
    device = lab.device()
    cluster = Cluster(lab, router("r1", device))
    (a,) = cluster.join("a")
    twin = Member(cluster, "twin", member="a").join()
    eventually(lambda: 'another process is the member "a"' in twin.log())
    a.reload(*cluster.tables, router("r2", device))
    eventually(a.owners, {"r1": "a", "r2": "a"})
    assert twin.metric("cluster_takeovers_total") == 0
    a.settings["lease"] = "9s"
    assert "takes a restart" in a.reload(*cluster.tables, outcome=KEPT)
    a.broker.signal("SIGTERM")
    eventually(lambda: twin.metric("cluster_takeovers_total"), 1)


def test_check_names_what_a_cluster_lacks(lab):
    def problems(text):
        checked = subprocess.run(
            [TAGPUSH, "check", "--config", lab.write("t.toml", text)], capture_output=True, text=True
        )
        assert checked.returncode == 2
        return checked.stderr

    host = table("device", name="host", source="host")
    found = problems(host + '[cluster]\nmember = "a/b"\netcd = ["http://x:1"]\nlisten = "0.0.0.0:1"\nlease = "1s"\n')
    for words in [
        "needs a member",
        "must be letters",
        "not a bare host",
        "as advertise",
        "from 2s",
        '"tls" is missing',
    ]:
        assert words in found
    assert "member goes with a [cluster]" in problems(host + 'member = "a"\n')
