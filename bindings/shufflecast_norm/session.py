"""A NORM session: one address and port, with a sender side and a receiver side."""

from __future__ import annotations

import ipaddress
import os
import secrets
import socket
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

from shufflecast_norm._norm import ffi, lib
from shufflecast_norm.errors import (
    ArgumentError,
    NormError,
    QueueFullError,
    SetupError,
    check_range,
)
from shufflecast_norm.handles import InstanceHandle, SessionHandle
from shufflecast_norm.layer import MAX_NODE_ID, Layer
from shufflecast_norm.objects import DataObject, FileObject, NormObject, Stream

if TYPE_CHECKING:
    from typing_extensions import Buffer, Self

_Object = TypeVar("_Object", bound=NormObject)

_MAX_SIZE = 2**32 - 1
_MAX_SOCKET_BUFFER = 2**30
_PROBE_NONE, _PROBE_ACTIVE = 0, 2
_SYNC_ALL = 2
_ACK_SUCCESS = 3
_CACHED_OBJECTS = 256
_BATCH_BITS = 8 * 63000
_LONGEST_GATHER = 0.004


def _ipv4(name: str, address: str) -> ipaddress.IPv4Address:
    try:
        return ipaddress.IPv4Address(address)
    except ValueError:
        raise ArgumentError(f"{name} must be an IPv4 address, not {address!r}") from None


