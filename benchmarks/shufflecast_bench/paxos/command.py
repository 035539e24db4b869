"""``shufflecast-bench paxos``: its flags, and the run that they ask for."""

from __future__ import annotations

import argparse
import importlib.util
import math
import shutil
import statistics
from collections import defaultdict
from contextlib import ExitStack
from operator import truediv
from pathlib import Path
from typing import Any

from shufflecast_bench import units
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.figures import error_bars, interleave, spread, summarize, table
from shufflecast_bench.paxos import failover, flatness
from shufflecast_bench.paxos.systems import WINDOW
from shufflecast_bench.paxos.testbed import Cluster, Remote, Testbed
from shufflecast_paxos import MAX_SIZE

CASES = {
    "paxos": ["--storage", "memory", "--repeats", "5"],
    "paxos-disk": ["--storage", "disk", "--acceptors", "5", "--rounds", "500", "--repeats", "3"],
    "paxos-failover": ["--failover", "3"],
    "paxos-flat": ["--flat", "1000000"],
}

_MODES = ("multicast", "unicast")
_SYSTEMS = (*_MODES, "pysyncobj", "etcd")
_STORAGES = ("memory", "disk")
_PERCENTILES = (50, 90, 99)
_WARM_UP = 100
_TURN = 50
_ROUNDS_ON_LEADER = 200
_MORE_ROUNDS = 2  # for our modes in memory, whose writes are quick and whose tails are close
_ON_LEADER = ", on the leader"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("--acceptors", type=units.count, nargs="+", help="cluster sizes (default: 3 5 7)")
    add("--systems", nargs="+", choices=_SYSTEMS, default=_SYSTEMS, help="default: all")
    add("--storage", nargs="+", choices=_STORAGES, default=_STORAGES, help="default: both")
    add("--rounds", type=units.count, help="writes in one repeat (default: 1000)")
    add("--repeats", type=units.count, help="fresh clusters of each contender (default: 2)")
    add("--rate", type=units.rate, default="1Gbit", help="of each link (default: 1Gbit)")
    add("--folder", type=Path, help="where the logs go (default: the temporary folder)")
    add("--flat", type=units.count, metavar="COMMANDS", help="follow memory and disk instead")
    add("--failover", type=units.count, metavar="TRIALS", help="time the loss of a leader instead")


def run(args: argparse.Namespace) -> dict[str, Any]:
    """Measure, print the tables and return the figures."""
    sizes = args.acceptors or ([3] if args.quick else [3, 5, 7])
    rounds = args.rounds or (200 if args.quick else 1000)
    repeats = args.repeats or (1 if args.quick else 2)
    if max(sizes) > MAX_SIZE or rounds < 2:
        raise BenchmarkError(f"use at most {MAX_SIZE} acceptors, and 2 rounds or more")
    if args.failover:
        return failover.measure(args.failover, args.rate, args.folder)
    with ExitStack() as resources:
        if args.flat:
            return flatness.measure(Testbed(3, args.rate, args.folder, resources), args.flat)
        contenders = _contenders(args.systems, args.storage)
        testbed = Testbed(max(sizes), args.rate, args.folder, resources)
        samples = defaultdict(list)
        for size in sizes:
            for systems, storage in interleave(contenders, repeats):
                for system, figures in _heat(testbed, systems, storage, size, rounds).items():
                    samples[storage, size, system].append(figures)
    rows = [
        {"storage": storage, "acceptors": size, "system": system}
        | {figure: summarize(each[figure] for each in repeated) for figure in repeated[0]}
        for (storage, size, system), repeated in samples.items()
    ]
    rows.sort(key=lambda row: (_STORAGES.index(row["storage"]), row["acceptors"]))
    print(f"{repeats} x {rounds} writes or more, links {units.format_rate(args.rate)}\n")
    print(_figures_table(rows), _ratios_table(rows), sep="\n\n")
    return {"rounds": rounds, "repeats": repeats, "rate": args.rate, "rows": rows}


def _contenders(systems: list[str], storages: list[str]) -> list[tuple[list[str], str]]:
    if "etcd" in systems and not shutil.which("etcd"):
        raise BenchmarkError("etcd is missing: install etcd-server, or leave it out of --systems")
    for system, module in (("etcd", "grpc"), ("pysyncobj", "pysyncobj")):
        if system in systems and not importlib.util.find_spec(module):
            raise BenchmarkError(f"{module} is missing: install the bench extra")
    heats = []
    for storage in storages:
        # The two modes differ by less than the machine drifts, so they take turns within a heat.
        if modes := [system for system in systems if system in _MODES]:
            heats.append((modes, storage))
        if "pysyncobj" in systems and storage == "memory":
            heats.append((["pysyncobj"], storage))
        if "etcd" in systems:
            heats.append((["etcd"], storage))
    if not heats:
        raise BenchmarkError("PySyncObj does not sync its journal, so it runs in memory only")
    return heats


