"""Tests that routers' certificates and algorithms work, and the weak ones only with `legacy-crypto`."""

import socket
import ssl
import subprocess
import threading
from contextlib import closing, suppress

import pytest
from gnmi_device import Relay, RouterLab, router
from lab import MODELS, eventually, table
from netconf_devices import Broker, Netconfd
from test_gnmi_sources import PORTS, SAMPLED


@pytest.fixture
def routers(tmp_path):
    with closing(RouterLab(tmp_path)) as lab:
        yield lab


class TlsRelay(Relay):
    """A proxy that ends TLS with OpenSSL. One thread serves both directions, since OpenSSL is not thread-safe."""

    def __init__(self, destination, context):
        self.context = context
        super().__init__(destination)

    def accept(self, destination):
        with suppress(OSError):
            while True:
                threading.Thread(target=self.serve, args=[self.listener.accept()[0], destination], daemon=True).start()

    def serve(self, plain, destination):
        with (
            suppress(OSError),
            self.context.wrap_socket(plain, server_side=True) as near,
            socket.create_connection(destination) as far,
        ):
            while True:
                for source, sink in (near, far), (far, near):
                    source.settimeout(0.01)
                    with suppress(TimeoutError):
                        if not (piece := source.recv(1 << 16)):
                            return
                        sink.sendall(piece)


def certificate(lab, name, *options, issuer=None):
    """Makes a certificate and its key. It is of version 1 unless `options` add an extension."""
    cert, key, request = (str(lab.folder / f"{name}.{end}") for end in ("pem", "key", "csr"))
    make = ["openssl", "req", "-config", "/dev/null", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"]
    signer = ["-CA", issuer[0], "-CAkey", issuer[1]] if issuer else ["-signkey", key]
    subprocess.run([*make, "-keyout", key, "-out", request, *options], check=True, capture_output=True)
    sign = ["openssl", "x509", "-req", "-copy_extensions", "copy", "-in", request, "-out", cert, *signer]
    subprocess.run(sign, check=True, capture_output=True)
    return cert, key


def behind_tls(lab, identity, ciphers=None, client=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*identity)
    context.set_alpn_protocols(["h2"])
    if ciphers:
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        context.set_ciphers(ciphers)
    if client:
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(client[0])
    return lab.keep(TlsRelay(lab.device().address, context))


def test_self_signed_certificates_and_those_of_version_1_are_checked_and_work(routers):
    authority = certificate(routers, "authority", "-addext", "basicConstraints=critical,CA:TRUE")
    old, client, stranger = (certificate(routers, name) for name in ("old", "client", "stranger"))
    issued = certificate(routers, "r9.example", issuer=authority)
    working = {
        "own-authority": (behind_tls(routers, authority), {"ca": authority[0]}),
        "pinned": (behind_tls(routers, old), {"ca": old[0]}),
        "skipped": (behind_tls(routers, old), {"skip-verify": True}),
        "skipped-12": (behind_tls(routers, old, "ECDHE-RSA-AES128-GCM-SHA256"), {"skip-verify": True}),
        "issued": (behind_tls(routers, issued), {"ca": authority[0], "server-name": "r9.example"}),
        "mutual": (behind_tls(routers, old, client=client), {"ca": old[0], "cert": client[0], "key": client[1]}),
    }
    refused = {
        "stranger": (behind_tls(routers, stranger), {"ca": old[0]}),
        "misnamed": (behind_tls(routers, issued), {"ca": authority[0], "server-name": "r8.example"}),
    }
    routers.serve(*(router(name, relay, tls=tls, **SAMPLED) for name, (relay, tls) in (working | refused).items()))
    watch = routers.watch()
    for name in working:
        eventually(lambda name=name: watch.leaves(name), PORTS)
    for name in refused:
        routers.await_status(name, "invalid peer certificate")


@pytest.mark.parametrize("cipher", ["AES128-GCM-SHA256", "ECDHE-RSA-AES128-SHA"])
def test_old_tls_needs_legacy_crypto_and_the_error_says_so(routers, cipher):
    own, other = certificate(routers, "own"), certificate(routers, "other")
    relay = behind_tls(routers, own, cipher)
    routers.serve(
        router("strict", relay, tls={"ca": own[0]}, **SAMPLED),
        router("r1", relay, tls={"ca": own[0]}, legacy_crypto=True, **SAMPLED),
        router("wrong", relay, tls={"ca": other[0]}, legacy_crypto=True, **SAMPLED),
    )
    eventually(routers.watch().leaves, PORTS)
    routers.await_status("strict", "TLSv1.2", cipher, "legacy-crypto = true")
    routers.await_status("wrong", "invalid peer certificate")


@pytest.mark.parametrize(
    "algorithms, is_weak",
    [
        ({"KexAlgorithms": "ecdh-sha2-nistp384", "Ciphers": "aes128-gcm@openssh.com"}, False),
        ({"KexAlgorithms": "diffie-hellman-group14-sha1", "Ciphers": "aes128-cbc", "MACs": "hmac-sha1"}, True),
        ({"HostKeyAlgorithms": "ssh-rsa"}, True),
    ],
    ids=["hardened", "old", "ssh-rsa"],
)
def test_the_usual_ssh_algorithms_work_and_old_ones_need_legacy_crypto(lab, algorithms, is_weak):
    rsa = lab.folder / "rsa"
    subprocess.run(["ssh-keygen", "-q", "-t", "rsa", "-N", "", "-f", rsa], check=True)
    server, broker = Netconfd(lab, HostKey=rsa, **algorithms), Broker(lab)
    settings = server.settings(host_key=False, yang=[str(MODELS)])
    # Only one of the two ever logs in, since netconfd may crash with two sessions at once.
    legacy = [table("device", name="legacy", legacy_crypto=True, **settings)] * is_weak
    broker.serve(table("device", name="strict", **settings), *legacy)
    eventually(lambda: "idle" in broker.row("legacy" if is_weak else "strict").split())
    if is_weak:
        eventually(lambda: "legacy-crypto = true" in broker.row("strict"))
        assert next(iter(algorithms.values())) in broker.row("strict")
