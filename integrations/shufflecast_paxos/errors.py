"""The errors that replicas and clients add to the SDK's."""

from __future__ import annotations

from shufflecast.errors import DeadlineError, ShufflecastError


class OutcomeUnknownError(DeadlineError):
    """A command got no answer. It may have been applied, or be applied later, at most once."""


class ApplyError(ShufflecastError):
    """`apply` or `query` raised, or returned what cannot be sent. The replicas carry on."""


class DataFolderError(ShufflecastError, OSError):
    """A data folder is in use, belongs to another replica, is corrupt or cannot be written."""


class StoppedError(ShufflecastError, RuntimeError):
    """The replica or client was closed, or stopped for the reason in `__cause__`."""
