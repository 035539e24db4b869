"""One member of the soak's group, as a process. It judges nothing.

It reads one JSON command a line, and writes one JSON event a line. Each event is one system call,
made before the worker goes on, so `kill -9` loses nothing that the checker needs. The controller
and the token come from the environment.
"""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import json
import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import blake3

import shufflecast
from shufflecast_bench.soak import plan, usage

_JOIN_TIMEOUT = 5.0
_JOIN_ATTEMPTS = 100
_RECV_TIMEOUT = 0.5
# `close` takes no timeout, but it must not hang either.
_CLOSE_SECONDS = 5.0
# `submit` copies a message up to this size, and no burst is as long as the other.
_COPIED = 128 << 10
_LONG = 300 << 10
# A member that passes on this much in this time is in the middle of a message.
_BUSY_RELAY, _WATCH_SECONDS = 256 << 10, 0.02
_calls = itertools.count()


def _emit(event: str, **fields: object) -> None:
    os.write(sys.stdout.fileno(), json.dumps({"event": event, **fields}).encode() + b"\n")


@contextlib.contextmanager
def _timed(name: str, timeout: float) -> Iterator[None]:
    call = next(_calls)
    _emit("call", call=call, name=name, timeout=timeout, start=time.monotonic())
    try:
        yield
    finally:
        _emit("return", call=call, end=time.monotonic())


def _digest(data: bytes | bytearray | memoryview) -> str:
    return blake3.blake3(data).hexdigest(16)


def _message(number: int, size: int) -> bytearray:
    head = number.to_bytes(plan.SMALLEST, "big")
    message = bytearray(blake3.blake3(head).digest(size))
    message[: len(head)] = head
    _emit("sending", number=number, size=size, digest=_digest(message))
    return message


def _wipe(message: bytearray, *_: object) -> None:
    """The buffer is the caller's again. If the SDK still read it, a wrong message would show."""
    message[plan.SMALLEST :] = bytes(len(message) - plan.SMALLEST)


def _ways(stats: shufflecast.Stats, members: set[int], size: int, unshared: int) -> dict[str, int]:
    """How confirmed messages went. With a chunk each, `stats.chunks` would be `unshared`."""
    ways = collections.Counter({"shared parcel": max(unshared - stats.chunks, 0) * len(members)})
    for id, member in stats.members.items() if size >= _LONG else ():
        if id in members and member.via is not None:
            ways["relay's multicast" if member.via_multicast else "relay's stream"] += 1
        elif id in members:
            ways["multicast" if member.multicast else "sender's stream"] += 1
    return ways


class _Member:
    """A place in the group, with a thread that receives all the time."""

    def __init__(self) -> None:
        self._group = self._join()
        self._draining = threading.Event()
        _emit("joined", member=self._group.member_id)
        self._receiver = threading.Thread(target=self._receive, daemon=True)
        self._receiver.start()
        self._watcher = threading.Thread(target=self._report_relaying, daemon=True)
        self._watcher.start()

    @staticmethod
    def _join() -> shufflecast.Group:
        for _ in range(_JOIN_ATTEMPTS):
            # The controller may be down, or beyond a partition.
            with (
                contextlib.suppress(
                    shufflecast.ControllerUnreachableError, shufflecast.DeadlineError
                ),
                _timed("join", _JOIN_TIMEOUT),
            ):
                return shufflecast.join(
                    "soak", timeout=_JOIN_TIMEOUT, member_timeout=plan.MEMBER_TIMEOUT
                )
            time.sleep(0.2)
        raise SystemExit("could not join")

    def send(self, number: int, size: int, timeout: float, submitted: int) -> None:
        """Submit the messages before `number`, and send that one without waiting for them."""
        group, before, chunks = self._group, self._others(), self._group.stats().chunks
        futures = {}
        for each in range(number - submitted, number):
            message = _message(each, plan.submitted_size(each))
            with _timed("submit", timeout):
                futures[each] = group.submit(message, timeout)
            if len(message) <= _COPIED:
                _wipe(message)
            else:
                futures[each].add_done_callback(functools.partial(_wipe, message))
        failures: dict[int, BaseException | None] = {}
        message = _message(number, size)
        try:
            with _timed("send", timeout):
                failures[number] = None
                group.send(message, timeout=timeout)
        except shufflecast.DeliveryError as error:
            failures[number] = error
        _wipe(message)
        if futures:
            with _timed("futures", timeout):
                failures |= {each: future.exception() for each, future in futures.items()}
        # One that expired and came back meanwhile may not have been present when the message was
        # sent. It is listed anew, as another object.
        stayed = {id for id, member in self._others().items() if before.get(id) is member}
        for each, failure in failures.items():
            if not isinstance(failure, shufflecast.DeliveryError | None):
                raise failure
            failed = failure.reasons if failure else {}
            _emit("sent", number=each, confirmed=sorted(stayed - failed.keys()), failed=failed)
        if stayed and not any(failures.values()):
            _emit("ways", **_ways(group.stats(), stayed, size, chunks + len(failures)))
        failures.clear()  # their tracebacks hold this frame

    def _report_relaying(self) -> None:
        relayed = 0
        while not self._group.closed:
            before, relayed = relayed, self._group.stats().relayed_bytes
            if relayed - before >= _BUSY_RELAY:
                _emit("relaying")
            time.sleep(_WATCH_SECONDS)

    def close(self, *, drain: bool) -> None:
        if drain:
            self._draining.set()
            self._receiver.join(plan.SEND_TIMEOUT)
        stats = self._group.stats()
        _emit(
            "traffic",
            multicast=stats.multicast_bytes,
            unicast=stats.unicast_bytes,
            repair=stats.repair_bytes,
            relayed=stats.relayed_bytes,
        )
        with _timed("close", _CLOSE_SECONDS):
            self._group.close()
            self._receiver.join()
        self._watcher.join()

    def _others(self) -> dict[int, shufflecast.Member]:
        own = self._group.member_id
        return {member.id: member for member in self._group.members if member.id != own}

    def _receive(self) -> None:
        # Written once, so that it does not pass for growth as messages reach further into it.
        buffer = bytearray(b"\xff") * plan.LARGEST
        with contextlib.suppress(shufflecast.GroupClosedError):
            for turn in itertools.count():
                last = self._draining.is_set()
                try:
                    self._receive_one(None if turn % 3 else buffer)
                except shufflecast.DeadlineError:
                    if last:
                        return

    def _receive_one(self, buffer: bytearray | None) -> None:
        sender = missed = None
        if buffer is None:
            with _timed("recv", _RECV_TIMEOUT):
                message = self._group.recv(_RECV_TIMEOUT)
            data, sender, missed = message.data, message.sender, message.missed
        else:
            with _timed("recv_into", _RECV_TIMEOUT):
                data = memoryview(buffer)[: self._group.recv_into(buffer, _RECV_TIMEOUT)]
        _emit(
            "received",
            member=self._group.member_id,
            sender=sender,
            number=int.from_bytes(data[: plan.SMALLEST], "big"),
            digest=_digest(data),
            missed=missed,
        )


def main() -> None:
    """Join, and obey commands until standard input ends."""
    usage.prepare()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    member = _Member()
    _emit("idle")
    for line in sys.stdin:
        command: dict[str, Any] = json.loads(line)
        action = command.pop("action")
        if action == "send":
            member.send(**command)
        elif action == "rejoin":
            _emit("leaving")
            member.close(drain=False)
            member = _Member()
        elif action == "measure":
            _emit("usage", **command, **usage.read())
        _emit("idle")
    member.close(drain=True)


if __name__ == "__main__":
    main()
