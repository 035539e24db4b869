"""`shufflecast send`: files and folders, or a pipe, to every receiver in a group."""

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
from shufflecast.files.packing import Tally
from shufflecast.files.receiver import STALL_SECONDS
from shufflecast.files.sender import Sender, wait_for_receivers
from shufflecast.files.source import Pipe, Source, open_source


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("group", metavar="GROUP", help="the group that the receivers have joined")
    parser.add_argument(
        "paths", nargs="+", metavar="PATH", help="files and folders, or - for standard input"
    )
    parser.add_argument(
        "--receivers",
        type=flags.count,
        required=True,
        metavar="N",
        help="start once at least N receivers have joined",
    )
    parser.add_argument(
        "--name", help="the name to store a single PATH under (default: its own, or stdin)"
    )
    parser.add_argument(
        "--exclude",
        action="append",
        default=[],
        metavar="PATTERN",
        help="leave out what matches, such as '*.log' or '.git/'; may be repeated",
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
        help="how long to wait for a receiver's disk or pipe (default %(default)g)",
    )
    flags.add_progress(parser)
    flags.add_settings(parser)


def run(args: argparse.Namespace) -> int:
    """Send, and succeed only if every receiver has stored the files."""
    label = f"send {socket.gethostname()}:{os.getpid()}"
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(
            open_source(args.paths, args.name, args.exclude, args.follow_links)
        )
        if isinstance(source, Source) and source.dangling:
            warn(
                f"shufflecast send: {counted(source.dangling, 'link')} will lead to nothing that "
                f"is sent, such as {os.fsdecode(source.first_dangling)}; "
                "--follow-links sends what links point to"
            )
        group = stack.enter_context(
            shufflecast.join(args.group, label=label, timeout=args.timeout, **flags.settings(args))
        )
        if args.progress:
            warn(f"waiting for {counted(args.receivers, 'receiver')} in group {args.group}")
        receivers = wait_for_receivers(group, args.receivers, args.timeout)
        stored = transmit(
            group, source, receivers, progress=args.progress, stall_timeout=args.stall_timeout
        )
    return 0 if stored else 1


def transmit(
    group: shufflecast.Group,
    source: Source | Pipe,
    receivers: Sequence[shufflecast.Member],
    *,
    progress: bool,
    stall_timeout: float = STALL_SECONDS,
) -> bool:
    """Send the source, print the outcome, and return whether every receiver has stored it."""
    name, start = str(source.manifest), time.monotonic()
    with contextlib.closing(ProgressBar(progress)) as bar:
        sender = Sender(group, source, receivers, progress=bar, stall_timeout=stall_timeout)
        failures = sender.run()
    seconds = time.monotonic() - start

    if failures:
        warn(f"{len(failures)} of {counted(len(receivers), 'receiver')} did not store {name}:")
        for member, reason in failures.items():
            warn(f"  {member}: {reason}")
        return False
    tally = sender.tally
    say(
        f"sent {name} ({size_text(tally.total)}) to {counted(len(receivers), 'receiver')} "
        f"in {seconds:.2f} s: {rate_text(tally.sent, seconds)}"
    )
    say(f"{_amounts(tally)}; {_ways(group.stats(), list(sender.relays.values()))}")
    return True


def _amounts(tally: Tally) -> str:
    words = [f"{size_text(tally.sent)} sent", f"{size_text(tally.reused)} reused"]
    for size, kind in ((tally.repeated, "in duplicates"), (tally.holes, "in holes")):
        words += [f"{size_text(size)} {kind}"] if size else []
    return ", ".join(words)


def _ways(stats: shufflecast.Stats, relays: Sequence[int]) -> str:
    fed = f" ({counted(len(relays), 'receiver')} fed by {counted(len(set(relays)), 'relay')})"
    return (
        f"{stats.multicast_bytes:,} bytes by multicast, "
        f"{stats.unicast_bytes:,} by unicast{fed if relays else ''}, "
        f"{stats.repair_bytes:,} in repairs"
    )
