"""`shufflecast recv`: store what is sent to a group in a folder, or write it to a pipe."""

from __future__ import annotations

import argparse
import contextlib
import functools
import sys
import typing
from collections.abc import Callable

import shufflecast
from shufflecast.cli import flags
from shufflecast.cli.signals import Stopped
from shufflecast.cli.terminal import ProgressBar, say, size_text, warn
from shufflecast.errors import InvalidArgumentError
from shufflecast.files.destination import Destination
from shufflecast.files.folder import Existing, Folder
from shufflecast.files.outlet import Outlet
from shufflecast.files.receiver import STALL_SECONDS, Receiver, receiver_label
from shufflecast.files.unpacking import Stored, Target
from shufflecast.membership.protocol import check_group_name

_JOIN_SECONDS = 60.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("group", metavar="GROUP", help="the group to join")
    parser.add_argument(
        "folder", metavar="DIR", help="where to store, created if need be; - for standard output"
    )
    how_many = parser.add_mutually_exclusive_group()
    how_many.add_argument(
        "--count",
        type=flags.count,
        default=1,
        metavar="N",
        help="exit after N transfers (default %(default)s)",
    )
    how_many.add_argument("--forever", action="store_true", help="take transfers until stopped")
    parser.add_argument(
        "--existing",
        choices=typing.get_args(Existing),
        default="backup",
        help="if the name is taken: keep the old entry as NAME.~1~ (the default), delete it, "
        "or refuse the transfer",
    )
    parser.add_argument(
        "--timeout",
        type=flags.seconds,
        metavar="SECONDS",
        help="how long to wait for a transfer to start (default: for ever)",
    )
    parser.add_argument(
        "--stall-timeout",
        type=flags.seconds,
        default=STALL_SECONDS,
        metavar="SECONDS",
        help="give a transfer up after this long without news (default %(default)g)",
    )
    flags.add_progress(parser)
    flags.add_settings(parser)


def run(args: argparse.Namespace) -> int:
    """Receive, and succeed if every transfer was stored."""
    check_group_name(args.group)
    if args.folder == "-" and (args.forever or args.count > 1):
        raise InvalidArgumentError("standard output takes one transfer: drop --count or --forever")
    try:
        return _receive(args)
    except Stopped:
        # Being stopped is the only way for a service to end.
        if args.forever:
            return 0
        raise


def _receive(args: argparse.Namespace) -> int:
    with contextlib.ExitStack() as stack:
        make_target: Callable[[], Target]
        if args.folder == "-":
            make_target, report = functools.partial(Outlet, sys.stdout.fileno()), warn
        else:
            folder = stack.enter_context(contextlib.closing(Folder(args.folder, args.existing)))
            make_target, report = functools.partial(Destination, folder), say
        group = stack.enter_context(
            shufflecast.join(
                args.group,
                label=receiver_label(),
                timeout=args.timeout or _JOIN_SECONDS,
                **flags.settings(args),
            )
        )
        bar = stack.enter_context(contextlib.closing(ProgressBar(args.progress)))
        receiver = Receiver(
            group,
            make_target,
            limit=None if args.forever else args.count,
            progress=bar,
            stall_timeout=args.stall_timeout,
        )
        stack.callback(receiver.close)
        if args.progress:
            warn(f"waiting for a sender in group {args.group}")

        status = relayed = 0
        for outcome in receiver.outcomes(args.timeout):
            bar.close()
            if isinstance(outcome, Stored):
                before, relayed = relayed, group.stats().relayed_bytes
                report(_summary(outcome, relayed - before))
            else:
                warn(f"shufflecast recv: {outcome}")
                status = 1
        return status


def _summary(stored: Stored, relayed: int) -> str:
    reused = f", {size_text(stored.reused)} reused" if stored.reused else ""
    words = [f"stored {stored.path} ({size_text(stored.size)}{reused})"]
    if len(stored.backups) == 1:
        words.append(f"the older one is now {stored.backups[0]}")
    elif stored.backups:
        words.append(
            f"the {len(stored.backups):,} older ones are now {stored.backups[0]} and so on"
        )
    if relayed:
        words.append(f"relayed {size_text(relayed)} to other receivers")
    return "; ".join(words)
