"""A stand-in for a router's gNMI server, and a lab with such routers.

It is no vendor's software: it speaks the official messages, and behaves as a test tells it to.
"""

import contextlib
import json
import queue
import re
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
from grpc import StatusCode
from lab import TAGPUSH, TIMEOUT, Lab, eventually, free_address, table
from pygnmi.spec.v080 import gnmi_pb2 as gnmi
from pygnmi.spec.v080 import gnmi_pb2_grpc as service

YANG = [str(Path(__file__).parent / "router-models")]
MS = 1_000_000
KEPT = "the settings in force are kept"


def port(name, rest=""):
    return "/ports/port[name={}]".format(re.sub(r"([\]\\])", r"\\\1", name)) + (rest and f"/{rest}")


def drops(**ports):
    return {port(name, "state/counters/in-drops"): count for name, count in ports.items()}


# Each value is written as in RFC 7951, so a test can compare what a router sends with what a collector gets.
DATA = {
    port("p1", "state/description"): "uplink",
    port("p1", "state/status"): "UP",
    port("p1", "state/speed"): 500,
    port("p1", "state/offset"): -7,
    port("p1", "state/lanes"): [1, 2],
    port("p1", "state/counters/in-octets"): "10",
    port("p1", "state/counters/out-octets"): "20",
    port("p1", "state/counters/in-drops"): 1,
    port("p1", "state/counters/out-drops"): 2,
    "/system/hostname": "lab",
    "/system/boots": 3,
    "/chassis/fan[id=1]/rpm": 4000,
}


def only(*names):
    return {leaf: value for leaf, value in DATA.items() if leaf.rsplit("/", 1)[1] in names}


def path(text):
    """Parses `/a/b[key=value]` or `origin:/a/b` into a gNMI path."""
    origin, steps = re.fullmatch(r"(?:([\w-]+):)?(/.*|)", text, re.DOTALL).groups("")
    key = r"\[([^=]+)=((?:\\.|[^\]\\])*)\]"
    elements = [
        {"name": name, "key": {each: re.sub(r"\\(.)", r"\1", value) for each, value in re.findall(key, keys)}}
        for name, keys, *_ in re.findall(rf"/([^/\[]+)((?:{key})*)", steps)
    ]
    return gnmi.Path(origin=origin, elem=elements)


def text_of(path):
    steps = (step.name + "".join(f"[{key}={text}]" for key, text in step.key.items()) for step in path.elem)
    return (path.origin and f"{path.origin}:") + "/" + "/".join(steps)


def typed(value):
    if isinstance(value, gnmi.TypedValue):
        return value
    if isinstance(value, list):
        return gnmi.TypedValue(leaflist_val={"element": map(typed, value)})
    if isinstance(value, dict):
        return gnmi.TypedValue(json_ietf_val=json.dumps(value).encode())
    kind = {bool: "bool", int: "uint", float: "double", str: "string", bytes: "bytes"}[type(value)]
    return gnmi.TypedValue(**{"int_val" if kind == "uint" and value < 0 else f"{kind}_val": value})


def notification(leaves, prefix=None, target="", delete=(), **more):
    message = gnmi.Notification(
        update=[{"path": path(leaf), "val": typed(value)} for leaf, value in leaves.items()],
        delete=map(path, delete),
        prefix=prefix and path(prefix),
        **{"timestamp": time.time_ns(), **more},
    )
    if target:
        message.prefix.target = target
    return message


