"""Calls to etcd's v3 JSON gateway: which URL, logging in, and what a refusal means."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import requests

from shufflecast.errors import ControllerError, InvalidArgumentError
from shufflecast.membership.sessions import DirectSession, check_ca_file, parse_urls, root_cause

REQUEST_SECONDS = 2.0

# etcd has carried out nothing when it says one of these, so even a write may be sent again.
_NEEDS_LOGIN = ("user name is empty", "invalid auth token", "revision of auth store is old")
_REMEDIES = {
    "user name is empty": "it has authentication on: give --etcd-user and its password",
    "permission denied": "the user needs to read and write the keys under --etcd-prefix",
    "CommonName": "with authentication on, use a certificate that has no CN, and --etcd-user",
    "database space exceeded": "compact and defragment etcd, disarm its alarm, and run it with "
    "--auto-compaction-retention",
    "HTTP 404": "it is not etcd, or its JSON gateway is off: set `enable-grpc-gateway: true`",
}


class _RefusedError(Exception):
    """What a server said in place of an answer."""


class EtcdGateway:
    """Calls etcd at whichever of its URLs answers. Any thread may use it."""

    def __init__(
        self,
        urls: str | Sequence[str],
        ca_file: str | os.PathLike[str] | None = None,
        cert: str | os.PathLike[str] | None = None,
        key: str | os.PathLike[str] | None = None,
        user: str | None = None,
        password: str | None = None,
    ) -> None:
        self.urls = parse_urls(urls, "etcd")
        check_ca_file(ca_file)
        if key and not cert:
            raise InvalidArgumentError("a key for etcd needs its certificate too")
        if bool(user) != bool(password):
            raise InvalidArgumentError(
                "etcd needs both a user and a password (the command reads it from "
                "SHUFFLECAST_ETCD_PASSWORD)"
            )
        self._login = {"name": user, "password": password} if user else None
        self._token: str | None = None
        self._preferred = 0
        self._session = DirectSession(ca_file)
        if cert:
            self._session.cert = (os.fspath(cert), os.fspath(key or cert))

    def call(
        self,
        path: str,
        body: Mapping[str, object],
        seconds: float = REQUEST_SECONDS,
        *,
        repeatable: bool = True,
    ) -> Any:
        """Try each URL for `seconds` at most, or just one unless `repeatable`.

        Raises ControllerError.
        """
        causes = []
        first = self._preferred
        for step in range(len(self.urls) if repeatable else 1):
            index = (first + step) % len(self.urls)
            url = self.urls[index]
            try:
                answer = self._ask(url, path, body, seconds)
            except _RefusedError as error:
                remedies = [f" ({how})" for sign, how in _REMEDIES.items() if sign in str(error)]
                causes.append(f"{url}: {error}{''.join(remedies)}")
            except (OSError, ValueError) as error:
                causes.append(f"{url}: {root_cause(error)}")
            else:
                self._preferred = index
                return answer
        raise ControllerError(f"cannot use etcd at {'; '.join(causes)}")

    def close(self) -> None:
        """Close the connections."""
        self._session.close()

    def _ask(self, url: str, path: str, body: Mapping[str, object], seconds: float) -> Any:
        """Log in only when etcd asks, so that authentication can be turned on at any time."""
        try:
            return self._post(url, path, body, seconds, self._token)
        except _RefusedError as error:
            if not self._login or not any(sign in str(error) for sign in _NEEDS_LOGIN):
                raise
        self._token = None
        self._token = self._post(url, "auth/authenticate", self._login, seconds, None).get("token")
        return self._post(url, path, body, seconds, self._token)

    def _post(self, url: str, path: str, body: object, seconds: float, token: str | None) -> Any:
        headers = {"Authorization": token} if token else {}
        return _read(self._session.send_json("POST", f"{url}/v3/{path}", body, seconds, headers))


def _read(response: requests.Response) -> Any:
    try:
        answer = response.json()
    except ValueError:
        answer = None
    if isinstance(answer, dict):
        if "header" in answer or "result" in answer:
            return answer
        # From 3.6 on there is only `message`. A stream, such as a lease's renewals, wraps it.
        error = answer.get("error")
        if message := (error if isinstance(error, dict) else answer).get("message") or error:
            raise _RefusedError(message)
    text = " ".join(response.text.split())[:160]
    raise _RefusedError(
        "it is not etcd" if response.ok else f"HTTP {response.status_code} {text!r}"
    )
