"""Numbered UDP packets between a lab's nodes, to see what a network does to them."""

import contextlib
import socket
import struct
import time

GROUP, PORT = "239.1.2.3", 5000
UDP_SEGMENT, UDP_GRO = 103, 104
HEADERS = 14 + 20 + 8


def send(node, count, *, to=GROUP, size=100, batch=20):
    """Send numbered packets in GSO batches."""
    with node.enter(), socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.bind((node.address, 0))
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, size)
        for first in range(0, count, batch):
            numbers = range(first, min(first + batch, count))
            packets = (struct.pack("!I", number).ljust(size) for number in numbers)
            sender.sendto(b"".join(packets), (to, PORT))


def heard(receiver, expected=0):
    """The numbers that arrive, waiting patiently for ``expected`` and briefly for any more."""
    numbers = []
    with contextlib.suppress(TimeoutError):
        for _ in range(10_000):
            receiver.settimeout(5 if len(numbers) < expected else 0.05)
            numbers.append(struct.unpack_from("!I", receiver.recv(9000))[0])
    return numbers


def reaches(source, receiver, **options):
    send(source, 1, **options)
    return heard(receiver) == [0]


def eventually(condition):
    for _ in range(200):
        if condition():
            return True
        time.sleep(0.05)
    return False
