"""A member's transport: the lock that guards it, the thread that runs it, and the callers' way in.

A short message that meets no loss never crosses the thread. Its sender's own thread sends it and
collects the confirmations, and a thread that waits in `recv` borrows the lane and reads it. Callers
do nothing else to the state, because a signal handler can raise anywhere in them: all other work is
a command for the thread. They wait on a condition of a reentrant lock, which they then give up
wholly, so that a signal handler may call the engine too.
"""

from __future__ import annotations

import contextlib
import functools
import logging
import select
import threading
import time
from collections import deque
from collections.abc import Callable

from shufflecast.errors import GroupClosedError
from shufflecast.interfaces import Interface
from shufflecast.roster import Place, Roster
from shufflecast.settings import Settings
from shufflecast.stats import Stats
from shufflecast.transport.bursts import Flight
from shufflecast.transport.carriers.network import Network, Sockets
from shufflecast.transport.dispatcher import TICK, Dispatcher
from shufflecast.transport.protocol.inbox import Arrival, Receive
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
            self._woken = (self._wakeup.fileno(), select.EPOLLIN)
            self._network.poller.register(*self._woken)
            self._dispatcher = Dispatcher(place, interface, settings, self._network, fixed=fixed)
            self._final_stats = self._dispatcher.stats()
            self._resources = opened.pop_all()
        self._inbox, self._outbox = self._dispatcher.inbox, self._dispatcher.outbox
        self._lane, self._open = self._network.direct, self._network.sealer.open_burst
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._commands: deque[Callable[[], object]] = deque()
        self._borrower: Receive | None = None
        self._clock = time.monotonic()
        self._stopping = self._calls_ended = self._ended = False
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

    def send(self, call: Send, wait: float | None) -> None:
        """Start a call. With `wait`, also wait as that method does, and go on to call it."""
        outbox = self._outbox
        with self._lock:
            if self._stopping:
                self._refuse(call)
                return
            flight = outbox.launch(call, wait is not None)
            if flight is None:
                asleep = not outbox.busy
                outbox.queue.append(call)
        if flight and wait is not None:
            self._watch_flight(flight, wait)
        elif flight or asleep:
            self._wakeup.set()

    def receive(self, call: Receive, wait: float | None) -> None:
        """Start a call. With `wait`, also wait as that method does."""
        inbox = self._inbox
        with self._lock:
            if self._stopping:
                self._refuse(call)
                return
            if inbox.ready and inbox.take(call):
                self._end(call)
                if inbox.incoming and inbox.starved:
                    self._wakeup.set()
                return
            inbox.calls.append(call)
            if inbox.incoming or inbox.ready:
                self._wakeup.set()
            if wait is None or self._borrower or inbox.incoming:
                return
            self._borrower = call
        self._watch_lane(call, wait)

    def wait(self, call: Send | Receive, timeout: float | None) -> None:
        """Wait until a call is done, or for at most `timeout`. It may return sooner."""
        with self._lock:
            flight, helps = self._outbox.flight, timeout is not None and not self._stopping
            if call.done:
                return
            if helps and isinstance(call, Receive) and self._borrower is None:
                self._borrower = call
            elif not (helps and flight and flight.watched and flight.shipment.calls[0] is call):
                self._changed.wait_for(lambda: call.done or self._calls_ended, timeout)
                if self._calls_ended:
                    self._refuse(call)
                return
        if isinstance(call, Receive):
            self._watch_lane(call, timeout or 0.0)
        elif flight:
            self._watch_flight(flight, timeout or 0.0)

    def withdraw(self, call: Send | Receive) -> None:
        """End a call now, if it has not ended. It is done promptly, and its buffer let go of."""
        with self._lock:
            if self._borrower is call:
                self._give_back()
            if self._calls_ended:
                self._refuse(call)
            elif not call.done:
                self._command(functools.partial(self._dispatcher.withdraw, call))

    def put_back(self, arrival: Arrival, description: bytes) -> None:
        with self._lock:
            self._inbox.put_back(arrival, description)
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
        left, outbox = flight.due - time.monotonic(), self._outbox
        missing = self._lane.gather(left if left < timeout else timeout)
        with self._lock:
            if not missing:
                outbox.land(flight)
            elif time.monotonic() >= flight.due or self._stopping:
                flight.watched = False
            if outbox.queue or outbox.flight:
                self._wakeup.set()

    def _watch_lane(self, call: Receive, timeout: float) -> None:
        """If this is interrupted, `withdraw` gives the lane back."""
        found = self._lane.read(timeout, True)
        opened = found and self._open(found[0], found[1])
        with self._lock:
            if found and opened and not self._stopping:
                (header, payload), dispatcher = opened, self._dispatcher
                if not dispatcher.take_burst(call, header, payload, found[2], found[3]):
                    copy = memoryview(bytes(payload))
                    self._command(functools.partial(dispatcher.on_burst, header, copy, *found[2:]))
            self._give_back()

    def _give_back(self) -> None:
        if self._lane.give_back():
            self._dispatcher.lane_unread = True
            self._wakeup.set()
        self._borrower = None

    def _end(self, call: Send | Receive) -> None:
        call.done = True
        if call.on_done:
            call.on_done()

    def _refuse(self, call: Send | Receive) -> None:
        if not call.done:
            state = f"has failed: {self._fault!r}" if self._fault else "is closed"
            call.error = GroupClosedError(f"group {self._name!r} {state}")
            self._end(call)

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
            if self._woken in ready:
                self._wakeup.clear()
                for _ in range(len(self._commands)):
                    self._commands.popleft()()
            due = dispatcher.read(ready, lane=self._borrower is None)
            if due and (ended := dispatcher.step()):
                self._finish(ended)

    def _finish(self, calls: list[Send | Receive]) -> None:
        for call in calls:
            self._end(call)
            if call is self._borrower:
                self._lane.kick()
        self._changed.notify_all()

    def _end_calls(self) -> None:
        with self._lock:
            try:
                # A call that was interrupted before it was started is known only by its command.
                while self._commands and not self._fault:
                    self._commands.popleft()()
                calls: list[Send | Receive] = [*self._inbox.close()]
                calls += self._outbox.give_up(self._dispatcher.now)
                for call in calls:
                    self._refuse(call)
            finally:
                self._calls_ended = True
                self._lane.kick()
                self._changed.notify_all()

    def _linger(self) -> None:
        with self._lock:
            self._dispatcher.say_goodbye()
        deadline = time.monotonic() + _LINGER
        while self._dispatcher.owes_others and time.monotonic() < deadline:
            self._turn(TICK)
