"""A controller that restarts without its state, and the members that bring their groups back."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import shufflecast
import shufflecast_paxos
from shufflecast.errors import GroupClosedError, InvalidArgumentError
from tests.cli.commands import Command
from tests.controller.rig import eventually, http, join_body
from tests.release import release_env

KEY_VALUE_STORE = Path(__file__).parents[2] / "examples" / "paxos_kv.py"

# Prints its id, then answers each message with the size of the smallest roster that it has seen.
ECHO = """
import sys, shufflecast
with shufflecast.join("group", size=int(sys.argv[2]), controller=sys.argv[1]) as group:
    print(group.member_id, flush=True)
    smallest = len(group.members)
    for _ in range(6000):
        smallest = min(smallest, len(group.members))
        try:
            if group.recv(0.01).data == b"ping":
                print(smallest, flush=True)
        except shufflecast.DeadlineError:
            pass
"""


@pytest.fixture
def run(cleanup):
    def run(*arguments, env=None):
        command = [sys.executable, *map(str, arguments)]
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env)
        cleanup.enter_context(process)
        cleanup.callback(process.kill)
        return process

    return run


@pytest.fixture
def enter(cleanup):
    return lambda url, **options: cleanup.enter_context(
        shufflecast.join("group", controller=url, **options)
    )


def kill(controller):
    """Returns where its successor must listen."""
    controller.kill()
    controller.wait()
    return controller.url.removeprefix("http://")


def ids(members):
    return [member.id for member in members]


@pytest.mark.parametrize("first_is_released", [False, True], ids=["restart", "upgrade"])
def test_members_of_both_releases_and_a_newcomer_end_up_in_the_old_group(
    spawn, run, enter, first_is_released
):
    controller = spawn(env=release_env() if first_is_released else None)
    url = controller.url
    released, late = run("-c", ECHO, url, 3, env=release_env()), run("-c", ECHO, url, 3)
    prompt = enter(url, size=3)
    old_ids = sorted([prompt.member_id, *(int(p.stdout.readline()) for p in (released, late))])
    with enter(url) as gone:
        pass
    eventually(lambda: ids(prompt.members) == old_ids)
    late.send_signal(signal.SIGSTOP)
    spawn(listen=kill(controller), grace=5)

    newcomer = enter(url)
    assert newcomer.address == prompt.address
    assert newcomer.member_id > gone.member_id
    assert ids(newcomer.members)[:3] == old_ids
    late.send_signal(signal.SIGCONT)
    newcomer.send(b"ping", timeout=30)
    assert prompt.recv(30).data == b"ping"
    for process in (released, late):
        assert process.stdout.readline() == "3\n"
    eventually(lambda: ids(prompt.members) == [*old_ids, newcomer.member_id])
    before = prompt.stats().received_multicast_bytes
    newcomer.send(bytes(2**20), timeout=30)
    prompt.recv(30)
    assert prompt.stats().received_multicast_bytes - before > 2**19


def test_a_paxos_cluster_takes_a_restarted_replica_and_a_new_client(
    cleanup, run, tmp_path, monkeypatch
):
    def start_controller(listen):
        command = Command("controller", "--listen", listen)
        cleanup.callback(command.close)
        command.process.url = command.process.stdout.readline().split()[-1]
        return command.process

    def start_replica(index):
        return run(KEY_VALUE_STORE, "serve", index, 3, tmp_path / str(index))

    def put(value):
        with shufflecast_paxos.Client("kv") as client:
            return client.propose(json.dumps(["colour", value]).encode(), timeout=30)

    controller = start_controller("127.0.0.1:0")
    monkeypatch.setenv("SHUFFLECAST_CONTROLLER", controller.url)
    replicas = [start_replica(index) for index in range(3)]
    for replica in replicas:
        assert replica.stdout.readline().startswith("leader")
    assert put("blue") is None
    start_controller(kill(controller))
    replicas[0].kill()
    replicas[0].wait()
    restarted = start_replica(0)
    assert put("green") == "blue"
    assert restarted.stdout.readline().startswith("leader")
    # From here on, there is no majority without the restarted one.
    replicas[1].kill()
    assert put("red") == "green"


def test_a_newer_roster_is_merged_and_no_id_is_given_twice(start, connect, join):
    controller = start()
    client = connect(controller)
    rosters = []
    leaver, stale = join(client), join(client, on_roster=None)
    leaver.leave()
    absent, informed = join(client, on_roster=None), join(client, on_roster=None)
    controller.close()
    restarted = start(f"127.0.0.1:{controller.port}")
    stale.start(lambda roster: None)
    eventually(client.groups)
    first = join(client).place
    informed.start(rosters.append)
    eventually(lambda: len(rosters) > 1)
    assert list(rosters[1].members) == [2, 3, 4, first.member_id]

    restarted.close()
    start(f"127.0.0.1:{controller.port}", lease=1, grace=5)
    second = join(client).place
    assert 4 < first.member_id < second.member_id
    assert first.key == second.key == stale.place.key
    eventually(lambda: absent.place.member_id in stale.roster.expired)
    absent.start(lambda roster: None)
    eventually(lambda: absent.place.member_id in stale.roster.members)


def test_a_member_whose_leaving_was_lost_with_the_controller_expires(start, connect, join):
    controller = start()
    client = connect(controller)
    leaver, unaware = join(client), join(client, on_roster=None)
    leaver.leave()
    controller.close()
    start(f"127.0.0.1:{controller.port}", lease=1)
    unaware.start(lambda roster: None)
    eventually(lambda: unaware.roster.expired == {leaver.place.member_id})
    assert list(unaware.roster.members) == [unaware.place.member_id]


def test_a_roster_larger_than_any_other_request_is_restored_and_stored(
    start, connect, join, tmp_path
):
    controller = start()
    client = connect(controller)
    for _ in range(5):
        join(client, on_roster=None, label="😀" * 256)
    join(client)
    listing = client.groups()[0]["members"]
    controller.close()
    with shufflecast.Controller(f"127.0.0.1:{controller.port}", state=tmp_path / "state.db"):
        eventually(client.groups)
    assert connect(start(state=tmp_path / "state.db")).groups()[0]["members"] == listing


def test_a_newcomer_that_was_first_is_told_to_join_again(start, run, enter):
    controller = start()
    old = run("-c", ECHO, controller.url, 1)
    assert old.stdout.readline() == "1\n"
    old.send_signal(signal.SIGSTOP)
    controller.close()
    start(f"127.0.0.1:{controller.port}", grace=0)
    hasty = enter(controller.url)
    assert ids(hasty.members) == [1]
    old.send_signal(signal.SIGCONT)
    with pytest.raises(GroupClosedError):
        hasty.recv(30)
    with pytest.raises(GroupClosedError, match=r"before the controller's restart.*join again"):
        hasty.send(b"ping")
    enter(controller.url).send(b"ping", timeout=30)
    assert old.stdout.readline() == "1\n"


def test_after_a_lease_a_running_group_keeps_its_name_until_it_ends(start, connect, join, caplog):
    controller = start(lease=0.5)
    client = connect(controller)
    sleeper = join(client, on_roster=None)
    controller.close()
    start(f"127.0.0.1:{controller.port}", lease=0.5, grace=0)
    time.sleep(0.6)
    running = join(client)
    sleeper.start(lambda roster: None)
    eventually(lambda: "another group has taken the name 'group'" in caplog.text)
    assert client.groups()[0]["address"] == running.place.address
    running.leave()
    eventually(lambda: [group["address"] for group in client.groups()] == [sleeper.place.address])


def test_with_a_released_controller_members_warn_and_wait_for_a_newer_one(
    spawn, start, connect, join, caplog
):
    controller = start(lease=2)
    client = connect(controller)
    member = join(client)
    controller.close()
    released = spawn(listen=f"127.0.0.1:{controller.port}", env=release_env())
    eventually(lambda: "lost the group" in caplog.text)
    assert list(member.roster.members) == [1]
    start(kill(released), grace=5)
    assert join(client).place.key == member.place.key


def test_restoring_needs_the_token_and_entering_a_restored_group_its_key(start, connect, join):
    controller = start(token="hunter2")
    client = connect(controller, token="hunter2")
    member = join(client)
    controller.close()
    start(f"127.0.0.1:{controller.port}", token="hunter2")
    eventually(client.groups)
    listing = client.groups()
    claim = {**join_body(), "member_id": 1, "ticket": "0" * 64, "key": "0" * 64, "version": 9}
    claim |= {"address": member.place.address, "members": []}

    def status(route, token, **changes):
        headers = {"Authorization": f"Bearer {token}"}
        url = f"{controller.url}/v1/{route}"
        return http("POST", url, json=claim | changes, headers=headers).status_code

    assert status("restore", "guess", group="other", address="239.192.0.1") == 401
    assert status("restore", "hunter2") == status("poll", "hunter2") == 404
    assert status("restore", "hunter2", group="other") == 404
    assert status("restore", "hunter2", group="other", address="10.0.0.1") == 422
    assert client.groups() == listing


def test_on_port_0_no_join_waits_out_the_grace(start, connect):
    assert connect(start(grace=8)).call("POST", "/v1/join", join_body(), patience=6)
    with pytest.raises(InvalidArgumentError, match="grace must be 0 to 8 seconds"):
        start(grace=-1)
