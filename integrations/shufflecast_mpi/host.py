"""What this process can find out about its host."""

from __future__ import annotations

import functools
import os


def can_read(view: memoryview) -> bool:
    """Whether the CPU can read `view`. MPI also takes GPU memory, which would crash us.

    The kernel answers a bad address in a write with an error instead of a signal.
    """
    try:
        os.pwrite(_scratch_file(), view[:1], 0)
    except OSError:
        return False
    return True


@functools.cache
def _scratch_file() -> int:
    return os.memfd_create("shufflecast-probe")
