"""Builds preload.c against the user's MPI, and gives the environment that loads it."""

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

SOURCE = Path(__file__).with_name("preload.c")
_LIBRARY = "libshufflecast_mpi.so"
_COMPILERS = ("mpicc", "mpicc.openmpi", "mpicc.mpich")


class BuildError(shufflecast.ShufflecastError):
    """The library cannot be built, or would not fit the program."""


def library_for(program: str | None, mpicc: str | None) -> Path:
    """Return the library for the MPI that `program` is linked to, building it if need be."""
    compilers = [
        path for name in ([mpicc] if mpicc else _COMPILERS) if (path := shutil.which(name))
    ]
    if not compilers:
        raise BuildError(
            f"{mpicc or 'mpicc'!r} was not found: install your MPI's development package,"
            " or name its compiler with --mpicc"
        )
    needed = _linked_mpi(program) if program else None
    for compiler in compilers:
        library = _build(compiler)
        # A script, or a program that loads MPI later, gives nothing to compare.
        if needed is None or ((linked := _linked_mpi(library)) and linked.name == needed.name):
            return library
    raise BuildError(
        f"{program} uses {needed}, which {' and '.join(compilers)} did not link:"
        " name the compiler of that MPI with --mpicc"
    )


def environment(library: Path, inherited: Mapping[str, str]) -> dict[str, str]:
    """Return `inherited` with what a program needs to load `library`."""
    additions = {"LD_PRELOAD": library}
    if (library.parent / "libmpi.so.12").exists():
        additions["LD_LIBRARY_PATH"] = library.parent
    return dict(inherited) | {
        name: ":".join(filter(None, (str(path), inherited.get(name))))
        for name, path in additions.items()
    }


def _build(compiler: str) -> Path:
    options = [
        *("-shared", "-fPIC", "-O2", "-Wall", "-Wextra", "-pthread"),
        *(["-Werror"] if os.environ.get("CI") else []),
    ]
    # These go in a file, because some MPI compilers are shell scripts that mangle quotes.
    source = (
        f"#define FLOOR {FLOOR}\n"
        f"#define LIBPYTHON {_c_string(_libpython())}\n"
        f"#define PYTHON {_c_string(sys.executable)}\n"
        f'#line 1 "{SOURCE.name}"\n{SOURCE.read_text()}'
    )
    # Open MPI's compilers are all links to one program, so the link's own path counts too.
    recipe = (compiler, os.path.realpath(compiler), os.stat(compiler).st_mtime, source)
    digest = hashlib.sha256(repr(recipe).encode()).hexdigest()
    folder = _cache() / digest[:16]
    if (folder / _LIBRARY).exists():
        return folder / _LIBRARY

    # Many ranks may build at once. Each works apart, and a rename publishes a whole file.
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        built, alias = Path(scratch, _LIBRARY), Path(scratch, "libmpi.so.12")
        (configured := Path(scratch, SOURCE.name)).write_text(source)
        command = [compiler, *options, str(configured), "-o", str(built), "-ldl"]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode != 0 or not built.exists():
            raise BuildError(f"{compiler} could not build {SOURCE}:\n{result.stderr.strip()}")
        mpi = _linked_mpi(built)
        if mpi is not None and mpi.name == "libmpich.so.12":
            # Debian renames MPICH's library, and mpi4py's wheel asks for it by the usual name.
            alias.symlink_to(mpi)
            alias.replace(folder / alias.name)
        built.replace(folder / _LIBRARY)
    return folder / _LIBRARY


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
