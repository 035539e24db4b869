"""Plan a splitter fabric: wiring, rules, hops, loss, power and cost."""

from __future__ import annotations

import argparse
import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from shufflecast.errors import InvalidArgumentError
from shufflecast.fabric import (
    Routing,
    Topology,
    budget,
    format_fabric,
    load_fabric,
    starting_fabric,
)
from shufflecast.fabric.drawing import draw
from shufflecast.fabric.report import cut_off_lines, listed
from shufflecast.fabric.routing import recovery

_DESIGNS = {"shufflecast": "Shufflecast", "overlay": "overlay", "ip_multicast": "IP multicast"}
_PRICED = ("port", "transceiver", "splitter", "fibre")
_POWERED = ("port", "transceiver")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("p", metavar="P", type=int, nargs="?", help="the splitters' fanout")
    add("k", metavar="K", type=int, nargs="?", help="the number of columns, each of P^K ToRs")
    add("--fabric", metavar="FILE", help="check this fabric file, and take P and K from it")
    add(
        "--fail",
        metavar="TOR",
        type=int,
        action="append",
        default=[],
        help="plan with this relay failed and recovered from (repeatable)",
    )
    add("--json", action="store_true", help="print JSON, with every source's relays")
    add("--write", metavar="FILE", type=Path, help="write a starting fabric file")
    add("--servers", metavar="N", type=int, default=2, help="servers a ToR in it (default 2)")
    add("--draw", metavar="FILE.svg", type=Path, help="draw the topology with a source's tree")
    add("--source", metavar="TOR", type=int, default=0, help="the source to show (default 0)")

    add = parser.add_argument_group(
        "comparison", "Prices are for one part, in any currency."
    ).add_argument
    add(
        "--switch-ports",
        metavar="N",
        type=int,
        help="ports of an IP multicast core switch (default 4 up to 8 ToRs, else 32)",
    )
    for part in _POWERED:
        add(f"--{part}-watts", metavar="W", type=_amount, help=f"the power of one {part}")
    for part in _PRICED:
        add(f"--{part}-price", metavar="PRICE", type=_amount, help=f"the price of one {part}")


def run(args: argparse.Namespace) -> int:
    """Print the plan, and write the files asked for."""
    routing = Routing(_topology(args), args.fail)
    routing.topology.check(args.source)
    plan = _routes(routing) | _comparison(routing.topology, args)
    if args.draw:
        if args.draw.suffix.lower() != ".svg":
            raise InvalidArgumentError(f"the drawing is SVG: end its name {args.draw} with .svg")
        _write(args.draw, draw(routing, args.source), "w")
    if args.write:
        # An edited fabric file may be the only record of the cabling, so it is never replaced.
        _write(args.write, format_fabric(starting_fabric(routing.topology, args.servers)), "x")
    if args.json:
        print(json.dumps(plan))
    else:
        sections = [
            _wiring_lines(routing.topology),
            _summary_lines(plan, args.source),
            _failure_lines(routing),
            _comparison_lines(plan),
            [f"Wrote {path}" for path in (args.write, args.draw) if path],
        ]
        print("\n\n".join("\n".join(lines) for lines in sections if lines))
    return 0


def _amount(text: str) -> float:
    try:
        if 0 <= float(text) < 1e15:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not an amount such as 12.5")


def _topology(args: argparse.Namespace) -> Topology:
    if args.fabric is not None and args.p is None:
        return load_fabric(args.fabric).topology
    if args.fabric is None and args.k is not None:
        return Topology(args.p, args.k)
    raise InvalidArgumentError("give either P and K, as in `shufflecast plan 2 2`, or --fabric")


