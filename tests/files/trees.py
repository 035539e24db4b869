"""Folders to send, and a way to compare them."""

import os
import random
import stat

AWKWARD_NAMES = [
    b"two words",
    "déjà vu".encode(),
    b"latin-1 caf\xe9",
    b"\x1b[2J\x1b]0;title\x07",
    b"line\nbreak",
    b"..dots",
    b"..\\..\\windows",
    b"-rf",
    b"n" * 255,
]


def build_awkward_tree(root):
    """Every kind of entry, under every kind of name."""
    (root / "empty folder").mkdir(parents=True)
    (root / "a" / "b").mkdir(parents=True)
    (root / "a" / "b" / "large").write_bytes(random.Random(1).randbytes(300_000))
    (root / "empty file").touch()
    (root / "script").write_text("#!/bin/sh\n")
    (root / "script").chmod(0o750)
    os.utime(root / "script", ns=(0, -1_234_567_890))
    for name in AWKWARD_NAMES:
        (root / os.fsdecode(name)).write_bytes(name)
    (root / "inside").symlink_to("a/b/large")
    (root / "dangling").symlink_to("../../nowhere")
    (root / "loop").symlink_to(".")
    (root / "a" / "b").chmod(0o555)
    return root


def snapshot(path):
    """All that a transfer keeps of an entry."""
    status = path.lstat()
    if stat.S_ISLNK(status.st_mode):
        content = os.readlink(path)
    elif stat.S_ISDIR(status.st_mode):
        content = {child.name: snapshot(child) for child in path.iterdir()}
    else:
        content = path.read_bytes()
    return stat.filemode(status.st_mode), status.st_mtime_ns, content


def visible(folder):
    """The names in a receiver's folder, less the hidden parts."""
    return sorted(name for name in os.listdir(folder) if not name.startswith(".shufflecast-part-"))


def hard_links(root):
    """The names of each file in a folder, relative to it."""
    names = {}
    for folder, _, files in os.walk(root):
        for path in (os.path.join(folder, name) for name in files):
            names.setdefault(os.lstat(path).st_ino, []).append(os.path.relpath(path, root))
    return sorted(map(sorted, names.values()))
