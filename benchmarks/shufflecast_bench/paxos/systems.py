"""The systems that are compared, as they run inside a worker: a server, or the client."""

from __future__ import annotations

import contextlib
import http.client
import json
import subprocess
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import shufflecast_paxos

WINDOW = 256  # commands in flight when pipelining: what `propose_many` keeps
TIMEOUT = 30.0


@dataclass(frozen=True)
class Seat:
    """One process's place in a cluster. The client has no `index`."""

    name: str
    index: int | None
    addresses: list[str]
    controller: str
    port: int  # the first of two that no earlier cluster has used
    folder: str
    durable: bool
    leader: int = 0


class System(Protocol):
    """What a worker needs of a server or a client."""

    def leads(self) -> bool:
        """Whether this server is the leader."""

    def write(self, value: bytes) -> None:
        """Write one value and wait until it is applied."""

    def write_many(self, value: bytes, count: int) -> None:
        """Write values with `WINDOW` in flight, and wait for them all."""

    def close(self) -> None:
        """Stop."""


class Paxos:
    """This project's replicas, around a register that counts its writes."""

    def __init__(self, seat: Seat) -> None:
        self._writes = 0
        self._caller: shufflecast_paxos.Client | shufflecast_paxos.Replica
        if seat.index is None:
            self._caller = shufflecast_paxos.Client(seat.name, controller=seat.controller)
            return
        self._caller = self.replica = shufflecast_paxos.Replica(
            seat.name,
            index=seat.index,
            size=len(seat.addresses),
            apply=self._apply,
            snapshot=lambda: b"%d" % self._writes,
            restore=self._restore,
            data_dir=seat.folder if seat.durable else None,
            memory_only=not seat.durable,
            controller=seat.controller,
        )

    def _apply(self, value: bytes) -> int:
        self._writes += 1
        return self._writes

    def _restore(self, state: bytes) -> None:
        self._writes = int(state)

    def leads(self) -> bool:
        return self.replica.status().leader == self.replica.index

    @property
    def ballot(self) -> int:
        """It rises with every election, also one that the same replica wins."""
        return self.replica._node.core.log.promised

    def write(self, value: bytes) -> None:
        self._caller.propose(value, timeout=TIMEOUT)

    def write_many(self, value: bytes, count: int) -> None:
        results = self._caller.propose_many([value] * count, timeout=TIMEOUT)
        if results != list(range(results[0], results[0] + count)):
            raise RuntimeError("the writes were not applied once each and in order")

    def close(self) -> None:
        self._caller.close()


class PySyncObj:
    """PySyncObj with its batching delay off. Its client is what it calls a read-only node.

    A write adds one to a counter, which stands for a value of one byte.
    """

    def __init__(self, seat: Seat) -> None:
        import pysyncobj
        from pysyncobj.batteries import ReplCounter

        nodes = [f"{address}:{seat.port}" for address in seat.addresses]
        own = None if seat.index is None else nodes.pop(seat.index)
        settings = pysyncobj.SyncObjConf(appendEntriesUseBatch=False, connectionRetryTime=0.1)
        self._counter = ReplCounter()
        self._node = pysyncobj.SyncObj(own, nodes, settings, consumers=[self._counter])

    def leads(self) -> bool:
        return bool(self._node.getStatus()["leader"] == self._node.selfNode)

    def write(self, value: bytes) -> None:
        self._counter.inc(sync=True, timeout=TIMEOUT)

    def write_many(self, value: bytes, count: int) -> None:
        _pipeline(count, lambda done: self._counter.inc(callback=lambda _, error: done(error)))

    def close(self) -> None:
        self._node.destroy_synchronous()


class EtcdServer:
    """etcd with its default settings. Without durability it is told not to sync."""

    def __init__(self, seat: Seat) -> None:
        assert seat.index is not None
        self._address = (seat.addresses[seat.index], seat.port)
        peers = [f"http://{address}:{seat.port + 1}" for address in seat.addresses]
        url = "http://{}:{}".format(*self._address)
        flags = {
            "name": seat.index,
            "data-dir": seat.folder,
            "listen-client-urls": url,
            "advertise-client-urls": url,
            "listen-peer-urls": peers[seat.index],
            "initial-advertise-peer-urls": peers[seat.index],
            "initial-cluster": ",".join(f"{i}={peer}" for i, peer in enumerate(peers)),
            "unsafe-no-fsync": str(not seat.durable).lower(),
        }
        self._process = subprocess.Popen(
            ["etcd", *(f"--{flag}={value}" for flag, value in flags.items())],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )

    def leads(self) -> bool:
        if self._process.poll() is not None:
            raise RuntimeError(f"etcd exited with status {self._process.returncode}")
        try:
            with contextlib.closing(http.client.HTTPConnection(*self._address, timeout=1)) as api:
                api.request("POST", "/v3/maintenance/status", "{}")
                status = json.load(api.getresponse())
            return bool(status["leader"] == status["header"]["member_id"])
        except (OSError, KeyError, ValueError, http.client.HTTPException):
            return False

    def write(self, value: bytes) -> None:
        raise TypeError("etcd takes writes from its client only")

    def write_many(self, value: bytes, count: int) -> None:
        self.write(value)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()


class EtcdClient:
    """Puts through gRPC, etcd's native API, straight to the leader."""

    def __init__(self, seat: Seat) -> None:
        import grpc

        target = f"{seat.addresses[seat.leader]}:{seat.port}"
        self._channel = grpc.insecure_channel(target, [("grpc.enable_http_proxy", 0)])
        self._put = self._channel.unary_unary("/etcdserverpb.KV/Put")

    def leads(self) -> bool:
        return False

    def write(self, value: bytes) -> None:
        self._put(_put_request(value), timeout=TIMEOUT)

    def write_many(self, value: bytes, count: int) -> None:
        request = _put_request(value)

        def start(done: Callable[[object], None]) -> None:
            call = self._put.future(request, timeout=TIMEOUT)
            call.add_done_callback(lambda _: done(call.exception()))

        _pipeline(count, start)

    def close(self) -> None:
        self._channel.close()


def _put_request(value: bytes) -> bytes:
    """A PutRequest with the key "k", in protobuf's encoding."""
    size, length = len(value), bytearray()
    while size > 127:
        length.append(size & 127 | 128)
        size >>= 7
    return b"\x0a\x01k\x12" + bytes((*length, size)) + value


def _pipeline(count: int, start: Callable[[Callable[[Any], None]], object]) -> None:
    """Run `count` writes. `start` begins one, which reports its error, or a false value."""
    window = threading.Semaphore(WINDOW)
    errors = []

    def done(error: object) -> None:
        if error:
            errors.append(error)
        window.release()

    for number in range(count + WINDOW):
        if not window.acquire(timeout=TIMEOUT):
            raise TimeoutError(f"no write finished in {TIMEOUT:g} s")
        if number < count:
            start(done)
    if errors:
        raise RuntimeError(f"{len(errors)} of {count} writes failed, the first with {errors[0]}")


def start(system: str, seat: Seat) -> System:
    """Start this process's part of `system`."""
    if system == "etcd":
        return EtcdClient(seat) if seat.index is None else EtcdServer(seat)
    if system == "pysyncobj":
        return PySyncObj(seat)
    return Paxos(seat)
