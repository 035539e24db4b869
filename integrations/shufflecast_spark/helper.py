"""The process through which one JVM is a member of the group. The plugin starts and stops it.

A message lies in memory shared with the JVM. Lines of tab-separated fields on the standard
streams say whose turn it is to touch it:

    from the JVM                                   to the JVM
                                                   started tls
    driver   SIZE TIMEOUT BIND HOST PORT           ready MEMORY INVITATION
    executor SIZE TIMEOUT LABEL INVITATION         ready MEMORY -
    send LENGTH, then perhaps cancel   (driver)    count NAME VALUE ..., then one of
                                                   sent, missed REASON, cancelled
    next, after each message         (executor)    progress ..., message
    end of input: leave and exit                   failed REASON, as the last line
"""

from __future__ import annotations

import json
import logging
import mmap
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from urllib.parse import urlsplit

import shufflecast
from shufflecast.meeting import Invitation, Venue

_MARK = "shufflecast-1"
_PROGRESS_SECONDS = 0.2


class _Cancelled(Exception):
    """The JVM no longer wants the message that is being sent."""


def _say(*fields: object) -> None:
    words = (" ".join(str(field).split()) for field in fields)
    sys.stdout.buffer.write("\t".join([_MARK, *words]).encode(errors="replace") + b"\n")
    sys.stdout.buffer.flush()


def _hear() -> list[str]:
    """The JVM's next line, or [] once it has gone."""
    line = sys.stdin.buffer.readline().decode()
    return line.rstrip("\n").split("\t") if line else []


class _Orders:
    """Reads the JVM's lines in a thread, so that a blocked send or receive notices them."""

    def __init__(self, on_end: Callable[[], None]) -> None:
        self._lines: queue.SimpleQueue[list[str]] = queue.SimpleQueue()
        self.cancelled = False
        self.ended = False
        threading.Thread(target=self._read, args=(on_end,), daemon=True).start()

    def _read(self, on_end: Callable[[], None]) -> None:
        while line := _hear():
            self.cancelled = line == ["cancel"]
            if not self.cancelled:
                self._lines.put(line)
        self.ended = True
        self._lines.put([])
        on_end()

    def next(self) -> list[str]:
        return self._lines.get()


def _bracket(host: str) -> str:
    return f"[{host}]" if ":" in host and not host.startswith("[") else host


def _invite(stack: ExitStack, bind: str, host: str, port: str) -> tuple[Invitation, Invitation]:
    """The invitation for executors, and the driver's own, which may name another address."""
    venue = Venue()
    stack.callback(venue.close)
    own = venue.invite("spark", _bracket(bind), int(port))
    if not venue.embeds:
        return own, own
    public = own._replace(controller=f"http://{_bracket(host)}:{urlsplit(own.controller).port}")
    return public, public if bind in ("0.0.0.0", "::") else own


def _send_all(group: shufflecast.Group, memory: memoryview, orders: _Orders) -> None:
    def check(done: int, total: int) -> None:
        if orders.cancelled:
            raise _Cancelled

    while order := orders.next():
        outcome = ["sent"]
        labels = {member.id: member.label for member in group.members}
        try:
            group.send(memory[: int(order[1])], progress=check)
        except _Cancelled:
            outcome = ["cancelled"]
        except shufflecast.DeliveryError as error:
            names = ", ".join(labels.get(member, "a new executor") for member in error.failed)
            outcome = ["missed", f"{names} did not confirm a part of a broadcast"]
        stats = group.stats()
        for counter in ("multicast_bytes", "unicast_bytes", "repair_bytes"):
            _say("count", counter, getattr(stats, counter))
        _say(*outcome)


def _receive_all(group: shufflecast.Group, memory: memoryview, orders: _Orders) -> None:
    reported, next_report = 0, 0.0

    def report(done: int, total: int) -> None:
        nonlocal reported, next_report
        if done and done != reported and time.monotonic() >= next_report:
            reported, next_report = done, time.monotonic() + _PROGRESS_SECONDS
            _say("progress")

    while True:
        group.recv_into(memory, progress=report)
        _say("message")
        if not orders.next():
            return


def _serve(stack: ExitStack, role: str, size: str, timeout_ms: str, *details: str) -> None:
    # An anonymous file has no name to guess or leave behind, and /dev/shm's size does not bind it.
    descriptor = os.memfd_create("shufflecast-spark")
    os.ftruncate(descriptor, int(size))
    memory = memoryview(mmap.mmap(descriptor, int(size)))
    if role == "driver":
        public, own = _invite(stack, *details)
        label, for_executors = "driver", json.dumps(public._asdict())
    else:
        label, own, for_executors = details[0], Invitation(**json.loads(details[1])), "-"
    # The sender gives a silent member up before the tasks of the healthy ones lose patience.
    member_timeout = int(timeout_ms) / 2000
    group = own.join(label=label, timeout=30, member_timeout=member_timeout, backlog=2 * int(size))
    stack.enter_context(group)
    orders = _Orders(on_end=group.close)
    path = f"/proc/{os.getpid()}/fd/{descriptor}"
    _say("ready", path, for_executors)
    try:
        (_send_all if role == "driver" else _receive_all)(group, memory, orders)
    except shufflecast.GroupClosedError:
        if not orders.ended:
            raise


def main() -> int:
    """Serve the JVM on the other end of the standard streams until it goes."""
    # Ctrl-C in a Spark shell cancels a job, and reaches every process of the terminal.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.basicConfig(format="%(message)s")
    try:
        _say("started", "tls")  # Release 0.1.0 would fetch the key in the clear.
        with ExitStack() as stack:
            try:
                if request := _hear():
                    _serve(stack, *request)
            except shufflecast.ShufflecastError as error:
                _say("failed", error)
                return 1
    except BrokenPipeError:
        pass  # The JVM has gone.
    return 0


if __name__ == "__main__":
    # The thread that reads standard input holds a lock on which a normal exit would abort.
    os._exit(main())
