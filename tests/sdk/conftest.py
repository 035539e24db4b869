"""Members on loopback or on lab hosts: in this process, or as processes to stop and kill."""

import contextlib
import hashlib
import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import shufflecast

TOKEN = "a-token-for-the-tests"
KIB, MIB = 2**10, 2**20


def noise(size, seed=0):
    """Bytes in which no two places look alike, made quickly."""
    return random.Random(seed).randbytes(size)


def digest(data):
    return hashlib.sha256(data).hexdigest()


def eventually(condition, timeout=30, pause=0.02):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"still false after {timeout} s"
        time.sleep(pause)


class Cluster:
    """A controller, and all that joined through it. Without a lab, everything is on loopback."""

    def __init__(self, opened, lab=None, **options):
        self.lab = lab
        self.hosts = lab.hosts if lab else []
        self._opened = opened
        self.pool = opened.enter_context(ThreadPoolExecutor(32))
        with lab.switch.enter() if lab else contextlib.nullcontext():
            listen = f"{lab.switch.address if lab else '127.0.0.1'}:0"
            controller = shufflecast.Controller(listen, token=TOKEN, **options)
        self.controller = opened.enter_context(controller)

    def join(self, host=None, name="g", **options):
        with host.enter() if host else contextlib.nullcontext():
            group = shufflecast.join(name, controller=self.controller.url, token=TOKEN, **options)
        self._opened.callback(group.close)
        return group

    def group(self, count=None, **options):
        """`count` members on loopback, or one on each host. All know of each other."""
        hosts = [None] * count if count else self.hosts
        members = [self.join(host, **options) for host in hosts]
        eventually(lambda: all(len(member.members) >= len(hosts) for member in members))
        return members

    def process(self, code, host=None, **options):
        """Run `code` with `join(...)` bound to this cluster's group. It prints to a pipe."""
        prelude = (
            "import functools, os, sys, time, shufflecast\n"
            "print = functools.partial(print, flush=True)\n"
            "join = functools.partial(shufflecast.join, 'g', "
            f"controller={self.controller.url!r}, token={TOKEN!r})\n"
        )
        start = host.popen if host else subprocess.Popen
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        process = start([sys.executable, "-c", prelude + code], text=True, **pipes, **options)
        self._opened.enter_context(process)
        self._opened.callback(process.kill)
        return process

    def broadcast(self, sender, receivers, data, timeout=120, **options):
        """Send while all receive, and check every copy."""
        copies = [self.pool.submit(receiver.recv, timeout) for receiver in receivers]
        sender.send(data, timeout, **options)
        for copy in copies:
            message = copy.result()
            assert (message.sender, len(message.data)) == (sender.member_id, len(data))
            same = message.data.tobytes() == bytes(data)
            assert same


@pytest.fixture
def make_cluster():
    with contextlib.ExitStack() as opened:
        yield lambda lab=None, **options: Cluster(opened, lab, **options)


@pytest.fixture
def cluster(make_cluster):
    return make_cluster()


@pytest.fixture
def lab_cluster(make_lab, make_cluster):
    """Builds a lab with the arguments of `Lab`, and a cluster on it."""
    return lambda *arguments, **options: make_cluster(make_lab(*arguments, **options))
