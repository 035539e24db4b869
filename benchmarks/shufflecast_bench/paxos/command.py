"""``shufflecast-bench paxos``: its flags, and the run that they ask for."""

from __future__ import annotations

import argparse
import importlib.util
import shutil
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from shufflecast_bench import units
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.figures import interleave, summarize
from shufflecast_bench.paxos import failover, flatness, summary
from shufflecast_bench.paxos.heat import MODES, SYSTEMS, Heat
from shufflecast_bench.paxos.testbed import Testbed
from shufflecast_paxos import MAX_SIZE, MAX_VALUE

_BY_SIZE = "--storage memory --systems multicast unicast --sizes 1 1KiB 8KiB 64KiB"
CASES = {
    case: flags.split()
    for case, flags in {
        "paxos": "--storage memory",
        "paxos-sizes": f"{_BY_SIZE} --acceptors 7 --rate 100Mbit",
        "paxos-sizes-1gbit": f"{_BY_SIZE} --acceptors 3",
        "paxos-disk": "--storage disk --acceptors 5 --sizes 1 8KiB",
        "paxos-failover": "--failover 3",
        "paxos-flat": "--flat 1000000",
    }.items()
}

_STORAGES = ("memory", "disk")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("--acceptors", type=units.count, nargs="+", help="cluster sizes (default: 3 5 7)")
    add("--systems", nargs="+", choices=SYSTEMS, default=SYSTEMS, help="default: all")
    add("--sizes", type=units.size, nargs="+", default=[1], help="of a command (default: 1)")
    add("--storage", nargs="+", choices=_STORAGES, default=_STORAGES, help="default: both")
    add("--rounds", type=units.count, help="writes in one repeat (default: 500)")
    add("--repeats", type=units.count, help="fresh clusters of each contender (default: 3)")
    add("--rate", type=units.rate, default="1Gbit", help="of each link (default: 1Gbit)")
    add("--folder", type=Path, help="where the logs go (default: the temporary folder)")
    add("--flat", type=units.count, metavar="COMMANDS", help="follow memory and disk instead")
    add("--failover", type=units.count, metavar="TRIALS", help="time the loss of a leader instead")


def run(args: argparse.Namespace) -> dict[str, Any]:
    """Measure, print the tables and return the figures."""
    acceptors = args.acceptors or ([3] if args.quick else [3, 5, 7])
    rounds = args.rounds or (200 if args.quick else 500)
    repeats = args.repeats or (1 if args.quick else 3)
    if max(acceptors) > MAX_SIZE or rounds < 2 or not all(0 < s <= MAX_VALUE for s in args.sizes):
        raise BenchmarkError(
            f"use at most {MAX_SIZE} acceptors, 2 rounds or more, and sizes of 1 byte to 8 MiB"
        )
    if args.failover:
        return failover.measure(args.failover, args.rate, args.folder)
    with ExitStack() as resources:
        if args.flat:
            return flatness.measure(Testbed(3, args.rate, args.folder, resources), args.flat)
        contenders = _contenders(args.systems, args.storage, args.sizes)
        testbed = Testbed(max(acceptors), args.rate, args.folder, resources)
        samples = defaultdict(list)
        for count in acceptors:
            for systems, storage, sizes in interleave(contenders, repeats):
                with testbed.cluster(systems[0], count, durable=storage == "disk") as cluster:
                    heat = Heat(cluster, systems, storage, args.rate)
                    for size in sizes:
                        for system, figures in heat.measure(size, rounds).items():
                            samples[storage, count, size, system].append(figures)
    rows = [
        {"storage": storage, "acceptors": count, "size": size, "system": system}
        | {figure: summarize(each[figure] for each in repeated) for figure in repeated[0]}
        for (storage, count, size, system), repeated in samples.items()
    ]
    rows.sort(key=lambda row: (_STORAGES.index(row["storage"]), row["acceptors"], row["size"]))
    print(f"{repeats} repeats, links {units.format_rate(args.rate)}\n")
    print(summary.figures_table(rows), summary.ratios_table(rows), sep="\n\n")
    return {"rounds": rounds, "repeats": repeats, "rate": args.rate, "rows": rows}


def _contenders(
    systems: list[str], storages: list[str], sizes: list[int]
) -> list[tuple[list[str], str, list[int]]]:
    if "etcd" in systems and not shutil.which("etcd"):
        raise BenchmarkError("etcd is missing: install etcd-server, or leave it out of --systems")
    for system, module in (("etcd", "grpc"), ("pysyncobj", "pysyncobj")):
        if system in systems and not importlib.util.find_spec(module):
            raise BenchmarkError(f"{module} is missing: install the bench extra")
    heats = []
    for storage in storages:
        # The two modes can differ by less than the machine drifts, so they take turns in a heat.
        if modes := [system for system in systems if system in MODES]:
            heats.append((modes, storage, sizes))
        if "pysyncobj" in systems and storage == "memory" and 1 in sizes:
            heats.append((["pysyncobj"], storage, [1]))
        if "etcd" in systems:
            heats.append((["etcd"], storage, sizes))
    if not heats:
        raise BenchmarkError("PySyncObj runs only in memory, as it does not sync, and at 1 byte")
    return heats


def plot(result: dict[str, Any], axes: Any) -> None:
    """Draw any result of `run`."""
    if "flatness" in result:
        flatness.plot(result["flatness"], axes)
    elif "failover" in result:
        failover.plot(result["failover"], axes)
    else:
        summary.plot(result["rows"], axes)
