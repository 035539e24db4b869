"""The `shufflecast` command.

Each command is a module of this package with `add_arguments(parser)` and `run(args) -> int`. Only
the chosen one is imported, so that `send` does not pay for the controller's web server. A command
reports a failure by raising a `ShufflecastError` or an `OSError`, and cleans up in `with` or
`finally` blocks, which also run on Ctrl-C, SIGTERM and SIGHUP.
"""

from __future__ import annotations

import argparse
import importlib
import importlib.metadata
import logging
import os
import signal
import sys
from collections.abc import Sequence

from shufflecast.cli.signals import Stopped, raise_on_stop_signals
from shufflecast.cli.terminal import LogFormatter, describe, warn
from shufflecast.errors import InvalidArgumentError, ShufflecastError

__all__ = ["main"]

COMMANDS = {
    "demo": "multicast a file to several processes on this machine, with no set-up",
    "controller": "run the controller that groups meet at",
    "groups": "list the controller's groups",
    "send": "send files and folders to every receiver in a group",
    "recv": "store what is sent to a group in a folder",
    "doctor": "check this host, or a group of hosts, and say how to mend what is wrong",
    "plan": "print the multicast trees of a p,k Shufflecast fabric",
    "relay": "take a relay of the fabric out of service, or put it back",
}

FAILED = 1
BAD_USAGE = 2
SIGNALLED = 128


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with raise_on_stop_signals():
            args = _parser(words[0] if words else None).parse_args(words)
            _log_to_stderr(args.verbose)
            status: int = args.run(args)
            sys.stdout.flush()
            return status
    except Stopped as stop:
        return SIGNALLED + stop.signal_number
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return SIGNALLED + signal.SIGPIPE
    except (ShufflecastError, OSError) as error:
        logging.getLogger("shufflecast").debug("the command failed", exc_info=True)
        warn(f"shufflecast {words[0]}: {describe(error)}")
        return BAD_USAGE if isinstance(error, InvalidArgumentError) else FAILED


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="shufflecast", description="Send data once, by reliable multicast, to a whole cluster."
    )
    version = importlib.metadata.version("shufflecast-sdk")
    parser.add_argument("--version", action="version", version=f"shufflecast {version}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.add_argument(
                "-v", "--verbose", action="count", default=0, help="log more; twice for debugging"
            )
            command.set_defaults(run=module.run)
    return parser


def _log_to_stderr(verbosity: int) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(LogFormatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    levels = (logging.WARNING, logging.INFO, logging.DEBUG)
    logging.getLogger("shufflecast").setLevel(levels[min(verbosity, 2)])
