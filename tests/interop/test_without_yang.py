"""Tests routers that have no YANG files, and the commands that look at one router with no settings."""

import json
import os
import re
from contextlib import closing

import grpc
import pytest
from gnmi_device import YANG, gnmi, notification
from lab import TAGPUSH, eventually, free_address, table
from openconfig_router import ETH, OpenConfigRouter, run, series
from test_dial_out_sources import NOKIA, DialOutLab


@pytest.fixture
def lab(tmp_path):
    with closing(DialOutLab(tmp_path)) as lab:
        yield lab


def serve(lab, device, terms, **settings):
    address = free_address()
    receiver = table("receiver", name="it", protocol="prometheus", address=address, names="common")
    own = {"source": "gnmi", "tls": False} if "source" not in settings else {}
    lab.serve(
        table("device", name="r1", address=device, missed_intervals=300, **own, **settings),
        receiver,
        table("subscription", name="s", period="200ms", receivers=["it"], **terms),
    )
    return lambda: {
        " ".join([name, *map("=".join, labels)]): value for (name, *labels), value in series(address).items()
    }


def test_common_metrics_come_and_nothing_is_asked_for_that_they_do_not_need(lab):
    router = lab.keep(OpenConfigRouter())
    page = serve(lab, router.address, {"tags": "interface.io or interface.up or memory.total"})
    labels = "description=uplink device=r1 {}interface=Ethernet1/1"
    expected = {
        "network_interface_io_bytes_total " + labels.format("direction=receive "): 0,
        "network_interface_io_bytes_total " + labels.format("direction=transmit "): 20,
        "network_interface_up " + labels.format(""): 1,
        "network_memory_total_bytes device=r1": 8 << 30,
    }
    eventually(page, expected)
    eventually(lambda: len(router.streams()), 1)
    sent = [leaf for request in router.requests for leaf in request.select(router.data)]
    assert sent and not [leaf for leaf in sent if "mtu" in leaf or "acme" in leaf]
    assert "the catalogue of common metrics describes its data" in lab.command("status", "--device", "r1")


@pytest.mark.parametrize("models", [[], ["acme-system"]])
@pytest.mark.parametrize("what", ["counter", "/", "/interfaces/interface/statistics"])
def test_a_router_that_names_no_known_module_is_asked_for_ietf_interfaces_alone(lab, models, what):
    def refuse(request):
        if any(not re.match(r"/?(ietf-interfaces:)?interfaces", path) or "/state" in path for path in request.paths):
            return grpc.StatusCode.INVALID_ARGUMENT, "no such path"
        return None

    leaf = "/interfaces/interface[name=eth0]/statistics/in-octets"
    device = lab.device({leaf: 7}, models=models, refuse=refuse)
    lab.serve(table("device", name="r1", source="gnmi", address=device.address, tls=False, missed_intervals=300))
    watch = lab.watch(what)
    eventually(lambda: "7" in (watch.leaves() or {}).values())
    watch.await_more()
    assert watch.states() == ["live"]
    assert len(device.requests) == 1


def test_a_router_that_lists_no_modules_gives_the_metrics_that_are_named(lab):
    page = serve(lab, lab.keep(OpenConfigRouter(models=[])).address, {"tags": "memory.total"})
    eventually(page, {"network_memory_total_bytes device=r1": 8 << 30})


def test_a_router_that_dials_out_gives_common_metrics_from_its_first_message(lab):
    site = lab.site()
    page = serve(lab, site.host, {"tags": "interface.errors"}, source="dial-out")
    message = gnmi.SubscribeResponse(update=notification({f"{ETH}/state/counters/in-errors": 3}))
    lab.dial(site, NOKIA).send(message.SerializeToString())
    eventually(page, {"network_interface_errors_total device=r1 direction=receive interface=Ethernet1/1": 3})


def test_undescribed_paths_can_be_asked_for_and_are_typed_by_their_values(lab):
    router = lab.keep(OpenConfigRouter())
    page = serve(lab, router.address, {"xpath": "/acme/fans"}, undescribed="keep")
    eventually(lambda: sorted(page().values()), [0.5, 1, 4000])
    assert all("fan_slot=1 fan_tray=a" in name for name in page())
    fetched = json.loads(lab.command("get", f"{ETH}/state/counters/acme-stalls", "--format", "json"))
    [entry] = fetched["data"]["openconfig-interfaces:interfaces"]["interface"]
    assert (entry["name"], int(entry["state"]["counters"]["acme-stalls"])) == ("Ethernet1/1", 4)


