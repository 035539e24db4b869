"""How long five durable replicas take no writes after they lose their leader."""

from __future__ import annotations

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from shufflecast_bench.figures import Summary, error_bars, spread, summarize, table
from shufflecast_bench.paxos.testbed import Cluster, Testbed, await_leader

_SIZE = 5


def measure(trials: int, rate: int | None, folder: Path | None) -> dict[str, Any]:
    """The seconds from each fault until the client's next write is acknowledged."""
    samples: dict[str, list[float]] = {"cut off": [], "killed": []}
    for _ in range(trials):
        with ExitStack() as resources:
            testbed = Testbed(_SIZE, rate, folder, resources)
            cluster = resources.enter_context(testbed.cluster("multicast", _SIZE, durable=True))
            cluster.client.ask("latencies", 100)
            started = time.monotonic()
            with testbed.lab.partition([cluster.leader.host]):
                samples["cut off"].append(_write(cluster) - started)
            leader = cluster.servers[await_leader("multicast", cluster.servers)]
            cluster.client.ask("latencies", 100)
            started = time.monotonic()
            leader.process.kill()
            leader.process.wait()
            samples["killed"].append(_write(cluster) - started)
    faults = {fault: summarize(seconds) for fault, seconds in samples.items()}
    rows = [(fault, spread(summary, 2)) for fault, summary in faults.items()]
    print(table(["the leader is", "seconds to the next write"], rows))
    return {"failover": faults}


def _write(cluster: Cluster) -> float:
    cluster.client.ask("latencies", 1)
    return time.monotonic()


def plot(faults: dict[str, Summary], axes: Any) -> None:
    """Draw one bar a fault."""
    medians = [summary["median"] for summary in faults.values()]
    axes.bar(list(faults), medians, yerr=error_bars(list(faults.values())))
    axes.set(xlabel="the leader is", ylabel="seconds to the next write", title="Paxos failover")
