#!/usr/bin/env python3
"""Shows what two routers are asked for, and what they send, for the query `loss` and for everything."""

import json
import os
import random
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
ROUTERS = {"edge": "ietf-interfaces over NETCONF", "core": "acme-ports over gNMI"}
TIMEOUT_SECONDS = 90

Json = dict[str, object]


class Fetched(NamedTuple):
    paths: list[str]
    leaves: int


def interface(number: int, rng: random.Random) -> Json:
    statistics = {"discontinuity-time": "2025-01-06T04:00:00Z", "in-unknown-protos": rng.randrange(20)}
    for way in ("in", "out"):
        packets = rng.randrange(10**8, 10**11)
        statistics |= {
            f"{way}-octets": str(packets * rng.randrange(300, 1200)),
            f"{way}-unicast-pkts": str(packets),
            f"{way}-multicast-pkts": str(packets // 900),
            f"{way}-broadcast-pkts": str(packets // 40_000),
            f"{way}-discards": rng.randrange(5000),
            f"{way}-errors": rng.randrange(40),
        }
    return {
        "name": f"ge-0/0/{number}",
        "description": f"customer {1000 + number}",
        "type": "iana-if-type:ethernetCsmacd",
        "enabled": True,
        "admin-status": "up",
        "oper-status": "up",
        "last-change": "2025-01-06T04:02:11Z",
        "if-index": number + 1,
        "phys-address": f"00:00:5e:00:53:{number:02x}",
        "speed": str(10**9),
        "statistics": statistics,
    }


def queue(number: int, rng: random.Random) -> Json:
    packets = rng.randrange(10**7, 10**11)
    return {
        "class": number,
        "scheduler": "strict" if number == 7 else "weighted",
        "weight": 5 * (number + 1),
        "limit": 4_000_000,
        "depth": rng.randrange(50_000),
        "peak-depth": rng.randrange(50_000, 4_000_000),
        "sent-packets": str(packets),
        "sent-bytes": str(packets * rng.randrange(300, 1200)),
        "ecn-marked-packets": str(packets // 70_000),
        "tail-drops": str(rng.randrange(9000)),
    }


def port(number: int, rng: random.Random) -> Json:
    mac = {"rx-crc-errors": rng.randrange(40)}
    for way in ("rx", "tx"):
        frames = rng.randrange(10**10, 10**12)
        mac |= {f"{way}-frames": frames, f"{way}-bytes": frames * 780, f"{way}-pause-frames": rng.randrange(300)}
    return {
        "id": f"1/{number}",
        "label": f"to edge {number}",
        "link": "up",
        "speed": 100,
        "mtu": 9192,
        "optics": {
            "part-number": "ACME-100G-LR4",
            "serial-number": f"A{rng.randrange(10**8):08}",
            "temperature": f"{rng.uniform(30, 50):.1f}",
            "rx-power": f"{rng.uniform(-7, -1):.2f}",
            "tx-power": f"{rng.uniform(0, 3):.2f}",
        },
        "mac": {name: str(count) for name, count in mac.items()},
        "queue": [queue(each, rng) for each in range(8)],
    }


def find_or_build() -> str:
    if given := os.environ.get("TAGPUSH"):
        return given
    build = """source scripts/install.sh
        prepare_demo_build
        cargo build --profile demo --locked --quiet"""
    subprocess.run(["bash", "-euc", build], cwd=ROOT, check=True)
    return str(ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "demo" / "tagpush")


def free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{probe.getsockname()[1]}" for probe in probes]


@contextmanager
def running(command: list[str], log: Path, *awaited: str) -> Iterator[None]:
    """Runs the command during the `with` block, which begins once the command has printed each awaited text."""
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output) as process:
        try:
            deadline = time.monotonic() + TIMEOUT_SECONDS
            while not all(text in log.read_text() for text in awaited):
                if process.poll() is not None or time.monotonic() > deadline:
                    sys.exit(f"{' '.join(command)} did not get ready:\n{log.read_text()[-2000:]}")
                time.sleep(0.05)
            yield
        finally:
            process.kill()


@contextmanager
def serving(tagpush: str, folder: Path, name: str, settings: str) -> Iterator[None]:
    config = folder / f"{name}.toml"
    config.write_text(f'state-dir = "{name}-state"\n{settings}')
    with running([tagpush, "serve", "--log", "info", "--config", str(config)], folder / f"{name}.log", "INFO ready"):
        yield


def asked_paths(status: str) -> dict[str, list[str]]:
    paths: dict[str, list[str]] = {}
    rows = status.partition("ASKED OF")[2].split("\n\n")[0]
    for row in re.split(r"\n(?=\S)", rows)[1:]:
        paths.setdefault(row.split()[0], []).extend(re.findall(r"(?<=\s)/[^\s,]*", row))
    return paths


def measure(tagpush: str, folder: Path, devices: str, *selection: str) -> dict[str, Fetched]:
    """Returns what each router was asked for and sent. A new broker and a long period give one update each."""
    grpc, http = free_addresses(2)
    watch = [tagpush, "watch", *selection, "--device", "*", "--period", "60m", "--format", "json", "--server", grpc]
    updates = folder / "updates.json"
    with (
        serving(tagpush, folder, "broker", f'listen = {{ grpc = "{grpc}", http = "{http}" }}\n{devices}'),
        running(watch, updates, *(f'"tagpush:device":"{name}"' for name in ROUTERS)),
    ):
        status = subprocess.check_output([tagpush, "status", "--all-paths", "--server", grpc], text=True)
        if "incomplete-update" in updates.read_text():
            sys.exit(f"a router did not send all that it was asked for:\n{status}")
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{http}/metrics") as page:
            counts = dict(re.findall(r'tagpush_device_leaves_in_total\{device="(\w+)"\} (\d+)', page.read().decode()))
    return {name: Fetched(asked_paths(status)[name], int(counts[name])) for name in ROUTERS}


def compare(tagpush: str, folder: Path) -> tuple[dict[str, Fetched], dict[str, Fetched]]:
    rng = random.Random(1)
    data = {
        "edge": {"ietf-interfaces:interfaces": {"interface": [interface(each, rng) for each in range(48)]}},
        "core": {"acme-ports:chassis": {"port": [port(each, rng) for each in range(32)]}},
    }
    shutil.copytree(HERE / "models", folder / "core")
    (folder / "edge").mkdir()
    for module in ("ietf-interfaces", "iana-if-type"):
        shutil.copy(ROOT / "yang" / f"{module}.yang", folder / "edge")

    netconf, gnmi = free_addresses(2)
    devices = f"""
        [[device]]
        name = "edge"
        source = "netconf"
        address = "{netconf}"
        username = "any"
        password = "any"
        host-key = false
        yang = ["edge"]

        [[device]]
        name = "core"
        source = "gnmi"
        address = "{gnmi}"
        tls = false
        yang = ["core"]
    """
    with ExitStack() as routers:
        for name, listener in [("edge", f'netconf = "{netconf}"'), ("core", f'grpc = "{gnmi}"')]:
            (folder / f"{name}.json").write_text(json.dumps(data[name]))
            device = f'name = "{name}", source = "file", path = "{name}.json", yang = ["{name}"]'
            routers.enter_context(
                serving(tagpush, folder, name, f"listen = {{ {listener} }}\ndevice = [{{ {device} }}]")
            )
        return measure(tagpush, folder, devices, "loss"), measure(tagpush, folder, devices, "--xpath", "/")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        loss, everything = compare(find_or_build(), Path(folder))
    for name, kind in ROUTERS.items():
        print(f"For `loss`, {name} ({kind}) was asked for:", *loss[name].paths, sep="\n  ", end="\n\n")
    rows = [(name, loss[name].leaves, everything[name].leaves) for name in ROUTERS]
    rows.append(("both", sum(row[1] for row in rows), sum(row[2] for row in rows)))
    print("Leaves fetched for one update:\nROUTER  LOSS  EVERYTHING  SAVED")
    for name, narrow, whole in rows:
        print(f"{name:6}  {narrow:4}  {whole:10}  {1 - narrow / whole:5.0%}")


if __name__ == "__main__":
    main()
