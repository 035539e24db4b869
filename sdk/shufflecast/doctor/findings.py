"""The result of one check."""

from __future__ import annotations

import shlex
from dataclasses import dataclass
from typing import Literal

# Information needs no mending. A warning costs speed. A failure keeps messages from arriving.
Level = Literal["ok", "info", "warn", "fail"]


@dataclass(frozen=True)
class Finding:
    """What a check saw and, unless all is well, the shell command that mends it."""

    level: Level
    check: str
    detail: str
    fix: str | None = None


def command(*words: object) -> str:
    """A shell command in which each word stays one word, whatever an interface is called."""
    return shlex.join(map(str, words))


def sysctl(*settings: tuple[str, int]) -> str:
    """The command that sets kernel parameters."""
    return command("sudo", "sysctl", "-w", *(f"{name}={value}" for name, value in settings))


def loosen_rp_filter(interface: str) -> str:
    """The command that accepts packets on an interface from any source that has a route."""
    # The kernel takes the larger of this and `all`. sysctl spells the dot of a VLAN as a slash.
    return sysctl((f"net.ipv4.conf.{interface.replace('.', '/')}.rp_filter", 2))
