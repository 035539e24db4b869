"""``shufflecast-bench torch``: its flags, and the run that they ask for."""

from __future__ import annotations

import argparse
import contextlib
import importlib.util
import json
import secrets
import sys
from typing import Any

import shufflecast
from shufflecast_bench import figures, units
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import Lab
from shufflecast_bench.lab.flags import add_link_flags, link_options, refuse
from shufflecast_bench.torch.launch import run_ranks

_SMALL = ["--calls", "broadcast", "all_reduce", "--sizes", "4", "1KiB", "32KiB"]
CASES = {
    "torch": [],
    "torch-no-multicast": ["--no-multicast"],
    "torch-weights": ["--weights", "--rate", "1Gbit", "--repeats", "5"],
    "torch-small": [*_SMALL, "--rate", "1Gbit"],
    "torch-small-2-hosts": [*_SMALL, "--rate", "1Gbit", "--hosts", "2"],
}
_SIZES = (2**20, 2**26)
_FIRST_SIZE = 2**20
# Below this, a turn is a series of calls, and there are more turns.
_SHORT = 2**18
_SERIES, _MORE_TURNS = 10, 15


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the benchmark's flags."""
    parser.add_argument("--sizes", nargs="+", type=units.size, help="default: 1MiB 64MiB")
    parser.add_argument(
        "--calls", nargs="+", choices=("broadcast", "all_reduce"), help="default: broadcast"
    )
    parser.add_argument(
        "--weights", action="store_true", help="time send_object of a model against one TCP flow"
    )
    parser.add_argument(
        "--repeats", type=units.count, help="turns; sizes under 256 KiB get more (default: 3)"
    )
    parser.add_argument(
        "--timeout", type=units.count, default=900, help="seconds for the job (default: 900)"
    )
    lab = parser.add_argument_group("the lab")
    lab.add_argument("--hosts", type=units.count, help="default: 8")
    lab.add_argument("--ranks-per-host", type=units.count, default=1, help="default: 1")
    lab.add_argument("--no-multicast", action="store_true", help="drop it at every host")
    add_link_flags(lab, rate="500Mbit")


def run(args: argparse.Namespace) -> dict[str, Any]:
    """Run one job that interleaves the contenders, and print its table."""
    if importlib.util.find_spec("torch") is None:
        raise BenchmarkError("torch is not installed: install the SDK with its torch extra")
    hosts, links = args.hosts or (3 if args.quick else 8), link_options(args)
    if hosts * args.ranks_per_host < 2:
        raise BenchmarkError("a broadcast needs two ranks or more")
    program, plan = _plan(args)
    with contextlib.ExitStack() as stack:
        lab = stack.enter_context(Lab(hosts, **links))
        variables = _start_controller(stack, lab) if args.weights else {}
        for host in lab.hosts if args.no_multicast else ():
            host.block_multicast()
        ranks = [host for host in lab.hosts for _ in range(args.ranks_per_host)]
        command = [sys.executable, "-m", f"shufflecast_bench.torch.{program}", json.dumps(plan)]
        output, errors = run_ranks(ranks, command, args.timeout, **variables)
    sys.stderr.write(errors)
    result: dict[str, Any] = json.loads(output.splitlines()[-1])
    for row in result["rows"]:
        row["seconds"] = {name: figures.summarize(each) for name, each in row["seconds"].items()}
    result |= {
        "hosts": hosts,
        "ranks": len(ranks),
        "lab": links,
        "multicast": not args.no_multicast,
    }
    result["failed"] = not all(row["correct"] for row in result["rows"])
    print(_report(result))
    return result


def plot(result: dict[str, Any], axes: Any) -> None:
    """Draw each contender's time for each call."""
    rows = result["rows"]
    for side, name in zip((-0.2, 0.2), rows[0]["seconds"], strict=True):
        times = [row["seconds"][name] for row in rows]
        places, medians = [n + side for n in range(len(rows))], [each["median"] for each in times]
        axes.bar(places, medians, 0.4, yerr=figures.error_bars(times), label=name)
    axes.set_xticks(range(len(rows)), [f"{row['call']}\n{_size(row)}" for row in rows])
    axes.set(ylabel="seconds a call", title=_setting(result))
    axes.legend()


def _plan(args: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    """The ranks' program, and what it is to do."""
    repeats = args.repeats or (1 if args.quick else 3)
    if args.weights:
        refuse(args, ["sizes", "calls"], "to --weights")
        width, words = (128, 1000) if args.quick else (512, 37000)
        return "weights", {"width": width, "words": words, "repeats": repeats}
    cases = [
        (call, size, *((_SERIES, repeats * _MORE_TURNS) if size < _SHORT else (1, repeats)))
        for call in args.calls or ["broadcast"]
        for size in args.sizes or ((4, 2**22) if args.quick else _SIZES)
    ]
    return "collectives", {"cases": cases, "first_size": _FIRST_SIZE}


def _start_controller(stack: contextlib.ExitStack, lab: Lab) -> dict[str, str]:
    token = secrets.token_urlsafe(32)
    with lab.switch.enter():
        controller = shufflecast.Controller(f"{lab.switch.address}:0", token=token)
    stack.enter_context(controller)
    return {"SHUFFLECAST_CONTROLLER": controller.url, "SHUFFLECAST_TOKEN": token}


def _size(row: dict[str, Any]) -> str:
    size = row["size"]
    return f"{size / 1e6:.0f} MB" if row["call"] == "send_object" else units.format_size(size)


def _setting(result: dict[str, Any]) -> str:
    text = f"torch {result['torch']}, {result['ranks']} ranks on {result['hosts']} hosts"
    text += f", {units.format_rate(result['lab']['rate'])}"
    return text if result["multicast"] else f"{text}, no multicast"


def _report(result: dict[str, Any]) -> str:
    ours, peer = names = list(result["rows"][0]["seconds"])
    rows = []
    for row in result["rows"]:
        times = [
            figures.summarize(1e3 * each for each in row["seconds"][name]["samples"])
            for name in names
        ]
        digits = 3 if times[0]["median"] < 10 else 1
        ratio = f"{times[1]['median'] / times[0]['median']:.2f}"
        way = row["way"] if row["correct"] else "WRONG DATA"
        spreads = (figures.spread(each, digits) for each in times)
        rows.append([row["call"], _size(row), way, *spreads, ratio])
    if memory := result.get("peak_memory"):
        note = (
            f"{result['tensors']} tensors. Peak memory beyond Python's and torch's own is"
            f" {memory['sender']:.3f} times the weights at the sender,"
            f" and {memory['receiver']:.3f} at a receiver."
        )
    else:
        note = (
            f"The first call ({units.format_size(_FIRST_SIZE)}) took {result['first_call']:.2f} s."
        )
    header = ["call", "size", "way", f"{ours}, ms", f"{peer}, ms", f"speed / {peer}"]
    return f"{_setting(result)}. {note}\n\n{figures.table(header, rows)}"
