"""The ways in which an etcd can be set up, and what the controller says when it is refused."""

import base64
import json
import socket
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from shufflecast.controller import Controller
from shufflecast.controller.stores.etcd_gateway import EtcdGateway
from shufflecast.errors import ControllerError, InvalidArgumentError
from shufflecast_bench.controller import local_etcd
from tests.cli.commands import Command
from tests.conftest import require
from tests.controller.rig import eventually, join_body, write_certificate

require("etcd")

QUICK = ("--heartbeat-interval=10", "--election-timeout=100", "--bcrypt-cost=4")


def encode(text):
    return base64.b64encode(text.encode()).decode()


def enable_authentication(gateway):
    """Makes the users root and alice, who may use only the default prefix."""
    for name in ("root", "alice"):
        gateway.call("auth/user/add", {"name": name, "password": f"{name}'s secret"})
        gateway.call("auth/role/add", {"name": name})
        gateway.call("auth/user/grant", {"user": name, "role": name})
    keys = {"key": encode("/shufflecast/"), "range_end": encode("/shufflecast0")}
    gateway.call("auth/role/grant", {"name": "alice", "perm": {"permType": "READWRITE", **keys}})
    gateway.call("auth/enable", {})


@pytest.fixture
def open_gateway(cleanup):
    def open_gateway(*arguments, **options):
        gateway = EtcdGateway(*arguments, **options)
        cleanup.callback(gateway.close)
        return gateway

    return open_gateway


def test_a_user_logs_in_and_again_when_its_token_lapses(cleanup, open_gateway, connect, join):
    url, _ = cleanup.enter_context(local_etcd(*QUICK))
    enable_authentication(open_gateway(url))
    alice = {"etcd_user": "alice", "etcd_password": "alice's secret"}
    for options, cause in [
        ({}, "authentication on: give --etcd-user"),
        (alice | {"etcd_password": "hunter2"}, "invalid user ID or password"),
        (alice | {"etcd_prefix": "/other/"}, "permission denied .* under --etcd-prefix"),
    ]:
        with pytest.raises(ControllerError, match=cause) as refusal:
            Controller(etcd=url, **options)
        assert "hunter2" not in str(refusal.value)
    with pytest.raises(InvalidArgumentError, match="both a user and a password"):
        Controller(etcd=url, etcd_user="alice")

    controller = Command(
        *("controller", "--listen", "127.0.0.1:0", "--etcd", url, "--etcd-user", "alice"),
        environment={"SHUFFLECAST_ETCD_PASSWORD": "alice's secret"},
    )
    cleanup.callback(controller.close)
    controller.url = controller.process.stdout.readline().split()[-1]
    client = connect(controller)
    assert join(client).place.member_id == 1
    # Setting a password, even to the same, ends the user's tokens.
    root = open_gateway(url, user="root", password="root's secret")
    root.call("auth/user/changepw", {"name": "alice", "password": "alice's secret"})
    assert join(client).place.member_id == 2
    controller.process.terminate()
    assert controller.finish().err == ""


def test_with_authentication_a_certificate_must_have_no_common_name(
    cleanup, open_gateway, start, connect, join, tmp_path, certificate
):
    (tmp_path / "plain").mkdir()
    cert, key = write_certificate(tmp_path / "plain", "O=cluster")
    trusted = tmp_path / "trusted.pem"
    trusted.write_bytes(cert.read_bytes() + certificate[0].read_bytes())
    port = serve_from_file(
        cleanup,
        tmp_path,
        "https",
        {
            "enable-grpc-gateway": True,
            "client-transport-security": {
                "cert-file": str(cert),
                "key-file": str(key),
                "trusted-ca-file": str(trusted),
                "client-cert-auth": True,
            },
        },
    )
    url = f"https://127.0.0.1:{port}"
    enable_authentication(open_gateway(url, cert, cert, key))
    options = {"etcd": url, "etcd_ca_file": cert}
    options |= {"etcd_user": "alice", "etcd_password": "alice's secret"}
    with pytest.raises(ControllerError, match=r"HTTP 400 'CommonName .* has no CN"):
        Controller(**options, etcd_cert=certificate[0], etcd_key=certificate[1])
    assert join(connect(start(**options, etcd_cert=cert, etcd_key=key))).place.member_id == 1


def serve_from_file(cleanup, folder, scheme, settings):
    """Start etcd from a configuration file, and return its port once it serves."""
    with (
        socket.create_server(("127.0.0.1", 0)) as one,
        socket.create_server(("127.0.0.1", 0)) as two,
    ):
        port, peer = one.getsockname()[1], f"http://127.0.0.1:{two.getsockname()[1]}"
    url, file, log = f"{scheme}://127.0.0.1:{port}", folder / "etcd.yml", folder / "etcd.log"
    settings = settings | {"data-dir": str(folder / "data"), "initial-cluster": f"default={peer}"}
    settings |= {"listen-client-urls": url, "advertise-client-urls": url}
    settings |= {"listen-peer-urls": peer, "initial-advertise-peer-urls": peer}
    file.write_text(json.dumps(settings | {"heartbeat-interval": 10, "election-timeout": 100}))
    with log.open("w") as output:
        etcd = cleanup.enter_context(
            subprocess.Popen(["etcd", "--config-file", file], stderr=output)
        )
    cleanup.callback(etcd.kill)
    eventually(lambda: "ready to serve client requests" in log.read_text())
    return port


def test_an_etcd_without_its_gateway_is_told_how_to_turn_it_on(cleanup, tmp_path):
    port = serve_from_file(cleanup, tmp_path, "http", {"enable-grpc-gateway": False})
    with pytest.raises(ControllerError, match=r"HTTP 404 .*enable-grpc-gateway: true"):
        Controller(etcd=f"http://127.0.0.1:{port}")


def test_an_etcd_full_of_history_fails_health_and_is_told_to_compact(
    cleanup, open_gateway, start, connect, caplog
):
    url, _ = cleanup.enter_context(local_etcd(*QUICK, "--quota-backend-bytes=1000000"))
    client, gateway = connect(start(etcd=url)), open_gateway(url)

    def full():
        try:
            gateway.call("kv/put", {"key": encode("one key"), "value": encode("x" * 100_000)})
        except ControllerError as error:
            return "--auto-compaction-retention" in str(error)

    eventually(full)
    with pytest.raises(ControllerError):
        client.call("POST", "/v1/join", join_body(), patience=0.5)
    eventually(lambda: client.health()["status"] == "failing")
    assert "compact and defragment" in caplog.text


@pytest.mark.parametrize(
    "reply",
    [
        {"code": 14, "message": "etcdserver: no leader"},
        {"error": {"code": 14, "message": "etcdserver: no leader"}},
    ],
)
def test_the_errors_of_etcd_3_6_are_quoted(cleanup, reply):
    """The packaged etcd is older, so these replies are canned."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(503)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

    server = cleanup.enter_context(HTTPServer(("127.0.0.1", 0), Handler))
    threading.Thread(target=server.handle_request, daemon=True).start()
    with pytest.raises(ControllerError, match=r"\d: etcdserver: no leader$"):
        Controller(etcd=f"http://127.0.0.1:{server.server_port}")
