"""The lane's own proofs are those of the BLAKE3 library, and no others pass."""

import contextlib
import random
import select
import socket

import pytest
from blake3 import blake3

from shufflecast_norm import ArgumentError
from shufflecast_norm.lane import MAX_PROVEN, Lane, place_of

KEYS = bytes(range(16)), bytes(range(32, 64))
HEADERS = [b"\1\1" + bytes(range(32)), b"\2\1" + bytes(range(46))]
PAYLOAD = random.Random(1).randbytes(MAX_PROVEN + 1)


def proof(header, payload, key=KEYS[1]):
    return blake3(header + payload, key=key).digest(28)


@pytest.fixture
def pass_on():
    """Sends from one lane to another. Returns the frame that came, and whether it was proven."""
    with contextlib.ExitStack() as opened:
        lanes = []
        for node in (1, 2):
            sockets = tuple(socket.socket(type=socket.SOCK_DGRAM) for _ in range(3))
            sockets[1].bind(("127.0.0.1", 0))
            lanes.append(Lane(node, KEYS, sockets, opened.enter_context(select.epoll()).fileno()))
            opened.callback(lanes[-1].close)
        place = place_of(*sockets[1].getsockname())

        def send(head, payload, prove=False):
            lanes[0].send(head, payload, 1500, [place], prove)
            frame, proven, _, _ = lanes[1].read(5, False)
            return bytes(frame), proven

        yield send


@pytest.mark.parametrize("header", HEADERS, ids=len)
def test_a_proof_agrees_with_the_library_at_every_length(pass_on, header):
    for size in range(MAX_PROVEN + 1):
        payload = PAYLOAD[:size]
        assert pass_on(header, payload, True) == (header + proof(header, payload) + payload, True)


@pytest.mark.parametrize("header", HEADERS, ids=len)
def test_a_changed_or_cut_frame_is_not_proven(pass_on, header):
    payload = PAYLOAD[:1100]
    frame = header + proof(header, payload) + payload
    assert pass_on(frame, b"")[1]
    for at in range(len(frame)):
        assert not pass_on(frame[:at] + bytes([frame[at] ^ 1 << at % 8]), frame[at + 1 :])[1]
        assert not at or not pass_on(frame[:at], b"")[1]
    assert not pass_on(header + proof(header, payload, bytes(32)), payload)[1]


def test_long_and_encrypted_chunks_are_left_to_the_application(pass_on):
    encrypted = b"\1\2" + HEADERS[0][2:]
    assert not pass_on(encrypted + proof(encrypted, b"x"), b"x")[1]
    assert not pass_on(HEADERS[0] + proof(HEADERS[0], PAYLOAD), PAYLOAD)[1]
    with pytest.raises(ArgumentError, match=f"at most {MAX_PROVEN} bytes"):
        pass_on(HEADERS[0], PAYLOAD, True)
