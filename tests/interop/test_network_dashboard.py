"""Runs the network's dashboard and alerts in Prometheus, fed by stand-in routers with three vendors' own modules."""

import json
import os
import re
import shutil
import subprocess
import time
import tomllib
import urllib.parse
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pytest
import recordings
import yaml
from collectors import Prometheus
from gnmi_device import MS, Device, RouterLab, notification, path, router
from lab import eventually, fetch

PROJECT = Path(__file__).parents[2]
CORPUS = Path(os.environ.get("TAGPUSH_CORPUS", "/nonexistent"))
ALERTS = PROJECT / "deploy/monitoring/network-alerts.yaml"
RULES = {rule["alert"]: rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]}
DASHBOARD = json.loads((PROJECT / "deploy/monitoring/network-dashboard.json").read_text())
PANELS = [panel for panel in DASHBOARD["panels"] if panel["type"] != "row"]
TAGS = tomllib.loads((PROJECT / "deploy/lab/tagpush.toml").read_text())["subscription"][0]["tags"]
RELEASES = {"xr": "ios-xr-26.2.1", "srl": "sr-linux-25.3.1", "vrp": "huawei-ne40e-8.22.0"}
ALL = set(RELEASES)


@dataclass
class Rising:
    """A counter that rises by so much in a second. `kind` is str for 64 bits, as RFC 7951 has it."""

    rate: int
    kind: type = str

    def at(self, now, started):
        return self.kind(100 + self.rate * (now - started) // 1000)


@dataclass
class Earlier:
    """A date so many seconds before the test began."""

    seconds: int

    def at(self, _, started):
        return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(started // 1000 - self.seconds))


XR_PORT = "/infra-statistics/interfaces/interface[interface-name=HundredGigE0/0/0/0]"
XR_DOWN = "/interfaces/interfaces/interface[interface-name=FourHundredGigE0/0/0/2]"
XR_PEER = "/bgp/instances/instance/instance-active/default-vrf/neighbors/neighbor[neighbor-address=192.0.2.{}]"
XR_LANE = "/optics-oper/optics-ports/optics-port[name=Optics0/0/0/0]/optics-info/lane-data[lane-index=1]"
XR_SENSOR = "/environmental-monitoring/rack/nodes/node/sensor-types/sensor-type/sensor-names/sensor-name"
XR_POLICY = "/qos/interface-table/interface/output/service-policy-names/service-policy-instance"
XR_CLASS = f"{XR_POLICY}[service-policy-name=queue]/statistics/class-stats"
XR_SUPPLY = "/power-management/rack/producers/producer-nodes/producer-node[node=0/PM1]"
SRL_PORT = "/interface[name=ethernet-1/1]"
SRL_PEER = "/network-instance[name=main]/protocols/bgp/neighbor[peer-address=192.0.2.{}]"
SRL_QUEUE = "/qos/interfaces/interface[interface-id=uplink]/output/queues/queue"
VRP_PORT = "/ifm/interfaces/interface[name=100GE0/3/0]"
VRP_PEER = "/network-instance/instances/instance[name=_public_]/bgp/base-process/peers/peer[address=192.0.2.{}]"
VRP_BOARD = "/debug/board-resouce-states/board-resouce-state"
# What takes the place of a fixture's leaves: one value for when all is well, and one for a fault.
LEAVES = {
    "xr": {
        f"{XR_PORT}/generic-counters/bytes-received": (Rising(1_000_000), Rising(1_000_000)),
        f"{XR_PORT}/generic-counters/bytes-sent": (Rising(2_000_000), Rising(2_000_000)),
        f"{XR_PORT}/generic-counters/input-errors": (7, Rising(1000, int)),
        f"{XR_PORT}/generic-counters/output-drops": (13, Rising(11_000, int)),
        f"{XR_PORT}/generic-counters/carrier-transitions": (3, Rising(5, int)),
        f"{XR_PORT}/data-rate/output-data-rate": ("89000000", "99000000"),
        f"{XR_CLASS}/general-stats/total-drop-packets": ("12", Rising(21_000)),
        f"{XR_DOWN}/state": ("im-state-up", "im-state-down"),
        f"{XR_DOWN}/line-state": ("im-state-up", "im-state-down"),
        f"{XR_LANE}/receive-power": (-300, -4000),
        f"{XR_PEER.format(3)}/connection-state": ("bgp-st-estab", "bgp-st-idle"),
        f"{XR_PEER.format(2)}/connection-up-count": (3, Rising(5, int)),
        f"{XR_PEER.format(2)}/af-data[af-name=ipv4]/prefixes-accepted": (900, 400),
        "/system-monitoring/cpu-utilization/total-cpu-one-minute": (89, 100),
        "/memory-summary/nodes/node/summary/free-physical-memory": (str(24 << 30), str(2 << 30)),
        f"{XR_SENSOR}[name=Inlet_Temp]/sensor-value": (27, 45),
        "/platform/racks/rack/slots/slot[slot-name=0]/instances/instance/state/oper-state": ("IOS XR RUN", "FAILED"),
        f"{XR_SUPPLY}/pem-info-array/node-status": ("OK", "NO PWR"),
        "/alarms/brief/brief-system/active/alarm-info[location=0]/severity": ("minor", "critical"),
        "/alarms/brief/brief-system/active/alarm-info[location=0/PM1]/severity": ("minor", "major"),
        "/system-time/uptime/uptime": (864000, 300),
    },
    "srl": {
        f"{SRL_PORT}/statistics/in-octets": (Rising(3_000_000), Rising(3_000_000)),
        f"{SRL_PORT}/statistics/out-octets": (Rising(4_000_000), Rising(4_000_000)),
        f"{SRL_PORT}/statistics/in-error-packets": ("4", Rising(2000)),
        f"{SRL_PORT}/statistics/out-discarded-packets": ("6", Rising(12_000)),
        f"{SRL_PORT}/statistics/carrier-transitions": ("3", Rising(5)),
        f"{SRL_PORT}/traffic-rate/out-bps": ("89000000000", "98000000000"),
        f"{SRL_QUEUE}/queue-statistics/aggregate-statistics/dropped-packets": ("8", Rising(22_000)),
        "/interface[name=lag2]/oper-state": ("up", "down"),
        f"{SRL_PORT}/transceiver/channel[index=2]/input-power/latest-value": ("-3.0", "-12.4"),
        f"{SRL_PEER.format(3)}/session-state": ("established", "active"),
        f"{SRL_PEER.format(2)}/established-transitions": ("2", Rising(5)),
        f"{SRL_PEER.format(2)}/afi-safi[received-routes=100]/rejected-routes": (10, 70),
        "/platform/control/cpu[index=all]/total/instant": (88, 100),
        "/platform/control/memory/reserved": ("8000000000", "30400000000"),
        "/platform/fabric/oper-state": ("up", "failed"),
        "/system/information/last-booted": (Earlier(86400), Earlier(300)),
    },
    "vrp": {
        f"{VRP_PORT}/mib-statistics/receive-byte": (Rising(5_000_000), Rising(5_000_000)),
        f"{VRP_PORT}/mib-statistics/send-byte": (Rising(6_000_000), Rising(6_000_000)),
        f"{VRP_PORT}/mib-statistics/receive-error-packet": ("5", Rising(3000)),
        f"{VRP_PORT}/mib-statistics/send-drop-packet": ("9", Rising(13_000)),
        f"{VRP_PORT}/common-statistics/out-bit-rate": ("89000000000", "97000000000"),
        "/qos/global-query/default-queue-statisticss/default-queue-statistics/dropped-packets": ("15", Rising(23_000)),
        "/ifm/interfaces/interface[name=GigabitEthernet0/3/4]/admin-status": ("down", "up"),
        "/devm/ports/port/optical-module/channels/channel[number=1]/rx-power": ("2.57", "6.00"),
        f"{VRP_PEER.format(10)}/afs/af/state/current-state": ("established", "active"),
        f"{VRP_PEER.format(2)}/afs/af[type=ipv4uni]/state/receive-prefix": (950, 20),
        f"{VRP_BOARD}/cpu-usage": (87, 100),
        f"{VRP_BOARD}/memory-used-size": (4 << 20, 15 << 20),
        "/driver/temperatures/temperature[channel=0]/current-temperature": (44, 85),
        "/devm/physical-entitys/physical-entity[class=fan]/running-state": ("normal", "fault"),
        "/fm/active-alarms/active-alarm/level": ("minor", "major"),
        "/system/system-info/sys-uptime": (86400, 400),
    },
}


def put(node, steps, value):
    """Replaces the leaves that a path matches, and returns their number. Any leaf of an entry serves as its key."""
    step, count = steps[0], 0
    for name in (name for name in node if recordings.local(name) == step.name):
        if len(steps) == 1:
            node[name] = value
            return 1
        for entry in node[name] if isinstance(node[name], list) else [node[name]]:
            if all(str(entry.get(key)) == text for key, text in step.key.items()):
                count += put(entry, steps[1:], value)
    return count


class Router(Device):
    """Serves a release's fixture, and of that only what it is asked for."""

    def __init__(self, release, folder):
        self.fixture = (PROJECT / f"tests/fixtures/metrics/{release}.json").read_text()
        subprocess.run(["tar", "-xf", CORPUS / f"releases/{release}.tar.xz", "-C", folder], check=True)
        names = "|".join(set(re.findall(r'"([\w-]+):[\w-]+"', self.fixture)))
        self.modules = recordings.Modules(folder / release, names, folder / f"{release}-yang")
        shutil.rmtree(folder / release)
        self.tree, self.started = {}, time.time_ns() // MS
        models = [each.stem.split("@")[0] for each in self.modules.folder.iterdir()]
        super().__init__(encodings=["JSON_IETF"], models=models)

    def show(self, leaves):
        tree = json.loads(self.fixture)
        for leaf, value in leaves.items():
            assert put(tree, path(leaf).elem, value), f"the fixture has no {leaf}"
        self.tree = tree

    def select(self, node, paths, keys=()):
        """Returns what lies on these paths, with the leaves that may be keys."""
        if not all(paths):
            return node
        chosen = {}
        for name, value in node.items():
            own = recordings.local(name)
            below = [steps[1:] for steps in paths if steps[0] == own]
            if own in keys or not all(below):
                chosen[name] = value
            elif below and isinstance(value, list):
                its_keys = {"index", "name"}.union(*self.modules.keys.get(own, ()))
                chosen[name] = [self.select(entry, below, its_keys) for entry in value]
            elif below:
                chosen[name] = self.select(value, below)
        return chosen

    def sample(self, request):
        now = time.time_ns() // MS
        paths = [[recordings.local(step.name) for step in each.elem] for each in request.full_paths]
        chosen = self.select(self.tree, paths)
        text = json.dumps(chosen, default=lambda each: each.at(now, self.started))
        return notification({"": json.loads(text)}, timestamp=now * MS)


class Monitor(Prometheus):
    """Scrapes the broker's own figures, and its receiver twice, as if two brokers served each device."""

    def command(self):
        command = super().command()
        targets = {"tagpush": self.lab.http, "devices": self.address, "again": self.address}
        jobs = [{"job_name": job, "static_configs": [{"targets": [target]}]} for job, target in targets.items()]
        self.lab.write("prometheus.yml", {"global": {"scrape_interval": "500ms"}, "scrape_configs": jobs})
        return command

    def query(self, query):
        """Asks about two seconds ago. Samples have the routers' times, so a rate up to now lacks those under way."""
        terms = urllib.parse.urlencode({"query": query, "time": time.time() - 2})
        found = json.loads(fetch(f"http://{self.api}/api/v1/query?{terms}"))["data"]["result"]
        return [(series["metric"], float(series["value"][1])) for series in found]

    def panel(self, title, **chosen):
        """Returns a panel's values, each by the labels that its legend or its table shows."""
        (panel,) = (each for each in PANELS if each["title"] == title)
        (target,) = panel["targets"]
        shown = re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))
        if panel["type"] == "table":
            shown = list(panel["transformations"][0]["options"]["indexByName"])
        found = self.query(substitute(target["expr"], **chosen))
        assert all(labels.keys() <= set(shown) for labels, _ in found), (title, found)
        return {" ".join(labels[name] for name in shown if name in labels): value for labels, value in found}

    def variable(self, name, **chosen):
        (query,) = (each["query"] for each in DASHBOARD["templating"]["list"] if each["name"] == name)
        series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", substitute(query, **chosen)).groups()
        url = f"http://{self.api}/api/v1/label/{label}/values?match[]={urllib.parse.quote(series)}"
        return set(json.loads(fetch(url))["data"])

    def alerts(self):
        """Returns the devices for which each alert's expression holds now."""
        found = {name: {labels["device"] for labels, _ in self.query(rule["expr"])} for name, rule in RULES.items()}
        return {name: devices for name, devices in found.items() if devices}

    def counts(self, **chosen):
        return [self.panel(each["title"], **chosen).get("") for each in PANELS if each["type"] == "stat"]


