"""The thread that owns a member's transport. Other threads hand it work and wait on futures."""

from __future__ import annotations

import contextlib
import functools
import logging
import select
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future

from shufflecast.errors import GroupClosedError
from shufflecast.interfaces import Interface
from shufflecast.message import Message
from shufflecast.roster import Place, Roster
from shufflecast.settings import Settings
from shufflecast.stats import MemberStats, Stats
from shufflecast.transport import wire
from shufflecast.transport.inbox import Inbox, Receive
from shufflecast.transport.multicast import Multicast
from shufflecast.transport.outbox import TICK, Outbox, Send
from shufflecast.transport.peers import Peers
from shufflecast.transport.unicast import Unicast
from shufflecast.wakeup import Wakeup
from shufflecast_norm import ClosedError

log = logging.getLogger("shufflecast")

_IDLE = 1.0
_RECEIVING = 0.25
_LONGEST_STEP = 1.25
_SHORTEST_PATIENCE = 10.0
_QUIET_AFTER_WARNING = 10.0


class Engine:
    def __init__(
        self,
        place: Place,
        interface: Interface,
        settings: Settings,
        listener: socket.socket,
        *,
        fixed: bool,
    ) -> None:
        self._name = place.group
        self._peers = Peers(place.member_id)
        with contextlib.ExitStack() as opened:
            self._multicast = Multicast(place, interface, settings)
            opened.callback(self._multicast.close)
            self._unicast = Unicast(place, listener)
            opened.callback(self._unicast.close)
            self._wakeup = Wakeup()
            opened.callback(self._wakeup.close)
            self._resources = opened.pop_all()
        patience = max(settings.member_timeout, _SHORTEST_PATIENCE)
        self._inbox = Inbox(place.member_id, settings.backlog, patience)
        channels = (self._multicast, self._unicast)
        self._outbox = Outbox(
            place.group, place.member_id, self._peers, channels, interface, settings, fixed=fixed
        )
        self._now = 0.0
        self._warn_at = 0.0
        self._asleep_and_empty = False
        self._futures: dict[Send | Receive, Future[None]] = {}
        self._stats: Callable[[], Stats] = functools.partial(
            _stats, self._multicast, self._outbox, self._inbox, self._peers
        )
        self._final_stats = self._stats()
        self._lock = threading.RLock()  # guards the three below
        self._commands: deque[tuple[Callable[[], object], Future[None] | None]] = deque()
        self._stopping = False
        self._fault: BaseException | None = None
        self._thread = threading.Thread(
            target=self._run, name=f"shufflecast-{place.group}", daemon=True
        )
        self._thread.start()

    # These may be called from any thread.

    def set_roster(self, roster: Roster) -> None:
        future: Future[None] = Future()

        def follow() -> None:
            self._follow(roster)
            _resolve(future)

        self._enqueue(follow, future)
        future.exception()

    def post(self, call: Send | Receive, future: Future[None]) -> None:
        """Start a call. Once `future` is done, the engine has let go of the call's buffer."""

        def start() -> None:
            self._futures[call] = future
            if isinstance(call, Send):
                self._outbox.post(call)
            else:
                self._inbox.post(call)

        self._enqueue(start, future, needs_input=isinstance(call, Receive))

    def withdraw(self, call: Send | Receive, future: Future[None]) -> None:
        """End a call now, if it has not ended. Its future is done promptly."""

        def end() -> None:
            if call not in self._futures:
                _resolve(future)  # it has ended, or was interrupted before it was posted
            elif isinstance(call, Send):
                self._outbox.withdraw(call, self._now)
            else:
                self._inbox.withdraw(call, self._now)

        self._enqueue(end, future)

    def put_back(self, message: Message) -> None:
        self._enqueue(lambda: self._inbox.put_back(message), None)

    def stats(self) -> Stats:
        try:
            return self._stats()
        except ClosedError:  # the thread has ended meanwhile
            return self._final_stats

    def close(self) -> None:
        with self._lock:
            self._stopping = True
            self._wakeup.set()
        self._await_end()

    def _await_end(self) -> None:
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def _enqueue(
        self,
        command: Callable[[], object],
        future: Future[None] | None,
        *,
        needs_input: bool = False,
    ) -> None:
        """A command that `needs_input` may wait for it: the thread obeys before it reads."""
        with self._lock:
            if not self._stopping:
                self._commands.append((command, future))
                # `set` fails after `close`, which a signal handler may call at any time.
                if (needs_input and self._asleep_and_empty) or self._wakeup.set():
                    return
        self._await_end()
        if future:
            _resolve(future, self._closed_error())

    def _closed_error(self) -> GroupClosedError:
        if self._fault:
            return GroupClosedError(f"group {self._name!r} has failed: {self._fault!r}")
        return GroupClosedError(f"group {self._name!r} is closed")

    # The rest runs on the engine's thread.

    def _run(self) -> None:
        try:
            self._loop()
        except BaseException as fault:
            self._fault = fault
            with self._lock:
                self._stopping = True
            log.exception("group %s: the transport has failed", self._name)
        finally:
            try:
                self._wind_up()
            finally:
                self._resources.close()
                for future in [*self._futures.values(), *(entry[1] for entry in self._commands)]:
                    if future:
                        _resolve(future, self._closed_error())
                self._futures.clear()
                self._commands.clear()
                self._stats = lambda: self._final_stats
                del self._inbox, self._outbox  # they hold callers' buffers

    def _wind_up(self) -> None:
        for call in self._futures:
            if isinstance(call, Send):
                self._outbox.withdraw(call, self._now)
        self._final_stats = self._stats()

    def _loop(self) -> None:
        unicast, doorbell = self._unicast, self._multicast.layer.completion_fd()
        poller = select.poll()
        wake = self._wakeup.fileno()
        for fd in (wake, doorbell, unicast.frame_fd, unicast.gate_fd):
            poller.register(fd, select.POLLIN)
        clock = drained_at = time.monotonic()
        while not self._stopping:
            wait = TICK if self._outbox.busy else _RECEIVING if self._inbox.busy else _IDLE
            self._asleep_and_empty = self._inbox.empty
            ready = {fd for fd, _ in poller.poll(0 if unicast.unread else 1000 * wait)}
            self._asleep_and_empty = False
            # Time for which this process was stopped must not count against other members.
            previous, clock = clock, time.monotonic()
            self._now += min(clock - previous, _LONGEST_STEP)
            if wake in ready:
                self._wakeup.clear()
            self._obey()
            if unicast.gate_fd in ready:
                unicast.admit()
            if doorbell in ready or clock - drained_at > _RECEIVING:
                drained_at = clock
                self._read_multicast()
            if unicast.frame_fd in ready or unicast.unread:
                self._read_unicast()
            self._advance()

    def _obey(self) -> None:
        for _ in range(len(self._commands)):
            self._commands[0][0]()
            self._commands.popleft()  # only now, so that a fault still finds its future

    def _read_multicast(self) -> None:
        for header, payload in self._multicast.receive():
            if self._peers.hear(header.sender, self._now):
                self._inbox.handle(header, payload, self._now, multicast=True)

    def _read_unicast(self) -> None:
        for frame in self._unicast.receive():
            try:
                head = wire.decode(frame)
            except wire.MalformedError:
                self._multicast.rejected_chunks += 1
                continue
            if isinstance(head, wire.Credit):
                if peer := self._peers.hear(head.member, self._now):
                    self._outbox.handle(head, peer, self._now)
            elif self._peers.hear(head.sender, self._now):
                payload = memoryview(frame)[wire.HEADER_SIZE :]
                self._inbox.handle(head, payload, self._now, multicast=False)

    def _advance(self) -> None:
        if forgotten := self._peers.forget_silent(self._now):
            for peer in forgotten:
                self._outbox.forget(peer)
                self._inbox.drop(peer.member.id)
                self._unicast.forget(peer.member.id)
            self._share_members()
        output = self._inbox.step(self._now)
        for sender, credit in output.credits:
            if known := self._peers.known.get(sender):
                credit = credit._replace(meter=self._multicast.layer.meter(sender))
                self._unicast.send(known.member, credit.encode())
        for sender, count in output.missed:
            self._report_missed(sender, count)
        ended: list[Send | Receive] = [*output.finished, *self._outbox.step(self._now)]
        for call in ended:
            _resolve(self._futures.pop(call))

    def _report_missed(self, sender: int, count: int) -> None:
        level = logging.WARNING if self._now >= self._warn_at else logging.DEBUG
        self._warn_at = self._now + _QUIET_AFTER_WARNING
        text = "group %s: member %d gave up on %d message(s) before they were whole here"
        log.log(level, text, self._name, sender, count)

    def _follow(self, roster: Roster) -> None:
        for peer in self._peers.update(roster, self._now):
            self._outbox.unlisted(peer)
        self._share_members()

    def _share_members(self) -> None:
        self._multicast.set_members([peer.member for peer in self._peers.known.values()])


