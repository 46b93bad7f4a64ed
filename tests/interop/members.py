"""A real etcd, the members of a cluster on it, and a stand-in for a fleet of gNMI routers."""

import asyncio
import collections
import re
import subprocess
import threading
import time

import grpc
from clients import Grpc, Restconf
from gnmi_device import Relay, RouterLab, drops, gnmi, notification, service
from lab import TAGPUSH, eventually, free_address, table

LEASE = 5


def openssl(folder, arguments):
    subprocess.run(["openssl", *arguments.split()], cwd=folder, check=True, capture_output=True)


def authority(folder, name, *hosts):
    """Makes a new authority and a certificate for `member` and the hosts, and returns them as a `tls` table."""
    new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    names = ",".join(["DNS:member", *(f"IP:{host}" for host in hosts)])
    openssl(folder, f"{new} -subj /CN={name}-ca -out {name}-ca.pem -keyout {name}-ca.key")
    signed = f"-CA {name}-ca.pem -CAkey {name}-ca.key -addext basicConstraints=CA:false -addext subjectAltName={names}"
    openssl(folder, f"{new} -subj /CN={name} {signed} -out {name}.pem -keyout {name}.key")
    files = {"cert": f"{name}.pem", "key": f"{name}.key", "ca": f"{name}-ca.pem"}
    return {key: str(folder / file) for key, file in files.items()} | {"server-name": "member"}


class Etcd:
    def __init__(self, lab, is_secure=False):
        self.lab, self.address, self.peer = lab, free_address(), f"http://{free_address()}"
        self.tls = is_secure and authority(lab.folder, "etcd", self.address.split(":")[0])
        self.url = f"http{'s' * is_secure}://{self.address}"
        self.start()

    def start(self):
        flags = {"data-dir": "etcd", "listen-client-urls": self.url, "advertise-client-urls": self.url}
        flags |= {"listen-peer-urls": self.peer, "initial-advertise-peer-urls": self.peer}
        flags |= {"initial-cluster": f"default={self.peer}"}
        if self.tls:
            flags |= {"cert-file": self.tls["cert"], "key-file": self.tls["key"]}
        self.process = self.lab.start("etcd", *(f"--{name}={value}" for name, value in flags.items()))
        eventually(lambda: "ready to serve client requests" in self.process.log.read_text())

    def control(self, *arguments):
        trust = ["--cacert", self.tls["ca"]] if self.tls else []
        command = ["etcdctl", "--endpoints", self.url, "--command-timeout=60s", *trust, *arguments]
        return subprocess.run(command, check=True, capture_output=True, text=True, env={"PATH": "/usr/bin"}).stdout


class Member(RouterLab):
    """A cluster member. It reaches etcd through a relay of its own, so that a test can cut it off."""

    def __init__(self, cluster, name, **settings):
        (cluster.lab.folder / name).mkdir()
        super().__init__(cluster.lab.folder / name)
        self.cluster, self.name, self.processes, self.peers = cluster, name, cluster.lab.processes, cluster.lab.peers
        self.relay, self.netconf, self.address = self.keep(Relay(cluster.etcd.address)), free_address(), free_address()
        self.listeners = f'netconf = "{self.netconf}"\n'
        self.settings = {"member": name, "etcd": [self.relay.address], "etcd_tls": False, "listen": self.address}
        self.settings |= {"tls": cluster.tls, "lease": f"{LEASE}s", **settings}

    def configure(self, tables):
        section = table("cluster", **self.settings).replace("[[cluster]]", "[cluster]")
        return super().configure([*(each.replace("${MEMBER}", self.name) for each in tables), section])

    def launch(self):
        self.broker = self.start(TAGPUSH, "serve", "--config", self.configure(self.cluster.tables))

    def join(self):
        self.serve(*self.cluster.tables)
        return self

    def status(self):
        client = Grpc(self)
        try:
            return client.call("GetStatus")
        finally:
            client.close()

    def owners(self):
        return dict(self.status().cluster.owners)

    def cut_off(self):
        """Cuts the member off from etcd. No connection is refused or closed; requests just go unanswered."""
        self.relay.is_open = False

    def reconnect(self):
        self.relay.is_open = True
        self.relay.cut()

    def tags(self):
        return set(re.findall(r"user:\w+", Restconf(self).request("GET", "ds/ietf-datastores:running")))


class Cluster:
    def __init__(self, lab, *tables, is_secure=False):
        self.lab, self.tables = lab, list(tables)
        self.etcd, self.tls = Etcd(lab, is_secure), authority(lab.folder, "members")

    def join(self, *names):
        return [Member(self, name).join() for name in names]


def settled(members, count):
    """Waits until the members agree on the owners of `count` devices and none is due to move. Returns the owners."""
    names = {member.name for member in members}

    def look():
        views = [member.status().cluster for member in members]
        owners = dict(views[0].owners)
        agree = all(dict(view.owners) == owners and {each.name for each in view.members} == names for view in views)
        return owners if agree and len(owners) == count and set(owners.values()) <= names else None

    def is_still():
        before = look()
        time.sleep(0.5)
        return before is not None and before == look()

    eventually(is_still)
    return members[0].owners()


class Fleet(service.gNMIServicer):
    """Simulates many routers at one address, told apart by target. Each sample carries the time as its drops."""

    def __init__(self):
        self.address, self.streams, self.loop = free_address(), collections.Counter(), asyncio.new_event_loop()
        threading.Thread(target=self.loop.run_forever, daemon=True).start()
        self.await_result(self.start())

    def await_result(self, work):
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    async def start(self):
        self.server = grpc.aio.server()
        service.add_gNMIServicer_to_server(self, self.server)
        self.server.add_insecure_port(self.address)
        await self.server.start()

    def stop(self):
        self.await_result(self.server.stop(0))

    async def Capabilities(self, _, context):
        return gnmi.CapabilityResponse(supported_encodings=["PROTO"], gNMI_version="0.10.0")

    async def Subscribe(self, messages, context):
        request = (await anext(messages)).subscribe
        target, update = request.prefix.target, notification(drops(p1=1))
        self.streams[target] += 1
        try:
            is_first = True
            while True:
                update.timestamp, update.update[0].val.uint_val = time.time_ns(), int(time.time())
                yield gnmi.SubscribeResponse(update=update)
                if is_first:
                    yield gnmi.SubscribeResponse(sync_response=True)
                is_first = False
                await asyncio.sleep(request.subscription[0].sample_interval / 1e9)
        finally:
            self.streams[target] -= 1
