"""The ordinary networks that a lab can stand for: firewalls, small paths, segments and delay."""

import socket
import time

import pytest

from shufflecast_bench.lab import LabError
from tests.bench.lab.packets import HEADERS, PORT, UDP_GRO, heard, reaches, send
from tests.conftest import require


def test_a_firewall_lets_in_its_ports_and_replies(make_lab, listen):
    outside, inside = make_lab(2).hosts
    caller, guarded = listen(outside), listen(inside)
    with inside.firewall(PORT, PORT):
        send(outside, 1)
        send(outside, 1, to=inside.address)
        assert heard(guarded, 2) == [0, 0]
    firewall = inside.firewall(PORT + 1, PORT + 9)
    assert not reaches(outside, guarded)
    caller.sendto(bytes(4), (inside.address, PORT))
    assert heard(guarded) == []
    assert firewall.packets == 2
    guarded.sendto(bytes(4), (outside.address, PORT))
    assert heard(caller, 2) == [0, 0, 0], "its own multicast twice, and the call"
    caller.sendto(bytes(4), (inside.address, PORT))
    assert heard(guarded, 1) == [0]


@pytest.mark.parametrize(("reject", "cause"), [(False, "timed out"), (True, "No route to host")])
def test_tcp_gets_out_of_a_firewall_but_not_in(make_lab, reject, cause):
    hosts = make_lab(2).hosts
    hosts[1].firewall(7600, 7699, reject=reject)

    def call(source, target, timeout):
        with target.enter(), socket.create_server((target.address, PORT)), source.enter():
            socket.create_connection((target.address, PORT), timeout).close()

    call(hosts[1], hosts[0], 5)
    with pytest.raises(OSError, match=cause):
        call(hosts[0], hosts[1], 5 if reject else 0.1)


def test_packets_over_a_size_vanish_from_their_batch(make_lab, listen):
    sender, host = make_lab(2).hosts
    receiver = listen(host)
    with host.lose_over(1400) as hole:
        send(sender, 5, size=1400 - 28 + 1)
        send(sender, 3, size=1400 - 28)
        assert heard(receiver, 3) == [0, 1, 2]
    assert hole.packets == 5
    assert host.counters().tx_bytes < 500, "an ICMP error would quote the packet"


def test_cut_batches_are_joined_again(make_lab, listen):
    sender, host = make_lab(2).hosts
    receiver = listen(host)
    with host.cut_and_rejoin():
        send(sender, 40)
        assert heard(receiver, 40) == list(range(40))
        assert int(host.run(["grep", "eth0:", "/proc/self/net/dev"]).stdout.split()[2]) >= 40
        receiver.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)
        send(sender, 40)
        assert 2 <= len(heard(receiver, 2)) < 20


def test_confined_multicast_stays_in_its_rack_and_unicast_is_counted(make_lab, listen):
    lab = make_lab(4, racks=2)
    (sender, near), (far, farther) = lab.racks
    inside, outside = listen(near), listen(far)
    with lab.confine_multicast():
        send(sender, 20, size=1000)
        send(farther, 3, size=1000)
        assert (len(heard(inside, 20)), len(heard(outside, 3))) == (20, 3)
        send(sender, 10, size=1000, to=far.address)
        assert len(heard(outside, 10)) == 10
        assert 0 <= lab.uplink_counters(0).tx_bytes - 10 * (1000 + HEADERS) < 1000
    send(sender, 1)
    assert heard(outside, 1) == [0]


def test_delay_holds_packets_back_both_ways_and_keeps_their_order(make_lab, listen):
    require("vde_switch", "wirefilter")
    lab = make_lab(2)
    near, far = lab.hosts

    def seconds(source, target):
        with listen(target) as receiver:
            start = time.monotonic()
            send(source, 40, size=1472)
            receiver.settimeout(5)
            receiver.recv(1, socket.MSG_PEEK)
            taken = time.monotonic() - start
            assert heard(receiver, 40) == list(range(40))
        return taken

    with far.delay(0.2):
        assert min(seconds(near, far), seconds(far, near)) >= 0.2
        with pytest.raises(LabError, match="already"):
            far.delay(0.1)
    seconds(near, far)
    assert "master br0" in lab.switch.run(["ip", "link", "show", far.port]).stdout


def test_bad_faults_name_their_cause(make_lab):
    lab = make_lab(1, mtu=9000)
    (host,) = lab.hosts
    for cause, fault in {
        "range of ports": lambda: host.firewall(9, 8),
        "size of 10": lambda: host.lose_over(10),
        "outside 1 ms": lambda: host.delay(0),
        "at most 1500": lambda: host.delay(1),
        "2 racks": lab.confine_multicast,
    }.items():
        with pytest.raises(LabError, match=cause):
            fault()
