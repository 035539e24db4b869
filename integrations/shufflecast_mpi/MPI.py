"""``mpi4py.MPI``, except that ``COMM_WORLD`` and its descendants broadcast by multicast.

The classes are mpi4py's own, so ``isinstance`` holds for communicators from any source.
"""

from typing import TYPE_CHECKING

import mpi4py.MPI

from shufflecast_mpi import communicators

if TYPE_CHECKING:
    from mpi4py.MPI import *  # noqa: F403
else:
    globals().update(item for item in vars(mpi4py.MPI).items() if not item[0].startswith("__"))
    COMM_WORLD = communicators.WORLD
del TYPE_CHECKING, communicators, mpi4py
