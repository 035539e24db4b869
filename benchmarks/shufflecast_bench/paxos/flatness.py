"""Memory and disk of three durable replicas over a long run with snapshots on."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

from shufflecast_bench.figures import table
from shufflecast_bench.paxos.testbed import Testbed, ask_all

_BATCH = 2500  # well under a snapshot interval, so that the samples catch the log at its longest
_PARTS = 10
_MIB = 1 << 20


def measure(testbed: Testbed, commands: int) -> dict[str, Any]:
    """The highest figures of any replica in each tenth of the run."""
    parts = []
    done = 0
    with testbed.cluster("multicast", 3, durable=True) as cluster:
        for part in range(1, _PARTS + 1):
            memory = disk = 0
            while batch := min(_BATCH, commands * part // _PARTS - done):
                cluster.client.ask("throughput", batch, 0)
                done += batch
                memory = max(memory, *ask_all(cluster.servers, "memory"))
                disk = max(disk, *map(_bytes_in, cluster.folder.iterdir()))
            parts.append({"commands": done, "memory": memory, "disk": disk})
    rows = [
        (part["commands"], f"{part['memory'] / _MIB:.1f}", f"{part['disk'] / _MIB:.2f}")
        for part in parts
    ]
    print(table(["commands", "most memory, MiB", "most disk, MiB"], rows))
    return {"flatness": parts}


def _bytes_in(folder: Path) -> int:
    total = 0
    for path in folder.iterdir():
        with contextlib.suppress(FileNotFoundError):  # a new log, renamed just now
            total += path.stat().st_size
    return total


def plot(parts: list[dict[str, int]], axes: Any) -> None:
    """Draw both figures against the commands so far."""
    commands = [part["commands"] for part in parts]
    for figure in ("memory", "disk"):
        axes.plot(commands, [part[figure] / _MIB for part in parts], marker="o", label=figure)
    axes.set(xlabel="commands", ylabel="MiB a replica", title="Paxos with snapshots", ylim=0)
    axes.legend()
