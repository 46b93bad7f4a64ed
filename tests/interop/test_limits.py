"""Exceeds each limit, under a cap on memory and CPU time. The error must name the limit, and the broker must go on."""

import json
import os
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import pytest
from clients import PASSWORD, Grpc, Netconf, Refused, Restconf, tag_entry
from collectors import Prometheus
from gnmi_device import RouterLab, drops, endpoint, port, router
from lab import TAGPUSH, TIMEOUT, eventually, fetch, free_address, table
from ncclient import NCClientError
from test_udp_sources import Site, envelope, update

MIB = 1 << 20
MEMORY = 256 * MIB
USERS = [table("user", name=name, password=PASSWORD, role="admin") for name in ("ann", "bob")]
# Each level of this XPath multiplies the work by the number of nodes.
COSTLY = "//*[count(//*[count(//*[count(//*[count(//*) > 0]) > 0]) > 0]) > 0]"


def limits(**values):
    return "[limits]\n" + "".join(f"{key.replace('_', '-')} = {json.dumps(each)}\n" for key, each in values.items())


def serve(lab, **values):
    lab.netconf, lab.wrapper = free_address(), ["prlimit", f"--data={4 * MEMORY}", "--cpu=60"]
    lab.serve(*USERS, limits(**values), top=f"memory-limit = {MEMORY}\n", netconf=lab.netconf)


def refused(key):
    return pytest.raises(Refused, match=rf"the limit of [^()]* \(limits.{key}\)")


def test_at_their_defaults_the_limits_stop_what_would_take_all_memory_or_stack(lab):
    serve(lab)
    deep, grpc = 100_000, Grpc(lab, "ann")
    for key, body in [
        ("nesting", '{"a":' * deep + "1" + "}" * deep),
        ("nesting", '<a xmlns="urn:a">' + "<a>" * deep),
        ("document-nodes", '{"a":[' + "1," * 3_000_000 + "1]}"),
        ("document-nodes", '{"' + "a" * 100_000 + '":[' + "1," * 100_000 + "1]}"),
        ("document-nodes", '<a xmlns="urn:a">' + "<a/>" * 1_500_000 + "</a>"),
        ("message-bytes", "<a>" + " " * 9 * MIB),
    ]:
        with refused(key):
            Restconf(lab, "ann").request("PATCH", "data", body)
    for key, chosen in [
        ("query-nesting", {"tag_query": "(" * 30_000 + "loss" + ")" * 30_000}),
        ("query-nesting", {"tag_query": "not " * 10_000 + "loss"}),
        ("query-nesting", {"xpath": "/a" + "[a" * deep + "]" * deep}),
        ("query-tags", {"tag_query": " or ".join(f"user:{number}" for number in range(2000))}),
    ]:
        with refused(key):
            grpc.call("CompileFilter", filter=chosen)
    # The broker sends its error and ends the session, but ncclient does not read the error while it is sending.
    with pytest.raises((Refused, NCClientError, OSError)):
        Netconf(lab.netconf, "ann").call("get", "<b>" + "x" * 9 * MIB + "</b>")
    assert "(limits.message-bytes)" in lab.log()
    with pytest.raises(Refused, match="limit"):
        grpc.call("CompileFilter", filter={"xpath": "x" * 5 * MIB})
    assert Grpc(lab, "bob").subscribe() and lab.peak_memory() < MEMORY


def test_the_deepest_that_the_settings_allow_fits_the_stack(lab):
    serve(lab, nesting=256, query_nesting=96)
    grpc, restconf = Grpc(lab, "ann"), Restconf(lab, "ann")
    assert grpc.call("CompileFilter", filter={"tag_query": "(loss or " * 94 + "loss" + ")" * 94}).xpath
    assert grpc.call(
        "CompileFilter", filter={"xpath": "/cards/card[" + "not(" * 94 + "name='c1'" + ")" * 94 + "]"}
    ).xpath
    for body in '{"lab:a":' * 250 + "1" + "}" * 250, '<a xmlns="urn:lab">' * 250 + "</a>" * 250:
        with pytest.raises(Refused, match="400"):
            restconf.request("PATCH", "data", body)
    subtree = "<lab:cards>" * 250 + "</lab:cards>" * 250
    assert "cards" not in Netconf(lab.netconf, "ann").call("get", f"<filter>{subtree}</filter>")
    assert grpc.subscribe()


