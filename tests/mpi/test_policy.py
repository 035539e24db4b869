"""The decisions that need no MPI job."""

import mmap
import subprocess
import sys

import pytest

import shufflecast
from shufflecast_mpi import host, policy


def test_each_rank_is_led_by_the_lowest_rank_on_its_host():
    assert policy.leaders_of("babca") == [0, 1, 0, 3, 1]


def test_one_host_never_multicasts_whatever_is_configured():
    assert policy.threshold(1, policy.FLOOR) == policy.NEVER
    assert policy.threshold(2, policy.FLOOR) == policy.FLOOR


@pytest.mark.parametrize(
    ("text", "size"), [("", None), (" OFF ", policy.NEVER), ("1MiB", 2**20), ("65536", 65536)]
)
def test_thresholds(text, size):
    assert policy.parse_threshold(text) == size


@pytest.mark.parametrize("text", ["0", "1KiB", "-5MiB", "nan", "large"])
def test_bad_thresholds(text):
    with pytest.raises(shufflecast.InvalidArgumentError, match="SHUFFLECAST_MPI_THRESHOLD"):
        policy.parse_threshold(text)


def test_memory_that_the_cpu_cannot_read_is_recognised():
    """To the CPU, GPU memory is a mapping with no access rights."""
    with mmap.mmap(-1, 4096, prot=0) as device, memoryview(device) as view:
        assert not host.can_read(view)
    assert host.can_read(memoryview(b"bytes"))


def test_importing_the_package_does_not_start_mpi():
    code = "import sys, shufflecast_mpi; sys.exit('mpi4py.MPI' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0
