"""A replica: one thread that runs a `Node` on real sockets, a real disk and the clock."""

from __future__ import annotations

import atexit
import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from random import Random
from typing import Any

from shufflecast import GroupClosedError, InvalidArgumentError
from shufflecast.wakeup import Wakeup
from shufflecast_paxos.caller import Bytes, Caller, clients_group
from shufflecast_paxos.errors import DataFolderError
from shufflecast_paxos.link import Link
from shufflecast_paxos.peers import Peers
from shufflecast_paxos.protocol.admission import NEW, RECOVERING
from shufflecast_paxos.protocol.log import Log
from shufflecast_paxos.protocol.machine import Application
from shufflecast_paxos.protocol.node import Node
from shufflecast_paxos.protocol.session import Call
from shufflecast_paxos.protocol.tuning import TICK, Tuning
from shufflecast_paxos.routes import replica_label
from shufflecast_paxos.store import Store
from shufflecast_paxos.waiting import Waiter

MAX_SIZE = 15
_INTRODUCTION_SECONDS = 0.3
_EXIT_SECONDS = 1.0
_SECONDS_TO_WARN = 1.0
_REST_SECONDS = 0.005

logger = logging.getLogger("shufflecast.paxos")


@dataclass(frozen=True)
class Status:
    """What one replica knows at one moment."""

    leader: int | None
    """The index of the replica that it follows, its own if it leads, or None in an election."""
    applied: int
    """The last slot that it has applied. A slot holds a batch of commands."""
    voting: bool
    """False while it is being admitted or recovers from having lost its data, and once stopped."""
    running: bool
    """False once it has been closed or has stopped on an error."""


