"""The subcommands by name. Each is imported only when it is used.

A benchmark is a module with ``add_arguments(parser)``, ``run(args) -> dict`` and
``plot(result, axes)``. A tool's ``run`` returns an exit status, and it has no plot. Either may
have ``needs_lab(args) -> bool``, which is taken as true if absent.
"""

import importlib
from types import ModuleType

from shufflecast_bench.errors import BenchmarkError

BENCHMARKS = {
    "broadcast": "one sender to many hosts, against a TCP chain, udpcast and bare UDP",
    "concurrent": "groups and TCP flows that share links",
    "files": "shufflecast send and recv, against rsync",
    "mpi": "MPI broadcast, against Open MPI's own",
    "torch": "the torch.distributed backend against gloo, and a model's weights against TCP",
    "spark": "one Spark broadcast value to many workers",
    "lda": "Spark LDA, with and without multicast broadcast",
    "tpch": "Spark TPC-H, with and without multicast broadcast",
    "paxos": "replicated commands by multicast and by unicast",
    "fabric": "the Shufflecast fabric on Open vSwitch",
    "controller": "join latency with many members",
    "soak": "many transfers under faults",
}
TOOLS = {
    "report": "run every benchmark and plot the results",
    "lab": "run any command on the hosts of a lab",
}


def load(name: str) -> ModuleType:
    """Import a subcommand's module, which may need packages that the others do not."""
    if name not in BENCHMARKS | TOOLS:
        raise BenchmarkError(f"there is no benchmark {name!r}")
    module = "lab.command" if name == "lab" else name
    try:
        return importlib.import_module(f"shufflecast_bench.{module}")
    except ModuleNotFoundError as error:
        raise BenchmarkError(
            f"{name} needs the Python module {error.name}: "
            "install the SDK with its bench, mpi, spark and openflow extras"
        ) from error
