"""`shufflecast groups`: the controller's groups and their members."""

from __future__ import annotations

import argparse
import contextlib
import json

from shufflecast.cli import flags
from shufflecast.cli.terminal import say, say_table
from shufflecast.membership.client import Client
from shufflecast.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("--json", action="store_true", help="print JSON")
    flags.add_settings(parser, transport=False)


def run(args: argparse.Namespace) -> int:
    """Print one row for each member."""
    settings = Settings.resolve(**flags.settings(args))
    with contextlib.closing(
        Client(settings.controller, settings.token, settings.ca_file)
    ) as client:
        groups = client.groups()
    if args.json:
        print(json.dumps(groups, indent=2))
    elif not groups:
        say("no groups")
    else:
        rows = [["GROUP", "ADDRESS", "MEMBER", "HOST", "MTU", "LABEL"]]
        for group in groups:
            place = [group["name"], f"{group['address']}:{group['port']}"]
            members = [
                [str(member[field]) for field in ("id", "address", "mtu", "label")]
                for member in group["members"]
            ]
            rows += [place + member for member in members or [["-"] * 4]]
        say_table(rows)
    return 0
