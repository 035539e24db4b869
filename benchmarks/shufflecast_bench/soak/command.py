"""``shufflecast-bench soak``: its flags, and the run that they ask for."""

from __future__ import annotations

import argparse
import dataclasses
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shufflecast_bench import figures, units
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import Lab
from shufflecast_bench.soak import checker, plan
from shufflecast_bench.soak.driver import Driver

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Slow enough that a fault finds a large message on the wire.
_LINK_RATE = "400Mbit"
_FULL = {"hosts": 5, "transfers": 1600, "rounds": 4}
_QUICK = {"hosts": 4, "transfers": 150, "rounds": 2}
_EXAMPLES_SHOWN = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the soak's arguments."""
    parser.add_argument("--seed", type=int, default=1, help="default %(default)s")
    for name, default in _FULL.items():
        parser.add_argument(f"--{name}", type=units.count, help=f"default {default}")
    parser.add_argument(
        "--logs", type=Path, metavar="DIR", help="keep logs and events in a new folder in DIR"
    )


def run(args: argparse.Namespace) -> dict[str, Any]:
    """Run the soak. The result's `failed` is true if any promise was broken."""
    shape = {
        name: getattr(args, name) or default
        for name, default in (_QUICK if args.quick else _FULL).items()
    }
    if shape["hosts"] <= plan.SURVIVORS or shape["rounds"] < 2:
        raise BenchmarkError(f"a soak needs {plan.SURVIVORS + 1} hosts and 2 rounds at least")
    start = time.monotonic()
    with (
        tempfile.TemporaryDirectory(prefix="soak-") as scratch,
        Lab(shape["hosts"], rate=_LINK_RATE) as lab,
    ):
        folder = Path(scratch) if args.logs is None else _log_folder(args.logs)
        driver = Driver(lab, folder)
        driver.run(
            plan.draw(args.seed, **shape),
            lambda number: print(
                f"round {number}: {driver.transfers} transfers, {time.monotonic() - start:.0f} s",
                flush=True,
            ),
        )
    result = {"seed": args.seed, **shape, **_summarize(driver)}
    result["seconds"] = round(time.monotonic() - start, 1)
    _print(result)
    return result


def _log_folder(parent: Path) -> Path:
    parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix="soak-", dir=parent))
    print(f"logs are in {folder}")
    return folder


def _summarize(driver: Driver) -> dict[str, Any]:
    history = driver.history
    violations = checker.check(history)
    return {
        "link_rate": _LINK_RATE,
        "transfers": driver.transfers,
        "messages": len(history.sent),
        "ways": dict(sorted(history.ways.items())),
        "payload_bytes": sum(sent.size for sent in history.sent.values()),
        "received": len(history.received),
        "confirmed": sum(len(sent.confirmed) for sent in history.sent.values()),
        "reported_failed": sum(len(sent.failed) for sent in history.sent.values()),
        "calls": len(history.calls),
        "latest_return_seconds": round(max(checker.lateness(history), default=0.0), 3),
        "faults": dict(sorted(driver.faults.items())),
        "packets_struck": dict(driver.packets_struck),
        "traffic_bytes": dict(driver.traffic()),
        "usage": [dataclasses.asdict(usage) for usage in history.usage],
        "growth": checker.growth(history),
        "lingered_seconds": driver.lingered,
        "violations": violations,
        "failed": any(violations.values()),
    }


def _print(result: dict[str, Any]) -> None:
    print(
        f"{result['messages']} messages: {result['confirmed']} deliveries confirmed, "
        f"{result['reported_failed']} reported as failed; of {result['calls']} calls, the latest "
        f"returned {result['latest_return_seconds']} s after its timeout\n"
    )
    faults = [
        [kind, str(times), str(result["packets_struck"].get(kind, "-"))]
        for kind, times in result["faults"].items()
    ]
    print(figures.table(["fault", "times", "packets struck"], faults), end="\n\n")
    ways = [[way, str(times)] for way, times in result["ways"].items()]
    print(figures.table(["way", "times seen"], ways), end="\n\n")
    gains = [
        [name, *(f"{gain:+,}" for gain in own.values())] for name, own in result["growth"].items()
    ]
    print(figures.table(["growth of", *checker.GROWTH_ALLOWED], gains), end="\n\n")
    counts = [[name, str(len(found))] for name, found in result["violations"].items()]
    print(figures.table(["violation", "count"], counts))
    for name, found in result["violations"].items():
        for example in found[:_EXAMPLES_SHOWN]:
            print(f"{name}: {example}")


def plot(result: dict[str, Any], axes: Axes) -> None:
    """Draw the memory of each process that lived through several rounds."""
    for process in result["growth"]:
        own = [usage for usage in result["usage"] if usage["process"] == process]
        rounds, memory = [each["round"] for each in own], [each["memory"] / 2**20 for each in own]
        axes.plot(rounds, memory, marker="o", label=process)
    axes.set(title="Memory through the soak", xlabel="round", ylabel="resident MiB")
    axes.set_ylim(bottom=0)
    axes.legend()