def _stats(multicast: Multicast, outbox: Outbox, inbox: Inbox, peers: Peers) -> Stats:
    """Read the counters, on any thread."""
    counters = multicast.layer.counters()
    sent = counters.sent_data_bytes or multicast.queued_bytes
    return Stats(
        multicast_bytes=outbox.multicast_bytes,
        unicast_bytes=outbox.unicast_bytes,
        repair_bytes=max(sent - multicast.padding_bytes - outbox.multicast_bytes, 0),
        feedback_messages=outbox.feedback_messages,
        received_multicast_bytes=inbox.multicast_bytes,
        received_unicast_bytes=inbox.unicast_bytes,
        rejected_packets=counters.rejected_packets,
        rejected_chunks=multicast.rejected_chunks,
        missed_messages=inbox.missed_messages,
        rate=multicast.rate,
        batching=multicast.batching,
        members={
            id: MemberStats(
                peer.route.multicast and peers.multicast_source,
                peer.route.lost_packets,
                peer.route.unicast_bytes,
                peer.route.fallbacks,
                peer.route.stalls,
            )
            for id, peer in peers.known.copy().items()
        },
    )


def _resolve(future: Future[None], error: BaseException | None = None) -> None:
    if not future.done():
        if error:
            future.set_exception(error)
        else:
            future.set_result(None)
