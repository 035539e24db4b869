"""Members and a real controller, over HTTP."""

import logging
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv4Address, IPv4Network

import pytest

from shufflecast.errors import DeadlineError, GroupClosedError, InvalidArgumentError
from tests.controller.rig import eventually, http, run_python


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def test_members_share_an_address_and_a_key_and_see_each_other(start, connect, join):
    client = connect(start())
    members = [join(client, size=3, label=f"é <{n}>\n", mtu=1400 + n) for n in range(3)]
    for member in members:
        member.wait_for(3, 30)
        assert [(m.id, m.label, m.mtu) for m in member.roster.members.values()] == [
            (n + 1, f"é <{n}>\n", 1400 + n) for n in range(3)
        ]
    ((address, port, key),) = {(m.place.address, m.place.port, m.place.key) for m in members}
    assert IPv4Address(address) in IPv4Network("239.192.0.0/14")
    assert (port, len(key)) == (7601, 32)
    other = join(client, "other").place
    assert other.address != address
    assert other.key != key


def test_a_field_that_a_later_controller_adds_is_passed_over(start, connect, join, monkeypatch):
    client = connect(start())
    first = join(client, label="first")
    call, told = type(client).call, []

    def later(self, method, path, *args, **options):
        answer = call(self, method, path, *args, **options)
        if path == "/v1/join":
            told.extend(answer["roster"]["members"])
            for member in told:
                member["rack"] = "b4"
        return answer

    monkeypatch.setattr(type(client), "call", later)
    second = join(client)
    assert len(told) == 2
    assert second.roster.members[1] == first.roster.members[1]


def test_leaving_is_not_expiring_and_the_last_one_out_ends_the_group(start, connect, join):
    client = connect(start())
    stayer, leaver = join(client), join(client)
    leaver.leave()
    eventually(lambda: stayer.roster.version == 3)
    assert (list(stayer.roster.members), stayer.roster.expired) == ([1], frozenset())
    stayer.leave()
    assert client.groups() == []


def test_a_newcomer_is_known_only_after_the_others_callbacks_return(start, connect, join):
    client = connect(start())
    release, acted = threading.Event(), []

    def slow(roster):
        if len(roster.members) == 2:
            release.wait(30)
            acted.append(True)

    join(client, on_roster=slow)
    newcomer = join(client)
    newcomer.wait_until_known(0.1)
    threading.Timer(0.3, release.set).start()
    assert not acted
    newcomer.wait_until_known(30)
    assert acted


def test_members_that_wait_for_a_size_skip_the_rosters_between(start, connect, join):
    client = connect(start(lease=90))
    sizes = []
    first = join(client, size=12, on_roster=lambda roster: sizes.append(len(roster.members)))
    for _ in range(11):
        join(client, size=12, on_roster=None)
    first.wait_for(12, 30)
    assert sizes == [1, 12]


def test_a_member_that_waits_hears_at_once_of_one_that_does_not(start, connect, join):
    client = connect(start(lease=90))
    waiter = join(client, size=5)
    join(client).wait_until_known(10)
    assert list(waiter.roster.members) == [1, 2]


def test_a_size_that_was_reached_between_two_polls_counts(start, connect, join):
    client = connect(start())
    waiter = join(client, size=2, on_roster=None)
    join(client).leave()
    waiter.start(lambda roster: None)
    waiter.wait_for(2, 30)
    assert list(waiter.roster.members) == [1]


def test_a_missed_deadline_says_how_many_came(start, connect, join):
    client = connect(start())
    first, _ = join(client, size=3), join(client, size=3)
    with pytest.raises(
        DeadlineError, match=r"only 2 of 3 members joined group 'group' within 0\.1"
    ):
        first.wait_for(3, 0.1)


def test_leaving_ends_a_wait(start, connect, join):
    member = join(connect(start()), size=2)
    threading.Timer(0.1, member.leave).start()
    with pytest.raises(GroupClosedError):
        member.wait_for(2, None)


def test_ctrl_c_ends_a_wait(start, connect, join):
    member = join(connect(start()), size=2)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.2, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            member.wait_for(2, 30)
    finally:
        signal.signal(signal.SIGINT, previous)


def test_many_joins_at_once_get_distinct_ids_and_one_roster(start, connect, join, tmp_path):
    client = connect(start(state=tmp_path / "state.db"))
    with ThreadPoolExecutor(12) as pool:
        members = list(pool.map(lambda _: join(client, size=24), range(24)))
    assert sorted(member.place.member_id for member in members) == list(range(1, 25))
    for member in members:
        member.wait_for(24, 30)
        assert member.roster.members == members[0].roster.members


