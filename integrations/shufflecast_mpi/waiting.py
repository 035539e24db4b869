"""Waiting for other ranks without taking the CPU from the threads that receive the multicast."""

from __future__ import annotations

import logging
import os
import pickle
import threading
import time
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from shufflecast_mpi import background

log = logging.getLogger("shufflecast.mpi")

PATIENCE_SECONDS = 120.0

_EAGER_SECONDS = 0.002
_LONGEST_NAP = 0.005


@contextmanager
def first_meeting() -> Iterator[None]:
    """Around a communicator's first collective of ours, which not every rank may come to.

    MPI has no way to find that out, or to take the call back. So all that is left is to say it.
    """
    text = (
        "shufflecast_mpi: a communicator's first large broadcast has waited %g s for other ranks."
        " If they are not just late: every rank must be started with Shufflecast, in the same way."
        " Fortran, pkl5 and Ibcast need a later release than 0.1.0 on every rank, and Ibcast needs"
        " MPI_THREAD_MULTIPLE on all or none"
    )
    timer = threading.Timer(PATIENCE_SECONDS, log.warning, (text, PATIENCE_SECONDS))
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def wait(request: MPI.Request) -> None:
    """Like ``request.Wait()``, which spins, but asleep for most of a long wait.

    Each nap is a small share of the time waited so far, which bounds the delay that it adds.
    """
    start = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if waited < _EAGER_SECONDS:
            os.sched_yield()
        else:
            time.sleep(min(waited / 100, _LONGEST_NAP))


def allreduce(comm: MPI.Intracomm, values: array[int], operation: MPI.Op) -> None:
    """Reduce in place, as soon as can be. Only a background thread must spare the CPU for that."""
    if background.is_current():
        wait(comm.Iallreduce(MPI.IN_PLACE, values, operation))
    else:
        comm.Allreduce(MPI.IN_PLACE, values, operation)


def count(comm: MPI.Intracomm, *votes: bool) -> Sequence[int]:
    """Count the ranks that say yes to each question, asleep while others are still at work."""
    counts = array("i", votes)
    wait(comm.Iallreduce(MPI.IN_PLACE, counts, MPI.SUM))
    return counts


def exchange(comm: MPI.Intracomm, fact: Any) -> list[Any]:
    """Return every rank's `fact`, when some rank may take long to come."""
    wait(comm.Ibarrier())
    return allgather(comm, fact)[0]


def allgather(comm: MPI.Intracomm, fact: Any, version: int = 1) -> tuple[list[Any], list[int]]:
    """Return every rank's `fact` and `version`. The program may have replaced mpi4py's serializer.

    A later version than 1 follows the pickle, where release 0.1.0 does not look.
    """
    own = pickle.dumps(fact) + (b"v%d" % version if version > 1 else b"")
    longest = array("q", [len(own)])
    comm.Allreduce(MPI.IN_PLACE, longest, MPI.MAX)
    (size,) = longest
    facts = bytearray(size * comm.size)
    comm.Allgather(own.ljust(size), facts)
    records = [facts[start : start + size] for start in range(0, len(facts), size)]
    versions = [int(record.rpartition(pickle.STOP)[2].strip(b"v ") or 1) for record in records]
    return [pickle.loads(record) for record in records], versions
