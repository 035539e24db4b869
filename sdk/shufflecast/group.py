"""Joining a group, and what a member can do in it."""

from __future__ import annotations

import atexit
import contextlib
import ipaddress
import logging
import os
import socket
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import zmq

from shufflecast_norm import NormError

from . import interfaces
from .calls import Deadline, Progress, ReceiveCall, SendCall
from .controller.client import Client
from .controller.membership import Membership
from .datagrams import Datagrams
from .errors import GroupClosedError, InvalidBufferError, NetworkError, ShufflecastError
from .message import Message
from .roster import Contact, Member, Roster
from .settings import Settings
from .stats import Stats
from .transport.engine import Engine

if TYPE_CHECKING:
    from typing_extensions import Buffer, Self

log = logging.getLogger("shufflecast")

_INTRODUCTION = 1.0
_TURNS_FROM = 2**20

# A group stays here until it is closed, so that one that is forgotten still leaves at exit.
_open: set[Group] = set()


def join(
    name: str,
    *,
    size: int | None = None,
    controller: str | Sequence[str] | None = None,
    token: str | None = None,
    interface: str | None = None,
    rate: str | float | None = None,
    timeout: float | None = 60.0,
    label: str | None = None,
    ca_file: str | os.PathLike[str] | None = None,
    encrypt: bool | None = None,
    backlog: str | int | None = None,
    member_timeout: float | None = None,
    congestion: str | None = None,
    fec: int | None = None,
    batching: bool | None = None,
    socket_buffer: str | int | None = None,
    take_turns: bool | None = None,
) -> Group:
    """Become a member of the group `name`, and with `size` wait until it has that many.

    `label` is what the others see of this member; the default is the host name and process id.
    Every other keyword but `timeout` is a setting: None means its SHUFFLECAST_ variable, or else
    its default.
    """
    deadline = Deadline(timeout)
    settings = Settings.resolve(
        controller=controller,
        token=token,
        interface=interface,
        rate=rate,
        ca_file=ca_file,
        encrypt=encrypt,
        backlog=backlog,
        member_timeout=member_timeout,
        congestion=congestion,
        fec=fec,
        batching=batching,
        socket_buffer=socket_buffer,
        take_turns=take_turns,
    )
    group = Group(name, size, label, settings, deadline)
    group._gather(size, deadline)
    return group


