"""An ordinary mpi4py program that broadcasts in many ways and prints what each rank ended up with.

It is run with and without shufflecast_mpi. Cases named `large_*` must go by multicast, and those
named `native_*` must not. It needs four ranks, of which 1 and 3 share a host.
"""

import array
import copy
import dataclasses
import hashlib
import json
import pickle
import sys
import threading
import time

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

WORLD = MPI.COMM_WORLD
RANK = WORLD.rank
N = 40_000  # 320,000 bytes as doubles


def data(count=N, dtype="d"):
    """Different on every rank, and on every call."""
    data.calls += 1
    return np.random.default_rng([RANK, data.calls]).integers(0, 100, count).astype(dtype)


data.calls = 0


def digest(*arrays):
    return [hashlib.sha256(np.asarray(each).tobytes()).hexdigest()[:16] for each in arrays]


def sent(comm, root=0, count=N):
    values = data(count)
    comm.Bcast(values, root=root)
    return digest(values)


def from_every_root(comm):
    results = [sent(comm, root) for root in range(comm.size)]
    comm.free()
    return results


def raised(call, *arguments):
    try:
        call(*arguments)
    except MPI.Exception as error:
        return ["MPI.Exception", error.Get_error_class()]
    except Exception as error:
        return [type(error).__name__, str(error)]
    return None


def large_every_root():
    return [sent(WORLD, root) for root in range(WORLD.size)]


def large_reordered():
    return from_every_root(WORLD.Split(0, -RANK))


def large_split():
    return from_every_root(WORLD.Split(RANK % 3 == 0, -RANK))


def _once(comm):
    result = type(comm).__name__, sent(comm, 1)
    comm.Free()
    return result


def large_dup():
    return _once(WORLD.Dup())


def large_idup():
    comm, request = WORLD.Idup()
    request.Wait()
    return _once(comm)


def large_create():
    return _once(WORLD.Create(WORLD.group.Incl([3, 0, 2, 1])))


def large_create_group():
    return _once(WORLD.Create_group(WORLD.group))


def large_cartesian_row():
    grid = WORLD.Create_cart([2, 2])
    return grid.coords, _once(grid.Sub([False, True]))


def large_graph():
    return _once(WORLD.Create_graph([1, 2, 3, 4], [1, 0, 3, 2]))


def large_distributed_graph():
    return _once(WORLD.Create_dist_graph_adjacent([(RANK - 1) % 4], [(RANK + 1) % 4]))


