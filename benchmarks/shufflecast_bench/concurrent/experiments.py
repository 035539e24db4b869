"""The three experiments: which flows run when, and which stretch of time is measured."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shufflecast_bench.concurrent import shares
from shufflecast_bench.concurrent.flows import Flow, Network

STAGGERED_FLOWS = 4
_BIN_SECONDS = 0.5


@dataclass(frozen=True)
class Timing:
    """Seconds to leave out, seconds to measure after those, and seconds between two starts."""

    settle: int
    seconds: int
    stagger: int

    @property
    def stop(self) -> int:
        """When flows that start together stop."""
        return self.settle + self.seconds

    @property
    def longest(self) -> int:
        """The length of the longest experiment."""
        return max(self.stop, 2 * STAGGERED_FLOWS * self.stagger)


def _steady(network: Network, title: str, flows: list[Flow], timing: Timing) -> list[float]:
    rates = [shares.mbit_s(each, timing.settle, timing.stop) for each in network.run(flows)]
    print(f"{title}: {' '.join(f'{rate:.1f}' for rate in rates)} Mbit/s", file=sys.stderr)
    return rates


def groups(network: Network, count: int, timing: Timing) -> list[float]:
    """The rates of ``count`` groups that start together."""
    return _steady(network, f"{count} at once", [Flow(0, timing.stop)] * count, timing)


def tcp_congestion_controls() -> list[str]:
    """Cubic and BBR where the kernel has them; every kernel has Reno."""
    available = Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()
    return [kind for kind in ("cubic", "bbr") if kind in available] or ["reno"]


def beside_tcp(network: Network, congestion: str, timing: Timing) -> list[float]:
    """The rates of a group and of a TCP flow to one of its receivers."""
    flows = [Flow(0, timing.stop), Flow(0, timing.stop, tcp=congestion)]
    return _steady(network, f"a group and {congestion}", flows, timing)


def staggered(network: Network, timing: Timing) -> dict[str, Any]:
    """Four groups that start one after another and stop in the same order.

    ``mbit_s`` has each one's rate over time. ``phases`` has the rates of those that are sending,
    in the second half of each stretch between two changes.
    """
    step = timing.stagger
    flows = [
        Flow(index * step, (index + STAGGERED_FLOWS) * step) for index in range(STAGGERED_FLOWS)
    ]
    timelines = network.run(flows)
    starts = [index * _BIN_SECONDS for index in range(round((flows[-1].stop + 1) / _BIN_SECONDS))]
    phases = [
        {
            "start": start,
            "mbit_s": [
                shares.mbit_s(timeline, start + step / 2, start + step)
                for flow, timeline in zip(flows, timelines, strict=True)
                if flow.start <= start < flow.stop
            ],
        }
        for start in range(0, round(flows[-1].stop), step)
    ]
    return {
        "seconds": [start + _BIN_SECONDS / 2 for start in starts],
        "mbit_s": [
            [shares.mbit_s(timeline, start, start + _BIN_SECONDS) for start in starts]
            for timeline in timelines
        ],
        "phases": phases,
    }
