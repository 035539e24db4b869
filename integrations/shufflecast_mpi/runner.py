"""Runs a Python program so that its own ``from mpi4py import MPI`` gets the faster broadcasts."""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

USAGE = """\
usage: python -m shufflecast_mpi {SCRIPT | -m MODULE | -c CODE} [ARG ...]

Run an unedited mpi4py program with large broadcasts sent by multicast.
For C, C++ and Fortran programs, see: shufflecast-mpi --help"""


class _ImportHook(MetaPathFinder, Loader):
    """Accelerates ``mpi4py.MPI`` at the moment the program imports it.

    Importing it any sooner would start MPI before the program has set ``mpi4py.rc``.
    """

    _loader: Loader

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname != "mpi4py.MPI":
            return None
        for finder in sys.meta_path:
            spec = None if finder is self else finder.find_spec(fullname, path, target)
            if spec is not None and spec.loader is not None:
                self._loader, spec.loader = spec.loader, self
                return spec
        return None

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        _accelerate(module)


def _accelerate(module: ModuleType) -> None:
    # The package gets this attribute only when the import ends, and ours needs it now.
    vars(sys.modules["mpi4py"])["MPI"] = module
    from shufflecast_mpi import communicators

    communicators.accelerate_all()


def main() -> None:
    """Run the program that ``sys.argv`` names. An uncaught exception aborts the whole job."""
    arguments = sys.argv[1:]
    if arguments[:1] in (["-h"], ["--help"]):
        print(USAGE)
        return
    if not arguments or (
        arguments[0].startswith("-") and (arguments[0] not in ("-m", "-c") or len(arguments) < 2)
    ):
        print(USAGE, file=sys.stderr)
        raise SystemExit(2)
    if importlib.util.find_spec("mpi4py") is None:
        raise SystemExit("shufflecast_mpi needs mpi4py: pip install mpi4py")
    from mpi4py import run

    if "mpi4py.MPI" in sys.modules:
        _accelerate(sys.modules["mpi4py.MPI"])
    else:
        sys.meta_path.insert(0, _ImportHook())
    try:
        run.run_command_line(arguments)
    except BaseException as error:
        # Without an abort, the other ranks would wait for this one for ever.
        run.set_abort_status(error if isinstance(error, SystemExit | KeyboardInterrupt) else 1)
        raise
