"""Pickles an object so that its large arrays and tensors stay where they are.

NumPy does that by itself for most arrays, but not for dates or strided views, and it keeps an array
read-only. torch copies every tensor twice and forgets which shared memory. The reducers here name
only those libraries' own functions, so plain `pickle.loads` of any release reads the result.
"""

from __future__ import annotations

import copyreg
import pickle
import sys
from collections.abc import Callable
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any

from shufflecast.payloads.memory import view_at

PROTOCOL = 5


class _Pieces(list[Any]):
    """A file to the pickler, which hands it long bytes without copying them."""

    write = list.append


def pickle_apart(
    obj: object, threshold: int, *, any_array: bool = True
) -> tuple[list[memoryview], list[memoryview]]:
    """Return a pickle in pieces, and the buffers of at least `threshold` bytes that it leaves out.

    All are flat, and may be the object's own memory. `pickle.loads` takes the joined pieces, and
    copies of the others as `buffers`. Without `any_array`, NumPy pickles arrays in its own way.
    """
    pieces, buffers = _Pieces(), []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        view = buffer.raw()
        if len(view) < threshold:
            return True
        buffers.append(view)
        return False

    pickler = pickle.Pickler(pieces, PROTOCOL, buffer_callback=stays_inside)
    pickler.dispatch_table = _reducers(any_array)
    pickler.dump(obj)
    return [pickle.PickleBuffer(piece).raw() for piece in pieces], buffers


def _reducers(any_array: bool) -> dict[type, Callable[[Any], Any]]:
    """A library that is not loaded has no objects. What the program has registered comes first."""
    table: dict[type, Callable[[Any], Any]] = {}
    if any_array and (numpy := sys.modules.get("numpy")):
        table[numpy.ndarray] = table[numpy.memmap] = _reduce_array
    if torch := sys.modules.get("torch"):
        table[torch.storage.TypedStorage] = _reduce_typed_storage
        table[torch.UntypedStorage] = _reduce_storage
    table.update(copyreg.dispatch_table)
    return table


def _reduce_array(array: Any) -> Any:
    # Elements that may point elsewhere are NumPy's affair.
    if array.dtype.hasobject or array.dtype.kind not in "biufcmMSUV" or not array.itemsize:
        return array.__reduce_ex__(PROTOCOL)
    if not array.flags.forc:
        array = array.copy()
    memory = pickle.PickleBuffer(view_at(array.ctypes.data, array.nbytes, array))
    order = "C" if array.flags.c_contiguous else "F"
    return sys.modules["numpy"].ndarray, (array.shape, array.dtype, memory, 0, None, order)


def _reduce_typed_storage(storage: Any) -> Any:
    """Each tensor has a wrapper of its own. Those that share memory have the same inside it."""
    inside = storage._untyped_storage
    if not _is_plain(inside):
        return storage.__reduce__()
    return _wrapping(_Call(attrgetter("_untyped_storage"), inside), storage.dtype)


def _reduce_storage(storage: Any) -> Any:
    """It comes back wrapped, as from `torch.load`. The tensors of newer dtypes count on that."""
    if not _is_plain(storage):
        return storage.__reduce__()
    torch = sys.modules["torch"]
    if not storage.nbytes():
        return _wrapping(_Call(torch.UntypedStorage), torch.uint8)
    memory = pickle.PickleBuffer(view_at(storage.data_ptr(), storage.nbytes(), storage))
    tensor = _Call(partial(torch.frombuffer, dtype=torch.uint8), memory)
    return _wrapping(_Call(methodcaller("untyped_storage"), tensor), torch.uint8)


def _wrapping(inside: _Call, dtype: object) -> Any:
    wrapper = sys.modules["torch"].storage.TypedStorage
    return partial(wrapper, wrap_storage=inside, dtype=dtype, _internal=True), ()


def _is_plain(storage: Any) -> bool:
    """Whether its bytes are in the CPU's memory."""
    return bool(storage.device.type == "cpu" and (storage.data_ptr() or not storage.nbytes()))


class _Call:
    """Is unpickled as the result of a call."""

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call