class Session(SessionHandle):
    """Membership of one NORM session. Its defaults suit a cluster's LAN, not a radio link.

    `interface` is required because multicast would otherwise follow the default route.
    `node_id` must be unique in the session. Feedback for this sender goes to `source_address` and
    `source_port`, which a socket with SO_REUSEADDR may hold meanwhile. `loopback` lets sessions on
    this host hear each other.
    """

    def __init__(
        self,
        instance: InstanceHandle,
        address: str,
        port: int,
        *,
        node_id: int,
        interface: str,
        source_address: str | None = None,
        source_port: int = 0,
        ttl: int = 1,
        loopback: bool = True,
    ) -> None:
        group = _ipv4("address", address)
        source = str(_ipv4("source_address", source_address)) if source_address else None
        check_range("port", port, 1, 65535)
        check_range("source_port", source_port, 0, 65535)
        check_range("node_id", node_id, 1, MAX_NODE_ID)
        check_range("ttl", ttl, 0, 255)
        try:
            socket.if_nametoindex(interface)
        except (OSError, ValueError):
            raise ArgumentError(f"there is no network interface {interface!r}") from None
        super().__init__(instance)
        self._where = f"{group}:{port} on {interface}"
        self._objects: dict[Any, NormObject]
        self._senders: dict[int, Any] = {}
        self._acking: set[int] = set()
        self._segment_size = 0
        self._tfmcc = False
        with self._lock:
            instance._check_open()
            handle = lib.NormCreateSession(instance._handle, str(group).encode(), port, node_id)
            tap = lib.sc_tap_open(handle, instance.batching) if handle else None
            if not tap:
                if handle:
                    lib.NormDestroySession(handle)
                raise SetupError(f"could not create a NORM session for {self._where}")
            self._handle, self._tap = handle, tap
            self._doorbell = int(lib.sc_tap_doorbell(tap))
            self.layer = Layer(self, tap)
            instance._sessions[handle] = self
            lib.NormSetMulticastInterface(handle, os.fsencode(interface))
            lib.NormSetTTL(handle, ttl)
            lib.NormSetMulticastLoopback(handle, loopback)
            bound = source.encode() if source else ffi.NULL
            lib.NormSetTxPort(handle, source_port, bool(source_port), bound)
            if group.is_multicast:
                # libnorm never looks at a packet's destination: groups on one port would mix.
                lib.NormSetRxPortReuse(handle, True, str(group).encode(), ffi.NULL, 0)

    def set_loopback(self, loopback: bool) -> None:
        """Say whether other sessions on this host hear this one. It costs a copy of each packet."""
        with self._guard:
            lib.NormSetMulticastLoopback(self._handle, loopback)

    def start_receiver(
        self,
        *,
        max_data_size: int = 2**28,
        buffer_space: int = 2**20,
        socket_buffer: int = 2**22,
    ) -> None:
        """Receive every object that senders still hold, asking for repairs by unicast.

        Data objects and stream buffers over `max_data_size` are ignored. `buffer_space` is what
        each remote sender's incomplete blocks may take.
        """
        check_range("max_data_size", max_data_size, 1, _MAX_SIZE)
        check_range("buffer_space", buffer_space, 1, _MAX_SIZE)
        check_range("socket_buffer", socket_buffer, 1, _MAX_SOCKET_BUFFER)
        with self._guard:
            lib.sc_pool_allow(max_data_size)
            lib.sc_tap_limit(self._tap, max_data_size)
            lib.NormSetDefaultUnicastNack(self._handle, True)
            lib.NormSetDefaultSyncPolicy(self._handle, _SYNC_ALL)
            self._open(lambda: lib.NormStartReceiver(self._handle, buffer_space))
            lib.NormSetRxSocketBuffer(self._handle, socket_buffer)

    def start_sender(
        self,
        *,
        rate: float = 100e6,
        segment_size: int = 1400,
        block_size: int = 64,
        parity: int = 0,
        buffer_space: int = 2**22,
        instance_id: int | None = None,
        tfmcc: tuple[float, float] | None = None,
    ) -> None:
        """Start sending at `rate` bit/s, or let TFMCC choose between `tfmcc`'s two rates.

        Repairs use up to `parity` coded packets a block before they repeat data. The latest 256
        objects stay repairable until they are cancelled.
        """
        check_range("segment_size", segment_size, 64, 64000)
        check_range("block_size", block_size, 1, 255)
        check_range("parity", parity, 0, 255 - block_size)
        check_range("buffer_space", buffer_space, 1, _MAX_SIZE)
        instance_id = secrets.randbits(16) if instance_id is None else instance_id
        check_range("instance_id", instance_id, 0, 65535)
        with self._guard:
            if self._segment_size:
                raise NormError("the sender has already started")
            handle = self._handle
            self._tfmcc = tfmcc is not None
            self.set_rate(rate)
            self.set_round_trip(0.005)
            # With no backoff at all, libnorm would hear one receiver's request a round trip and
            # ignore the rest. This much makes it collect them, and still reaches receivers as 0.
            lib.NormSetBackoffFactor(handle, 0.01)
            lib.NormSetFlowControl(handle, 0.0)
            lib.NormSetTxCacheBounds(handle, 2**40, _CACHED_OBJECTS, _CACHED_OBJECTS)
            lib.NormSetGrttProbingMode(handle, _PROBE_ACTIVE if tfmcc else _PROBE_NONE)
            lib.NormSetCongestionControl(handle, self._tfmcc, True)
            if tfmcc:
                lib.NormSetTxRateBounds(handle, *tfmcc)
            self._open(
                lambda: lib.NormStartSender(
                    handle, instance_id, buffer_space, segment_size, block_size, parity, 0
                )
            )
            self._segment_size = segment_size

    def stop_sender(self) -> None:
        """Cancel all that is being sent. The sender may then start with other parameters."""
        with self._guard:
            for item in [item for item in self._objects.values() if item.sender is None]:
                item.cancel()
            lib.NormStopSender(self._handle)
            self._segment_size = 0
            self._acking.clear()

    @property
    def rate(self) -> float:
        """The rate in force, in bit/s."""
        with self._guard:
            return float(lib.NormGetTxRate(self._handle))

    def set_rate(self, rate: float) -> None:
        check_range("rate", rate, 1e3, 1e13)
        with self._guard:
            lib.NormSetTxRate(self._handle, rate)
            lib.sc_tap_pace(self._tap, min(_BATCH_BITS / rate, _LONGEST_GATHER))

    def set_round_trip(self, seconds: float) -> None:
        """Set the round trip that repair timers follow. Under TFMCC it is only a first guess."""
        check_range("the round trip", seconds, 1e-4, 10)
        with self._guard:
            lib.NormSetGrttMax(self._handle, 1.0 if self._tfmcc else seconds)
            lib.NormSetGrttEstimate(self._handle, seconds)

    def set_send_buffer(self, size: int) -> None:
        """Bound what the sender may have waiting in the kernel."""
        check_range("size", size, 1, _MAX_SOCKET_BUFFER)
        with self._guard:
            lib.NormSetTxSocketBuffer(self._handle, size)

    def send_data(self, data: Buffer, info: bytes = b"") -> DataObject:
        """Queue a contiguous buffer of 1 byte to under 4 GiB, without copying it."""
        pointer = ffi.from_buffer(data)
        try:
            size = len(pointer)
            check_range("a data object's size", size, 1, _MAX_SIZE)
            with self._guard:
                item = self._enqueue(DataObject, lib.NormDataEnqueue, (pointer, size), size, info)
                item._borrowed = pointer
        except NormError:
            ffi.release(pointer)
            raise
        return item

    def send_file(self, path: str | os.PathLike[str], info: bytes = b"") -> FileObject:
        """Queue a file. Its name does not travel: put one in `info`."""
        with open(path, "rb") as file:  # libnorm would not say why it cannot be read
            size = os.fstat(file.fileno()).st_size
        check_range("a file object's size", size, 1, 2**40)
        with self._guard:
            return self._enqueue(FileObject, lib.NormFileEnqueue, (os.fsencode(path),), size, info)

    def open_stream(self, buffer_size: int = 2**22, info: bytes = b"") -> Stream:
        """Start a stream whose latest `buffer_size` bytes stay repairable."""
        check_range("buffer_size", buffer_size, 1, _MAX_SIZE)
        with self._guard:
            return self._enqueue(Stream, lib.NormStreamOpen, (buffer_size,), buffer_size, info)

    def request_acks(self, item: NormObject, nodes: Iterable[int]) -> None:
        """Ask `nodes` to acknowledge all up to `item`; TX_WATERMARK_COMPLETED ends the attempt."""
        wanted = set(nodes)
        if not wanted or item.session is not self or item.sender is not None:
            raise ArgumentError("acknowledgements need a node, and an object that this one sends")
        for node in wanted:
            check_range("a node id", node, 1, MAX_NODE_ID)
        with self._guard:
            handle = item._live_handle()
            for node in self._acking - wanted:
                lib.NormRemoveAckingNode(self._handle, node)
            for node in wanted - self._acking:
                lib.NormAddAckingNode(self._handle, node)
            self._acking = wanted
            lib.NormSetWatermarkEx(self._handle, handle, ffi.NULL, 0, False)

    def acknowledged(self) -> set[int]:
        """The nodes that answered. It means that they wait for nothing, not that they have all."""
        with self._guard:
            status = lib.NormGetAckingStatus
            return {node for node in self._acking if status(self._handle, node) == _ACK_SUCCESS}

    def forget_sender(self, node: int) -> None:
        """Free what is held for a remote sender. Its incomplete objects are aborted."""
        with self._guard:
            self.instance._collect()
            if (handle := self._senders.pop(node, None)) is not None:
                # Deleting a node leaks the objects of its unread events, so read them first.
                lib.NormNodeFreeBuffers(handle)
                self.instance._collect()
                lib.NormNodeDelete(handle)

    def close(self) -> None:
        """Leave the session, and give back every borrowed buffer."""
        with self._lock:
            if self.closed:
                return
            # libnorm frees unfinished objects properly only through their events.
            for node in list(self._senders):
                self.forget_sender(node)
            for item in list(self._objects.values()):
                item.cancel()
            del self.instance._sessions[self._handle]
            lib.NormDestroySession(self._handle)
            lib.sc_tap_close(self._tap)
            self._handle = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _open(self, start: Callable[[], bool]) -> None:
        lib.sc_tap_adopt(self._tap)
        try:
            if not start():
                raise SetupError(f"could not open {self._where}: {os.strerror(ffi.errno)}")
        finally:
            lib.sc_tap_adopt(ffi.NULL)

    def _enqueue(
        self, kind: type[_Object], call: Any, arguments: tuple[Any, ...], size: int, info: bytes
    ) -> _Object:
        if not self._segment_size:
            raise NormError("call start_sender first")
        check_range("the size of info", len(info), 0, self._segment_size)
        handle = call(self._handle, *arguments, info or ffi.NULL, len(info))
        if not handle:
            raise QueueFullError(f"{_CACHED_OBJECTS} objects are waiting to be sent or repaired")
        lib.NormObjectRetain(handle)
        item = self._objects[handle] = kind(self, handle, size, info)
        return item
