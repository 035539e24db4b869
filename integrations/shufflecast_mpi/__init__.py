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
    """Make the broadcasts of `comm` faster, and those of its offspring. Return it.

    This is for a program that wants only some communicators to multicast. It holds for the MPI
    handle, whichever object stands for it. All ranks of `comm` must call it, or none.
    """
    from mpi4py import MPI

    from shufflecast_mpi import communicators

    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"expected an mpi4py communicator, got {type(comm).__name__}")
    communicators.accelerate(comm)
    return comm
