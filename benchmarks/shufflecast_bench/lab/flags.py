"""The flags that describe a lab's links, shared by the commands that build one."""

import argparse
from typing import Any

from shufflecast_bench import units


def add_link_flags(parser: argparse._ActionsContainer, *, rate: str) -> None:
    """Add ``--rate``, ``--queue``, ``--burst`` and ``--mtu``. ``rate`` is the default's text."""
    parser.add_argument("--rate", help=f"each link's rate, or {units.UNSHAPED} (default: {rate})")
    parser.add_argument("--queue", type=units.size, help="a switch port's queue (default: 20 ms)")
    parser.add_argument("--burst", type=units.size, help="what passes at once (default: 256KiB)")
    parser.add_argument("--mtu", type=units.count, help="each link's MTU (default: 1500)")
    parser.set_defaults(default_rate=rate)


def link_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those flags as keywords of ``Lab``, ready for JSON."""
    return {
        "rate": units.rate(args.rate or args.default_rate),
        "queue": args.queue,
        "burst": args.burst,
        "mtu": args.mtu or 1500,
    }


def refuse(args: argparse.Namespace, names: list[str], reason: str) -> None:
    """Raise if any of the flags ``names`` was given, so that none is silently ignored."""
    for name in names:
        if getattr(args, name):
            raise ValueError(f"--{name.replace('_', '-')} does not apply {reason}")
