"""Replicas and clients in one process, on loopback."""

import contextlib
import hashlib
import json
import logging
import os
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import shufflecast
from shufflecast_paxos import (
    MAX_VALUE,
    ApplyError,
    Client,
    DataFolderError,
    OutcomeUnknownError,
    Replica,
    StoppedError,
)
from tests.conftest import require_lab


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return value


class Journal:
    """Lists its commands, or the digests of long ones."""

    def __init__(self):
        self.entries = []
        self.restores = 0

    def apply(self, command):
        short = len(command) < 40
        self.entries.append(command.decode() if short else hashlib.sha1(command).hexdigest())
        if command == b"fail":
            raise KeyError("no such account")
        if command == b"exhaust":
            raise MemoryError
        if command == b"object":
            return self
        return len(self.entries) if short else command

    def query(self, _):
        return list(self.entries)

    def snapshot(self):
        return json.dumps(self.entries).encode()

    def restore(self, state):
        self.entries = json.loads(state)
        self.restores += 1


class Cluster:
    def __init__(self, folder, resources):
        self.folder, self.resources = folder, resources
        self.controller = resources.enter_context(shufflecast.Controller())
        self.replicas, self.journals = {}, {}

    def start(self, *indexes, **options):
        for index in indexes:
            journal = Journal()
            arguments = {
                "index": index,
                "size": 3,
                "data_dir": None if options.get("memory_only") else self.folder / str(index),
                "controller": self.controller.url,
                **{
                    name: getattr(journal, name)
                    for name in ("apply", "query", "snapshot", "restore")
                },
                **options,
            }
            self.replicas[index] = self.resources.enter_context(Replica("ledger", **arguments))
            self.journals[index] = journal
        return self.replicas[index]

    def stop(self, *indexes):
        for index in indexes:
            self.replicas.pop(index).close()

    def client(self):
        return self.resources.enter_context(Client("ledger", controller=self.controller.url))

    def leader(self):
        def claims():
            return [i for i, replica in self.replicas.items() if replica.status().leader == i]

        return eventually(claims)[0]

    def follower(self):
        return min(self.replicas.keys() - {self.leader()})

    def await_voters(self):
        eventually(lambda: all(replica.status().voting for replica in self.replicas.values()))


@pytest.fixture
def cluster(tmp_path):
    with contextlib.ExitStack() as resources:
        yield Cluster(tmp_path, resources)


@pytest.mark.parametrize("multicast", [True, False])
def test_concurrent_callers_everywhere_get_one_order(cluster, multicast):
    cluster.start(0, 1, 2, multicast=multicast)
    client = cluster.client()
    callers = [*cluster.replicas.values(), client, client, client]

    def work(number):
        commands = [f"{number}-{i}" for i in range(320)]
        results = [callers[number].propose(command.encode()) for command in commands[:20]]
        results += callers[number].propose_many(command.encode() for command in commands[20:])
        assert results == sorted(results)
        return zip(results, commands, strict=True)

    with ThreadPoolExecutor(len(callers)) as pool:
        places = sorted(pair for pairs in pool.map(work, range(len(callers))) for pair in pairs)
    assert [place for place, _ in places] == list(range(1, 6 * 320 + 1))
    for caller in callers[:4]:
        assert caller.read() == [command for _, command in places]


def test_values_of_every_size_go_through_and_larger_ones_are_refused(cluster):
    cluster.start(0, 1, 2)
    for caller in (cluster.client(), cluster.replicas[cluster.follower()]):
        assert caller.propose(b"") > 0
        for size in (1000, 1400, 1500, 8900, 9000, 70_000, MAX_VALUE):
            value = os.urandom(size)
            assert caller.propose(value) == value
        with pytest.raises(ValueError, match=f"{MAX_VALUE + 1} bytes is too large"):
            caller.propose_many([b"fine", bytes(MAX_VALUE + 1)])
        with pytest.raises(TypeError, match="must be bytes, not str"):
            caller.propose("text")
        with pytest.raises(ValueError, match="timeout"):
            caller.propose(b"late", timeout=float("nan"))
    first, *others = (replica.read() for replica in cluster.replicas.values())
    assert len(first) == 16
    assert others == [first, first]


def test_an_exception_from_apply_reaches_the_caller_and_every_replica_goes_on(cluster):
    replica, client = cluster.start(0, 1, 2), cluster.client()
    with pytest.raises(ApplyError, match="no such account") as local:
        replica.propose(b"fail")
    assert isinstance(local.value.__cause__, KeyError)
    with pytest.raises(ApplyError) as remote:
        client.propose(b"fail")
    assert str(remote.value) == str(local.value)
    before, failed, after = client.propose_many([b"a", b"fail", b"b"])
    assert (before, type(failed), after) == (3, ApplyError, 5)
    assert replica.propose(b"object") is cluster.journals[2]
    with pytest.raises(ApplyError, match="succeeded, but its result cannot be sent"):
        client.propose(b"object")
    cluster.stop(0)
    cluster.start(0)
    for each in cluster.replicas.values():
        assert each.read() == ["fail", "fail", "a", "fail", "b", "object", "object"]


