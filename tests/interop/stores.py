"""Runs each real store, writes the broker's settings for it, and reads back what it holds."""

import base64
import contextlib
import gzip
import json
import ssl
import sys
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

import bcrypt
import cramjam
from collectors import Collector
from lab import eventually, free_address, table

USER, SECRET = "ann", "hunter2"


class Sample(NamedTuple):
    name: str
    labels: dict
    # None stands for a delete.
    value: object
    ms: int


class Store(Collector):
    """With `is_secure`, the store demands TLS and its usual login."""

    has_deletes = is_exact = keeps_acknowledged = True
    login = {"username": USER, "password": SECRET}
    path = None

    def __init__(self, lab, is_secure=False):
        super().__init__(lab)
        self.is_secure, self.host, self.processes = is_secure, self.address.split(":")[0], []
        self.data = lab.folder / f"store-{self.address}"
        self.cert, self.key = lab.certificate(self.host) if is_secure else (None, None)

    def url(self, path="", address=None):
        return f"http{'s' * self.is_secure}://{address or self.address}{path}"

    def receiver(self, address=None, **more):
        place = {"url": self.url(self.path, address)} if self.path else {"address": self.address, "tls": False}
        security = {"tls": {"ca": self.cert}, **self.login} if self.is_secure else {}
        return table("receiver", **{"name": "it", **self.settings, **place, **security, **more})

    def ask(self, path, body=None):
        context = ssl.create_default_context(cafile=self.cert)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(0, context))
        login = {"Authorization": "Basic " + base64.b64encode(f"{USER}:{SECRET}".encode()).decode()}
        request = urllib.request.Request(self.url(path), body and body.encode(), login if self.is_secure else {})
        return opener.open(request, timeout=60).read().decode()

    def answers(self):
        try:
            self.ask(self.ready_path)
        except urllib.error.HTTPError as error:
            return error.code != 503
        except OSError:
            return False
        return True

    def start(self):
        super().start()
        self.processes.append(self.process)
        eventually(self.answers)

    @contextlib.contextmanager
    def frozen(self):
        for process in self.processes[-1:]:
            process.signal("SIGSTOP")
        yield
        for process in self.processes[-1:]:
            process.signal("SIGCONT")

    def printed(self):
        return [document for process in self.processes for document in process.documents()]

    def changes(self):
        for name, labels, value, _ in sorted(self.samples(), key=lambda sample: sample.ms):
            if "drops" in name or value is None:
                yield labels.get("device") or labels["source"], labels["port_name"], value


class PrometheusWrite(Store):
    is_exact = False
    settings, path, ready_path = {"protocol": "remote-write"}, "/api/v1/write", "/-/ready"

    def command(self):
        users = {USER: bcrypt.hashpw(SECRET.encode(), bcrypt.gensalt(4)).decode()}
        web = {"tls_server_config": {"cert_file": self.cert, "key_file": self.key}, "basic_auth_users": users}
        return (
            "prometheus",
            f"--config.file={self.lab.write('prometheus.yml', {})}",
            f"--web.config.file={self.lab.write('web.yml', web if self.is_secure else {})}",
            f"--web.listen-address={self.address}",
            f"--storage.tsdb.path={self.data}",
            "--web.enable-remote-write-receiver",
        )

    def query(self, query):
        return json.loads(self.ask(f"/api/v1/query?query={urllib.parse.quote(query)}"))["data"]["result"]

    def samples(self):
        """A series that a staleness marker has ended is in a range, but not in the present."""
        found, present = self.query('{__name__!=""}[1h]'), [each["metric"] for each in self.query('{__name__!=""}')]
        for series in found:
            labels, values = series["metric"], [(round(at * 1000), float(text)) for at, text in series["values"]]
            values += [] if labels in present else [(values[-1][0] + 1, None)]
            yield from (Sample(labels["__name__"], labels, value, ms) for ms, value in values)


class VictoriaMetrics(Store):
    is_exact = False
    settings, path, ready_path = {"protocol": "remote-write"}, "/api/v1/write", "/health"

    def command(self):
        tls = ["-tls", f"-tlsCertFile={self.cert}", f"-tlsKeyFile={self.key}"]
        login = [f"-httpAuth.username={USER}", f"-httpAuth.password={SECRET}"]
        usual = [f"-httpListenAddr={self.address}", f"-storageDataPath={self.data}", "-memory.allowedBytes=200MB"]
        return "victoria-metrics", *usual, *(tls + login) * self.is_secure

    def stop(self):
        # It acknowledges what it has only in memory, so a kill would lose that.
        self.process.signal("SIGTERM")
        self.process.child.wait()

    def samples(self):
        self.ask("/internal/force_flush")
        for line in self.ask("/api/v1/export?match[]=" + urllib.parse.quote('{__name__!=""}')).split("\n")[:-1]:
            series = json.loads(line)
            for value, ms in zip(series["values"], series["timestamps"], strict=True):
                yield Sample(series["metric"]["__name__"], series["metric"], value if value == value else None, ms)