def _intercommunicator():
    return WORLD.Split(RANK // 2).Create_intercomm(0, WORLD, 2 - RANK // 2 * 2)


def large_merged():
    return _once(_intercommunicator().Merge(RANK < 2))


def large_other_objects_for_one_handle():
    class Own(MPI.Intracomm):
        def Bcast(self, buf, root=0):
            super().Bcast(buf, root)

    handle = WORLD.Dup()
    comms = [
        MPI.Intracomm(handle),
        MPI.Comm(handle),
        Own(handle),
        pkl5.Intracomm(handle),
        MPI.Comm.f2py(handle.py2f()),
        MPI.Comm.fromhandle(handle.handle),
    ]
    # Each rank takes another of them at each call.
    return [sent(comms[(RANK + n) % len(comms)], 1) for n in range(len(comms))]


def large_pkl5():
    return digest(pkl5.Intracomm(WORLD).bcast(data(), 2))


def large_buffer_specs():
    results = []
    for describe in (
        lambda a: [a, MPI.DOUBLE],
        lambda a: (a, "d"),
        lambda a: [a, N - 5],
        lambda a: [a, np.int64(N - 5), MPI.DOUBLE],
        lambda a: [a, (N - 9, 4)],
        lambda a: [a, (N - 9, 4), MPI.DOUBLE],
        lambda a: [a, (None, 4), MPI.DOUBLE],
        lambda a: [a, N - 9, 7, MPI.DOUBLE],
        lambda a: [a, None, None, None],
        lambda a: a[3:-2],
        lambda a: memoryview(a).cast("B")[1:],
        lambda a: [a.view("M8[s]"), MPI.INT64_T],
        lambda a: a.view("D"),
    ):
        values = data()
        WORLD.Bcast(describe(values), 2)
        results += digest(values)
    return results


def large_other_buffer_types():
    raw, numbers = bytearray(data().tobytes()), array.array("d", data())
    WORLD.Bcast(raw)
    WORLD.Bcast(buf=numbers, root=np.int32(1))
    return digest(raw, numbers)


class Tensor:
    """Shares its memory by DLPack alone, as PyTorch does."""

    def __init__(self, values):
        self.__dlpack__, self.__dlpack_device__ = values.__dlpack__, values.__dlpack_device__


def large_dlpack():
    whole, part = data(), data()
    WORLD.Bcast(Tensor(whole))
    WORLD.Bcast([Tensor(part), (N - 9, 4)] if RANK % 2 else [part, (N - 9, 2)])
    return digest(whole, part)


def large_fortran_order():
    values = data().reshape(200, -1, order="F" if RANK != 2 else "C")
    WORLD.Bcast(values, 1)
    return digest(values)


def large_read_only_root():
    values = data()
    values.flags.writeable = RANK != 3
    WORLD.Bcast(values, 3)
    raw = data().tobytes() if RANK == 0 else bytearray(8 * N)
    WORLD.Bcast(raw)
    return digest(values, np.frombuffer(raw))


def large_a_different_datatype_on_each_rank():
    halves = [N // 2] * 2
    count, datatype = [
        (N, MPI.DOUBLE.Dup()),
        (1, MPI.DOUBLE.Create_vector(N, 1, 2)),
        (1, MPI.DOUBLE.Create_indexed(halves, [N // 2, 0])),  # No gaps, yet not in order.
        (N // 4, MPI.DOUBLE.Create_contiguous(4)),
    ][RANK]
    datatype.Commit()
    results = []
    for root in range(WORLD.size):
        values = data(2 * N)
        WORLD.Bcast([values, count, datatype], root)
        results += digest(values)
    return results


def large_padded_and_absolute_datatypes():
    pairs, values = data(16 * N, "B"), data()
    WORLD.Bcast([pairs, MPI.DOUBLE_INT], 1)
    absolute = MPI.DOUBLE.Create_hindexed([N], [MPI.Get_address(values)]).Commit()
    WORLD.Bcast([MPI.BOTTOM, 1, absolute], 2)
    return digest(pairs, values)


def large_small_item_of_a_large_buffer():
    values = data()
    WORLD.Bcast([values, 1, MPI.DOUBLE] if RANK else values[:1])
    return digest(values), sent(WORLD)


def large_objects():
    results = []
    for root, make in enumerate(
        (
            lambda: {"c": data(), "f": data().reshape(200, -1, order="F"), "small": data(3)},
            lambda: {"strided": data(2 * N)[::2], "empty": data(0)},
            lambda: {"bytes": data().tobytes(), "text": "é" * N},
            lambda: {"read-only": np.frombuffer(data().tobytes())},
        )
    ):
        original = make()
        result = WORLD.bcast(original, root)
        for name, value in result.items():
            results.append([name, type(value).__name__, *digest(value)])
            if isinstance(value, np.ndarray):
                results.append([str(value.flags).split(), np.shares_memory(value, original[name])])
    return results


def large_pickle_buffers():
    buffers = [pickle.PickleBuffer(kind(data().tobytes())) for kind in (bytes, bytearray)]
    return [[type(each).__name__, *digest(bytearray(each))] for each in WORLD.bcast(buffers, 1)]


def large_nonblocking_beside_other_requests():
    """The first calls on a communicator, while the program does all that could get in their way."""
    comm, values, total = WORLD.Dup(), [data() for _ in range(4)], np.array([RANK + 100])
    note = np.zeros(1, "i")
    requests = [comm.Irecv(note)]
    if RANK == 0:  # It comes only once rank 1 has got past its own calls.
        WORLD.recv(source=1)
    requests += [comm.Ibcast(each, root) for root, each in enumerate(values)]
    requests.append(comm.Iallreduce(MPI.IN_PLACE, total))
    if RANK == 1:
        WORLD.send(None, 0)
    if RANK == 2:  # The others are in a constructor meanwhile.
        requests[1].Wait()
    WORLD.Dup().Free()
    blocking = sent(comm, 2)
    requests.append(comm.Isend(np.array([RANK], "i"), (RANK + 1) % 4))
    kinds = {type(request).__name__ for request in requests}
    MPI.Request.Waitall(requests)
    comm.Free()
    return digest(*values, total, note), blocking, [*kinds], any(requests)


def large_nonblocking_outlives_its_arguments():
    comm, values = WORLD.Dup(), data(2 * N)
    strided = MPI.DOUBLE.Create_vector(N, 1, 2).Commit()
    request = comm.Ibcast([values, 1, strided], 3)
    strided.Free()
    comm.Free()
    deadline = time.monotonic() + 60
    while not request.Test() and time.monotonic() < deadline:
        time.sleep(0.001)
    return digest(values), bool(request)


def large_pending_sends():
    """The root cannot enter the broadcast until a send that was left pending has arrived."""
    outgoing, incoming = data(50 * N), data(50 * N)
    requests = [WORLD.Isend(outgoing, 0, tag=RANK)] if RANK in (1, 3) else []
    if RANK == 0:
        WORLD.Recv(incoming, 1)
        WORLD.Recv(incoming, 3)
    # Nor may the broadcast's own messages match a wildcard receive.
    wildcard = WORLD.irecv() if RANK == 2 else None
    result = sent(WORLD)
    if RANK == 0:
        WORLD.send("for the wildcard", 2)
    MPI.Request.Waitall(requests)
    return result, digest(incoming), wildcard and wildcard.wait()


def large_first_calls_from_two_threads():
    comms, values = [WORLD.Dup(), WORLD.Dup()], [data(), data()]
    order = (0, 1) if RANK % 2 else (1, 0)
    threads = [threading.Thread(target=comms[i].Bcast, args=(values[i], i)) for i in order]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for comm in comms:
        comm.Free()
    return digest(*values)


def native_small():
    WORLD.Bcast([None, 0, MPI.BYTE])
    return [sent(WORLD, 1, count) for count in (0, 1, 8191, 8192, 8193)]


def native_small_objects():
    objects = [None, RANK, *(bytes([RANK]) * size for size in (93, 94, 95, 96, 97, 98, 1000))]
    return repr([WORLD.bcast(each, root=3) for each in objects])


def native_objects_from_two_threads():
    """mpi4py lets one thread at a time broadcast an object, which takes two calls."""
    results = []

    def broadcast(size):
        results.extend(len(WORLD.bcast(bytes(size))) for _ in range(10))

    threads = [threading.Thread(target=broadcast, args=(size,)) for size in (200, 3000)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return sorted(results)


def native_one_host():
    return from_every_root(WORLD.Split(RANK if RANK != 3 else 1)), sent(MPI.COMM_SELF)


def native_intercommunicator():
    comm = _intercommunicator()
    root = [MPI.ROOT, MPI.PROC_NULL, 0, 0][RANK]
    return sent(comm, root), comm.bcast(RANK + 10, root)


def native_nonblocking():
    values, inter = [data(10), data(10_000), data()], _intercommunicator()
    requests = [WORLD.Ibcast(each, 1) for each in values[:2]]
    requests.append(inter.Ibcast(values[2], [MPI.ROOT, MPI.PROC_NULL, 0, 0][RANK]))
    return MPI.Request.waitall(requests), digest(*values)


def native_bad_input():
    values, freed = data(), WORLD.Dup()
    freed.Free()
    specs = [
        "text",
        None,
        values[::2],
        values.astype(">f8"),
        values.view("i4,f4"),
        [values],
        [values, -N, MPI.DOUBLE],
        [values, 1.5 * N, MPI.DOUBLE],
        [values, (N, -1)],
        [values, (N, N + 1)],
        [values.view("B")[1:], MPI.DOUBLE],
        [values, "nonsense"],
        [values, N, MPI.DATATYPE_NULL],
        [values, N, MPI.DOUBLE.Create_contiguous(1)],  # Not committed.
        [None, N, MPI.DOUBLE],
    ]
    errors = [raised(call, spec) for spec in specs for call in (WORLD.Bcast, WORLD.Ibcast)]
    for root in (4, -7, "0", None, 2**40):
        errors += [raised(call, values, root) for call in (WORLD.Bcast, WORLD.Ibcast, WORLD.bcast)]
    errors += [raised(call, values) for call in (freed.Bcast, freed.Ibcast, freed.bcast)]
    if RANK != 0:
        errors.append(raised(WORLD.Bcast, values.tobytes(), 0))
    assert None not in errors, errors
    return errors


def native_still_an_mpi4py_communicator():
    WORLD.free()
    return [
        type(WORLD)
        is type(WORLD.Dup())
        is type(MPI.Comm.fromhandle(WORLD.handle))
        is MPI.Intracomm,
        pickle.loads(pickle.dumps(MPI.Intracomm(WORLD))) == WORLD,
        [WORLD.Bcast.__name__, WORLD.bcast.__doc__],
        MPI.Comm.f2py(WORLD.py2f()) == WORLD,
        pickle.loads(pickle.dumps(WORLD)) is WORLD,
        copy.deepcopy(WORLD) is WORLD,
        WORLD.Split(MPI.UNDEFINED) == MPI.COMM_NULL,
        WORLD.name,
        pkl5.Intracomm(WORLD).bcast(RANK, 2),
    ]


def large_custom_serializer():
    MPI.pickle.__init__(lambda obj: json.dumps(obj).encode(), lambda raw: json.loads(bytes(raw)))
    try:
        return digest(WORLD.Dup().bcast(data(2 * N).tolist(), 1))
    finally:
        MPI.pickle.__init__()


def counters():
    package = sys.modules.get("shufflecast_mpi")
    return dataclasses.asdict(package.stats()) if package else {}


results = {}
for name, case in list(globals().items()):
    if name.startswith(("large_", "native_")):
        before, outcome, after = counters(), case(), counters()
        moved = {key: after[key] - before[key] for key in after}
        results[name] = WORLD.gather({"outcome": outcome, "moved": moved})
if RANK == 0:
    print(json.dumps(results))