def substitute(query, window="4s", **chosen):
    """Fills in the variables as Grafana does. One that is not chosen is at All."""
    values = {each["name"]: each["allValue"] for each in DASHBOARD["templating"]["list"] if "allValue" in each}
    for name, texts in chosen.items():
        values[name] = "({})".format("|".join(text.replace(".", r"\\.") for text in texts))
    values |= {"__rate_interval": window, "__range": "1h"}
    return re.sub(r"\$(\w+)", lambda found: values[found[1]], query)


def between(least, most):
    return pytest.approx((least + most) / 2, abs=(most - least) / 2)


XR, SRL, VRP = "xr HundredGigE0/0/0/0", "srl ethernet-1/1", "vrp 100GE0/3/0"
XR_OPTIC, SRL_OPTIC, VRP_OPTIC = f"{XR} Optics0/0/0/0", f"{SRL} Ethernet1/1-transceiver", f"{VRP} 0/3/0"
# With the faults, these panels show just this.
WHOLE = {
    "Devices not reporting": {"": 1},
    "Interfaces down": {"": 3},
    "BGP sessions down": {"": 3},
    "Components failed": {"": 4},
    "Optics beyond limits": {"": 3},
    "Critical and major alarms": {"": 5},
    "Silent devices": {"gone": 0},
    "Enabled but down": {"xr FourHundredGigE0/0/0/2": 0, "srl lag2": 0, "vrp GigabitEthernet0/3/4": 0},
    "Sessions not established": {
        "xr default 192.0.2.3 4200000001": 0,
        "srl default 192.0.2.3 64501 spines": 0,
        "vrp default 192.0.2.10 64501": 0,
    },
    "Failed components": {"xr 0/0/CPU0 card": 0, "xr 0/PM1 psu": 0, "srl Fabric1 card": 0, "vrp FAN 6 fan": 0},
    "Lanes beyond limits": {f"{XR_OPTIC} 1": -40, f"{SRL_OPTIC} 2": -12.4, f"{VRP_OPTIC} 1": 6},
    "Active alarms": {"xr critical": 1, "xr major": 1, "xr minor": 1, "vrp major": 3},
    "Errors": {f"{XR} receive": 1000, f"{SRL} receive": 2000, f"{VRP} receive": 3000},
    "Discards": {f"{XR} transmit": 11_000, f"{SRL} transmit": 12_000, f"{VRP} transmit": 13_000},
    "Queue drops": {f"{XR} class-default": 21_000, f"{SRL} unicast-0": 22_000, f"{VRP} be": 23_000},
    "Sessions established": {"xr": 2, "srl": 2, "vrp": 2},
    "CPU": {"xr 0/RP0/CPU0": 1, "srl Supervisor1": 1, "vrp IPU 3": 1},
    "Memory": {"xr 0/RP0/CPU0": 0.9375, "srl Supervisor1": 0.95, "vrp IPU 3": 0.9375},
    "Temperature headroom": {"xr 0/RP0/CPU0 Inlet_Temp": -3, "xr 0/RP0/CPU0 DIMM_TEMP": 57, "vrp IPU 3 1/73/0": -15},
    "Inventory": {
        "xr r1 8201-32FH 26.2.1 FOC0000X0AB": 1,
        "srl r1 7250 IXR-6e v25.3.1 NS0000000001": 1,
        "vrp r1 NE40E V800R022C00SPC600 2102350ABC10K1000001": 1,
    },
}
# These show this among more.
PART = {
    "Traffic received": {XR: 8e6, SRL: 24e6, VRP: 40e6},
    "Traffic sent": {XR: 16e6, SRL: 32e6, VRP: 48e6},
    "Utilisation": {f"{XR} transmit": 0.99, f"{SRL} transmit": 0.98, f"{VRP} transmit": 0.97},
    "Top utilisation": {f"{each} to r2 receive": 0.25 for each in (XR, SRL, VRP)} | {"srl lag1 receive": 0.5},
    "Received power": {"xr Optics0/0/0/3 2": -3.1, f"{SRL_OPTIC} 1": -2.37, f"{VRP_OPTIC} 0": 2.01},
    "Margin above the lower limit": {f"{XR_OPTIC} 0": 8.23, f"{SRL_OPTIC} 2": -1, f"{VRP_OPTIC} 0": 12.61},
    "Transmitted power": {f"{XR_OPTIC} 0": 1.25, f"{SRL_OPTIC} 1": 1.5, f"{VRP_OPTIC} 0": 0.75},
    "Laser bias": {f"{XR_OPTIC} 0": 0.0405, f"{SRL_OPTIC} 1": 0.0385, f"{VRP_OPTIC} 0": 0.0305},
    "Module temperature": {XR_OPTIC: 35.5, SRL_OPTIC: 41, VRP_OPTIC: 41},
    "Bit errors before correction": {
        "xr FourHundredGigE0/0/0/2 Optics0/0/0/2 0": 0.0012,
        f"{SRL_OPTIC} 1": 0.00125,
        f"{VRP_OPTIC} 0": 0.00025,
    },
    # VRP does not count flaps.
    "Sessions that flapped": {f"{each} default 192.0.2.2": between(5, 3000) for each in ("xr", "srl")},
    "Prefixes received": {
        f"{each} default 192.0.2.2 ipv4-unicast": n for each, n in [("xr", 400), ("srl", 30), ("vrp", 20)]
    },
    "Prefixes sent": {f"{each} default 192.0.2.2 ipv4-unicast": n for each, n in [("xr", 15), ("srl", 7), ("vrp", 12)]},
    "Temperature": {"xr 0/RP0/CPU0": 45, "srl Linecard1": 61, "vrp IPU 3": 85},
    "Uptime": {"xr": 300, "srl": between(300, 900), "vrp": 400},
}
# The devices with each alert's fault, where that is not all three. SR Linux has no limits for temperatures.
FAULTY = {
    "NetworkInterfaceFlapping": {"xr", "srl"},
    "NetworkBgpSessionFlapping": {"xr", "srl"},
    "NetworkOpticsBeyondCriticalLimit": {"xr", "vrp"},
    "NetworkTemperatureBeyondWarningLimit": {"xr", "vrp"},
    "NetworkTemperatureBeyondCriticalLimit": {"vrp"},
}


