"""The OpenFlow driver against Open vSwitch, with bare UDP in place of the SDK."""

import contextlib
import dataclasses
import os
import signal
import socket
import threading
import time

import pytest

from shufflecast.controller.openflow import open_driver
from shufflecast.errors import ControllerError, InvalidArgumentError
from shufflecast.fabric import Routing, format_fabric
from shufflecast_bench.fabric.testbed import FabricLab, paper_fabric
from shufflecast_bench.fabric.traffic import Tap
from shufflecast_bench.fabric.vswitch import wait_until
from tests.conftest import require, require_lab

GROUP = "239.192.0.9"
EVERYONE = set(range(16))


@pytest.fixture(scope="module")
def lab():
    require_lab()
    require("ovs-vswitchd", modules=["os_ken"])
    fabric = paper_fabric()
    # ToR 7 transmits and receives by one transceiver, as all do in the paper's prototype.
    shared = dataclasses.replace(fabric.switches[7], transmit=3)
    fabric = dataclasses.replace(fabric, switches=(*fabric.switches[:7], shared))
    with FabricLab(controllers=0, fabric=fabric) as lab:
        yield lab


class Running:
    """A started driver, and the last status that it reported."""

    def __init__(self, lab, members=EVERYONE, failed=(), fabric=None):
        self.lab = lab
        file = lab.folder / "fabric.toml"
        file.write_text(format_fabric(fabric or lab.fabric))
        self.driver = open_driver(file)
        self.start(members, failed)

    def start(self, members=EVERYONE, failed=()):
        with self.lab.switch.enter():
            listeners = {GROUP: self.addresses(members)}
            self.driver.start(listeners, frozenset(failed), lambda s: setattr(self, "status", s))

    def addresses(self, members):
        return frozenset(self.lab.hosts[host].address for host in members)

    def update(self, members):
        self.driver.update({GROUP: self.addresses(members)})

    def wait_for(self, *failed):
        wait_until(lambda: self.status.failed_relays == set(failed), f"failed relays {failed}")

    def wait_for_switches(self):
        wait_until(lambda: not self.status.problems, "all switches to connect")
        self.update(EVERYONE)


@pytest.fixture(scope="module")
def running(lab):
    running = Running(lab)
    yield running
    running.driver.stop()


@pytest.fixture
def control(running):
    """The driver, with a healthy fabric and every host in the group."""
    running.wait_for()
    running.wait_for_switches()
    return running


def copies(lab, sender, expected):
    """How many copies of one packet each host's link carries, once the expected ones have come."""
    mark = os.urandom(1000)
    counts = dict.fromkeys(EVERYONE, 0)
    with contextlib.ExitStack() as stack:
        taps = [stack.enter_context(Tap(host)) for host in lab.hosts]
        with lab.hosts[sender].enter(), socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
            udp.sendto(mark, (GROUP, 7601))
        deadline = time.monotonic() + 1
        while time.monotonic() < deadline:
            time.sleep(0.01)
            for host, tap in enumerate(taps):
                counts[host] += (tap.next_packet(0) or b"").endswith(mark)
            if all(counts[host] for host in expected):
                deadline = min(deadline, time.monotonic() + 0.03)
    return {host: count for host, count in counts.items() if count}


def check_reach(lab, sender, receivers):
    # After a barrier, Open vSwitch may use its cached flows for a few milliseconds more.
    expected = dict.fromkeys(set(receivers) - {sender}, 1)
    wait_until(lambda: copies(lab, sender, expected) == expected, f"one copy at {expected}", 10)


def transmitters(lab, sender):
    before = lab.transmitted()
    check_reach(lab, sender, EVERYONE)
    return {tor for tor, count in enumerate(lab.transmitted()) if count - before[tor] >= 1000}


def test_each_source_reaches_everyone_once_through_its_own_relays(lab, control):
    routing = Routing(lab.fabric.topology)
    for tor in range(8):
        assert transmitters(lab, 2 * tor) == routing.relays(tor)
        assert control.driver.relays(lab.hosts[2 * tor].address) == routing.relays(tor)


def test_joins_and_leaves_change_group_rules_only_and_are_in_force_on_return(lab, control):
    static = [rule for rule in lab.rules(2) if "table=1" not in rule]
    control.update({0, 5, 14})
    assert [GROUP in "".join(lab.rules(tor)) for tor in range(8)] == [1, 0, 1, 0, 0, 0, 0, 1]
    check_reach(lab, 0, {5, 14})
    control.update(())
    assert lab.rules(2) == static
    check_reach(lab, 0, ())


def test_an_update_waits_for_the_barriers(lab, control):
    with paused(lab.vswitch.daemon, seconds=0.4):
        started = time.monotonic()
        control.update({0, 15})
        assert time.monotonic() - started > 0.2


@contextlib.contextmanager
def paused(process, seconds):
    process.send_signal(signal.SIGSTOP)
    timer = threading.Timer(seconds, process.send_signal, [signal.SIGCONT])
    timer.start()
    yield
    timer.join()


def test_every_relay_can_be_failed_by_command_and_restored(lab, control):
    healthy = [lab.rules(tor) for tor in range(8)]
    for failed in range(8):
        control.driver.fail_relay(failed)
        assert control.status.unicast_hosts == control.addresses({2 * failed, 2 * failed + 1})
        # The sources that need the most of Algorithm 2 are those that feed the failed relay.
        for source in lab.fabric.topology.feeders(failed):
            check_reach(lab, 2 * source, EVERYONE)
        control.driver.restore_relay(failed)
    assert [lab.rules(tor) for tor in range(8)] == healthy
    with pytest.raises(InvalidArgumentError, match="no ToR 8"):
        control.driver.fail_relay(8)


