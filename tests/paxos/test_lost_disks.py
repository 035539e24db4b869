"""Replicas as real processes, which are killed, paused, emptied, replaced and upgraded."""

import contextlib
import json
import select
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import shufflecast
from shufflecast.membership.client import Client
from tests.paxos.test_replica import eventually
from tests.release import release_env

PROGRAM = Path(__file__).with_name("replica_program.py")
LEASE = 0.6  # a join waits for killed members until their leases end
REFUSAL_SECONDS = 1.2  # a cluster is founded and takes a write in half of this


class Process:
    def __init__(self, options, env):
        self.folder = Path(options["data_dir"])
        self.log = self.folder.with_suffix(".log")
        with self.log.open("w") as log:
            self.popen = subprocess.Popen(
                [sys.executable, PROGRAM, json.dumps(options)],
                env=env,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            )

    def ask(self, call, text="", timeout=30):
        print(json.dumps([call, text, timeout]), file=self.popen.stdin, flush=True)
        assert select.select([self.popen.stdout], [], [], 60)[0], "the replica hangs"
        line = self.popen.stdout.readline()
        assert line, self.log.read_text()
        return json.loads(line)

    def write(self, text):
        assert self.ask("propose", text) is None

    def refusal(self, text="refused"):
        answer = self.ask("propose", text, REFUSAL_SECONDS)
        assert str(answer).startswith("OutcomeUnknownError")
        return answer

    @property
    def votes(self):
        return self.ask("status")["voting"]

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def lose_disk(self):
        self.kill()
        shutil.rmtree(self.folder)


class Cluster:
    def __init__(self, folder, resources):
        self.folder, self.resources = folder, resources
        self.lose_controller()

    def start(self, *indexes, size=3, folder="", env=None, **options):
        processes = []
        for index in indexes:
            data_dir = str(self.folder / f"{folder}{index}")
            own = {"index": index, "size": size, "data_dir": data_dir, "controller": self.url}
            processes.append(Process({**own, **options}, env))
            self.resources.callback(processes[-1].popen.__exit__, None, None, None)
            self.resources.callback(processes[-1].popen.kill)
        for process in processes:
            process.ask("status")
        return processes

    def await_empty_roster(self):
        with Client(self.url) as client:
            eventually(lambda: not client.groups())

    def lose_controller(self, lease=LEASE):
        """From now on replicas start with a controller that has never heard of them."""
        self.url = self.resources.enter_context(shufflecast.Controller(lease=lease)).url


@pytest.fixture
def cluster(tmp_path):
    with contextlib.ExitStack() as resources:
        yield Cluster(tmp_path, resources)


def await_voters(*processes):
    eventually(lambda: all(process.votes for process in processes))


def agreed(*processes):
    first, *others = (process.ask("read") for process in processes)
    assert others == [first] * len(others)
    return first


def test_a_replica_that_started_late_and_lost_its_disk_takes_no_write_with_it(cluster):
    one, two = cluster.start(1, 2)
    one.write("first")
    two.kill()
    (zero,) = cluster.start(0)
    # Replica 1 cannot know that this is not the emptied replica of the next step.
    assert "votes once replicas [2] answer" in zero.refusal("X")
    one.kill()
    zero.lose_disk()
    cluster.lose_controller()
    two, zero = cluster.start(2, 0)
    assert "votes once replicas [1] answer" in zero.refusal("Y")
    (one,) = cluster.start(1)
    await_voters(zero)
    zero.write("last")
    assert [entry for entry in agreed(zero, one, two) if entry not in "XY"] == ["first", "last"]


def test_a_write_that_the_last_release_took_with_a_late_starter_outlives_its_disk(cluster):
    release = release_env()
    one, two = cluster.start(1, 2, env=release)
    one.write("first")
    two.kill()
    (zero,) = cluster.start(0, env=release)
    zero.write("X")
    one.kill()
    zero.lose_disk()
    two, zero = cluster.start(2, 0)
    zero.refusal()
    (one,) = cluster.start(1)
    await_voters(zero)
    assert agreed(zero, one, two)[:2] == ["first", "X"]


