"""Reliable multicast for cluster jobs: `join` a group, then `send` and `recv`."""

from shufflecast.controller import Controller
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
