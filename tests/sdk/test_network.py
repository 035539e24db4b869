"""Members on separate lab hosts, on good networks and bad ones."""

import logging
import time

import pytest

import shufflecast
from shufflecast.transport.protocol.wire import FIRST_WINDOW, MAX_CHUNK
from shufflecast_bench.lab import MULTICAST
from tests.sdk.conftest import KIB, MIB, eventually, noise

SEGMENT = 1500 - 72
BOUNDARIES = [SEGMENT, 64 * SEGMENT, 2**18 // SEGMENT * SEGMENT, MAX_CHUNK]
SIZES = [0, 1, *(size + step for size in BOUNDARIES for step in (-1, 0, 1)), FIRST_WINDOW + 1]
DATA_PACKETS = f"{MULTICAST} udp length > 1000"


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


# Seven receivers that each lose a tenth need about 1.6 transmissions of a packet, at best.
@pytest.mark.parametrize(("loss", "copies"), [(0, 1.15), (0.01, 1.5), (0.1, 3)])
def test_seven_hosts_get_exact_bytes_from_about_one_copy(lab_cluster, loss, copies):
    cluster = lab_cluster(8, rate="100Mbit")
    sender, *receivers = cluster.group()
    faults = [host.lose(loss) for host in cluster.hosts[1:] if loss]
    before = cluster.hosts[0].counters()
    for size in SIZES:
        cluster.broadcast(sender, receivers, noise(size, seed=size))
    assert sum(SIZES) < (cluster.hosts[0].counters() - before).tx_bytes < copies * sum(SIZES)
    stats = sender.stats()
    assert stats.unicast_bytes < (0.05 * sum(SIZES) if loss else 1)
    assert all(fault.packets for fault in faults)
    if loss:
        assert stats.repair_bytes > loss * sum(SIZES)
        assert all(member.lost_packets for member in stats.members.values())


@pytest.mark.parametrize(
    ("size", "skip", "count", "match"),
    [
        (100 * SEGMENT, 0, 20, MULTICAST),
        (100 * SEGMENT, 95, 5, DATA_PACKETS),
        (100 * SEGMENT, 99, 12, MULTICAST),
        (10, 0, 2, MULTICAST),
    ],
    ids=["first", "last", "last and its flushes", "all"],
)
def test_the_only_message_survives_losing_its_ends(lab_cluster, size, skip, count, match):
    cluster = lab_cluster(2)
    sender, receiver = cluster.group()
    fault = cluster.hosts[1].drop(count, skip=skip, match=match)
    cluster.broadcast(sender, [receiver], noise(size))
    assert fault.packets == count
    if size > 10:  # a receiver that has never heard the sender cannot ask it for repairs
        assert sender.stats().unicast_bytes == 0


def test_only_the_blocked_member_gets_unicast_and_it_returns_to_multicast(lab_cluster, caplog):
    cluster = lab_cluster(4)
    sender, *receivers = cluster.group()
    blocked, size = receivers[1], 6 * MIB
    with cluster.hosts[2].block_multicast():
        for seed in range(2):
            cluster.broadcast(sender, receivers, noise(size, seed))
    stats = sender.stats()
    assert [stats.members[each.member_id].unicast_bytes for each in receivers] == [0, 2 * size, 0]
    assert not stats.members[blocked.member_id].multicast
    (warning,) = warnings_in(caplog)
    assert f"member {blocked.member_id} " in warning
    assert cluster.hosts[2].address in warning

    def back():
        cluster.broadcast(sender, receivers, noise(KIB))
        return sender.stats().members[blocked.member_id].multicast

    eventually(back)
    before = sender.stats().unicast_bytes
    cluster.broadcast(sender, receivers, noise(size))
    assert sender.stats().unicast_bytes == before


@pytest.mark.parametrize("match", [MULTICAST, DATA_PACKETS], ids=["all", "full-size packets"])
def test_multicast_blocked_for_everyone_from_the_start(lab_cluster, match):
    cluster = lab_cluster(3)
    sender, *receivers = cluster.group()
    for host in cluster.hosts[1:]:
        host.block(match)
    cluster.broadcast(sender, receivers, noise(5 * MIB))
    cluster.broadcast(sender, receivers, b"")
    assert [member.stats().received_unicast_bytes for member in receivers] == [5 * MIB] * 2


def test_multicast_that_goes_and_comes_back_within_one_message(lab_cluster):
    cluster = lab_cluster(3, rate="50Mbit")
    sender, *receivers = cluster.group()
    data = noise(24 * MIB)
    transfer = cluster.pool.submit(cluster.broadcast, sender, receivers, data)
    eventually(lambda: receivers[0].stats().received_multicast_bytes)
    with cluster.hosts[1].block_multicast(), cluster.hosts[2].block_multicast():
        eventually(lambda: all(member.stats().received_unicast_bytes for member in receivers))
    transfer.result()
    assert 0 < sender.stats().unicast_bytes < len(data)


def test_the_cluster_on_a_second_interface(make_lab, make_cluster):
    lab = make_lab(2, second_network=True)
    with lab.switch.enter():
        controller = shufflecast.Controller(f"{lab.switch.second.address}:0", token="t" * 20)
    with controller:
        cluster = make_cluster(lab)
        members = []
        for host in lab.hosts:
            with host.enter():
                members.append(shufflecast.join("g", controller=controller.url, token="t" * 20))
        with members[0] as sender, members[1] as receiver:
            sender.wait_for(2, timeout=30)
            cluster.broadcast(sender, [receiver], noise(MIB))
            assert receiver.stats().received_multicast_bytes == MIB
    assert lab.hosts[0].second.counters().tx_bytes > MIB
    assert lab.hosts[0].counters().tx_bytes < 20 * KIB


def test_segments_shrink_when_a_member_with_a_smaller_mtu_joins(lab_cluster):
    cluster = lab_cluster(3, mtus={2: 1000})
    sender, receiver = (cluster.join(host) for host in cluster.hosts[:2])
    sender.wait_for(2, timeout=30)
    cluster.broadcast(sender, [receiver], noise(MIB))
    small = cluster.join(cluster.hosts[2])
    sender.wait_for(3, timeout=30)
    oversize = cluster.hosts[1].rule(f"{MULTICAST} ip length > 1000", "")
    fragments = cluster.hosts[2].rule("ip frag-off & 0x3fff != 0", "")
    full = cluster.hosts[2].rule(f"{MULTICAST} ip length 1000", "")
    cluster.broadcast(sender, [receiver, small], noise(MIB, 1))
    assert (oversize.packets, fragments.packets, sender.stats().unicast_bytes) == (0, 0, 0)
    assert full.packets > 1000


@pytest.mark.parametrize(
    ("lab", "options"),
    [
        ({"rate": "1Gbit"}, {"socket_buffer": "208KiB"}),
        ({"rate": "1Gbit", "rates": {2: "100Mbit"}, "queue": "96KiB"}, {}),
        ({"rate": "200Mbit", "queue": "32KiB", "burst": "16KiB"}, {}),
    ],
    ids=["small socket buffers", "a slow link with a shallow queue", "a queue under one batch"],
)
def test_small_buffers_cause_no_repair_storm(lab_cluster, lab, options):
    cluster = lab_cluster(3, **lab)
    sender, *receivers = cluster.group(**options)
    # A new sender starts at its link's speed, and loses much until it has found the path's.
    cluster.broadcast(sender, receivers, noise(10 * MIB))
    start = sender.stats()
    cluster.broadcast(sender, receivers, noise(20 * MIB))
    stats = sender.stats()
    assert stats.repair_bytes - start.repair_bytes < 0.6 * 20 * MIB
    # On a busy machine such loss can stall a member into a short spell of unicast.
    assert stats.unicast_bytes < 0.25 * stats.multicast_bytes


@pytest.mark.parametrize(
    "options",
    [{"fec": 8}, {"congestion": "tfmcc"}, {"batching": False}, {"encrypt": True}],
    ids=str,
)
def test_each_option_delivers_through_loss_and_reordering(lab_cluster, options):
    cluster = lab_cluster(3, rate="200Mbit")
    sender, *receivers = cluster.group(**options)
    faults = [cluster.hosts[1].lose(0.02, MULTICAST), cluster.hosts[2].reorder(0.3, delay=0.01)]
    cluster.broadcast(sender, receivers, noise(3 * MIB))
    assert all(fault.packets for fault in faults)
    assert [member.stats().received_multicast_bytes for member in receivers] == [3 * MIB] * 2


@pytest.mark.parametrize("on_host", [False, True], ids=["cable", "interface"])
def test_a_link_that_goes_down_gives_an_error_and_recovers(lab_cluster, caplog, capfd, on_host):
    cluster = lab_cluster(2)
    sender, receiver = cluster.group()
    cluster.broadcast(sender, [receiver], b"before")
    with cluster.hosts[0].link_down(on_host=on_host):
        started = time.monotonic()
        with pytest.raises(shufflecast.DeliveryError) as failure:
            sender.send(noise(10 * MIB), timeout=1.5)
        assert time.monotonic() - started < 5
    assert failure.value.failed == (receiver.member_id,)
    cluster.broadcast(sender, [receiver], noise(MIB))
    assert len(warnings_in(caplog)) <= 4
    assert capfd.readouterr().err == ""


def test_losing_only_the_controller_does_not_end_a_transfer(make_lab, make_cluster):
    cluster = make_cluster(make_lab(2, rate="20Mbit"), lease=1)
    sender, receiver = cluster.group()
    transfer = cluster.pool.submit(cluster.broadcast, sender, [receiver], noise(12 * MIB))
    eventually(lambda: receiver.stats().received_multicast_bytes)
    cluster.hosts[1].block(f"ip saddr {cluster.lab.switch.address}")
    eventually(lambda: len(sender.members) == 1)
    assert not transfer.done()
    transfer.result()
