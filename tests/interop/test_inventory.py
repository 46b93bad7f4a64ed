"""Tests inventories, labels, secrets in files, and the status of a fleet."""

import http.server
import json
import re
import threading
from contextlib import closing

import pytest
from collectors import GnmicListen, Kafka, KafkaEvents, Otlp, TagpushCollect, TelegrafMdt
from gnmi_device import YANG, RouterLab, endpoint, router
from lab import eventually, free_address, table
from members import Cluster, settled
from openconfig_router import OpenConfigRouter, run, series

GROUP = {"name": "core", "source": "gnmi", "tls": False, "missed_intervals": 300}
QUICK = table("group", **GROUP, min_period="100ms")


@pytest.fixture
def lab(tmp_path):
    with closing(RouterLab(tmp_path)) as lab:
        yield lab


class Server(http.server.ThreadingHTTPServer):
    """Answers each request with `answer`, which is a status and a body."""

    def __init__(self):
        self.address, self.answer, self.authorizations = free_address(), (200, []), []

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_GET(handler):
                self.authorizations.append(handler.headers["Authorization"])
                status, body = self.answer
                handler.send_response(status)
                handler.end_headers()
                handler.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

            def log_message(*_):
                pass

        super().__init__(endpoint(self.address), Handler)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()


def status(lab, *options):
    return json.loads(lab.command("status", "--format", "json", *options))


def names(lab):
    return sorted(device["name"] for device in status(lab)["devices"])


def write_csv(lab, **rows):
    lines = (f"{name},{device.address},{role}\n" for name, (device, role) in rows.items())
    return str(lab.write("routers.csv", "name,address,role\n" + "".join(lines)))


def scraped(tags, **keys):
    """Returns the settings of a Prometheus page for `tags`, and what gives the labels of its series."""
    address = free_address()
    receiver = table("receiver", name="it", protocol="prometheus", address=address, names="common")
    subscription = table("subscription", name="s", tags=tags, period="200ms", receivers=["it"], **keys)
    return receiver + subscription, lambda: sorted(" ".join(map("=".join, labels)) for _, *labels in series(address))


def test_a_subscription_follows_the_rows_and_their_labels_and_other_routers_are_left_alone(lab):
    a, b, c = (lab.keep(OpenConfigRouter()) for _ in range(3))
    inventory = table("inventory", name="i", path=write_csv(lab, a=(a, "core"), b=(b, "edge")), group="core")
    output, page = scraped("memory.total and label(role=core)")
    lab.serve(QUICK, inventory, output)
    eventually(page, ["device=a role=core"])
    assert b.requests == []
    # The request is narrowed once it is known which leaves give the metric.
    eventually(lambda: [each.paths for each in a.streams()], [["/system/memory/state/physical"]])
    untouched = (a.capabilities_calls, len(a.requests))

    write_csv(lab, a=(a, "core"), b=(b, "core"), c=(c, "core"))
    eventually(page, ["device=a role=core", "device=b role=core", "device=c role=core"])
    write_csv(lab, a=(a, "core"), b=(b, "edge"))
    eventually(page, ["device=a role=core"])
    eventually(lambda: b.streams() + c.streams(), [])
    assert (a.capabilities_calls, len(a.requests)) == untouched


def test_an_aggregate_groups_by_a_label(lab):
    devices = {name: (lab.keep(OpenConfigRouter()), role) for name, role in [("a", "x"), ("b", "x"), ("c", "y")]}
    inventory = table("inventory", name="i", path=write_csv(lab, **devices), group="core")
    lab.serve(QUICK, inventory, table("aggregate", name="sum", tags="interface.errors", group_by=["label:role"]))
    eventually(
        lambda: re.findall(r"=(\w)/value +(\d+)", run("get", "/*", "--device", "sum", "--server", lab.grpc).stdout),
        [("x", "6"), ("y", "3")],
    )


@pytest.mark.parametrize("fault", ["", "name,address\n", 'name,address\n"a,', None])
def test_a_broken_file_keeps_the_last_good_list_across_a_restart(lab, fault):
    path = write_csv(lab, a=(lab.keep(OpenConfigRouter()), "core"))
    tables = QUICK, table("inventory", name="i", path=path, group="core")
    lab.serve(*tables)
    eventually(lambda: (lab.folder / "state/inventories/i.json").exists())
    (lab.folder / "routers.csv").unlink() if fault is None else lab.write("routers.csv", fault)
    for _ in range(2):
        eventually(lambda: "its last good list is kept, with 1 device" in lab.command("status"))
        assert names(lab) == ["a"] and lab.metric("inventory_up", inventory="i") == 0
        lab.broker.stop()
        lab.serve(*tables)
    lab.write("routers.csv", f"name,address\nb,{free_address()}\nc,\n")
    eventually(lambda: names(lab), ["b"])
    eventually(lambda: 'line 3: "c": the address is missing' in lab.command("status"))