def test_a_replica_that_runs_out_of_memory_stops_rather_than_diverge(cluster):
    replica = cluster.start(0, size=1)
    with pytest.raises(StoppedError, match=r"MemoryError.*outcome is unknown"):
        replica.propose(b"exhaust")
    assert not replica.status().running


def test_apply_cannot_hang_its_replica_by_calling_it(cluster):
    replica = cluster.start(0, size=1, apply=lambda command: replica.propose(command))
    with pytest.raises(ApplyError, match="cannot call their replica"):
        replica.propose(b"again")


def test_without_a_quorum_the_outcome_is_unknown_and_it_is_applied_at_most_once(cluster):
    cluster.start(0, 1)
    client = cluster.client()
    client.propose(b"first")
    alone, other = cluster.replicas[cluster.leader()], cluster.follower()
    cluster.stop(other)
    for caller, command in ((alone, b"local"), (client, b"remote")):
        with pytest.raises(OutcomeUnknownError, match=r"quorum.*outcome is unknown") as caught:
            caller.propose(command, timeout=0.3)
        assert isinstance(caught.value, TimeoutError)
        with pytest.raises(shufflecast.DeadlineError, match="quorum"):
            caller.read(timeout=0.1)
    assert cluster.journals[alone.index].entries == ["first"]
    cluster.start(2)  # has never run, and must not lead with its empty log
    cluster.start(other)
    client.propose(b"last")
    entries = cluster.replicas[2].read()
    assert (entries[0], entries[-1], len(set(entries))) == ("first", "last", len(entries))


def test_a_replica_far_behind_catches_up_by_snapshot(cluster):
    cluster.start(0, 1, 2, snapshot_every=50)
    behind = cluster.follower()
    cluster.stop(behind)
    commands = [f"command {number}" for number in range(3000)]
    cluster.client().propose_many(command.encode() for command in commands)
    assert cluster.start(behind, snapshot_every=50).read() == commands
    assert cluster.journals[behind].restores > 0
    cluster.stop(0, 1, 2)
    cluster.start(behind)
    assert cluster.journals[behind].entries == commands  # from its own disk, with no quorum


def test_log_and_sessions_stay_bounded_with_snapshots_on(cluster):
    state = {"apply": len, "snapshot": bytes, "restore": len}
    replica = cluster.start(0, size=1, **state)
    for _ in range(8):
        replica.propose_many([bytes(1000)] * 1000)
        assert (cluster.folder / "0" / "log").stat().st_size < 1.5 * 2**20
        assert len(replica._node.core.log.votes) < 2600
        assert replica._node._machine.answer_to(replica._node.session.id, 1) is None


@pytest.mark.parametrize("memory_only", [False, True])
def test_a_replica_that_lost_its_data_votes_only_after_recovering(cluster, memory_only, caplog):
    cluster.start(0, 1, 2, memory_only=memory_only)
    cluster.await_voters()
    cluster.replicas[0].propose(b"kept")
    for index in range(3):
        cluster.stop(index)
        shutil.rmtree(cluster.folder / str(index), ignore_errors=True)
        cluster.start(index, memory_only=memory_only)
        cluster.await_voters()
    assert [replica.read() for replica in cluster.replicas.values()] == [["kept"]] * 3
    assert not memory_only or not list(cluster.folder.iterdir())

    # One that remembers and one that has forgotten make no quorum: the third may know more.
    cluster.stop(0, 1)
    shutil.rmtree(cluster.folder / "0", ignore_errors=True)
    with pytest.raises(OutcomeUnknownError, match="no quorum"):
        cluster.start(0, memory_only=memory_only).propose(b"unsafe", timeout=1.5)
    assert not cluster.replicas[0].status().voting
    assert "has lost its data" in caplog.text


def test_a_folder_from_another_cluster_of_the_same_name_is_refused(cluster):
    cluster.start(0, 1, 2).propose(b"staging")
    cluster.await_voters()
    cluster.stop(0, 1, 2)
    foreign = cluster.folder / "2"
    cluster.folder /= "production"
    cluster.start(0, 1).propose(b"production")
    with pytest.raises((DataFolderError, StoppedError), match="from another cluster"):
        cluster.start(2, data_dir=foreign).propose(b"mixed")
    assert cluster.start(2).read() == ["production"]


def test_existing_founds_no_cluster_and_opens_one_that_is_there(cluster):
    with pytest.raises(DataFolderError, match="existing=True forbids founding"):
        cluster.start(0, size=1, existing=True)
    cluster.start(0, existing=True)
    with pytest.raises(OutcomeUnknownError, match="no replica has its data"):
        cluster.start(1, 2).propose(b"refused", timeout=1)
    cluster.stop(0)
    cluster.start(0).propose(b"founded")
    cluster.await_voters()
    cluster.stop(0, 1, 2)
    assert cluster.start(0, 1, existing=True).read() == ["founded"]


