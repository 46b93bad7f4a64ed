"""Tests routers that send UDP-notif. Each datagram is built here."""

import itertools
import json
import random
import re
import socket
import struct
import time
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import cbor2
import pytest
from lab import BIG, MODELS, TIMEOUT, eventually, free_address, table
from netconf_devices import IETF, NO_AGEING, NOTIFICATION, Broker, cards_xml, now, patch_xml

JSON, XML, CBOR, PRIVATE = 1, 2, 3, 0x10
ENVELOPE = "ietf-yp-notification:envelope"


class Sender:
    """A UDP-notif sender with a loopback address of its own."""

    def __init__(self, collector):
        self.host, self.last_id = free_address().split(":")[0], 0
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind((self.host, 0))
        self.socket.connect(collector)

    def datagram(self, payload, media=JSON, options=b""):
        header = 12 + len(options)
        return struct.pack("!BBHII", 0x20 | media, header, header + len(payload), 7, self.last_id) + options + payload

    def skip(self, count=1):
        self.last_id = (self.last_id + count) % 2**32

    def send(self, message, media=JSON, options=b"", trailer=b""):
        self.skip()
        self.socket.send(self.datagram(encoded(message), media, options) + trailer)

    def segments(self, message, size):
        self.skip()
        payload = encoded(message)
        pieces = [payload[start : start + size] for start in range(0, len(payload), size)]
        return [
            self.datagram(piece, options=struct.pack("!BBH", 1, 4, number * 2 + (number == len(pieces) - 1)))
            for number, piece in enumerate(pieces)
        ]


class Site(Broker):
    """A broker that listens for the senders r1 and r2."""

    def __init__(self, lab):
        super().__init__(lab)
        self.address = free_address()
        self.collector = self.address.split(":")[0], int(self.address.split(":")[1])
        self.r1, self.r2 = Sender(self.collector), Sender(self.collector)

    def listen(self, r1=None, r2=None, top=""):
        common = {"source": "udp-notif", "yang": [str(MODELS)], **NO_AGEING}
        devices = [("r1", self.r1, r1), ("r2", self.r2, r2)]
        self.serve(
            *(table("device", name=name, **common | {"address": at.host} | (own or {})) for name, at, own in devices),
            top=top,
            udp_notif=self.address,
        )
        return self.watch("loss", period="100ms")

    def faults(self, device="r1"):
        counts = {kind: self.count(f"{kind}_messages", device) for kind in ("lost", "bad", "unsupported")}
        return {kind: count for kind, count in counts.items() if count}

    def logged(self, *words):
        return [line for line in self.broker.log.read_text().split("\n") if any(word in line for word in words)]


@pytest.fixture
def site(lab):
    return Site(lab)


def encoded(message):
    return (
        message
        if isinstance(message, bytes)
        else (message if isinstance(message, str) else json.dumps(message)).encode()
    )


def envelope(notification, **more):
    return {ENVELOPE: {"event-time": now(), **more, "contents": notification}}


def started(**trigger):
    terms = {f"ietf-yang-push:{name.replace('_', '-')}": value for name, value in trigger.items()}
    terms |= {
        "ietf-yang-push:datastore": "ietf-datastores:operational",
        "ietf-yang-push:datastore-xpath-filter": "/lab:cards",
    }
    return envelope({"ietf-subscribed-notifications:subscription-started": {"id": 1, **terms}})


def port(name, count):
    return {"name": name, "state": {"rx-drops": str(count)}}


def update(drops, **more):
    cards = {"lab:cards": {"card": [{"name": "c1", "port": [port(*each) for each in drops.items()]}]}}
    return {"ietf-yang-push:push-update": {"id": 1, **more, "datastore-contents": cards}}


def patch(number, operation, name, count=None):
    edit = {"edit-id": "1", "operation": operation, "target": f"/lab:cards/card=c1/port={name}"}
    if operation == "create":
        edit["value"] = {"lab:port": [port(name, count)]}
    elif operation == "replace":
        edit |= {"target": edit["target"] + "/state/rx-drops", "value": {"lab:rx-drops": str(count)}}
    changes = {"yang-patch": {"patch-id": str(number), "edit": [edit]}}
    return envelope({"ietf-yang-push:push-change-update": {"id": 1, "datastore-changes": changes}})


