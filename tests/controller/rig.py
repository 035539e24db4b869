"""Controller processes, a scripted switch driver and other parts that these tests share."""

import datetime
import ipaddress
import json
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from dataclasses import asdict, replace

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from shufflecast.controller.driver import FabricStatus, SwitchDriver
from shufflecast.errors import InvalidArgumentError
from shufflecast.membership.sessions import DirectSession
from shufflecast.roster import Contact

_SERVE = """
import json, sys
from shufflecast.controller import Controller
with Controller(**json.loads(sys.argv[1])) as controller:
    print(controller.url, flush=True)
    sys.stdin.read()
"""


def contact(**details):
    return replace(Contact("test", "127.0.0.1", 1000, 1001, 1500), **details)


def join_body(group="group", nonce="0" * 32, **details):
    return {"group": group, "nonce": nonce, "contact": asdict(contact(**details))}


def http(method, url, **options):
    with DirectSession(None) as session:
        return session.request(method, url, timeout=30, **options)


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.01)


def run_python(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return done


@contextmanager
def controller_process(env=None, **options):
    command = [sys.executable, "-c", _SERVE, json.dumps(options, default=str)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=env
    ) as process:
        try:
            process.url = process.stdout.readline().decode().strip()
            assert process.url
            yield process
        finally:
            process.kill()


class ScriptedDriver(SwitchDriver):
    """Host 10.0.0.N sits under ToR N and sends through the relays that `RELAYS` gives it."""

    name = "scripted"
    RELAYS = (frozenset({0, 1}), frozenset({1, 2}), frozenset({2, 3}), frozenset({4}))

    def __init__(self):
        self.listeners = {}
        self.generations = []
        self.running = False
        self.broken = False
        self.updates = 0
        self.barrier = threading.Event()
        self.barrier.set()

    def fence(self, generation):
        self.generations.append(generation)

    def start(self, listeners, failed_relays, report):
        self.listeners, self._report, self.running = dict(listeners), report, True
        self.set_failed(failed_relays)

    def update(self, changed):
        self.updates += 1
        assert self.barrier.wait(30)
        if self.broken:
            raise OSError("switch 3 is on fire")
        merged = self.listeners | dict(changed)
        self.listeners = {address: hosts for address, hosts in merged.items() if hosts}

    def relays(self, host):
        by_host = {f"10.0.0.{tor}": relays for tor, relays in enumerate(self.RELAYS)}
        return by_host.get(host, frozenset())

    def fail_relay(self, tor):
        if tor > 4:
            raise InvalidArgumentError(f"there is no relay {tor}")
        self.set_failed(self.failed | {tor})

    def restore_relay(self, tor):
        self.set_failed(self.failed - {tor})

    def set_failed(self, failed):
        self.failed = frozenset(failed)
        hosts = frozenset(f"10.0.0.{tor}" for tor in failed)
        self._report(FabricStatus(self.failed, hosts, tuple(f"{tor} is down" for tor in failed)))

    def stop(self):
        self.running = False


def write_certificate(folder, subject="CN=controller"):
    """A self-signed certificate for 127.0.0.1. Returns its path and its key's."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string(subject)
    now = datetime.datetime.now(datetime.timezone.utc)
    day = datetime.timedelta(days=1)
    address = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([address]), critical=False)
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(key.private_bytes(pem, pkcs8, serialization.NoEncryption()))
    return folder / "cert.pem", folder / "key.pem"
