"""Reads public recordings of real routers, with no code of tagpush, into their messages and their leaves."""

import base64
import json
import re
import shutil
import struct
import xml.etree.ElementTree as ET

import cbor2
from google.protobuf.json_format import ParseDict
from pygnmi.spec.v080 import gnmi_pb2 as gnmi


def local(name):
    return re.split(r"[:}]", name)[-1]


class Modules:
    """Some modules of a release, with all that they import, in a folder of their own."""

    def __init__(self, release, patterns, folder):
        files = {path.stem.split("@")[0]: path for path in sorted(release.rglob("*.yang"))}
        unvisited = [name for name in files if re.fullmatch(patterns, name)]
        self.folder, self.keys = folder, {}
        folder.mkdir()
        while unvisited:
            if (path := files.pop(unvisited.pop(), None)) is not None:
                text = path.read_text(errors="ignore")
                shutil.copy(path, folder)
                unvisited += re.findall(r'^\s*(?:import|include)\s+"?([\w.-]+)', text, re.MULTILINE)
                for name, keys in re.findall(r'list\s+([\w-]+)\s*\{[^{}]*?\bkey\s+"?([\w\s-]+)"?;', text):
                    self.keys.setdefault(name, set()).add(tuple(keys.split()))

    def keys_of(self, name, entry):
        """Returns the values of the keys, as the modules' text declares them for a list of this name."""
        fitting = (keys for keys in self.keys.get(name, ()) if set(keys) <= entry.keys())
        return tuple(sorted((key, plain(entry[key])) for key in max(sorted(fitting), key=len, default=())))

    def leaves(self, members, above=()):
        """Yields the path and value of each leaf in a tree. A step is a name with its keys, or with its position."""
        for name, value in members.items():
            name, items = local(name), value if isinstance(value, list) else [value]
            if not any(isinstance(item, dict) for item in items):
                yield (*above, (name, ())), sorted(map(plain, items))
                continue
            for position, item in enumerate(items):
                keys = self.keys_of(name, {local(member): each for member, each in (item or {}).items()})
                yield from self.leaves(item or {}, (*above, (name, keys or (position or ()))))


def plain(value):
    """Returns a value as a text that does not depend on its encoding."""
    text = json.dumps(value) if isinstance(value, bool) else str(value or "" if value is None else value).strip()
    if re.fullmatch(r"-?\d+\.\d+(e-?\d+)?", text):
        return f"{float(text):.2f}".rstrip("0").rstrip(".")
    return re.sub(r"^[A-Za-z][\w-]*:(?=[A-Za-z][\w-]*$)", "", text)


def udp_datagrams(capture):
    """Yields the UDP-notif datagrams of a packet capture."""
    link, offset, fragments = struct.unpack_from("<I", capture, 20)[0], 24, {}
    while offset < len(capture):
        length = struct.unpack_from("<I", capture, offset + 8)[0]
        frame, offset = capture[offset + 16 : offset + 16 + length], offset + 16 + length
        start = {1: 14, 113: 16, 276: 20}[link]
        packet = frame[start + 4 * (frame[start - 2 : start] == b"\x81\x00") :]
        total, identity, flags = struct.unpack_from(">HHH", packet, 2)
        fragments.setdefault(identity, {})[flags & 0x1FFF] = packet[(packet[0] & 15) * 4 : total]
        if not flags & 0x2000:
            datagram = b"".join(piece for _, piece in sorted(fragments.pop(identity).items()))[8:]
            if packet[9] == 17 and datagram[0] in (0x21, 0x23):
                yield datagram


