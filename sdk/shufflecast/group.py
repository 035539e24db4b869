"""Joining a group, and what a member can do in it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

from shufflecast.calls import Deadline, ObjectCall, Progress, ReceiveCall, SendCall, warn_once
from shufflecast.datagrams import Datagrams
from shufflecast.endpoint import Endpoint
from shufflecast.errors import InvalidBufferError
from shufflecast.message import Message
from shufflecast.payloads.buffers import is_column_major
from shufflecast.payloads.objects import pack, unpack
from shufflecast.roster import Member
from shufflecast.settings import Settings
from shufflecast.stats import Stats

if TYPE_CHECKING:
    from typing_extensions import Self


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
    member_timeout: str | float | None = None,
    congestion: str | None = None,
    fec: int | None = None,
    batching: bool | None = None,
    socket_buffer: str | int | None = None,
    take_turns: bool | None = None,
    ports: str | range | None = None,
    mtu: int | None = None,
    ttl: int | None = None,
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
        ports=ports,
        mtu=mtu,
        ttl=ttl,
    )
    group = Group(name, size, label, settings, deadline)
    endpoint_of(group).gather(size, deadline)
    return group


class Group:
    """A membership, made by `join`. Any thread may use it; a forked child must join for itself."""

    def __init__(
        self, name: str, size: int | None, label: str | None, settings: Settings, deadline: Deadline
    ) -> None:
        self._endpoint = Endpoint(name, size, label, settings, deadline)

    @property
    def name(self) -> str:
        return self._endpoint.name

    @property
    def member_id(self) -> int:
        return self._endpoint.membership.place.member_id

    @property
    def address(self) -> str:
        """The group's multicast address."""
        return self._endpoint.membership.place.address

    @property
    def members(self) -> tuple[Member, ...]:
        """Those present now, this one included, in the order in which they joined."""
        return self._endpoint.members

    @property
    def closed(self) -> bool:
        return self._endpoint.closed

    @property
    def datagrams(self) -> Datagrams:
        """Best-effort datagrams. A member hears those sent to all from its first use of this."""
        return self._endpoint.datagrams()

    def wait_for(self, size: int, *, timeout: float | None = None) -> None:
        """Wait until the group has `size` members, or has had since this one joined."""
        self._endpoint.check_open()
        self._endpoint.membership.wait_for(size, Deadline(timeout).as_timeout)

    def send(
        self,
        data: object,
        timeout: float | None = None,
        *,
        progress: Progress | None = None,
        exclude: Iterable[int] = (),
    ) -> None:
        """Send a buffer or a CPU array, and return when every other member has confirmed it.

        Raises DeliveryError, after the others have it, if some did not. Contiguous data is not
        copied, and must not change. `progress(done, total)` runs in this thread ten times a
        second, and an exception from it cancels the call. Members whose ids are in `exclude` are
        neither waited for nor reported, though they may overhear the message.
        """
        call = send_call(self._endpoint, data, exclude, timeout, progress)
        if not self._endpoint.needs_turn(call):
            return call.run()
        with self._endpoint.turn(call):
            return call.run()

    def submit(
        self, data: object, timeout: float | None = None, *, exclude: Iterable[int] = ()
    ) -> Future[None]:
        """Start to send a message. The future ends as `send` would, and cannot be cancelled.

        Messages arrive in the order of the calls, and short ones share packets. While 32 MiB or
        8,192 messages are in flight it waits for room, for at most `timeout`. A buffer of over
        128 KiB is not copied, so it must not change until the future is done.
        """
        return self._endpoint.submit(send_call(self._endpoint, data, exclude, timeout, None))

    def recv(
        self,
        timeout: float | None = None,
        *,
        sender: int | None = None,
        progress: Progress | None = None,
    ) -> Message:
        """Wait for the next message, or the next one of `sender`."""
        engine = self._endpoint.check_open()
        call: ReceiveCall[Message] = ReceiveCall(engine, None, sender, timeout, progress)
        return call.run()

    def recv_into(
        self,
        buffer: object,
        timeout: float | None = None,
        *,
        sender: int | None = None,
        progress: Progress | None = None,
    ) -> int:
        """Receive the next message into `buffer`, and return its size.

        An array gets the values of one of its shape and dtype, whatever their orders in memory.
        A message that does not fit raises BufferTooSmallError and stays receivable. Only the
        returned number of bytes is meaningful: the rest may hold part of an unfinished message.
        """
        engine = self._endpoint.check_open()
        call: ReceiveCall[int] = ReceiveCall(engine, required(buffer), sender, timeout, progress)
        return call.run()

    def send_object(
        self,
        obj: object,
        timeout: float | None = None,
        *,
        progress: Progress | None = None,
        exclude: Iterable[int] = (),
    ) -> None:
        """Like `send`, for anything that can be pickled. If that fails, nothing is sent.

        Its large arrays and tensors leave from their own memory, and must not change meanwhile.
        """
        self.send(pack(obj), timeout, progress=progress, exclude=exclude)

    def recv_object(
        self,
        timeout: float | None = None,
        *,
        sender: int | None = None,
        progress: Progress | None = None,
    ) -> Any:
        """Like `recv`, for what `send_object` sent. Any other message raises, and stays receivable.

        Unpickling runs whatever code the sender wants, so the group's members must be trusted.
        """
        engine = self._endpoint.check_open()
        return unpack(ObjectCall(engine, None, sender, timeout, progress).run().data)

    def stats(self) -> Stats:
        """This member's counters. After `close`, the final ones."""
        return self._endpoint.stats()

    def close(self) -> None:
        """Finish what was submitted, and leave. Calls in other threads raise GroupClosedError."""
        self._endpoint.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = "closed" if self._endpoint.closed else f"{len(self.members)} members"
        return f"<Group {self.name!r}, member {self.member_id}, {state}>"


def endpoint_of(group: Group) -> Endpoint:
    """What stands behind a group. For the SDK's own modules."""
    return group._endpoint


def send_call(
    endpoint: Endpoint,
    data: Any,
    exclude: Iterable[int],
    timeout: float | None,
    progress: Progress | None,
) -> SendCall:
    call = SendCall(endpoint.check_open(), data, exclude, timeout, progress)
    if (
        call.description
        and is_column_major(call.description)
        and not all(member.direct_port for member in endpoint.members)
    ):
        warn_once(
            endpoint.engine,
            f"group {endpoint.name}: while a member or the controller runs release 0.1.0, "
            "a transposed or Fortran-ordered array arrives equal only in another such array",
        )
    return call


def required(buffer: object) -> Any:
    if buffer is None:
        raise InvalidBufferError("expected a writable buffer, not None")
    return buffer
