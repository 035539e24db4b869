"""What an instance reports."""

from __future__ import annotations

import enum
from typing import NamedTuple

from shufflecast_norm.objects import NormObject
from shufflecast_norm.session import Session


class EventType(enum.IntEnum):
    """libnorm's event types, numbered as from 1.5.9 on."""

    TX_QUEUE_VACANCY = 1
    TX_QUEUE_EMPTY = 2
    TX_FLUSH_COMPLETED = 3
    TX_WATERMARK_COMPLETED = 4
    TX_CMD_SENT = 5
    TX_OBJECT_SENT = 6
    TX_OBJECT_PURGED = 7
    TX_RATE_CHANGED = 8
    LOCAL_SENDER_CLOSED = 9
    REMOTE_SENDER_NEW = 10
    REMOTE_SENDER_RESET = 11
    REMOTE_SENDER_ADDRESS = 12
    REMOTE_SENDER_ACTIVE = 13
    REMOTE_SENDER_INACTIVE = 14
    REMOTE_SENDER_PURGED = 15
    RX_CMD_NEW = 16
    RX_OBJECT_NEW = 17
    RX_OBJECT_INFO = 18
    RX_OBJECT_UPDATED = 19
    RX_OBJECT_COMPLETED = 20
    RX_OBJECT_ABORTED = 21
    RX_ACK_REQUEST = 22
    GRTT_UPDATED = 23
    CC_ACTIVE = 24
    CC_INACTIVE = 25
    ACKING_NODE_NEW = 26
    SEND_ERROR = 27
    USER_TIMEOUT = 28


class Event(NamedTuple):
    """One event. Unlike libnorm's own, it stays valid for as long as it is held."""

    type: EventType
    session: Session
    sender: int | None
    object: NormObject | None
