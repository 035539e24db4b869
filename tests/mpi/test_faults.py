"""A failure ends in the native broadcast or an error on every rank, never a hang or wrong data."""

import sys

import pytest

import shufflecast
from shufflecast_bench.lab import MULTICAST
from tests.release import release_env

TRANSPORT_FAULTS = [
    "sender_fails",
    "sender_fails_after_delivering",
    "receiver_fails_and_leaves_the_message_unread",
    "receiver_fails_after_confirming",
    "message_vanishes",
]
OTHERS = ["interrupted", "unpicklable", "late_ranks", "nonblocking_while_computing"]
NETWORKS = ["multicast_stops", "no_multicast"]


@pytest.fixture(scope="module")
def job(cluster):
    cases = ["churn", *TRANSPORT_FAULTS, *OTHERS, *NETWORKS]
    return cluster.python("faults.py", *cases, SHUFFLECAST_MPI_THRESHOLD="1MiB")


@pytest.mark.parametrize("fault", TRANSPORT_FAULTS)
def test_a_failed_broadcast_is_redone_and_multicast_comes_back(job, fault):
    expected = ["multicast", "fallback", *["native"] * 8, "multicast", "multicast"]
    assert job[0][fault] == [expected] * 3


def test_a_failure_is_logged_with_its_cause(job):
    assert "multicast failed on rank 2" in job[1]
    assert "the cable is on fire" in job[1]


def test_ctrl_c_is_raised_once_the_others_have_their_data(job):
    assert job[0]["interrupted"] == ["fallback", "interrupted", "fallback"]


def test_every_rank_raises_when_the_root_cannot_pickle(job):
    others = [["TypeError", "PicklingError"], 2]
    assert job[0]["unpicklable"] == [others, [["TypeError", "ValueError"], 2], others]


def test_freed_communicators_leave_nothing_behind(job):
    assert job[0]["churn"] == [[["native"], ["multicast"], 0, 0]] * 3


def test_late_ranks_cost_no_fallback(job):
    assert job[0]["late_ranks"] == [["multicast"] * 4] * 3


def test_ibcast_progresses_by_itself(job):
    assert job[0]["nonblocking_while_computing"] == [[[True, 0], [True, 1]]] * 3


def test_relays_serve_a_host_that_multicast_does_not_reach(job):
    assert job[0]["multicast_stops"][2] == ["multicast", "unicast", "unicast", "unicast"]
    assert job[0]["no_multicast"][1] == ["unicast"] * 2


def test_each_size_settles_on_the_faster_way_and_spawned_processes_stay_native(open_mpi):
    # After a spawn, Open MPI 4.1's MPI_Finalize can spin for ever in its event library.
    unfinished = {"MPI4PY_RC_FINALIZE": "0", "OMPI_MCA_orte_allowed_exit_without_sync": "1"}
    result, _ = open_mpi.python("faults.py", "race", "spawned", **unfinished)
    set_up, slow_multicast, slow_mpi = ["native", "multicast"], ["native"] * 2, ["multicast"] * 2
    assert result["race"] == [[*set_up, *slow_multicast, *slow_mpi, "native"]] * 3
    assert result["spawned"] == [2**20] * 3


def test_accelerate_holds_for_one_handle_and_its_offspring(open_mpi):
    code = (
        "import mpi4py; mpi4py.rc.thread_level = 'funneled'; from mpi4py import MPI\n"
        "from shufflecast_mpi import accelerate, stats\n"
        "fast = accelerate(MPI.COMM_WORLD.Dup()); data = bytearray(2**20)\n"
        "for comm in MPI.Intracomm(fast), fast.Split().Dup(), MPI.COMM_WORLD: comm.Bcast(data)\n"
        "fast.Ibcast(data).Wait(); fast.Ibcast(data).Wait()\n"
        "assert (stats().multicast_bytes, stats().native_bytes) == (2 * 2**20, 2 * 2**20), stats()"
    )
    job = open_mpi.run([sys.executable, "-m", "mpi4py", "-c", code])
    assert job.stderr.count("needs MPI_THREAD_MULTIPLE") == 1


