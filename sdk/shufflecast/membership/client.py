"""Calls the controller, and finds the primary among several."""

from __future__ import annotations

import copy
import os
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import requests

from shufflecast.errors import (
    AuthenticationError,
    ControllerError,
    ControllerUnreachableError,
    InvalidArgumentError,
)
from shufflecast.membership.protocol import StandbyError, check_token, pin_in
from shufflecast.membership.sessions import DirectSession, check_ca_file, parse_urls, root_cause

# How long to keep asking while a controller is there but does not serve: an election fits in it.
PATIENCE = 10.0
# How long to keep asking while none is there. Short, so that a wrong URL is reported at once.
ABSENCE_PATIENCE = 0.5
# With one URL there is time to resend a lost SYN twice. With more, a dead host must cost little.
CONNECT_SECONDS = 3.5
FAILOVER_CONNECT_SECONDS = 1.2
FAILOVER_ANSWER_SECONDS = 3.0
RETRY_PAUSE = 0.1


class RequestRefusedError(ControllerError):
    """The controller answered with this HTTP `status`, and this body."""

    def __init__(
        self, message: str, status: int = 0, body: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.body = body or {}


@dataclass(frozen=True)
class _Miss:
    """Why one URL did not serve a request, and whether anything answered there at all."""

    cause: str
    present: bool


class Client:
    """A thread-safe client of one controller, or of a primary and its backups."""

    def __init__(
        self,
        urls: str | Sequence[str],
        token: str | None = None,
        ca_file: str | os.PathLike[str] | None = None,
    ) -> None:
        self.urls = parse_urls(urls, "controller")
        if token:
            check_token(token)
        check_ca_file(ca_file)
        self._pin = pin_in(token)
        if self._pin:
            self.urls = tuple(f"https:{url.partition(':')[2]}" for url in self.urls)
        self._token = token
        self._ca_file = ca_file
        self._preferred = 0
        self._open()

    def _open(self) -> None:
        self._closed = threading.Event()
        self._session = DirectSession(self._ca_file, self._pin)
        if self._token:
            self._session.headers["Authorization"] = f"Bearer {self._token}"

    def clone(self) -> Client:
        """A client of the same controllers, with connections of its own."""
        clone = copy.copy(self)
        clone._open()
        return clone

    def close(self) -> None:
        """Close the connections. Calls that other threads wait on fail at once."""
        self._closed.set()
        self._session.close()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def groups(self) -> list[dict[str, Any]]:
        """Each group that has members: its name, address, port, version and members."""
        return list(self.call("GET", "/v1/groups"))

    def health(self) -> dict[str, Any]:
        """The status, role, driver and protocol version of the first controller that answers."""
        try:
            return dict(self.call("GET", "/health"))
        except RequestRefusedError as error:
            if "role" not in error.body:
                raise
            return dict(error.body)

    def fabric(self) -> dict[str, Any]:
        """The driver's name, failed relays, hosts that must send by unicast, and problems."""
        return dict(self.call("GET", "/v1/fabric"))

    def fail_relay(self, tor: int) -> dict[str, Any]:
        """Route around a relay, and return what `fabric` then would."""
        return dict(self.call("PUT", f"/v1/fabric/failed-relays/{tor:d}"))

    def restore_relay(self, tor: int) -> dict[str, Any]:
        """Route through a relay again, and return what `fabric` then would."""
        return dict(self.call("DELETE", f"/v1/fabric/failed-relays/{tor:d}"))

    def call(
        self,
        method: str,
        path: str,
        body: Mapping[str, object] | None = None,
        *,
        patience: float = PATIENCE,
        held: float = 0.0,
        connect: float = CONNECT_SECONDS,
        grace: float = ABSENCE_PATIENCE,
    ) -> Any:
        """Ask each URL in turn until one serves. Every request of the protocol is safe to repeat.

        Gives up after `patience` seconds, beyond the `held` that the controller may take by design,
        or after `grace` seconds if nothing is there. `connect` bounds each attempt to connect.
        """
        started = time.monotonic()
        deadline = started + patience + held
        misses: dict[str, _Miss] = {}
        index = self._preferred
        while not self._closed.is_set() and (remaining := deadline - time.monotonic()) > 0:
            url = self.urls[index]
            limits = self._time_limits(remaining, held, connect)
            answer = self._ask(method, url, path, body, limits)
            if not isinstance(answer, _Miss):
                self._preferred = index
                return answer
            tried_before = url in misses
            misses[url] = answer
            index = self._preferred = (index + 1) % len(self.urls)
            if len(misses) == len(self.urls):
                absent = not any(miss.present for miss in misses.values())
                waited = time.monotonic() - started
                # A quick failure gets a second try: it may have been an idle connection closing.
                if absent and waited >= grace and (tried_before or waited >= connect):
                    break
            if tried_before:
                self._closed.wait(RETRY_PAUSE / len(self.urls))
        if self._closed.is_set():
            raise ControllerUnreachableError("the controller's client is closed")
        tried = "; ".join(f"{url}: {miss.cause}" for url, miss in misses.items())
        raise ControllerUnreachableError(
            f"cannot reach the controller at {tried or self.urls[index] + ': no time was left'}"
        )

    def _time_limits(self, remaining: float, held: float, connect: float) -> tuple[float, float]:
        if len(self.urls) == 1:
            return min(remaining, connect), remaining
        return (
            min(remaining, connect, FAILOVER_CONNECT_SECONDS),
            min(remaining, held + FAILOVER_ANSWER_SECONDS),
        )

    def _ask(
        self,
        method: str,
        url: str,
        path: str,
        body: Mapping[str, object] | None,
        limits: tuple[float, float],
    ) -> Any:
        try:
            response = self._session.send_json(method, url + path, body, limits)
        except requests.ReadTimeout:
            return _Miss("it did not answer in time", present=True)
        except requests.exceptions.SSLError as error:
            hint = "check the URL's scheme and the CA file"
            return _Miss(f"TLS failed: {root_cause(error)} ({hint})", present=False)
        except OSError as error:
            return _Miss(root_cause(error), present=False)
        return self._interpret(url, response)

    def _interpret(self, url: str, response: requests.Response) -> Any:
        status = response.status_code
        try:
            answer = response.json()
            if status == 200 and isinstance(answer, dict | list):
                return answer
            detail = answer["detail"]
        except (ValueError, KeyError, TypeError):
            return _Miss(f"it is not a Shufflecast controller (HTTP {status})", present=False)
        if status == StandbyError.status:
            return _Miss(detail, present=True)
        if status == 401:
            problem = "did not accept the token" if self._token else "needs a token"
            raise AuthenticationError(f"the controller at {url} {problem}: set SHUFFLECAST_TOKEN")
        message = f"the controller at {url} refused: {detail}"
        if status in (400, 413, 422):
            raise InvalidArgumentError(message)
        raise RequestRefusedError(message, status, answer)
