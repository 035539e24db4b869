"""A compiled program gets multicast without being rebuilt."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import require

LAUNCHER = [sys.executable, "-m", "shufflecast_mpi.cli"]
PLACEMENT = (0, 1, 2, 1)
PROGRAMS = Path(__file__).parent / "programs"
COUNTED = {"SHUFFLECAST_MPI_STATS": "1", "SHUFFLECAST_MPI_THRESHOLD": "128KiB"}


def reports(job):
    found = map(json.loads, re.findall(r"shufflecast_mpi: (\{.*\})", job.stderr))
    return sorted(found, key=lambda report: report["rank"] or 0)


def ways(job):
    """Each rank's bytes by multicast, its own or its leader's, and by MPI."""
    return [
        (each["multicast_bytes"] + each["local_bytes"], each["native_bytes"])
        for each in reports(job)
    ]


@pytest.fixture(scope="module")
def program(cluster):
    return cluster.compile(PROGRAMS / "cases.c")


@pytest.fixture(scope="module")
def plain_output(cluster, program):
    output = cluster.run([program], PLACEMENT).stdout
    assert "uncommitted type" in output
    return output


def test_same_output_with_the_large_broadcasts_by_multicast(cluster, program, plain_output):
    job = cluster.run(
        [*LAUNCHER, program], PLACEMENT, LD_LIBRARY_PATH="", LC_ALL="C.UTF-8", **COUNTED
    )
    assert job.stdout == plain_output
    *leaders, neighbour = reports(job)
    assert len(leaders) == 3
    # On the reordered communicator, rank 3 leads the host that it shares with rank 1.
    assert neighbour["local_bytes"] == 6 * 320_000
    for leader in leaders:
        assert leader["multicast_bytes"] + leader["local_bytes"] == 7 * 320_000, job.stderr
        assert leader["native_bytes"] >= 80 + 80_000


def test_c_and_the_three_fortran_bindings_multicast_together(cluster):
    from_c = cluster.compile(PROGRAMS / "languages.c", "-c")
    flags = ["-ffree-line-length-none", "-fallow-argument-mismatch", "-w", from_c]
    program = cluster.compile(PROGRAMS / "languages.F90", *flags)
    job = cluster.run([*LAUNCHER, program], PLACEMENT, **COUNTED)
    assert ways(job) == [(12 * 320_000, 0)] * 4, job.stderr


def test_a_program_of_sessions_multicasts(mpich):
    job = mpich.run([*LAUNCHER, mpich.compile(PROGRAMS / "sessions.c")], **COUNTED)
    assert ways(job) == [(320_000, 0)] * 3, job.stderr


def test_a_python_program_under_the_launcher_and_a_profiling_tool(open_mpi):
    """Rank 0 has the package in its Python too. Bytes count once, and the tool sees every call."""
    code = (
        "from mpi4py import MPI\n"
        "if MPI.COMM_WORLD.rank == 0: from shufflecast_mpi import MPI\n"
        "for size in 8, 2**20: MPI.COMM_WORLD.Bcast(bytearray(size))\n"
        "MPI.COMM_WORLD.Ibcast(bytearray(2**20)).Wait()"
    )
    tool = open_mpi.compile(PROGRAMS / "tool.c", "-shared", "-fPIC")
    command = ["env", f"LD_PRELOAD={tool}", *LAUNCHER, sys.executable, "-c", code]
    job = open_mpi.run(command, **COUNTED)
    assert ways(job) == [(2 * 2**20, 8)] * 3, job.stderr
    assert job.stdout.count("the tool saw 2\n") == 3


def test_a_warm_cache_needs_no_compiler(open_mpi, tmp_path):
    def build(**environment):
        environment = open_mpi.environment | environment
        return subprocess.check_output([*LAUNCHER, "--build"], env=environment, timeout=60)

    assert build() == build(PATH=str(tmp_path))


def test_all_go_native_when_one_rank_cannot_load_the_package(
    cluster, program, plain_output, tmp_path
):
    library = cluster.run([*LAUNCHER, "--build", program], (0,)).stdout.strip()
    (tmp_path / "mpi4py.py").write_text("raise ImportError('no mpi4py on this host')")
    script = (
        'if [ "${OMPI_COMM_WORLD_RANK:-$PMI_RANK}" = 2 ]; then export PYTHONPATH="$0"; fi; '
        'LD_PRELOAD="$1" exec "$2"'
    )
    job = cluster.run(["sh", "-c", script, tmp_path, library, program], PLACEMENT)
    assert job.stdout == plain_output
    assert "no mpi4py on this host" in job.stderr


def refusal(cluster, *arguments, **environment):
    result = subprocess.run(
        [*LAUNCHER, *arguments],
        env=cluster.environment | environment,
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert result.returncode != 0
    assert "Traceback" not in result.stderr
    return result.stderr


def test_the_compiler_of_another_mpi_is_refused(cluster, program):
    other = "mpicc.mpich" if cluster.library == "openmpi" else "mpicc.openmpi"
    require(other)
    assert "name the compiler of that MPI" in refusal(cluster, "--mpicc", other, program)


def test_bad_input_is_named(open_mpi):
    assert "name a program" in refusal(open_mpi)
    assert "'./absent' is not a program" in refusal(open_mpi, "./absent")
    assert "'absentcc' was not found" in refusal(open_mpi, "--mpicc", "absentcc", "true")
    assert "could not build" in refusal(open_mpi, "--mpicc", "false", "true")
    assert "no space or colon" in refusal(open_mpi, "true", XDG_CACHE_HOME="/a folder")
    assert "not 'lots'" in refusal(open_mpi, "true", SHUFFLECAST_MPI_THRESHOLD="lots")
