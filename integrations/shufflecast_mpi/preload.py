"""Builds the library against the user's MPI, and gives the environment that loads it."""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Mapping
from pathlib import Path

import shufflecast
from shufflecast_mpi.policy import FLOOR

SOURCES = [Path(__file__).with_name(name) for name in ("embed.c", "preload.c")]
_LIBRARY = "libshufflecast_mpi.so"
_COMPILERS = ("mpicc", "mpicc.openmpi", "mpicc.mpich")
_SYMBOLS_WITHIN = 2**24


class BuildError(shufflecast.ShufflecastError):
    """The library cannot be built, or would not fit the program."""


def library_for(program: str | None, mpicc: str | None) -> Path:
    """Return the library for the MPI that `program` is linked to, building it if need be."""
    names = [mpicc] if mpicc else _COMPILERS
    needed = _linked_mpi(program) if program else None
    found = False
    for library in (library for name in names for library in _libraries(name)):
        # A script, or a program that loads MPI later, gives nothing to compare.
        if needed is None or ((linked := _linked_mpi(library)) and linked.name == needed.name):
            return library
        found = True
    if not found:
        raise BuildError(
            f"{names[0]!r} was not found: install your MPI's development package,"
            " or name its compiler with --mpicc"
        )
    raise BuildError(
        f"{program} uses {needed}, which {' and '.join(names)} did not link:"
        " name the compiler of that MPI with --mpicc"
    )


def environment(program: str, library: Path, inherited: Mapping[str, str]) -> dict[str, str]:
    """Return `inherited` with what `program` needs to load `library`."""
    additions = {"LD_PRELOAD": library}
    if (library.parent / "libmpi.so.12").exists():
        additions["LD_LIBRARY_PATH"] = library.parent
    threads = {"SHUFFLECAST_MPI_THREADS": "1"} if _gains_by_threads(program) else {}
    return (
        threads
        | dict(inherited)
        | {
            name: ":".join(filter(None, (str(path), inherited.get(name))))
            for name, path in additions.items()
        }
    )


def _gains_by_threads(program: str) -> bool:
    """Whether it calls MPI_Ibcast and no one-sided call, which Open MPI may refuse with threads."""
    try:
        with open(program, "rb") as file:
            start = file.read(_SYMBOLS_WITHIN).lower()
    except OSError:
        return False
    return b"\0mpi_ibcast" in start and b"\0mpi_win_" not in start


def _libraries(name: str) -> list[Path]:
    """What the compiler of that name builds. Without it, what it built earlier, newest first."""
    # These go in a file, because some MPI compilers are shell scripts that mangle quotes.
    source = (
        f"#define FLOOR {FLOOR}\n"
        f"#define LIBPYTHON {_c_string(_libpython())}\n"
        f"#define PYTHON {_c_string(sys.executable)}\n"
    ) + "".join(f'#line 1 "{path.name}"\n{path.read_text()}' for path in SOURCES)
    shelf = _cache() / _digest(name, source)
    compiler = shutil.which(name)
    if compiler is None:
        return sorted(shelf.glob(f"*/{_LIBRARY}"), key=os.path.getmtime, reverse=True)
    # Open MPI's compilers are all links to one program, so the link's own path counts too.
    folder = shelf / _digest(compiler, os.path.realpath(compiler), os.stat(compiler).st_mtime)
    if not (folder / _LIBRARY).exists():
        _build(compiler, source, folder)
    return [folder / _LIBRARY]


def _digest(*recipe: object) -> str:
    return hashlib.sha256(repr(recipe).encode()).hexdigest()[:16]


def _build(compiler: str, source: str, folder: Path) -> None:
    options = [
        *("-shared", "-fPIC", "-O2", "-Wall", "-Wextra", "-pthread"),
        *(["-Werror"] if os.environ.get("CI") else []),
    ]
    # Many ranks may build at once. Each works apart, and a rename publishes a whole file.
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        built, alias = Path(scratch, _LIBRARY), Path(scratch, "libmpi.so.12")
        (configured := Path(scratch, "library.c")).write_text(source)
        command = [compiler, *options, str(configured), "-o", str(built), "-ldl"]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode != 0 or not built.exists():
            raise BuildError(f"{compiler} could not build the library:\n{result.stderr.strip()}")
        mpi = _linked_mpi(built)
        if mpi is not None and mpi.name == "libmpich.so.12":
            # Debian renames MPICH's library, and mpi4py's wheel asks for it by the usual name.
            alias.symlink_to(mpi)
            alias.replace(folder / alias.name)
        built.replace(folder / _LIBRARY)


def _cache() -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
    if re.search(r"[\s:]", str(cache)):
        raise BuildError(
            f"LD_PRELOAD cannot name a file in {str(cache)!r}: set XDG_CACHE_HOME to a folder"
            " with no space or colon in its path"
        )
    return cache / "shufflecast" / "mpi"


def _libpython() -> str:
    version = sysconfig.get_config_var("LDVERSION")
    folders = (sysconfig.get_config_var("LIBDIR"), Path(sys.base_prefix, "lib"))
    for folder in filter(None, folders):
        for name in (f"libpython{version}.so.1.0", f"libpython{version}.so"):
            if (path := Path(folder, name)).exists():
                return str(path)
    raise BuildError(
        f"{sys.executable} has no shared library: install libpython{version}, or use a Python"
        " that was configured with --enable-shared"
    )


def _linked_mpi(binary: str | Path) -> Path | None:
    listing = subprocess.run(["ldd", "--", binary], capture_output=True, text=True, check=False)
    found = re.search(r"^\s*libmpi(?:ch)?\.so\S* => (/.*) \(0x", listing.stdout, re.MULTILINE)
    return Path(found[1]) if found else None


def _c_string(text: str) -> str:
    return '"' + "".join(f"\\{byte:03o}" for byte in os.fsencode(text)) + '"'
