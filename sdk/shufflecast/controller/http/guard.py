"""What a request must pass before any route parses it: the token, and limits of size and count."""

from __future__ import annotations

import hmac
import logging
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from prometheus_client import Counter

from shufflecast.controller.http.dispatch import Response, refusal

logger = logging.getLogger("shufflecast.controller")

Scope = Mapping[str, Any]
Receive = Callable[[], Awaitable[Mapping[str, Any]]]
Send = Callable[[Mapping[str, Any]], Awaitable[None]]

MAX_BODY_BYTES = 8192
# Room for the largest group with the longest labels.
MAX_ROSTER_BYTES = 2**24
MAX_OPEN_REQUESTS = 16384


class Guard:
    """The ASGI application. `answer` takes the method, path and body of a request that passes."""

    def __init__(
        self,
        answer: Callable[[str, str, bytes], Awaitable[Response]],
        token: str | None,
        responses: Counter,
    ) -> None:
        self._answer = answer
        self._token = token.encode() if token else None
        self._responses = responses
        self._open_requests = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._open_requests += 1
        try:
            if response := await self._respond(scope, receive):
                self._responses.labels(response.status).inc()
                await _write(response, send)
        finally:
            self._open_requests -= 1

    async def _respond(self, scope: Scope, receive: Receive) -> Response | None:
        limit = MAX_ROSTER_BYTES if scope["path"] == "/v1/restore" else MAX_BODY_BYTES
        if refused := self._check_head(scope, limit):
            return refused
        if (body := await _read_body(receive, limit)) is None:
            return None
        if len(body) > limit:
            return _too_large(limit)
        try:
            return await self._answer(scope["method"], scope["path"], body)
        except Exception:
            logger.exception("cannot answer a request")
            return refusal(500, "the controller has a fault: its log says which")

    def _check_head(self, scope: Scope, limit: int) -> Response | None:
        headers = dict(scope["headers"])
        if self._open_requests > MAX_OPEN_REQUESTS:
            return refusal(429, f"the controller has its limit of {MAX_OPEN_REQUESTS} requests")
        # A page in the operator's browser can reach a controller on loopback, which has no token.
        if b"origin" in headers:
            return refusal(403, "the controller does not serve web pages' requests")
        if self._token and scope["path"] != "/health":
            scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
            if scheme.lower() != b"bearer" or not hmac.compare_digest(token, self._token):
                detail = "the token is wrong" if token else "a token is needed"
                return refusal(401, detail, **{"WWW-Authenticate": "Bearer"})
        length = headers.get(b"content-length", b"")
        if length.isdigit() and int(length) > limit:
            return _too_large(limit)
        return None


async def _write(response: Response, send: Send) -> None:
    fields = {**response.headers, "Content-Length": str(len(response.body))}
    headers = [(name.lower().encode(), value.encode()) for name, value in fields.items()]
    await send({"type": "http.response.start", "status": response.status, "headers": headers})
    await send({"type": "http.response.body", "body": response.body})


def _too_large(limit: int) -> Response:
    return refusal(413, f"a request's body may have at most {limit} bytes")


async def _read_body(receive: Receive, limit: int) -> bytes | None:
    """The body, read no further than just past the limit. None if the client has gone."""
    body = bytearray()
    while True:
        message = await receive()
        if message["type"] != "http.request":
            return None
        body += message.get("body", b"")
        if len(body) > limit or not message.get("more_body"):
            return bytes(body)
