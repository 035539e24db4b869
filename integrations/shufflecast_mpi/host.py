"""What this process can find out about its host."""

from __future__ import annotations

import os


def can_read(view: memoryview) -> bool:
    """Whether the CPU can read `view`. MPI also takes GPU memory, which would crash us.

    The kernel answers a bad address in a write with an error instead of a signal.
    """
    reader, writer = os.pipe()
    try:
        os.write(writer, view[:1])
    except OSError:
        return False
    finally:
        os.close(reader)
        os.close(writer)
    return True
