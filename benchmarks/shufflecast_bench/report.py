"""``shufflecast-bench report``: run the published cases into one folder, and plot that folder.

A case is one run of a benchmark, named ``BENCHMARK`` or ``BENCHMARK-something``. A benchmark lists
its cases and their flags in ``CASES``; without that it has one, which takes its defaults.
"""

import argparse
import importlib.util
import shlex
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from shufflecast_bench import catalogue, figures, results
from shufflecast_bench.errors import BenchmarkError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help="a case, or NAME: for all of a benchmark's"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("results"), metavar="FOLDER", help="(default: results)"
    )
    parser.add_argument("--quick", action="store_true", help="one short run of each benchmark")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--list", action="store_true", help="show the cases and run nothing")
    action.add_argument("--replot", action="store_true", help="only plot the saved results")


def needs_lab(args: argparse.Namespace) -> bool:
    """No: each case is a process of its own, and sees to that itself."""
    return False


def _cases_of(benchmark: str, quick: bool) -> dict[str, list[str]]:
    if quick:
        return {f"{benchmark}-quick": [benchmark, "--quick"]}
    listed = getattr(catalogue.load(benchmark), "CASES", {benchmark: []})
    return {case: [benchmark, *flags] for case, flags in listed.items()}


def _select(wanted: Sequence[str], quick: bool) -> dict[str, list[str]]:
    """The arguments of each wanted case, by its name."""
    selected = {}
    for name in wanted or [f"{benchmark}:" for benchmark in catalogue.BENCHMARKS]:
        benchmark = name.removesuffix(":").partition("-")[0]
        cases = _cases_of(benchmark, quick) if benchmark in catalogue.BENCHMARKS else {}
        if name in cases:
            selected[name] = cases[name]
        elif cases and name.removesuffix(":") == benchmark:
            selected |= cases
        else:
            raise BenchmarkError(f"there is no case {name!r}: see `report --list`")
    return selected


def _measure(arguments: Sequence[str], path: Path) -> bool:
    print(f"\n== {path.stem}: shufflecast-bench {shlex.join(arguments)}\n", flush=True)
    command = [sys.executable, "-m", "shufflecast_bench", *arguments, f"--json={path}"]
    with subprocess.Popen(command) as process:
        try:
            return process.wait() == 0
        finally:
            process.terminate()


def _draw(result: Mapping[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.3)
    axes.set_axisbelow(True)
    catalogue.load(result["run"]["benchmark"]).plot(result, axes)
    figure.savefig(path, dpi=120, metadata={"Software": None})


def _plot(paths: Sequence[Path]) -> list[str]:
    """Draw each result beside its file, and return the names of those that could not be."""
    failed = []
    for path in paths:
        try:
            _draw(results.load(path), path.with_suffix(".png"))
            print(f"Plotted {path.with_suffix('.png')}")
        except BenchmarkError as error:
            print(error, file=sys.stderr)
            failed.append(path.stem)
    return failed


def run(args: argparse.Namespace) -> int:
    """Run what was asked. One case's failure stops no other, and sets the exit status."""
    if args.list:
        cases = _select(args.cases, args.quick)
        rows = [(name, shlex.join(arguments)) for name, arguments in cases.items()]
        print(figures.table(("case", "shufflecast-bench"), rows))
        return 0
    if importlib.util.find_spec("matplotlib") is None:
        raise BenchmarkError("plots need matplotlib: install the SDK with its bench extra")
    failed = []
    if args.replot:
        saved = sorted(args.out.glob("*.json"))
        if args.cases:
            wanted = _select(args.cases, args.quick)
            saved = [path for path in saved if path.stem in wanted]
        if not saved:
            raise BenchmarkError(f"{args.out} holds no such results")
        failed = _plot(saved)
    else:
        for name, arguments in _select(args.cases, args.quick).items():
            path = args.out / f"{name}.json"
            failed += _plot([path]) if _measure(arguments, path) else [name]
    if failed:
        raise BenchmarkError(f"these cases failed: {', '.join(failed)}")
    return 0
