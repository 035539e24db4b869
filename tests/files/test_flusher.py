"""Flushes that run in the background while a transfer arrives."""

import errno
import os
import random
import threading

import pytest

from shufflecast.files import flusher, syscalls
from shufflecast.files.stream import TransferError
from tests.files.wiring import pack, unpack

SHAPES = pytest.mark.parametrize(
    ("count", "size", "module", "call"),
    [(1, 2**22, os, "fdatasync"), (100, 10, syscalls, "sync_file_system")],
    ids=["a large file", "many files"],
)


@pytest.fixture
def source(tmp_path, monkeypatch, count, size):
    monkeypatch.setattr(flusher, "_WORTH_A_FLUSH", 2**18)
    (folder := tmp_path / "data").mkdir()
    for number in range(count):
        (folder / str(number)).write_bytes(random.Random(number).randbytes(size))
    return folder


def in_background():
    return threading.current_thread() is not threading.main_thread()


@SHAPES
def test_a_few_flushes_run_ahead_and_leave_nothing_open(source, monkeypatch, module, call):
    early, flush, before = [], getattr(module, call), os.listdir("/proc/self/fd")
    monkeypatch.setattr(module, call, lambda fd: (early.append(in_background()), flush(fd)))
    unpack(pack(source), source.with_name("out"))
    assert 1 <= sum(early) <= 4
    assert (source.with_name("out") / "data" / "0").read_bytes() == (source / "0").read_bytes()
    assert len(os.listdir("/proc/self/fd")) <= len(before)


@SHAPES
def test_an_error_that_only_an_early_flush_hears_fails_the_transfer(
    source, monkeypatch, module, call
):
    def flush(descriptor):
        if in_background():
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    monkeypatch.setattr(module, call, flush)
    with pytest.raises(TransferError, match="Input/output error"):
        unpack(pack(source), source.with_name("out"))
    assert not os.listdir(source.with_name("out"))
