"""Carries sealed chunks as NORM data objects, at the pacer's rate. A chunk's head is the info.

A member has one NORM sender, for its own chunks and for those that it relays.
"""

from __future__ import annotations

import math
import socket
import time
from collections import deque
from collections.abc import Collection, Iterator

import shufflecast_norm as norm
from shufflecast.interfaces import Interface
from shufflecast.roster import Place
from shufflecast.settings import Settings
from shufflecast.transport.keys import derive
from shufflecast.transport.protocol.duty import Chunk
from shufflecast.transport.protocol.pacing import Pacer
from shufflecast.transport.protocol.wire import MAX_CHUNK, Credit

_PACKET_OVERHEAD = 20 + 8 + 44  # IP, UDP and NORM_DATA with its coding extension and stamp
_UNKNOWN_SPEED = 10e9
_HIGHEST_RATE = 1e12
_TFMCC_FLOOR = 10e6
_SEND_BUFFER_TIME = 0.002
_SMALLEST_SEND_BUFFER = 2**16


class Multicast:
    def __init__(
        self, place: Place, interface: Interface, settings: Settings, reserved: socket.socket
    ) -> None:
        """NORM takes over the port of `reserved`, to send from and to hear requests for repair."""
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.segment = 0
        self.speed = (interface.speed or _UNKNOWN_SPEED) / 8
        """The interface's, in bytes a second."""
        self.pacer = Pacer(self.speed, (settings.rate or _HIGHEST_RATE) / 8)
        # Without the layer's meters the pacer would be blind.
        self._tfmcc = settings.congestion == "tfmcc" or not norm.batching_support().linked
        self._id = place.member_id
        self._settings = settings
        self._stamp_key = derive(place.key, "stamp")[:16]
        self._members: set[int] = set()
        self._packet_sizes: dict[int, int] = {}
        self._applied = (0.0, 0.0, 0.0)
        self._queued_bytes = self._first_bytes = 0
        self._repairable: dict[int, list[tuple[int, norm.DataObject]]] = {}
        self._instance = norm.Instance(
            batching=settings.batching, events=[norm.EventType.RX_OBJECT_COMPLETED]
        )
        try:
            self._session = norm.Session(
                self._instance,
                place.address,
                place.port,
                node_id=place.member_id,
                interface=interface.name,
                source_address=interface.address,
                source_port=reserved.getsockname()[1],
                ttl=settings.ttl,
            )
            self.layer = self._session.layer
            self.layer.restrict([], self._stamp_key)
            self._session.start_receiver(
                max_data_size=MAX_CHUNK, socket_buffer=settings.socket_buffer
            )
        except BaseException:
            self._instance.close()
            raise
        reserved.close()
        self.batching = self._instance.batching

    @property
    def rate(self) -> float:
        """In bit/s."""
        return self._session.rate if self.segment and self._tfmcc else 8 * self.pacer.rate

    @property
    def repair_bytes(self) -> int:
        sent = self.layer.counters().sent_data_bytes or self._queued_bytes
        return max(sent - self._first_bytes, 0)

    def set_members(self, members: Collection[int], *, loopback: bool) -> None:
        self.layer.restrict({*members, self._id}, self._stamp_key)
        for gone in self._members.difference(members):
            self._session.forget_sender(gone)
            self.pacer.forget(gone)
            self.release(gone, math.inf)
            self._packet_sizes.pop(gone, None)
        self._session.set_loopback(loopback)
        self._members = set(members)

    def prepare(self, origin: int, packet_size: int) -> None:
        """Call before a sender's chunks. A change of size ends all repairs that are under way."""
        self._packet_sizes[origin] = packet_size
        segment = min(self._packet_sizes.values()) - _PACKET_OVERHEAD
        if segment != self.segment:
            self._restart(segment)
        self._tune()

    def observe(self, credit: Credit) -> None:
        """Take the credit of a member that our multicast has to suit."""
        if credit.meter.packets:
            sent_at = self.layer.sent_at(credit.meter.sequence)
            self.pacer.observe(credit.member, credit.meter, sent_at, time.monotonic())

    def send(self, chunk: Chunk, end: int, *, repeated: int = 0) -> None:
        """Multicast a chunk, and repair it until `release` reaches `end`."""
        try:
            item = self._session.send_data(chunk.data, chunk.head)
        except norm.QueueFullError:
            return  # the interface is taking nothing; members will report the chunk missing
        self._repairable.setdefault(chunk.header.sender, []).append((end, item))
        self._queued_bytes += len(chunk.data)
        self._first_bytes += len(chunk.data) - repeated

    def release(self, origin: int, end: float) -> None:
        if held := self._repairable.pop(origin, None):
            for chunk_end, item in held:
                if chunk_end <= end:
                    item.cancel()
                else:
                    self._repairable.setdefault(origin, []).append((chunk_end, item))

    def receive(self) -> Iterator[tuple[int, bytes, memoryview]]:
        """The member that multicast it, the head and the data of each chunk that has arrived."""
        events = deque(self._instance.events())
        while events:
            item = events.popleft().object  # so that each one's memory is reused while warm
            if isinstance(item, norm.DataObject) and item.sender is not None:
                yield item.sender, item.info, item.data

    def close(self) -> None:
        self._instance.close()

    def _restart(self, segment: int) -> None:
        if self.segment:
            self._session.stop_sender()
        rate = 8 * self.pacer.rate
        ceiling = self._settings.rate or rate
        self._session.start_sender(
            rate=rate,
            segment_size=segment,
            parity=self._settings.fec,
            buffer_space=2**20 + 128 * segment * self._settings.fec,
            tfmcc=(min(_TFMCC_FLOOR, ceiling), ceiling) if self._tfmcc else None,
        )
        self.segment, self._applied = segment, (0.0, 0.0, 0.0)

    def _tune(self) -> None:
        """Follow the pacer where it has moved enough."""
        if self._tfmcc:
            return
        pacer = self.pacer
        rate, throughput, round_trip = self._applied
        if not math.isclose(pacer.rate, rate, rel_tol=0.005):
            self._session.set_rate(8 * (rate := pacer.rate))
        if not math.isclose(pacer.throughput, throughput, rel_tol=0.3):
            # A short queue at our own interface leaves room for other traffic from this host.
            size = _SEND_BUFFER_TIME * (throughput := pacer.throughput)
            self._session.set_send_buffer(max(int(size), _SMALLEST_SEND_BUFFER))
        if not math.isclose(pacer.round_trip, round_trip, rel_tol=0.25):
            self._session.set_round_trip(max(round_trip := pacer.round_trip, 0.001))
        self._applied = (rate, throughput, round_trip)
