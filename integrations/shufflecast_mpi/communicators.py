"""Puts the faster broadcasts into mpi4py's own classes.

So every object, of whatever subclass, stays what mpi4py made it, and its MPI handle alone decides
whether it multicasts.
"""

from __future__ import annotations

import atexit
import ctypes
import functools
import gc
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from shufflecast_mpi import buffers, counters, native, objects, registry, rendezvous
from shufflecast_mpi.buffers import INT_MAX, Region
from shufflecast_mpi.counters import python_totals
from shufflecast_mpi.policy import FLOOR

# ``Dup``, ``Idup`` and ``Clone`` copy the mark by themselves. ``Spawn``, ``Accept`` and ``Connect``
# do not pass it on, because the processes at the other end may not use this package.
_CONSTRUCTORS = {
    *("Create", "Create_group", "Split", "Split_type", "Create_intercomm", "Merge", "Sub"),
    *("Create_cart", "Create_graph", "Create_dist_graph", "Create_dist_graph_adjacent"),
}

_native = native.Bcast
_quick_size = buffers.quick_size


def accelerate_all() -> None:
    """Accelerate every communicator whose processes were all started with this one."""
    _replace_broadcasts()
    registry.mark_all()


def accelerate(comm: MPI.Comm) -> None:
    """Accelerate one communicator, and those that are made from it from now on."""
    _replace_broadcasts()
    _replace_constructors()
    if comm:
        registry.mark(comm)


def _bcast(self: MPI.Comm, buf: Any, root: int = 0) -> None:
    size = _quick_size(buf)
    if size < FLOOR or registry.stays_native(self, size):
        _native(self, buf, root)
        python_totals.native_bytes += size
    elif (region := _region_of(self, buf, root)) is None:
        _native(self, buf, root)
    elif not registry.offer(self, (region,), root.__index__()):
        if region.length <= INT_MAX:
            _native(self, buf, root)
        else:
            buffers.native_broadcast(self, region, root)
        python_totals.native_bytes += region.size


def _ibcast(self: MPI.Comm, buf: Any, root: int = 0) -> MPI.Request:
    size = _quick_size(buf)
    if size >= FLOOR and not registry.stays_native(self, size):
        region = _region_of(self, buf, root)
        size = region.size if region else 0
        if region and (channel := registry.channel_for(self, size)):
            outcome = channel.start(region, root.__index__())
            if isinstance(outcome, MPI.Request):
                return outcome
            self = outcome
    request = native.Ibcast(self, buf, root)
    python_totals.native_bytes += size
    return request


def _region_of(comm: MPI.Comm, spec: Any, root: Any) -> Region | None:
    """None leaves the call to mpi4py, which also raises its own error for bad arguments."""
    if not registry.is_accelerated(comm) or not hasattr(root, "__index__"):
        return None
    if not 0 <= (root := root.__index__()) < comm.Get_size():
        return None
    return buffers.parse(spec, writable=root != comm.Get_rank())


def _replace(owner: type, name: str, method: Callable[..., Any]) -> None:
    """Do what ``setattr`` refuses for an extension's class."""
    (namespace,) = gc.get_referents(vars(owner))
    namespace[name] = functools.update_wrapper(method, namespace[name])
    ctypes.PYFUNCTYPE(None, ctypes.py_object)(("PyType_Modified", ctypes.pythonapi))(owner)


@functools.cache
def _replace_broadcasts() -> None:
    for name, method in (("Bcast", _bcast), ("Ibcast", _ibcast), ("bcast", objects.bcast)):
        _replace(MPI.Comm, name, method)
    if not counters.PRELOADED:
        atexit.register(_report, rendezvous.world_rank())


@functools.cache
def _replace_constructors() -> None:
    for owner in (MPI.Comm, MPI.Intracomm, MPI.Cartcomm, MPI.Intercomm):
        for name in _CONSTRUCTORS.intersection(vars(owner)):
            _replace(owner, name, _passing_on_the_mark(vars(owner)[name]))


def _passing_on_the_mark(constructor: Callable[..., MPI.Comm]) -> Callable[..., MPI.Comm]:
    def construct(self: MPI.Comm, /, *args: Any, **kwargs: Any) -> MPI.Comm:
        made = constructor(self, *args, **kwargs)
        if made and registry.has_mark(self):
            registry.mark(made)
        return made

    return construct


def _report(rank_at_import: int | None) -> None:
    # The program may itself start MPI after the import, or finalize it before the exit.
    counters.print_report(rendezvous.world_rank() if rank_at_import is None else rank_at_import)
