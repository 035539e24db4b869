"""A process that uses a cluster without being one of its replicas."""

from __future__ import annotations

import math
import os
import secrets
import socket
import threading
import time
from typing import Any

from shufflecast.wakeup import Wakeup
from shufflecast_paxos.caller import Caller, clients_group
from shufflecast_paxos.link import Link
from shufflecast_paxos.protocol.machine import outcome_of
from shufflecast_paxos.protocol.messages import (
    Answers,
    FindLeader,
    LeaderFound,
    Requests,
    pages,
    weight,
)
from shufflecast_paxos.protocol.session import Call, Session
from shufflecast_paxos.protocol.tuning import TICK, Tuning
from shufflecast_paxos.routes import index_and_size
from shufflecast_paxos.waiting import Waiter

_DECIDED_MAX_AGE = 5.0  # seconds for which a decided slot is recent enough to date a command by
_SEARCH_EVERY = 0.05


class Client(Caller):
    """Proposes to, and reads from, the cluster `name`. It finds the leader and follows it.

    `controller`, `timeout` and any other keyword go to `shufflecast.join`. Results arrive through
    MessagePack, so `apply` and `query` must return plain data.
    """

    def __init__(self, name: str, *, controller: Any = None, **settings: Any) -> None:
        super().__init__(name, settings)
        label = f"paxos client on {socket.gethostname()}:{os.getpid()}"
        self._wakeup = Wakeup()
        try:
            self._link = Link(
                clients_group(name),
                self._wakeup,
                {**settings, "controller": controller, "label": label},
            )
        except BaseException:
            self._wakeup.close()
            raise
        self._waiter = Waiter(self._link.fd, self._wakeup.fileno())
        # There is no thread to hop through: one of the waiting callers receives for all of them.
        self._receiver: Call | None = None
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._tuning = Tuning()
        self._session = Session(secrets.randbits(63), self._tuning)
        self._leader: int | None = None
        self._decided = 0
        self._heard_at = self._searched_at = self._ticked_at = -math.inf

    def __repr__(self) -> str:
        return f"<client of {self.name!r}>"

    def _wait(self, call: Call, deadline: float) -> None:
        try:
            with self._lock:
                self._session.start(call)
            while self._step(call, deadline):
                pass
        finally:
            with self._lock:
                if self._receiver is call:
                    self._receiver = None
                    self._changed.notify_all()
                if call.missing:
                    self._session.abandon(call)

    def _step(self, call: Call, deadline: float) -> bool:
        with self._lock:
            now = time.monotonic()
            if not call.missing or self._closed or now >= deadline:
                return False
            self._transmit(now)
            timeout = min(TICK, deadline - now)
            if self._receiver not in (None, call):
                self._changed.wait(timeout)
                return True
            self._receiver = call
        ready = self._waiter.wait(timeout, eager=True)
        with self._lock:
            if ready and not self._closed:
                if len(ready) > 1 or ready[0][0] != self._link.fd:
                    self._wakeup.clear()
                self._receive()
                if call.missing:
                    self._changed.notify_all()
            return call.missing > 0

    def _transmit(self, now: float) -> None:
        if now - self._ticked_at >= TICK:
            self._ticked_at = now
            self._session.tick()
        in_touch = now - self._heard_at < _DECIDED_MAX_AGE
        if (not in_touch or self._session.overdue) and now - self._searched_at >= _SEARCH_EVERY:
            self._searched_at = now
            for replica in self._replicas():
                self._link.send(replica, FindLeader())
        if in_touch:
            limit = self._tuning.batch if self._link.takes_long(self._leader) else self._tuning.page
            for page in pages(self._session.due(self._decided), weight, limit):
                self._link.send(self._leader, Requests(page))

    def _receive(self) -> None:
        for sender, _, message in self._link.receive():
            if type(message) is Answers:
                for answer in message.answers:
                    self._session.finish(answer[0], outcome_of(answer))
            elif type(message) is not LeaderFound:
                continue
            if sender != self._leader:
                self._leader = sender
                self._session.send_all_again()
            self._decided, self._heard_at = message.decided, time.monotonic()

    def _replicas(self) -> list[int]:
        return [member.id for member in self._link.group.members if index_and_size(member)]

    def _diagnosis(self) -> str:
        if not self._replicas():
            return "no replica has joined under that name"
        return "a quorum of the replicas may be down or out of reach"

    def close(self) -> None:
        """Leave the cluster. Calls in progress raise `StoppedError`. May be repeated."""
        if os.getpid() != self._pid:
            return
        with self._lock:
            self._closed = True
            self._wakeup.set()
            self._changed.wait_for(lambda: self._receiver is None, timeout=1)
        self._link.close()
        self._wakeup.close()