def _percentiles(latencies: list[float]) -> dict[str, float]:
    cuts = statistics.quantiles(latencies, n=100, method="inclusive")
    return {f"p{rank}": cuts[rank - 1] for rank in _PERCENTILES}


def _heat(
    testbed: Testbed, systems: list[str], storage: str, size: int, rounds: int
) -> dict[str, dict[str, float]]:
    """One repeat on a fresh cluster: of a peer, or of our modes, which take turns on it."""
    if systems[0] in _MODES and storage == "memory":
        rounds *= _MORE_ROUNDS
    with testbed.cluster(systems[0], size, durable=storage == "disk") as cluster:

        def client_of(system: str) -> Remote:
            if system in _MODES:
                cluster.leader.ask("use", system)
                cluster.client.ask("latencies", 3)  # until the acceptors have confirmed the route
            return cluster.client

        figures = {system: _packets(client_of(system), cluster) for system in systems}
        latencies: dict[str, list[float]] = {system: [] for system in systems}
        for system in interleave(systems, math.ceil(rounds / _TURN)):
            turn = min(_TURN, rounds - len(latencies[system]))
            latencies[system] += client_of(system).ask("latencies", turn)
        for system in systems:
            figures[system] |= _percentiles(latencies[system])
            client = client_of(system)
            # PySyncObj is usually called from inside the cluster, which saves two hops.
            if storage == "memory" and system in ("multicast", "pysyncobj"):
                inside = cluster.leader.ask("latencies", min(rounds, _ROUNDS_ON_LEADER))
                figures[system + _ON_LEADER] = _percentiles(inside)
            figures[system]["throughput"] = client.ask("throughput", 4 * WINDOW, 0.4)
    return figures


def _packets(client: Remote, cluster: Cluster) -> dict[str, float]:
    """Count what the hosts send for each write. These writes also warm the cluster up."""
    workers = [client, *cluster.servers]
    client.ask("latencies", 1)
    before = [worker.host.counters() for worker in workers]
    client.ask("latencies", _WARM_UP)
    sent = {
        worker: (worker.host.counters() - earlier).tx_packets / _WARM_UP
        for worker, earlier in zip(workers, before, strict=True)
    }
    return {"packets": sum(sent.values()), "leader_packets": sent[cluster.leader]}


def _figures_table(rows: list[dict[str, Any]]) -> str:
    columns = {
        **{f"p{rank}": (f"p{rank}, ms", 2) for rank in _PERCENTILES},
        "packets": ("packets a write", 1),
        "leader_packets": ("of them the leader's", 1),
        "throughput": ("pipelined writes/s", 0),
    }

    def cell(row: dict[str, Any], figure: str) -> str | None:
        if figure not in row:
            return None
        if "packets" in figure:
            return f"{row[figure]['median']:.1f}"
        return spread(row[figure], columns[figure][1])

    return table(
        ["storage", "acceptors", "system", *(title for title, _ in columns.values())],
        [
            [row["storage"], row["acceptors"], row["system"], *(cell(row, f) for f in columns)]
            for row in rows
        ],
    )


def _ratios_table(rows: list[dict[str, Any]]) -> str:
    ours = {(row["storage"], row["acceptors"], row["system"]): row for row in rows}
    lines = []
    for (storage, size, system), row in ours.items():
        base = ours.get((storage, size, "multicast" + _ON_LEADER * system.endswith(_ON_LEADER)))
        if base and base is not row:
            ratios = (
                summarize(map(truediv, row[f"p{rank}"]["samples"], base[f"p{rank}"]["samples"]))
                for rank in _PERCENTILES
            )
            lines.append([storage, size, system, *(spread(ratio, 2) for ratio in ratios)])
    header = ["storage", "acceptors", "multicast is faster than"]
    return table([*header, *(f"at p{rank}, times" for rank in _PERCENTILES)], lines)


def plot(result: dict[str, Any], axes: Any) -> None:
    """Draw any result of `run`."""
    if "flatness" in result:
        flatness.plot(result["flatness"], axes)
    elif "failover" in result:
        failover.plot(result["failover"], axes)
    else:
        _plot_latency(result, axes)


def _plot_latency(result: dict[str, Any], axes: Any) -> None:
    lines = defaultdict(list)
    for row in result["rows"]:
        if row["system"] in _SYSTEMS:
            lines[row["system"], row["storage"]].append(row)
    for (system, storage), rows in lines.items():
        p90 = [row["p90"] for row in rows]
        axes.errorbar(
            [row["acceptors"] for row in rows],
            [summary["median"] for summary in p90],
            yerr=error_bars(p90),
            label=f"{system}, {storage}",
            color=f"C{_SYSTEMS.index(system)}",
            linestyle="-" if storage == "memory" else "--",
            marker="o",
        )
    axes.set(xlabel="acceptors", ylabel="p90 of one write, ms", title="Consensus latency", ylim=0)
    axes.set_xticks(sorted({row["acceptors"] for row in result["rows"]}))
    axes.legend()
