"""Reads what an object's `__dlpack__` exports."""

from __future__ import annotations

import ctypes
from ctypes import POINTER, c_char_p, c_int32, c_int64, c_uint8, c_uint16, c_uint64, c_void_p
from typing import Any

from shufflecast.errors import InvalidBufferError
from shufflecast.payloads.memory import python_function

_HOST_DEVICES = (1, 3, 11)  # The CPU, and its memory when CUDA or ROCm has pinned it.
_READ_ONLY_OR_COPIED = 0b11

_name_of = python_function("PyCapsule_GetName", c_char_p, ctypes.py_object)
_pointer_in = python_function("PyCapsule_GetPointer", c_void_p, ctypes.py_object, c_char_p)


class Tensor(ctypes.Structure):
    """DLTensor. Its strides count elements."""

    _fields_ = (
        ("data", c_void_p),
        ("device_type", c_int32),
        ("device_id", c_int32),
        ("ndim", c_int32),
        ("code", c_uint8),
        ("bits", c_uint8),
        ("lanes", c_uint16),
        ("shape", POINTER(c_int64)),
        ("strides", POINTER(c_int64)),
        ("byte_offset", c_uint64),
    )


class _Versioned(ctypes.Structure):
    _fields_ = (
        ("major", c_int32),
        ("minor", c_int32),
        ("context", c_void_p),
        ("deleter", c_void_p),
        ("flags", c_uint64),
        ("tensor", Tensor),
    )


def export(array: Any) -> tuple[Tensor, bool, object]:
    """Return the tensor, whether it is read-only, and the capsule whose end frees it."""
    if array.__dlpack_device__()[0] not in _HOST_DEVICES:
        raise InvalidBufferError("the array is not in the CPU's memory: copy it there first")
    try:
        capsule = array.__dlpack__(max_version=(1, 0))
    except TypeError:
        capsule = array.__dlpack__()
    name = _name_of(capsule)
    address = _pointer_in(capsule, name)
    if name == b"dltensor":
        return Tensor.from_address(address), False, capsule
    if name != b"dltensor_versioned" or (versioned := _Versioned.from_address(address)).major != 1:
        raise InvalidBufferError("the array speaks a version of DLPack other than 0 and 1")
    return versioned.tensor, bool(versioned.flags & _READ_ONLY_OR_COPIED), capsule
