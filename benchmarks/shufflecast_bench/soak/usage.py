"""Reads the memory, objects, threads and descriptors of this process."""

import ctypes
import gc
import os
import sys
from pathlib import Path

import shufflecast_norm

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_libc = ctypes.CDLL(None)


class _MallocInfo(ctypes.Structure):
    """glibc's `struct mallinfo2`."""

    _fields_ = (
        ("before", ctypes.c_size_t * 4),
        ("mapped", ctypes.c_size_t),
        ("between", ctypes.c_size_t * 2),
        ("allocated", ctypes.c_size_t),
        ("after", ctypes.c_size_t * 2),
    )


def prepare() -> None:
    """Call first, so that freed memory does not stay resident and pass for growth.

    `malloc_trim` leaves the free end of each thread's arena alone, and glibc lets that reach twice
    the largest block ever freed. Fixing its size also fixes the size from which blocks are mapped,
    so that is set to the highest that glibc would reach, where fragmentation shows most.
    """
    _libc.mallopt(_M_TRIM_THRESHOLD, 1 << 20)
    _libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)


def heap_in_use() -> int:
    """The bytes that malloc has given out in this process."""
    _libc.mallinfo2.restype = _MallocInfo
    heap = _libc.mallinfo2()
    return int(heap.allocated + heap.mapped)


def read() -> dict[str, int]:
    """What this process holds now."""
    gc.collect()
    # Free memory that the binding and malloc keep for later is no leak.
    shufflecast_norm.trim_pool()
    _libc.malloc_trim(0)
    return {
        "memory": int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE"),
        "heap": heap_in_use(),
        "objects": sys.getallocatedblocks(),
        "threads": len(os.listdir("/proc/self/task")),
        "descriptors": len(os.listdir("/proc/self/fd")),
    }