@pytest.mark.parametrize(("tor", "port"), [(4, 1), (1, 2)], ids=["transmit", "receive"])
def test_a_dark_port_is_routed_around_until_it_is_back(lab, control, tor, port):
    with lab.unplug(tor, port):
        control.wait_for(4)
        check_reach(lab, 0, EVERYONE)
        assert transmitters(lab, 0) == Routing(lab.fabric.topology, [4]).relays(0)
        with pytest.raises(InvalidArgumentError, match=f"port {port} of ToR {tor} is down"):
            control.driver.restore_relay(4)
    control.wait_for()
    check_reach(lab, 8, EVERYONE)


def test_a_second_failure_reports_who_is_cut_off(lab, control):
    control.driver.fail_relay(4)
    control.driver.fail_relay(6)
    assert "ToR 0, 1: cut off from source ToR 2, 3, 5, 7" in control.status.problems
    check_reach(lab, 4, EVERYONE - {0, 1, 2, 3})
    control.driver.restore_relay(4)
    control.driver.restore_relay(6)
    assert control.status.problems == ()


def test_a_switch_that_reconnects_is_reconciled_and_keeps_the_operators_rules(lab, control):
    right = lab.rules(3)
    control.driver.stop()
    check_reach(lab, 0, EVERYONE)
    lab.vswitch.ofctl("del-flows", "tor3", "in_port=2")
    lab.vswitch.ofctl("mod-flows", "tor3", "table=1,actions=drop")
    stale = "cookie=0x5343000000000001,table=1,ip,nw_dst=239.192.7.7,actions=4"
    lab.vswitch.ofctl("add-flow", "tor3", stale)
    lab.vswitch.ofctl("add-flow", "tor3", "cookie=0x7,priority=9,tcp,tp_dst=23,actions=drop")
    control.start(failed=[5])
    control.wait_for_switches()
    assert control.status.failed_relays == {5}
    control.driver.restore_relay(5)
    (operators,) = set(lab.rules(3)) ^ set(right)
    assert "tp_dst=23" in operators


def test_a_full_table_refuses_the_join_and_nothing_else(lab, control):
    limit = "--id=@t create flow_table flow_limit=1 overflow_policy=refuse"
    lab.vswitch.configure([limit, "set bridge tor0 flow_tables:1=@t"])
    with pytest.raises(ControllerError, match=r"ToR 0 refused .*TABLE_FULL"):
        control.driver.update({"239.192.0.10": control.addresses({0})})
    control.driver.update({"239.192.0.10": frozenset()})
    lab.vswitch.configure(["clear bridge tor0 flow_tables"])
    check_reach(lab, 15, EVERYONE)


def test_a_vendors_own_error_refuses_the_join_and_keeps_the_switch(lab, control, monkeypatch):
    from shufflecast.controller.switches import messages

    def spoilt(match, action):
        """Open vSwitch has an error of its own for a conjunction of one clause."""
        rule, parser = add_rule(match, action), messages.parser
        actions = [parser.NXActionConjunction(clause=0, n_clauses=1, id_=1)]
        rule.instructions = [
            parser.OFPInstructionActions(messages.ofp.OFPIT_APPLY_ACTIONS, actions)
        ]
        return rule

    add_rule = messages.add_rule
    with monkeypatch.context() as patch:
        patch.setattr(messages, "add_rule", spoilt)
        with pytest.raises(ControllerError, match=r"ToR 0 refused .* of vendor 0x00002320"):
            control.driver.update({"239.192.0.10": control.addresses({0})})
    assert not control.status.problems
    control.driver.update({"239.192.0.10": frozenset()})
    check_reach(lab, 15, EVERYONE)


def test_a_host_outside_the_fabric_is_no_multicast_source(control):
    control.driver.update({"239.192.0.10": frozenset({"10.77.0.200"})})
    assert control.status.unicast_hosts == {"10.77.0.200"}
    assert control.driver.relays("10.77.0.200") == set()
    control.driver.update({"239.192.0.10": frozenset()})
    assert control.status.unicast_hosts == set()


@pytest.mark.parametrize("greeting", [b"GET / HTTP/1.1\r\n\r\n", bytes.fromhex("0100000800000001")])
def test_a_peer_that_does_not_speak_openflow_13_is_turned_away(lab, control, greeting):
    with lab.switch.enter(), socket.create_connection(lab.fabric.listen, 10) as peer:
        peer.sendall(greeting)
        with contextlib.suppress(ConnectionResetError):
            assert len(peer.makefile("rb").read()) <= 16
    control.update({0, 1})
    check_reach(lab, 0, {1})


def test_a_busy_port_is_named(lab, control):
    with pytest.raises(ControllerError, match=r"10\.78\.0\.1:6653"):
        Running(lab)


def test_switches_refuse_a_controller_that_a_later_one_has_replaced(lab, control, caplog):
    address, port = lab.fabric.listen
    fabric = dataclasses.replace(lab.fabric, listen=(address, port + 1))
    successor = Running(lab, fabric=fabric)
    try:
        second = f'--id=@c create controller target="tcp:{address}:{port + 1}"'
        lab.vswitch.configure([second, "add bridge tor0 controller @c"])
        wait_until(lambda: "ToR 1-7:" in "".join(successor.status.problems), "ToR 0 to connect")
        right = lab.rules(0)
        control.update(EVERYONE - {1})
        wait_until(lambda: "turned away" in caplog.text, "the old one's reconnection to fail")
        assert lab.rules(0) == right
    finally:
        successor.driver.stop()
