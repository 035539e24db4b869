"""The key-value example as real processes on separate hosts, killed, paused and cut off."""

import contextlib
import itertools
import json
import os
import random
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import shufflecast
from shufflecast_bench.lab import MULTICAST
from shufflecast_paxos import Client
from tests.paxos.linearizability import Operation, is_linearizable
from tests.paxos.test_replica import eventually

EXAMPLE = Path(__file__).parents[2] / "examples" / "paxos_kv.py"
TOKEN = "paxos-test-token"


class Cluster:
    """Replica i runs on host i, and the clients on the last host."""

    def __init__(self, lab, folder, resources):
        self.lab, self.folder, self.resources = lab, folder, resources
        self.size = len(lab.hosts) - 1
        with lab.switch.enter():
            controller = shufflecast.Controller(f"{lab.switch.address}:0", token=TOKEN)
        self.url = resources.enter_context(controller).url
        self.env = {**os.environ, "SHUFFLECAST_CONTROLLER": self.url, "SHUFFLECAST_TOKEN": TOKEN}
        self.processes = {}
        resources.callback(lambda: self.kill(*self.processes))
        self.start(*range(self.size))

    def start(self, *indexes):
        for index in indexes:
            argv = [sys.executable, str(EXAMPLE), "serve", str(index), str(self.size)]
            with (self.folder / f"{index}.out").open("w") as output:
                self.processes[index] = self.lab.hosts[index].popen(
                    [*argv, str(self.folder / str(index))],
                    env=self.env,
                    stdout=output,
                    stderr=output,
                )

    def kill(self, *indexes):
        for index in indexes:
            self.processes[index].kill()
        for index in indexes:
            self.processes.pop(index).wait()

    def output(self, index):
        return (self.folder / f"{index}.out").read_text()

    def leader(self):
        """Wait until all running replicas name the same one of them."""

        def agreed():
            views = {
                self.output(i).rpartition("leader: ")[2].split("\n")[0] for i in self.processes
            }
            return len(views) == 1 and views <= set(map(str, self.processes)) and views.pop()

        return int(eventually(agreed, 60))

    def client(self):
        with self.lab.hosts[-1].enter():
            return self.resources.enter_context(Client("kv", controller=self.url, token=TOKEN))


@pytest.fixture
def make_cluster(make_lab, tmp_path):
    with contextlib.ExitStack() as resources:
        yield lambda size: Cluster(make_lab(size + 1), tmp_path, resources)


def put(client, key, value, timeout=60):
    return client.propose(json.dumps([key, value]).encode(), timeout=timeout)


class Workload:
    """Clients that put and get a few keys, and note when each call began and ended."""

    def __init__(self):
        self.history = []
        self.stopping = threading.Event()

    def record(self, client, key, written, timeout):
        start = time.monotonic()
        try:
            if written is None:
                found = client.read(key.encode(), timeout=timeout)
            else:
                found = put(client, key, written, timeout)
        except TimeoutError:
            if written is not None:
                self.history.append(Operation(key, written, None, start))
        else:
            self.history.append(Operation(key, written, found, start, time.monotonic()))

    def run(self, number, client):
        chance = random.Random(number)
        deadline = time.monotonic() + 240
        for count in itertools.count():
            if self.stopping.wait(0.004) or time.monotonic() > deadline:
                return
            key = chance.choice(("a", "b", "c", f"only {number}-{count}"))
            # Some values are too large for a datagram, and enough to bring on snapshots.
            padding = "." * 30_000 if number == 0 and key == "a" else ""
            written = f"{number}-{count}{padding}" if chance.random() < 0.6 else None
            # The last client gives up during an election, and the others retry across it.
            self.record(client, key, written, 0.4 if number == 3 else 20)

    def await_writes(self, count=30):
        since = time.monotonic()

        def writes():
            return sum(o.start > since and o.end < 1e99 and bool(o.written) for o in self.history)

        eventually(lambda: writes() >= count, 60)


def test_the_history_is_linearizable_under_kills_pauses_and_partitions(make_cluster):
    cluster, workload = make_cluster(5), Workload()
    hosts = cluster.lab.hosts
    clients = [cluster.client() for _ in range(4)]
    with ThreadPoolExecutor(len(clients)) as pool:
        runs = [pool.submit(workload.run, *each) for each in enumerate(clients)]
        try:
            leader = cluster.leader()
            workload.await_writes(300)

            cluster.kill(leader)
            workload.await_writes()
            cluster.start(leader)

            # The clients still reach the minority, whose leader must not answer them.
            leader = cluster.leader()
            minority = [hosts[leader], hosts[(leader + 1) % 5]]
            with cluster.lab.partition(minority, [h for h in hosts[:5] if h not in minority]):
                workload.await_writes()

            paused = cluster.processes[cluster.leader()]
            paused.send_signal(signal.SIGSTOP)
            workload.await_writes()
            paused.send_signal(signal.SIGCONT)

            with hosts[cluster.leader()].lose(0.1), hosts[-1].lose(0.1):
                workload.await_writes()

            cluster.kill(*range(5))
            cluster.start(4, 2, 0)
            workload.await_writes()
            cluster.start(3, 1)
            cluster.leader()
        finally:
            workload.stopping.set()
        for run in runs:
            run.result()

    acknowledged = [o for o in workload.history if o.written and o.end < 1e99]
    for key in {operation.key for operation in acknowledged}:
        workload.record(clients[1], key, None, 60)
        assert workload.history[-1].key == key
        assert workload.history[-1].found is not None
    assert len(acknowledged) >= 450
    assert is_linearizable(workload.history)


def test_a_decision_takes_one_multicast_packet_and_unicast_serves_where_none_arrives(make_cluster):
    cluster = make_cluster(3)
    client, leader = cluster.client(), cluster.leader()
    deaf, other = sorted({0, 1, 2} - {leader})
    host, source = cluster.lab.hosts[deaf], f"ip saddr {cluster.lab.hosts[leader].address}"
    put(client, "k", "warm")
    multicast = host.rule(f"{source} {MULTICAST}", "")
    unicast = host.rule(f"{source} ip daddr {host.address}", "")
    for number in range(300):
        put(client, "k", str(number))
    assert multicast.packets >= 300
    assert unicast.packets < 100
    before = multicast.packets
    put(client, "large", "." * 300_000)
    assert multicast.packets - before >= 200

    cluster.kill(other)  # so that every decision needs the deaf replica
    for _ in range(3):
        put(client, "large", "." * 300_000)
    with host.block_multicast():
        assert put(client, "k", "by unicast") == "299"
        warning = f"does not reach replica {deaf}"
        eventually(lambda: put(client, "k", "again") and warning in cluster.output(leader))
        assert put(client, "large", "!" * 300_000) == "." * 300_000
    assert cluster.output(leader).count(warning) == 1

    command = [sys.executable, str(EXAMPLE)]
    run = cluster.lab.hosts[-1].run
    assert run([*command, "put", "k", "blue"], env=cluster.env).stdout == "again\n"
    assert run([*command, "get", "k"], env=cluster.env).stdout == "blue\n"
