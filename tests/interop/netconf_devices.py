"""NETCONF devices on loopback, a real one and a stand-in, and a broker that has routers as its sources."""

import contextlib
import getpass
import itertools
import os
import re
import socket
import subprocess
import threading
import urllib.parse
import xml.etree.ElementTree as ET
from datetime import UTC, datetime
from pathlib import Path

import paramiko
from lab import MODELS, TAGPUSH, TIMEOUT, Lab, eventually, free_address, table
from ncclient import manager

IETF = "urn:ietf:params:xml:ns:yang:ietf-"
BASE = "urn:ietf:params:xml:ns:netconf:base:1.0"
NOTIFICATION = "urn:ietf:params:xml:ns:netconf:notification:1.0"
# With these settings, no data ages out on a slow machine.
NO_AGEING = {"missed_intervals": 200}


class Broker(Lab):
    """A broker with only the devices that it is given. It runs in a subfolder of the lab, and stops with the lab."""

    def __init__(self, lab, name="broker"):
        (lab.folder / name).mkdir()
        super().__init__(lab.folder / name)
        self.processes = lab.processes

    def serve(self, *tables, top="", **listeners):
        listeners = {"grpc": self.grpc, "http": self.http, **listeners}
        listen = "".join(f'{name.replace("_", "-")} = {{ address = "{at}" }}\n' for name, at in listeners.items())
        settings = self.write("tagpush.toml", "".join([top, "[listen]\n", listen, *tables]))
        self.broker = self.start(TAGPUSH, "serve", "--config", settings)
        eventually(lambda: "INFO ready" in self.broker.log.read_text() or self.broker.child.poll() is not None)
        assert self.broker.child.poll() is None, self.broker.log.read_text()

    def watch(self, *selection, period="200ms"):
        """Starts `tagpush watch` for all devices. With no period, it subscribes on change."""
        pace = ("--period", period) if period else ("--on-change",)
        return Watch(
            self.start(TAGPUSH, "watch", *selection, *pace, "--device", "*", "--format", "json", "--server", self.grpc)
        )

    def tagged(self, query, device="r1"):
        """Returns the paths that a tag query selects."""
        command = [TAGPUSH, "tags", query, "--device", device, "--server", self.grpc]
        return re.findall(r"^/\S+", subprocess.run(command, capture_output=True, text=True).stdout, re.MULTILINE)

    def row(self, device):
        """Returns the device's first row in `tagpush status`."""
        return next(row for row in self.command("status").split("\n") if row.startswith(f"{device} "))

    def streams(self, device, state):
        """Returns the device's rows with this state in the "ASKED OF" table of `tagpush status`."""
        rows = self.command("status", "--all-paths").partition("ASKED OF")[2].split("\n\n")[0]
        return [row for row in re.split(r"\n(?=\S)", rows) if row.startswith(f"{device} ") and state in row.split()]

    def count(self, name, device="r1"):
        return self.metric(f"device_{name}_total", device=device)


class Watch:
    def __init__(self, process):
        self.process = process

    def updates(self, device="r1"):
        """Returns each push-update and push-change-update so far."""
        assert self.process.child.poll() is None, self.process.log.read_text()
        bodies = (each["ietf-restconf:notification"].items() for each in self.process.documents())
        found = (update for body in bodies for name, update in body if name.startswith("ietf-yang-push:push-"))
        return [update for update in found if update["tagpush:device"] == device]

    def flags(self, device="r1"):
        """Returns the incomplete and stale flags of the last update, or None before the first update."""
        updates = self.updates(device)
        return {"incomplete-update", "tagpush:stale"} & updates[-1].keys() if updates else None

    def leaves(self, device="r1"):
        """Returns the data that a collector would hold: each push-update replaces it, and each patch edits it."""
        held = {}
        for update in self.updates(device):
            if "datastore-contents" in update:
                held = leaves(update["datastore-contents"])
            for edit in update.get("datastore-changes", {}).get("yang-patch", {}).get("edit", []):
                target = tuple(urllib.parse.unquote(step.split(":")[-1]) for step in edit["target"].split("/") if step)
                held = {path: value for path, value in held.items() if path[: len(target)] != target}
                held |= leaves(edit.get("value", {}), target[:-1])
        return held

    def drops(self, device="r1"):
        found = self.leaves(device).items()
        return {path[2].removeprefix("port="): int(count) for path, count in found if path[-1] == "rx-drops"}


