"""Subclasses of mpi4py's communicators with the faster broadcasts, which pass to their offspring.

``Dup``, ``Idup`` and ``Clone`` keep the class by themselves. ``Spawn``, ``Accept`` and ``Connect``
stay plain, because the processes at the other end may not use this package.
"""

from __future__ import annotations

import atexit
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from mpi4py import MPI

from shufflecast_mpi import buffers, counters, objects, registry
from shufflecast_mpi.counters import totals

_C = TypeVar("_C", bound=MPI.Comm)
_F = TypeVar("_F", bound=Callable[..., Any])

_native = MPI.Comm.Bcast
_quick_size = buffers.quick_size


def accelerate(comm: _C) -> _C:
    """Return an object of the faster class for the same MPI handle."""
    for plain, faster in _FASTER:
        if isinstance(comm, plain):
            return comm if isinstance(comm, faster) else cast(_C, faster(comm))
    return comm


def _accelerating(constructor: _F) -> _F:
    @functools.wraps(constructor)
    def construct(*args: Any, **kwargs: Any) -> Any:
        return accelerate(constructor(*args, **kwargs))

    return cast(_F, construct)


class Intracomm(registry.RememberingComm):
    """An intracommunicator whose large broadcasts go by multicast."""

    def Bcast(self, buf: Any, root: int = 0) -> None:
        """Broadcast data from one process to all other processes."""
        size = _quick_size(buf)
        if size < self._native_below:
            _native(self, buf, root)
            totals.native_bytes += size
        else:
            _broadcast_buffer(self, buf, root)

    bcast = objects.bcast

    def __reduce__(self) -> str | tuple[Any, ...]:
        return "WORLD" if self == WORLD else super().__reduce__()

    Create = _accelerating(MPI.Intracomm.Create)
    Create_group = _accelerating(MPI.Intracomm.Create_group)
    Split = _accelerating(MPI.Intracomm.Split)
    Split_type = _accelerating(MPI.Intracomm.Split_type)
    Create_cart = _accelerating(MPI.Intracomm.Create_cart)
    Create_graph = _accelerating(MPI.Intracomm.Create_graph)
    Create_dist_graph = _accelerating(MPI.Intracomm.Create_dist_graph)
    Create_dist_graph_adjacent = _accelerating(MPI.Intracomm.Create_dist_graph_adjacent)
    Create_intercomm = _accelerating(MPI.Intracomm.Create_intercomm)


class Cartcomm(Intracomm, MPI.Cartcomm):
    """A Cartesian communicator whose large broadcasts go by multicast."""

    Sub = _accelerating(MPI.Cartcomm.Sub)


class Graphcomm(Intracomm, MPI.Graphcomm):
    """A graph communicator whose large broadcasts go by multicast."""


class Distgraphcomm(Intracomm, MPI.Distgraphcomm):
    """A distributed graph communicator whose large broadcasts go by multicast."""


class Intercomm(MPI.Intercomm):
    """An intercommunicator. Its own broadcasts are native; those after `Merge` are not."""

    Merge = _accelerating(MPI.Intercomm.Merge)


_FASTER: tuple[tuple[type[MPI.Comm], type[MPI.Comm]], ...] = (
    (MPI.Cartcomm, Cartcomm),
    (MPI.Graphcomm, Graphcomm),
    (MPI.Distgraphcomm, Distgraphcomm),
    (MPI.Intracomm, Intracomm),
    (MPI.Intercomm, Intercomm),
)

WORLD = Intracomm(MPI.COMM_WORLD)


def _broadcast_buffer(comm: Intracomm, spec: Any, root: Any) -> None:
    region = None
    if comm and hasattr(root, "__index__") and 0 <= (root := root.__index__()) < comm.size:
        region = buffers.parse(spec, writable=root != comm.rank)
    if region is None:
        _native(comm, spec, root)  # mpi4py raises its own error.
        return
    if comm._multicast((region,), root):
        return
    if region.length <= buffers.INT_MAX:
        _native(comm, spec, root)
    else:
        buffers.native_broadcast(comm, region, root)
    totals.native_bytes += region.size


def _rank() -> int | None:
    return WORLD.rank if MPI.Is_initialized() and not MPI.Is_finalized() else None


def _report(rank_at_import: int | None) -> None:
    # The program may itself start MPI after the import, or finalize it before the exit.
    counters.print_report(_rank() if rank_at_import is None else rank_at_import)


atexit.register(_report, _rank())
