"""A lab with one worker a host, on which clusters are started and stopped."""

from __future__ import annotations

import dataclasses
import json
import os
import secrets
import select
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import shufflecast
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import Host, Lab
from shufflecast_bench.paxos.systems import Seat

_ANSWER_SECONDS = 120
_ELECTION_SECONDS = 30


@dataclass(frozen=True)
class Remote:
    """The worker on one host."""

    host: Host
    process: subprocess.Popen[bytes]

    def order(self, order: str, *arguments: object) -> None:
        """Have the worker begin one of its methods."""
        assert self.process.stdin
        self.process.stdin.write(json.dumps([order, arguments]).encode() + b"\n")
        self.process.stdin.flush()

    def answer(self) -> Any:
        """Wait for what the last order returns."""
        assert self.process.stdout
        ready = select.select([self.process.stdout], [], [], _ANSWER_SECONDS)[0]
        line = self.process.stdout.readline() if ready else b""
        answer = json.loads(line or b'{"error": "no answer"}')
        if "error" in answer:
            raise BenchmarkError(f"the worker on {self.host.name} failed: {answer['error']}")
        return answer["value"]

    def ask(self, order: str, *arguments: object) -> Any:
        """Give an order and wait for its answer."""
        self.order(order, *arguments)
        return self.answer()


def ask_all(workers: Sequence[Remote], order: str) -> list[Any]:
    """Give the workers one order, to carry out at the same time."""
    for worker in workers:
        worker.order(order)
    return [worker.answer() for worker in workers]


@dataclass(frozen=True)
class Cluster:
    """A running cluster. Each server's data is in the subfolder named after its index."""

    client: Remote
    servers: list[Remote]
    leader: Remote
    folder: Path


class Testbed:
    """Hosts for one client and up to `servers` servers. `resources` closes them."""

    def __init__(self, servers: int, rate: int | None, folder: Path | None, resources: ExitStack):
        self._folder = Path(resources.enter_context(tempfile.TemporaryDirectory(dir=folder)))
        self.lab = lab = resources.enter_context(Lab(servers + 1, rate=rate))
        token = secrets.token_hex()
        with lab.switch.enter():
            controller = shufflecast.Controller(f"{lab.switch.address}:0", token=token)
        self._controller = resources.enter_context(controller).url
        self._workers = []
        for host in lab.hosts:
            process = host.popen(
                [sys.executable, "-m", "shufflecast_bench.paxos.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, "SHUFFLECAST_TOKEN": token},
            )
            resources.enter_context(process)
            resources.callback(process.kill)
            self._workers.append(Remote(host, process))
        self._clusters = 0

    @contextmanager
    def cluster(self, system: str, size: int, *, durable: bool) -> Iterator[Cluster]:
        """Run a new cluster, which has elected its leader."""
        self._clusters += 1
        name = f"bench-{self._clusters}"
        client, *servers = self._workers[: size + 1]
        folder = self._folder / name
        addresses = [server.host.address for server in servers]
        seat = Seat(name, None, addresses, self._controller, 9000 + 2 * self._clusters, "", durable)
        for index, server in enumerate(servers):
            own = dataclasses.replace(seat, index=index, folder=str(folder / str(index)))
            server.order("start", system, vars(own))
        for server in servers:
            server.answer()
        leader = await_leader(system, servers)
        client.ask("start", system, vars(dataclasses.replace(seat, leader=leader)))
        yield Cluster(client, servers, servers[leader], folder)
        ask_all([each for each in (client, *servers) if each.process.poll() is None], "stop")
        shutil.rmtree(folder, ignore_errors=True)


def await_leader(system: str, servers: list[Remote]) -> int:
    """The index of the one server that leads, once it has done so for a moment."""
    deadline = time.monotonic() + _ELECTION_SECONDS
    previous = None
    while time.monotonic() < deadline:
        leads = ask_all(servers, "leads")
        if sum(leads) == 1 and leads == previous:
            return leads.index(True)
        previous = leads
        time.sleep(0.1)
    raise BenchmarkError(f"{system} elected no leader in {_ELECTION_SECONDS} s")
