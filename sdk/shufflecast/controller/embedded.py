"""The controller as an object: checks its settings, then serves from a background thread."""

from __future__ import annotations

import os
import socket
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, suppress

from shufflecast.controller.driver import IgmpDriver, SwitchDriver
from shufflecast.controller.stores.base import Store
from shufflecast.controller.stores.sqlite import SqliteStore
from shufflecast.errors import ControllerError, InvalidArgumentError
from shufflecast.headnode import is_loopback, means_loopback
from shufflecast.membership.protocol import check_token
from shufflecast.ports import on_free_port
from shufflecast.settings import read_setting

MIN_LEASE = 0.3
MAX_LEASE = 3600.0
# Two of a member's pauses between knocks, and about what it takes to load the web server.
GRACE = 0.3
# A join gives up after 10 s.
MAX_GRACE = 8.0
STOP_SECONDS = 10.0


class Controller:
    """A running controller. It serves from the moment it is made until `close`.

    Args:
        listen: "HOST:PORT". Port 0 takes a free one. Any address but loopback needs a token. With
            a token, a host's name that is loopback there, as on Debian, stands for all addresses.
        ports: Where port 0 looks, such as "7610-7699". The default is SHUFFLECAST_PORTS.
        token: The secret that clients must present.
        state: An SQLite file that lets groups outlive a restart.
        lease: Seconds after which a silent member is taken out of its group.
        grace: Seconds from the start in which no group is founded, so that the members of an
            earlier controller can bring theirs back first. It has no effect on port 0, where
            nobody can come back, or if there is stored state.
        fabric: A fabric file, whose OpenFlow switches the controller then programs.
        driver: A switch driver of your own, in place of `fabric`.
        tls_cert: A PEM certificate chain. With it the controller serves HTTPS only.
        tls_key: The certificate's private key, if `tls_cert` does not hold it.
        etcd: URLs of an etcd cluster, in place of `state`. Of the controllers that share it, one
            is the primary and the others stand by.
        etcd_prefix: What this set of controllers' keys in etcd begin with.
        etcd_ca_file: The authority that signed etcd's certificate.
        etcd_cert: A client certificate for etcd.
        etcd_key: That certificate's private key.
        etcd_user: The user name, if etcd has authentication on.
        etcd_password: That user's password.

    Attributes:
        url: Where clients find it. For a wildcard address, this names loopback.
        port: The port that it listens on.
    """

    def __init__(
        self,
        listen: str = "127.0.0.1:0",
        *,
        token: str | None = None,
        state: str | os.PathLike[str] | None = None,
        lease: float = 10.0,
        grace: float = GRACE,
        fabric: str | os.PathLike[str] | None = None,
        driver: SwitchDriver | None = None,
        tls_cert: str | os.PathLike[str] | None = None,
        tls_key: str | os.PathLike[str] | None = None,
        etcd: str | Sequence[str] | None = None,
        etcd_prefix: str = "/shufflecast/",
        etcd_ca_file: str | os.PathLike[str] | None = None,
        etcd_cert: str | os.PathLike[str] | None = None,
        etcd_key: str | os.PathLike[str] | None = None,
        etcd_user: str | None = None,
        etcd_password: str | None = None,
        ports: str | range | None = None,
    ) -> None:
        token = token or None
        if token is not None:
            check_token(token)
        _check_seconds("lease", lease, MIN_LEASE, MAX_LEASE)
        _check_seconds("grace", grace, 0, MAX_GRACE)
        if state is not None and etcd:
            raise InvalidArgumentError("give the controller a state file or etcd, not both")
        tls = _tls_context(tls_cert, tls_key)
        switches = _choose_driver(fabric, driver)

        with ExitStack() as on_failure:
            self._listener = on_failure.enter_context(_listen(listen, token, ports))
            grace_ends = time.monotonic() + grace if _split(listen)[1] else None
            self.port: int = self._listener.getsockname()[1]
            self.url = f"{'https' if tls else 'http'}://{_url_host(listen)}:{self.port}"
            if etcd:
                from shufflecast.controller.stores.etcd import EtcdStore
                from shufflecast.controller.stores.etcd_gateway import EtcdGateway

                gateway = EtcdGateway(
                    etcd, etcd_ca_file, etcd_cert, etcd_key, etcd_user, etcd_password
                )
                store: Store = EtcdStore(gateway, etcd_prefix, self.url)
            else:
                store = Store() if state is None else SqliteStore(state)
            self._start(tls, token, lease, grace_ends, store, switches)
            on_failure.pop_all()

    def _start(
        self,
        tls: ssl.SSLContext | None,
        token: str | None,
        lease: float,
        grace_ends: float | None,
        store: Store,
        driver: SwitchDriver,
    ) -> None:
        # Imported here, because it is slow: the port is open by now, and members can queue at it.
        import asyncio

        from shufflecast.controller.http.server import serve

        ready: Future[Callable[[], object]] = Future()

        def run() -> None:
            try:
                asyncio.run(
                    serve(
                        self._listener,
                        tls,
                        token,
                        lease,
                        grace_ends,
                        store,
                        driver,
                        ready.set_result,
                    )
                )
            except BaseException as error:
                if ready.done():
                    raise
                ready.set_exception(error)

        self._pid = os.getpid()
        self._thread = threading.Thread(target=run, name="shufflecast-controller", daemon=True)
        self._thread.start()
        try:
            self._stop = ready.result()
        except BaseException:
            # After Ctrl-C the server may yet come up, and nobody would be left to close it.
            ready.add_done_callback(lambda _: ready.exception() or ready.result()())
            raise

    def close(self) -> None:
        """Stop serving. Transfers go on. Does nothing the second time, or in a forked child."""
        if os.getpid() != self._pid:
            return
        with suppress(RuntimeError):  # The loop has closed.
            self._stop()
        self._thread.join(STOP_SECONDS)
        self._listener.close()

    def __enter__(self) -> Controller:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<shufflecast.Controller at {self.url}>"


