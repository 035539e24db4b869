"""Runs the programs in programs/ under a real mpirun, with each rank on a host of a lab."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from shufflecast_bench.lab import Lab
from shufflecast_bench.mpi import launch
from tests.conftest import require, require_lab

PROGRAMS = Path(__file__).with_name("programs")


class Cluster:
    """Three hosts and one MPI library."""

    def __init__(self, lab, library, folder):
        self.lab = lab
        self.library = library
        self.folder = folder
        self.environment = {**os.environ, "XDG_CACHE_HOME": str(folder)}

    def start(self, command, placement=(0, 1, 2), **environment):
        launcher = launch.mpirun(self.lab, [self.lab.hosts[i] for i in placement], self.library)
        return subprocess.Popen(
            [*launcher, *map(str, command)],
            env=self.environment | environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, command, placement=(0, 1, 2), check=True, **environment):
        with self.start(command, placement, **environment) as job:
            try:
                output, errors = job.communicate(timeout=240)
            finally:
                job.terminate()
        assert job.returncode == 0 or not check, output + errors
        return subprocess.CompletedProcess(command, job.returncode, output, errors)

    def python(self, program, *arguments, runner="mpi4py", wrapper=(), **options):
        """Run a program; return what it printed last as JSON, and its standard error."""
        command = [*wrapper, sys.executable, "-m", runner, PROGRAMS / program, *arguments]
        job = self.run(command, **options)
        return json.loads(job.stdout.splitlines()[-1]), job.stderr

    def compile(self, source, *flags):
        compiler = f"{'mpicc' if source.suffix == '.c' else 'mpifort'}.{self.library}"
        require(compiler)
        binary = self.folder / f"{source.name}.{'o' if '-c' in flags else 'out'}"
        flags = [*["-Wall", "-Wextra", "-Werror"] * (source.suffix == ".c"), "-O1", *flags]
        subprocess.run([compiler, source, *flags, "-o", binary], check=True)
        return binary


def _cluster(library, tmp_path_factory):
    require_lab()
    require(f"mpirun.{library}", modules=["mpi4py", "numpy"])
    folder = tmp_path_factory.mktemp(library)
    with Lab(3) as lab:
        cluster = Cluster(lab, library, folder)
        # Debian renames MPICH's library, and mpi4py's wheel asks for it by the usual name.
        renamed = next(Path("/usr/lib").glob("*/libmpich.so.12"), None)
        if library == "mpich" and renamed:
            (folder / "libmpi.so.12").symlink_to(renamed)
            cluster.environment["LD_LIBRARY_PATH"] = str(folder)
        yield cluster


@pytest.fixture(scope="module", params=["openmpi", "mpich"])
def cluster(request, tmp_path_factory):
    yield from _cluster(request.param, tmp_path_factory)


@pytest.fixture(scope="module")
def open_mpi(tmp_path_factory):
    yield from _cluster("openmpi", tmp_path_factory)


@pytest.fixture(scope="module")
def mpich(tmp_path_factory):
    yield from _cluster("mpich", tmp_path_factory)
