"""``shufflecast-bench``: loads the one benchmark asked for, runs it and saves its result."""

import argparse
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from shufflecast.errors import ShufflecastError
from shufflecast_bench import results
from shufflecast_bench.catalogue import BENCHMARKS, TOOLS, load
from shufflecast_bench.lab import ensure_privileges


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
    for name, summary in (BENCHMARKS | TOOLS).items():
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
    if args.subcommand in TOOLS:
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
