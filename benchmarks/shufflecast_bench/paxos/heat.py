"""One repeat on a fresh cluster: of a peer, or of our two modes, which take turns on it."""

from __future__ import annotations

import math
import statistics

from shufflecast_bench.figures import interleave
from shufflecast_bench.paxos.systems import WINDOW
from shufflecast_bench.paxos.testbed import Cluster, Remote, ask_all

MODES = ("multicast", "unicast")
SYSTEMS = (*MODES, "pysyncobj", "etcd")
PERCENTILES = (50, 90, 99)
ON_LEADER = ", on the leader"

_WARM_UP = 100
_TURN = 50
_ROUNDS_ON_LEADER = 200
_MORE_ROUNDS = 2  # for our modes in memory, whose writes are quick and whose tails are close
_LINK_SECONDS = 0.4  # the most that one copy of the timed writes takes on a link
_UNSHAPED_RATE = 10**10


class Heat:
    """Measures `systems` on one cluster, whose links carry `rate` bits a second."""

    def __init__(self, cluster: Cluster, systems: list[str], storage: str, rate: int | None):
        self._cluster, self._systems, self._rate = cluster, systems, rate
        self._in_memory, self._is_ours = storage == "memory", systems[0] in MODES

    def measure(self, size: int, rounds: int) -> dict[str, dict[str, float]]:
        """The figures of each system with commands of `size` bytes."""
        systems = self._systems
        affordable = math.ceil((self._rate or _UNSHAPED_RATE) / 8 * _LINK_SECONDS / size)
        if self._is_ours and self._in_memory:
            rounds *= _MORE_ROUNDS
        rounds = min(rounds, max(affordable, 2))
        warm_up = min(_WARM_UP, math.ceil(affordable / 4))
        figures = {system: self._packets(system, size, warm_up) for system in systems}
        latencies: dict[str, list[float]] = {system: [] for system in systems}
        for system in interleave(systems, math.ceil(rounds / _TURN)):
            turn = min(_TURN, rounds - len(latencies[system]))
            latencies[system] += self._client_of(system).ask("latencies", turn, size)
        for system in systems:
            figures[system] |= _percentiles(latencies[system])
            figures[system] |= self._pipeline(system, size, min(4 * WINDOW, 1 + affordable // 3))
            # PySyncObj is usually called from inside the cluster, which saves two hops.
            if self._in_memory and size == 1 and system in ("multicast", "pysyncobj"):
                inside = self._cluster.leader.ask("latencies", min(rounds, _ROUNDS_ON_LEADER))
                figures[system + ON_LEADER] = _percentiles(inside)
        return figures

    def _client_of(self, system: str) -> Remote:
        if self._is_ours:
            self._cluster.leader.ask("use", system)
            self._cluster.client.ask("latencies", 3)  # until the acceptors have confirmed the route
        return self._cluster.client

    def _packets(self, system: str, size: int, writes: int) -> dict[str, float]:
        """Count what the hosts send for each write. These writes also warm the cluster up."""
        client = self._client_of(system)
        workers = [client, *self._cluster.servers]
        client.ask("latencies", 1, size)
        before = [worker.host.counters() for worker in workers]
        client.ask("latencies", writes, size)
        sent = {
            worker: (worker.host.counters() - earlier).tx_packets / writes
            for worker, earlier in zip(workers, before, strict=True)
        }
        return {"packets": sum(sent.values()), "leader_packets": sent[self._cluster.leader]}

    def _pipeline(self, system: str, size: int, batch: int) -> dict[str, float]:
        client, leader = self._client_of(system), self._cluster.leader.host
        watched = self._cluster.servers if self._is_ours else []
        upsets, before = ask_all(watched, "upsets"), leader.counters()
        writes, seconds = client.ask("throughput", batch, 0.4 if size == 1 else 0.8, size)
        figures = {
            "throughput": writes / seconds,
            "leader_bytes": (leader.counters() - before).tx_bytes / writes,
        }
        if self._rate:
            figures["link_share"] = writes / seconds * size * 8 / self._rate
        if watched:
            pairs = zip(upsets, ask_all(watched, "upsets"), strict=True)
            figures["upset_replicas"] = sum(earlier != later for earlier, later in pairs)
        return figures


def _percentiles(latencies: list[float]) -> dict[str, float]:
    cuts = statistics.quantiles(latencies, n=100, method="inclusive")
    return {f"p{rank}": cuts[rank - 1] for rank in PERCENTILES}
