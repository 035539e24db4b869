import select

import pytest

import shufflecast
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
