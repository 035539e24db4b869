"""What the client says when it finds no controller."""

import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from shufflecast.errors import (
    ControllerError,
    ControllerUnreachableError,
    InvalidArgumentError,
)
from shufflecast.membership.client import Client
from shufflecast.membership.lease import Membership
from tests.controller.rig import contact


def test_an_absent_controller_is_named_with_the_cause(start, connect, join):
    controller = start()
    controller.close()
    with pytest.raises(ControllerUnreachableError, match=f"{controller.url}: Connection refused"):
        join(connect(controller))


def test_a_silent_server_costs_no_more_than_the_timeout(cleanup):
    silent = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    client = cleanup.enter_context(Client(f"http://127.0.0.1:{silent.getsockname()[1]}"))
    with pytest.raises(ControllerUnreachableError, match="did not answer in time"):
        Membership(client, "group", contact(), timeout=0.1)


@pytest.mark.parametrize("body", [b"<html>", b"{}", b"[]"])
def test_another_kind_of_server_is_named_as_such(cleanup, join, body):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + body)

    server = cleanup.enter_context(HTTPServer(("127.0.0.1", 0), Handler))
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    cleanup.callback(server.shutdown)
    with pytest.raises(ControllerError, match="a Shufflecast controller"):
        join(cleanup.enter_context(Client(f"http://127.0.0.1:{server.server_port}")))


@pytest.mark.parametrize(
    "url", ["", "127.0.0.1:1", "ftp://127.0.0.1", "http://", "http://127.0.0.1:x", "http://a..b"]
)
def test_a_bad_url_is_refused(url):
    with pytest.raises(InvalidArgumentError, match="controller URL"):
        Client(url)


def test_refusals_quote_no_secret():
    for arguments in (["http://me:hunter2@127.0.0.1:1"], ["http://127.0.0.1:1", "hunter2\n"]):
        with pytest.raises(InvalidArgumentError) as refusal:
            Client(*arguments)
        assert "hunter2" not in str(refusal.value)


def test_the_client_ignores_proxies_and_netrc(start, connect, monkeypatch, tmp_path):
    gone = start()
    gone.close()
    (tmp_path / "netrc").write_text("machine 127.0.0.1 login me password other\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("http_proxy", gone.url)
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("NO_PROXY", "")
    assert connect(start(token="secret"), token="secret").groups() == []


def test_a_broken_connection_does_not_kill_a_process_that_heeds_sigpipe():
    """A C program that embeds Python is such a process."""
    code = """
import signal, socket, urllib3.connection as http
from shufflecast.membership.client import Client
signal.signal(signal.SIGPIPE, signal.SIG_DFL)
connect = http.HTTPConnection.connect
http.HTTPConnection.connect = lambda self: connect(self) or self.sock.shutdown(socket.SHUT_WR)
with socket.create_server(("127.0.0.1", 0)) as server:
    try:
        Client("http://127.0.0.1:%d" % server.getsockname()[1]).call("GET", "/", patience=0.2)
    except ConnectionError:
        print("unreachable", signal.pthread_sigmask(signal.SIG_BLOCK, []))
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=60)
    assert (result.returncode, result.stdout) == (0, b"unreachable set()\n")