class Request:
    """A Subscribe or a Get that the device received. `pace` is a stream's interval in ms, or its mode's name."""

    def __init__(self, message, metadata):
        self.message, self.metadata = message, metadata
        self.outbox, self.is_open, self.rounds = queue.Queue(), False, 0
        entries = getattr(message, "subscription", [])
        self.full_paths = [
            gnmi.Path(origin=message.prefix.origin or each.origin, elem=[*message.prefix.elem, *each.elem])
            for each in [entry.path for entry in entries] or message.path
        ]
        # A wildcard means the same as no key.
        for step in (step for each in self.full_paths for step in each.elem):
            for key in [key for key, text in step.key.items() if text == "*"]:
                del step.key[key]
        self.paths = sorted(map(text_of, self.full_paths))
        self.interval = min((each.sample_interval for each in entries if each.mode == gnmi.SAMPLE), default=0)
        is_stream = entries and message.mode == gnmi.SubscriptionList.STREAM
        self.pace = (self.interval // MS or gnmi.SubscriptionMode.Name(entries[0].mode)) if is_stream else "ONCE"

    def select(self, leaves):
        def covers(asked, steps):
            return len(asked) <= len(steps) and all(
                one.name.split(":")[-1] == step.name and dict(one.key).items() <= dict(step.key).items()
                for one, step in zip(asked, steps, strict=False)
            )

        return {
            leaf: value
            for leaf, value in dict(leaves).items()
            if any(covers(each.elem, path(leaf).elem) for each in self.full_paths)
        }


class Device(service.gNMIServicer):
    """A gNMI server that serves `data`. Like some routers, it ends a stream whose client has closed its half."""

    def __init__(self, data=DATA, **behaviour):
        self.address, self.data, self.requests, self.capabilities_calls = free_address(), dict(data), [], 0
        self.encodings, self.models = ["JSON", "PROTO", "JSON_IETF"], []
        self.login = self.credentials = None
        # A test sets this to refuse requests: it returns a status code and its text, or None to accept.
        self.refuse = lambda request: None
        self.clock, self.stream_limit, self.limits_pings, self.is_silent = time.time_ns, 100, False, False
        # While this event is clear, new requests wait for their answer.
        self.gate, self.lock = threading.Event(), threading.Lock()
        self.gate.set()
        self.calls_per_connection = None
        assert behaviour.keys() <= vars(self).keys()
        vars(self).update(behaviour)
        self.start()

    def start(self):
        options = [("grpc.http2.max_ping_strikes", 2 if self.limits_pings else 0)]
        options += [("grpc.max_concurrent_streams", self.calls_per_connection)] if self.calls_per_connection else []
        self.server = grpc.server(ThreadPoolExecutor(32), options=options)
        service.add_gNMIServicer_to_server(self, self.server)
        if self.credentials:
            self.server.add_secure_port(self.address, self.credentials)
        else:
            self.server.add_insecure_port(self.address)
        self.server.start()

    def stop(self):
        self.gate.set()
        self.server.stop(0).wait()

    def streams(self):
        return [each for each in self.requests if each.is_open and each.pace != "ONCE"]

    def fetches(self):
        return [each for each in self.requests if each.pace == "ONCE"]

    def load(self):
        """Returns the `pace` and the leaves of each open stream."""
        return sorted(((each.pace, each.select(self.data)) for each in self.streams()), key=lambda each: str(each[0]))

    def send(self, leaves, **more):
        """Sends the leaves on every open stream, whatever paths the stream asked for."""
        eventually(lambda: bool(self.streams()))
        for stream in self.streams():
            stream.outbox.put(notification(leaves, **more))

    def change(self, leaves):
        self.data |= leaves
        for stream in self.streams():
            if not stream.interval and (own := stream.select(leaves)):
                stream.outbox.put(notification(own))

    def end_streams(self):
        for stream in self.streams():
            stream.outbox.put(None)

    def sample(self, request):
        request.rounds += 1
        return notification(request.select(self.data), timestamp=self.clock())

    def authenticate(self, context):
        metadata = dict(context.invocation_metadata())
        if self.login and (metadata.get("username"), metadata.get("password")) != self.login:
            context.abort(StatusCode.UNAUTHENTICATED, "who are you")
        return metadata

    def admit(self, message, context):
        request = Request(message, self.authenticate(context))

        def close():
            request.is_open = False
            request.outbox.put(None)

        with self.lock:
            self.requests.append(request)
            if len(self.streams()) >= self.stream_limit:
                context.abort(StatusCode.OUT_OF_RANGE, "too many subscriptions")
            if gnmi.Encoding.Name(message.encoding) not in self.encodings:
                context.abort(StatusCode.UNIMPLEMENTED, "not in that encoding")
            if refusal := self.refuse(request):
                context.abort(*refusal)
            request.is_open = True
            if not context.add_callback(close):
                close()
        self.gate.wait(TIMEOUT)
        return request

    def Capabilities(self, _, context):
        self.authenticate(context)
        self.capabilities_calls += 1
        return gnmi.CapabilityResponse(
            supported_encodings=self.encodings,
            supported_models=[{"name": name} for name in self.models],
            gNMI_version="0.10.0",
        )

    def Get(self, message, context):
        return gnmi.GetResponse(notification=[self.sample(self.admit(message, context))])

    def Subscribe(self, messages, context):
        if (first := next(messages, None)) is None:
            return
        request = self.admit(first.subscribe, context)
        if (initial := self.sample(request)).update:
            yield gnmi.SubscribeResponse(update=initial)
        yield gnmi.SubscribeResponse(sync_response=True)
        if request.pace == "ONCE":
            return

        def await_half_close():
            with contextlib.suppress(grpc.RpcError):
                list(messages)
            request.outbox.put(None)

        threading.Thread(target=await_half_close, daemon=True).start()
        while True:
            try:
                update = request.outbox.get(timeout=request.interval / 1e9 or None)
            except queue.Empty:
                if self.is_silent:
                    continue
                update = self.sample(request)
            if update is None:
                return
            yield gnmi.SubscribeResponse(update=update)


def endpoint(address):
    host, number = address.split(":")
    return host, int(number)


class Relay:
    """A TCP proxy with a loopback address of its own. Tests use it to freeze or cut connections."""

    def __init__(self, destination):
        self.address, self.sockets, self.frozen = free_address(), [], []
        # While this is false, the relay carries no data, even on new connections.
        self.is_open, self.bytes = True, 0
        self.host = endpoint(self.address)[0]
        self.listener = socket.create_server(endpoint(self.address))
        threading.Thread(target=self.accept, args=[endpoint(destination)], daemon=True).start()

    def accept(self, destination):
        with contextlib.suppress(OSError):
            while True:
                near = self.listener.accept()[0]
                try:
                    pair = near, socket.create_connection(destination, source_address=(self.host, 0))
                except ConnectionError:
                    near.close()
                    continue
                self.sockets += pair
                for ends in pair, pair[::-1]:
                    threading.Thread(target=self.copy, args=ends, daemon=True).start()

    def copy(self, source, sink):
        with contextlib.suppress(OSError):
            while piece := source.recv(1 << 16):
                if self.is_open and source not in self.frozen:
                    self.bytes += len(piece)
                    sink.sendall(piece)
        with contextlib.suppress(OSError):
            if self.is_open and source not in self.frozen:
                sink.shutdown(socket.SHUT_WR)

    def freeze(self):
        """Stops carrying data on the existing connections, but keeps them open."""
        self.frozen = list(self.sockets)

    def cut(self):
        for each in list(self.sockets):
            with each, contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def stop(self):
        self.sockets.insert(0, self.listener)
        self.cut()


def flatten(tree, parent=""):
    """Yields the path and value of each leaf of RFC 7951 data. It leaves out key leaves and module names."""
    for name, value in tree.items():
        here = f"{parent}/{name.split(':')[-1]}"
        if isinstance(value, dict):
            yield from flatten(value, here)
        elif isinstance(value, list) and isinstance(value[0], dict):
            for entry in value:
                own = port(entry["name"]) if "name" in entry else f"{here}[id={entry['id']}]"
                yield from flatten(entry, own)
        elif name not in ("name", "id"):
            yield here, value


class Watch:
    """A `tagpush watch` process. `what` is an XPath if it starts with a slash, and otherwise a tag query."""

    def __init__(self, lab, what, period, device):
        terms = ["--xpath", what] if what.startswith("/") else [what]
        terms += ["--period", period] if period else ["--on-change"]
        self.process = lab.start(TAGPUSH, "watch", "--format", "json", "--server", lab.grpc, "--device", device, *terms)

    def notifications(self):
        """Returns the name and the content of each notification so far."""
        envelopes = (each["ietf-restconf:notification"] for each in self.process.documents())
        return [(name.split(":")[1], body) for each in envelopes for name, body in each.items() if ":" in name]

    def names(self):
        return [name for name, _ in self.notifications()]

    def updates(self, device="r1"):
        return [body for _, body in self.notifications() if body.get("tagpush:device") == device]

    def latest(self, device="r1"):
        return (self.updates(device) or [{}])[-1]

    def leaves(self, device="r1"):
        """Returns the leaves of the last `push-update`, or None before the first."""
        full = [each for each in self.updates(device) if "datastore-changes" not in each]
        return dict(flatten(full[-1].get("datastore-contents", {}))) if full else None

    def edits(self, device="r1"):
        patches = (each.get("datastore-changes", {}).get("yang-patch", {}) for each in self.updates(device))
        return [
            (edit["operation"], *edit.get("value", {}).values()) for each in patches for edit in each.get("edit", [])
        ]

    def states(self, device="r1"):
        """Returns the states that the updates gave the data, such as live or stale, without repeats in a row."""
        states = []
        for update in self.updates(device):
            state = "stale" if "tagpush:stale" in update else "incomplete" if "incomplete-update" in update else "live"
            if "incomplete-update" in update and not (
                update.get("datastore-contents") or update.get("datastore-changes")
            ):
                state = "withdrawn"
            if states[-1:] != [state]:
                states.append(state)
        return states

    def await_more(self, count=3, device="r1"):
        enough = len(self.updates(device)) + count
        eventually(lambda: len(self.updates(device)) >= enough)


def router(name, device, **settings):
    """Returns the settings of a gNMI router. `missed_intervals` is high, so no data ages out on a slow machine."""
    usual = {"source": "gnmi", "address": device.address, "tls": False, "yang": YANG, "missed_intervals": 300}
    return table("device", name=name, **usual | settings)


class RouterLab(Lab):
    """A lab whose broker has only the devices that the test gives it."""

    def __init__(self, folder):
        super().__init__(folder)
        self.listeners = ""

    def device(self, data=DATA, **behaviour):
        return self.keep(Device(data, **behaviour))

    def configure(self, tables):
        listen = f'[listen]\ngrpc = "{self.grpc}"\nhttp = "{self.http}"\n{self.listeners}'
        return self.write("tagpush.toml", "".join([*tables, listen]))

    def serve(self, *tables):
        self.broker = self.start(*self.wrapper, TAGPUSH, "serve", "--config", self.configure(tables))
        eventually(lambda: "INFO ready" in self.log() or self.broker.child.poll() is not None)
        assert self.broker.child.poll() is None, self.log()

    def reload(self, *tables, outcome="reloaded"):
        """Reloads the broker with these settings, and returns what it logged about the reload."""
        before = len(self.log())
        self.configure(tables)
        self.broker.signal("SIGHUP")
        eventually(lambda: any(each in self.log()[before:] for each in ("reloaded", KEPT)))
        assert (KEPT in self.log()[before:]) == (outcome == KEPT), self.log()[before:]
        return self.log()[before:]

    def watch(self, what="/", period="100ms", device="*"):
        """Starts `tagpush watch`. With no period, it subscribes on change."""
        return Watch(self, what, period, device)

    def await_status(self, device, *words):
        """Waits until `tagpush status` has a line about the device that contains all the words."""

        def missing():
            status = self.command("status")
            lines = [line for line in status.splitlines() if re.match(rf"{device}\b", line)]
            return None if any(all(word in line for word in words) for line in lines) else f"{words} in\n{status}"

        eventually(missing, None)