def xml_notification(body, at):
    return f'<notification xmlns="{NOTIFICATION}"><eventTime>{at}</eventTime>{body}</notification>'


def test_every_header_is_read_with_its_time(site):
    watch = site.listen(r1={"timestamps": "device"})

    def xml(drops):
        contents = f"<datastore-contents>{cards_xml(drops)}</datastore-contents>"
        return f'<push-update xmlns="{IETF}yang-push"><id>1</id>{contents}</push-update>'

    def xml_envelope(holder, drops, at):
        members = f"<event-time>{at}</event-time><{holder}>{xml(drops)}</{holder}>"
        return f'<envelope xmlns="{IETF}yp-notification">{members}</envelope>'

    headers = [
        (JSON, lambda drops, at: {ENVELOPE: {"event-time": at, "contents": update(drops)}}),
        (JSON, lambda drops, at: {ENVELOPE: {"event-time": at, "notification-contents": update(drops)}}),
        (JSON, lambda drops, at: {"ietf-notification:notification": {"eventTime": at, **update(drops)}}),
        (JSON, lambda drops, at: {"ietf-restconf:notification": {**update(drops), "eventTime": at}}),
        (XML, lambda drops, at: xml_envelope("contents", drops, at)),
        (XML, lambda drops, at: xml_envelope("notification-contents", drops, at)),
        (XML, lambda drops, at: xml_notification(xml(drops), at)),
    ]
    for number, (media, message) in enumerate(headers):
        drops, at = {"p1": number, "p2": BIG}, datetime(2024, 5, 1, 12, number, tzinfo=UTC)
        site.r1.send(message(drops, at.isoformat()), media)
        eventually(watch.drops, drops)
        assert datetime.fromisoformat(watch.updates()[-1]["tagpush:observed"]) == at
    assert site.faults() == {} and watch.drops("r2") == {}


def test_segments_are_joined_in_any_order_and_duplicates_dropped(site):
    watch, drops = site.listen(), {f"Zürich {number}": number for number in range(8)}
    # Some segment boundaries fall inside a character.
    message = json.dumps(envelope(update(drops)), ensure_ascii=False)
    own, other = site.r1.segments(message, 23), site.r2.segments(envelope(update({"p1": 21})), 23)
    # Both senders use the same publisher id and message id.
    mixed = [(site.r1, each) for each in own[1:] + own[-3:]] + [(site.r2, each) for each in other]
    random.Random(1).shuffle(mixed)
    for sender, datagram in [*mixed, (site.r1, own[0]), (site.r1, own[1])]:
        sender.socket.send(datagram)
    eventually(lambda: (watch.drops(), watch.drops("r2")), (drops, {"p1": 21}))
    assert site.faults() == site.faults("r2") == {}


def test_gaps_in_the_message_ids_count_as_lost_but_not_the_first_id_or_a_wrap(site):
    watch = site.listen()
    for count, (skipped, lost) in enumerate([(2**32 - 3, 0), (0, 0), (0, 0), (2, 2), (0, 2), (1, 3)]):
        site.r1.skip(skipped)
        site.r1.send(envelope(update({"p1": count})))
        eventually(watch.drops, {"p1": count})
        eventually(lambda: site.count("lost_messages"), lost)
    assert site.faults("r2") == {}


@pytest.mark.parametrize("announced", [True, False], ids=["subscription-started", "settings"])
def test_patches_are_applied_and_a_lost_one_makes_updates_incomplete_until_the_next_sync(site, announced):
    periodic, on_change = site.listen(r1={} if announced else {"on_change": True}), site.watch("loss", period=None)

    def expect(drops, flags=()):
        eventually(lambda: (periodic.drops(), periodic.flags(), on_change.drops()), (drops, set(flags), drops))

    if announced:
        site.r1.send(started(on_change={}))
    site.r1.send(envelope(update({"p1": 1, "p2": 2})))
    expect({"p1": 1, "p2": 2})
    for number, edit in enumerate([("replace", "p1", 5), ("create", "p3", 3), ("delete", "p2"), ("delete", "absent")]):
        site.r1.send(patch(number, *edit))
    expect({"p1": 5, "p3": 3})
    changes = f"<datastore-changes><yang-patch>{patch_xml({'p1': 6, 'p3': None}, 4)}</yang-patch></datastore-changes>"
    body = f'<push-change-update xmlns="{IETF}yang-push"><id>1</id>{changes}</push-change-update>'
    site.r1.send(xml_notification(body, now()), XML)
    expect({"p1": 6})

    site.r1.skip()
    site.r1.send(patch(6, "replace", "p1", 7))
    expect({"p1": 7}, ["incomplete-update"])
    assert any("incomplete-update" in each for each in on_change.updates()[1:])
    eventually(site.faults, {"lost": 1})
    site.r1.send(envelope(update({"p4": 4})))
    expect({"p4": 4})


