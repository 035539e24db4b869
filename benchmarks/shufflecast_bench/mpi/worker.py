"""One rank of the MPI benchmark. It takes its plan as JSON, and rank 0 prints the result."""

from __future__ import annotations

import ctypes
import json
import os
import sys
import time
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import psutil

from shufflecast_bench.figures import interleave
from shufflecast_bench.mpi import tuning
from shufflecast_bench.mpi.launch import RESULT_MARK

os.environ.update(tuning.ENVIRONMENT)

from mpi4py import MPI

import shufflecast_mpi
from shufflecast.meeting import host_identity

WORLD = MPI.COMM_WORLD
# Below this size the traffic of the barriers would drown that of the broadcast.
_COUNT_TRAFFIC_FROM = 2**20
_LARGEST_WARM_UP = 16 * 2**20

Broadcast = Callable[[Any], Any]


def contenders(algorithms: list[str], method: str) -> dict[str, Broadcast]:
    """Each one's ``Bcast`` or ``bcast``, on a communicator of its own.

    MPI's are taken before ours is in place, so that they do not pass through it.
    """
    calls = {"default": getattr(WORLD.Dup(), method)}
    if MPI.get_vendor()[0] == "Open MPI":
        library = ctypes.CDLL(MPI.__file__)
        for name in algorithms:
            tuning.choose(library, tuning.ALGORITHMS[name])
            calls[name] = getattr(WORLD.Dup(), method)
        tuning.choose(library, tuning.DEFAULT)
    return {"shufflecast": getattr(shufflecast_mpi.accelerate(WORLD.Dup()), method), **calls}


def traffic() -> np.ndarray[Any, Any]:
    """The bytes that this host has sent and received, once every rank has got here."""
    WORLD.Barrier()
    links = [each for name, each in psutil.net_io_counters(pernic=True).items() if name != "lo"]
    return np.array(
        [sum(each.bytes_sent for each in links), sum(each.bytes_recv for each in links)]
    )


def timed(call: Broadcast, argument: Any) -> tuple[float, Any]:
    """How long this rank spends in a broadcast that all ranks enter together, and its result."""
    WORLD.Barrier()
    start = time.perf_counter()
    result = call(argument)
    return time.perf_counter() - start, result


def warm_up(call: Broadcast, size: int, times: int) -> list[float]:
    """The slowest rank's time for each of some calls that are reported apart."""
    data = np.ones(min(size, _LARGEST_WARM_UP), np.uint8)
    return [WORLD.allreduce(timed(call, data)[0], MPI.MAX) for _ in range(times)]


def measure(
    calls: dict[str, Broadcast], size: int, repeats: int, objects: bool, counts_host: bool
) -> dict[str, Any]:
    """Broadcast ``size`` bytes with each contender in turn, checking what arrives."""
    data = np.full(size, 255, np.uint8)
    if WORLD.rank == 0:
        data[:] = np.resize(np.random.default_rng(0).integers(0, 256, 65537, np.uint8), size)
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    wire = {name: np.zeros(2) for name in calls}
    checksums = []
    count_traffic = size >= _COUNT_TRAFFIC_FROM
    warm_up(calls["shufflecast"], size, 1)  # At a new size, it races the two ways.
    before = shufflecast_mpi.stats()
    for name in interleave(list(calls), repeats):
        if WORLD.rank == 0:
            data += 1
        earlier = traffic() if count_traffic else 0
        if objects:
            elapsed, result = timed(calls[name], data.tobytes() if WORLD.rank == 0 else None)
            data = np.frombuffer(result, np.uint8).copy()
        else:
            elapsed, _ = timed(calls[name], data)
        WORLD.Barrier()  # No rank may take the CPU for its checksum while another is timed.
        if count_traffic:
            wire[name] += (traffic() - earlier) * counts_host
        seconds[name].append(elapsed)
        checksums.append(zlib.crc32(data.data))
    after = shufflecast_mpi.stats()

    everyone = WORLD.allgather((seconds, wire, checksums))
    entries = {}
    for name in calls:
        sent, received = np.sum([rank[1][name] for rank in everyone], axis=0) / repeats
        entries[name] = {
            "seconds": np.max([rank[0][name] for rank in everyone], axis=0).tolist(),
            "sent_bytes": round(sent) if count_traffic else None,
            "received_bytes": round(received) if count_traffic else None,
        }
    return {
        "size": size,
        "contenders": entries,
        "correct": all(rank[2] == checksums for rank in everyone),
        "multicast_bytes": (after.multicast_bytes - before.multicast_bytes) // repeats,
        "unicast_bytes": (after.unicast_bytes - before.unicast_bytes) // repeats,
    }


def main() -> None:
    """Run the plan in ``sys.argv[1]``."""
    plan = json.loads(sys.argv[1])
    calls = contenders(plan["algorithms"], "bcast" if plan["objects"] else "Bcast")
    hosts = WORLD.allgather(host_identity())
    counts_host = hosts.index(hosts[WORLD.rank]) == WORLD.rank
    # MPI opens its connections first. Our first call then sets the group up, and the second races.
    for call in list(calls.values())[1:]:
        warm_up(call, 2**20, 1)
    size = min(max(size for size, _ in plan["cases"]), _LARGEST_WARM_UP)
    first, second, third = warm_up(calls["shufflecast"], size, 3)
    job = {
        "library": "{} {}.{}.{}".format(MPI.get_vendor()[0], *MPI.get_vendor()[1]),
        "hosts": len(set(hosts)),
        "ranks": WORLD.size,
        "first_call": {"size": size, "seconds": first, "second": second, "third": third},
    }
    rows = [
        measure(calls, size, times, plan["objects"], counts_host) for size, times in plan["cases"]
    ]
    if WORLD.rank == 0:
        print(RESULT_MARK + json.dumps(job | {"sizes": rows}), flush=True)


if __name__ == "__main__":
    main()
