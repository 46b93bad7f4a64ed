"""Clients for each front end of the broker. Each raises `Refused` when the broker answers with an error."""

import base64
import contextlib
import http.client
import json
import queue
import sys
from pathlib import Path

import grpc
from gnmi_device import endpoint
from lab import TIMEOUT
from ncclient import manager
from ncclient.operations import RPCError
from ncclient.transport import AuthenticationError
from ncclient.xml_ import to_ele
from pygnmi.spec.v080.gnmi_pb2_grpc import gNMIStub

sys.path.append(str(Path(__file__).parents[2] / "examples/python"))
from tagpush.v1 import broker_pb2, broker_pb2_grpc  # noqa: E402

PASSWORD = "open-sesame"
IETF = "urn:ietf:params:xml:ns:yang:ietf-"
PREFIXES = {
    "ds": IETF + "datastores",
    "yp": IETF + "yang-push",
    "t": "urn:tagpush:yang:tagpush",
    "lab": "urn:lab",
}


class Refused(Exception):
    def __init__(self, code, message):
        super().__init__(f"{code}: {message}")
        self.code = code


class Grpc:
    """A client of tagpush's own gRPC service and of gNMI, with a connection of its own."""

    def __init__(self, lab, user=None):
        self.channel = grpc.insecure_channel(
            lab.grpc, [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
        )
        self.options = {"timeout": TIMEOUT, "metadata": [("username", user), ("password", PASSWORD)] if user else []}
        self.own, self.gnmi, self.streams = broker_pb2_grpc.BrokerStub(self.channel), gNMIStub(self.channel), []

    def first(self, method, request):
        """Returns the reply. If the method streams, it returns the first reply and keeps the stream open."""
        try:
            reply = method(request, **self.options)
            if not hasattr(reply, "cancel"):
                return reply
            self.streams.append(reply)
            return next(reply)
        except grpc.RpcError as error:
            raise Refused(error.code().name, error.details()) from None

    def call(self, name, **fields):
        method = broker_pb2.DESCRIPTOR.services_by_name["Broker"].methods_by_name[name]
        return self.first(getattr(self.own, name), getattr(broker_pb2, method.input_type.name)(**fields))

    def subscribe(self, **terms):
        return self.call("EstablishSubscription", **terms or {"on_change": {}}).established.id

    def gnmi_subscribe(self, request):
        requests = queue.Queue()
        requests.put(request)
        return self.first(self.gnmi.Subscribe, iter(requests.get, None))

    def close(self):
        self.channel.close()


class Restconf:
    def __init__(self, lab, user=None):
        self.connection = http.client.HTTPConnection(lab.http, timeout=TIMEOUT)
        login = base64.b64encode(f"{user}:{PASSWORD}".encode()).decode()
        self.headers = {"Authorization": f"Basic {login}"} if user else {}

    def request(self, method, path, body=None, **headers):
        text = body if isinstance(body, str | None) else json.dumps(body)
        media_type = "application/yang-data+" + ("xml" if text and text.startswith("<") else "json")
        headers = self.headers | {"Content-Type": media_type} | {k.replace("_", "-"): v for k, v in headers.items()}
        # The broker may refuse a body and close the connection before all of the body is sent.
        with contextlib.suppress(BrokenPipeError, ConnectionResetError):
            self.connection.request(method, f"/restconf/{path}", text, headers)
        reply = self.connection.getresponse()
        text = reply.read().decode()
        if reply.status >= 400:
            raise Refused(reply.status, text)
        return text

    def call(self, operation, **fields):
        fields = {name.replace("_", "-"): value for name, value in fields.items()}
        return self.request("POST", f"operations/{operation}", {f"{operation.split(':')[0]}:input": fields})

    def subscribe(self):
        terms = {"ietf-yang-push:datastore": "ietf-datastores:operational", "ietf-yang-push:on-change": {}}
        reply = json.loads(self.call("ietf-subscribed-notifications:establish-subscription", **terms))
        return reply["ietf-subscribed-notifications:output"]["id"]

    def close(self):
        self.connection.close()


class Netconf:
    def __init__(self, address, user=None):
        host, port = endpoint(address)
        unusual = {"hostkey_verify": False, "allow_agent": False, "look_for_keys": False, "timeout": TIMEOUT}
        try:
            self.session = manager.connect(host=host, port=port, username=user or "x", password=PASSWORD, **unusual)
        except AuthenticationError as error:
            raise Refused("login", error) from None

    def call(self, name, body="", module=None):
        namespace = IETF + module if module else "urn:ietf:params:xml:ns:netconf:base:1.0"
        declared = "".join(f' xmlns:{prefix}="{each}"' for prefix, each in PREFIXES.items())
        try:
            return self.session.dispatch(to_ele(f'<{name} xmlns="{namespace}"{declared}>{body}</{name}>')).xml
        except RPCError as error:
            raise Refused(error.tag, error.message) from None

    def close(self):
        self.session._session.close()


def tag_entry(tag):
    """Returns the body of a RESTCONF PATCH of `data` that puts `tag` on the module `lab`."""
    return {"ietf-restconf:data": {"ietf-module-tags:module-tags": {"module": [{"name": "lab", "tag": [tag]}]}}}
