"""One member's resources, from joining to leaving. `Group` and `AsyncGroup` are its two faces."""

from __future__ import annotations

import atexit
import contextlib
import logging
import os
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future

import zmq

from shufflecast import interfaces
from shufflecast.calls import Deadline, SendCall
from shufflecast.datagrams import DatagramChannel, Datagrams
from shufflecast.errors import GroupClosedError, NetworkError, ShufflecastError
from shufflecast.headnode import is_loopback
from shufflecast.membership.client import Client
from shufflecast.membership.lease import Membership
from shufflecast.roster import Contact, Member, Roster
from shufflecast.settings import Settings
from shufflecast.stats import Stats
from shufflecast.submissions import Submissions
from shufflecast.transport.carriers.network import Sockets
from shufflecast.transport.engine import Engine
from shufflecast_norm import NormError

log = logging.getLogger("shufflecast")

_INTRODUCTION = 1.0
_TURNS_FROM = 2**20

# An endpoint stays here until it is closed, so that one that is forgotten still leaves at exit.
_open: set[Endpoint] = set()


class Endpoint:
    """A lease, the transport and the datagram sockets, kept in step with the roster."""

    def __init__(
        self, name: str, size: int | None, label: str | None, settings: Settings, deadline: Deadline
    ) -> None:
        self._take_turns, self._batching = settings.take_turns, settings.batching
        self.closed = self._forked = False
        self._closing = threading.RLock()
        try:
            # The lease's thread may want to close the group before it is whole.
            with self._closing, contextlib.ExitStack() as opened:
                self._connect(opened, name, size, label, settings, deadline)
                self._resources = opened.pop_all()
                _open.add(self)
        except ShufflecastError:
            raise
        except (OSError, NormError, zmq.ZMQError) as error:
            raise NetworkError(
                f"cannot join group {name!r}: {error}; `shufflecast doctor` checks this host"
            ) from error

    def _connect(
        self,
        opened: contextlib.ExitStack,
        name: str,
        size: int | None,
        label: str | None,
        settings: Settings,
        deadline: Deadline,
    ) -> None:
        client = opened.enter_context(Client(settings.controller, settings.token, settings.ca_file))
        interface = interfaces.choose(
            settings.interface,
            settings.controller,
            mtu=settings.mtu,
            members=lambda: _addresses_near(client, name),
        )
        sockets = Sockets.bind(interface, settings, opened)
        contact = Contact(
            f"{socket.gethostname()}:{os.getpid()}" if label is None else label,
            interface.address,
            sockets.zeromq.getsockname()[1],
            sockets.datagrams.getsockname()[1],
            interface.mtu,
            settings.encrypt,
            sockets.streams.getsockname()[1],
        )
        self.membership = Membership(client, name, contact, size, deadline.as_timeout)
        opened.callback(self.membership.leave)
        place = self.membership.place
        self._datagrams = DatagramChannel(place, interface, sockets.datagrams)
        opened.callback(self._datagrams.close)
        self._submissions = Submissions(name)
        opened.callback(self._submissions.close)
        self.engine = Engine(place, interface, settings, sockets, fixed=size is not None)
        opened.callback(self.engine.close)
        self._roster = Roster(0, {})
        self._follow(self.membership.roster)
        self.membership.start(self._follow, self.close)

    def gather(self, size: int | None, deadline: Deadline) -> None:
        """Wait for `size` members, and until the others know of this one. Closes on failure."""
        try:
            if size is not None:
                self.membership.wait_for(size, deadline.as_timeout)
            self.membership.wait_until_known(min(deadline.left, _INTRODUCTION))
        except BaseException:
            self.close()
            raise
        if len({is_loopback(member.address) for member in self.members}) > 1:
            log.warning(
                "group %s: some members are on loopback, where other hosts cannot reach them; "
                "give each the controller's network address, or set SHUFFLECAST_INTERFACE",
                self.name,
            )

    def _follow(self, roster: Roster) -> None:
        if roster is not self._roster:
            self._datagrams.follow(roster)
            self.engine.set_roster(roster)
            self._roster = roster

    @property
    def name(self) -> str:
        return self.membership.place.group

    @property
    def members(self) -> tuple[Member, ...]:
        return tuple(self._roster.members.values())

    def datagrams(self) -> Datagrams:
        """The datagrams, which hear multicast from now on."""
        self.check_open()
        self._datagrams.listen(batching=self._batching)
        return self._datagrams

    def stats(self) -> Stats:
        if self._forked:
            self.check_open()
        return self.engine.stats()

    def close(self) -> None:
        # Another thread that is closing waits for the futures' callbacks, so those cannot wait.
        if self._forked or not self._closing.acquire(blocking=not self._submissions.in_callback):
            return
        with contextlib.ExitStack() as afterwards:
            afterwards.callback(self._closing.release)
            afterwards.callback(_open.discard, self)
            afterwards.callback(self._resources.close)
            self.closed = True
            self._submissions.flush()

    def disown(self) -> None:
        """A forked child has none of the threads, and must not speak for its parent."""
        self.closed = self._forked = True
        self._datagrams.disown()

    def check_open(self) -> Engine:
        if not self.closed:
            return self.engine
        if self._forked:
            raise GroupClosedError(f"group {self.name!r} belongs to the parent process: join again")
        raise GroupClosedError(self.membership.dismissal or f"group {self.name!r} is closed")

    def submit(self, call: SendCall) -> Future[None]:
        call.detach()
        if not self.needs_turn(call):
            return self._submissions.start(call)
        with contextlib.ExitStack() as turn:
            turn.enter_context(self.turn(call))
            future = self._submissions.start(call)
            held = turn.pop_all()
        future.add_done_callback(lambda _: held.close())
        return future

    def needs_turn(self, call: SendCall) -> bool:
        return self._take_turns and call.size >= _TURNS_FROM

    @contextlib.contextmanager
    def turn(self, call: SendCall) -> Iterator[None]:
        with contextlib.ExitStack() as held:
            if self.needs_turn(call):
                held.callback(call.abandon)
                held.enter_context(self.membership.turn(call.time_left))
            yield


def _addresses_near(client: Client, name: str) -> list[str]:
    """Those of a group's members, or if it has none yet, of all others that are on a network."""
    groups = {group["name"]: [m["address"] for m in group["members"]] for group in client.groups()}
    everyone = [address for addresses in groups.values() for address in addresses]
    return groups.get(name) or [address for address in everyone if not is_loopback(address)]


@atexit.register
def _close_all() -> None:
    for endpoint in list(_open):
        endpoint.close()


def _disown_all() -> None:
    for endpoint in _open:
        endpoint.disown()
    _open.clear()


os.register_at_fork(after_in_child=_disown_all)
