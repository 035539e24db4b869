"""Reliable multicast for cluster jobs: `join` a group, then `send` and `recv`."""

from .controller import Controller
from .datagrams import Datagrams
from .errors import (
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
from .group import Group, join
from .message import Message
from .roster import Member
from .settings import parse_size
from .stats import MemberStats, Stats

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
