"""Carries sealed chunks as NORM data objects. The header and its proof are the object's info."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Collection, Iterator

import shufflecast_norm as norm
from shufflecast.interfaces import Interface
from shufflecast.roster import Member, Place
from shufflecast.settings import Settings
from shufflecast.transport import wire
from shufflecast.transport.keys import CIPHER_OVERHEAD, PROOF_SIZE, Seal, derive

_PACKET_OVERHEAD = 20 + 8 + 44  # IP, UDP and NORM_DATA with its coding extension and stamp
_SMALLEST_MTU, _LARGEST_MTU = 328, 9000
TTL = 16
_TFMCC_FLOOR = 10e6
_SEND_BUFFER_TIME = 0.002
_SMALLEST_SEND_BUFFER = 2**16


def smallest_mtu(members: Collection[Member]) -> int:
    return max(min([_LARGEST_MTU, *(member.mtu for member in members)]), _SMALLEST_MTU)


def shares_host(member_id: int, address: str, members: Collection[Member]) -> bool:
    return any(member.address == address and member.id != member_id for member in members)


class Multicast:
    def __init__(self, place: Place, interface: Interface, settings: Settings) -> None:
        self.rejected_chunks = 0
        self.queued_bytes = 0
        self.padding_bytes = 0
        self.segment = 0
        # Without the layer's meters the pacer would be blind.
        self.tfmcc = settings.congestion == "tfmcc" or not norm.batching_support().linked
        self._id = place.member_id
        self._address = interface.address
        self._mtu = interface.mtu
        self._settings = settings
        self._seal = Seal(place.key, "chunk")
        self._stamp_key = derive(place.key, "stamp")[:16]
        self._members: Collection[Member] = ()
        self._encrypt = False
        self._applied = (0.0, 0.0, 0.0)
        self._repairable: deque[tuple[int, norm.DataObject]] = deque()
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
                ttl=TTL,
            )
            self.layer = self._session.layer
            self.layer.restrict([], self._stamp_key)
            self._session.start_receiver(
                max_data_size=wire.MAX_CHUNK, socket_buffer=settings.socket_buffer
            )
        except BaseException:
            self._instance.close()
            raise
        self.batching = self._instance.batching

    @property
    def rate(self) -> float:
        """In bit/s."""
        return self._session.rate if self.segment else 0.0

    def set_members(self, members: Collection[Member]) -> None:
        ids = {member.id for member in members}
        self.layer.restrict(ids | {self._id}, self._stamp_key)
        for gone in {member.id for member in self._members} - ids:
            self._session.forget_sender(gone)
        self._session.set_loopback(shares_host(self._id, self._address, members))
        self._encrypt = self._settings.encrypt or any(member.encrypt for member in members)
        self._members = members

    def prepare(self, rate: float) -> None:
        """Call before each message: a member with a smaller MTU may have joined."""
        segment = min(smallest_mtu(self._members), self._mtu) - _PACKET_OVERHEAD
        if segment == self.segment:
            return
        if self.segment:
            self._session.stop_sender()
        ceiling = self._settings.rate or rate
        self._session.start_sender(
            rate=rate,
            segment_size=segment,
            parity=self._settings.fec,
            buffer_space=2**20 + 128 * segment * self._settings.fec,
            tfmcc=(min(_TFMCC_FLOOR, ceiling), ceiling) if self.tfmcc else None,
        )
        self.segment, self._applied = segment, (0.0, 0.0, 0.0)

    def fit(self, chunk: int) -> int:
        """Round a chunk size down so that it fills whole packets."""
        whole = max(chunk // self.segment, 1) * self.segment
        return whole - CIPHER_OVERHEAD if self._encrypt else whole

    def tune(self, rate: float, throughput: float, round_trip: float) -> None:
        """Follow the pacer, whose rates are in bytes a second, where it has moved enough."""
        if self.tfmcc:
            return
        old_rate, old_throughput, old_round_trip = self._applied
        if not math.isclose(rate, old_rate, rel_tol=0.005):
            self._session.set_rate(8 * (old_rate := rate))
        if not math.isclose(throughput, old_throughput, rel_tol=0.3):
            # A short queue at our own interface leaves room for other traffic from this host.
            size = _SEND_BUFFER_TIME * (old_throughput := throughput)
            self._session.set_send_buffer(max(int(size), _SMALLEST_SEND_BUFFER))
        if not math.isclose(round_trip, old_round_trip, rel_tol=0.25):
            self._session.set_round_trip(max(old_round_trip := round_trip, 0.001))
        self._applied = (old_rate, old_throughput, old_round_trip)

    def send(self, header: wire.Header, payload: memoryview, end: int) -> None:
        """Multicast a chunk, and repair it until `release` reaches `end`."""
        kind = wire.Kind.ENCRYPTED_CHUNK if self._encrypt else wire.Kind.CHUNK
        head = header._replace(kind=kind).encode()
        proof, data = self._seal.close(head, payload, encrypt=self._encrypt)
        try:
            self._repairable.append((end, self._session.send_data(data, head + proof)))
        except norm.QueueFullError:
            return  # the interface is taking nothing; members will report the chunk missing
        self.queued_bytes += len(data)
        self.padding_bytes += len(data) - min(len(payload), header.size)

    def release(self, end: float) -> None:
        while self._repairable and self._repairable[0][0] <= end:
            self._repairable.popleft()[1].cancel()

    def receive(self) -> Iterator[tuple[wire.Header, memoryview]]:
        """The authentic chunks that have arrived."""
        events = deque(self._instance.events())
        while events:
            item = events.popleft().object  # so that each one's memory is reused while warm
            chunk = self._open(item) if isinstance(item, norm.DataObject) else None
            if chunk is None:
                self.rejected_chunks += 1
            else:
                yield chunk

    def close(self) -> None:
        self._instance.close()

    def _open(self, item: norm.DataObject) -> tuple[wire.Header, memoryview] | None:
        head, proof = item.info[: wire.HEADER_SIZE], item.info[wire.HEADER_SIZE :]
        try:
            header = wire.decode(head)
        except wire.MalformedError:
            return None
        if not isinstance(header, wire.Header) or len(proof) != PROOF_SIZE:
            return None
        encrypted = header.kind == wire.Kind.ENCRYPTED_CHUNK
        payload = self._seal.open(head, proof, item.data, encrypted=encrypted)
        return None if payload is None else (header, payload)
