"""Members that take turns through a controller."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from shufflecast.errors import DeadlineError, GroupClosedError
from tests.controller.rig import ScriptedDriver, eventually, http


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
    monkeypatch.setattr("shufflecast.controller.primary.LONGEST_TURN_LEASES", 1000)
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