def test_a_file_past_a_limit_keeps_the_last_good_data(lab):
    serve(lab, file_bytes="64KiB", device_values=100, tags=2)
    client = Restconf(lab, "ann")
    for key, count in ("device-values", 200), ("file-bytes", 5000):
        lab.set_drops("r1", {f"p{number}": 9 for number in range(count)})
        eventually(lambda key=key: f"(limits.{key})" in lab.log())
        assert '"rx-drops":"1"' in client.request("GET", "data/lab:cards")
    for tag in "user:a", "user:b":
        client.request("PATCH", "data", tag_entry(tag))
    with refused("tags"):
        client.request("PATCH", "data", tag_entry("user:c"))


def test_one_user_cannot_take_all_subscriptions_or_connections(lab):
    serve(lab, subscriptions=3, subscriptions_per_user=2, connections_per_user=3, connections=8)
    ann, bob = [Grpc(lab, "ann"), Restconf(lab, "ann"), Netconf(lab.netconf, "ann")], Grpc(lab, "bob")
    assert ann[0].subscribe() and ann[1].subscribe()
    with refused("subscriptions-per-user"):
        ann[0].subscribe()
    assert bob.subscribe()
    with refused("subscriptions"):
        bob.subscribe()
    for further in lambda: Grpc(lab, "ann").call("GetStatus"), lambda: Restconf(lab, "ann").request("GET", "data"):
        with refused("connections-per-user"):
            further()
    ann[0].close()
    eventually(lambda: lab.metric("subscriptions", state="active") < 3)
    assert bob.subscribe()
    crowd = [socket.create_connection(endpoint(lab.netconf), TIMEOUT) for _ in range(8)]
    assert crowd[-1].recv(1) == b"" and "(limits.connections)" in lab.log()


