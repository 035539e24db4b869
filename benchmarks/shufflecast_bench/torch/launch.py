"""Runs a torch.distributed job with its ranks on the hosts of a lab."""

from __future__ import annotations

import contextlib
import os
import subprocess
import tempfile
import time
from collections.abc import Sequence

from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import Host

PORT = 29500
ENVIRONMENT = {
    # A lab's hosts share one name, by which gloo would otherwise choose its address.
    "GLOO_SOCKET_IFNAME": "eth0",
    # torch's store asks for the name of each peer, and a lab has no name server to wait for.
    "RES_OPTIONS": "attempts:0",
    "OMP_NUM_THREADS": "1",
    "TORCH_CPP_LOG_LEVEL": "ERROR",
}


def run_ranks(
    hosts: Sequence[Host], command: Sequence[str], timeout: float, **variables: str
) -> tuple[str, str]:
    """Run `command` once for each of `hosts`, with the variables that torchrun would set.

    Returns what they wrote to standard output and error. If one fails, all are stopped.
    """
    env = {**os.environ, **ENVIRONMENT, "WORLD_SIZE": str(len(hosts)), **variables}
    env |= {"MASTER_ADDR": hosts[0].address, "MASTER_PORT": str(PORT)}
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(tempfile.TemporaryFile("a+")) for _ in range(2)]
        ranks = []
        for rank, host in enumerate(hosts):
            own = env | {"RANK": str(rank)}
            ranks.append(host.popen(command, env=own, stdout=files[0], stderr=files[1]))
            stack.enter_context(ranks[-1])
            stack.callback(ranks[-1].kill)
        problem = _await(ranks, timeout)
        for file in files:
            file.seek(0)
        output, errors = (file.read() for file in files)
    if problem:
        raise BenchmarkError(f"{problem}\n{errors}")
    return output, errors


def _await(ranks: Sequence[subprocess.Popen[str]], timeout: float) -> str | None:
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        statuses = [process.poll() for process in ranks]
        for rank, status in enumerate(statuses):
            if status:
                return f"rank {rank} ended with status {status}"
        if None not in statuses:
            return None
        time.sleep(0.1)
    return f"the job took over {timeout:g} s"
