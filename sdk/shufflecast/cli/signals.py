"""Stop signals as an exception, so that `with` and `finally` blocks clean up."""

from __future__ import annotations

import signal
from collections.abc import Iterator
from contextlib import contextmanager

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Stopped(KeyboardInterrupt):
    """The process was told to stop. Code that answers Ctrl-C answers this too."""

    def __init__(self, signal_number: int) -> None:
        super().__init__()
        self.signal_number = signal_number


@contextmanager
def raise_on_stop_signals() -> Iterator[None]:
    """Raise `Stopped` in the main thread at the first stop signal."""
    # A signal that the parent ignores, as `nohup` does, stays ignored.
    previous = {
        number: handler
        for number in STOP_SIGNALS
        if (handler := signal.getsignal(number)) is not signal.SIG_IGN
    }

    def stop(number: int, _frame: object) -> None:
        # Supervisors and closing terminals repeat their signal, which must not cut the clean-up
        # short. A person who presses Ctrl-C again does mean it.
        for each in previous:
            signal.signal(each, signal.SIG_DFL if each == signal.SIGINT else signal.SIG_IGN)
        raise Stopped(number)

    for number in previous:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number, handler in previous.items():
            if signal.getsignal(number) is stop:
                signal.signal(number, handler)
