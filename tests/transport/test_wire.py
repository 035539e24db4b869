import pytest
from hypothesis import given
from hypothesis import strategies as st

from shufflecast.transport import wire
from shufflecast.transport.keys import Seal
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


@given(st.sampled_from([b"", b"\1\1", b"\1\4", b"\1\5", b"\2\1"]), st.binary(max_size=90))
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
