"""``shufflecast-bench concurrent``: its flags, and the run that they ask for."""

import argparse
from typing import Any

from shufflecast_bench import figures, units
from shufflecast_bench.concurrent import experiments, flows, summary
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import flags

_EXPERIMENTS = ("groups", "tcp", "staggered")
CASES = {f"concurrent-{name}": ["--experiments", name, "--repeats", "2"] for name in _EXPERIMENTS}


def _experiments(text: str) -> list[str]:
    for name in text.split(","):
        if name not in _EXPERIMENTS:
            raise units.UnitError(f"{name!r} is not one of {', '.join(_EXPERIMENTS)}")
    return text.split(",")


def _counts(text: str) -> list[int]:
    return sorted({units.count(each) for each in text.split(",")})


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add(
        "--experiments",
        type=_experiments,
        default=_EXPERIMENTS,
        metavar="NAME,...",
        help="groups: several at once; tcp: a TCP flow beside one group; "
        "staggered: four groups that come and go (default: all three)",
    )
    add("--groups", type=_counts, metavar="N,...", help="groups at once (default: 1,2,4,8,16)")
    add("--receivers", type=units.count, default=2, help="of each group (default: 2)")
    add("--seconds", type=units.count, help="each measurement's length (default: 6)")
    add("--settle", type=units.count, metavar="SECONDS", help="time left out first (default: 2)")
    add("--stagger", type=units.count, metavar="SECONDS", help="between starts (default: 3)")
    add("--repeats", type=units.count, help="rounds of each measurement (default: 3)")
    add("--size", type=units.size, default=2**23, help="of each message (default: 8MiB)")
    add("--congestion", choices=["auto", "tfmcc"], help="the SDK's congestion control")
    add("--flood", action="store_true", help="a switch without IGMP snooping")
    flags.add_link_flags(parser, rate="200Mbit")


def run(args: argparse.Namespace) -> dict[str, Any]:
    """Run the experiments, print their tables and return the figures."""
    links = flags.link_options(args)
    if links["rate"] is None:
        raise BenchmarkError("shares of a link need a link rate")
    if not args.size:
        raise BenchmarkError("a message of 0 bytes has no throughput")
    counts = args.groups or ([2] if args.quick else [1, 2, 4, 8, 16])
    repeats = args.repeats or (1 if args.quick else 3)
    timing = experiments.Timing(
        settle=args.settle or (1 if args.quick else 2),
        seconds=args.seconds or (1 if args.quick else 6),
        stagger=args.stagger or (1 if args.quick else 3),
    )
    senders = {"groups": max(counts), "tcp": 2, "staggered": experiments.STAGGERED_FLOWS}
    setting = links | {"receivers": args.receivers, "size": args.size, "flood": args.flood}
    setting["congestion"] = args.congestion
    result: dict[str, Any] = {"setting": setting | vars(timing)}
    with flows.shared_links(
        max(senders[name] for name in args.experiments), setting, links, timing.longest
    ) as network:
        if "groups" in args.experiments:
            rounds: dict[int, list[list[float]]] = {count: [] for count in counts}
            for count in figures.interleave(counts, repeats):
                rounds[count].append(experiments.groups(network, count, timing))
            result["groups"] = [
                summary.of_groups(rates, links["rate"]) for rates in rounds.values()
            ]
        if "tcp" in args.experiments:
            kinds = experiments.tcp_congestion_controls()
            pairs: dict[str, list[list[float]]] = {kind: [] for kind in kinds}
            for kind in figures.interleave(kinds, repeats):
                pairs[kind].append(experiments.beside_tcp(network, kind, timing))
            result["tcp"] = {
                kind: summary.of_tcp(rates, links["rate"]) for kind, rates in pairs.items()
            }
        if "staggered" in args.experiments:
            result["staggered"] = experiments.staggered(network, timing)
    print(summary.text(result))
    return result
