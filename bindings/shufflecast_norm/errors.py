"""The binding's errors."""


class NormError(Exception):
    """The base of every error of the binding."""


class ArgumentError(NormError, ValueError):
    """An argument is outside what NORM can carry."""


class ClosedError(NormError, ValueError):
    """The instance, session or object has ended, or was inherited through `fork`."""


class SetupError(NormError, OSError):
    """libnorm could not open a socket, a file or a folder."""


class QueueFullError(NormError, BlockingIOError):
    """The sender's cache is full of unsent objects. Try again after TX_QUEUE_EMPTY."""


def check_range(name: str, value: float, lowest: float, highest: float) -> None:
    if not lowest <= value <= highest:
        raise ArgumentError(f"{name} must be from {lowest} to {highest}, not {value}")
