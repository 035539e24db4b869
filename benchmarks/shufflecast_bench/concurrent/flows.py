"""Flows that run side by side in a lab, each member of each in a process of its own."""

import contextlib
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from shufflecast_bench.concurrent.shares import Timeline
from shufflecast_bench.lab import Lab
from shufflecast_bench.workers import calls
from shufflecast_bench.workers.calls import Worker

# Time for every worker to have read its orders, and for the last messages to drain.
_LEAD_SECONDS, _DRAIN_SECONDS = 0.5, 120


@dataclass(frozen=True)
class Flow:
    """A group, or with ``tcp`` a TCP flow under that congestion control, and when it sends."""

    start: float
    stop: float
    tcp: str | None = None


class Network:
    """One crew of workers for each possible flow: a sender, then its receivers."""

    def __init__(self, crews: list[list[Worker]], join: dict[str, Any]) -> None:
        self._crews, self._join = crews, join

    def run(self, flows: Sequence[Flow]) -> list[list[Timeline]]:
        """Each flow's timeline at each of its receivers, in seconds from the common start."""
        crews = [
            crew[:2] if flow.tcp else crew for flow, crew in zip(flows, self._crews, strict=False)
        ]
        for flow, (sender, *receivers) in zip(flows, crews, strict=True):
            kind = "tcp" if flow.tcp else "sdk"
            calls.connect(kind, sender, receivers, join=self._join, congestion=flow.tcp)
        # The hosts of a lab share one clock.
        zero = time.monotonic() + _LEAD_SECONDS
        for flow, (sender, *receivers) in zip(flows, crews, strict=True):
            sender.start("stream_out", start=zero + flow.start, stop=zero + flow.stop)
            for receiver in receivers:
                receiver.start("stream_in")
        timelines: list[list[Timeline]] = [
            [[(moment - zero, done) for moment, done in each] for each in calls.gather(crew)[1:]]
            for crew in crews
        ]
        calls.call_all([worker for crew in crews for worker in crew], "close")
        return timelines


@contextlib.contextmanager
def shared_links(
    senders: int, setting: Mapping[str, Any], links: Mapping[str, Any], longest: float
) -> Iterator[Network]:
    """A lab for up to ``senders`` flows, none of which sends for more than ``longest`` seconds."""
    timeout = longest + _DRAIN_SECONDS
    with (
        Lab(senders + setting["receivers"], snooping=not setting["flood"], **links) as lab,
        contextlib.ExitStack() as running,
    ):
        controller = running.enter_context(Worker.on(lab.switch, timeout))
        crews = [
            [
                running.enter_context(Worker.on(host, timeout))
                for host in (sender, *lab.hosts[senders:])
            ]
            for sender in lab.hosts[:senders]
        ]
        join = {**calls.start_controller(controller), "congestion": setting["congestion"]}
        for crew in crews:
            calls.call_all(crew, "describe", interface=None)
            calls.allocate(crew, setting["size"], timeout)
        yield Network(crews, join)