def test_over_2_gib_arrives_by_multicast(cluster):
    result, _ = cluster.python(
        "faults.py", "over_2_gib", placement=(0, 1), SHUFFLECAST_MPI_THRESHOLD="1MiB"
    )
    for arrived, copies_by_multicast in result["over_2_gib"]:
        assert arrived == [[1, 2, 3, 4, 5], 5] * 2
        assert copies_by_multicast > 1.5


def test_over_2_gib_arrives_natively_where_mpi_has_no_large_counts(open_mpi):
    result, _ = open_mpi.python("faults.py", "over_2_gib", placement=(0, 0))
    assert result["over_2_gib"] == [[[[1, 2, 3, 4, 5], 5] * 2, 0]] * 2


def test_the_wire_carries_one_multicast_copy_to_a_host_of_several_ranks(open_mpi):
    host = open_mpi.lab.hosts[1]
    with host.rule(MULTICAST, action="") as multicast:
        before = host.counters()
        open_mpi.python("faults.py", "one_broadcast", placement=(0, 1, 1, 1, 2))
        assert 2**20 < (host.counters() - before).rx_bytes < 2 * 2**20
        assert multicast.packets > 2**20 / 1500


def test_rank_0_settles_the_settings_for_all(open_mpi):
    """Open MPI does not pass the environment on to other hosts unless it is told to."""
    switch = open_mpi.lab.switch
    with switch.enter():
        controller = shufflecast.Controller(f"{switch.address}:0", token="a shared secret")
    with controller:
        script = (
            'if [ "$OMPI_COMM_WORLD_RANK" = 0 ]; then export SHUFFLECAST_CONTROLLER="$0" '
            'SHUFFLECAST_TOKEN="a shared secret"; else export SHUFFLECAST_MPI_THRESHOLD=off; fi; '
            'exec "$@"'
        )
        result, _ = open_mpi.python(
            "faults.py", "one_broadcast", wrapper=["sh", "-c", script, controller.url]
        )
        assert [way for way, _ in result["one_broadcast"]] == ["multicast"] * 3
        result, errors = open_mpi.python(
            "faults.py", "one_broadcast", SHUFFLECAST_CONTROLLER=controller.url
        )
    assert [way for way, _ in result["one_broadcast"]] == ["native"] * 3
    assert "token" in errors


@pytest.mark.parametrize("old_rank", [0, 1])
def test_a_rank_of_the_last_release_takes_part(open_mpi, old_rank):
    script = f'[ "$OMPI_COMM_WORLD_RANK" = {old_rank} ] && export PYTHONPATH="$0"; exec "$@"'
    wrapper = ["sh", "-c", script, release_env()["PYTHONPATH"]]
    result, _ = open_mpi.python("faults.py", "one_broadcast", wrapper=wrapper)
    assert [way for way, _ in result["one_broadcast"]] == ["multicast"] * 3


@pytest.mark.parametrize("wrapper", [[], ["shufflecast-mpi"]], ids=["python", "launcher"])
def test_a_rank_that_waits_for_one_without_shufflecast_says_so(open_mpi, wrapper):
    code = (
        "import time; from shufflecast_mpi import MPI, waiting; waiting.PATIENCE_SECONDS = 0.2\n"
        "MPI.COMM_WORLD.Barrier()\n"
        "if MPI.COMM_WORLD.rank: time.sleep(1.5); MPI.COMM_WORLD.Abort()\n"
        "MPI.COMM_WORLD.Bcast(bytearray(2**20))"
    )
    job = open_mpi.run([*wrapper, sys.executable, "-c", code], (0, 1), check=False)
    assert job.stderr.count("every rank must be started with Shufflecast") == 1


def test_an_uncaught_exception_on_one_rank_ends_the_job(open_mpi):
    code = (
        "import mpi4py; mpi4py.rc.thread_level = 'funneled'; from mpi4py import MPI\n"
        "assert MPI.Query_thread() == MPI.THREAD_FUNNELED\n"
        "MPI.COMM_WORLD.Bcast(bytearray(2**20)); 1 / MPI.COMM_WORLD.rank; MPI.COMM_WORLD.Barrier()"
    )
    job = open_mpi.run([sys.executable, "-m", "shufflecast_mpi", "-c", code], check=False)
    assert job.returncode != 0
    assert "ZeroDivisionError" in job.stderr
