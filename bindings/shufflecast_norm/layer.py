"""The C layer between libnorm and the kernel, as one session sees it."""

from __future__ import annotations

import socket
from collections.abc import Iterable
from typing import Any, NamedTuple

from shufflecast_norm._norm import ffi, lib
from shufflecast_norm.errors import check_range
from shufflecast_norm.handles import SessionHandle

MAX_NODE_ID = 2**32 - 2

_UDP_SEGMENT = 103
_UDP_GRO = 104


class BatchingSupport(NamedTuple):
    """Whether this build has the layer, and whether the kernel sends and receives in batches."""

    linked: bool
    gso: bool
    gro: bool


def batching_support() -> BatchingSupport:
    """Find out what batching is possible here. Sends nothing."""

    def accepts(option: int) -> bool:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            try:
                probe.setsockopt(socket.IPPROTO_UDP, option, 0)
            except OSError:
                return False
        return True

    return BatchingSupport(bool(lib.sc_layer_linked()), accepts(_UDP_SEGMENT), accepts(_UDP_GRO))


class Counters(NamedTuple):
    """A session's traffic. `sent_data_bytes` is payload, repairs included."""

    sent_packets: int
    sent_bytes: int
    sent_data_bytes: int
    send_calls: int
    send_errors: int
    received_packets: int
    receive_calls: int
    rejected_packets: int


class Meter(NamedTuple):
    """What was heard from one sender. `expected - packets` were lost, `scattered` singly.

    `arrival` is when the kernel received the newest packet, `sequence`, by this host's wall clock
    as it would be had nobody set it since the import.
    """

    packets: int = 0
    bytes: int = 0
    expected: int = 0
    arrival: float = 0.0
    sequence: int = 0
    scattered: int = 0


class Layer:
    """A session's packet filter and meters. In a build without the layer they all stay at zero."""

    def __init__(self, session: SessionHandle, tap: Any) -> None:
        self._session = session
        self._tap = tap
        self._meter = ffi.new("struct sc_meter *")

    def restrict(self, nodes: Iterable[int], key: bytes) -> None:
        """From now on accept only data objects and feedback of these nodes, which share `key`.

        Each header then carries a 12-byte stamp made with the 16-byte key. The payload of data
        packets is not covered. Segments may have 256 to 9000 bytes, and blocks 16 or more of them.
        With batching, an object that arrives without loss is then first reported when it is whole.
        """
        allowed = sorted(set(nodes))
        for node in allowed:
            check_range("a node id", node, 1, MAX_NODE_ID)
        check_range("the size of the key", len(key), 16, 16)
        with self._session._guard:
            if not lib.sc_tap_restrict(self._tap, key, allowed, len(allowed)):
                raise MemoryError

    def meter(self, node: int) -> Meter:
        """What has been heard from a node that `restrict` allows."""
        with self._session._guard:
            meter = self._meter
            if not lib.sc_tap_meter(self._tap, node, meter):
                return Meter()
            return Meter(
                meter.packets,
                meter.bytes,
                meter.expected,
                meter.arrival,
                meter.sequence,
                meter.scattered,
            )

    def sent_at(self, sequence: int) -> float:
        """When, by `time.monotonic`, the latest packet with this sequence number left, or 0."""
        with self._session._guard:
            return float(lib.sc_tap_sent_at(self._tap, sequence))

    def counters(self) -> Counters:
        counters = ffi.new("struct sc_counters *")
        with self._session._guard:
            lib.sc_tap_counters(self._tap, counters)
        return Counters(*(getattr(counters, name) for name in Counters._fields))

    def completion_fd(self) -> int:
        """Like `Instance.fileno`, but readable only once a received object is complete.

        It spares a bulk receiver a wake-up for every few packets. Reading events resets it.
        """
        with self._session._guard:
            if lib.sc_layer_linked():
                return self._session._doorbell
            return int(self._session.instance.fileno())
