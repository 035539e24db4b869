import random
import select
import socket
import struct
import tracemalloc

import pytest

import shufflecast
from shufflecast.pieces import Joiner, cut
from shufflecast_bench.lab import MULTICAST
from tests.sdk.conftest import noise


def test_one_packet_reaches_all_and_the_largest_fits_the_mtu(lab_cluster):
    cluster = lab_cluster(4, mtus={3: 1280})
    members = cluster.group(encrypt=True)
    sender, *channels = (member.datagrams for member in members)
    arrivals = [host.rule(f"{MULTICAST} ip length 1280", "") for host in cluster.hosts[1:]]
    data = noise(sender.max_size)
    sender.send(data)
    for channel in channels:
        message = channel.recv(10)
        assert (message.data, message.sender) == (data, members[0].member_id)
    assert [rule.packets for rule in arrivals] == [1, 1, 1]
    with pytest.raises(ValueError, match=f"at most {len(data)} bytes"):
        sender.send(data + b"!")


def test_to_names_one_member(cluster):
    members = cluster.group(3)
    sender, chosen, other = (member.datagrams for member in members)
    sender.send(bytearray(b"for one"), to=members[1].member_id)
    sender.send(b"for nobody", to=99)
    assert select.select([chosen], [], [], 10)[0]
    assert [message.data for message in chosen.drain()] == [b"for one"]
    assert (sender.drain(), other.drain()) == ([], [])
    with pytest.raises(shufflecast.DeadlineError):
        other.recv(0.05)


def test_close_ends_a_waiting_recv(cluster):
    member = cluster.join()
    waiting = cluster.pool.submit(member.datagrams.recv)
    member.close()
    assert isinstance(waiting.exception(10), shufflecast.GroupClosedError)


@pytest.mark.parametrize("options", [{}, {"encrypt": True}, {"batching": False}])
def test_a_long_datagram_crosses_the_senders_link_once(lab_cluster, options):
    cluster = lab_cluster(3, mtus={2: 1280})
    members = cluster.group(**options)
    sender, *channels = (member.datagrams for member in members)
    assert sender.max_long_size() == 80 * 1024
    sizes = (0, sender.max_size, sender.max_size + 1, 8192, 80 * 1024)
    before = cluster.hosts[0].counters()
    for size in sizes:
        sender.send_long(noise(size))
        assert [channel.recv(10).data for channel in channels] == [noise(size)] * 2
    assert sum(sizes) < (cluster.hosts[0].counters() - before).tx_bytes < 1.5 * sum(sizes)
    sender.send_long(noise(9000), to=members[1].member_id)
    assert (channels[0].recv(10).data, channels[1].drain()) == (noise(9000), [])
    with pytest.raises(ValueError, match="at most 81920 bytes"):
        sender.send_long(bytes(80 * 1024 + 1))


def test_a_lost_piece_loses_its_datagram_and_no_other(lab_cluster):
    cluster = lab_cluster(2)
    sender, receiver = (member.datagrams for member in cluster.group(batching=False))
    fault = cluster.hosts[1].drop(1, skip=2, match=f"{MULTICAST} @th,64,8 1")
    for seed in (1, 2):
        sender.send_long(noise(8192, seed))
    assert (receiver.recv(10).data, receiver.drain()) == (noise(8192, 2), [])
    assert fault.packets == 1


def test_datagrams_that_the_kernel_hands_over_together_all_arrive(cluster):
    members = cluster.group(2)
    sender, receiver = (member.datagrams for member in members)
    for word in (b"one", b"two", b"six"):
        sender.send(word, to=members[1].member_id)
    own = receiver._own
    packets = [own.recv(100) for _ in range(3) if select.select([own], [], [], 10)[0]]
    segments = [(socket.SOL_UDP, 103, struct.pack("H", len(packets[0])))]
    sender._own.sendmsg(packets, segments, 0, own.getsockname())
    assert receiver.recv(10).data == b"one"
    assert select.select([receiver], [], [], 0)[0]
    assert [message.data for message in receiver.drain()] == [b"two", b"six"]
    assert not select.select([receiver], [], [], 0)[0]


def test_pieces_join_in_any_order_and_stray_ones_take_bounded_memory():
    chance, joiner = random.Random(1), Joiner(4, 5000)
    wholes = {b"%04d" % size + noise(size) for size in (1, 91, 92, 182, 5000)}
    pieces = [piece for whole in wholes for piece in cut(whole[:4], whole[4:], 100)]
    chance.shuffle(pieces)
    assert set(map(joiner.add, pieces)) - {None} == wholes
    assert not any(map(joiner.add, cut(b"long", bytes(6000), 100)))
    tracemalloc.start()
    try:
        for number in range(5000):
            first = cut(b"%04d" % number, bytes(2000), 1000)[0]
            assert not joiner.add(first[: chance.choice((3, 9, 1000))])
        assert tracemalloc.get_traced_memory()[0] < 300_000
    finally:
        tracemalloc.stop()
