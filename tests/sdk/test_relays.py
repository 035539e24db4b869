"""Networks that multicast does not span. Each test checks on the wire which way the bytes went."""

import logging
import signal

import pytest

import shufflecast
from shufflecast_bench.lab import MULTICAST
from tests.sdk.conftest import KIB, MIB, digest, eventually, noise
from tests.sdk.test_network import warnings_in
from tests.sdk.test_processes import RECEIVER


def without_multicast(lab_cluster, hosts, **options):
    cluster = lab_cluster(hosts, **options)
    for host in cluster.hosts:
        host.block_multicast()
    return cluster


def copies_sent(cluster, sender, receivers, data):
    """How many copies of one message left each host."""
    before = [host.counters() for host in cluster.hosts]
    cluster.broadcast(sender, receivers, data)
    after = [host.counters() for host in cluster.hosts]
    return [round((b - a).tx_bytes / len(data)) for a, b in zip(before, after, strict=True)]


@pytest.mark.parametrize("encrypt", [False, True])
def test_without_multicast_each_link_carries_one_copy(lab_cluster, caplog, encrypt):
    caplog.set_level(logging.INFO, "shufflecast")
    cluster = without_multicast(lab_cluster, 6, rate="500Mbit")
    sender, *receivers = cluster.group(encrypt=encrypt)
    for size in (0, 100, 20 * KIB, 70 * KIB, 300 * KIB, MIB + 1):
        cluster.broadcast(sender, receivers, noise(size, size))
    assert copies_sent(cluster, sender, receivers, noise(8 * MIB)) == [1, 1, 1, 1, 1, 0]
    members = sender.stats().members
    assert [members[each.member_id].via for each in receivers] == [None, 2, 3, 4, 5]
    assert [each.stats().relayed_bytes > 8 * MIB for each in receivers] == [True] * 4 + [False]
    assert not any(each.stats().received_multicast_bytes for each in receivers)
    assert warnings_in(caplog) == []
    assert sum("multicast reaches" in record.getMessage() for record in caplog.records) == 1


def test_a_relay_forwards_although_its_application_never_receives(lab_cluster):
    cluster = without_multicast(lab_cluster, 4)
    sender, idle, *others = cluster.group(backlog="16MiB")
    cluster.broadcast(sender, others, noise(10 * MIB))
    assert idle.stats().relayed_bytes >= 10 * MIB
    # Once its backlog is full it is left behind, as any member is.
    copies = [cluster.pool.submit(other.recv, 30) for other in others]
    with pytest.raises(shufflecast.DeliveryError, match="not calling recv") as failure:
        sender.send(noise(20 * MIB, 1), timeout=4)
    assert failure.value.failed == (idle.member_id,)
    assert [copy.result().data == noise(20 * MIB, 1) for copy in copies] == [True, True]
    assert idle.stats().received_unicast_bytes <= 16 * MIB


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
def test_followers_go_on_from_where_they_were_when_their_relay_stops(lab_cluster, blow):
    cluster = without_multicast(lab_cluster, 4, rate="200Mbit")
    sender = cluster.join(cluster.hosts[0])
    victim = cluster.process(RECEIVER, cluster.hosts[1])
    victim_id = int(victim.stdout.readline())
    others = [cluster.join(host) for host in cluster.hosts[2:]]
    eventually(lambda: all(len(member.members) == 4 for member in (sender, *others)))
    cluster.broadcast(sender, others, noise(MIB))
    assert victim.stdout.readline().split() == [digest(noise(MIB)), "0"]
    data, before = noise(24 * MIB), cluster.hosts[0].counters()
    copies = [cluster.pool.submit(other.recv, 30) for other in others]
    sending = cluster.pool.submit(sender.send, data, 60)
    eventually(lambda: others[1].stats().received_unicast_bytes > 13 * MIB)
    assert sender.stats().members[others[0].member_id].via == victim_id
    victim.send_signal(blow)
    assert [copy.result().data == data for copy in copies] == [True, True]
    assert (cluster.hosts[0].counters() - before).tx_bytes < 1.4 * len(data)
    if blow == signal.SIGSTOP:
        victim.send_signal(signal.SIGCONT)
        sending.result()
        assert victim.stdout.readline().split() == [digest(data), "0"]
    else:
        sender.close()


