"""HTTP sessions for talking inside a cluster: direct, and able to be cut from another thread."""

from __future__ import annotations

import json
import os
import signal
import socket
import ssl
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import urlsplit

import requests
from requests.adapters import HTTPAdapter
from urllib3.connection import HTTPConnection, HTTPSConnection
from urllib3.connectionpool import HTTPConnectionPool, HTTPSConnectionPool

from shufflecast.errors import InvalidArgumentError


class DirectSession(requests.Session):
    """Ignores proxy variables and .netrc, which are meant for the world outside the cluster.

    With a `pin`, it trusts the certificate whose SHA-256 that is, and no authority.
    """

    def __init__(self, ca_file: str | os.PathLike[str] | None, pin: str | None = None) -> None:
        super().__init__()
        self.trust_env = False
        system = ssl.get_default_verify_paths()
        self.verify = os.fspath(ca_file or "") or system.cafile or system.capath or True
        self.adapter = _CuttableAdapter()
        if pin:
            self.verify = False
            # Given no context, urllib3 would load the system's authorities for each connection.
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.check_hostname = False
            self.adapter.poolmanager.connection_pool_kw.update(
                assert_fingerprint=pin, ssl_context=context
            )
        self.mount("http://", self.adapter)
        self.mount("https://", self.adapter)

    def send_json(
        self,
        method: str,
        url: str,
        body: object,
        timeout: float | tuple[float, float],
        headers: Mapping[str, str] | None = None,
    ) -> requests.Response:
        """Like `request` at half its cost, since it has no cookies, redirects or hooks to mind."""
        request = requests.PreparedRequest()
        request.method = method
        request.prepare_url(url, None)
        request.prepare_headers({**self.headers, **headers} if headers else self.headers)
        if body is not None:
            request.body = json.dumps(body).encode()
            request.headers["Content-Type"] = "application/json"
            request.headers["Content-Length"] = str(len(request.body))
        with _without_sigpipe():
            options: dict[str, Any] = {"timeout": timeout, "verify": self.verify, "cert": self.cert}
            response = self.adapter.send(request, **options)
            response.content  # noqa: B018 (reading it hands the connection back)
        return response

    def close(self) -> None:
        """Close for good, and fail the requests that other threads are waiting on."""
        self.adapter.cut()
        super().close()


class _CuttableAdapter(HTTPAdapter):
    def __init__(self) -> None:
        self._sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()
        self._lock = threading.Lock()
        self._is_cut = False
        self._pid = os.getpid()
        super().__init__()

    def init_poolmanager(self, *args: Any, **kwargs: Any) -> None:
        super().init_poolmanager(*args, **kwargs)
        self.poolmanager.pool_classes_by_scheme = _WATCHED_POOLS

    def send(self, *args: Any, **kwargs: Any) -> requests.Response:
        _sending.adapter = self
        try:
            return super().send(*args, **kwargs)
        finally:
            _sending.adapter = None

    def close(self) -> None:
        # urllib3 would leave the connections to the garbage collector.
        pools = self.poolmanager.pools
        for key in pools.keys():  # noqa: SIM118 (it refuses plain iteration)
            if pool := pools.get(key):
                pool.close()
        super().close()

    def watch(self, connected: socket.socket) -> None:
        with self._lock:
            if self._is_cut:
                raise ConnectionAbortedError("the client is closed")
            self._sockets.add(connected)

    def cut(self) -> None:
        # A forked child shares these connections with its parent.
        if os.getpid() != self._pid:
            return
        with self._lock:
            self._is_cut = True
            for connected in self._sockets:
                with suppress(OSError):
                    # Beneath TLS, whose state belongs to the thread that is reading.
                    socket.socket.shutdown(connected, socket.SHUT_RDWR)


class _Watched:
    """Shows each new socket to the adapter that asked for it. urllib3 has no hook for that."""

    sock: Any

    def connect(self) -> None:
        super().connect()  # type: ignore[misc]
        _sending.adapter.watch(self.sock)


class _HTTPConnection(_Watched, HTTPConnection):
    pass


class _HTTPSConnection(_Watched, HTTPSConnection):
    pass


class _HTTPPool(HTTPConnectionPool):
    ConnectionCls = _HTTPConnection


class _HTTPSPool(HTTPSConnectionPool):
    ConnectionCls = _HTTPSConnection


_WATCHED_POOLS = {"http": _HTTPPool, "https": _HTTPSPool}
_sending = threading.local()


def parse_urls(urls: str | Sequence[str], what: str) -> tuple[str, ...]:
    """Check a list of base URLs, or several in one text with commas between."""
    texts = urls.split(",") if isinstance(urls, str) else urls
    parsed = tuple(str(text).strip().rstrip("/") for text in texts if str(text).strip())
    if not parsed:
        raise InvalidArgumentError(f"no {what} URL was given")
    for url in parsed:
        if "@" in url:
            raise InvalidArgumentError(f"a user name or password cannot go in the {what} URL")
        if not _is_base_url(url):
            raise InvalidArgumentError(
                f"bad {what} URL {url!r}: write http://HOST:PORT or https://HOST:PORT"
            )
    return parsed


def _is_base_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        requests.Request("GET", url).prepare()
        (parts.hostname or "").encode("idna")
        return parts.scheme in ("http", "https") and not (parts.query or parts.fragment)
    except ValueError:
        return False


def check_ca_file(ca_file: str | os.PathLike[str] | None) -> None:
    """Raise InvalidArgumentError unless this is None or a file of certificates."""
    if ca_file:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(ca_file)
        except OSError as error:
            raise InvalidArgumentError(
                f"cannot load the CA file {os.fspath(ca_file)!r}: {error}"
            ) from error


def root_cause(error: BaseException) -> str:
    """The few words at the bottom of the chain that requests and urllib3 wrap a failure in."""
    while (cause := error.__cause__ or error.__context__) and not _is_system_error(error):
        error = cause
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def _is_system_error(error: BaseException) -> bool:
    return isinstance(error, OSError) and not isinstance(error, requests.RequestException)


@contextmanager
def _without_sigpipe() -> Iterator[None]:
    """Python ignores the signal, but a C program that embeds Python dies of it."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])
    try:
        yield
    finally:
        if signal.SIGPIPE not in before:
            signal.sigtimedwait([signal.SIGPIPE], 0)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPIPE])
