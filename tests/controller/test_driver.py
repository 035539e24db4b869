"""What the controller tells a switch driver, and what it does with the driver's reports."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from shufflecast.errors import ControllerError, InvalidArgumentError
from tests.controller.rig import ScriptedDriver, eventually


@pytest.fixture
def driver():
    return ScriptedDriver()


def test_the_switches_follow_joins_leaves_and_expiries(start, connect, join, driver):
    client = connect(start(driver=driver, lease=2))
    first, second = join(client, address="10.0.0.1"), join(client, address="10.0.0.1")
    join(client, address="10.0.0.2", on_roster=None)
    address = first.place.address
    assert driver.listeners == {address: {"10.0.0.1", "10.0.0.2"}}
    first.leave()
    assert driver.listeners == {address: {"10.0.0.1", "10.0.0.2"}}
    eventually(lambda: driver.listeners == {address: {"10.0.0.1"}})
    second.leave()
    eventually(lambda: driver.listeners == {})


def test_joins_wait_for_the_switches_and_share_updates(start, connect, join, driver):
    client = connect(start(driver=driver))
    driver.barrier.clear()
    with ThreadPoolExecutor(6) as pool:
        joins = [pool.submit(join, client, f"group-{number}") for number in range(6)]
        eventually(lambda: len(client.groups()) == 6)
        time.sleep(0.1)
        assert not any(each.done() for each in joins)
        driver.barrier.set()
    assert set(driver.listeners) == {each.result().place.address for each in joins}
    assert driver.updates <= 2


def test_a_failed_update_refuses_the_join_and_is_made_up_later(start, connect, join, driver):
    client = connect(start(driver=driver))
    leaver = join(client)
    driver.broken = True
    with pytest.raises(ControllerError, match="switch 3 is on fire"):
        join(client)
    leaver.leave()
    assert client.groups() == []
    assert driver.listeners
    driver.broken = False
    eventually(lambda: driver.listeners == {})


def test_members_under_a_failed_relay_stop_being_sources(start, connect, join, driver):
    client = connect(start(driver=driver))
    watcher, _ = join(client, address="10.0.0.0"), join(client, address="10.0.0.1")

    def sources():
        return [member.multicast_source for member in watcher.roster.members.values()]

    status = {"driver": "scripted", "failed_relays": [1], "unicast_hosts": ["10.0.0.1"]}
    assert client.fail_relay(1) == client.fabric() == {**status, "problems": ["1 is down"]}
    join(client, address="10.0.0.1")
    eventually(lambda: sources() == [True, False, False])
    assert client.restore_relay(1)["failed_relays"] == []
    eventually(lambda: sources() == [True, True, True])
    driver.set_failed({0})
    eventually(lambda: sources() == [False, True, True])


def test_a_restart_hands_the_driver_the_whole_state(start, connect, join, driver, tmp_path):
    controller = start(driver=driver, state=tmp_path / "state.db")
    member = join(connect(controller), address="10.0.0.2")
    connect(controller).fail_relay(2)
    controller.close()
    assert not driver.running
    successor = ScriptedDriver()
    start(driver=successor, state=tmp_path / "state.db").close()
    assert (successor.listeners, successor.failed) == ({member.place.address: {"10.0.0.2"}}, {2})
    (group,) = connect(start(state=tmp_path / "state.db")).groups()
    assert group["members"][0]["multicast_source"]


def test_a_relay_that_does_not_exist_is_refused(start, connect, driver):
    with pytest.raises(InvalidArgumentError, match="no relay 9"):
        connect(start(driver=driver)).fail_relay(9)
    with pytest.raises(InvalidArgumentError, match="has no fabric"):
        connect(start()).restore_relay(0)


def test_health_fails_while_the_switches_refuse_joins(start, connect, join):
    driver = ScriptedDriver()
    client = connect(start(driver=driver))
    driver.broken = True
    with pytest.raises(ControllerError, match="on fire"):
        join(client)
    assert "cannot program the switches" in client.health()["detail"]
    driver.broken = False
    join(client)
    assert client.health()["status"] == "ok"
