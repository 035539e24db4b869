"""Serves the controller with uvicorn's HTTP protocol, on an event loop of its own.

`uvicorn.Server` is not used: it configures the process's logging, and starts and stops in steps
of 0.1 s. A controller is often a guest in a job that owns its logging and is in a hurry.
"""

from __future__ import annotations

import asyncio
import logging
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.server import ServerState

from shufflecast.controller.driver import SwitchDriver
from shufflecast.controller.election import Election
from shufflecast.controller.http.either import EitherScheme
from shufflecast.controller.http.guard import Guard
from shufflecast.controller.http.routes import routes
from shufflecast.controller.stores.base import Store
from shufflecast.membership.protocol import pin_in

logger = logging.getLogger("shufflecast.controller")

MAX_CONNECTIONS = 16384
BACKLOG = 4096
MAX_HEAD_BYTES = 65536
HEAD_SECONDS = 10.0
# Long enough for a request that is held for its longest wait.
REQUEST_SECONDS = 60.0
DRAIN_SECONDS = 1.0


class _RarelyRepeated(logging.Filter):
    """Passes each message once a minute, so that a stranger cannot fill the log."""

    def __init__(self) -> None:
        super().__init__()
        self._quiet_until: dict[object, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        now = time.monotonic()
        if now < self._quiet_until.get(record.msg, 0):
            return False
        self._quiet_until[record.msg] = now + 60
        return True


http_logger = logger.getChild("http")
http_logger.addFilter(_RarelyRepeated())


class _Config(uvicorn.Config):
    def configure_logging(self) -> None:
        """Leave the process's logging as it is."""


class _Connection(HttpToolsProtocol):
    """A connection that is dropped if there are too many, or if it does not finish a request."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self.logger = http_logger
        self.access_log = False
        self._head_bytes = 0
        super().connection_made(transport)
        self._cutoff = self.loop.call_later(HEAD_SECONDS, self._drop_if_silent)
        if len(self.connections) > MAX_CONNECTIONS:
            http_logger.warning("refusing connections beyond %d", MAX_CONNECTIONS)
            transport.abort()

    def data_received(self, data: bytes) -> None:
        # The parser would gather a head that never ends without limit.
        self._head_bytes += len(data)
        super().data_received(data)
        if self._head_bytes > MAX_HEAD_BYTES:
            self.transport.abort()

    def on_headers_complete(self) -> None:
        self._head_bytes = 0
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def on_response_complete(self) -> None:
        self._allow(REQUEST_SECONDS)
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._cutoff.cancel()
        super().connection_lost(exc)

    def _drop_if_silent(self) -> None:
        self._allow(REQUEST_SECONDS if self.cycle else 0)

    def _allow(self, seconds: float) -> None:
        self._cutoff.cancel()
        self._cutoff = self.loop.call_later(seconds, self.transport.abort)


async def serve(
    listener: socket.socket,
    tls: ssl.SSLContext | None,
    token: str | None,
    lease: float,
    grace_ends: float | None,
    store: Store,
    driver: SwitchDriver,
    on_ready: Callable[[Callable[[], object]], None],
) -> None:
    """Serve until told to stop. `on_ready` is given the function, for any thread, that tells it."""
    loop = asyncio.get_running_loop()
    loop.set_exception_handler(_log_loop_fault)
    election = Election(lease, grace_ends, store, driver)
    state = ServerState()
    try:
        await election.open()
        app = Guard(partial(routes.answer, election), token, election.metrics.responses)
        config = _Config(
            app, http=_Connection, ws="none", lifespan="off", interface="asgi3", proxy_headers=False
        )
        config.load()
        protocol: Callable[[], asyncio.Protocol] = partial(_Connection, config, state, {})
        if tls and pin_in(token):
            protocol, tls = partial(EitherScheme, protocol, tls, HEAD_SECONDS, http_logger), None
        # The server gets a copy, so that the caller can still shut the socket down.
        server = await loop.create_server(
            protocol,
            sock=listener.dup(),
            backlog=BACKLOG,
            ssl=tls,
            ssl_handshake_timeout=HEAD_SECONDS if tls else None,
        )
        stop = asyncio.Event()
        on_ready(lambda: loop.call_soon_threadsafe(stop.set))
        await stop.wait()
        server.close()
        # Closing would leave the port listening in any child forked since.
        with suppress(OSError):
            listener.shutdown(socket.SHUT_RDWR)
    finally:
        await election.close()
        await _hang_up(state)


async def _hang_up(state: ServerState) -> None:
    if state.tasks:
        await asyncio.wait(state.tasks, timeout=DRAIN_SECONDS)
    for connection in list(state.connections):
        with suppress(OSError, AttributeError):  # The socket has closed already.
            connection.transport.get_extra_info("socket").shutdown(socket.SHUT_RDWR)
        connection.transport.abort()
    await asyncio.sleep(0)


def _log_loop_fault(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """With no descriptor left, asyncio would log a traceback for each connection that waits."""
    error = context.get("exception")
    if isinstance(error, OSError) and "socket" in context:
        http_logger.error("cannot accept connections: %s. Raise `ulimit -n`.", error)
    else:
        http_logger.error("%s", context["message"], exc_info=error)