def leaves(members, above=()):
    """Flattens JSON data into values by path. A step is `node` or `list=name`. A list without keys is one value."""
    found = {}
    for member, value in members.items():
        name = member.split(":")[-1]
        if isinstance(value, dict):
            found |= leaves(value, (*above, name))
        elif isinstance(value, list) and all(isinstance(entry, dict) and "name" in entry for entry in value):
            for entry in value:
                found |= leaves(entry, (*above, f"{name}={entry['name']}"))
        elif isinstance(value, list) and all(isinstance(entry, int | str) for entry in value):
            found |= {(*above, f"{name}={entry}"): entry for entry in value}
        else:
            found[(*above, name)] = value
    return found


def file_device(name, **more):
    return table("device", name=name, source="file", path=f"{name}.json", yang=[str(MODELS)], **more)


def tagpush_login(address):
    """Returns the device settings that log in to the NETCONF listener of a tagpush without users."""
    return {"source": "netconf", "address": address, "username": "any", "password": "any", "host_key": False}


def now():
    return datetime.now(UTC).isoformat()


def cards_xml(drops, description=""):
    """Returns the XML of ports with these drops. The first port gets `description`, which is not escaped."""
    descriptions = itertools.chain([description and f"<description>{description}</description>"], itertools.repeat(""))
    entries = "".join(
        f"<port><name>{name}</name>{text}<state><rx-drops>{count}</rx-drops></state></port>"
        for (name, count), text in zip(drops.items(), descriptions, strict=False)
    )
    return f'<cards xmlns="urn:lab"><card><name>c1</name>{entries}</card></cards>'


def patch_xml(changes, patch_id):
    """Returns the edits of a YANG Patch that sets the drops of ports. A port whose count is None is deleted."""
    edits = []
    for number, (name, count) in enumerate(changes.items()):
        target = f"<target>/lab:cards/card=c1/port={name}"
        if count is None:
            edit = f"<operation>delete</operation>{target}</target>"
        else:
            edit = f"<operation>replace</operation>{target}/state/rx-drops</target>"
            edit += f'<value><rx-drops xmlns="urn:lab">{count}</rx-drops></value>'
        edits.append(f"<edit><edit-id>{number}</edit-id>{edit}</edit>")
    return f"<patch-id>{patch_id}</patch-id>" + "".join(edits)


def make_key(path):
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "", "-f", path], check=True)
    return path


def public_key(path):
    return Path(f"{path}.pub").read_text().strip()


def fingerprint(path):
    return subprocess.run(["ssh-keygen", "-lf", path], check=True, capture_output=True, text=True).stdout.split()[1]


class Netconfd:
    """Yuma123's netconfd behind an sshd of its own. It reports this machine's interfaces, and configures none."""

    def __init__(self, lab, **sshd_settings):
        self.lab, self.address, self.user = lab, free_address(), getpass.getuser()
        self.host, self.port = self.address.split(":")
        self.host_key, self.key = make_key(lab.folder / "host_key"), make_key(lab.folder / "user_key")
        # netconfd's interfaces module aborts without this command, which Debian leaves out.
        lab.write("get-interface-ipv4", "#!/bin/sh\n").chmod(0o755)
        (lab.folder / "data").mkdir()
        empty = lab.write("netconfd.conf", "netconfd {\n}\n")
        # A socket's path has room for 107 bytes, so both ends name it from the lab's folder.
        self.netconfd = lab.start(
            *("env", "-i", f"HOME={lab.folder}", f"PATH={lab.folder}:/usr/bin:/bin", "/usr/sbin/netconfd"),
            *(f"--config={empty}", f"--home={lab.folder}", f"--yuma-home={lab.folder}", "--no-startup"),
            *("--module=ietf-interfaces", "--module=iana-if-type", f"--superuser={self.user}"),
            *(f"--port={self.port}", "--ncxserver-sockname=netconfd.sock"),
        )
        subsystem = f"/usr/sbin/netconf-subsystem --ncxserver-sockname={self.port}@netconfd.sock"
        settings = {
            "ListenAddress": self.address,
            "HostKey": self.host_key,
            "AuthorizedKeysFile": f"{self.key}.pub",
            "AuthenticationMethods": "publickey",
            "StrictModes": "no",
            "DisableForwarding": "yes",
            "PidFile": "none",
            "Subsystem": "netconf /usr/sbin/netconf-subsystem",
            "ForceCommand": f"cd {lab.folder} && exec {subsystem}",
            **sshd_settings,
        }
        config = lab.write("sshd_config", "".join(f"{key} {value}\n" for key, value in settings.items()))
        if os.geteuid() == 0:
            # When run as root, sshd needs this folder for its chroot. Only the system's service creates it.
            os.makedirs("/run/sshd", exist_ok=True)
        self.sshd = lab.start("/usr/sbin/sshd", "-D", "-e", "-f", config)
        eventually(lambda: (lab.folder / "netconfd.sock").exists() and "listening" in self.sshd.log.read_text())

    def settings(self, **more):
        login = {"username": self.user, "private_key": str(self.key)}
        return {"source": "netconf", "address": self.address, **login, **NO_AGEING, **more}

    def connect(self):
        return manager.connect(
            host=self.host,
            port=self.port,
            username=self.user,
            key_filename=str(self.key),
            hostkey_b64=public_key(self.host_key).split()[1],
            allow_agent=False,
            look_for_keys=False,
            timeout=TIMEOUT,
        )

    def stop(self):
        self.sshd.stop()
        self.netconfd.stop()