def test_a_connection_that_does_not_log_in_is_closed_and_one_that_has_stays(lab):
    serve(lab, login_time="2s")
    user = Grpc(lab, "ann")
    user.subscribe()
    starts = {lab.grpc: b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", lab.http: b"GET / HT", lab.netconf: b"SSH-2.0-x\r\n"}
    idlers = [socket.create_connection(endpoint(address), TIMEOUT) for address in starts]
    for idler, start in zip(idlers, starts.values(), strict=True):
        idler.sendall(start)
    for idler in idlers:
        while idler.recv(4096):
            pass
    assert lab.log().count("(limits.login-time)") == 3 and user.streams[0].is_active()


def test_a_costly_xpath_is_cut_short_and_stalls_no_other_user(lab):
    lab.set_drops("r1", {f"p{number}": number for number in range(100)})
    serve(lab, xpath_time="1s")
    attempts, bob = 12, Grpc(lab, "bob")
    with ThreadPoolExecutor(attempts) as pool:
        ann = Netconf(lab.netconf, "ann")
        Grpc(lab, "ann").subscribe(filter={"xpath": "//port[number(state/rx-drops) > 1]"}, periodic={"period": 10})
        selected = f"<datastore>ds:operational</datastore><xpath-filter>{COSTLY}</xpath-filter>".replace(
            " > ", " &gt; "
        )
        sessions = [ann] + [Netconf(lab.netconf, "ann") for _ in range(attempts - 1)]
        costly = [pool.submit(each.call, "get-data", selected, "netconf-nmda") for each in sessions]
        eventually(lambda: any(each.done() for each in costly))
        bob.subscribe(filter={"xpath": "//port[number(state/rx-drops) = 7]"}, on_change={})
        assert b'"p7"' in next(bob.streams[0]).notification.payload
        assert not all(each.done() for each in costly), "the other user was not behind them in a queue"
        assert all("(limits.xpath-time)" in str(each.exception()) for each in costly)


def read_stat(pid):
    """Returns the id, name, state and parent of a process, or None if it is gone."""
    with suppress(OSError):
        start, _, rest = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")
        return [*start.split(" (", 1), *rest.split()[:2]]


def test_the_xpath_worker_is_started_again_after_it_dies_and_ends_with_the_broker(lab):
    lab.set_drops("r1", {"p1": 1, "p7": 7})
    serve(lab)

    def workers():
        stats = (read_stat(folder.name) for folder in Path("/proc").glob("[0-9]*"))
        return [int(stat[0]) for stat in stats if stat and int(stat[3]) == lab.broker.child.pid]

    def is_running(pid):
        return (stat := read_stat(pid)) is not None and stat[2] != "Z"

    def selected():
        client = Grpc(lab, "ann")
        client.subscribe(filter={"xpath": "//port[number(state/rx-drops) = 7]"}, on_change={})
        payload = next(client.streams[0]).notification.payload
        client.streams[0].cancel()
        return [name for name in (b'"p1"', b'"p7"') if name in payload]

    assert workers() == [] and selected() == [b'"p7"']
    [first] = workers()
    assert Path(f"/proc/{first}/comm").read_text() == "tagpush-xpath\n"
    os.kill(first, signal.SIGKILL)
    eventually(lambda: is_running(first), False)
    assert selected() == [b'"p7"'] and "the XPath worker has ended, and is started again" in lab.log()
    [second] = workers()
    lab.broker.child.kill()
    eventually(lambda: is_running(second), False)


def test_a_router_past_a_limit_keeps_what_it_has_fresh(tmp_path):
    with closing(RouterLab(tmp_path)) as lab:
        device = lab.device(drops(p1=1))
        lab.serve(
            router("r1", device, on_change_paths=["/ports"]), limits(device_values=100, device_message_bytes=65536)
        )
        watch = lab.watch("loss")
        for number in range(300):
            device.send(drops(**{f"n{number}": 1}))
        device.change(drops(p1=2))
        eventually(lambda: drops(p1=2).items() <= (watch.leaves() or {}).items())
        assert len(watch.leaves()) < 60 and "incomplete-update" in watch.latest()
        assert "(limits.device-values)" in lab.log()
        device.send({port("p1", "state/description"): "x" * 100_000})
        lab.await_status("r1", "65536")
        device.change(drops(p1=3))
        eventually(lambda: drops(p1=3).items() <= watch.leaves().items())
        assert len(device.requests) == 1 and lab.metric("device_bad_messages_total", device="r1") == 1


def test_segments_that_wait_too_long_or_take_too_much_are_dropped_and_counted(lab):
    site = Site(lab)
    site.listen(top=limits(reassembly_bytes="16KiB", reassembly_time="200ms"))
    site.r1.send(envelope(update({"p1": 1})))
    site.r1.socket.send(site.r1.segments(envelope(update({"p1": 2})), 50)[0])
    eventually(lambda: bool(site.logged("(limits.reassembly-time)")))
    site.r1.send(envelope(update({"p1": 3})))
    eventually(site.faults, {"lost": 1})
    for segment in site.r2.segments(envelope(update({f"p{number}": 1 for number in range(500)})), 5000):
        site.r2.socket.send(segment)
    eventually(lambda: "(limits.reassembly-bytes)" in site.command("status"))


def test_a_limit_that_cannot_work_is_refused_with_its_place(lab):
    settings = lab.write("bad.toml", 'memory-limit = "1MiB"\n' + limits(nesting=9999, xpath_tim="1s", tags=0))
    checked = subprocess.run([TAGPUSH, "check", "--config", settings], capture_output=True, text=True)
    for words in "line 1", "at least 67108864 bytes", "at most 256 levels", 'did you mean "xpath-time"', "line 5":
        assert checked.returncode == 2 and words in checked.stderr


def test_scrapes_that_are_not_read_are_closed_and_counted(lab):
    lab.set_drops("r1", {f"{number:0900}": number for number in range(8000)})
    prometheus = Prometheus(lab)
    lab.serve(
        prometheus.receiver(), prometheus.subscription(tags="loss", period="1s"), top=f"memory-limit = {MEMORY}\n"
    )
    eventually(lambda: prometheus.page().count('device="r1"'), 8000)
    stalled = [socket.create_connection(endpoint(prometheus.address), TIMEOUT) for _ in range(20)]
    for each in stalled:
        each.sendall(b"GET /metrics HTTP/1.1\r\nHost: lab\r\n\r\n")
    eventually(lambda: lab.metric("closed_scrapes_total") >= 10)
    assert prometheus.page().count('device="r1"') == 8000 and lab.peak_memory() < MEMORY


@pytest.mark.parametrize("hard_limit", [4096, 100])
def test_routers_take_all_the_open_files_there_are_but_leave_some_for_the_operator(tmp_path, hard_limit):
    with closing(RouterLab(tmp_path)) as lab:
        device = lab.device()
        lab.wrapper = ["prlimit", f"--nofile=100:{hard_limit}"]
        page = free_address()
        receiver = table("receiver", name="page", protocol="prometheus", address=page)
        lab.serve(*(router(f"r{number}", device) for number in range(150)), receiver)
        if hard_limit == 100:
            eventually(lambda: "LimitNOFILE" in lab.command("status"))
            assert "for 150 routers" in lab.log() and fetch(f"http://{lab.http}/healthz")
            assert 'device="' not in fetch(f"http://{page}/metrics"), "the page is served, and nothing is subscribed"
        else:
            eventually(lambda: device.capabilities_calls >= 150)
            assert "open files" not in lab.log()


def test_a_limit_on_the_size_of_files_fails_the_write_and_not_the_broker(lab):
    lab.wrapper = ["prlimit", "--fsize=65536"]
    lab.serve(*USERS, top='state-dir = "state"\n')
    client = Restconf(lab, "ann")
    with pytest.raises(Refused, match="File too large"):
        for number in range(1000):
            client.request("PATCH", "data", tag_entry(f"user:{number:0200}"))
    assert '"rx-drops":"1"' in client.request("GET", "data/lab:cards")


@pytest.mark.parametrize(
    "secret", ["-----BEGIN PRIVATE KEY-----\nMC4CAQAwBQYDK2Vw\n-----END PRIVATE KEY-----", "MC4CAQAwBQYDK2Vw" * 4]
)
def test_a_secret_in_the_place_of_its_file_is_not_repeated(lab, secret):
    access = {"address": free_address(), "username": "ann"}
    for entry in [
        table("device", name="a", source="netconf", private_key=secret, **access),
        table("device", name="a", source="gnmi", tls={"cert": secret, "key": secret}, **access),
        table("user", name="a", role="admin", password_file=secret),
        table("receiver", name="a", protocol="grpc", address=free_address(), tls={"cert": secret, "key": secret}),
        table("receiver", name="a", protocol="kafka", sasl="plain", password_file=secret, **access),
        f"[listen]\ngrpc = {{ address = '{lab.grpc}', tls = {{ cert = 'a', key = {json.dumps(secret)} }} }}",
    ]:
        settings = lab.write("bad.toml", entry)
        checked = subprocess.run([TAGPUSH, "check", "--config", settings], capture_output=True, text=True)
        assert checked.returncode == 2 and "line" in checked.stderr, entry
        assert "MC4C" not in checked.stdout + checked.stderr, entry