def await_panel(monitor, title, values, is_whole=True, **chosen):
    def shown():
        return {name: value for name, value in monitor.panel(title, **chosen).items() if is_whole or name in values}

    close = {name: pytest.approx(each) if isinstance(each, int | float) else each for name, each in values.items()}
    eventually(lambda: (title, shown()), (title, close))


@pytest.mark.skipif(not (CORPUS / "releases").exists(), reason="TAGPUSH_CORPUS has no releases")
def test_each_query_answers_for_three_vendors(tmp_path):
    with closing(RouterLab(tmp_path)) as lab:
        routers = {name: lab.keep(Router(release, tmp_path)) for name, release in RELEASES.items()}

        def show(case, **more):
            for name, each in routers.items():
                each.show({leaf: values[case] for leaf, values in LEAVES[name].items()} | more.get(name, {}))

        show(0)
        monitor, gone = Monitor(lab), lab.device()
        lab.serve(
            *(router(name, each, yang=[str(each.modules.folder)]) for name, each in routers.items()),
            router("gone", gone),
            monitor.receiver(names="common", timestamps=True),
            monitor.subscription(tags=TAGS, period="500ms"),
        )
        monitor.start()

        # All is well, although disabled interfaces are down and dark, and counters of faults are not at zero.
        await_panel(monitor, "Traffic received", PART["Traffic received"], is_whole=False)
        eventually(monitor.counts, [0] * 6)
        assert monitor.alerts() == {}
        # A router that is down can be chosen too.
        assert monitor.variable("device") == ALL | {"gone"}
        assert monitor.variable("interface") > {each.split()[1] for each in (XR, SRL, VRP)}
        assert monitor.variable("interface", device=["vrp"]) == {"100GE0/3/0", "GigabitEthernet0/3/4"}
        assert monitor.counts(device=["unknown"]) == [None] * 6

        show(1)
        gone.stop()
        assert sorted([*WHOLE, *PART]) == sorted(each["title"] for each in PANELS)
        for title, values in (WHOLE | PART).items():
            await_panel(monitor, title, values, title in WHOLE)
        eventually(monitor.alerts, {name: FAULTY.get(name, ALL) for name in RULES})

        # Each panel follows the variables.
        assert monitor.counts(device=["xr", "vrp"], interface=["100GE0/3/0"]) == [0, 0, 2, 3, 1, 5]
        for title in (each["title"] for each in PANELS if each["type"] != "stat"):
            assert {name.split()[0] for name in monitor.panel(title, device=["xr", "gone"])} in ({"xr"}, {"gone"})
        assert monitor.panel("Traffic sent", interface=["ethernet-1/1.10"]) == {"srl ethernet-1/1.10": 0}

        # Labels change, and Prometheus keeps showing the old series beside the new.
        changed = {
            f"{SRL_PORT}/description": "to r3",
            f"{SRL_PORT}/oper-state": "down",
            f"{SRL_PORT}/traffic-rate/out-bps": "0",
            f"{SRL_PEER.format(3)}/peer-group": "leaves",
            f"{SRL_PEER.format(3)}/session-state": "established",
            "/system/information/version": "v25.3.2",
        }
        show(1, srl=changed)
        eventually(lambda: len(monitor.query('network_interface_up{job="devices",interface="ethernet-1/1"}')), 2)
        for title, values in {
            "Enabled but down": {"srl lag2": 0, f"{SRL} to r3": 0},
            "Top utilisation": {f"{SRL} to r3 receive": 0.25, f"{SRL} to r3 transmit": 0, "srl lag1 receive": 0.5},
            "Traffic received": {SRL: 24e6, "srl ethernet-1/1.10": 0},
            "Lanes beyond limits": {f"{SRL_OPTIC} 2": -12.4},
            "Sessions not established": {},
            "Sessions established": {"srl": 3},
            "Inventory": {"srl r1 7250 IXR-6e v25.3.2 NS0000000001": 1},
        }.items():
            await_panel(monitor, title, values, device=["srl"])
        assert monitor.alerts()["NetworkBgpSessionDown"] == {"xr", "vrp"}
        assert all(monitor.panel(each["title"]) for each in PANELS)