def test_service_discovery_needs_allow_and_sends_no_password_beyond_it(lab):
    server, inside, outside = lab.keep(Server()), lab.keep(OpenConfigRouter()), lab.keep(OpenConfigRouter())
    listing = [{"targets": [own.address], "labels": {"name": name}} for name, own in [("in", inside), ("out", outside)]]
    server.answer = 200, listing
    keys = {"name": "i", "url": f"http://{server.address}/sd", "group": "core", "refresh": "100ms"}
    refusal = run("check", "--config", lab.configure([QUICK, table("inventory", **keys)]))
    assert refusal.returncode == 2 and "needs allow" in refusal.stderr

    token = str(lab.write("token", "first"))
    tables = QUICK, table("inventory", **keys, allow=[endpoint(inside.address)[0]], token_file=token)
    lab.serve(*tables)
    eventually(lambda: names(lab), ["in"])
    eventually(lambda: "is outside allow" in lab.command("status"))
    lab.write("token", "second")
    eventually(lambda: server.authorizations[-1], "Bearer second")
    for answer, words in [((503, "later"), "503"), ((200, []), "suddenly empty"), ((200, "[{"), "line ")]:
        server.answer = answer
        eventually(lambda words=words: words in (status(lab)["inventories"][0]["error"] or {}).get("message", ""))
        assert names(lab) == ["in"]
    lab.broker.stop()
    lab.serve(*tables)
    assert names(lab) == ["in"] and outside.capabilities_calls == 0


def test_a_listed_router_is_not_sampled_faster_than_every_ten_seconds(lab):
    device = lab.keep(OpenConfigRouter())
    inventory = table("inventory", name="i", path=write_csv(lab, r1=(device, "core")), group="core")
    lab.serve(table("group", **GROUP), inventory)
    lab.watch("interface.io", period="100ms").await_more()
    eventually(lambda: [each.pace for each in device.streams()], [10_000])
    assert {each.pace for each in device.requests} <= {10_000, "ONCE"}


def test_the_members_of_a_cluster_share_an_inventory_as_it_changes(lab):
    rows = {f"r{number}": (lab.keep(OpenConfigRouter()), "core") for number in range(6)}
    first = dict(list(rows.items())[:4])
    inventory = table("inventory", name="i", path=write_csv(lab, **first), group="core")
    members = Cluster(lab, QUICK, inventory).join("a", "b")
    assert set(settled(members, 4)) == set(first)
    del rows["r0"]
    write_csv(lab, **rows)
    assert set(settled(members, 5)) == set(rows)
    watch = members[0].watch("memory.total and label(role=core)")
    for name, (device, _) in rows.items():
        eventually(lambda name=name: bool(watch.latest(name).get("datastore-contents")))
        eventually(lambda device=device: len(device.streams()), 1)


def test_a_password_is_read_again_when_its_file_changes(lab):
    device = lab.device(login=("ann", "new"))
    lab.serve(router("r1", device, username="ann", password_file=str(lab.write("secret", "old-one\n"))))
    lab.await_status("r1", "refuses the login")
    assert "1 device: the login is refused" in lab.command("status")
    lab.write("secret", "new\n")
    lab.await_status("r1", "idle")
    assert "old-one" not in lab.log()


def test_the_status_of_a_large_fleet_has_a_summary_and_causes_and_one_device_in_full(lab):
    good = lab.keep(OpenConfigRouter())
    closed = "".join(f"dead{number},{free_address()},lon\n" for number in range(60))
    path = str(lab.write("routers.csv", f"name,address,site\ngood,{good.address},ams\n{closed}"))
    lab.serve(QUICK, table("inventory", name="i", path=path, group="core"))
    eventually(
        lambda: lab.command("status").splitlines()[0], "61 devices: 60 down, 1 idle. 0 subscriptions. 0 receivers."
    )
    shown = lab.command("status")
    assert "60 devices: the connection is refused\n" in shown and "all have: site=lon" in shown
    assert "dead59" not in shown and "dead59" in lab.command("status", "--all")
    assert lab.command("status", "--label", "site=a*").startswith("1 device: 1 idle.")
    in_full = lab.command("status", "--device", "dead7")
    assert re.search(r"Try next +check the port", in_full) and re.search(r"Labels +site=lon", in_full)
    [own] = status(lab, "--device", "good")["devices"]
    assert own["labels"] == {"site": "ams"} and own["router"]["capabilities"]["module_count"] == 2
    for option, hint in [("--device=god", '"good"'), ("--label=site=amz", '"ams"')]:
        assert f"did you mean {hint}" in run("status", "--server", lab.grpc, option).stderr


@pytest.mark.parametrize("kind", [TagpushCollect, GnmicListen, TelegrafMdt, Otlp, Kafka, KafkaEvents])
def test_each_output_carries_the_labels(lab, kind):
    collector = kind(lab)
    collector.start()
    receiver = collector.receiver(**{"device_in_path": True} if kind is GnmicListen else {})
    device = router("r1", lab.device(), labels={"site": "Ams 1"}, yang=YANG)
    lab.serve(device, receiver, collector.subscription(tags="loss", period="500ms"))
    received = collector.records if isinstance(collector, Kafka) else collector.process.documents
    eventually(lambda: bool(re.search(r"site.{1,40}Ams 1", json.dumps(received()))))
