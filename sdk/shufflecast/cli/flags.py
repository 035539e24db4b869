"""The flags that several commands share: one for each setting of `join`."""

from __future__ import annotations

import argparse
import sys
from typing import Any

from shufflecast.settings import parse_seconds

_CONTROLLER_SETTINGS = {
    "controller": ("URL", "its URL or host, or several with commas (default 127.0.0.1:7600)"),
    "token": ("TOKEN", "the controller's token; `ps` shows flags, so prefer the variable"),
    "ca_file": ("FILE", "the certificate authority of an https controller"),
}
_TRANSPORT_SETTINGS = {
    "interface": ("NAME", "a name, address or subnet (default: the route to the controller)"),
    "rate": ("RATE", "a cap on the sending rate, such as 900Mbit or 100MB/s"),
    "backlog": ("SIZE", "bytes held while this member is busy, such as 80MiB"),
    "member_timeout": ("SECONDS", "time without progress before a member is given up (default 30)"),
    "congestion": ("KIND", "congestion control: auto or tfmcc"),
    "fec": ("PACKETS", "parity packets in each block (default 0)"),
    "socket_buffer": ("SIZE", "receive buffer asked of the kernel (default 4MiB)"),
    "ports": ("RANGE", "the ports to listen on, such as 7610-7699 (default: any)"),
    "mtu": (
        "BYTES",
        "a cap on the size of packets (default: what the routes allow)",
    ),
    "ttl": ("HOPS", "how far multicast is routed; 1 keeps it in the subnet (default 16)"),
}
_SWITCHES = {
    "encrypt": "encrypt payloads while this member is in the group",
    "batching": "batch system calls with UDP GSO and GRO (default on)",
    "take_turns": "ask the controller for a turn before each large send",
}
SETTINGS = (*_CONTROLLER_SETTINGS, *_TRANSPORT_SETTINGS, *_SWITCHES)


def flag(setting: str) -> str:
    """The flag for a keyword: `--ca-file` for `ca_file`."""
    return "--" + setting.replace("_", "-")


def add_settings(parser: argparse.ArgumentParser, *, transport: bool = True) -> None:
    """Add the flags for reaching the controller and, with `transport`, for joining a group."""
    section = parser.add_argument_group(
        "settings", "Each overrides a variable: --ca-file overrides SHUFFLECAST_CA_FILE, and so on."
    )
    valued = _CONTROLLER_SETTINGS | (_TRANSPORT_SETTINGS if transport else {})
    for name, (metavar, summary) in valued.items():
        section.add_argument(flag(name), metavar=metavar, help=summary)
    if transport:
        for name, summary in _SWITCHES.items():
            section.add_argument(flag(name), action=argparse.BooleanOptionalAction, help=summary)


def settings(args: argparse.Namespace) -> dict[str, Any]:
    """The settings given as flags, as keywords for `join`. `join` checks their values."""
    return {name: value for name in SETTINGS if (value := getattr(args, name, None)) is not None}


def add_progress(parser: argparse.ArgumentParser) -> None:
    """Add `--progress` and `--no-progress`."""
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=sys.stderr.isatty(),
        help="draw a progress bar (default: when stderr is a terminal)",
    )


def count(text: str) -> int:
    """An argparse type: a whole number from 1 up."""
    try:
        if int(text) >= 1:
            return int(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")


def seconds(text: str) -> float:
    """An argparse type: a positive, finite time."""
    try:
        if (amount := parse_seconds(text)) > 0:
            return amount
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a time over 0, such as 30 or 2m")