PORT, PEER, LANE = 'interface="p1"', 'vrf="default",peer="192.0.2.2"', 'component="m1",lane="0"'
RECEIVE, PREFIXES = f'{PORT},direction="receive"', f'{PEER},afi_safi="ipv4-unicast"'
SESSION = "The BGP session of r1 with 192.0.2.2 in VRF default"
LIMITS = {
    f'optics_rx_power_limit_dbm{{component="m1",bound="{bound}",severity="{severity}"}}': f"{limit}x40"
    for bound, limits in {"lower": (-10, -14), "upper": (4, 5)}.items()
    for severity, limit in zip(("warning", "critical"), limits, strict=True)
} | {
    'sensor_temperature_limit_celsius{component="c1",severity="warning"}': "70x40",
    'sensor_temperature_limit_celsius{component="c1",severity="critical"}': "80x40",
    f"interface_enabled{{{PORT}}}": "1x40",
}
# An alert, the series that it watches, a sample a minute that is just short of a fault, the fault, and the summary.
HISTORIES = [
    ("InterfaceDown", f"interface_up{{{PORT}}}", "1x28 0 0", "1x20 0x9", "p1 of r1 is enabled, but down"),
    (
        "InterfaceFlapping",
        f"interface_flaps_total{{{PORT}}}",
        "9x20 11x9",
        "9x20 13x9",
        "p1 of r1 keeps going down and up",
    ),
    (
        "InterfaceFlapping",
        f"interface_up{{{PORT}}}",
        "1x20 0 1x8",
        "1x20 0 1 0 1x6",
        "p1 of r1 keeps going down and up",
    ),
    (
        "InterfaceErrors",
        f"interface_errors_total{{{RECEIVE}}}",
        "0x25 9000x4",
        "0+120x30",
        "p1 of r1 has 2 receive errors a second",
    ),
    (
        "InterfaceDiscards",
        f"interface_discards_total{{{RECEIVE}}}",
        "0+540x30",
        "0+1200x30",
        "p1 of r1 has 20 receive discards a second",
    ),
    (
        "InterfaceNearlyFull",
        f"interface_utilization_ratio{{{RECEIVE}}}",
        "0.5x22 1x7",
        "0.95x30",
        "p1 of r1 uses 95% of its speed to receive",
    ),
    (
        "QueueDrops",
        f'queue_dropped_packets_total{{{PORT},queue="be"}}',
        "0+540x30",
        "0+1200x30",
        "Queue be on p1 of r1 drops 20 packets a second",
    ),
    *(
        (
            f"OpticsBeyond{severity.title()}Limit",
            f"optics_rx_power_dbm{{{LANE}}}",
            f"{limit}x30",
            f"{power}x30",
            f"m1 of r1 receives {power} dBm, beyond its {severity} limit",
        )
        for severity, limit, power in [
            ("warning", -10, -10.5),
            ("warning", 4, 4.5),
            ("critical", -14, -14.5),
            ("critical", 5, 5.5),
        ]
    ),
    ("BgpSessionDown", f"bgp_session_up{{{PEER}}}", "1x28 0 0", "1x20 0x9", f"{SESSION} is down"),
    (
        "BgpSessionFlapping",
        f"bgp_flaps_total{{{PEER}}}",
        "9x20 11x9",
        "9x20 12x9",
        f"{SESSION} keeps going down and up",
    ),
    (
        "BgpSessionFlapping",
        f"bgp_session_up{{{PEER}}}",
        "1x20 0 1 0 1x6",
        "1x20 0 1 0 1 0 1x4",
        f"{SESSION} keeps going down and up",
    ),
    *(
        (
            "BgpPrefixesFell",
            f"bgp_prefixes_received{{{PREFIXES}}}",
            well,
            "900x20 440x9",
            "The ipv4-unicast prefixes that r1 has from 192.0.2.2 in VRF default fell by more than half",
        )
        for well in ("900x20 450x9", "9x20 1x9")
    ),
    ("CpuBusy", 'cpu_utilization_ratio{component="c1"}', "0.5x22 1x7", "0.95x30", "The CPU of r1 (c1) is 95% busy"),
    ("MemoryNearlyFull", "memory_utilization_ratio{}", "0.9x30", "0.95x30", "The memory of r1 is 95% full"),
    *(
        (
            f"TemperatureBeyond{severity.title()}Limit",
            'sensor_temperature_celsius{component="c1"}',
            f"{limit}x30",
            f"{limit + 1}x30",
            f"c1 of r1 is at {limit + 1} °C, beyond its {severity} limit",
        )
        for severity, limit in [("warning", 70), ("critical", 80)]
    ),
    ("ComponentFailed", 'component_up{component="c1"}', "1x28 0 0", "1x20 0x9", "c1 of r1 does not work"),
    ("DeviceRestarted", "system_uptime_seconds{}", "1800+60x30", "9000+60x20 60+60x9", "r1 started 10m 0s ago"),
]


