"""The backend under stock torch: one job of four ranks on three hosts runs all of ranks.py."""

import json
import os
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

from shufflecast_bench.lab import MULTICAST, Lab
from shufflecast_bench.torch import launch
from tests.conftest import require, require_lab

require(modules=["torch"])

FAULTS = ["sender_fails", "receiver_fails", "receiver_fails_after_confirming"]
ALIKE = {
    "every_root": ["ours"] * 4,
    "small": ["gloo"] * 3,
    "layouts": ["ours"] * 7,
    "asynchronous": "ours",
    "objects": "ours",
    "data_parallel": "ours",
    "other_forms": ["ours"] * 2,
    **{fault: ["fallback"] * 9 + ["ours"] for fault in FAULTS},
    "cannot_meet": ["fallback"] * 2,
}
OTHERS = ["late_root", "subgroups", "other_calls", "quick_calls", "mistakes", "traffic"]


@pytest.fixture(scope="module")
def job():
    """What each rank saw of each case, and the job's standard error."""
    require_lab()
    program = Path(__file__).with_name("ranks.py")
    command = [sys.executable, program, *ALIKE, *OTHERS, "without_multicast", "rank_dies"]
    with Lab(3) as lab:
        output, errors = launch.run_ranks([lab.hosts[n] for n in (0, 1, 2, 1)], command, 240)
    seen = defaultdict(list)
    for case, _, result in sorted(map(json.loads, output.splitlines()), key=lambda line: line[1]):
        seen[case].append(result)
    return seen, errors


@pytest.mark.parametrize("case", ALIKE)
def test_the_roots_values_arrive_by_the_expected_way(job, case):
    assert job[0][case] == [ALIKE[case]] * 4


def test_a_call_in_flight_holds_up_nothing_and_its_wait_can_time_out(job):
    assert job[0]["late_root"] == [None, None, "RuntimeError: Operation timed out!", None]


def test_a_subgroup_is_ours_if_it_has_three_ranks_on_two_hosts(job):
    assert job[0]["subgroups"] == [["gloo"], *[["ours", "gloo"]] * 3]


def test_other_calls_are_gloos(job):
    assert job[0]["other_calls"][0] == [[0, 1, 2, 3], [0, 1, 2, 3], 6, ["shufflecast"] * 4]


def test_no_call_reaches_gloo_with_the_gil_held(job):
    assert job[0]["quick_calls"] == [[]] * 4


def test_a_mistake_is_named_on_every_rank_and_the_group_goes_on(job):
    assert len(job[0]["mistakes"]) == 4
    for sizes, root, mixed, afterwards in job[0]["mistakes"]:
        assert "1048576 bytes from rank 0 and 1048580 bytes from rank 0" in sizes
        assert "invalid root rank: 4" in root
        assert "cannot share a process group with nccl" in mixed
        assert afterwards == "ours"


def test_a_failure_is_logged_with_its_cause(job):
    assert "rank 2 falls back to gloo: NetworkError('the cable is on fire')" in job[1]
    assert len(re.findall(r"\(torch rank 2\).*'none0'", job[1])) == 1


def test_a_host_of_two_ranks_gets_one_copy(job):
    assert all(1 < copies < 1.5 for copies in job[0]["traffic"][1:])


def test_a_network_without_multicast_needs_no_fallback(job):
    assert job[0]["without_multicast"] == [["ours"] * 2] * 4


def test_the_others_raise_when_a_rank_dies(job):
    assert [error.partition(":")[0] for error in job[0]["rank_dies"]] == ["RuntimeError"] * 3


def test_the_example_updates_every_worker_by_multicast_under_torchrun(make_lab):
    lab = make_lab(2)
    example = Path(__file__).parents[2] / "examples" / "torch_weights.py"
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2"]
    torchrun.append(f"--master-addr={lab.hosts[0].address}")
    options = {"env": os.environ | launch.ENVIRONMENT, "stdout": subprocess.PIPE, "text": True}
    with lab.hosts[1].rule(MULTICAST, action="") as multicast:
        agents = [
            host.popen(
                [*torchrun, f"--node-rank={n}", f"--nproc-per-node={n + 1}", example], **options
            )
            for n, host in enumerate(lab.hosts)
        ]
        output = "".join(agent.communicate(timeout=200)[0] for agent in agents)
        assert multicast.packets > 3 * 4 * 2**20 / 1500
    assert [agent.returncode for agent in agents] == [0, 0]
    answers = re.findall(r"step (\d): answer (\S+)", output)
    assert len(answers) == 9
    assert len(set(answers)) == len({answer for _, answer in answers}) == 3
    assert len(re.findall(r"broadcasts=3, bytes=\d+, fallbacks=0", output)) == 3
