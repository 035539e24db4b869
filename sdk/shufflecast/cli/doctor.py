"""`shufflecast doctor`: check this host and, with `--group`, the paths between hosts."""

from __future__ import annotations

import argparse
import dataclasses
import json
import os

import shufflecast
from shufflecast import interfaces
from shufflecast.cli import flags
from shufflecast.cli.terminal import say, say_table
from shufflecast.doctor import host, paths, survey, ways
from shufflecast.doctor.findings import Finding
from shufflecast.errors import InvalidArgumentError
from shufflecast.settings import Settings

_REPORT_SECONDS = 15.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "--group",
        metavar="GROUP",
        help="also find who hears whose multicast; run it on each host, in a group of its own",
    )
    parser.add_argument("--members", type=flags.count, metavar="N", help="how many hosts take part")
    parser.add_argument(
        "--timeout",
        type=flags.seconds,
        default=60.0,
        metavar="SECONDS",
        help="how long to wait for them (default %(default)g)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    flags.add_settings(parser)


def run(args: argparse.Namespace) -> int:
    """Print the findings, and fail if any is a failure."""
    if (args.group is None) != (args.members is None) or args.members == 1:
        raise InvalidArgumentError("--group and --members go together, with 2 members or more")
    settings = Settings.resolve(**flags.settings(args))
    needs_controller = args.group or args.controller or os.environ.get("SHUFFLECAST_CONTROLLER")
    findings = [
        finding if needs_controller else _without_controller(finding)
        for finding in host.examine(settings)
    ]
    if not args.json:
        _say_findings(findings)

    result = None
    hops: list[ways.Hop] = []
    if args.group is not None and _can_join(findings):
        result, own = _survey(args)
        hops = ways.hops(result, own)
        path_findings = paths.judge(result)
        findings += path_findings
        if not args.json:
            say("")
            say_table(paths.matrix(result))
            say("")
            if hops:
                say(f"a long message from this host, member {own}, would go this way:")
                for hop in hops:
                    say(f"  {hop}")
                say("")
            _say_findings(path_findings)
    if args.json:
        document = {
            "findings": [dataclasses.asdict(finding) for finding in findings],
            "survey": result and dataclasses.asdict(result),
            "hops": [dataclasses.asdict(hop) for hop in hops],
        }
        print(json.dumps(document, indent=2))
    return int(any(finding.level == "fail" for finding in findings))


def _without_controller(finding: Finding) -> Finding:
    """On a host that has not been set up yet, an absent controller is no fault."""
    if finding.check == "controller" and finding.level == "fail":
        return dataclasses.replace(finding, level="warn")
    return finding


def _can_join(findings: list[Finding]) -> bool:
    return any(finding.check == "controller" and finding.level == "ok" for finding in findings)


def _survey(args: argparse.Namespace) -> tuple[survey.Survey, int]:
    """The survey, and this host's member id in it."""
    with shufflecast.join(
        args.group, size=args.members, timeout=args.timeout, **flags.settings(args)
    ) as group:
        (address,) = (member.address for member in group.members if member.id == group.member_id)
        interface = interfaces.choose(address, ()).name
        return survey.take(group, interface, min(args.timeout, _REPORT_SECONDS)), group.member_id


def _say_findings(findings: list[Finding]) -> None:
    for finding in findings:
        level = finding.level if finding.level in ("ok", "info") else finding.level.upper()
        say(f"{level:<5} {finding.check:<12} {finding.detail}")
        if finding.fix is not None:
            say(f"{'':<5} {'fix:':<12} {finding.fix}")
