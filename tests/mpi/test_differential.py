"""One unedited program gives the same results with and without shufflecast_mpi."""

import re
from pathlib import Path

import pytest

SOURCE = (Path(__file__).parent / "programs/cases.py").read_text()
CASES = re.findall(r"^def ((?:large|native)_\w+)", SOURCE, re.MULTILINE)
PLACEMENT = (0, 1, 2, 1)


@pytest.fixture(scope="module")
def runs(cluster):
    plain, _ = cluster.python("cases.py", placement=PLACEMENT)
    faster, errors = cluster.python(
        "cases.py",
        runner="shufflecast_mpi",
        placement=PLACEMENT,
        SHUFFLECAST_MPI_THRESHOLD="128KiB",
    )
    return plain, faster, errors


@pytest.mark.parametrize("case", CASES)
def test_same_result_as_mpi4py_by_the_expected_way(runs, case):
    plain, faster, errors = runs
    assert [rank["outcome"] for rank in faster[case]] == [rank["outcome"] for rank in plain[case]]
    for moved in (rank["moved"] for rank in faster[case]):
        if case.startswith("large_"):
            assert moved["multicast_bytes"] + moved["local_bytes"] >= 300_000, errors
            assert moved["native_bytes"] < 1000, errors
        else:
            assert moved["multicast_bytes"] == moved["local_bytes"] == 0


def test_ranks_that_share_a_host_take_one_copy(runs):
    moved = [rank["moved"] for rank in runs[1]["large_every_root"]]
    assert [rank["local_bytes"] for rank in moved] == [0, 0, 0, 4 * 320_000]
    assert moved[3]["multicast_bytes"] == moved[3]["unicast_bytes"] == 0
