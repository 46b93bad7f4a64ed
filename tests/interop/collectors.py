"""Runs each real collector, writes the broker's settings for it, and reads the drop counters that it received."""

import json
import os
import subprocess
import sys
import urllib.parse
from pathlib import Path

from lab import TAGPUSH, eventually, fetch, free_address, is_listening, table

DROPS = "/cards/card/port/state/rx-drops"


class Collector:
    # These say whether the broker dials this collector, and whether it queues updates while the collector is away.
    is_dialled = is_queued_for = True
    # An update of this many ports is too large for one message.
    many = 22_000
    settings = {}

    def __init__(self, lab):
        self.lab, self.address = lab, free_address()

    def receiver(self, **more):
        return table("receiver", **{"name": "it", "address": self.address, "tls": False, **self.settings, **more})

    def subscription(self, **terms):
        return table("subscription", name="s", receivers=["it"], **terms)

    def start(self):
        self.process = self.lab.start(*self.command())

    def stop(self):
        self.process.stop()

    def drops(self):
        """Returns the latest drops by device and port. It leaves out deleted ports, for which `changes` gives None."""
        latest = {(device, port): count for device, port, count in self.changes()}
        return {key: count for key, count in latest.items() if count is not None}


def yang_push_changes(notifications):
    for notification in notifications:
        update = notification.get("ietf-yang-push:push-update") or notification.get(
            "ietf-yang-push:push-change-update", {}
        )
        device = update.get("tagpush:device")
        for card in update.get("datastore-contents", {}).get("lab:cards", {}).get("card", []):
            yield from ((device, port["name"], int(port["state"]["rx-drops"])) for port in card["port"])
        for edit in update.get("datastore-changes", {}).get("yang-patch", {}).get("edit", []):
            if "port=" in edit["target"]:
                port, value = (
                    urllib.parse.unquote(edit["target"].split("port=")[1].split("/")[0]),
                    edit.get("value", {}),
                )
                count = value["lab:port"][0]["state"]["rx-drops"] if "lab:port" in value else value.get("lab:rx-drops")
                yield device, port, count and int(count)
            else:
                ports = edit["value"]["lab:card"][0].get("port", [])
                yield from ((device, port["name"], int(port["state"]["rx-drops"])) for port in ports)


def event_changes(batches, device_tag="target"):
    for event in sorted((event for batch in batches for event in batch), key=lambda event: event["timestamp"]):
        count = event["values"][DROPS] if "values" in event else None
        yield event["tags"][device_tag], event["tags"]["port_name"], count


class TagpushCollect(Collector):
    settings = {"protocol": "grpc"}

    def command(self):
        return TAGPUSH, "collect", "--format", "json", "--listen", self.address

    def changes(self):
        return yang_push_changes(each["ietf-restconf:notification"] for each in self.process.documents())


class GnmicListen(Collector):
    settings = {"protocol": "gnmi-dialout"}

    def command(self):
        outputs = {"outputs": {"out": {"type": "file", "file-type": "stdout", "format": "event"}}}
        return (
            "gnmic",
            "listen",
            "-a",
            self.address,
            "--max-msg-size",
            4 << 20,
            "--config",
            self.lab.write("gnmic.json", outputs),
        )

    def changes(self):
        return event_changes(self.process.documents())


class GnmicTunnel(Collector):
    is_queued_for = False
    settings = {"protocol": "gnmi-tunnel"}

    def subscription(self, tags, period=None, on_change=False):
        self.terms = {"paths": [f"tag:/query[q={tags}]"], "encoding": "proto"}
        self.terms |= (
            {"stream-mode": "on-change"} if on_change else {"stream-mode": "sample", "sample-interval": period}
        )
        return ""

    def command(self):
        config = {
            "insecure": True,
            "format": "event",
            "tunnel-server": {"address": self.address},
            "subscriptions": {"s": self.terms},
        }
        return "gnmic", "--config", self.lab.write("gnmic.json", config), "--use-tunnel-server", "subscribe"

    def changes(self):
        return event_changes((each for each in self.process.documents() if isinstance(each, list)), "source")


class Telegraf(Collector):
    def command(self):
        agent = '[agent]\nflush_interval = "100ms"\nmetric_buffer_limit = 100000\nomit_hostname = true\n'
        output = table("outputs.file", files=["stdout"], data_format="json")
        return "telegraf", "--config", self.lab.write("telegraf.conf", agent + self.input() + output)


class TelegrafListener(Telegraf):
    settings = {"protocol": "gnmi-dialout", "device_in_path": True}

    def input(self):
        return table(
            "inputs.gnmi_listener", address=self.address, emit_delete_metrics=True, prefix_tag_key_with_path=True
        )

    def changes(self):
        for metric in self.process.documents():
            tags = metric["tags"]
            count = next((count for name, count in metric["fields"].items() if name.endswith("rx_drops")), None)
            yield tags["device_device"], tags["port_name"], count


class TelegrafMdt(Telegraf):
    settings = {"protocol": "cisco-mdt"}

    def input(self):
        return table(
            "inputs.cisco_telemetry_mdt", transport="grpc", service_address=self.address, include_delete_field=True
        )

    def changes(self):
        for metric in self.process.documents():
            count = None if metric["fields"]["delete"] else metric["fields"]["state/rx_drops"]
            yield metric["tags"]["source"], metric["tags"]["port_name"], count


