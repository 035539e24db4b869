"""Large arrays stay out of the pickle, and plain `pickle.loads` puts them back."""

import copyreg
import pickle

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from shufflecast.payloads import pickle_apart
from tests.payloads.arrays import arrays, same


def copy_of(obj, threshold):
    pieces, buffers = pickle_apart(obj, threshold)
    return pickle.loads(b"".join(pieces), buffers=map(bytearray, buffers))


@given(arrays(), st.booleans(), st.sampled_from([1, 64, 2**20]))
def test_any_array_comes_back_equal_and_writable(array, writable, threshold):
    array.flags.writeable = writable
    first, second = copy_of([array, array], threshold)
    assert first is second
    assert same(first, array)
    assert first.flags.writeable


def test_large_arrays_and_bytes_are_not_copied():
    dates, columns = np.arange(1000).astype("M8[s]"), np.ones((40, 50)).T
    blob = bytes(2**20)
    pieces, buffers = pickle_apart([dates, np.ones(3), columns, blob], 4096)
    assert [np.asarray(each).ctypes.data for each in buffers] == [
        each.ctypes.data for each in (dates, columns)
    ]
    assert any(piece.obj is blob for piece in pieces)


def test_arrays_of_objects_and_subclasses_keep_their_own_ways():
    things, masked = copy_of([np.array([{}, "a"]), np.ma.array([1, 2], mask=[0, 1])], 1)
    assert things.tolist() == [{}, "a"]
    assert masked.tolist() == [1, None]


def test_a_reducer_that_the_program_registered_comes_first(monkeypatch):
    monkeypatch.setitem(copyreg.dispatch_table, np.ndarray, lambda array: (list, ([len(array)],)))
    assert copy_of(np.ones(3), 1) == [3]
