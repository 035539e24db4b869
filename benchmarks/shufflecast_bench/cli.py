"""``shufflecast-bench``: loads the one benchmark asked for, runs it and saves its result.

A benchmark is a module with ``add_arguments(parser)``, ``run(args) -> dict`` and
``plot(result, axes)``. It may also have ``needs_lab(args) -> bool``, true if absent.
"""

import argparse
import importlib
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from shufflecast.errors import ShufflecastError
from shufflecast_bench import results
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import ensure_privileges

BENCHMARKS = {
    "broadcast": "one sender to many hosts, against TCP, udpcast and bare UDP",
    "concurrent": "groups and TCP flows that share links",
    "mpi": "MPI broadcast, against Open MPI's own",
    "lda": "Spark LDA, with and without multicast broadcast",
    "tpch": "Spark TPC-H, with and without multicast broadcast",
    "paxos": "replicated commands by multicast and by unicast",
    "fabric": "the Shufflecast fabric on Open vSwitch",
    "controller": "join latency with many members",
    "soak": "many transfers under faults",
}
_TOOLS = {
    "report": "run every benchmark and plot the results",
    "lab": "run any command on the hosts of a lab",
}


def load(name: str) -> ModuleType:
    """Import a subcommand's module, which may need packages that the others do not."""
    module = "lab.command" if name == "lab" else name
    try:
        return importlib.import_module(f"shufflecast_bench.{module}")
    except ModuleNotFoundError as error:
        raise BenchmarkError(
            f"{name} needs the Python module {error.name}: "
            "install the SDK with its bench, mpi, spark and openflow extras"
        ) from error


def _without_json_flag(arguments: Sequence[str]) -> list[str]:
    """The command that repeats a run, less the path that means nothing on another machine."""
    return [
        word
        for before, word in zip(["", *arguments], arguments, strict=False)
        if "--json" not in (before, word.partition("=")[0])
    ]


def _run(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="shufflecast-bench", description="Measure the Shufflecast SDK against its peers."
    )
    commands = parser.add_subparsers(dest="subcommand", required=True, metavar="COMMAND")
    for name, summary in (BENCHMARKS | _TOOLS).items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in arguments[:1]:
            module = load(name)
            if name in BENCHMARKS:
                command.add_argument("--json", type=Path, metavar="FILE", help="save the result")
                command.add_argument("--quick", action="store_true", help="a small, short run")
            module.add_arguments(command)
    args = parser.parse_args(arguments)
    if not hasattr(module, "needs_lab") or module.needs_lab(args):
        ensure_privileges()
    if args.subcommand in _TOOLS:
        return int(module.run(args))
    if args.json:
        results.check_writable(args.json)
    result = module.run(args)
    if args.json:
        results.save(args.json, result, _without_json_flag(arguments))
    return 1 if result.get("failed") else 0


def main() -> int:
    """Run the command line and return its exit status."""
    # Unwinding on SIGTERM removes temporary files and stops workers on remote hosts.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        return _run(sys.argv[1:])
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except (ShufflecastError, OSError, ValueError, subprocess.SubprocessError) as error:
        if sys.flags.dev_mode:
            raise
        print(f"shufflecast-bench: {error}", file=sys.stderr)
        return 1
