"""Show the fabric's relays, take one out of service, or put it back."""

from __future__ import annotations

import argparse
import json

from shufflecast.cli import flags
from shufflecast.cli.terminal import say
from shufflecast.errors import InvalidArgumentError
from shufflecast.fabric.report import listed
from shufflecast.membership.client import Client
from shufflecast.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("action", choices=("status", "fail", "restore"), help="what to do")
    parser.add_argument("tor", metavar="TOR", type=int, nargs="?", help="the relay's ToR id")
    parser.add_argument("--json", action="store_true", help="print the status as JSON")
    flags.add_settings(parser, transport=False)


def run(args: argparse.Namespace) -> int:
    """Do as asked, and print the fabric's status once the switches agree."""
    if args.action == "status" and args.tor is not None:
        raise InvalidArgumentError("`relay status` shows all relays, and takes no ToR")
    if args.action != "status" and (args.tor is None or args.tor < 0):
        raise InvalidArgumentError(
            f"name a ToR by its id, as in `shufflecast relay {args.action} 4`"
        )
    settings = Settings.resolve(**flags.settings(args))
    with Client(settings.controller, settings.token, settings.ca_file) as client:
        if args.action == "fail":
            client.fail_relay(args.tor)
        elif args.action == "restore":
            client.restore_relay(args.tor)
        status = client.fabric()
    if args.json:
        print(json.dumps(status))
    elif status["driver"] != "openflow":
        say("This controller has no fabric: it was started without --fabric.")
    else:
        say(f"Failed relays: {listed(status['failed_relays']) or 'none'}")
        say(f"Hosts that send by unicast: {', '.join(status['unicast_hosts']) or 'none'}")
        for problem in status["problems"]:
            say(problem)
    return 0