class Replica(Caller):
    """Replica `index` of the `size` that make up the cluster `name`.

    `apply(command)` runs on every replica, in one order, and must be deterministic. `query(bytes)`
    answers `read` and must change nothing. With `snapshot()`, which returns the state as bytes,
    and `restore(state)`, the log is truncated: every `snapshot_every` commands if that is given,
    else whenever it outgrows both 1 MiB and the state. These functions never run concurrently.

    Votes are synced to `data_dir` before they count, unless `memory_only` is true. With
    `multicast=False` one-to-many datagrams go as repeated unicast. `controller`, `timeout` and any
    other keyword go to `shufflecast.join`.

    `existing=True` says that the cluster has run before, so that this replica never founds it anew
    if it finds itself empty.

    The constructor replays the stored log through `restore` and `apply`, so start from the empty
    state. It does not wait for the other replicas.
    """

    def __init__(
        self,
        name: str,
        *,
        index: int,
        size: int,
        apply: Callable[[bytes], Any],
        data_dir: str | os.PathLike[str] | None = None,
        memory_only: bool = False,
        query: Callable[[bytes], Any] | None = None,
        snapshot: Callable[[], bytes] | None = None,
        restore: Callable[[bytes], object] | None = None,
        snapshot_every: int | None = None,
        multicast: bool = True,
        existing: bool = False,
        controller: Any = None,
        **settings: Any,
    ) -> None:
        super().__init__(name, settings)
        self._application = Application(apply, query, snapshot, restore)
        _check_index_and_size(index, size)
        _check_application(self._application, snapshot_every)
        _check_storage(data_dir, memory_only)
        if not isinstance(existing, bool):
            raise InvalidArgumentError(f"existing must be True or False, not {existing!r}")
        self.index, self.size = index, size
        settings = {**settings, "controller": controller, "label": replica_label(index, size)}
        self._tasks: deque[tuple[Callable[[Call], None], Call]] = deque()
        self._introduced = threading.Event()
        self._warnings: set[str] = set()
        with ExitStack() as resources:
            self._store = None
            if data_dir is not None:
                self._store = Store(data_dir, name, index, size)
                resources.callback(self._store.close)
            log = Log(self._store.load() if self._store else ())
            if existing and size == 1 and not log.voter:
                raise DataFolderError(
                    f"{self} has no data and no peer to recover it from, and existing=True "
                    "forbids founding the cluster anew"
                )
            self._node = Node(
                index,
                size,
                self._application,
                log=log,
                disk=self._store,
                tuning=Tuning(),
                random=Random(),
                snapshot_every=snapshot_every,
            )
            self._node.core.admission.existing = existing
            self._wakeup = Wakeup()
            resources.callback(self._wakeup.close)
            self._clients = Link(clients_group(name), self._wakeup, settings)
            resources.callback(self._clients.close)
            self._peers = Peers(Link(name, self._wakeup, settings), self._node.core, multicast)
            resources.callback(self._peers.link.close)
            self._peers.claim_index()
            self._node.connect(self._peers.send, self._clients.send)
            self._resources = resources.pop_all()
        self._started = time.monotonic()
        self._thread = threading.Thread(target=self._run, name=f"paxos {name}", daemon=True)
        # This runs before the SDK's own handler, which closes the groups that the thread uses.
        atexit.register(self._stop, _EXIT_SECONDS)
        self._resources.callback(atexit.unregister, self._stop)
        self._thread.start()
        try:
            # The peers that are up tell at once whether the data folder belongs with theirs.
            self._introduced.wait(_INTRODUCTION_SECONDS)
            if self._failure:
                raise self._failure
        except BaseException:
            self.close()
            raise

    def __repr__(self) -> str:
        return f"<replica {self.index} of {self.name!r}>"

    @property
    def multicast(self) -> bool:
        """Whether one-to-many datagrams go by multicast. It can be set while the replica runs."""
        return self._peers.multicast

    @multicast.setter
    def multicast(self, enabled: bool) -> None:
        self._peers.multicast = enabled

    def status(self) -> Status:
        """Who leads and how far this replica is, as it sees them now."""
        core = self._node.core
        running = not (self._closed or self._failure)
        leader = core.leader_index if running else None
        return Status(leader, self._node.applied, running and core.log.voter, running)

    def read(self, query: Bytes = b"", *, timeout: float | None = 30.0) -> Any:
        """Return what `query` gives here, once this replica has applied every finished write.

        Nothing is logged. Raises `ApplyError` if `query` raised, and `DeadlineError` after
        `timeout` seconds.
        """
        if self._application.query is None:
            raise InvalidArgumentError("read needs a replica that was started with query=")
        return super().read(query, timeout=timeout)

    def close(self) -> None:
        """Stop, and release the data folder. Calls in progress raise `StoppedError`."""
        self._stop(None)

    def _stop(self, timeout: float | None) -> None:
        if os.getpid() != self._pid:
            return
        self._closed = True
        self._wakeup.set()
        if threading.current_thread() is not self._thread:
            self._thread.join(timeout)

    # The callers' threads

    def _wait(self, call: Call, deadline: float) -> None:
        if threading.current_thread() is self._thread:
            raise InvalidArgumentError("apply and query cannot call their replica: it would hang")
        done = threading.Lock()
        done.acquire()
        call.on_done = done.release
        try:
            self._tasks.append((self._node.session.start, call))
            self._wakeup.set()
            while not (self._closed or self._failure):
                remaining = deadline - time.monotonic()
                if remaining <= 0 or done.acquire(timeout=min(remaining, 0.1)):
                    break
        finally:
            if call.missing:
                self._tasks.append((self._node.session.abandon, call))
                self._wakeup.set()

    def _diagnosis(self) -> str:
        core = self._node.core
        if obstacle := self._obstacle():
            return f"no quorum: this replica {obstacle}"
        if core.leader_index is not None and not core.leader:
            return f"replica {core.leader_index} leads, but may have lost its quorum"
        return (
            f"no quorum: {self.size // 2 + 1} of the {self.size} replicas must be up and in reach"
        )

    def _obstacle(self) -> str | None:
        """What keeps this replica from voting with the others, if it is more than their absence."""
        admission = self._node.core.admission
        if foreign := sorted(admission.foreign):
            return (
                f"cannot work with replicas {foreign}: either its data folder or theirs is from "
                "another cluster of the same name"
            )
        if admission.state == RECOVERING:
            return (
                "has lost its data. It votes again once it has heard from every other replica and "
                "has caught up with a leader"
            )
        if admission.state == NEW and admission.cluster_exists:
            if silent := sorted(admission.silent):
                return f"is empty and the cluster exists. It votes once replicas {silent} answer"
            return "is empty and the cluster is said to exist, but no replica has its data"
        if admission.state == NEW and (silent := sorted(admission.expected & admission.silent)):
            return (
                f"is empty, and founds no cluster until replicas {silent} answer: the controller "
                "has seen processes that may hold its data"
            )
        return None

    # The replica's thread

    def _run(self) -> None:
        try:
            self._serve()
            if self._store:
                # So that the next start replays all that was applied, without waiting for a quorum.
                self._store.append(self._node.core.log.take_unsynced())
        except BaseException as error:
            self._failure = error
            # A group is closed under the thread only at exit, if `apply` kept it for too long.
            if self._introduced.is_set() and not isinstance(error, GroupClosedError):
                logger.exception("%s has stopped", self)
        finally:
            self._introduced.set()
            self._resources.close()

    def _serve(self) -> None:
        node, peers, clients = self._node, self._peers, self._clients
        everyone = Waiter(peers.link.fd, clients.fd, self._wakeup.fileno())
        own_callers = Waiter(self._wakeup.fileno())
        next_tick = now = time.monotonic()
        eager = False
        while not self._closed:
            ready = everyone.wait(max(next_tick - now, 0), eager=eager)
            for fd, _ in ready:
                if fd == peers.link.fd:
                    peers.deliver()
                elif fd == clients.fd:
                    self._serve_clients()
                else:
                    self._on_wakeup()
            node.flush()
            eager = bool(ready)
            if peers.may_rest and not node.session.pending:
                # Waking costs more than a write does, so take several at the next waking. If the
                # vote is needed after all, a few writes wait that long, and the leader says so.
                peers.may_rest = eager = False
                own_callers.wait(_REST_SECONDS)
            now = time.monotonic()
            if now >= next_tick:
                # Missed ticks are not made up: after a stall here, the leader's silence is no news.
                next_tick = now + TICK
                self._tick()

    def _serve_clients(self) -> None:
        for client, _, message in self._clients.receive():
            self._node.serve(client, message)

    def _on_wakeup(self) -> None:
        self._wakeup.clear()
        while self._tasks:
            task, call = self._tasks.popleft()
            task(call)
        if self._peers.link.incoming:
            self._peers.deliver()
        if self._clients.incoming:
            self._serve_clients()

    def _tick(self) -> None:
        self._peers.tick()
        self._node.tick()
        self._node.flush()
        admission = self._node.core.admission
        if len(admission.foreign) >= self.size - self.size // 2:
            raise DataFolderError(
                f"the data folder of {self} is from another cluster of the same name than those "
                f"of replicas {sorted(admission.foreign)}"
            )
        if not self._introduced.is_set() and not self._peers.present & (
            admission.silent | admission.foreign
        ):
            self._introduced.set()
        # Starting together takes a moment, which is worth no warning. A loss of data is.
        settled = time.monotonic() - self._started > _SECONDS_TO_WARN
        obstacle = self._obstacle() if settled or admission.state == RECOVERING else None
        if obstacle and obstacle not in self._warnings:
            self._warnings.add(obstacle)
            logger.warning("%s %s", self, obstacle)


