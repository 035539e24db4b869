"""Bytes that are known only by their address, and copies between strided and flat memory."""

from __future__ import annotations

import ctypes
import importlib
import mmap
import sys
from collections.abc import Sequence
from ctypes import POINTER, c_char, c_char_p, c_int, c_ssize_t, c_void_p, py_object
from types import SimpleNamespace
from typing import Any

_ANY_LAYOUT = 0x11C  # PyBUF_FULL_RO


class _Memory(ctypes.Array[ctypes.c_ubyte]):
    """As long as any memory, because ctypes would make a new class for each length."""

    _type_ = ctypes.c_ubyte
    _length_ = sys.maxsize
    owner: object


class _PyBuffer(ctypes.Structure):
    _fields_ = (
        ("buf", c_void_p),
        ("obj", c_void_p),
        ("len", c_ssize_t),
        ("itemsize", c_ssize_t),
        ("readonly", c_int),
        ("ndim", c_int),
        ("format", c_char_p),
        ("shape", POINTER(c_ssize_t)),
        ("strides", POINTER(c_ssize_t)),
        ("suboffsets", c_void_p),
        ("internal", c_void_p),
    )


def python_function(name: str, result: Any, *arguments: Any) -> Any:
    """A function of Python's C API. Those of `ctypes.pythonapi` share their types with everyone."""
    return ctypes.PYFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))


_View = POINTER(_PyBuffer)
_get_buffer = python_function("PyObject_GetBuffer", c_int, py_object, _View, c_int)
_release = python_function("PyBuffer_Release", None, _View)
_to_flat = python_function("PyBuffer_ToContiguous", c_int, c_void_p, _View, c_ssize_t, c_char)
_from_flat = python_function("PyBuffer_FromContiguous", c_int, _View, c_void_p, c_ssize_t, c_char)


def view_at(address: int, size: int, owner: object) -> memoryview:
    """A writable view of `size` bytes, which keeps their `owner` alive."""
    if not size:
        return memoryview(bytearray())
    memory = _Memory.from_address(address)
    memory.owner = owner
    return memoryview(memory).cast("B")[:size]


def address_of(view: memoryview) -> int:
    """Where the first element of `view` lies."""
    buffer = _PyBuffer()
    _get_buffer(view, buffer, _ANY_LAYOUT)
    address: int = buffer.buf or 0
    _release(buffer)
    return address


def page_aligned(size: int) -> memoryview:
    """New memory."""
    return memoryview(mmap.mmap(-1, size, mmap.MAP_PRIVATE))


class Elements:
    """Those of an array that is not empty, wherever they lie. `first` starts with the first."""

    def __init__(
        self, first: memoryview, itemsize: int, shape: Sequence[int], strides: Sequence[int]
    ) -> None:
        self._first = first
        self._itemsize = itemsize
        self._shape = tuple(shape)
        self._strides = tuple(strides)

    def gather(self, flat: memoryview) -> None:
        """Copy them all to `flat`, in C order."""
        if pair := self._as_numpy(flat, "C"):
            pair[1][...] = pair[0]
        else:
            _to_flat(address_of(flat), self._as_buffer(len(flat)), len(flat), b"C")

    def scatter(self, flat: memoryview, order: str) -> None:
        """Fill them all from `flat`, which is in "C" or "F" `order`."""
        if pair := self._as_numpy(flat, order):
            pair[0][...] = pair[1]
        else:
            _from_flat(self._as_buffer(len(flat)), address_of(flat), len(flat), order.encode())

    def _as_numpy(self, flat: memoryview, order: str) -> tuple[Any, Any] | None:
        """NumPy copies many times faster than Python does, and lets other threads run."""
        try:
            numpy = importlib.import_module("numpy")
        except ImportError:
            return None
        dtype = f"|V{self._itemsize}"
        interface = {"version": 3, "shape": self._shape, "strides": self._strides, "typestr": dtype}
        interface["data"] = address_of(self._first), False
        strided = numpy.asarray(SimpleNamespace(__array_interface__=interface))
        return strided, numpy.ndarray(self._shape, dtype, flat, order=order)

    def _as_buffer(self, size: int) -> _PyBuffer:
        numbers = c_ssize_t * len(self._shape)
        return _PyBuffer(
            buf=address_of(self._first),
            len=size,
            itemsize=self._itemsize,
            ndim=len(self._shape),
            format=b"%ds" % self._itemsize,
            shape=numbers(*self._shape),
            strides=numbers(*self._strides),
        )
