"""The thread that carries out a communicator's nonblocking broadcasts, in their order."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable

from shufflecast_mpi import counters

_LINGER_SECONDS = 1.0
_thread = threading.local()


def is_current() -> bool:
    """Whether this is such a thread, beside which the program goes on calling MPI."""
    return hasattr(_thread, "is_worker")


class Worker:
    """Runs jobs one after another. It has a thread only while jobs keep coming.

    An executor's thread would hold up the exit of a rank that has failed, and so the job's abort.
    """

    def __init__(self) -> None:
        self._jobs: deque[Callable[[], None]] = deque()
        self._changed = threading.Condition()
        self._running = False

    @property
    def idle(self) -> bool:
        return not self._jobs

    def submit(self, job: Callable[[], None]) -> None:
        """Queue a job, which must not raise."""
        with self._changed:
            if not self._running:
                threading.Thread(target=self._run, name="shufflecast-ibcast", daemon=True).start()
                self._running = True
            self._jobs.append(job)
            self._changed.notify_all()

    def drain(self) -> None:
        """Wait until every job is done."""
        if self._jobs:
            with self._changed:
                self._changed.wait_for(lambda: not self._jobs)

    def _run(self) -> None:
        _thread.is_worker = True
        if counters.PRELOADED:
            counters.PROCESS.shufflecast_mpi_leave_thread_alone()
        while self._wait_for_job():
            self._jobs[0]()
            with self._changed:
                self._jobs.popleft()
                self._changed.notify_all()

    def _wait_for_job(self) -> bool:
        with self._changed:
            self._running = bool(self._changed.wait_for(lambda: self._jobs, _LINGER_SECONDS))
            return self._running
