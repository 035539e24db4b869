"""Objects into one message and back."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shufflecast import InvalidArgumentError
from shufflecast.payloads.objects import LARGE, locate, pack, unpack
from tests.payloads.arrays import arrays, same


@given(st.lists(arrays() | arrays(shape=st.just((70, 61))), max_size=4), st.integers(0, 63))
def test_arrays_come_back_equal_and_writable_and_large_ones_aligned(sent, offset):
    message = memoryview(bytearray(offset) + b"".join(pack(sent)))[offset:]
    for before, after in zip(sent, unpack(message), strict=True):
        assert same(before, after)
        assert after.flags.writeable
        assert after.flags.aligned
        assert after.nbytes < LARGE or after.ctypes.data % 64 == 0


def test_thousands_of_small_arrays_make_few_parts():
    sent = [np.full(10, n) for n in range(5000)]
    parts = pack(sent)
    assert len(parts) < 20
    assert np.array_equal(unpack(memoryview(b"".join(parts))), sent)


def test_a_message_of_format_1_opens():
    stream = b"\x80\x05\x97."  # The next buffer.
    head = b"SFOB\1\0\0\0" + b"".join(n.to_bytes(8, "little") for n in (1, len(stream), 3))
    assert unpack(memoryview((head + stream).ljust(64, b"\0") + b"abc")) == b"abc"


def test_a_later_format_is_named():
    with pytest.raises(InvalidArgumentError, match="in format 2"):
        locate(memoryview(b"SFOB\2".ljust(64, b"\0")))


@given(st.binary(max_size=60))
def test_other_bytes_are_refused_or_located_inside_the_message(rest):
    data = memoryview(b"SFOB\1\0\0\0" + rest)
    with contextlib.suppress(InvalidArgumentError):
        assert locate(data)[-1].stop == len(data)
    with pytest.raises(InvalidArgumentError, match="not sent by send_object"):
        locate(memoryview(b"-" + rest))