def test_without_keep_an_undescribed_path_is_refused_with_the_way_out(lab):
    router = lab.keep(OpenConfigRouter())
    serve(lab, router.address, {"tags": "interface.io"})
    refusal = run("get", "/acme/fans", "--server", lab.grpc)
    assert refusal.returncode == 2 and 'undescribed = "keep"' in refusal.stderr


def test_capabilities_names_the_modules_and_the_metrics(lab):
    router = lab.keep(OpenConfigRouter(login=("ann", "two words")))
    login = ["--username", "ann", "--password-file", lab.write("secret", "two words\r\n")]
    shown = run("capabilities", "--address", router.address, *login).stdout
    assert all(word in shown for word in ["0.10.0", "JSON_IETF", "openconfig-system", "interface.io"]), shown
    assert "bgp" not in shown and router.requests == []


def test_get_prints_a_subtree_that_no_module_describes(lab):
    router = lab.keep(OpenConfigRouter())
    shown = run("get", "/acme", "--address", router.address)
    assert re.search(r"^/acme/fans/fan=1,a/speed +4000$", shown.stdout, re.MULTILINE), shown
    shown = run("get", "memory.total", "--address", router.address)
    assert re.search(r"^/system/memory/state/physical +8589934592 +8.6 GB$", shown.stdout, re.MULTILINE), shown
    assert router.streams() == []


def test_get_names_the_mistake_in_a_path(lab):
    address = lab.keep(OpenConfigRouter()).address
    assert 'did you mean "counters"?' in run("get", "/interfaces/interface/state/countrs", "--address", address).stderr
    assert "a path begins with a slash" in run("get", "interfaces/interface", "--address", address).stderr
    assert run("get", "/interfaces/interface/state/counters", "--address", address).stderr == ""


def test_one_command_leads_from_an_address_and_a_password_to_rates(lab):
    cert, key = lab.certificate("127.0.0.1")
    with open(key, "rb") as private, open(cert, "rb") as public:
        credentials = grpc.ssl_server_credentials([(private.read(), public.read())])
    router = lab.keep(OpenConfigRouter(is_busy=True, login=("ann", "hunter2"), credentials=credentials))
    login = ["--username", "ann", "--password-file", lab.write("secret", "hunter2"), "--skip-verify"]
    watch = lab.start(TAGPUSH, "watch", "--address", router.address, *login)
    eventually(lambda: bool(re.search(r"Ethernet1/1/state/counters/in-octets .* 8 Mbit/s\n", watch.output.read_text())))

    refusal = run("watch", "--address", router.address, *login[:-1])
    assert refusal.returncode == 1 and "--skip-verify" in refusal.stderr
    wrong = os.environ | {"TAGPUSH_PASSWORD": "wrong-one"}
    refusal = run("get", "interface.io", "--address", router.address, "--username", "ann", "--skip-verify", env=wrong)
    assert refusal.returncode == 1 and "refuses the login" in refusal.stderr and "wrong-one" not in refusal.stderr


def test_a_closed_port_is_named_at_once():
    refusal = run("capabilities", "--address", free_address())
    assert refusal.returncode == 1 and "refused" in refusal.stderr and "check the port" in refusal.stderr


def test_check_names_a_path_that_no_device_has_and_no_other(lab):
    def warnings(xpath, **keys):
        devices = [
            table("device", name="r1", source="gnmi", address="127.0.0.1:1", yang=YANG, **keys),
            table("device", name="r2", source="gnmi", address="127.0.0.1:1"),
        ]
        receiver = table("receiver", name="it", protocol="prometheus", address=free_address())
        subscription = table("subscription", name="s", xpath=xpath, period="10s", receivers=["it"])
        return run("check", "--config", lab.configure([*devices, receiver, subscription])).stderr

    assert warnings("/ports/port[name=p1]/state | /interfaces/interface/state/counters") == ""
    assert 'did you mean "state"?' in warnings("/ports/port | /interfaces/interface/statee")
    assert 'has no key "id", but name' in warnings("/ports/port[id=p1]")
    assert 'did you mean "port"?' in warnings("/ports", paths=["/ports/prot[name=*]"])