def history(alert, series, summary=None, labels=""):
    """Returns a test for promtool of what fires after half an hour. Two brokers serve each series."""
    inputs = [
        {"series": "network_" + name.replace("{", f'{{device="r1",site="ams1",instance="{broker}",'), "values": values}
        for name, values in (LIMITS | series).items()
        for broker in "ab"
    ]
    name = f"Network{alert}"
    labels = {"device": "r1", "site": "ams1", **dict(re.findall(r'(\w+)="(.*?)"', labels)), **RULES[name]["labels"]}
    firing = [{"exp_labels": labels, "exp_annotations": {"summary": summary}}] if summary else []
    checks = [{"alertname": name, "eval_time": "30m", "exp_alerts": firing}]
    return {"interval": "1m", "input_series": inputs, "alert_rule_test": checks}


def promtool(*arguments):
    done = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_alert_fires_once_on_its_fault_and_not_short_of_it(lab):
    promtool("check", "rules", ALERTS)
    assert {f"Network{alert}" for alert, *_ in HISTORIES} == RULES.keys()
    assert all(rule["for"] and rule["labels"]["severity"] in ("warning", "critical") for rule in RULES.values())
    tests = []
    for alert, series, well, faulty, summary in HISTORIES:
        tests += [history(alert, {series: well}), history(alert, {series: faulty}, summary, series)]
    promtool("test", "rules", lab.write("test.yaml", {"rule_files": [str(ALERTS)], "tests": tests}))


