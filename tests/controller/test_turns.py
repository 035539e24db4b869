"""Admission: the pure queue, then members that take turns through a controller."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shufflecast.controller.turns import Turns
from shufflecast.errors import DeadlineError, GroupClosedError
from tests.controller.rig import ScriptedDriver, eventually, http

RELAY = frozenset({1})


@given(st.lists(st.tuples(st.integers(0, 5), st.frozensets(st.integers(0, 4), max_size=3))))
def test_a_sender_goes_exactly_when_no_earlier_one_shares_a_relay(steps):
    turns, queue = Turns(longest=20), {}
    for number, (sender, relays) in enumerate(steps, start=1):
        if sender in queue:
            turns.release(sender, number, 0)
            del queue[sender]
        else:
            turns.request(sender, number, relays, 0)
            queue[sender] = relays
        for place, (sender, relays) in enumerate(queue.items()):
            earlier = list(queue.values())[:place]
            assert turns.waiting(sender) == any(relays & other for other in earlier)


def test_a_repeated_request_keeps_its_place_and_a_late_one_is_ignored():
    turns = Turns(longest=20)
    for sender in "abcb":
        turns.request(sender, 1, RELAY, 0)
    turns.release("a", 1, 0)
    turns.request("a", 1, RELAY, 0)
    assert (turns.waiting("b"), turns.waiting("c"), len(turns)) == (False, True, 2)


def test_a_turn_lapses_counting_from_its_grant():
    turns = Turns(longest=20)
    for sender in "abc":
        turns.request(sender, 1, RELAY, 0)
    turns.expire(19)
    assert turns.waiting("b")
    turns.expire(20)
    turns.expire(39)
    assert (turns.waiting("b"), turns.waiting("c")) == (False, True)


def take(member, order=None):
    with member.turn(30):
        if order is not None:
            order.append(member.place.group)


def wait_for_queue(controller, length):
    eventually(lambda: f"_turns {length}.0" in http("GET", f"{controller.url}/metrics").text)


def test_senders_in_different_groups_share_relays_in_order_of_arrival(start, connect, join):
    controller = start(driver=ScriptedDriver())
    client = connect(controller)
    zero, one, two, apart = (join(client, f"g{n}", address=f"10.0.0.{n}") for n in range(4))
    order = []
    with ThreadPoolExecutor() as pool, zero.turn(30):
        pool.submit(take, one, order)
        wait_for_queue(controller, 2)
        pool.submit(take, two, order)
        wait_for_queue(controller, 3)
        take(apart, order)
    assert order == ["g3", "g1", "g2"]


def test_a_wait_ends_at_its_deadline_or_on_leaving_and_frees_its_place(start, connect, join):
    controller = start(driver=ScriptedDriver())
    holder, waiter = (join(connect(controller), address="10.0.0.0") for _ in range(2))
    with ThreadPoolExecutor() as pool, holder.turn(None):
        with pytest.raises(DeadlineError, match="turn"), waiter.turn(0.1):
            pass
        wait_for_queue(controller, 1)
        waiting = pool.submit(take, waiter)
        wait_for_queue(controller, 2)
        waiter.leave()
        assert isinstance(waiting.exception(30), GroupClosedError)
        wait_for_queue(controller, 1)


def test_a_dead_sender_loses_its_turn_with_its_lease(start, connect, join, monkeypatch):
    monkeypatch.setattr("shufflecast.controller.term.LONGEST_TURN_LEASES", 1000)
    client = connect(start(driver=ScriptedDriver(), lease=1.5))
    waiter = join(client, address="10.0.0.1")
    dead = join(client, address="10.0.0.0", on_roster=None)
    with dead.turn(30), waiter.turn(30):
        assert [member["id"] for member in client.groups()[0]["members"]] == [1]


def test_a_waiting_sender_goes_ahead_when_the_controller_goes(start, connect, join):
    controller = start(driver=ScriptedDriver())
    holder, waiter = (join(connect(controller), address="10.0.0.0") for _ in range(2))
    order = []
    with ThreadPoolExecutor() as pool, holder.turn(30):
        waiting = pool.submit(take, waiter, order)
        wait_for_queue(controller, 2)
        controller.close()
        waiting.result(30)
        assert order == ["group"]


def test_nobody_waits_without_a_fabric(start, connect, join):
    client = connect(start())
    order = []
    with join(client).turn(0):
        take(join(client), order)
    assert order == ["group"]