def _check_seconds(name: str, value: object, least: float, most: float) -> None:
    if not isinstance(value, int | float) or not least <= value <= most:
        raise InvalidArgumentError(f"{name} must be {least:g} to {most:g} seconds, not {value!r}")


def _split(listen: str) -> tuple[str, int]:
    host, colon, port = str(listen).rpartition(":")
    if not (colon and port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65535):
        raise InvalidArgumentError(
            f"cannot listen on {listen!r}: write HOST:PORT, such as 127.0.0.1:7600"
        )
    return host.removeprefix("[").removesuffix("]") or "0.0.0.0", int(port)


def _url_host(listen: str) -> str:
    host, _ = _split(listen)
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"[{host}]" if ":" in host else host


def _listen(listen: str, token: str | None, ports: str | range | None) -> socket.socket:
    host, port = _split(listen)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        address = socket.getaddrinfo(host, port, family, socket.SOCK_STREAM)[0][4]
        ip = str(address[0])
        if token is None and not is_loopback(ip):
            raise InvalidArgumentError(
                f"refusing to listen on {listen} without a token: anyone who reached it could "
                "join every group. Give a token, or listen on 127.0.0.1"
            )
        if token is not None and is_loopback(ip) and not means_loopback(host):
            ip = "0.0.0.0"

        def bind(number: int) -> socket.socket:
            return socket.create_server((ip, number, *address[2:]), family=family)

        listener = bind(port) if port else on_free_port(read_setting("ports", ports) or (), bind)
    except (OSError, UnicodeError) as error:
        raise ControllerError(f"cannot listen on {listen}: {error}") from error
    # Accepted sockets inherit this. Without it, each response waits 40 ms for a delayed ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _tls_context(
    cert: str | os.PathLike[str] | None, key: str | os.PathLike[str] | None
) -> ssl.SSLContext | None:
    if cert is None:
        if key is not None:
            raise InvalidArgumentError("a TLS key needs its certificate too")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        # The empty password keeps OpenSSL from asking for one on the terminal.
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        raise InvalidArgumentError(
            f"cannot load the TLS certificate {os.fspath(cert)!r} with the unencrypted key in "
            f"{os.fspath(key or cert)!r}: {error}"
        ) from error
    return context


def _choose_driver(
    fabric: str | os.PathLike[str] | None, driver: SwitchDriver | None
) -> SwitchDriver:
    if fabric is None:
        return driver or IgmpDriver()
    if driver is not None:
        raise InvalidArgumentError("give the controller a fabric file or a driver, not both")
    from shufflecast.controller.openflow import open_driver

    return open_driver(fabric)
