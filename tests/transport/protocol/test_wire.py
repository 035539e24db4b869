import contextlib
import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shufflecast.transport.keys import Seal
from shufflecast.transport.protocol import wire
from shufflecast.transport.protocol.framing import Framer, prefix
from shufflecast_norm import Meter

HEADER = wire.Header(wire.Kind.CHUNK, sender=2, horizon=3, number=4, size=2**32 + 5, offset=6)
CREDIT = wire.Credit(2, 3, wire.State.FULL, 4, 5, 6, 7, Meter(8, 9, 10, 0.5, 11, 12))


@pytest.mark.parametrize(
    ("frame", "text"),
    [
        (HEADER, "01 01 00000002 00000003 0000000000000004 0000000100000005 0000000000000006"),
        (
            CREDIT,
            "01 05 00000002 0000000000000003 02 0000000000000004 0000000000000005 0000000000000006"
            " 0000000000000007 0000000000000008 0000000000000009 000000000000000a"
            " 3fe0000000000000 000b 000000000000000c",
        ),
    ],
)
def test_version_1_stays_as_it_is(frame, text):
    assert frame.encode() == bytes.fromhex(text)
    assert wire.decode(bytes.fromhex(text)) == frame


@given(st.sampled_from([b"", b"\1\1", b"\1\4", b"\1\5", b"\3\1"]), st.binary(max_size=90))
def test_any_bytes_decode_faithfully_or_are_refused(start, rest):
    frame = start + rest
    try:
        decoded = wire.decode(frame)
    except wire.MalformedError:
        assert frame[:2] not in (b"\1\1", b"\1\4") or len(frame) < wire.HEADER_SIZE
    else:
        assert frame.startswith(decoded.encode()[: wire.HEADER_SIZE])


@given(st.booleans(), st.sampled_from([1, 2**14 - 1, 2**14]), st.integers(0, 2), st.integers(0))
def test_a_seal_opens_only_what_was_closed(encrypt, size, part, bit):
    def opened(seal, header, proof, data):
        return seal.open(bytes(header), bytes(proof), memoryview(data), encrypted=encrypt)

    seal, header, payload = Seal(bytes(32), "chunk"), HEADER.encode(), b"p" * size
    parts = [bytearray(each) for each in (header, *seal.close(header, payload, encrypt=encrypt))]
    assert opened(seal, *parts) == payload
    assert opened(Seal(bytes(31) + b"\1", "chunk"), *parts) is None
    assert opened(Seal(bytes(32), "datagram"), *parts) is None
    assert opened(seal, parts[0], parts[1], parts[2][:-1]) is None
    parts[part][bit // 8 % len(parts[part])] ^= 1 << bit % 8
    assert opened(seal, *parts) is None


words, longs = st.integers(0, 2**32 - 1), st.integers(0, 2**64 - 1)
ids = st.lists(words, max_size=5).map(tuple)
headers = st.builds(
    wire.Header,
    st.sampled_from([1, 2, 3, 4, 6]),
    *(words, words, longs, longs, longs),
    *(st.integers(1, 2), st.sampled_from([0, wire.MAX_MANIFEST]), st.integers(0, 1), words),
)
sizes = st.integers(0, 65535)
frames = st.one_of(
    headers,
    st.builds(
        wire.Assignment,
        headers,
        st.builds(wire.Role, words, st.booleans(), words, sizes, ids, ids, ids),
    ),
    st.builds(wire.Tally, words, words, st.just(CREDIT)),
    st.builds(wire.Survey, longs, st.booleans()),
    st.builds(wire.Report, st.lists(st.tuples(words, sizes), max_size=4).map(tuple)),
    st.builds(wire.Complaint, longs, words, words, st.booleans()),
)


@pytest.mark.parametrize(
    ("frame", "text"),
    [
        (
            wire.Header(1, 2, 3, 4, 5, 6, 7, 8, 9, 10),
            "02 01 00000002 00000003 0000000000000004 0000000000000005 0000000000000006"
            " 0007 00000008 00000009 0000000a",
        ),
        (wire.Survey(3, True), "02 09 0000000000000003 01"),
        (wire.Report(((4, 1500),)), "02 0a 00000004 05dc"),
        (wire.Complaint(1, 2, 3, True), "02 0b 0000000000000001 00000002 00000003 01"),
        (wire.Tally(1, 2, CREDIT), "02 08 00000001 00000002" + CREDIT.encode().hex()),
        (
            wire.Assignment(wire.Header(3, 0, 0, 0, 0), wire.Role(1, True, 2, 3, (4,), (5,), (6,))),
            f"02 07 00000001 01 00000002 0003 0001 0001 0203 {'00' * 32} 0001 {'00' * 12}"
            " 00000004 00000005 00000006",
        ),
    ],
)
def test_version_2_stays_as_it_is(frame, text):
    assert frame.encode() == bytes.fromhex(text)


@settings(max_examples=400)
@given(frames, st.data())
def test_a_frame_round_trips_and_a_damaged_one_is_refused_or_read(frame, data):
    encoded = bytearray(frame.encode())
    assert wire.decode(bytes(encoded)) == frame
    at = data.draw(st.integers(0, len(encoded) - 1))
    encoded[at : at + data.draw(st.integers(0, 9))] = data.draw(st.binary(max_size=9))
    try:
        decoded = wire.decode(bytes(encoded))
    except wire.MalformedError:
        return
    assert wire.decode(decoded.encode())[:1] == decoded[:1]


@given(
    st.lists(st.tuples(st.sampled_from([0, 1, 100, 4088, 4092, 9000]), st.booleans()), max_size=9),
    st.lists(st.integers(1, 5000), min_size=1),
    st.binary(max_size=9),
)
def test_a_stream_is_cut_into_its_frames_however_it_is_read(shapes, reads, noise):
    sent = [(bytes([n]) * size, flag) for n, (size, flag) in enumerate(shapes)]
    stream = b"".join(prefix(len(frame), flag=flag) + frame for frame, flag in sent) + noise
    framer, got, at = Framer(9000, lambda size: memoryview(bytearray(size))), [], 0
    with contextlib.suppress(wire.MalformedError):
        for most in itertools.islice(itertools.cycle(reads), len(stream)):
            space = framer.space()
            assert 0 < len(space) <= 9008
            piece = stream[at : at + min(most, len(space))]
            space[: len(piece)], at = piece, at + len(piece)
            framer.filled(len(piece))
            got += iter(framer.next_frame, None)
            if at == len(stream):
                break
    assert [(bytes(frame), flag) for frame, flag in got[: len(sent)]] == sent


def test_an_idle_stream_keeps_no_long_frames_memory():
    framer = Framer(9000, lambda size: memoryview(bytearray(size)))
    stream, frames = prefix(9000, flag=True) + bytes(9000), []
    while stream:
        space = framer.space()
        piece, stream = stream[: len(space)], stream[len(space) :]
        space[: len(piece)] = piece
        framer.filled(len(piece))
        frames += iter(framer.next_frame, None)
    assert [len(frame) for frame, _ in frames] == [9000]
    assert len(framer.space().obj) < 9000
