"""One contender's turn: open a channel, warm it, time one message and check every byte."""

import contextlib
import statistics
import time
from collections.abc import Iterator

from shufflecast_bench.broadcast import contenders
from shufflecast_bench.broadcast.cluster import Cluster
from shufflecast_bench.broadcast.contenders import Contender
from shufflecast_bench.workers import calls
from shufflecast_bench.workers.calls import Worker, WorkerError

Trial = dict[str, float]

_MIB = 2**20
# Up to this size a group's first message is the timed one's twin, so the two can be compared.
_LARGEST_TWIN = 64 * _MIB
_WARM_UP = {"sdk": 16 * _MIB, "tcp": 4 * _MIB, "udp": 4 * _MIB, "udpcast": 0}


@contextlib.contextmanager
def _channel(cluster: Cluster, contender: Contender) -> Iterator[list[Worker]]:
    """Open the contender's channel, and yield its receivers."""
    receivers = cluster.receivers[:1] if contender.one_receiver else cluster.receivers
    join = cluster.join | {"batching": contender.batching}
    try:
        calls.connect(contender.channel, cluster.sender, receivers, join=join)
        yield receivers
    except WorkerError:
        # After any other error a worker may be silent, and the run is over anyway.
        calls.call_all([cluster.sender, *receivers], "close")
        raise
    calls.call_all([cluster.sender, *receivers], "close")


def _transfer(cluster: Cluster, receivers: list[Worker], size: int, *, watch: bool) -> Trial:
    """Move ``size`` bytes, check them, and return what that took."""
    everyone = [cluster.sender, *receivers]
    calls.call_all(receivers, "scrub")
    before = cluster.usage(receivers)
    for receiver in receivers:
        receiver.start("receive", size=size, watch=watch)
    cluster.sender.start("send", size=size)
    seconds, *waits = calls.gather(everyone)
    calls.call_all(everyone, "settle")
    sender, *others = (
        {name: now[name] - then[name] for name in now}
        for now, then in zip(cluster.usage(receivers), before, strict=True)
    )
    expected, *digests = calls.call_all(everyone, "digest", size=size)
    for receiver, digest in zip(receivers, digests, strict=True):
        if digest != expected:
            raise WorkerError(f"{receiver.name}: it received wrong bytes")
    trial = {
        "seconds": seconds,
        "mbit_s": size * 8 / seconds / 1e6,
        "wire_per_payload": sender["wire_bytes"] / size,
        "sender_cpu_s_per_gb": sender["cpu"] / size * 1e9,
        "receiver_cpu_s_per_gb": statistics.mean(other["cpu"] for other in others) / size * 1e9,
    }
    if watch:
        trial["first_progress_s"] = max(waits)
    if "feedback_messages" in sender:
        trial["feedback_per_mb"] = sender["feedback_messages"] / size * 1e6
        for kind in ("multicast", "unicast", "repair"):
            trial[f"{kind}_per_payload"] = sender[f"{kind}_bytes"] / size
    return trial


def measure(cluster: Cluster, contender: Contender, size: int) -> Trial:
    """The figures of one message of ``size`` bytes on a warm channel."""
    is_sdk = contender.channel == "sdk"
    has_twin = is_sdk and size <= _LARGEST_TWIN
    warm_up = size if has_twin else min(size, _WARM_UP[contender.channel])
    with cluster.faults(contender), _channel(cluster, contender) as receivers:
        first = _transfer(cluster, receivers, warm_up, watch=is_sdk) if warm_up else {}
        trial = _transfer(cluster, receivers, size, watch=False)
    if is_sdk:
        trial["first_progress_s"] = first["first_progress_s"]
    if has_twin:
        trial["first_over_warm"] = first["seconds"] / trial["seconds"]
    return trial


def idle_cpu(cluster: Cluster, seconds: float) -> list[float]:
    """Each member's CPU, in percent of a core, in a group that has carried a message."""
    cluster.allocate(_MIB)
    with _channel(cluster, contenders.ALL["sdk"]) as receivers:
        _transfer(cluster, receivers, _MIB, watch=False)
        time.sleep(1)
        before = cluster.usage(receivers)
        time.sleep(seconds)
        after = cluster.usage(receivers)
    pairs = zip(after, before, strict=True)
    return [(now["cpu"] - then["cpu"]) / seconds * 100 for now, then in pairs]
