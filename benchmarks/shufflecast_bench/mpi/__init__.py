"""``shufflecast-bench mpi``: ``MPI_Bcast`` by multicast, against the MPI library's own."""

from shufflecast_bench.mpi.command import CASES, add_arguments, needs_lab, plot, run

__all__ = ["CASES", "add_arguments", "needs_lab", "plot", "run"]
