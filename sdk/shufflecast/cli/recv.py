"""`shufflecast recv`: store what is sent to a group in a folder."""

from __future__ import annotations

import argparse
import contextlib
import typing

import shufflecast
from shufflecast.cli import flags
from shufflecast.cli.signals import Stopped
from shufflecast.cli.terminal import ProgressBar, say, size_text, warn
from shufflecast.files.destination import Stored
from shufflecast.files.folder import Existing, Folder
from shufflecast.files.receiver import STALL_SECONDS, Receiver, receiver_label
from shufflecast.membership.protocol import check_group_name

_JOIN_SECONDS = 60.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("group", metavar="GROUP", help="the group to join")
    parser.add_argument("folder", metavar="DIR", help="where to store; created if need be")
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
    try:
        return _receive(args)
    except Stopped:
        # Being stopped is the only way for a service to end.
        if args.forever:
            return 0
        raise


def _receive(args: argparse.Namespace) -> int:
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(contextlib.closing(Folder(args.folder, args.existing)))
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
            folder,
            limit=None if args.forever else args.count,
            progress=bar,
            stall_timeout=args.stall_timeout,
        )
        stack.callback(receiver.close)
        if args.progress:
            warn(f"waiting for a sender in group {args.group}")

        status = 0
        for outcome in receiver.outcomes(args.timeout):
            bar.close()
            if isinstance(outcome, Stored):
                kept = f"; the older one is now {outcome.backup}" if outcome.backup else ""
                say(f"stored {outcome.path} ({size_text(outcome.totals.size)}){kept}")
            else:
                warn(f"shufflecast recv: {outcome}")
                status = 1
        return status
