"""A non-member on the same network, who sees every packet and may send any."""

import contextlib
import random
import socket
import struct
import time
from pathlib import Path

import pytest
import zmq

from shufflecast.transport.carriers.connection import Outgoing
from shufflecast.transport.carriers.zeromq import _key_pair
from shufflecast.transport.protocol import wire
from shufflecast.transport.protocol.duty import Chunk
from shufflecast.transport.sealer import Sealer
from shufflecast_bench.lab import MULTICAST
from tests.norm import packets
from tests.sdk.conftest import MIB, eventually, noise

NORM_PORT, DATAGRAM_PORT = 7601, 7602
LONG = 300_000  # too long for a first burst, so NORM carries it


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


@pytest.mark.parametrize(("port", "size"), [(DATAGRAM_PORT, 20), (NORM_PORT, LONG)])
def test_a_replayed_message_comes_once_and_never_to_a_later_member(cluster, outsider, port, size):
    sender, receiver = cluster.group(2)
    spy = outsider(sender, port)
    cluster.broadcast(sender, [receiver], noise(size))
    heard, newcomer = spy.overheard(), cluster.join()
    assert sum(map(len, heard)) > size
    sender.wait_for(3, timeout=30)
    spy.send(heard * 2)
    nothing_for(receiver)
    nothing_for(newcomer)
    meter = newcomer._endpoint.engine._network.multicast.layer.meter(sender.member_id)
    assert port != NORM_PORT or meter.packets >= len(heard)
    cluster.broadcast(sender, [receiver, newcomer], b"the next one")


@pytest.mark.parametrize("encrypt", [False, True])
@pytest.mark.parametrize("size", [60_000, MIB])
def test_a_byte_changed_on_the_way_is_never_delivered(lab_cluster, encrypt, size):
    cluster = lab_cluster(2)
    sender, receiver = cluster.group(encrypt=encrypt)
    one_packet = f"{MULTICAST} udp length > 1000 numgen inc mod 1000000 30"
    fault = cluster.hosts[1].rule(one_packet, "@th,4000,64 set 0x0123456789abcdef")
    cluster.broadcast(sender, [receiver], noise(size))
    assert (fault.packets, receiver.stats().rejected_chunks) == (1, 1)


@pytest.mark.parametrize("encrypt", [False, True])
def test_one_member_that_asks_for_encryption_hides_every_payload(cluster, outsider, encrypt):
    sender, receiver = cluster.join(), cluster.join(encrypt=encrypt)
    sender.wait_for(2, timeout=30)
    spies = [outsider(sender), outsider(sender, DATAGRAM_PORT)]
    channel = receiver.datagrams
    for size in (1200, LONG):
        cluster.broadcast(sender, [receiver], b"confidential" * (size // 12))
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
    group.send(bytes({LONG}))
    print(len(group.recv().data), len(group.datagrams.drain()))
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
    peer.send(noise(5000), 60)
    assert victim.stdout.readline() == "5000 0\n"
    peer.recv(60)
    # The datagram, and the pieces of a burst.
    others = datagram_spy.overheard()
    assert {packet[0] for packet in others} == {1, 2}
    datagram_spy.send(packets.damaged(rng.choice(others), rng) for _ in range(4000))
    assert resident(victim) - before < 32 * MIB
    peer.send(b"unharmed", 60)
    assert victim.stdout.readline() == "8 0\n"
    assert peer.recv(60).data == bytes(LONG)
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


def test_the_stream_port_takes_nothing_from_outsiders_and_no_replay(cluster):
    sender, receiver = cluster.group(2)
    key, place = (
        receiver._endpoint.membership.place.key,
        ("127.0.0.1", receiver.members[1].direct_port),
    )

    def connection(key, serial, message):
        with socket.create_connection(place) as sock:
            end = Outgoing(sock, key, (sender.member_id, receiver.member_id), serial, bulk=True)
            header = wire.Header(wire.Kind.CHUNK, sender.member_id, 9, serial, len(message))
            end.add_chunk(Chunk(header, *Sealer(key).close(header, memoryview(message))), 0)
            end.write()

    connection(key, 2, b"by a member's key")
    assert receiver.recv(10).data == b"by a member's key"
    connection(bytes(32), 3, b"forged")
    connection(key, 2, b"on a greeting that was used before")
    rng = random.Random(1)
    for _ in range(100):
        with socket.create_connection(place) as raw, contextlib.suppress(OSError):
            raw.sendall(rng.randrange(70).to_bytes(4, "big") + rng.randbytes(200))
    eventually(lambda: receiver.stats().rejected_chunks == 102)
    nothing_for(receiver)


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