def test_a_relay_that_sends_slowly_is_moved_to_the_end(lab_cluster):
    cluster = without_multicast(lab_cluster, 4, rate="400Mbit")
    sender, *receivers = cluster.group()
    cluster.broadcast(sender, receivers, noise(MIB))
    slow = "tc qdisc replace dev eth0 root tbf rate 20Mbit burst 64k latency 20ms"
    cluster.hosts[1].run(slow.split())
    assert copies_sent(cluster, sender, receivers, noise(32 * MIB)) == [1, 0, 1, 1]


def test_members_that_can_reach_only_the_sender_are_served_by_it(lab_cluster):
    cluster = without_multicast(lab_cluster, 5)
    sender, *receivers = cluster.group()
    with cluster.lab.partition(*([host] for host in cluster.hosts[1:])):
        cluster.broadcast(sender, receivers, noise(MIB))
        assert copies_sent(cluster, sender, receivers, noise(4 * MIB, 1)) == [4, 0, 0, 0, 0]


def test_one_copy_crosses_between_segments_and_is_multicast_on_until_they_are_joined(lab_cluster):
    cluster = lab_cluster(6, racks=2, rate="500Mbit")
    order = [cluster.hosts[index] for index in (0, 4, 1, 3, 5, 2)]
    with cluster.lab.confine_multicast():
        sender, *receivers = [cluster.join(host) for host in order]
        eventually(lambda: all(len(member.members) == 6 for member in (sender, *receivers)))
        far = [receivers[index] for index in (0, 2, 3)]

        def multicast_on():
            before = [member.stats().received_multicast_bytes for member in far]
            cluster.broadcast(sender, receivers, noise(MIB))
            after = [member.stats().received_multicast_bytes for member in far]
            return sorted(b - a for a, b in zip(before, after, strict=True)) == [0, MIB, MIB]

        eventually(multicast_on)
        before = cluster.lab.uplink_counters(1)
        copies = copies_sent(cluster, sender, receivers, noise(8 * MIB))
        crossed = cluster.lab.uplink_counters(1) - before
        assert 8 * MIB < crossed.rx_bytes + crossed.tx_bytes < 1.35 * 8 * MIB
        assert (copies[0], sum(copies[1:3]), sum(copies[3:])) == (1, 1, 1)
        assert sum(member.via_multicast for member in sender.stats().members.values()) == 2

    def joined():
        cluster.broadcast(sender, receivers, b"short")
        return all(member.multicast for member in sender.stats().members.values())

    eventually(joined)
    assert copies_sent(cluster, sender, receivers, noise(8 * MIB)) == [1, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("size", [30 * KIB, 2 * MIB])
def test_multicast_goes_on_in_smaller_packets_where_large_ones_vanish(lab_cluster, size):
    cluster = lab_cluster(3)
    sender, *receivers = cluster.group()
    fault = cluster.hosts[1].lose_over(1400, MULTICAST)
    for seed in range(2):
        cluster.broadcast(sender, receivers, noise(size, seed))
    lost = fault.packets
    cluster.broadcast(sender, receivers, noise(4 * MIB))
    assert 0 < lost <= fault.packets < lost + 20  # beacons look for a wider path
    assert [each.stats().received_unicast_bytes for each in receivers] == [0, 0]


def test_a_large_group_gathers_its_credits_and_outlives_a_gatherer(cluster):
    sender, *receivers = cluster.group(40, rate="400Mbit")
    cluster.broadcast(sender, receivers[:30], noise(MIB))
    before = sender.stats()
    cluster.broadcast(sender, [], noise(2 * MIB))
    stats = sender.stats()
    assert stats.unicast_bytes == 0
    gatherer = receivers.pop(0)
    duty = gatherer._endpoint.engine._dispatcher._relay._duties[sender.member_id]
    assert len(duty.role.squad) == 2
    assert stats.feedback_messages > before.feedback_messages
    gatherer.close()
    cluster.broadcast(sender, [], noise(MIB, 1))
    assert all(each.stats().received_multicast_bytes == 4 * MIB for each in receivers)
