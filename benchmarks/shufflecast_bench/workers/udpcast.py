"""udpcast as a channel, for one message: the worker's whole buffer.

Its start-up is left out of the time, as joining is for the SDK, and it reads and writes files in
memory whose pages already exist.
"""

import os
import subprocess
import threading
from typing import Any

from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab.namespaces import tool
from shufflecast_bench.workers.channel import Channel, Progress, Seat

_LARGEST_BLOCK, _HEADERS = 1456, 44


class UdpcastChannel(Channel):
    """``udp-sender`` or ``udp-receiver``, followed by what it logs."""

    def __init__(self, seat: Seat) -> None:
        super().__init__(seat)
        limit = str(round(seat.timeout))
        common = ["--interface", seat.interface.name, "--start-timeout", limit]
        common += ["--nokbd", "--no-progress"]
        if seat.sending:
            block = min(_LARGEST_BLOCK, (seat.interface.mtu - _HEADERS) // 4 * 4)
            command = [tool("udp-sender"), *common, "--full-duplex", "--blocksize", str(block)]
            command += ["--rexmit-hello-interval", "100"]
        else:
            command = [tool("udp-receiver"), *common, "--nosync", "--receive-timeout", limit]
            command += ["--rcvbuf", str(2**22)]
        self._file = open(os.memfd_create("udpcast"), "r+b")  # noqa: SIM115
        self._file.write(seat.buffer if seat.sending else bytes(len(seat.buffer)))
        self._file.seek(0)
        self._go = None
        if seat.sending:
            # It starts at a key press, which is how its start-up stays out of the timed part.
            self._go, keyboard = os.openpty()
            command.remove("--nokbd")
            command += ["--file", f"/proc/{os.getpid()}/fd/{self._file.fileno()}"]
        self._process = subprocess.Popen(
            command,
            stdin=keyboard if seat.sending else subprocess.DEVNULL,
            stdout=subprocess.DEVNULL if seat.sending else self._file,
            stderr=subprocess.PIPE,
        )
        if seat.sending:
            os.close(keyboard)
        self._watchdog = threading.Timer(seat.timeout, self._process.kill)
        self._watchdog.start()

    def _await(self, words: bytes) -> None:
        assert self._process.stderr
        line = b""
        for line in self._process.stderr:
            if words in line:
                return
        raise BenchmarkError(f"udpcast ended early: {line.decode(errors='replace').strip()}")

    def connect(self, contacts: list[Any]) -> None:
        for _ in contacts[1:] if self.seat.sending else ():
            self._await(b"New connection")

    def send(self, message: memoryview) -> None:
        assert self._go is not None
        os.write(self._go, b"\n")
        self._await(b"Transfer complete")

    def receive(self, into: memoryview, progress: Progress | None) -> int:
        self._await(b"Transfer complete")
        return len(into)

    def settle(self) -> None:
        # The kernel adds a child's CPU time to this process's once the child is reaped.
        self._process.wait()
        if not self.seat.sending:
            self._file.seek(0)
            self._file.readinto(self.seat.buffer)

    def close(self) -> None:
        self._watchdog.cancel()
        with self._process, self._file:
            self._process.kill()
        if self._go is not None:
            os.close(self._go)
