"""A member's transport: the lock that guards it, the thread that runs it, and the callers' way in.

A short message that meets no loss never crosses the thread. Its sender's own thread sends it and
collects the confirmations, and a thread that waits in `recv` borrows the lane and reads it. Callers
do nothing else to the state, because a signal handler can raise anywhere in them: all other work is
a command for the thread. They wait on a condition of a reentrant lock, which they then give up
wholly, so that a signal handler may call the engine too.
"""

from __future__ import annotations

import contextlib
import logging
import select
import threading
import time
from collections import deque
from collections.abc import Callable

from shufflecast.errors import GroupClosedError
from shufflecast.interfaces import Interface
from shufflecast.message import Message
from shufflecast.roster import Place, Roster
from shufflecast.settings import Settings
from shufflecast.stats import Stats
from shufflecast.transport.bursts import Flight
from shufflecast.transport.carriers.network import Network, Sockets
from shufflecast.transport.dispatcher import TICK, Dispatcher
from shufflecast.transport.protocol.inbox import Receive
from shufflecast.transport.sending import Send
from shufflecast.wakeup import Wakeup
from shufflecast_norm import ClosedError

log = logging.getLogger("shufflecast")

_LONGEST_STEP = 1.25
_LINGER = 1.0
"""How long a member that closes goes on with what others are waiting for."""


