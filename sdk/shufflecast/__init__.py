"""Reliable multicast for cluster jobs: `join` a group, then `send` and `recv`."""

import importlib
from typing import TYPE_CHECKING

from shufflecast.datagrams import Datagrams
from shufflecast.errors import (
    AuthenticationError,
    BufferTooSmallError,
    ControllerError,
    ControllerUnreachableError,
    DeadlineError,
    DeliveryDeadlineError,
    DeliveryError,
    GroupClosedError,
    InvalidArgumentError,
    InvalidBufferError,
    NetworkError,
    ShufflecastError,
)
from shufflecast.group import Group, join
from shufflecast.message import Message
from shufflecast.roster import Member
from shufflecast.settings import parse_size
from shufflecast.stats import MemberStats, Stats

if TYPE_CHECKING:
    from shufflecast.controller import Controller

__all__ = [
    "AuthenticationError",
    "BufferTooSmallError",
    "Controller",
    "ControllerError",
    "ControllerUnreachableError",
    "Datagrams",
    "DeadlineError",
    "DeliveryDeadlineError",
    "DeliveryError",
    "Group",
    "GroupClosedError",
    "InvalidArgumentError",
    "InvalidBufferError",
    "Member",
    "MemberStats",
    "Message",
    "NetworkError",
    "ShufflecastError",
    "Stats",
    "join",
    "parse_size",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # or type checkers would take every misspelt name

    def __getattr__(name: str) -> object:
        """Load the service only for a program that runs one."""
        if name not in ("Controller", "controller"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        service = importlib.import_module("shufflecast.controller")
        return service.Controller if name == "Controller" else service
