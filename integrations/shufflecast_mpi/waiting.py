"""Waiting for other ranks without taking the CPU from the threads that receive the multicast."""

from __future__ import annotations

import math
import os
import pickle
import time
from array import array
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from shufflecast_mpi import background

_EAGER_SECONDS = 0.002
_LONGEST_NAP = 0.005


def wait(request: MPI.Request, timeout: float = math.inf) -> bool:
    """Like ``request.Wait()``, which spins, but asleep for most of a long wait. False on timeout.

    Each nap is a small share of the time waited so far, which bounds the delay that it adds.
    """
    start = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if waited > timeout:
            return False
        if waited < _EAGER_SECONDS:
            os.sched_yield()
        else:
            time.sleep(min(waited / 100, _LONGEST_NAP))
    return True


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
