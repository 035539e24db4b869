"""TCP streams between members: credits and polls, and chunks where multicast does not go.

A member connects when it first has something to say. Chunks have a connection of their own, so
that no credit waits behind them. What a broken connection held is lost; the protocol repeats.
"""

from __future__ import annotations

import contextlib
import itertools
import select
import socket
from collections.abc import Iterator

from shufflecast.ports import segment_cap
from shufflecast.roster import Member, Place
from shufflecast.transport.carriers.connection import Incoming, Outgoing, Trouble
from shufflecast.transport.protocol.duty import Chunk
from shufflecast.transport.protocol.wire import MalformedError

_RETRY = 0.05
_CONNECTING = 1.5
_GREETING_TIME = 10.0
_MOST_STRANGERS = 256
_ACCEPTS_A_TURN = 64
_OUTGOING_OPTIONS = (
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    # After a partition, TCP's own backoff would keep a healed path unused for a long time.
    (socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 4000),
    # What waits here and not in the kernel can be measured, and dropped when the plan changes.
    (socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 2**19),
)


class Streams:
    def __init__(
        self, place: Place, listener: socket.socket, poller: select.epoll, mtu: int | None
    ) -> None:
        """Takes over `listener`, which was bound before the controller gave out the key."""
        self.rejected = 0
        self.troubles: list[tuple[int, Trouble]] = []
        """By member. The owner empties it."""
        self._place, self._listener, self._poller = place, listener, poller
        self._options = [*_OUTGOING_OPTIONS, *segment_cap(mtu)]
        self._reached: set[int] = set()
        self.listener_fd = listener.fileno()
        self._serials = itertools.count(1)
        self.ends: dict[int, Outgoing | Incoming] = {}  # by descriptor
        self._outgoing: dict[tuple[int, bool], Outgoing] = {}
        self._active: set[Outgoing] = set()
        self._connecting: dict[Outgoing, float] = {}
        self._retry_at: dict[tuple[int, bool], float] = {}
        self._strangers: dict[Incoming, None] = {}  # in order of arrival
        self._newest: dict[tuple[int, bool], tuple[int, Incoming]] = {}
        self._accepting = True
        listener.setblocking(False)
        poller.register(listener, select.EPOLLIN)

    @property
    def busy(self) -> bool:
        """Whether `tick` has something to watch."""
        return bool(self._active or self._connecting)

    @property
    def unwritten(self) -> bool:
        return any(end.queued for end in self._outgoing.values())

    def unreached_port(self, member: Member) -> str | None:
        """A member's port or our own, if no connection between the two has ever got to it."""
        if member.id not in self._reached:
            return f"its TCP port {member.direct_port}"
        if (member.id, False) not in self._newest:
            return f"this member's TCP port {self._listener.getsockname()[1]}"
        return None

    def send(self, member: Member, frame: bytes, now: float) -> None:
        if end := self._end_for(member, now, bulk=False):
            end.add_control(frame)
            self._write(end, now)

    def send_chunk(self, member: Member, chunk: Chunk | None, now: float) -> None:
        """Without a chunk it only connects, which shows early whether that is possible."""
        end = self._end_for(member, now, bulk=True)
        if end is None:
            self.troubles.append((member.id, Trouble.STOPPED))
            return
        self._active.add(end)
        if chunk:
            end.add_chunk(chunk, now)
        self._write(end, now)

    def discard(self, origin: int) -> None:
        for end in self._active:
            end.discard(origin)

    def serve(
        self, fd: int, events: int, now: float
    ) -> Iterator[tuple[int, bytes | memoryview, bool]]:
        """Serve a descriptor. Yields each frame's sender, the frame and whether it is a chunk."""
        end = self.ends.get(fd)
        if isinstance(end, Incoming):
            try:
                for frame, is_chunk in end.read():
                    assert end.greeting is not None
                    if end in self._strangers:
                        self._admit(end, *end.greeting)
                    else:
                        yield end.greeting[0], frame, is_chunk
            except (OSError, MalformedError) as error:
                self.rejected += isinstance(error, MalformedError)
                self._close(end)
        elif end is not None and events & select.EPOLLIN:  # nothing but its end comes this way
            self._fail(end, end.sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR), now)
        elif end is not None:
            end.blocked = False
            self._poller.modify(fd, select.EPOLLIN)
            self._write(end, now)

    def tick(self, now: float) -> None:
        for end, since in list(self._connecting.items()):
            if now - since > _CONNECTING:
                self._fail(end, 0, now)
        for end in list(self._active):
            undelivered = end.undelivered()
            if trouble := end.check(undelivered, now):
                self.troubles.append((end.member, trouble))
            if not undelivered:
                self._active.discard(end)
        for stranger in [end for end in self._strangers if now - end.opened_at > _GREETING_TIME]:
            self._close(stranger)
        if not self._accepting:
            self._accepting = True
            self._poller.modify(self._listener, select.EPOLLIN)

    def forget(self, member_id: int) -> None:
        self._reached.discard(member_id)
        for key in ((member_id, False), (member_id, True)):
            self._retry_at.pop(key, None)
            if key in self._outgoing:
                self._close(self._outgoing[key])
            if key in self._newest:
                self._close(self._newest.pop(key)[1])

    def close(self) -> None:
        for end in self.ends.values():
            end.sock.close()
        self.ends.clear()
        self._outgoing.clear()
        self._active.clear()
        self._listener.close()

    def _end_for(self, member: Member, now: float, *, bulk: bool) -> Outgoing | None:
        key = (member.id, bulk)
        if key in self._outgoing or now < self._retry_at.get(key, now):
            return self._outgoing.get(key)
        try:
            sock = socket.socket(socket.AF_INET, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        except OSError:
            return None  # out of descriptors counts as a lost frame
        for option in self._options:
            sock.setsockopt(*option)
        sock.connect_ex((member.address, member.direct_port))  # the first write tells how it went
        ends = (self._place.member_id, member.id)
        end = Outgoing(sock, self._place.key, ends, next(self._serials), bulk=bulk)
        self.ends[sock.fileno()] = self._outgoing[key] = end
        self._connecting[end] = now
        self._poller.register(sock, select.EPOLLIN)
        return end

    def _write(self, end: Outgoing, now: float) -> None:
        if end.blocked:
            return
        try:
            end.write()
        except OSError as error:
            self._fail(end, error.errno or 0, now)
            return
        if self._connecting and end.written:
            self._reached.add(end.member)
            self._connecting.pop(end, None)
        if end.queued:
            end.blocked = True
            self._poller.modify(end.sock, select.EPOLLIN | select.EPOLLOUT)

    def _fail(self, end: Outgoing, code: int, now: float) -> None:
        if isinstance(OSError(code, ""), ConnectionRefusedError):
            self.troubles.append((end.member, Trouble.REFUSED))
        if end in self._active:
            self.troubles.append((end.member, Trouble.STOPPED))
        self._retry_at[end.member, end.bulk] = now + (_RETRY if end in self._connecting else 0)
        self._close(end)

    def accept(self, now: float) -> None:
        for _ in range(_ACCEPTS_A_TURN):
            try:
                sock, _ = self._listener.accept()
            except BlockingIOError:
                return
            except OSError:  # out of descriptors, so it would stay readable
                self._accepting = False
                self._poller.modify(self._listener, 0)
                return
            if len(self._strangers) >= _MOST_STRANGERS:
                self._close(next(iter(self._strangers)))
            sock.setblocking(False)
            end = Incoming(sock, self._place.key, self._place.member_id, now)
            self.ends[sock.fileno()], self._strangers[end] = end, None
            self._poller.register(sock, select.EPOLLIN)

    def _admit(self, end: Incoming, sender: int, bulk: bool, serial: int) -> None:
        newest, old = self._newest.get((sender, bulk), (0, None))
        if serial <= newest:
            raise MalformedError("a connection was replayed")
        if old:
            self._close(old)
        del self._strangers[end]
        self._newest[sender, bulk] = (serial, end)

    def _close(self, end: Outgoing | Incoming) -> None:
        if self.ends.pop(end.sock.fileno(), None) is None:
            return
        # A forked child may share the socket, and closing alone would then leave it in the poller.
        self._poller.unregister(end.sock)
        with contextlib.suppress(OSError):
            end.sock.shutdown(socket.SHUT_RDWR)
        end.sock.close()
        if isinstance(end, Incoming):
            self._strangers.pop(end, None)
        else:
            del self._outgoing[end.member, end.bulk]
            self._active.discard(end)
            self._connecting.pop(end, None)
