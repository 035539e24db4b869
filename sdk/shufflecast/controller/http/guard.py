"""What a request must pass before any route parses it: the token, and limits of size and count."""

from __future__ import annotations

import hmac
from collections.abc import Awaitable, Callable

from prometheus_client import Counter
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_BODY_BYTES = 8192
# Room for the largest group with the longest labels.
MAX_ROSTER_BYTES = 2**24
MAX_OPEN_REQUESTS = 16384


class Guard:
    """ASGI middleware around the routes. What passes is offered to `shortcut`, then to `app`."""

    def __init__(
        self,
        app: ASGIApp,
        shortcut: Callable[[Scope, bytes], Awaitable[ASGIApp | None]],
        token: str | None,
        responses: Counter,
    ) -> None:
        self._app = app
        self._shortcut = shortcut
        self._token = token.encode() if token else None
        self._responses = responses
        self._open_requests = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def count_and_send(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._responses.labels(message["status"]).inc()
            await send(message)

        self._open_requests += 1
        try:
            limit = MAX_ROSTER_BYTES if scope["path"] == "/v1/restore" else MAX_BODY_BYTES
            refusal = self._check_head(scope, limit)
            if refusal is None:
                body = await _read_body(receive, limit)
                if body is None:
                    return
                if len(body) <= limit:
                    app = await self._shortcut(scope, body) or self._app
                    await app(scope, _replay(body, receive), count_and_send)
                    return
                refusal = _too_large(limit)
            await refusal(scope, receive, count_and_send)
        finally:
            self._open_requests -= 1

    def _check_head(self, scope: Scope, limit: int) -> JSONResponse | None:
        headers = dict(scope["headers"])
        if self._open_requests > MAX_OPEN_REQUESTS:
            return _refusal(429, f"the controller has its limit of {MAX_OPEN_REQUESTS} requests")
        # A page in the operator's browser can reach a controller on loopback, which has no token.
        if b"origin" in headers:
            return _refusal(403, "the controller does not serve web pages' requests")
        if self._token and scope["path"] != "/health":
            scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
            if scheme.lower() != b"bearer" or not hmac.compare_digest(token, self._token):
                refusal = _refusal(401, "the token is wrong" if token else "a token is needed")
                refusal.headers["WWW-Authenticate"] = "Bearer"
                return refusal
        length = headers.get(b"content-length", b"")
        if length.isdigit() and int(length) > limit:
            return _too_large(limit)
        return None


def _refusal(status: int, detail: str) -> JSONResponse:
    return JSONResponse({"detail": detail}, status)


def _too_large(limit: int) -> JSONResponse:
    return _refusal(413, f"a request's body may have at most {limit} bytes")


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


def _replay(body: bytes, receive: Receive) -> Receive:
    unread: list[Message] = [{"type": "http.request", "body": body}]

    async def receive_again() -> Message:
        return unread.pop() if unread else await receive()

    return receive_again