def _is_whole(value: object, least: int, most: float) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and least <= value <= most


def _check_index_and_size(index: int, size: int) -> None:
    if not _is_whole(size, 1, MAX_SIZE):
        raise InvalidArgumentError(f"size must be a whole number, 1 to {MAX_SIZE}, not {size!r}")
    if not _is_whole(index, 0, size - 1):
        raise InvalidArgumentError(
            f"index must be a whole number, 0 to {size - 1} with size={size}, not {index!r}"
        )


def _check_application(application: Application, snapshot_every: int | None) -> None:
    for name, function in vars(application).items():
        if not callable(function) and (function is not None or name == "apply"):
            raise InvalidArgumentError(f"{name} must be a function, not {function!r}")
    if (application.snapshot is None) != (application.restore is None):
        raise InvalidArgumentError("snapshot= and restore= go together: give both or neither")
    if snapshot_every is not None and application.snapshot is None:
        raise InvalidArgumentError("snapshot_every= needs snapshot= and restore=")
    if snapshot_every is not None and not _is_whole(snapshot_every, 1, float("inf")):
        raise InvalidArgumentError(f"snapshot_every must be 1 or more, not {snapshot_every!r}")


def _check_storage(data_dir: object, memory_only: bool) -> None:
    if memory_only and data_dir is not None:
        raise InvalidArgumentError("give data_dir= or memory_only=True, not both")
    if not memory_only and not (isinstance(data_dir, str | os.PathLike) and os.fspath(data_dir)):
        raise InvalidArgumentError(
            f"data_dir must name a folder for the replica's log, not {data_dir!r}; "
            "or pass memory_only=True to keep nothing on disk"
        )
