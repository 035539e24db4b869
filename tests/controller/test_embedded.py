"""The controller as a guest in a job."""

import gc
import os
import resource
import socket
import threading

import pytest

from shufflecast.controller import Controller
from shufflecast.errors import (
    AuthenticationError,
    ControllerError,
    ControllerUnreachableError,
    InvalidArgumentError,
)
from shufflecast.membership.client import Client
from shufflecast.membership.lease import Membership
from tests.controller.rig import contact, run_python


def test_it_loads_late_and_leaves_logging_and_signals_alone_and_serves_at_exit():
    script = """
import atexit, logging, signal, sys
from shufflecast.controller import Controller
from shufflecast.membership.client import Client
from shufflecast.membership.lease import Membership
from shufflecast.roster import Contact
assert not {"uvicorn", "pydantic"} & set(sys.modules)

logging.basicConfig(level=logging.INFO)
def settings():
    loggers = map(logging.getLogger, ["", "uvicorn", "uvicorn.access", "uvicorn.error"])
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return [(each.level, each.propagate, list(each.handlers)) for each in loggers], handlers
before = settings()
client = Client(Controller().url)
member = Membership(client, "group", Contact("", "127.0.0.1", 1, 2, 1500))
member.start(lambda roster: None)
assert settings() == before
atexit.register(lambda: print(member.leave(), client.groups()))
"""
    done = run_python(script)
    assert (done.stdout, done.stderr) == ("None []\n", "")


def live_once(state):
    with Controller(state=state) as controller, Client(controller.url) as client:
        member = Membership(client, "group", contact())
        member.start(lambda roster: None)
        member.wait_until_known(30)
        assert len(client.groups()) == 1
        member.leave()
    controller.close()
    return controller, member


def test_closing_frees_every_thread_and_descriptor(tmp_path):
    live_once(tmp_path / "state.db")
    gc.collect()
    threads, descriptors = set(threading.enumerate()), len(os.listdir("/proc/self/fd"))
    still_referenced = [live_once(tmp_path / "state.db") for _ in range(3)]
    assert set(threading.enumerate()) <= threads
    assert len(os.listdir("/proc/self/fd")) <= descriptors, still_referenced


def test_it_works_with_descriptors_beyond_1024(cleanup, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    cleanup.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limits[1], limits[1]))
    assert max(cleanup.enter_context(socket.socket()).fileno() for _ in range(1100)) > 1024
    live_once(tmp_path / "state.db")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"listen": "0.0.0.0:0"}, "without a token"),
        ({"listen": ":0", "token": ""}, "without a token"),
        ({"listen": "127.0.0.1"}, "HOST:PORT"),
        ({"listen": "127.0.0.1:65536"}, "HOST:PORT"),
        ({"lease": 0}, "lease must be"),
        ({"lease": float("nan")}, "lease must be"),
        ({"token": "two\nlines"}, "bad token"),
        ({"tls_cert": "missing.pem"}, "missing.pem"),
        ({"tls_key": "key.pem"}, "certificate"),
        ({"state": "state.db", "etcd": "http://127.0.0.1:1"}, "not both"),
        ({"etcd": "127.0.0.1:1"}, "bad etcd URL"),
    ],
)
def test_a_bad_setting_is_named(options, cause):
    with pytest.raises(InvalidArgumentError, match=cause):
        Controller(**options)


def test_a_busy_port_is_named(start):
    listen = f"127.0.0.1:{start().port}"
    with pytest.raises(ControllerError, match=f"cannot listen on {listen}.*in use"):
        Controller(listen)


def test_any_address_is_allowed_with_a_token(start, connect, join):
    controller = start("0.0.0.0:0", token="secret")
    assert join(connect(controller, token="secret")).place.member_id == 1
    with pytest.raises(AuthenticationError, match="did not accept the token"):
        join(connect(controller, token="guess"))
    with pytest.raises(AuthenticationError, match="needs a token"):
        connect(controller).groups()


def test_tls_serves_only_clients_that_trust_the_certificate(start, connect, join, certificate):
    cert, key = certificate
    controller = start(tls_cert=cert, tls_key=key)
    assert controller.url.startswith("https://")
    first, second = (join(connect(controller, ca_file=cert)) for _ in range(2))
    first.wait_for(2, 30)
    second.leave()
    assert not second._thread.is_alive()
    with pytest.raises(ControllerUnreachableError, match="certificate verify failed"):
        connect(controller).groups()
