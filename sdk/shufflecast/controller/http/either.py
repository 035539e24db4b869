"""TLS and plain HTTP on one port, for a job in which some hosts still run release 0.1.0.

Both need the token, and later members never send a token that pins a certificate in the clear.
"""

from __future__ import annotations

import asyncio
import logging
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import ClassVar

_TLS_HANDSHAKE = b"\x16"


class EitherScheme(asyncio.Protocol):
    """Waits for a connection's first byte, then hands it to `protocol`, through TLS or not."""

    _tasks: ClassVar[set[asyncio.Task[None]]] = set()  # The loop holds them only weakly.

    def __init__(
        self,
        protocol: Callable[[], asyncio.Protocol],
        tls: ssl.SSLContext,
        patience: float,
        log: logging.Logger,
    ) -> None:
        self._protocol = protocol
        self._tls = tls
        self._patience = patience
        self._log = log

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        # A transport cannot put back what it has read, so a new one takes the socket over.
        try:
            connection = transport.get_extra_info("socket").dup()
        finally:
            transport.abort()
        task = asyncio.create_task(self._hand_over(connection))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _hand_over(self, connection: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        with connection, suppress(OSError, asyncio.TimeoutError):
            readable = asyncio.Event()
            loop.add_reader(connection, readable.set)
            try:
                await asyncio.wait_for(readable.wait(), self._patience)
            finally:
                loop.remove_reader(connection)
            first = connection.recv(1, socket.MSG_PEEK)
            if first == _TLS_HANDSHAKE:
                await loop.connect_accepted_socket(
                    self._protocol,
                    connection.dup(),
                    ssl=self._tls,
                    ssl_handshake_timeout=self._patience,
                )
            elif first:
                self._log.warning(
                    "%s speaks plain HTTP. If it is a member of release 0.1.0, the group's key"
                    " crosses the network unencrypted until that host is upgraded",
                    connection.getpeername()[0],
                )
                await loop.connect_accepted_socket(self._protocol, connection.dup())
