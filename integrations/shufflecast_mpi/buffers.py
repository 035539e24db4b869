"""MPI's view of memory (address, count, datatype) turned into the flat bytes that multicast sends.

Ranks may describe one message with different datatypes. What they share is its size and the
order of its elements, so the bytes on the wire are the elements in that order with no gaps.
"""

from __future__ import annotations

import operator
import pickle
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI

from shufflecast_mpi import host, native, private

INT_MAX = 2**31 - 1
_BLOCK = 2**30
_HAS_LARGE_COUNTS = MPI.Get_version() >= (4, 0)


class Region(NamedTuple):
    """`length` items of `datatype`, laid out from the start of `memory`: `size` bytes of data."""

    memory: Any
    length: int
    datatype: MPI.Datatype
    size: int

    @classmethod
    def of_bytes(cls, memory: Any) -> Region:
        """Describe all of a flat buffer of bytes."""
        return cls(memory, len(memory), MPI.BYTE, len(memory))


def quick_size(spec: Any) -> int:
    """Return a message's size, or `INT_MAX` if that takes `parse` to find out.

    This runs on every call, so it knows only the usual forms.
    """
    try:
        if type(spec) is not list and type(spec) is not tuple:
            size = spec.nbytes if hasattr(spec, "nbytes") else memoryview(spec).nbytes
        elif len(spec) == 3 and type(spec[1]) is int:
            size = spec[1] * spec[2].size
        elif len(spec) == 2 and spec[1].size == spec[1].extent:
            size = memoryview(spec[0]).nbytes
        else:
            return INT_MAX
    except Exception:
        return INT_MAX
    return size if type(size) is int else INT_MAX


def parse(spec: Any, *, writable: bool) -> Region | None:
    """Read any buffer specification as mpi4py does. None means that mpi4py will refuse it."""
    try:
        return _parse(spec, writable)
    except Exception:
        return None


def _parse(spec: Any, writable: bool) -> Region | None:
    source, count, skip, datatype = _fields(spec)
    memory = _memory_of(source, writable)
    if datatype is None:
        datatype = _datatype_of(source)
    if isinstance(datatype, str):
        datatype = MPI.Datatype.fromcode(datatype)
    extent = datatype.extent
    skip = 0 if skip is None else operator.index(skip)
    if skip:
        if skip < 0 or extent <= 0 or skip * extent > len(memory):
            return None
        memory = MPI.buffer.frombuffer(view_of(memory)[skip * extent :], readonly=not writable)
    if count is None:
        count, rest = divmod(len(memory), extent)
        if rest:
            return None
    count = operator.index(count)
    if count < 0:
        return None
    return Region(
        source if source is MPI.BOTTOM else memory, count, datatype, count * datatype.size
    )


def _memory_of(source: Any, writable: bool) -> MPI.buffer:
    if source is MPI.BOTTOM:
        return MPI.buffer()
    try:
        return MPI.buffer.frombuffer(source, readonly=not writable)
    except (BufferError, ValueError):
        # `frombuffer` insists on C order, while a broadcast also takes Fortran order.
        return MPI.buffer.frombuffer(_transposed(source), readonly=not writable)


def _transposed(source: Any) -> Any:
    if hasattr(source, "permute"):  # torch deprecates `T` beyond two dimensions.
        return source.permute(*reversed(range(source.ndim)))
    return source.T if hasattr(source, "T") else pickle.PickleBuffer(source).raw()


def _fields(spec: Any) -> tuple[Any, Any, Any, Any]:
    """Return a specification's buffer, count, displacement and datatype, None where left out."""
    if not isinstance(spec, list | tuple):
        return spec, None, None, None
    if len(spec) == 4:
        return spec[0], spec[1], spec[2], spec[3]
    if len(spec) == 2 and isinstance(spec[1], MPI.Datatype | str):
        return spec[0], None, None, spec[1]
    source, count, datatype = spec if len(spec) == 3 else (*spec, None)
    count, skip = count if isinstance(count, list | tuple) else (count, None)
    return source, count, skip, datatype


