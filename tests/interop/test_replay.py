"""Tests that `tagpush record` saves what a router sends, and that the source `replay` plays it back."""

import base64
import json
import subprocess
from contextlib import closing, suppress
from pathlib import Path

import pytest
from gnmi_device import YANG, RouterLab, drops, router
from lab import MODELS, TAGPUSH, eventually, free_address, table
from netconf_devices import Broker, StandIn
from test_gnmi_sources import LOSS
from test_udp_sources import Site, envelope, update

WANTED = [
    table("receiver", name="it", protocol="grpc", address=free_address(), tls=False),
    table("subscription", name="s", tags="loss", period="100ms", receivers=["it"]),
]


@pytest.fixture
def routers(tmp_path):
    with closing(RouterLab(tmp_path)) as lab:
        yield lab


def record(lab, *tables, time="60s"):
    settings = lab.write("record.toml", "".join(tables))
    return lab.start(TAGPUSH, "record", "--config", settings, "--device", "r1", "--for", time, "--output", "saved")


def finish(lab, recorder, poke=lambda: None):
    """Stops a recording once it has a few lines."""
    saved = lab.folder / "saved"
    eventually(lambda: poke() or (saved.exists() and saved.read_text().count("\n") > 4))
    recorder.signal("SIGINT")
    assert recorder.child.wait() == 0, recorder.log.read_text()
    return str(saved)


def test_a_gnmi_router_is_recorded_without_its_password_and_played_back(routers):
    device = routers.device(login=("ann", "hunter2"), models=["junos-a", "openconfig-lab"])
    saved = finish(routers, record(routers, router("r1", device, username="ann", password="hunter2"), *WANTED))
    lines = [json.loads(line) for line in Path(saved).read_text().splitlines()]
    messages = b"".join(base64.b64decode(line["message"]["base64"]) for line in lines if "message" in line)
    assert b"in-drops" in messages and "hunter2" not in f"{lines}{messages}"
    routers.serve(table("device", name="r1", source="replay", path=saved, yang=YANG, missed_intervals=10))
    eventually(lambda: "the recording has ended" in routers.log())
    watch = routers.watch()
    watch.await_more(25)
    assert (watch.leaves(), watch.states()) == (LOSS, ["live"])
    routers.await_status("r1", "the platform is junos")


@pytest.mark.parametrize("source", ["netconf", "poll", "udp-notif"])
def test_yang_push_is_recorded_and_played_back(lab, source):
    if source == "udp-notif":
        site = Site(lab)
        device = table("device", name="r1", source=source, address=site.r1.host, yang=[str(MODELS)])
        recorder = record(lab, device, f'[listen]\nudp-notif = "{site.address}"')

        def send():
            with suppress(ConnectionRefusedError):
                site.r1.send(envelope(update({"p1": 1, "p2": 2})))

        saved = finish(lab, recorder, send)
    else:
        stand_in = StandIn()
        device = table("device", name="r1", **stand_in.settings(poll=source == "poll"))
        saved = finish(lab, record(lab, device, *WANTED))
        stand_in.stop()
    broker = Broker(lab, "player")
    broker.serve(table("device", name="r1", source="replay", path=saved, yang=[str(MODELS)]))
    eventually(broker.watch("loss").drops, {"p1": 1, "p2": 2})


def test_a_recording_of_nothing_fails_and_says_why(routers):
    device = routers.device(login=("ann", "right"))
    for tables, status, words in [([], 2, "ask nothing"), (WANTED, 1, "who are you")]:
        recorder = record(routers, router("r1", device), *tables, time="3s")
        assert recorder.child.wait() == status and words in recorder.log.read_text()
    assert not (routers.folder / "saved").exists()


def test_a_recording_of_format_1_plays_and_a_damaged_line_costs_only_itself(routers):
    text = (Path(__file__).parents[1] / "fixtures" / "recording-1.jsonl").read_text()
    saved = routers.write("saved", text + '{"milliseconds": 9')
    routers.serve(table("device", name="r1", source="replay", path=str(saved), yang=YANG))
    eventually(routers.watch().leaves, drops(p1=1))
    checked = subprocess.run([TAGPUSH, "check", "--config", routers.folder / "tagpush.toml"], capture_output=True)
    assert b"line 4 is left out: it breaks off" in checked.stderr
