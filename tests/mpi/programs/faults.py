"""Broadcasts while things go wrong, and prints each rank's counters for each situation.

Every broadcast is checked here, so wrong data ends the job. It needs three ranks on three hosts.
"""

import contextlib
import dataclasses
import json
import os
import subprocess
import sys
import threading
import time

import numpy as np

import shufflecast
import shufflecast_mpi
from shufflecast_mpi import MPI, buffers, policy, transfer

WORLD = MPI.COMM_WORLD
RANK = WORLD.rank
SIZE = 2**20
calls = 0


def checked_broadcast(comm, root=0, size=SIZE):
    """Broadcast bytes that no other call has sent, so that a stale message would show."""
    global calls
    calls += 1
    expected = np.frombuffer(np.random.default_rng(calls).bytes(size), np.uint8)
    values = expected.copy() if comm.rank == root else np.zeros(size, np.uint8)
    try:
        comm.Bcast(values, root)
    finally:
        assert np.array_equal(values, expected)


def way(comm, **options):
    before = shufflecast_mpi.stats()
    checked_broadcast(comm, **options)
    after = shufflecast_mpi.stats()
    if after.fallbacks > before.fallbacks:
        return "fallback"
    if after.native_bytes > before.native_bytes:
        return "native"
    assert after != before
    return "unicast" if after.unicast_bytes - before.unicast_bytes > SIZE / 2 else "multicast"


@contextlib.contextmanager
def replaced(rank, method, replacement):
    """On one rank, run `replacement(call_the_real_method)` for a method of the SDK's group."""
    real = getattr(shufflecast.Group, method)
    if rank == RANK:
        setattr(shufflecast.Group, method, lambda *a, **k: replacement(lambda: real(*a, **k)))
    try:
        yield
    finally:
        setattr(shufflecast.Group, method, real)


def fail(call):
    raise shufflecast.NetworkError("the cable is on fire")


def fail_afterwards(call):
    call()
    fail(call)


def recovery_from(rank, method, replacement):
    comm = WORLD.Dup()
    ways = [way(comm)]
    with replaced(rank, method, replacement):
        ways.append(way(comm))
    ways += [way(comm, root=n % 3) for n in range(policy.rest_after(1) + 2)]
    comm.Free()
    return ways


def sender_fails():
    return recovery_from(0, "send", fail)


def sender_fails_after_delivering():
    return recovery_from(0, "send", fail_afterwards)


def receiver_fails_and_leaves_the_message_unread():
    return recovery_from(2, "recv_into", fail)


def receiver_fails_after_confirming():
    return recovery_from(1, "recv_into", fail_afterwards)


def message_vanishes():
    patience, transfer.STALL_SECONDS = transfer.STALL_SECONDS, 3
    try:
        return recovery_from(0, "send", lambda call: None)
    finally:
        transfer.STALL_SECONDS = patience


def interrupted():
    def interrupt(call):
        raise KeyboardInterrupt

    comm = WORLD.Dup()
    try:
        with replaced(1, "recv_into", interrupt):
            return way(comm)
    except KeyboardInterrupt:
        return "interrupted"
    finally:
        comm.Free()


def unpicklable():
    class Stubborn:
        def __reduce__(self):
            raise ValueError(threading.Lock(), "x" * 200)

    errors = []
    for value in (threading.Lock(), [np.zeros(SIZE), Stubborn()]):
        try:
            WORLD.bcast(value, 1)
        except Exception as error:
            errors.append(type(error).__name__)
    return errors, WORLD.bcast(RANK, 2)


def churn():
    def resources():
        return [len(os.listdir(f"/proc/self/{kind}")) for kind in ("fd", "task")]

    def cycle(size):
        comm = WORLD.Dup()
        result = way(comm, size=size)
        comm.Free()
        return result

    cycle(SIZE)
    before = resources()
    ways = {cycle(policy.FLOOR) for _ in range(10)}, {cycle(SIZE) for _ in range(8)}
    # Thousands of cycles across hosts take minutes on a busy machine, so these are on one host.
    # There are more of them than MPICH has communicators to give.
    alone = WORLD.Split(RANK)
    for _ in range(2100):
        comm = alone.Dup()
        comm.Bcast(bytearray(policy.FLOOR))
        comm.Free()
    alone.Free()
    # The controller closes its ends of the last connections a moment after the members do.
    for _ in range(100):
        growth = max(now - then for now, then in zip(resources(), before, strict=True))
        if growth <= 0:
            break
        time.sleep(0.05)
    return [*map(sorted, ways), max(growth, 0), len(shufflecast_mpi.registry._channels)]


