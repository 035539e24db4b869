"""Open MPI's broadcast algorithms, chosen for one communicator so that one job can compare them."""

from __future__ import annotations

import ctypes

# Open MPI's number for each algorithm, and the segment size in bytes.
ALGORITHMS = {
    "pipeline": (3, 32 * 1024),
    "pipeline-128k": (3, 128 * 1024),
    "split-binary": (4, 32 * 1024),
    "binomial": (6, 32 * 1024),
    "scatter-ring": (9, 0),
}
DEFAULT = (0, 0)
ENVIRONMENT = {"OMPI_MCA_coll_tuned_use_dynamic_rules": "1"}


def choose(library: ctypes.CDLL, algorithm: tuple[int, int]) -> None:
    """Set the algorithm of communicators made from now on, through MPI's tools interface."""
    index, count, handle = ctypes.c_int(), ctypes.c_int(), ctypes.c_void_p()
    names = (b"coll_tuned_bcast_algorithm", b"coll_tuned_bcast_algorithm_segmentsize")
    for name, value in zip(names, algorithm, strict=True):
        if (
            library.MPI_T_init_thread(0, ctypes.byref(count))
            or library.MPI_T_cvar_get_index(name, ctypes.byref(index))
            or library.MPI_T_cvar_handle_alloc(
                index, None, ctypes.byref(handle), ctypes.byref(count)
            )
            or library.MPI_T_cvar_write(handle, ctypes.byref(ctypes.c_int(value)))
        ):
            raise RuntimeError(f"this Open MPI does not let {name.decode()} be set")
