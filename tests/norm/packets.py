"""NORM packets written by hand from RFC 5740, and damage to do to them."""

import socket
import struct

from shufflecast_norm._norm import lib

KEY = bytes(range(16))


def _head(kind, words, node, sequence=0):
    return struct.pack("!BBHI", 0x10 | kind, words, sequence, node)


def coding(size, segment=1400, block=64, parity=0):
    return struct.pack("!BBHIHBB", 64, 3, size >> 32, size & 0xFFFFFFFF, segment, block, parity)


def data(node, instance, payload, *, object_id=0, extension=None, flags=0, symbol=0):
    extension = coding(len(payload)) if extension is None else extension
    fields = struct.pack("!HBBBBHI", instance, 100, 0, flags, 5, object_id, symbol)
    return _head(2, 5 + len(extension) // 4, node) + fields + extension + payload


def info(node, instance, payload, size, object_id=0):
    fields = struct.pack("!HBBBBH", instance, 100, 0, 4, 5, object_id)
    return _head(1, 7, node) + fields + coding(size) + payload


def command(node, instance, flavour, object_id=0):
    """FLUSH (1) or SQUELCH (3)."""
    return _head(3, 5, node) + struct.pack("!HBBBBHI", instance, 100, 0, flavour, 5, object_id, 0)


def probe(node, instance):
    fields = struct.pack("!HBBBBHQ", instance, 100, 0, 4, 0, 1, 1)
    return _head(3, 7, node) + fields + bytes([128, 0, 1, 1]) + struct.pack("!IBBH", 2, 1, 9, 9)


def nack(node, instance, sender):
    items = struct.pack("!BBHI", 5, 0, 0, 1) + struct.pack("!BBHI", 5, 0, 0, 9)
    request = struct.pack("!BBH", 2, 1, len(items)) + items
    return _head(4, 6, node) + struct.pack("!IHHQ", sender, instance, 0, 0) + request


def ack(node, instance, sender):
    feedback = struct.pack("!BBHBBHHH", 3, 3, 1, 0, 9, 9, 9, 0)
    return _head(5, 9, node) + struct.pack("!IHBBQ", sender, instance, 1, 0, 0) + feedback


def stamped(packet, counter=1, key=KEY):
    header = 4 * packet[1]
    head = bytes([packet[0], packet[1] + 3]) + packet[2:header] + struct.pack("!BBI", 1, 3, counter)
    covered = head + (len(packet) + 12).to_bytes(6, "little")
    covered += b"" if packet[0] & 0x0F == 2 else packet[header:]
    tag = lib.sc_siphash(key, covered, len(covered)).to_bytes(8, "little")[:6]
    return head + tag + packet[header:]


def whole_object(node, object_id, size, segment=300, block=16):
    """Its info and its segments in order, for sizes at which all blocks have one length."""
    layout = coding(size, segment, block)
    packets = [info(node, 1, b"name", size, object_id)]
    packets[0] = packets[0][:16] + layout + packets[0][28:]
    for index, start in enumerate(range(0, size, segment)):
        symbol = index // block << 8 | index % block
        payload = bytes([index % 256]) * min(segment, size - start)
        packets.append(
            data(node, 1, payload, object_id=object_id, extension=layout, flags=4, symbol=symbol)
        )
    return packets


def samples(node, instance, other):
    return [
        data(node, instance, bytes(100)),
        data(node, instance, bytes(1400), extension=coding(200_000, parity=4), flags=4),
        info(node, instance, bytes(50), 200_000),
        command(node, instance, 1),
        command(node, instance, 3),
        probe(node, instance),
        nack(node, instance, other),
        ack(node, instance, other),
    ]


def damaged(packet, rng):
    packet = bytearray(packet)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(min(len(packet), 48))
        packet[at] = rng.choice([0, 1, 255, rng.randrange(256), packet[at] ^ 1 << rng.randrange(8)])
    if rng.random() < 0.2:
        del packet[rng.randrange(len(packet)) :]
    return bytes(packet)


def loopback_socket():
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
    return sock
