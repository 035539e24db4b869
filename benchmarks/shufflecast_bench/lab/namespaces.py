"""Network namespaces that have no name and cannot outlive their owner.

A namespace here is an open descriptor, and other programs reach it through ``/proc/PID/fd``.
Nothing is written to ``/run``, so labs cannot collide or leave anything behind. Only a process
inside could keep a namespace alive, and the janitor ends those.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from shufflecast_bench.errors import LabError

_CLONE_NEWNET = 0x40000000
_CAP_NET_ADMIN, _CAP_SYS_ADMIN = 12, 21
_THREAD_NAMESPACE = "/proc/thread-self/ns/net"
_PACKAGES = {
    "ip": "iproute2",
    "tc": "iproute2",
    "nft": "nftables",
    "nsenter": "util-linux",
    "unshare": "util-linux",
    "udp-sender": "udpcast",
    "udp-receiver": "udpcast",
    "cc": "gcc",
    "vde_switch": "vde-switch",
    "wirefilter": "vde-wirefilter",
}
_libc = ctypes.CDLL(None, use_errno=True)

Command = Sequence[str | os.PathLike[str]]
_Owner = TypeVar("_Owner", bound="Namespaces")


def tool(name: str) -> str:
    """The path of a system program, looking also where an ordinary user's PATH does not."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")
    if path is None:
        raise LabError(f"{name} is not installed: apt install {_PACKAGES.get(name, name)}")
    return path


def is_privileged() -> bool:
    """Whether this process may make namespaces and configure their networks."""
    status = Path("/proc/self/status").read_text()
    effective = int(status.partition("CapEff:")[2].split()[0], 16)
    return all(effective >> bit & 1 for bit in (_CAP_NET_ADMIN, _CAP_SYS_ADMIN))


def ensure_privileges() -> None:
    """Return if a lab can be built; otherwise start this program again in a user namespace.

    Call it before the program has done anything else. The new process has only ``lo``.
    """
    if is_privileged():
        return
    unshare = [tool("unshare"), "-Urnm"]
    trial = subprocess.run([*unshare, "true"], capture_output=True, text=True, timeout=30)
    if trial.returncode:
        raise LabError(
            f"the lab needs root or user namespaces ({trial.stderr.strip()}): run it with sudo"
        )
    with_loopback = ["sh", "-c", '"$0" link set lo up && exec "$@"', tool("ip")]
    sys.stdout.flush()
    os.execv(unshare[0], [*unshare, *with_loopback, sys.executable, *sys.orig_argv[1:]])


def _check(result: int, action: str) -> None:
    if result:
        raise LabError(
            f"cannot {action}: {os.strerror(ctypes.get_errno())}. "
            "Run as root or under `unshare -Urnm`"
        )


@contextlib.contextmanager
def _returning_home() -> Iterator[None]:
    """Put the calling thread back in its present namespace at the end of the block."""
    home = os.open(_THREAD_NAMESPACE, os.O_RDONLY)
    try:
        yield
    finally:
        try:
            if os.stat(_THREAD_NAMESPACE).st_ino != os.fstat(home).st_ino:
                _check(_libc.setns(home, _CLONE_NEWNET), "return to the first network namespace")
        finally:
            os.close(home)