class NetGauze(Collector):
    many = 2000
    # The unoptimised build of this collector cannot read faster.
    settings = {"protocol": "udp-notif", "bytes_per_second": 200_000}

    def command(self):
        return "netgauze-collector", self.address

    def notifications(self):
        decoded = (each["decoded"] for each in self.process.documents())
        return [each["payload"]["ietf-yp-notification:envelope"]["contents"] for each in decoded if each]

    def changes(self):
        return yang_push_changes(self.notifications())


class Kafka(Collector):
    settings = {"protocol": "kafka"}

    def __init__(self, lab):
        super().__init__(lab)
        self.controller, self.secure_address = free_address(), free_address()
        # The address that Kafka tells its clients to use.
        self.advertised = self.address
        self.cert, self.key = lab.certificate(self.secure_address.split(":")[0])

    def command(self):
        listeners = f"PLAINTEXT://{self.address},SASL_SSL://{self.secure_address}"
        login = "org.apache.kafka.common.security.{}LoginModule required{};"
        properties = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{self.controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://{self.controller}",
            "advertised.listeners": listeners.replace(self.address, self.advertised),
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL",
            "log.dirs": self.lab.folder / "kafka",
            "num.partitions": 6,
            "broker.session.timeout.ms": 2000,
            "broker.heartbeat.interval.ms": 500,
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self.lab.write(
                "keystore.pem", Path(self.key).read_text() + Path(self.cert).read_text()
            ),
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": login.format("plain.Plain", ' user_ann="hunter2"'),
            "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": login.format("scram.Scram", ""),
        }
        config = self.lab.write("kafka.properties", "".join(f"{key}={text}\n" for key, text in properties.items()))
        java = [
            "java",
            "-Xmx512m",
            "-XX:TieredStopAtLevel=1",
            "-XX:+UseSerialGC",
            "-cp",
            os.environ["KAFKA_JARS"] + "/*",
        ]
        if not properties["log.dirs"].exists():
            user = ["--add-scram", "SCRAM-SHA-512=[name=ann,password=hunter2]"]
            subprocess.run(
                [*java, "kafka.tools.StorageTool", "format", "-t", "A" * 21 + "Q", "-c", config, *user], check=True
            )
        return *java, "kafka.Kafka", config

    def records(self, topic="telemetry"):
        read = subprocess.run(
            ["kcat", "-b", self.address, "-t", topic, "-CJeq", "-Xfetch.wait.max.ms=1"],
            capture_output=True,
            text=True,
            timeout=60,
        )
        return [json.loads(line) for line in read.stdout.split("\n") if line]

    def changes(self):
        messages = (json.loads(record["payload"])["ietf-telemetry-message:message"] for record in self.records())
        return yang_push_changes(each["payload"]["ietf-yp-notification:envelope"]["contents"] for each in messages)


class KafkaEvents(Kafka):
    settings = {"protocol": "kafka", "format": "event"}

    def changes(self):
        return event_changes(json.loads(record["payload"]) for record in self.records())


class Otlp(Collector):
    settings = {"protocol": "otlp"}

    def command(self):
        return sys.executable, Path(__file__).parent / "otlp_collector.py", self.address

    def points(self):
        """Yields each data point with its metric and its attributes."""
        for request in self.process.documents():
            for metric in (
                metric for each in request["resourceMetrics"] for metric in each["scopeMetrics"][0]["metrics"]
            ):
                for point in (metric.get("sum") or metric["gauge"])["dataPoints"]:
                    yield metric, {each["key"]: each["value"]["stringValue"] for each in point["attributes"]}, point

    def changes(self):
        for _, labels, point in self.points():
            yield labels["device"], labels["port_name"], None if point.get("flags") == 1 else int(point["asInt"])


class Prometheus(Collector):
    is_dialled = is_queued_for = False
    many = 3000
    settings = {"protocol": "prometheus"}

    def command(self):
        self.api = free_address()
        job = {"job_name": "tagpush", "scrape_interval": "1s", "static_configs": [{"targets": [self.address]}]}
        config = self.lab.write("prometheus.yml", {"scrape_configs": [job]})
        return (
            "prometheus",
            f"--config.file={config}",
            f"--web.listen-address={self.api}",
            f"--storage.tsdb.path={self.api}",
        )

    def start(self):
        super().start()
        eventually(lambda: "Server is ready" in self.process.log.read_text())

    def page(self):
        # A receiver opens its port by itself, a moment after the broker is ready.
        eventually(lambda: is_listening(self.address))
        return fetch(f"http://{self.address}/metrics")

    def query(self, query):
        found = json.loads(fetch(f"http://{self.api}/api/v1/query?query={urllib.parse.quote(query)}"))["data"]["result"]
        return [(series["metric"], float(series["value"][1])) for series in found]

    def changes(self):
        for labels, count in self.query("cards_card_port_state_rx_drops_packets_total"):
            yield labels["device"], labels["port_name"], count


ALL = [
    TagpushCollect,
    GnmicListen,
    GnmicTunnel,
    TelegrafListener,
    TelegrafMdt,
    NetGauze,
    Kafka,
    KafkaEvents,
    Otlp,
    Prometheus,
]
