"""The same groups for asyncio. Cancelling `recv` loses no message; cancelling `send` stops it."""

from __future__ import annotations

import asyncio
import contextlib
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, TypeVar

from shufflecast.calls import Call, Deadline, ObjectCall, Progress, ReceiveCall
from shufflecast.group import Group, endpoint_of, required, send_call
from shufflecast.message import Message
from shufflecast.payloads.objects import pack, unpack
from shufflecast.roster import Member
from shufflecast.settings import Settings
from shufflecast.stats import Stats

if TYPE_CHECKING:
    from typing_extensions import Self

__all__ = ["AsyncGroup", "join"]

_Result = TypeVar("_Result")


async def join(
    name: str,
    *,
    size: int | None = None,
    timeout: float | None = 60.0,
    label: str | None = None,
    **settings: object,
) -> AsyncGroup:
    """Like `shufflecast.join`, with the same keywords."""
    deadline, resolved = Deadline(timeout), Settings.resolve(**settings)
    group = await _in_thread(lambda: Group(name, size, label, resolved, deadline), Group.close)
    joined = AsyncGroup(group)
    try:
        await _in_thread(lambda: endpoint_of(group).gather(size, deadline))
    except asyncio.CancelledError:
        await joined.close()
        raise
    return joined


class AsyncGroup:
    """A `Group` whose blocking calls are coroutines."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._endpoint = endpoint_of(group)

    @property
    def name(self) -> str:
        return self._group.name

    @property
    def member_id(self) -> int:
        return self._group.member_id

    @property
    def members(self) -> tuple[Member, ...]:
        return self._group.members

    @property
    def closed(self) -> bool:
        return self._group.closed

    def stats(self) -> Stats:
        return self._group.stats()

    async def send(
        self,
        data: object,
        timeout: float | None = None,
        *,
        progress: Progress | None = None,
        exclude: Iterable[int] = (),
    ) -> None:
        call = send_call(self._endpoint, data, exclude, timeout, progress)
        if not self._endpoint.needs_turn(call):
            return await _run(call)
        turn = contextlib.ExitStack()
        await _in_thread(
            lambda: turn.enter_context(self._endpoint.turn(call)), lambda _: turn.close()
        )
        try:
            return await _run(call)
        finally:
            await _in_thread(turn.close)

    async def recv(
        self,
        timeout: float | None = None,
        *,
        sender: int | None = None,
        progress: Progress | None = None,
    ) -> Message:
        return await _run(ReceiveCall(self._endpoint.check_open(), None, sender, timeout, progress))

    async def recv_into(
        self,
        buffer: object,
        timeout: float | None = None,
        *,
        sender: int | None = None,
        progress: Progress | None = None,
    ) -> int:
        engine = self._endpoint.check_open()
        return await _run(ReceiveCall(engine, required(buffer), sender, timeout, progress))

    async def send_object(
        self,
        obj: object,
        timeout: float | None = None,
        *,
        progress: Progress | None = None,
        exclude: Iterable[int] = (),
    ) -> None:
        await self.send(pack(obj), timeout, progress=progress, exclude=exclude)

    async def recv_object(
        self,
        timeout: float | None = None,
        *,
        sender: int | None = None,
        progress: Progress | None = None,
    ) -> Any:
        call = ObjectCall(self._endpoint.check_open(), None, sender, timeout, progress)
        return unpack((await _run(call)).data)

    async def close(self) -> None:
        await _in_thread(self._group.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()


async def _run(call: Call[_Result]) -> _Result:
    ended, call.on_done = _signal()
    try:
        call.start()
        while not call.done:
            await asyncio.wait([ended], timeout=call.next_wait())
            call.tick()
    except BaseException:
        call.withdraw()
        try:
            if not call.done:
                await asyncio.wait([ended])
        finally:
            call.await_end()  # if cancelled again: the engine must let go of the buffer
            call.abandon()
        raise
    return call.outcome()


def _signal() -> tuple[asyncio.Future[None], Callable[..., None]]:
    """A future of the running loop, and a function by which any thread can end it, once."""
    loop = asyncio.get_running_loop()
    ended: asyncio.Future[None] = loop.create_future()

    def notify(*_: object) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(ended.set_result, None)

    return ended, notify


async def _in_thread(
    work: Callable[[], _Result], undo: Callable[[_Result], object] | None = None
) -> _Result:
    """Run blocking work, and `undo` its result if the caller was cancelled meanwhile.

    Each has a thread of its own: joins wait for each other, and would deadlock in a small pool.
    """
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="shufflecast-aio", daemon=True).start()
    ended, notify = _signal()
    future.add_done_callback(notify)
    try:
        await asyncio.wait([ended])
    except asyncio.CancelledError:
        if undo:
            future.add_done_callback(lambda done: done.exception() or undo(done.result()))
        raise
    return future.result()
