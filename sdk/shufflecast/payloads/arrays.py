"""Finds the elements of any CPU array: by the buffer protocol, NumPy's interface or DLPack."""

from __future__ import annotations

import math
import pickle
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

from shufflecast.errors import InvalidBufferError
from shufflecast.payloads import dlpack, dtypes
from shufflecast.payloads.memory import Elements, address_of, view_at


class Array(NamedTuple):
    """Where an array's elements lie. Strides count bytes.

    If they are contiguous, `order` is "C" or "F", and `memory` is all their bytes. Otherwise
    `order` is empty, and `memory` only starts with the first element. It keeps the array alive.
    """

    memory: memoryview
    order: str
    dtype: str
    itemsize: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @property
    def size(self) -> int:
        return self.itemsize * math.prod(self.shape)

    @property
    def elements(self) -> Elements:
        return Elements(self.memory, self.itemsize, self.shape, self.strides)


def array_of(obj: Any, *, writable: bool) -> Array:
    """Raises InvalidBufferError for anything but plain data that can be used as asked."""
    try:
        array = _find(obj, writable)
    except InvalidBufferError:
        raise
    except (TypeError, ValueError, BufferError, RuntimeError, KeyError) as error:
        raise InvalidBufferError(
            f"expected a buffer, such as bytes or an array, not {type(obj).__name__}: {error}; "
            "send_object and recv_object carry other objects"
        ) from None
    if writable:
        if array.memory.readonly:
            raise InvalidBufferError("the buffer is read-only")
        axes = zip(array.shape, array.strides, strict=True)
        if not array.order and any(length > 1 and not stride for length, stride in axes):
            raise InvalidBufferError("the array's elements share memory: receive into a copy of it")
    return array


def _find(obj: Any, writable: bool) -> Array:
    numpy, torch = sys.modules.get("numpy"), sys.modules.get("torch")
    if torch and isinstance(obj, torch.Tensor):
        return _from_dlpack(_exportable(obj, writable))
    dtype = dtypes.of_numpy(obj.dtype) if numpy and isinstance(obj, numpy.ndarray) else None
    try:
        view = memoryview(obj)
    except (TypeError, ValueError, BufferError):
        if interface := getattr(obj, "__array_interface__", None):
            return _from_interface(obj, interface, dtype)
        if hasattr(obj, "__dlpack__"):
            return _from_dlpack(obj)
        raise
    with view:  # Released, so that an error's traceback does not keep the buffer from resizing.
        return _from_buffer(view, dtype or dtypes.of_format(view.format, view.itemsize))


def _exportable(tensor: Any, writable: bool) -> Any:
    """torch exports no tensor that has a gradient, nor the signs that it has put off changing."""
    if tensor.is_conj() or tensor.is_neg():
        if writable:
            raise InvalidBufferError("the tensor is a conjugated or negated view of another")
        tensor = tensor.resolve_conj().resolve_neg()
    return tensor.detach() if tensor.requires_grad else tensor


def _from_buffer(view: memoryview, dtype: str) -> Array:
    if not view.nbytes:
        memory, order = memoryview(b"" if view.readonly else bytearray()), "C"
    elif view.c_contiguous:
        memory, order = view.cast("B"), "C"
    elif view.f_contiguous:
        memory, order = pickle.PickleBuffer(memoryview(view)).raw(), "F"
    elif view.suboffsets:
        raise InvalidBufferError("the buffer is an array of pointers: use a contiguous copy of it")
    else:
        memory, order = memoryview(view), ""
    return Array(memory, order, dtype, view.itemsize, view.shape or (), view.strides or ())


def _from_interface(obj: Any, interface: dict[str, Any], dtype: str | None) -> Array:
    if interface.get("mask") is not None:
        raise InvalidBufferError("the array has a mask, which would be lost")
    if dtype:
        itemsize = obj.itemsize
    else:
        dtype, itemsize = dtypes.of_interface(interface["typestr"], interface.get("descr"))
    shape, strides, data = interface["shape"], interface.get("strides"), interface["data"]
    if isinstance(data, tuple):
        address, readonly = data
    else:
        data, offset = memoryview(data).cast("B"), interface.get("offset", 0)
        address, readonly = address_of(data) + offset, data.readonly
        steps = zip(shape, strides or _dense(shape, itemsize), strict=True)
        spans = [(length - 1) * stride for length, stride in steps]
        low, high = (offset + sum(pick(span, 0) for span in spans) for pick in (min, max))
        if all(shape) and not 0 <= low <= high <= len(data) - itemsize:
            raise InvalidBufferError("the array's shape reaches beyond its data")
    return _at(address, readonly, (obj, interface, data), dtype, itemsize, shape, strides)


def _from_dlpack(obj: Any) -> Array:
    tensor, readonly, capsule = dlpack.export(obj)
    dtype = dtypes.of_dlpack(tensor.code, tensor.bits, tensor.lanes)
    itemsize, odd_bits = divmod(tensor.bits * tensor.lanes, 8)
    if odd_bits:
        raise InvalidBufferError(f"elements of type {dtype} are not whole bytes")
    shape = tensor.shape[: tensor.ndim]
    strides = [n * itemsize for n in tensor.strides[: tensor.ndim]] if tensor.strides else None
    address = (tensor.data or 0) + tensor.byte_offset
    return _at(address, readonly, capsule, dtype, itemsize, shape, strides)


def _at(
    address: int,
    readonly: bool,
    owner: object,
    dtype: str,
    itemsize: int,
    shape: Sequence[int],
    strides: Sequence[int] | None,
) -> Array:
    shape, size = tuple(shape), itemsize * math.prod(shape)
    if size and not address:
        raise InvalidBufferError("the array has no memory of its own")
    strides = tuple(strides or _dense(shape, itemsize))
    if not size or _is_dense(shape, strides, itemsize):
        order = "C"
    else:
        order = "F" if _is_dense(shape[::-1], strides[::-1], itemsize) else ""
    memory = view_at(address, size if order else itemsize, owner)
    return Array(
        memory.toreadonly() if readonly else memory, order, dtype, itemsize, shape, strides
    )


def _dense(shape: Sequence[int], itemsize: int) -> list[int]:
    """The strides of C order."""
    return [itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def _is_dense(shape: Sequence[int], strides: Sequence[int], itemsize: int) -> bool:
    axes = zip(shape, strides, _dense(shape, itemsize), strict=True)
    return all(length == 1 or stride == dense for length, stride, dense in axes)
