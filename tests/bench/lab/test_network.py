"""The lab does to packets what it says it does."""

import socket
import time

import pytest

from shufflecast_bench.lab import Host, Lab, LabError
from tests.bench.lab.packets import HEADERS, UDP_GRO, eventually, heard, reaches, send


@pytest.mark.parametrize("rate", [None, "1Gbit"])
def test_counters_show_one_copy_with_a_header_on_every_packet(make_lab, listen, rate):
    sender, *others = make_lab(3, rate=rate).hosts
    receivers = [listen(host) for host in others]
    send(sender, 60, size=1000)
    assert [heard(receiver, 60) for receiver in receivers] == [list(range(60))] * 2
    assert (sender.counters().tx_bytes, sender.counters().tx_packets) == (60 * (1000 + HEADERS), 60)
    # The receivers' IGMP reports are flooded too.
    assert 0 <= others[0].counters().rx_bytes - 60 * (1000 + HEADERS) < 500


@pytest.mark.parametrize("lose", [Host.lose, Host.lose_before_gro])
def test_loss_takes_single_packets_from_one_receiver_until_cleared(make_lab, listen, lose):
    sender, lossy, healthy = make_lab(3).hosts
    unlucky, lucky = listen(lossy), listen(healthy)
    with lose(lossy, 0.5) as loss:
        send(sender, 200)
        numbers = heard(unlucky, 50)
    assert heard(lucky, 200) == list(range(200))
    assert 50 < len(numbers) < 150
    # The other receiver's IGMP reports may be among the lost.
    assert 0 <= loss.packets - (200 - len(numbers)) <= 2
    assert {number // 20 for number in numbers} == set(range(10)), "a whole batch was lost"
    send(sender, 200)
    assert heard(unlucky, 200) == list(range(200))


def test_survivors_of_loss_before_gro_arrive_in_batches(make_lab, listen):
    sender, host = make_lab(2).hosts
    receiver = listen(host)
    receiver.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)
    with host.lose_before_gro(0.1) as loss:
        send(sender, 200)
        batches = heard(receiver, 10)
    assert loss.packets > 0
    assert 10 <= len(batches) < 100


@pytest.mark.parametrize(("count", "skip"), [(3, 0), (1, 25), (4, 36)])
def test_chosen_packets_are_dropped(make_lab, listen, count, skip):
    sender, host = make_lab(2).hosts
    receiver = listen(host)
    host.drop(count, skip=skip)
    send(sender, 40)
    assert heard(receiver, 40 - count) == [*range(skip), *range(skip + count, 40)]


def test_blocked_multicast_leaves_unicast(make_lab, listen):
    sender, host = make_lab(2).hosts
    receiver = listen(host)
    with host.block_multicast():
        assert not reaches(sender, receiver)
        assert reaches(sender, receiver, to=host.address)
    assert reaches(sender, receiver)


def test_partitions(make_lab, listen):
    lab = make_lab(3)
    nodes = [*lab.hosts, lab.switch]
    receivers = [listen(node) for node in nodes]

    def reached_from(source):
        send(source, 1)
        return [bool(heard(receiver)) for receiver in receivers]

    with lab.partition(nodes[:1], nodes[1:3]):
        assert reached_from(nodes[0]) == [True, False, False, True]
        assert reached_from(nodes[1]) == [False, True, True, True]
    with lab.partition(nodes[:1]):
        assert reached_from(nodes[0]) == [True, False, False, False]
    assert all(reached_from(nodes[0]))


@pytest.mark.parametrize("on_host", [False, True])
def test_a_link_goes_down_and_comes_back(make_lab, listen, on_host):
    sender, host = make_lab(2).hosts
    receiver = listen(host)
    with host.link_down(on_host=on_host):
        assert not reaches(sender, receiver)
    assert eventually(lambda: reaches(sender, receiver))
    assert "default" in host.run(["ip", "route"]).stdout


