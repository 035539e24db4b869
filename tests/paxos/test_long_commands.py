"""Commands of several packets, on slow and on lossy links. Each replica has a host of its own."""

import contextlib
import os
import time
import zlib

import pytest

import shufflecast
from shufflecast_bench.lab import MULTICAST
from shufflecast_paxos import Client, Replica
from tests.paxos.test_replica import eventually

TOKEN = "paxos-test-token"


class Cluster:
    def __init__(self, lab, resources, **options):
        *self.hosts, self.clients_host = lab.hosts
        with lab.switch.enter():
            controller = shufflecast.Controller(f"{lab.switch.address}:0", token=TOKEN)
        joining = {"controller": resources.enter_context(controller).url, "token": TOKEN}
        options |= {"size": len(self.hosts), "apply": zlib.crc32, "memory_only": True, **joining}
        self.replicas = []
        for index, host in enumerate(self.hosts):
            with host.enter():
                self.replicas.append(resources.enter_context(Replica("l", index=index, **options)))
        with self.clients_host.enter():
            self.client = resources.enter_context(Client("l", **joining))
        eventually(lambda: all(replica.status().voting for replica in self.replicas))
        self.write(1, 1)
        self.leader = next(r.index for r in self.replicas if r.status().leader == r.index)
        self.followers = [r.index for r in self.replicas if r.index != self.leader]

    def write(self, count, size):
        """Return how many times the leader sent each byte."""
        commands = [os.urandom(size) for _ in range(count)]
        before = [host.counters() for host in self.hosts]
        assert self.client.propose_many(commands) == list(map(zlib.crc32, commands))
        sent = (host.counters() - earlier for host, earlier in zip(self.hosts, before, strict=True))
        return max(counters.tx_bytes for counters in sent) / (count * size)

    @property
    def ballots(self):
        return {replica._node.core.log.promised for replica in self.replicas}


@pytest.fixture
def make_cluster(make_lab):
    with contextlib.ExitStack() as resources:
        yield lambda lab, **options: Cluster(make_lab(4, **lab), resources, **options)


def test_a_pipeline_crosses_a_slow_link_once_even_with_a_replica_dead(make_cluster, caplog):
    cluster = make_cluster({"rate": "30Mbit", "burst": "16KiB"})
    ballots = eventually(lambda: len(cluster.ballots) == 1 and cluster.ballots)
    alive = cluster.hosts[cluster.followers[0]].rule(f"{MULTICAST} ip length > 1400", "")
    assert cluster.write(300, 8192) < 1.5  # these 2.4 MB would overflow the hosts' queues
    assert alive.packets >= 300 * 5
    with cluster.hosts[cluster.followers[1]].block():
        time.sleep(0.3)
        assert cluster.write(150, 8192) < 1.8  # a copy for each follower would be over 2
    assert cluster.ballots == ballots
    assert "does not reach" not in caplog.text


def test_unicast_mode_sends_each_follower_a_copy_and_no_multicast(make_cluster):
    cluster = make_cluster({}, multicast=False)
    heard = cluster.clients_host.rule(f"{MULTICAST} @th,64,8 1", "")  # datagrams, by their version
    assert cluster.write(100, 8192) > 2
    assert heard.packets == 0


def test_commands_get_through_a_loss_that_no_whole_long_datagram_would(make_cluster):
    cluster = make_cluster({})
    every_tenth = "meta l4proto udp ip length > 1000 numgen inc mod 10 0"
    faults = [host.rule(every_tenth) for host in cluster.hosts]
    cluster.write(3, 65536)
    assert all(fault.packets for fault in faults)