class Engine:
    def __init__(
        self,
        place: Place,
        interface: Interface,
        settings: Settings,
        sockets: Sockets,
        *,
        fixed: bool,
    ) -> None:
        self._name = place.group
        with contextlib.ExitStack() as opened:
            self._wakeup = Wakeup()
            opened.callback(self._wakeup.close)
            self._network = Network(place, interface, settings, sockets)
            opened.callback(self._network.close)
            self._network.poller.register(self._wakeup.fileno(), select.EPOLLIN)
            self._dispatcher = Dispatcher(place, interface, settings, self._network, fixed=fixed)
            self._final_stats = self._dispatcher.stats()
            self._resources = opened.pop_all()
        self._inbox, self._outbox = self._dispatcher.inbox, self._dispatcher.outbox
        self._lane = self._network.direct
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._commands: deque[Callable[[], object]] = deque()
        self._borrower: Receive | None = None
        self._clock = time.monotonic()
        self._stopping = self._ended = False
        self._fault: BaseException | None = None
        self._thread = threading.Thread(
            target=self._run, name=f"shufflecast-{place.group}", daemon=True
        )
        self._thread.start()

    # These may be called from any thread.

    def set_roster(self, roster: Roster) -> None:
        followed = []

        def follow() -> None:
            self._dispatcher.follow(roster)
            followed.append(roster)
            self._changed.notify_all()

        self._command(follow)
        with self._lock:
            self._changed.wait_for(lambda: followed or self._ended)

    def send(self, call: Send, *, watch: bool) -> None:
        """Start a call. With `watch`, this thread goes on to `wait` for it."""
        with self._lock:
            if self._stopping:
                call.error = self._closed_error()
                self._end(call)
                return
            outbox = self._outbox
            asleep = not outbox.queue and not outbox.busy
            if outbox.launch(call, watched=watch):
                asleep = not watch
            else:
                outbox.queue.append(call)
        if asleep:
            self._wakeup.set()

    def receive(self, call: Receive) -> None:
        """Start a call."""
        with self._lock:
            inbox = self._inbox
            if self._stopping:
                call.error = self._closed_error()
                self._end(call)
            elif inbox.take(call):
                self._end(call)
                if inbox.incoming and inbox.starved:
                    self._wakeup.set()
            elif inbox.post(call):
                self._wakeup.set()

    def wait(self, call: Send | Receive, timeout: float | None) -> None:
        """Wait until a call is done, or for at most `timeout`. It may return sooner."""
        with self._lock:
            flight, helps = self._outbox.flight, timeout is not None and not self._stopping
            if call.done:
                return
            if helps and isinstance(call, Receive) and self._borrower is None:
                self._borrower = call
            elif not (helps and flight and flight.watched and flight.shipment.calls[0] is call):
                self._changed.wait_for(lambda: call.done, timeout)
                return
        if isinstance(call, Receive):
            self._watch_lane(call, timeout or 0.0)
        elif flight:
            self._watch_flight(flight, timeout or 0.0)

    def withdraw(self, call: Send | Receive) -> None:
        """End a call now, if it has not ended. It is done promptly, and its buffer let go of."""
        with self._lock:
            self._give_back(call)
            if self._ended and not call.done:  # it was interrupted before it was started
                call.error = self._closed_error()
                self._end(call)
            if call.done:
                return
        if isinstance(call, Send):
            self._command(lambda: self._outbox.withdraw(call, self._dispatcher.now))
        else:
            self._command(lambda: self._inbox.withdraw(call, self._dispatcher.now))

    def put_back(self, message: Message, description: bytes) -> None:
        with self._lock:
            self._inbox.put_back(message, description)
        self._wakeup.set()

    def stats(self) -> Stats:
        try:
            return self._final_stats if self._ended else self._dispatcher.stats()
        except ClosedError:  # the thread has ended meanwhile
            return self._final_stats

    def close(self) -> None:
        self._stopping = True
        self._wakeup.set()
        if threading.current_thread() is not self._thread:
            with self._lock:
                self._changed.wait_for(lambda: self._ended)
            self._thread.join()

    def _command(self, command: Callable[[], object]) -> None:
        if not self._ended:
            self._commands.append(command)
            self._wakeup.set()

    def _watch_flight(self, flight: Flight, timeout: float) -> None:
        left = flight.due - time.monotonic()
        missing = self._lane.gather(min(left, timeout))
        with self._lock:
            if not missing:
                self._outbox.land(flight)
            elif time.monotonic() >= flight.due or self._stopping:
                flight.watched = False
            if self._outbox.busy:
                self._wakeup.set()

    def _watch_lane(self, call: Receive, timeout: float) -> None:
        try:
            found = self._lane.read(timeout, borrow=True)
            opened = found and self._network.sealer.open(found[0])
            if found and opened:
                header, payload, (_, source, multicast) = opened[0].header, opened[1], found
                with self._lock:
                    if self._stopping or self._dispatcher.take_burst(
                        call, header, payload, source, multicast=multicast
                    ):
                        return
                    copy = memoryview(bytes(payload))
                    self._command(
                        lambda: self._dispatcher.on_burst(header, copy, source, multicast)
                    )
        finally:
            with self._lock:
                self._give_back(call)

    def _give_back(self, call: Send | Receive) -> None:
        if self._borrower is call:
            if self._lane.give_back():
                self._dispatcher.lane_unread = True
                self._wakeup.set()
            self._borrower = None

    def _end(self, call: Send | Receive) -> None:
        call.done = True
        if call.on_done:
            call.on_done()

    def _closed_error(self) -> GroupClosedError:
        if self._fault:
            return GroupClosedError(f"group {self._name!r} has failed: {self._fault!r}")
        return GroupClosedError(f"group {self._name!r} is closed")

    # The rest runs on the engine's thread.

    def _run(self) -> None:
        try:
            while not self._stopping:
                self._turn(self._dispatcher.wait)
        except BaseException as fault:
            self._fault, self._stopping = fault, True
            log.exception("group %s: the transport has failed", self._name)
        try:
            self._end_calls()
            if not self._fault:
                self._linger()
        finally:
            with self._lock:
                try:
                    self._final_stats = self._dispatcher.stats()
                    self._resources.close()
                finally:
                    self._ended = True
                    self._commands.clear()
                    self._changed.notify_all()

    def _turn(self, wait: float) -> None:
        ready = self._network.poller.poll(wait)
        dispatcher = self._dispatcher
        with self._lock:
            # Time for which this process was stopped must not count against other members.
            previous, self._clock = self._clock, time.monotonic()
            dispatcher.now += min(self._clock - previous, _LONGEST_STEP)
            if (self._wakeup.fileno(), select.EPOLLIN) in ready:
                self._wakeup.clear()
            for _ in range(len(self._commands)):
                self._commands.popleft()()
            dispatcher.read(ready, lane=self._borrower is None)
            self._finish(dispatcher.step())

    def _finish(self, calls: list[Send | Receive]) -> None:
        for call in calls:
            self._end(call)
            if call is self._borrower:
                self._lane.kick()
        if calls:
            self._changed.notify_all()

    def _end_calls(self) -> None:
        with self._lock:
            calls: list[Send | Receive] = [*self._inbox.calls]
            try:
                calls += self._outbox.give_up(self._dispatcher.now)
            finally:
                self._inbox.close()
                for call in calls:
                    call.error = self._closed_error()
                self._finish(calls)

    def _linger(self) -> None:
        with self._lock:
            self._dispatcher.say_goodbye()
        deadline = time.monotonic() + _LINGER
        while self._dispatcher.owes_others and time.monotonic() < deadline:
            self._turn(TICK)
