"""One contender's turn: time messages on a warm channel, and check every byte."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator

from shufflecast_bench.broadcast import contenders
from shufflecast_bench.broadcast.cluster import Cluster
from shufflecast_bench.broadcast.contenders import Contender
from shufflecast_bench.workers import calls
from shufflecast_bench.workers.calls import Worker, WorkerError

Trial = dict[str, float]

_MIB = 2**20
# Up to this size a group's first message is the timed one's twin, so the two can be compared.
_LARGEST_TWIN = 64 * _MIB
_WARM_UP = {"sdk": 16 * _MIB, "chain": 16 * _MIB, "tcp": 4 * _MIB, "udp": 4 * _MIB, "udpcast": 0}
# A series is long beside the links' burst, which would otherwise flatter it.
_SERIES_BYTES = 8 * _MIB
_LONGEST_SERIES = 100


@contextlib.contextmanager
def _channel(cluster: Cluster, contender: Contender) -> Iterator[Callable[[], list[Worker]]]:
    """Open the contender's channel. What this yields puts it in use and returns its receivers."""
    receivers = cluster.receivers_of(contender)
    order = cluster.joining_order() if contender.channel == "sdk" else []
    join = cluster.join | {"batching": contender.batching}

    def use() -> list[Worker]:
        calls.call_all([cluster.sender, *receivers], "use", name=name)
        return receivers

    try:
        name = calls.connect(contender.channel, cluster.sender, receivers, order=order, join=join)
        yield use
    except WorkerError:
        # After any other error a worker may be silent, and the run is over anyway.
        calls.call_all([cluster.sender, *receivers], "close")
        raise
    calls.call_all([cluster.sender, *use()], "close")


def _check(receivers: list[Worker], size: int, expected: str) -> None:
    digests = calls.call_all(receivers, "digest", size=size)
    for receiver, digest in zip(receivers, digests, strict=True):
        if digest != expected:
            raise WorkerError(f"{receiver.name}: it received wrong bytes")


def _speed(size: int, seconds: float) -> Trial:
    return {"seconds": seconds, "ms": seconds * 1000, "mbit_s": size * 8 / seconds / 1e6}


def _transfer(
    cluster: Cluster, receivers: list[Worker], size: int, count: int = 1, *, watch: bool = False
) -> Trial:
    """Move ``count`` messages of ``size`` bytes, check them, and return what one took."""
    everyone, payload = [cluster.sender, *receivers], size * count
    calls.call_all(receivers, "scrub")
    before = cluster.usage(receivers)
    for receiver in receivers:
        receiver.start("receive", size=size, count=count, watch=watch)
    cluster.sender.start("submit" if cluster.setting["submit"] else "send", size=size, count=count)
    times, *waits = calls.gather(everyone)
    # The workers read their calls during the first message, and answer during the last.
    seconds = statistics.median(times[1:-1] or times)
    calls.call_all(everyone, "settle")
    sender, *others = (
        {name: now[name] - then[name] for name in now}
        for now, then in zip(cluster.usage(receivers), before, strict=True)
    )
    _check(receivers, payload, cluster.sender.call("digest", size=payload))
    trial = _speed(size, seconds) | {
        "wire_per_payload": sender["wire_bytes"] / payload,
        "sender_cpu_s_per_gb": sender["cpu"] / payload * 1e9,
        "receiver_cpu_s_per_gb": statistics.mean(other["cpu"] for other in others) / payload * 1e9,
    }
    if cluster.setting["submit"] and cluster.setting.get("rate"):
        trial["share_of_link"] = trial["mbit_s"] * 1e6 / cluster.setting["rate"]
    if "uplink_bytes" in sender:
        trial["uplink_per_payload"] = sender["uplink_bytes"] / payload
    if watch:
        trial["first_progress_s"] = max(waits)
    if "feedback_messages" in sender:
        trial["feedback_per_mb"] = sender["feedback_messages"] / payload * 1e6
        trial["feedback_per_chunk"] = sender["feedback_messages"] / sender["chunks"]
        trial["relayed_per_payload"] = sum(other["relayed_bytes"] for other in others) / payload
        for kind in ("multicast", "unicast", "repair"):
            trial[f"{kind}_per_payload"] = sender[f"{kind}_bytes"] / payload
    return trial