class StandIn(paramiko.ServerInterface):
    """A stand-in for a router with YANG-Push, as no registry has a real one: RFC 8641, or with `xe` the earlier
    dialect of IOS XE. It speaks NETCONF 1.0, has the module `lab`, and heeds only the top nodes of a filter.
    It has no YANG library: its hello lists the modules.

    `periodic` and `on_change` say what it does with a subscription of that kind: "serve" it, "refuse" it, accept
    it and stay "silent", or send the first update "early", before the reply.
    """

    REFUSAL = "this platform cannot push that"

    def __init__(self, xe=False, periodic="serve", on_change="serve"):
        self.xe, self.periodic, self.on_change = xe, periodic, on_change
        self.drops, self.description = {"p1": 1, "p2": 2}, ""
        # `asked` lists each subscription request as (XPath, centiseconds or None). `running` has the live ones by id.
        self.asked, self.running, self.patch_ids = [], {}, itertools.count()
        self.ids, self.lock, self.stopped = itertools.count(2**31), threading.RLock(), threading.Event()
        self.address, self.key, self.transports = free_address(), paramiko.ECDSAKey.generate(), []
        host, port = self.address.split(":")
        self.listener = socket.create_server((host, int(port)))
        self.spawn(self.accept)

    def settings(self, **more):
        login = {"username": "ann", "password": "hunter2", "host_key": self.key.fingerprint}
        own = {"source": "netconf", "address": self.address, "yang": [str(MODELS)], "missed_intervals": 10}
        return own | login | more

    def change(self, changes):
        """Applies `changes`, given as for `patch_xml`, and sends them to the on-change subscriptions."""
        with self.lock:
            self.drops = {name: count for name, count in (self.drops | changes).items() if count is not None}
            namespace = f' xmlns="{IETF}yang-patch"' if self.xe else ""
            patch = f"<yang-patch{namespace}>{patch_xml(changes, next(self.patch_ids))}</yang-patch>"
            for number, (_, xpath, period) in self.running.items():
                if period is None and "cards" in xpath:
                    self.push(number, "push-change-update", "datastore-changes", patch)

    def stop(self):
        self.stopped.set()
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()
        for transport in self.transports:
            transport.close()

    def check_auth_password(self, username, password):
        return paramiko.AUTH_SUCCESSFUL if (username, password) == ("ann", "hunter2") else paramiko.AUTH_FAILED

    def check_channel_request(self, kind, number):
        return paramiko.OPEN_SUCCEEDED

    def check_channel_subsystem_request(self, channel, name):
        self.spawn(self.converse, channel)
        return True

    def spawn(self, work, *arguments):
        def until_closed():
            with contextlib.suppress(OSError, EOFError):
                work(*arguments)

        threading.Thread(target=until_closed, daemon=True).start()

    def accept(self):
        while True:
            transport = paramiko.Transport(self.listener.accept()[0])
            self.transports.append(transport)
            transport.add_server_key(self.key)
            transport.start_server(threading.Event(), self)

    def send(self, channel, text):
        with self.lock, contextlib.suppress(OSError, EOFError):
            channel.sendall(text.encode(errors="surrogateescape") + b"]]>]]>")

    def modules(self):
        push = "event-notifications" if self.xe else "subscribed-notifications"
        revision = "2016-10-28" if self.xe else "2019-09-09"
        return [
            ("lab", "2030-01-01", "urn:lab"),
            *((f"ietf-{name}", revision, IETF + name) for name in (push, "yang-push")),
        ]

    def converse(self, channel):
        listed = [f"{namespace}?module={name}&amp;revision={date}" for name, date, namespace in self.modules()]
        offer = "".join(f"<capability>{each}</capability>" for each in ["urn:ietf:params:netconf:base:1.0", *listed])
        self.send(
            channel, f'<hello xmlns="{BASE}"><capabilities>{offer}</capabilities><session-id>1</session-id></hello>'
        )
        unread = b""
        while received := channel.recv(65536):
            *messages, unread = (unread + received).split(b"]]>]]>")
            for rpc in (ET.fromstring(message.strip()) for message in messages):
                if rpc.tag == f"{{{BASE}}}rpc":
                    # The lock keeps updates from coming before a subscription's reply, unless the test asks for that.
                    with self.lock:
                        self.answer(channel, rpc)
        with self.lock:
            self.running = {number: terms for number, terms in self.running.items() if terms[0] is not channel}

    def answer(self, channel, rpc):
        def reply(body):
            self.send(channel, f'<rpc-reply xmlns="{BASE}" message-id="{rpc.get("message-id")}">{body}</rpc-reply>')

        own, request = IETF + ("event-notifications" if self.xe else "subscribed-notifications"), rpc[0]
        if request.tag == f"{{{BASE}}}get":
            reply(f"<data>{self.data(' '.join(top.tag for top in request.iterfind('{*}filter/*')))}</data>")
        elif request.tag == f"{{{own}}}establish-subscription":
            self.establish(channel, request, own, reply)
        elif request.tag == f"{{{own}}}delete-subscription":
            self.running.pop(int(request.findtext(f"{{{own}}}{'subscription-id' if self.xe else 'id'}")), None)
            reply(xe_result("ok") if self.xe else "<ok/>")
        elif request.tag == f"{{{BASE}}}close-session":
            reply("<ok/>")
        else:
            reply(rpc_error("operation-not-supported", f"there is no {request.tag}"))

    def establish(self, channel, request, own, reply):
        def find(path):
            return request.findtext(path, namespaces={"": IETF + "yang-push", "own": own})

        if self.xe:
            xpath, period, on_change = find("xpath-filter"), find("period"), find("dampening-period")
            is_valid = (find("own:stream") or "").endswith(":yang-push") and "|" not in (xpath or "")
        else:
            xpath, period, on_change = find("datastore-xpath-filter"), find("periodic/period"), find("on-change")
            is_valid = (find("datastore") or "").endswith(":operational")
        period = period and int(period)
        self.asked.append((xpath, period))
        if not (is_valid and xpath) or (period is None) == (on_change is None):
            return reply(rpc_error("invalid-value", "that is not a subscription of this dialect"))

        behaviour, number = self.periodic if period else self.on_change, next(self.ids)
        if behaviour == "refuse" and self.xe:
            return reply(xe_result("error-no-such-option"))
        if behaviour == "refuse":
            reason = "subscribed-notifications:filter" if period else "yang-push:on-change"
            more = f"<error-app-tag>ietf-{reason}-unsupported</error-app-tag>"
            return reply(rpc_error("invalid-value" if period else "operation-not-supported", self.REFUSAL, more))
        if behaviour != "silent":
            self.running[number] = channel, xpath, period
        if behaviour == "early":
            self.update(number)
        leaf = "subscription-id" if self.xe else "id"
        reply((xe_result("ok") if self.xe else "") + f'<{leaf} xmlns="{own}">{number}</{leaf}>')
        if behaviour == "serve":
            self.update(number)
        if period:
            self.spawn(self.sample, number, period / 100)

    def data(self, selection):
        alarms = '<alarms xmlns="urn:lab"><alarm><text>fan</text></alarm></alarms>'
        tops = {"cards": cards_xml(self.drops, self.description), "alarms": alarms}
        return "".join(text for top, text in tops.items() if top in selection)

    def sample(self, number, seconds):
        while not self.stopped.wait(seconds) and number in self.running:
            self.update(number)

    def update(self, number):
        with self.lock:
            if number in self.running:
                self.push(number, "push-update", "datastore-contents", self.data(self.running[number][1]))

    def push(self, number, kind, holder, content, mark=""):
        leaf, holder = ("subscription-id", f"{holder}-xml") if self.xe else ("id", holder)
        body = f'<{kind} xmlns="{IETF}yang-push"><{leaf}>{number}</{leaf}>{mark}<{holder}>{content}</{holder}></{kind}>'
        self.send(
            self.running[number][0],
            f'<notification xmlns="{NOTIFICATION}"><eventTime>{now()}</eventTime>{body}</notification>',
        )


def xe_result(result):
    namespace = IETF + "event-notifications"
    declared = f'xmlns="{namespace}" xmlns:notif-bis="{namespace}"'
    return f"<subscription-result {declared}>notif-bis:{result}</subscription-result>"


def rpc_error(tag, message, more=""):
    kind = f"<error-type>application</error-type><error-tag>{tag}</error-tag><error-severity>error</error-severity>"
    return f"<rpc-error>{kind}{more}<error-message>{message}</error-message></rpc-error>"
