"""The examples and the benchmark run as the docs say."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from shufflecast_bench.mpi import launch

EXAMPLES = Path(__file__).parents[2] / "examples"
SUM = f"sum {sum(range(2**23))}"


def test_python_example(open_mpi):
    job = open_mpi.run([sys.executable, EXAMPLES / "mpi_broadcast.py"], SHUFFLECAST_MPI_STATS="1")
    assert job.stdout.count(SUM) == 3
    assert job.stdout.count("native_bytes=0") == job.stderr.count('"native_bytes": 0') == 3
    assert job.stderr.count('"unicast_bytes": 0') == 3


@pytest.mark.parametrize("suffix", ["c", "f90"])
def test_compiled_example(open_mpi, suffix):
    program = open_mpi.compile(EXAMPLES / f"mpi_broadcast.{suffix}")
    command = [sys.executable, "-m", "shufflecast_mpi.cli", program]
    job = open_mpi.run(command, SHUFFLECAST_MPI_STATS="1")
    assert job.stdout.count(SUM) == job.stderr.count(f'"multicast_bytes": {2**26},') == 3
    assert job.stderr.count('"unicast_bytes": 0') == 3


def benchmark(tmp_path, *flags):
    command = [sys.executable, "-m", "shufflecast_bench", "mpi", "--quick", "--sizes", "8", "4MiB"]
    environment = os.environ | {"SHUFFLECAST_MPI_THRESHOLD": "1MiB"}
    command += [*flags, "--json", tmp_path / "mpi.json"]
    subprocess.run(command, env=environment, check=True, timeout=200)
    result = json.loads((tmp_path / "mpi.json").read_text())
    small, large = result["sizes"]
    assert not result["failed"]
    assert small["multicast_bytes"] == 0 < large["multicast_bytes"]
    sent = {name: entry["sent_bytes"] / 2**22 for name, entry in large["contenders"].items()}
    assert 1 <= sent["shufflecast"] < min(sent["default"], sent["pipeline"])
    return result


def test_benchmark_in_a_lab_of_racks(open_mpi, tmp_path):
    assert benchmark(tmp_path, "--hosts", "4", "--racks", "2", "--scatter")["hosts"] == 4


def test_benchmark_on_hosts_that_the_user_brings(open_mpi, tmp_path):
    mpirun = shlex.join(launch.mpirun(open_mpi.lab, open_mpi.lab.hosts))
    result = benchmark(tmp_path, "--mpirun", mpirun)
    assert (result["hosts"], result["lab"]) == (3, None)
