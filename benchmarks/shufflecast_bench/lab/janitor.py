"""Ends every process in a lab's namespaces once the lab's owner has closed it or died.

This file runs as a script, in a session of its own, so that it outlives ``kill -9`` of the owner
or of the owner's process group. Its standard input is a socket on which each new namespace arrives
as a descriptor. Holding those keeps the kernel from reusing their inode numbers, so a process
whose namespace has one of these numbers is certainly in the lab.
"""

import contextlib
import os
import select
import signal
import socket
import sys
import time

_SWEEPS = 200


def _collect(channel: socket.socket, owner: int) -> set[int]:
    """The inode numbers of the namespaces that arrive before the owner is done."""
    inodes: set[int] = set()
    # A forked child of the owner keeps the socket open, so end of file alone is not enough.
    while os.getppid() == owner or select.select([channel], [], [], 0)[0]:
        if select.select([channel], [], [], 0.2)[0]:
            _, descriptors, _, _ = socket.recv_fds(channel, 1, 1)
            if not descriptors:
                break
            inodes.add(os.fstat(descriptors[0]).st_ino)
    return inodes


def _kill_residents(inodes: set[int], owner: int) -> int:
    killed = 0
    for pid in (int(entry) for entry in os.listdir("/proc") if entry.isdecimal()):
        with contextlib.suppress(OSError):
            if pid != owner and os.stat(f"/proc/{pid}/ns/net").st_ino in inodes:
                os.kill(pid, signal.SIGKILL)
                killed += 1
    return killed


def main() -> None:
    """Wait for the owner, then sweep until nobody is left, since a victim may be forking."""
    owner = int(sys.argv[1])
    inodes = _collect(socket.socket(fileno=0), owner)
    for _ in range(_SWEEPS):
        if not _kill_residents(inodes, owner):
            return
        time.sleep(0.01)


if __name__ == "__main__":
    main()
