"""The process on each host. It reads one JSON order a line, and prints one JSON answer."""

from __future__ import annotations

import gc
import json
import logging
import os
import sys
import time
from pathlib import Path
from typing import Any

from shufflecast_bench.paxos import systems


class Worker:
    """Each public method is an order."""

    _system: systems.System

    def __init__(self) -> None:
        self._warnings = 0
        logging.getLogger("shufflecast.paxos").addFilter(self._count)

    def _count(self, record: logging.LogRecord) -> bool:
        self._warnings += record.levelno >= logging.WARNING
        return True

    def upsets(self) -> tuple[int, int]:
        """One of our replicas' ballot, and the warnings so far, such as of a fall to unicast."""
        assert isinstance(self._system, systems.Paxos)
        return self._system.ballot, self._warnings

    def start(self, system: str, seat: dict[str, Any]) -> None:
        """Become a server or the client of a new cluster."""
        self._system = systems.start(system, systems.Seat(**seat))

    def leads(self) -> bool:
        """Whether this server is the leader."""
        return self._system.leads()

    def use(self, mode: str) -> None:
        """Have one of our replicas use "multicast" or "unicast" from now on."""
        assert isinstance(self._system, systems.Paxos)
        self._system.replica.multicast = mode == "multicast"

    def latencies(self, rounds: int, size: int = 1) -> list[float]:
        """The milliseconds that each of `rounds` writes takes, one at a time."""
        value = os.urandom(size)
        marks = [time.perf_counter()]
        for _ in range(rounds):
            self._system.write(value)
            marks.append(time.perf_counter())
        return [(marks[i + 1] - marks[i]) * 1000 for i in range(rounds)]

    def throughput(self, batch: int, seconds: float, size: int = 1) -> tuple[int, float]:
        """Pipeline as many batches as begin within `seconds`. Return the writes and the time."""
        value = os.urandom(size)
        started, count = time.perf_counter(), 0
        while not count or time.perf_counter() - started < seconds:
            self._system.write_many(value, batch)
            count += batch
        return count, time.perf_counter() - started

    def memory(self) -> int:
        """This process's resident bytes."""
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmRSS:")[1].split()[0]) * 1024

    def stop(self) -> None:
        """Leave the cluster."""
        self._system.close()
        del self._system
        gc.collect()


def main() -> None:
    """Obey until the input ends."""
    worker = Worker()
    for line in sys.stdin:
        order, arguments = json.loads(line)
        try:
            answer = {"value": getattr(worker, order)(*arguments)}
        except Exception as error:
            answer = {"error": repr(error)}
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