def _datatype_of(source: Any) -> MPI.Datatype:
    try:
        code = memoryview(source).format
    except TypeError:  # A DLPack or CUDA array. Only the size of its elements matters here.
        size = getattr(source, "itemsize", None) or _item_size(source)
        return MPI.Datatype.fromcode("c16" if size == 16 else f"u{size}")
    return MPI.Datatype.fromcode(code.lstrip("@<" if sys.byteorder == "little" else "@>"))


def _item_size(source: Any) -> int:
    """Have mpi4py send one element to this process, as it has no other way to tell its type."""
    status = MPI.Status()
    with private.alone() as comm:
        comm.Sendrecv([source, 1], 0, 0, bytearray(64), status=status)
    return status.Get_count()


def view_of(memory: Any) -> memoryview:
    """Return a view of an ``MPI.buffer``, whose type stubs hide that it is a buffer."""
    return memoryview(memory)


def stage(regions: Sequence[Region], *, filled: bool) -> list[tuple[memoryview, bool]]:
    """Return flat bytes for each region and whether they are a copy; nothing if that fails."""
    staged = []
    try:
        for region in regions:
            view = _flat_view(region)
            if not is_valid(region.datatype) or (view is not None and not host.can_read(view)):
                return []
            is_copy = view is None
            if view is None:
                view = view_of(MPI.buffer.allocate(region.size))
                if filled:
                    copy(region, Region.of_bytes(view))
            staged.append((view, is_copy))
    except (MPI.Exception, MemoryError, OSError):
        return []
    return staged


def _flat_view(region: Region) -> memoryview | None:
    """Return the region's own memory if it already is the wire's bytes, else None."""
    if region.memory is MPI.BOTTOM or not _is_dense(region.datatype):
        return None
    if region.size > len(region.memory):
        return None
    return memoryview(region.memory)[: region.size]


def _is_dense(datatype: MPI.Datatype) -> bool:
    """Whether the elements lie in memory in their order, with no gaps.

    Equal size and extent do not show that: an indexed type can permute its elements.
    """
    if datatype.is_predefined:
        return datatype.size == datatype.extent
    if datatype.Get_envelope()[-1] not in (MPI.COMBINER_DUP, MPI.COMBINER_CONTIGUOUS):
        return False
    (inner,) = datatype.Get_contents()[-1]
    try:
        return _is_dense(inner)
    finally:
        if not inner.is_predefined:
            inner.Free()


@contextmanager
def as_spec(region: Region) -> Iterator[list[Any]]:
    """Give `region` as an mpi4py specification, whose count fits a C int where MPI needs that."""
    if region.length <= INT_MAX or _HAS_LARGE_COUNTS:
        yield [region.memory, region.length, region.datatype]
        return
    blocks, rest = divmod(region.length, _BLOCK)
    block = region.datatype.Create_contiguous(_BLOCK)
    whole = MPI.Datatype.Create_struct(
        [blocks, rest], [0, blocks * block.extent], [block, region.datatype]
    ).Commit()
    try:
        yield [region.memory, 1, whole]
    finally:
        whole.Free()
        block.Free()


def is_valid(datatype: MPI.Datatype) -> bool:
    """Whether MPI would broadcast this type. It refuses one that is not committed."""
    if not datatype.is_predefined:
        try:
            with private.alone() as comm:
                native.Bcast(comm, [bytearray(1), 0, datatype])
                datatype.Pack_size(0, comm)
        except MPI.Exception:
            return False
    return True


def copy(source: Region, target: Region) -> None:
    """Copy between two layouts of one message.

    MPI_Pack stops at 2 GiB, and MPICH 4.0 truncates a send to self that changes the layout.
    """
    with private.alone() as comm, as_spec(source) as sent, as_spec(target) as received:
        comm.Allgather(sent, received)


def native_broadcast(comm: MPI.Comm, region: Region, root: int) -> None:
    """Broadcast a region of any size by the MPI library's own algorithm."""
    if region.length <= INT_MAX:
        native.Bcast(comm, [region.memory, region.length, region.datatype], root)
    else:
        with as_spec(region) as spec:
            native.Bcast(comm, spec, root)