@pytest.mark.parametrize("announced", [True, False], ids=["subscription-started", "settings"])
def test_the_data_of_a_silent_sender_is_stale_then_withdrawn_then_back(site, announced):
    ageing = {"missed_intervals": 5, "withdraw_after": "2s"}
    # The period that a sender announces overrides the one in the settings.
    periodic = site.listen(
        r1=ageing | {"period": "60m" if announced else "100ms"}, r2=ageing | {"period": "100ms", "on_change": True}
    )
    on_change = site.watch("loss", period=None)

    def send_until_live(drops):
        if announced:
            site.r1.send(started(periodic={"period": 10}))

        def send_and_look():
            site.r1.send(envelope(update(drops)))
            return periodic.drops(), periodic.flags(), on_change.drops()

        eventually(send_and_look, (drops, set(), drops))

    def phase(each):
        return "stale" if each.get("tagpush:stale") == [None] else "live" if "tagpush:received" in each else "unmarked"

    site.r2.send(envelope(update({"p1": 21})))
    send_until_live({"p1": 1})
    eventually(lambda: (periodic.drops(), on_change.drops()), ({}, {}))
    with_data = [each for each in periodic.updates() if each.get("datastore-contents")]
    assert [name for name, _ in itertools.groupby(map(phase, with_data))][-2:] == ["live", "stale"]
    assert "incomplete-update" in periodic.flags()
    notice = next(each for each in on_change.updates() if "tagpush:stale" in each and "datastore-changes" in each)
    assert not notice["datastore-changes"]["yang-patch"].get("edit")
    assert site.streams("r1", "silent")
    # Silence is no fault in a sender that sends only changes.
    assert (periodic.drops("r2"), periodic.flags("r2")) == ({"p1": 21}, set())

    send_until_live({"p1": 2})
    eventually(lambda: '"2"' in json.dumps([each.get("datastore-contents") for each in on_change.updates()]))


def test_an_unknown_sender_is_counted_logged_and_ignored_and_targets_share_an_address(site):
    watch = site.listen(r1={"target": "left"}, r2={"target": "right", "address": site.r1.host})
    stranger = Sender(site.collector)
    stranger.send(envelope(update({"stranger": 9}), hostname="left"))
    eventually(lambda: site.metric("unknown_sender_messages_total"), 1)
    eventually(lambda: len(site.logged(stranger.host)), 1)
    site.r1.send(envelope(update({"p1": 1}), hostname="left"))
    site.r1.send(envelope(update({"p1": 21}, **{"tagpush:device": "right"}), hostname="relay"))
    eventually(lambda: (watch.drops(), watch.drops("r2")), ({"p1": 1}, {"p1": 21}))
    assert "stranger" not in watch.process.output.read_text()


def test_an_unknown_option_starts_no_reassembly_and_other_encodings_are_unsupported(site):
    watch = site.listen()
    # Read as a segmentation option, this would be a first segment with more to come.
    site.r1.send(envelope(update({"p1": 1})), options=struct.pack("!BBH", 200, 4, 0))
    eventually(watch.drops, {"p1": 1})
    site.r1.send(envelope(update({"private": 2})), PRIVATE | JSON)
    site.r1.send(b"\xa0", 4)
    site.r1.send(envelope(update({"p1": 3})))
    eventually(watch.drops, {"p1": 3})
    assert site.faults() == {"unsupported": 2} and "private" not in watch.process.output.read_text()


