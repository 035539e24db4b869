"""Starting an MPI job whose ranks live on the hosts of a lab."""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence

from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import Host, Lab

#: What the line with a job's figures starts with.
RESULT_MARK = "result: "

# Each rank picks its own namespace from the list that follows, then runs what is after the list.
_ENTER_HOST = (
    'eval "space=\\${$((${OMPI_COMM_WORLD_RANK:-$PMI_RANK} + 1))}"; '
    'shift $0; exec nsenter --net="$space" "$@"'
)


def mpirun(lab: Lab, hosts: Sequence[Host], library: str = "openmpi") -> list[str]:
    """The words to put before a command to run rank ``i`` of it on ``hosts[i]``.

    ``library`` is ``openmpi`` or ``mpich``. Open MPI's ranks talk by TCP over the lab's links,
    unless all are on one host. MPICH's own traffic stays in shared memory, because over UCX's TCP
    transport MPICH 4.0 can hang in ``MPI_Finalize``: it serves tests, not measurements.
    """
    launcher = shutil.which(f"mpirun.{library}") or shutil.which("mpirun")
    if launcher is None:
        raise BenchmarkError("mpirun was not found: install Open MPI (openmpi-bin on Debian)")
    one_host = len(set(hosts)) == 1
    if library == "mpich":
        settings = {"UCX_TLS": os.environ.get("UCX_TLS", "posix,self")}
        options = ["-launcher", "fork", "-hosts", lab.switch.address]
    else:
        settings = {
            "PMIX_MCA_ptl_base_if_include": lab.switch.interface,
            "PMIX_MCA_ptl_base_remote_connections": "1",
            "OMPI_MCA_pml": "ob1",
            "OMPI_MCA_btl": "vader,self" if one_host else "tcp,self",
            "OMPI_MCA_btl_tcp_if_include": lab.subnet,
            # With fewer cores than ranks, a rank that spins would hold up the one it waits for.
            "OMPI_MCA_mpi_yield_when_idle": str(int(len(hosts) > 2 or not one_host)),
        }
        options = ["--oversubscribe", "--bind-to", "none"]
        options += ["--allow-run-as-root"] if os.geteuid() == 0 else []
    settings["MPI4PY_MPIABI"] = library
    return [
        *lab.switch.prefix,
        *("env", *(f"{name}={value}" for name, value in settings.items())),
        *(launcher, *options, "-n", str(len(hosts))),
        *("sh", "-c", _ENTER_HOST, str(len(hosts)), *(str(host.namespace.path) for host in hosts)),
    ]