class InfluxDb(Store):
    has_deletes = False
    settings, path, ready_path = {"protocol": "influxdb"}, "/write?db=network", "/ping"

    def command(self):
        secure = json.dumps(self.is_secure)
        config = f"""
            reporting-enabled = false
            bind-address = "{free_address()}"
            [meta]
            dir = "{self.data}/meta"
            [data]
            dir = "{self.data}/data"
            wal-dir = "{self.data}/wal"
            [monitor]
            store-enabled = false
            [http]
            bind-address = "{self.address}"
            log-enabled = false
            auth-enabled = {secure}
            https-enabled = {secure}
            https-certificate = "{self.cert}"
            https-private-key = "{self.key}"
        """
        return "influxd", "-config", self.lab.write("influxdb.conf", config)

    def start(self):
        super().start()
        if self.is_secure:
            self.query(f"CREATE USER {USER} WITH PASSWORD '{SECRET}' WITH ALL PRIVILEGES")
        self.query("CREATE DATABASE network")

    def query(self, query):
        reply = self.ask("/query?db=network&epoch=ms", urllib.parse.urlencode({"q": query}))
        return json.loads(reply)["results"][0].get("series", [])

    def samples(self):
        for series in self.query("SELECT * FROM /./ GROUP BY *"):
            labels = {name: text for name, text in series["tags"].items() if text}
            for ms, *values in series["values"]:
                fields = zip(series["columns"][1:], values, strict=True)
                yield from (
                    Sample(f"{series['name']} {key}", labels, own, ms) for key, own in fields if own is not None
                )


class TelegrafV2(Store):
    has_deletes = keeps_acknowledged = False
    login = {"token": SECRET}
    settings, path, ready_path = {"protocol": "influxdb"}, "/api/v2/write?org=o&bucket=b", "/api/v2/ready"

    def command(self):
        secure = {"tls_cert": self.cert, "tls_key": self.key, "token": SECRET} if self.is_secure else {}
        config = [
            '[agent]\nflush_interval = "100ms"\nmetric_buffer_limit = 100000\nomit_hostname = true\n',
            table("inputs.influxdb_v2_listener", service_address=self.address, parser_type="upstream", **secure),
            table("outputs.file", files=["stdout"], data_format="json", json_timestamp_units="1ms"),
        ]
        return "telegraf", "--config", self.lab.write("telegraf.conf", "".join(config))

    def samples(self):
        for line in self.printed():
            for key, value in line["fields"].items():
                yield Sample(f"{line['name']} {key}", line["tags"], value, line["timestamp"])


class ClickHouse(Store):
    settings, path, ready_path = {"protocol": "clickhouse"}, "/", "/"

    def command(self):
        name, password = (USER, SECRET) if self.is_secure else ("default", "")
        port = f"http{'s' * self.is_secure}_port"
        tls = f"<certificateFile>{self.cert}</certificateFile><privateKeyFile>{self.key}</privateKeyFile>"
        config = f"""<yandex>
            <logger><console>1</console><level>warning</level></logger>
            <listen_host>{self.host}</listen_host><{port}>{self.address.split(":")[1]}</{port}>
            <openSSL><server>{tls}<verificationMode>none</verificationMode></server></openSSL>
            <path>{self.data}/</path><mark_cache_size>100000000</mark_cache_size>
            <users_config>clickhouse.xml</users_config><profiles><default/></profiles><quotas><default/></quotas>
            <users><{name}><password>{password}</password><networks><ip>::/0</ip></networks>
                <profile>default</profile><quota>default</quota></{name}></users>
        </yandex>"""
        return "clickhouse-server", f"--config-file={self.lab.write('clickhouse.xml', config)}"

    def samples(self):
        if self.ask("/", "EXISTS telemetry").strip() == "1":
            yield from clickhouse_samples(self.ask("/", "SELECT * FROM telemetry FINAL FORMAT JSONEachRow"))