@pytest.mark.parametrize("old_starts_first", [True, False])
def test_a_replica_of_the_last_release_works_beside_new_ones(cluster, old_starts_first):
    envs = (release_env(), None) if old_starts_first else (None, release_env())
    (zero,), (one,) = (cluster.start(index, env=env) for index, env in enumerate(envs))
    zero.write("founded")
    (two,) = cluster.start(2, env=envs[0])
    await_voters(two)
    one.lose_disk()
    (one,) = cluster.start(1, env=envs[1])
    await_voters(one)
    zero.kill()
    one.write("recovered")
    assert agreed(one, two) == ["founded", "recovered"]
    assert "ignoring" not in one.log.read_text() + two.log.read_text()


def test_two_emptied_replicas_found_nothing_while_the_third_is_busy(cluster):
    (two,) = cluster.start(2)  # first, so that its place in the roster is the only witness
    zero, one = cluster.start(0, 1)
    await_voters(zero, one, two)
    zero.write("kept")
    two.ask("propose", "keep 2 busy", 0.5)
    zero.lose_disk()
    one.lose_disk()
    zero, one = cluster.start(0, 1)
    assert "until replicas [2] answer" in zero.refusal()
    two.folder.with_suffix(".go").touch()
    eventually(lambda: "has lost its data" in zero.log.read_text())
    assert not zero.votes
    assert not one.votes


@pytest.mark.parametrize("witness", ["controller", "operator"])
def test_an_emptied_founder_and_a_new_replica_heed_a_witness(cluster, witness):
    zero, one = cluster.start(0, 1)
    zero.write("kept")
    one.kill()
    zero.lose_disk()
    if witness == "controller":
        cluster.await_empty_roster()
    else:
        cluster.lose_controller()
    (zero,), (two,) = cluster.start(0, existing=witness == "operator"), cluster.start(2)
    assert "replicas [1] answer" in two.refusal()
    assert not zero.votes
    (one,) = cluster.start(1)
    await_voters(zero, two)
    assert agreed(zero, one, two)[0] == "kept"


def test_a_fresh_cluster_starts_with_a_majority_after_a_false_start(cluster):
    cluster.start(2)[0].kill()
    zero, one = cluster.start(0, 1)
    zero.write("first")
    assert agreed(zero, one) == ["first"]


def test_a_replica_that_was_replaced_while_paused_stops_and_says_why(cluster):
    zero, one, paused = cluster.start(0, 1, 2)
    await_voters(zero, one, paused)
    zero.write("before")
    paused.popen.send_signal(signal.SIGSTOP)
    (spare,) = cluster.start(2, folder="spare")
    await_voters(spare)
    paused.popen.send_signal(signal.SIGCONT)
    eventually(lambda: not paused.ask("status")["running"])
    assert not paused.votes
    assert "has stopped: it was replaced" in paused.ask("propose", "stale")
    eventually(lambda: "it was replaced" in paused.log.read_text())
    spare.write("after")
    assert agreed(zero, one, spare) == ["before", "after"]


def test_a_folder_from_another_cluster_is_named_when_one_peer_is_up(cluster):
    zero, one = cluster.start(0, 1)
    zero.write("production")
    one.kill()
    shutil.copytree(PROGRAM.with_name("c86698b") / "1", cluster.folder / "staging1")
    (stray,) = cluster.start(1, folder="staging")
    assert "from another cluster" in stray.refusal()
    eventually(lambda: "from another cluster" in zero.log.read_text())


@pytest.mark.parametrize("command", ["done", "keep 0 busy"])
def test_exiting_without_close_is_quiet_and_prompt(cluster, command):
    cluster.lose_controller(lease=60)  # a short one may run out on a busy host, with a warning
    (replica,) = cluster.start(0, size=1)
    replica.ask("propose", command, 0.3)
    replica.popen.communicate(timeout=20)
    assert (replica.popen.returncode, replica.log.read_text()) == (0, "")
