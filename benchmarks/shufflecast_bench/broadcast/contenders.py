"""Who competes, and which of them can in a given setting."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from shufflecast_bench import units
from shufflecast_bench.errors import BenchmarkError


@dataclass(frozen=True)
class Contender:
    """A way to move the message.

    ``faults`` is what it meets of the loss that was asked for: all of it, only the cutting of
    batches into packets that loss needs, or nothing. A ``scattered`` one has its receivers in an
    order that changes rack at every step.
    """

    name: str
    label: str
    channel: str
    one_receiver: bool = False
    scattered: bool = False
    batching: bool | None = None
    faults: Literal["all", "split", "none"] = "all"
    programs: tuple[str, ...] = ()
    may_fail: bool = False


ALL = {
    contender.name: contender
    for contender in (
        Contender("sdk", "Shufflecast", "sdk"),
        Contender("unbatched", "Shufflecast, unbatched", "sdk", batching=False),
        Contender("split", "Shufflecast, no loss, batches cut", "sdk", faults="split"),
        Contender("lossless", "Shufflecast, no loss", "sdk", faults="none"),
        Contender("chain", "TCP chain", "chain"),
        Contender("scattered", "TCP chain, scattered", "chain", scattered=True),
        Contender("tcp", "one TCP flow", "tcp", one_receiver=True),
        Contender("unicast", "repeated TCP unicast", "tcp"),
        Contender(
            "udpcast", "udpcast", "udpcast", programs=("udp-sender", "udp-receiver"), may_fail=True
        ),
        Contender("udp", "bare batched UDP", "udp", programs=("cc",), may_fail=True),
    )
}


def named(text: str) -> list[Contender]:
    """The contenders in a list of names with commas."""
    names = dict.fromkeys(text.split(","))
    for name in names:
        if name not in ALL:
            raise units.UnitError(f"{name!r} is not a contender: choose from {', '.join(ALL)}")
    return [ALL[name] for name in names]


def _obstacle(contender: Contender, setting: Mapping[str, Any], programs: set[str]) -> str | None:
    if contender.faults != "all" and not setting.get("loss"):
        return "is only a comparison for --loss"
    if contender.scattered and not setting.get("racks"):
        return "is only a comparison for --racks"
    if setting.get("kill") and contender.channel != "sdk" and not contender.one_receiver:
        return "cannot outlive a receiver"
    if contender.channel == "udp" and setting.get("loss"):
        return "cannot repair loss"
    if contender.channel in ("udp", "udpcast") and (
        setting.get("blocked") or setting.get("segments")
    ):
        return "needs multicast"
    if contender.channel in ("udp", "udpcast") and setting["warm"]:
        return "cannot stay open for --warm"
    if missing := set(contender.programs) - programs:
        return f"needs {min(missing)} on every host"
    return None


def choose(
    asked: list[Contender] | None, setting: Mapping[str, Any], programs: set[str]
) -> list[Contender]:
    """The contenders that were ``asked`` for, or by default all that can run."""
    field = []
    for contender in asked or ALL.values():
        obstacle = _obstacle(contender, setting, programs)
        if obstacle is None:
            field.append(contender)
        elif asked:
            raise BenchmarkError(f"the contender {contender.name} {obstacle}")
        elif contender.faults == "all" and not contender.scattered:
            print(f"{contender.label} is left out: it {obstacle}", file=sys.stderr)
    return field