def clickhouse_samples(lines):
    for row in map(json.loads, lines.split("\n")[:-1]):
        integer = row["int"] if row["uint"] is None else row["uint"]
        value = next((own for own in (integer and int(integer), row["value"], row["text"]) if own is not None), None)
        assert (value is None) == row["deleted"]
        yield Sample(row["name"], json.loads(row["labels"]), value, int(row["time_ns"]) // 1_000_000)


class OtlpHttp(Store):
    login = {"token": SECRET}
    settings, path, ready_path = {"protocol": "otlp"}, "/v1/metrics", "/"

    def command(self):
        tls = {"tls": {"cert_file": self.cert, "key_file": self.key}} if self.is_secure else {}
        return "otlp-receiver", json.dumps({"protocols": {"http": {"endpoint": self.address, **tls}}})

    def points(self):
        for resource in (each for request in self.printed() for each in request["resourceMetrics"]):
            for metric in resource["scopeMetrics"][0]["metrics"]:
                yield from ((metric["name"], point) for point in (metric.get("sum") or metric["gauge"])["dataPoints"])

    def samples(self):
        for name, point in self.points():
            labels = {each["key"]: each["value"].get("stringValue", "") for each in point["attributes"]}
            value = int(point["asInt"]) if "asInt" in point else point.get("asDouble")
            yield Sample(name, labels, value, int(point["timeUnixNano"]) // 1_000_000)


def event_samples(events):
    for event in events:
        values = event.get("values") or dict.fromkeys(event["deletes"])
        yield from (Sample(name, event["tags"], own, event["timestamp"] // 1_000_000) for name, own in values.items())


class JetStream(Store):
    settings = {"protocol": "nats", "subject": "telemetry.{device}.{subscription}", "jetstream": True}
    stream, config = {}, ""

    def command(self):
        secure = f"""
            tls {{ cert_file: "{self.cert}", key_file: "{self.key}" }}
            authorization {{ user: {USER}, password: {SECRET} }}
        """
        config = f'listen: "{self.address}"\njetstream {{ store_dir: "{self.data}" }}\n{self.config}\n'
        return "nats-server", "-c", self.lab.write("nats.conf", config + secure * self.is_secure)

    def start(self, **options):
        Collector.start(self)
        self.processes.append(self.process)
        eventually(lambda: "Server is ready" in self.process.log.read_text())
        options |= {"user": USER, "password": SECRET, "tls": self.cert} if self.is_secure else {}
        arguments = [{"servers": f"nats://{self.address}", **options}, *[self.stream] * (self.stream is not None)]
        self.reader = self.lab.start(
            sys.executable, Path(__file__).parent / "nats_reader.py", *map(json.dumps, arguments)
        )
        eventually(lambda: "subscribed" in self.reader.log.read_text())

    def stop(self):
        super().stop()
        self.reader.stop()

    def samples(self):
        return event_samples(event for message in self.reader.documents() for event in message["data"])


class Nats(JetStream):
    keeps_acknowledged = False
    settings, stream = JetStream.settings | {"jetstream": False}, None


class File(Store):
    """A folder that is away is a link to nowhere."""

    def __init__(self, lab, is_secure=False):
        super().__init__(lab)
        self.data.symlink_to(lab.folder / "mounted")
        (lab.folder / "unmounted").mkdir()

    def receiver(self, **more):
        path = self.data / f"log{more.get('names', '')}.jsonl"
        return table("receiver", **{"name": "it", "protocol": "file", "path": str(path), **more})

    def start(self):
        (self.lab.folder / "unmounted").rename(self.lab.folder / "mounted")

    def stop(self):
        (self.lab.folder / "mounted").rename(self.lab.folder / "unmounted")

    def lines(self):
        paths = sorted(self.data.glob("log*.jsonl"))
        return [json.loads(line) for path in paths for line in path.read_text().split("\n")[:-1]]

    def samples(self):
        return event_samples(self.lines())


class Front:
    """Stands before a store's HTTP API. It gives the answers that `answer` returns for a body, and else the store's."""

    def __init__(self, store):
        self.address, self.answer, self.requests = free_address(), lambda body: None, []
        front = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def do_POST(self):
                raw = self.rfile.read(int(self.headers["Content-Length"] or 0))
                unpack = {"gzip": gzip.decompress, "snappy": cramjam.snappy.decompress_raw, None: bytes}
                body = bytes(unpack[self.headers["Content-Encoding"]](raw))
                status, headers, words = front.answer(body) or self.pass_on(raw)
                front.requests.append((time.monotonic(), status, body, self.path, self.headers))
                self.send_response(status)
                for name, text in {**headers, "Content-Length": len(words)}.items():
                    self.send_header(name, text)
                self.end_headers()
                self.wfile.write(words)

            def pass_on(self, raw):
                request = urllib.request.Request(store.url(self.path), raw, dict(self.headers))
                try:
                    reply = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
                except urllib.error.HTTPError as refusal:
                    reply = refusal
                return reply.status, {}, reply.read()

            def log_message(self, *_):
                pass

        host, port = self.address.split(":")
        self.server = ThreadingHTTPServer((host, int(port)), Handler)
        threading.Thread(target=self.server.serve_forever, daemon=True).start()

    def stop(self):
        self.server.shutdown()
        self.server.server_close()


OVER_HTTP = [PrometheusWrite, InfluxDb, ClickHouse, OtlpHttp]
ALL = [*OVER_HTTP, VictoriaMetrics, TelegrafV2, JetStream, Nats, File]
