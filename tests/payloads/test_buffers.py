"""Arrays into a message and out of it, with no network between."""

import array
import ctypes
import gc
import subprocess
import sys
import weakref
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shufflecast import InvalidBufferError
from shufflecast.payloads.buffers import source_of, target_of
from tests.payloads.arrays import arrays, carry, pairs, same

NUMBERS = st.sampled_from(["?", "i1", "u1", "i2", "u4", "i8", "f2", "f4", "f8", "c8", "c16"]).map(
    np.dtype
)


def by_interface(values):
    return SimpleNamespace(__array_interface__=values.__array_interface__, owner=values)


def by_dlpack(values):
    return SimpleNamespace(__dlpack__=values.__dlpack__, __dlpack_device__=values.__dlpack_device__)


def by_old_dlpack(values):
    return SimpleNamespace(__dlpack__=lambda: values.__dlpack__(), __dlpack_device__=lambda: (1, 0))


PROTOCOLS = st.sampled_from([np.asarray, memoryview, by_interface, by_dlpack, by_old_dlpack])


@settings(max_examples=300)
@given(pairs(), st.booleans())
def test_values_arrive_equal_whatever_the_memory_orders(pair, with_numpy):
    source, target = pair
    loading = {"return_value": np} if with_numpy else {"side_effect": ImportError}
    with mock.patch("importlib.import_module", **loading):
        assert carry(source, target) is None
    assert same(source, target)


@settings(max_examples=200)
@given(pairs(NUMBERS), PROTOCOLS, PROTOCOLS)
def test_the_protocols_agree_on_dtypes_and_places(pair, one, other):
    source, target = pair
    assert carry(one(source), other(target)) is None
    assert same(source, target)


@given(pairs(st.sampled_from(["M8[ns]", ">m8[s]", ">f4", "S3", "<U2", "V3"]).map(np.dtype)))
def test_numpys_interface_names_a_dtype_as_numpy_does(pair):
    source, target = pair
    assert carry(by_interface(source), target) is None
    assert same(source, target)


@given(arrays(NUMBERS))
def test_flat_targets_get_a_contiguous_array_as_it_lies_and_any_other_in_c_order(source):
    plain, typed = bytearray(source.nbytes), np.empty(source.size, source.dtype)
    assert (carry(source, plain), carry(source, typed)) == (None, None)
    assert plain == typed.tobytes() == source.tobytes("A")


@given(arrays(shape=st.tuples(st.integers(2, 4), st.integers(2, 4))))
def test_only_a_strided_array_is_copied(source):
    sent, into = np.asarray(source_of(source)[0]), np.asarray(target_of(source)[0])
    assert np.shares_memory(sent, source) == np.shares_memory(into, source) == source.flags.forc


def test_a_short_message_leaves_the_rest_of_a_strided_target_alone():
    base = np.full(8, 9, np.uint8)
    carry(b"\1\2", base[::2])
    assert base.tolist() == [1, 9, 2, 9, 9, 9, 9, 9]


def test_with_another_dtype_the_bytes_are_stored_as_they_came_and_both_are_named():
    source, target = np.arange(12, dtype="f4").reshape(3, 4).T, np.empty((4, 3), "i4")
    assert carry(source, target) == ("float32", "int32")
    assert target.tobytes() == source.tobytes("F")
    assert carry(np.ones(2, "M8[s]"), np.ones(2, "M8[ms]")) == ("datetime64[s]", "datetime64[ms]")
    assert carry(np.ones(2, ">f8"), array.array("d", [0, 0])) == (">f8", "float64")
    assert carry(np.ones(2, "u1"), np.ones(2, "i1")) == ("uint8", "int8")


def test_mere_bytes_clash_with_nothing():
    for flat in bytes(16), memoryview(bytes(32))[::2], np.zeros(16, "u1"):
        assert carry(flat, np.ones(2)) is None
    assert carry(np.ones(2), np.zeros(16, "u1")) is None
    assert carry(np.ones(2, "i1"), memoryview(bytearray(4))[::2]) is None


def test_the_longest_description_fits_and_still_tells_dtypes_apart():
    fields = [(f"\N{GRINNING FACE}{n}" * 50, "u1") for n in range(9)]
    one, other = (np.zeros([1] * 32, [*fields, ("last", last)]) for last in ("u1", "i1"))
    assert len(source_of(one)[1]) <= 1024 - 8 * 32  # NumPy 2 allows 32 more axes.
    assert carry(one, one.copy()) is None
    assert carry(one, other) is not None


@given(st.binary(max_size=40))
def test_a_description_that_cannot_be_read_is_ignored(description):
    values = np.zeros((2, 3))
    memory, target = target_of(values)
    memory[:] = np.arange(6.0).tobytes()
    target.clash(description)
    target.arrange(48, description)
    assert values.ravel().tolist() == list(range(6))


@pytest.mark.parametrize("protocol", [by_interface, by_dlpack])
def test_the_bytes_keep_their_array_alive_and_no_longer(protocol):
    values = np.arange(4.0)
    alive, (memory, _) = weakref.ref(values), source_of(protocol(values))
    del values
    gc.collect()
    assert alive() is not None
    del memory
    assert alive() is None


def test_an_interface_may_hold_its_data_in_a_buffer():
    interface = {"version": 3, "shape": (2, 2), "typestr": "|u1", "data": b"-abcd", "offset": 1}
    assert source_of(SimpleNamespace(__array_interface__=interface))[0] == b"abcd"
    with pytest.raises(InvalidBufferError, match="beyond its data"):
        source_of(SimpleNamespace(__array_interface__=interface | {"offset": 2}))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"a": 1}, "not dict.*send_object"),
        (np.array([{}]), "Python objects"),
        (np.zeros(1, "M8[s],O"), "Python objects"),
        (by_interface(np.zeros(1, "M8[s],O")), "Python objects"),
        (by_interface(np.array([{}])), "Python objects"),
        ((ctypes.py_object * 1)(), "Python objects"),
        (SimpleNamespace(__dlpack__=None, __dlpack_device__=lambda: (2, 0)), "not in the CPU"),
    ],
)
def test_what_is_not_plain_data_on_the_cpu_is_refused(data, cause):
    for side in source_of, target_of:
        with pytest.raises(InvalidBufferError, match=cause):
            side(data)


@pytest.mark.parametrize("protocol", [np.asarray, by_interface, by_dlpack])
def test_a_target_must_be_writable_in_every_element(protocol):
    with pytest.raises(InvalidBufferError, match="read-only"):
        target_of(protocol(np.frombuffer(bytes(8))))
    with pytest.raises(InvalidBufferError, match="share memory"):
        target_of(protocol(np.lib.stride_tricks.as_strided(np.ones(1), (3,), (0,))))


def test_importing_the_sdk_loads_neither_numpy_nor_torch():
    code = "import sys, shufflecast.payloads.buffers; print({'numpy', 'torch'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
