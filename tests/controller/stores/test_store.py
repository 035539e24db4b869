"""The SQLite state file."""

import sqlite3
import stat
import subprocess
import time
from contextlib import closing, suppress
from pathlib import Path

import pytest

from shufflecast.controller import Controller
from shufflecast.controller.stores.sqlite import SqliteStore
from shufflecast.doctor.host import check_controller
from shufflecast.errors import ControllerError
from shufflecast.settings import Settings
from tests.conftest import require_lab
from tests.controller.rig import ScriptedDriver, eventually, http, join_body

VERSION_1 = Path(__file__).with_name("state-v1.sql")


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state é?.db"


def execute(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def test_a_killed_controller_loses_no_group(spawn, start, connect, join, state):
    killed = spawn(state=state)
    client = connect(killed)
    first, leaver = join(client), join(client)
    leaver.leave()
    listing = client.groups()
    killed.kill()
    killed.wait()
    start(killed.url.removeprefix("http://"), state=state)
    assert client.groups() == listing
    newcomer = join(client)
    assert (newcomer.place.member_id, newcomer.place.key) == (3, first.place.key)
    eventually(lambda: list(first.roster.members) == [1, 3])


def test_a_restart_gives_a_whole_new_lease_and_a_join_stays_repeatable(start, connect, state):
    with Controller(state=state, lease=1) as controller:
        before = connect(controller).call("POST", "/v1/join", join_body())
    time.sleep(1)
    client = connect(start(state=state))
    time.sleep(0.3)
    after = client.call("POST", "/v1/join", join_body())
    assert (after["ticket"], after["roster"]) == (before["ticket"], before["roster"])


def test_a_version_1_file_opens(start, connect, state):
    execute(state, VERSION_1.read_text())
    client = connect(start(state=state))
    (group,) = client.groups()
    assert (group["name"], group["address"], group["version"]) == ("weights", "239.193.4.5", 4)
    assert [(member["id"], member["label"]) for member in group["members"]] == [(1, "node1:77")]
    ticket = "afaea938f5824571874eb3ffd2193a5366938cda3820fb72f3e7cf38e891c9b8"
    identity = {"group": "weights", "member_id": 1, "ticket": ticket}
    assert client.call("POST", "/v1/poll", {**identity, "version": 0})["expired"] == [2]
    answer = client.call("POST", "/v1/join", join_body("weights"))
    assert (answer["member_id"], answer["key"]) == (3, "11" * 32)


def test_a_file_that_release_0_1_0_stored_opens_whole(start, connect, state):
    state.write_bytes(VERSION_1.with_suffix(".db").read_bytes())
    client = connect(start(state=state, driver=ScriptedDriver()))
    model, weights = client.groups()
    assert (model["name"], model["address"], len(model["members"])) == ("model", "239.193.122.8", 1)
    assert [
        (m["id"], m["label"], m["mtu"], m["encrypt"], m["multicast_source"])
        for m in weights["members"]
    ] == [(2, "node-é", 1500, True, True), (3, "node2", 9000, False, False)]
    assert client.fabric()["failed_relays"] == [2]
    ticket = "f55cd776cc74111f9da305e4cb10541ca2f703d65e348072f2f03bd02781a9fa"
    identity = {"group": "weights", "member_id": 2, "ticket": ticket}
    assert client.call("POST", "/v1/poll", {**identity, "version": 0})["expired"] == [1]
    answer = client.call("POST", "/v1/join", join_body("weights"))
    assert (answer["member_id"], answer["key"][:16]) == (4, "a4ea33c372258e6b")


@pytest.mark.parametrize("exists", [False, True])
def test_only_the_owner_can_read_the_file(start, state, exists):
    if exists:
        state.touch(0o644)
    start(state=state)
    assert stat.S_IMODE(state.stat().st_mode) == 0o600


def test_two_controllers_cannot_share_a_file(start, state):
    start(state=state)
    with pytest.raises(ControllerError, match="another controller is using"):
        start(state=state)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("UPDATE records SET value = '2' WHERE key = 'format'", "upgrade Shufflecast"),
        ("UPDATE records SET value = '{' WHERE key LIKE 'group/%'", "'group/weights' is damaged"),
        ("PRAGMA application_id = 0", "another program's database"),
    ],
)
def test_a_database_that_cannot_be_used_is_named_and_left_alone(state, change, cause):
    execute(state, VERSION_1.read_text() + change)
    before = state.read_bytes()
    with pytest.raises(ControllerError, match=cause) as refusal:
        Controller(state=state)
    assert state.name in str(refusal.value)
    assert state.read_bytes() == before


def test_a_path_that_is_no_database_is_named_and_left_alone(tmp_path):
    notes = tmp_path / "notes.txt"
    notes.write_text("my notes\n" * 100)
    for path in (notes, tmp_path, tmp_path / "missing" / "state.db"):
        with pytest.raises(ControllerError, match="cannot open the state file"):
            Controller(state=path)
    assert notes.read_text() == "my notes\n" * 100


def test_a_full_disk_refuses_joins_and_loses_nothing(
    start, connect, join, state, monkeypatch, caplog
):
    def fail(self, records):
        raise ControllerError("the disk is full")

    controller = start(state=state)
    client = connect(controller)
    first = join(client)
    with monkeypatch.context() as full:
        full.setattr(SqliteStore, "write", fail)
        for _ in range(3):
            with pytest.raises(ControllerError, match="the disk is full"):
                join(client)
        assert first.roster.version == 1
    assert [record.levelname for record in caplog.records].count("ERROR") == 1
    last = join(client).place.member_id
    controller.close()
    (group,) = connect(start(state=state)).groups()
    assert [member["id"] for member in group["members"]] == [1, last]


def test_health_fails_for_as_long_as_the_disk_is_full(spawn, connect, join, cleanup, tmp_path):
    require_lab()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=128k", "tmpfs", tmp_path], check=True)
    cleanup.callback(subprocess.run, ["umount", "--lazy", tmp_path], check=True)
    controller = spawn(state=tmp_path / "state.db", lease=0.5)
    client = connect(controller)
    join(client)
    with suppress(OSError):
        (tmp_path / "filler").write_bytes(bytes(2**18))
    with pytest.raises(ControllerError, match="disk is full"):
        join(client)
    time.sleep(0.7)
    answer = http("GET", f"{controller.url}/health")
    assert (answer.status_code, answer.json()["status"]) == (507, "failing")
    assert "state.db" not in answer.text
    finding = check_controller(controller.url, Settings.resolve())
    assert "cannot store its state" in finding.detail
    (tmp_path / "filler").unlink()
    eventually(lambda: client.health()["status"] == "ok")
    join(client)
