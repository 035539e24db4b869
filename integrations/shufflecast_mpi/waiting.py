"""Waiting for other ranks without taking the CPU from the threads that receive the multicast."""

from __future__ import annotations

import os
import pickle
import time
from array import array
from typing import Any

from mpi4py import MPI

_EAGER_SECONDS = 0.002
_LONGEST_NAP = 0.005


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


def exchange(comm: MPI.Intracomm, fact: Any) -> list[Any]:
    """Return every rank's `fact`, when some rank may take long to come."""
    wait(comm.Ibarrier())
    return allgather(comm, fact)


def allgather(comm: MPI.Intracomm, fact: Any) -> list[Any]:
    """Like ``comm.allgather``, whose serializer the program may have replaced."""
    own = pickle.dumps(fact)
    longest = array("q", [len(own)])
    comm.Allreduce(MPI.IN_PLACE, longest, MPI.MAX)
    (size,) = longest
    facts = bytearray(size * comm.size)
    comm.Allgather(own.ljust(size), facts)
    return [pickle.loads(facts[start : start + size]) for start in range(0, len(facts), size)]
