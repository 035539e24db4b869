"""What a benchmark can ask of one worker."""

import contextlib
import ctypes
import resource
import socket
import time
from pathlib import Path
from typing import Any

from blake3 import blake3

import shufflecast
from shufflecast import interfaces
from shufflecast_bench import machine
from shufflecast_bench.errors import BenchmarkError, LabError
from shufflecast_bench.lab.namespaces import tool
from shufflecast_bench.workers.bare_udp import BareUdpChannel
from shufflecast_bench.workers.chain import ChainChannel
from shufflecast_bench.workers.channel import Channel, Seat
from shufflecast_bench.workers.sdk import SdkChannel
from shufflecast_bench.workers.tcp import TcpChannel
from shufflecast_bench.workers.udpcast import UdpcastChannel

_CHANNELS: dict[str, type[Channel]] = {
    "sdk": SdkChannel,
    "chain": ChainChannel,
    "tcp": TcpChannel,
    "udp": BareUdpChannel,
    "udpcast": UdpcastChannel,
}
_PIECE = 2**20
_SAMPLE_SECONDS = 0.02


def _multicast_source() -> str:
    """The address that multicast leaves this host from. Connecting sends nothing."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        try:
            probe.connect(("239.192.0.1", 9))
        except OSError as error:
            raise BenchmarkError("there is no route for multicast: give --interface") from error
        return str(probe.getsockname()[0])


def _installed(*programs: str) -> list[str]:
    found = []
    for program in programs:
        with contextlib.suppress(LabError):
            found.append(Path(tool(program)).name)
    return found


def _fill(buffer: memoryview) -> None:
    """Write the payload: the same on every host, and with no piece like another."""
    stream = blake3(b"shufflecast-bench payload")
    for start in range(0, len(buffer), _PIECE):
        piece = buffer[start : start + _PIECE]
        piece[:] = stream.digest(len(piece), seek=start)


class Station:
    """One host's buffer and channels. Each public method takes and returns JSON values."""

    def __init__(self) -> None:
        self._buffer = memoryview(bytearray())
        self._timeout = 0.0
        self._channels: dict[str, Channel] = {}
        self._in_use = ""

    def describe(self, interface: str | None) -> dict[str, Any]:
        """Choose the interface, and say what this host is and has."""
        self._interface = interfaces.choose(interface or _multicast_source(), ())
        return {
            "machine": machine.describe(),
            "mtu": self._interface.mtu,
            "programs": _installed("cc", "udp-sender", "udp-receiver"),
            "tcp": Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip(),
        }

    def start_controller(self, token: str) -> str:
        """Serve a controller for as long as this worker lives, and return its URL."""
        self._controller = shufflecast.Controller(f"{self._interface.address}:0", token=token)
        return self._controller.url

    def allocate(self, size: int, sending: bool, timeout: float) -> None:
        """Make the buffer, with the payload in it on a sender."""
        self._buffer.release()
        self._buffer, self._timeout = memoryview(bytearray(size)), timeout
        if sending:
            _fill(self._buffer)

    def scrub(self) -> None:
        """Zero the buffer, so that only a new transfer can make it right, and fault it in."""
        size = len(self._buffer)
        ctypes.memset((ctypes.c_char * size).from_buffer(self._buffer), 0, size)

    def digest(self, size: int) -> str:
        """A hash of the buffer's first ``size`` bytes."""
        return blake3(self._buffer[:size]).hexdigest()

    def open(self, kind: str, sending: bool, options: dict[str, Any]) -> Any:
        """Open this end of a channel for use, and return its contact."""
        seat = Seat(self._interface, sending, self._buffer, self._timeout, options)
        self.use(options["name"])
        self._channels[self._in_use] = _CHANNELS[kind](seat)
        return self._channel.contact

    def use(self, name: str) -> None:
        """Make later calls apply to the channel ``name``. The others stay open."""
        self._in_use = name

    @property
    def _channel(self) -> Channel:
        return self._channels[self._in_use]

    def connect(self, contacts: list[Any]) -> None:
        """Finish opening the channel."""
        self._channel.connect(contacts)

    def close(self) -> None:
        """Close the channel in use, if it did open."""
        if channel := self._channels.pop(self._in_use, None):
            channel.close()

    def usage(self) -> dict[str, float]:
        """Running totals: CPU seconds, the interface's sent bytes and the channel's counters."""
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        totals = {"cpu": time.process_time() + children.ru_utime + children.ru_stime}
        for line in Path("/proc/self/net/dev").read_text().splitlines():
            name, _, columns = line.partition(":")
            if name.strip() == self._interface.name:
                totals["wire_bytes"] = int(columns.split()[8])
        return totals | self._channel.counters()

    def _messages(self, size: int, count: int) -> list[memoryview]:
        return [self._buffer[start : start + size] for start in range(0, size * count, size)]

    def send(self, size: int, count: int = 1) -> list[float]:
        """Send ``count`` successive pieces of the buffer, each once the last is confirmed.

        Returns the seconds that each took.
        """
        channel, seconds = self._channel, []
        for message in self._messages(size, count):
            start = time.perf_counter()
            channel.send(message)
            channel.confirm()
            seconds.append(time.perf_counter() - start)
        return seconds

    def submit(self, size: int, count: int) -> list[float]:
        """Like ``send``, with all in flight at once: the one time returned is their mean."""
        channel, messages = self._channel, self._messages(size, count)
        start = time.perf_counter()
        for message in messages:
            channel.submit(message)
        channel.confirm()
        return [(time.perf_counter() - start) / count]

    def receive(self, size: int, count: int, watch: bool) -> float | None:
        """Receive what ``send`` sends. With ``watch``, return the seconds until its first bytes."""
        channel = self._channel
        start, first = time.perf_counter(), None

        def note(done: int, total: int) -> None:
            nonlocal first
            if done and first is None:
                first = time.perf_counter() - start

        for message in self._messages(size, count):
            received = channel.receive(message, note if watch else None)
            if received != size:
                raise BenchmarkError(f"received {received} bytes instead of {size}")
        note(size, size)
        return first if watch else None

    def settle(self) -> None:
        """Finish, outside the timed part, whatever the last transfer left to do."""
        self._channel.settle()

    def stream_out(self, start: float, stop: float) -> None:
        """Send the buffer over and over between two times of the monotonic clock, then nothing."""
        time.sleep(max(0, start - time.monotonic()))
        while time.monotonic() < stop:
            self._channel.send(self._buffer)
        self._channel.send(self._buffer[:0])
        self._channel.confirm()

    def stream_in(self) -> list[tuple[float, int]]:
        """Receive and check a stream; return samples of the time and the bytes so far."""
        expected = bytearray(len(self._buffer))
        _fill(memoryview(expected))
        samples, whole = [(time.monotonic(), 0)], 0

        def note(done: int, total: int) -> None:
            now = time.monotonic()
            if now - samples[-1][0] >= _SAMPLE_SECONDS:
                samples.append((now, whole + done))

        while size := self._channel.receive(self._buffer, note):
            if expected != self._buffer[:size]:
                raise BenchmarkError("a message arrived with wrong bytes")
            self.scrub()
            whole += size
        return [*samples, (time.monotonic(), whole)]
