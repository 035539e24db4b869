"""mpi4py's own broadcasts, taken before `communicators` puts ours in their place."""

from mpi4py import MPI

Bcast = MPI.Comm.Bcast
Ibcast = MPI.Comm.Ibcast
bcast = MPI.Comm.bcast
