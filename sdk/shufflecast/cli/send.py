"""`shufflecast send`: one file or folder to every receiver in a group."""

from __future__ import annotations

import argparse
import contextlib
import os
import socket
import time
from collections.abc import Sequence

import shufflecast
from shufflecast.cli import flags
from shufflecast.cli.terminal import ProgressBar, counted, rate_text, say, size_text, warn
from shufflecast.files.receiver import STALL_SECONDS
from shufflecast.files.sender import Sender, wait_for_receivers
from shufflecast.files.source import Source


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("group", metavar="GROUP", help="the group that the receivers have joined")
    parser.add_argument("path", metavar="PATH", help="a file or a folder")
    parser.add_argument(
        "--receivers",
        type=flags.count,
        required=True,
        metavar="N",
        help="start once at least N receivers have joined",
    )
    parser.add_argument(
        "--follow-links",
        action="store_true",
        help="send what the symbolic links in a folder point to, not the links",
    )
    parser.add_argument(
        "--timeout",
        type=flags.seconds,
        default=60.0,
        metavar="SECONDS",
        help="how long to wait for the receivers to join (default %(default)g)",
    )
    parser.add_argument(
        "--stall-timeout",
        type=flags.seconds,
        default=STALL_SECONDS,
        metavar="SECONDS",
        help="how long to wait for the receivers' disks after the last byte (default %(default)g)",
    )
    flags.add_progress(parser)
    flags.add_settings(parser)


def run(args: argparse.Namespace) -> int:
    """Send, and succeed only if every receiver has stored the files."""
    source = Source(args.path, follow_links=args.follow_links)
    label = f"send {socket.gethostname()}:{os.getpid()}"
    with shufflecast.join(
        args.group, label=label, timeout=args.timeout, **flags.settings(args)
    ) as group:
        if args.progress:
            warn(f"waiting for {counted(args.receivers, 'receiver')} in group {args.group}")
        receivers = wait_for_receivers(group, args.receivers, args.timeout)
        stored = transmit(
            group, source, receivers, progress=args.progress, stall_timeout=args.stall_timeout
        )
    return 0 if stored else 1


def transmit(
    group: shufflecast.Group,
    source: Source,
    receivers: Sequence[shufflecast.Member],
    *,
    progress: bool,
    stall_timeout: float = STALL_SECONDS,
) -> bool:
    """Send the source, print the outcome, and return whether every receiver has stored it."""
    name, size = os.fsdecode(source.name), source.totals.size
    start = time.monotonic()
    with contextlib.closing(ProgressBar(progress)) as bar:
        failures = Sender(group, source, receivers, progress=bar, stall_timeout=stall_timeout).run()
    seconds = time.monotonic() - start

    if failures:
        warn(f"{len(failures)} of {counted(len(receivers), 'receiver')} did not store {name}:")
        for member, reason in failures.items():
            warn(f"  {member}: {reason}")
        return False
    stats = group.stats()
    say(
        f"sent {name} ({size_text(size)}) to {counted(len(receivers), 'receiver')} "
        f"in {seconds:.2f} s: {rate_text(size, seconds)}"
    )
    say(
        f"{stats.multicast_bytes:,} bytes by multicast, {stats.unicast_bytes:,} by unicast, "
        f"{stats.repair_bytes:,} in repairs"
    )
    return True
