"""The errors that ``shufflecast-bench`` reports in one line."""

from shufflecast.errors import ShufflecastError


class BenchmarkError(ShufflecastError, RuntimeError):
    """A benchmark cannot run, or what it measured is not valid."""


class LabError(BenchmarkError):
    """The lab cannot be built or changed as asked."""
