"""Broadcast 64 MiB of weights: mpirun -n 8 --hostfile hosts python examples/mpi_broadcast.py"""

import numpy as np

import shufflecast_mpi
from shufflecast_mpi import MPI  # instead of: from mpi4py import MPI

comm = MPI.COMM_WORLD
weights = np.arange(2**23, dtype="d") if comm.rank == 0 else np.empty(2**23)
comm.Bcast(weights, root=0)
print(f"rank {comm.rank}: sum {weights.sum():.0f}, {shufflecast_mpi.stats()}\n", end="")