def _transfer_with_deaths(cluster: Cluster, receivers: list[Worker], size: int) -> Trial:
    """Kill some receivers once a link could have carried half, and time the others."""
    count = cluster.setting["kill"]
    # Spread out and never the last to join, so that each would have others to forward to.
    victims = [receivers[index * (len(receivers) - 1) // count] for index in range(count)]
    others = [receiver for receiver in receivers if receiver not in victims]
    expected = cluster.sender.call("digest", size=size)
    calls.call_all(receivers, "scrub")
    for receiver in receivers:
        receiver.start("receive", size=size, count=1, watch=False)
    start = time.perf_counter()
    cluster.sender.start("send", size=size)
    try:
        time.sleep(size * 8 / cluster.setting["rate"] / 2)
        for victim in victims:
            victim.kill()
        calls.gather(others)
        seconds = time.perf_counter() - start
        _check(others, size, expected)
    finally:
        # The sender would wait for the dead until their leases ended.
        cluster.restart([cluster.sender, *victims])
    return _speed(size, seconds) | {"killed": count}


def on_new_channel(cluster: Cluster, contender: Contender, size: int) -> Trial:
    """The figures of a new channel's second message, which has ``size`` bytes."""
    is_sdk = contender.channel == "sdk"
    has_deaths = is_sdk and cluster.setting.get("kill")
    has_twin = is_sdk and size <= _LARGEST_TWIN and not has_deaths
    warm_up = size if has_twin else min(size, _WARM_UP[contender.channel])
    with cluster.faults(contender), _channel(cluster, contender) as use:
        receivers = use()
        first = _transfer(cluster, receivers, warm_up, watch=is_sdk) if warm_up else {}
        trial = (_transfer_with_deaths if has_deaths else _transfer)(cluster, receivers, size)
    if is_sdk:
        trial["first_progress_s"] = first["first_progress_s"]
    if has_twin:
        if "uplink_per_payload" in first:
            trial["first_uplink_per_payload"] = first["uplink_per_payload"]
        trial["first_over_warm"] = first["seconds"] / trial["seconds"]
    return trial


def series_length(cluster: Cluster, size: int) -> int:
    """How many messages of ``size`` bytes a turn on a lasting channel sends."""
    return cluster.setting["series"] or max(1, min(_SERIES_BYTES // size, _LONGEST_SERIES))


@contextlib.contextmanager
def lasting_channel(
    cluster: Cluster, contender: Contender, largest: int
) -> Iterator[Callable[[int], Trial]]:
    """Open and warm a channel for turns of up to ``largest`` bytes in all.

    What this yields takes a turn on it, with messages of a given size.
    """

    def turn(size: int) -> Trial:
        with cluster.faults(contender):
            return _transfer(cluster, use(), size, series_length(cluster, size))

    warm_up = min(largest, _WARM_UP[contender.channel])
    cluster.allocate(warm_up)
    with _channel(cluster, contender) as use:
        _transfer(cluster, use(), warm_up)
        yield turn


def idle_cpu(cluster: Cluster, seconds: float) -> list[float]:
    """Each member's CPU, in percent of a core, in a group that has carried a message."""
    cluster.allocate(_MIB)
    with _channel(cluster, contenders.ALL["sdk"]) as use:
        receivers = use()
        _transfer(cluster, receivers, _MIB)
        time.sleep(1)
        before = cluster.usage(receivers)
        time.sleep(seconds)
        after = cluster.usage(receivers)
    pairs = zip(after, before, strict=True)
    return [(now["cpu"] - then["cpu"]) / seconds * 100 for now, then in pairs]