def _write(path: Path, text: str, mode: str) -> None:
    try:
        with path.open(mode, encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InvalidArgumentError(f"{path} exists: remove it, or choose another name") from None
    except OSError as error:
        raise InvalidArgumentError(f"cannot write {path}: {error.strerror}") from None


def _routes(routing: Routing) -> dict[str, Any]:
    topology = routing.topology
    tors = range(topology.tors)
    rules = [0] * topology.tors
    for source in tors:
        for relay in routing.relays(source):
            rules[relay] += 1
    return {
        "p": topology.p,
        "k": topology.k,
        "tors": topology.tors,
        "max_hops": routing.max_hops(),
        "rules_per_switch": max(rules),
        "splitter_loss_db": round(budget.splitter_loss(topology.p), 2),
        "failed": sorted(routing.failed),
        "cut_off": {str(source): sorted(lost) for source, lost in routing.cut_off().items()},
        "wiring": {str(tor): list(topology.outputs(tor)) for tor in tors},
        "relays": {str(source): sorted(routing.relays(source)) for source in tors},
    }


def _comparison(topology: Topology, args: argparse.Namespace) -> dict[str, Any]:
    switch_ports = args.switch_ports
    if switch_ports is None:
        switch_ports = 4 if topology.tors <= 8 else 32
    trees = {
        "shufflecast": budget.shufflecast_tree(topology),
        "overlay": budget.overlay_tree(topology.tors),
        "ip_multicast": budget.ip_multicast_tree(topology.tors, switch_ports),
    }
    installed = budget.installed(topology)
    plan: dict[str, Any] = {
        "switch_ports": switch_ports,
        "active_ports": {design: parts.ports for design, parts in trees.items()},
        "installed": asdict(installed),
    }
    watts = [getattr(args, f"{part}_watts") for part in _POWERED]
    if any(value is not None for value in watts):
        each = math.fsum(value or 0 for value in watts)
        plan["watts"] = {design: round(parts.ports * each, 2) for design, parts in trees.items()}
    prices = {part: getattr(args, f"{part}_price") for part in _PRICED}
    if any(price is not None for price in prices.values()):
        port, transceiver, splitter, fibre = (price or 0 for price in prices.values())
        costs = {
            design: round(parts.cost(port + transceiver, fibre, splitter), 2)
            for design, parts in (trees | {"installed": installed}).items()
        }
        plan["installed"]["cost"] = costs.pop("installed")
        plan["cost"] = costs
        plan["unpriced"] = [part for part, price in prices.items() if price is None]
    return plan


def _wiring_lines(topology: Topology) -> list[str]:
    lines = [f"{'ToR':>5}  {'column':>6}  {'splitter feeds':<16}receives from"]
    for tor in range(topology.tors):
        feeds, fed_by = listed(topology.outputs(tor)), listed(topology.feeders(tor))
        lines.append(f"{tor:>5}  {topology.column(tor):>6}  {feeds:<16}{fed_by}")
    return lines


def _summary_lines(plan: dict[str, Any], source: int) -> list[str]:
    parts = plan["installed"]
    facts = {
        "Relay rules a switch": f"{plan['rules_per_switch']}{' at most' if plan['failed'] else ''}",
        "Most hops": plan["max_hops"],
        "Splitter loss": f"{plan['splitter_loss_db']:.1f} dB a hop",
        f"Relays of ToR {source}": listed(plan["relays"][str(source)]) or "none",
        "To install": f"{parts['splitters']} splitters, {parts['fibres']} fibres, "
        f"{parts['ports']} ports with transceivers",
    }
    if "cost" in parts:
        facts["Cost to install"] = (
            f"{parts['cost']:,.2f} ({parts['cost'] / plan['tors']:,.2f} a ToR)"
        )
    heading = f"{plan['p']},{plan['k']} Shufflecast: {plan['tors']} ToRs, 1:{plan['p']} splitters"
    return [heading, *(f"  {name:<22}{value}" for name, value in facts.items())]


def _failure_lines(routing: Routing) -> list[str]:
    if not routing.failed:
        return []
    lines = [f"Failed: ToR {listed(routing.failed)}. Servers there receive, and send by unicast."]
    if len(routing.failed) == 1 and routing.topology.k > 1:
        step = recovery(routing.topology, *routing.failed)
        lines += [
            f"  ToR {step.mirror} takes over from ToR {step.failed}.",
            f"  ToR {step.precedent_mirror} takes over from ToR {step.precedent} "
            f"for source ToR {listed(step.moved_sources)}.",
        ]
    losses = cut_off_lines(routing.cut_off()) or ["Every other source reaches every ToR"]
    return lines + [f"  {line}." for line in losses]


def _comparison_lines(plan: dict[str, Any]) -> list[str]:
    lines = [f"{'One one-to-all tree':<22}" + "".join(f"{n:>22}" for n in _DESIGNS.values())]
    for key, name, form in (
        ("active_ports", "Active ports", ","),
        ("watts", "Power, W", ",.1f"),
        ("cost", "Cost", ",.2f"),
    ):
        if key in plan:
            ours = plan[key]["shufflecast"]
            cells = (
                format(value, form) + (f" ({value / ours:.2f}x)" if ours and column else "")
                for column, value in enumerate(plan[key].values())
            )
            lines.append(f"  {name:<20}" + "".join(f"{cell:>22}" for cell in cells))
    lines.append(f"  IP multicast is counted with {plan['switch_ports']}-port core switches.")
    if plan.get("unpriced"):
        lines.append(f"  No price given, so counted as free: {', '.join(plan['unpriced'])}.")
    if "watts" not in plan and "cost" not in plan:
        lines.append("  For power and cost, give --port-watts, --port-price and so on: see --help.")
    return lines
