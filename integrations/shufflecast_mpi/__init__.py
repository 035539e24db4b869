"""A drop-in ``MPI_Bcast`` that sends large messages once, by reliable multicast.

Write ``from shufflecast_mpi import MPI`` in place of ``from mpi4py import MPI``. Importing this
package alone does not start MPI, so ``mpi4py.rc`` can still be set afterwards.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from shufflecast_mpi.counters import Stats, stats

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

__all__ = ["MPI", "Stats", "accelerate", "stats"]


def accelerate(comm: Intracomm) -> Intracomm:
    """Return `comm` with the faster ``Bcast`` and ``bcast``; both objects share one MPI handle.

    This is for a communicator that another library made. All of its ranks must broadcast through
    the result, or none.
    """
    from mpi4py import MPI

    from shufflecast_mpi import communicators

    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"expected an mpi4py communicator, got {type(comm).__name__}")
    return communicators.accelerate(comm)