class Namespace:
    """One network namespace, made by :meth:`Namespaces.create`."""

    def __init__(self, name: str, descriptor: int) -> None:
        self.name = name
        self._descriptor: int | None = descriptor
        self._owner = os.getpid()
        self._processes: list[subprocess.Popen[Any]] = []

    def fileno(self) -> int:
        """The descriptor that keeps the namespace alive."""
        if self._descriptor is None:
            raise LabError(f"{self.name} is gone: its lab was closed")
        return self._descriptor

    @property
    def path(self) -> str:
        """What ``nsenter --net=`` and ``ip link ... netns`` take to mean this namespace."""
        return f"/proc/{self._owner}/fd/{self.fileno()}"

    @property
    def prefix(self) -> list[str]:
        """Words to put before a command to run it here. They exec, so the pid stays the same."""
        return [tool("nsenter"), f"--net={self.path}", "--"]

    @contextlib.contextmanager
    def enter(self) -> Iterator[None]:
        """Move the calling thread here. Sockets, threads and processes that it makes stay here.

        ``/sys/class/net`` and ``/proc/net`` do not follow; ``/proc/thread-self/net`` does.
        """
        with _returning_home():
            _check(_libc.setns(self.fileno(), _CLONE_NEWNET), f"enter {self.name}")
            yield

    def popen(self, command: Command, **options: Any) -> subprocess.Popen[Any]:
        """Start ``command`` here, as ``subprocess.Popen`` does. It ends with the lab at latest."""
        with self.enter():
            process = subprocess.Popen(command, **options)
        self._processes = [*(p for p in self._processes if p.returncode is None), process]
        return process

    def run(
        self, command: Command, *, check: bool = True, timeout: float = 60, **options: Any
    ) -> subprocess.CompletedProcess[str]:
        """Run ``command`` here and capture its output as text. With ``check``, failure raises."""
        with self.enter():
            done = subprocess.run(
                command, capture_output=True, text=True, timeout=timeout, **options
            )
        if check and done.returncode:
            words = " ".join(map(str, command))
            raise LabError(
                f"`{words}` on {self.name} ended with status {done.returncode}: "
                f"{done.stderr.strip()}"
            )
        return done

    def ip(self, lines: Iterable[str]) -> None:
        """Run many ``ip`` commands, each without the word ``ip``, in one process."""
        self.run([tool("ip"), "-batch", "-"], input="\n".join(lines) + "\n")

    def tc(self, lines: Iterable[str]) -> None:
        """Run many ``tc`` commands, each without the word ``tc``, in one process."""
        self.run([tool("tc"), "-batch", "-"], input="\n".join(lines) + "\n")

    def nft(self, script: str) -> None:
        """Apply an nftables script, all or nothing."""
        self.run([tool("nft"), "-f", "-"], input=script + "\n")

    def sysctl(self, name: str, value: object) -> None:
        """Set one of this namespace's ``net.*`` settings."""
        with self.enter():
            Path("/proc/sys", *name.split(".")).write_text(str(value))

    @property
    def closed(self) -> bool:
        """Whether the namespace's lab has been closed."""
        return self._descriptor is None

    def _release(self) -> None:
        for process in self._processes:
            process.kill()
            process.wait()
        os.close(self.fileno())
        self._descriptor = None


class Namespaces:
    """Owns namespaces. Closing it, or the death of this process, ends all that runs in them."""

    def __init__(self) -> None:
        self._namespaces: list[Namespace] = []
        self._channel, theirs = socket.socketpair()
        script = Path(__file__).with_name("janitor.py")
        with theirs:
            self._janitor = subprocess.Popen(
                [sys.executable, "-I", "-S", str(script), str(os.getpid())],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )

    def create(self, name: str) -> Namespace:
        """A new namespace with ``lo`` up. ``name`` appears only in messages."""
        with _returning_home():
            _check(_libc.unshare(_CLONE_NEWNET), "make a network namespace")
            namespace = Namespace(name, os.open(_THREAD_NAMESPACE, os.O_RDONLY))
        self._namespaces.append(namespace)
        socket.send_fds(self._channel, [b"n"], [namespace.fileno()])
        # IPv6 chatter would show in the counters, and bridged packets need no firewall pass.
        # Either setting is absent where its kernel module is.
        with contextlib.suppress(FileNotFoundError):
            namespace.sysctl("net.ipv6.conf.default.disable_ipv6", 1)
        with contextlib.suppress(FileNotFoundError):
            namespace.sysctl("net.bridge.bridge-nf-call-iptables", 0)
        namespace.ip(["link set lo up"])
        return namespace

    def close(self) -> None:
        """Kill every process inside and let the namespaces go. Safe to call again."""
        if self._channel.fileno() < 0:
            return
        with self._channel, contextlib.suppress(OSError):
            self._channel.shutdown(socket.SHUT_WR)
        self._janitor.wait()
        for namespace in self._namespaces:
            namespace._release()

    def __enter__(self: _Owner) -> _Owner:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