def test_stray_bytes_are_cut_off_and_broken_messages_counted_for_their_sender(site):
    watch = site.listen()
    for length in range(1, 41):
        site.r2.send(encoded(envelope(update({"p1": 20})))[:-length])
    site.r1.send(envelope(update({"p1": 1})), trailer=b'\0\xff}{"')
    site.r2.send(envelope(update({"p1": 21})))
    eventually(lambda: (watch.drops(), watch.drops("r2")), ({"p1": 1}, {"p1": 21}))
    assert (site.faults(), site.faults("r2")) == ({}, {"bad": 40})
    assert 1 <= len([line for line in site.logged("r2", site.r2.host) if "WARN" in line]) < 10


def test_unknown_members_are_tolerated_and_the_host_name_and_sequence_number_kept(site):
    watch = site.listen()
    extras = {
        "ietf-yp-observation:timestamp": now(),
        "ietf-yp-observation:point-in-time": "current-accounting",
        "ietf-distributed-notif:message-publisher-id": 7,
    }
    header = {"hostname": "pe-zurich", "sequence-number": 987654, "example:rack": {"row": [1, 2]}}
    site.r1.send(envelope(update({"p1": 1}, **extras), **header))
    older = {"eventTime": now(), "ietf-notification-sequencing:sysName": "pe-bern", **update({"p1": 21}, **extras)}
    site.r2.send({"ietf-notification:notification": older})
    eventually(lambda: (watch.drops(), watch.drops("r2")), ({"p1": 1}, {"p1": 21}))
    [first], [second] = site.streams("r1", "live"), site.streams("r2", "live")
    assert "pe-zurich" in first and "987654" in first and "pe-bern" in second
    assert site.faults() == site.faults("r2") == {} and site.count("unknown") == site.count("unknown", "r2") == 0


def test_a_sender_of_the_wrong_protocol_is_named_and_harms_no_other(site):
    watch = site.listen()
    whole = site.r2.datagram(encoded(envelope(update({"p1": 21}))))
    wrong = [
        b"<134>1 2024-05-01T12:00:00Z pe2 syslog - - - link down",
        struct.pack("!HHIII", 10, 16, 0, 0, 0),  # IPFIX
        whole[:5],
        whole[:-1],
        whole[:1] + b"\x02" + whole[2:],  # a header shorter than its fixed part
        site.r2.datagram(b"{}", options=b"\x01\x00\x00\x00"),  # an option of no length
    ]
    for datagram in wrong * 8:
        site.r2.socket.send(datagram)
    site.r1.send(envelope(update({"p1": 1})))
    eventually(watch.drops, {"p1": 1})
    eventually(lambda: site.count("bad_messages", "r2") + site.count("unsupported_messages", "r2"), len(wrong) * 8)
    assert 1 <= len([line for line in site.logged("r2", site.r2.host) if "WARN" in line]) < 10
    assert site.faults() == {} and watch.drops("r2") == {}


def test_messages_that_never_end_take_bounded_memory_and_crowd_out_no_other(site):
    watch, (host, number) = site.listen(), site.collector
    listener = f"{struct.unpack('=I', socket.inet_aton(host))[0]:08X}:{number:04X}"

    def mebibytes():
        return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{site.broker.child.pid}/status").read_text())[1]) / 1024

    def is_read():
        return re.search(rf": {listener} \S+ \S+ \S+:0+ ", Path("/proc/net/udp").read_text())

    before, deadline = mebibytes(), time.monotonic() + TIMEOUT
    # This sends 240 MiB, no faster than the broker reads, so that the kernel drops none of it.
    for _ in range(4200):
        site.r2.send(b" " * 60_000, options=struct.pack("!BBH", 1, 4, 0))
        while not is_read():
            assert time.monotonic() < deadline
    for datagram in site.r1.segments(encoded(envelope(update({"p1": 1}))) + b" " * 70_000, 40_000):
        site.r1.socket.send(datagram)
    eventually(watch.drops, {"p1": 1})
    assert mebibytes() - before < 160


def test_ids_that_count_for_each_subscription_lose_nothing(site):
    watch = site.listen()
    for count in range(1, 4):
        for subscription in 1, 2:
            site.r1.last_id = count - 1
            site.r1.send(envelope(update({f"p{subscription}": count}, id=subscription)))
    eventually(watch.drops, {"p1": 3, "p2": 3})
    site.r1.skip()
    site.r1.send(envelope(update({"p2": 5}, id=2)))
    eventually(site.faults, {"lost": 1})


