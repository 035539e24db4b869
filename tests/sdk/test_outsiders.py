"""A non-member on the same network, who sees every packet and may send any."""

import contextlib
import random
import socket
import struct
import time
from pathlib import Path

import pytest
import zmq

from shufflecast.transport import wire
from shufflecast.transport.unicast import _key_pair
from shufflecast_bench.lab import MULTICAST
from tests.norm import packets
from tests.sdk.conftest import MIB, noise

NORM_PORT, DATAGRAM_PORT = 7601, 7602


class Outsider:
    def __init__(self, address, port):
        self.target = (address, port)
        self.source = None
        self.sock = packets.loopback_socket()
        self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * MIB)
        self.sock.bind(self.target)
        request = socket.inet_aton(address) + socket.inet_aton("127.0.0.1")
        self.sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)

    def overheard(self):
        heard = []
        with contextlib.suppress(BlockingIOError):
            for _ in range(100_000):
                packet, self.source = self.sock.recvfrom(65536, socket.MSG_DONTWAIT)
                heard.append(packet)
        return heard

    def send(self, forged, target=None):
        with packets.loopback_socket() as sock:
            for count, packet in enumerate(forged):
                sock.sendto(packet, target or self.target)
                if count % 50 == 49:
                    time.sleep(0.001)


@pytest.fixture
def outsider():
    with contextlib.ExitStack() as opened:

        def make(group, port=NORM_PORT):
            made = Outsider(group.address, port)
            opened.enter_context(made.sock)
            return made

        yield make


def nothing_for(group):
    with pytest.raises(TimeoutError):
        group.recv(0.3)


def test_a_replayed_message_comes_once_and_never_to_a_later_member(cluster, outsider):
    sender, receiver = cluster.group(2)
    spy = outsider(sender)
    cluster.broadcast(sender, [receiver], b"pay 5 to account 1")
    heard, newcomer = spy.overheard(), cluster.join()
    sender.wait_for(3, timeout=30)
    spy.send(heard * 2)
    nothing_for(receiver)
    nothing_for(newcomer)
    assert newcomer._endpoint.engine._multicast.layer.meter(sender.member_id).packets >= len(heard)
    cluster.broadcast(sender, [receiver, newcomer], b"the next one")


@pytest.mark.parametrize("encrypt", [False, True])
def test_a_byte_changed_on_the_way_is_never_delivered(lab_cluster, encrypt):
    cluster = lab_cluster(2)
    sender, receiver = cluster.group(encrypt=encrypt)
    one_packet = f"{MULTICAST} udp length > 1000 numgen inc mod 1000000 30"
    fault = cluster.hosts[1].rule(one_packet, "@th,4000,64 set 0x0123456789abcdef")
    cluster.broadcast(sender, [receiver], noise(MIB))
    assert (fault.packets, receiver.stats().rejected_chunks) == (1, 1)


@pytest.mark.parametrize("encrypt", [False, True])
def test_one_member_that_asks_for_encryption_hides_every_payload(cluster, outsider, encrypt):
    sender, receiver = cluster.join(), cluster.join(encrypt=encrypt)
    sender.wait_for(2, timeout=30)
    spies = [outsider(sender), outsider(sender, DATAGRAM_PORT)]
    channel = receiver.datagrams
    cluster.broadcast(sender, [receiver], b"confidential" * 100)
    sender.datagrams.send(b"confidential")
    assert channel.recv(10).data == b"confidential"
    for spy in spies:
        heard = b"".join(spy.overheard())
        assert heard
        assert (b"confidential" in heard) is not encrypt


def resident(process):
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * 4096


@pytest.mark.parametrize("options", ["", "fec=4, congestion='tfmcc'"])
def test_a_storm_of_damaged_packets_harms_nothing(cluster, outsider, options):
    peer = cluster.join()
    victim = cluster.process(f"""
group = join(size=2, {options})
group.datagrams.send(b"hello")
while True:
    group.send(bytes(100_000))
    print(bytes(group.recv().data), len(group.datagrams.drain()))
""")
    spy, datagram_spy = outsider(peer), outsider(peer, DATAGRAM_PORT)
    peer.recv(60)
    genuine = spy.overheard()
    instance = int.from_bytes(genuine[0][8:10], "big")
    # In the peer's name too, so that the victim would parse them as a receiver and as a sender.
    as_peer = [packet[:4] + struct.pack("!I", 1) + packet[8:] for packet in genuine]
    seeds = genuine + as_peer + 16 * packets.samples(1, instance, 2)
    before, rng = resident(victim), random.Random(4)
    spy.send(packets.damaged(rng.choice(seeds), rng) for _ in range(30_000))
    spy.send((packets.damaged(rng.choice(seeds), rng) for _ in range(10_000)), spy.source)
    spy.send(packets.data(node, instance, b"x") for node in range(3, 3000))
    (datagram,) = datagram_spy.overheard()
    datagram_spy.send(packets.damaged(datagram, rng) for _ in range(2000))
    assert resident(victim) - before < 32 * MIB
    peer.send(b"unharmed", 60)
    assert victim.stdout.readline() == "b'unharmed' 0\n"
    assert peer.recv(60).data == bytes(100_000)
    assert peer.stats().rejected_packets > 10_000


def test_the_unicast_port_takes_nothing_from_outsiders(cluster):
    sender, receiver = cluster.group(2)
    port = receiver.members[1].control_port
    frame = wire.Header(wire.Kind.CHUNK, sender.member_id, 9, 1, 6).encode() + b"forged"
    server_key = _key_pair(receiver._endpoint.membership.place.key, f"server {receiver.member_id}")[
        0
    ]
    with zmq.Context() as context, context.socket(zmq.PUSH) as plain:
        plain.linger = 0
        # Even the server's public key, were it to leak, does not let another client key in.
        with context.socket(zmq.PUSH) as curved:
            curved.linger, curved.curve_serverkey = 0, server_key
            curved.curve_publickey, curved.curve_secretkey = zmq.curve_keypair()
            for pusher in (plain, curved):
                pusher.connect(f"tcp://127.0.0.1:{port}")
                pusher.send(frame)
            with socket.create_connection(("127.0.0.1", port)) as raw:
                raw.sendall(noise(4096))
                nothing_for(receiver)
    cluster.broadcast(sender, [receiver], b"genuine")


def test_a_replayed_datagram_comes_once_and_never_to_a_later_member(cluster, outsider):
    sender, receiver = cluster.group(2)
    spy, channel = outsider(sender, DATAGRAM_PORT), receiver.datagrams
    for word in (b"one", b"two"):
        sender.datagrams.send(word)
    heard, newcomer = spy.overheard(), cluster.join().datagrams
    spy.send(heard * 2)
    sender.wait_for(3, timeout=30)
    sender.datagrams.send(b"three")
    assert [channel.recv(10).data for _ in range(3)] == [b"one", b"two", b"three"]
    assert newcomer.recv(10).data == b"three"
