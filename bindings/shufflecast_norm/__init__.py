"""libnorm (NACK-oriented reliable multicast, RFC 5740) as safe Python objects."""

from shufflecast_norm.errors import (
    ArgumentError,
    ClosedError,
    NormError,
    QueueFullError,
    SetupError,
)
from shufflecast_norm.events import Event, EventType
from shufflecast_norm.instance import Instance
from shufflecast_norm.layer import BatchingSupport, Counters, Layer, Meter, batching_support
from shufflecast_norm.objects import DataObject, FileObject, NormObject, Stream, trim_pool
from shufflecast_norm.session import Session

__all__ = [
    "ArgumentError",
    "BatchingSupport",
    "ClosedError",
    "Counters",
    "DataObject",
    "Event",
    "EventType",
    "FileObject",
    "Instance",
    "Layer",
    "Meter",
    "NormError",
    "NormObject",
    "QueueFullError",
    "Session",
    "SetupError",
    "Stream",
    "batching_support",
    "trim_pool",
]
