import os
import select
import signal
import threading

import pytest

from shufflecast.wakeup import Wakeup


def is_set(wakeup, seconds=0):
    poller = select.poll()
    poller.register(wakeup, select.POLLIN)
    return bool(poller.poll(seconds * 1000))


def test_it_is_readable_from_any_number_of_sets_until_one_clear():
    wakeup = Wakeup()
    wakeup.clear()
    assert not is_set(wakeup)
    threading.Thread(target=wakeup.set).start()
    assert is_set(wakeup, 30)
    assert wakeup.set()
    wakeup.clear()
    assert not is_set(wakeup)


def test_close_releases_the_descriptor_and_later_calls_do_nothing():
    wakeup = Wakeup()
    fd = wakeup.fileno()
    wakeup.close()
    with pytest.raises(OSError, match="Bad file descriptor"):
        os.fstat(fd)
    assert not wakeup.set()
    wakeup.clear()
    wakeup.close()
    with pytest.raises(ValueError, match="closed"):
        wakeup.fileno()


def test_a_signal_handler_may_set_and_close_it_in_the_middle_of_a_set(monkeypatch):
    wakeup, write, counts = Wakeup(), os.eventfd_write, []

    def interrupted(fd, value):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGUSR1)
        write(fd, value)
        counts.append(os.eventfd_read(fd))

    monkeypatch.setattr(os, "eventfd_write", interrupted)
    previous = signal.signal(signal.SIGUSR1, lambda *_: (wakeup.set(), wakeup.close()))
    try:
        wakeup.set()
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert counts == [2]
    assert not wakeup.set()