def test_a_taken_folder_or_index_and_a_wrong_size_are_refused(cluster):
    cluster.start(0, 1).propose(b"before")
    spare = cluster.folder / "spare"
    with pytest.raises(DataFolderError, match="in use by another replica"):
        cluster.start(2, data_dir=cluster.folder / "0")
    with pytest.raises(ValueError, match="index=1 is already in use"):
        cluster.start(1, data_dir=spare)
    with pytest.raises(ValueError, match=r"size=5 is wrong.*runs with size=3"):
        cluster.start(2, size=5)
    assert cluster.replicas[1].propose(b"after") == 2
    # A start that was refused must not claim the folder for the wrong index or size.
    assert cluster.start(2).read() == ["before", "after"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"size": 0}, "size must be"),
        ({"size": 16}, "size must be"),
        ({"size": "3"}, "size must be"),
        ({"index": 3}, "index must be a whole number, 0 to 2"),
        ({"index": -1}, "index must be"),
        ({"apply": None}, "apply must be a function"),
        ({"data_dir": None}, "memory_only=True"),
        ({"data_dir": ""}, "data_dir must name a folder"),
        ({"memory_only": True}, "not both"),
        ({"snapshot": bytes}, "go together"),
        ({"snapshot_every": 10}, "needs snapshot="),
        ({"snapshot": bytes, "restore": len, "snapshot_every": 0}, "1 or more"),
        ({"existing": "no"}, "existing must be True or False"),
        ({"label": "mine"}, "label= cannot be set"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_made(tmp_path, options, cause):
    arguments = {"index": 0, "size": 3, "apply": len, "data_dir": tmp_path / "data", **options}
    with pytest.raises(shufflecast.InvalidArgumentError, match=cause):
        Replica("ledger", **arguments)
    assert not list(tmp_path.iterdir())


def test_consensus_and_elections_go_on_without_the_controller(cluster):
    cluster.start(0, 1, 2)
    client = cluster.client()
    cluster.await_voters()
    client.propose(b"before")
    cluster.controller.close()
    cluster.stop(cluster.leader())
    assert client.propose(b"after") == 2
    assert client.propose(bytes(50_000)) == bytes(50_000)


def test_close_ends_waiting_calls_and_leaves_no_descriptor(cluster):
    def use():
        callers = [cluster.start(0), cluster.client()]
        with ThreadPoolExecutor(2) as pool:
            calls = [pool.submit(caller.propose, b"x", timeout=None) for caller in callers]
            time.sleep(0.1)
            for caller, call in zip(callers, calls, strict=True):
                caller.close()
                with pytest.raises(StoppedError, match="is closed"):
                    call.result(timeout=30)

    use()  # the controller opens some of its own on first use
    before = len(os.listdir("/proc/self/fd"))
    use()
    eventually(lambda: len(os.listdir("/proc/self/fd")) <= before, 15)


def test_a_snapshot_that_fills_the_disk_stops_the_replica_and_leaves_no_draft(cluster):
    require_lab()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", cluster.folder], check=True)
    try:
        replica = cluster.start(0, size=1, snapshot=lambda: bytes(100_000), snapshot_every=1)
        replica.propose(b"kept")
        with pytest.raises(StoppedError, match="No space left"):
            replica.propose(b"late")
        cluster.stop(0)
        assert sorted(os.listdir(cluster.folder / "0")) == ["lock", "log"]
        assert cluster.start(0, size=1).read()[0] == "kept"
    finally:
        cluster.stop(*cluster.replicas)
        subprocess.run(["umount", cluster.folder], check=True)


def test_a_stranger_in_the_group_is_ignored_with_one_warning(cluster, caplog):
    replica = cluster.start(0, size=1)
    with shufflecast.join("ledger", controller=cluster.controller.url) as stranger:
        for data in (b"", b"hello", b"\x94\x02\x00\x00\x90", b"\x94\x01\x00\x63\x90"):
            stranger.datagrams.send(data)
            stranger.send(data, timeout=30)
        assert replica.propose(b"still here") == 1
    warnings = [r for r in caplog.records if "ignoring member" in r.getMessage()]
    assert [record.levelno for record in warnings] == [logging.WARNING]


def test_a_version_1_data_folder_opens(cluster):
    (cluster.folder / "0").mkdir()
    shutil.copy(Path(__file__).with_name("log-v1"), cluster.folder / "0" / "log")
    assert cluster.start(0, size=1).read() == ["a", "b", "fail", "d", "e"]
    assert cluster.journals[0].restores == 1


@pytest.mark.parametrize("indexes", [(0, 1), (0, 2), (1, 2)])
def test_any_majority_of_the_folders_that_release_c86698b_left_when_killed_opens(cluster, indexes):
    """Each has a snapshot of "a" to "c" and two votes. None has the last as decided."""
    shutil.copytree(Path(__file__).with_name("c86698b"), cluster.folder, dirs_exist_ok=True)
    assert cluster.start(*indexes).propose(b"new") == 6
    for index in indexes:
        assert cluster.replicas[index].read() == [*"abcde", "new"]
        assert cluster.journals[index].restores == 1