def udp_leaves(datagrams, modules):
    unfinished = {}
    for datagram in datagrams:
        unfinished.setdefault(datagram[4:12], []).append(datagram[datagram[1] :])
        if datagram[1] > 12 and not datagram[15] & 1:
            continue
        [header] = (json.loads if datagram[0] == 0x21 else cbor2.loads)(
            b"".join(unfinished.pop(datagram[4:12]))
        ).values()
        contents = header.get("contents") or header.get("notification-contents") or header
        yield from modules.leaves(contents.get("ietf-yang-push:push-update", {}).get("datastore-contents", {}))
        changes = contents.get("ietf-yang-push:push-change-update", {}).get("datastore-changes", {})
        for edit in changes.get("yang-patch", {}).get("edit", []):
            steps = re.findall(r"/([^/\[]+)(?:\[(\w+)='?(.*?)'?\])?", edit["target"])[:-1]
            above = tuple((local(name), ((key, value),) if key else ()) for name, key, value in steps)
            yield from modules.leaves(edit["value"], above)


def gnmi_responses(text):
    return [ParseDict(each, gnmi.SubscribeResponse(), ignore_unknown_fields=True) for each in json.loads(text)]


def gnmi_leaves(responses, modules):
    for notification in (each.update for each in responses):
        named = {
            each.path.elem[0].name: each.val.string_val for each in notification.update if len(each.path.elem) == 1
        }
        for update in (each for each in notification.update if each.path.elem):
            steps = []
            for element in [*notification.prefix.elem, *update.path.elem]:
                name = local(element.name) or steps.pop()[0]
                keys = {key: plain(value) for key, value in element.key.items()}
                steps.append((name, tuple(sorted(keys.items())) or modules.keys_of(name, named)))
            kind = update.val.WhichOneof("value")
            value = getattr(update.val, kind)
            if kind.startswith("json"):
                value = json.loads(value)
            elif kind == "decimal_val":
                value = value.digits / 10**value.precision
            if isinstance(value, dict):
                yield from modules.leaves(value, tuple(steps))
            else:
                yield tuple(steps), [plain(value)]


def xml_tree(element):
    members = {}
    for child in element:
        members.setdefault(local(child.tag), []).append(xml_tree(child) if len(child) else (child.text or ""))
    return {name: items[0] if len(items) == 1 else items for name, items in members.items()}


def netconf_leaves(reply, modules):
    return modules.leaves(xml_tree(ET.fromstring(reply).find("{*}data")))


def protobuf_fields(message):
    """Yields the number and the value of each field."""

    def varint():
        nonlocal offset
        start, offset = offset, next(at for at in range(offset, len(message)) if message[at] < 128) + 1
        return sum((byte & 127) << 7 * place for place, byte in enumerate(message[start:offset]))

    offset = 0
    while offset < len(message):
        number, kind = divmod(varint(), 8)
        if kind == 0:
            yield number, varint()
        else:
            length = varint() if kind == 2 else {1: 8, 5: 4}[kind]
            yield number, message[offset : (offset := offset + length)]


KVGPB_VALUES = {
    4: lambda value: base64.b64encode(value).decode(),
    5: lambda value: value.decode(errors="replace"),
    6: bool,
    7: int,
    8: int,
    9: lambda value: value >> 1 ^ -(value & 1),
    10: lambda value: value >> 1 ^ -(value & 1),
    11: lambda value: struct.unpack("<d", value)[0],
    12: lambda value: struct.unpack("<f", value)[0],
}


def kvgpb_tree(field):
    members = {}
    for child in (value for number, value in protobuf_fields(field) if number == 15):
        parts = dict(protobuf_fields(child))
        values = [convert(parts[number]) for number, convert in KVGPB_VALUES.items() if number in parts]
        members.setdefault(parts.get(2, b"").decode(), []).extend(values or [kvgpb_tree(child)])
    return {name: items[0] if len(items) == 1 else items for name, items in members.items()}


def mdt_leaves(messages, modules):
    for message in messages:
        names = [local(name) for name in dict(protobuf_fields(message)).get(6, b"").decode().split("/")]
        for row in (kvgpb_tree(value) for number, value in protobuf_fields(message) if number == 11):
            above = tuple((name, modules.keys_of(name, row.get("keys", {}))) for name in names)
            yield from modules.leaves(row.get("content", {}), above)
