"""``shufflecast-bench mpi``: its flags, and the run that they ask for."""

from __future__ import annotations

import argparse
import contextlib
import json
import shlex
import statistics
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from shufflecast_bench import figures, units
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import Host, Lab
from shufflecast_bench.mpi import launch, tuning

_WORKER = "shufflecast_bench.mpi.worker"
_SIZES = ("8", "1KiB", "32KiB", "64KiB", "256KiB", "1MiB", "8MiB", "64MiB")
_QUICK_SIZES = ("8", "1MiB", "8MiB")
_RACKS = ["--racks", "2", "--sizes", "64MiB", "--repeats", "3"]
_ONE_HOST = ["--hosts", "1", "--ranks-per-host", "2", "--algorithms"]
_ONE_HOST += ["--sizes", "8", "1KiB", "32KiB", "64KiB", "1MiB", "8MiB"]
CASES = {
    "mpi": [],
    "mpi-large": ["--sizes", "1.4GB", "--repeats", "1"],
    "mpi-2-hosts": ["--hosts", "2", "--sizes", "1MiB", "16MiB", "64MiB", "--repeats", "3"],
    "mpi-4-hosts": ["--hosts", "4", "--sizes", "8", "256KiB", "1MiB", "64MiB", "--repeats", "3"],
    "mpi-16-hosts": [
        *("--hosts", "16", "--rate", "500Mbit", "--repeats", "3"),
        *("--sizes", "8", "1MiB", "4MiB", "64MiB"),
    ],
    "mpi-no-multicast": ["--no-multicast", "--sizes", "256KiB", "1MiB", "64MiB", "--repeats", "3"],
    "mpi-unshaped": ["--rate", "unshaped", "--algorithms"],
    "mpi-racks": _RACKS,
    "mpi-racks-scattered": [*_RACKS, "--scatter"],
    "mpi-one-host": _ONE_HOST,
    "mpi-one-host-objects": [*_ONE_HOST, "--objects"],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the benchmark's flags."""
    parser.add_argument("--sizes", nargs="+", type=units.size, help="default: 8 B to 64 MiB")
    parser.add_argument(
        "--repeats",
        type=units.count,
        help="calls at 64 MiB and up; smaller sizes get more (default: 5)",
    )
    parser.add_argument(
        "--algorithms",
        nargs="*",
        choices=tuning.ALGORITHMS,
        default=["pipeline"],
        help="Open MPI's tuned algorithms to run beside its default (default: pipeline)",
    )
    parser.add_argument("--objects", action="store_true", help="time bcast in place of Bcast")
    parser.add_argument(
        "--timeout", type=units.count, default=1800, help="seconds for the job (default: 1800)"
    )
    parser.add_argument(
        "--mpirun",
        metavar="COMMAND",
        help="use your own hosts, not the lab, as in 'mpirun -n 8 --hostfile hosts';"
        " each needs this Python at the same path",
    )
    lab = parser.add_argument_group("the lab")
    lab.add_argument("--hosts", type=units.count, default=8, help="default: 8")
    lab.add_argument("--ranks-per-host", type=units.count, default=1, help="default: 1")
    lab.add_argument("--rate", type=units.rate, default="1Gbit", help="a link's (default: 1Gbit)")
    lab.add_argument("--racks", type=units.count, default=1, help="each is behind one uplink")
    lab.add_argument("--uplink", type=units.rate, help="an uplink's rate (default: a link's)")
    lab.add_argument("--scatter", action="store_true", help="deal the ranks out across the racks")
    lab.add_argument("--no-multicast", action="store_true", help="block it at every host")


def needs_lab(args: argparse.Namespace) -> bool:
    """Whether this run builds a lab."""
    return args.mpirun is None


def run(args: argparse.Namespace) -> dict[str, Any]:
    """Run one MPI job that interleaves all contenders, and print its table."""
    sizes = args.sizes or [units.size(size) for size in (_QUICK_SIZES if args.quick else _SIZES)]
    if not all(0 < size < 2**31 for size in sizes):
        raise BenchmarkError("a size must be from 1 B to under 2 GiB, the most that MPI 3 can send")
    repeats = args.repeats or (1 if args.quick else 5)
    plan = {
        "cases": [(size, repeats * _more_calls(size)) for size in sizes],
        "algorithms": args.algorithms,
        "objects": args.objects,
    }
    with contextlib.ExitStack() as stack:
        if needs_lab(args):
            lab = stack.enter_context(
                Lab(args.hosts, rate=args.rate, racks=args.racks, uplink=args.uplink)
            )
            for host in lab.hosts if args.no_multicast else ():
                host.block_multicast()
            launcher = launch.mpirun(lab, _place(lab, args.ranks_per_host, args.scatter))
            flags = ("rate", "racks", "uplink", "scatter", "no_multicast")
            network = {name: vars(args)[name] for name in flags}
        else:
            launcher, network = shlex.split(args.mpirun), None
        result = _run_job(launcher, plan, args.timeout)
    for row in result["sizes"]:
        for contender in row["contenders"].values():
            contender["seconds"] = _summarize(contender["seconds"])
    result |= {"lab": network, "failed": not all(row["correct"] for row in result["sizes"])}
    print(_report(result))
    return result


def plot(result: dict[str, Any], axes: Any) -> None:
    """Draw each contender's throughput against the message size."""
    rows = result["sizes"]
    for name in rows[0]["contenders"]:
        speeds = [row["size"] * 8e-6 / row["contenders"][name]["seconds"]["median"] for row in rows]
        axes.plot([row["size"] for row in rows], speeds, marker="o", label=name)
    axes.set(xscale="log", xlabel="message size (bytes)", ylabel="throughput (Mbit/s)")
    axes.set_title(f"MPI broadcast, {result['hosts']} hosts, {result['library']}")
    axes.legend()


def _more_calls(size: int) -> int:
    """Short calls are noisy and cheap, so they are repeated more."""
    return max(1, min(100, 8 * 2**20 // size))


def _place(lab: Lab, ranks_per_host: int, scatter: bool) -> list[Host]:
    hosts = list(lab.hosts)
    if scatter:
        hosts.sort(key=lambda host: next(rack.index(host) for rack in lab.racks if host in rack))
    return [host for host in hosts for _ in range(ranks_per_host)]


def _run_job(launcher: Sequence[str], plan: dict[str, Any], timeout: int) -> dict[str, Any]:
    worker = [sys.executable, "-m", "mpi4py", "-m", _WORKER, json.dumps(plan)]
    with subprocess.Popen([*launcher, *worker], stdout=subprocess.PIPE, text=True) as job:
        try:
            output, _ = job.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            raise BenchmarkError(f"the MPI job took over {timeout} s: raise --timeout") from None
        finally:
            job.terminate()  # Unlike a kill, this lets mpirun stop its ranks.
    lines = [
        line.partition(launch.RESULT_MARK)[2]
        for line in output.splitlines()
        if launch.RESULT_MARK in line
    ]
    if job.returncode or not lines:
        raise BenchmarkError(f"the MPI job ended with status {job.returncode} and no result")
    result: dict[str, Any] = json.loads(lines[0])
    if result["ranks"] < 2:
        raise BenchmarkError("the job had one rank: ask for more, with the mpirun of mpi4py's MPI")
    return result


def _summarize(seconds: list[float]) -> dict[str, Any]:
    """The median, and the quartiles when there are enough calls, else the range."""
    if len(seconds) < 20:
        low, high = min(seconds), max(seconds)
    else:
        low, _, high = statistics.quantiles(seconds)
    return {"median": statistics.median(seconds), "low": low, "high": high, "calls": len(seconds)}


def _time(summary: dict[str, Any]) -> str:
    median = summary["median"]
    unit, scale = ("s", 1) if median >= 1 else ("ms", 1e3) if median >= 1e-3 else ("us", 1e6)
    middle, low, high = (f"{summary[key] * scale:.4g}" for key in ("median", "low", "high"))
    return f"{middle} {unit}" + (f" ({low}-{high})" if summary["calls"] > 1 else "")


def _report(result: dict[str, Any]) -> str:
    names = list(result["sizes"][0]["contenders"])
    times, traffic = [], []
    for row in result["sizes"]:
        size, entries = units.format_size(row["size"]), list(row["contenders"].values())
        ours, *peers = seconds = [entry["seconds"] for entry in entries]
        way = "multicast" if row["multicast_bytes"] else "native"
        way = "relays" if row["unicast_bytes"] > row["multicast_bytes"] else way
        ratios = (f"{peer['median'] / ours['median']:.2f}" for peer in peers)
        verdict = way if row["correct"] else "WRONG DATA"
        times.append([size, ours["calls"], verdict, *map(_time, seconds), *ratios])
        if entries[0]["sent_bytes"] is not None:
            totals = ((entry["sent_bytes"], entry["received_bytes"]) for entry in entries)
            traffic.append([size, *(f"{out / 1e6:.1f} + {into / 1e6:.1f}" for out, into in totals)])
    first = result["first_call"]
    parts = [
        f"{result['library']}, {result['ranks']} ranks on {result['hosts']} hosts. The first call"
        f" ({units.format_size(first['size'])}) took {first['seconds']:.2f} s,"
        f" the second {first['second']:.2f} s and the third {first['third']:.2f} s.",
        "Time of the slowest rank: median (quartiles, or the range of under 20 calls)",
        figures.table(
            ["size", "calls", "way", *names, *(f"speed / {name}" for name in names[1:])], times
        ),
    ]
    if traffic:
        parts += ["MB on the wire a call, sent + received by all hosts"]
        parts += [figures.table(["size", *names], traffic)]
    return "\n\n".join(parts)
