"""The decisions that need no MPI job."""

import mmap
import subprocess
import sys

import pytest

import shufflecast
from shufflecast_mpi import host, policy
from tests.conftest import require


def test_each_rank_is_led_by_the_lowest_rank_on_its_host():
    assert policy.leaders_of("babca") == [0, 1, 0, 3, 1]


def test_one_host_never_multicasts_whatever_is_configured():
    assert policy.threshold(1, policy.FLOOR, None) == policy.NEVER
    assert policy.threshold(2, policy.FLOOR, None) == policy.FLOOR


@pytest.mark.parametrize(
    ("ours", "native", "outcome"),
    [
        ([9, 1], [8, 7], (True, 2)),
        ([9, 9], [90, 1], (False, 5)),  # MPI's first lap opens its connections.
        ([9, 9, 9, 2], [4], (True, 6)),  # Multicast's first laps open its window.
        ([1], [1.05], (False, 11)),
        ([1], [1.2], (True, 11)),
    ],
)
def test_a_race_ends_once_its_winner_is_clear(ours, native, outcome):
    """The last time of each list repeats."""
    ours, native = (times + times[-1:] * 20 for times in (ours, native))
    verdicts = ((policy.multicast_wins(ours[:n], native[:n]), n) for n in range(20))
    assert next(verdict for verdict in verdicts if verdict[0] is not None) == outcome


def test_a_race_settles_a_power_of_two_or_all_the_largest_sizes():
    def settled(size):
        sizes = (2**17 - 1, 2**17, 2**18 - 1, 2**18, 2**22 - 1, 2**22, 2**40)
        return [each for each in sizes if policy.size_of(each) & policy.sizes_raced_with(size)]

    assert settled(200_000) == [2**17, 2**18 - 1]
    assert settled(2**30) == [2**22, 2**40]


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


def test_a_permuted_tensor_is_read_without_a_warning():
    require(modules=["mpi4py", "torch"])
    code = (
        "import torch, warnings; from shufflecast_mpi import buffers\n"
        "tensor = torch.arange(24.).reshape(2, 3, 4); warnings.simplefilter('error')\n"
        "region = buffers.parse(tensor.permute(2, 1, 0), writable=True)\n"
        "assert bytes(region.memory) == tensor.numpy().tobytes()"
    )
    subprocess.run([sys.executable, "-c", code], timeout=120, check=True)


def test_importing_the_package_does_not_start_mpi():
    code = "import sys, shufflecast_mpi; sys.exit('mpi4py.MPI' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0