@contextlib.contextmanager
def multicast_blocked(rank):
    rules = "table ip deaf { chain in { type filter hook input priority 0; %s; }; }"
    if rank == RANK:
        subprocess.run(["nft", rules % "ip daddr 224.0.0.0/4 drop"], check=True)
    WORLD.Barrier()
    yield
    if rank == RANK:
        subprocess.run(["nft", "delete table ip deaf"], check=True)


def multicast_stops():
    comm = WORLD.Dup()
    ways = [way(comm)]
    with multicast_blocked(2):
        ways += [way(comm) for _ in range(3)]
    return ways


def no_multicast():
    comm = WORLD.Dup()
    with multicast_blocked(1):
        return [way(comm) for _ in range(2)]


def late_ranks():
    """A late root finds the others back in MPI. A late receiver's message counts once it asks."""
    ways = [way(WORLD)]
    for late in range(3):
        time.sleep(0.15 * (late == RANK))
        ways.append(way(WORLD))
    return ways


def nonblocking_while_computing():
    """The data comes though this thread makes no MPI call, even if the multicast fails."""
    comm, outcomes = WORLD.Dup(), []
    for failing_rank in (None, 2):
        values, before = np.full(SIZE, RANK + 1, np.uint8), shufflecast_mpi.stats()
        with replaced(failing_rank, "recv_into", fail):
            request = comm.Ibcast(values)
            deadline = time.monotonic() + 60
            while (values != 1).any() and time.monotonic() < deadline:
                time.sleep(0.01)
            arrived = bool((values == 1).all())
            request.Wait()
        outcomes.append([arrived, shufflecast_mpi.stats().fallbacks - before.fallbacks])
    comm.Free()
    return outcomes


def race():
    """Whichever way is made slow loses, and a new communicator goes by that."""

    def slowly(call):
        time.sleep(0.1)
        return call()

    comm = WORLD.Dup()
    ways = [way(comm, size=size) for size in (SIZE // 2, SIZE // 2)]
    with replaced(0, "send", slowly):
        ways += [way(comm) for _ in range(2)]
    real = buffers.native_broadcast
    buffers.native_broadcast = lambda *arguments: slowly(lambda: real(*arguments))
    ways += [way(comm, size=SIZE // 4) for _ in range(2)]
    buffers.native_broadcast = real
    return [*ways, way(WORLD.Dup())]


def spawned():
    """A process that does not use this package takes part in a merged communicator."""
    code = "from mpi4py import MPI; comm = MPI.Comm.Get_parent().Merge(True); comm.bcast(None)"
    code += "; comm.Barrier()"
    merged = WORLD.Spawn(sys.executable, ["-c", code]).Merge(False)
    size = len(merged.bcast(bytes(SIZE)))
    merged.Barrier()
    return size


def over_2_gib():
    size = 2**31 + 2**20
    marks = [0, 2**30, 2**31 - 1, 2**31, size - 1]
    # Untouched zero pages cost the root no memory.
    values = np.zeros(size, np.uint8)
    before = shufflecast_mpi.stats()
    if RANK == 0:
        values[marks] = range(1, 6)
    WORLD.Bcast(values)
    arrived = [values[marks].tolist(), int(np.count_nonzero(values))]
    values = WORLD.bcast(values if RANK == 0 else (values := None))
    arrived += [values[marks].tolist(), int(np.count_nonzero(values))]
    return arrived, (shufflecast_mpi.stats().multicast_bytes - before.multicast_bytes) / size


def one_broadcast():
    return way(WORLD), dataclasses.asdict(shufflecast_mpi.stats())


results = {name: WORLD.gather(globals()[name]()) for name in sys.argv[1:]}
if RANK == 0:
    print(json.dumps(results))
