"""A compiled C program gets multicast without being rebuilt."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import require

LAUNCHER = [sys.executable, "-m", "shufflecast_mpi.cli"]
PLACEMENT = (0, 1, 2, 1)


@pytest.fixture(scope="module")
def program(cluster):
    return cluster.compile(Path(__file__).parent / "programs/cases.c")


@pytest.fixture(scope="module")
def plain_output(cluster, program):
    output = cluster.run([program], PLACEMENT).stdout
    assert "uncommitted type" in output
    return output


def test_same_output_with_the_large_broadcasts_by_multicast(cluster, program, plain_output):
    job = cluster.run(
        [*LAUNCHER, program],
        PLACEMENT,
        SHUFFLECAST_MPI_STATS="1",
        SHUFFLECAST_MPI_THRESHOLD="128KiB",
        LD_LIBRARY_PATH="",
        LC_ALL="C.UTF-8",
    )
    assert job.stdout == plain_output
    reports = map(json.loads, re.findall(r"shufflecast_mpi: (\{.*\})", job.stderr))
    *leaders, neighbour = sorted(reports, key=lambda report: report["rank"])
    assert len(leaders) == 3
    # On the reordered communicator, rank 3 leads the host that it shares with rank 1.
    assert neighbour["local_bytes"] == 6 * 320_000
    for leader in leaders:
        assert leader["multicast_bytes"] + leader["local_bytes"] == 7 * 320_000, job.stderr
        assert leader["native_bytes"] >= 80 + 80_000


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
