"""``shufflecast-bench broadcast``: its flags, and the run that they ask for."""

import argparse
import contextlib
import functools
import sys
from collections.abc import Callable, Mapping
from typing import Any

from shufflecast_bench import figures, units
from shufflecast_bench.broadcast import cluster, contenders, summary, trial
from shufflecast_bench.errors import BenchmarkError
from shufflecast_bench.lab import flags
from shufflecast_bench.workers.calls import WorkerError

# A TCP peer's confirmations wait in its socket until a submitted series has been sent.
_MOST_MESSAGES = 100_000


def _sizes(text: str) -> list[int]:
    sizes = [units.size(each) for each in text.split(",")]
    if 0 in sizes:
        raise units.UnitError("a message of 0 bytes has no throughput")
    return sizes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("--sizes", type=_sizes, metavar="SIZE,...", help="message sizes (default: 200MB)")
    add("--repeats", type=units.count, help="rounds of all contenders (default: 5)")
    add(
        "--contenders",
        type=contenders.named,
        metavar="NAME,...",
        help=f"some of {', '.join(contenders.ALL)} (default: all that apply)",
    )
    add(
        "--warm",
        action="store_true",
        help="keep each contender's group for the whole run, and time series of messages on it",
    )
    add("--series", type=units.count, metavar="N", help="messages a turn, with --warm")
    add("--submit", action="store_true", help="send a series without waiting between messages")
    add("--shuffle", action="store_true", help="join each group in another random order")
    add("--idle", type=units.count, metavar="SECONDS", help="also measure an idle member's CPU")
    add(
        "--timeout",
        type=units.count,
        default=300,
        metavar="SECONDS",
        help="the longest that one transfer may take (default: 300)",
    )

    sdk = parser.add_argument_group("the SDK's settings")
    sdk.add_argument("--socket-buffer", type=units.size, metavar="SIZE", help="receive buffer")
    sdk.add_argument("--encrypt", action="store_true", default=None, help="encrypt payloads")
    sdk.add_argument("--congestion", choices=["auto", "tfmcc"], help="congestion control")
    sdk.add_argument("--fec", type=int, metavar="PACKETS", help="parity packets a block")

    lab = parser.add_argument_group("in the lab")
    lab.add_argument("--hosts", type=units.count, help="the sender included (default: 8)")
    flags.add_link_flags(lab, rate="1Gbit")
    lab.add_argument("--loss", type=units.share, help="random loss at each receiver, such as 1%%")
    lab.add_argument(
        "--blocked", type=units.count, metavar="N", help="block multicast to N receivers"
    )
    lab.add_argument("--cut", action="store_true", help="cut batches, and rejoin them by GRO")
    lab.add_argument(
        "--racks", type=units.count, help="racks, each with an uplink as fast as a host"
    )
    lab.add_argument("--segments", action="store_true", help="keep multicast inside each rack")
    lab.add_argument(
        "--delay", type=units.count, metavar="MS", help="on each host's link, each way"
    )
    lab.add_argument("--kill", type=units.count, metavar="N", help="kill N receivers halfway")

    own = parser.add_argument_group("on your own hosts")
    own.add_argument("--ssh", metavar="HOST,...", help="the hosts, the sender first")
    own.add_argument("--remote-shell", metavar="COMMAND", help="what reaches them (default: ssh)")
    own.add_argument("--python", metavar="PATH", help="their Python (default: this one's path)")
    own.add_argument("--interface", help="their interface (default: where multicast is routed)")


def needs_lab(args: argparse.Namespace) -> bool:
    """Whether the run builds a lab."""
    return args.ssh is None


def _rounds(
    turns: Mapping[contenders.Contender, Callable[[int], trial.Trial]], size: int, repeats: int
) -> dict[str, list[trial.Trial | None]]:
    """Each contender's trials, one for each round. None stands for a peer that failed."""
    field = list(turns)
    trials: dict[str, list[trial.Trial | None]] = {contender.name: [] for contender in field}
    for contender in figures.interleave(field, repeats):
        measured = None
        try:
            measured = turns[contender](size)
            outcome = f"{measured['ms']:.3f} ms, {measured['mbit_s']:.0f} Mbit/s"
        except WorkerError as error:
            if not contender.may_fail:
                raise BenchmarkError(f"{contender.label} failed on {error}") from error
            outcome = f"failed on {error}"
        trials[contender.name].append(measured)
        print(f"{units.format_size(size)}, {contender.label}: {outcome}", file=sys.stderr)
    return trials


def run(args: argparse.Namespace) -> dict[str, Any]:
    """Measure every contender at every size, print the tables and return the figures."""
    if not args.warm:
        flags.refuse(args, ["series", "submit"], "without --warm")
    if (args.series or 0) > _MOST_MESSAGES:
        raise BenchmarkError(f"a series has at most {_MOST_MESSAGES:,} messages")
    sizes = args.sizes or [8 * 2**20 if args.quick else 200 * 10**6]
    repeats = args.repeats or (1 if args.quick else 5)
    with cluster.in_lab(args) if needs_lab(args) else cluster.by_remote_shell(args) as hosts:
        field = contenders.choose(args.contenders, hosts.setting, hosts.programs)
        result: dict[str, Any] = {"setting": hosts.setting, "sizes": []}
        payloads = [size * (trial.series_length(hosts, size) if args.warm else 1) for size in sizes]
        with contextlib.ExitStack() as channels:
            turns = {
                contender: channels.enter_context(
                    trial.lasting_channel(hosts, contender, max(payloads))
                )
                if args.warm
                else functools.partial(trial.on_new_channel, hosts, contender)
                for contender in field
            }
            for size, payload in zip(sizes, payloads, strict=True):
                hosts.allocate(payload)
                result["sizes"].append(summary.condense(size, _rounds(turns, size, repeats)))
        if args.idle:
            result["idle_cpu_percent"] = figures.summarize(trial.idle_cpu(hosts, args.idle))
    print(summary.text(result))
    return result
