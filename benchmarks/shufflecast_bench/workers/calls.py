"""The benchmark's end of its workers: starting them, calling them and ending them."""

import contextlib
import json
import secrets
import select
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from typing import Any

from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import Node

MODULE = "shufflecast_bench.workers"


class WorkerError(BenchmarkError):
    """A call failed on a worker, which is still able to take the next one."""


class Worker:
    """One worker process. ``command`` starts it, wherever it is to run."""

    def __init__(self, name: str, command: Sequence[str], timeout: float) -> None:
        self.name = name
        self._timeout = timeout
        self._deadline = 0.0
        self._command = command
        self._launch()

    def _launch(self) -> None:
        self._process = subprocess.Popen(
            self._command, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        assert self._process.stdin
        assert self._process.stdout
        self._requests, self._replies = self._process.stdin, self._process.stdout

    @classmethod
    def on(cls, node: Node, timeout: float) -> "Worker":
        """A worker on a node of a lab."""
        return cls(node.name, [*node.prefix, sys.executable, "-m", MODULE], timeout)

    def start(self, method: str, **arguments: Any) -> None:
        """Begin a call, whose reply :meth:`result` collects."""
        self._deadline = time.monotonic() + self._timeout
        request = json.dumps({"method": method, "arguments": arguments})
        # If the worker has ended, `result` says so and how.
        with contextlib.suppress(BrokenPipeError):
            self._requests.write(request.encode() + b"\n")
            self._requests.flush()

    def result(self) -> Any:
        """Wait for the call to return."""
        waiting = select.poll()
        waiting.register(self._replies, select.POLLIN)
        if not waiting.poll(max(0, self._deadline - time.monotonic()) * 1000):
            raise BenchmarkError(f"{self.name} did not answer within {self._timeout:g} s")
        line = self._replies.readline()
        if not line:
            status = self._process.wait(self._timeout)
            raise BenchmarkError(f"the worker on {self.name} ended with status {status}")
        try:
            reply = dict(json.loads(line))
        except (ValueError, TypeError):
            raise BenchmarkError(
                f"{self.name} printed {line[:80]!r}: its shell must start without output"
            ) from None
        if "error" in reply:
            raise WorkerError(f"{self.name}: {reply['error']}")
        return reply["result"]

    def call(self, method: str, **arguments: Any) -> Any:
        """Make one call and wait for it."""
        self.start(method, **arguments)
        return self.result()

    def kill(self) -> None:
        """End the worker as a crash would."""
        self._process.kill()

    def restart(self) -> None:
        """Replace the process with a new one, which remembers nothing."""
        self.kill()
        self.close()
        self._launch()

    def close(self) -> None:
        """End the worker."""
        with contextlib.suppress(BrokenPipeError):
            self._requests.close()
        try:
            self._process.wait(5)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._replies.close()

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def gather(workers: Iterable[Worker]) -> list[Any]:
    """The results of calls begun on ``workers``. All are collected before any failure is raised."""
    results, failures = [], []
    for worker in workers:
        try:
            results.append(worker.result())
        except WorkerError as failure:
            failures.append(failure)
    if failures:
        raise failures[0]
    return results


def call_all(workers: Sequence[Worker], method: str, **arguments: Any) -> list[Any]:
    """Make the same call on all ``workers`` at once."""
    for worker in workers:
        worker.start(method, **arguments)
    return gather(workers)


def start_controller(worker: Worker, interface: str | None = None) -> dict[str, str]:
    """Run a controller in ``worker``, and return the keywords of ``join`` that reach it."""
    token = secrets.token_hex()
    worker.call("describe", interface=interface)
    return {"controller": worker.call("start_controller", token=token), "token": token}


def allocate(workers: Sequence[Worker], size: int, timeout: float) -> None:
    """Give each worker a buffer of ``size`` bytes. The first is the sender."""
    for worker in workers:
        worker.start("allocate", size=size, sending=worker is workers[0], timeout=timeout)
    gather(workers)


def connect(
    kind: str,
    sender: Worker,
    receivers: Sequence[Worker],
    *,
    order: Sequence[Worker] = (),
    **options: Any,
) -> str:
    """Open one ``kind`` of channel from ``sender`` to ``receivers``, and return its name.

    They open their ends all at once, or one after another in an ``order``.
    """
    everyone, name = [sender, *receivers], f"bench-{secrets.token_hex(6)}"
    options = {"name": name, "members": len(everyone), "in_order": bool(order), **options}
    contacts: dict[Worker, Any] = {}
    for together in [[worker] for worker in order] or [everyone]:
        for worker in together:
            worker.start("open", kind=kind, sending=worker is sender, options=options)
        contacts |= zip(together, gather(together), strict=True)
    call_all(everyone, "connect", contacts=[contacts[worker] for worker in everyone])
    return name
