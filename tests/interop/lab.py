"""A broker with the devices r1 and r2, and the processes around it."""

import json
import os
import random
import re
import signal
import socket
import subprocess
import time
import urllib.request
from pathlib import Path

TAGPUSH = os.environ.get("TAGPUSH", "tagpush")
MODELS = Path(__file__).parent / "models"
# The timeout of every wait, in seconds. Only a failing test waits this long.
TIMEOUT = int(os.environ.get("TAGPUSH_TEST_PATIENCE", "90"))
# A double cannot hold this integer exactly.
BIG = 2**53 + 1
AWKWARD = 'Zürich "4711" \\ <a>\n[b]/c'
RICH_PORT = {
    "name": "eth 2/7:3",
    "description": "4711",
    "mtu": 9000,
    "lanes": [1, 2],
    "state": {
        "status": "UP",
        "rx-drops": str(BIG),
        "temperature": "31.5",
        "offset": -7,
        "serial": "AQID",
        "looped": [None],
        "sent": {"code": "a"},
        "received": {"code": AWKWARD},
        "sent-code": "c",
    },
}


def free_address():
    """Returns a free port on a random loopback address, so that no other process takes the port."""
    with socket.socket() as probe:
        probe.bind((f"127.{random.randint(1, 254)}.{random.randint(0, 255)}.{random.randint(1, 254)}", 0))
        return "{}:{}".format(*probe.getsockname())


def is_listening(address):
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


def eventually(probe, expected=True):
    deadline = time.monotonic() + TIMEOUT
    while (found := probe()) != expected and time.monotonic() < deadline:
        time.sleep(0.05)
    if found != expected:
        raise AssertionError(f"{str(found)[:1500]}\nis not\n{str(expected)[:1500]}")


def fetch(url):
    return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).read().decode()


def table(kind, **settings):
    def value(given):
        if isinstance(given, dict):
            return "{" + ", ".join(f"{key} = {value(each)}" for key, each in given.items()) + "}"
        return json.dumps(given)

    # Telegraf's tables have a dot in their names, and keep the underscores in their keys.
    dash = "_" if "." in kind else "-"
    return f"[[{kind}]]\n" + "".join(f"{key.replace('_', dash)} = {value(each)}\n" for key, each in settings.items())


class Process:
    def __init__(self, folder, command):
        self.output, self.log = (folder / f"{Path(command[0]).name}-{time.time_ns()}.{end}" for end in ("out", "log"))
        environment = {name: text for name, text in os.environ.items() if not name.lower().endswith("_proxy")}
        with self.output.open("w") as output, self.log.open("w") as log:
            self.child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=log, cwd=folder, env=environment
            )
        self.parsed, self.offset = [], 0

    def documents(self):
        """Returns the complete JSON values that the process has printed so far."""
        with self.output.open("rb") as output:
            output.seek(self.offset)
            text, position = output.read().decode(errors="ignore"), 0
        try:
            while start := re.compile(r"[\[{]").search(text, position):
                document, position = json.JSONDecoder().raw_decode(text, start.start())
                self.parsed.append(document)
        except json.JSONDecodeError:
            pass
        self.offset += len(text[:position].encode())
        return self.parsed

    def signal(self, name):
        self.child.send_signal(signal.Signals[name])

    def stop(self):
        self.child.kill()
        self.child.wait()


class Lab:
    def __init__(self, folder):
        self.folder, self.processes, self.peers = folder, [], []
        self.grpc, self.http = free_address(), free_address()
        # The broker is started through this command prefix, if a test sets one.
        self.wrapper = []
        self.set_drops("r1", {"p1": 1, "p2": BIG})
        self.set_drops("r2", {"p1": 21})

    def start(self, *command):
        self.processes.append(Process(self.folder, [str(each) for each in command]))
        return self.processes[-1]

    def keep(self, peer):
        """Has a server of the test's own stopped with the lab."""
        self.peers.append(peer)
        return peer

    def write(self, name, text):
        (self.folder / "new").write_text(text if isinstance(text, str) else json.dumps(text))
        return (self.folder / "new").rename(self.folder / name)

    def set_ports(self, device, ports, alarms=()):
        cards = {"card": [{"name": "c1", "description": "main", "port": ports}]}
        self.write(f"{device}.json", {"lab:cards": cards, "lab:alarms": {"alarm": [{"text": text} for text in alarms]}})

    def set_drops(self, device, drops):
        self.set_ports(device, [{"name": name, "state": {"rx-drops": str(count)}} for name, count in drops.items()])

    def serve(self, *tables, top="", **listeners):
        devices = [
            table("device", name=name, source="file", path=f"{name}.json", yang=[str(MODELS)]) for name in ("r1", "r2")
        ]
        listeners = {"grpc": self.grpc, "http": self.http, **listeners}
        listen = "".join(f'{name.replace("_", "-")} = "{address}"\n' for name, address in listeners.items())
        self.write("tagpush.toml", "".join([top, "[listen]\n", listen, *devices, *tables]))
        self.restart()

    def restart(self):
        self.broker = self.start(*self.wrapper, TAGPUSH, "serve", "--config", self.folder / "tagpush.toml")
        eventually(lambda: "INFO ready" in self.broker.log.read_text() or self.broker.child.poll() is not None)
        assert self.broker.child.poll() is None, self.broker.log.read_text()

    def log(self):
        return self.broker.log.read_text()

    def peak_memory(self):
        return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{self.broker.child.pid}/status").read_text())[1]) << 10

    def command(self, *arguments):
        return subprocess.run(
            [TAGPUSH, *arguments, "--server", self.grpc], check=True, capture_output=True, text=True
        ).stdout

    def metrics(self):
        return fetch(f"http://{self.http}/metrics")

    def metric(self, name, **labels):
        series = (
            "tagpush_"
            + name
            + ("{" + ",".join(f'{key}="{text}"' for key, text in labels.items()) + "}" if labels else "")
        )
        return float(dict(line.rsplit(" ", 1) for line in self.metrics().splitlines() if line)[series])

    def certificate(self, host):
        """Makes a self-signed certificate for `host`, and returns it with its key."""
        cert, key = self.folder / "cert.pem", self.folder / "key.pem"
        make = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=lab -addext basicConstraints=CA:false -addext"
        subprocess.run(
            [*make.split(), f"subjectAltName=IP:{host}", "-out", cert, "-keyout", key], check=True, capture_output=True
        )
        return str(cert), str(key)

    def close(self):
        for process in self.processes:
            process.stop()
            print(f"--- {process.log.name}\n{process.log.read_text()[-3000:]}")
        for peer in self.peers:
            peer.stop()