def test_alerts_outlast_changes_of_labels_and_spare_what_has_another_cause(lab):
    def renamed(name, labels, before, after):
        return {f'{name}{{{labels},description="old"}}': before, f'{name}{{{labels},description="new"}}': after}

    down, errors = "p1 of r1 is enabled, but down", "p1 of r1 has 2 receive errors a second"
    up, session = f"interface_up{{{PORT}}}", f"bgp_session_up{{{PEER}}}"
    grouped = f'bgp_session_up{{{PEER},peer_group="old"}}'
    dark = {
        f"optics_rx_power_dbm{{{PORT}}}": "-40x30",
        f'optics_rx_power_limit_dbm{{{PORT},bound="lower",severity="critical"}}': "-14x30",
    }
    disabled = {f"interface_enabled{{{PORT}}}": "0x30"}
    tests = [
        history("InterfaceDown", renamed("interface_up", PORT, "0x29", "_x30 0"), down, PORT),
        history("InterfaceDown", renamed("interface_up", PORT, "1x27", "_x28 0x2"), down, PORT),
        history("InterfaceDown", renamed("interface_up", PORT, "0x28", "_x29 1 1")),
        history("InterfaceDown", {up: "0x30"} | disabled),
        history(
            "InterfaceErrors",
            renamed("interface_errors_total", RECEIVE, "0+120x22", "_x23 2760+120x7"),
            errors,
            RECEIVE,
        ),
        # Some devices know a peer's AS only while its session is up.
        history(
            "BgpSessionDown",
            {f'bgp_session_up{{{PEER},peer_as="64500"}}': "1x27", session: "_x28 0x2"},
            f"{SESSION} is down",
            PEER,
        ),
        history("BgpSessionDown", {grouped: "0x29", session: "_x30 0"}, f"{SESSION} is down", PEER),
        history("BgpSessionDown", {grouped: "0x28", session: "_x29 1 1"}),
        history("BgpPrefixesFell", {f"bgp_prefixes_received{{{PREFIXES}}}": "900x20 0x9", session: "1x20 0x9"}),
        history("OpticsBeyondCriticalLimit", dark, "p1 of r1 receives -40.0 dBm, beyond its critical limit", PORT),
        history("OpticsBeyondCriticalLimit", dark | disabled),
        history("CpuBusy", {'cpu_utilization_ratio{cpu="0"}': "1x30", 'cpu_utilization_ratio{cpu="1"}': "0.2x30"}),
    ]
    promtool("test", "rules", lab.write("test.yaml", {"rule_files": [str(ALERTS)], "tests": tests}))
