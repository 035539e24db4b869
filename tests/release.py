"""The last release, built from this repository's history, for tests of clusters in mid-upgrade."""

import compileall
import fcntl
import functools
import os
import subprocess
import sys
from pathlib import Path

from tests.conftest import require

COMMIT = "c86698b"

_PROJECT = Path(__file__).parents[1]
_ROOTS = ("bindings", "sdk", "integrations", "benchmarks")


@functools.cache
def release_folder():
    """A checkout of the release with its extension built. It is kept in build/."""
    folder = _PROJECT / "build" / f"release-{COMMIT}"
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "built").open("a+") as stamp:
        fcntl.flock(stamp, fcntl.LOCK_EX)
        if not os.fstat(stamp.fileno()).st_size:
            require("git", "tar")
            archive = subprocess.run(["git", "archive", COMMIT], cwd=_PROJECT, capture_output=True)
            require(present=not archive.returncode, what=f"commit {COMMIT} of the git history")
            subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
            build = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
            subprocess.run(build, cwd=folder, check=True, capture_output=True)
            compileall.compile_dir(folder, quiet=1)
            stamp.write("built\n")
    return folder


def release_env(**variables):
    """An environment in which `sys.executable` imports the release's packages and not ours."""
    roots = os.pathsep.join(str(release_folder() / root) for root in _ROOTS)
    return {**os.environ, **variables, "PYTHONPATH": roots}
