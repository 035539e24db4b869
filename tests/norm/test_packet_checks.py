"""Malformed packets stop in the C layer, before libnorm parses them."""

import random
import struct
import subprocess
import time
from pathlib import Path

import pytest

import shufflecast_norm as norm
from tests.conftest import require
from tests.norm import packets
from tests.norm.conftest import GROUP, PORT, completed
from tests.norm.packets import coding, data

GOOD = data(7, 1, b"good", object_id=1)
MALFORMED = {
    "empty": b"",
    "truncated": GOOD[:20],
    "another version": b"\x22" + GOOD[1:],
    "header shorter than its type's": GOOD[:1] + b"\x02" + GOOD[2:],
    "empty extension": data(7, 1, b"x", extension=bytes(4)),
    "extension past the header": data(7, 1, b"x", extension=b"\x01\x09\x00\x00"),
    "segment size zero": data(7, 1, b"", extension=coding(10, segment=0)),
    "block size zero": data(7, 1, b"x", extension=coding(10, block=0)),
    "too many symbols": data(7, 1, b"x", extension=coding(10, block=200, parity=200)),
    "payload over the segment": data(7, 1, bytes(300), extension=coding(300, segment=299)),
    "huge object": data(7, 1, b"x", extension=coding(2**32 - 1)),
    "request past the end": packets.nack(7, 1, 2)[:-3],
}
UNWANTED = {
    "another node": data(8, 1, b"x"),
    "another instance": data(7, 2, b"x"),
    "a stream": data(7, 1, bytes(20), flags=0x20),
    "a file": data(7, 1, b"x", flags=0x10),
    "tiny segments": data(7, 1, b"x", extension=coding(2**20, segment=1)),
}


def check_rejected(receiver, packet):
    with packets.loopback_socket() as sock:
        sock.sendto(packet, (GROUP, PORT))
        sock.sendto(GOOD, (GROUP, PORT))
    assert completed(receiver).data == b"good"
    assert receiver.layer.counters().rejected_packets == 1


@pytest.mark.parametrize("name", MALFORMED)
def test_malformed_packets_are_dropped(open_session, name):
    receiver = open_session(2)
    receiver.start_receiver()
    check_rejected(receiver, MALFORMED[name])


@pytest.mark.parametrize("name", UNWANTED)
def test_a_restricted_session_takes_only_its_nodes_data(open_session, name):
    receiver = open_session(2)
    receiver.layer.restrict([7], instance_id=1)
    receiver.start_receiver()
    check_rejected(receiver, UNWANTED[name])


def test_the_meter_counts_gaps_across_the_wrap_but_not_late_packets(open_session):
    receiver = open_session(2)
    receiver.layer.restrict([7], instance_id=1)
    receiver.start_receiver()
    with packets.loopback_socket() as sock:
        for sequence in (65533, 65535, 65534, 2):
            flush = packets.command(7, 1, 1)
            sock.sendto(flush[:2] + struct.pack("!H", sequence) + flush[4:], (GROUP, PORT))
        sock.sendto(GOOD[:2] + struct.pack("!H", 3) + GOOD[4:], (GROUP, PORT))
    completed(receiver)
    meter = receiver.layer.meter(7)
    assert (meter.packets, meter.expected, meter.sequence) == (5, 7, 3)
    assert abs(meter.arrival - time.time()) < 60


def test_the_layer_survives_fuzzing_under_sanitizers(tmp_path):
    require("gcc")
    sources = Path(norm.__file__).with_name("csrc")
    program = tmp_path / "fuzz_layer"
    command = ["gcc", "-g", "-O1", "-Wall", "-Wextra", "-Werror", "-D_GNU_SOURCE"]
    command += ["-DSC_LAYER_LINKED=1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    command += [f"-I{sources}", Path(__file__).with_name("fuzz_layer.c"), "-o", program]
    command += [sources / name for name in ("packet.c", "receive.c", "tap.c", "transmit.c")]
    subprocess.run(command, check=True)
    rng, seeds = random.Random(3), packets.samples(7, 1, 2)
    corpus = seeds + [packets.damaged(rng.choice(seeds), rng) for _ in range(100_000)]
    feed = b"".join(struct.pack("H", len(packet)) + packet for packet in corpus)
    # Some kernels randomise addresses more widely than older sanitizers can map.
    result = subprocess.run(["setarch", "-R", program], input=feed, capture_output=True, timeout=120)
    assert result.returncode == 0, result.stderr.decode()
    passed, refused, carried = map(int, result.stdout.split())
    assert passed + refused == len(corpus)
    assert min(passed, refused, carried) > 10_000
