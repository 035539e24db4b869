"""``mpi4py.MPI`` itself, after making its communicators broadcast by multicast."""

import sys
from typing import TYPE_CHECKING

import mpi4py.MPI

from shufflecast_mpi import communicators

if TYPE_CHECKING:
    from mpi4py.MPI import *  # noqa: F403

communicators.accelerate_all()
sys.modules[__name__] = mpi4py.MPI
