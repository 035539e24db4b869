"""The programs that copy a folder from a lab's first host to the others."""

from __future__ import annotations

import contextlib
import os
import secrets
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Protocol

import psutil

import shufflecast
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import Lab, Node
from shufflecast_bench.lab.namespaces import tool

TURN_SECONDS = 300
_RSYNC_PORT = 8730
_ROOTS = ("bindings", "sdk")

Process = subprocess.Popen[bytes]


class Tool(Protocol):
    """One contender."""

    def receive(self, folders: Sequence[Path]) -> list[Process]:
        """Start a receiver for each folder, and return when all are waiting."""

    def send(self, source: Path, folders: Sequence[Path]) -> list[Process]:
        """Start what sends. When all of it has ended, the copies are on the disk."""


def wait_until(condition: Callable[[], object], what: str) -> None:
    """Poll, for no longer than a turn may take."""
    deadline = time.monotonic() + TURN_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise BenchmarkError(f"waited {TURN_SECONDS} s for {what}")
        time.sleep(0.01)


def family(process: Process) -> list[psutil.Process]:
    """A process and its descendants, while it runs."""
    with contextlib.suppress(psutil.Error):
        if process.poll() is None:
            parent = psutil.Process(process.pid)
            return [parent, *parent.children(recursive=True)]
    return []


def kill(process: Process) -> None:
    """Kill a process and its descendants."""
    for each in family(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            each.kill()


@contextlib.contextmanager
def controller_on(lab: Lab) -> Iterator[dict[str, str]]:
    """A controller on the switch. Gives the variables by which the hosts find it."""
    token = secrets.token_hex(16)
    with lab.switch.enter():
        # A short lease, so that a cut turn is over soon.
        controller = shufflecast.Controller(f"{lab.switch.address}:0", token=token, lease=3.0)
    with controller:
        yield {"SHUFFLECAST_CONTROLLER": controller.url, "SHUFFLECAST_TOKEN": token}


class Shufflecast:
    """This SDK's commands, or those of a built ``checkout`` of another release."""

    def __init__(self, lab: Lab, variables: dict[str, str], checkout: Path | None = None) -> None:
        self._lab = lab
        self._group = ""
        self._environment = os.environ | variables
        if checkout is not None:
            if not (checkout / "sdk" / "shufflecast").is_dir():
                raise BenchmarkError(f"{checkout} is not a checkout of the SDK")
            roots = (str(checkout.resolve() / root) for root in _ROOTS)
            self._environment["PYTHONPATH"] = os.pathsep.join(roots)

    def receive(self, folders: Sequence[Path]) -> list[Process]:
        self._group = f"files-{secrets.token_hex(4)}"
        # With --progress, a receiver says when it has joined. Its bar costs next to nothing.
        flags = ["--existing=replace", f"--timeout={TURN_SECONDS}", "--progress"]
        logs = [folder.with_suffix(".log") for folder in folders]
        processes = []
        for host, folder, log in zip(self._lab.hosts[1:], folders, logs, strict=True):
            with log.open("wb") as errors:
                processes.append(self._start(host, "recv", folder, flags, errors.fileno()))
        for process, log in zip(processes, logs, strict=True):
            wait_until(lambda: b"waiting" in log.read_bytes() or process.poll(), "recv")  # noqa: B023
            if process.returncode:
                raise BenchmarkError(f"recv failed: {log.read_text().strip()}")
        return processes

    def send(self, source: Path, folders: Sequence[Path]) -> list[Process]:
        flags = [f"--receivers={len(folders)}"]
        return [self._start(self._lab.hosts[0], "send", source, flags, subprocess.PIPE)]

    def _start(self, host: Node, verb: str, path: Path, flags: list[str], errors: int) -> Process:
        command = [sys.executable, "-m", "shufflecast", verb, self._group, str(path), *flags]
        return host.popen(
            command, env=self._environment, cwd="/", stdout=subprocess.DEVNULL, stderr=errors
        )


class Rsync:
    """An rsync daemon on each receiver, and a client for each on the sender.

    That is rsync at its quickest: no ssh, and one flush of the file system at the end, where
    ``--fsync`` would flush each file.
    """

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._rsync = tool("rsync")

    def receive(self, folders: Sequence[Path]) -> list[Process]:
        processes = []
        for host, folder in zip(self._lab.hosts[1:], folders, strict=True):
            settings = folder.with_suffix(".conf")
            log = folder.with_suffix(".log")
            log.write_bytes(b"")
            settings.write_text(
                f"use chroot = no\nreverse lookup = no\nlog file = {log}\n"
                f"[copy]\npath = {folder}\nread only = no\nmax verbosity = 0\n"
                f"uid = {os.getuid()}\ngid = {os.getgid()}\n"
            )
            command = [self._rsync, "--daemon", "--no-detach", f"--config={settings}"]
            command += [f"--address={host.address}", f"--port={_RSYNC_PORT}"]
            processes.append(host.popen(command, stdin=subprocess.DEVNULL))
            wait_until(lambda: b"listening" in log.read_bytes(), "rsync's daemon")  # noqa: B023
        return processes

    def send(self, source: Path, folders: Sequence[Path]) -> list[Process]:
        script = '"$0" --archive --partial "$1" "$2" && sync --file-system "$3"'
        return [
            self._lab.hosts[0].popen(
                ["sh", "-c", script, self._rsync, str(source), url, str(folder)],
                stderr=subprocess.PIPE,
            )
            for host, folder in zip(self._lab.hosts[1:], folders, strict=True)
            for url in [f"rsync://{host.address}:{_RSYNC_PORT}/copy/"]
        ]
