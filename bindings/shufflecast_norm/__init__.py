"""libnorm (NACK-oriented reliable multicast, RFC 5740) as safe Python objects."""

from .errors import ArgumentError, ClosedError, NormError, QueueFullError, SetupError
from .events import Event, EventType
from .instance import Instance
from .layer import BatchingSupport, Counters, Layer, Meter, batching_support
from .objects import DataObject, FileObject, NormObject, Stream, trim_pool
from .session import Session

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