def test_a_silent_member_expires_and_comes_back_with_its_id(start, connect, join, caplog):
    client = connect(start(lease=1))
    watcher, silent = join(client), join(client, on_roster=None, label="sleeper")
    eventually(lambda: 2 in watcher.roster.expired and 2 not in watcher.roster.members)
    silent.start(lambda roster: None)
    eventually(lambda: 2 in watcher.roster.members and 2 not in watcher.roster.expired)
    assert watcher.roster.members[2].label == "sleeper"
    eventually(lambda: any("member 2 was out of group" in text for text in warnings(caplog)))


def test_a_group_whose_members_all_expired_takes_them_back(start, connect, join):
    client = connect(start(lease=0.5))
    member = join(client, on_roster=None)
    eventually(lambda: client.groups() == [])
    member.start(lambda roster: None)
    eventually(client.groups)
    assert join(client).place.key == member.place.key


def test_a_fault_in_the_callback_does_not_stop_the_rosters(start, connect, join, caplog):
    client = connect(start())
    member = join(client, on_roster=lambda roster: 1 / 0)
    join(client)
    member.wait_for(2, 30)
    assert "ZeroDivisionError" in caplog.text


def test_an_outage_and_a_lost_group_each_warn_once(start, connect, join, caplog):
    controller = start(lease=1)
    member = join(connect(controller))
    controller.close()
    eventually(lambda: warnings(caplog))
    time.sleep(0.4)
    # Its name is taken at a controller that it then finds: one on port 0 never gives way.
    successor = start()
    stranger = join(connect(successor), label="stranger")
    member._client.urls = (successor.url,)
    eventually(lambda: "lost the group" in caplog.text)
    time.sleep(0.4)
    outage, lost = (text for text in warnings(caplog) if "goes on" in text)
    assert f"cannot reach the controller at {controller.url}" in outage
    assert "lost the group" in lost
    assert member.roster.members[1].label == "test"
    member.leave()
    assert connect(successor).groups()[0]["members"][0]["id"] == stranger.place.member_id


def test_a_paused_controller_expires_nobody_and_holds_up_no_leaver(spawn, connect, join):
    controller = spawn(lease=3)
    client = connect(controller)
    before = set(threading.enumerate())
    leaver = join(client, "other")
    (thread,) = set(threading.enumerate()) - before
    join(client)
    controller.send_signal(signal.SIGSTOP)
    leaver.leave()
    assert not thread.is_alive()
    time.sleep(2.2)
    controller.send_signal(signal.SIGCONT)
    time.sleep(0.3)
    assert "shufflecast_expiries_total 0.0" in http("GET", f"{controller.url}/metrics").text


@pytest.mark.parametrize("name", ["", "a b", "a/b", "a\n", "é", "x" * 129, None, b"name"])
def test_a_bad_name_is_refused(start, connect, join, name):
    with pytest.raises(InvalidArgumentError, match="bad group name"):
        join(connect(start()), name)


def test_names_that_a_url_would_mangle_stay_apart(start, connect, join):
    client = connect(start())
    names = sorted([".", "..", "-", "A", "a", "x" * 128])
    for name in names:
        join(client, name)
    assert [group["name"] for group in client.groups()] == names


@pytest.mark.parametrize(
    ("details", "cause"),
    [
        ({"size": 0}, "size must be 1 to 4096"),
        ({"size": 4097}, "size must be"),
        ({"size": "2"}, "size must be"),
        ({"label": "x" * 257}, "at most 256"),
        ({"label": "\udc80"}, "label"),
        ({"address": "nowhere"}, "address"),
    ],
)
def test_bad_details_are_refused(start, connect, join, details, cause):
    client = connect(start())
    with pytest.raises(InvalidArgumentError, match=cause):
        join(client, **details)
    assert client.groups() == []


def test_a_forked_child_disturbs_neither_the_member_nor_the_controller(tmp_path):
    script = """
import os, socket, sys, time
from shufflecast.controller import Controller
from shufflecast.membership.client import Client
from shufflecast.membership.lease import Membership
from shufflecast.roster import Contact

controller = Controller(state=sys.argv[1])
client = Client(controller.url)
contact = Contact("parent", "127.0.0.1", 1, 2, 1500)
member = Membership(client, "group", contact)
member.start(lambda roster: None)
if os.fork() == 0:
    member.leave(); client.close(); controller.close()
    sys.exit()
assert os.wait()[1] == 0
Membership(client, "group", contact)
member.wait_for(2, 30)

hold, release = os.pipe()
if os.fork() == 0:
    os.close(release)
    os.read(hold, 1)
    os._exit(0)
controller.close()
with Controller(f"127.0.0.1:{controller.port}", state=sys.argv[1]):
    print(len(client.groups()[0]["members"]))
"""
    assert run_python(script, tmp_path / "state.db").stdout == "2\n"