def test_patches_with_one_id_bare_names_and_wide_targets_keep_what_they_do_not_mention(site):
    watch = site.listen(r1={"platform": "ios-xr", "on_change": True})
    site.r1.send(envelope(update({"p1": 1, "p2": 2})))
    for target, value in [
        ("/lab:cards/card[name='c1']/port[name='p1']", {"port": port("p1", 8)}),
        ("/lab:cards", {"lab:cards": {"card": [{"name": "c1", "port": [port("p3", 9)]}]}}),
    ]:
        changes = {
            "yang-patch": {"patch-id": "7", "edit": [{"operation": "replace", "target": target, "value": value}]}
        }
        site.r1.send(envelope({"ietf-yang-push:push-change-update": {"id": 1, "datastore-changes": changes}}))
    eventually(lambda: (watch.drops(), watch.flags()), ({"p1": 8, "p2": 2, "p3": 9}, set()))


def test_a_patch_that_was_overtaken_does_not_undo_the_later_one(site):
    watch = site.listen(r1={"on_change": True})
    site.r1.send(envelope(update({"p1": 1, "p2": 2})))
    datagrams = []
    for name, count in ("p1", 3), ("p2", 4), ("p1", 5):
        site.r1.skip()
        datagrams.append(site.r1.datagram(encoded(patch(7, "replace", name, count))))
    for datagram in reversed(datagrams):
        site.r1.socket.send(datagram)
    site.r1.send(patch(7, "create", "p3", 6))
    eventually(lambda: (watch.drops(), watch.flags()), ({"p1": 5, "p2": 4, "p3": 6}, set()))


def test_a_late_patch_does_not_repeat_the_changes_of_other_nodes(site):
    site.listen(r1={"on_change": True})
    site.r1.send(envelope(update({"p1": 1, "p2": 2})))
    watch = site.watch("loss", period=None)
    eventually(lambda: bool(watch.updates()))
    datagrams = []
    for name, count in ("p1", 3), ("p2", 4), ("p2", 5):
        site.r1.skip()
        datagrams.append(site.r1.datagram(encoded(patch(7, "replace", name, count))))
    for position in 1, 2, 0:
        site.r1.socket.send(datagrams[position])
    site.r1.send(patch(7, "replace", "p1", 6))
    eventually(lambda: '"6"' in json.dumps(watch.updates()))
    assert json.dumps(watch.updates()).count('"4"') == 1


def test_the_parts_of_a_first_update_may_come_seconds_apart(site):
    watch = site.listen(r1={"on_change": True})
    site.r1.send(envelope(update({"p1": 1})))
    eventually(lambda: (watch.drops(), watch.flags()), ({"p1": 1}, set()))
    site.r1.send(envelope(update({"p2": 2})))
    eventually(watch.drops, {"p1": 1, "p2": 2})
    seen = len(watch.updates())
    eventually(lambda: len(watch.updates()) > seen + 15)
    assert watch.drops() == {"p1": 1, "p2": 2}


def test_cbor_is_read_and_written(site):
    with socket.socket(type=socket.SOCK_DGRAM) as collector:
        collector.bind(("127.0.0.1", 0))
        collector.settimeout(TIMEOUT)
        address = "{}:{}".format(*collector.getsockname())
        site.serve(
            table("device", name="r1", source="udp-notif", address=site.r1.host, yang=[str(MODELS)], **NO_AGEING),
            table("receiver", name="it", protocol="udp-notif", address=address, tls=False, encoding="cbor"),
            table("subscription", name="s", xpath="/lab:cards", period="100ms", receivers=["it"]),
            udp_notif=site.address,
        )
        ports = [{"name": "p1", "state": {"rx-drops": BIG, "temperature": Decimal("31.5"), "looped": None}}]
        contents = {"lab:cards": {"card": [{"name": "c1", "port": ports}]}}
        sent = {"ietf-yang-push:push-update": {"id": 1, "datastore-contents": contents}}
        site.r1.send(cbor2.dumps(envelope(sent)), CBOR)

        def received():
            datagram = collector.recv(1 << 16)
            assert datagram[0] == 0x20 | CBOR
            notification = cbor2.loads(datagram[12:])[ENVELOPE]["contents"]
            return next(iter(notification.values()))

        assert received()["encoding"] == "ietf-udp-notif-transport:encode-cbor"
        eventually(lambda: received().get("datastore-contents"), contents)
