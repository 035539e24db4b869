"""Which way this process's broadcast bytes went."""

from __future__ import annotations

import ctypes
import dataclasses
import json
import os
import sys
from collections.abc import Callable


@dataclasses.dataclass(slots=True)
class Stats:
    """Bytes that this rank sent or received in broadcasts, over all communicators.

    Attributes:
        multicast_bytes: By multicast.
        unicast_bytes: By Shufflecast's relays, where multicast does not arrive.
        local_bytes: From or to another rank on this host, which did the multicast for both.
        native_bytes: By the MPI library's own broadcast.
        fallbacks: Multicast broadcasts that failed and were done again natively.
    """

    multicast_bytes: int = 0
    unicast_bytes: int = 0
    local_bytes: int = 0
    native_bytes: int = 0
    fallbacks: int = 0


_NAMES = [field.name for field in dataclasses.fields(Stats)]


class _Totals(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in _NAMES]


PROCESS = ctypes.CDLL(None)
PRELOADED = hasattr(PROCESS, "shufflecast_mpi_totals")
"""Whether preload.c is in this process. It then keeps the counters, and reports them."""

totals = _Totals.in_dll(PROCESS, "shufflecast_mpi_totals") if PRELOADED else Stats()
python_totals = Stats() if PRELOADED else totals
"""Where mpi4py's native calls count: nowhere if preload.c counts them on their way down."""

REPORTED = os.environ.get("SHUFFLECAST_MPI_STATS", "") not in ("", "0")
collectors: set[Callable[[], None]] = set()
"""Each brings the totals up to date with a group's counters, which are slow to read."""
os.register_at_fork(after_in_child=collectors.clear)


def stats() -> Stats:
    """Return a snapshot of this rank's counters."""
    for collect in list(collectors):
        collect()
    return Stats(*(getattr(totals, name) for name in _NAMES))


def print_report(rank: int | None) -> None:
    """Write the counters to standard error, if SHUFFLECAST_MPI_STATS asks for them."""
    if REPORTED:
        report = json.dumps({"rank": rank, **dataclasses.asdict(stats())})
        # One write, so that the lines of different ranks do not mix.
        sys.stderr.write(f"shufflecast_mpi: {report}\n")
        sys.stderr.flush()