def test_reordering_loses_nothing(make_lab, listen):
    sender, host = make_lab(2, rate="1Gbit").hosts
    receiver = listen(host)
    with host.reorder(0.5, delay=1):
        send(sender, 100, size=1000, batch=2)
        numbers = heard(receiver, 100)
    assert numbers != sorted(numbers) == list(range(100))
    send(sender, 100, batch=2)
    assert heard(receiver, 100) == list(range(100))


def test_a_batch_of_oversized_packets_does_not_reach_a_small_mtu(make_lab, listen):
    sender, small, large = make_lab(3, mtu=9000, mtus={1: 1500}).hosts
    narrow, wide = listen(small), listen(large)
    send(sender, 4, size=4000)
    assert (heard(wide, 4), heard(narrow)) == ([0, 1, 2, 3], [])
    assert reaches(sender, narrow, size=1472)


def test_a_slow_host_with_a_shallow_queue_overflows(make_lab, listen):
    sender, slow, fast = make_lab(3, rate="1Gbit").hosts
    slow.set_rate("100kbit", queue="4KiB")
    behind, ahead = listen(slow), listen(fast)
    send(sender, 60, size=1000, batch=1)
    assert len(heard(ahead, 60)) == 60
    assert 0 < len(heard(behind, 1)) < 30 < slow.counters().rx_dropped


def test_traffic_between_racks_waits_for_the_uplink(make_lab, listen):
    lab = make_lab(4, rate="1Gbit", burst=3000, racks=2, uplink="1Mbit", queue="1MB")
    (sender, near), (far, _) = lab.racks
    inside, outside = listen(near), listen(far)
    start = time.monotonic()
    send(sender, 50, size=1000)
    assert len(heard(inside, 50)) == len(heard(outside, 50)) == 50
    assert time.monotonic() - start > (50_000 - 3000) * 8 / 1e6
    assert 0 <= lab.uplink_counters(0).tx_bytes - 50 * (1000 + HEADERS) < 1000


def test_a_switch_queue_overflows_instead_of_holding_the_sender_back(make_lab, listen):
    sender, slow = make_lab(2, rate="1Gbit").hosts
    slow.set_rate("1Mbit", queue="1MB")
    receiver = listen(slow)
    assert reaches(sender, receiver, to=slow.address)
    send(sender, 3000, to=slow.address, size=1000)
    assert eventually(lambda: slow.counters().rx_dropped > 0)


def test_the_second_network_is_apart_from_the_first(make_lab, listen):
    sender, host = make_lab(2, second_network=True).hosts
    receiver = listen(host.second)
    assert not reaches(sender, receiver)
    assert reaches(sender.second, receiver)
    assert sender.second.counters().tx_packets == 1


def test_snooping_keeps_multicast_from_hosts_that_did_not_join(make_lab, listen):
    sender, member, stranger = make_lab(3, snooping=True).hosts
    receiver = listen(member)

    def only_the_member_hears():
        before = stranger.counters()
        arrived = reaches(sender, receiver, size=1400)
        return arrived and (stranger.counters() - before).rx_bytes < 1400

    assert eventually(only_the_member_hears)


def test_64_hosts_and_a_second_lab_do_not_collide(make_lab, listen):
    large, small = make_lab(64), make_lab(2)
    last, twin = listen(large.hosts[63]), listen(small.hosts[1])
    assert reaches(large.hosts[0], last, to=large.hosts[63].address)
    assert reaches(large.hosts[0], last)
    assert heard(twin) == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"hosts": 0}, "1 to 250 hosts"),
        ({"hosts": 251}, "1 to 250 hosts"),
        ({"hosts": 2, "racks": 3}, "3 racks"),
        ({"hosts": 2, "mtus": {2: 1400}}, "no host 2"),
        ({"hosts": 2, "mtu": 10}, "MTU of 10"),
        ({"hosts": 2, "queue": "64KiB"}, "give a link rate"),
        ({"hosts": 2, "rate": "1Gbit", "queue": 100}, "queue of 100"),
        ({"hosts": 2, "rate": "fast"}, "not a link rate"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises((LabError, ValueError), match=cause):
        Lab(**options)
