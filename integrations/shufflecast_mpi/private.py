"""Communicators of our own, made without disturbing what the program does meanwhile.

A background thread cannot use Open MPI 4's public constructors. The later rounds of ``Idup`` mix
with the program's nonblocking collectives and corrupt them, the messages of ``Create_group`` match
its wildcard receives, and ``Split`` waits for any constructor that the program is in. The function
behind ``Create_group`` has none of these faults if its tag is negative, like Open MPI's own tags.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

from shufflecast_mpi import background, waiting

_create_group = getattr(ctypes.CDLL(MPI.__file__), "ompi_comm_create_group", None)
_UNUSED_TAG = -5
_self_lock = threading.Lock()

COPY_NEEDS_ORIGINAL = _create_group is not None
"""Whether a communicator must live until `start_copy` of it has finished."""


def split(comm: MPI.Intracomm, colors: Sequence[int]) -> MPI.Intracomm:
    """``comm.Split``, given every rank's color."""
    own = colors[comm.rank]
    if _create_group is None or not background.is_current():
        return MPI.Intracomm(comm.Split(own))
    if own == MPI.UNDEFINED:
        return MPI.Intracomm()
    everyone = comm.Get_group()
    group = everyone.Incl([rank for rank, color in enumerate(colors) if color == own])
    handle = ctypes.c_void_p()
    handles = map(ctypes.c_void_p, (comm.handle, group.handle))
    failed = _create_group(*handles, _UNUSED_TAG, ctypes.byref(handle))
    group.free()
    everyone.free()
    if failed or handle.value is None:
        raise MPI.Exception(MPI.ERR_INTERN)
    return MPI.Intracomm(MPI.Comm.fromhandle(handle.value))


def start_copy(comm: MPI.Intracomm) -> Callable[[], MPI.Intracomm]:
    """Begin to duplicate `comm` without waiting. A background thread calls the result to finish."""
    copy, request = (None, comm.Ibarrier()) if COPY_NEEDS_ORIGINAL else comm.Idup()

    def finish() -> MPI.Intracomm:
        with waiting.first_meeting():
            waiting.wait(request)
        return copy or split(comm, [0] * comm.size)

    return finish


@contextmanager
def alone() -> Iterator[MPI.Intracomm]:
    """Give a communicator of this process alone, which no other thread or library uses."""
    with ExitStack() as made:
        with _self_lock:
            if MPI.Is_initialized():
                comm = split(MPI.COMM_SELF, [0])
            else:  # The program uses sessions only.
                session = MPI.Session.Init()
                made.callback(session.Finalize)
                group = session.Create_group("mpi://SELF")
                made.callback(group.free)
                comm = MPI.Intracomm.Create_from_group(group, "shufflecast")
        made.callback(comm.Free)
        comm.Set_errhandler(MPI.ERRORS_RETURN)  # A C program's handler would abort.
        yield comm
