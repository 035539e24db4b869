"""Malformed packets stop in the C layer, before libnorm parses them."""

import random
import struct
import subprocess
import time
from pathlib import Path

import pytest

import shufflecast_norm as norm
from shufflecast_norm._norm import lib
from tests.conftest import require
from tests.norm import packets
from tests.norm.conftest import GROUP, PORT, completed
from tests.norm.packets import coding, data, stamped

LAYER = (
    "clock.c",
    "express.c",
    "packet.c",
    "pool.c",
    "receive.c",
    "stamp.c",
    "tap.c",
    "transmit.c",
)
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
STAMPED = stamped(data(7, 1, b"x"))
UNWANTED = {
    "no stamp": data(7, 1, b"x"),
    "another key": stamped(data(7, 1, b"x"), key=bytes(16)),
    "a changed header": STAMPED[:15] + b"\x09" + STAMPED[16:],
    "a changed length": STAMPED + b"y",
    "a changed request": stamped(packets.nack(7, 1, 2))[:-1] + b"\xff",
    "another node": stamped(data(8, 1, b"x")),
    "a stream": stamped(data(7, 1, bytes(20), flags=0x20)),
    "a file": stamped(data(7, 1, b"x", flags=0x10)),
    "tiny segments": stamped(data(7, 1, b"x", extension=coding(2**20, segment=1))),
}


def feed(sent):
    with packets.loopback_socket() as sock:
        for packet in sent:
            sock.sendto(packet, (GROUP, PORT))


@pytest.fixture
def restricted(open_session):
    receiver = open_session(2)
    receiver.layer.restrict([7], packets.KEY)
    receiver.start_receiver()
    return receiver


@pytest.mark.parametrize("name", MALFORMED)
def test_malformed_packets_are_dropped(open_session, name):
    receiver = open_session(2)
    receiver.start_receiver()
    feed([MALFORMED[name], GOOD])
    assert completed(receiver).data == b"good"
    assert receiver.layer.counters().rejected_packets == 1


@pytest.mark.parametrize("name", UNWANTED)
def test_a_restricted_session_takes_only_its_nodes_data(restricted, name):
    feed([UNWANTED[name], stamped(GOOD)])
    assert completed(restricted).data == b"good"
    assert restricted.layer.counters().rejected_packets == 1


def test_old_packets_and_repeated_feedback_are_replays(restricted):
    flush, nack = packets.command(7, 1, 1), stamped(packets.nack(7, 1, 2), 5)
    late, ancient = stamped(GOOD, 2**32 - 10), stamped(flush, 2**32 - 5000)
    feed([stamped(flush, 100), nack, nack, ancient, late])
    assert completed(restricted).data == b"good"
    assert restricted.layer.counters().rejected_packets == 2


@pytest.mark.parametrize("size", [0, 7, 8, 44, 61])
def test_siphash_agrees_with_openssl(size):
    require("openssl")
    message = random.Random(size).randbytes(size)
    options = ["-macopt", f"hexkey:{packets.KEY.hex()}", "-macopt", "size:8", "-binary"]
    expected = subprocess.check_output(["openssl", "mac", *options, "SIPHASH"], input=message)
    assert lib.sc_siphash(packets.KEY, message, size).to_bytes(8, "little") == expected


def test_the_meter_counts_gaps_across_the_wrap_but_not_late_packets(restricted):
    numbered = [
        (packets.command(7, 1, 1), number) for number in (65531, 65532, 65534, 65533, 65535, 2)
    ]
    feed(stamped(p[:2] + struct.pack("!H", n) + p[4:]) for p, n in [*numbered, (GOOD, 3)])
    completed(restricted)
    meter = restricted.layer.meter(7)
    assert (meter.packets, meter.expected, meter.sequence, meter.scattered) == (7, 9, 3, 1)
    assert abs(meter.arrival - time.time()) < 60


@pytest.mark.parametrize("late", [None, 0, 1, 2, 17, 47, 48])
def test_an_object_is_the_same_whichever_packet_comes_late(restricted, late):
    sent = packets.whole_object(7, 1, 48 * 300 - 5)
    expected = b"".join(packet[32:] for packet in sent[1:])
    if late is not None:
        sent += [packets.command(7, 1, 1, object_id=1), sent.pop(late)]
    feed(stamped(packet, counter) for counter, packet in enumerate(sent))
    item = completed(restricted)
    assert (item.data, item.size, item.info) == (expected, len(expected), b"name")


def test_an_object_in_order_stays_out_of_libnorm_until_it_is_whole(restricted):
    *most, last = (stamped(packet) for packet in packets.whole_object(7, 1, 48 * 300))
    feed(most)
    assert restricted.instance.next_event(0.3) is None
    feed([last])
    assert completed(restricted).size == 48 * 300


def run_sanitized(fuzzer, parts, folder, stream=b""):
    """Build a fuzzer with some of the C sources, run it, and return the counts that it prints."""
    require("gcc")
    sources = Path(norm.__file__).with_name("csrc")
    program = folder / "fuzzer"
    command = ["gcc", "-g", "-O1", "-Wall", "-Wextra", "-Werror", "-D_GNU_SOURCE"]
    command += ["-DSC_LAYER_LINKED=1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    command += [f"-I{sources}", Path(__file__).with_name(fuzzer), "-o", program]
    subprocess.run(command + [sources / name for name in parts], check=True)
    # Some kernels randomise addresses more widely than older sanitizers can map.
    result = subprocess.run(
        ["setarch", "-R", program], input=stream, capture_output=True, timeout=120
    )
    assert result.returncode == 0, result.stderr.decode()
    return [int(count) for count in result.stdout.split()]


def test_the_lane_survives_forged_and_contradictory_pieces_under_sanitizers(tmp_path):
    counts = run_sanitized("fuzz_lane.c", ["frames.c", "proof.c", "stamp.c"], tmp_path)
    assert len(counts) == 5
    assert min(counts) > 1000


def test_the_layer_survives_fuzzing_under_sanitizers(tmp_path):
    rng, seeds = random.Random(3), packets.samples(7, 1, 2)
    corpus = seeds + [packets.damaged(rng.choice(seeds), rng) for _ in range(60_000)]
    for object_id in range(1, 600):
        whole = packets.whole_object(7, object_id, 48 * 300 - rng.randrange(300))
        corpus += [packets.damaged(p, rng) if rng.random() < 0.01 else p for p in whole]
    stream = b"".join(struct.pack("H", len(packet)) + packet for packet in corpus)
    passed, refused, carried = run_sanitized("fuzz_layer.c", LAYER, tmp_path, stream)
    assert passed + refused == len(corpus)
    assert min(passed, refused, carried) > 10_000
