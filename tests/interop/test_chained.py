"""Tests one tagpush as the source of another, over each protocol that both ends have."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from lab import BIG, MODELS, RICH_PORT, TIMEOUT, eventually, free_address, table
from netconf_devices import Broker, file_device, leaves, tagpush_login

ALL = "/lab:cards | /lab:alarms"
DEVICES = ("r1", "r2")
YANG = {"yang": [str(MODELS)]}
PERIOD = "200ms"
BOTH_PACES = pytest.mark.parametrize("period", [PERIOD, None], ids=["periodic", "on-change"])


class Chain:
    def __init__(self, lab, more_ports=0):
        self.first, self.second = Broker(lab, "first"), Broker(lab, "second")
        self.others = [{"name": f"p{number:03}", "description": "d" * 50} for number in range(more_ports)]
        self.first.set_ports("r1", [RICH_PORT, {"name": "p2", "mtu": 1400}, *self.others], alarms=["x", "x", "y"])

    def serve_first(self, *tables, **listeners):
        self.first.serve(*map(file_device, DEVICES), *tables, **listeners)

    def serve_second(self, settings, **listeners):
        # Some protocols send no deletes, so removed data has to age out.
        common = {"period": PERIOD, "missed_intervals": 5, **settings}
        self.second.serve(*(table("device", name=name, target=name, **common) for name in DEVICES), **listeners)

    def dial_out(self, period, source, receiver, **terms):
        address, pace = free_address(), {"period": period} if period else {"on_change": True}
        # Only dial-out needs this setting: a UDP-notif sender announces that it sends on change.
        told = {"on_change": True} if source == "dial-out" and not period else {}
        self.serve_second({"source": source, "address": "127.0.0.1", **YANG, **told}, **{source: address})
        self.serve_first(
            table("receiver", name="second", address=address, tls=False, **receiver),
            table("subscription", name="s", receivers=["second"], xpath=ALL, **pace, **terms),
        )

    def check(self, period):
        """Checks that both brokers push exactly the files' data: at first, after a change, and after a delete."""
        for device in DEVICES:
            eventually(lambda device=device: bool(self.second.tagged('path("/lab:cards")', device)))
        watches = self.first.watch("--xpath", ALL, period="300ms"), self.second.watch("--xpath", ALL, period=period)

        def expect():
            for device in DEVICES:
                data = leaves(json.loads((self.first.folder / f"{device}.json").read_text()))
                for watch in watches:
                    eventually(
                        lambda w=watch, d=device, data=data: (difference(w.leaves(d), data), w.flags(d)), ({}, set())
                    )

        expect()
        state = RICH_PORT["state"] | {"rx-drops": str(BIG + 2), "status": "DOWN", "temperature": "-0.5"}
        changed = RICH_PORT | {"lanes": [1, 2, 3], "state": state}
        self.first.set_ports("r1", [changed, {"name": "p2", "mtu": 1400}, *self.others], alarms=["x", "z", "y"])
        self.first.set_drops("r2", {"p1": 22, "p9": 9})
        expect()
        del state["looped"], state["received"], changed["description"]
        self.first.set_ports("r1", [changed | {"lanes": [2]}, *self.others[1:]], alarms=["y"])
        self.first.set_drops("r2", {"p9": 9})
        expect()
        for name in ("unknown", "rejected_values", "bad_messages", "lost_messages"):
            assert [self.second.count(name, device) for device in DEVICES] == [0, 0], name


def difference(found, expected):
    paths = (path for path in found | expected if found.get(path) != expected.get(path))
    return {"/".join(path): (found.get(path), expected.get(path)) for path in paths}


@BOTH_PACES
@pytest.mark.parametrize("encoding", ["proto", "json-ietf", "json"])
def test_data_is_relayed_unchanged_over_gnmi(lab, encoding, period):
    chain = Chain(lab)
    chain.serve_first()
    chain.serve_second({"source": "gnmi", "address": chain.first.grpc, "tls": False, "encoding": encoding, **YANG})
    chain.check(period)


@pytest.mark.parametrize("modules", [YANG, {}], ids=["yang", "fetched"])
@pytest.mark.parametrize(
    "period, poll, asked",
    [(PERIOD, False, {"every 200ms"}), (None, False, {"on change"}), (PERIOD, True, set())],
    ids=["periodic", "on-change", "poll"],
)
def test_data_is_relayed_unchanged_over_netconf(lab, period, poll, asked, modules):
    chain, address = Chain(lab), free_address()
    chain.serve_first(netconf=address)
    chain.serve_second(tagpush_login(address) | modules | {"poll": poll})
    chain.check(period)
    assert set(re.findall("every 200ms|on change", chain.first.command("status"))) == asked


@BOTH_PACES
@pytest.mark.parametrize("encoding", ["json", "xml"])
def test_data_is_relayed_unchanged_over_udp_notif(lab, encoding, period):
    chain = Chain(lab)
    chain.dial_out(period, "udp-notif", {"protocol": "udp-notif"}, encoding=encoding)
    chain.check(period)


@pytest.mark.parametrize("encoding, period", [("json", PERIOD), ("xml", None)])
def test_data_is_relayed_unchanged_over_udp_notif_in_parts_and_segments(lab, encoding, period):
    chain, limits = Chain(lab, more_ports=150), {"max_message_bytes": 5000, "max_segment_bytes": 1000}
    chain.dial_out(period, "udp-notif", {"protocol": "udp-notif", **limits}, encoding=encoding)
    chain.check(period)


@pytest.mark.parametrize(
    "dialect, encoding, period",
    [
        ("nokia", "proto", None),
        ("nokia", "json-ietf", PERIOD),
        ("sonic", "json-ietf", None),
        ("arista", "proto", PERIOD),
        ("juniper", "json", None),
    ],
)
def test_data_is_relayed_unchanged_over_gnmi_dial_out(lab, dialect, encoding, period):
    chain = Chain(lab)
    chain.dial_out(period, "dial-out", {"protocol": "gnmi-dialout", "dialect": dialect, "encoding": encoding})
    chain.check(period)


@BOTH_PACES
def test_data_is_relayed_unchanged_over_cisco_mdt(lab, period):
    chain = Chain(lab)
    chain.dial_out(period, "dial-out", {"protocol": "cisco-mdt"})
    chain.check(period)


def test_the_savings_example_asks_each_router_for_less_than_everything():
    example = Path(__file__).parents[2] / "examples" / "savings" / "run.py"
    output = subprocess.run(
        [sys.executable, example], stdout=subprocess.PIPE, text=True, check=True, timeout=4 * TIMEOUT
    ).stdout
    rows = re.findall(r"^(\w+) +(\d+) +(\d+) +\d+%$", output, re.MULTILINE)
    figures = {name: (int(narrow), int(whole)) for name, narrow, whole in rows}
    assert list(figures) == ["edge", "core", "both"]
    assert all(0 < narrow < whole / 2 for narrow, whole in figures.values()), output
    assert "statistics/in-discards" in output and "tail-drops" in output and "in-octets" not in output