class Group:
    """A membership, made by `join`. Any thread may use it; a forked child must join for itself."""

    def __init__(
        self, name: str, size: int | None, label: str | None, settings: Settings, deadline: Deadline
    ) -> None:
        self._take_turns = settings.take_turns
        self._closed = self._forked = False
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
        interface = interfaces.choose(settings.interface, settings.controller)
        listener = opened.enter_context(socket.create_server((interface.address, 0), backlog=4096))
        own = opened.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        own.bind((interface.address, 0))
        contact = Contact(
            f"{socket.gethostname()}:{os.getpid()}" if label is None else label,
            interface.address,
            listener.getsockname()[1],
            own.getsockname()[1],
            interface.mtu,
            settings.encrypt,
        )
        self._membership = Membership(client, name, contact, size, deadline.as_timeout)
        opened.callback(self._membership.leave)
        place = self._membership.place
        self._datagrams = Datagrams(place, interface, own)
        opened.callback(self._datagrams._close)
        self._engine = Engine(place, interface, settings, listener, fixed=size is not None)
        opened.callback(self._engine.close)
        self._roster = Roster(0, {})
        self._follow(self._membership.roster)
        self._membership.start(self._follow, self.close)

    def _gather(self, size: int | None, deadline: Deadline) -> None:
        try:
            if size is not None:
                self._membership.wait_for(size, deadline.as_timeout)
            self._membership.wait_until_known(min(deadline.left, _INTRODUCTION))
        except BaseException:
            self.close()
            raise
        if len({ipaddress.ip_address(member.address).is_loopback for member in self.members}) > 1:
            log.warning(
                "group %s: some members are on loopback, where other hosts cannot reach them; "
                "give each the controller's network address, or set SHUFFLECAST_INTERFACE",
                self.name,
            )

    def _follow(self, roster: Roster) -> None:
        if roster is not self._roster:
            self._datagrams._follow(roster)
            self._engine.set_roster(roster)
            self._roster = roster

    @property
    def name(self) -> str:
        return self._membership.place.group

    @property
    def member_id(self) -> int:
        return self._membership.place.member_id

    @property
    def address(self) -> str:
        """The group's multicast address."""
        return self._membership.place.address

    @property
    def members(self) -> tuple[Member, ...]:
        """Those present now, this one included, in the order in which they joined."""
        return tuple(self._roster.members.values())

    @property
    def closed(self) -> bool:
        return self._closed

    @property
    def datagrams(self) -> Datagrams:
        """Best-effort datagrams. A member hears those sent to all from its first use of this."""
        self._check_open()
        self._datagrams._listen()
        return self._datagrams

    def wait_for(self, size: int, *, timeout: float | None = None) -> None:
        """Wait until the group has `size` members, or has had since this one joined."""
        self._check_open()
        self._membership.wait_for(size, Deadline(timeout).as_timeout)

    def send(
        self,
        data: Buffer,
        timeout: float | None = None,
        *,
        progress: Progress | None = None,
        exclude: Iterable[int] = (),
    ) -> None:
        """Send a contiguous buffer, and return when every other member has confirmed it.

        Raises DeliveryError, after the others have it, if some did not. The buffer is not copied,
        so it must not change meanwhile. `progress(done, total)` runs in this thread ten times a
        second, and an exception from it cancels the call. Members whose ids are in `exclude` are
        neither waited for nor reported, though they may overhear the message.
        """
        call = self._send_call(data, exclude, timeout, progress)
        with self._turn(call):
            call.run()

    def recv(
        self,
        timeout: float | None = None,
        *,
        sender: int | None = None,
        progress: Progress | None = None,
    ) -> Message:
        """Wait for the next message, or the next one of `sender`."""
        return self._receive_call(None, sender, timeout, progress).run()

    def recv_into(
        self,
        buffer: Buffer,
        timeout: float | None = None,
        *,
        sender: int | None = None,
        progress: Progress | None = None,
    ) -> int:
        """Receive the next message into `buffer`, and return its size.

        A message that does not fit raises BufferTooSmallError and stays receivable. Only the
        returned number of bytes is meaningful: the rest may hold part of an unfinished message.
        """
        return len(self._receive_call(required(buffer), sender, timeout, progress).run().data)

    def stats(self) -> Stats:
        """This member's counters. After `close`, the final ones."""
        if self._forked:
            self._check_open()
        return self._engine.stats()

    def close(self) -> None:
        """Leave the group. Calls that other threads are waiting in raise GroupClosedError."""
        if self._forked:
            return
        with self._closing:
            self._closed = True
            self._resources.close()
            _open.discard(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = "closed" if self._closed else f"{len(self.members)} members"
        return f"<Group {self.name!r}, member {self.member_id}, {state}>"

    def _check_open(self) -> None:
        if self._forked:
            raise GroupClosedError(f"group {self.name!r} belongs to the parent process: join again")
        if self._closed:
            raise GroupClosedError(self._membership.dismissal or f"group {self.name!r} is closed")

    def _send_call(
        self, data: Buffer, exclude: Iterable[int], timeout: float | None, progress: Progress | None
    ) -> SendCall:
        self._check_open()
        return SendCall(self._engine, data, exclude, Deadline(timeout), progress)

    def _receive_call(
        self,
        buffer: Buffer | None,
        sender: int | None,
        timeout: float | None,
        progress: Progress | None,
    ) -> ReceiveCall:
        self._check_open()
        return ReceiveCall(self._engine, buffer, sender, Deadline(timeout), progress)

    def _needs_turn(self, call: SendCall) -> bool:
        return self._take_turns and call.size >= _TURNS_FROM

    @contextlib.contextmanager
    def _turn(self, call: SendCall) -> Iterator[None]:
        with contextlib.ExitStack() as held:
            if self._needs_turn(call):
                held.callback(call.abandon)
                held.enter_context(self._membership.turn(call.deadline.as_timeout))
            yield


def required(buffer: Buffer | None) -> Buffer:
    if buffer is None:
        raise InvalidBufferError("expected a writable buffer, not None")
    return buffer


@atexit.register
def _close_all() -> None:
    for group in list(_open):
        group.close()


def _disown_all() -> None:
    """A forked child has none of the threads, and must not speak for its parent."""
    for group in _open:
        group._closed = group._forked = group._datagrams._closed = True
    _open.clear()


os.register_at_fork(after_in_child=_disown_all)
