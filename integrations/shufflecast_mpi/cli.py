"""``shufflecast-mpi PROGRAM``: run a C, C++ or Fortran MPI program with faster broadcasts."""

from __future__ import annotations

import argparse
import importlib.util
import os
import shutil
import signal
from collections.abc import Sequence

import shufflecast
from shufflecast_mpi import policy, preload


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="shufflecast-mpi",
        description="Run a compiled MPI program with large broadcasts sent by multicast. The first"
        " run builds a small library against your MPI and caches it.",
        epilog="example: mpirun -n 8 shufflecast-mpi ./solver input.dat",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--mpicc",
        default=os.environ.get("MPICC"),
        help="the C compiler of the program's MPI (default: $MPICC, or one that fits the program)",
    )
    parser.add_argument(
        "--build", action="store_true", help="only build the library, and print its path"
    )
    parser.add_argument("command", nargs=argparse.REMAINDER, metavar="PROGRAM [ARG ...]")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    """Build the library if need be, then become the program."""
    parser = _parser()
    args = parser.parse_args(argv)
    command = args.command[1:] if args.command[:1] == ["--"] else args.command
    if not command and not args.build:
        parser.error("name a program to run, or give --build")
    program = shutil.which(command[0]) if command else None
    if command and program is None:
        parser.error(f"{command[0]!r} is not a program that can be run")
    if importlib.util.find_spec("mpi4py") is None:
        parser.exit(1, "shufflecast-mpi: the library needs mpi4py: pip install mpi4py\n")
    try:
        policy.parse_threshold(os.environ.get("SHUFFLECAST_MPI_THRESHOLD", ""))
        library = preload.library_for(program, args.mpicc)
        if args.build or program is None:
            print(library)
            return
        # Python ignores these two, and the program would inherit that.
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        os.execve(program, command, preload.environment(program, library, os.environ))
    except (shufflecast.ShufflecastError, OSError) as error:
        parser.exit(1, f"shufflecast-mpi: {error}\n")


if __name__ == "__main__":
    main()
